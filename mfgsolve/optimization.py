"""`optimize`: the parameters, such as those of a policy rule, that maximise welfare or any other objective."""

from __future__ import annotations

import abc
import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize as search
from scipy.stats import qmc
from tqdm import tqdm

from mfgsolve.classical.dynamics.reform import reform
from mfgsolve.classical.economy_checks import require_economy
from mfgsolve.classical.stationary.calibration import Ranges, checked_ranges
from mfgsolve.classical.stationary.solver import stationary_equilibrium
from mfgsolve.economies.base import Economy
from mfgsolve.grids.welfare import Welfare
from mfgsolve.solution import Solution
from mfgsolve.solver import solve
from mfgsolve.support import progress
from mfgsolve.support import validation as check
from mfgsolve.support.doubts import doubt
from mfgsolve.support.errors import ConvergenceError, EconomyError
from mfgsolve.support.runtime import solver_settings

Values = dict[str, float]
#: The first points have so many levels of one parameter, and of each of two. More have so many points for each.
LEVELS, POINTS = (5, 3), 4
#: The search from the best of them begins and ends with steps of these shares of the ranges, and has at most so many
#: for each parameter.
STEPS, MOST_STEPS = (0.2, 0.005), 8
#: A maximum must stand out from the worst of the first points by so many times the objective's error.
STANDS_OUT = 3.0
#: The roughness of an objective is measured over this share of the ranges.
NUDGE = 1e-3
#: The paths over which the gain from risk is averaged in the search. The second opinion has four times as many.
PATHS = 128


@dataclass(frozen=True)
class Optimum:
    """The best `values` by name, the `economy` that has them, and the `objective` there with its `error`.

    `tried` has a row for each point of the search, with NaN where there was no equilibrium. With `method="global"`,
    `solution` is that of the best economy.

    Examples
    --------
    >>> best = mfg.optimize(mfg.KrusellSmith(), {"alpha": (0.2, 0.5)}, lambda e: -((e.alpha - 0.3) ** 2), verbose=False)
    >>> round(best.values["alpha"], 2), round(best.economy.alpha, 2)
    (0.3, 0.3)
    """

    values: Values
    objective: float
    error: float
    economy: Economy = dataclasses.field(repr=False)
    tried: pd.DataFrame = dataclasses.field(repr=False, compare=False)
    solution: Solution | None = dataclasses.field(default=None, repr=False, compare=False)


class Opinion(NamedTuple):
    """An objective with its error, and any solution that it came from."""

    objective: float
    error: float
    solution: Solution | None = None


class Objective(abc.ABC):
    """What is maximised, at some values of an economy's parameters."""

    def __init__(self, economy: Economy, ranges: Ranges) -> None:
        self.economy, self.ranges = economy, ranges

    @abc.abstractmethod
    def __call__(self, values: Values) -> float: ...

    @abc.abstractmethod
    def second_opinion(self, values: Values, found: float) -> Opinion:
        """Return the objective again, where the search `found` it."""

    def error_of_rise(self, best: Optimum, worst: Values, lowest: float, rise: float) -> float:
        """Return the error of the objective's rise from the `lowest`, at the worst values, to the best."""
        return best.error


class OfEconomy(Objective):
    """A function of an economy. Its error is its roughness."""

    def __init__(self, economy: Economy, ranges: Ranges, function: Callable[[Any], float]) -> None:
        super().__init__(economy, ranges)
        self.function = function

    def __call__(self, values: Values) -> float:
        return self.function(dataclasses.replace(self.economy, **values))

    def second_opinion(self, values: Values, found: float) -> Opinion:
        inward = {
            name: NUDGE * (high - low) * (1 if 2 * values[name] < low + high else -1)
            for name, (low, high) in self.ranges.items()
        }
        beside = [self({name: values[name] + k * inward[name] for name in values}) for k in (1, 2, 3)]
        return Opinion(found, float(np.abs(np.diff([found, *beside], 3)).max() / 2))


def _gain(welfare: Welfare) -> float:
    return welfare.get("consumption_equivalent", welfare["value_gain"])


