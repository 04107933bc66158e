"""The auxiliary network that supplies the control during training."""

from __future__ import annotations

import keras
import tensorflow as tf

from mfgsolve.equations.records import AgentState
from mfgsolve.networks.base import Network
from mfgsolve.trial.function import TrialFunction


class PolicyNetwork:
    """Follows the control of the first-order condition, a step behind, which steadies the distribution's drift."""

    TRACED = ("trial", "controls", "network", "positive", "mean", "spread")

    def __init__(self, trial: TrialFunction, network: Network, seed: int) -> None:
        baseline = trial.baseline
        self.trial, self.controls = trial, baseline.structure.controls
        self.network = network.adapted(
            None, **{**trial.layout, "outputs": trial.states * self.controls, "seed": seed + 1}
        )
        self.network.build([None, trial.width])
        self.optimizer = keras.optimizers.Adam(1e-3)
        self.optimizer.build(self.network.trainable_variables)
        self.positive = bool(baseline.control.min() > 0)
        self.mean, self.spread = baseline.mass @ baseline.control, baseline.control.std(0) + 1e-12

    def __call__(self, agent: AgentState, code: tf.Tensor) -> tf.Tensor:
        features = self.trial.inputs(agent.x, agent.exogenous, code)
        outputs = self.network(tf.reshape(features, [-1, self.trial.width]))
        table = tf.reshape(outputs, [*features.shape[:2], self.trial.states, self.controls])
        chosen = tf.reduce_sum(table * agent.indicator[..., None], 2)
        return self.mean * tf.exp(chosen) if self.positive else self.mean + self.spread * chosen

    def loss(self, agent: AgentState, code: tf.Tensor, best: tf.Tensor) -> tf.Tensor:
        """Return the mean squared gap to the optimal control."""
        control = self(agent, code)
        return tf.reduce_mean(
            tf.square(tf.math.log(control / best) if self.positive else (control - best) / self.spread)
        )
