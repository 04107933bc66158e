"""Data on one even calendar."""

from __future__ import annotations

import dataclasses
import math
import os
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from mfgsolve.economies.base import Economy
from mfgsolve.estimation.data.columns import place_of, read_columns
from mfgsolve.estimation.data.dates import FISCAL, Dates
from mfgsolve.estimation.data.observed import MONTHS, Observed, checked_observed, length_of, months_in_unit
from mfgsolve.estimation.data.tables import read_tables
from mfgsolve.support import validation as check
from mfgsolve.support.errors import ParameterError, suggest
from mfgsolve.support.files import FilePath

#: A table, a file, or several of these, each with a calendar of its own.
Data: TypeAlias = pd.DataFrame | pd.Series | FilePath | Sequence[pd.DataFrame | pd.Series | FilePath]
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

    @property
    def names(self) -> list[str]:
        """Those under which its errors and constants are estimated."""
        return list(dict.fromkeys(name for each in self.observed.values() for name in each.names))

    def to_pandas(self) -> pd.DataFrame:
        """Return the data as they were read."""
        return pd.DataFrame(self.values, self.index, list(self.observed), copy=True)


class Series(NamedTuple):
    """A column's values, and the `dates` of its table's rows if it has any."""

    values: np.ndarray
    dates: Dates | None


def _require_window_known(name: str, observed: Observed, places: np.ndarray, fix: str) -> None:
    """Refuse means or changes at evenly spaced places, which may cover one period or all since the last."""
    spaced = len(places) >= ENOUGH and math.gcd(*np.diff(places).tolist()) > 1
    problem = f"its values are evenly spaced, and may cover one period or several; {fix}"
    check.require(not (spaced and (observed.average or observed.difference)), f"data[{name!r}]", "...", problem)


