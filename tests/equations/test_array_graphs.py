"""A graph that NumPy runs gives what TensorFlow does."""

import numpy as np
import pytest
import tensorflow as tf

from mfgsolve.equations.array_graphs import ArrayGraph
from mfgsolve.equations.compilation import on_arrays

X = np.array([-2.5, -1.0, 0.0, 0.3, 1.0, 7.0, np.nan, np.inf] * 3).reshape(2, 4, 3)
UNARY = [tf.abs, tf.exp, tf.math.expm1, tf.math.log, tf.math.log1p, tf.negative, tf.nn.relu, tf.sigmoid, tf.sign]
UNARY += [tf.math.softplus, tf.sqrt, tf.square, tf.stop_gradient, tf.zeros_like, lambda x: tf.raw_ops.Tanh(x=x)]
BINARY = [tf.add, tf.subtract, tf.multiply, tf.divide, tf.pow, tf.maximum, tf.minimum]
BINARY += [tf.equal, tf.less, tf.less_equal, tf.greater, tf.greater_equal]
FUNCTIONS = {
    "unary": lambda x, k: [each(x) for each in UNARY],
    "binary": lambda x, k: [tf.cast(each(x, y), tf.float64) for each in BINARY for y in (k[0], x[:, ::-1])],
    "choices": lambda x, k: tf.where((x > 0) & (x < 2) | (x < -2), x, k[1]),
    "slices": lambda x, k: {"a": x[..., 1:], "b": x[:, 0], "c": x[None, ..., -1, None], "d": x[1, ::-2, :0]},
    "parts": lambda x, k: (
        *tf.split(x, 3, -1),
        *tf.split(x, [1, -1], -1),
        *tf.unstack(x, axis=-1),
        tf.stack([x, x], 2),
    ),
    "joins": lambda x, k: tf.concat([tf.reshape(x, [-1, 1]), tf.expand_dims(tf.unstack(k), 1)], 0),
    "sums": lambda x, k: [
        f(x[:1, :2], a, keepdims=a == 1)
        for f in (tf.reduce_sum, tf.reduce_max, tf.reduce_min, tf.reduce_mean)
        for a in (1, [0, -1])
    ],
    "products": lambda x, k: (
        tf.einsum("bpi,ij->bpj", x[:1, :2], np.arange(6.0).reshape(3, 2)) + tf.fill(tf.shape(x)[:1], k[0])
    ),
}


def traced(function):
    specs = tf.TensorSpec([2], tf.float64), tf.TensorSpec([None, None, 3], tf.float64)
    return tf.function(lambda numbers, x: function(x, numbers), autograph=False).get_concrete_function(*specs)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_numpy_gives_what_tensorflow_does(name):
    function, numbers = traced(FUNCTIONS[name]), np.array([2.0, -0.5])
    ours, theirs = ArrayGraph.of(function.graph, numbers)(X), function(numbers, X)
    tf.nest.assert_same_structure(ours, theirs)
    for mine, other in zip(*map(tf.nest.flatten, (ours, theirs))):
        np.testing.assert_allclose(mine, other, rtol=1e-13, strict=True)
        assert mine.flags.writeable and not np.shares_memory(mine, X)


class Unusual:
    def method(self, x):
        return tf.math.lgamma(x)


def test_any_other_operation_is_left_to_tensorflow():
    assert ArrayGraph.of(traced(lambda x, k: tf.math.lgamma(x)).graph, np.zeros(2)) is None
    assert on_arrays(Unusual().method)(np.full((1, 1, 1), 4.0)) == pytest.approx(np.log(6))
