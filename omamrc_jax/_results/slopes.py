"""The result of `sensitivity`."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from .._files import PathLike, check_writable
from .._scenario.links import self_links
from .._statistics.estimates import Estimate
from .columns import ENDS, Row, key_column
from .formats.latex import write_latex
from .formats.result_csv import write_csv
from .formats.result_mat import write_mat
from .schema import Origin, Schema
from .table import Table, as_html, as_text, digits

METRICS = ("throughput", "common_outage")
SLOPE_SUFFIXES = (".csv", ".mat", ".tex")


class Slopes(dict[str, np.ndarray]):
    """Slopes per dB, in arrays of shape (SNR points, M+L, L+1).

    The keys are `throughput` and `common_outage`, each also with `_low` and `_high`.
    `snr_db` has the points. It shows as a table, and `plot` draws it as a heat map.
    """

    def __init__(self, strategy: str, arrays: Mapping[str, np.ndarray]) -> None:
        super().__init__(arrays)
        self.strategy = strategy
        _, nodes, receivers = arrays["throughput"].shape
        relays = [f"r{relay}" for relay in range(1, receivers)]
        self.senders = [*(f"s{source + 1}" for source in range(nodes - len(relays))), *relays]
        self.receivers = [*relays, "d"]
        self.unused = self_links(nodes, nodes - len(relays))

    @property
    def rows(self) -> list[Row]:
        """The slopes as a row for each SNR and link."""
        return [
            {
                "strategy": self.strategy,
                "snr_db": float(snr_db),
                "sender": self.senders[a],
                "receiver": self.receivers[b],
            }
            | {
                f"{metric}_slope{end}": float(self[f"{metric}{end}"][point, a, b])
                for metric in METRICS
                for end in ENDS
            }
            for point, snr_db in enumerate(self["snr_db"])
            for a, b in np.argwhere(~self.unused)
        ]

    def save(self, path: PathLike) -> None:
        """Write the rows as a `.csv` or `.mat` file, or the printed table as a `.tex` file."""
        check_writable(path, SLOPE_SUFFIXES)
        match Path(path).suffix.lower():
            case ".csv":
                write_csv(self.rows, slopes_schema(self), path)
            case ".mat":
                write_mat(self.rows, slopes_schema(self), None, path)
            case _:
                write_latex(self._table(), ("strategy", "link"), path)

    def _table(self) -> Table:
        table = []
        for row in self.rows:
            cells = {
                "strategy": self.strategy,
                "snr_db": f"{row['snr_db']:g}",
                "link": f"{row['sender']}->{row['receiver']}",
            }
            for pad, metric in enumerate(METRICS):
                estimate = Estimate(*(row[f"{metric}_slope{end}"] for end in ENDS))
                cells[f"{metric.replace('_', ' ')} per dB"], cells[f"95% interval{' ' * pad}"] = digits(
                    estimate
                )
            table.append(cells)
        return table

    def __str__(self) -> str:
        return as_text(self._table())

    def _repr_html_(self) -> str:
        return as_html(self._table())


def slopes_schema(slopes: Slopes) -> Schema:
    rows = slopes.rows
    keys = tuple(key_column(name, "") for name in ("sender", "receiver"))
    return Schema.of(rows, [Origin(keys)] * len(rows))
