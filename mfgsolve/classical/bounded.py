"""The equilibrium of agents who forecast one moment, on one grid."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import tensorflow as tf
from numpy.polynomial import chebyshev

from mfgsolve.classical.anderson import fixed_point
from mfgsolve.classical.bellman import Bellman, Plan
from mfgsolve.classical.equilibrium import GridEquilibrium
from mfgsolve.classical.generator import Dynamics, Generator
from mfgsolve.classical.kernels import Kernels
from mfgsolve.classical.laws import LinearLaw
from mfgsolve.errors import ConvergenceError

#: Nodes for the shock and for the moment. Values are smooth in both, so differences on Chebyshev nodes need few.
NODES = 5


class BoundedEquilibrium:
    """Values on (z, moment, own state). The aggregate pair is scaled to [-1, 1]^2, the moment in logs if positive."""

    def __init__(self, kernels: Kernels, rest: GridEquilibrium, ends: np.ndarray, law: LinearLaw, pace: float) -> None:
        self.kernels, self.rest, self.grid, self.law, self.pace = kernels, rest, rest.grid, law, pace
        primitives, grid = kernels.primitives, rest.grid
        crowd = [tf.constant(part[None]) for part in (grid.x, grid.indicator, rest.mass[:, None])]
        moment = primitives.prices(tf.constant(rest.exogenous[None, None]), crowd, tf.constant(rest.plan.control))[1][0]
        self.integrand, self.logs = moment.integrand.numpy().ravel(), bool(ends.min() > 0)
        self.centre = np.array([rest.exogenous[0], self._linked(rest.moments[0])])
        self.half = np.array([primitives.shocks[0].half_range(), np.ptp(self._linked(ends)) / 2])
        line = chebyshev.chebpts2(NODES)
        self.nodes = np.stack(np.meshgrid(line, line, indexing="ij"), -1).reshape(-1, 2)
        self.inverse = np.linalg.inv(chebyshev.chebvander(line, NODES - 1))
        self.slope = chebyshev.chebvander(line, NODES - 2) @ chebyshev.chebder(self.inverse)
        exogenous = self.centre[:1] + self.half[:1] * self.nodes[:, :1]
        self.site = kernels.site(grid, exogenous, kernels.prices(exogenous, self.moment(self.nodes[:, 1:])))
        drift, volatility = (
            part.numpy()[:, 0] / self.half[0] for part in primitives.shock_motion(tf.constant(exogenous[:, None]))
        )
        along = np.kron(self.slope, np.eye(NODES))
        self.shock_generator = drift * along + 0.5 * volatility**2 * along @ along
        self.bellman = Bellman(kernels, grid)
        self.plan = Plan(
            *(np.repeat(part, NODES**2, 0) for part in (rest.plan.value, rest.plan.control, rest.plan.levels))
        )
        self.resting = self.bellman.rest(self.site, self.plan)
        self.dynamics = self.bellman.improve(self.site, self.plan, self.resting)

    def _linked(self, moment: np.ndarray) -> np.ndarray:
        return np.log(moment) if self.logs else moment

    def moment(self, scaled: np.ndarray) -> np.ndarray:
        """Return the moment from its scaled value."""
        linked = self.centre[1] + self.half[1] * scaled
        return np.exp(linked) if self.logs else linked

    def scaled(self, z: np.ndarray, masses: np.ndarray) -> np.ndarray:
        """Return the scaled aggregate states [path, 2]."""
        return (np.column_stack([z, self._linked(masses @ self.integrand)]) - self.centre) / self.half

    def optimise(self, beliefs: np.ndarray) -> None:
        """Solve the agent's problem given the moment's drift at the nodes, with a split implicit step."""
        aggregate = self.shock_generator + beliefs[:, None] * np.kron(np.eye(NODES), self.slope)
        rho, step = self.kernels.primitives.economy.rho, 1.5 / self.pace
        smoother, scale = np.linalg.inv(np.eye(NODES**2) - step * aggregate), np.ptp(self.plan.value)

        def update(value: np.ndarray) -> np.ndarray:
            self.plan = Plan(value * scale, self.dynamics.control, self.plan.levels)
            self.dynamics = self.bellman.improve(self.site, self.plan, self.resting)
            right = self.dynamics.payoff[..., 0] / scale + aggregate @ value + value / step
            return value + smoother @ (Generator(self.grid, self.dynamics).solve(rho + 1 / step, right) - value)

        value, gap = fixed_point(update, self.plan.value / scale, tolerance=1e-8, steps=150)
        if not gap < 1e-5:
            raise ConvergenceError(
                f"The agent's problem did not converge (gap {gap:.2g}). Try law='linear' or smaller shocks."
            )
        update(value)

    def at(self, states: np.ndarray) -> Dynamics:
        """Return what agents do at scaled aggregate states."""
        first, second = (chebyshev.chebvander(column, NODES - 1) @ self.inverse for column in states.T)
        weights = (first[:, :, None] * second[:, None]).reshape(len(states), -1)
        return Dynamics(*(np.tensordot(weights, part, 1) for part in self.dynamics))

    def run(self, mass: np.ndarray, z: np.ndarray, dt: float) -> Iterator[np.ndarray]:
        """Yield the masses [path, node] at the start and after each of the values z [step, path]."""
        masses, pieces = np.tile(mass, (z.shape[1], 1)), int(np.ceil(dt * self.pace / 0.4))
        yield masses
        for values in z:
            for _ in range(pieces):
                states = self.scaled(values, masses)
                states[:, 1] += 0.5 * dt / pieces * self.law(states)
                masses = Generator(self.grid, self.at(states)).step(masses, dt / pieces)
            yield masses

    def solve(self, beliefs: np.ndarray, z: np.ndarray, dt: float) -> np.ndarray:
        """Iterate on the law of motion until simulation along z confirms it. Return its drift at the nodes."""
        self.law.weights = np.linalg.lstsq(np.column_stack([self.nodes, np.ones(NODES**2)]), beliefs, rcond=None)[0]

        def update(beliefs: np.ndarray) -> np.ndarray:
            self.optimise(beliefs)
            moments = np.array([self.scaled(z[0], masses)[:, 1] for masses in self.run(self.rest.mass, z, dt)])
            states = np.stack([(z - self.centre[0]) / self.half[0], (moments[1:] + moments[:-1]) / 2], -1)
            kept = slice(len(z) // 5, None)
            self.law.fit(states[kept].reshape(-1, 2), np.diff(moments, axis=0)[kept].ravel() / dt)
            return self.law(self.nodes)

        beliefs, gap = fixed_point(update, beliefs, tolerance=3e-4 * self.pace, damping=0.5, steps=30)
        if not gap < 1e-2 * self.pace:
            raise ConvergenceError(
                f"The law of motion did not settle (gap {gap:.2g}). Try law='linear' or smaller shocks."
            )
        return beliefs
