"""From kernels in continuous time to a small state-space model of the data, whose averages are exact.

Each source of noise drives a copy of the basis, dx = M x dt + b dW, whose stationary covariance is the identity. An
output is its kernel's coefficients times that state. Only the directions that the outputs see are kept, and in those
the covariance is the identity still.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from mfgsolve.classical.dynamics.basis import Basis
from mfgsolve.estimation.data.observed import Observed

#: Directions that carry less than this share of an output are dropped.
DROPPED = 1e-6
#: The outputs are followed at dates that grow by this factor, from this share of the period on.
GROWTH, EARLIEST = 1.6, 0.1


class Continuous(NamedTuple):
    """A state with dx = motion x dt + noise and the covariance I, and outputs that are `reads` x."""

    motion: np.ndarray
    reads: np.ndarray


class StateSpace(NamedTuple):
    """y = design s, and s' = transition s + noise with that `covariance`, from the stationary one, `first`.

    The state begins with x.
    """

    design: np.ndarray
    transition: np.ndarray
    covariance: np.ndarray
    first: np.ndarray

    def autocovariances(self, count: int) -> np.ndarray:
        """Return the covariances [lag, series, series that many dates earlier]."""
        found, later = [], self.first @ self.design.T
        for _ in range(count):
            found.append(self.design @ later)
            later = self.transition @ later
        return np.array(found)


@functools.lru_cache(8)
def _leaps(rates: tuple[float, ...], period: float) -> np.ndarray:
    """Return exp(M t) at growing dates, side by side, each weighted for the time that it stands for."""
    basis = Basis(np.array(rates), 1)
    dates = EARLIEST * period * GROWTH ** np.arange(np.log(1 / (min(rates) * EARLIEST * period)) / np.log(GROWTH) + 1)
    return np.hstack(
        [period**0.5 * np.eye(basis.size), *(max(t, period) ** 0.5 * linalg.expm(t * basis.motion) for t in dates)]
    )


def reduced(basis: Basis, kernels: np.ndarray, period: float, sizes: np.ndarray | None = None) -> Continuous:
    """Return a small state for kernels [source, function, output]. Errors count relative to the outputs' `sizes`."""
    sources, count, outputs = kernels.shape
    sizes = np.linalg.norm(kernels, axis=(0, 1)) if sizes is None else sizes
    later = (kernels / (sizes + 1e-300)).swapaxes(1, 2).reshape(-1, count) @ _leaps(tuple(basis.rates), period)
    seen = later.reshape(sources, outputs, -1, count).transpose(1, 2, 0, 3).reshape(-1, sources * count)
    if len(seen) > seen.shape[1]:
        seen = linalg.qr(seen, mode="r", check_finite=False)[0][: seen.shape[1]]
    order, rank = lapack.dpstrf(seen @ seen.T, tol=DROPPED**2 * period)[1:3]
    kept = linalg.qr(seen[order[: max(rank, 1)] - 1].T, mode="economic", check_finite=False)[0]
    moved = (basis.motion @ kept.reshape(sources, count, -1)).reshape(kept.shape)
    return Continuous(kept.T @ moved, kernels.reshape(-1, outputs).T @ kept)


def discretised(state: Continuous, series: Sequence[Observed], windows: Sequence[int], period: float) -> StateSpace:
    """Return the model of series whose slopes in the state are its first `reads`."""
    size, count = len(state.motion), len(series)
    reads, averaged = state.reads[:count], np.array([each.average for each in series])
    # One exponential gives exp(A h), and its single and double means over the period.
    block = np.eye(size + 2 * count, k=count)
    block[:size] = np.hstack([period * state.motion.T, reads.T, np.zeros((size, count))])
    leap, once, twice = np.split(linalg.expm(block)[:size], [size, size + count], 1)
    # An *atom* is a series' mean over one date's period, or its value at the end. These are its covariances.
    with_start = np.where(averaged[:, None], once.T, reads @ leap.T)
    ends = linalg.expm(np.block([[period * state.motion, reads.T], [np.zeros((count, size + count))]]))[:size, size:]
    with_end = np.where(averaged[:, None], ends.T, reads)
    among = np.where(averaged[:, None], with_end @ reads.T, reads @ with_end.T)
    among = np.where(np.outer(averaged, averaged), reads @ twice + twice.T @ reads.T, among)
    weights = [each.weights(window) for each, window in zip(series, windows)]
    firsts = size + np.cumsum([0, *map(len, weights)])
    design, (transition, covariance) = np.zeros((count, firsts[-1])), np.zeros((2, firsts[-1], firsts[-1]))
    fresh, moves = np.append(np.arange(size), firsts[:-1]), np.vstack([leap.T, with_start])
    transition[fresh, :size] = moves
    covariance[np.ix_(fresh, fresh)] = np.block([[np.eye(size), with_end.T], [with_end, among]]) - moves @ moves.T
    for row, own, first in zip(design, weights, firsts):
        row[first : first + len(own)] = own
        transition[first + 1 : first + len(own), first : first + len(own) - 1] = np.eye(len(own) - 1)
    stationary = np.diag(1.0 * (np.arange(firsts[-1]) < size))
    for _ in range(max(map(len, weights))):
        stationary = transition @ stationary @ transition.T + covariance
    return StateSpace(design, transition, covariance, stationary)
