"""Tells whether two economies run the same code, so that they may share a graph.

A method may read a global, a closure or a class attribute that has changed since the last solve, and a graph has the
old value built in. So all that the code can reach is part of its identity, and code that reaches anything opaque has
none.
"""

from __future__ import annotations

import enum
import functools
import numbers
import types
from collections.abc import Hashable
from typing import Any

import numpy as np
import tensorflow as tf

from mfgsolve.economies.base import Economy

#: Packages whose functions and classes always do the same.
STEADY = {
    "builtins",
    "collections",
    "dataclasses",
    "keras",
    "math",
    "mfgsolve",
    "numpy",
    "scipy",
    "tensorflow",
    "typing",
}


class OpaqueError(Exception):
    """A value may have changed in a way that cannot be seen."""


def identity(value: Any, names: tuple[str, ...] = (), within: tuple[int, ...] = ()) -> Hashable:
    """Return a key that differs whenever the value, or what it reads, does. `names` are those that its reader uses."""
    if value is None or isinstance(value, numbers.Number | str | bytes | enum.Enum | range | np.generic | np.ufunc):
        return id(type(value)), value
    if id(value) in within:
        return within.index(id(value))

    def of(*items: Any, names: tuple[str, ...] = names) -> Hashable:
        return tuple(identity(item, names, (*within, id(value))) for item in items)

    if isinstance(value, list | tuple | set | frozenset):
        return type(value), tuple(value) if all(type(item) is float for item in value) else of(*value)
    if isinstance(value, dict):
        return of(*value.items())
    if isinstance(value, slice):
        return value.start, value.stop, value.step
    if isinstance(value, np.ndarray | tf.Tensor) and np.asarray(value).dtype != object:
        return value.dtype, tuple(value.shape), np.asarray(value).tobytes()
    if isinstance(value, property | staticmethod | classmethod | functools.cached_property):
        return of(*(getattr(value, name, None) for name in ("fget", "__func__", "func")))
    if type(value).__module__.startswith("mfgsolve.") and hasattr(value, "identity"):
        return value.identity()
    module = value.__name__ if isinstance(value, types.ModuleType) else getattr(value, "__module__", None) or ""
    steady = module.split(".")[0] in STEADY
    if isinstance(value, type) and (issubclass(value, Economy) or not steady):
        members = [item for kind in value.__mro__[:-1] for name, item in vars(kind).items() if name[:2] != "__"]
        return value, of(*members)
    if steady and isinstance(value, type | types.ModuleType | types.FunctionType | types.BuiltinFunctionType):
        return value
    if isinstance(value, types.ModuleType):
        return of(*(getattr(value, name, None) for name in names))
    if isinstance(value, types.FunctionType):
        used = _names(value.__code__)
        reached = [cell.cell_contents for cell in value.__closure__ or ()] + [*map(value.__globals__.get, used)]
        return value.__code__, of(value.__defaults__, value.__kwdefaults__, *reached, names=used)
    raise OpaqueError


def _names(code: types.CodeType) -> tuple[str, ...]:
    inner = [name for each in code.co_consts if isinstance(each, types.CodeType) for name in _names(each)]
    return (*code.co_names, *inner)
