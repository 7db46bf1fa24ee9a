"""The gain of each mechanism of the `cpu` program, found by turning it off.

python benchmarks/mechanisms.py [--seconds S] [--only TEXT]
"""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cache, partial
from statistics import median
from typing import Any
from unittest.mock import patch

import click
import jax
import jax.numpy as jnp
import numpy as np
import timing
from user_protocols import PROTOCOLS

import omamrc_jax as omamrc
from omamrc_jax._assembly.randomness import Randomness
from omamrc_jax._engine import programs
from omamrc_jax._engine.interface import Scorer
from omamrc_jax._engine.packing import Packing
from omamrc_jax._model.sampling import draws, fading
from omamrc_jax._schemes import rounds
from omamrc_jax._schemes.scheme import Scheme
from omamrc_jax._user import parts
from omamrc_jax._xla import compilation, frames_last, fusion
from omamrc_jax._xla.numerics import rejection, threefry

WORKS: dict[str, dict[str, Any]] = {
    "S1": {"strategies": "strategy1"},
    "S1 0 dB": {"strategies": "strategy1", "snr_db": 0},
    "Nakagami": {"strategies": "strategy1", "snr_db": 0, "fading": "nakagami", "nakagami_m": 2},
    "S1 15 dB": {"strategies": "strategy1", "snr_db": 15},
    "S1 16QAM": {"strategies": "strategy1", "sources": 5, "relays": 5, "modulation": "16qam"},
    "16QAM 15 dB": {
        "strategies": "strategy1",
        "sources": 5,
        "relays": 5,
        "modulation": "16qam",
        "snr_db": 15,
    },
    "S1 large": {"strategies": "strategy1", "sources": 12, "relays": 4, "max_rounds": 8},
    "S1 to S3": {"strategies": "strategy1,strategy2,strategy3", "details": True},
    "bound": {"strategies": "upper-bound"},
    "bound large": {"strategies": "upper-bound", "sources": 2, "relays": 5, "max_rounds": 4},
    "learned": {"strategies": "learned"},
    "interferer": {"strategies": [PROTOCOLS["interferer"]]},
    "gains": {"strategies": [PROTOCOLS["complex_gains"]]},
    "gains 0 dB": {"strategies": [PROTOCOLS["complex_gains"]], "snr_db": 0},
    "key split": {"strategies": [PROTOCOLS["split_in_each_round"]]},
    "extras": {"strategies": [PROTOCOLS["five_extras"]]},
    "together": {"strategies": [PROTOCOLS["sending_together"]]},
}

BUILT_IN = [work for work, keys in WORKS.items() if isinstance(keys["strategies"], str)]


def without_shortcut(name: str) -> AbstractContextManager[Any]:
    def scorer_of(*arguments: Any, original: Callable[..., Scorer] = Scheme.scorer) -> Scorer:
        scorer = original(*arguments)
        kept = [each for each in scorer.tuning.shortcuts if each.play.__name__ != name]
        # The shorter search only follows up on the first shortcut.
        kept = kept if kept[:1] == scorer.tuning.shortcuts[:1] else []
        return replace(scorer, tuning=scorer.tuning._replace(shortcuts=kept))

    return patch.object(Scheme, "scorer", scorer_of)


def by_a_product(packing: Packing, words: jax.Array, counted: jax.Array) -> jax.Array:
    """Count the pairs of bits by one matrix product, as one would without `count_bits`."""
    shifts = np.arange(min(packing.bits, 32), dtype=np.uint32)[None, :, None]
    bits = ((words[:, None] >> shifts & 1) * counted).reshape(-1, len(counted)).astype(jnp.float32)
    return (bits @ bits.T).astype(jnp.int32)


def by_vmap(function: Callable[..., Any], *arguments: Any, assume_no_nan: bool) -> Any:
    return frames_last.by_vmap(function, *arguments)


