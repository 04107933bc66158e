"""Markov chains in continuous time."""

from __future__ import annotations

import numpy as np
import pandas as pd
import tensorflow as tf
from numpy.typing import ArrayLike
from scipy import linalg, optimize
from scipy.sparse.csgraph import connected_components

from mfgsolve.economies.population import as_tensor
from mfgsolve.support import validation as check
from mfgsolve.support.labels import aligned

#: A negative rate this small, beside the largest, is the rounding error of a matrix logarithm.
NEGLIGIBLE = 1e-9
#: How far from its right sum each entry may take a row, if it was rounded to three decimals or more.
ROUNDING = 5e-4
#: A nearest chain makes no switch more than so many times in a period. More would change no probability.
FASTEST = 10.0


def rate_matrix(switching_rates: ArrayLike, states: int, name: str = "switching_rates") -> np.ndarray:
    """Return an irreducible matrix [from, to] with a zero diagonal, from a pair of rates or a matrix.

    The diagonal of a matrix may be zero, or minus the sum of its row as in a generator.
    """
    if any(isinstance(each, tf.Tensor) for each in tf.nest.flatten(switching_rates)):
        # Inside a graph the numbers are tensors, and have been checked already.
        given = tf.convert_to_tensor(tf.nest.map_structure(as_tensor, switching_rates))
        return tf.nn.relu(given[:, None] if given.shape.rank == 1 else given) * (1 - np.eye(states))
    rates = check.array(name, switching_rates)
    if rates.shape == (2,) and states == 2:
        rates = np.array([[0, rates[0]], [rates[1], 0]])
    fix = f"give a {states} x {states} matrix [from, to] for {states} states" + (", or a pair" if states == 2 else "")
    check.require(rates.shape == (states, states), name, switching_rates, fix)
    diagonal, largest = np.diag(rates), np.abs(rates).max()
    moves = rates - np.diag(diagonal)
    negative = moves.min() < -NEGLIGIBLE * largest
    check.require(not negative, name, switching_rates, "rates cannot be negative; give zero or more")
    fix = "give rates, not probabilities; mfgsolve.rates_from_probabilities(matrix, period) converts them"
    check.require(diagonal.max() <= NEGLIGIBLE * largest, name, switching_rates, fix)
    if diagonal.min() < -NEGLIGIBLE * largest:
        room = min(states * ROUNDING * max(largest, 1), 0.05 * largest)
        fix = "each row of a generator [from, to] sums to zero; transpose it if its columns do, or zero its diagonal"
        rows, columns = np.abs(rates.sum(1)).max(), np.abs(rates.sum(0)).max()
        check.require(rows <= room and not rows > 1e-12 + 10 * columns + states * 5e-5, name, switching_rates, fix)
    moves = np.maximum(moves, 0)
    connected = connected_components(moves > 0, connection="strong")[0] == 1
    check.require(connected, name, switching_rates, "the chain is reducible; give rates that let every state reach all")
    return moves


def ergodic_shares(rates: np.ndarray) -> np.ndarray:
    """Return the stationary distribution of a chain with the given rates [from, to]."""
    if tf.is_tensor(rates):
        # The shares p solve p (1 - Q) = 1. Gaussian elimination is written out, as XLA has no general solver in
        # float64.
        size = rates.shape[0]
        table = tf.concat([tf.transpose(tf.linalg.diag(tf.reduce_sum(rates, 1)) - rates) + 1, np.ones((size, 1))], 1)
        for i, unit in enumerate(np.eye(size)):
            table -= (table[:, i] - unit)[:, None] * table[i] / table[i, i]
        return table[:, -1]
    system = _generator(rates).T
    system[-1] = 1
    return np.linalg.solve(system, np.eye(len(rates))[-1])


