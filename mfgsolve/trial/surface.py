"""A polynomial for the value of agents who have two states and may stop.

Their thresholds hang on differences of a ten-thousandth of the value, along a strip that bends through both states. A
regression on a few coordinates is off by many such differences, and training cannot find the strip from there.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable
from typing import NamedTuple

import keras
import numpy as np
import tensorflow as tf

from mfgsolve.classical.baseline import Baseline
from mfgsolve.networks.layers import Affine
from mfgsolve.trial.parts import Part

#: The total degree, and the weight that holds back the highest terms in the first guess.
DEGREE, STIFFNESS = 10, 1e-3
#: Terms up to that degree over this are also multiplied by the shocks and the moments.
LOWER = 3
#: The arguments grow with the logarithm of a coordinate beyond so many of its standard deviations.
STRAIGHT = 3.0
#: The weight of a node without agents, beside one with their mean mass, and the rounds in which bounds are taken in.
EMPTY, ROUNDS = 0.05, 40


class RestingValue(NamedTuple):
    """The smooth value at the nodes, how far each is to be trusted, and whether it is only a `bound` from above."""

    value: np.ndarray
    weight: np.ndarray
    bound: np.ndarray


class Surface(Part):
    """Products of Chebyshev polynomials in two `columns` of the coordinates, which `warps` put in [-1, 1].

    `guess` [term, discrete state] has their part in the guess at the value.
    """

    columns: tuple[int, ...]
    warps: np.ndarray
    degree: int
    guess: np.ndarray

    @classmethod
    def over(cls, baseline: Baseline, coordinates: np.ndarray, columns: tuple[int, ...]) -> Surface:
        """Return one that spans the grid, given the coordinates [node of the two states, entry]."""
        mass, warps = baseline.ladders.mean((0, 1)).reshape(len(coordinates), -1).sum(1), []
        for column in coordinates[:, columns].T:
            centre = mass @ column
            width = STRAIGHT * np.sqrt(mass @ (column - centre) ** 2)
            low, high = np.arcsinh((np.array([column.min(), column.max()]) - centre) / width)
            warps.append([centre, width, (low + high) / 2, (high - low) / 2])
        return cls(columns, np.array(warps), DEGREE, np.zeros(0))

    @property
    def orders(self) -> np.ndarray:
        """The degree of each term in each argument, [argument, term]. There is no constant."""
        return np.array([(i, total - i) for total in range(1, self.degree + 1) for i in range(total + 1)]).T

    @property
    def low(self) -> int:
        """The number of the first terms, whose degree is low enough to multiply the aggregate state."""
        return int(np.sum(self.orders.sum(0) <= self.degree // LOWER))

    def terms(self, coordinates: tf.Tensor, count: int | None = None) -> tf.Tensor:
        """Return all of them or the first few, for coordinates [row, entry]."""
        factors = []
        for k, warp, orders in zip(self.columns, tf.unstack(self.warps), self.orders[:, :count]):
            centre, width, middle, half = tf.unstack(warp)
            t = (tf.asinh((coordinates[:, k] - centre) / width) - middle) / half
            series = [tf.ones_like(t), t]
            for _ in range(orders.max() - 1):
                series.append(2 * t * series[-1] - series[-2])
            factors.append(tf.matmul(tf.stack(series), np.eye(len(series))[:, orders], transpose_a=True))
        return factors[0] * factors[1]

    def fitted(self, baseline: Baseline, coordinates: np.ndarray, rest: RestingValue) -> tuple[Surface, np.ndarray]:
        """Return it with its guess, and the rest of that regression: on the coordinates, and then a constant."""
        states, (count, linear) = baseline.grid.states, coordinates.shape
        design = np.column_stack([coordinates, self.terms(tf.constant(coordinates)), np.ones(count)])
        roughness = np.concatenate([np.full(linear, 1e-2), (self.orders.sum(0) / self.degree) ** 3 + 1e-3, [0]])
        guess = np.zeros((design.shape[1], states))
        weights = rest.weight * np.minimum(EMPTY + np.sqrt(baseline.ladders.mean((0, 1)) * baseline.grid.size), 1)
        weights = np.where(rest.bound, rest.weight, weights)
        for j in range(states):
            value, weight, bound = (part[j::states] for part in (rest.value, weights, rest.bound))
            guess[:, j] = _below(design * weight[:, None], value * weight, bound, STIFFNESS * count**0.5 * roughness)
        return dataclasses.replace(self, guess=guess[linear:-1]), np.vstack([guess[:linear], guess[-1]])


class Polynomial(keras.Model):
    """The trained weights of a surface's terms, which add to a network's first few `outputs`.

    The `low` terms are also multiplied by each of the `aggregate` inputs, and so add to the first `shifted` outputs.
    """

    SHARED = True

    def __init__(self, surface: Surface, outputs: int, aggregate: int, shifted: int) -> None:
        super().__init__(name="polynomial", dtype="float64")
        self.alone, self.crossed = (Affine(n, use_bias=False, kernel_initializer="zeros") for n in (outputs, shifted))
        self.alone.build([None, surface.orders.shape[1]])
        self.crossed.build([None, surface.low * aggregate])
        self.built = True

    def call(self, terms: tf.Tensor, low: tf.Tensor, aggregate: tf.Tensor) -> tf.Tensor:
        products = tf.reshape(aggregate[:, :, None] * low[:, None], [-1, aggregate.shape[1] * low.shape[1]])
        return self.alone(terms) + tf.pad(self.crossed(products), [[0, 0], [0, self.alone.units - self.crossed.units]])

    def structure(self) -> Hashable:
        """Return all that a traced graph depends on, besides the weights."""
        return tuple(tuple(weight.shape) for weight in self.weights)


def _below(design: np.ndarray, target: np.ndarray, bound: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    """Return the coefficients of least squares, in which a row that is a `bound` counts only if it is exceeded.

    This is where training starts, so it need not have converged.
    """
    counts, found = np.ones(len(target), bool), np.zeros(design.shape[1])
    for k in range(ROUNDS):
        best = np.linalg.lstsq(np.vstack([design[counts], np.diag(penalty)]), np.append(target[counts], 0 * penalty))[0]
        found += (best - found) / (2 if k else 1)
        counts = ~bound | (design @ found > target)
    return found