class Transition(Objective):
    """The gain from a reform to those values, for the agents of the economy's own stationary equilibrium."""

    def __init__(self, economy: Economy, ranges: Ranges) -> None:
        super().__init__(economy, ranges)
        self.before = stationary_equilibrium(economy)

    def __call__(self, values: Values, resolution: float = 1.0) -> float:
        changes = {name: value for name, value in values.items() if value != getattr(self.economy, name)}
        if not changes:
            return 0.0
        welfare = reform(self.economy, changes, resolution=resolution).welfare(self.before)
        return _gain(welfare) if welfare.is_visible else 0.0

    def second_opinion(self, values: Values, found: float) -> Opinion:
        finer = self(values, resolution=2.0)
        return Opinion(finer, abs(finer - found))


class OfSolution(Objective):
    """A function of a global solution. One network serves all the values, and the best get one of their own."""

    def __init__(
        self, economy: Economy, ranges: Ranges, function: Callable[[Any], float], seed: int, verbose: bool
    ) -> None:
        super().__init__(economy, ranges)
        self.function, self.seed, self.verbose = function, seed, verbose
        self.family = solve(economy, parameters=ranges, seed=seed, verbose=verbose)

    def __call__(self, values: Values) -> float:
        return self.function(self.family.at(**values))

    def _own(self, values: Values) -> Solution:
        return solve(dataclasses.replace(self.economy, **values), seed=self.seed + 1, verbose=self.verbose)

    def second_opinion(self, values: Values, found: float) -> Opinion:
        again = self.function(own := self._own(values))
        return Opinion(again, abs(again - found), own)

    def error_of_rise(self, best: Optimum, worst: Values, lowest: float, rise: float) -> float:
        """Errors that all values share, as those of the same random shocks do, cancel in it."""
        return abs(best.objective - self.second_opinion(worst, lowest).objective - rise)


class WithRisk(OfSolution):
    """The gain from the transition, and from the aggregate risk after it. All values share their random shocks."""

    def __init__(self, economy: Economy, ranges: Ranges, seed: int, verbose: bool) -> None:
        super().__init__(economy, ranges, lambda each: _gain(each.welfare(paths=PATHS, seed=seed)), seed, verbose)
        self.transition: Transition | None = Transition(economy, ranges)
        # A rule that answers only shocks leaves the stationary equilibrium alone.
        if not any(self.transition(dict(zip(ranges, ends))) for ends in zip(*ranges.values())):
            self.transition = None

    def __call__(self, values: Values) -> float:
        return super().__call__(values) + (self.transition(values) if self.transition else 0.0)

    def second_opinion(self, values: Values, found: float) -> Opinion:
        welfare = (own := self._own(values)).welfare(paths=4 * PATHS, seed=self.seed + 1)
        again = _gain(welfare) + (self.transition(values) if self.transition else 0.0)
        noise = abs(_gain(welfare)) * welfare["standard_error"] / (abs(welfare["value_gain"]) + 1e-300)
        return Opinion(again, max(abs(again - found), noise), own)


def _first_points(count: int, seed: int) -> np.ndarray:
    """Return points of the unit cube that spread over it."""
    if count <= len(LEVELS):
        return np.array(list(itertools.product(np.linspace(0, 1, LEVELS[count - 1]), repeat=count)))
    return np.vstack([np.full(count, 0.5), qmc.LatinHypercube(count, rng=seed).random(POINTS * count)])


