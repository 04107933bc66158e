"""Histories of a global solution, drawn given all the data and then simulated with the whole distribution.

The regimes are drawn backwards from the filter's weights (Kim, 1994). Given those, the other shocks come from the
simulation smoother of Durbin and Koopman (2002), in the filter's linearisation at each date.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from mfgsolve.economies.base import Economy
from mfgsolve.equations.records import AggregateState
from mfgsolve.estimation.data.sample import Sample
from mfgsolve.estimation.nonlinear.period import GAUSS, Stretch, square_root
from mfgsolve.estimation.nonlinear.recursion import Date, Recursion
from mfgsolve.estimation.nonlinear.reduction import Reduction, reduction_of
from mfgsolve.estimation.nonlinear.series import Series
from mfgsolve.estimation.nonlinear.update import Fit, evaluated, rows_of
from mfgsolve.estimation.smoothed import Smoothed
from mfgsolve.grids.distribution import Distribution
from mfgsolve.solution import Solution
from mfgsolve.support import validation as check
from mfgsolve.support.errors import ConvergenceError
from mfgsolve.support.memory import require_memory
from mfgsolve.support.runtime import solver_settings
from mfgsolve.verification.readable import require_inside

#: The histories that are drawn, in pairs with opposite errors.
DRAWS = 128


def regime_odds(dates: Sequence[Date]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the regimes' probabilities given the data so far, all data, and the next regime [date, from, to]."""
    weights = np.array([each.weights[0] for each in dates])
    filtered, before = np.exp(weights).sum(1), special.softmax(weights, 1)
    smoothed = filtered.copy()
    for k in reversed(range(len(dates) - 1)):
        smoothed[k] = before[k + 1] @ smoothed[k + 1]
    return filtered, smoothed, before


