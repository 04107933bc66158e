"""Households with a liquid and an illiquid account."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import tensorflow as tf
from numpy.typing import ArrayLike

from mfgsolve.economies.helpers import crra, yearly
from mfgsolve.economies.households import Households
from mfgsolve.economies.population import Control, Named, PerState, Points, Population, Shocks, Value
from mfgsolve.economies.spaces import Shock, State
from mfgsolve.support import validation as check


@dataclass(frozen=True)
class TwoAccounts(Households):
    """Households who choose consumption and a costly transfer from a liquid account b to capital a.

    A subclass has the fields below, and gives the drift.
    """

    if TYPE_CHECKING:
        alpha: float = 0.0
        delta: float = 0.0
        kink: float = 0.0
        convex: float = 0.0
        b_max: float = 0.0
        a_max: float = 0.0

    def validate(self) -> None:
        super().validate()
        check.fraction("alpha", self.alpha)
        check.positive("convex", self.convex)
        for name in ("delta", "kink"):
            check.not_negative(name, getattr(self, name))

    def states(self) -> Sequence[State]:
        return [State("b", 0.0, self.b_max, lower="limit"), State("a", 0.0, self.a_max, lower="limit")]

    def payoff(self, c: Control, x: Points, z: Shocks, q: Named) -> Value:
        return crra(c[0], self.gamma)

    def _spending(self, c: Control, x: Points) -> Value:
        return c[0] + c[1] + self.kink * tf.abs(c[1]) + 0.5 * self.convex * c[1] ** 2 / (x.a + 0.5)

    def control(self, dv: Named, x: Points, z: Shocks, q: Named) -> PerState:
        gain = dv.a / dv.b - 1
        beyond = tf.nn.relu(gain - self.kink) - tf.nn.relu(-gain - self.kink)
        return dv.b ** (-1 / self.gamma), beyond * (x.a + 0.5) / self.convex

    def shape(self) -> dict[str, int]:
        return {"b": -1}

    def units(self) -> dict[str, str]:
        labels = {"a": "illiquid capital a (goods)", "b": "liquid deposits b (goods)"}
        flows = {"control[0]": "consumption (goods a year)", "control[1]": "transfer to capital (goods a year)"}
        return super().units() | labels | yearly(flows)


@dataclass(frozen=True)
class TwoAssets(TwoAccounts):
    """Deposits b at a fixed rate, and capital a that costs to adjust. The results are K, B, C, r and w.

    The policy is the pair (consumption c, transfer d), with b, a >= 0 and

        db = (w l + liquid_rate b - d - cost - c) dt,    da = (r a + d) dt,
        cost = kink |d| + convex d^2 / (2 (a + 0.5)).

    K is the mean of a, and r and w are its and labour's net marginal products, as in `KrusellSmith`.

    Parameters
    ----------
    eta, sigma
        Mean reversion and volatility of log TFP, z.
    labor, switching_rates
        The labour endowment l of each income state, and the rates between them: a pair, or a matrix [from, to].

    Examples
    --------
    >>> economy = mfg.TwoAssets(kink=0.03)
    """

    alpha: float = 0.36
    delta: float = 0.08
    gamma: float = 2.0
    rho: float = 0.05
    eta: float = 0.4
    sigma: float = 0.01
    liquid_rate: float = 0.01
    kink: float = 0.0
    convex: float = 2.0
    labor: Sequence[float] = (0.4, 1.6)
    switching_rates: ArrayLike = (0.3, 0.3)
    b_max: float = 15.0
    a_max: float = 40.0

    def validate(self) -> None:
        super().validate()
        check.positive("eta", self.eta)
        check.not_negative("sigma", self.sigma)
        check.require(self.liquid_rate < self.rho, "liquid_rate", self.liquid_rate, f"give less than rho={self.rho:g}")

    def shocks(self) -> Sequence[Shock]:
        return [Shock("z", self.eta, self.sigma)]

    def prices(self, z: tf.Tensor, population: Population) -> dict[str, Value]:
        intensity = population.mean(lambda x: x.a) / self.mean_income
        output = tf.exp(z) * intensity**self.alpha
        return {"r": self.alpha * output / intensity - self.delta, "w": (1 - self.alpha) * output}

    def drift(self, c: Control, x: Points, z: tf.Tensor, q: Named) -> PerState:
        return q.w * x.pick(self.labor) + self.liquid_rate * x.b - self._spending(c, x), q.r * x.a + c[1]

    def aggregates(self, z: tf.Tensor, q: Named, population: Population) -> dict[str, Value]:
        mean = population.mean
        return {"K": mean(lambda x: x.a), "B": mean(lambda x: x.b), "C": mean(lambda x: x.control[0])}
