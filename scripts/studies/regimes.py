"""Liquidity traps, written out again for the solver in `spells`."""

from __future__ import annotations

import copy

import numpy as np
from scipy import optimize

from scripts.studies.spells import Prices, Savers, Spells

#: The years into a trap at which it is read: its first month to its tenth year.
AGES = (1 / 12, 1.0, 3.0, 10.0)
#: Traps after a long calm and soon after another, and recoveries from traps of several lengths.
TRAPS = [(), (0,), (0, 0.5), (0, 1.5), (0, 4), (0, 12), (0, 1.5, 1), (0, 1.5, 4), (0, 4, 2), (0, 12, 5)]


class Trap:
    """`tests.risky.Traps`, whose unknowns are output and inflation."""

    guess, forward = np.array([1.0, 0.0]), np.array([False, True])

    def __init__(self, economy, level: int) -> None:
        self.economy, self.gamma, self.top = economy, economy.gamma, 2 * economy.a_max
        self.supply = economy.debt
        self.leaving, self.levels, self.floor = (economy.falling, economy.leaving), np.zeros(2), -np.inf
        # A coarse grid misses the natural rate. The floor keeps its true distance from it, so that it binds alike.
        exact = 2 * self._natural(6) - self._natural(5)
        self.floor = economy.floor + self._natural(level) - exact
        self.levels = economy.depth * (np.arange(2) - economy.falling / (economy.falling + economy.leaving))

    def _natural(self, level: int) -> float:
        savers = Savers(self.gamma, self.top, level)

        def excess(rate: float) -> float:
            self.natural = rate
            masses = savers.stationary(self.prices(np.zeros(1, int), self.guess[None]))[1]
            return savers.means(masses)[0][0] - self.economy.debt

        self.natural = optimize.brentq(excess, 1e-4, 0.8 * self.economy.rho, xtol=1e-11)
        return self.natural

    def prices(self, regime: np.ndarray, unknowns: np.ndarray) -> Prices:
        economy, (output, inflation) = self.economy, unknowns.T
        rate = np.maximum(self.natural + economy.taylor * inflation, self.floor) - inflation
        income = np.outer(output - rate * economy.debt, economy.endowment) / economy.mean_income
        return Prices(rate, income, economy.rho - self.levels[regime], economy.switching_rates + 0 * income)

    def gaps(self, unknowns: np.ndarray, wealth: np.ndarray, shares: np.ndarray) -> np.ndarray:
        economy, (output, inflation) = self.economy, np.moveaxis(unknowns, -1, 0)
        pressure = economy.slope * (output ** (economy.gamma + 1 / economy.frisch) - 1)
        return np.stack([wealth - economy.debt, economy.rho * inflation - pressure], -1)

    def scaled(self, share: float) -> Trap:
        """Return the same with a shallower trap."""
        other = copy.copy(self)
        other.levels = share * self.levels
        return other


def trap(economy, levels: int = 3) -> np.ndarray:
    """Return output and inflation [level, after a long calm and then at each of the AGES, variable]."""
    model, found = Trap(economy, 0), []
    spells = Spells(model.scaled(0), TRAPS, 0)
    # The trap is deepened by stages, so this is the equilibrium that small shocks lead to.
    for share in (0.5, 0.8, 0.9):
        spells.solve(model.scaled(share), tolerance=1)
    for level in range(levels):
        spells = spells.refined(Trap(economy, level)) if level else spells.solve(model)
        found.append([spells.unknowns[-1, 0], *(spells.at(spells.unknowns, (0,), age) for age in AGES)])
    return np.array(found)
