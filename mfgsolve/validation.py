"""Checks of arguments. Every message names the parameter, its value and the fix."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from mfgsolve.errors import ParameterError, UnknownNameError, suggest

T = TypeVar("T")


def require(condition: Any, name: str, value: Any, fix: str) -> None:
    """Raise `ParameterError` unless the condition holds."""
    if not condition:
        shown = repr(value.tolist() if isinstance(value, np.ndarray | np.generic) else value)
        raise ParameterError(f"{name}={shown if len(shown) < 120 else shown[:117] + '...'}: {fix}.")


def number(name: str, value: Any) -> float:
    """Return a finite real number."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    require(real and np.isfinite(value), name, value, "give a finite number")
    return float(value)


def positive(name: str, value: Any) -> float:
    """Return a finite number above zero."""
    require(number(name, value) > 0, name, value, "give a positive number")
    return float(value)


def not_negative(name: str, value: Any) -> float:
    """Return a finite number that is zero or more."""
    require(number(name, value) >= 0, name, value, "it cannot be negative; give zero or a positive number")
    return float(value)


def fraction(name: str, value: Any) -> float:
    """Return a number strictly between zero and one."""
    require(0 < number(name, value) < 1, name, value, "give a number strictly between 0 and 1")
    return float(value)


def count(name: str, value: Any, least: int = 1) -> int:
    """Return a whole number that is at least `least`."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    require(whole and value >= least, name, value, f"give a whole number, at least {least}")
    return int(value)


def array(name: str, value: Any) -> np.ndarray:
    """Return a list, array or pandas object as a float64 array that is finite and not empty."""
    try:
        result = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        result = None
    require(result is not None, name, value, "give numbers, in rows of equal length")
    assert result is not None
    require(result.size > 0, name, value, "it is empty; give at least one value")
    if not np.isfinite(result).all():
        where = f" at position {np.argwhere(~np.isfinite(result))[0].tolist()}" if result.ndim else ""
        require(False, name, result, f"it holds NaN or infinity{where}; give finite numbers")
    return result


def choose(name: str, value: Any, choices: Mapping[str, T]) -> T:
    """Look up an option by its name."""
    if not isinstance(value, str) or value not in choices:
        raise UnknownNameError(f"{name}={value!r} is unknown. {suggest(str(value), choices)}")
    return choices[value]
