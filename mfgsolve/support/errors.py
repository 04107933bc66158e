"""The errors and warnings that the package raises."""

from __future__ import annotations

import difflib
import inspect
import warnings
from collections.abc import Iterable
from typing import Any


class ParameterError(ValueError):
    """An argument has a value that cannot be used."""


class UnknownNameError(ParameterError, TypeError):
    """A parameter or option does not exist. Also a `TypeError`, as Python's own error for a wrong keyword is."""


class EconomyError(ValueError):
    """The primitives of an economy are wrong, or have no stationary equilibrium."""


class FileFormatError(ValueError):
    """A file is not a solution or checkpoint that this release can read."""


class ConvergenceError(RuntimeError):
    """A solve failed its checks.

    Attributes
    ----------
    solution
        What training reached, with its `accuracy`, or the `Estimate` that failed. None from a classical solver.
    """

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution

    def __reduce__(self) -> tuple[type, tuple[str, object]]:
        return type(self), (str(self), self.solution)


class ExtrapolationWarning(UserWarning):
    """Inside `unchecked`, a solution was read outside the range in which it holds."""


class EquationsChangedWarning(UserWarning):
    """An economy's class no longer has the equations that a saved solution solved."""


def warn_user(message: str, category: type[Warning]) -> None:
    """Warn at the user's line, however deep in the package the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("mfgsolve."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def suggest(name: str, known: Iterable[object]) -> str:
    """Return a sentence that offers the nearest of the known names, and lists them."""
    names = [str(k) for k in known]
    nearest = difflib.get_close_matches(name, names, n=1, cutoff=0.5)
    listing = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
    return (f"Did you mean {nearest[0]!r}? " if nearest else "") + f"The choices are: {listing}."
