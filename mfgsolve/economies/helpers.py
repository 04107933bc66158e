"""Building blocks for economies."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import pandas as pd
import tensorflow as tf
from numpy.typing import ArrayLike

from mfgsolve.economies.base import Economy
from mfgsolve.economies.chains import ergodic_shares as ergodic_shares
from mfgsolve.economies.chains import rate_matrix as rate_matrix
from mfgsolve.support import validation as check
from mfgsolve.support.labels import Label, aligned, labels_of

#: Within this distance of gamma = 1, the constant 1 / (1 - gamma) in CRRA utility would swamp its digits.
NEARLY_LOGARITHMIC = 5e-6
#: The least discount rate that is taken for a yearly one.
YEARLY_PACE = 0.02


def crra(c: tf.Tensor, gamma: float | tf.Tensor) -> tf.Tensor:
    """Return c^(1 - gamma) / (1 - gamma), or log c at gamma = 1. `gamma` may be a calibrated parameter.

    Within 5e-6 of one, the constant 1 / (1 - gamma) is left out.

    Examples
    --------
    >>> float(mfg.crra(np.float64(2.0), gamma=2.0))
    -0.5
    """
    near = abs(gamma - 1) < NEARLY_LOGARITHMIC
    if not tf.is_tensor(gamma) and not near:
        return c ** (1 - gamma) / (1 - gamma)
    logarithm = tf.math.log(c)
    series = logarithm * (1 + (1 - gamma) * logarithm / 2)
    if not tf.is_tensor(gamma):
        return series
    power = tf.where(near, tf.ones_like(gamma), 1 - gamma)
    return tf.where(near, series, tf.exp(power * logarithm) / power)


def epstein_zin(
    c: tf.Tensor, value: tf.Tensor, rho: float | tf.Tensor, gamma: float | tf.Tensor, eis: float | tf.Tensor
) -> tf.Tensor:
    """Return the aggregator of Duffie and Epstein (1992), as a payoff. `value` is `x.value`.

    The value is `crra(U, gamma)`, where U is the constant consumption that is worth as much. The aggregator is

        rho U^(1 - gamma) ((c / U)^(1 - 1 / eis) - 1) / (1 - 1 / eis),

    with the limits where risk aversion `gamma` or the elasticity of substitution `eis` is one. With a price of one for
    consumption, the control is U (rho U^-gamma / dv.a)^eis, and `certainty_equivalent` gives U.

    Examples
    --------
    >>> float(mfg.epstein_zin(np.float64(2.0), np.float64(-1.0), rho=0.05, gamma=2.0, eis=0.5))
    0.025
    """
    equivalent, power = certainty_equivalent(value, gamma), 1 - 1 / eis
    return rho * equivalent ** (1 - gamma) * _near_zero(power, tf.math.log(c / equivalent), tf.math.expm1, 1)


def certainty_equivalent(value: tf.Tensor, gamma: float | tf.Tensor) -> tf.Tensor:
    """Return the constant consumption U that has a `value` under `epstein_zin`. It undoes `crra`.

    Examples
    --------
    >>> float(mfg.certainty_equivalent(np.float64(-0.5), gamma=2.0))
    2.0
    """
    return tf.exp(_near_zero(1 - gamma, value, tf.math.log, -1))


def _near_zero(
    power: float | tf.Tensor, level: tf.Tensor, function: Callable[[tf.Tensor], tf.Tensor], bend: int
) -> tf.Tensor:
    """Return function(power level) / power. Near a power of zero it is level (1 + `bend` power level / 2)."""
    near, series = abs(power) < NEARLY_LOGARITHMIC, level * (1 + bend * power * level / 2)
    if not tf.is_tensor(power):
        return tf.convert_to_tensor(series) if near else function(power * level) / power
    one = tf.ones_like(power)
    return tf.where(near, series, function(tf.where(near, one, power * level)) / tf.where(near, one, power))


def check_levels(name: str, levels: ArrayLike, *, zero: bool = False) -> int:
    """Check a list of positive levels, one for each discrete state, and return its length. Some may be `zero`."""
    values = check.array(name, levels)
    check.require(values.ndim == 1, name, levels, "give a list with one level for each discrete state")
    fine = values.min() >= 0 and values.max() > 0 if zero else values.min() > 0
    check.require(fine, name, levels, "give positive levels" + ", or zero for some" * zero)
    return len(values)


def mean_level(levels: Sequence[float], switching_rates: ArrayLike) -> float:
    """Return the stationary mean of levels between which agents switch."""
    shares = ergodic_shares(rate_matrix(switching_rates, len(levels)))
    mean = sum(shares[i] * level for i, level in enumerate(levels))
    return mean if tf.is_tensor(mean) else float(mean)


def check_incomes(name: str, levels: Sequence[float], switching_rates: ArrayLike) -> None:
    """Check the levels and the rates of uninsurable income risk."""
    rate_matrix(switching_rates, check_levels(name, levels, zero=True))
    check.require(len(set(levels)) > 1, name, levels, "give at least two different levels")


def adopt_labels(economy: Economy, *names: str) -> None:
    """Put the named fields in one order, that of the field `labels` or else of the first pandas object among them."""
    given = vars(economy)["labels"]
    labels: list[Label] | None = None if given is None else labels_of("labels", given)
    for name in names:
        value = getattr(economy, name)
        if isinstance(value, pd.Series | pd.DataFrame):
            if isinstance(given, pd.Series) and set(value.index) == set(given.index) != set(given):
                # Both are columns of one table, whose rows may have been sorted or filtered.
                value = value.loc[given.index].reset_index(drop=True)
            if labels is None and not value.index.equals(pd.RangeIndex(len(value))):
                labels = labels_of(f"{name}.index", value.index)
            object.__setattr__(economy, name, aligned(name, value, labels or range(len(value))))
    object.__setattr__(economy, "labels", labels)


def labelled(labels: Sequence[Label] | None, count: int) -> int | Sequence[Label]:
    """Return what `discrete_states` gives for so many states: their labels, if there are any."""
    if labels is None:
        return count
    check.require(len(labels) == len(set(labels)) == count, "labels", labels, f"give {count} different labels")
    return labels


class Yearly(str):
    """A label that says "a year" for the economy's unit of time, which a calibration may change."""


def yearly(labels: dict[str, str]) -> dict[str, str]:
    """Return labels as `Yearly` ones."""
    return {name: Yearly(label) for name, label in labels.items()}


def time_unit(economy: Economy) -> str:
    """Return the unit of time. If an economy names none, it is years only at a yearly pace of discounting."""
    return economy.units().get("time", "years" if economy.rho >= YEARLY_PACE else "periods")
