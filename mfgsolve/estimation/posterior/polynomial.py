"""A polynomial in the positions that levels off far from a posterior."""

from __future__ import annotations

import itertools
import math

import numpy as np
from scipy import linalg

#: It has at most this degree, and so many distinct draws for each term.
DEGREE, DRAWS_PER_TERM = 4, 3
#: The ridge of its regression.
RIDGE = 1e-6


def degree_for(draws: int, parameters: int) -> int:
    """Return the highest degree that so many draws determine well."""
    return sum(math.comb(parameters + k, k) * DRAWS_PER_TERM <= draws for k in range(1, DEGREE + 1))


class Levelled:
    """It is fitted to `heights` at `positions`, and levels off beyond the ellipsoid with this `centre` and `root`."""

    def __init__(
        self,
        positions: np.ndarray,
        heights: np.ndarray,
        degree: int,
        centre: np.ndarray,
        root: np.ndarray,
        weights: np.ndarray | float = 1.0,
    ) -> None:
        self.centre, self.root = centre, root
        self.terms = np.array(list(itertools.combinations_with_replacement(range(len(centre) + 1), degree)), int)
        design = self._design(positions)
        weighted = design.T * weights
        self.coefficients = np.linalg.solve(weighted @ design + RIDGE * np.eye(len(self.terms)), weighted @ heights)

    def _design(self, positions: np.ndarray) -> np.ndarray:
        standard = linalg.solve_triangular(self.root, (positions - self.centre).T, lower=True).T
        factors = np.column_stack([np.ones(len(positions)), np.tanh(standard)])
        return np.prod(factors[:, self.terms], -1)

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        """Return it at positions [draw, parameter]."""
        return self._design(positions) @ self.coefficients
