"""Builds value matching and smooth pasting into the value, wherever the thresholds of its stops turn out to lie.

Let U be the network's smooth function, S what a stop is worth, and m = (U - S) / depth + 1 / 6 its *margin*. Then

    V = S where m <= 0,        V = U + depth (1 - m)^6 / 6 up to m = 1,        V = U beyond.

So V leaves S as m squared does, and a threshold is a plain zero of a smooth function. No weights describe an agent who
is worse off than by stopping. The depth is such that V = U at every target, where the network alone then gives S.

Agents who do not diffuse, and who drift away from a threshold, never cross it. There V has a kink, and is max(U, S). So
the terms in 1 / 6 have a factor, the *pasting*, which is zero on such a side.
"""

from __future__ import annotations

import itertools
from typing import ClassVar, NamedTuple

import numpy as np
import tensorflow as tf

from mfgsolve.classical.baseline import Baseline
from mfgsolve.equations.control import to_marginal
from mfgsolve.equations.records import AgentState
from mfgsolve.equations.tensors import leading, neighbours, zero_column
from mfgsolve.trial.boundary import Boundary, Evaluate, Lattice, Smooth, shares
from mfgsolve.trial.forms import Heads
from mfgsolve.trial.parts import Part

POWER = 6
#: The best target is sought so many times with one state and with two, among so many even points that each time
#: close in by this factor.
SEARCHES, TRIED, CLOSER = (3, 2), 17, 8.0
#: The step of a payoff's slope, as a share of the range.
NUDGE = 1e-6


class Options(NamedTuple):
    """What agents make of their stops. Each list holds tables [aggregate state, point, discrete state].

    `unknowns` are with the stops, and `smooth` without those that paste. For each stop, `margins` are below zero
    where it is taken, `worths` has the unknowns on taking it, and `targets` has a table for each axis.
    """

    unknowns: Heads
    smooth: Heads
    margins: Heads
    worths: list[Heads]
    targets: list[Heads]


def lift(margin: tf.Tensor, pasting: tf.Tensor | float = 1.0) -> tf.Tensor:
    """Return (V - U) / depth."""
    return pasting * (1 - tf.clip_by_value(margin, 0, 1)) ** POWER / POWER + tf.nn.relu(-margin)


class Sides(Part):
    """Whether the value is `kinked` [side, discrete state] at the thresholds below and above a stop's target.

    The sides meet along an `axis`, over some `width`. For a stop that leaves they meet at the `middle`.
    """

    axis: int
    kinked: np.ndarray
    middle: float
    width: float

    def pasting(self, x: tf.Tensor, target: Heads) -> tf.Tensor:
        """Return it as a table."""
        beyond = x[..., self.axis, None] - (target[self.axis] if target else self.middle)
        return 1 - self.kinked[0] - (self.kinked[1] - self.kinked[0]) * tf.sigmoid(beyond / self.width)


def _by_state(agent: AgentState, states: int) -> AgentState:
    """Return each agent once in every discrete state, which varies fastest."""
    indicator = tf.tile(tf.eye(states, dtype=tf.float64)[None], [1, leading(agent.x)[1], 1])
    return agent._replace(x=tf.repeat(agent.x, states, 1), indicator=indicator)


def _table(column: tf.Tensor, states: int) -> tf.Tensor:
    """Turn a column at such agents into a table."""
    return tf.reshape(column, [leading(column)[0], -1, states])


def _between(lines: tf.Tensor, table: tf.Tensor, at: tf.Tensor) -> tf.Tensor:
    """Interpolate a table [aggregate state, line, entry], with the bend that its second differences show."""
    weights, lines = neighbours(lines, at), lines[:, None]
    slopes = (table[:, 1:] - table[:, :-1]) / (lines[1:] - lines[:-1])
    bends = tf.pad((slopes[:, 1:] - slopes[:, :-1]) / (lines[2:] - lines[:-2]), [[0, 0], [1, 1], [0, 0]])
    return tf.matmul(weights, table) - (tf.matmul(weights, lines**2) - at**2) * tf.matmul(weights, bends)


