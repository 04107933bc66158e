"""The upwind scheme, linearised around a stationary equilibrium, and its sequence-space Jacobians.

A path of *inputs* u (the assumed vector, then the exogenous one) moves the value v, the masses g and the gaps y. With
implicit steps of length h,

    (discount + 1 / h - A) v[k] = v[k + 1] / h + B u[k],
    (1 / h - A') g[k + 1]       = g[k] / h + C v[k] + D u[k],
    y[k]                        = E g[k + 1] + F v[k] + G u[k].
"""

from __future__ import annotations

import itertools
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.classical.dynamics.stop_slopes import StopSlopes
from mfgsolve.classical.stationary.agent_problem import Bellman, Plan
from mfgsolve.classical.stationary.kinks import find_kinks
from mfgsolve.classical.stationary.market_clearing import GridEquilibrium, free_entries, gap_slopes
from mfgsolve.economies.variables import Forward
from mfgsolve.equations.records import AgentState
from mfgsolve.equations.structure import VALUE
from mfgsolve.grids.generator import Dynamics, Generator
from mfgsolve.grids.resolvent import Resolvent

#: The relative size of the central differences.
NUDGE = 1e-5


class Loadings(NamedTuple):
    """What some inputs do at given values: to the payoff (B), to the masses' drift (D) and to the control."""

    flow: np.ndarray
    masses: np.ndarray
    control: np.ndarray

    def of(self, columns: np.ndarray) -> Loadings:
        """Return those of some inputs."""
        return Loadings(*(part[:, columns] for part in self))


class Unknowns:
    """The entries of the inputs that equilibrium determines along a path: all the assumed but constants, and stocks."""

    def __init__(self, compiled: CompiledEconomy, at: GridEquilibrium) -> None:
        primitives, size = compiled.primitives, len(at.assumed)
        #: Which gaps must close, and the places of the unknowns among the inputs.
        self.rows = np.flatnonzero(free_entries(compiled, constants=False))
        self.columns = np.where(self.rows < size, self.rows, self.rows + len(primitives.shocks))
        self.scale, self.gap_scale = (each[self.rows] for each in (at.scale, at.gap_scale))
        ahead = [False] * compiled.moment_count + [isinstance(each, Forward) for each in primitives.solved]
        self.forward = np.array(ahead + [False] * len(primitives.stocks), bool)[self.rows]
        self.stock = self.rows >= size

    def drifts(
        self, path: np.ndarray, steps: np.ndarray, first: np.ndarray | float, last: np.ndarray | float
    ) -> np.ndarray:
        """Return what the gaps must equal along a path [step, unknown]: a rate of change, or zero."""
        ends = [np.broadcast_to(each, path[:1].shape) for each in (first, last)]
        changes = np.diff(np.vstack([ends[0], path, ends[1]]), axis=0)
        return (self.stock * changes[:-1] + self.forward * changes[1:]) / steps[:, None]


