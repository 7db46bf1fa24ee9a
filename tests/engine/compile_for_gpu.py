"""Compiles every program of one kind for some cards, and prints what test_gpu.py checks, as JSON.

python tests/engine/compile_for_gpu.py KIND NETWORK CARD...
"""

import json
import re
import sys
from functools import wraps
from pathlib import Path
from unittest.mock import patch

sys.path.append(str(Path(__file__).parents[2] / "benchmarks"))

import cards  # noqa: E402
import jax  # noqa: E402
import numpy as np  # noqa: E402
import traffic  # noqa: E402

import omamrc_jax as omamrc  # noqa: E402
from omamrc_jax._assembly import assembler  # noqa: E402
from omamrc_jax._design import moments  # noqa: E402
from omamrc_jax._engine import programs  # noqa: E402
from omamrc_jax._engine.interface import Job  # noqa: E402
from omamrc_jax._runs import replaying  # noqa: E402
from omamrc_jax._training import learning, rollouts  # noqa: E402
from omamrc_jax._xla.compilation import lowered  # noqa: E402
from omamrc_jax.gym._episodes import Episodes  # noqa: E402

NETWORKS = {"paper": {}, "large": {"sources": 6, "relays": 4, "max_rounds": 4}}


@omamrc.protocol
def timed(frame):
    state = omamrc.step(frame.state, omamrc.strategy2(frame.state.known))
    slots = 1 + frame.snr[0, 0] @ jax.random.uniform(frame.key, frame.snr.shape[-1:])
    return omamrc.Outcome(state.decoded, state.rounds, slots, extras={"one": 1})


@omamrc.protocol(memory=0)
def remembering(frame, total):
    outcome = timed(frame)
    return outcome._replace(extras={"total": total}), total / 2 + outcome.slots


RUNS = {
    "papers-five": {},
    "planners": {"strategies": "lookahead,learned"},
    "importance": {
        "strategies": ["random", timed],
        "sampling": "importance",
        "modulation": "16qam",
        "shadowing_db": 4,
        "rician_k": {"relay_destination": 5},
    },
    "changing": {"strategies": "round-robin", "fading": "rician", "rician_k": 2}
    | {"time_correlation": {"source_relay": 0.5}}
    | {"blocklength": 9, "csi": "noisy", "csi_correlation": 0.9, "details": True},
    "slopes": {"strategies": "strategy2", "nakagami_m": {"source_relay": 2}, "harq": "chase"},
    "chains": {"strategies": ["strategy2", remembering], "chain_length": 100, "frame_correlation": 0.9},
    "fused": {"strategies": "strategy2"},
}
JOBS = {"fused": Job(1, 10**6, np.inf), "chains": Job(1, 1024 * 100, 1e7)}


def of_a_run(kind, network, card):
    def noting(*arguments, **options):
        words = fused(*arguments, **options)
        fusions.append(words is not None)
        return words

    fusions, fused = [], programs.fused
    whole = assembler.assemble(omamrc.Scenario(**network, **RUNS[kind], snr_db=0))
    workload = whole.workload()._replace(float_sums=moments.moment_sums if kind == "slopes" else None)
    points = whole.points(np.arange(1), [[(1.0,) * whole.network.sources] * len(workload.scorers)])
    _, specs = cards.kernels(workload, points, card, JOBS.get(kind))
    for build, description, _ in specs:
        methods = [each for each in description if isinstance(each, programs.Method)]
        assert all(each.is_tuned and not each.is_for_cpu for each in methods)
        with patch.object(programs, "fused", noting):
            fusions.clear()
            program = lowered(build(*description), [cards.device(card)])
        name = "steps" if ".chains." in build.__module__ else build.__name__
        yield "fused loop" if any(fusions) else name, program


def called_by(kind, network):
    """Each jitted function that the work calls on the CPU, with its arguments."""

    def noting(function, **_):
        def call(*arguments):
            calls.setdefault(getattr(function, "func", function).__name__, (function, arguments))
            return jitted(*arguments)

        jitted = jax.jit(function)
        return wraps(jitted)(call)

    calls, scenario = {}, omamrc.Scenario(**network, snr_db=0)
    with (
        patch.object(learning, "tuned_jit", noting),
        patch.object(rollouts, "tuned_jit", noting),
        patch.object(replaying, "tuned_jit", noting),
    ):
        if kind == "training":
            omamrc.train(scenario, effort=1e-4)
        elif kind == "replay":
            table = np.ones((1, scenario.sources + scenario.relays, scenario.relays + 1))
            omamrc.replay(table, max_rounds=scenario.max_rounds, strategy="upper-bound")
            [(function, (setting, inputs))] = calls.values()
            wide = jax.tree.map(lambda leaf: np.broadcast_to(leaf[0], (2**16, *leaf.shape[1:])), inputs)
            calls = {"replay": (function, (setting, wide))}
        else:
            many, key = Episodes(scenario, 0.5, 4096, True), jax.random.key(0)
            carry, _ = jax.eval_shape(many._started, key)
            calls = {"reset": (many._started, (key,)), "step": (many._stepped, (carry, np.zeros(4096, "i4")))}
    return calls


def of_calls(calls, card):
    there = jax.sharding.SingleDeviceSharding(cards.device(card))
    for name, (function, arguments) in calls.items():
        shapes = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=there), arguments
        )
        yield name, jax.jit(function).lower(*shapes)


def facts(card, name, program):
    executable, products = (
        program.compile(),
        re.findall(r"stablehlo\.(?:dot|convolution).*", program.as_text()),
    )
    memory = executable.memory_analysis()
    return {
        "card": card,
        "name": name,
        "threads": cards.CARDS[card].multiprocessors * cards.CARDS[card].threads,
        "output": memory.output_size_in_bytes / cards.CARDS[card].memory,
        "scratch": memory.temp_size_in_bytes / cards.CARDS[card].memory,
        "rough": [line for line in products if "[HIGHEST, HIGHEST]" not in line]
        + re.findall(r"\b(?:bf16|f16|tf32)\[|callback", executable.as_text()),
        "waits": [
            (each.widest, each.read + each.written) for each in traffic.count(executable).all_waiting()
        ],
    }


if __name__ == "__main__":
    kind, network = sys.argv[1], NETWORKS[sys.argv[2]]
    calls = None if kind in RUNS else called_by(kind, network)
    found = [
        facts(card, *each)
        for card in sys.argv[3:]
        for each in (of_calls(calls, card) if calls else of_a_run(kind, network, card))
    ]
    print(json.dumps(found))
