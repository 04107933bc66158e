"""Chains in continuous time that stand for an AR(1).

Each moves only between neighbouring levels, and its expected drift is linear in the level. So its autocorrelation is
that of the AR(1) at every lag.
"""

from __future__ import annotations

import numpy as np
import tensorflow as tf
from scipy import optimize, special, stats

from mfgsolve.support import validation as check


def reversion_of(persistence: float, period: float) -> float:
    """Return the rate of mean reversion that leaves so much of a deviation after a period."""
    if tf.is_tensor(persistence):
        # A parameter that a solution spans is a tensor, and has been checked as a number.
        return -tf.math.log(persistence) / period
    fix = "give the autocorrelation over one period, above 0 and below 1"
    check.require(0 < check.number("persistence", persistence) < 1, "persistence", persistence, fix)
    return float(-np.log(persistence) / check.positive("period", period))


def _rates(levels: np.ndarray, shares: np.ndarray, reversion: float) -> np.ndarray:
    """Return those [from, to] that keep these shares, on even levels that are symmetric around zero."""
    lower = np.cumsum(-levels * shares)[:-1]
    # Each flow is summed from its own tail, so that a rare state's rate keeps its digits.
    flows = np.where(levels[:-1] + levels[1:] < 0, lower, lower[::-1]) * reversion / (levels[1] - levels[0])
    return np.diag(flows / shares[:-1], 1) + np.diag(flows / shares[1:], -1)


def rouwenhorst(persistence: float, deviation: float, count: int, period: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """Return the chain whose matrix over one period is that of Rouwenhorst (1995).

    Parameters
    ----------
    persistence, period
        The autocorrelation over a period, and the length of that in the economy's unit of time.
    deviation
        The standard deviation of the process itself, not of its innovation.
    count
        The number of levels.

    Returns
    -------
    levels, rates
        The values, whose mean is zero, and the Poisson rates [from, to]. For log income, take `np.exp(levels)`.

    Examples
    --------
    >>> levels, rates = mfg.rouwenhorst(0.9, 0.5, 3)
    >>> levels.round(3)
    array([-0.707,  0.   ,  0.707])
    >>> economy = mfg.KrusellSmith(labor=np.exp(levels), switching_rates=rates)
    """
    count, deviation = check.count("count", count, 2), check.positive("deviation", deviation)
    levels = deviation * np.sqrt(count - 1) * np.linspace(-1, 1, count)
    return levels, _rates(levels, stats.binom.pmf(np.arange(count), count - 1, 0.5), reversion_of(persistence, period))


def tauchen(
    persistence: float, deviation: float, count: int, period: float = 1.0, width: float = 3.0
) -> tuple[np.ndarray, np.ndarray]:
    """Return a chain on the levels of Tauchen (1986), which span `width` standard deviations on each side.

    His matrix has no counterpart in continuous time, and misses the variance of a persistent process. This chain has
    shares like a normal density, and exactly the given persistence and deviation. All else is as in `rouwenhorst`.

    Examples
    --------
    >>> levels, rates = mfg.tauchen(0.9, 0.5, 7)
    >>> levels
    array([-1.5, -1. , -0.5,  0. ,  0.5,  1. ,  1.5])
    """
    count, deviation = check.count("count", count, 3), check.positive("deviation", deviation)
    units = check.positive("width", width) * np.linspace(-1, 1, count)
    fix = f"with count={count} no chain on such levels has that deviation; give above 1, and below {count - 1} if even"
    check.require(np.abs(units).min() + 1e-9 < 1 < width, "width", width, fix)
    check.require(width <= 10, "width", width, "give at most 10 standard deviations")

    def shares(precision: float) -> np.ndarray:
        return special.softmax(-precision * units**2 / 2)

    precision = optimize.brentq(lambda each: shares(each) @ units**2 - 1, -1e6, 1e6, xtol=1e-14)
    return deviation * units, _rates(units, shares(precision), reversion_of(persistence, period))
