"""A move that is nearly an independent draw from the posterior, learnt from earlier draws.

Student's t on each hill, times the exponential of a bounded polynomial, stands in for the posterior. Some Metropolis
steps on that cost nothing, and the true density then judges where they ended: the surrogate transition of Liu (2001,
section 9.4).
"""

from __future__ import annotations

import itertools
import math

import numpy as np
from scipy import linalg

from mfgsolve.estimation.posterior.hills import Hills

#: The t has so many degrees of freedom, and is this much wider than the draws: alone, and if the polynomial can bend.
#: With lighter tails, chains stick in those of a skewed posterior.
FREEDOM, WIDER = 4.0, (1.1, 1.35)
#: The polynomial has at most this degree, and so many distinct draws for each term. It levels off beyond so many
#: standard deviations.
DEGREE, DRAWS_PER_TERM, SQUASHED = 4, 3, 4.0
#: The ridge of its regression, and the steps that are taken on the stand-in.
RIDGE, STEPS = 1e-6, 30
#: It stays above the first, so that no chain is stranded in a tail, and within the second of its largest fitted value.
LEAST, ROOM = -2.0, 1.0


class Proposal:
    """It is fitted to `positions` [draw, parameter] and their log `densities`."""

    def __init__(self, positions: np.ndarray, densities: np.ndarray) -> None:
        size, self.centre = positions.shape[1], positions.mean(0)
        distinct = np.unique(densities, return_index=True)[1]
        distinct = distinct[np.isfinite(densities[distinct])]
        degree = sum(math.comb(size + k, k) * DRAWS_PER_TERM <= len(distinct) for k in range(1, DEGREE + 1))
        shape = WIDER[degree > 1] ** 2 * np.atleast_2d(np.cov(positions.T)) + 1e-12 * np.eye(size)
        self.student, self.root = Hills.around(positions, FREEDOM, WIDER[degree > 1]), np.linalg.cholesky(shape)
        self.terms = np.array(list(itertools.combinations_with_replacement(range(size + 1), degree)), int)
        design = self._design(positions[distinct])
        excess = densities[distinct] - self.student.log_density(positions[distinct])
        excess -= excess.mean()
        self.weights = np.linalg.solve(design.T @ design + RIDGE * np.eye(len(self.terms)), design.T @ excess)
        self.bounds = LEAST, excess.max() + ROOM

    def _design(self, positions: np.ndarray) -> np.ndarray:
        standard = linalg.solve_triangular(self.root, (positions - self.centre).T, lower=True).T
        factors = np.column_stack([np.ones(len(positions)), np.tanh(standard / SQUASHED)])
        return np.prod(factors[:, self.terms], -1)

    def _excess(self, positions: np.ndarray) -> np.ndarray:
        """Return the log of the stand-in over the t."""
        return np.clip(self._design(positions) @ self.weights, *self.bounds)

    def __call__(self, positions: np.ndarray, random: np.random.RandomState) -> tuple[np.ndarray, np.ndarray]:
        """Return new positions, and what Metropolis and Hastings add to their log densities."""
        drawn = self.student.draw(random, STEPS * len(positions))
        excesses = self._excess(drawn).reshape(STEPS, -1)
        moved, excess = positions.copy(), self._excess(positions)
        before = excess + self.student.log_density(positions)
        for tried, theirs in zip(np.split(drawn, STEPS), excesses):
            taken = np.log(random.random(len(positions))) < theirs - excess
            moved[taken], excess[taken] = tried[taken], theirs[taken]
        return moved, before - excess - self.student.log_density(moved)
