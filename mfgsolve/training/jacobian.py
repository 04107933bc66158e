"""Jacobians of residuals in the weights, one row for each point."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import keras
import tensorflow as tf

from mfgsolve.networks.layers import Affine, Tap, recording


def using(variables: Sequence[Any], values: Sequence[tf.Tensor]) -> keras.StatelessScope:
    """Return a scope in which Keras variables read as the given tensors."""
    return keras.StatelessScope(list(zip(variables, values)), initialize_variables=False)


def jacobian(network: keras.Model, weights: Sequence[tf.Tensor], rows: Callable[[], tf.Tensor]) -> tf.Tensor:
    """Return the Jacobian [point x kind, weight] of `rows()`, which is [point, kind].

    Every call of the network inside `rows` must hold whole copies of the points, in order. A point's residual then
    depends on its own rows alone, so one backward pass gives every point's gradient at every layer.
    """
    variables = network.trainable_variables
    with tf.GradientTape(persistent=True, watch_accessed_variables=False) as tape, recording() as taps:
        tape.watch(list(weights))
        with using(variables, weights):
            columns = tf.unstack(rows(), axis=-1)
    points = columns[0].shape[0]
    layers = [tap for tap in taps if isinstance(tap.layer, Affine)]
    layered = {id(v) for tap in layers for v in tap.layer.trainable_variables} >= set(map(id, variables))
    taps = layers if layered else [tap for tap in taps if tap.layer is network]
    blocks = []
    for column in columns:
        gradients = tape.gradient(column, [tap.outputs for tap in taps], unconnected_gradients="zero")
        calls = [
            Tap(tap.layer, *(tf.reshape(part, [-1, points, part.shape[-1]]) for part in (tap.inputs, g)))
            for tap, g in zip(taps, gradients)
        ]
        blocks.append(_by_layer(variables, calls) if layered else _by_point(network, weights, calls))
    return tf.reshape(tf.stack(blocks, 1), [points * len(columns), -1])


def _by_layer(variables: Sequence[Any], calls: list[Tap]) -> tf.Tensor:
    """A dense layer's gradient is the outer product of its inputs and the gradient at its outputs."""
    parts = []
    for variable in variables:
        mine = [call for call in calls if any(variable is v for v in call.layer.trainable_variables)]
        inputs, gradients = (tf.concat([call[i] for call in mine], 0) for i in (1, 2))
        if len(variable.shape) == 1:
            parts.append(tf.add_n(tf.unstack(gradients)))
        elif inputs.shape[0] > 32:
            parts.append(tf.einsum("sni,snj->nij", inputs, gradients))
        else:
            parts.append(
                tf.add_n([a[:, :, None] * b[:, None] for a, b in zip(tf.unstack(inputs), tf.unstack(gradients))])
            )
    return tf.concat([tf.reshape(part, [part.shape[0], -1]) for part in parts], -1)


def _by_point(network: keras.Model, weights: Sequence[tf.Tensor], calls: list[Tap]) -> tf.Tensor:
    """Any other network is differentiated point by point, vectorised."""

    def one(arguments: tuple[tf.Tensor, tf.Tensor]) -> tf.Tensor:
        with tf.GradientTape(watch_accessed_variables=False) as tape, using(network.trainable_variables, weights):
            tape.watch(list(weights))
            total = tf.reduce_sum(network(arguments[0]) * arguments[1])
        return tf.concat(
            [tf.reshape(g, [-1]) for g in tape.gradient(total, list(weights), unconnected_gradients="zero")], 0
        )

    return tf.vectorized_map(
        one, tuple(tf.transpose(tf.concat([call[i] for call in calls], 0), [1, 0, 2]) for i in (1, 2))
    )
