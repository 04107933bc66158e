"""Builds a state constraint, such as a borrowing limit, into the marginal value.

At a lower limit the marginal value u (or its logarithm) must be at least the level l at which the state stands still.
Where the network's smooth function o falls short of that by n > 0, the limit binds, and

    u = o + n exp(-(v + v^2 / 6)),    v = sqrt(distance / (n width)).

So u = l at the limit, and falls away with the square root of the distance, as theory says. Where o is high enough the
layer vanishes. The same function therefore serves a limit that binds in only some aggregate states, and no weights can
describe an agent who crosses it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from mfgsolve.classical.baseline import Arrays, Baseline
from mfgsolve.equations.control import resting_level
from mfgsolve.equations.primitives import Site, leading, zero_column


class Limit(NamedTuple):
    """An edge of a controlled state. `inward` is 1 for a lower limit and -1 for an upper one."""

    axis: int
    edge: float
    inward: int

    def project(self, x: tf.Tensor) -> tf.Tensor:
        """Return the nearest points on the limit. With one state that is a single point."""
        if x.shape[-1] == 1:
            return tf.constant([[[self.edge]]], tf.float64)
        unit = np.eye(x.shape[-1])[self.axis]
        return x * (1 - unit) + self.edge * unit

    def layer(self, x: tf.Tensor, shortfall: tf.Tensor, width: tf.Tensor, rounding: float) -> tf.Tensor:
        """Return the term that is added to the smooth function, given l - o at the limit."""
        distance = tf.maximum(self.inward * (x[..., self.axis : self.axis + 1] - self.edge), 1e-24)
        if not rounding:
            height = tf.maximum(self.inward * shortfall, 1e-12)
            squared = distance / (height * width)
            return self.inward * height * tf.exp(-tf.sqrt(squared) - squared / 6)
        # Another state diffuses along the limit, so u leaves l smoothly, and is regular in the distance from there on.
        ramp = tf.clip_by_value(self.inward * shortfall / rounding, -1, 1)
        height = rounding * (ramp + 1) ** 2 / 4 + tf.nn.relu(self.inward * shortfall - rounding)
        squared, slack = distance / ((height + rounding) * width), (1 - ramp) ** 2
        return self.inward * height * tf.exp(slack - tf.sqrt(squared + slack**2) - squared / 6)

    def tail(self, x: tf.Tensor, shortfall: tf.Tensor, width: tf.Tensor) -> tf.Tensor:
        """Return the integral of the unrounded layer, from x to the interior."""
        distance = tf.maximum(self.inward * (x[..., self.axis : self.axis + 1] - self.edge), 1e-24)
        height = tf.maximum(self.inward * shortfall, 1e-12)
        v = tf.sqrt(distance / (height * width))
        rest = np.exp(1.5) * np.sqrt(1.5 * np.pi) * tf.math.erfc((v + 3) / 6**0.5)
        return 6 * self.inward * height**2 * width * (tf.exp(-v - v**2 / 6) - rest)


def find_limits(baseline: Baseline) -> list[Limit]:
    """Return the limits that the control must respect."""
    states = baseline.primitives.states
    sides = [(d, side) for d in baseline.structure.controlled for side in (1, -1)]
    return [
        Limit(d, states[d].low if side > 0 else states[d].high, side)
        for d, side in sides
        if (states[d].lower if side > 0 else states[d].upper) == "limit"
    ]


def fit_limits(baseline: Baseline) -> dict[str, np.ndarray]:
    """Return, for each limit and discrete state, the stationary level and the natural width of the layer.

    Where another state diffuses along a limit, the step from binding to slack is rounded, by half the spread of l.
    """
    grid, kernels = baseline.grid, baseline.kernels
    starts, widths, roundings = [], [], []
    site = kernels.site(grid, baseline.primitives.centre[None], baseline.prices[None])
    zeros = np.zeros((1, *grid.x.shape))
    for limit in find_limits(baseline):
        nudge = 1e-6 * np.ptp(grid.axes[limit.axis])
        edge = np.abs(grid.x[:, limit.axis] - limit.edge) < 1e-3 * nudge
        here, there = (
            kernels.resting(site, zeros, zeros - 1, zeros + drift)[0][0, edge, limit.axis] for drift in (0, nudge)
        )
        along = set(baseline.structure.diffusing) - {limit.axis}
        roundings.append(0.5 * np.std(np.clip(here, *np.quantile(here, [0.1, 0.9]))) + 1e-3 if along else 0.0)
        starts.append(np.median(here.reshape(-1, grid.states), 0))
        widths.append(
            np.median((nudge / np.maximum(there - here, 1e-12) / (2 * baseline.speed)).reshape(-1, grid.states), 0)
        )
    shape = (-1, grid.states)
    return {"starts": np.reshape(starts, shape), "widths": np.reshape(widths, shape), "roundings": np.array(roundings)}


def resting_levels(
    baseline: Baseline, limits: list[Limit], constants: Arrays, x: tf.Tensor, exogenous: tf.Tensor, prices: tf.Tensor
) -> tf.Tensor:
    """Return l for each limit and discrete state, on the last axis."""
    primitives, signs, states = baseline.primitives, baseline.structure.signs, baseline.grid.states
    levels = []
    for limit, start in zip(limits, constants["starts"]):
        parts = (limit.project(x), exogenous, prices)
        zero = zero_column(*parts)
        edge, outside, given = (
            tf.reshape(part + zero, [zero.shape.num_elements() or tf.size(zero), 1, part.shape[-1]]) for part in parts
        )
        site = Site(edge, tf.constant(np.eye(states)[None]), outside, given)
        slope = tf.constant([[[float(sign or 1) for sign in signs]]], tf.float64)
        level = resting_level(
            primitives, limit.axis, signs[limit.axis], start[None, :, None], slope, -tf.abs(slope), site
        )
        levels.append(tf.reshape(level, [*leading(zero), states]))
    return tf.concat(levels, -1) if levels else exogenous[..., :0]
