"""Reads CSV files as spreadsheets save them, and numbers that came as text."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from mfgsolve.support import validation as check
from mfgsolve.support.errors import ParameterError, suggest
from mfgsolve.support.files import FilePath, as_path

MISSING = {"", ".", "..", "...", "-", "–", "—", "na", "n/a", "n.a.", "#n/a", "nan", "<na>", "nat", "null", "none", "nd"}
DELIMITERS = ",;\t|"


def plain(name: object) -> str:
    """Return a column's name without its case and stray spaces."""
    return " ".join(str(name).replace("\ufeff", "").split()).casefold()


def is_missing(cell: object) -> bool:
    """Whether a cell says that there is no value."""
    return plain(cell) in MISSING


def _decoded(contents: bytes) -> str:
    if b"\0" in contents:
        marked = contents[:2] in (b"\xff\xfe", b"\xfe\xff")
        return contents.decode("utf-16" if marked else "utf-16-be" if contents[:1] == b"\0" else "utf-16-le", "replace")
    try:
        return contents.decode("utf-8-sig")
    except UnicodeDecodeError:
        return contents.decode("cp1252", "replace")


def read_csv(path: FilePath, wanted: Iterable[str]) -> pd.DataFrame:
    """Return the cells of a file as text, from the row that names the wanted columns on."""
    source, names, nearest = as_path("data", path), {plain(name) for name in wanted}, list[str]()
    if not source.is_file():
        raise FileNotFoundError(f"data={str(path)!r} is no file. Give a CSV file.")
    contents = source.read_bytes()
    check.require(contents[:2] not in (b"PK", b"\xd0\xcf"), "data", str(path), "it is a workbook; save it as CSV")
    for delimiter in DELIMITERS:
        try:
            rows = list(
                csv.reader(io.StringIO(_decoded(contents), newline=None), delimiter=delimiter, skipinitialspace=True)
            )
        except csv.Error as error:
            raise ParameterError(f"data={str(path)!r} is no CSV file ({error}). Save it as one.") from error
        for i, header in enumerate(rows):
            if names <= set(map(plain, header)) and (
                len(header) > 1 or not any(map(_has_delimiter, rows[i + 1 : i + 2]))
            ):
                body = [row for row in rows[i + 1 :] if list(map(plain, row)) != list(map(plain, header))]
                body = [row for row in body if not "".join(row[:1]).startswith("#") or is_missing(row[0])]
                long = next((row for row in body if any(map(str.strip, row[len(header) :]))), None)
                fix = f"it has more cells than the header {header}; put numbers that have commas in quotes"
                check.require(long is None, f"A row of {source.name}", long, fix)
                return pd.DataFrame(
                    [(row + [""] * len(header))[: len(header)] for row in body], columns=header, dtype=object
                )
            nearest = max(nearest, header, key=lambda row: (len(names & set(map(plain, row))), len(row)))
    absent = next((name for name in wanted if plain(name) not in map(plain, nearest)), "")
    raise ParameterError(f"data={str(path)!r} has no column {absent!r}. {suggest(absent, nearest)}")


def _has_delimiter(row: Sequence[str]) -> bool:
    return any(mark in "".join(row) for mark in DELIMITERS[1:])


def _decimal_mark(texts: Sequence[str]) -> str:
    """Return the mark that all the numbers of a table allow."""
    allowed = {".", ","}
    for text in texts:
        digits = re.sub(r"[eE][-+]?\d+$", "", text.lstrip("+-"))
        fits = {
            mark
            for mark, other in (".,", ",.")
            if re.fullmatch(rf"(\d*|[1-9]\d{{0,2}}(\{other}\d{{3}})+)(\{mark}\d*)?", digits)
        }
        check.require(not fits or allowed & fits, "data", text, "the numbers mix decimal points and commas; use one")
        allowed &= fits or allowed
    doubtful = [text for text in texts if "," in text] if len(allowed) > 1 else []
    fix = "its comma may mark decimals or thousands; save the numbers with decimal points, and no other marks"
    check.require(not doubtful, "data", doubtful[:1], fix)
    return "." if "." in allowed else ","


def read_numbers(table: pd.DataFrame, rows: Sequence[object]) -> np.ndarray:
    """Return the cells as numbers, with NaN where they are missing. "2.5%" is 0.025."""
    cells = table.to_numpy(object)
    values, texts = np.full(cells.shape, np.nan), {}
    for place, cell in np.ndenumerate(cells):
        if isinstance(cell, int | float | np.number) and not isinstance(cell, bool):
            values[place] = cell
        elif not is_missing(cell):
            text = re.sub(r"[\s'’$€£]", "", str(cell)).replace("−", "-").replace("–", "-")
            texts[place] = re.sub(r"^\((.*)\)$|^([^-]+)-$", r"-\1\2", text)
    mark = _decimal_mark([text.removesuffix("%") for text in texts.values()])
    for (row, column), text in texts.items():
        digits = text.removesuffix("%").replace("," if mark == "." else ".", "").replace(mark, ".")
        fix = f"that is no number, in the row {rows[row]}; correct it, or leave the cell empty"
        check.require(
            re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", digits),
            f"data[{table.columns[column]!r}]",
            cells[row, column],
            fix,
        )
        values[row, column] = float(digits) / (100 if text.endswith("%") else 1)
    for row, column in np.argwhere(np.isinf(values))[:1]:
        fix = f"it is infinite in the row {rows[row]}, as the log of zero is; correct it, or make it NaN"
        raise check.refusal(f"data[{table.columns[column]!r}]", values[row, column], fix)
    return values
