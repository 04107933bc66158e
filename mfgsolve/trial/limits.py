"""Builds a state constraint, such as a borrowing limit, into the marginal value.

At a lower limit the marginal value u (or its logarithm) must be at least the level l at which the state stands still.
Where the network's smooth function o falls short of that by n > 0, the limit binds, and

    u = o + n exp(-(v + v^2 / 6)),    v = sqrt(distance / (n width)).

So u = l at the limit, and falls away with the square root of the distance, as theory says. Where o is high enough the
layer vanishes. The same function therefore serves a limit that binds in only some aggregate states, and no weights can
describe an agent who crosses it.
"""

from __future__ import annotations

from typing import ClassVar

import numpy as np
import tensorflow as tf

from mfgsolve.classical.baseline import Baseline
from mfgsolve.classical.stationary.upwind import Problem, Upwind
from mfgsolve.equations.control import marginal_for_drift
from mfgsolve.equations.records import AgentState
from mfgsolve.equations.tensors import leading, tanh, zero_column
from mfgsolve.trial.boundary import Boundary, Evaluate, Lattice, Smooth
from mfgsolve.trial.forms import Heads
from mfgsolve.trial.natural_limit import natural_limits
from mfgsolve.trial.parts import Part

#: Where another control shares a limit, it may be crossed at this share of rho times the range, which puts its level
#: just below any region of inaction.
LEAK = 2e-5
#: Distances and heights are kept above these, where their roots and ratios are finite.
LEAST_DISTANCE, LEAST_HEIGHT = 1e-24, 1e-12
#: The network may change the logarithm of a layer's width by this much.
MOST_STRETCH = 3


def stretched(width: np.ndarray, output: tf.Tensor) -> tf.Tensor:
    """Return a layer's width, from its natural one and an output of the network."""
    return width * tf.exp(MOST_STRETCH * tanh(output / MOST_STRETCH))


def fading(distance: tf.Tensor, shortfall: tf.Tensor, width: tf.Tensor) -> tf.Tensor:
    """Return the layer n exp(-(v + v^2 / 6))."""
    height = tf.maximum(shortfall, LEAST_HEIGHT)
    squared = distance / (height * width)
    return height * tf.exp(-tf.sqrt(squared) - squared / 6)


