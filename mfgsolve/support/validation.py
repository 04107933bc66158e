"""Checks of arguments. Every message names the parameter, its value and the fix."""

from __future__ import annotations

import decimal
import math
import numbers
import re
from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from mfgsolve.support.errors import ParameterError, UnknownNameError, suggest

T = TypeVar("T")


def refusal(name: str, value: object, fix: str) -> ParameterError:
    """Return the error for a value that cannot be used."""
    shown = repr(np.asarray(value).tolist() if hasattr(value, "__array__") else value)
    return ParameterError(f"{name}={shown if len(shown) < 120 else shown[:117] + '...'}: {fix}.")


def require(condition: object, name: str, value: object, fix: str) -> None:
    """Raise `ParameterError` unless the condition holds."""
    if not condition:
        raise refusal(name, value, fix)


def scalar(value: object) -> object:
    """Return a NumPy scalar, or an array or tensor without axes, as a Python value, and anything else unchanged."""
    return np.asarray(value).item() if getattr(value, "shape", None) == () else value


def number(name: str, value: object) -> float:
    """Return a finite real number."""
    value = scalar(value)
    real = isinstance(value, numbers.Real | decimal.Decimal) and not isinstance(value, bool)
    result = float(value) if real else math.nan  # type: ignore[arg-type]
    require(math.isfinite(result), name, value, "give a finite number")
    return result


def positive(name: str, value: object) -> float:
    """Return a finite number above zero."""
    require(number(name, value) > 0, name, value, "give a positive number")
    return number(name, value)


def not_negative(name: str, value: object) -> float:
    """Return a finite number that is zero or more."""
    require(number(name, value) >= 0, name, value, "it cannot be negative; give zero or a positive number")
    return number(name, value)


def fraction(name: str, value: object) -> float:
    """Return a number strictly between zero and one."""
    require(0 < number(name, value) < 1, name, value, "give a number strictly between 0 and 1")
    return number(name, value)


def count(name: str, value: object, least: int = 1) -> int:
    """Return a whole number that is at least `least`."""
    value = scalar(value)
    result = value if isinstance(value, int | float) and not isinstance(value, bool) else math.nan
    require(result >= least and result % 1 == 0, name, value, f"give a whole number, at least {least}")
    return int(result)


def _commas(text: str) -> str | None:
    """Return advice on the quoted numbers in a text that have commas."""
    numbers = re.findall(r"'\s*(-?[\d.]+(?:,[\d.]+)+)\s*'", text)
    decimal_ones = [each for each in numbers if not re.fullmatch(r"-?[1-9]\d{0,2}(,\d{3})+(\.\d+)?", each)]
    if decimal_ones:
        return f"{decimal_ones[0]!r} has a decimal comma; read the file with decimal=','"
    if sure := [each for each in numbers if each.count(",") > 1 or "." in each]:
        return f"{sure[0]!r} has commas between its thousands; read the file with thousands=','"
    return (
        f"{numbers[0]!r} has a comma; read the file with thousands=',' or decimal=',', whichever it is"
        if numbers
        else None
    )


def array(name: str, value: object) -> np.ndarray:
    """Return a list, array or pandas object as a float64 array that is finite and not empty."""
    try:
        result = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        fix = _commas(repr(np.array(value, dtype=object).tolist()))
        raise refusal(name, value, fix or "give numbers, in rows of equal length") from None
    require(result.size > 0, name, value, "it is empty; give at least one value")
    if not np.isfinite(result).all():
        where = f" at position {np.argwhere(~np.isfinite(result))[0].tolist()}" if result.ndim else ""
        require(False, name, result, f"it holds NaN or infinity{where}; give finite numbers")
    return result


def choose(name: str, value: object, choices: Mapping[str, T]) -> T:
    """Look up an option by its name."""
    if not isinstance(value, str) or value not in choices:
        raise UnknownNameError(f"{name}={value!r} is unknown. {suggest(str(value), choices)}")
    return choices[value]
