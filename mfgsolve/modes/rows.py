"""The agents' rows of the master equation in modes: H of `scheme.py` as tensors, times each mode's test function."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import keras
import numpy as np
import tensorflow as tf

from mfgsolve.equations.control import hamiltonian, optimal_control
from mfgsolve.equations.records import AgentState
from mfgsolve.equations.tensors import own
from mfgsolve.modes.axes import fitted, interpolated
from mfgsolve.modes.basis import Basis
from mfgsolve.modes.function import LEAST_SHARE, ModalFunction, room_to_leave
from mfgsolve.modes.scheme import Edge

#: The relative step of the drift's derivative in the slope.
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


class Conduct(NamedTuple):
    """A value at the nodes, each [aggregate state, node, entry], and the best control there.

    `replies` has, for each limit, the derivative [aggregate state, node on it] of the drift in the slope.
    """

    value: tf.Tensor
    slope: tf.Tensor
    curvature: tf.Tensor
    spline: tf.Tensor
    control: tf.Tensor
    replies: list[tf.Tensor]


class Residual(NamedTuple):
    """H [aggregate state, node], and its derivatives at a fixed control.

    `local` has those in each node's own value, slopes and curvatures. For each limit, `holding` has the share of an
    error in the slope on it that counts.
    """

    values: tf.Tensor
    local: tf.Tensor
    holding: list[tf.Tensor]


class AgentRows:
    """Evaluates them for the modes that a function has."""

    TRACED = ("trial", "primitives", "structure", "tests", "rest", "edges")

    def __init__(self, trial: ModalFunction, basis: Basis) -> None:
        self.trial, self.basis, self.edges = trial, basis, basis.scheme.edges()
        self.primitives, self.structure = trial.baseline.primitives, trial.baseline.structure
        self.rest = self._tables(basis.scheme.rest[None])[0]
        self.tests = Tests(trial.modes.sizes.shape[0], self.rest)

    def _tables(self, values: np.ndarray) -> np.ndarray:
        return np.dstack([self.basis.scheme.tables(values), fitted(self.trial.axes, values).reshape(values.shape)])

    def follow_modes(self) -> None:
        """Make the tests those of the present modes."""
        modes = self.trial.modes.values.numpy()
        functions = self.basis.tests(modes)
        self.tests.tables.assign(self._tables(modes))
        self.tests.functions.assign(functions)
        self.tests.mass.assign((modes @ functions).T)
        self.tests.leaps.assign(functions.T @ (self.basis.scheme.leaps @ modes.T))

    def __call__(
        self, coefficients: tf.Tensor, exogenous: tf.Tensor, prices: tf.Tensor, nudged: Sequence[tf.Tensor]
    ) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor, list[tf.Tensor]]:
        """Return H, the rows, their derivatives in the coefficients, and their changes at each of some other prices."""
        grid, tests = self.trial.grid, tf.convert_to_tensor(self.tests.functions)
        agents = AgentState(
            tf.convert_to_tensor(grid.x[None]), tf.convert_to_tensor(grid.indicator[None]), exogenous, prices
        )
        conduct = self._conduct(agents, coefficients)
        residual = self._residual(agents, conduct)
        others = [self._residual(agents._replace(prices=each), conduct).values for each in nudged]
        changes = [tf.matmul(each - residual.values, tests) for each in others]
        return residual.values, tf.matmul(residual.values, tests), self._derivatives(residual), changes

    def _conduct(self, agents: AgentState, coefficients: tf.Tensor) -> Conduct:
        signs = np.array(self.structure.signs, float)
        tables = self.rest + tf.tensordot(coefficients[:, 0], self.tests.tables, 1)
        value, slope, curvature, spline = tf.split(tables, [1, len(signs), len(signs), 1], -1)
        least = LEAST_SHARE * self.rest[:, 1 : 1 + len(signs)]
        slope = tf.where(signs * (slope - least) < 0, least, slope)
        control = optimal_control(self.primitives, slope, curvature, agents)
        replies = [self._reply(edge, agents, slope, curvature) for edge in self.edges]
        return Conduct(value, slope, curvature, spline, control, replies)

    def _reply(self, edge: Edge, agents: AgentState, slope: tf.Tensor, curvature: tf.Tensor) -> tf.Tensor:
        twice, nudges = np.tile(edge.nodes, 2), NUDGE * edge.sizes
        x, indicator, slope, curvature = (tf.gather(part, twice, axis=1) for part in (*agents[:2], slope, curvature))
        agents = agents._replace(x=x, indicator=indicator)
        slope += tf.concat([nudges, 0 * nudges], 0)[:, None] * np.eye(slope.shape[-1])[edge.axis]
        flow = self.primitives.flow(optimal_control(self.primitives, slope, curvature, agents), agents)
        pushed, usual = tf.split(flow.drift[..., edge.axis], 2, 1)
        return tf.maximum((pushed - usual) / nudges, 1e-100)

    def _residual(self, agents: AgentState, conduct: Conduct) -> Residual:
        value, states = conduct.value, self.trial.states
        by_state = tf.reshape(value, [value.shape[0], -1, states])
        flow = self.primitives.flow(conduct.control, agents)
        events = self.primitives.compact_events(agents, tf.repeat(by_state, states, 1))
        total = hamiltonian(flow, conduct.slope, conduct.curvature) + events.surplus - events.discount * value
        total += tf.reshape(_switching(events.rates, by_state), value.shape)
        for j in range(self.structure.jumps):
            splines = tf.reshape(conduct.spline, by_state.shape)
            landed = own(interpolated(self.trial.axes, splines, events.jump_targets[..., j, :]), agents.indicator)
            total += events.jump_rates[..., j : j + 1] * (landed - value)
        on_limits = [_on_limit(edge, flow.drift, reply) for edge, reply in zip(self.edges, conduct.replies)]
        local = [-events.discount, flow.drift] + [flow.variance / 2] * bool(self.structure.diffusing)
        values = tf.add_n([total[..., 0], *(added for added, _ in on_limits)])
        return Residual(values, tf.concat(local, -1), [holding for _, holding in on_limits])

    def _derivatives(self, residual: Residual) -> tf.Tensor:
        """Return those of the rows [aggregate state, row, coefficient]. Switches and jumps are as at rest."""
        tests, modes = tf.convert_to_tensor(self.tests.functions), tf.transpose(self.tests.tables, [1, 2, 0])
        products = tests[:, None, :, None] * modes[:, : residual.local.shape[-1], None]
        total = tf.tensordot(residual.local, products, 2) + self.tests.leaps
        for edge, holding in zip(self.edges, residual.holding):
            slopes = tf.gather(modes[:, 1 + edge.axis], edge.nodes)
            total -= tf.tensordot(holding, tf.matmul(edge.sources, tests)[..., None] * slopes[:, None], 1)
        return total


def _switching(rates: tf.Tensor, values: tf.Tensor) -> tf.Tensor:
    """Return the expected change from switches in values [aggregate state, place, discrete state]."""
    rates = tf.reshape(rates, [rates.shape[0], *values.shape[1:], -1])
    if rates.shape[0] == 1:
        arrivals = tf.einsum("njk,bnk->bnj", rates[0], values)
    else:
        arrivals = tf.reduce_sum(rates * values[:, :, None], -1)
    return arrivals - tf.reduce_sum(rates, -1) * values


def _on_limit(edge: Edge, drift: tf.Tensor, reply: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return what the errors in the slopes on a limit add to H, and the share of a further error that would count."""
    away = edge.inward * drift[..., edge.axis]
    here = tf.gather(away, edge.nodes, axis=1) - edge.inward * edge.leaks
    room = room_to_leave(here, tf.gather(away, edge.inside, axis=1))
    error = edge.inward * (room - here) / reply
    excused = edge.slack / (edge.slack + tf.abs(error) + 1e-300)
    return tf.matmul(error * (1 - excused), edge.sources), tf.cast(room != here, tf.float64) * (1 - excused**2)
