"""Households who trade a tree and a bond, after Krueger and Lustig (2010)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from mfgsolve.economies.base import Economy
from mfgsolve.economies.helpers import (
    certainty_equivalent,
    check_incomes,
    crra,
    epstein_zin,
    mean_level,
    rate_matrix,
    yearly,
)
from mfgsolve.economies.population import Named, Points, Population, Value, as_tensor
from mfgsolve.economies.risks import Disaster, Noise, Position, Trend
from mfgsolve.economies.spaces import Regime, Shock, State
from mfgsolve.economies.variables import Constant, Price, Variable
from mfgsolve.support import validation as check
from mfgsolve.support.labels import Label


def tree(z: Named) -> Value:
    """Return the price of the tree in goods."""
    return z.Y * z.price


def bond(z: Named) -> Value:
    """Return the price of a unit of goods in trees."""
    return 1 / tree(z)


@dataclass(frozen=True)
class StockMarket(Economy):
    """Output grows at random, and a tree pays the share `dividend` of it. The rest is labour income, which is risky.

    Households have recursive utility, and hold the tree and a bond in zero supply. Their wealth `a` is in units of the
    tree, scaled so that without risk it is wealth over output. Their control is consumption over the trend of output.
    The results are r, premium, price_of_risk, price_dividend, volatility, price, and the holders' share of wealth.

    Parameters
    ----------
    gamma, eis
        Risk aversion, and the elasticity of intertemporal substitution. By default that is 1 / gamma.
    growth, sigma, disaster_rate, disaster_size
        The trend's drift between disasters, its volatility, the rate of disasters, and the share that each destroys.
    endowment, switching_rates
        The levels of labour income, which are scaled to a mean of one, and the rates of moving between them.
    participation, turnover
        The share of households who may hold the tree, and the rate at which each draws again whether it may.
    leverage
        The most that they may hold of it, over their wealth above `a_min`. Nobody may sell it short.
    sigma_cycle, reversion
        The volatility and the rate of mean reversion of log output around its trend.

    Examples
    --------
    >>> economy = mfg.StockMarket(gamma=4.0, participation=0.5)
    """

    rho: float = 0.04
    gamma: float = 2.0
    eis: float | None = None
    growth: float = 0.015
    sigma: float = 0.04
    dividend: float = 0.08
    endowment: Sequence[float] = (0.3, 1.7)
    switching_rates: ArrayLike = (0.4, 0.4)
    a_min: float = 0.0
    a_max: float = 30.0
    disaster_rate: float = 0.0
    disaster_size: float = 0.0
    participation: float = 1.0
    turnover: float = 0.1
    leverage: float = 5.0
    sigma_cycle: float = 0.0
    reversion: float = 0.2

    def validate(self) -> None:
        for name in ("gamma", "turnover", "reversion", "participation"):
            check.positive(name, getattr(self, name))
        check.positive("eis", self.elasticity)
        for name in ("sigma", "sigma_cycle", "disaster_rate", "disaster_size"):
            check.not_negative(name, getattr(self, name))
        check.fraction("dividend", self.dividend)
        check.require(self.disaster_size < 1, "disaster_size", self.disaster_size, "give the share lost, below 1")
        check.require(self.participation <= 1, "participation", self.participation, "give a share, at most 1")
        enough = f"those who may hold the tree must hold all of it; give well over {1 / self.participation:.3g}"
        check.require(self.leverage * self.participation > 1, "leverage", self.leverage, enough)
        check_incomes("endowment", self.endowment, self.switching_rates)
        unbounded = f"the tree has no finite price; give more than {self.rho - float(self.single_yield):.4g}"
        check.require(self.single_yield > 0, "rho", self.rho, unbounded)
        self.states()

    @property
    def elasticity(self) -> float:
        """The elasticity of intertemporal substitution."""
        return 1 / self.gamma if self.eis is None else self.eis

    @property
    def single_yield(self) -> tf.Tensor:
        """The tree's dividend yield if households were insured, which is above theirs."""
        loss = crra(as_tensor(1 - self.disaster_size), self.gamma) - crra(as_tensor(1.0), self.gamma)
        sure_growth = self.growth - self.gamma * self.sigma**2 / 2 + self.disaster_rate * loss
        return self.rho - (1 - 1 / self.elasticity) * sure_growth

    @property
    def _groups(self) -> int:
        return 1 if self.participation == 1 else 2

    def states(self) -> Sequence[State]:
        return [State("a", self.a_min, self.a_max, lower="limit")]

    def discrete_states(self) -> int | Sequence[Label]:
        count = len(self.endowment)
        return count if self._groups == 1 else [f"{group} {i}" for group in ("holder", "saver") for i in range(count)]

    def shocks(self) -> Sequence[Shock | Regime]:
        cycle = [Shock("cycle", self.reversion, self.sigma_cycle)] if self._has("sigma_cycle") else []
        disaster = [Disaster("disaster", self.disaster_rate)] if self._has("disaster_rate") else []
        return [Noise("trend"), *cycle, *disaster]

    def _has(self, name: str) -> bool:
        return tf.is_tensor(getattr(self, name)) or getattr(self, name) > 0

    def variables(self) -> Sequence[Variable]:
        risks = {"trend": self.sigma} | ({"disaster": -self.disaster_size} if self._has("disaster_rate") else {})
        guess = 1.5 * self.dividend / self.single_yield
        trend = Trend("Y", self.growth, risks, gamma=self.gamma)
        return [trend, Price("price", guess=guess), Constant("supply", guess=guess)]

    def switching(self, x: Points, z: Named, q: Named, values: tf.Tensor) -> Value:
        count, groups = len(self.endowment), self._groups
        incomes = x.row(np.kron(np.eye(groups), rate_matrix(self.switching_rates, count)))
        odds = [self.participation] * count + [1 - self.participation] * count * (groups - 1)
        return incomes + self.turnover * x.row(np.kron(np.ones((groups, groups)), np.eye(count))) * as_tensor(odds)

    def prices(self, z: Named, population: Population) -> dict[str, Value]:
        output = tf.exp(z.cycle) if self._has("sigma_cycle") else 1.0
        return {"output": output, "price_dividend": z.price / (self.dividend * output)}

    def payoff(self, c: tf.Tensor, x: Points, z: Named, q: Named) -> Value:
        return epstein_zin(c, x.value, self.rho, self.gamma, self.elasticity)

    def drift(self, c: tf.Tensor, x: Points, z: Named, q: Named) -> Value:
        levels = np.tile(self.endowment, self._groups) / mean_level(self.endowment, self.switching_rates)
        wage = (1 - self.dividend) * q.output * x.pick(levels)
        return x.a / q.price_dividend + (wage - c) * z.supply / z.price

    def control(self, dv: Named, x: Points, z: Named, q: Named) -> Value:
        equivalent = certainty_equivalent(x.value, self.gamma)
        return equivalent * (self.rho * equivalent**-self.gamma * z.price / (z.supply * dv.a)) ** self.elasticity

    def _holds(self, x: Points) -> tf.Tensor:
        return x.pick(np.repeat([1.0, 0.0][: self._groups], len(self.endowment)))

    def exposure(self, c: tf.Tensor, x: Points, z: Named, q: Named) -> dict[str, Position]:
        free = x.a - self.a_min
        return {"bond": Position(bond, low=(1 - self.leverage * self._holds(x)) * free, high=free)}

    def conditions(self, z: Named, q: Named, population: Population) -> dict[str, Value]:
        return {"price": population.mean(lambda x: x.a) - z.supply, "supply": z.supply - z.price}

    def aggregates(self, z: Named, q: Named, population: Population) -> dict[str, Value]:
        r = 1 / q.price_dividend + z.expected_return() - z.drift(bond) / bond(z)
        noises = ["trend"] + ["cycle"] * self._has("sigma_cycle")
        loadings = {name: z.loading(tree, name) / tree(z) for name in noises}
        volatility = tf.sqrt(sum(loading**2 for loading in loadings.values()))
        # Marginal utility is the marginal value of a tree over its price.
        reward = sum(loading * (z.price_of_risk(name) + loading) for name, loading in loadings.items())
        return {
            "r": r,
            "premium": 1 / q.price_dividend + z.drift(tree) / tree(z) - r,
            "price_of_risk": tf.math.divide_no_nan(reward, volatility),
            "volatility": volatility,
            "holders_share": population.mean(lambda x: self._holds(x) * x.a) / z.supply,
        }

    def units(self) -> dict[str, str]:
        rates = {"r": "riskless rate r (a year)", "premium": "equity premium (a year)"}
        return {"a": "wealth (over yearly output)", "control": "consumption (over output)"} | yearly(rates)
