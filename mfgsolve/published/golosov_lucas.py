"""The menu costs of Golosov and Lucas (2007)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import tensorflow as tf

from mfgsolve.economies.base import Economy
from mfgsolve.economies.population import Control, Named, PerState, Points, Population, Value
from mfgsolve.economies.spaces import Shock, State, Stop
from mfgsolve.support import validation as check


@dataclass(frozen=True)
class GolosovLucas(Economy):
    """Firms that pay to change a price, in quarters. The results are C, and the frequency and size of changes.

    The states are p, the log of a price over the trend of wages, and v, log productivity. Wages move with money, whose
    log is z above its trend. In the source z is a random walk, and here it reverts slowly. The source sets prices once
    a period. Firms that may do so at any moment change them more often.

    Parameters
    ----------
    gamma, elasticity, disutility
        Households' risk aversion, their elasticity of substitution between goods, and the cost of an hour's work.
    reversion, variance
        The rate at which v reverts to zero, and its variance in a quarter.
    menu_cost
        The hours that a change takes.
    inflation
        The growth of money in a quarter.
    eta, sigma
        The mean reversion and the volatility of z.

    Examples
    --------
    >>> economy = mfg.published.GolosovLucas(inflation=0.02)
    """

    rho: float = 0.01
    gamma: float = 2.0
    elasticity: float = 7.0
    disutility: float = 6.0
    reversion: float = 0.55
    variance: float = 0.011
    menu_cost: float = 0.0025
    inflation: float = 0.0064
    eta: float = 0.1
    sigma: float = 0.0062

    def validate(self) -> None:
        for name in ("gamma", "disutility", "reversion", "variance", "menu_cost", "eta"):
            check.positive(name, getattr(self, name))
        check.not_negative("sigma", self.sigma)
        check.number("inflation", self.inflation)
        check.require(check.number("elasticity", self.elasticity) > 1, "elasticity", self.elasticity, "give above 1")

    def states(self) -> Sequence[State]:
        return [State("p", -0.25, 0.55), State("v", -0.35, 0.35)]

    def shocks(self) -> Sequence[Shock]:
        return [Shock("z", self.eta, self.sigma)]

    def prices(self, z: tf.Tensor, population: Population) -> dict[str, Value]:
        power = 1 - self.elasticity
        over_wages = population.mean(lambda x: tf.exp(power * x.p)) ** (1 / power) * tf.exp(-z)
        return {"C": (self.disutility * over_wages) ** (-1 / self.gamma)}

    def payoff(self, c: Control, x: Points, z: tf.Tensor, q: Named) -> Value:
        over_wages = tf.exp(x.p - z)
        demand = q.C * (self.disutility * over_wages * q.C**self.gamma) ** -self.elasticity
        return demand * (over_wages - tf.exp(-x.v))

    def drift(self, c: Control, x: Points, z: tf.Tensor, q: Named) -> PerState:
        return -self.inflation, -self.reversion * x.v

    def volatility(self, c: Control, x: Points, z: tf.Tensor, q: Named) -> PerState:
        return 0.0, self.variance**0.5

    def stopping(self, x: Points, z: tf.Tensor, q: Named) -> Sequence[Stop]:
        return [Stop(-self.menu_cost, to=("best", x.v))]

    def aggregates(self, z: tf.Tensor, q: Named, population: Population) -> dict[str, Value]:
        frequency = population.stopping()
        return {"frequency": frequency, "size": population.stopping(lambda x: tf.abs(x.to.p - x.p)) / frequency}

    def units(self) -> dict[str, str]:
        return {
            "time": "quarters",
            "p": "log price over the trend of wages",
            "v": "log productivity",
            "C": "consumption C (goods a quarter)",
            "frequency": "price changes a quarter",
            "size": "mean size of a change (log points)",
        }
