"""A heterogeneous-agent New Keynesian economy with bonds, illiquid capital and sticky wages."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from numpy.typing import ArrayLike

from mfgsolve.economies.helpers import yearly
from mfgsolve.economies.population import Control, Named, PerState, Points, Population, Value
from mfgsolve.economies.spaces import Shock
from mfgsolve.economies.sticky_wages import (
    check_sticky_wages,
    demand_shocks,
    natural_rate,
    nominal_rate,
    phillips_curve,
)
from mfgsolve.economies.two_assets import TwoAccounts
from mfgsolve.economies.variables import Forward, Price, Variable
from mfgsolve.support import validation as check


@dataclass(frozen=True)
class TwoAssetHank(TwoAccounts):
    """The households of `TwoAssets` in `Hank`. The results are Y, C, K, N, inflation, i, r, r_capital, y and r_star.

    The policy is the pair (consumption c, transfer d). Households discount at rho - patience, and with b, a >= 0

        db = (r b + y l / mean l - d - cost - c) dt,    da = (r_capital a + d) dt.

    Hours N make them hold `debt` in bonds on average. K is the mean of a, and

        Y = K^alpha N^(1 - alpha),    r_capital = alpha K^(alpha - 1) - delta,    y = Y - alpha K^alpha - r debt,
        r = i - inflation,    i = max(r_star + taylor inflation + monetary, floor),
        rho inflation = slope (N^(gamma + 1 / frisch) - 1) + E[d inflation] / dt.

    r_star is the stationary rate at N = 1. Capital earns its marginal product at those hours, and labour the rest. If a
    boom raised the return on capital, it could set off the investment that sustains it, and have no unique equilibrium.

    `linear_response` and the other finite-difference solvers are far quicker than `solve`; see docs/benchmarks.md.

    Parameters
    ----------
    floor
        The lowest nominal rate, or None.
    eta, sigma_monetary, sigma_patience
        Mean reversion and volatilities of the shocks "monetary" and "patience".
    kink, convex, labor, switching_rates
        As in `TwoAssets`.

    Examples
    --------
    >>> economy = mfg.TwoAssetHank(taylor=2.0)
    """

    debt: float = 2.0
    slope: float = 0.05
    frisch: float = 1.0
    taylor: float = 1.5
    floor: float | None = 0.0
    eta: float = 0.8
    sigma_monetary: float = 0.005
    sigma_patience: float = 0.005
    alpha: float = 0.36
    delta: float = 0.08
    gamma: float = 2.0
    rho: float = 0.05
    kink: float = 0.0
    convex: float = 4.0
    labor: Sequence[float] = (0.4, 1.6)
    switching_rates: ArrayLike = (0.3, 0.3)
    b_max: float = 15.0
    a_max: float = 25.0

    def validate(self) -> None:
        super().validate()
        check_sticky_wages(self)
        fix = f"it is the mean of bonds, so keep it between 0 and b_max={self.b_max:g}"
        check.require(0 < self.debt < self.b_max, "debt", self.debt, fix)

    def shocks(self) -> Sequence[Shock]:
        return demand_shocks(self)

    def variables(self) -> Sequence[Variable]:
        return [Price("N", guess=1.0), Forward("inflation"), natural_rate(self)]

    def prices(self, z: Named, population: Population) -> dict[str, Value]:
        capital, i = population.mean(lambda x: x.a), nominal_rate(self, z)
        normal, r = capital**self.alpha, i - z.inflation
        earnings = normal * (z.N ** (1 - self.alpha) - self.alpha)
        return {"i": i, "r": r, "r_capital": self.alpha * normal / capital - self.delta, "y": earnings - r * self.debt}

    def conditions(self, z: Named, q: Named, population: Population) -> dict[str, Value]:
        return {"N": population.mean(lambda x: x.b) - self.debt} | phillips_curve(self, z, z.N)

    def discount(self, x: Points, z: Named, q: Named) -> Value:
        return self.rho - z.patience

    def drift(self, c: Control, x: Points, z: Named, q: Named) -> PerState:
        income = q.y * x.pick(self.labor) / self.mean_income + q.r * x.b
        return income - self._spending(c, x), q.r_capital * x.a + c[1]

    def aggregates(self, z: Named, q: Named, population: Population) -> dict[str, Value]:
        capital = population.mean(lambda x: x.a)
        output = capital**self.alpha * z.N ** (1 - self.alpha)
        return {"Y": output, "C": population.mean(lambda x: x.control[0]), "K": capital}

    def units(self) -> dict[str, str]:
        rates = {"i": "nominal interest rate i", "inflation": "inflation", "r_capital": "return on capital"}
        labels = {"b": "bonds b (goods)", "N": "hours N"}
        return super().units() | labels | yearly({name: f"{label} (a year)" for name, label in rates.items()})
