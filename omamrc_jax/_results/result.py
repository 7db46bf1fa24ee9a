"""What a run returns: its rows, its curves, and what can be read off them."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from .. import _names as names
from .._errors import InputError, parsed, warn
from .._files import PathLike, check_writable, read_text
from .._scenario import parsing
from .._scenario.scenario import Scenario, describe
from .._statistics.estimates import Estimate
from .analysis import readings
from .analysis.averaging import across
from .analysis.combinations import differences
from .analysis.derived import RowFunction, with_derived
from .analysis.gap import gap_closed
from .analysis.history import history_of
from .columns import Curve, Kind, Role, Row, as_curve, check_name, header_of, numbered, with_interval
from .formats import averaged_json
from .formats.latex import write_latex
from .formats.result_csv import parse_csv, write_csv
from .formats.result_json import parse_json, parse_record, write_json
from .formats.result_mat import write_mat
from .inference import infer_schema, schema_of_kinds, with_inferred_decays
from .measures import METRICS, essential
from .record import Record
from .schema import Schema
from .selection import agrees, column_and_value, narrowed
from .table import as_html, as_text, tabulate

RESULT_SUFFIXES = (".csv", ".json", ".mat", ".tex")
CurveName: TypeAlias = "str | Mapping[str, Any] | Result"


class Result:
    """The rows of a run, from `simulate`, `merge` or `load_result`. It prints as a table.

    The examples of its methods use the `result` that is made below.

    Attributes:
        rows: A dict for each strategy and point, with the CSV's columns, so `pandas.DataFrame(result.rows)`
            works. A number that was not measured is absent from its row.

    Examples:
        >>> scenario = omamrc.Scenario(M=1, L=0, T_max=0, strategies="strategy2", snr_db="0:5:30", frames=1e4)
        >>> result = omamrc.simulate(scenario)
        >>> len(result.rows)
        7
    """

    def __init__(
        self, rows: Iterable[Row], _record: Record | None = None, _schema: Schema | None = None
    ) -> None:
        self.rows = list(rows)
        self._record = _record
        self._schema = _schema  # None stands for that of the record

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_schema" not in state:  # the pickle of an earlier release
            kinds = vars(self).pop("_kinds", {})
            self._schema = None if self._record else schema_of_kinds(kinds.items())
            if old := self._record:
                self._record = replace(with_inferred_decays(old))  # which forgets that release's rows
                if self.rows == old.rows():  # so nobody has edited them
                    self.rows = self._record.rows()

    @property
    def scenario(self) -> Scenario | None:
        """The scenario that was run, or None for a result from CSV or from `across`."""
        return self._record.scenario if self._record else None

    @property
    def strategies(self) -> list[str]:
        """The names of the strategies, in the order of the rows."""
        return list(dict.fromkeys(row["strategy"] for row in self.rows))

    def curve(self, strategy: CurveName) -> Curve:
        """Return each column of one curve as an array.

        Args:
            strategy: A strategy's name, or any curve as `gain_db` takes it.

        Returns:
            An array for each column. NaN stands for an absent number.

        Raises:
            InputError: If there is no such curve.

        Examples:
            >>> result.curve("strategy2")["snr_db"][:2].tolist()
            [0.0, 5.0]
        """
        return as_curve(curve_rows(self, strategy))

    def select(self, values: Mapping[str, object] | None = None, /, **more: object) -> Result:
        """Keep the rows of one strategy, or at given values of varied keys or of `snr_db`.

        Args:
            values: Columns and their values, for names that are no Python keyword, such as "rates.2".
            **more: More columns and their values.

        Returns:
            A result with only those rows.

        Raises:
            InputError: If no row has such a column or value.

        Examples:
            >>> len(result.select(strategy="strategy2", snr_db=10).rows)
            1
        """
        schema = schema_of(self)
        pairs = {**(values or {}), **more}.items()
        chosen = dict(column_and_value(self.rows, schema, *pair) for pair in pairs)
        rows = [row for row in self.rows if agrees(row, chosen)]
        return type(self)(rows, self._record and narrowed(self._record, chosen), schema)

    def across(self, key: str, quantile: float | None = None) -> Result:
        """Average each measured column over the values of one varied key, such as the random drops in `case`.

        The intervals take those values to be a random sample, and come from their spread. They also allow for
        the error of the frames, whether or not the values share them.

        Args:
            key: The varied key.
            quantile: A share, such as 0.05, whose quantile is given in place of the mean.

        Returns:
            A result with a row for each combination of the other keys. It has no raw counts, so call
            `derive` before this. Its shortfalls are still paired.

        Raises:
            InputError: If the key was not varied over two or more values.

        Examples:
            >>> drops = scenario.replace(vary={"case": [{"power_db": power} for power in range(-5, 6)]})
            >>> len(omamrc.simulate(drops).across("case", quantile=0.5).rows)
            7
        """
        rows, schema = across(self.rows, schema_of(self), key, quantile)
        return _Averaged(rows, None, schema)

    def history(self) -> Result:
        """Return the mean of each column over each part of the chains, from their first frame to their last.

        The warm-up is cut into up to 4 parts, and the counted frames into up to 20.

        Returns:
            A result with a row for each part of each row. Its key `frame` is the number of the part's last
            frame, from 1. The intervals come from the spread between the chains.

        Raises:
            InputError: If the run had no chains, or the result is from CSV or from before version 0.6.

        Examples:
            >>> chains = omamrc.simulate(scenario.replace(snr_db=0, chain_length=100, warm_up=40))
            >>> chains.history().curve("strategy2")["frame"][:6].tolist()
            [10, 20, 30, 40, 45, 50]
        """
        record = record_of(self, "a history")
        _warn_of_edits("history", self, record)
        return result_of(history_of(record))

    def difference(self, first: str, second: str, metric: str = "throughput") -> Curve:
        """Subtract one strategy's metric from another's on the same frames, with a paired 95% interval.

        Args:
            first: The name of a strategy.
            second: The name of the strategy to subtract.
            metric: Any measured or derived column that both have.

        Returns:
            Arrays named `snr_db`, each varied key, `difference`, `difference_low` and `difference_high`.

        Raises:
            InputError: If a name is unknown, or the result was read from CSV and so has no raw counts.

        Examples:
            >>> float(result.difference("strategy2", "strategy2")["difference"][0])
            0.0
        """
        record = record_of(self, "a paired difference")
        pair = _scheme(record, first), _scheme(record, second)
        ours, theirs = (header_of(record.table[scheme]) for scheme in pair)
        estimates = [*record.schema.with_role(Role.ESTIMATE), *numbered(ours, "rate_s")]
        measured = [name for name in ours if name in theirs and name in estimates]
        column = parsed("metric", names.resolve, metric, dict.fromkeys([*METRICS, *measured]))
        return _along_the_grid(record, "difference", differences(record, *pair, column))

    def derive(self, /, **functions: RowFunction) -> Result:
        """Add columns that are functions of a row's columns, each with its 95% interval.

        The interval comes from the joint counts, by the delta method. Where the function is far from linear
        across the intervals of its columns, the interval also covers the values that it takes there.

        Args:
            **functions: For each new column, a function from a row, as a mapping, to a number. It may
                read the columns derived before it. A row for which it has no finite number gets none. A
                column that was derived before under the same name is replaced.

        Returns:
            A new result, with the columns `name`, `name_low` and `name_high` for each function.

        Raises:
            InputError: If a name is taken, a function fails, or the result was read from CSV.

        Examples:
            >>> derived = result.derive(success=lambda row: 1 - row["common_outage"])
            >>> round(derived.rows[0]["success"], 1)
            0.4
        """
        record = record_of(self, "a derived column")
        _warn_of_edits("derive", self, record)
        for name, function in functions.items():
            check_name("derive", name)
            if name in record.keys or any(
                name in essential(float_features)
                for point in record.points
                for float_features in point.float_features
            ):
                raise InputError(f"derive: {name} is already a column; choose another name")
            record = with_derived(record, name, function)
        return result_of(record)

    def gap_closed(self, strategy: str) -> tuple[Estimate, Curve]:
        """Return the share of the gap, from the best of Strategies 1 to 3 to the upper bound, that is closed.

        Args:
            strategy: The name of the strategy that closes it, in normalized throughput.

        Returns:
            The share over the whole sweep as (value, low, high), and then the arrays `gap_closed`,
            `gap_closed_low` and `gap_closed_high` over the points where the gap is clearly above 0.

        Raises:
            InputError: If the run lacks the upper bound, the paper's strategies or raw counts.

        Examples:
            >>> names = "strategy1,upper-bound,learned"
            >>> three = omamrc.simulate(omamrc.Scenario(strategies=names, snr_db=0, frames=1e4))
            >>> three.gap_closed("learned")[0].low > 0.5
            True
        """
        record = record_of(self, "the gap closed")
        total, per_point = gap_closed(record, _scheme(record, strategy))
        return total, _along_the_grid(record, "gap_closed", per_point)

    def snr_for(self, strategy: CurveName, metric: str, value: float) -> Estimate:
        """Return the SNR in dB at which a column first reaches a value.

        Args:
            strategy: A strategy's name, or any curve as `gain_db` takes it.
            metric: A column that has an interval, such as `throughput`.
            value: The value to reach.

        Returns:
            The SNR as (value, low, high). The interval also covers the error of interpolating, and an end
            that lies outside the simulated SNRs is infinite.

        Raises:
            InputError: If the value lies outside the simulated range.

        Examples:
            >>> round(result.snr_for("strategy2", "common_outage", 0.1).value)
            10
        """
        return readings.snr_for(band(self, strategy, metric), parsed("value", parsing.number, value))

    def gain_db(self, first: CurveName, second: CurveName, metric: str, value: float) -> Estimate:
        """Return how many dB less one curve needs than another to reach a value.

        Args:
            first: A strategy's name, or any curve of a varied result: "strategy1, relays=2", the same as
                a dict with the key `strategy`, or what `select` gives. An only strategy may be left out.
            second: The curve to compare it with.
            metric: A column that has an interval, such as `throughput`.
            value: The value to reach.

        Returns:
            The gain as (value, low, high), with a conservative interval.

        Raises:
            InputError: If the value lies outside the simulated range of either curve.

        Examples:
            >>> result.gain_db("strategy2", "strategy2", "throughput", 0.5).value
            0.0
        """
        ours, theirs = (self.snr_for(curve, metric, value) for curve in (first, second))
        is_itself = curve_rows(self, first) == curve_rows(self, second)
        return Estimate(0.0, 0.0, 0.0) if is_itself else readings.difference(theirs, ours)

    def diversity_order(
        self, strategy: CurveName, metric: str = "common_outage", between: Sequence[float] | str | None = None
    ) -> Estimate:
        """Return the decades that a probability falls in 10 dB.

        Args:
            strategy: A strategy's name, or any curve as `gain_db` takes it.
            metric: An outage, a boolean extra, or a derived column that falls.
            between: Two simulated SNRs. By default they are the highest at which the probability is known
                well, and one 5 dB lower.

        Returns:
            The slope as (value, low, high).

        Raises:
            InputError: If the metric is no probability, or was not seen at both SNRs.

        Examples:
            >>> round(result.diversity_order("strategy2").value)
            1
        """
        ends = None if between is None else parsed("between", parsing.numbers, between)
        return readings.diversity_order(band(self, strategy, metric), ends)

    def save(self, path: PathLike) -> None:
        """Write the result, whole or not at all.

        Args:
            path: A `.csv`, `.json` or `.mat` file, of which only JSON keeps the raw counts. Or a `.tex` file,
                for the printed table as a LaTeX `tabular`.

        Raises:
            InputError: If the file cannot be written.

        Examples:
            >>> result.save("result.json")
        """
        check_writable(path, RESULT_SUFFIXES)
        schema = schema_of(self)
        match Path(path).suffix.lower():
            case ".csv":
                write_csv(self.rows, schema, path)
            case ".tex":
                texts = [name for name, column in schema.columns.items() if column.kind == Kind.TEXT]
                write_latex(tabulate(self.rows, schema), texts, path)
            case ".json" if isinstance(self, _Averaged):
                averaged_json.write_averaged(self.rows, schema, path)
            case ".json":
                rows = write_json(record_of(self, "a JSON file"), path)
                if rows != self.rows:
                    warn(f"{path}: holds the run's own rows; only .csv and .mat keep changes to rows")
            case _:
                write_mat(self.rows, schema, self._record, path)

    def __str__(self) -> str:
        return as_text(tabulate(self.rows, schema_of(self)))

    def __repr__(self) -> str:
        return f"<Result: {len(self.rows)} rows of {', '.join(self.strategies)}>"

    def _repr_html_(self) -> str:
        return as_html(tabulate(self.rows, schema_of(self)))


class _Averaged(Result):
    """A result whose rows are means or quantiles over a varied key."""


def curve_parts(result: Result, name: str | Mapping[str, Any]) -> dict[str, Any]:
    """Split a name such as "strategy1, relays=2" into its columns. A strategy's name may hold commas."""
    if isinstance(name, Mapping):
        return dict(name)
    if not isinstance(name, str) or "=" not in name or name in result.strategies:
        return {"strategy": name}
    parts = (
        part.partition("=") if "=" in part else ("", "", part) for part in re.split(r",(?=\s*[A-Za-z])", name)
    )
    return {key.strip() or "strategy": value.strip() for key, _, value in parts}


