"""Plants that pay a fixed cost to change their capital."""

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
class LumpyInvestment(Economy):
    """Lumpy investment in a small open economy. The results are K, Y, L, w, I, costs and frequency.

    A plant produces exp(z) k^theta l^nu, and hires labour at the wage w = chi L^phi. Its capital wears out, and is hit
    by shocks to its quality:

        dk = -delta k dt + quality_risk k dB.

    At any time it may pay `fixed_cost`, and buy or sell any capital at a price of one. "I" is the flow of that net
    investment, "costs" that of the fixed costs, and "frequency" the adjustments of a plant in a year.

    Parameters
    ----------
    rho
        The world's interest rate.
    eta, sigma
        Mean reversion and volatility of log TFP, z.
    k_min, k_max
        The range of capital on which the solution is wanted.

    Examples
    --------
    >>> economy = mfg.LumpyInvestment(fixed_cost=0.005)
    """

    theta: float = 0.21
    nu: float = 0.64
    delta: float = 0.1
    quality_risk: float = 0.1
    fixed_cost: float = 0.01
    chi: float = 1.0
    phi: float = 0.5
    rho: float = 0.04
    eta: float = 0.5
    sigma: float = 0.01
    k_min: float = 0.1
    k_max: float = 2.0

    def validate(self) -> None:
        returns = check.fraction("theta", self.theta) + check.fraction("nu", self.nu)
        check.require(returns < 1, "theta", self.theta, f"returns to scale must fall; keep it below 1 - nu={self.nu}")
        for name in ("fixed_cost", "chi", "phi", "eta", "k_min"):
            check.positive(name, getattr(self, name))
        for name in ("delta", "quality_risk", "sigma"):
            check.not_negative(name, getattr(self, name))
        self.states()

    def states(self) -> Sequence[State]:
        return [State("k", self.k_min, self.k_max)]

    def shocks(self) -> Sequence[Shock]:
        return [Shock("z", self.eta, self.sigma)]

    def labor_demand(self, x: Points, z: tf.Tensor, wage: Value) -> tf.Tensor:
        """Return the labour that maximises a plant's profit."""
        return (self.nu * tf.exp(z) * x.k**self.theta / wage) ** (1 / (1 - self.nu))

    def prices(self, z: tf.Tensor, population: Population) -> dict[str, Value]:
        demand = population.mean(lambda x: self.labor_demand(x, z, 1.0))
        wage = (self.chi ** (1 / self.phi) * demand) ** (self.phi * (1 - self.nu) / (1 - self.nu + self.phi))
        return {"w": wage, "L": (wage / self.chi) ** (1 / self.phi)}

    def payoff(self, c: tf.Tensor, x: Points, z: tf.Tensor, q: Named) -> Value:
        return (1 / self.nu - 1) * q.w * self.labor_demand(x, z, q.w)

    def drift(self, c: tf.Tensor, x: Points, z: tf.Tensor, q: Named) -> Value:
        return -self.delta * x.k

    def volatility(self, c: tf.Tensor, x: Points, z: tf.Tensor, q: Named) -> Value:
        return self.quality_risk * x.k

    def stopping(self, x: Points, z: tf.Tensor, q: Named) -> Sequence[Stop]:
        return [Stop(lambda new: x.k - new.k - self.fixed_cost, to="best")]

    def aggregates(self, z: tf.Tensor, q: Named, population: Population) -> dict[str, Value]:
        frequency = population.stopping()
        return {
            "K": population.mean(lambda x: x.k),
            "Y": q.w * q.L / self.nu,
            "I": population.stopping(lambda x: x.to.k - x.k),
            "costs": self.fixed_cost * frequency,
            "frequency": frequency,
        }

    def units(self) -> dict[str, str]:
        return yearly(
            {
                "k": "capital (goods)",
                "z": "log TFP z",
                "K": "capital K (goods)",
                "I": "investment I (goods a year)",
                "frequency": "adjustments (a year)",
            }
        )
