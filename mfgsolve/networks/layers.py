"""A dense layer that can report its inputs and outputs, so that Jacobians are assembled layer by layer."""

from __future__ import annotations

import contextlib
import contextvars
from collections.abc import Iterator
from typing import NamedTuple

import keras
import tensorflow as tf

from mfgsolve.equations.tensors import tanh


class Tap(NamedTuple):
    """One call of a layer, before its activation, or of a whole network."""

    layer: keras.layers.Layer
    inputs: tf.Tensor
    outputs: tf.Tensor


_TAPS: contextvars.ContextVar[list[Tap] | None] = contextvars.ContextVar("taps", default=None)


@contextlib.contextmanager
def recording() -> Iterator[list[Tap]]:
    """Collect the calls made inside the block."""
    taps: list[Tap] = []
    token = _TAPS.set(taps)
    try:
        yield taps
    finally:
        _TAPS.reset(token)


def record(layer: keras.layers.Layer, inputs: tf.Tensor, outputs: tf.Tensor) -> tf.Tensor:
    """Note a call if anyone is recording, and return its outputs."""
    taps = _TAPS.get()
    if taps is not None:
        taps.append(Tap(layer, inputs, outputs))
    return outputs


class Affine(keras.layers.Dense):
    """A float64 `Dense` layer for inputs [row, feature]."""

    def __init__(self, units: int, activation: str | None = None, **options: object) -> None:
        super().__init__(units, activation, **{**options, "dtype": "float64"})

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        outputs = tf.matmul(inputs, self.kernel)
        activation = tanh if self.activation is keras.activations.tanh else self.activation
        return activation(record(self, inputs, outputs + self.bias if self.use_bias else outputs))