def rates_from_probabilities(probabilities: ArrayLike, period: float = 1.0) -> np.ndarray | pd.DataFrame:
    """Return the rates [from, to] that give these probabilities of switching over one period.

    Parameters
    ----------
    probabilities
        A matrix [from, to] whose rows sum to one. A DataFrame keeps its labels.
    period
        Its length in the economy's unit of time: 0.25 for a quarterly matrix in a yearly economy.

    Returns
    -------
    ndarray
        Poisson rates [from, to].

    Examples
    --------
    >>> mfg.rates_from_probabilities([[0.9, 0.1], [0.2, 0.8]], period=0.25).round(3)
    array([[0.   , 0.476],
           [0.951, 0.   ]])
    """
    matrix, fix = _stochastic(probabilities), "no process in continuous time has them"
    fix += "; take mfgsolve.nearest_rates(probabilities, period), or give those of a shorter period"
    check.require(np.linalg.det(matrix) > 1e-14, "probabilities", matrix, fix)
    rates = _logarithm(matrix)
    check.require(np.abs(_over_a_period(rates) - matrix).max() < 0.02, "probabilities", matrix, fix)
    return _like(probabilities, rates / check.positive("period", period))


def nearest_rates(probabilities: ArrayLike, period: float = 1.0) -> tuple[np.ndarray | pd.DataFrame, float]:
    """Return the rates that come nearest to some probabilities of switching, which no rates need give exactly.

    The arguments are those of `rates_from_probabilities`. It minimises the sum of the squared gaps.

    Returns
    -------
    rates, distance
        Poisson rates [from, to], and the largest gap in any probability over one period.

    Examples
    --------
    >>> rates, distance = mfg.nearest_rates([[0.5, 0.5, 0.0], [0.25, 0.5, 0.25], [0.0, 0.5, 0.5]])
    >>> round(distance, 1)
    0.1
    """
    matrix, period = _stochastic(probabilities), check.positive("period", period)
    moves = 1 - np.eye(len(matrix))

    def gaps(flat: np.ndarray) -> tuple[float, np.ndarray]:
        rates = flat.reshape(matrix.shape) * moves
        gap = _over_a_period(rates) - matrix
        slopes = linalg.expm_frechet(_generator(rates).T, gap, compute_expm=False)
        return np.sum(gap**2) / 2, np.ravel(slopes - slopes.diagonal()[:, None])

    # Mixed with staying, every matrix has a logarithm to start from.
    start, limits = _logarithm(0.4 * matrix + 0.6 * (1 - moves)) / 0.4, optimize.Bounds(0, FASTEST)
    found = optimize.minimize(gaps, start.ravel(), jac=True, bounds=limits, options={"ftol": 0, "gtol": 1e-12})
    rates = found.x.reshape(matrix.shape) * moves
    return _like(probabilities, rates / period), float(np.abs(_over_a_period(rates) - matrix).max())


def _stochastic(probabilities: ArrayLike) -> np.ndarray:
    """Return a matrix of probabilities, whose rows sum exactly to one."""
    name, labels = "probabilities", probabilities.index.tolist() if isinstance(probabilities, pd.DataFrame) else None
    matrix = check.array(name, aligned(name, probabilities, labels) if labels else probabilities)
    check.require(matrix.ndim == 2 and len(matrix) == len(matrix.T), f"{name}.shape", matrix.shape, "give a square")
    stochastic = matrix.min() >= -NEGLIGIBLE and np.abs(matrix.sum(1) - 1).max() <= len(matrix) * ROUNDING
    check.require(stochastic, name, matrix, "give rows [from, to] that sum to one; transpose it if its columns do")
    return matrix / matrix.sum(1, keepdims=True)


def _like(given: ArrayLike, rates: np.ndarray) -> np.ndarray | pd.DataFrame:
    return pd.DataFrame(rates, given.index.tolist(), given.index.tolist()) if isinstance(given, pd.DataFrame) else rates


def _logarithm(matrix: np.ndarray) -> np.ndarray:
    """Return its rates. Those that are negative, as an estimated matrix has a few small ones, become zero."""
    return np.maximum(linalg.logm(matrix).real, 0) * (1 - np.eye(len(matrix)))


def _generator(rates: np.ndarray) -> np.ndarray:
    return rates - np.diag(rates.sum(1))


def _over_a_period(rates: np.ndarray) -> np.ndarray:
    return linalg.expm(_generator(rates))
