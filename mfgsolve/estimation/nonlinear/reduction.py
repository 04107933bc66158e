"""A global solution near rest, in the few directions in which data leave its distribution uncertain.

The filter carries whole distributions, and moves them by the network. Only their *error* is held in these directions.
"""

from __future__ import annotations

import weakref
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mfgsolve.classical.ladders import by_parameters
from mfgsolve.classical.recipe import converged_rest
from mfgsolve.classical.stationary.extrapolation import Extrapolation
from mfgsolve.classical.stationary.solver import StationarySolver
from mfgsolve.economies.chains import ergodic_shares
from mfgsolve.equations.records import AggregateState
from mfgsolve.equations.shocks import ShockPath, growing_steps
from mfgsolve.estimation.nonlinear.period import Law, Period, Stretch, shock_law
from mfgsolve.estimation.nonlinear.results import ResultReader
from mfgsolve.master_equation.recursive_equilibrium import RecursiveEquilibrium
from mfgsolve.saving.policy_model import digest_of
from mfgsolve.solution import AT_REST, Solution
from mfgsolve.support.anderson import fixed_point

#: The most directions for each shock or stock, and the relative size below which one is dropped.
DIRECTIONS, DROPPED = 5, 3e-4
#: Responses are followed for so many of the agents' horizons, after moves of this share of each range.
HORIZONS, SMALL = 2.0, 1e-3
#: The change in the masses at which a state is at rest, and the slowest decay of an error in one period.
SETTLED, LASTING = 1e-8, 1 - 1e-5


class Tangent(NamedTuple):
    """The linear motion at rest, for each of some values of the parameters. All arrays are [values, ...].

    Coordinates y move in a period to `keeps` y + `by_shock` (the shocks' means over it) + `by_stock` (the stocks'
    noise). `law` is that of the shocks, where regimes count as diffusions with their variance. `first` is the
    long-run covariance of the shocks and y.
    """

    exogenous: np.ndarray
    slow: np.ndarray
    volatility: np.ndarray
    keeps: np.ndarray
    by_shock: np.ndarray
    by_stock: np.ndarray
    law: Law
    first: np.ndarray


