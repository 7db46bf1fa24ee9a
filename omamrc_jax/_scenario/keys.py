"""Every scenario key, with its type, its default and its help.

Nothing in this file loads JAX or NumPy, so that `omamrc --help` is quick.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, get_args, get_type_hints

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from .._errors import InputError
from .._names import MODULATION_ALIASES, MODULATIONS
from .._schedulers.catalogue import BUILT_IN, PAPERS_FIVE
from .fields import (
    CORRELATION,
    MAX_DB,
    Bounds,
    Channels,
    Correlation,
    Function,
    Name,
    Number,
    Numbers,
    Parameters,
    Positions,
    RateList,
    SnrList,
    Strategies,
    Switch,
    Whole,
    between,
    one_of,
)
from .per_link import ENTRIES, EntryError, Links, PerLink, per_link

Frames = Annotated[Whole, between(1, 10**15)]

LONGEST_CHAIN = 10**7
# The keys of version 0.5. Files leave them out at their defaults, and an extra may still have such a name.
NEWER_KEYS = ("chain_length", "warm_up", "frame_correlation", "parameters")
CASE = "case"  # the name in `vary` that sets several keys together
NEWER_NAMES = (*NEWER_KEYS, CASE)
_ANY_DB = Bounds(-math.inf, math.inf)
_OR_TABLE = "One number, or a table as for links."


def _key(default: object, meaning: str, shown: str | None = None) -> Any:
    """Declare a key. `shown` words its default, where the value does not say it."""
    shown = shown or (None if default is None else str(default).lower())
    return Field(default, description=f"{meaning}  [{shown}]" if shown else meaning, validate_default=True)


class Keys(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    sources: Annotated[Whole, between(1, 32)] = _key(3, "Number of sources M.")
    relays: Annotated[Whole, between(0, 64)] = _key(3, "Number of relays L.")
    max_rounds: Annotated[Whole, between(0, 64)] = _key(3, "Most retransmission rounds in a frame, T_max.")
    alpha: Annotated[Number, between(1e-9, 1e6)] = _key(
        0.5, "Length of a retransmission, as a share of a first transmission."
    )
    rates: RateList = _key(1, "Rate in bits per channel use: one for all sources, or one for each.")
    snr_db: SnrList = _key(
        "-15:1:15", "Average SNR in dB, added to every link: a number, a list or start:step:stop."
    )
    links: Annotated[Links, per_link(_ANY_DB, left_out=0, takes_one_number=False)] | None = _key(
        None, f"Average SNRs in dB: a table of {', '.join(ENTRIES)}, as in 'relay_destination=7,2'."
    )
    power_db: Annotated[Numbers, between(-math.inf, MAX_DB)] = _key(
        0, "Transmit power in dB: one for all nodes, or one for each."
    )
    strategies: Strategies = _key(
        PAPERS_FIVE,
        f"Any of {', '.join(BUILT_IN)}, a policy file, or mine.py:name on the command line.",
        "the first five, which are the paper's",
    )
    frames: Frames = _key(10**6, "Frames to simulate at each SNR.", "1e6, or all the samples of channels")
    seed: Annotated[Whole, between(0, 2**64 - 1)] = _key(0, "Seed of the random numbers.")
    vary: dict[str, tuple[Any, ...]] | None = _key(
        None, "Run every combination of some keys' values, such as alpha=0.25,0.5."
    )
    parameters: Parameters | None = _key(
        None, "Numbers for the arguments of your own functions, by name, such as inr_db=5,antennas=2."
    )
    details: Switch = _key(False, "Also report the rounds used, each node's transmissions and the energy.")
    precision: Annotated[Number, between(1e-9, 1)] | None = _key(
        None, "Stop a row once its throughput is known to this relative precision, such as 0.01."
    )
    sampling: Annotated[str, one_of("plain", "importance")] = _key(
        "plain", "How frames are drawn: plain, or importance to reach rare outages."
    )
    compare_to: Name | None = _key(
        None, "The strategy whose throughput the others are compared with.", "upper-bound, else the first"
    )

    rate_choices: RateList | None = _key(
        None, "Choose the best rates among these at each SNR (slow link adaptation)."
    )
    adaptation: Annotated[str, one_of("common", "per-source")] = _key(
        "common", "With rate_choices: common gives all sources one rate, and per-source one each."
    )
    max_outage: Annotated[Numbers, between(1e-30, 1)] | None = _key(
        None, "With rate_choices: the highest outage allowed, for all sources or for each."
    )
    min_rate: Annotated[Numbers, between(0, 1e3)] | None = _key(
        None, "With rate_choices: the lowest rate allowed, for all sources or for each."
    )
    rate_search: Annotated[str, one_of("auto", "full", "best-response")] = _key(
        "auto", "With rate_choices: how rates are searched; auto, full or best-response."
    )
    planning_frames: Frames | None = _key(
        None, "With rate_choices: the frames on which rates are compared.", "1e5; more for a small max_outage"
    )

    modulation: Annotated[
        str | Function, one_of(*MODULATIONS, or_function=True, aliases=MODULATION_ALIASES)
    ] = _key("gaussian", f"The input alphabet: one of {', '.join(MODULATIONS)}.")
    snr_gap_db: Annotated[Number, between(0, 100)] = _key(0, "The code's gap to capacity, in dB.")
    blocklength: Annotated[Whole, between(1, 10**15)] | None = _key(
        None, "Channel uses in a first transmission, for short packets."
    )
    block_error: Annotated[Number, between(1e-30, 0.5)] | None = _key(
        None, "With blocklength: a fixed margin that aims at this block error rate (BLER)."
    )
    harq: Annotated[str, one_of("joint", "single-user", "chase")] = _key(
        "joint", "The type of retransmission: joint, single-user or chase."
    )

    fading: Annotated[str | Function, one_of("rayleigh", "rician", "nakagami", or_function=True)] = _key(
        "rayleigh", "The fading law: rayleigh, rician or nakagami."
    )
    rician_k: Annotated[float | Links, per_link(Bounds(0, 1e9), left_out=0)] | None = _key(
        None, f"Rician K factor, linear; rician_k_db gives it in dB. {_OR_TABLE}"
    )
    nakagami_m: Annotated[float | Links, per_link(Bounds(0.5, 1e4), left_out=1)] | None = _key(
        None, f"Shape of Nakagami fading, at least 0.5. {_OR_TABLE}"
    )
    shadowing_db: Annotated[float | Links, per_link(Bounds(0, 30), left_out=0)] = _key(
        0, f"Standard deviation of each link's log-normal shadowing, in dB. {_OR_TABLE}"
    )
    channels: Channels = _key(
        None, "Your own channel gains, of shape (frames, M+L, L+1): an array, or a .npy, .npz or .mat file."
    )
    time_correlation: Annotated[float | Links, per_link(CORRELATION, left_out=1)] = _key(
        1, f"Correlation of a link's gain from one round to the next. {_OR_TABLE}"
    )
    csi: Annotated[str, one_of("perfect", "outdated", "noisy", "average")] = _key(
        "perfect", "The scheduler's channel state information: perfect, outdated, noisy or average."
    )
    csi_correlation: Correlation | None = _key(
        None, "With noisy csi: the correlation of an estimate with the true gain."
    )

    chain_length: Annotated[Whole, between(1, LONGEST_CHAIN)] | None = _key(
        None, "Play the frames in independent chains, with so many counted frames in each."
    )
    warm_up: Annotated[Whole, between(0, LONGEST_CHAIN)] | None = _key(
        None,
        "With chain_length: the frames at the start of a chain that are not counted.",
        "a fifth of chain_length",
    )
    frame_correlation: Annotated[float | Links, per_link(CORRELATION, left_out=0)] = _key(
        0, f"With chain_length: correlation of a link's gain from one frame to the next. {_OR_TABLE}"
    )

    source_positions: Positions | None = _key(
        None, "Where the sources stand, as 'x,y; x,y'. Positions then set the links."
    )
    relay_positions: Positions | None = _key(None, "Where the relays stand, as 'x,y; x,y'.")
    destination_position: Numbers | None = _key(None, "Where the destination stands, as 'x,y'.")
    path_loss_exponent: Annotated[float | Links, per_link(Bounds(1e-9, 20), left_out=None)] | None = _key(
        None, f"A link of length d has the SNR snr_db - 10 * exponent * log10(d). {_OR_TABLE}"
    )


def declarations(annotation: object) -> Iterator[object]:
    """Yield a key's type and all that is nested in it, with each validator as its function."""
    yield getattr(annotation, "func", annotation)
    for part in get_args(annotation):
        yield from declarations(part)


