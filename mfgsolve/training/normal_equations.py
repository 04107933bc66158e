"""Forms and solves Gauss-Newton's normal equations on a CPU, where BLAS is twice as fast as TensorFlow."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from mfgsolve.support.threads import THREADS, in_parallel
from mfgsolve.training.jacobian import Jacobian


class NormalEquations:
    """Holds the arrays that every step reuses, since fresh memory costs more than filling it does."""

    def __init__(self, sizes: Sequence[int]) -> None:
        self.sizes, self.size = sizes, sum(sizes)
        self._memory: dict[object, np.ndarray] = {}

    def _array(self, name: object, rows: int) -> np.ndarray:
        if len(self._memory.get(name, ())) != rows:
            self._memory[name] = np.empty((rows, self.size))
        return self._memory[name]

    def release(self) -> None:
        """Free the arrays."""
        self._memory.clear()

    def step(
        self, jacobian: Jacobian, rows: np.ndarray, states: int, damping: float, earlier: np.ndarray, kept: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the step, which is NaN if there is none, and the matrix, with the share `kept` of an `earlier` one."""

        def part(which: range) -> tuple[np.ndarray, np.ndarray]:
            matrix = self._array(("rows", which.start), len(rows) // states * len(which))
            numbers = jacobian.fill(matrix, self.sizes, states, which)
            product = np.matmul(matrix.T, matrix, out=self._array(("product", which.start), self.size))
            return product, rows[numbers] @ matrix

        ends = np.linspace(0, states, min(THREADS, states) + 1).astype(int)
        products, gradients = zip(*in_parallel(part, itertools.starmap(range, itertools.pairwise(ends))))
        curvature, matrix = self._array("curvature", self.size), self._array("factor", self.size)

        def combine(some: slice) -> None:
            total = curvature[some]
            np.copyto(total, products[0][some])
            for product in products[1:]:
                total += product[some]
            if kept:
                total -= earlier[some]
                total *= 1 - kept
                total += earlier[some]
            matrix[some] = total

        cuts = np.linspace(0, self.size, THREADS + 1).astype(int)
        in_parallel(combine, itertools.starmap(slice, itertools.pairwise(cuts)))
        matrix[np.diag_indices_from(matrix)] += damping + 1e-14 * matrix.diagonal().max()
        factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True, clean=False)
        gradient = np.sum(gradients, 0)
        return np.full(self.size, np.nan) if failed else -lapack.dpotrs(factor, gradient, lower=True)[0], curvature