class Reduction:
    """A change in a slow vector has the coordinates change @ `weights`, and is near to coordinates @ `directions`."""

    def __init__(self, solution: Solution, length: float) -> None:
        equilibrium, self.rest = solution.model.equilibrium, solution.model.record.rest
        self.simulator, self.baseline = equilibrium.simulator, equilibrium.baseline
        self.period, self.reader = Period(self.simulator, self.rest, length), ResultReader(self.simulator)
        self.shocks, self.moving = self.simulator.shocks.count, len(equilibrium.primitives.moving)
        self.spans = self.baseline.high - self.baseline.low
        mass = self.rest.population
        sizes = np.append(self.spans[self.period.stocks], np.sqrt(mass + 1e-4 / len(mass)))
        _, strengths, directions = np.linalg.svd(self._responses(sizes), full_matrices=False)
        directions = directions[strengths > DROPPED * strengths[0]][: DIRECTIONS * self.moving]
        self.directions, self.weights = directions * sizes, (directions / sizes).T

    def _responses(self, sizes: np.ndarray) -> np.ndarray:
        """Return slow vectors after each shock and stock moves, for good or for one period, each path of unit size."""
        simulator, (exogenous, mass), length = self.simulator, self.rest, self.period.length
        horizon = HORIZONS / simulator.shocks.lingering
        steps = growing_steps(length, np.inf, horizon, 1.4)
        starts = exogenous + SMALL * np.vstack([np.diag(self.spans)[: self.moving]] * 2 + [0 * exogenous])
        path = simulator.shocks.decay(starts, steps)
        path.during[1:, self.moving : -1] = path.during[1:, -1:]
        masses = self.baseline.balances.restored(starts, np.tile(mass, (len(starts), 1)))
        run = simulator.run(
            masses, ShockPath(*path[:3]), max(simulator.longest_safe_step(self.rest, horizon), horizon / 300)
        )
        slow = np.array([self.period.slow(state) for state in run])
        changes = (slow[:, :-1] - slow[:, -1:]) / sizes * np.sqrt(np.append(steps[0], steps))[:, None, None]
        norms = np.linalg.norm(changes, axis=(0, 2), keepdims=True)
        return (changes / np.maximum(norms, 1e-6 * norms.max() + 1e-300)).reshape(-1, len(sizes))

    def _resting(self, parameters: np.ndarray) -> AggregateState:
        """Return the stochastic steady states, or NaN where there is none."""
        simulator, baseline, period, count = self.simulator, self.baseline, self.period, len(parameters)
        exogenous = np.hstack([np.tile(self.rest.exogenous[: self.moving], (count, 1)), parameters])
        slow, dt = np.tile(period.slow(self.rest), (count, 1)), (3 if baseline.grid.axes else 0.2) / baseline.speed
        if (parameters == self.rest.exogenous[self.moving :]).all():
            return period.state(exogenous, slow)

        def update(slow: np.ndarray) -> np.ndarray:
            state = period.state(exogenous, np.nan_to_num(slow))
            after = period.slow(simulator.long_step(state, dt))
            if period.count:
                after[:, : period.count] += dt / 3 * simulator.flows(state).drift
            return after

        slow = fixed_point(update, slow, tolerance=SETTLED, steps=150)[0]
        settled = np.abs(update(slow) - slow).max(1, keepdims=True) < AT_REST * SMALL
        return period.state(exogenous, np.where(settled, slow, np.nan))

    def law(self, exogenous: np.ndarray, regimes: bool = False) -> tuple[np.ndarray, np.ndarray, Law]:
        """Return the shocks' drifts, the derivatives of those, and their law, in which `regimes` may count."""
        drift, slopes, volatility = self.simulator.shocks.linearised(exogenous)
        for i, (values, chain) in self.simulator.shocks.chains.items() if regimes else ():
            shares = ergodic_shares(chain)
            centred = values - shares @ values
            spreading = -2 * shares @ (centred * (chain @ centred))
            slopes[:, i, i], volatility[:, i] = -spreading / (2 * shares @ centred**2), spreading**0.5
        return drift, slopes, shock_law(slopes, volatility, self.period.length)

    def tangent(self, parameters: np.ndarray) -> Tangent:
        """Return the motion at some values [row, parameter]."""
        rest, period, shocks, size = self._resting(parameters), self.period, self.shocks, len(self.directions)
        slow, count = period.slow(rest), len(parameters)
        steps = SMALL * np.append(np.ones(size), self.spans[:shocks])
        moves = np.vstack([np.diag(steps), -np.diag(steps)])
        exogenous = rest.exogenous[:, None] + np.pad(moves[:, size:], [(0, 0), (0, len(self.spans) - shocks)])
        stretch = Stretch.held(exogenous.reshape(-1, len(self.spans)), period.count)
        starts = (slow[:, None] + moves[:, :size] @ self.directions).reshape(-1, slow.shape[1])
        after = period.advance(starts, stretch, period.advance(starts, stretch, 0 * starts)[0] - starts)
        up, down = np.split((after[0] @ self.weights).reshape(count, len(moves), size), 2, 1)
        keeps, by_shock = np.split(np.nan_to_num(up - down).mT / (2 * steps), [size], -1)
        keeps = keeps * np.minimum(LASTING / np.abs(np.linalg.eigvals(keeps)).max(-1, initial=1e-9), 1)[:, None, None]
        volatility = after[1].reshape(count, len(moves), -1).mean(1)
        by_stock = (np.eye(size) + keeps) @ self.weights[: period.count].T / 2
        law = self.law(np.nan_to_num(rest.exogenous), regimes=True)[2]
        found = Tangent(rest.exogenous, slow, volatility, keeps, by_shock, by_stock, law, np.zeros(0))
        return found._replace(first=np.array([self._long_run(found, row) for row in range(count)]))

    def _long_run(self, at: Tangent, row: int) -> np.ndarray:
        shocks, size = self.shocks, len(self.directions)
        passed = linalg.block_diag(np.eye(shocks), at.by_shock[row])
        motion = np.hstack([passed @ at.law.slopes[row], np.vstack([np.zeros((shocks, size)), at.keeps[row]])])
        stocks = at.by_stock[row] * np.nan_to_num(at.volatility[row]) * self.period.length**0.5
        noise = np.hstack([passed @ at.law.noise[row], np.pad(stocks, [(shocks, 0), (0, 0)])])
        return linalg.solve_discrete_lyapunov(motion, noise @ noise.T)

    @cached_property
    def _stationary(self) -> tuple[np.ndarray, np.ndarray]:
        """The polynomial of the stationary equilibrium's stocks, assumed vector, masses and control."""
        baseline, stocks = self.baseline, self.period.stocks
        own = np.concatenate([baseline.centre[stocks], baseline.assumed, baseline.mass, baseline.control.ravel()])
        if len(self.spans) == self.moving:
            return np.zeros((1, 0)), own[None]
        solver = StationarySolver(baseline.compiled, baseline.primitives.centre)
        rest = converged_rest(solver, baseline.resolution)

        def read(each: Extrapolation) -> np.ndarray:
            mass, control = baseline.grid.gather(each.mass, each.grid), each.grid.sample(each.control, baseline.grid)
            return np.concatenate([each.exogenous[stocks], each.assumed, mass, control.ravel()])

        ends = np.array([baseline.low, baseline.high])[:, self.moving :]
        return by_parameters(solver, rest, ends, lambda each: own + read(each) - read(rest))

    def stationary(self, parameters: np.ndarray) -> np.ndarray:
        """Return the results in the stationary equilibria, from which data are measured."""
        baseline, (powers, coefficients) = self.baseline, self._stationary
        exogenous = np.hstack([np.tile(baseline.centre[: self.moving], (len(parameters), 1)), parameters])
        terms = np.prod(baseline.standardised(exogenous)[:, None, self.moving :] ** powers, -1)
        ends = np.cumsum([self.period.count, len(baseline.assumed), baseline.grid.size])
        exogenous[:, self.period.stocks], assumed, mass, control = np.split(terms @ coefficients, ends, 1)
        return self.reader.given(exogenous, assumed, mass, control.reshape(*mass.shape, -1))


_KEPT = weakref.WeakKeyDictionary[RecursiveEquilibrium, tuple[tuple[object, ...], Reduction]]()


def reduction_of(solution: Solution, length: float) -> Reduction:
    """Return a solution's reduction for periods of some length. The latest one is kept."""
    equilibrium = solution.model.equilibrium
    key = (digest_of(equilibrium), solution.model.record.rest.exogenous.tobytes(), length)
    if equilibrium not in _KEPT or _KEPT[equilibrium][0] != key:
        _KEPT[equilibrium] = key, Reduction(solution, length)
    return _KEPT[equilibrium][1]
