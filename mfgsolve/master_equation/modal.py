"""The master equation in modes, with the conditions of the aggregate variables.

For the variables and the coefficients y(S), and the generator L of the aggregate state S, the equations are

    0 = own(y, S) + mass L y.

A coefficient's row of `own` is H on the grid of the modes, times that mode's test function. A variable's is its
condition. Only L y takes derivatives of the networks.
"""

from __future__ import annotations

import copy
from collections.abc import Hashable
from typing import NamedTuple

import keras
import numpy as np
import tensorflow as tf

from mfgsolve.equations.control import hamiltonian, optimal_control
from mfgsolve.equations.records import AgentState, AggregateState
from mfgsolve.master_equation.conditions import Markets, aggregate_equations, prices_at
from mfgsolve.master_equation.derivatives import STEP, Curves
from mfgsolve.master_equation.stencil import Batch, Pace, stencil_at
from mfgsolve.master_equation.temporary_equilibrium import Cleared, TemporaryEquilibrium
from mfgsolve.modes.axes import fitted, interpolated
from mfgsolve.modes.basis import Basis
from mfgsolve.modes.function import LEAST_SHARE, ModalFunction, room_to_leave
from mfgsolve.modes.scheme import Edge
from mfgsolve.trial.function import Inputs

#: The step of the derivatives in a variable, as a share of its spread.
NUDGE = 1e-4


class Tests(keras.Model):
    """What the equations need of the modes.

    Attributes
    ----------
    tables
        Their values, slopes and curvatures, and the splines of the values, [mode, node, column].
    functions
        The test functions, [node, mode].
    mass, leaps
        Those times the modes, and times what switches and jumps at rest do to the modes.
    """

    SHARED = True

    def __init__(self, count: int, rest: np.ndarray) -> None:
        super().__init__(name="tests", dtype="float64")
        self.tables = self.add_weight((count, *rest.shape), "zeros", trainable=False, name="tables")
        self.functions = self.add_weight((len(rest), count), "zeros", trainable=False, name="functions")
        self.mass = self.add_weight((count, count), "zeros", trainable=False, name="mass")
        self.leaps = self.add_weight((count, count), "zeros", trainable=False, name="leaps")
        self.built = True

    def structure(self) -> Hashable:
        """Return all that a traced graph depends on, besides the weights."""
        return tuple(self.tables.shape)


class Linearised(NamedTuple):
    """The equations around the networks' `present` y [aggregate state, entry].

    `own` has the terms without L, and `jacobian` their derivatives. `residual` is H [aggregate state, node]. The
    aggregate state moves along the `curves`, and jumps to the `switches` at their `rates`.
    """

    present: tf.Tensor
    own: tf.Tensor
    jacobian: tf.Tensor
    residual: tf.Tensor
    curves: Curves
    rates: tf.Tensor
    switches: Inputs


def _tables(basis: Basis, values: np.ndarray) -> np.ndarray:
    scheme = basis.scheme
    return np.dstack([scheme.tables(values), fitted(scheme.axes, values).reshape(values.shape)])


