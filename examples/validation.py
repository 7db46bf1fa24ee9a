"""Other authors' results as special cases: their formulas beside our simulation. Writes docs/validation.md.

python examples/validation.py [FRAMES]
"""

import runpy
import sys
from math import comb, exp, log, log2, sqrt
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from scipy import integrate, special

import omamrc_jax as omamrc

SHARED: dict[str, Any] = {
    "sources": 1,
    "alpha": 1,
    "max_rounds": 1,
    "rates": 2,
    "snr_db": 10,
    "strategies": "strategy2",
}
SNR = 10
X = (2**2 - 1) / SNR
P = 1 - exp(-X)
NO_DIRECT_LINK = {"source_destination": "-inf"}


class Case(NamedTuple):
    setting: str
    keys: dict[str, Any]
    formula: str
    value: float
    metric: str = "common_outage"


def relay_if_it_decoded(known: omamrc.Knowledge) -> jax.Array:
    return jnp.where(known.useful[1], 1, 0)


def two_rounds_fail(gain: float) -> float:
    """Given the first gain, that (1 + γ·g₁)(1 + γ·g₂) < 4."""
    return exp(-gain) * (1 - exp(-(4 / (1 + SNR * gain) - 1) / SNR))


def short_packet_outage(blocklength: int) -> float:
    def fails(gain: float) -> float:
        dispersion = (1 - (1 + SNR * gain) ** -2) / log(2) ** 2
        return exp(-gain) * special.ndtr((1 - log2(1 + SNR * gain)) / sqrt(dispersion / blocklength))

    return integrate.quad(fails, 0, 30, points=[0.05, 0.1, 0.2, 1])[0]


CASES = [
    Case(
        "Selection decode-and-forward (Laneman, Tse and Wornell)",
        {"relays": 1, "harq": "chase", "strategies": [relay_if_it_decoded]},
        "p(1 − e^(−x/2)) + (1 − p)(1 − e^(−x)(1 + x))",
        P * (1 - exp(-X / 2)) + (1 - P) * (1 - exp(-X) * (1 + X)),
    ),
    Case(
        "Opportunistic relaying (Bletsas et al.)",
        {"relays": 3, "links": NO_DIRECT_LINK},
        "(1 − e^(−2x))^L",
        (1 - exp(-2 * X)) ** 3,
    ),
    Case(
        "Chase combining over three independent rounds",
        {"relays": 0, "harq": "chase", "max_rounds": 2, "time_correlation": 0},
        "the regularised γ(3, x)",
        special.gammainc(3, X),
    ),
    Case(
        "Incremental redundancy over two independent rounds",
        {"relays": 0, "time_correlation": 0},
        "P((1 + γg₁)(1 + γg₂) < 2^R), by quadrature",
        integrate.quad(two_rounds_fail, 0, X)[0],
    ),
    Case(
        "Relay selection on outdated CSI (Vicario et al.)",
        {
            "relays": 3,
            "links": NO_DIRECT_LINK | {"source_relay": 100},
            "time_correlation": 0.9,
            "csi": "outdated",
        },
        "Σₖ (−1)^(k−1) C(L,k) (1 − e^(−kx/(k − (k−1)ρ²)))",
        sum((-1) ** (k - 1) * comb(3, k) * (1 - exp(-k * X / (k - (k - 1) * 0.9**2))) for k in (1, 2, 3)),
    ),
    *(
        Case(
            f"Short packets in quasi-static fading, n = {blocklength}",
            {"relays": 0, "max_rounds": 0, "rates": 1, "blocklength": blocklength},
            "E[Q((I − R)/√(V/n))], by quadrature",
            short_packet_outage(blocklength),
        )
        for blocklength in (100, 10)
    ),
]

SIGHT = runpy.run_path(str(Path(__file__).with_name("line_of_sight.py")))
RARE_CASE = Case(
    "Opportunistic relaying, with a line of sight on both hops of one relay",
    {
        "relays": 2,
        "links": NO_DIRECT_LINK,
        "rician_k": {"source_relay": [10, 0], "relay_destination": [10, 0]},
        "snr_db": 35,
        "sampling": "importance",
    },
    "Π (F₁ + F₂ − F₁·F₂) over the relays, with the [outages](links.md#fading) F of their two hops",
    SIGHT["closed_form"](35, drone_k=10),
)