def curve_rows(result: Result, name: CurveName) -> list[Row]:
    parts, result = ({}, name) if isinstance(name, Result) else (curve_parts(result, name), result)
    if "strategy" not in parts and len(result.strategies) != 1:
        raise InputError(f"strategy: also name one of {', '.join(result.strategies)}")
    strategy = parts.pop("strategy") if "strategy" in parts else result.strategies[0]
    chosen = {"strategy": parsed("strategy", names.resolve, strategy, result.strategies)}
    chosen |= dict(column_and_value(result.rows, schema_of(result), *pair) for pair in parts.items())
    if not (rows := [row for row in result.rows if agrees(row, chosen)]):
        raise InputError(f"no row has {describe(chosen)}")
    return rows


def band(result: Result, name: CurveName, metric: str) -> readings.Band:
    result = name if isinstance(name, Result) else result
    return readings.band_of(curve_rows(result, name), schema_of(result), metric)


def _warn_of_edits(subject: str, result: Result, record: Record) -> None:
    if record.rows() != result.rows:
        warn(f"{subject}: uses the run's own rows, and leaves out the changes that were made to them")


def _scheme(record: Record, strategy: str) -> int:
    known = list(record.scenario.strategies)
    return known.index(parsed("strategy", names.resolve, strategy, known))


