"""Jacobians of residuals in the weights, one row for each point."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import keras
import tensorflow as tf

from mfgsolve.equations.compilation import using
from mfgsolve.networks.layers import Affine, Tap, recording


def jacobian(
    networks: Sequence[keras.Model],
    weights: Sequence[tf.Tensor],
    rows: Callable[[], tf.Tensor],
    *,
    grouped: bool = False,
) -> tf.Tensor:
    """Return the Jacobian [point x kind, weight] of `rows()`, which is [point, kind].

    Every call of a network inside `rows` must hold whole copies of the points, in order, or if `grouped`, a run of
    inputs for each point. A point's residual then depends on its own inputs alone, so one backward pass gives every
    point's gradient at every layer.
    """
    variables = [variable for network in networks for variable in network.trainable_variables]
    with tf.GradientTape(persistent=True, watch_accessed_variables=False) as tape, recording() as taps:
        tape.watch(list(weights))
        with using(variables, weights):
            columns = tf.unstack(rows(), axis=-1)
    points, values = columns[0].shape[0], dict(zip(map(id, variables), weights))
    layers = [tap for tap in taps if isinstance(tap.layer, Affine)]
    covered = {id(v) for tap in layers for v in tap.layer.trainable_variables}
    whole = [network for network in networks if not covered >= set(map(id, network.trainable_variables))]
    taps = layers + [tap for tap in taps if any(tap.layer is network for network in whole)]

    def copies(part: tf.Tensor) -> tf.Tensor:
        if grouped:
            return tf.transpose(tf.reshape(part, [points, -1, part.shape[-1]]), [1, 0, 2])
        return tf.reshape(part, [-1, points, part.shape[-1]])

    blocks = []
    for column in columns:
        gradients = tape.gradient(column, [tap.outputs for tap in taps], unconnected_gradients="zero")
        parts = []
        for network in networks:
            own, plain = network.trainable_variables, any(network is each for each in whole)
            calls = [
                Tap(tap.layer, copies(tap.inputs), copies(gradient))
                for tap, gradient in zip(taps, gradients)
                if (
                    tap.layer is network
                    if plain
                    else any(tap.layer.kernel is v for v in own if isinstance(tap.layer, Affine))
                )
            ]
            parts.append(_by_point(network, [values[id(v)] for v in own], calls) if plain else _by_layer(own, calls))
        blocks.append(tf.concat(parts, -1))
    return tf.reshape(tf.stack(blocks, 1), [points * len(columns), -1])


def _by_layer(variables: Sequence[keras.Variable], calls: list[Tap]) -> tf.Tensor:
    """A dense layer's gradient is the outer product of its inputs and the gradient at its outputs."""
    parts = []
    for variable in variables:
        mine = [call for call in calls if any(variable is v for v in call.layer.trainable_variables)]
        inputs, gradients = (tf.concat([call[i] for call in mine], 0) for i in (1, 2))
        if len(variable.shape) == 1:
            parts.append(tf.reduce_sum(gradients, 0) if inputs.shape[0] > 32 else tf.add_n(tf.unstack(gradients)))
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
