"""How kernels are compiled."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np

from . import devices

_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # XLA's CPU backend drops optimisation barriers before it fuses, which would undo `settle`.
    # Its emitter for small loops cannot handle the barriers that then remain.
    "xla_disable_hlo_passes": "cse_barrier_expander,small-while-loop-hoisting",
}


@cache
def _options() -> dict[str, Any]:
    """Tuning options for this platform. They only buy speed, so a JAX that refuses them runs on."""
    if devices.platform() != "cpu":
        return {}
    probe = jax.jit(jax.lax.optimization_barrier, compiler_options=_CPU_OPTIONS)
    try:
        probe.lower(np.float32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return _CPU_OPTIONS


def tuned_jit(function: Callable[..., Any]) -> Any:
    """`jax.jit` with the tuning options. JAX accepts those only on the outermost `jit`."""
    return jax.jit(function, compiler_options=_options())
