"""Firms that pay a fixed cost to change their price."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import tensorflow as tf

from mfgsolve.economies.base import Economy
from mfgsolve.economies.helpers import yearly
from mfgsolve.economies.population import Named, Points, Population, Value
from mfgsolve.economies.spaces import Shock, State, Stop
from mfgsolve.support import validation as check


@dataclass(frozen=True)
class MenuCosts(Economy):
    """Price setting with menu costs. The results are Y, P, w, frequency and size, all but the last two in logs.

    The state p is a firm's log price less its own cost and the trend of money. Money is z above that trend, and is all
    spent. With the log price level P, the mean of p, output is Y = z - P and the real wage w = flexibility Y. A firm
    loses curvature (p - P - w)^2 a year, and may reset p at any time for `menu_cost`. In between,

        dp = -inflation dt + cost_risk dB.

    "frequency" is the number of price changes a year, and "size" their mean absolute size.

    Parameters
    ----------
    flexibility
        The elasticity of the real wage to output. Below one, firms want to keep their prices near those of others.
    eta, sigma
        Mean reversion and volatility of money, z.
    p_max
        The range of p is from -p_max to p_max.

    Examples
    --------
    >>> economy = mfg.MenuCosts(inflation=0.02)
    """

    curvature: float = 20.0
    menu_cost: float = 0.01
    cost_risk: float = 0.1
    inflation: float = 0.0
    flexibility: float = 1.0
    rho: float = 0.04
    eta: float = 0.2
    sigma: float = 0.01
    p_max: float = 0.2

    def validate(self) -> None:
        for name in ("curvature", "menu_cost", "cost_risk", "flexibility", "eta", "p_max"):
            check.positive(name, getattr(self, name))
        check.not_negative("sigma", self.sigma)

    def states(self) -> Sequence[State]:
        return [State("p", -self.p_max, self.p_max)]

    def shocks(self) -> Sequence[Shock]:
        return [Shock("z", self.eta, self.sigma)]

    def prices(self, z: tf.Tensor, population: Population) -> dict[str, Value]:
        level = population.mean(lambda x: x.p)
        return {"P": level, "w": self.flexibility * (z - level)}

    def payoff(self, c: tf.Tensor, x: Points, z: tf.Tensor, q: Named) -> Value:
        return -self.curvature * (x.p - q.P - q.w) ** 2

    def drift(self, c: tf.Tensor, x: Points, z: tf.Tensor, q: Named) -> Value:
        return -self.inflation

    def volatility(self, c: tf.Tensor, x: Points, z: tf.Tensor, q: Named) -> Value:
        return self.cost_risk

    def stopping(self, x: Points, z: tf.Tensor, q: Named) -> Sequence[Stop]:
        return [Stop(-self.menu_cost, to="best")]

    def aggregates(self, z: tf.Tensor, q: Named, population: Population) -> dict[str, Value]:
        frequency, moved = population.stopping(), population.stopping(lambda x: tf.abs(x.to.p - x.p))
        return {"Y": z - q.P, "frequency": frequency, "size": moved / frequency}

    def units(self) -> dict[str, str]:
        return yearly(
            {
                "p": "log price, less cost and trend",
                "z": "log money z",
                "Y": "log output Y",
                "P": "log price level P",
                "w": "log real wage w",
                "frequency": "price changes (a year)",
            }
        )
