"""Reads the parameters of an economy, which are the fields of a dataclass."""

from __future__ import annotations

import dataclasses
import inspect
import numbers
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mfgsolve.support import validation as check
from mfgsolve.support.errors import UnknownNameError, suggest
from mfgsolve.support.labels import aligned, labels_of

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

#: Names from models in discrete time and from other toolkits, with the parameter that is meant and its conversion.
SYNONYMS = {
    "beta": ("rho", "Time is continuous, so give the discount rate rho = -log(beta) / period."),
    "DiscFac": ("rho", "Time is continuous, so give the discount rate rho = -log(DiscFac) / period."),
    "eis": ("gamma", "Give the risk aversion gamma = 1 / eis."),
    "CRRA": ("gamma", "Risk aversion is gamma."),
    "persistence": ("eta", "Give the rate of mean reversion eta = -log(persistence) / period."),
    "rho_z": ("eta", "Give the rate of mean reversion eta = -log(rho_z) / period."),
}


def refuse_unknown(kind: type[DataclassInstance], parameters: Mapping[str, object]) -> None:
    """Refuse a parameter that an economy does not have."""
    known = [field.name for field in dataclasses.fields(kind)]
    for name, value in parameters.items():
        if name not in known:
            meant, conversion = SYNONYMS.get(name, ("", ""))
            advice = conversion if meant in known else suggest(name, known)
            raise UnknownNameError(f"{name}={value!r}: {kind.__name__} has no such parameter. {advice}")


def shadowed_fields(kind: type[DataclassInstance]) -> dict[str, object]:
    """Return the values that a subclass gives to inherited parameters without a type, which have no effect."""
    found = {}
    for field in dataclasses.fields(kind):
        owner = next(
            (each for each in kind.__mro__ if field.name in {**vars(each), **inspect.get_annotations(each)}), kind
        )
        value = vars(owner).get(field.name, field.default)
        if field.name not in inspect.get_annotations(owner) and not np.array_equal(value, field.default):  # type: ignore[arg-type]
            found[field.name] = value
    return found


def freeze_fields(economy: DataclassInstance) -> None:
    """Turn parameters into plain numbers and nested tuples, so that economies compare, hash and save alike.

    pandas objects that share their labels are put in one order: that of the discrete states, if they have these
    labels, or else that of the first.
    """
    values = {field.name: getattr(economy, field.name) for field in dataclasses.fields(economy)}
    for field in dataclasses.fields(economy):
        if isinstance(field.default, float):
            check.number(field.name, values[field.name])
        object.__setattr__(economy, field.name, _frozen(field.name, values[field.name]))
    tables = {name: value for name, value in values.items() if isinstance(value, pd.Series | pd.DataFrame)}
    if not tables:
        return
    states = economy.discrete_states()  # type: ignore[attr-defined]
    named = not isinstance(states, numbers.Integral)
    orders = [labels_of("discrete_states", states) if named else list(range(states))]
    for name, table in tables.items():
        labels = labels_of(f"{name}.index", table.index)
        square = table.ndim == 1 or set(map(str, table.columns)) == set(map(str, labels))
        if not (square and all(np.issubdtype(np.asarray(column).dtype, np.number) for column in table.to_numpy().T)):
            continue
        order = next((each for each in orders if set(each) == set(labels)), None)
        if order is None and len(labels) == len(orders[0]) and isinstance(labels[0], str):
            # It has one entry for each discrete state, so its labels must be theirs.
            order = next((each for each in orders if len(each) == len(labels) and isinstance(each[0], str)), None)
        orders += [labels] * (order is None)
        object.__setattr__(economy, name, _frozen(name, aligned(name, table, order or labels)))


def _frozen(name: str, value: object) -> object:
    value = check.scalar(value)
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        check.number(name, value)
    if isinstance(value, list | tuple | range) or hasattr(value, "__array__"):
        items = value if isinstance(value, list | tuple | range) else np.asarray(value).tolist()
        if any(isinstance(item, float) for item in items):
            check.array(name, [item for item in items if isinstance(item, float)])
        return tuple(item if type(item) is float else _frozen(name, item) for item in items)
    return value
