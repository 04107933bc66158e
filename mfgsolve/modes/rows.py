"""The agents' rows of the master equation in modes.

At each aggregate state the coefficients make the Euler errors on the grid as small as they can. With W the norm, M the
modes and J the derivative of H in the coefficients, those errors are r = W (H + M La). A step that lets them fade at
the rate `lag` moves them by T = W (lag M - J), so the rows are the least-squares step (T'T)^-1 T' r.

On a limit, H is that of agents who are held there. Otherwise it would grow with the square of their drift, whatever its
sign, and the rows could settle where they cross it. How far their marginal value falls short is a further error.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import keras
import numpy as np
import tensorflow as tf

from mfgsolve.equations.control import hamiltonian, optimal_control
from mfgsolve.equations.records import AgentState, Flow
from mfgsolve.equations.tensors import own
from mfgsolve.equations.transcripts import undifferentiated
from mfgsolve.modes.axes import interpolated
from mfgsolve.modes.edges import Edge, edges
from mfgsolve.modes.exposure import ExposedFlow
from mfgsolve.modes.function import LEAST_SHARE, ModalFunction
from mfgsolve.modes.scheme import Scheme

#: The relative step of the drift's derivative in the slope.
NUDGE = 1e-4
#: Errors are taken to fade at this share of the agents' speed.
LAG = 0.6


class Tables(keras.Model):
    """What the equations need of the modes.

    Attributes
    ----------
    at_nodes
        Their values, slopes and curvatures, and the splines of the values, [mode, node, column].
    normed, leaps
        The rows [row, mode] of the norm: of the modes, and of what switches and jumps at rest do to them.
    """

    SHARED = True

    def __init__(self, count: int, rest: np.ndarray, rows: int) -> None:
        super().__init__(name="tables", dtype="float64")
        self.at_nodes = self.add_weight((count, *rest.shape), "zeros", trainable=False, name="at_nodes")
        self.normed = self.add_weight((rows, count), "zeros", trainable=False, name="normed")
        self.leaps = self.add_weight((rows, count), "zeros", trainable=False, name="leaps")
        self.built = True

    def structure(self) -> Hashable:
        """Return all that a traced graph depends on, besides the weights."""
        return tuple(tuple(weight.shape) for weight in self.weights)


class NodeValues(NamedTuple):
    """A value at the nodes, each [aggregate state, node, entry], and the best control there.

    `replies` has, for each limit, the derivative [aggregate state, node on it] of the drift in the slope.
    """

    value: tf.Tensor
    slope: tf.Tensor
    curvature: tf.Tensor
    spline: tf.Tensor
    control: tf.Tensor
    replies: list[tf.Tensor]


class Errors(NamedTuple):
    """The errors [aggregate state, row] without La, and what their derivatives are made of.

    `local` has those of H in each node's own value, slopes and curvatures. For each limit, `short` says where the slope
    falls short.
    """

    rows: tf.Tensor
    local: tf.Tensor
    short: list[tf.Tensor]


class Projected(NamedTuple):
    """The rows `own` + `mass` La.

    `by_mode` has the derivatives of `own` in the coefficients, and `changes` what other prices do to it. `gram` is T'T.
    """

    own: tf.Tensor
    mass: tf.Tensor
    by_mode: tf.Tensor
    changes: tf.Tensor
    gram: tf.Tensor


class AgentRows:
    """Evaluates them for the modes that a function has.

    `stray` has the errors at rest, which are only those of the differences, and are left out.
    """

    TRACED = ("trial", "primitives", "structure", "tables", "rest", "edges", "norm", "lag", "stray")

    def __init__(self, trial: ModalFunction, scheme: Scheme) -> None:
        self.trial, self.scheme, self.norm, self.edges = trial, scheme, scheme.norm, edges(scheme)
        baseline, self.leaps = trial.baseline, scheme.leaps()
        self.primitives, self.structure, self.lag = baseline.primitives, baseline.structure, LAG * baseline.speed
        self.rest = scheme.with_splines(scheme.resting[None])[0]
        self.tables = Tables(trial.modes.sizes.shape[0], self.rest, len(self.norm.nodes))
        self.stray = np.zeros(len(self.norm.nodes))
        agents = baseline.compiled.agents(trial.grid, baseline.centre[None], baseline.prices[None])
        agents, unmoved = AgentState(*map(tf.constant, agents)), tf.zeros_like(trial.modes.sizes)[None, None]
        self.stray = self._errors(agents, self._node_values(agents, unmoved)).rows.numpy()[0, : len(self.stray)]

    def follow_modes(self) -> None:
        """Make the tables those of the present modes."""
        modes = self.trial.modes.values.numpy()
        self.tables.at_nodes.assign(self.scheme.with_splines(self.scheme.tables(modes)))
        self.tables.normed.assign(self.norm.sampled(modes).T)
        self.tables.leaps.assign(self.norm.sampled(modes @ self.leaps.T).T)

    @undifferentiated()
    def __call__(
        self,
        coefficients: tf.Tensor,
        exogenous: tf.Tensor,
        prices: tf.Tensor,
        nudged: Sequence[tf.Tensor],
        exposed: ExposedFlow | None = None,
    ) -> Projected:
        """Return the rows, with their changes at each of some other prices."""
        grid, count = self.trial.grid, coefficients.shape[-1]
        agents = AgentState(
            tf.convert_to_tensor(grid.x[None]), tf.convert_to_tensor(grid.indicator[None]), exogenous, prices
        )
        nodes = self._node_values(agents, coefficients)
        errors = self._errors(agents, nodes, exposed)
        changes = [self._errors(agents._replace(prices=each), nodes, exposed).rows - errors.rows for each in nudged]
        effects = self._effects(errors)
        normed = tf.pad(self.tables.normed, [[0, effects.shape[-1] - self.tables.normed.shape[0]], [0, 0]])
        products = [tf.tensordot(effects, normed, 1), tf.matmul(effects, tf.stack([errors.rows, *changes], -1))]
        gram = tf.matmul(effects, effects, transpose_b=True)
        steps = tf.linalg.cholesky_solve(tf.linalg.cholesky(gram), tf.concat(products, -1))
        mass = steps[..., :count]
        return Projected(steps[..., count], mass, self.lag * mass - np.eye(count), steps[..., count + 1 :], gram)

    def _node_values(self, agents: AgentState, coefficients: tf.Tensor) -> NodeValues:
        signs = np.array(self.structure.signs, float)
        tables = self.rest + tf.tensordot(coefficients[:, 0], self.tables.at_nodes, 1)
        value, slope, curvature, spline = tf.split(tables, [1, len(signs), len(signs), 1], -1)
        least = LEAST_SHARE * self.rest[:, 1 : 1 + len(signs)]
        slope = tf.where(signs * (slope - least) < 0, least, slope)
        agents = self.primitives.utility.valued(agents, value)
        control = optimal_control(self.primitives, slope, curvature, agents)
        replies = [self._reply(edge, agents, slope, curvature) for edge in self.edges]
        return NodeValues(value, slope, curvature, spline, control, replies)

    def _reply(self, edge: Edge, agents: AgentState, slope: tf.Tensor, curvature: tf.Tensor) -> tf.Tensor:
        twice, nudges = np.tile(edge.nodes, 2), NUDGE * edge.sizes
        x, indicator, slope, curvature = (tf.gather(part, twice, axis=1) for part in (*agents[:2], slope, curvature))
        prices = agents.prices if agents.prices.shape[1] == 1 else tf.gather(agents.prices, twice, axis=1)
        agents = agents._replace(x=x, indicator=indicator, prices=prices)
        slope += tf.concat([nudges, 0 * nudges], 0)[:, None] * np.eye(slope.shape[-1])[edge.axis]
        flow = self.primitives.flow(optimal_control(self.primitives, slope, curvature, agents), agents)
        pushed, usual = tf.split(flow.drift[..., edge.axis], 2, 1)
        return tf.maximum((pushed - usual) / nudges, edge.least_replies)

    def _hamiltonian(self, agents: AgentState, nodes: NodeValues) -> tuple[tf.Tensor, Flow, tf.Tensor]:
        """Return H [aggregate state, node] of agents whom no limit holds, their flow, and their discount."""
        value, states = nodes.value, self.trial.states
        by_state = tf.reshape(value, [value.shape[0], -1, states])
        flow = self.primitives.flow(nodes.control, self.primitives.utility.valued(agents, value))
        events = self.primitives.compact_events(agents, tf.repeat(by_state, states, 1), nodes.control)
        total = hamiltonian(flow, nodes.slope, nodes.curvature) + events.surplus - events.discount * value
        total += tf.reshape(_switching(events.rates, by_state), value.shape)
        for j in range(self.structure.jumps):
            splines = tf.reshape(nodes.spline, by_state.shape)
            landed = own(interpolated(self.trial.axes, splines, events.jump_targets[..., j, :]), agents.indicator)
            total += events.jump_rates[..., j : j + 1] * (landed - value)
        return total[..., 0], flow, events.discount

    def _errors(self, agents: AgentState, nodes: NodeValues, exposed: ExposedFlow | None = None) -> Errors:
        total, flow, discount = self._hamiltonian(agents, nodes)
        if exposed:
            total += exposed.flow[..., 0]
            flow = Flow(flow.payoff, flow.drift + exposed.drift, flow.variance + exposed.variance)
        drift, size, shortfalls = flow.drift, total.shape[1], []
        for edge, reply in zip(self.edges, nodes.replies):
            on_limit = tf.gather(flow.drift[..., edge.axis], edge.nodes, axis=1)
            crossing = tf.nn.relu(edge.inward * (edge.leaks - on_limit))
            shortfalls.append(edge.inward * edge.weights * crossing / reply)
            # H is about quadratic in the drift, so this is what being held costs.
            total -= _on_nodes(edge, crossing**2 / reply / 2, size)
            drift += _on_nodes(edge, crossing, size)[..., None] * edge.inward * np.eye(drift.shape[-1])[edge.axis]
        rows = tf.reduce_sum(tf.gather(total, self.norm.nodes, axis=1) * self.norm.weights, -1) - self.stray
        local = [-discount, drift] + [flow.variance / 2] * bool(self.structure.diffusing or exposed)
        return Errors(tf.concat([rows, *shortfalls], -1), tf.concat(local, -1), [each != 0 for each in shortfalls])

    def _effects(self, errors: Errors) -> tf.Tensor:
        """Return T, [aggregate state, coefficient, row]. Switches and jumps are as at rest."""
        nodes, columns = self.norm.nodes, errors.local.shape[-1]
        modes, shape = tf.transpose(self.tables.at_nodes, [1, 2, 0]), [len(nodes), 2 * columns, -1]
        local = tf.gather(tf.transpose(errors.local, [1, 2, 0]), nodes) * self.norm.weights[..., None, None]
        read = tf.gather(modes[:, :columns], nodes)
        moving = tf.matmul(tf.reshape(local, shape), tf.reshape(read, shape), transpose_a=True)
        effects = [(self.lag * self.tables.normed - self.tables.leaps)[:, None] - moving]
        for edge, short in zip(self.edges, errors.short):
            firmness = tf.transpose(tf.cast(short, tf.float64) * edge.weights)
            effects.append(firmness[..., None] * tf.gather(modes[:, 1 + edge.axis], edge.nodes)[:, None])
        return tf.transpose(tf.concat(effects, 0), [1, 2, 0])


def _on_nodes(edge: Edge, values: tf.Tensor, size: int) -> tf.Tensor:
    """Return values [aggregate state, node on a limit] on all the nodes, with zeros for the others."""
    places = np.zeros(size, int)
    places[edge.nodes] = 1 + np.arange(len(edge.nodes))
    return tf.gather(tf.pad(values, [[0, 0], [1, 0]]), places, axis=1)


def _switching(rates: tf.Tensor, values: tf.Tensor) -> tf.Tensor:
    """Return the expected change from switches in values [aggregate state, place, discrete state]."""
    rates = tf.reshape(rates, [rates.shape[0], *values.shape[1:], -1])
    if rates.shape[0] == 1:
        arrivals = tf.einsum("njk,bnk->bnj", rates[0], values)
    else:
        arrivals = tf.reduce_sum(rates * values[:, :, None], -1)
    return arrivals - tf.reduce_sum(rates, -1) * values