# Each mechanism, how to turn it off, and the works in which it is on.
MECHANISMS: dict[str, tuple[Callable[[], AbstractContextManager[Any]], list[str]]] = {
    "all of them (plain)": (partial(patch.dict, os.environ, OMAMRC_PROGRAM="plain"), list(WORKS)),
    "frames last": (
        partial(patch.object, programs, "over_frames", by_vmap),
        [work for work in BUILT_IN if work not in ("S1", "S1 0 dB", "Nakagami", "S1 15 dB", "S1 to S3")],
    ),
    "fusion": (
        partial(patch.object, programs, "fused", lambda *_, **__: None),
        ["S1", "S1 15 dB", "S1 to S3", "bound", "learned"],
    ),
    "sorting and skipping frames": (
        partial(patch.object, Randomness, "has_thresholds", False),
        [work for work in BUILT_IN if "16QAM" not in work and work not in ("S1 to S3", "Nakagami")],
    ),
    "shortcut: phase 1 alone": (partial(without_shortcut, "after_phase_one"), ["S1 16QAM", "16QAM 15 dB"]),
    "shortcut: Strategy 1 and bounds": (partial(without_shortcut, "after_greedy"), ["bound", "bound large"]),
    "shortcut: a shorter search": (
        partial(without_shortcut, "after_shorter_search"),
        ["bound", "bound large"],
    ),
    "shortcut: one round": (partial(without_shortcut, "after_one_round"), ["learned"]),
    "counting bits": (
        partial(patch.object, Packing, "count_bits", by_a_product),
        ["S1", "S1 15 dB", "S1 to S3", "bound"],
    ),
    "rounds in stages": (partial(patch.object, rounds, "_WORTH_STAGES", 10**9), ["S1 large"]),
    "drawing once for all points": (
        partial(patch.object, parts, "_MOST_PREPARED", 0),
        ["interferer", "gains"],
    ),
    "repeated entries once": (
        partial(
            patch.object,
            parts,
            "simplified",
            lambda graph, inputs: graph.evaluate([each.whole for each in inputs]),
        ),
        ["interferer", "gains"],
    ),
    "unrolled cipher": (
        partial(patch.object, threefry, "has_rule", lambda _: False),
        ["gains", "gains 0 dB"],
    ),
    "fusing a division": (partial(patch.object, fusion, "_SHALLOW", 0), ["key split"]),
    "several words in a loop": (partial(patch.object, fusion, "_MOST_WORDS", 1), ["extras"]),
    "two ciphers side by side": (
        partial(patch.object, draws, "quick_rayleigh", fading.rayleigh),
        ["S1 0 dB", "S1"],
    ),
    "only the rejected again": (
        partial(patch.object, fading, "first_accepted", rejection.all_each_time),
        ["Nakagami"],
    ),
    "moves to fixed places": (partial(patch.object, frames_last, "_MOVES", {}), ["together"]),
}


class Timed:
    """One work with its own kernels, which were built inside `change`."""

    def __init__(self, work: str, change: Callable[[], AbstractContextManager[Any]], seconds: float) -> None:
        self._change = change
        self._kernels: dict[str, list[Any]] = {}
        self._scenario = self._within(partial(timing.calibrate, omamrc.Scenario(**WORKS[work]), seconds))

    def _within(self, action: Callable[[], Any]) -> Any:
        with (
            self._change(),
            patch.object(compilation, "_kept", lambda key: self._kernels.setdefault(key, [])),
        ):
            return action()

    def speed(self) -> float:
        return self._within(partial(timing.speed_of, self._scenario))


@click.command()
@click.option("--seconds", default=0.4, show_default=True, help="Length of each timed run.")
@click.option("--only", default="", help="Only the mechanisms that contain this text.")
@click.option("--work", "chosen", multiple=True, type=click.Choice(list(WORKS)), help="Only these works.")
def main(seconds: float, only: str, chosen: tuple[str, ...]) -> None:
    timing.hold_to_avx2()
    programs.SMALL_RUN = 0  # so that a protocol's short runs are tuned too
    print(timing.start_up())
    print("Times as fast with the mechanism as without; a blank where it is not used.")
    print(f"{'':<32}", *(f"{work:>11}" for work in WORKS))
    whole = cache(lambda work: Timed(work, nullcontext, seconds))
    for name, (change, works) in MECHANISMS.items():
        if only in name:
            lacking = {work: Timed(work, change, seconds) for work in works if work in (chosen or WORKS)}
            # In turns, so that a busy machine slows both.
            gains = {
                work: median(whole(work).speed() / each.speed() for _ in range(3))
                for work, each in lacking.items()
            }
            print(
                f"{name:<32}",
                *(f"{gains[work]:11.2f}" if work in gains else " " * 11 for work in WORKS),
                flush=True,
            )


if __name__ == "__main__":
    main()