def _along_the_grid(record: Record, name: str, estimates: Mapping[int, Estimate]) -> Curve:
    empty = dict.fromkeys(["snr_db", *record.keys, name, f"{name}_low", f"{name}_high"], np.zeros(0))
    return (
        as_curve([record.grid[at].place | with_interval(name, estimates[at]) for at in sorted(estimates)])
        or empty
    )


def result_of(record: Record) -> Result:
    return Result(record.rows(), record)


def schema_of(result: Result) -> Schema:
    """Return the schema of the rows as they are now, since a user may have edited them."""
    declared = result._schema or (result._record.schema if result._record else Schema())
    return infer_schema(result.rows, declared)


def record_of(result: Result, purpose: str) -> Record:
    if isinstance(result, _Averaged):
        raise InputError(
            f"{purpose} needs the raw counts, which across does not keep; use the result before it"
        )
    if result._record is None:
        raise InputError(f"{purpose} needs the raw counts, which a CSV does not hold; load the JSON result")
    return result._record


def load_result(path: PathLike) -> Result:
    """Read a result.

    Args:
        path: A `.json` result, a checkpoint, or a `.csv` result, of this release or an earlier one.

    Returns:
        The result. One from CSV has no raw counts.

    Raises:
        InputError: If the file cannot be read, is damaged, or is of a later release.

    Examples:
        >>> scenario = omamrc.Scenario(M=1, L=0, T_max=0, strategies="strategy2", snr_db="0:5:30", frames=1e4)
        >>> omamrc.simulate(scenario).save("result.csv")
        >>> omamrc.load_result("result.csv").strategies
        ['strategy2']
    """
    suffix = Path(path).suffix.lower()
    if reader := {".mat": "MATLAB", ".tex": "LaTeX"}.get(suffix):
        raise InputError(f"{path}: a {suffix} file is for {reader}; load the .json or .csv result")
    text = read_text(path)
    if suffix != ".json" and not text.lstrip().startswith("{"):
        rows, schema = parse_csv(text, path)
        return Result(rows, None, schema)
    content = parse_json(text, path)
    if content["format"] != averaged_json.FORMAT:
        return result_of(parse_record(content, path))
    rows, schema = averaged_json.parse_averaged(content, path)
    return _Averaged(rows, None, schema)


def as_result(item: object) -> Result:
    if isinstance(item, str | os.PathLike):
        return load_result(item)
    if not isinstance(item, Result):
        raise InputError(f"results: expected a Result or the path of one, got {names.brief(item)}")
    return item
