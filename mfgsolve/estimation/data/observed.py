"""How a series of data relates to a result."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass

import numpy as np

from mfgsolve.economies.base import Economy
from mfgsolve.economies.helpers import time_unit
from mfgsolve.support import validation as check

#: The months in each period that has a name.
MONTHS = {"month": 1, "quarter": 3, "half-year": 6, "year": 12}


@dataclass(frozen=True)
class Observed:
    """How a column of data relates to a result. By default it is the deviation from rest at the period's end.

    Parameters
    ----------
    result
        The name of a result, a shock or a stock. One that differs by discrete state is written "name[label]".
    log
        Whether the column is in logs.
    average
        Whether it is the mean over the period, as GDP is.
    difference
        Whether it is the change from the period before.
    level
        Whether it includes the stationary equilibrium's level.
    scale
        A factor on all that, such as 100 for percent.
    constant
        What is added after that, such as the series' mean or, to a difference, its trend growth in a period. It is in
        the column's units, or a name under which it is estimated.
    error
        The standard deviation of an independent measurement error, in the column's units, or a name under which it is
        estimated.
    period
        "month", "quarter", "half-year" or "year", or in a table without dates a number of rows. By default a column
        with values only in the first, or only in the last, part of each such period belongs to that period.

    Examples
    --------
    >>> growth = mfg.Observed("Y", log=True, average=True, difference=True, scale=100)
    """

    result: str
    _: KW_ONLY
    log: bool = False
    average: bool = False
    difference: bool = False
    level: bool = False
    scale: float = 1.0
    error: float | str = 0.0
    period: str | int | None = None
    constant: float | str = 0.0

    def __post_init__(self) -> None:
        check.require(isinstance(self.result, str), "result", self.result, "give the name of a result, such as 'Y'")
        for name in ("log", "average", "difference", "level"):
            check.require(getattr(self, name) in (True, False), name, getattr(self, name), "give True or False")
            object.__setattr__(self, name, bool(getattr(self, name)))
        check.require(check.number("scale", self.scale), "scale", self.scale, "give a factor that is not zero")
        object.__setattr__(self, "scale", float(self.scale))
        if not isinstance(self.error, str):
            object.__setattr__(self, "error", check.not_negative("error", self.error))
        if not isinstance(self.constant, str):
            object.__setattr__(self, "constant", check.number("constant", self.constant))
        if isinstance(self.period, str):
            check.choose("period", self.period, MONTHS)
        elif self.period is not None:
            object.__setattr__(self, "period", check.count("period", self.period))

    @property
    def names(self) -> list[str]:
        """Those under which its error and its constant are estimated."""
        return [each for each in (self.error, self.constant) if isinstance(each, str)]

    def transformed(self, levels: np.ndarray, rest: np.ndarray | float) -> np.ndarray:
        """Return what the column would hold at some levels of the result, before any difference is taken."""
        levels, rest = (np.log(levels), np.log(rest)) if self.log else (levels, rest)
        return self.scale * (levels if self.level else levels - rest)

    def weights(self, window: int) -> np.ndarray:
        """Return the column's weights on the result at each date, the latest first, if its period has so many."""
        own = np.full(window, 1 / window) if self.average else np.ones(1)
        return np.append(own, np.zeros(window)) - np.append(np.zeros(window), own) if self.difference else own

    def tangent(self, rest: float, move: float) -> tuple[float, float]:
        """Return the column's value at rest, and its slope in a result that moves by about `move`."""
        fix = f"{self.result} rests at {rest:.3g}, which has no logarithm; leave log out"
        check.require(not self.log or rest > 1e-2 * move, "log", True, fix)
        offset = 0.0 if self.difference else float(self.transformed(np.array(rest), rest))
        return offset + float(self.constant), self.scale / rest if self.log else self.scale


def checked_observed(observed: object) -> dict[str, Observed]:
    """Return a user's map from columns to `Observed`. A result's name alone stands for `Observed(name)`."""
    fix = "give a dict from columns to Observed, such as {'gdp': Observed('Y', log=True)}"
    check.require(isinstance(observed, Mapping) and observed, "observed", observed, fix)
    assert isinstance(observed, Mapping)
    check.require(all(isinstance(each, Observed | str) for each in observed.values()), "observed", observed, fix)
    return {name: Observed(each) if isinstance(each, str) else each for name, each in observed.items()}


def months_in_unit(economy: Economy) -> int | None:
    """Return the months in the economy's unit of time, if that is known."""
    return MONTHS.get(time_unit(economy).lower().removesuffix("s"))


def length_of(economy: Economy, months: int) -> float:
    """Return some months in the economy's unit of time."""
    fix = (
        f"{type(economy).__name__} counts time in {time_unit(economy)}, which the calendar does not have; give the "
        "period's length in those, or let its units() return {'time': 'quarters'}, 'months' or 'years'"
    )
    check.require(months_in_unit(economy), "period", None, fix)
    return months / (months_in_unit(economy) or 1)
