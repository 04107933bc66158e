"""Builds in the corner at which the lower limits of two controlled states both bind.

An agent with nothing in either account is constrained in total wealth. So both marginal values fall away from that
point with the square root of s, the sum of the two distances at what they are worth, at a pace that depends on the
direction. Each has a layer in s, like that of a single limit, and the layers along the two limits taper off towards it.
"""

from __future__ import annotations

import numpy as np
import tensorflow as tf

from mfgsolve.classical.baseline import Arrays, Baseline
from mfgsolve.master_equation.limits import fading, find_limits, resting_widths


class Corner:
    """The layers at the corner.

    Attributes
    ----------
    binding
        One for each discrete state in which both limits bind there without risk, and zero for the others.
    worths
        The weights of the two distances in s.
    widths
        The natural widths of the layers in s, [axis, discrete state].
    """

    TRACED = ("baseline", "binding", "worths", "widths")
    #: The network's outputs: for each unknown, the log width along each limit.
    HEADS = 4

    def __init__(self, baseline: Baseline, constants: Arrays) -> None:
        self.baseline = baseline
        self.binding, self.worths, self.widths = (constants[name] for name in ("binding", "worths", "corner_widths"))

    @staticmethod
    def fit(baseline: Baseline, signs: list[int]) -> dict[str, np.ndarray]:
        """Return the constants, or nothing if the economy has no such corner."""
        limits, states = [each for each in find_limits(baseline) if each.inward > 0], baseline.grid.states
        if len(limits) < 2:
            return {}
        plan = baseline.upwind.plan
        resting, forward = plan.slope[0, :states], baseline.grid.differences(plan.value)[0][0, :states]
        binding = (resting > forward + 1e-6 * np.abs(forward)).all(-1)
        if not binding.any():
            return {}
        worths = np.abs(resting[binding] / resting[binding, :1]).mean(0)
        widths = [worths[each.axis] * resting_widths(baseline, each, signs)[1][0] for each in limits]
        return {"binding": 1.0 * binding, "worths": worths, "corner_widths": np.array(widths)}

    def distances(self, x: tf.Tensor) -> list[tf.Tensor]:
        """Return the two terms of s."""
        return tf.split(tf.maximum((x - self.baseline.grid.ends[0]) * self.worths, 1e-24), 2, -1)

    def layer(self, axis: int, x: tf.Tensor, shortfall: tf.Tensor, heads: list[tf.Tensor]) -> tf.Tensor:
        """Return what is added to one state's unknown, given how far its smooth function falls short at the corner."""
        first, second = self.distances(x)
        stretch = (first * heads[2 * axis] + second * heads[2 * axis + 1]) / (first + second)
        return self.binding * fading(first + second, shortfall, self.widths[axis] * tf.exp(3 * tf.tanh(stretch / 3)))

    def taper(self, axis: int, x: tf.Tensor) -> tf.Tensor:
        """Return the factor on the width of one limit's own layer."""
        along = self.distances(x)[1 - axis]
        return 1 + self.binding * (tf.sqrt(along / (along + self.widths[axis])) - 1 + 1e-6)
