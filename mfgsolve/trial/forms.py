"""How the outputs of a network become the unknowns, before any boundary is built in."""

from __future__ import annotations

from typing import ClassVar

import numpy as np
import tensorflow as tf

from mfgsolve.classical.baseline import Baseline
from mfgsolve.equations.control import to_marginal
from mfgsolve.equations.tensors import times
from mfgsolve.trial.parts import Part

#: Outputs of the network, or unknowns, each [aggregate state, point, discrete state].
Heads = list[tf.Tensor]
#: The factors on an output that multiplies an exogenous variable, and on the correction to a linearisation.
SLOPE_GAIN, CORRECTION_GAIN = 0.3, 0.1


class Form(Part):
    """`scales` has the size of each unknown, or of its logarithm where that is learnt, as `signs` says."""

    #: Whether the limits are built into it.
    has_limits: ClassVar[bool] = True
    signs: tuple[int, ...]
    scales: np.ndarray

    @property
    def heads(self) -> int:
        """The outputs that it reads."""
        return len(self.signs)

    def smooth(self, baseline: Baseline, heads: Heads, features: tf.Tensor, moves: tf.Tensor, code: tf.Tensor) -> Heads:
        """Return the unknowns as they are learnt. `moves` is the exogenous vector's distance from rest."""
        return heads

    def unknowns(self, learnt: Heads) -> Heads:
        """Return the unknowns in their own units."""
        return [to_marginal(each, sign) for sign, each in zip(self.signs, learnt)]


class Plain(Form):
    """The paper's form, in which the network is the unknown itself."""

    has_limits = False

    def unknowns(self, learnt: Heads) -> Heads:
        return [(sign or 1) * each for sign, each in zip(self.signs, learnt)]


class CorrectedFit(Form):
    """The network corrects a `guess`, which is the stationary solution regressed on the coordinates.

    It has a further output for the slope in each of the first `slopes` exogenous variables. A response is nearly a
    shape times the shock, which tanh units would have to build, with an error that is cubic in the shock.
    """

    guess: np.ndarray
    slopes: int

    @property
    def heads(self) -> int:
        return len(self.signs) * (1 + self.slopes)

    def smooth(self, baseline: Baseline, heads: Heads, features: tf.Tensor, moves: tf.Tensor, code: tf.Tensor) -> Heads:
        count, found = len(self.signs), []
        guesses = times(features[..., : self.guess.shape[0] - 1], self.guess[:-1]) + self.guess[-1]
        shocks = SLOPE_GAIN * moves / (baseline.high - baseline.low) * 2
        for k, guess in enumerate(tf.split(guesses, count, -1)):
            responses = (shocks[..., i : i + 1] * slope for i, slope in enumerate(heads[count + k :: count]))
            found.append(guess + self.scales[k] * sum(responses, heads[k]))
        return found


class CorrectedLinearisation(Form):
    """Without a continuous state, the network corrects the `linear` solution [exogenous and then mass, state].

    Each state's correction is quadratic in its own log mass, whose typical size is `own`.
    """

    linear: np.ndarray
    own: np.ndarray

    @property
    def heads(self) -> int:
        return 3

    def smooth(self, baseline: Baseline, heads: Heads, features: tf.Tensor, moves: tf.Tensor, code: tf.Tensor) -> Heads:
        shocks, own = moves.shape[-1], code / self.own
        linear = times(moves, self.linear[:shocks]) + times(code, self.linear[shocks:])
        correction = heads[0] + own * (heads[1] + own * heads[2])
        return [baseline.value + linear + CORRECTION_GAIN * self.scales[0] * correction]
