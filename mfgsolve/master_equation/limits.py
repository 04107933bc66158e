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

from mfgsolve.classical.baseline import Baseline
from mfgsolve.classical.upwind import Problem, Upwind
from mfgsolve.equations.control import marginal_for_drift
from mfgsolve.equations.primitives import AgentState, leading, zero_column

#: The numbers of nodes on each axis, if the points are those of a grid.
Lattice = tuple[int, ...] | None
#: Where another control shares a limit, it may be crossed at this share of rho times the range, which puts its level
#: just below any region of inaction.
LEAK = 2e-5


def fading(distance: tf.Tensor, shortfall: tf.Tensor, width: tf.Tensor) -> tf.Tensor:
    """Return the layer n exp(-(v + v^2 / 6))."""
    height = tf.maximum(shortfall, 1e-12)
    squared = distance / (height * width)
    return height * tf.exp(-tf.sqrt(squared) - squared / 6)


class Limit(NamedTuple):
    """An edge of a controlled state. `inward` is 1 for a lower limit and -1 for an upper one.

    Where the limit meets a reflecting edge of the other state, `corner` has that edge and the width of the region
    beside it at a distance of one from the limit. `smooth` gives a rounded layer a continuous second derivative, which
    those in files of format 1 lack.
    """

    axis: int
    edge: float
    inward: int
    corner: tuple[float, float] | None = None
    smooth: bool = False

    def project(self, x: tf.Tensor, lattice: Lattice = None) -> tf.Tensor:
        """Return the nearest points on the limit. With one state that is a single point, and of a lattice one row."""
        if x.shape[-1] == 1:
            return self.edge + tf.zeros([1, 1, 1], tf.float64)
        unit = np.eye(x.shape[-1])[self.axis]
        if self.corner is not None:
            # The level has a slope at the reflecting edge, and the marginal value may have none off the limit itself.
            # So the layer is read at a point that comes to a halt there, over a width that grows as distance^(1/3).
            distance = tf.maximum(self.inward * (x[..., self.axis, None] - self.edge), 1e-24)
            along, width = x[..., 1 - self.axis, None] - self.corner[0], self.corner[1] * distance ** (1 / 3)
            x = self.corner[0] + along * tf.abs(along) / tf.sqrt(along**2 + width**2)
        elif lattice:
            x = x[:, :: lattice[1]] if self.axis else x[:, : lattice[1]]
        return x * (1 - unit) + self.edge * unit

    def spread(self, values: tf.Tensor, lattice: Lattice) -> tf.Tensor:
        """Return values at the points of `project` for all those that were projected."""
        if not lattice or len(lattice) == 1 or self.corner is not None:
            return values
        return tf.gather(values, np.indices(lattice)[1 - self.axis].ravel(), axis=1)

    def layer(self, x: tf.Tensor, shortfall: tf.Tensor, width: tf.Tensor, rounding: float | None = None) -> tf.Tensor:
        """Return the term that is added to the smooth function, given l - o at the limit."""
        distance = tf.maximum(self.inward * (x[..., self.axis : self.axis + 1] - self.edge), 1e-24)
        if rounding is None:
            return self.inward * fading(distance, self.inward * shortfall, width)
        # Another state diffuses along the limit, so u leaves l smoothly, and is regular in the distance from there on.
        ramp = tf.clip_by_value(self.inward * shortfall / rounding, -1, 1)
        height, slack = (ramp + 1) ** 2 / 4, (1 - ramp) ** 2
        if self.smooth:
            height, slack = height * (ramp + 1) * (3 - ramp) / 4, slack * (1 - ramp) / 2
        height = rounding * height + tf.nn.relu(self.inward * shortfall - rounding)
        squared = distance / ((height + rounding) * width)
        return self.inward * height * tf.exp(slack - tf.sqrt(squared + slack**2) - squared / 6)

    def tail(self, x: tf.Tensor, shortfall: tf.Tensor, width: tf.Tensor) -> tf.Tensor:
        """Return the integral of the unrounded layer, from x to the interior."""
        distance = tf.maximum(self.inward * (x[..., self.axis : self.axis + 1] - self.edge), 1e-24)
        height = tf.maximum(self.inward * shortfall, 1e-12)
        v = tf.sqrt(distance / (height * width))
        rest = np.exp(1.5) * np.sqrt(1.5 * np.pi) * tf.math.erfc((v + 3) / 6**0.5)
        return 6 * self.inward * height**2 * width * (tf.exp(-v - v**2 / 6) - rest)


