"""The unknown of the master equation: a network, inside all that the economics says about it in advance."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from mfgsolve.classical.baseline import Arrays, Baseline
from mfgsolve.equations.control import to_marginal
from mfgsolve.equations.primitives import leading, zero_column
from mfgsolve.equations.structure import VALUE
from mfgsolve.networks.base import Network
from mfgsolve.networks.coordinates import Coordinates
from mfgsolve.networks.layers import record
from mfgsolve.networks.limits import find_limits, fit_limits, resting_levels


class Inputs(NamedTuple):
    """What the unknowns depend on, each [aggregate state, point, entry]. `levels` are those of the limits."""

    x: Any
    exogenous: Any
    code: Any
    levels: Any


def unknown_signs(baseline: Baseline) -> list[int]:
    """Return the sign of each unknown that is learnt as a logarithm, and 0 for the others."""
    structure, reflecting = baseline.structure, baseline.grid.reflecting
    return [0 if k == VALUE or any(reflecting[k]) else structure.signs[k] for k in structure.unknowns]


class Field:
    """Evaluates the unknowns, as a list of tensors [aggregate state, point, discrete state].

    With continuous states the network corrects a linear fit to the stationary solution. Without them it corrects the
    exact linearisation, and sees the principal components of the masses and, for each output, that state's own mass.
    """

    def __init__(self, baseline: Baseline, constants: Arrays, network: Network, code: int, seed: int) -> None:
        self.baseline, self.constants = baseline, constants
        self.plain = network.output_activation is not None
        self.coordinates = Coordinates(baseline, constants, self.plain)
        self.limits = [] if self.plain else find_limits(baseline)
        self.signs, self.scales = unknown_signs(baseline), constants["scales"]
        self.count, self.states = len(self.signs), baseline.grid.states
        self.linearised = not self.plain and not baseline.grid.axes
        self.spillover = network.spillover
        self.heads = 3 if self.linearised else self.count + len(self.limits) * (1 + self.spillover)
        seen = constants["components"].shape[1] if self.linearised else code
        self.width = len(constants["mean"]) + len(baseline.low) + seen
        origin, unit = (float(constants[name][0]) if baseline.grid.axes else 1.0 for name in ("mean", "spread"))
        self.layout = {"outputs": self.heads * self.states, "code": seen, "origin": origin, "unit": unit}
        self.network = network.adapted(**self.layout, seed=seed)
        self.network.build([None, self.width])

    @staticmethod
    def fit(baseline: Baseline, plain: bool) -> Arrays:
        """Return the constants that suit an economy."""
        grid, signs = baseline.grid, unknown_signs(baseline)
        constants = {**Coordinates.fit(baseline, plain), **fit_limits(baseline)}
        if plain and grid.axes:
            # Such a network starts as a random function, which should barely depend on the aggregate state.
            constants["gain"] = np.array(0.15)
        sizes = [
            baseline.unknowns[:, i].std() + 1e-3 * np.abs(baseline.unknowns[:, i]).mean() for i in range(len(signs))
        ]
        constants["scales"] = np.array([1.0 if sign else size or 1.0 for sign, size in zip(signs, sizes)])
        if not grid.axes:
            codes = np.log(baseline.draw(np.random.default_rng(0), 1000)[1] / baseline.mass)
            _, spreads, directions = np.linalg.svd(codes / len(codes) ** 0.5, full_matrices=False)
            kept = min(grid.size - 1, 5 if grid.size <= 6 else 1 + len(baseline.low))
            directions *= np.where(directions @ np.log(baseline.ladders[0, -1] / baseline.mass) < 0, -1, 1)[:, None]
            return {
                **constants,
                "components": directions[:kept].T / spreads[:kept],
                "own": np.sqrt(np.mean(codes**2, 0)),
            }
        x, centre = tf.constant(grid.x[None, :: grid.states]), tf.constant(baseline.primitives.centre[None, None])
        design = np.column_stack([Coordinates(baseline, constants, plain)(x, centre)[0], np.ones(x.shape[1])])
        levels = [
            s * np.log(np.maximum(s * u, 1e-9 * np.abs(u).max())) if s else u
            for s, u in zip(signs, baseline.unknowns.T)
        ]
        targets = np.hstack([level.reshape(-1, grid.states) for level in levels])
        ridge = 1e-4 * len(design) * np.diag([1.0] * (design.shape[1] - 1) + [0.0])
        return {**constants, "guess": np.linalg.solve(design.T @ design + ridge, design.T @ targets)}

    def levels(self, x: tf.Tensor, exogenous: tf.Tensor, prices: tf.Tensor) -> tf.Tensor:
        """Return the `levels` of the inputs."""
        return resting_levels(self.baseline, self.limits, self.constants, x, exogenous, prices)

    def features(self, x: tf.Tensor, exogenous: tf.Tensor, code: tf.Tensor) -> tf.Tensor:
        """Return the network's inputs."""
        baseline = self.baseline
        standard = (exogenous - baseline.primitives.centre) / (baseline.high - baseline.low) * 2
        seen = _times(code, self.constants["components"]) if self.linearised else code
        gain = float(self.constants.get("gain", 1.0))
        parts = (self.coordinates(x, exogenous), gain * standard, gain * 0.4 * seen)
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
            linear, own = self.baseline.arrays["linear"], code / self.constants["own"]
            first = _times(exogenous - self.baseline.primitives.centre, linear[: -self.states]) + _times(
                code, linear[-self.states :]
            )
            return [self.baseline.value + first + 0.1 * self.scales[0] * (heads[0] + own * (heads[1] + own * heads[2]))]
        guess = self.constants["guess"]
        guesses = tf.split(_times(features[..., : len(guess) - 1], guess[:-1]) + guess[-1], self.count, -1)
        return [first + scale * head for first, scale, head in zip(guesses, self.scales, heads)] + heads[self.count :]

    def __call__(self, inputs: Inputs) -> list[tf.Tensor]:
        x, structure = inputs.x, self.baseline.structure
        heads = self._smooth(*inputs[:3])
        if self.plain:
            return [(sign or 1) * head for sign, head in zip(self.signs, heads)]
        for i, limit in enumerate(self.limits):
            k = structure.unknowns.index(limit.axis)
            shortfall = (
                inputs.levels[..., i * self.states : (i + 1) * self.states]
                - self._smooth(limit.project(x), *inputs[1:3])[k]
            )
            width = self.constants["widths"][i] * tf.exp(3 * tf.tanh(heads[self.count + i] / 3))
            rounding = float(self.constants["roundings"][i])
            heads[k] += limit.layer(x, shortfall, width, rounding)
            if self.spillover and not rounding:
                # Agents who may switch into a constrained state feel its layer, summed along their way out. The factor
                # keeps the term within the room that their own limit leaves.
                tails = tf.reduce_sum(limit.tail(x, shortfall, width), -1, keepdims=True)
                felt = heads[self.count + len(self.limits) + i] * tails / self.constants["widths"][i]
                heads[k] += tf.nn.relu(-limit.inward * shortfall) * tf.tanh(felt)
        unknowns = [to_marginal(head, sign) for sign, head in zip(self.signs, heads)]
        for i, k in enumerate(structure.unknowns):
            for side, reflects in enumerate(() if k == VALUE else self.baseline.grid.reflecting[k]):
                if reflects:
                    axis = self.baseline.grid.axes[k]
                    unknowns[i] *= tf.tanh((8 - 16 * side) * (x[..., k : k + 1] - axis[-side]) / np.ptp(axis))
        return unknowns

    def relative(self, unknowns: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return unknowns [..., unknown] in the units in which errors are judged, and the size of one such unit."""
        columns = tf.unstack(unknowns, axis=-1)
        sizes = [
            tf.abs(u) + 1e-300 if sign else scale + 0 * u for u, sign, scale in zip(columns, self.signs, self.scales)
        ]
        levels = [sign * tf.math.log(size) if sign else u / size for u, sign, size in zip(columns, self.signs, sizes)]
        return tf.stack(levels, -1), tf.stack(sizes, -1)


def _times(tensor: tf.Tensor, matrix: np.ndarray) -> tf.Tensor:
    """Multiply the last axis of a rank-3 tensor by a matrix."""
    product = tf.matmul(tf.reshape(tensor, [-1, len(matrix)]), matrix)
    return tf.reshape(product, [*leading(tensor), matrix.shape[1]])
