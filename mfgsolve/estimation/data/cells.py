"""Reads the cells of a table: names, gaps, and numbers that came as text."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mfgsolve.support import validation as check

MISSING = {
    "",
    ".",
    "..",
    "...",
    ":",
    "-",
    "–",
    "—",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "nan",
    "<na>",
    "nat",
    "null",
    "none",
    "nd",
}


def plain(name: object) -> str:
    """Return a column's name without its case and stray spaces."""
    return " ".join(str(name).replace("\ufeff", "").split()).casefold()


def is_missing(cell: object) -> bool:
    """Whether a cell says that there is no value."""
    return plain(cell) in MISSING


def _bare(cell: object) -> str:
    """Return a number's text without spaces and currencies, and with any minus sign in front."""
    text = re.sub(r"[\s'’$€£]", "", str(cell)).replace("−", "-").replace("–", "-")
    return re.sub(r"^\((.*)\)$|^([^-]+)-$", r"-\1\2", text)


def is_number(cell: object) -> bool:
    """Whether a cell has a number, with either decimal mark."""
    return bool(re.fullmatch(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?%?", _bare(cell)))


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
            texts[place] = _bare(cell)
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
