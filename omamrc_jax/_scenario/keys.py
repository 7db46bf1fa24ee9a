"""This module declares every scenario key, with its type, its default and its help.

Nothing in this file loads JAX or NumPy, so that `omamrc --help` is quick.
"""

import math
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field

from .._names import MODULATION_ALIASES, MODULATIONS
from .._schedulers.catalogue import BUILT_IN, PAPERS_FIVE
from .fields import (
    MAX_DB,
    Channels,
    Function,
    LinkSnrs,
    Number,
    Numbers,
    Positions,
    RateList,
    Share,
    SnrList,
    Strategies,
    Switch,
    Whole,
    between,
    one_of,
)

Frames = Annotated[Whole, between(1, 10**15)]


def _key(default: object, meaning: str, shown: str | None = None) -> Any:
    """Declare a key. `shown` words its default, where the value does not say it."""
    shown = shown or (None if default is None else str(default).lower())
    return Field(default, description=f"{meaning}  [{shown}]" if shown else meaning, validate_default=True)


class Links(BaseModel):
    """These are average SNRs in dB at `snr_db` = 0. Each is one number, or a table with a row per sender."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    source_relay: LinkSnrs = 0.0
    source_destination: LinkSnrs = 0.0
    relay_relay: LinkSnrs = 0.0
    relay_destination: LinkSnrs = 0.0


class Keys(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    sources: Annotated[Whole, between(1, 32)] = _key(3, "Number of sources M.")
    relays: Annotated[Whole, between(0, 64)] = _key(3, "Number of relays L.")
    max_rounds: Annotated[Whole, between(0, 64)] = _key(3, "Most retransmission rounds in a frame, T_max.")
    alpha: Annotated[Number, between(1e-9, 1e6)] = _key(
        0.5, "Length of a round, as a share of a first transmission."
    )
    rates: RateList = _key(1, "Bits per channel use: one for all, or one per source.")
    snr_db: SnrList = _key("-15:1:15", "A number, a list or start:step:stop; added to every link.")
    links: Links | None = _key(None, f"Average SNRs in dB: a table of {', '.join(Links.model_fields)}.")
    power_db: Annotated[Numbers, between(-math.inf, MAX_DB)] = _key(
        0, "Transmit power: one for all, or one per node."
    )
    strategies: Strategies = _key(
        PAPERS_FIVE,
        f"Any of {', '.join(BUILT_IN)}, a policy file, or mine.py:name on the command line.",
        "the first five",
    )
    frames: Frames = _key(10**6, "Frames per point.", "1e6, or all the channels")
    seed: Annotated[Whole, between(0, 2**64 - 1)] = _key(0, "Seed of all draws.")
    vary: dict[str, tuple[Any, ...]] | None = _key(None, "Run a grid over other keys, as alpha=0.25,0.5.")
    details: Switch = _key(False, "Also report the rounds used, each node's transmissions and the energy.")
    precision: Annotated[Number, between(1e-9, 1)] | None = _key(
        None, "Stop a row once its throughput is within this share."
    )
    sampling: Annotated[str, one_of("plain", "importance")] = _key(
        "plain", "plain, or importance for rare outages."
    )
    compare_to: str | None = _key(
        None, "The strategy that shortfalls are measured from.", "upper-bound, else the first"
    )

    rate_choices: RateList | None = _key(None, "Choose rates from these (slow link adaptation).")
    adaptation: Annotated[str, one_of("common", "per-source")] = _key(
        "common", "A common or per-source rate."
    )
    max_outage: Annotated[Numbers, between(1e-30, 1)] | None = _key(
        None, "Outage limit for the chosen rates: one for all, or one per source."
    )
    min_rate: Annotated[Numbers, between(0, 1e3)] | None = _key(
        None, "Lowest rate to choose: one for all, or one per source."
    )
    rate_search: Annotated[str, one_of("auto", "full", "best-response")] = _key(
        "auto", "auto, full or best-response."
    )
    planning_frames: Frames | None = _key(
        None, "Frames on which rates are chosen.", "1e5; more for a small max_outage"
    )

    modulation: Annotated[
        str | Function, one_of(*MODULATIONS, or_function=True, aliases=MODULATION_ALIASES)
    ] = _key("gaussian", f"One of {', '.join(MODULATIONS)}.")
    snr_gap_db: Annotated[Number, between(0, 100)] = _key(0, "The code's gap to capacity.")
    blocklength: Annotated[Whole, between(1, 10**15)] | None = _key(
        None, "Channel uses in a first transmission, for short packets."
    )
    block_error: Annotated[Number, between(1e-30, 0.5)] | None = _key(
        None, "With blocklength: a fixed back-off that aims at this error rate."
    )
    harq: Annotated[str, one_of("joint", "single-user", "chase")] = _key(
        "joint", "joint, single-user or chase."
    )

    fading: Annotated[str | Function, one_of("rayleigh", "rician", "nakagami", or_function=True)] = _key(
        "rayleigh", "rayleigh, rician or nakagami."
    )
    rician_k: Annotated[Number, between(0, 1e9)] | None = _key(
        None, "Line-of-sight power over scattered power (linear; or give rician_k_db)."
    )
    nakagami_m: Annotated[Number, between(0.5, 1e4)] | None = _key(
        None, "Shape of Nakagami fading, at least 0.5."
    )
    shadowing_db: Annotated[Number, between(0, 30)] = _key(
        0, "Standard deviation of each link's log-normal shadowing."
    )
    channels: Channels = _key(
        None, "Your own gains, (frames, M+L, L+1): an array, or a .npy, .npz or .mat file."
    )
    time_correlation: Share = _key(1, "Correlation of a link's gain from one round to the next.")
    csi: Annotated[str, one_of("perfect", "outdated", "noisy", "average")] = _key(
        "perfect", "What the scheduler is told of the direct links: perfect, outdated, noisy or average."
    )
    csi_correlation: Share | None = _key(None, "Correlation of a noisy estimate with the true gain.")

    source_positions: Positions | None = _key(None, "Links from geometry, as 'x,y; x,y; ...'.")
    relay_positions: Positions | None = _key(None, "As 'x,y; x,y; ...'.")
    destination_position: Numbers | None = _key(None, "As 'x,y'.")
    path_loss_exponent: Annotated[Number, between(1e-9, 20)] | None = _key(
        None, "A link of length d has the SNR snr_db - 10 * exponent * log10(d)."
    )


HELP = {key: field.description or "" for key, field in Keys.model_fields.items()}


def per_source(keys: Keys, values: tuple[float, ...]) -> tuple[float, ...]:
    return values * (keys.sources // len(values))


def round_length(keys: Keys) -> float:
    """Give α as it is simulated. A Chase round repeats a first transmission, so it lasts as long."""
    return 1.0 if keys.harq == "chase" else keys.alpha


def has_short_packets(keys: Keys) -> bool:
    return keys.blocklength is not None and keys.block_error is None
