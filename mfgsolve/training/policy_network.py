"""The auxiliary network that supplies the control during training."""

from __future__ import annotations

import keras
import tensorflow as tf

from mfgsolve.equations.primitives import AgentState
from mfgsolve.master_equation.value_function import ValueFunction
from mfgsolve.networks.base import Network


class PolicyNetwork:
    """Follows the control of the first-order condition, a step behind, which steadies the distribution's drift."""

    TRACED = ("value_function", "controls", "network", "positive", "mean", "spread")

    def __init__(self, field: ValueFunction, network: Network, seed: int) -> None:
        baseline = field.baseline
        self.value_function, self.controls = field, baseline.structure.controls
        self.network = network.adapted(**{**field.layout, "outputs": field.states * self.controls, "seed": seed + 1})
        self.network.build([None, field.width])
        self.optimizer = keras.optimizers.Adam(1e-3)
        self.optimizer.build(self.network.trainable_variables)
        self.positive = bool(baseline.control.min() > 0)
        self.mean, self.spread = baseline.mass @ baseline.control, baseline.control.std(0) + 1e-12

    def __call__(self, agent: AgentState, code: tf.Tensor) -> tf.Tensor:
        features = self.value_function.features(agent.x, agent.exogenous, code)
        outputs = self.network(tf.reshape(features, [-1, self.value_function.width]))
        table = tf.reshape(outputs, [*features.shape[:2], self.value_function.states, self.controls])
        chosen = tf.reduce_sum(table * agent.indicator[..., None], 2)
        return self.mean * tf.exp(chosen) if self.positive else self.mean + self.spread * chosen

    def loss(self, agent: AgentState, code: tf.Tensor, best: tf.Tensor) -> tf.Tensor:
        """Return the mean squared gap to the optimal control."""
        control = self(agent, code)
        return tf.reduce_mean(
            tf.square(tf.math.log(control / best) if self.positive else (control - best) / self.spread)
        )