def natural_limits(baseline: Baseline) -> np.ndarray:
    """Return, for each state, whether some agents have no income at its lower limit, and so never reach it."""
    room = baseline.arrays.get("headroom", np.inf)
    return room < np.array([1e-3 * (axis[1] - axis[0]) for axis in baseline.grid.axes])


def find_limits(baseline: Baseline) -> list[Limit]:
    """Return the limits that the control must respect, and that agents can reach."""
    states, natural = baseline.primitives.states, natural_limits(baseline)
    sides = [(d, side) for d in baseline.structure.controlled for side in (1, -1) if side < 0 or not natural[d]]
    return [
        Limit(d, float(states[d].low if side > 0 else states[d].high), side)
        for d, side in sides
        if (states[d].lower if side > 0 else states[d].upper) == "limit"
    ]


def resting_widths(baseline: Baseline, limit: Limit, signs: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return the stationary level and the natural width of the layer, [node on the limit, discrete state]."""
    grid, upwind, d = baseline.grid, Upwind(baseline.kernels), limit.axis
    agent, slopes = baseline.kernels.agents(grid, baseline.centre[None], baseline.prices[None]), baseline.slopes[None]
    problem = Problem(*agent, slopes, slopes, -np.abs(slopes), slopes * False, slopes * False, slopes)
    sign, nudge = signs[baseline.structure.unknowns.index(d)], LEAK * limit.inward * upwind.pace[d]
    some = problem.where(np.nonzero(np.abs(grid.x[None, :, d] - limit.edge) < 1e-9 * grid.spans[d]))
    here, there = (
        upwind.steered(some, some.guess, d, np.full(len(some.x), -k * nudge))[0].slope[:, 0, d] for k in (1, 2)
    )
    here, there = ((sign * np.log(np.abs(each)) if sign else each).reshape(-1, grid.states) for each in (here, there))
    return here, abs(nudge) / np.maximum(np.abs(there - here), 1e-12) / (2 * baseline.speed)


def fit_limits(baseline: Baseline, signs: list[int]) -> dict[str, np.ndarray]:
    """Return, for each limit and discrete state, the typical level and width.

    Where another state diffuses along a limit, the step from binding to slack is rounded, by half the spread of l.
    """
    starts, widths, roundings = [], [], []
    for limit in find_limits(baseline):
        level, width = resting_widths(baseline, limit, signs)
        along = set(baseline.structure.diffusing) - {limit.axis}
        roundings.append(0.5 * np.std(np.clip(level, *np.quantile(level, [0.1, 0.9]))) + 1e-3 if along else 0.0)
        starts.append(np.median(level, 0))
        widths.append(np.median(width, 0))
    shape = (-1, baseline.grid.states)
    return {"starts": np.reshape(starts, shape), "widths": np.reshape(widths, shape), "roundings": np.array(roundings)}


def resting_level(
    baseline: Baseline, limit: Limit, sign: int, start: tf.Tensor, at: AgentState, other: tf.Tensor | None = None
) -> tf.Tensor:
    """Return l for each discrete state, on the last axis, at points on a limit. Their `indicator` is not read.

    `other` has the marginal value of the other state, if agents control both.
    """
    primitives, states, zero = baseline.primitives, baseline.grid.states, zero_column(at.x, at.exogenous, at.prices)

    def flat(part: tf.Tensor) -> tf.Tensor:
        return tf.reshape(part + zero, [zero.shape.num_elements() or tf.size(zero), 1, part.shape[-1]])

    agent = AgentState(flat(at.x), tf.constant(np.eye(states)[None]), flat(at.exogenous), flat(at.prices))
    slope, leak = tf.constant([[[float(each or 1) for each in baseline.structure.signs]]], tf.float64), 0.0
    if other is not None:
        slope = tf.transpose(flat(other), [0, 2, 1]) + 0 * slope
        leak = -LEAK * limit.inward * primitives.economy.rho * baseline.grid.spans[limit.axis]
    start = tf.transpose(flat(start), [0, 2, 1])
    level = marginal_for_drift(primitives, limit.axis, sign, start, slope, -tf.abs(slope), agent, leak)
    return tf.reshape(level, [*leading(zero), states])
