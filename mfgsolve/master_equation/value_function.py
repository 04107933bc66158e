"""The unknown of the master equation: a network, inside all that the economics says about it in advance."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from mfgsolve.classical.baseline import Arrays, Baseline
from mfgsolve.equations.control import to_marginal
from mfgsolve.equations.primitives import AgentState, leading, zero_column
from mfgsolve.equations.structure import VALUE
from mfgsolve.master_equation.coordinates import Coordinates
from mfgsolve.master_equation.corner import Corner
from mfgsolve.master_equation.limits import Lattice, find_limits, resting_level
from mfgsolve.master_equation.unknowns import unknown_signs
from mfgsolve.networks.base import Network
from mfgsolve.networks.layers import record

#: The code has a standard deviation of one, and is scaled to about the range of the other inputs.
CODE_GAIN = 0.4
#: Residuals are judged against a faster local rate where it is more than this many times the typical one.
STIFF = 3.0
#: Two limits settle their levels at their corner by answering each other this often. Each turn halves the error or
#: better.
CORNER_TURNS = 14
#: The outputs of the network, each [aggregate state, point, discrete state].
Heads = list[tf.Tensor]
#: For each pair of limits that meet, how far each one's smooth function falls short of its level there.
Shortfalls = list[list[tf.Tensor]]


class Inputs(NamedTuple):
    """What the unknowns depend on, each [aggregate state, point, entry].

    `levels` are those of the limits, followed by a pair for each point at which two limits meet. The code of the
    distribution is followed by how far each kink in the prices is passed and, if the drift has kinks, by the prices.
    """

    x: tf.Tensor
    exogenous: tf.Tensor
    code: tf.Tensor
    levels: tf.Tensor


class ValueFunction:
    """Evaluates the unknowns, as a list of tensors [aggregate state, point, discrete state].

    With continuous states the network corrects a linear fit to the stationary solution. Without them it corrects the
    exact linearisation, and sees the principal components of the masses and, for each output, that state's own mass.
    """

    TRACED = (
        *("baseline", "constants", "plain", "coordinates", "limits", "rounded", "signs", "scales", "count", "states"),
        *("linearised", "spillover", "heads", "width", "network", "code", "kinks", "linear", "corner", "meetings"),
    )

    def __init__(
        self, baseline: Baseline, constants: Arrays, network: Network, code: int, seed: int, kinks: int = 0
    ) -> None:
        self.baseline, self.constants, self.code, self.kinks = baseline, dict(constants), code, kinks
        self.plain = network.output_activation is not None
        self.coordinates = Coordinates(baseline, constants, self.plain)
        self.limits = [each._replace(smooth="halts" in constants) for each in find_limits(baseline) if not self.plain]
        for d, edge, width in constants.get("halts", ()):
            self.limits = [
                each._replace(corner=(float(edge), float(width))) if (each.axis, each.inward) == (d, 1) else each
                for each in self.limits
            ]
        self.rounded = [bool(rounding) for rounding in constants["roundings"]]
        self.signs, self.scales = unknown_signs(baseline), constants["scales"]
        self.count, self.states = len(self.signs), baseline.grid.states
        self.linearised = not self.plain and not baseline.grid.axes
        self.linear, self.spillover = constants.get("linear", baseline.arrays.get("linear")), network.spillover
        self.heads = 3 if self.linearised else self.count + len(self.limits) * (1 + self.spillover)
        #: The pairs of limits that meet. The first is that of the `corner`, if there is one.
        pairs = itertools.combinations(sorted(range(len(self.limits)), key=lambda i: -self.limits[i].inward), 2)
        self.meetings = [(i, j) for i, j in pairs if self.limits[i].axis != self.limits[j].axis]
        self.corner = Corner(baseline, constants) if "binding" in constants else None
        self.heads += Corner.HEADS if self.corner else 0
        seen = constants["components"].shape[1] if self.linearised else code
        self.width = len(constants["mean"]) + len(baseline.low) + 2 * kinks + seen
        origin, unit = (float(constants[name][0]) if baseline.grid.axes else 1.0 for name in ("mean", "spread"))
        self.layout = {"outputs": self.heads * self.states, "code": seen, "origin": origin, "unit": unit}
        self.network = network.adapted(**self.layout, seed=seed)
        self.network.build([None, self.width])

    def features(self, x: tf.Tensor, exogenous: tf.Tensor, code: tf.Tensor) -> tf.Tensor:
        """Return the network's inputs.

        Values are smooth to first order across a kink in prices, so it enters squared.
        """
        baseline, gain, end = self.baseline, self.constants.get("gain", 1.0), self.code + self.kinks
        standard = baseline.standardised(exogenous)
        seen = (
            times(code[..., : self.code], self.constants["components"]) if self.linearised else code[..., : self.code]
        )
        kinks = [code[..., self.code : end] ** power for power in (2, 3) if self.kinks]
        parts = (self.coordinates(x, exogenous, code[..., end:]), gain * standard, *kinks, gain * CODE_GAIN * seen)
        zero = zero_column(*parts)
        return tf.concat([part + zero for part in parts], -1)

    def _smooth(self, x: tf.Tensor, exogenous: tf.Tensor, code: tf.Tensor) -> list[tf.Tensor]:
        """Return each head of the network; those of the unknowns come scaled, with the guess added."""
        features = self.features(x, exogenous, code)
        rows = tf.reshape(features, [-1, self.width])
        shape = [*leading(features), self.heads * self.states]
        heads = tf.split(tf.reshape(record(self.network, rows, self.network(rows)), shape), self.heads, -1)
        if self.plain:
            return heads
        if self.linearised:
            assert self.linear is not None
            masses, own = code[..., : self.code], code[..., : self.code] / self.constants["own"]
            first = times(exogenous - self.baseline.centre, self.linear[: -self.states]) + times(
                masses, self.linear[-self.states :]
            )
            return [self.baseline.value + first + 0.1 * self.scales[0] * (heads[0] + own * (heads[1] + own * heads[2]))]
        guess = self.constants["guess"]
        guesses = tf.split(times(features[..., : guess.shape[0] - 1], guess[:-1]) + guess[-1], self.count, -1)
        return [guesses[k] + self.scales[k] * heads[k] for k in range(self.count)] + heads[self.count :]

    def _unknown_at(self, i: int) -> int:
        return self.baseline.structure.unknowns.index(self.limits[i].axis)

    def _layer(self, i: int, x: tf.Tensor, heads: list[tf.Tensor], shortfall: tf.Tensor) -> tf.Tensor:
        """Return what a limit adds to the smooth function."""
        limit, natural = self.limits[i], self.constants["widths"][i]
        width = natural * tf.exp(3 * tf.tanh(heads[self.count + i] / 3))
        if self.corner and i in self.meetings[0]:
            width *= self.corner.taper(limit.axis, x)
        if self.rounded[i]:
            return limit.layer(x, shortfall, width, self.constants["roundings"][i])
        if not self.spillover:
            return limit.layer(x, shortfall, width)
        # Agents who may switch into a constrained state feel its layer, summed along their way out. The factor keeps
        # the term within the room that their own limit leaves.
        tails = tf.reduce_sum(limit.tail(x, shortfall, width), -1, keepdims=True)
        felt = heads[self.count + len(self.limits) + i] * tails / natural
        return limit.layer(x, shortfall, width) + tf.nn.relu(-limit.inward * shortfall) * tf.tanh(felt)

    def _level(
        self, i: int, at: AgentState, other: tf.Tensor | None = None, start: tf.Tensor | None = None
    ) -> tf.Tensor:
        """Return a limit's level at points on it. `other` has the level of the other controlled state's unknown."""
        k = self._unknown_at(i)
        start = self.constants["starts"][i][None, None] if start is None else start
        other = None if other is None else to_marginal(other, self.signs[1 - k])
        return resting_level(self.baseline, self.limits[i], self.signs[k], start, at, other)

    def _smooth_at(self, points: list[tf.Tensor], exogenous: tf.Tensor, code: tf.Tensor) -> list[Heads]:
        """Return the heads at several sets of points. Where shapes allow that is one call, for a far smaller graph."""
        shape = points[0].shape[:2]
        if len(points) == 1 or not (shape.is_fully_defined() and shape == exogenous.shape[:2] == code.shape[:2]):
            return [self._smooth(x, exogenous, code) for x in points]
        x = tf.concat([tf.broadcast_to(each, points[0].shape) for each in points], 0)
        heads = self._smooth(x, *(tf.concat([part] * len(points), 0) for part in (exogenous, code)))
        return [list(each) for each in zip(*(tf.split(head, len(points)) for head in heads))]

    def _meeting_point(self, pair: tuple[int, int]) -> tf.Tensor:
        return tf.add_n([self.limits[i].edge * tf.constant(np.eye(2)[self.limits[i].axis][None, None]) for i in pair])

    def _settled(self, pair: tuple[int, int], agent: AgentState, code: tf.Tensor) -> tuple[list[tf.Tensor], ...]:
        """Return the levels of two limits where they meet, and how far the smooth functions fall short of them."""
        at = agent._replace(x=self._meeting_point(pair))
        heads = self._smooth(at.x, at.exogenous, code)
        smooth = [heads[self._unknown_at(i)] + zero_column(agent.prices) for i in pair]

        def turn(*levels: tf.Tensor) -> list[tf.Tensor]:
            latest = list(levels)
            for ours, theirs in ((0, 1), (1, 0)):
                side = self.limits[pair[theirs]].inward
                other = side * tf.maximum(side * latest[theirs], side * smooth[theirs])
                latest[ours] = tf.ensure_shape(self._level(pair[ours], at, other, latest[ours]), smooth[ours].shape)
            return latest

        levels = tf.while_loop(lambda *_: True, turn, smooth, maximum_iterations=CORNER_TURNS)
        return levels, [level - each for level, each in zip(levels, smooth)]

    def _evaluated(
        self, points: list[tf.Tensor], inputs: Inputs, meetings: list[tuple[int, int]]
    ) -> tuple[list[Heads], Shortfalls]:
        """Return the heads at sets of points, with the corner's layers, and the shortfalls at the first meetings."""
        heads, short = self._smooth_at(points + [self._meeting_point(pair) for pair in meetings], *inputs[1:3]), []
        for m, (pair, there) in enumerate(zip(meetings, heads[len(points) :])):
            levels = (self._part(inputs.levels, len(self.limits) + 2 * m + side) for side in (0, 1))
            short.append([level - there[self._unknown_at(i)] for i, level in zip(pair, levels)])
        return [self._cornered(x, each, short) for x, each in zip(points, heads)], short

    def _part(self, levels: tf.Tensor, place: int) -> tf.Tensor:
        return levels[..., place * self.states : (place + 1) * self.states]

    def _cornered(self, x: tf.Tensor, heads: Heads, short: Shortfalls) -> Heads:
        """Return heads with the corner's layers added."""
        if self.corner:
            for i, shortfall in zip(self.meetings[0], short[0]):
                layer = self.corner.layer(self.limits[i].axis, x, shortfall, heads[-Corner.HEADS :])
                heads[self._unknown_at(i)] += layer
        return heads

    def _along(self, i: int, x: tf.Tensor, heads: Heads, short: Shortfalls) -> tf.Tensor:
        """Return, at points on one limit, the other controlled state's unknown, with the layers of its own limits."""
        other = heads[1 - self._unknown_at(i)]
        for m, pair in enumerate(self.meetings):
            if i in pair:
                side, left = 1 - pair.index(i), 1 - self.corner.binding if self.corner and not m else 1.0
                other += self._layer(pair[side], x, heads, left * short[m][side])
        return other

    def levels(self, agent: AgentState, code: tf.Tensor, lattice: Lattice = None, shift: float = 0.0) -> tf.Tensor:
        """Return the `levels` of the inputs: for each limit and discrete state, where the state stands still.

        `shift` is added to the unknown of the other controlled state.
        """
        levels, settled = [], [self._settled(pair, agent, code) for pair in self.meetings]
        for i, limit in enumerate(self.limits):
            at, other = agent._replace(x=limit.project(agent.x, lattice)), None
            if len(self.baseline.structure.controlled) > 1:
                short = [each for _, each in settled]
                heads = self._cornered(at.x, self._smooth(at.x, at.exogenous, code), short)
                other = self._along(i, at.x, heads, short) + shift
            levels.append(limit.spread(self._level(i, at, other), lattice))
        levels += [level + zero_column(levels[0]) for pair, _ in settled for level in pair]
        return tf.concat(levels, -1) if levels else agent.exogenous[..., :0]

    def beside(self, inputs: Inputs) -> tf.Tensor:
        """Return, laid out as the levels are, the unknown of the other controlled state on each limit."""
        zero, points = tf.zeros_like(inputs.x[..., :1]), [limit.project(inputs.x) for limit in self.limits]
        heads, short = self._evaluated(points, Inputs(*(part + zero for part in inputs)), self.meetings)
        others = [self._along(i, x, each, short) for i, (x, each) in enumerate(zip(points, heads))]
        return tf.concat(others + [tf.zeros_like(others[0])] * (2 * len(self.meetings)), -1)

    def __call__(self, inputs: Inputs, lattice: Lattice = None) -> list[tf.Tensor]:
        x, structure, grid = inputs.x, self.baseline.structure, self.baseline.grid
        shared = inputs._replace(levels=inputs.levels[:, :1]) if lattice else inputs
        points = [x, *(limit.project(x, lattice) for limit in self.limits)]
        (heads, *projected), _ = self._evaluated(points, shared, self.meetings[: self.corner is not None])
        if self.plain:
            return [(sign or 1) * head for sign, head in zip(self.signs, heads)]
        for i, limit in enumerate(self.limits):
            k = self._unknown_at(i)
            smooth = limit.spread(projected[i][k], lattice)
            heads[k] += self._layer(i, x, heads, self._part(inputs.levels, i) - smooth)
        unknowns = [to_marginal(head, sign) for sign, head in zip(self.signs, heads)]
        for i, k in enumerate(structure.unknowns):
            for side, reflects in enumerate(() if k == VALUE else grid.reflecting[k]):
                if reflects:
                    unknowns[i] *= tf.tanh((8 - 16 * side) * (x[..., k : k + 1] - grid.ends[side, k]) / grid.spans[k])
        return unknowns

    def relative(self, unknowns: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return unknowns [..., unknown] in the units in which errors are judged, and the size of one such unit."""
        columns = tf.unstack(unknowns, axis=-1)
        sizes = [tf.abs(u) + 1e-300 if self.signs[k] else self.scales[k] + 0 * u for k, u in enumerate(columns)]
        levels = [sign * tf.math.log(size) if sign else u / size for u, sign, size in zip(columns, self.signs, sizes)]
        return tf.stack(levels, -1), tf.stack(sizes, -1)

    def stiffness(self, tables: tf.Tensor, rates: tf.Tensor, own: tf.Tensor) -> tf.Tensor:
        """Return how much faster than usual an error in each unknown [..., unknown] corrects itself, and at least one.

        An agent who may switch to a far higher marginal value, as beside a natural limit, has its own pinned by that.
        """
        pull = tf.reduce_sum(rates[..., None] * tf.abs(tables), -2) / (tf.abs(own) + 1e-300)
        return tf.maximum(np.abs(self.signs).astype(float) * pull / (STIFF * self.baseline.speed), 1.0)


def times(tensor: tf.Tensor, matrix: np.ndarray) -> tf.Tensor:
    """Multiply the last axis of a rank-3 tensor by a matrix."""
    product = tf.matmul(tf.reshape(tensor, [-1, matrix.shape[0]]), matrix)
    return tf.reshape(product, [*leading(tensor), matrix.shape[1]])
