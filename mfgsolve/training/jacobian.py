"""Jacobians of residuals in the weights, one row for each point, held as the factors that they are made of."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import keras
import numpy as np
import tensorflow as tf

from mfgsolve.equations.compilation import using
from mfgsolve.networks.layers import Affine, Tap, recording


class Outer(NamedTuple):
    """One variable's derivatives, as a sum of outer products over the copies of a point that a network sees.

    `inputs` are [copy, point, entry], and None stands for ones. There are such `gradients` for each kind of row, which
    are None where they would be zero. If the points are grouped, the first two axes are swapped.
    """

    inputs: tf.Tensor | None
    gradients: list[tf.Tensor | None]


class Jacobian(NamedTuple):
    """The derivatives of the `agents`' rows and then of the grouped `conditions`, for each variable.

    If given, the direction `ignored` [aggregate state, point, kind] is projected out of each aggregate state's agents.
    """

    agents: list[Outer]
    conditions: list[Outer]
    ignored: tf.Tensor | None = None

    def counts(self) -> list[tuple[int, int]]:
        """Return the numbers of points and of kinds of rows, for the agents and then any conditions."""
        blocks = [(self.agents, 1), (self.conditions, 0)]
        return [
            (next(g for each in block for g in each.gradients if g is not None).shape[axis], len(block[0].gradients))
            for block, axis in blocks
            if block
        ]

    def dense(self, sizes: Sequence[int]) -> tf.Tensor:
        """Return the matrix [row, weight], for variables of some sizes."""
        found = []
        for block, axes, (points, kinds) in zip((self.agents, self.conditions), ("sn", "ns"), self.counts()):

            def product(each: Outer, kind: int, size: int, axes: str = axes, points: int = points) -> tf.Tensor:
                if (gradient := each.gradients[kind]) is None:
                    return tf.zeros([points, size], tf.float64)
                if each.inputs is None:
                    return tf.reduce_sum(gradient, axes.index("s"))
                return tf.reshape(tf.einsum(f"{axes}i,{axes}j->nij", each.inputs, gradient), [points, size])

            columns = [tf.concat([product(each, k, n) for each, n in zip(block, sizes)], -1) for k in range(kinds)]
            found.append(tf.reshape(tf.stack(columns, 1), [points * kinds, -1]))
        if self.ignored is not None:
            table, along = tf.reshape(found[0], [*self.ignored.shape, -1]), self.ignored[..., None]
            found[0] = tf.reshape(table - along * tf.reduce_sum(along * table, 1, keepdims=True), found[0].shape)
        return tf.concat(found, 0)

    def fill(self, out: np.ndarray, sizes: Sequence[int], states: int, which: range) -> np.ndarray:
        """Write the rows of some of the batch's aggregate `states` into an array, and return their numbers.

        NumPy does that in place, and several times faster than `dense` does on a CPU.
        """
        numbers, written, passed = [], 0, 0
        for block, grouped, (points, kinds) in zip((self.agents, self.conditions), (False, True), self.counts()):
            some = slice(which.start * points // states, which.stop * points // states)
            numbers.append(passed + np.arange(some.start * kinds, some.stop * kinds))
            table = out[written : written + len(numbers[-1])].reshape(-1, kinds, out.shape[-1])
            for each, columns in zip(block, np.split(table, np.cumsum(sizes)[:-1], -1)):
                _write(each, columns, some, grouped)
            if self.ignored is not None and not grouped:
                along = _view(self.ignored)[which.start : which.stop, ..., None]
                table = table.reshape(*along.shape[:3], -1)
                table -= along * np.sum(along * table, 1, keepdims=True)
            written, passed = written + len(numbers[-1]), passed + points * kinds
        return np.concatenate(numbers)


def _view(tensor: tf.Tensor) -> np.ndarray:
    """Return a tensor's own memory. Its method `numpy` would copy it."""
    return np.asarray(memoryview(tensor))


def _write(outer: Outer, out: np.ndarray, points: slice, grouped: bool) -> None:
    """Write one variable's derivatives at some points into an array [point, kind, weight]."""

    def by_point(tensor: tf.Tensor) -> np.ndarray:
        return (_view(tensor) if grouped else _view(tensor).swapaxes(0, 1))[points]

    for kind, tensor in enumerate(outer.gradients):
        if tensor is None:
            out[:, kind] = 0
            continue
        gradient = by_point(tensor)
        inputs = np.ones((1, gradient.shape[1], 1)) if outer.inputs is None else by_point(outer.inputs)
        np.matmul(inputs.swapaxes(1, 2), gradient, out=out[:, kind].reshape(len(out), inputs.shape[-1], -1))