class Obstacle(Part):
    """The stop of some `number`, with its `depth` in each discrete state, and the `steepness` of its margin at rest.

    Its agent `leaves`, or takes the `best` place along an axis, or neither (-1). `slopes` has the axes whose marginal
    values are unknowns. The best place is sought in the `box` [side, axis] that is trained on, and with two states
    only along some `lines`, which are levels of the other. It has `sides` if the value has a kink.
    """

    #: Whether it is taken at once beyond a free threshold, and whether only at a Poisson rate.
    pastes: ClassVar[bool] = True
    limited: ClassVar[bool] = False
    number: int
    leaves: bool
    best: int
    depth: np.ndarray
    steepness: float
    axes: int
    slopes: tuple[int, ...]
    box: np.ndarray
    lines: np.ndarray
    sides: Sides | None

    @property
    def level_count(self) -> int:
        """Its levels are the payoff, the payoff's slopes, and then the slopes of the target and the target."""
        return 1 + len(self.slopes) + (len(self.slopes) ** 2 + self.axes) * (not self.leaves)

    @property
    def point_count(self) -> int:
        """The number of its `points`."""
        return self.depth.shape[0] * (not self.leaves)

    def target(self, levels: Heads) -> Heads:
        """Return the tables of the target."""
        return [] if self.leaves else levels[-self.axes :]

    def _best_place(self, baseline: Baseline, evaluate: Evaluate, agent: AgentState) -> tf.Tensor:
        """Return the best place on its axis for agents who are listed by state, as a column."""
        (low, high), along = tf.unstack(self.box[:, self.best]), np.eye(self.axes)[self.best]
        others, even = tf.repeat(agent.x * (1 - along), TRIED, 1), np.linspace(-1, 1, TRIED)
        trying = agent._replace(x=tf.repeat(agent.x, TRIED, 1), indicator=tf.repeat(agent.indicator, TRIED, 1))

        def closer(centre: tf.Tensor, reach: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            places = tf.clip_by_value(centre, low + reach, high - reach) + reach * even
            x = others + along * tf.reshape(places, [leading(places)[0], -1, 1])
            worth = tf.reduce_sum(evaluate([x])[0].unknowns[-1] * trying.indicator, -1, keepdims=True)
            worth += baseline.primitives.offers(trying, x)[self.number].payoff
            worth = tf.reshape(worth, tf.shape(places))
            top = tf.clip_by_value(tf.argmax(worth, -1), 1, TRIED - 2)
            left, middle, right = (tf.one_hot(top + k, TRIED, dtype=tf.float64) for k in (-1, 0, 1))
            rise, bend, place = (
                tf.reduce_sum(weights * part, -1, keepdims=True)
                for weights, part in ((right - left, worth), (2 * middle - left - right, worth), (middle, places))
            )
            cells = tf.clip_by_value(rise / tf.maximum(2 * bend, 1e-300), -1, 1)
            return tf.ensure_shape(place + cells * reach * (even[1] - even[0]), centre.shape), reach / CLOSER

        start = (low + high) / 2 + zero_column(*agent), (high - low) / 2
        return tf.while_loop(lambda *_: True, closer, start, maximum_iterations=SEARCHES[self.axes - 1])[0]

    def _chosen(self, baseline: Baseline, evaluate: Evaluate, listed: AgentState) -> tf.Tensor:
        """Return the same for any such agents.

        A payoff is a part of the old state plus one of the new, so one old state serves all who arrive on one line.
        """
        grid, states = baseline.grid, baseline.grid.states
        middle = tf.reduce_mean(grid.ends, 0)[None, None]
        if self.axes == 1:
            place = self._best_place(baseline, evaluate, _by_state(listed._replace(x=middle), states))
            return tf.tile(place, [1, leading(listed.x)[1] // states, 1])
        other, along, lines = 1 - self.best, np.eye(2)[self.best], self.lines
        on_lines = _by_state(listed._replace(x=middle * along + lines[:, None] * (1 - along)), states)
        places = _table(self._best_place(baseline, evaluate, on_lines), states)
        arrival = baseline.primitives.offers(listed, listed.x)[self.number].target[..., other, None]
        arrival = tf.clip_by_value(arrival, lines[0], lines[-1])
        return tf.reduce_sum(_between(lines, places, arrival) * listed.indicator, -1, keepdims=True)

    def levels(self, baseline: Baseline, evaluate: Evaluate, agent: AgentState) -> Heads:
        """Return them."""
        states, primitives = baseline.grid.states, baseline.primitives
        listed = _by_state(agent, states)
        chosen = listed.x if self.best < 0 else self._chosen(baseline, evaluate, listed) + 0 * listed.x
        offer = primitives.offers(listed, chosen)[self.number]
        columns, carried = [offer.payoff], []
        for d in self.slopes:
            step = NUDGE * baseline.grid.spans[d]
            moved = primitives.offers(listed._replace(x=listed.x + step * np.eye(self.axes)[d]), chosen)[self.number]
            columns.append((moved.payoff - offer.payoff) / step)
            carried += [(moved.target - offer.target)[..., e, None] / step for e in self.slopes]
        if not self.leaves:
            # A difference may step past an end. A state that the stop keeps must follow it there, without a kink.
            low, high = tf.minimum(baseline.grid.ends[0], listed.x), tf.maximum(baseline.grid.ends[1], listed.x)
            columns += [*carried, *tf.split(tf.clip_by_value(offer.target, low, high), self.axes, -1)]
        return [_table(each, states) for each in columns]

    def points(self, levels: Heads) -> list[tf.Tensor]:
        """Return the target of each discrete state."""
        return [] if self.leaves else tf.unstack(tf.stack(self.target(levels), -1), axis=-2)

    def worth(self, there: list[Smooth], levels: Heads, signs: tuple[int, ...]) -> Heads:
        """Return the unknowns on stopping, in their own units."""
        count = len(self.slopes)
        *slopes, value = *levels[1 : 1 + count], levels[0]
        for at, own in zip(there[: self.depth.shape[0] * (not self.leaves)], np.eye(self.depth.shape[0])):
            value += at.unknowns[-1] * own
            for (d, e), carried in zip(itertools.product(range(count), repeat=2), levels[1 + count :]):
                slopes[d] += carried * to_marginal(at.unknowns[e], signs[e]) * own
        return [*slopes, value]

    def _pasting(self, here: Smooth, levels: Heads) -> tf.Tensor | float:
        return 1.0 if self.sides is None else self.sides.pasting(here.x, self.target(levels))

    def margin(self, here: Smooth, worth: Heads, levels: Heads) -> tf.Tensor:
        """Return the margin, given the unknowns before this stop is built in."""
        return (here.unknowns[-1] - worth[-1]) / self.depth + self._pasting(here, levels) / POWER

    def lifted(self, here: Smooth, there: list[Smooth], worth: Heads, levels: Heads, signs: tuple[int, ...]) -> Heads:
        """Return the unknowns with it built in."""
        (*marginals, value), margin = here.unknowns, self.margin(here, worth, levels)
        pasting = self._pasting(here, levels)
        pasted = tf.where(margin > 0, pasting * (1 - tf.clip_by_value(margin, 0, 1)) ** (POWER - 1), 1)
        for k, (sign, slope) in enumerate(zip(signs[:-1], worth)):
            learnt = sign * tf.math.log(tf.maximum(sign * slope, 1e-300)) if sign else slope
            marginals[k] += pasted * (learnt - marginals[k])
        return [*marginals, value + self.depth * lift(margin, pasting)]


class Chance(Obstacle):
    """A stop that has a rate. It bounds nothing, but the value's third derivative jumps at its threshold.

    `kink` has the size of that term, and the gain over which it builds up, by discrete state.
    """

    pastes = False
    limited = True
    kink: np.ndarray

    def margin(self, here: Smooth, worth: Heads, levels: Heads) -> tf.Tensor:
        """Return the margin, given the unknowns after all stops are built in."""
        return (here.unknowns[-1] - worth[-1]) / self.depth

    def lifted(self, here: Smooth, there: list[Smooth], worth: Heads, levels: Heads, signs: tuple[int, ...]) -> Heads:
        gain = tf.nn.relu(worth[-1] - here.unknowns[-1]) / self.kink[1]
        return [*here.unknowns[:-1], here.unknowns[-1] - self.kink[0] * gain**3 / (1 + gain**2) ** 1.5]


class AtLimit(Obstacle):
    """A stop that is `taken`, in the discrete states where that is one, only at the limit `edge` of the only state.

    There the value matches its worth, and does not paste. The correction fades within `reach`, which points inwards.
    """

    pastes = False
    edge: float
    reach: float
    taken: np.ndarray

    @property
    def point_count(self) -> int:
        return super().point_count + 1

    def levels(self, baseline: Baseline, evaluate: Evaluate, agent: AgentState) -> Heads:
        return super().levels(baseline, evaluate, agent._replace(x=self.edge + 0 * agent.x))

    def points(self, levels: Heads) -> list[tf.Tensor]:
        return [*super().points(levels), self.edge + tf.zeros([1, 1, 1], tf.float64)]

    def margin(self, here: Smooth, worth: Heads, levels: Heads) -> tf.Tensor:
        inside = tf.tanh((here.x - self.edge) / self.reach) + 0 * here.unknowns[-1]
        return self.taken * inside + 1 - self.taken

    def lifted(self, here: Smooth, there: list[Smooth], worth: Heads, levels: Heads, signs: tuple[int, ...]) -> Heads:
        near = self.taken * tf.exp(-(((here.x - self.edge) / self.reach) ** 2))
        return [*here.unknowns[:-1], here.unknowns[-1] + near * (worth[-1] - there[-1].unknowns[-1])]


class FreeBoundary(Boundary):
    """All the stops of an economy. `signs` are those of the unknowns, of which the last is the value."""

    obstacles: tuple[Obstacle, ...]
    signs: tuple[int, ...]

    @property
    def level_count(self) -> int:
        return sum(each.level_count for each in self.obstacles)

    def _own(self, levels: Heads) -> list[Heads]:
        return [levels[part] for part in shares([each.level_count for each in self.obstacles])]

    def levels(
        self, baseline: Baseline, evaluate: Evaluate, agent: AgentState, lattice: Lattice, shift: float
    ) -> Heads:
        return [level for each in self.obstacles for level in each.levels(baseline, evaluate, agent)]

    def points(self, x: tf.Tensor, lattice: Lattice, levels: Heads) -> list[tf.Tensor]:
        return [point for each, own in zip(self.obstacles, self._own(levels)) for point in each.points(own)]

    def options(
        self, baseline: Baseline, here: Smooth, there: list[Smooth], levels: Heads, lattice: Lattice
    ) -> Options:
        """Return the unknowns with the stops built in, and how they came about."""
        now, smooth, margins, worths, levels_of = here, list(here.unknowns), [], [], self._own(levels)
        for each, own, place in zip(self.obstacles, levels_of, shares([each.point_count for each in self.obstacles])):
            worths.append(each.worth(there[place], own, self.signs))
            margins.append(each.margin(now, worths[-1], own))
            before, now = now, now._replace(unknowns=each.lifted(now, there[place], worths[-1], own, self.signs))
            if not each.pastes:
                smooth[-1] += now.unknowns[-1] - before.unknowns[-1]
        for i, each in enumerate(self.obstacles):
            if each.limited:
                margins[i] = each.margin(now, worths[i], levels_of[i])
        targets = [each.target(own) for each, own in zip(self.obstacles, levels_of)]
        return Options(now.unknowns, smooth, margins, worths, targets)

    def lifted(self, baseline: Baseline, here: Smooth, there: list[Smooth], levels: Heads, lattice: Lattice) -> Heads:
        return self.options(baseline, here, there, levels, lattice).unknowns
