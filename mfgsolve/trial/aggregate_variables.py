"""The prices that conditions define, and the forward-looking variables, as functions of the aggregate state."""

from __future__ import annotations

import keras
import numpy as np
import tensorflow as tf

from mfgsolve.classical.baseline import Baseline
from mfgsolve.economies.variables import Forward
from mfgsolve.equations.switches import price_switches
from mfgsolve.equations.tensors import leading, times, zero_column
from mfgsolve.networks.mlp import MLP
from mfgsolve.trial.features import CODE_GAIN
from mfgsolve.trial.locator import Locator
from mfgsolve.trial.parts import Part

#: The hidden layers. These functions have no individual state, and are near their linear guess.
WIDTHS = (12, 12)


class Kinks(Part):
    """The `switches` in the prices that are passed in the trained range, and their `depths` at most, with a sign."""

    switches: tuple[int, ...]
    depths: np.ndarray

    def locator(self, inputs: int) -> Locator | None:
        """Return what training refits to keep them in place."""
        return Locator(inputs, len(self.switches)) if self.switches else None

    def located(self, variables: AggregateVariables, *state: tf.Tensor) -> tf.Tensor:
        """Return how far each is passed, given the exogenous vector, the code and the moments."""
        exogenous, code, moments = state
        assert variables.locator is not None
        linear = variables.beyond(exogenous, moments, variables.corrected(exogenous, code, 0.0))
        return linear + variables.locator.correction(variables.features(exogenous, code))


class VariableParts(Part):
    """All that makes the variables that move, besides their network.

    Attributes
    ----------
    linear
        Their linear solution, [exogenous variable and then code, variable].
    spreads
        How much each moves over the trained range.
    sizes
        The error in each condition that matters as much as an error of one in the agents' equation.
    """

    linear: np.ndarray
    spreads: np.ndarray
    sizes: np.ndarray
    kinks: Kinks


NO_VARIABLES = VariableParts(np.zeros(0), np.zeros(0), np.zeros(0), Kinks((), np.zeros(0)))


class AggregateVariables:
    """A small network that corrects the linear solution. The constants follow the calibrated parameters alone.

    A kink in the prices, such as a floor on the interest rate, is built in. The variables gain powers of how far it is
    passed: from the first for a price, and from the second for a forward-looking variable, whose drift has the kink.
    """

    TRACED = (
        *("baseline", "count", "network", "forward", "powers", "solved", "linear", "spreads", "sizes"),
        *("kinks", "kinked", "code", "locator"),
    )

    def __init__(self, baseline: Baseline, parts: VariableParts, code: int, seed: int) -> None:
        primitives = baseline.primitives
        self.baseline, self.count, self.code = baseline, primitives.jumping, code
        self.forward = [isinstance(each, Forward) for each in primitives.solved[: self.count]]
        self.powers, self.solved = baseline.arrays.get("powers"), baseline.arrays.get("solved")
        self.linear, self.spreads, self.sizes, self.kinks = parts.linear, parts.spreads, parts.sizes, parts.kinks
        self.kinked = list(self.kinks.switches)
        self.locator = self.kinks.locator(len(baseline.low) + code)
        self.network = None
        if self.count:
            self.network = MLP(WIDTHS).adapted(outputs=self.count * (1 + 3 * len(self.kinked)), seed=seed + 2)
            self.network.build([None, len(baseline.low) + code])

    @property
    def fixed(self) -> list[keras.Model]:
        """The parts whose weights training sets between its steps."""
        return [] if self.locator is None else [self.locator]

    def at_rest(self, exogenous: tf.Tensor) -> tf.Tensor:
        """Return all the solved variables in the stationary equilibrium of the calibrated parameters."""
        baseline, zero = self.baseline, tf.zeros_like(exogenous[..., :1])
        if self.solved is None or self.powers is None:
            return zero[..., :0]
        standard = baseline.standardised(exogenous)[..., len(baseline.primitives.moving) :]
        terms = [
            zero + tf.reduce_prod(tf.repeat(standard, powers, -1), -1, keepdims=True) if powers.any() else zero + 1
            for powers in self.powers
        ]
        return times(tf.concat(terms, -1), self.solved)

    def features(self, exogenous: tf.Tensor, code: tf.Tensor) -> tf.Tensor:
        """Return the network's inputs."""
        zero = zero_column(exogenous, code)
        return tf.concat([self.baseline.standardised(exogenous) + zero, CODE_GAIN * code[..., : self.code] + zero], -1)

    def correction(self, exogenous: tf.Tensor, code: tf.Tensor) -> tf.Tensor:
        """Return the network's part of the variables that move, over their spreads."""
        assert self.network is not None
        features = self.features(exogenous, code)
        outputs = self.network(tf.reshape(features, [-1, features.shape[-1]]))
        total, *heads = tf.split(
            tf.reshape(outputs, [*leading(features), outputs.shape[-1]]), 1 + 3 * len(self.kinked), -1
        )
        for i in range(len(self.kinked)):
            passed = code[..., self.code + i : self.code + i + 1]
            first, second, third = heads[3 * i : 3 * i + 3]
            total += passed * (first * (1.0 - np.array(self.forward)) + passed * (second + passed * third))
        return total

    def __call__(self, exogenous: tf.Tensor, code: tf.Tensor) -> tf.Tensor:
        """Return all the solved variables, given the code and then how far each kink is passed."""
        if not self.count:
            return self.at_rest(exogenous)
        return self.corrected(exogenous, code, self.spreads * self.correction(exogenous, code))

    def corrected(self, exogenous: tf.Tensor, code: tf.Tensor, correction: tf.Tensor | float) -> tf.Tensor:
        """Return the linear solution plus a correction."""
        shocks = exogenous.shape[-1]
        linear = times(exogenous - self.baseline.centre, self.linear[:shocks]) + times(
            code[..., : self.code], self.linear[shocks:]
        )
        moves, rest = linear + correction, self.at_rest(exogenous)
        return rest + tf.pad(moves, [[0, 0], [0, 0], [0, rest.shape[-1] - self.count]])

    def passed(self, exogenous: tf.Tensor, code: tf.Tensor, moments: tf.Tensor) -> tf.Tensor:
        """Return how far each kink is passed, from 0 to about 1."""
        if not self.kinked:
            return code[..., :0]
        return tf.nn.relu(self.located(exogenous, code, moments))

    def located(self, exogenous: tf.Tensor, code: tf.Tensor, moments: tf.Tensor) -> tf.Tensor:
        """Return the same, negative on the side of rest."""
        return self.kinks.located(self, exogenous, code, moments)

    def beyond(self, exogenous: tf.Tensor, moments: tf.Tensor, solved: tf.Tensor) -> tf.Tensor:
        """Return how far some values of the variables are beyond each kink, in the same units and with a sign."""
        gaps = price_switches(self.baseline.primitives, exogenous, moments, solved)
        return tf.gather(gaps, self.kinked, axis=-1) / self.kinks.depths
