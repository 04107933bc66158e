"""Liquidity traps, written out again for the solver in `spells`."""

from __future__ import annotations

import copy

import numpy as np
from scipy import optimize

from scripts.studies.spells import DATES, Prices, Savers, Spells

#: The years into a trap at which it is read: its first month to its tenth year.
AGES = (1 / 12, 1.0, 3.0, 10.0)
#: Traps after a long calm and soon after another, and recoveries from traps of several lengths.
TRAPS = [(), (0,), (0, 0.5), (0, 1.5), (0, 4), (0, 12), (0, 1.5, 1), (0, 1.5, 4), (0, 4, 2), (0, 12, 5)]


class Trap:
    """`tests.risky.Traps`, whose unknowns are output and inflation."""

    guess, forward = np.array([1.0, 0.0]), np.array([False, True])

    def __init__(self, economy, level: int) -> None:
        self.economy, self.gamma, self.top = economy, economy.gamma, 2 * economy.a_max
        self.supply, rates = economy.debt, np.array(economy.switching_rates, float)
        self.switching = np.diag(rates[:1], 1) + np.diag(rates[1:], -1) if rates.ndim == 1 else rates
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
        return Prices(rate, income, economy.rho - self.levels[regime], self.switching)

    def gaps(self, unknowns: np.ndarray, wealth: np.ndarray, shares: np.ndarray) -> np.ndarray:
        economy, (output, inflation) = self.economy, np.moveaxis(unknowns, -1, 0)
        pressure = economy.slope * (output ** (economy.gamma + 1 / economy.frisch) - 1)
        return np.stack([wealth - economy.debt, economy.rho * inflation - pressure], -1)

    def scaled(self, share: float) -> Trap:
        """Return the same with a shallower trap."""
        other = copy.copy(self)
        other.levels = share * self.levels
        return other


def _deepened(economy, level: int, dates: int) -> Spells:
    """Return the equilibrium that small shocks lead to, by deepening the trap in stages."""
    model = Trap(economy, level)
    spells = Spells(model.scaled(0), TRAPS, level, dates)
    for share in (0.5, 0.8, 0.9, 0.95):
        spells.solve(model.scaled(share), tolerance=1)
    return spells.solve(model, 3e-5)


def _read(spells: Spells) -> list[np.ndarray]:
    return [spells.unknowns[-1, 0], *(spells.at(spells.unknowns, (0,), age) for age in AGES)]


def trap(economy, levels: int = 3) -> np.ndarray:
    """Return output and inflation [level, after a long calm and then at each of the AGES, variable]."""
    found = [_deepened(economy, 0, DATES)]
    for level in range(1, levels):
        found.append(found[-1].refined(Trap(economy, level)))
    return np.array([_read(each) for each in found])


def persistent_trap(economy) -> np.ndarray:
    """Return the same on two levels, where incomes persist and a trap deepens for decades.

    Spells end after 17 years, as longer ones do not settle. Nor does one level settle from the answer of another.
    """
    return np.array([_read(_deepened(economy, level, 17)) for level in (0, 1)])