HELP = {key: field.description or "" for key, field in Keys.model_fields.items()}
PER_LINK = {
    key: reader
    for key, annotation in get_type_hints(Keys, include_extras=True).items()
    for reader in declarations(annotation)
    if isinstance(reader, PerLink)
}


def takes_whole_numbers(name: str) -> bool:
    return get_type_hints(Keys).get(name) in (int, int | None)


def fill(model: Keys, keys: Mapping[str, object]) -> Keys:
    """Parse each value by itself."""
    try:
        BaseModel.__init__(model, **keys)
    except ValidationError as error:
        fault = error.errors()[0]
        message = fault["msg"].removeprefix("Value error, ")
        cause = fault.get("ctx", {}).get("error")
        place = (*fault["loc"], cause.place) if isinstance(cause, EntryError) else fault["loc"]
        raise InputError(f"{'.'.join(map(str, place))}: {message}") from None
    return model


def parsed_keys(keys: Mapping[str, object]) -> Keys:
    """Return the keys with their values parsed, whether or not they go together."""
    return fill(Keys.__new__(Keys), keys)


def given_keys(scenario: Keys) -> dict[str, Any]:
    return {key: value for key, value in scenario if key in scenario.model_fields_set}


def per_source(keys: Keys, values: tuple[float, ...]) -> tuple[float, ...]:
    return values * (keys.sources // len(values))


def round_length(keys: Keys) -> float:
    """Return α as it is simulated. A Chase round repeats a first transmission, so it lasts as long."""
    return 1.0 if keys.harq == "chase" else keys.alpha


def has_short_packets(keys: Keys) -> bool:
    return keys.blocklength is not None and keys.block_error is None