OWN = runpy.run_path(str(Path(__file__).with_name("protocols.py")))
FAILS = [1 - exp(1 - 2 ** (1 / (1 + rounds / 2))) for rounds in range(4)]  # F_t, at 0 dB
PAPERS = {"alpha": 0.5, "max_rounds": 3, "rates": 1, "snr_db": 0}
PROTOCOL_CASES = [
    Case(
        "Giving up",
        {"relays": 0, **PAPERS, "strategies": [OWN["giving_up"]]},
        "η = R(1 − F_T)/(1 + α·Σ_{t<T}(F_t − F_T)), with F_t the outage at the rate R/(1 + α·t)",
        (1 - FAILS[3]) / (1 + sum(fails - FAILS[3] for fails in FAILS) / 2),
        "throughput",
    ),
    Case(
        "Sending together (Laneman and Wornell)",
        {"relays": 3, "links": NO_DIRECT_LINK, "strategies": [OWN["sending_together"]]},
        "Σₖ C(L,k) (1 − p)^k p^(L−k) γ(k, x), with γ regularised and γ(0, x) = 1",
        P**3 + sum(comb(3, k) * (1 - P) ** k * P ** (3 - k) * special.gammainc(k, X) for k in (1, 2, 3)),
    ),
    Case(
        "Picking the subset, which for one source is opportunistic relaying",
        {"relays": 3, "links": NO_DIRECT_LINK, "strategies": [OWN["picking_the_subset"]]},
        "(1 − e^(−2x))^L",
        (1 - exp(-2 * X)) ** 3,
    ),
    Case(
        "Sources that relay, which for one source is HARQ on its own link",
        {"relays": 1, "strategies": [OWN["sources_that_relay"]]},
        "1 − e^(−(2^(R/2) − 1)/γ)",
        1 - exp(-1 / SNR),
    ),
    Case(
        "Rates for each frame",
        {"relays": 0, "max_rounds": 0, "snr_db": 0, "strategies": [OWN["rates_for_each_frame"]]},
        "η = e^(1/γ)·E₁(1/γ)/ln 2",
        exp(1) * special.exp1(1) / log(2),
        "throughput",
    ),
]

PAGE = """# Validation

Other authors' settings are special cases of this model. So are the five [example protocols](protocols.md),
and the [rare outage](links.md#a-value-for-each-link) of the last row.
Each row gives the scenario, the common outage or η by formula,
and ours with its 95% interval from {frames:,} frames. `python examples/validation.py`
writes this page, and the tests check the same cases. We derived or recomputed each formula; the names
say whose setting it is.

Unless a row says otherwise, its keys are {shared}. In the formulas, x = (2^R − 1)/γ and p = 1 − e^(−x).

| setting | keys | formula | its value | ours |
| --- | --- | --- | --- | --- |
{rows}

About one interval in twenty misses by chance. The tests also compare every strategy, frame by frame,
with `tests/literal.py`, which applies the paper's inequalities in exact arithmetic.
"""


def listed(keys: dict[str, Any], prefix: str = "") -> str:
    def entry(key: str, value: Any) -> str:
        if isinstance(value, dict):
            return listed(value, f"{key}.")
        is_function = isinstance(value, list) and callable(value[0])
        return f"`{prefix}{key} = {value[0].__name__ if is_function else value}`"

    return ", ".join(entry(key, value) for key, value in keys.items())


if __name__ == "__main__":
    frames, lines = omamrc.Scenario(frames=sys.argv[1] if sys.argv[1:] else 1e8).frames, []
    for seed, case in enumerate([*CASES, *PROTOCOL_CASES, RARE_CASE]):
        [row] = omamrc.simulate(omamrc.Scenario(**SHARED | case.keys, frames=frames, seed=seed)).rows
        style = ".6f" if case.value > 1e-3 else ".4e"
        value, low, high = (format(row[case.metric + end], style) for end in ("", "_low", "_high"))
        exact, ours = format(case.value, style), f"{value} [{low}, {high}]"
        lines.append(f"| {case.setting} | {listed(case.keys)} | {case.formula} | {exact} | {ours} |")
        print(f"{case.setting}: {exact} by formula, {ours} simulated")
    Path("docs").mkdir(exist_ok=True)
    page = PAGE.format(frames=frames, shared=listed(SHARED), rows="\n".join(lines))
    Path("docs/validation.md").write_text(page, encoding="utf-8")