class Search:
    """Remembers the objective at each point of the unit cube that has been `tried`."""

    def __init__(self, objective: Objective, bar: tqdm) -> None:
        self.objective, self.bar, self.tried = objective, bar, dict[tuple[float, ...], float]()
        self.refusal: Exception | None = None

    def values(self, point: Sequence[float]) -> Values:
        """Return the parameters at a point."""
        return {
            name: float(np.interp(share, [0, 1], ends))
            for share, (name, ends) in zip(point, self.objective.ranges.items())
        }

    def __call__(self, point: Sequence[float]) -> float:
        key = tuple(np.clip(point, 0, 1).round(9).tolist())
        if key not in self.tried:
            self.tried[key] = np.nan
            try:
                with progress.hidden():
                    self.tried[key] = check.number("objective", self.objective(self.values(key)))
            except (EconomyError, ConvergenceError) as error:
                self.refusal = error
            self.bar.update()
        return self.tried[key]

    def best(self, first: np.ndarray) -> tuple[Values, Values, float, float]:
        """Return the best values and the worst of the first points, and the objective at each."""
        heights = np.array([self(point) for point in first])
        if np.isnan(heights).all():
            raise ConvergenceError(f"No values in the ranges have an equilibrium. {self.refusal}") from self.refusal
        lowest, spread = np.nanmin(heights), np.nanmax(heights) - np.nanmin(heights)
        options = {"initial_tr_radius": STEPS[0], "final_tr_radius": STEPS[1], "maxfev": MOST_STEPS * first.shape[1]}
        if spread:
            search.minimize(
                lambda point: np.nan_to_num((lowest - self(point)) / spread, nan=1.0),
                first[np.nanargmax(heights)],
                method="COBYQA",
                bounds=[(0, 1)] * first.shape[1],
                options=options,
            )
        point = max(self.tried, key=lambda each: np.nan_to_num(self.tried[each], nan=-np.inf))
        return self.values(point), self.values(first[np.nanargmin(heights)]), self.tried[point], lowest

    def table(self) -> pd.DataFrame:
        """Return the values and the objective at each point."""
        return pd.DataFrame([self.values(point) | {"objective": height} for point, height in self.tried.items()])


def _objective(
    economy: Economy, ranges: Ranges, objective: object, globally: bool, seed: int, verbose: bool
) -> Objective:
    if callable(objective):
        return (
            OfSolution(economy, ranges, objective, seed, verbose) if globally else OfEconomy(economy, ranges, objective)
        )
    check.require(
        isinstance(objective, str) and objective == "welfare", "objective", objective, "give 'welfare', or a function"
    )
    return WithRisk(economy, ranges, seed, verbose) if globally else Transition(economy, ranges)


@solver_settings
def optimize(
    economy: Economy,
    parameters: Mapping[str, Sequence[float]],
    objective: str | Callable[[Any], float] = "welfare",
    method: str = "linear",
    *,
    seed: int = 0,
    verbose: bool = True,
) -> Optimum:
    """Return the values of some parameters, within bounds, at which an objective is highest.

    Parameters
    ----------
    parameters
        The bounds (low, high) by name.
    objective
        "welfare" is the mean gain of the agents in the economy's stationary equilibrium from a change to those values,
        with the transition, as a consumption equivalent where there is one. Or give a function of an economy, or
        with `method="global"` of a `Solution`.
    method
        "linear" needs no network, and its welfare leaves out aggregate risk. "global" adds what that risk is worth.
    seed, verbose
        Those of the search, and of any solves.

    Returns
    -------
    Optimum
        The best values and their economy, and the objective with its error.

    Raises
    ------
    ConvergenceError
        If the objective varies too little, beside its error, to have a maximum.

    Examples
    --------
    >>> def consumption(economy):
    ...     return mfg.stationary_equilibrium(economy)["C"]
    >>> mfg.optimize(mfg.Aiyagari(), {"delta": (0.05, 0.1)}, consumption, verbose=False).values
    {'delta': 0.05}
    """
    require_economy(economy)
    globally, seed = check.choose("method", method, {"linear": False, "global": True}), check.count("seed", seed, 0)
    ranges = checked_ranges(economy, parameters, inputs=globally)
    check.require(ranges, "parameters", parameters, "give the bounds of at least one, as {name: (low, high)}")
    wanted = _objective(economy, ranges, objective, globally, seed, verbose)
    with contextlib.closing(tqdm(None, "Searching", unit="point", disable=not verbose)) as bar:
        tries = Search(wanted, bar)
        values, worst, height, lowest = tries.best(_first_points(len(ranges), seed))
    confirmed, error, solution = wanted.second_opinion(values, height)
    found = Optimum(values, confirmed, error, dataclasses.replace(economy, **values), tries.table(), solution)
    rise = height - lowest
    if 0 < rise <= STANDS_OUT * error:
        error = wanted.error_of_rise(found, worst, lowest, rise)
    if not rise > STANDS_OUT * error:
        advice = "If the parameters matter only under aggregate risk, give method='global'. " * (not globally)
        message = f"The objective varies by {rise:.2g}, with an error of {error:.2g}, so no maximum can be told."
        doubt(ConvergenceError(f"{message} {advice}Widen the bounds.", found))
    return found
