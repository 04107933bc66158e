"""The multilayer perceptron."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import keras
import tensorflow as tf

from mfgsolve.networks.base import Network
from mfgsolve.support import validation as check


@keras.saving.register_keras_serializable("mfgsolve")
class MLP(Network):
    """A feed-forward network.

    Parameters
    ----------
    widths
        The units in each hidden layer.
    skip
        Whether the last layer also reads the inputs, which makes the linear part of a solution easy to learn.
    **options
        `activation`, `embedding`, `form`, `output_activation`, `power_law` and `spillover`, as for `Network`.

    Examples
    --------
    >>> network = mfg.MLP((24, 24, 24), activation="tanh")
    """

    #: Networks of this very class and one structure share their graphs.
    SHARED = True

    def __init__(self, widths: Sequence[int] = (16, 16, 16), *, skip: bool = True, **options: Any) -> None:
        super().__init__(**options)
        check.require(isinstance(widths, Sequence) and widths, "widths", widths, "give a list, such as (24, 24, 24)")
        self.widths, self.skip = [check.count("widths", width) for width in widths], skip
        self.stack = [self.dense(width, self.activation) for width in self.widths]

    def hidden(self, inputs: tf.Tensor) -> tf.Tensor:
        hidden = inputs
        for layer in self.stack:
            hidden = layer(hidden)
        return tf.concat([hidden, inputs], -1) if self.skip else hidden

    def hidden_weights(self, inputs: int, outputs: int) -> int:
        widths = [inputs, *self.widths, outputs]
        return sum((a + 1) * b for a, b in itertools.pairwise(widths)) + self.skip * inputs * outputs

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "widths": list(self.widths), "skip": self.skip}
