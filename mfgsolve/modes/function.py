"""The unknowns of the master equation in modes.

    V(x, j; S) = V_rest(x, j) + sum over k of mode_k(x, j) a_k(S)

The network maps the aggregate state S to the coefficients a. The value at rest and the modes are splines in x.
"""

from __future__ import annotations

import copy
from collections.abc import Hashable

import keras
import numpy as np
import tensorflow as tf

from mfgsolve.classical.baseline import Baseline
from mfgsolve.classical.stationary.grid_choice import make_grid
from mfgsolve.equations.control import to_marginal
from mfgsolve.equations.records import AgentState
from mfgsolve.equations.tensors import leading, side_by_side, times
from mfgsolve.grids.grid import Grid
from mfgsolve.modes.axes import Axis, combined, corners
from mfgsolve.networks.base import Network
from mfgsolve.networks.layers import record
from mfgsolve.trial.boundary import Lattice
from mfgsolve.trial.features import CODE_GAIN
from mfgsolve.trial.forms import Heads
from mfgsolve.trial.function import Discretisation, Inputs, Unknowns
from mfgsolve.trial.limits import Limit

#: A marginal value of known sign keeps at least this share of its size at rest, whatever the network says.
LEAST_SHARE = 0.01
#: Agents on a limit leave it at most so many times as eagerly as those just inside move away from it.
RELEASE = 4.0
#: The first weights on the shocks are so many times the usual ones, so that the network starts with bends in range.
SHOCK_GAIN = 2.0


class ModalParts(Discretisation):
    """All that makes a value in modes, besides the network and the modes themselves.

    Attributes
    ----------
    nodes
        Those of each continuous state.
    limits
        The ends at which a controlled state is held.
    signs, scales
        Those of the unknowns.
    rest
        The splines of the stationary unknowns, [coefficient, discrete state and unknown].
    count
        The number of modes.
    kinked_drift
        Whether the drift has a kink in the agent's states.
    """

    nodes: tuple[np.ndarray, ...]
    limits: tuple[Limit, ...]
    signs: tuple[int, ...]
    scales: np.ndarray
    rest: np.ndarray
    count: int
    kinked_drift: bool

    def unknowns(self, baseline: Baseline, network: Network, code: int, kinks: int, seed: int) -> ModalFunction:
        return ModalFunction(baseline, self, network, code, kinks, seed)


def axes_of(grid: Grid, limits: tuple[Limit, ...]) -> list[Axis]:
    """Return the axes of a grid that has some limits."""
    held = {(each.axis, each.inward) for each in limits}
    return [
        Axis(nodes, [(d, inward) in held for inward in (1, -1)], grid.reflecting[d])
        for d, nodes in enumerate(grid.axes)
    ]


def room_to_leave(here: tf.Tensor, inside: tf.Tensor) -> tf.Tensor:
    """Return how eagerly agents leave a limit, given how eagerly the modes move those on it and just inside away.

    Nobody crosses it, and where those just inside head for it, agents come to a halt on it.
    """
    return tf.minimum(tf.nn.relu(here), RELEASE * tf.nn.relu(inside))


class Modes(keras.Model):
    """The modes, which training refits between its steps.

    Attributes
    ----------
    values
        Each one at the nodes, [mode, node].
    splines
        Those of their unknowns, [mode, coefficient, discrete state and unknown].
    linear, sizes
        The coefficients of the linear solution [input, mode], and the unit of each output of the network.
    """

    SHARED = True

    def __init__(self, count: int, nodes: int, splines: tuple[int, ...], inputs: int) -> None:
        super().__init__(name="modes", dtype="float64")
        self.values = self.add_weight((count, nodes), "zeros", trainable=False, name="values")
        self.splines = self.add_weight((count, *splines), "zeros", trainable=False, name="splines")
        self.linear = self.add_weight((inputs, count), "zeros", trainable=False, name="linear")
        self.sizes = self.add_weight((count,), "ones", trainable=False, name="sizes")
        self.built = True

    def structure(self) -> Hashable:
        """Return all that a traced graph depends on, besides the weights."""
        return tuple(tuple(weight.shape) for weight in self.weights)


