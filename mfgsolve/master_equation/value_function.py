"""The unknown of the master equation: a network, inside all that the economics says about it in advance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from mfgsolve.classical.baseline import Arrays, Baseline
from mfgsolve.equations.control import to_marginal
from mfgsolve.equations.primitives import AgentState, leading, zero_column
from mfgsolve.equations.structure import VALUE
from mfgsolve.master_equation.coordinates import Coordinates
from mfgsolve.master_equation.limits import Lattice, find_limits, fit_limits, natural_limits, resting_level
from mfgsolve.networks.base import Network
from mfgsolve.networks.layers import record

#: The code has a standard deviation of one, and is scaled to about the range of the other inputs.
CODE_GAIN = 0.4
#: A plain network starts as a random function, which should barely depend on the aggregate state.
PLAIN_GAIN = 0.15
#: Residuals are judged against a faster local rate where it is more than this many times the typical one.
STIFF = 3.0
#: Two limits settle their levels at their corner by answering each other this often. Each turn halves the error or
#: better.
CORNER_TURNS = 14


class Inputs(NamedTuple):
    """What the unknowns depend on, each [aggregate state, point, entry]. `levels` are those of the limits.

    The code of the distribution is followed by how far each kink in the prices is passed and, if the drift has kinks,
    by the prices themselves.
    """

    x: tf.Tensor
    exogenous: tf.Tensor
    code: tf.Tensor
    levels: tf.Tensor


def unknown_signs(baseline: Baseline) -> list[int]:
    """Return the sign of each unknown that is learnt as a logarithm, and 0 for the others."""
    structure, reflecting = baseline.structure, baseline.grid.reflecting
    signs = [0 if k == VALUE or any(reflecting[k]) else structure.signs[k] for k in structure.unknowns]
    # Of two accounts, one is valued only relative to the other, and its own drift does not show its sign.
    paired = "headroom" in baseline.arrays and any(signs)
    return [
        sign or int(paired and k in structure.controlled and not any(reflecting[k]) and np.mean(u > 0) > 0.95)
        for sign, k, u in zip(signs, structure.unknowns, baseline.unknowns.T)
    ]


def as_levels(unknowns: np.ndarray, signs: list[int]) -> np.ndarray:
    """Return unknowns [node, unknown] as the network learns them: in logs where their sign is known."""
    columns = [
        s * np.log(np.maximum(s * u, 1e-9 * np.median(np.abs(u)))) if s else u for s, u in zip(signs, unknowns.T)
    ]
    return np.stack(columns, -1)


class ValueFunction:
    """Evaluates the unknowns, as a list of tensors [aggregate state, point, discrete state].

    With continuous states the network corrects a linear fit to the stationary solution. Without them it corrects the
    exact linearisation, and sees the principal components of the masses and, for each output, that state's own mass.
    """

    TRACED = (
        *("baseline", "constants", "plain", "coordinates", "limits", "rounded", "signs", "scales", "count", "states"),
        *("linearised", "spillover", "heads", "width", "network", "code", "kinks", "linear"),
    )

    def __init__(
        self, baseline: Baseline, constants: Arrays, network: Network, code: int, seed: int, kinks: int = 0
    ) -> None:
        self.baseline, self.constants, self.code, self.kinks = baseline, dict(constants), code, kinks
        self.plain = network.output_activation is not None
        self.coordinates = Coordinates(baseline, constants, self.plain)
        self.limits = [] if self.plain else find_limits(baseline)
        for d, edge, width in constants.get("halts", ()):
            self.limits = [
                each._replace(corner=(float(edge), float(width))) if each[::2] == (d, 1) else each
                for each in self.limits
            ]
        self.rounded = [bool(rounding) for rounding in constants["roundings"]]
        self.signs, self.scales = unknown_signs(baseline), constants["scales"]
        self.count, self.states = len(self.signs), baseline.grid.states
        self.linearised = not self.plain and not baseline.grid.axes
        self.linear, self.spillover = constants.get("linear", baseline.arrays.get("linear")), network.spillover
        self.heads = 3 if self.linearised else self.count + len(self.limits) * (1 + self.spillover)
        seen = constants["components"].shape[1] if self.linearised else code
        self.width = len(constants["mean"]) + len(baseline.low) + 2 * kinks + seen
        origin, unit = (float(constants[name][0]) if baseline.grid.axes else 1.0 for name in ("mean", "spread"))
        self.layout = {"outputs": self.heads * self.states, "code": seen, "origin": origin, "unit": unit}
        self.network = network.adapted(**self.layout, seed=seed)
        self.network.build([None, self.width])

    @staticmethod
    def fit(baseline: Baseline, plain: bool, version: int = 2) -> dict[str, np.ndarray]:
        """Return the constants that suit an economy, for a network that is laid out as in that format of files."""
        grid, signs = baseline.grid, unknown_signs(baseline)
        constants = {**Coordinates.fit(baseline, plain, version), **fit_limits(baseline, signs)}
        if plain and grid.axes:
            constants["gain"] = np.array(PLAIN_GAIN)
        sizes = baseline.unknowns.std(0) + 1e-3 * np.abs(baseline.unknowns).mean(0)
        constants["scales"] = np.array([1.0 if sign else size or 1.0 for sign, size in zip(signs, sizes)])
        if not grid.axes:
            codes = np.log(baseline.draw(np.random.default_rng(0), 1000)[1] / baseline.mass)
            _, spreads, directions = np.linalg.svd(codes / len(codes) ** 0.5, full_matrices=False)
            kept = min(grid.size - 1, 5 if grid.size <= 6 else 1 + len(baseline.low), int(np.sum(spreads > 1e-8)))
            directions *= np.where(directions @ np.log(baseline.ladders[0, -1] / baseline.mass) < 0, -1, 1)[:, None]
            return {
                **constants,
                "components": directions[:kept].T / spreads[:kept],
                "own": np.sqrt(np.mean(codes**2, 0)),
            }
        at_rest = (grid.x[None, :: grid.states], baseline.centre[None, None], baseline.prices[None, None])
        coordinates = Coordinates(baseline, constants, plain)(*map(tf.constant, at_rest))[0]
        # On a natural limit the marginal value is infinite.
        finite = ~(natural_limits(baseline) & np.isinf(grid.below[:: grid.states])).any(-1)
        design = np.column_stack([coordinates, np.ones(len(finite))])[finite]
        targets = np.hstack([level.reshape(-1, grid.states) for level in as_levels(baseline.unknowns, signs).T])[finite]
        ridge = 1e-4 * len(design) * np.diag([1.0] * (design.shape[1] - 1) + [0.0])
        return {**constants, "guess": np.linalg.solve(design.T @ design + ridge, design.T @ targets)}

    def features(self, x: tf.Tensor, exogenous: tf.Tensor, code: tf.Tensor) -> tf.Tensor:
        """Return the network's inputs.

        Values are smooth to first order across a kink in prices, so it enters squared.
        """
        baseline, gain, end = self.baseline, self.constants.get("gain", 1.0), self.code + self.kinks
        standard = (exogenous - baseline.centre) / (baseline.high - baseline.low) * 2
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

    def _along(self, i: int, at: AgentState, code: tf.Tensor, shift: float) -> tf.Tensor:
        """Return, at points on one limit, the other controlled state's unknown, with the layers of its own limits.

        `shift` is added to its smooth function.
        """
        k, heads = self._unknown_at(i), self._smooth(at.x, at.exogenous, code)
        other, inward = heads[1 - k] + shift, self.limits[i].inward
        for j, limit in enumerate(self.limits):
            if limit.axis == self.limits[i].axis:
                continue
            corner = at._replace(x=limit.project(at.x[:, :1]))
            smooth = self._smooth(corner.x, at.exogenous, code[:, :1])
            smooth[1 - k] += shift
            corner = corner._replace(prices=at.prices[:, :1])

            def turn(
                ours: tf.Tensor,
                theirs: tf.Tensor,
                j: int = j,
                corner: AgentState = corner,
                smooth: list[tf.Tensor] = smooth,
            ) -> tuple[tf.Tensor, tf.Tensor]:
                side = self.limits[j].inward
                ours = self._level(i, corner, side * tf.maximum(side * theirs, side * smooth[1 - k]), ours)
                theirs = self._level(j, corner, inward * tf.maximum(inward * ours, inward * smooth[k]), theirs)
                return tf.ensure_shape(ours, smooth[k].shape), tf.ensure_shape(theirs, smooth[k].shape)

            level = tf.while_loop(lambda *_: True, turn, (smooth[k], smooth[1 - k]), maximum_iterations=CORNER_TURNS)[1]
            other += self._layer(j, at.x, heads, level - smooth[1 - k])
        return other

    def levels(self, agent: AgentState, code: tf.Tensor, lattice: Lattice = None, shift: float = 0.0) -> tf.Tensor:
        """Return the `levels` of the inputs: for each limit and discrete state, where the state stands still."""
        levels = []
        for i, limit in enumerate(self.limits):
            at = agent._replace(x=limit.project(agent.x, lattice))
            other = self._along(i, at, code, shift) if len(self.baseline.structure.controlled) > 1 else None
            levels.append(limit.spread(self._level(i, at, other), lattice))
        return tf.concat(levels, -1) if levels else agent.exogenous[..., :0]

    def beside(self, inputs: Inputs) -> tf.Tensor:
        """Return, laid out as the levels are, the smooth function of the other controlled state on each limit."""
        heads = (self._smooth(limit.project(inputs.x), *inputs[1:3]) for limit in self.limits)
        return tf.concat([each[1 - self._unknown_at(i)] for i, each in enumerate(heads)], -1)

    def __call__(self, inputs: Inputs, lattice: Lattice = None) -> list[tf.Tensor]:
        x, structure, grid = inputs.x, self.baseline.structure, self.baseline.grid
        heads = self._smooth(*inputs[:3])
        if self.plain:
            return [(sign or 1) * head for sign, head in zip(self.signs, heads)]
        for i, limit in enumerate(self.limits):
            k = self._unknown_at(i)
            smooth = limit.spread(self._smooth(limit.project(x, lattice), *inputs[1:3])[k], lattice)
            heads[k] += self._layer(i, x, heads, inputs.levels[..., i * self.states : (i + 1) * self.states] - smooth)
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
