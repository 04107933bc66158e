"""The agent's side of the master equation on a grid, to third order in the spacing.

    H(V) = payoff + drift . V_x + variance . V_xx / 2 + switches + jumps - discount V

It is solved by deferred correction: the plain upwind scheme takes each step of policy iteration, with what its
differences lack added from the last value.
"""

from __future__ import annotations

import dataclasses
import functools

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter, gaussian_filter1d

from mfgsolve.classical.baseline import Baseline
from mfgsolve.classical.stationary.agent_problem import Plan
from mfgsolve.classical.stationary.corrected_slopes import Corrected
from mfgsolve.classical.stationary.market_clearing import GridEquilibrium
from mfgsolve.equations.records import AgentState
from mfgsolve.equations.structure import VALUE
from mfgsolve.grids.generator import Dynamics, Generator
from mfgsolve.modes.axes import fitted
from mfgsolve.modes.function import axes_of
from mfgsolve.modes.norm import Norm
from mfgsolve.support.anderson import fixed_point
from mfgsolve.trial.limits import Limit

#: The value at rest is corrected at most so often, until no node moves by this share of its rise over a cell.
MOST_CORRECTIONS, SETTLED = 60, 1e-6
#: Away from rest, this share of the steps keeps the first corrections. The others change them by at most the second
#: share of a slope.
UNCORRECTED, MOST_CORRECTED = 0.4, 0.02
#: Where the drift turns round, steps and slopes are smoothed over about so many cells.
SMOOTHED = 2.0


