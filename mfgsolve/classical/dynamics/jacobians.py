"""The upwind scheme, linearised around a stationary equilibrium, and its sequence-space Jacobians.

A path of *inputs* u (the assumed vector, then the exogenous one) moves the value v, the masses g and the gaps y. With
implicit steps of length h,

    (discount + 1 / h - A) v[k] = v[k + 1] / h + B u[k],
    (1 / h - A') g[k + 1]       = g[k] / h + C v[k] + D u[k],
    y[k]                        = E g[k + 1] + F v[k] + G u[k].
"""

from __future__ import annotations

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
#: Sets of values are nudged together, as many as have this number of nodes in all.
NODES_AT_ONCE = 100_000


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


def _half_change(array: np.ndarray) -> np.ndarray:
    """Return half the change from the second half of an array to the first."""
    return np.subtract(*np.split(array, 2)) / 2


def _derivative(slopes: np.ndarray, felt: np.ndarray, blind: bool) -> sparse.csr_array:
    """Return the matrix [node x entry, node] of slopes [set, node, entry] in the values that are `felt` [set, node].

    If it is `blind`, each row sums to zero.
    """
    _, size, width = slopes.shape
    sets, nodes, entries = np.nonzero(slopes)
    found, rows, shape = slopes[sets, nodes, entries], nodes * width + entries, (size * width, size)
    matrix = sparse.csr_array((found, (rows, felt[sets, nodes])), shape)
    return matrix - sparse.csr_array((found, (rows, nodes)), shape) if blind else matrix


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

    def _respond(self, agents: AgentState, value: np.ndarray) -> tuple[Generator, Dynamics]:
        """Return the best response to values [aggregate state, node] near rest, and its generator. Stops are held."""
        dynamics = self.bellman.improve(agents, Plan(value, self.at.plan.control, self.at.plan.slope), held=True)[0]
        return Generator(self.grid, dynamics), dynamics

    def _exogenous_scale(self) -> np.ndarray:
        primitives = self.compiled.primitives
        fixed = np.abs(self.at.exogenous[len(primitives.moving) :]) + 1e-2
        return np.append(np.ptp(primitives.bounds(), axis=0), fixed)

    def _loadings(self, exogenous: np.ndarray, prices: np.ndarray, steps: np.ndarray) -> Loadings:
        """Return central differences, from the second half of some aggregate states to the first."""
        grid, agents = self.grid, self.compiled.agents(self.grid, exogenous, prices)
        value = np.repeat(self.at.plan.value, len(prices), 0)
        generator, dynamics = self._respond(agents, value)
        expected = Generator(grid, dynamics, births=False).backward(value)
        flow = dynamics.payoff[..., 0] - dynamics.discount[..., 0] * value + expected
        masses, control = generator.forward(self.at.mass[None]), dynamics.control.reshape(len(value), -1)
        changes = [_half_change(part) for part in (flow, masses, control)]
        if self.stops:
            flow, control = self.stops.by_input(agents)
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

    def _value_nudges(self) -> np.ndarray:
        """Return a change in each node's value that is small beside the differences which it disturbs."""
        grid, structure, value = self.grid, self.compiled.structure, self.at.plan.value[0]
        forward, backward, second = grid.differences(value)
        cells = np.minimum(grid.above, grid.below)
        steps = np.maximum(np.abs(forward), np.abs(backward)) * cells
        if structure.curvature:
            steps = np.where(second != 0, np.minimum(steps, np.abs(second) * cells**2), steps)
        steps = steps[:, list(structure.controlled)].min(-1, initial=np.ptp(value) or 1.0)
        return np.maximum(NUDGE * steps, 1e-11 * np.abs(value)) + 1e-300

    def _sources(self) -> np.ndarray:
        """Return sets of values that can be nudged at once, as the one that each node feels: [set, node].

        A choice reads the node's own value and its neighbours', and where switches are chosen, other discrete states'.
        """
        grid, nodes = self.grid, np.arange(self.grid.size)
        offsets = np.array([0, *grid.strides, *(-stride for stride in reversed(grid.strides))])
        colour = np.arange(1, len(grid.axes) + 1) @ np.array(np.unravel_index(nodes, grid.shape))[:-1]
        sources = nodes + offsets[(np.arange(len(offsets))[:, None] - colour) % len(offsets)]
        if self.compiled.structure.reads_values:
            sources = np.vstack([sources - grid.state + state for state in range(grid.states)])
        return sources

    def _by_value(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Return the derivatives of the masses' drift and of the control in the values."""
        at, size, nodes = self.at, self.grid.size, np.arange(self.grid.size)
        nudges, sources = self._value_nudges(), self._sources()
        # A rise in all values alike moves nothing, but a nudge may cross a node's change of direction. A shock to
        # discounting raises values by thousands of times their differences, and would magnify that error as much.
        blind = not self.stops and VALUE not in self.compiled.structure.unknowns
        masses, control = sparse.csr_array((size, size)), sparse.csr_array((at.dynamics.control.size, size))
        for felt in np.array_split(sources, min(-(-sources.size // NODES_AT_ONCE), len(sources))):
            moves = nudges * (felt == nodes)
            agents = self.compiled.agents(at.grid, *(np.tile(p, (2 * len(felt), 1)) for p in (at.exogenous, at.prices)))
            generator, dynamics = self._respond(agents, at.plan.value + np.vstack([moves, -moves]))
            felt = felt.clip(0, size - 1)
            rates = np.stack([_half_change(each) for each in generator.diagonals.values()], -1)
            # A rate takes mass from its node to the one at its offset.
            origins = np.repeat(nodes, rates.shape[-1])
            targets = (origins + np.tile(list(generator.diagonals), size)).clip(0, size - 1)
            moved = sparse.eye_array(size, format="csc")
            flows = _derivative(rates * (at.mass / nudges[felt])[..., None], felt, blind)
            masses += (moved[:, targets] - moved[:, origins]) @ flows
            control += _derivative(_half_change(dynamics.control) / nudges[felt][..., None], felt, blind)
        if self.stops:
            by_stops = self.stops.by_value()
            masses, control = masses + self.stops.masses @ by_stops, control + by_stops
        # Rounding would let a little mass appear, which a lasting change piles up without bound.
        return masses - sparse.diags_array(masses.sum(0)), control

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

    def _respond(self, agents: AgentState, value: np.ndarray) -> tuple[Generator, Dynamics]:
        (generator, dynamics), grid, stuck = super()._respond(agents, value), self.grid, self._stuck
        if stuck.size:
            (axis,) = self.compiled.structure.controlled
            some = agents._replace(x=agents.x[:, stuck], indicator=agents.indicator[:, stuck])
            slopes, curvatures = grid.slopes(value)[:, stuck], grid.differences(value)[2][:, stuck]
            control, flow = self.compiled.respond(self.compiled.valued(some, value[:, stuck]), slopes, curvatures)
            dynamics.control[:, stuck, : control.shape[-1]] = control
            rate = flow.drift[..., axis] / (grid.above + grid.below)[stuck, axis]
            generator.diagonals[grid.strides[axis]][:, stuck] += rate
            generator.diagonals[-grid.strides[axis]][:, stuck] -= rate
        return generator, dynamics
