"""The values of the links as arrays, and their average SNRs, from `links` or from the nodes' positions."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from .._errors import InputError
from .keys import PER_LINK, Keys
from .per_link import Links, as_rows

GEOMETRY = ("source_positions", "relay_positions", "destination_position", "path_loss_exponent")


def self_links(nodes: int, sources: int) -> Bool[np.ndarray, "M+L L+1"]:
    """Mark the entries of a link table that lead from a relay to itself, and so mean nothing."""
    return np.eye(nodes, nodes - sources + 1, -sources, dtype=bool)


def _without_self_links(table: Float[np.ndarray, "M+L L+1"], sources: int) -> Float[np.ndarray, "M+L L+1"]:
    return np.where(self_links(len(table), sources), -np.inf, table)


def _block(keys: Keys, key: str, entry: str) -> Float[np.ndarray, "senders receivers"]:
    """Return one entry of a key's table, with a value for each of its links."""
    sender, receiver = entry.split("_")
    counts = {"source": keys.sources, "relay": keys.relays, "destination": 1}
    shape = (counts[sender], counts[receiver])
    value = getattr(getattr(keys, key), entry)
    others = shape[1] - (sender == receiver)  # a relay has no link to itself
    if value is None and shape[0] and others:
        raise InputError(f"{key}.{entry}: is needed, as this key has no default")
    if not isinstance(value, tuple) or (0 in shape and not any(value)):
        return np.full(shape, value or 0.0)
    rows = [len(row) for row in value if isinstance(row, tuple)]
    is_vector = shape[1] == 1 and (rows or [len(value)]) == [shape[0]]
    is_only_row = as_rows(entry, value, keys.sources) != value and len(value) == shape[1]
    if rows == [shape[1]] * shape[0] or is_vector or is_only_row:
        return np.reshape(value, shape)
    needed = f"a list of {shape[0]} (one per {sender})"
    if receiver == "relay":
        needed = f"{shape[0]} rows (one per {sender}) of {shape[1]} (one per relay)"
    found = f"rows of length {', '.join(map(str, rows))}" if rows else f"a list of {len(value)}"
    raise InputError(f"{key}.{entry}: expected one number or {needed}, got {found}")


def link_values(keys: Keys, key: str) -> Float[np.ndarray, "#M+L #L+1"]:
    """Return a key's value on each link, or as one number if all links have the same.

    A relay's link to itself gets the value of a real link, so a test of all the values may include it.
    """
    value = getattr(keys, key)
    if not isinstance(value, Links):
        return np.array(PER_LINK[key].left_out if value is None else value, float)
    table = np.block(
        [
            [_block(keys, key, f"{sender}_{receiver}") for receiver in ("relay", "destination")]
            for sender in ("source", "relay")
        ]
    )
    direct = table[0, -1]
    table = np.where(self_links(len(table), keys.sources), direct, table)
    return np.array(direct) if (table == direct).all() else table


def fading_changes(keys: Keys) -> bool:
    """Say whether any link's gain may differ from one round to the next."""
    return bool((link_values(keys, "time_correlation") < 1).any())


def _table_from_geometry(
    sources: Sequence[Sequence[float]],
    relays: Sequence[Sequence[float]],
    destination: Sequence[float],
    exponent: Float[np.ndarray, "#M+L #L+1"],
) -> Float[np.ndarray, "M+L L+1"]:
    """Return −10·exponent·log10(distance), so that `snr_db` is the SNR at a distance of 1."""
    for key, positions in (
        ("destination_position", [destination]),
        ("source_positions", sources),
        ("relay_positions", relays),
    ):
        if any(len(position) != len(destination) for position in positions) or len(destination) > 3:
            raise InputError(f"{key}: every position needs the same 1, 2 or 3 coordinates")
        if not np.all(np.isfinite(positions)):
            raise InputError(f"{key}: coordinates must be finite")
    senders = np.array([*sources, *relays])
    receivers = np.array([*relays, destination])
    distances = np.linalg.norm(senders[:, None] - receivers, axis=-1)
    with np.errstate(divide="ignore"):
        table = _without_self_links(-10 * exponent * np.log10(distances), len(sources))
    for sender, receiver in np.argwhere(table == np.inf):
        kind, index = ("source", sender) if sender < len(sources) else ("relay", sender - len(sources))
        other = "the destination" if receiver == len(relays) else f"relay {receiver + 1}"
        raise InputError(f"{kind}_positions: {kind} {index + 1} and {other} are at the same place")
    return table


def path_gains_db(keys: Keys) -> Float[np.ndarray, "M+L L+1"]:
    """Return each link's average SNR at `snr_db` = 0 and unit power."""
    given = {key: getattr(keys, key) for key in GEOMETRY}
    if all(value is None for value in given.values()):
        shape = (keys.sources + keys.relays, keys.relays + 1)
        return _without_self_links(np.broadcast_to(link_values(keys, "links"), shape), keys.sources)
    if keys.links is not None:
        raise InputError("links: give either the table or the positions, not both")
    if keys.relays == 0 and keys.relay_positions is None:
        given["relay_positions"] = ()
    for key, value in given.items():
        if value is None:
            raise InputError(f"{key}: is needed for links from geometry")
    for key, count in (("source_positions", "sources"), ("relay_positions", "relays")):
        if len(given[key]) != getattr(keys, count):
            raise InputError(f"{key}: has {len(given[key])} positions, but {count} = {getattr(keys, count)}")
    given["path_loss_exponent"] = link_values(keys, "path_loss_exponent")
    return _table_from_geometry(*given.values())


def powers_db(keys: Keys) -> Float[np.ndarray, " M+L"]:
    return np.broadcast_to(keys.power_db, keys.sources + keys.relays)


def link_table_db(keys: Keys) -> Float[np.ndarray, "M+L L+1"]:
    """Return each link's average SNR at `snr_db` = 0."""
    with np.errstate(invalid="ignore"):
        return path_gains_db(keys) + powers_db(keys)[:, None]


def mean_snr(keys: Keys) -> Float[np.ndarray, "points M+L L+1"]:
    """Return each link's average SNR at each point as a ratio, less the code's gap to capacity."""
    return 10 ** ((np.array(keys.snr_db)[:, None, None] + link_table_db(keys) - keys.snr_gap_db) / 10)