class ModalFunction(Unknowns):
    """Its `levels` lift the marginal value on each limit to that which holds agents, wherever the modes fall short."""

    TRACED = (*Unknowns.TRACED, "axes", "grid", "rest", "modes", "given")  # type: ignore[assignment]

    def __init__(
        self, baseline: Baseline, parts: ModalParts, network: Network, code: int, kinks: int, seed: int
    ) -> None:
        super().__init__(baseline, parts.signs, parts.scales, code, kinks)
        self.limits, self.has_levels, self.rest = list(parts.limits), bool(parts.limits), parts.rest
        self.grid, self.kinked_drift = make_grid(baseline.compiled, parts.nodes), parts.kinked_drift
        self.axes = axes_of(self.grid, parts.limits)
        self.modes = Modes(parts.count, self.grid.size, parts.rest.shape, len(baseline.low) + code)
        self.network = network.adapted(outputs=parts.count, code=code, seed=seed)
        self.network.build([None, inputs := len(baseline.low) + 2 * kinks + code])
        for kernel in (each for each in self.network.trainable_weights if each.shape[:-1] == (inputs,)):
            kernel.assign(kernel * np.where(np.arange(inputs) < len(baseline.low), SHOCK_GAIN, 1)[:, None])
        #: Coefficients that stand in for the network's.
        self.given: tf.Tensor | None = None

    @property
    def fixed(self) -> list[keras.Model]:
        return [self.modes]

    def holding(self, coefficients: tf.Tensor) -> ModalFunction:
        """Return the function with given coefficients."""
        held = copy.copy(self)
        held.given = coefficients
        return held

    def without_limits(self) -> ModalFunction:
        """Return the function as the modes alone give it."""
        free = copy.copy(self)
        free.limits, free.has_levels = [], False
        return free

    def coefficients(self, exogenous: tf.Tensor, code: tf.Tensor) -> tf.Tensor:
        """Return a. It is smooth to first order where a kink in prices is passed, so that distance is squared."""
        if self.given is not None:
            return self.given
        code, passed = code[..., : self.code], code[..., self.code : self.code + self.kinks]
        powers = [passed**2, passed**3] if self.kinks else []
        features = side_by_side(self.baseline.standardised(exogenous), *powers, CODE_GAIN * code)
        rows = tf.reshape(features, [-1, features.shape[-1]])
        outputs = record(self.network, rows, self.network(rows))
        correction = tf.reshape(outputs, [*leading(features), outputs.shape[-1]]) * self.modes.sizes
        return times(side_by_side(exogenous - self.baseline.centre, code), self.modes.linear) + correction

    def _expanded(self, x: tf.Tensor, coefficients: tf.Tensor) -> Heads:
        """Return the unknowns that the modes give."""
        splines, (places, weights) = tf.convert_to_tensor(self.modes.splines), corners(self.axes, x)
        rest = combined(tf.convert_to_tensor(self.rest)[None], places, weights)
        if coefficients.shape[1] in (1, None):
            tables = rest + combined(tf.tensordot(coefficients[:, 0], splines, 1), places, weights)
        else:
            # Each point has an aggregate state of its own.
            modes = tf.reduce_sum(weights[..., None, None] * tf.gather(tf.transpose(splines, [1, 2, 0]), places), 2)
            tables = rest + tf.reduce_sum(modes * coefficients[:, :, None], -1)
        unknowns = []
        for k, sign in enumerate(self.signs):
            table, least = tables[..., k :: self.count], LEAST_SHARE * rest[..., k :: self.count]
            unknowns.append(sign * tf.maximum(sign * table, sign * least) if sign else table)
        return unknowns

    def _cell(self, limit: Limit) -> tf.Tensor:
        """Return the distance from a limit to the first node inside."""
        return tf.abs(self.grid.axes[limit.axis][1 if limit.inward > 0 else -2] - limit.edge)

    def levels(self, agent: AgentState, code: tf.Tensor, lattice: Lattice = None, shift: float = 0.0) -> tf.Tensor:
        if not self.limits:
            return agent.exogenous[..., :0]
        coefficients = self.coefficients(agent.exogenous, code)
        return side_by_side(*(self._lift(limit, agent, coefficients, lattice) for limit in self.limits))

    def _lift(self, limit: Limit, agent: AgentState, coefficients: tf.Tensor, lattice: Lattice) -> tf.Tensor:
        edge = limit.project(agent.x, lattice)
        inside = edge + limit.inward * self._cell(limit) * np.eye(len(self.axes))[limit.axis]
        on_edge, beside = self._expanded(edge, coefficients), self._expanded(inside, coefficients)
        other = start = None
        if len(self.baseline.structure.controlled) > 1:
            other, own = on_edge[1 - limit.unknown], on_edge[limit.unknown]
            start = limit.sign * tf.math.log(limit.sign * own) if limit.sign else own
        value = on_edge[-1] if self.baseline.primitives.utility else None
        level = to_marginal(limit.level(self.baseline, agent._replace(x=edge), other, start, value), limit.sign)
        here, there = (limit.inward * (each[limit.unknown] - level) for each in (on_edge, beside))
        return limit.spread(limit.inward * (room_to_leave(here, there) - here), lattice)

    def __call__(self, inputs: Inputs, lattice: Lattice = None) -> Heads:
        unknowns = self._expanded(inputs.x, self.coefficients(inputs.exogenous, inputs.code))
        for i, limit in enumerate(self.limits):
            # A lift fades out before the first node inside.
            share = tf.nn.relu(1 - tf.sqrt(limit.distance(inputs.x) / self._cell(limit))) ** 3
            unknowns[limit.unknown] += share * inputs.levels[..., i * self.states : (i + 1) * self.states]
        return unknowns