class Linearisation:
    """Holds the matrices above: B is `flow`, C and D move masses, and E, F and G read the gaps that must close."""

    def __init__(self, compiled: CompiledEconomy, at: GridEquilibrium) -> None:
        self.compiled, self.at, self.grid, self.unknowns = compiled, at, at.grid, Unknowns(compiled, at)
        self.bellman = Bellman(compiled, at.grid)
        self.inputs = np.append(at.assumed, at.exogenous)
        dynamics = self.bellman.improve(at.agents, at.plan)[0]
        self.agent, self.population = Generator(at.grid, dynamics, births=False), Generator(at.grid, dynamics)
        self.discount = dynamics.discount[..., 0]
        by_mass, by_exogenous, by_assumed, by_control = (
            part[self.unknowns.rows] for part in gap_slopes(compiled, at.snapshot)
        )
        self.stops = StopSlopes(compiled, at) if compiled.primitives.stops else None
        self.loadings = self._by_input()
        self.flow, self.masses_by_input, self.control_by_input = self.loadings
        self.masses_by_value, self.control_by_value = self._by_value()
        self.gaps_by_mass, self.gaps_by_value = by_mass, by_control @ self.control_by_value
        #: The derivatives of the gaps in the control, and in the inputs while the control is held.
        self.gaps_by_control, self.direct = by_control, np.hstack([by_assumed, by_exogenous])
        self.gaps_by_input = self.direct + by_control @ self.control_by_input
        self._resolvents: dict[float, tuple[Resolvent, Resolvent]] = {}

    def _changes(
        self, exogenous: np.ndarray, prices: np.ndarray, values: np.ndarray
    ) -> tuple[list[np.ndarray], dict[int, np.ndarray]]:
        """Return half the change in the Hamiltonian, the flows and the control, from the second half of some aggregate
        states to the first, and that in the generator's diagonals. The values move by plus `values` in the first half,
        and by minus in the second.
        """
        at = self.at
        value = at.plan.value + np.vstack([values, -values])
        agents = self.compiled.agents(at.grid, exogenous, prices)
        dynamics = self.bellman.improve(agents, Plan(value, at.plan.control, at.plan.slope), held=True)[0]
        generator = Generator(at.grid, dynamics, births=False)
        flow = dynamics.payoff[..., 0] - dynamics.discount[..., 0] * value + generator.backward(value)
        masses, control = self._motion(agents, value, dynamics)

        def half(part: np.ndarray) -> np.ndarray:
            return np.subtract(*np.split(part, 2)) / 2

        rates = {offset: half(part) for offset, part in generator.diagonals.items()}
        return [half(part) for part in (flow, masses, control.reshape(len(value), -1))], rates

    def _motion(self, agents: AgentState, value: np.ndarray, dynamics: Dynamics) -> tuple[np.ndarray, np.ndarray]:
        """Return the drift of the stationary masses, and the control."""
        return Generator(self.grid, dynamics).forward(self.at.mass[None]), dynamics.control

    def _exogenous_scale(self) -> np.ndarray:
        primitives = self.compiled.primitives
        fixed = np.abs(self.at.exogenous[len(primitives.moving) :]) + 1e-2
        return np.append(np.ptp(primitives.bounds(), axis=0), fixed)

    def _loadings(self, exogenous: np.ndarray, prices: np.ndarray, steps: np.ndarray) -> Loadings:
        changes = self._changes(exogenous, prices, np.zeros((len(steps), self.grid.size)))[0]
        if self.stops:
            flow, control = self.stops.by_input(self.compiled.agents(self.grid, exogenous, prices))
            changes = [old + new for old, new in zip(changes, (flow, (self.stops.masses @ control.T).T, control))]
        return Loadings(*(part.T / steps for part in changes))

    def _by_input(self) -> Loadings:
        size = len(self.at.assumed)
        steps = NUDGE * np.append(self.at.scale[:size], self._exogenous_scale())
        assumed, exogenous = np.split(self.inputs + np.vstack([np.diag(steps), -np.diag(steps)]), [size], 1)
        return self._loadings(exogenous, self.compiled.prices(exogenous, assumed), steps)

    def by_price(self) -> Loadings:
        """Return the loadings of all that agents read, each alone: the shocks and stocks, and then the prices."""
        at, moving = self.at, len(self.compiled.primitives.moving)
        scale = np.append(self._exogenous_scale(), np.maximum(np.abs(at.prices), self.compiled.primitives.rho))
        moves = np.delete(np.diag(NUDGE * scale), np.s_[moving : len(at.exogenous)], 0)
        moved = np.append(at.exogenous, at.prices) + np.vstack([moves, -moves])
        return self._loadings(moved[:, : len(at.exogenous)], moved[:, len(at.exogenous) :], moves.sum(1))

    def _by_value(self) -> list[sparse.csr_array]:
        """Differentiate in many values at once. A node's flows depend only on values at most two nodes away."""
        grid, value, period = self.grid, self.at.plan.value[0], 5
        index = np.indices(grid.shape).reshape(len(grid.shape), -1)
        forward, backward, second = grid.differences(value)
        # Each nudge is small beside the differences that it disturbs.
        cells = np.minimum(grid.above, grid.below)
        steps = np.maximum(np.abs(forward), np.abs(backward)) * cells
        if self.compiled.structure.curvature:
            steps = np.where(second != 0, np.minimum(steps, np.abs(second) * cells**2), steps)
        steps = steps[:, list(self.compiled.structure.controlled)].min(-1, initial=np.ptp(value) or 1.0)
        sizes = np.maximum(NUDGE * steps, 1e-11 * np.abs(value)) + 1e-300
        # Unless switches read them, those of other discrete states do not count either.
        states = [grid.state]
        if self.compiled.structure.reads_values:
            states = [np.full(grid.size, state) for state in range(grid.states)]
        colours = list(itertools.product(np.ndindex(*[period] * len(grid.axes)), states))
        sources, moves = [], np.zeros((len(colours), grid.size))
        for move, (offsets, state) in zip(moves, colours):
            nearest = [i + (offset - i + 2) % period - 2 for i, offset in zip(index, offsets)]
            sources.append(np.ravel_multi_index([*nearest, state], grid.shape, mode="clip"))
            chosen = np.all([grid.state == state, *(i == near for i, near in zip(index, nearest))], 0)
            move[chosen] = sizes[chosen]
        matrices = []
        exogenous, prices = (np.tile(part, (2 * len(moves), 1)) for part in (self.at.exogenous, self.at.prices))
        changes, rates = self._changes(exogenous, prices, moves)
        for change in changes[1:]:
            columns = np.repeat(sources, change.shape[1] // grid.size, 1)
            rows = np.broadcast_to(np.arange(change.shape[1]), change.shape)
            entries = ((change / sizes[columns]).ravel(), (rows.ravel(), columns.ravel()))
            matrices.append(sparse.csr_array(entries, shape=(change.shape[1], grid.size)))
        if self.stops:
            control = self.stops.by_value()
            matrices = [matrices[0] + self.stops.masses @ control, matrices[1] + control]
        elif VALUE not in self.compiled.structure.unknowns:
            errors = {offset: np.sum(part / sizes[sources], 0) for offset, part in rates.items()}
            matrices = self._blind_to_levels(matrices, errors)
        # Rounding would let a little mass appear, which a lasting change piles up without bound.
        matrices[0] -= sparse.diags_array(matrices[0].sum(0))
        return matrices

    def _blind_to_levels(
        self, matrices: list[sparse.csr_array], rates: dict[int, np.ndarray]
    ) -> list[sparse.csr_array]:
        """Return the derivatives less their reply to a rise in all values alike, which is `rates` on the diagonals.

        It moves nothing, but a nudge may cross a node's change of direction. A shock to discounting raises values by
        thousands of times their differences, and would magnify that error as much.
        """
        (masses, control), size = matrices, self.grid.size
        flows = np.array(list(rates.values())) * self.at.mass
        moved = sparse.dia_array(([-flows.sum(0), *flows], [0, *(-offset for offset in rates)]), (size, size))
        rows = np.arange(control.shape[0])
        own = sparse.csr_array((control.sum(1), (rows, rows * size // len(rows))), control.shape)
        return [(masses - moved).tocsr(), control - own]

    def resolvents(self, step: float) -> tuple[Resolvent, Resolvent]:
        """Return the solvers of one step of values and one of masses."""
        if step not in self._resolvents:
            self._resolvents = {
                step: (Resolvent(self.agent, self.discount + 1 / step), Resolvent(self.population, 1 / step))
            }
        return self._resolvents[step]

    def propagate(
        self, inputs: np.ndarray, step: float, start: np.ndarray | float = 0.0
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the changes in values [step, node], masses [date, node] and gaps [step, unknown] along a path."""
        (backward, forward) = self.resolvents(step)
        count = len(inputs)
        values, masses = np.zeros((2, count + 1, self.grid.size))
        flows, masses[0] = inputs @ self.flow.T, start
        for k in reversed(range(count)):
            values[k] = backward.solve(values[k + 1] / step + flows[k])
        sources = (self.masses_by_value @ values[:-1].T).T + inputs @ self.masses_by_input.T
        for k in range(count):
            masses[k + 1] = forward.solve(masses[k] / step + sources[k], forward=True)
        gaps = masses[1:] @ self.gaps_by_mass.T + values[:-1] @ self.gaps_by_value.T + inputs @ self.gaps_by_input.T
        return values[:-1], masses, gaps

    def jacobian(self, step: float, count: int) -> np.ndarray:
        """Return the derivative of the gaps in the unknowns, [step, gap, step, unknown].

        This is the fake news algorithm of Auclert, Bardóczy, Rognlie and Straub (2021). One backward pass gives the
        effect on masses of news about each later date, and one forward pass what each gap expects of those masses.
        """
        (backward, forward), columns = self.resolvents(step), self.unknowns.columns
        size = len(columns)
        values, expected = np.zeros((2, count, size, self.grid.size))
        value, expectation = self.flow[:, columns], self.gaps_by_mass.T
        for k in range(count):
            value = backward.solve(value)
            expectation = forward.solve(expectation)
            values[k], expected[k] = value.T, expectation.T
            value, expectation = value / step, expectation / step
        news = values.reshape(count * size, -1).T
        sources = self.masses_by_value @ news
        sources[:, :size] += self.masses_by_input[:, columns]
        matrix = expected.reshape(count * size, -1) @ sources
        matrix[:size] += self.gaps_by_value @ news
        matrix[:size, :size] += self.gaps_by_input[:, columns]
        matrix = matrix.reshape(count, size, count, size)
        for k in range(1, count):
            matrix[k, :, 1:] += matrix[k - 1, :, :-1]
        return matrix

    def uneven_jacobian(self, steps: np.ndarray) -> np.ndarray:
        """Return the same for steps of any lengths, by following a change in each unknown at each date."""
        columns, count = self.unknowns.columns, len(steps)
        size = len(columns)
        values, matrix = np.zeros((count + 1, self.grid.size, count * size)), np.zeros((count, size, count * size))
        for k in reversed(range(count)):
            right = values[k + 1, :, k * size :] / steps[k]
            right[:, :size] += self.flow[:, columns]
            values[k, :, k * size :] = Resolvent(self.agent, self.discount + 1 / steps[k]).solve(right)
        masses = values[-1]
        for k, step in enumerate(steps):
            right, now = masses / step + self.masses_by_value @ values[k], slice(k * size, (k + 1) * size)
            right[:, now] += self.masses_by_input[:, columns]
            masses = Resolvent(self.population, 1 / step).solve(right, forward=True)
            matrix[k] = self.gaps_by_mass @ masses + self.gaps_by_value @ values[k]
            matrix[k, :, now] += self.gaps_by_input[:, columns]
        return matrix.reshape(count, size, count, size)


class SmoothLinearisation(Linearisation):
    """That of the economy itself, where the upwind scheme's differs from it.

    The scheme holds agents still for a cell or two around a level that they save towards, whatever a small shock does.
    Most agents may be there, and then the error hardly falls with the spacing. So here they follow the central slope.
    At a kink in the drift, or between two accounts, agents truly stand still.
    """

    @cached_property
    def _stuck(self) -> np.ndarray:
        at, grid, controlled = self.at, self.grid, self.compiled.structure.controlled
        if (
            len(controlled) != 1
            or find_kinks(self.compiled, grid, at.exogenous, at.prices, at.mass @ at.dynamics.control[0]).drift
        ):
            return np.zeros(0, int)
        still, d = at.dynamics.drift[0, :, controlled[0]] == 0, controlled[0]
        return np.flatnonzero(still & np.isfinite(grid.above + grid.below)[:, d])

    def _motion(self, agents: AgentState, value: np.ndarray, dynamics: Dynamics) -> tuple[np.ndarray, np.ndarray]:
        (masses, control), grid, stuck = super()._motion(agents, value, dynamics), self.grid, self._stuck
        if stuck.size:
            (d,), some = (
                self.compiled.structure.controlled,
                agents._replace(x=agents.x[:, stuck], indicator=agents.indicator[:, stuck]),
            )
            control[:, stuck, : self.compiled.structure.controls], flow = self.compiled.respond(
                some, grid.slopes(value)[:, stuck], grid.differences(value)[2][:, stuck]
            )
            flux = self.at.mass[stuck] * flow.drift[..., d] / (grid.above + grid.below)[stuck, d]
            masses[:, stuck + grid.strides[d]] += flux
            masses[:, stuck - grid.strides[d]] -= flux
        return masses, control