def _regime_paths(last: np.ndarray, before: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return regimes [date, draw], from the start of the first period on. Each pair of draws has the same."""
    found, odds = [], np.tile(last[:, None], DRAWS // 2)
    for table in (*before[::-1], before[0]):
        draws = (rng.permutation(DRAWS // 2) + rng.random()) / (DRAWS // 2)
        found.append(np.sum(np.cumsum(odds, 0)[:-1] < draws, 0))
        odds = table[:, found[-1]]
    return np.repeat(found[::-1], 2, 1)


def _unknowns(fits: list[Fit], states: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Return draws of each date's unknowns: their mean given all the data, plus the error of that in made-up data."""

    def normal(size: int) -> np.ndarray:
        return (rng.standard_normal((DRAWS // 2, 1, size)) * [[1], [-1]]).reshape(DRAWS, size)

    size, errors, scores = fits[0].prior.shape[1], [], []
    error = np.matvec(square_root(fits[0].prior[:, :states, :states]), normal(states))
    for fit in fits:
        errors.append(np.hstack([error, normal(size - states)]))
        # The score of the made-up data. Its noise is found in units in which it loses no digits.
        root = square_root(fit.prior)
        learnt = root @ fit.information @ root
        noise = np.vecmat(
            np.matvec(square_root(learnt - learnt @ learnt), normal(size)), np.linalg.pinv(root, 1e-7, hermitian=True)
        )
        scores.append(np.matvec(fit.information, errors[-1]) + noise)
        error = np.matvec(fit.onward, errors[-1] - np.matvec(fit.prior, scores[-1]))
    later, found = np.zeros((DRAWS, states)), []
    for fit, error, score in zip(fits[::-1], errors[::-1], scores[::-1]):
        passed = np.vecmat(later, fit.onward)
        pull = fit.score - score + passed - np.matvec(fit.information, np.matvec(fit.prior, passed))
        found.append(error + np.matvec(fit.prior, pull))
        later = pull[:, :states]
    return found[::-1]


class Draws(NamedTuple):
    """The first slow vectors [draw, entry] less that at rest, and what the shocks do in each period."""

    start: np.ndarray
    stretches: list[Stretch]


def drawn(recursion: Recursion, dates: Sequence[Date], seed: int) -> Draws:
    """Return histories of the shocks."""
    update, rng = recursion.update, np.random.default_rng([seed, 3])
    require_memory(
        {f"A history of {len(dates):,} dates": 8.0 * DRAWS * len(dates) * (update.states + 8) ** 2}, "Use fewer."
    )
    filtered, _, before = regime_odds(dates)
    regimes, copies = np.unique(_regime_paths(filtered[-1], before, rng), axis=1, return_inverse=True)
    rows = np.zeros(regimes.shape[1], int)
    at, first = rows_of(recursion.setting, rows), recursion.start(rows, regimes[0])
    belief, prospects, fits = first, [], []
    for seen, regime in zip(recursion.data, regimes[1:]):
        ahead = update.prospect(at, belief, recursion.values[regime])
        belief = update.moved(belief, ahead, fit := update.fit(at, belief, ahead, seen))
        prospects.append(rows_of(ahead, copies.ravel()))
        fits.append(rows_of(fit, copies.ravel()))
    if not all(np.isfinite(fit.score).all() for fit in fits):
        raise ConvergenceError(
            "The filter turned NaN in some history of the regimes. Give the series measurement errors."
        )
    unknowns = _unknowns(fits, update.states, rng)
    start = (first.slow - at.slow)[copies.ravel()] + evaluated(
        prospects[0].first, unknowns[0]
    ) @ recursion.reduction.directions
    return Draws(start, list(map(update.stretch, prospects, unknowns)))


class GlobalHistory:
    """Simulates the draws through a solution at some `parameters`. `longer` gives the history with more dates."""

    def __init__(
        self,
        economy: Economy,
        reduction: Reduction,
        parameters: np.ndarray,
        sample: Sample,
        draws: Draws,
        longer: Callable[[int], GlobalHistory],
    ) -> None:
        self.economy, self.reduction, self.parameters, self.sample = economy, reduction, parameters, sample
        self.draws, self.longer, self.odds = draws, longer, list[pd.DataFrame]()
        self.series, self.tangent = Series(reduction.reader, sample), reduction.tangent(parameters[None])
        self.stationary = reduction.stationary(parameters[None])[0]
        self._masses = list[np.ndarray]()

    def _simulated(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the results and the atoms, each [date, draw, entry]."""
        period, reader, series = self.reduction.period, self.reduction.reader, self.series
        slow, change = self.tangent.slow + self.draws.start, 0 * self.draws.start
        results, atoms = list[np.ndarray](), list[np.ndarray]()

        def read(exogenous: np.ndarray, slow: np.ndarray, wanted: list[int] | slice) -> np.ndarray:
            return reader.read(period.state(exogenous, slow), wanted)[0]

        for stretch in self.draws.stretches:
            change = (
                period.advance(slow, stretch, change if results else period.advance(slow, stretch, change)[0] - slow)[0]
                - slow
            )
            results.append(read(stretch.end, slow + change, slice(None)))
            levels = results[-1][:, series.places]
            if series.averaged.any():
                trend = np.matvec(self.tangent.by_shock, (stretch.end - stretch.start)[:, : self.reduction.shocks])
                bent, share = slow - trend @ self.reduction.directions / 12, np.clip(stretch.share, 0, 1)[:, None]
                early, late = (
                    read(period.shocks_at(stretch, time, time > 0.5), bent + time * change, series.places)
                    for time in (0.5 - GAUSS, 0.5 + GAUSS)
                )
                levels = np.where(series.averaged, share * early + (1 - share) * late, levels)
            atoms.append(series.atoms(levels, self.stationary[series.places]))
            slow = slow + change
            self._masses.append(period.state(stretch.end, slow).population.mean(0))
        return np.array(results), np.array(atoms)

    @cached_property
    def result(self) -> Smoothed:
        """The history as users read it."""
        (results, atoms), series, fitted = self._simulated(), self.series, []
        if not np.isfinite(results).all():
            raise ConvergenceError(
                "The history turned NaN, far from what the network was trained on. Solve with a wider range."
            )
        lags = np.zeros((DRAWS, len(series.older)))
        for atom in atoms:
            fitted.append(series.own * atom + lags @ series.earlier.T + [float(each.constant) for each in series.each])
            lags = lags @ series.older.T + atom @ series.newest.T
        names, drawn = self.reduction.reader.names, [results[series.memory :], np.array(fitted)[series.memory :]]
        tables = [(each.mean(1), each.std(1)) for each in drawn]
        # A floor or a regime makes the draws far from normal, so the bands are their quantiles.
        draws = dict(zip(self.sample.observed, np.moveaxis(drawn[1], -1, 0))) | dict(
            zip(names, np.moveaxis(drawn[0], -1, 0))
        )
        found = Smoothed(self.economy, self.sample, names, tables[0], tables[1], self, draws)
        if self.odds:
            found.filtered_probabilities, found.probabilities = self.odds
            for name in found.probabilities.columns.unique(0):
                table = found.probabilities[name]
                found.mean[name] = mean = table @ table.columns.to_numpy(float)
                found.std[name] = np.sqrt(np.maximum(table @ table.columns.to_numpy(float) ** 2 - mean**2, 0))
        return found

    def distribution(self, date: int) -> Distribution:
        """Return the mean of the draws' masses."""
        grid, primitives = self.reduction.baseline.grid, self.reduction.baseline.primitives
        masses = self._masses[self.series.memory + date].reshape(grid.shape)
        return Distribution(grid.axes, masses, names=primitives.names, labels=primitives.labels)

    @cached_property
    def _without(self) -> dict[str, Smoothed]:
        return {shock: self.counterfactual([shock], None) for shock in self.reduction.baseline.primitives.moving}

    def _parts(self, read: Callable[[Smoothed], pd.Series], rest: float) -> dict[str, np.ndarray]:
        own = read(self.result).to_numpy()
        parts = {shock: own - read(each).to_numpy() for shock, each in self._without.items()}
        return parts | {"other": own - rest - sum(parts.values())}

    def contributions(self, name: str) -> dict[str, np.ndarray]:
        """Return what each shock adds to the others, and the rest of the gap to the stationary equilibrium."""
        return self._parts(lambda each: each[name], self.stationary[self.reduction.reader.names.index(name)])

    def parts_of_series(self, name: str) -> dict[str, np.ndarray]:
        """Return the same for a series."""
        j = list(self.sample.observed).index(name)
        rest = self.series.each[j].tangent(self.stationary[self.series.places[j]], 0.0)[0]
        return self._parts(lambda each: each.fitted[name], rest)

    @solver_settings
    def extended(self, count: int) -> Smoothed:
        """Return the history with more dates."""
        return self.longer(count).result

    @solver_settings
    def counterfactual(self, without: Sequence[str], model: Any) -> Smoothed:
        """Return the history through another solution, or with some shocks at their means from the first date on."""
        other = self._changed(without, model)
        found = other.result
        if model is not None:
            exogenous = np.array([each.end.mean(0) for each in other.draws.stretches])
            require_inside(model.model.equilibrium, AggregateState(exogenous, np.array(other._masses)))
        return found

    def _changed(self, without: Sequence[str], model: Any) -> GlobalHistory:
        ours, reduction, economy, parameters = self.reduction, self.reduction, self.economy, self.parameters
        names, start = ours.baseline.primitives.moving, self.draws.start
        off = np.isin(
            np.arange(ours.moving),
            [check.choose("without", name, {each: i for i, each in enumerate(names)}) for name in without],
        )
        if model is not None:
            check.require(isinstance(model, Solution), "model", type(model).__name__, "give a Solution, as smooth had")
            reduction, economy = reduction_of(model, self.sample.period), model.economy
            theirs, parameters, stocks = reduction.baseline, reduction.rest.exogenous[ours.moving :], ours.period.count
            same = all(
                getattr(theirs.primitives, each) == getattr(ours.baseline.primitives, each)
                for each in ("moving", "names", "size")
            )
            check.require(
                same, "model", type(economy).__name__, f"give a solution with the same states, and the shocks {names}"
            )
            start = np.hstack([start[:, :stocks], theirs.grid.gather(start[:, stocks:], ours.baseline.grid)])

        def shocks(exogenous: np.ndarray) -> np.ndarray:
            moving = np.where(off, reduction.baseline.centre[: ours.moving], exogenous[:, : ours.moving])
            return np.hstack([moving, np.tile(parameters, (len(moving), 1))])

        stretches = [
            Stretch(
                shocks(each.start), shocks(each.mean), shocks(each.end), each.share, each.noise * ~off[ours.shocks :]
            )
            for each in self.draws.stretches
        ]
        return GlobalHistory(
            economy,
            reduction,
            parameters,
            self.sample,
            Draws(start, stretches),
            lambda count: self.longer(count)._changed(without, model),
        )
