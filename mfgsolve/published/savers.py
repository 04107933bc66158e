"""What the published economies share: households who save in one asset and cannot borrow, in quarters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import tensorflow as tf

from mfgsolve.economies.base import Economy
from mfgsolve.economies.helpers import crra, yearly
from mfgsolve.economies.population import Named, Points, Population, Shocks, Value
from mfgsolve.economies.spaces import State
from mfgsolve.support import validation as check


def wealth(x: Points) -> tf.Tensor:
    """Return each household's assets."""
    return x.a


def factor_prices(tfp: Value, capital: Value, labor: Value, alpha: float, delta: float) -> dict[str, Value]:
    """Return output, and the net return and the wage that a Cobb-Douglas firm pays."""
    output = tfp * capital**alpha * labor ** (1 - alpha)
    return {"Y": output, "r": alpha * output / capital - delta, "w": (1 - alpha) * output / labor}


@dataclass(frozen=True)
class Savers(Economy):
    """Households with CRRA utility and da = (r a + earnings - c) dt. A subclass gives `earnings`."""

    gamma: float = 1.0
    a_max: float = 200.0

    def validate(self) -> None:
        check.positive("gamma", self.gamma)
        self.states()
        self.shocks()

    def states(self) -> Sequence[State]:
        return [State("a", 0.0, self.a_max, lower="limit")]

    def earnings(self, x: Points, z: Shocks, q: Named) -> Value:
        """Return all income but interest."""
        raise NotImplementedError

    def payoff(self, c: tf.Tensor, x: Points, z: Shocks, q: Named) -> Value:
        return crra(c, self.gamma)

    def drift(self, c: tf.Tensor, x: Points, z: Shocks, q: Named) -> Value:
        return self.earnings(x, z, q) + q.r * x.a - c

    def control(self, dv: Named, x: Points, z: Shocks, q: Named) -> Value:
        return dv.a ** (-1 / self.gamma)

    def aggregates(self, z: Shocks, q: Named, population: Population) -> dict[str, Value]:
        return {"K": population.mean(wealth), "C": population.mean(lambda x: x.control)}

    def units(self) -> dict[str, str]:
        flows = {
            "control": "consumption (goods a year)",
            "C": "consumption C (goods a year)",
            "Y": "output Y (goods a year)",
            "r": "real interest rate r (a year)",
            "w": "wage w (goods a year)",
        }
        return {"time": "quarters", "a": "wealth (goods)", "K": "capital K (goods)"} | yearly(flows)
