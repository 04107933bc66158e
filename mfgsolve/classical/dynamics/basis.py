"""Functions of time in which a linear response is expanded, so that it needs neither time steps nor an end date.

They are decaying exponentials, made orthonormal on t >= 0. As a vector they obey φ' = M φ with φ(0) = b, where
b_j = sqrt(2 rate_j) and M = -diag(rates) - (the part of b b' below the diagonal). The rates run from far below the
slowest motion to far above the fastest. Each further *cycle* through them cuts the error by a constant factor.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Set

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

#: The ratio of neighbouring rates, and how far they reach below the slowest and above the fastest motion.
RATIO, BELOW, ABOVE = 4.0, 64.0, 32.0
#: The numbers of cycles that are tried in turn.
CYCLES = (6, 9, 14, 22, 34)
#: The size of so many of the last cycles stands for that of all which would follow.
LAST_CYCLES = 2

#: Given a rate and a right-hand side, solves (rate + an operator) x = right.
Solver = Callable[[float, np.ndarray], np.ndarray]


def spanning_rates(slowest: float, fastest: float) -> np.ndarray:
    """Return the rates of one cycle, falling. They are powers of the ratio, so a nearby economy has the same."""
    low, high = np.log([slowest / BELOW, fastest * ABOVE]) / np.log(RATIO)
    return RATIO ** np.arange(np.ceil(high), np.floor(low) - 1, -1)


class Basis:
    """A path is exp(growth t) times a sum of the functions. Its coefficients are on the first axis of an array.

    A little `growth` lets a path stay away from zero for good.
    """

    def __init__(self, rates: np.ndarray, cycles: int, growth: float = 0.0) -> None:
        self.rates, self.cycles, self.growth = np.tile(rates, cycles), cycles, growth
        self.size, self.first = len(self.rates), np.sqrt(2 * self.rates)
        self.motion = -np.diag(self.rates) - np.tril(np.outer(self.first, self.first), -1)
        #: The functions of the last cycles.
        self.tail = slice(self.size - LAST_CYCLES * len(rates), None)

    def at(self, step: float, count: int) -> np.ndarray:
        """Return the functions, with their growth, at even dates from zero: [date, function]."""
        return self._repeated(self.first, step, count)

    def _repeated(self, first: np.ndarray, step: float, count: int) -> np.ndarray:
        values, leap = first[None], linalg.expm(step * (self.motion + self.growth * np.eye(self.size)))
        while len(values) < count:
            values, leap = np.vstack([values, values @ leap.T]), leap @ leap
        return values[:count]

    def over(self, step: float, count: int) -> np.ndarray:
        """Return their means over the step that begins at each of those dates."""
        system = np.zeros((self.size + 1, self.size + 1))
        system[:-1] = np.column_stack([step * (self.motion + self.growth * np.eye(self.size)), self.first])
        return self._repeated(linalg.expm(system)[:-1, -1], step, count)

    def dated(self, named: Mapping[str, np.ndarray], t: np.ndarray, means: Set[str]) -> dict[str, np.ndarray]:
        """Return paths by name at the even dates t, given their coefficients. Some are `means` over each step."""
        at = self.at(t[1], len(t))
        over = self.over(t[1], len(t)) if means else at
        return {name: np.tensordot(over if name in means else at, each, 1) for name, each in named.items()}

    def norm(self, coefficients: np.ndarray, period: float) -> float:
        """Return the size of paths [path, function], once each is a moving mean with the lag of one over a period."""
        smoothed = linalg.solve_triangular(np.eye(self.size) - period / 2 * self.motion, coefficients.T, lower=True)
        return float(np.sqrt(np.abs(np.sum(coefficients.T * smoothed))))

    def onward(self, solve: Solver, start: np.ndarray, sources: Iterable[np.ndarray] | None = None) -> np.ndarray:
        """Return the coefficients of x, where x' = -(the operator of `solve`) x + sources and x(0) = start."""
        found, sources = [], iter(() if sources is None else sources)
        for rate, first in zip(self.rates, self.first):
            found.append(solve(rate + self.growth, first * start + next(sources, 0.0)))
            start = start - first * found[-1]
        return np.array(found)

    def backward(self, solve: Solver, flows: np.ndarray) -> np.ndarray:
        """Return the coefficients of the bounded v with -v' = -(the operator of `solve`) v + flows."""
        values, later = np.zeros_like(flows), np.zeros_like(flows[0])
        for j in reversed(range(self.size)):
            values[j] = solve(self.rates[j] - self.growth, flows[j] - self.first[j] * later)
            later += self.first[j] * values[j]
        return values

    def decaying(self, motion: np.ndarray, start: np.ndarray) -> np.ndarray:
        """Return the coefficients [function, entry] of x, where x' = motion x and x(0) = start."""
        if not start.any():
            return np.zeros((self.size, len(start)))
        triangle, vectors = linalg.schur(motion.T - self.growth * np.eye(len(motion)), check_finite=False)
        solved, scale, _ = lapack.dtrsyl(self.motion.T, triangle, -np.outer(self.first, start @ vectors), trana="T")
        return solved @ vectors.T / scale

    def summed(self, news: np.ndarray) -> np.ndarray:
        """Return the integral over t of exp(M t) news exp(M' t), for news [function, function, ...]."""
        total, earlier = np.zeros_like(news), np.zeros((self.size, news[0, 0].size))
        for i, (rate, first) in enumerate(zip(self.rates, self.first)):
            right = first * earlier - news[i].reshape(earlier.shape)
            row = linalg.solve_triangular(self.motion - rate * np.eye(self.size), right, lower=True, check_finite=False)
            total[i], earlier = row.reshape(news[i].shape), earlier + first * row
        return total

    def drifts(self, forward: np.ndarray, stock: np.ndarray) -> np.ndarray:
        """Return the map [function, entry, function, entry] from paths to their rates of change.

        An entry is free to jump at the start if it is `forward`, and starts from zero if it is a `stock`.
        """
        growth = self.growth * np.eye(self.size)
        matrix = np.zeros((self.size, len(forward), self.size, len(forward)))
        for i in np.flatnonzero(forward | stock):
            matrix[:, i, :, i] = growth + (self.motion.T if forward[i] else -self.motion)
        return matrix