class ModalEquation:
    """Evaluates the equations of a temporary equilibrium whose unknowns are in modes."""

    TRACED = ("temporary", "trial", "tests", "rest", "edges")

    def __init__(self, temporary: TemporaryEquilibrium, trial: ModalFunction, basis: Basis) -> None:
        self.temporary, self.trial, self.basis = temporary, trial, basis
        self.rest = _tables(basis, basis.scheme.rest[None])[0]
        self.edges = basis.scheme.edges()
        self.tests = Tests(trial.modes.sizes.shape[0], self.rest)

    def follow_modes(self) -> None:
        """Make the tests those of the present modes."""
        modes = self.trial.modes.values.numpy()
        functions = self.basis.tests(modes)
        self.tests.tables.assign(_tables(self.basis, modes))
        self.tests.functions.assign(functions)
        self.tests.mass.assign((modes @ functions).T)
        self.tests.leaps.assign(functions.T @ (self.basis.scheme.leaps @ modes.T))

    def mass(self) -> tf.Tensor:
        """Return the matrix on L y. A price has no row in it."""
        forward = self.temporary.variables.forward
        own = np.diag(np.pad(np.array(forward, float), (0, self.tests.mass.shape[0])))
        return own + tf.pad(self.tests.mass, [[len(forward), 0]] * 2)

    def solved(self, exogenous: tf.Tensor, code: tf.Tensor) -> tf.Tensor:
        """Return y, on the last axis."""
        variables, coefficients = self.temporary.variables, self.trial.coefficients(exogenous, code)
        if not variables.count:
            return coefficients
        return tf.concat([variables(exogenous, code)[..., : variables.count], coefficients], -1)

    def _with(self, trial: ModalFunction) -> TemporaryEquilibrium:
        other = copy.copy(self.temporary)
        other.trial = trial
        return other

    def linearised(self, batch: Batch, pace: Pace) -> Linearised:
        """Clear markets, and return all that a step holds fixed."""
        temporary, count = self.temporary, self.temporary.variables.count
        state = temporary.settle(AggregateState(batch.exogenous, batch.population))
        moving = stencil_at(self._with(self.trial.without_limits()), batch, state, temporary.members(state), pace=pace)
        present = self.solved(state.exogenous, state.code)
        residual, own, jacobian = self._agents(state, moving.markets, present[..., count:])
        if moving.markets is not None:
            conditions, slopes = self._conditions(state, moving.markets, moving.curves.base, present[..., count:])
            own, jacobian = tf.concat([conditions, own], 1), tf.concat([slopes, jacobian], 1)
        curves = moving.curves.part(slice(batch.x.shape[-1], None))
        return Linearised(present[:, 0], own, jacobian, residual, curves, moving.switch_rates, moving.switches)

    def _signed(self, slope: tf.Tensor) -> tf.Tensor:
        """Return slopes that keep their known signs."""
        signs = np.array(self.temporary.structure.signs, float)
        least = LEAST_SHARE * self.rest[:, 1 : 1 + len(signs)]
        return tf.where(signs * (slope - least) < 0, least, slope)

    def _hamiltonian(
        self, agents: AgentState, tables: tf.Tensor, control: tf.Tensor, replies: list[tf.Tensor]
    ) -> tuple[tf.Tensor, tf.Tensor, list[tf.Tensor]]:
        """Return H [aggregate state, node], and the factors on the columns of the tables in it."""
        primitives, grid, axes = self.temporary.primitives, self.trial.grid, len(self.trial.axes)
        value, slope, curvature, spline = tf.split(tables, [1, axes, axes, 1], -1)
        by_state = tf.reshape(value, [value.shape[0], -1, grid.states])
        flow = primitives.flow(control, agents)
        events = primitives.compact_events(agents, tf.repeat(by_state, grid.states, 1))
        total = hamiltonian(flow, slope, curvature) + events.surplus - events.discount * value
        rates = tf.reshape(events.rates, [events.rates.shape[0], -1, grid.states, grid.states])
        if rates.shape[0] == 1:
            arrivals = tf.einsum("njk,bnk->bnj", rates[0], by_state)
        else:
            arrivals = tf.reduce_sum(rates * by_state[:, :, None], -1)
        total += tf.reshape(arrivals - tf.reduce_sum(rates, -1) * by_state, value.shape)
        for j in range(self.temporary.structure.jumps):
            landed = interpolated(self.trial.axes, tf.reshape(spline, by_state.shape), events.jump_targets[..., j, :])
            own = tf.reduce_sum(landed * agents.indicator, -1, keepdims=True)
            total += events.jump_rates[..., j : j + 1] * (own - value)
        total, holding = total[..., 0], []
        for edge, reply in zip(self.edges, replies):
            away = edge.inward * flow.drift[..., edge.axis]
            here = tf.gather(away, edge.nodes, axis=1) - edge.inward * edge.leaks
            room = room_to_leave(here, tf.gather(away, edge.inside, axis=1))
            error = edge.inward * (room - here) / reply
            excused = edge.slack / (edge.slack + tf.abs(error) + 1e-300)
            total += tf.matmul(error * (1 - excused), edge.sources)
            holding.append(tf.cast(room != here, tf.float64) * (1 - excused**2))
        return total, tf.concat([-events.discount, flow.drift] + [flow.variance / 2] * self._diffuses, -1), holding

    def _replies(self, edge: Edge, agents: AgentState, slope: tf.Tensor, curvature: tf.Tensor) -> tf.Tensor:
        """Return the derivative [aggregate state, node] of the drift on a limit in the slope there."""
        twice, primitives = np.tile(edge.nodes, 2), self.temporary.primitives
        x, indicator, slope, curvature = (tf.gather(part, twice, axis=1) for part in (*agents[:2], slope, curvature))
        agents, nudges = agents._replace(x=x, indicator=indicator), NUDGE * edge.sizes
        slope += tf.concat([nudges, 0 * nudges], 0)[:, None] * np.eye(slope.shape[-1])[edge.axis]
        drift = primitives.flow(optimal_control(primitives, slope, curvature, agents), agents).drift[..., edge.axis]
        return tf.maximum(tf.subtract(*tf.split(drift, 2, 1)) / nudges, 1e-100)

    @property
    def _diffuses(self) -> bool:
        return bool(self.temporary.structure.diffusing)

    def _agents(
        self, state: Cleared, markets: Markets | None, coefficients: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """Return H, the coefficients' rows, and their derivatives in y. The best control is held in those."""
        grid, axes, variables = self.trial.grid, len(self.trial.axes), self.temporary.variables
        modes, tests = tf.convert_to_tensor(self.tests.tables), tf.convert_to_tensor(self.tests.functions)
        agents = state.agents(*(tf.convert_to_tensor(part[None]) for part in (grid.x, grid.indicator)))
        tables = self.rest + tf.tensordot(coefficients[:, 0], modes, 1)
        slope, curvature = self._signed(tables[..., 1 : 1 + axes]), tables[..., 1 + axes : -1]
        tables = tf.concat([tables[..., :1], slope, tables[..., 1 + axes :]], -1)
        control = optimal_control(self.temporary.primitives, slope, curvature, agents)
        replies = [self._replies(edge, agents, slope, curvature) for edge in self.edges]
        residual, factors, holding = self._hamiltonian(agents, tables, control, replies)
        rows = tf.matmul(residual, tests)

        products = tests[:, None, :, None] * tf.transpose(modes[..., : factors.shape[-1]], [1, 2, 0])[:, :, None]
        slopes = [tf.tensordot(factors, products, 2) + self.tests.leaps]
        for edge, held in zip(self.edges, holding):
            on_edge = tf.gather(modes[..., 1 + edge.axis], edge.nodes, axis=1)
            slopes[0] -= tf.tensordot(
                held, tf.matmul(edge.sources, tests)[..., None] * tf.transpose(on_edge)[:, None], 1
            )
        for j in reversed(range(variables.count)):
            assert markets is not None
            nudge = NUDGE * variables.spreads[j]
            solved = markets.solved + nudge * np.eye(markets.solved.shape[-1])[j]
            moved = agents._replace(prices=prices_at(self.temporary, markets, state.exogenous, solved))
            change = tf.matmul(self._hamiltonian(moved, tables, control, replies)[0] - residual, tests)
            slopes.insert(0, change[..., None] / nudge)
        return residual, rows, tf.concat(slopes, -1)

    def _conditions(
        self, state: Cleared, markets: Markets, base: Inputs, coefficients: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the variables' rows, and their derivatives in y."""
        temporary, grid = self.temporary, self.temporary.member_grid()
        assert grid is not None
        x, indicator, _ = temporary.representation.crowd(state.population)
        lifts = self.trial.levels(state.agents(x[:, :: grid.states], indicator), state.code, grid.shape[:-1])
        markets = markets._replace(levels=lifts, level_slopes=tf.zeros_like(lifts)[..., None])
        solved, coefficients = tf.identity(markets.solved), tf.identity(coefficients)
        with tf.GradientTape(persistent=True, watch_accessed_variables=False) as tape:
            tape.watch([solved, coefficients])
            held = self._with(self.trial.holding(coefficients))
            rows = aggregate_equations(held, markets, base, solved, tf.zeros_like(markets.solved))
        slopes = []
        for row in rows:
            by_variable, by_mode = tape.gradient(row, [solved, coefficients], unconnected_gradients="zero")
            slopes.append(tf.concat([by_variable[..., : len(rows)], by_mode], -1))
        return tf.concat(rows, -1)[:, 0], tf.concat(slopes, 1)

    def _copies(self, part: tf.Tensor, count: int) -> tf.Tensor:
        """Return inputs [curve, aggregate state, 1, entry] as [curve, row, entry], with so many rows for each state."""
        return tf.repeat(part[:, :, 0], count, 1)

    def expected_drifts(self, at: Linearised) -> tuple[tf.Tensor, tf.Tensor]:
        """Return y and L y, by nested gradient tapes. Each entry has its own copy of the aggregate state."""
        (states, count), base = at.present.shape, at.curves.base
        curves = [[self._copies(part, count) for part in (a[None], b, c)] for a, b, c in list(zip(*at.curves))[1:3]]
        own, t = np.tile(np.eye(count), (states, 1)), tf.zeros_like(curves[0][1][..., :1])
        with tf.GradientTape(watch_accessed_variables=False) as outer:
            outer.watch(t)
            with tf.GradientTape(watch_accessed_variables=False) as inner:
                inner.watch(t)
                along = self.solved(*(a + t * (b + t * c) for a, b, c in curves)) * own
            slope = inner.gradient(along, t)
        drifts = tf.reshape(tf.reduce_sum(outer.gradient(slope, t), 0), [states, count]) / 2
        here = self.solved(base.exogenous, base.code)[:, 0]
        if at.rates.shape[1]:
            after = self.solved(at.switches.exogenous[:, :, 0], at.switches.code[:, :, 0])
            drifts += tf.reduce_sum(tf.transpose(at.rates, [1, 0, 2]) * (after - here), 0)
        return here, drifts

    def differenced(self, at: Linearised) -> tuple[tf.Tensor, tf.Tensor]:
        """Return y and L y [aggregate state, copy, entry] by differences, from one call on a copy for each entry."""
        (states, count), points = at.present.shape, []
        for base, first, second, after in list(zip(*at.curves, at.switches))[1:3]:
            sides = [base + side * STEP * (first + side * STEP * second) for side in (1, -1)]
            points.append(self._copies(tf.concat([base[None], *sides, after], 0), count))
        solved = tf.reshape(self.solved(*points), [-1, states, count, count])
        bends = tf.ones([2 * at.curves.first.code.shape[0], states], tf.float64) / (2 * STEP**2)
        rates = tf.concat([bends, tf.transpose(at.rates[..., 0])], 0)[..., None, None]
        return solved[0], tf.reduce_sum(rates * (solved[1:] - solved[0]), 0)
