"""Households who lend to a levered expert."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import tensorflow as tf
from numpy.typing import ArrayLike

from mfgsolve.economies.households import Households
from mfgsolve.economies.population import Named, PerState, Points, Population, Value
from mfgsolve.economies.spaces import State
from mfgsolve.economies.variables import Stock, Variable
from mfgsolve.support import validation as check


@dataclass(frozen=True)
class FinancialFrictions(Households):
    """The economy of Fernández-Villaverde, Hurtado and Nuño, Financial Frictions and the Wealth Distribution.

    The policy is consumption; the results are B, N, K, r and w. Households lend B = mean a, with a >= 0 and
    da = (w l + r a - c) dt, to an expert with the equity N, who holds all capital K = B + N and bears its risk:

        r = alpha Y / K - delta - sigma^2 K / N,    dN = (Y - delta K - r B - expert_rho N) dt + sigma K dZ.

    Parameters
    ----------
    labor, switching_rates
        The labour endowment l of each income state, and the rates between them: a pair, or a matrix [from, to].
    N_min, N_max
        The range of equity on which the solution is wanted.

    Examples
    --------
    >>> economy = mfg.FinancialFrictions(sigma=0.02)
    """

    alpha: float = 0.35
    delta: float = 0.1
    gamma: float = 2.0
    rho: float = 0.05
    expert_rho: float = 0.04971
    sigma: float = 0.014
    labor: Sequence[float] = (0.72, 1 + 0.28 * 0.052 / 0.986)
    switching_rates: ArrayLike = (0.986, 0.052)
    a_max: float = 20.0
    N_min: float = 0.8
    N_max: float = 3.5

    def validate(self) -> None:
        super().validate()
        check.fraction("alpha", self.alpha)
        check.positive("N_min", self.N_min)
        for name in ("delta", "sigma"):
            check.not_negative(name, getattr(self, name))
        patient = check.positive("expert_rho", self.expert_rho) < self.rho
        check.require(
            patient, "expert_rho", self.expert_rho, f"the expert's equity would vanish; give less than rho={self.rho:g}"
        )
        self.variables()

    def states(self) -> Sequence[State]:
        return [State("a", 0.0, self.a_max, lower="limit")]

    def variables(self) -> Sequence[Variable]:
        return [Stock("N", self.N_min, self.N_max)]

    def prices(self, z: Named, population: Population) -> dict[str, Value]:
        capital = population.mean(lambda x: x.a) + z.N
        output = capital**self.alpha * self.mean_income ** (1 - self.alpha)
        rate = self.alpha * output / capital - self.delta - self.sigma**2 * capital / z.N
        return {"r": rate, "w": (1 - self.alpha) * output / self.mean_income, "K": capital, "Y": output}

    def conditions(self, z: Named, q: Named, population: Population) -> dict[str, PerState]:
        profit = self.alpha * q.Y - self.delta * q.K - q.r * (q.K - z.N)
        return {"N": (profit - self.expert_rho * z.N, self.sigma * q.K)}

    def drift(self, c: tf.Tensor, x: Points, z: Named, q: Named) -> Value:
        return q.w * x.pick(self.labor) + q.r * x.a - c

    def aggregates(self, z: Named, q: Named, population: Population) -> dict[str, Value]:
        return {"B": population.mean(lambda x: x.a), "C": population.mean(lambda x: x.control)}

    def units(self) -> dict[str, str]:
        return {**super().units(), "B": "households' loans B (goods)", "N": "expert's equity N (goods)"}
