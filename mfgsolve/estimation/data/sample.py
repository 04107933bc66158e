"""Data on one even calendar."""

from __future__ import annotations

import dataclasses
import os
import re
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from mfgsolve.economies.base import Economy
from mfgsolve.estimation.data.dates import YEARS, Dates, read_dates
from mfgsolve.estimation.data.observed import MONTHS, Observed, checked_observed, length_of
from mfgsolve.estimation.data.tables import is_missing, plain, read_csv, read_numbers
from mfgsolve.support import validation as check
from mfgsolve.support.errors import ParameterError, suggest
from mfgsolve.support.files import FilePath

#: A table, a CSV file, or several of these, each with a calendar of its own.
Data: TypeAlias = pd.DataFrame | pd.Series | FilePath | Sequence[pd.DataFrame | pd.Series | FilePath]
#: What a column of dates may be called, the likeliest first.
DATE_NAMES = ("date", "observation_date", "time_period", "period", "time", "quarter", "month", "year")
#: A column needs so many values before its gaps are taken for a longer period.
ENOUGH = 3


@dataclasses.dataclass(frozen=True)
class Sample:
    """`values` [date, series] has NaN where a series is missing. Each value stands at the end of its own period.

    `windows` has the dates in each series' period, and `period` the time between dates, in the economy's unit.
    """

    observed: dict[str, Observed]
    values: np.ndarray
    windows: tuple[int, ...]
    period: float
    index: pd.Index

    def extended(self, count: int) -> Sample:
        """Return it with so many dates more, at which all is missing."""
        size = len(self.index) + count
        if isinstance(self.index, pd.PeriodIndex):
            index = pd.period_range(self.index[0], periods=size, name=self.index.name)
        else:
            index = pd.Index(np.round(self.index[0] + self.period * np.arange(size), 12), name=self.index.name)
        return dataclasses.replace(
            self, values=np.pad(self.values, [(0, count), (0, 0)], constant_values=np.nan), index=index
        )

    def to_pandas(self) -> pd.DataFrame:
        """Return the data as they were read."""
        return pd.DataFrame(self.values, self.index, list(self.observed))


def _column(table: pd.DataFrame, name: str) -> int | None:
    """Return the place of a column, by its exact name or else by its plain one."""
    for same in (lambda other: other == name, lambda other: plain(other) == plain(name)):
        if places := [i for i, other in enumerate(table.columns) if same(other)]:
            check.require(len(places) == 1, "data.columns", name, "two columns have that name; rename one")
            return places[0]
    return None


def _date_cells(table: pd.DataFrame, used: Sequence[int]) -> tuple[str, list[object]] | None:
    """Return the name of what holds the dates, and its cells."""
    index = table.index
    others = {plain(name): table.iloc[:, i] for i, name in enumerate(table.columns) if i not in used}
    others |= {plain(name): index.get_level_values(i) for i, name in enumerate(index.names) if index.nlevels > 1}
    if index.nlevels == 1 and not pd.api.types.is_numeric_dtype(index):
        return "data.index", list(index)
    for part, mark in (("quarter", "Q"), ("month", "M")):
        if {"year", part} <= set(others) and not {"date", "observation_date"} & set(others):
            cells = [
                [re.sub(r"^[QM](?=\d)|\.0$", "", str(cell).strip()) for cell in others[name]] for name in ("year", part)
            ]
            if all(len(cell) <= 2 for cell in cells[1] if not is_missing(cell)):
                return f"data[{part!r}]", [
                    "" if is_missing(year) else f"{year}{mark}{each}" for year, each in zip(*cells)
                ]
    for name in DATE_NAMES:
        if name in others and not _counts(others[name]):
            return f"data[{name!r}]", list(others[name])
    for name, cells in others.items():
        dated = [
            bool(re.search(r"\d{4} ?[-:/QqMm]|[-/Qq ]\d{4}$|\d[/.-]\w+[/.-]\d|^[A-Z][a-z]{2}-\d\d$", str(cell)))
            for cell in cells
            if not isinstance(cell, float) and not is_missing(cell)
        ]
        if dated and np.mean(dated) > 0.5:
            return f"data[{name!r}]", list(cells)
    years = (
        index.nlevels == 1 and index.name != "t" and len(index) and YEARS[0] <= index.min() <= index.max() <= YEARS[1]
    )
    return ("data.index", list(index)) if years else None


def _counts(cells: Sequence[object]) -> bool:
    """Whether a column only counts time from about zero."""
    return bool(pd.to_numeric(pd.Series(list(cells), dtype=object), errors="coerce").lt(YEARS[0]).all())


def _read(table: pd.DataFrame, names: list[str]) -> tuple[np.ndarray, Dates | None]:
    """Return the values of some columns, and their dates if they have any."""
    used = [place for name in names if (place := _column(table, name)) is not None]
    dated, cells = _date_cells(table, used), table.iloc[:, used].set_axis(names, axis=1)
    if dated is None:
        return read_numbers(cells, list(table.index)), None
    # Empty rows and notes have no values, and are left out unless they have a date like the others'.
    filled = ~cells.map(is_missing).all(axis=1).to_numpy()
    check.require(filled.any(), "data", names, "these columns have no values")
    shapes = [re.sub(r"\d+|[A-Za-z]+", "0", str(cell).strip()) for cell in dated[1]]
    kept = filled | (
        np.isin(shapes, np.array(shapes)[filled]) & [bool(re.search(r"\d", str(cell))) for cell in dated[1]]
    )
    dates = [cell for cell, keep in zip(dated[1], kept) if keep]
    return read_numbers(cells[kept], dates), read_dates(dated[0], dates)


