"""The limits of two controlled states. Each one's level depends on the other marginal value, and they meet at corners.

An agent with nothing in either account is constrained in total wealth. So both marginal values fall away from that
point with the square root of s, the sum of the two distances at what they are worth, at a pace that depends on the
direction. Each has a layer in s, like that of a single limit, and the layers along the two limits taper off towards it.
"""

from __future__ import annotations

import itertools

import numpy as np
import tensorflow as tf

from mfgsolve.classical.baseline import Baseline
from mfgsolve.equations.control import to_marginal
from mfgsolve.equations.records import AgentState
from mfgsolve.equations.tensors import zero_column
from mfgsolve.trial.boundary import Evaluate, Lattice, Smooth
from mfgsolve.trial.forms import Heads
from mfgsolve.trial.limits import LEAST_DISTANCE, Limits, at_rest, fading, reachable_limits, stretched
from mfgsolve.trial.parts import Part

#: Two limits settle their levels at their corner by answering each other this often. Each turn halves the error.
TURNS = 14
#: The network's outputs for a corner: for each unknown, the log width along each limit.
CORNER_HEADS = 4
#: A limit binds where its marginal value is above the forward slope by this share. A taper ends at the same share.
SLIGHTLY = 1e-6
#: For each pair of limits that meet, how far each one's smooth function falls short of its level there.
Shortfalls = list[Heads]


class Corner(Part):
    """The layers where both lower limits bind.

    Attributes
    ----------
    binding
        One for each discrete state in which they do without risk, and zero for the others.
    worths
        The weights of the two distances in s.
    widths
        The natural widths of the layers in s, [axis, discrete state].
    """

    binding: np.ndarray
    worths: np.ndarray
    widths: np.ndarray

    def distances(self, baseline: Baseline, x: tf.Tensor) -> list[tf.Tensor]:
        """Return the two terms of s."""
        return tf.split(tf.maximum((x - baseline.grid.ends[0]) * self.worths, LEAST_DISTANCE), 2, -1)

    def layer(self, baseline: Baseline, axis: int, at: Smooth, shortfall: tf.Tensor) -> tf.Tensor:
        """Return what is added to one state's unknown, given how far its smooth function falls short at the corner."""
        (first, second), heads = self.distances(baseline, at.x), at.own[-CORNER_HEADS:]
        stretch = (first * heads[2 * axis] + second * heads[2 * axis + 1]) / (first + second)
        return self.binding * fading(first + second, shortfall, stretched(self.widths[axis], stretch))

    def taper(self, baseline: Baseline, axis: int, x: tf.Tensor) -> tf.Tensor:
        """Return the factor on the width of one limit's own layer."""
        along = self.distances(baseline, x)[1 - axis]
        return 1 + self.binding * (tf.sqrt(along / (along + self.widths[axis])) - 1 + SLIGHTLY)


def binding_corner(baseline: Baseline, signs: tuple[int, ...]) -> Corner | None:
    """Return an economy's corner, if it has one."""
    lower, states = [each for each in reachable_limits(baseline) if each[2] > 0], baseline.grid.states
    if len(lower) < 2:
        return None
    plan = baseline.upwind.plan
    resting, forward = plan.slope[0, :states], baseline.grid.differences(plan.value)[0][0, :states]
    binding = (resting > forward + SLIGHTLY * np.abs(forward)).all(-1)
    if not binding.any():
        return None
    worths = np.abs(resting[binding] / resting[binding, :1]).mean(0)
    widths = [worths[d] * at_rest(baseline, d, edge, inward, signs[d])[1][0] for d, edge, inward in lower]
    return Corner(1.0 * binding, worths, np.array(widths))


