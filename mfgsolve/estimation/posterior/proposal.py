"""A move that is nearly an independent draw from the posterior, learnt from earlier draws.

Student's t on each hill, times the exponential of a bounded polynomial, stands in for the posterior. Some Metropolis
steps on that cost nothing, and the true density then judges where they ended: the surrogate transition of Liu (2001,
section 9.4).
"""

from __future__ import annotations

import numpy as np

from mfgsolve.estimation.posterior.hills import Hills
from mfgsolve.estimation.posterior.polynomial import Levelled, degree_for

#: The t has so many degrees of freedom, and is this much wider than the draws: alone, and if the polynomial can bend.
#: With lighter tails, chains stick in those of a skewed posterior.
FREEDOM, WIDER = 4.0, (1.1, 1.35)
#: The polynomial levels off beyond so many standard deviations, and so many steps are taken on the stand-in.
SQUASHED, STEPS = 4.0, 30
#: It stays above the first, so that no chain is stranded in a tail, and within the second of its largest fitted value.
LEAST, ROOM = -2.0, 1.0


class Proposal:
    """It is fitted to `positions` [draw, parameter] and their log `densities`."""

    def __init__(self, positions: np.ndarray, densities: np.ndarray) -> None:
        size, distinct = positions.shape[1], np.unique(densities, return_index=True)[1]
        distinct = distinct[np.isfinite(densities[distinct])]
        degree = degree_for(len(distinct), size)
        wider = WIDER[degree > 1]
        self.student = Hills.around(positions, FREEDOM, wider)
        excess = densities[distinct] - self.student.log_density(positions[distinct])
        excess -= excess.mean()
        root = np.linalg.cholesky(wider**2 * np.atleast_2d(np.cov(positions.T)) + 1e-12 * np.eye(size))
        self.polynomial = Levelled(positions[distinct], excess, degree, positions.mean(0), SQUASHED * root)
        self.bounds = LEAST, excess.max() + ROOM

    def _excess(self, positions: np.ndarray) -> np.ndarray:
        """Return the log of the stand-in over the t."""
        return np.clip(self.polynomial(positions), *self.bounds)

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
