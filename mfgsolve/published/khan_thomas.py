"""The lumpy investment of Khan and Thomas (2008), with the numbers of Winberry (2018)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from mfgsolve.economies.autoregressions import rouwenhorst
from mfgsolve.economies.base import Economy
from mfgsolve.economies.population import Control, Named, Points, Population, Value
from mfgsolve.economies.spaces import Shock, State, Stop
from mfgsolve.economies.variables import Price, Variable
from mfgsolve.support import validation as check

#: The yearly persistence of log productivity, a firm's own and the aggregate one, and the innovation of a firm's.
PERSISTENCE, INNOVATION = 0.859, 0.022
#: A draw of the fixed cost is the middle of one of so many equal parts of its range.
DRAWS = 4


@dataclass(frozen=True)
class KhanThomas(Economy):
    """Firms that invest only after paying a random fixed cost, in years. The results are Y, C, I, K, w and frequency.

    Once a year, on average, a firm draws a cost in hours, and may pay it to choose its capital k. Households have log
    utility and a linear cost of work, and values are in their utility. The source also lets firms make very small
    investments for free.

    Parameters
    ----------
    capital_share, labor_share
        The exponents in a firm's output.
    largest_cost
        The top of the uniform range of costs.
    disutility
        The cost of an hour's work, which makes hours about a third.
    count
        The number of productivities.
    innovation
        That of the yearly AR(1) in log TFP, z.

    Examples
    --------
    >>> economy = mfg.published.KhanThomas(count=7)
    """

    rho: float = 1 / 0.961 - 1
    capital_share: float = 0.256
    labor_share: float = 0.64
    delta: float = 0.085
    largest_cost: float = 0.0083
    disutility: float = 2.3
    count: int = 15
    innovation: float = 0.014

    def validate(self) -> None:
        for name in ("capital_share", "labor_share", "delta", "largest_cost", "disutility"):
            check.positive(name, getattr(self, name))
        fix = "returns to scale must fall; give shares that sum to less than one"
        check.require(self.capital_share + self.labor_share < 1, "labor_share", self.labor_share, fix)
        check.count("count", self.count, 2)
        self.shocks()

    def states(self) -> Sequence[State]:
        return [State("k", 0.2, 3.5)]

    def discrete_states(self) -> int:
        return self.count

    def chain(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the levels of a firm's log productivity, and the rates between them."""
        return rouwenhorst(PERSISTENCE, INNOVATION / np.sqrt(1 - PERSISTENCE**2), self.count)

    def switching(self, x: Points, z: Named, q: Named, values: tf.Tensor) -> Value:
        return x.row(self.chain()[1])

    def shocks(self) -> Sequence[Shock]:
        return [Shock.from_ar1("z", PERSISTENCE, self.innovation)]

    def variables(self) -> Sequence[Variable]:
        return [Price("C", guess=0.4)]

    def prices(self, z: Named, population: Population) -> dict[str, Value]:
        return {"w": self.disutility * z.C}

    def output(self, x: Points, z: Named, q: Named) -> tf.Tensor:
        """Return a firm's output, when it hires until the marginal product is the wage."""
        before_labor = tf.exp(z.z + x.pick(self.chain()[0])) * x.k**self.capital_share
        hours = (self.labor_share * before_labor / q.w) ** (1 / (1 - self.labor_share))
        return q.w * hours / self.labor_share

    def payoff(self, c: Control, x: Points, z: Named, q: Named) -> Value:
        return (1 - self.labor_share) * self.output(x, z, q) / q.C

    def drift(self, c: Control, x: Points, z: Named, q: Named) -> Value:
        return -self.delta * x.k

    def stopping(self, x: Points, z: Named, q: Named) -> Sequence[Stop]:
        def chance(hours: Value) -> Stop:
            return Stop(lambda new: -(new.k - x.k + q.w * hours) / q.C, to="best", rate=1 / DRAWS)

        return [chance(self.largest_cost * (k + 0.5) / DRAWS) for k in range(DRAWS)]

    def conditions(self, z: Named, q: Named, population: Population) -> dict[str, Value]:
        totals = self.aggregates(z, q, population)
        return {"C": totals["Y"] - totals["I"] - q.C}

    def aggregates(self, z: Named, q: Named, population: Population) -> dict[str, Value]:
        return {
            "Y": population.mean(lambda x: self.output(x, z, q)),
            "I": population.stopping(lambda x: x.to.k - x.k),
            "K": population.mean(lambda x: x.k),
            "frequency": population.stopping(),
        }

    def units(self) -> dict[str, str]:
        return {
            "k": "capital (goods)",
            "K": "capital K (goods)",
            "Y": "output Y (goods a year)",
            "C": "consumption C (goods a year)",
            "I": "investment I (goods a year)",
            "frequency": "adjustments a year",
        }
