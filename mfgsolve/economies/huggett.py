"""Households who lend to each other and to a government."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import tensorflow as tf
from numpy.typing import ArrayLike

from mfgsolve.economies.households import Households
from mfgsolve.economies.population import Named, Points, Population, Value
from mfgsolve.economies.spaces import Shock, State
from mfgsolve.economies.variables import Price, Variable
from mfgsolve.support import validation as check


@dataclass(frozen=True)
class Huggett(Households):
    """Huggett's economy with aggregate income shocks. The policy is consumption; the results are r, C, Y and y.

    Households hold bonds a >= a_min, with da = (r a + y e - c) dt. The rate r makes them hold `debt` on average, and a
    proportional tax pays its interest, so y = exp(z) - r debt / mean e.

    Parameters
    ----------
    eta, sigma
        Mean reversion and volatility of log income, z.
    endowment, switching_rates
        The levels e, and the rates between them: a pair, or a matrix [from, to].

    Examples
    --------
    >>> economy = mfg.Huggett(debt=2.0, a_min=0.0)
    """

    INCOMES = "endowment"
    debt: float = 0.0
    a_min: float = -2.0
    eta: float = 0.3
    sigma: float = 0.01
    gamma: float = 2.0
    rho: float = 0.05
    endowment: Sequence[float] = (0.5, 1.5)
    switching_rates: ArrayLike = (0.4, 0.4)
    a_max: float = 20.0

    def validate(self) -> None:
        super().validate()
        check.positive("eta", self.eta)
        check.not_negative("sigma", self.sigma)
        fix = f"it is the mean of wealth, so keep it between a_min={self.a_min:g} and a_max={self.a_max:g}"
        check.require(self.a_min < self.debt < self.a_max, "debt", self.debt, fix)

    def states(self) -> Sequence[State]:
        return [State("a", self.a_min, self.a_max, lower="limit")]

    def shocks(self) -> Sequence[Shock]:
        return [Shock("z", self.eta, self.sigma, min_width=0.04)]

    def variables(self) -> Sequence[Variable]:
        return [Price("r", guess=self.rho / 4)]

    def prices(self, z: Named, population: Population) -> dict[str, Value]:
        return {"y": tf.exp(z.z) - z.r * self.debt / self.mean_income}

    def conditions(self, z: Named, q: Named, population: Population) -> dict[str, Value]:
        return {"r": population.mean(lambda x: x.a) - self.debt}

    def drift(self, c: tf.Tensor, x: Points, z: Named, q: Named) -> Value:
        return z.r * x.a + q.y * x.pick(self.endowment) - c

    def aggregates(self, z: Named, q: Named, population: Population) -> dict[str, Value]:
        return {"r": z.r, "C": population.mean(lambda x: x.control), "Y": tf.exp(z.z) * self.mean_income}
