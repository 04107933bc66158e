"""Finds the table in a user's file, between any titles and notes."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path

import charset_normalizer
import pandas as pd

from mfgsolve.estimation.data.cells import is_missing, is_number, plain
from mfgsolve.estimation.data.dates import YEARS, looks_dated
from mfgsolve.support import validation as check
from mfgsolve.support.errors import ParameterError
from mfgsolve.support.files import FilePath, as_path

DELIMITERS = ",;\t|"
#: The encodings in which spreadsheets save text.
ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "cp1252"]
#: A comment begins as a spreadsheet's errors do, such as #N/A and #DIV/0!.
COMMENT = r"#(?!N/A$|[A-Z/0]+[!?]$|#+$)"
YEAR_NAMES = set(map(str, range(*YEARS)))
WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")

Rows = list[list[object]]


def _sheets(source: Path) -> list[list[Rows]]:
    """Return each sheet of a file, in each of the ways in which its cells may be parted."""
    if source.suffix.lower() == ".dta":
        table = pd.read_stata(source)
        return [[[list(table.columns), *table.astype(object).to_numpy().tolist()]]]
    if source.suffix.lower() in WORKBOOKS:
        sheets = pd.read_excel(source, sheet_name=None, header=None, dtype=object, na_filter=False, engine="calamine")
        return [[sheet.to_numpy().tolist()] for sheet in sheets.values()]
    text = charset_normalizer.from_path(source, cp_isolation=ENCODINGS, threshold=1.0).best()
    if text is None or "\0" in str(text):
        raise ValueError("it is not plain text")
    lines = io.StringIO(str(text), newline=None).readlines()
    return [[list(csv.reader(lines, delimiter=each, skipinitialspace=True)) for each in DELIMITERS]]  # type: ignore[arg-type]


def _overlong(header: list[object], body: Rows) -> Rows:
    return [row for row in body if not all(map(is_missing, row[len(header) :]))]


def _header(readings: list[Rows], names: set[str]) -> tuple[Rows, int]:
    """Return the reading, and the row in it, that names most of the wanted columns among most others."""

    def fit(rows: Rows, i: int) -> tuple[int, int]:
        return len(names & set(map(plain, rows[i]))), sum(not is_missing(cell) for cell in rows[i])

    best = [(rows, max(range(len(rows)), key=lambda i: fit(rows, i))) for rows in readings]
    return max(best, key=lambda each: (fit(*each), not _overlong(each[0][each[1]], each[0][each[1] :])))


def _require_upright(source: Path, above: Rows, header: list[object]) -> None:
    """Refuse a table whose series are rows, under a row of dates."""

    def dated(cell: object) -> bool:
        return looks_dated(cell) or plain(cell) in YEAR_NAMES

    across = sum(map(is_number, header)) > 1 and any(len(set(filter(dated, row))) > 1 for row in above)
    fix = "its dates run across the top; transpose it, so that each date has a row and each series a column"
    check.require(not across, "data", source.name, fix)


def _table(source: Path, rows: Rows, i: int) -> pd.DataFrame:
    """Return the cells under a header, without comments and repeats of the header."""
    header = rows[i]
    _require_upright(source, rows[:i], header)
    body = [row for row in rows[i + 1 :] if list(map(plain, row)) != list(map(plain, header))]
    body = [row for row in body if not (row and re.match(COMMENT, str(row[0])))]
    # A line with nothing on it can be a gap only in a single column.
    body = [row for row in body if len(row) > 1 or len(header) == 1 or plain("".join(map(str, row)))]
    for row in _overlong(header, body):
        has_values = any(map(is_number, row)) or looks_dated(row[0])
        fix = f"it has more cells than the header {header}; put numbers that have commas in quotes"
        check.require(not has_values, f"A row of {source.name}", row, fix)
    cells = [(row + [""] * len(header))[: len(header)] for row in body]
    return pd.DataFrame(cells, columns=header, dtype=object)


def read_tables(path: FilePath, wanted: Sequence[str]) -> list[pd.DataFrame]:
    """Return the cells of a CSV or Stata file, or of each sheet of a workbook, under the names of their columns."""
    source, names = as_path("data", path), {plain(name) for name in wanted}
    if not source.is_file():
        raise FileNotFoundError(f"data={str(path)!r} is no file. Give a CSV file, a workbook or a Stata file.")
    try:
        sheets = _sheets(source)
    except OSError:
        raise
    except Exception as error:  # each reader has errors of its own
        raise ParameterError(
            f"data={str(path)!r} cannot be read ({error}). Give a CSV file in UTF-8, a workbook whose name ends in "
            ".xlsx, or a Stata file whose name ends in .dta."
        ) from error
    check.require(any(readings[0] for readings in sheets), "data", str(path), "it is empty; give a file with data")
    tables = [_table(source, *_header(readings, names)) for readings in sheets if readings[0]]
    # A sheet of notes may name a series too.
    filled = [each for each in tables if each.loc[:, each.columns.map(plain).isin(names)].map(is_number).any(axis=None)]
    return filled or tables
