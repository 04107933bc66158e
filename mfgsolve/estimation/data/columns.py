"""Takes the wanted columns out of a table, with the dates of their rows."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mfgsolve.estimation.data.cells import is_missing, is_number, plain, read_numbers
from mfgsolve.estimation.data.dates import YEARS, Dates, looks_dated, read_dates
from mfgsolve.support import validation as check

#: What a column of dates may be called, the likeliest first.
DATE_NAMES = ("date", "dates", "observation_date", "time_period", "period", "time", "quarter", "month", "year", "yr")
#: What a column with the part of a year may be called, and the letter of that part.
PART_NAMES = {"quarter": "Q", "qtr": "Q", "q": "Q", "month": "M", "mon": "M", "half": "H", "period": ""}
#: A column that may hold dates as plain numbers has a name like this, or none.
MAYBE_DATES = r"date|time|period|year|quarter|month|^obs$|^unnamed|^none$|^$"


class Column(NamedTuple):
    """A column or a level of the index: its `name` in plain form, and how a message calls it."""

    name: str
    shown: str
    cells: list[object]

    def filled(self) -> list[object]:
        """Return the cells that are not empty."""
        return [cell for cell in self.cells if not is_missing(cell)]

    def numbers(self) -> pd.Series:
        """Return those as numbers, with NaN for text."""
        return pd.to_numeric(pd.Series([plain(cell).replace(",", ".") for cell in self.filled()]), errors="coerce")


def place_of(table: pd.DataFrame, name: str) -> int | None:
    """Return the place of a column, by its exact name or else by its plain one."""
    for same in (lambda other: other == name, lambda other: plain(other) == plain(name)):
        if places := [i for i, other in enumerate(table.columns) if same(other)]:
            check.require(len(places) == 1, "data.columns", name, "two columns have that name; rename one")
            return places[0]
    return None


def _others(table: pd.DataFrame, used: Sequence[int]) -> list[Column]:
    """Return the levels of the index, and the columns that are neither used nor empty."""
    index = table.index
    found = [Column(plain(name), "data.index", list(index.get_level_values(i))) for i, name in enumerate(index.names)]
    for i, name in enumerate(table.columns):
        if i not in used:
            found.append(Column(plain(name), f"data[{name!r}]", list(table.iloc[:, i])))
    return [each for each in found if each.filled() and each.name != "t"]


def _joined(others: list[Column]) -> Column | None:
    """Return the dates of a table that has years in one column, and their parts in another."""
    named = {each.name: each for each in others}
    years = named.get("year", named.get("yr"))
    for name, letter in PART_NAMES.items():
        if years and name in named and not any(re.search(r"\d{4}", str(cell)) for cell in named[name].cells):
            texts = ([plain(cell).removesuffix(".0") for cell in each.cells] for each in (years, named[name]))
            cells = [f"{year} {letter if part.isdigit() else ''}{part}".strip() for year, part in zip(*texts)]
            return Column(name, named[name].shown, list(cells))
    return None


def _date_column(others: list[Column]) -> Column | None:
    """Return what holds the dates, if anything does."""

    def mostly_dated(column: Column) -> bool:
        return bool(np.mean([looks_dated(cell) for cell in column.filled()]) > 0.5)

    def counts_rows(column: Column) -> bool:
        return bool(column.numbers().lt(YEARS[0]).all())

    def mostly_years(column: Column) -> bool:
        return bool(re.search(MAYBE_DATES, column.name) and column.numbers().between(*YEARS).mean() > 0.5)

    index = [each for each in others if each.shown == "data.index"]
    named = [each for name in DATE_NAMES for each in others if each.name == name and not counts_rows(each)]
    candidates = (
        *filter(mostly_dated, index),
        *(each for each in named if each.name in DATE_NAMES[:3]),
        *filter(None, [_joined(others)]),
        *(each for each in named if not each.name.startswith("y")),
        *filter(mostly_dated, others),
        *named,
        *filter(mostly_years, others),
        *(each for each in index if each.numbers().isna().any()),
    )
    return next(iter(candidates), None)


def _rows_of_data(dates: Column, cells: pd.DataFrame) -> np.ndarray:
    """Return which rows are data, as opposed to codes and units under the header, empty rows, and notes."""
    has_digits = np.array([bool(re.search(r"\d", str(cell))) for cell in dates.cells])
    labelled = ~np.array([is_missing(cell) for cell in dates.cells])
    has_numbers = cells.map(is_number).any(axis=1).to_numpy()
    heading = (np.cumsum(has_digits) == 0) & (labelled | ~has_numbers) & has_digits.any()
    filled = ~cells.map(is_missing).all(axis=1).to_numpy() & ~heading
    check.require(filled.any(), "data", list(cells.columns), "these columns have no values")
    # A row without values counts if its date is written as the others are.
    shapes = np.array([re.sub(r"\d+|[A-Za-z]+", "0", str(cell).strip()) for cell in dates.cells])
    return filled | (np.isin(shapes, shapes[filled]) & has_digits)


def _require_one_row_each(dated: Column, dates: Dates, others: list[Column]) -> None:
    """Refuse a period with several rows, and name any column that tells them apart."""
    twice = np.flatnonzero(pd.Index(dates.ends).duplicated())
    if not twice.size:
        return
    fix = "give one row for each month, quarter or year, and average days or weeks first"
    for other in others:
        labels = list(map(plain, other.cells))
        if (
            len(set(zip(labels, dates.ends))) == len(labels)
            and other.numbers().isna().all()
            and len(set(labels)) < len(labels)
        ):
            fix = f"the rows differ in {other.shown}; keep one of its values, or give each a column"
    raise check.refusal(dated.shown, str(dated.cells[twice[0]]), f"its period has another row too: {fix}")


def _undated(cells: pd.DataFrame, table: pd.DataFrame) -> np.ndarray:
    """Return the values of a table whose rows are its only calendar."""
    blank = table.map(lambda cell: isinstance(cell, str) and not cell.strip()).all(axis=1).to_numpy()
    heading = cells.map(lambda cell: isinstance(cell, str) and not re.search(r"\d", cell)).all(axis=1).to_numpy()
    inside = np.maximum.accumulate(~heading) & np.maximum.accumulate(~blank[::-1])[::-1]
    fix = "it is empty, and without dates may be a gap or only a space; delete it, or write NA in it"
    check.require(not (blank & inside).any(), "row", int((blank & inside).argmax()) + 1, fix)
    return read_numbers(cells[inside], list(table.index[inside]))


def read_columns(table: pd.DataFrame, names: list[str]) -> tuple[np.ndarray, Dates | None]:
    """Return the values [row, column] of some columns, and their dates if they have any."""
    used = [place for name in names if (place := place_of(table, name)) is not None]
    check.require(len(table), "data", names, "these columns have no values")
    cells, others = table.iloc[:, used].set_axis(names, axis=1), _others(table, used)
    if (dated := _date_column(others)) is None:
        return _undated(cells, table), None
    rows = _rows_of_data(dated, cells)
    dated, *others = (each._replace(cells=list(np.array(each.cells, object)[rows])) for each in (dated, *others))
    missing = [place + 1 for place, cell in zip(np.flatnonzero(rows), dated.cells) if is_missing(cell)]
    check.require(not missing, "row", missing and missing[0], f"it has a value but no date in {dated.shown}; add one")
    dates = read_dates(dated.shown, dated.cells)
    _require_one_row_each(dated, dates, others)
    return read_numbers(cells[rows], dated.cells), dates
