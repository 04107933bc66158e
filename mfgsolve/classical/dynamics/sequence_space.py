"""Solves the linearised equilibrium conditions along a path."""

from __future__ import annotations

import weakref
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, gmres

from mfgsolve.classical.dynamics.jacobians import Linearisation
from mfgsolve.support.errors import ConvergenceError
from mfgsolve.support.memory import require_memory

#: With more unknowns at each date than this, such as a mass for each of many locations, no Jacobian is formed.
MOST_UNKNOWNS = 8
#: The most steps of a Jacobian that only has to resolve the long steps at the end of a path.
COARSE_STEPS = 400
#: The most values, over all dates and all changes in the unknowns, that an exact Jacobian for uneven steps may hold.
FOLLOWED = 3e6
#: The relative error to which Newton's steps are solved, and that to which two dates are the same.
SOLVED, SAME_DATE = 1e-7, 1e-9


class LinearPath(NamedTuple):
    """First-order changes in the inputs [step, entry], the values [step, node] and the masses [date, node]."""

    inputs: np.ndarray
    values: np.ndarray
    masses: np.ndarray


def _overlaps(edges: np.ndarray, step: float, count: int) -> np.ndarray:
    """Return the time [uneven step, even step] that each pair of steps has in common."""
    even = step * np.arange(count + 1)
    return np.maximum(np.minimum(edges[1:, None], even[1:]) - np.maximum(edges[:-1, None], even[:-1]), 0)


class NewtonMatrix:
    """The factorised derivative of the gaps, less their drifts, in the unknowns.

    It is exact for even steps, and for few. Else it averages Jacobians whose even steps are at most as long.
    """

    def __init__(self, linear: Linearisation, steps: np.ndarray) -> None:
        unknowns, count, size = linear.unknowns, len(steps), len(linear.unknowns.rows)
        self.scale, self.gap_scale = unknowns.scale, unknowns.gap_scale
        require_memory({f"A path of {count:,} steps": 4.0 * (count * size) ** 2}, "Raise dt, or shorten the path.")
        matrix = linear.jacobian(steps[0], count) if np.ptp(steps) == 0 else self._uneven(linear, steps)
        dates = np.arange(count)
        for i in np.flatnonzero(unknowns.stock):
            matrix[dates, i, dates, i] -= 1 / steps
            matrix[dates[1:], i, dates[:-1], i] += 1 / steps[1:]
        for i in np.flatnonzero(unknowns.forward):
            matrix[dates, i, dates, i] += 1 / steps
            matrix[dates[:-1], i, dates[1:], i] -= 1 / steps[:-1]
        matrix *= self.scale / self.gap_scale[:, None, None]
        self.factors = linalg.lu_factor(matrix.reshape(count * size, -1).T, overwrite_a=True, check_finite=False)

    @staticmethod
    def _uneven(linear: Linearisation, steps: np.ndarray) -> np.ndarray:
        edges = np.append(0, np.cumsum(steps))
        size = len(linear.unknowns.rows)
        covered = len(steps)
        if covered**2 * size * linear.grid.size <= FOLLOWED:
            return linear.uneven_jacobian(steps)
        matrix = np.zeros((covered, size, covered, size))
        while covered:
            step = max(edges[covered] / COARSE_STEPS, steps[0])
            shorter = int(np.sum(steps[:covered] < step * (1 - SAME_DATE)))
            step, shorter = (steps[0], 0) if shorter > covered - 3 else (step, shorter)
            count = int(np.ceil(edges[covered] / step - SAME_DATE))
            shared = sparse.csr_array(_overlaps(edges[: covered + 1], step, count))
            spread = sparse.kron(shared, np.eye(size), "csr")
            block = spread @ (spread @ linear.jacobian(step, count).reshape(count * size, -1).T).T / step
            matrix[:covered, :, :covered] = (
                block.reshape(covered, size, covered, size) / steps[:covered, None, None, None]
            )
            covered = shorter
        return matrix

    def solve(self, gaps: np.ndarray) -> np.ndarray:
        """Return the change in the unknowns [step, unknown] that closes gaps."""
        scaled = linalg.lu_solve(self.factors, (gaps / self.gap_scale).ravel(), trans=1, check_finite=False)
        return -scaled.reshape(gaps.shape) * self.scale


def newton_matrix(linear: Linearisation, steps: np.ndarray) -> NewtonMatrix | None:
    """Return the matrix for these steps, unless there are too many unknowns or none. The latest two are kept."""
    if not 0 < len(linear.unknowns.rows) <= MOST_UNKNOWNS:
        return None
    kept, key = _LATEST.get(linear, {}), steps.tobytes()
    if key not in kept:
        kept = _LATEST[linear] = dict(list(kept.items())[-1:]) | {key: NewtonMatrix(linear, steps)}
    return kept[key]


_LATEST = weakref.WeakKeyDictionary[Linearisation, dict[bytes, NewtonMatrix]]()


class SequenceSpace:
    """The linear equilibrium over `count` even steps."""

    def __init__(self, linear: Linearisation, step: float, count: int) -> None:
        self.linear, self.unknowns, self.step, self.steps = linear, linear.unknowns, step, np.full(count, step)
        self.newton = newton_matrix(linear, self.steps)

    def solve(self, exogenous: np.ndarray, start: np.ndarray | float = 0.0) -> LinearPath:
        """Return the response to a path of the exogenous vector [step, entry], and to a change in the first masses.

        Of the stocks' path only the first entry is read, as the change in their level at the start.
        """
        linear, unknowns = self.linear, self.unknowns
        inputs = np.hstack([np.zeros((len(self.steps), len(linear.at.assumed))), exogenous])
        first, inputs[:, unknowns.columns] = inputs[0, unknowns.columns], 0
        gaps = linear.propagate(inputs, self.step, start)[2]
        gaps -= unknowns.drifts(inputs[:, unknowns.columns], self.steps, first, 0.0)
        if gaps.any():
            inputs[:, unknowns.columns] = self.newton.solve(gaps) if self.newton else self._iterate(gaps)
        return LinearPath(inputs, *linear.propagate(inputs, self.step, start)[:2])

    def _iterate(self, gaps: np.ndarray) -> np.ndarray:
        linear, unknowns = self.linear, self.unknowns

        def effect(scaled: np.ndarray) -> np.ndarray:
            inputs = np.zeros((len(self.steps), len(linear.inputs)))
            path = inputs[:, unknowns.columns] = scaled.reshape(gaps.shape) * unknowns.scale
            moved = linear.propagate(inputs, self.step)[2] - unknowns.drifts(path, self.steps, 0.0, 0.0)
            return (moved / unknowns.gap_scale).ravel()

        operator = LinearOperator((gaps.size, gaps.size), effect, dtype=float)
        scaled, failed = gmres(operator, -(gaps / unknowns.gap_scale).ravel(), rtol=SOLVED, restart=300, maxiter=3)
        if failed:
            raise ConvergenceError("The linear response did not converge. Let prices read fewer moments.")
        return scaled.reshape(gaps.shape) * unknowns.scale
