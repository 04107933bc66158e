"""Reads labelled input. pandas labels are aligned or refused, never dropped."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd

from mfgsolve.support import validation as check

Label = Hashable


def labels_of(name: str, labels: Iterable[object]) -> list[Label]:
    """Return labels as plain values, which can be saved."""
    check.require(isinstance(labels, Iterable) and not isinstance(labels, str), name, labels, "give a list of labels")
    items = [label.item() if isinstance(label, np.generic) else label for label in labels]
    return [label if isinstance(label, str | int | float | tuple) else str(label) for label in items]


def _spelling(label: Label) -> Label:
    """Return what two spellings of a label share. A CSV file's header is text, while its first column has numbers."""
    with contextlib.suppress(ValueError):
        return float(label) if isinstance(label, str) else label
    return str(label).strip()


def positions(name: str, given: Iterable[object], labels: Sequence[Label]) -> list[int]:
    """Return where each of the labels stands among the given ones."""
    found, wanted = labels_of(name, given), list(labels)
    check.require(len(set(found)) == len(found), name, found, "give each label once")
    stray = any(isinstance(label, str) and re.fullmatch(r"Unnamed: \d+", label) for label in found)
    check.require(not stray, name, found, "an 'Unnamed' column holds a CSV file's row labels; read it with index_col=0")
    spelled = [_spelling(label) for label in found], [_spelling(label) for label in wanted]
    if set(found) != set(wanted) and len(set(spelled[0])) == len(found) and set(spelled[0]) == set(spelled[1]):
        found, wanted = spelled
    missing, extra = [k for k in wanted if k not in found], [k for k in found if k not in wanted]
    fix = f"use the same labels everywhere; missing here: {missing}, only here: {extra}"
    check.require(not missing and not extra, name, found, fix)
    return [found.index(label) for label in wanted]


def aligned(name: str, value: pd.Series | pd.DataFrame, labels: Sequence[Label]) -> np.ndarray:
    """Return a pandas object's numbers, with each axis in the order of the labels.

    An axis that pandas numbered itself, as it does a table's rows, says nothing about the labels and keeps its order.
    """
    orders: list[list[int]] = []
    for axis, index in reversed(list(enumerate(value.axes))):
        numbered = isinstance(index, pd.RangeIndex) and index.equals(pd.RangeIndex(len(labels)))
        if numbered and set(labels) != set(index):
            # The rows of a square table without row labels follow its columns.
            orders.append(orders[0] if orders else list(index))
        else:
            orders.append(positions(f"{name}.{('index', 'columns')[axis]}", index, labels))
    return check.array(name, value)[np.ix_(*reversed(orders))]


def label_positions(labels: Sequence[Label]) -> dict[object, int]:
    """Return each label's position. A position that is no label stands for itself."""
    return {key: i for keys in (range(len(labels)), labels) for i, key in enumerate(keys)}
