"""The states and shocks that an economy declares."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import tensorflow as tf
from numpy.typing import ArrayLike

from mfgsolve.economies.autoregressions import reversion_of
from mfgsolve.economies.chains import ergodic_shares, rate_matrix
from mfgsolve.economies.population import PerState, Points, Value
from mfgsolve.support import validation as check
from mfgsolve.support.labels import Label, aligned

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

    Examples
    --------
    >>> wealth = mfg.State("a", 0.0, 20.0, lower="limit")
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
        Where conditions set prices, the default `min_width` counts only if those deviations hardly move agents.
        It is required when `reversion` or `volatility` is a function.
    reach
        Training covers the distributions that a permanent shock of this size would lead to, or of size `width` if
        that is larger.

    Examples
    --------
    >>> mfg.Shock("tfp", reversion=0.5, volatility=0.01).bounds()
    (-0.04, 0.04)
    >>> uncertain = mfg.Shock("tfp", 0.5, lambda z: 0.01 * tf.exp(-10 * z), width=0.05)
    """

    name: str
    reversion: float | Callable[[tf.Tensor], Value]
    volatility: float | Callable[[tf.Tensor], Value]
    _: KW_ONLY
    mean: float = 0.0
    width: float | None = None
    min_width: float = 0.01
    reach: float = 0.0

    @classmethod
    def from_ar1(cls, name: str, persistence: float, innovation: float, period: float = 1.0, **options: Any) -> Shock:
        """Return the shock with the autocorrelation and the variance of z' = persistence z + innovation ε.

        `period` is the AR(1)'s, in the economy's unit of time. The `options` are those of `Shock`. Unless they say
        otherwise, or the innovation is zero, the range is four standard deviations however small those are.

        Examples
        --------
        >>> round(mfg.Shock.from_ar1("tfp", 0.95, 0.007, period=0.25).reversion, 3)
        0.205
        """
        reversion = reversion_of(persistence, period)
        least = {"min_width": 0.0} if tf.is_tensor(innovation) or check.not_negative("innovation", innovation) else {}
        return cls(name, reversion, innovation * (2 * reversion / (1 - persistence**2)) ** 0.5, **least | options)

    def half_range(self) -> float:
        """Return the distance from the mean to either end of the trained range."""
        if self.width is not None:
            return check.positive(f"Shock({self.name!r}).width", self.width)
        if callable(self.reversion) or callable(self.volatility):
            check.require(False, f"Shock({self.name!r}).width", None, "give it when drift or volatility is a function")
        reversion = check.positive(f"Shock({self.name!r}).reversion", self.reversion)
        volatility = check.not_negative(f"Shock({self.name!r}).volatility", self.volatility)
        return max(4 * volatility / math.sqrt(2 * reversion), self.min_width)

    def bounds(self) -> tuple[float, float]:
        """Return the trained range."""
        return self.mean - self.half_range(), self.mean + self.half_range()


@dataclass(frozen=True)
class Regime:
    """An aggregate shock that jumps between a few values, independently of the other shocks.

    Parameters
    ----------
    name
        How results, and primitives when there are several shocks, read it. They see its value.
    values
        Two or more different numbers.
    rates
        The Poisson rates: a matrix [from, to] or, for two values, the pair (first to second, second to first).

    Examples
    --------
    >>> round(mfg.Regime("tfp", values=(-0.1, 0.0), rates=(0.3, 0.1)).mean, 3)
    -0.025
    """

    name: str
    values: Sequence[float]
    rates: ArrayLike

    def __post_init__(self) -> None:
        name, rates = f"Regime({self.name!r})", self.rates
        if any(map(tf.is_symbolic_tensor, tf.nest.flatten([self.values, rates]))):
            return  # inside a graph, where the numbers have been checked already
        values = check.array(f"{name}.values", self.values)
        different = values.ndim == 1 and len(set(values)) == len(values) > 1
        check.require(different, f"{name}.values", values, "give two or more different numbers")
        if isinstance(rates, pd.Series | pd.DataFrame):
            labels = self.values.index if isinstance(self.values, pd.Series) else rates.index
            by_value = set(rates.index) == set(values)
            rates = aligned(f"{name}.rates", rates, (values if by_value else labels).tolist())
        object.__setattr__(self, "values", tuple(values.tolist()))
        object.__setattr__(self, "rates", tuple(map(tuple, rate_matrix(rates, len(values), f"{name}.rates").tolist())))

    @property
    def mean(self) -> float:
        """The long-run mean."""
        return float(ergodic_shares(np.array(self.rates)) @ self.values)

    def chain(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the values in rising order, and the generator [from, to] in that order."""
        order = np.argsort(self.values)
        rates = np.array(self.rates)[np.ix_(order, order)]
        return np.array(self.values)[order], rates - np.diag(rates.sum(1))

    def bounds(self) -> tuple[float, float]:
        """Return the lowest and the highest value."""
        return min(self.values), max(self.values)

    def half_range(self) -> float:
        """Return half the distance between them."""
        return (max(self.values) - min(self.values)) / 2


class Jump(NamedTuple):
    """A Poisson jump that arrives at `rate` and moves the continuous states `to` (a tuple when there are two).

    Examples
    --------
    >>> def jumps(self, x, z, q):
    ...     return [mfg.Jump(rate=0.1, to=0.5 * x.a)]
    """

    rate: Value
    to: PerState


class Birth(NamedTuple):
    """A newborn's continuous states `at`, and its discrete `state`: a label, or a probability for each.

    Examples
    --------
    >>> def birth(self, x, z, q):
    ...     return mfg.Birth(at=0.0, state="young")
    """

    at: PerState
    state: Label | Sequence[Value] | tf.Tensor


class Stop(NamedTuple):
    """Something that an agent may do at any moment, for a lump `payoff`.

    Parameters
    ----------
    payoff
        What it gains at once; a cost is negative. It may be a function of the new states, as in
        `lambda new: x.k - new.k - 0.01`, in which a part that depends on them is added to a part that depends on `x`.
    to
        None to leave for good, and be replaced through `birth`; the new continuous states; or "best" for those that
        are worth most. With two states it is a pair, of which one may be "best".
    rate
        The Poisson rate at which the chance comes, if it is not always there.

    Examples
    --------
    >>> def stopping(self, x, z, q):
    ...     return [mfg.Stop(-0.01, to="best")]
    """

    payoff: Value | Callable[[Points], Value]
    to: PerState | str | Sequence[Value | str] | None = None
    rate: Value | None = None