def _own_months(name: str, observed: Observed, dates: Dates) -> int:
    """Return the months in a column's own period, given the table's periods in which it has a value."""
    if observed.period is not None:
        months = MONTHS.get(str(observed.period), 0)
        fix = f"give one of {list(MONTHS)}, and no shorter period than the table's"
        check.require(months and months % dates.months == 0, f"observed[{name!r}].period", observed.period, fix)
        return months
    own = dates.months
    for months in (3, 6, 12):
        before_the_end = set(dates.within(months) - dates.ends)
        if months > dates.months and len(before_the_end) == 1 and len(dates.ends) >= ENOUGH:
            own = months if before_the_end <= {0, months - dates.months} else 0
    fix = f"its values stand in the middle of longer periods; say which with Observed(period=), or {FISCAL}"
    check.require(own, f"data[{name!r}]", "...", fix)
    _require_window_known(name, observed, dates.ends // own, "if it is one, say so with Observed(period=)")
    return own


def _own_dates(name: str, observed: Observed, values: np.ndarray, dates: Dates, mixed: bool) -> Dates:
    """Return the periods that a column's values cover. `mixed` says whether other tables have other calendars."""
    fix = (
        f"its dates lie inside its periods, which may be fiscal ones; if not, give Observed(period=), or else {FISCAL}"
    )
    check.require(not (dates.loose and mixed) or observed.period, f"data[{name!r}]", "...", fix)
    known = dates._replace(ends=dates.ends[np.isfinite(values)])
    months = _own_months(name, observed, known)
    own = Dates(known.within(months) if months > dates.months else known.ends, months, dates.anchor)
    fix = "the column has several values in such a period; give a shorter one"
    check.require(len(set(own.ends)) == len(own.ends), f"observed[{name!r}].period", observed.period, fix)
    return own


def _step(economy: Economy | None, months: int, between_rows: int, period: float | None) -> float:
    """Return so many months in the economy's unit. A given `period` is the length of those between rows."""
    if economy is None:
        return months
    if period is None:
        return length_of(economy, months)
    if "time" in economy.units() and months_in_unit(economy):
        length = length_of(economy, between_rows)
        fix = f"the rows are {length:.4g} {economy.units()['time']} apart by their dates; leave it out"
        check.require(math.isclose(period, length, rel_tol=0.01), "period", period, fix)
    return period * months / between_rows


def _dated(
    economy: Economy | None, columns: dict[str, Series], observed: dict[str, Observed], period: float | None
) -> Sample:
    """Return the values on a calendar whose period is the longest that all their own are made of."""
    rows = [each.dates for each in columns.values() if each.dates]
    mixed = len({(each.months, each.loose) for each in rows}) > 1
    own = [_own_dates(name, observed[name], each.values, at, mixed) for (name, each), at in zip(columns.items(), rows)]
    ends = np.concatenate([each.ends for each in own])
    months = math.gcd(*(each.months for each in own), *np.diff(ends).tolist())
    anchor = next((each.anchor for each in own if each.months == months), (ends[0] - 1) % 12 + 1)
    # Rows without values count too, such as those of the dates to forecast.
    empty = [each.ends + (ends[0] - each.ends) % months for each in rows if each.months <= months]
    calendar = Dates(np.concatenate([ends, *empty]), months, anchor)
    index = calendar.periods()
    table = np.full((len(index), len(columns)), np.nan)
    for j, ((values, _), dates) in enumerate(zip(columns.values(), own)):
        table[(dates.ends - calendar.ends.min()) // months, j] = values[np.isfinite(values)]
    between_rows = min(math.gcd(*np.diff(each.ends).tolist()) or each.months for each in rows)
    windows = tuple(each.months // months for each in own)
    return Sample(observed, table, windows, _step(economy, months, between_rows, period), index)


def _undated_window(name: str, observed: Observed, values: np.ndarray) -> int:
    if observed.period is not None:
        fix = "the table has no dates; give a number of rows"
        check.require(isinstance(observed.period, int), f"observed[{name!r}].period", observed.period, fix)
        return int(observed.period)
    _require_window_known(name, observed, np.flatnonzero(np.isfinite(values)), "say which, with Observed(period=rows)")
    return 1


def _undated(
    columns: dict[str, Series], observed: dict[str, Observed], times: pd.Index, period: float | None
) -> Sample:
    """Return rows that are `period` apart, or as far as an index named "t" says."""
    values, first = np.column_stack([each.values for each in columns.values()]), 0.0
    if times.name == "t" and len(times) > 1:
        steps = np.diff(times)
        even = steps.min() > 0 and np.allclose(steps, steps[0])
        check.require(even, "data.index", times[:3], "these times do not rise evenly; give a row for each date")
        first, period = times[0], period or float(steps[0])
    check.require(period, "period", None, "the data have no dates; give the time between rows, such as 0.25")
    assert period is not None
    windows = tuple(_undated_window(name, observed[name], each.values) for name, each in columns.items())
    index = pd.Index(np.round(first + period * np.arange(len(values)), 12), name="t")
    return Sample(observed, values, windows, period, index)


def _tables(data: Data, names: list[str]) -> list[pd.DataFrame]:
    tables = []
    for part in data if isinstance(data, list | tuple) else [data]:
        if isinstance(part, str | os.PathLike):
            tables += read_tables(part, names)
        else:
            check.require(isinstance(part, pd.DataFrame | pd.Series), "data", type(part).__name__, "give a DataFrame")
            lone = isinstance(part, pd.Series) and part.name is None and len(names) == 1
            tables.append(part.to_frame(names[0]) if lone else pd.DataFrame(part))  # type: ignore[union-attr]
    return tables


def _columns(tables: list[pd.DataFrame], wanted: list[str]) -> dict[str, Series]:
    """Return the wanted columns in their order, from whichever table has each."""
    held = [[name for name in wanted if place_of(table, name) is not None] for table in tables]
    for name in wanted:
        count = sum(name in names for names in held)
        if not count:
            known = [each for table in tables for each in table.columns]
            misread = len(known) == 1 or any(str(each).startswith("Unnamed") for each in known)
            hint = " If a DataFrame came from a CSV file, give the file's name instead." if misread else ""
            raise ParameterError(f"data has no column {name!r}. {suggest(str(name), known)}{hint}")
        check.require(count == 1, "data", name, "two tables or sheets have this column; keep one")
    found = dict[str, Series]()
    for table, names in zip(tables, held):
        if names:
            values, dates = read_columns(table, names)
            found |= {name: Series(column, dates) for name, column in zip(names, values.T)}
    for name, each in found.items():
        check.require(np.isfinite(each.values).any(), f"data[{name!r}]", "...", "it has no values")
    return {name: found[name] for name in wanted}


def read_sample(economy: Economy | None, data: Data, observed: object, period: float | None = None) -> Sample:
    """Return a user's data, or refuse them with the cause. Without an economy, dated time is in months."""
    wanted = checked_observed(observed)
    period = None if period is None else check.positive("period", period)
    tables = _tables(data, list(wanted))
    columns = _columns(tables, list(wanted))
    if all(each.dates for each in columns.values()):
        return _dated(economy, columns, wanted, period)
    check.require(len(tables) == 1, "data", f"{len(tables)} tables", "some have no dates; give each its dates")
    return _undated(columns, wanted, tables[0].index, period)
