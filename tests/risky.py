"""Economies in which aggregate risk matters."""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import cumulative_trapezoid

import mfgsolve as mfg
from tests.gallery import Savers
from tests.references import gap_to_peak


@dataclass(frozen=True)
class Traps(mfg.Hank):
    """Households turn more patient by `depth` at the rate `falling`, and recover at the rate `leaving`."""

    floor: float = 0.0
    depth: float = 0.055
    falling: float = 0.04
    leaving: float = 0.9

    def shocks(self):
        trapped = self.falling / (self.falling + self.leaving)
        patience = (-trapped * self.depth, (1 - trapped) * self.depth)
        return [mfg.Shock("monetary", self.eta, 0.0), mfg.Regime("patience", patience, (self.falling, self.leaving))]


@dataclass(frozen=True)
class Disasters(Savers):
    gamma: float = 3.0

    def shocks(self):
        return [mfg.Regime("z", (-0.15, 0.0), (0.25, 0.02))]


CASES = {
    "volatile_capital": Savers(gamma=4.0, sigma=0.04, eta=0.3),
    "volatile_huggett": mfg.Huggett(sigma=0.02),
    "volatile_hank": mfg.Hank(),
    "frequent_floor": mfg.Hank(floor=0.0, sigma_monetary=0.0, sigma_patience=0.012),
    "mild_traps": Traps(depth=0.04, leaving=0.8),
    "deep_traps": Traps(),
    "long_traps": Traps(depth=0.04, leaving=0.7),
    "disasters": Disasters(),
}
#: The shift at rest in one result. The first three are to first order in the variance, and good to 2%. The last is
#: from a global solver on a grid of the shock and of a filter of its history, and good to 5%.
SHIFTS = {
    "volatile_capital": ("K", 0.03414185),
    "volatile_huggett": ("r", -6.167e-4),
    "volatile_hank": ("inflation", -7.449e-5),
    "frequent_floor": ("inflation", -3.2566e-4),
}
#: Output and inflation a year into a trap, by the solver over spells of `scripts/studies/spells.py`.
TRAPS = {"mild_traps": (0.98144, -0.01190), "deep_traps": (0.97409, -0.01524), "long_traps": (0.97115, -0.02279)}


def long_run_mean(solution, result, years=4000):
    """The mean along a path whose spells have exactly their mean lengths and shares, in a seeded order."""
    (regime,), rng, dt = solution.economy.shocks(), np.random.default_rng(0), 0.5
    values, rates = regime.chain()
    means = -1 / rates.diagonal()
    ranks = (np.arange(round(years / means.sum())) + 0.5) / round(years / means.sum())
    lengths = np.column_stack([rng.permutation(-np.log(ranks) / np.mean(-np.log(ranks))) * mean for mean in means])
    steps = np.diff(np.round(np.cumsum(lengths) / dt), prepend=0).astype(int)
    return float(solution.simulate(np.repeat(np.tile(values, len(ranks)), steps), dt)[result].mean())


def cycle_errors(solution, *others, years=200, dt=0.25):
    """Each solver's largest gap in K to the linear solution, over its peak, along random spells of two regimes.

    Half the difference between a path and its mirror image has no terms of even order, and so no effect of risk.
    """
    (regime,), linear = solution.economy.shocks(), mfg.linear_response(solution.economy, horizon=years)
    z, start = solution.simulate(horizon=years, dt=dt)["z"][:-1], solution.steady_state().distribution
    held = linear["K"] - np.trace(regime.chain()[1]) * cumulative_trapezoid(linear["K"], linear.t, initial=0)
    right = np.convolve(np.diff(z, prepend=0), np.interp(dt * np.arange(len(z)), linear.t, held))[: len(z)]
    paths = ([each.simulate(side * z, dt, start)["K"][:-1] for side in (1, -1)] for each in (solution, *others))
    return [gap_to_peak((up - down) / 2, right) for up, down in paths]


class Trap:
    """A solution's path through a trap that follows a long calm."""

    CALM, DT, YEARS = 40, 1 / 48, 10.5

    def __init__(self, solution):
        self.solution, self.economy = solution, solution.economy
        self.calm, self.deep = self.economy.shocks()[1].values
        before = solution.simulate({"patience": np.full(4 * self.CALM, self.calm)}, 0.25)
        self.path = self._follow(self.deep, round(self.YEARS / self.DT), before.distribution(self.CALM))

    def _follow(self, patience, steps, start):
        return self.solution.simulate({"patience": np.full(steps, patience)}, self.DT, start=start)

    def at(self, result, age):
        return float(np.interp(age, self.path.t, self.path[result]))

    def misses(self, ages=(1 / 12, 0.25, 0.5, 1, 2, 3, 5, 7, 10)):
        """The largest miss of each condition, over its main term."""
        economy, phillips, goods = self.economy, [], []
        for age in ages:
            inflation, output = self.at("inflation", age), self.at("Y", age)
            drift = (self.at("inflation", age + self.DT) - self.at("inflation", age - self.DT)) / (2 * self.DT)
            after = self._follow(self.calm, 1, self.path.distribution(age))["inflation"][0]
            pressure = economy.slope * (output ** (economy.gamma + 1 / economy.frisch) - 1)
            phillips.append((drift + economy.leaving * (after - inflation) - economy.rho * inflation) / pressure + 1)
            goods.append((self.at("C", age) - output) / (1 - output))
        return {"phillips": float(np.abs(phillips).max()), "goods": float(np.abs(goods).max())}
