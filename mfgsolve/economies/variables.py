"""The aggregate variables that an economy declares. Each has one entry in `Economy.conditions`."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import tensorflow as tf

from mfgsolve.support import validation as check


@dataclass(frozen=True)
class Variable:
    """An aggregate variable, which methods read as `z.name`. The search for equilibrium starts at `guess`."""

    name: str
    _: KW_ONLY
    guess: float = 0.0

    def __post_init__(self) -> None:
        usable = isinstance(self.name, str) and self.name.isidentifier() and not self.name.startswith("_")
        check.require(usable, "name", self.name, "give a Python identifier")
        # Trends are declared again inside graphs, where the others' numbers have been checked already.
        if not tf.is_symbolic_tensor(self.guess):
            object.__setattr__(self, "guess", check.number(f"{self.name}.guess", self.guess))


class Price(Variable):
    """A variable that moves at once so that its condition is zero, such as the rate that clears a bond market.

    Examples
    --------
    >>> rate = mfg.Price("r", guess=0.01)
    """


class Forward(Variable):
    """A variable whose condition is its expected drift, and which jumps so as not to explode, such as inflation.

    Examples
    --------
    >>> inflation = mfg.Forward("inflation")
    """


class Constant(Variable):
    """A number that makes its condition zero in the stationary equilibrium, and never moves, such as r*.

    Examples
    --------
    >>> natural = mfg.Constant("r_star", guess=0.02)
    """


@dataclass(frozen=True, init=False)
class Stock(Variable):
    """A variable that cannot jump, such as public debt or a bank's equity.

    Its condition is its drift, or a pair: the drift and the loading on a Brownian motion of its own.

    Parameters
    ----------
    low, high
        The range on which the solution is wanted and checked.
    guess
        The default is the middle of the range.

    Examples
    --------
    >>> debt = mfg.Stock("debt", low=1.0, high=3.0)
    """

    low: float = 0.0
    high: float = 1.0

    def __init__(self, name: str, low: float, high: float, *, guess: float | None = None) -> None:
        low, high = check.number(f"{name}_min", low), check.number(f"{name}_max", high)
        check.require(high > low, f"{name}_max", high, f"raise it above {name}_min={low}")
        super().__init__(name, guess=(low + high) / 2 if guess is None else guess)
        object.__setattr__(self, "low", low)
        object.__setattr__(self, "high", high)
