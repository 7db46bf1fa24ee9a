"""The keys that go together.

One that would be ignored is refused, as its writer expects it to count.
"""

from typing import Any

from .. import _names as names
from .._errors import InputError
from .._schedulers.catalogue import BOUND
from . import chains
from .fields import MAX_DB
from .keys import PER_LINK, Keys, has_short_packets
from .links import fading_changes, link_table_db, link_values
from .per_link import is_link_table

# A parameter, and the choice that it belongs to.
COMPANIONS = {
    "rician_k": ("fading", "rician"),
    "nakagami_m": ("fading", "nakagami"),
    "csi_correlation": ("csi", "noisy"),
}


def with_implied_fading(keys: dict[str, Any]) -> dict[str, Any]:
    """Add the law whose parameter has a table, if `fading` is left out."""
    laws = [law for key, (_, law) in COMPANIONS.items() if is_link_table(keys.get(key)) and key in PER_LINK]
    return {"fading": laws[0]} | keys if laws else keys


def baseline(keys: Keys) -> str:
    """Return the strategy that shortfalls are measured from."""
    known = list(keys.strategies)
    found = None if keys.compare_to is None else names.match(keys.compare_to, known)
    if found is None and str(keys.compare_to).lower() == "none":  # as a file spells it within `vary`
        return next((name for name in known if keys.strategies[name] == BOUND), known[0])
    if found is None:
        raise InputError(
            f"compare_to: {names.brief(keys.compare_to)} is not among the strategies {', '.join(known)}"
        )
    return found


def _check_counts(keys: Keys) -> None:
    for key in ("rates", "max_outage", "min_rate", "power_db"):
        values = getattr(keys, key)
        unit, count = ("node", keys.sources + keys.relays) if key == "power_db" else ("source", keys.sources)
        if values is not None and len(values) not in (1, count):
            raise InputError(f"{key}: expected one value or one per {unit} ({count}), got {len(values)}")
    for key in PER_LINK:
        link_values(keys, key)  # for its errors


def _check_links(keys: Keys) -> None:
    if keys.block_error and not keys.blocklength:
        raise InputError("block_error: needs blocklength; give both for a fixed back-off")
    if keys.blocklength and callable(keys.modulation):
        raise InputError("blocklength: needs a named modulation; put the back-off in your own function")
    if has_short_packets(keys) and keys.harq == "chase":
        raise InputError(
            "blocklength: Chase combining adds SNRs, so a round has no information density of its own; "
            "add block_error for a fixed back-off, or use another harq"
        )
    if keys.channels is not None:
        _check_channels(keys)
    correlation = link_values(keys, "time_correlation")
    if ((correlation > 0) & (correlation < 1)).any() and keys.fading not in ("rayleigh", "rician"):
        raise InputError(
            "time_correlation: a value between 0 and 1 needs a Gaussian gain, so rayleigh or rician fading"
        )


def _check_channels(keys: Keys) -> None:
    if keys.fading != "rayleigh":
        raise InputError("channels: take the place of fading, so leave that key out")
    if fading_changes(keys):
        raise InputError(
            "time_correlation: cannot be applied to channels; give a sample for each round, "
            "of shape (frames, T_max+1, M+L, L+1)"
        )
    if keys.rate_choices and not keys.planning_frames:
        raise InputError(
            "rate_choices: with channels, also give planning_frames: that many samples, from the end, "
            "choose the rates and are not reported"
        )


def _check_importance(keys: Keys) -> None:
    if callable(keys.fading) or keys.channels is not None:
        raise InputError(
            "sampling: importance sampling needs rayleigh, rician or nakagami fading, as its weights need "
            "the law's density"
        )
    if fading_changes(keys) or keys.csi == "noisy":
        raise InputError(
            "sampling: importance sampling weights one gain a link, so it needs time_correlation = 1 "
            "and a csi other than noisy"
        )


def check(keys: Keys) -> None:
    _check_counts(keys)
    if keys.rician_k is not None and keys.nakagami_m is not None:
        raise InputError(
            "rician_k, nakagami_m: all links share one kind of law, so give one of these; "
            "K = 0 and m = 1 are Rayleigh fading, and your own function may mix any laws"
        )
    for key, (owner, choice) in COMPANIONS.items():
        is_needed = getattr(keys, owner) == choice
        if is_needed != (getattr(keys, key) is not None):
            raise InputError(f"{key}: {'is needed' if is_needed else 'only applies'} with {owner} = {choice}")
    for key in ("adaptation", "max_outage", "min_rate", "rate_search", "planning_frames"):
        if keys.rate_choices is None and getattr(keys, key) != Keys.model_fields[key].default:
            raise InputError(f"{key}: needs rate_choices, the rates to choose from")
    _check_links(keys)
    chains.check_keys(keys)
    if keys.sampling == "importance":
        _check_importance(keys)
    if keys.details and any(map(names.is_protocol, keys.strategies.values())):
        raise InputError(
            "details: count who sends in each round, which a protocol does not tell; use its extras"
        )
    if keys.rate_search == "best-response" and keys.adaptation != "per-source":
        raise InputError("rate_search: best-response only applies with adaptation = per-source")
    baseline(keys)
    strongest = float(link_table_db(keys).max()) + max(keys.snr_db)
    if not strongest <= MAX_DB:
        raise InputError(
            f"links: with snr_db and power_db added, a link has {strongest:g} dB; the limit is {MAX_DB} dB"
        )
