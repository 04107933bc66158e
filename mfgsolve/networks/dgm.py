"""The gated network of the deep Galerkin method (Sirignano and Spiliopoulos, 2018)."""

from __future__ import annotations

from typing import Any

import keras
import tensorflow as tf

from mfgsolve.networks.base import Network
from mfgsolve.support import validation as check


@keras.saving.register_keras_serializable("mfgsolve")
class DGM(Network):
    """Layers h -> (1 - g) s + f h, with gates f, g, r = act(W [h, x] + b) and s = act(W [r h, x] + b).

    Parameters
    ----------
    units, depth
        The width of h, and the number of gated layers.
    **options
        `activation`, `embedding`, `form`, `output_activation`, `power_law` and `spillover`, as for `Network`.

    Examples
    --------
    >>> network = mfg.DGM(16, 2)
    """

    #: Networks of this very class and one structure share their graphs.
    SHARED = True

    def __init__(self, units: int = 100, depth: int = 3, **options: Any) -> None:
        super().__init__(**options)
        self.units, self.depth = check.count("units", units), check.count("depth", depth)
        self.first = self.dense(units, self.activation)
        self.gates = [self.dense(3 * units, self.activation) for _ in range(depth)]
        self.candidates = [self.dense(units, self.activation) for _ in range(depth)]

    def hidden(self, inputs: tf.Tensor) -> tf.Tensor:
        h = self.first(inputs)
        for gates, candidate in zip(self.gates, self.candidates):
            f, g, r = tf.split(gates(tf.concat([h, inputs], -1)), 3, -1)
            h = (1 - g) * candidate(tf.concat([r * h, inputs], -1)) + f * h
        return h

    def hidden_weights(self, inputs: int, outputs: int) -> int:
        return self.units * (inputs + outputs + 4 * self.depth * (self.units + inputs + 1))

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "units": self.units, "depth": self.depth}