class Scheme:
    """The scheme on the grid of an `upwind` solution at rest, from which it finds its own.

    Attributes
    ----------
    first, second
        For each axis, central differences of fourth order. They give a mode one table for all aggregate states.
    rest, dynamics
        The stationary value [node], and what agents do there.
    resting
        Its `tables`, with slopes that lean the way that agents move, as the scheme's own do.
    errors
        The estimated relative error of its slope along each axis.
    """

    def __init__(self, baseline: Baseline, upwind: GridEquilibrium, limits: tuple[Limit, ...]) -> None:
        self.baseline, self.compiled, self.limits = baseline, baseline.compiled, limits
        self.grid, self.axes = upwind.grid, axes_of(upwind.grid, limits)
        self.bellman, self.norm = Corrected(self.compiled, self.grid), Norm(baseline, upwind, limits)
        self.rising, self.falling = (
            [self._along(d, axis.slopes(rising)) for d, axis in enumerate(self.axes)] for rising in (True, False)
        )
        self.first = [(up + down) / 2 for up, down in zip(self.rising, self.falling)]
        self.second = [self._curvatures(d) for d in range(len(self.axes))]
        self.plan, self.dynamics = self._at_rest(upwind)
        self.rest, self.resting = self.plan.value[0], self.tables(self.plan.value)[0]
        forward, backward = (_applied(each, self.plan.value)[0] for each in (self.rising, self.falling))
        self.resting[:, 1 : 1 + len(self.axes)] = backward + self._rising_share() * (forward - backward)
        # Differences that lean opposite ways have opposite errors.
        gaps = (forward - backward) / 2 / self.norm.slopes
        self.errors = np.sqrt(self.norm.shares @ gaps**2 / self.norm.shares.sum())

    def _rising_share(self) -> np.ndarray:
        """Return one where a state rises at rest and zero where it falls. A jump between them would show as a bend."""
        rising = 1.0 * (self.dynamics.drift[0] > 0).reshape(*self.grid.shape, -1)
        smooth = gaussian_filter(rising, SMOOTHED, mode="nearest", axes=range(len(self.axes)))
        return smooth.reshape(self.grid.size, -1)

    def _along(self, axis: int, matrix: sparse.csr_array) -> sparse.csr_array:
        """Return a matrix of one axis as that of the whole grid."""
        factors = [matrix if d == axis else sparse.eye_array(count) for d, count in enumerate(self.grid.shape)]
        return sparse.csr_array(functools.reduce(sparse.kron, factors))

    def _curvatures(self, axis: int) -> sparse.csr_array:
        structure, grid = self.compiled.structure, self.grid
        if axis not in structure.diffusing and not self.compiled.primitives.risks:
            return sparse.csr_array((grid.size, grid.size))
        matrix = self._along(axis, self.axes[axis].curvatures())
        if structure.curvature:
            # Nothing diffuses at an end, so agents there must be kept from taking its risks for free.
            cells = np.minimum(grid.above, grid.below)[:, axis]
            steep = -2 * structure.signs[axis] * (matrix.count_nonzero(1) == 0) / cells
            matrix += sparse.diags_array(steep) @ self.first[axis]
        return matrix

    def tables(self, values: np.ndarray) -> np.ndarray:
        """Return values [table, node], then their slopes, then their curvatures, on a last axis."""
        return np.dstack([values, _applied(self.first + self.second, values)])

    def with_splines(self, tables: np.ndarray) -> np.ndarray:
        """Return such tables with the coefficients of the values' splines as a last column."""
        return np.dstack([tables, fitted(self.axes, tables[..., 0]).reshape(tables.shape[:2])])

    def unknowns(self, tables: np.ndarray) -> np.ndarray:
        """Return those of their columns that are the master equation's unknowns."""
        return tables[..., [0 if d == VALUE else 1 + d for d in self.compiled.structure.unknowns]]

    def splines(self, tables: np.ndarray) -> np.ndarray:
        """Return the splines of those, [table, coefficient, discrete state and unknown]."""
        return fitted(self.axes, self.unknowns(tables))

    def leaps(self) -> sparse.csr_array:
        """Return the generator of the switches and jumps alone, at rest."""
        still = np.zeros_like(self.dynamics.drift)
        return Generator(self.grid, self.dynamics._replace(drift=still, variance=still), births=False).matrix()

    def _missing(self, values: np.ndarray) -> np.ndarray:
        """Return what the plain forward, backward and second differences of values [table, node] lack."""
        forward, backward, second = self.grid.differences(values)
        top, bottom = self.bellman.ceiling, self.bellman.floor
        plain = [np.where(top, backward, forward), np.where(bottom, forward, backward), second]
        missing = np.array([_applied(each, values) for each in (self.rising, self.falling, self.second)]) - plain
        missing[2] *= ~(top | bottom)
        return missing

    def _best(self, agents: AgentState, plan: Plan, missing: np.ndarray) -> tuple[Dynamics, np.ndarray]:
        self.bellman.terms, self.bellman.bends = missing[:2], missing[2]
        return self.bellman.improve(agents, plan)

    def _at_rest(self, upwind: GridEquilibrium) -> tuple[Plan, Dynamics]:
        """Solve H = 0. Where the corrections cycle at a kink, the value with the smallest one stands."""
        start, rises = upwind.plan.value, self.norm.rises

        def improved(change: np.ndarray) -> tuple[Plan, Dynamics]:
            plan = dataclasses.replace(upwind.plan, value=start + rises * change)
            dynamics, slope = self._best(upwind.agents, plan, self._missing(plan.value))
            return Plan(self.bellman.evaluate(dynamics), dynamics.control, slope), dynamics

        def corrected(change: np.ndarray) -> np.ndarray:
            return (improved(change)[0].value - start) / rises

        return improved(fixed_point(corrected, 0 * start, tolerance=SETTLED, steps=MOST_CORRECTIONS)[0])

    def _viscous(self, dynamics: Dynamics) -> Generator:
        """Return the generator with some diffusion where the drift turns round, or would leave a limit.

        Where agents stand still nothing ties a node to its neighbours, and Newton's step would put a spike there.
        """
        grid, drift, variance = self.grid, dynamics.drift.copy(), dynamics.variance.copy()
        for d in range(len(grid.axes)):
            table = dynamics.drift[..., d].reshape(-1, *grid.shape)
            up, down = (
                gaussian_filter1d(np.maximum(side * table, 0), SMOOTHED, 1 + d, mode="nearest").reshape(len(drift), -1)
                for side in (1, -1)
            )
            variance[..., d] += 2 * np.minimum(up, down) * np.minimum(grid.above, grid.below)[:, d]
            for held, speed, pick in ((self.bellman.floor, up, np.maximum), (self.bellman.ceiling, -down, np.minimum)):
                drift[:, held[:, d], d] = pick(drift[..., d], speed)[:, held[:, d]]
        return Generator(grid, dynamics._replace(drift=drift, variance=variance), births=False)

    def solved(
        self, moves: np.ndarray, agents: AgentState, flow: np.ndarray | float, rate: np.ndarray | float, steps: int
    ) -> np.ndarray:
        """Return moves v [aggregate state, node] after some steps towards H(rest + v) + flow = rate v.

        The first steps overshoot beside a limit, where differences of high order would then swing.
        """
        plan, most = dataclasses.replace(self.plan, value=self.rest + moves), MOST_CORRECTED * self.norm.slopes
        first = missing = self._missing(plan.value)
        for count in range(steps):
            if count >= UNCORRECTED * steps:
                missing = self._missing(plan.value)
                missing[:2] = np.clip(missing[:2], first[:2] - most, first[:2] + most)
            dynamics, slope = self._best(agents, plan, missing)
            payoff, discount, value = dynamics.payoff[..., 0], dynamics.discount[..., 0], plan.value
            residual = payoff - discount * value + Generator(self.grid, dynamics, births=False).backward(value)
            step = self._viscous(dynamics).solve(discount + rate, residual + flow - rate * (value - self.rest))
            plan = Plan(value + step, dynamics.control, slope)
        return plan.value - self.rest


def _applied(matrices: list[sparse.csr_array], values: np.ndarray) -> np.ndarray:
    """Return the differences [table, node, matrix] of values [table, node]."""
    return np.stack([(each @ values.T).T for each in matrices], -1)
