"""A heterogeneous-agent New Keynesian economy with one asset and sticky wages."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import tensorflow as tf
from numpy.typing import ArrayLike

from mfgsolve.economies.helpers import yearly
from mfgsolve.economies.households import Households
from mfgsolve.economies.population import Named, Points, Population, Value
from mfgsolve.economies.spaces import Shock, State
from mfgsolve.economies.sticky_wages import (
    check_sticky_wages,
    demand_shocks,
    natural_rate,
    nominal_rate,
    phillips_curve,
)
from mfgsolve.economies.variables import Forward, Price, Variable
from mfgsolve.support import validation as check


@dataclass(frozen=True)
class Hank(Households):
    """One-asset HANK. The policy is consumption; the results are Y, C, inflation, i, r, y and r_star.

    Households hold bonds a >= a_min, with da = (r a + y e / mean e - c) dt, and discount at rho - patience. Output Y
    makes them hold `debt` on average, and

        y = Y - r debt,    r = i - inflation,    i = max(r_star + taylor inflation + monetary, floor),
        rho inflation = slope (Y^(gamma + 1 / frisch) - 1) + E[d inflation] / dt.

    r_star is the stationary rate at Y = 1.

    Parameters
    ----------
    floor
        The lowest nominal rate, or None.
    eta, sigma_monetary, sigma_patience
        Mean reversion and volatilities of the shocks "monetary" and "patience".
    endowment, switching_rates
        The levels e, and the rates between them: a pair, or a matrix [from, to].

    Examples
    --------
    >>> economy = mfg.Hank(floor=0.0, taylor=2.0)
    """

    INCOMES = "endowment"
    debt: float = 2.0
    a_min: float = 0.0
    slope: float = 0.2
    frisch: float = 1.0
    taylor: float = 1.5
    floor: float | None = None
    eta: float = 0.6
    sigma_monetary: float = 0.005
    sigma_patience: float = 0.005
    gamma: float = 2.0
    rho: float = 0.05
    endowment: Sequence[float] = (0.5, 1.5)
    switching_rates: ArrayLike = (0.4, 0.4)
    a_max: float = 20.0

    def validate(self) -> None:
        super().validate()
        check_sticky_wages(self)
        fix = f"it is the mean of wealth, so keep it between a_min={self.a_min:g} and a_max={self.a_max:g}"
        check.require(self.a_min < self.debt < self.a_max, "debt", self.debt, fix)

    def states(self) -> Sequence[State]:
        return [State("a", self.a_min, self.a_max, lower="limit")]

    def shocks(self) -> Sequence[Shock]:
        return demand_shocks(self)

    def variables(self) -> Sequence[Variable]:
        return [Price("Y", guess=1.0), Forward("inflation"), natural_rate(self)]

    def prices(self, z: Named, population: Population) -> dict[str, Value]:
        i = nominal_rate(self, z)
        return {"i": i, "r": i - z.inflation, "y": z.Y - (i - z.inflation) * self.debt}

    def conditions(self, z: Named, q: Named, population: Population) -> dict[str, Value]:
        return {"Y": population.mean(lambda x: x.a) - self.debt} | phillips_curve(self, z, z.Y)

    def discount(self, x: Points, z: Named, q: Named) -> Value:
        return self.rho - z.patience

    def drift(self, c: tf.Tensor, x: Points, z: Named, q: Named) -> Value:
        return q.r * x.a + q.y * x.pick(self.endowment) / self.mean_income - c

    def aggregates(self, z: Named, q: Named, population: Population) -> dict[str, Value]:
        return {"Y": z.Y, "C": population.mean(lambda x: x.control)}

    def units(self) -> dict[str, str]:
        return super().units() | yearly({"i": "nominal interest rate i (a year)", "inflation": "inflation (a year)"})
