"""Helpers for tensors [aggregate state, point, entry], either of whose first two axes may have length one."""

from __future__ import annotations

import functools

import numpy as np
import tensorflow as tf


def leading(tensor: tf.Tensor) -> list[int | tf.Tensor]:
    """Return the numbers of aggregate states and points, as plain integers where they are known."""
    return list(tensor.shape[:2]) if tensor.shape.is_fully_defined() else tf.unstack(tf.shape(tensor), 3)[:2]


def zero_column(*tensors: tf.Tensor) -> tf.Tensor:
    """Return zeros [aggregate state, point, 1] on the shape to which rank-3 tensors broadcast."""
    lengths = [{tensor.shape[axis] for tensor in tensors} - {1} for axis in (0, 1)]
    shape = [max(found - {None}, default=None if found else 1) for found in lengths] + [1]
    if None not in shape:
        return tf.zeros(shape, tf.float64)
    largest = functools.reduce(tf.maximum, map(tf.shape, tensors))
    zero = tf.zeros(largest * [1, 1, 0] + [0, 0, 1], tf.float64)
    zero.set_shape(shape)
    return zero


def own(values: tf.Tensor, indicator: tf.Tensor) -> tf.Tensor:
    """Return each point's own entry of values that have the discrete states on the last axis."""
    return tf.reduce_sum(values * indicator, -1, keepdims=True)


def expected_change(rates: tf.Tensor, values: tf.Tensor, indicator: tf.Tensor) -> tf.Tensor:
    """Return the sum over destinations of the rate times the change in value."""
    return tf.reduce_sum(rates * (values - own(values, indicator)), -1, keepdims=True)


def side_by_side(*tensors: tf.Tensor) -> tf.Tensor:
    """Join tensors along their last axis, on the shape to which they broadcast."""
    zero = zero_column(*tensors)
    return tf.concat([tensor + zero for tensor in tensors], -1)


def times(tensor: tf.Tensor, matrix: np.ndarray) -> tf.Tensor:
    """Multiply the last axis by a matrix."""
    product = tf.matmul(tf.reshape(tensor, [-1, matrix.shape[0]]), matrix)
    return tf.reshape(product, [*leading(tensor), matrix.shape[1]])


def tanh(tensor: tf.Tensor) -> tf.Tensor:
    """Return the hyperbolic tangent. For float64, `tf.tanh` has a derivative that takes ten operations, not one."""
    return tf.raw_ops.Tanh(x=tensor)


def neighbours(values: tf.Tensor, level: tf.Tensor) -> tf.Tensor:
    """Return the odds on the two values around a level whose mean is that level, on the last axis."""
    above = tf.clip_by_value((level - values[:-1]) / (values[1:] - values[:-1]), 0, 1)
    return tf.concat([tf.ones_like(level), above], -1) - tf.concat([above, tf.zeros_like(level)], -1)
