"""The auxiliary network that supplies the control during training."""

from __future__ import annotations

import keras
import tensorflow as tf

from mfgsolve.equations.primitives import Site
from mfgsolve.networks.base import Network
from mfgsolve.networks.field import Field


class PolicyNetwork:
    """Follows the control of the first-order condition, a step behind, which steadies the distribution's drift."""

    def __init__(self, field: Field, network: Network, seed: int) -> None:
        baseline = field.baseline
        self.field, self.controls = field, baseline.structure.controls
        self.network = network.adapted(**{**field.layout, "outputs": field.states * self.controls, "seed": seed + 1})
        self.network.build([None, field.width])
        self.optimizer = keras.optimizers.Adam(1e-3)
        self.optimizer.build(self.network.trainable_variables)
        self.positive = bool(baseline.control.min() > 0)
        self.mean, self.spread = baseline.mass @ baseline.control, baseline.control.std(0) + 1e-12

    def __call__(self, site: Site, code: tf.Tensor) -> tf.Tensor:
        features = self.field.features(site.x, site.exogenous, code)
        outputs = self.network(tf.reshape(features, [-1, self.field.width]))
        table = tf.reshape(outputs, [*features.shape[:2], self.field.states, self.controls])
        chosen = tf.reduce_sum(table * site.indicator[..., None], 2)
        return self.mean * tf.exp(chosen) if self.positive else self.mean + self.spread * chosen

    def loss(self, site: Site, code: tf.Tensor, best: tf.Tensor) -> tf.Tensor:
        """Return the mean squared gap to the optimal control."""
        control = self(site, code)
        return tf.reduce_mean(
            tf.square(tf.math.log(control / best) if self.positive else (control - best) / self.spread)
        )
