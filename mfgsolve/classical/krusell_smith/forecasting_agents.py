"""The equilibrium of agents who forecast a few moments, on one grid."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator

import numpy as np
import tensorflow as tf
from numpy.polynomial import chebyshev

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.classical.krusell_smith.laws_of_motion import LinearLaw
from mfgsolve.classical.stationary.agent_problem import Bellman, Plan
from mfgsolve.classical.stationary.market_clearing import GridEquilibrium
from mfgsolve.economies.spaces import Regime
from mfgsolve.equations.shocks import neighbours
from mfgsolve.grids.generator import Dynamics, Generator
from mfgsolve.support import progress
from mfgsolve.support.anderson import fixed_point
from mfgsolve.support.errors import ConvergenceError

#: Nodes for a diffusing shock and the first moment, and for a second moment. Values are smooth in them, so
#: differences on Chebyshev nodes need few.
NODES, FEWER_NODES = 5, 3
#: A moment moves if its range is this share of its scale. Values have settled at this relative change.
MOVES, SETTLED = 1e-6, 1e-7


class Axis:
    """One aggregate variable, scaled to [-1, 1]: its nodes, their interpolation, and the derivative on them."""

    def __init__(self, count: int) -> None:
        self.nodes = chebyshev.chebpts2(count)
        self.inverse = np.linalg.inv(chebyshev.chebvander(self.nodes, count - 1))
        self.slope = chebyshev.chebvander(self.nodes, count - 2) @ chebyshev.chebder(self.inverse)

    def weights(self, levels: np.ndarray) -> np.ndarray:
        """Return the weights [level, node] that interpolate."""
        return chebyshev.chebvander(levels, len(self.nodes) - 1) @ self.inverse


class RegimeAxis(Axis):
    """A regime, whose nodes are its values."""

    def __init__(self, values: np.ndarray) -> None:
        self.nodes = values

    def weights(self, levels: np.ndarray) -> np.ndarray:
        return neighbours(self.nodes, levels)


class ForecastingAgents:
    """Values on (z, moments, own state), where the moments are those that the shock moves, in logs if positive.

    `ends` [side, moment] are where the moments' ranges end. Each moment has its own law, and one for each regime.
    """

    def __init__(
        self, compiled: CompiledEconomy, rest: GridEquilibrium, ends: np.ndarray, law: type[LinearLaw], pace: float
    ) -> None:
        self.compiled, self.rest, self.grid, self.pace = compiled, rest, rest.grid, pace
        primitives, grid, shock = compiled.primitives, rest.grid, compiled.primitives.shocks[0]
        members = tuple(tf.constant(part[None]) for part in (grid.x, grid.indicator, rest.mass[:, None]))
        moments = primitives.prices(tf.constant(rest.exogenous[None, None]), members, tf.constant(rest.plan.control))[1]
        self.integrands = np.hstack([moment.integrand[0] for moment in moments])
        self.moving = np.flatnonzero(np.ptp(ends, axis=0) > MOVES * rest.scale)
        self.logs = ends[:, self.moving].min(0) > 0
        self.centre = np.append(np.mean(shock.bounds()), self._linked(rest.assumed[self.moving]))
        self.half = np.append(shock.half_range(), np.abs(self._linked(ends[:, self.moving]) - self.centre[1:]).max(0))
        first = (
            RegimeAxis((shock.chain()[0] - self.centre[0]) / self.half[0]) if isinstance(shock, Regime) else Axis(NODES)
        )
        self.axes = [first, *(Axis(FEWER_NODES if i else NODES) for i in range(len(self.moving)))]
        self.nodes = np.stack(np.meshgrid(*(axis.nodes for axis in self.axes), indexing="ij"), -1).reshape(
            -1, len(self.axes)
        )
        self.laws = [
            [law(len(self.axes)) for _ in self.moving]
            for _ in range(len(first.nodes) if isinstance(shock, Regime) else 1)
        ]

        exogenous = self.centre[:1] + self.half[:1] * self.nodes[:, :1]
        assumed = np.tile(rest.assumed, (len(self.nodes), 1))
        assumed[:, self.moving] = self.moments(self.nodes[:, 1:])
        self.agent = compiled.agents(grid, exogenous, compiled.prices(exogenous, assumed))
        if isinstance(shock, Regime):
            self.shock_generator = self._along(0, shock.chain()[1])
        else:
            drift, volatility = (
                part.numpy()[:, 0] / self.half[0] for part in primitives.shock_motion(tf.constant(exogenous[:, None]))
            )
            along = self._along(0, first.slope)
            self.shock_generator = drift * along + 0.5 * volatility**2 * along @ along
        self.bellman = Bellman(compiled, grid)
        self.plan = Plan(
            *(np.repeat(part, len(self.nodes), 0) for part in (rest.plan.value, rest.plan.control, rest.plan.slope))
        )
        self.dynamics = self.bellman.improve(self.agent, self.plan)[0]

    def _along(self, axis: int, matrix: np.ndarray) -> np.ndarray:
        """Return a matrix that acts on one aggregate variable as one on all the nodes."""
        return functools.reduce(
            np.kron, [matrix if i == axis else np.eye(len(each.nodes)) for i, each in enumerate(self.axes)]
        )

    def _linked(self, moments: np.ndarray) -> np.ndarray:
        return np.where(self.logs, np.log(np.abs(moments) + 1e-300), moments)

    def moments(self, scaled: np.ndarray) -> np.ndarray:
        """Return the moments from their scaled values."""
        linked = self.centre[1:] + self.half[1:] * scaled
        return np.where(self.logs, np.exp(linked * self.logs), linked)

    def scaled(self, z: np.ndarray, masses: np.ndarray) -> np.ndarray:
        """Return the scaled aggregate states [path, shock and then moment]."""
        return (np.column_stack([z, self._linked(masses @ self.integrands[:, self.moving])]) - self.centre) / self.half

    def _regimes(self, states: np.ndarray) -> np.ndarray:
        """Return the weight [state, law] of each law."""
        return self.axes[0].weights(states[:, 0]) if self.laws[1:] else np.ones((len(states), 1))

    def drifts(self, states: np.ndarray) -> np.ndarray:
        """Return the perceived drifts [state, moment] of the scaled moments."""
        return sum(
            w[:, None] * np.column_stack([law(states) for law in laws])
            for w, laws in zip(self._regimes(states).T, self.laws)
        )  # type: ignore[return-value]

    def _fit(self, states: np.ndarray, drifts: np.ndarray) -> None:
        for weight, laws in zip(self._regimes(states).T, self.laws):
            for law, drift in zip(laws, drifts.T):
                law.fit(states[weight > 0.5], drift[weight > 0.5])

    def optimise(self, beliefs: np.ndarray) -> None:
        """Solve the agent's problem given the moments' drifts at the nodes, with a split implicit step."""
        aggregate = self.shock_generator + sum(
            drift[:, None] * self._along(i, self.axes[i].slope) for i, drift in enumerate(beliefs.T, 1)
        )
        step, scale = 1.5 / self.pace, np.abs(self.rest.plan.value - self.rest.plan.value @ self.rest.mass)
        scale = scale + scale @ self.rest.mass
        smoother = np.linalg.inv(np.eye(len(self.nodes)) - step * aggregate)

        def update(scaled: np.ndarray) -> np.ndarray:
            progress.report(f"the agent's problem on {scaled.size:,} nodes")
            value = scaled * scale
            self.dynamics, slope = self.bellman.improve(self.agent, Plan(value, self.dynamics.control, self.plan.slope))
            self.plan, dynamics = Plan(value, self.dynamics.control, slope), self.dynamics
            right = dynamics.payoff[..., 0] + aggregate @ value + value / step
            solved = Generator(self.grid, dynamics, births=False).solve(dynamics.discount[..., 0] + 1 / step, right)
            return scaled + smoother @ (solved - value) / scale

        _, gap = fixed_point(update, self.plan.value / scale, tolerance=SETTLED, steps=400)
        if not gap < SETTLED:
            raise ConvergenceError(
                f"The agent's problem did not converge (gap {gap:.2g}). Try law='linear' or smaller shocks."
            )

    def at(self, states: np.ndarray) -> Dynamics:
        """Return what agents do at scaled aggregate states."""
        weights = np.ones((len(states), 1))
        for axis, column in zip(self.axes, states.T):
            weights = (weights[:, :, None] * axis.weights(column)[:, None]).reshape(len(states), -1)
        return Dynamics(*(np.tensordot(weights, part, 1) for part in self.dynamics))

    def run(self, mass: np.ndarray, z: np.ndarray, dt: float) -> Iterator[np.ndarray]:
        """Yield the masses [path, node] at the start and after each of the values z [step, path]."""
        masses = np.tile(mass, (z.shape[1], 1))
        pieces = int(np.ceil(dt * self.pace / 0.4))
        yield masses
        for values in z:
            for _ in range(pieces):
                states = self.scaled(values, masses)
                states[:, 1:] += 0.5 * dt / pieces * self.drifts(states)
                masses = Generator(self.grid, self.at(states)).step(masses, dt / pieces)
            yield masses

    def _observed(self, z: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return scaled states, and the moments' drifts in them. Differences over a step would bias a fast moment's."""
        states, integrands = self.scaled(z, masses), self.integrands[:, self.moving]
        drifts = Generator(self.grid, self.at(states)).forward(masses) @ integrands
        return states, drifts / np.where(self.logs, masses @ integrands, 1) / self.half[1:]

    def solve(self, beliefs: np.ndarray, z: np.ndarray, dt: float) -> np.ndarray:
        """Iterate on the laws of motion until simulation along z confirms them. Return their drifts at the nodes."""
        self._fit(self.nodes, beliefs)

        def update(beliefs: np.ndarray) -> np.ndarray:
            self.optimise(beliefs)
            visited = itertools.islice(zip(z, self.run(self.rest.mass, z, dt)), len(z) // 5, None)
            self._fit(*map(np.concatenate, zip(*itertools.starmap(self._observed, visited))))
            return self.drifts(self.nodes)

        tolerance = 3e-4 * self.pace
        beliefs, gap = fixed_point(update, beliefs, tolerance=tolerance, damping=0.5, steps=60)
        if not gap < tolerance:
            raise ConvergenceError(
                f"The law of motion did not settle (gap {gap:.2g}). Try law='linear' or smaller shocks."
            )
        return beliefs