def factors(
    networks: Sequence[keras.Model],
    weights: Sequence[tf.Tensor],
    rows: Callable[[], list[tf.Tensor]],
    *,
    grouped: bool = False,
) -> list[Outer]:
    """Return the derivatives of `rows()`, which has each kind at all points, in each of the networks' variables.

    Every call of a network inside `rows` must hold whole copies of the points, in order, or if `grouped`, a run of
    inputs for each point. A point's residual then depends on its own inputs alone, so one backward pass gives every
    point's gradient at every layer.
    """
    variables = [variable for network in networks for variable in network.trainable_variables]
    with tf.GradientTape(persistent=True, watch_accessed_variables=False) as tape, recording() as taps:
        tape.watch(list(weights))
        with using(variables, weights):
            columns = rows()
    points, values = columns[0].shape[0], dict(zip(map(id, variables), weights))
    layers = [tap for tap in taps if isinstance(tap.layer, Affine)]
    covered = {id(v) for tap in layers for v in tap.layer.trainable_variables}
    whole = [network for network in networks if not covered >= set(map(id, network.trainable_variables))]
    taps = layers + [tap for tap in taps if any(tap.layer is network for network in whole)]
    gradients = [tape.gradient(column, [tap.outputs for tap in taps]) for column in columns]

    def copies(parts: list[tf.Tensor]) -> tf.Tensor:
        shape = [points, -1] if grouped else [-1, points]
        parts = [tf.reshape(part, [*shape, part.shape[-1]]) for part in parts]
        return tf.concat(parts, int(grouped)) if parts[1:] else parts[0]

    def calls(layer: keras.layers.Layer) -> Outer:
        """Return a layer's inputs and the gradients at its outputs, over all its calls that any row reads."""
        read = [i for i, tap in enumerate(taps) if tap.layer is layer and any(g[i] is not None for g in gradients)]
        found = [
            copies([tf.zeros_like(taps[i].outputs) if g[i] is None else g[i] for i in read])
            if any(g[i] is not None for i in read)
            else None
            for g in gradients
        ]
        return Outer(copies([taps[i].inputs for i in read]) if read else None, found)

    outers = []
    for network in networks:
        own = network.trainable_variables
        if any(network is each for each in whole):
            outers += _by_point(network, [values[id(v)] for v in own], calls(network), grouped)
        else:
            outers += _by_layer(own, layers, calls)
    return outers


def _by_layer(
    variables: Sequence[keras.Variable], taps: list[Tap], calls: Callable[[keras.layers.Layer], Outer]
) -> list[Outer]:
    """A dense layer's gradient is the outer product of its inputs and the gradient at its outputs."""
    found = dict[int, Outer]()
    for layer in {id(tap.layer): tap.layer for tap in taps}.values():
        if any(layer.kernel is v for v in variables):
            both = calls(layer)
            found |= {id(v): both if v is layer.kernel else both._replace(inputs=None) for v in layer.weights}
    return [found[id(v)] for v in variables]


def _by_point(network: keras.Model, weights: Sequence[tf.Tensor], calls: Outer, grouped: bool) -> list[Outer]:
    """Any other network is differentiated point by point, vectorised."""

    def one(arguments: tuple[tf.Tensor, tf.Tensor]) -> list[tf.Tensor]:
        with tf.GradientTape(watch_accessed_variables=False) as tape, using(network.trainable_variables, weights):
            tape.watch(list(weights))
            total = tf.reduce_sum(network(arguments[0]) * arguments[1])
        return [tf.reshape(g, [-1]) for g in tape.gradient(total, list(weights), unconnected_gradients="zero")]

    def each_variable(gradient: tf.Tensor) -> list[tf.Tensor]:
        parts = tuple(part if grouped else tf.transpose(part, [1, 0, 2]) for part in (calls.inputs, gradient))
        return [tf.expand_dims(part, int(grouped)) for part in tf.vectorized_map(one, parts)]

    kinds = [[None] * len(weights) if gradient is None else each_variable(gradient) for gradient in calls.gradients]
    return [Outer(None, list(gradients)) for gradients in zip(*kinds)]