def _own_months(name: str, observed: Observed, dates: Dates, known: np.ndarray) -> int:
    """Return the months in a column's own period, given the numbers of the table's periods in which it has a value."""
    if observed.period is not None:
        months = MONTHS.get(str(observed.period), 0)
        fix = "give 'month', 'quarter' or 'year', and no shorter period than the table's"
        check.require(months >= dates.months, f"observed[{name!r}].period", observed.period, fix)
        return months
    for months in (12, 3):
        places = set(known % (count := months // dates.months or 1))
        if count > 1 and len(places) == 1 and len(known) >= ENOUGH:
            fix = f"it has one value in the middle of every {count} rows; say what they cover, with Observed(period=)"
            check.require(places <= {0, count - 1}, f"data[{name!r}]", "...", fix)
            return months
    return dates.months


def _dated(
    columns: dict[str, tuple[np.ndarray, Dates]], observed: dict[str, Observed]
) -> tuple[np.ndarray, list[int], Dates]:
    """Return the values on the calendar of the shortest period, each column's window, and that calendar."""
    ends, lengths = [], []
    for name, (values, dates) in columns.items():
        months = _own_months(name, observed[name], dates, known := dates.numbers[np.isfinite(values)])
        ends.append((known * dates.months // months + 1) * months)
        lengths.append(months)
        fix = "the column has several values in such a period; give a shorter one"
        check.require(len(set(ends[-1])) == len(known), f"observed[{name!r}].period", observed[name].period, fix)
    base = min(lengths)
    span = (
        np.concatenate(
            [
                *ends,
                *(
                    (dates.numbers * dates.months // base + 1) * base
                    for _, dates in columns.values()
                    if dates.months <= base
                ),
            ]
        )
        // base
        - 1
    )
    table = np.full((np.ptp(span) + 1, len(columns)), np.nan)
    for j, ((values, _), end) in enumerate(zip(columns.values(), ends)):
        table[end // base - 1 - span.min(), j] = values[np.isfinite(values)]
    return table, [length // base for length in lengths], Dates(span, base)


def _undated_window(name: str, observed: Observed, values: np.ndarray) -> int:
    if observed.period is not None:
        fix = "the table has no dates; give a number of rows"
        check.require(isinstance(observed.period, int), f"observed[{name!r}].period", observed.period, fix)
        return int(observed.period)
    gaps = np.diff(np.flatnonzero(np.isfinite(values)))
    regular = len(gaps) + 1 >= ENOUGH and np.gcd.reduce(gaps) > 1 and (observed.average or observed.difference)
    fix = "its values are evenly spaced, and may cover one row or several; say which, with Observed(period=rows)"
    check.require(not regular, f"data[{name!r}]", "...", fix)
    return 1


def _tables(data: Data, names: list[str]) -> list[pd.DataFrame]:
    parts, tables = data if isinstance(data, list | tuple) else [data], []
    for part in parts:
        if isinstance(part, str | os.PathLike):
            tables.append(read_csv(part, names if len(parts) == 1 else _named_in(part, names)))
        else:
            check.require(isinstance(part, pd.DataFrame | pd.Series), "data", type(part).__name__, "give a DataFrame")
            lone = isinstance(part, pd.Series) and part.name is None and len(names) == 1
            tables.append(part.to_frame(names[0]) if lone else pd.DataFrame(part))  # type: ignore[union-attr]
    return tables


def _named_in(path: FilePath, names: list[str]) -> list[str]:
    found = []
    for name in names:
        try:
            read_csv(path, [name])
        except ParameterError:
            continue
        found.append(name)
    return found or names


def read_sample(economy: Economy | None, data: Data, observed: object, period: float | None = None) -> Sample:
    """Return a user's data, or refuse them with the cause. Without an economy, time is in months."""
    wanted, columns = checked_observed(observed), dict[str, tuple[np.ndarray, Dates | None]]()
    tables = _tables(data, list(wanted))
    for table in tables:
        names = [name for name in wanted if _column(table, name) is not None]
        check.require(not set(names) & set(columns), "data", names, "two tables have one of these columns; keep one")
        if names:
            values, dates = _read(table, names)
            columns |= {name: (column, dates) for name, column in zip(names, values.T)}
    for name in wanted:
        if name not in columns:
            known = [each for table in tables for each in table.columns]
            hint = " If it came from a CSV file, give the file's name instead." * (
                len(known) == 1 or any(str(each).startswith("Unnamed") for each in known)
            )
            raise ParameterError(f"data has no column {name!r}. {suggest(str(name), known)}{hint}")
        check.require(np.isfinite(columns[name][0]).any(), f"data[{name!r}]", "...", "it has no values")
    period = None if period is None else check.positive("period", period)
    dated = {name: (columns[name][0], dates) for name in wanted if (dates := columns[name][1]) is not None}
    if len(dated) == len(wanted):
        values, windows, calendar = _dated(dated, wanted)
        return Sample(
            wanted,
            values,
            tuple(windows),
            period or (length_of(economy, calendar.months) if economy else calendar.months),
            calendar.periods(len(values)),
        )
    check.require(len(tables) == 1, "data", f"{len(tables)} tables", "some have no dates; give each its dates")
    values, times = np.column_stack([columns[name][0] for name in wanted]), tables[0].index
    timed = (
        times.name == "t"
        and len(times) > 1
        and np.diff(times).min() > 0
        and np.allclose(np.diff(times), times[1] - times[0])
    )
    check.require(period or timed, "period", None, "the data have no dates; give the time between rows, such as 0.25")
    period = period or float(times[1] - times[0])
    windows = [_undated_window(name, each, column) for (name, each), column in zip(wanted.items(), values.T)]
    index = pd.Index(np.round((times[0] if timed else 0) + period * np.arange(len(values)), 12), name="t")
    return Sample(wanted, values, tuple(windows), period, index)
