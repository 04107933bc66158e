"""The households of Kaplan, Moll and Violante (2018), at the prices of their steady state."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from mfgsolve.economies.base import Economy
from mfgsolve.economies.helpers import mean_level, yearly
from mfgsolve.economies.population import Control, Named, PerState, Points, Population, Value
from mfgsolve.economies.spaces import Shock, State
from mfgsolve.published.bins import landing_odds
from mfgsolve.support import validation as check

#: The two parts of log earnings: the levels above zero, the rate of new draws, their deviation, and the rate of decay.
TRANSITORY = ((1.89252,), 0.080, 1.74, 0.761)
PERSISTENT = ((0.23152, 0.68244, 1.28439, 2.01165, 2.84900), 0.007, 1.53, 0.009)
#: Hours rise with skill, so log earnings vary this much more than log skill. Mean skill makes hours about a third.
AMPLIFIED, MEAN_SKILL = 1.85, 0.997
#: Trading costs treat a smaller illiquid account as one of this size.
SMALLEST_ACCOUNT = 0.0219


def _part(above: Sequence[float], arrival: float, deviation: float, decay: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the levels and the rates of a process that is drawn afresh now and then, and decays in between."""
    levels = np.concatenate([-np.flip(above), [0.0], above])
    falling = decay * np.maximum(levels[1:], 0) / np.diff(levels)
    rates = arrival * landing_odds(levels, 0.0, deviation) + np.diag(falling, -1) + np.diag(falling[::-1], 1)
    return levels, rates * (1 - np.eye(len(levels)))


@functools.cache
def skills() -> tuple[np.ndarray, np.ndarray]:
    """Return the 33 skills, and the rates between them."""
    (quick, quick_rates), (slow, slow_rates) = _part(*TRANSITORY), _part(*PERSISTENT)
    levels = np.exp((quick[:, None] + slow).ravel() / AMPLIFIED)
    rates = np.kron(quick_rates, np.eye(len(slow))) + np.kron(np.eye(len(quick)), slow_rates)
    return MEAN_SKILL * levels / mean_level(levels.tolist(), rates), rates


@dataclass(frozen=True)
class KaplanMollViolante(Economy):
    """Households with a liquid account b and an illiquid one a, in quarters. The results are A, B, C and N.

    The controls are consumption, deposits d and hours. A deposit or a withdrawal costs

        linear_cost |d| + convex_cost |d / a|^exponent a.

    Households die, leave their wealth to an annuity market, and are born with nothing. Prices are given, and z moves
    the liquid return. As in the source's code, b stays below 40 and a below 2,000.

    Parameters
    ----------
    liquid_rate, illiquid_rate, wedge
        The returns, and what borrowers pay on top of the first.
    wage, profits
        What a unit of skill gets for an hour's work and as a bonus, before `tax`.
    disutility
        Hours n cost disutility n^2 / 2, and are at most one.

    Examples
    --------
    >>> economy = mfg.published.KaplanMollViolante(transfer=0.12)
    """

    rho: float = 0.012729
    mortality: float = 1 / 180
    liquid_rate: float = 0.005
    illiquid_rate: float = 0.01423
    wedge: float = 0.014885
    wage: float = 1.814
    profits: float = 0.114
    tax: float = 0.3
    transfer: float = 0.1044
    disutility: float = 2.243
    linear_cost: float = 0.04383
    convex_cost: float = 0.95617
    exponent: float = 1.40176

    def validate(self) -> None:
        for name in ("mortality", "wage", "disutility", "convex_cost"):
            check.positive(name, getattr(self, name))
        for name in ("wedge", "profits", "tax", "transfer", "linear_cost"):
            check.not_negative(name, getattr(self, name))
        check.require(check.number("exponent", self.exponent) > 1, "exponent", self.exponent, "give above 1")

    def states(self) -> Sequence[State]:
        return [
            State("b", -1.0, 40.0, lower="limit", upper="limit"),
            State("a", 0.0, 2000.0, lower="limit", upper="limit"),
        ]

    def discrete_states(self) -> int:
        return len(skills()[0])

    def switching(self, x: Points, z: tf.Tensor, q: Named, values: tf.Tensor) -> Value:
        return x.row(skills()[1])

    def shocks(self) -> Sequence[Shock]:
        return [Shock.from_ar1("z", np.exp(-0.5), 0.0025)]

    def death(self, x: Points, z: tf.Tensor, q: Named) -> Value:
        return self.mortality

    def birth(self, x: Points, z: tf.Tensor, q: Named) -> PerState:
        return 0.0, 0.0

    def net_skill(self, x: Points) -> tf.Tensor:
        """Return each household's skill, less the tax on what it earns."""
        return (1 - self.tax) * x.pick(skills()[0])

    def payoff(self, c: Control, x: Points, z: tf.Tensor, q: Named) -> Value:
        consumption, _, hours = c
        return tf.math.log(consumption) - self.disutility * hours**2 / 2

    def drift(self, c: Control, x: Points, z: tf.Tensor, q: Named) -> PerState:
        consumption, deposit, hours = c
        account = tf.maximum(x.a, SMALLEST_ACCOUNT)
        turnover = tf.abs(deposit) / account
        cost = account * (self.linear_cost * turnover + self.convex_cost * turnover**self.exponent)
        interest = (self.liquid_rate + z + self.mortality) * x.b - self.wedge * tf.nn.relu(-x.b)
        income = self.net_skill(x) * (self.wage * hours + self.profits) + self.transfer + interest
        return income - consumption - deposit - cost, (self.illiquid_rate + self.mortality) * x.a + deposit

    def control(self, dv: Named, x: Points, z: tf.Tensor, q: Named) -> tuple[Value, Value, Value]:
        premium = dv.a / dv.b - 1
        gain = tf.nn.relu(tf.abs(premium) - self.linear_cost)
        turnover = (gain / (self.convex_cost * self.exponent)) ** (1 / (self.exponent - 1))
        deposit = tf.sign(premium) * turnover * tf.maximum(x.a, SMALLEST_ACCOUNT)
        return 1 / dv.b, deposit, tf.minimum(self.net_skill(x) * self.wage * dv.b / self.disutility, 1)

    def aggregates(self, z: tf.Tensor, q: Named, population: Population) -> dict[str, Value]:
        return {
            "A": population.mean(lambda x: x.a),
            "B": population.mean(lambda x: x.b),
            "C": population.mean(lambda x: x.control[0]),
            "N": population.mean(lambda x: x.pick(skills()[0]) * x.control[2]),
        }

    def units(self) -> dict[str, str]:
        flows = {"control[0]": "consumption (goods a year)", "control[1]": "deposits (goods a year)"}
        accounts = {"b": "liquid wealth (goods)", "a": "illiquid wealth (goods)", "control[2]": "hours"}
        return {"time": "quarters"} | accounts | yearly(flows)
