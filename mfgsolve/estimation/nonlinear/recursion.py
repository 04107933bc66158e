"""Takes beliefs about a global solution's state through the dates of a sample."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from mfgsolve.economies.chains import ergodic_shares
from mfgsolve.equations.records import AggregateState
from mfgsolve.estimation.data.sample import Sample
from mfgsolve.estimation.linear.state_space import StateSpace
from mfgsolve.estimation.nonlinear.mixtures import Thinning
from mfgsolve.estimation.nonlinear.reduction import SMALL, Reduction
from mfgsolve.estimation.nonlinear.series import Series
from mfgsolve.estimation.nonlinear.update import Belief, Setting, Update, rows_of
from mfgsolve.support import progress

#: The log weight of a branch that cannot happen.
IMPOSSIBLE = -1e30
#: Several values that repeat at the end of a series are on its floor, if they are within this share of its deviation.
NEAR_THE_FLOOR = 0.1


class Date(NamedTuple):
    """One date's log densities [group], the branches' log weights, the likeliest state, and `Fit.miss`."""

    log_density: np.ndarray
    weights: np.ndarray
    state: AggregateState
    miss: np.ndarray


class Recursion:
    """A sample, at some values [row, entry] of the solution's parameters, the errors and the constants.

    All regimes together make one chain, whose `values` are exogenous vectors. The `data` begin with a few empty dates,
    in which the lags fill up.
    """

    def __init__(
        self, reduction: Reduction, sample: Sample, parameters: np.ndarray, errors: np.ndarray, constants: np.ndarray
    ) -> None:
        self.reduction, self.series = reduction, Series(reduction.reader, sample)
        self.update, chains = Update(reduction, self.series), reduction.simulator.shocks.chains
        self.values = np.zeros((int(np.prod([len(values) for values, _ in chains.values()])), len(reduction.spans)))
        self.values[:, list(chains)] = list(itertools.product(*(values for values, _ in chains.values())))
        self.shares, odds = np.ones(1), np.eye(1)
        for _, chain in chains.values():
            self.shares = np.kron(self.shares, ergodic_shares(chain))
            odds = np.kron(odds, linalg.expm(sample.period * chain))
        self.odds = np.log(np.maximum(odds, 1e-300))
        self.tangent = tangent = reduction.tangent(parameters)
        _, slopes, law = reduction.law(np.nan_to_num(tangent.exogenous))
        stationary = reduction.stationary(parameters)[:, self.series.places]
        self.setting = Setting(
            *tangent[:2], *tangent[3:6], slopes, *law, self._by_slow(), stationary, errors, errors, constants
        )
        self.spaces = self._spaces()
        sizes = np.sqrt([np.sum(each.design @ each.first * each.design, 1) for each in self.spaces[1]])
        self.setting = self.setting._replace(sizes=np.maximum(sizes, errors))
        self.data = np.pad(self._snapped(sample.values), [(self.series.memory, 0), (0, 0)], constant_values=np.nan)

    def _by_slow(self) -> np.ndarray:
        reduction, tangent = self.reduction, self.tangent
        moves = SMALL * np.vstack([reduction.directions, -reduction.directions])
        exogenous = np.repeat(tangent.exogenous, len(moves), 0)
        masses = reduction.period.state(
            exogenous, (tangent.slow[:, None] + moves).reshape(len(exogenous), -1)
        ).population
        up, down = np.split(
            self.series.read(AggregateState(exogenous, masses))[0].reshape(len(tangent.slow), len(moves), -1), 2, 1
        )
        return (up - down).mT / (2 * SMALL)

    def _at_rest(self) -> Belief:
        tangent, lags = self.tangent, len(self.series.older)
        covariance = np.pad(tangent.first, [(0, 0), (0, lags), (0, lags)])
        return Belief(
            tangent.exogenous,
            tangent.slow,
            np.zeros((len(covariance), lags)),
            covariance,
            0 * tangent.slow,
            tangent.volatility,
        )

    def _spaces(self) -> tuple[np.ndarray, list[StateSpace]]:
        """Return the series' means, and their linear model at rest, whose state is a date's unknowns."""
        update, series, belief = self.update, self.series, self._at_rest()
        at, states = self.setting._replace(sizes=np.ones_like(self.setting.errors)), update.states
        ahead = update.prospect(at, belief, belief.exogenous, self.tangent.law)
        fit = update.fit(at, belief, ahead, np.full(len(series.own), np.nan), regimes=True)
        spaces, lags = [], np.eye(fit.prior.shape[1])[update.shocks + update.size : states]
        for first, onward, moves in zip(fit.prior, fit.onward, fit.moves):
            transition = np.pad(onward, [(0, len(first) - states), (0, 0)])
            noise = np.diag(1.0 * (np.arange(len(first)) >= states))
            for _ in range(series.memory):
                first = transition @ first @ transition.T + noise
            spaces.append(StateSpace(series.own[:, None] * moves + series.earlier @ lags, transition, noise, first))
        return fit.atoms * (series.own + series.earlier.sum(1)) + at.constants, spaces

    def _snapped(self, values: np.ndarray) -> np.ndarray:
        """Return the data with a floor that is a little off, as when they are measured from another mean, put right."""
        values, at = values.copy(), rows_of(self.setting, slice(1))
        bounds = (
            self.series.atoms(self.series.read(self.reduction.period.state(at.exogenous, at.slow))[1], at.stationary)[0]
            + at.constants[0]
        )
        for j in np.flatnonzero(self.series.sides * (at.errors[0] == 0) * np.isfinite(values).any(0)):
            heights = self.series.sides[j] * (values[:, j] - bounds[j])
            lowest = heights == np.nanmin(heights)
            if lowest.sum() > 1 and 0 < heights[lowest][0] < NEAR_THE_FLOOR * at.sizes[0, j]:
                values[lowest, j] = bounds[j] - self.series.sides[j] * at.sizes[0, j]
        return values

    def start(self, rows: np.ndarray, regimes: np.ndarray) -> Belief:
        """Return the long-run beliefs at some rows of the parameters, each given a regime."""
        belief, reduction = rows_of(self._at_rest(), rows), self.reduction
        jumps, covariance = np.flatnonzero(reduction.period.jumps), belief.covariance
        gain = covariance[..., jumps] @ np.linalg.inv(covariance[:, jumps][..., jumps])
        moves = np.matvec(gain, (self.values[regimes] - belief.exogenous)[:, jumps])
        slow = belief.slow + moves[:, reduction.shocks :][:, : self.update.size] @ reduction.directions
        state = reduction.period.state(np.where(reduction.period.jumps, self.values[regimes], belief.exogenous), slow)
        return belief._replace(
            exogenous=state.exogenous,
            slow=reduction.period.slow(state),
            covariance=covariance - gain @ covariance[:, jumps],
        )

    def run(self, groups: np.ndarray, thinning: Thinning) -> Iterator[Date]:
        """Filter for some groups, given the row of the parameters of each."""
        update, count = self.update, len(self.values)
        regimes, weights = np.tile(np.arange(count), (len(groups), 1)), np.tile(np.log(self.shares), (len(groups), 1))
        belief, at = self.start(np.repeat(groups, count), regimes.ravel()), self.setting
        for date, seen in enumerate(self.data):
            progress.report(f"filtering date {date + 1} of {len(self.data)}")
            if date < 2:
                at = rows_of(self.setting, np.repeat(groups, regimes.shape[1] * count))
            branches = rows_of(belief, np.repeat(np.arange(regimes.size), count)) if count > 1 else belief
            ahead = update.prospect(at, branches, np.tile(self.values, (regimes.size, 1)))
            fit = update.fit(at, branches, ahead, seen)
            joint = weights[..., None] + self.odds[regimes] + fit.log_density.reshape(*regimes.shape, count)
            joint = np.where(joint > IMPOSSIBLE, joint, IMPOSSIBLE)
            total = special.logsumexp(joint, (1, 2), keepdims=True) if joint[0].size > 1 else joint
            miss = np.sum(np.exp(joint - total) * np.nan_to_num(fit.miss).reshape(joint.shape), (1, 2))

            def move(rows: np.ndarray, parts: tuple = (branches, ahead, fit)) -> Belief:
                return update.moved(
                    *(rows_of(part, rows) if len(rows) < len(parts[0].slow) else part for part in parts)
                )

            belief, regimes, weights = thinning(joint - total, move)
            best = np.arange(len(groups)) * weights.shape[1] + weights.argmax(1)
            state = self.reduction.period.state(belief.exogenous[best], belief.slow[best])
            yield Date(np.where(total > IMPOSSIBLE / 2, total, -np.inf).ravel(), joint - total, state, miss)
