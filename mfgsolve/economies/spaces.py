"""The states and shocks that an economy declares."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

from mfgsolve import validation as check

EDGES = ("open", "limit", "reflecting")


@dataclass(frozen=True)
class State:
    """A continuous idiosyncratic state.

    Parameters
    ----------
    name
        How primitives read it: `x.a` and `dv.a` for the name "a".
    low, high
        The range on which the solution is wanted and checked.
    lower, upper
        What each edge is. "limit": a constraint that the control must respect, such as a borrowing limit.
        "reflecting": a barrier for a diffusion. "open": no economic meaning; the solver extends the range wherever
        agents cross it.
    """

    name: str
    low: float
    high: float
    _: KW_ONLY
    lower: str = "open"
    upper: str = "open"

    def __post_init__(self) -> None:
        usable = self.name.isidentifier() and self.name not in ("state", "control", "pick", "row", "second", "mass")
        check.require(usable, "name", self.name, "give a Python identifier that `x` and `dv` do not already use")
        low, high = check.number(f"{self.name}_min", self.low), check.number(f"{self.name}_max", self.high)
        check.require(high > low, f"{self.name}_max", high, f"raise it above {self.name}_min={low}")
        for side in ("lower", "upper"):
            check.choose(side, getattr(self, side), dict.fromkeys(EDGES))


@dataclass(frozen=True)
class Shock:
    """An aggregate shock, dz = reversion (mean - z) dt + volatility dB, independent of the other shocks.

    Parameters
    ----------
    name
        How results, and primitives when there are several shocks, read it.
    reversion
        The rate of mean reversion, or a function of `z` that gives the whole drift.
    volatility
        A number, or a function of `z`.
    mean
        Where the shock rests.
    width
        The solution is trained on mean +/- width. The default is four standard deviations, and at least `min_width`.
        It is required when `reversion` or `volatility` is a function.
    reach
        Training covers the distributions that a permanent shock of this size would lead to, or of size `width` if
        that is larger.
    """

    name: str
    reversion: float | Callable[[Any], Any]
    volatility: float | Callable[[Any], Any]
    _: KW_ONLY
    mean: float = 0.0
    width: float | None = None
    min_width: float = 0.01
    reach: float = 0.0

    def half_range(self) -> float:
        """Return the distance from the mean to either end of the trained range."""
        if self.width is not None:
            return check.positive(f"Shock({self.name!r}).width", self.width)
        if callable(self.reversion) or callable(self.volatility):
            check.require(False, f"Shock({self.name!r}).width", None, "give it when drift or volatility is a function")
        reversion = check.positive(f"Shock({self.name!r}).reversion", self.reversion)
        volatility = check.not_negative(f"Shock({self.name!r}).volatility", self.volatility)
        return max(4 * volatility / math.sqrt(2 * reversion), self.min_width)


class Jump(NamedTuple):
    """A Poisson jump that arrives at `rate` and moves the continuous states `to` (a tuple when there are two)."""

    rate: Any
    to: Any
