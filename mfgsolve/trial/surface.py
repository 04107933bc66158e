"""A polynomial for the value of agents who have two states and may stop.

Their thresholds hang on differences of a ten-thousandth of the value, along a strip that bends through both states. A
regression on a few coordinates is off by many such differences, and training cannot find the strip from there.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from mfgsolve.classical.baseline import Baseline
from mfgsolve.equations.tensors import side_by_side, times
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
    """Products of Chebyshev polynomials in two `columns` of the coordinates, which `warps` put in [-1, 1]."""

    columns: tuple[int, ...]
    warps: np.ndarray
    degree: int

    @classmethod
    def over(cls, baseline: Baseline, coordinates: np.ndarray, columns: tuple[int, ...]) -> Surface:
        """Return one that spans the grid, given the coordinates [node of the two states, entry]."""
        mass, warps = baseline.ladders.mean((0, 1)).reshape(len(coordinates), -1).sum(1), []
        for column in coordinates[:, columns].T:
            centre = mass @ column
            width = STRAIGHT * np.sqrt(mass @ (column - centre) ** 2)
            low, high = np.arcsinh((np.array([column.min(), column.max()]) - centre) / width)
            warps.append([centre, width, (low + high) / 2, (high - low) / 2])
        return cls(columns, np.array(warps), DEGREE)

    @property
    def orders(self) -> np.ndarray:
        """The degree of each term in each argument, [argument, term]. There is no constant."""
        return np.array([(i, total - i) for total in range(1, self.degree + 1) for i in range(total + 1)]).T

    @property
    def low(self) -> int:
        """The number of the first terms, whose degree is low enough to multiply the aggregate state."""
        return int(np.sum(self.orders.sum(0) <= self.degree // LOWER))

    def crossed(self, terms: tf.Tensor, aggregate: tf.Tensor) -> tf.Tensor:
        """Return the terms, and then the low ones times each entry of the aggregate state."""
        low = terms[..., : self.low]
        return side_by_side(terms, *(low * each for each in tf.split(aggregate, aggregate.shape[-1], -1)))

    def terms(self, coordinates: tf.Tensor) -> tf.Tensor:
        """Return them on the last axis."""
        factors = []
        for k, warp, orders in zip(self.columns, tf.unstack(self.warps), self.orders):
            centre, width, middle, half = tf.unstack(warp)
            t = (tf.asinh((coordinates[..., k : k + 1] - centre) / width) - middle) / half
            series = [tf.ones_like(t), t]
            for _ in range(self.degree - 1):
                series.append(2 * t * series[-1] - series[-2])
            factors.append(times(tf.concat(series, -1), np.eye(self.degree + 1)[:, orders]))
        return factors[0] * factors[1]

    def guess(self, baseline: Baseline, coordinates: np.ndarray, plain: np.ndarray, rest: RestingValue) -> np.ndarray:
        """Return the `plain` regression on the coordinates with rows for the terms, and with the value fitted anew."""
        states, (count, linear) = baseline.grid.states, coordinates.shape
        design = np.column_stack([coordinates, self.terms(tf.constant(coordinates[None]))[0], np.ones(count)])
        roughness = np.concatenate([np.full(linear, 1e-2), (self.orders.sum(0) / self.degree) ** 3 + 1e-3, [0]])
        guess = np.insert(plain, [linear] * self.orders.shape[1], 0, 0)
        weights = rest.weight * np.minimum(EMPTY + np.sqrt(baseline.ladders.mean((0, 1)) * baseline.grid.size), 1)
        weights = np.where(rest.bound, rest.weight, weights)
        for j in range(states):
            value, weight, bound = (part[j::states] for part in (rest.value, weights, rest.bound))
            guess[:, j - states] = _below(
                design * weight[:, None], value * weight, bound, STIFFNESS * count**0.5 * roughness
            )
        return guess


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