class Limit(Part):
    """An edge of a controlled state. `inward` is 1 for a lower limit and -1 for an upper one.

    Attributes
    ----------
    unknown, sign
        The place of the state's marginal value among the unknowns, and its sign if its logarithm is learnt.
    start, width
        For each discrete state, the typical level and the natural width of the layer.
    offset
        The distance over which values bend beside it.
    halt
        If it meets a reflecting edge of the other state: that edge, and the width of the region beside it at a
        distance of one from the limit.
    """

    #: Whether the layer is only near the true one, so that the residual beside it has no bound.
    approximate: ClassVar[bool] = False
    axis: int
    edge: float
    inward: int
    unknown: int
    sign: int
    start: np.ndarray
    width: np.ndarray
    offset: float
    halt: tuple[float, float] | None

    def distance(self, x: tf.Tensor) -> tf.Tensor:
        """Return how far points are inside it."""
        return tf.maximum(self.inward * (x[..., self.axis : self.axis + 1] - self.edge), LEAST_DISTANCE)

    def project(self, x: tf.Tensor, lattice: Lattice = None) -> tf.Tensor:
        """Return the nearest points on the limit. With one state that is a single point, and of a lattice one row."""
        if x.shape[-1] == 1:
            return self.edge + tf.zeros([1, 1, 1], tf.float64)
        unit = np.eye(x.shape[-1])[self.axis]
        if self.halt is not None:
            # The level has a slope at the reflecting edge, and the marginal value may have none off the limit itself.
            # So the layer is read at a point that comes to a halt there, over a width that grows as distance^(1/3).
            along = x[..., 1 - self.axis, None] - self.halt[0]
            width = self.halt[1] * self.distance(x) ** (1 / 3)
            x = self.halt[0] + along * tf.abs(along) / tf.sqrt(along**2 + width**2)
        elif lattice:
            x = x[:, :: lattice[1]] if self.axis else x[:, : lattice[1]]
        return x * (1 - unit) + self.edge * unit

    def spread(self, values: tf.Tensor, lattice: Lattice) -> tf.Tensor:
        """Return values at the points of `project` for all those that were projected."""
        if not lattice or len(lattice) == 1 or self.halt is not None:
            return values
        return tf.gather(values, np.indices(lattice)[1 - self.axis].ravel(), axis=1)

    def layer(self, x: tf.Tensor, shortfall: tf.Tensor, width: tf.Tensor) -> tf.Tensor:
        """Return the term that is added to the smooth function, given l - o at the limit."""
        return self.inward * fading(self.distance(x), self.inward * shortfall, width)

    def tail(self, x: tf.Tensor, shortfall: tf.Tensor, width: tf.Tensor) -> tf.Tensor:
        """Return the integral of that layer, from x to the interior."""
        height = tf.maximum(self.inward * shortfall, LEAST_HEIGHT)
        v = tf.sqrt(self.distance(x) / (height * width))
        rest = np.exp(1.5) * np.sqrt(1.5 * np.pi) * tf.math.erfc((v + 3) / 6**0.5)
        return 6 * self.inward * height**2 * width * (tf.exp(-v - v**2 / 6) - rest)

    def level(
        self,
        baseline: Baseline,
        at: AgentState,
        other: tf.Tensor | None = None,
        start: tf.Tensor | None = None,
        value: tf.Tensor | None = None,
    ) -> tf.Tensor:
        """Return l for each discrete state, on the last axis, at points on the limit. Their `indicator` is not read.

        `other` has the marginal value of the other state, if agents control both. Recursive utility needs the `value`.
        """
        states, zero = baseline.grid.states, zero_column(at.x, at.exogenous, at.prices)

        def flat(part: tf.Tensor) -> tf.Tensor:
            return tf.reshape(part + zero, [zero.shape.num_elements() or tf.size(zero), 1, part.shape[-1]])

        agent = AgentState(flat(at.x), tf.constant(np.eye(states)[None]), flat(at.exogenous), flat(at.prices))
        if value is not None:
            agent = baseline.primitives.utility.valued(agent, tf.transpose(flat(value), [0, 2, 1]))
        slope, leak = tf.constant([[[float(each or 1) for each in baseline.structure.signs]]], tf.float64), 0.0
        if other is not None:
            slope = tf.transpose(flat(other), [0, 2, 1]) + 0 * slope
            leak = -LEAK * self.inward * baseline.primitives.rho * baseline.grid.spans[self.axis]
        start = tf.transpose(flat(self.start[None, None] if start is None else start), [0, 2, 1])
        level = marginal_for_drift(baseline.primitives, self.axis, self.sign, start, slope, -tf.abs(slope), agent, leak)
        return tf.reshape(level, [*leading(zero), states])