class PairedLimits(Limits):
    """Its levels are those of the limits, and then a pair for each of the `meetings`. `signs` are the unknowns'."""

    signs: tuple[int, ...]
    corner: Corner | None

    @property
    def meetings(self) -> list[tuple[int, int]]:
        """The pairs of limits that meet. The first is that of the `corner`, if there is one."""
        pairs = itertools.combinations(sorted(range(len(self.limits)), key=lambda i: -self.limits[i].inward), 2)
        return [(i, j) for i, j in pairs if self.limits[i].axis != self.limits[j].axis]

    @property
    def heads(self) -> int:
        return super().heads + CORNER_HEADS * bool(self.corner)

    @property
    def level_count(self) -> int:
        return len(self.limits) + 2 * len(self.meetings)

    def width(self, baseline: Baseline, i: int, at: Smooth) -> tf.Tensor:
        width = super().width(baseline, i, at)
        if self.corner and i in self.meetings[0]:
            return width * self.corner.taper(baseline, self.limits[i].axis, at.x)
        return width

    def _meeting_point(self, pair: tuple[int, int]) -> tf.Tensor:
        return tf.add_n([self.limits[i].edge * tf.constant(np.eye(2)[self.limits[i].axis][None, None]) for i in pair])

    def _level(
        self, baseline: Baseline, i: int, at: AgentState, other: tf.Tensor, start: tf.Tensor = None
    ) -> tf.Tensor:
        limit = self.limits[i]
        return limit.level(baseline, at, to_marginal(other, self.signs[1 - limit.unknown]), start)

    def _settled(self, baseline: Baseline, pair: tuple[int, int], agent: AgentState, there: Smooth) -> Heads:
        """Return the levels of two limits `there`, where they meet."""
        at = agent._replace(x=there.x)
        smooth = [there.unknowns[self.limits[i].unknown] + zero_column(agent.prices) for i in pair]

        def turn(*levels: tf.Tensor) -> Heads:
            latest = list(levels)
            for ours, theirs in ((0, 1), (1, 0)):
                side = self.limits[pair[theirs]].inward
                other = side * tf.maximum(side * latest[theirs], side * smooth[theirs])
                level = self._level(baseline, pair[ours], at, other, latest[ours])
                latest[ours] = tf.ensure_shape(level, smooth[ours].shape)
            return latest

        return tf.while_loop(lambda *_: True, turn, smooth, maximum_iterations=TURNS)

    def _shortfalls(self, met: list[Smooth], levels: Heads) -> Shortfalls:
        """Return them, from the network at the first meetings and from the levels at all of them."""
        return [
            [levels[2 * m + side] - there.unknowns[self.limits[i].unknown] for side, i in enumerate(pair)]
            for m, (pair, there) in enumerate(zip(self.meetings, met))
        ]

    def _cornered(self, baseline: Baseline, at: Smooth, short: Shortfalls) -> Smooth:
        """Return the network with the corner's layers added."""
        unknowns = list(at.unknowns)
        if self.corner:
            for i, shortfall in zip(self.meetings[0], short[0]):
                unknowns[self.limits[i].unknown] += self.corner.layer(baseline, self.limits[i].axis, at, shortfall)
        return at._replace(unknowns=unknowns)

    def _along(self, baseline: Baseline, i: int, at: Smooth, short: Shortfalls) -> tf.Tensor:
        """Return, at points on one limit, the other controlled state's unknown, with the layers of its own limits."""
        other = self._cornered(baseline, at, short).unknowns[1 - self.limits[i].unknown]
        for m, pair in enumerate(self.meetings):
            if i in pair:
                side, left = 1 - pair.index(i), 1 - self.corner.binding if self.corner and not m else 1.0
                other += self.layer(baseline, pair[side], at, left * short[m][side])
        return other

    def levels(
        self, baseline: Baseline, evaluate: Evaluate, agent: AgentState, lattice: Lattice, shift: float
    ) -> Heads:
        """Return them, with `shift` added to the unknown of the other controlled state."""
        met = [evaluate([self._meeting_point(pair)])[0] for pair in self.meetings]
        settled = [
            level for each in zip(self.meetings, met) for level in self._settled(baseline, each[0], agent, each[1])
        ]
        short, levels = self._shortfalls(met, settled), []
        for i, limit in enumerate(self.limits):
            (at,) = evaluate([limit.project(agent.x, lattice)])
            other = self._along(baseline, i, at, short) + shift
            levels.append(limit.spread(self._level(baseline, i, agent._replace(x=at.x), other), lattice))
        return levels + [level + zero_column(levels[0]) for level in settled]

    def beside(self, baseline: Baseline, evaluate: Evaluate, x: tf.Tensor, levels: Heads) -> Heads:
        """Return, laid out as the levels are, the unknown of the other controlled state on each limit."""
        count = len(self.limits)
        there = evaluate(super().points(x, None, []) + [self._meeting_point(pair) for pair in self.meetings])
        short = self._shortfalls(there[count:], levels[count:])
        others = [self._along(baseline, i, at, short) for i, at in enumerate(there[:count])]
        return others + [tf.zeros_like(others[0])] * (2 * len(self.meetings))

    def points(self, x: tf.Tensor, lattice: Lattice, levels: Heads) -> list[tf.Tensor]:
        return super().points(x, lattice, levels) + [
            self._meeting_point(pair) for pair in self.meetings[: bool(self.corner)]
        ]

    def lifted(self, baseline: Baseline, here: Smooth, there: list[Smooth], levels: Heads, lattice: Lattice) -> Heads:
        count = len(self.limits)
        short = self._shortfalls(there[count:], [level[:, :1] if lattice else level for level in levels[count:]])
        here, *there = (self._cornered(baseline, at, short) for at in (here, *there[:count]))
        return super().lifted(baseline, here, there, levels, lattice)