class RoundedLimit(Limit):
    """Another state diffuses along it, so u leaves l smoothly, within a shortfall of `rounding`."""

    approximate = True
    rounding: float

    def blend(self, ramp: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the height and the slack, as the shortfall runs from -1 to 1, with a continuous second derivative."""
        return (ramp + 1) ** 3 * (3 - ramp) / 16, (1 - ramp) ** 3 / 2

    def layer(self, x: tf.Tensor, shortfall: tf.Tensor, width: tf.Tensor) -> tf.Tensor:
        height, slack = self.blend(tf.clip_by_value(self.inward * shortfall / self.rounding, -1, 1))
        height = self.rounding * height + tf.nn.relu(self.inward * shortfall - self.rounding)
        squared = self.distance(x) / ((height + self.rounding) * width)
        return self.inward * height * tf.exp(slack - tf.sqrt(squared + slack**2) - squared / 6)


class PassedLimit(Limit):
    """It `holds` agents only in the discrete states where that is one. In the others they stop as they reach it."""

    holds: np.ndarray

    def layer(self, x: tf.Tensor, shortfall: tf.Tensor, width: tf.Tensor) -> tf.Tensor:
        return self.holds * super().layer(x, shortfall, width)

    def tail(self, x: tf.Tensor, shortfall: tf.Tensor, width: tf.Tensor) -> tf.Tensor:
        return self.holds * super().tail(x, shortfall, width)


class Limits(Boundary):
    """The limits of one controlled state. With `spillover`, each discrete state feels the layers of the others."""

    limits: tuple[Limit, ...]
    spillover: bool

    @property
    def heads(self) -> int:
        return len(self.limits) * (1 + self.spillover)

    @property
    def level_count(self) -> int:
        return len(self.limits)

    def layers(self) -> tuple[Limit, ...]:
        return self.limits

    def width(self, baseline: Baseline, i: int, at: Smooth) -> tf.Tensor:
        """Return the width of one limit's layer."""
        return stretched(self.limits[i].width, at.own[i])

    def layer(self, baseline: Baseline, i: int, at: Smooth, shortfall: tf.Tensor) -> tf.Tensor:
        """Return what one limit adds to the smooth function."""
        limit, width = self.limits[i], self.width(baseline, i, at)
        if limit.approximate or not self.spillover:
            return limit.layer(at.x, shortfall, width)
        # Agents who may switch into a constrained state feel its layer, summed along their way out. The factor keeps
        # the term within the room that their own limit leaves.
        tails = tf.reduce_sum(limit.tail(at.x, shortfall, width), -1, keepdims=True)
        felt = at.own[len(self.limits) + i] * tails / limit.width
        return limit.layer(at.x, shortfall, width) + tf.nn.relu(-limit.inward * shortfall) * tanh(felt)

    def levels(
        self, baseline: Baseline, evaluate: Evaluate, agent: AgentState, lattice: Lattice, shift: float
    ) -> Heads:
        on_limits = (agent._replace(x=x) for x in self.points(agent.x, lattice, []))
        return [limit.spread(limit.level(baseline, at), lattice) for limit, at in zip(self.limits, on_limits)]

    def points(self, x: tf.Tensor, lattice: Lattice, levels: Heads) -> list[tf.Tensor]:
        return [limit.project(x, lattice) for limit in self.limits]

    def lifted(self, baseline: Baseline, here: Smooth, there: list[Smooth], levels: Heads, lattice: Lattice) -> Heads:
        unknowns = list(here.unknowns)
        for i, limit in enumerate(self.limits):
            shortfall = levels[i] - limit.spread(there[i].unknowns[limit.unknown], lattice)
            unknowns[limit.unknown] += self.layer(baseline, i, here, shortfall)
        return unknowns


def reachable_limits(baseline: Baseline) -> list[tuple[int, float, int]]:
    """Return the axis, edge and inward direction of each limit that the control must respect, and agents can reach."""
    found, natural = [], [each.axis for each in natural_limits(baseline)]
    for d in baseline.structure.controlled:
        state = baseline.primitives.states[d]
        found += [(d, float(state.low), 1)] * (state.lower == "limit" and d not in natural)
        found += [(d, float(state.high), -1)] * (state.upper == "limit")
    return found


def at_rest(baseline: Baseline, d: int, edge: float, inward: int, sign: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the stationary level and the natural width of the layer, [node on the limit, discrete state]."""
    grid, upwind, slopes = baseline.grid, Upwind(baseline.compiled), baseline.slopes[None]
    agent = baseline.compiled.agents(grid, baseline.centre[None], baseline.prices[None])
    agent = baseline.compiled.valued(agent, baseline.value[None])
    problem = Problem(*agent, slopes, slopes, -np.abs(slopes), slopes * False, slopes * False, slopes)
    some = problem.where(np.nonzero(np.isclose(grid.x[None, :, d], edge, 0, 1e-9 * grid.spans[d])))
    nudge = LEAK * inward * upwind.pace[d]
    choices = (upwind.steered(some, some.guess, d, np.full(len(some.x), -k * nudge))[0] for k in (1, 2))
    marginals = (each.slope[:, 0, d].reshape(-1, grid.states) for each in choices)
    here, there = (sign * np.log(np.abs(each)) if sign else each for each in marginals)
    return here, abs(nudge) / np.maximum(np.abs(there - here), LEAST_HEIGHT) / (2 * baseline.speed)
