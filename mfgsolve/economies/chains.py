"""Markov chains in continuous time."""

from __future__ import annotations

import numpy as np
import pandas as pd
import tensorflow as tf
from numpy.typing import ArrayLike
from scipy import linalg
from scipy.sparse.csgraph import connected_components

from mfgsolve.economies.population import as_tensor
from mfgsolve.support import validation as check
from mfgsolve.support.labels import aligned

#: A negative rate this small, beside the largest, is the rounding error of a matrix logarithm.
NEGLIGIBLE = 1e-9
#: How far from its right sum each entry may take a row, if it was rounded to three decimals or more.
ROUNDING = 5e-4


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
    system = (rates - np.diag(rates.sum(1))).T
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
    name, period = "probabilities", check.positive("period", period)
    labels = probabilities.index.tolist() if isinstance(probabilities, pd.DataFrame) else None
    matrix = check.array(name, aligned(name, probabilities, labels) if labels else probabilities)
    check.require(matrix.ndim == 2 and len(matrix) == len(matrix.T), f"{name}.shape", matrix.shape, "give a square")
    stochastic = matrix.min() >= -NEGLIGIBLE and np.abs(matrix.sum(1) - 1).max() <= len(matrix) * ROUNDING
    check.require(stochastic, name, matrix, "give rows [from, to] that sum to one; transpose it if its columns do")
    matrix = matrix / matrix.sum(1, keepdims=True)
    fix = "no process in continuous time has them, as agents switch too often; give those of a shorter period"
    check.require(np.linalg.det(matrix) > 1e-14, name, matrix, fix)
    # Where the logarithm has small negative rates, as an estimated matrix's does, the nearest chain has zeros.
    rates = np.maximum(linalg.logm(matrix).real, 0) * (1 - np.eye(len(matrix)))
    check.require(np.abs(linalg.expm(rates - np.diag(rates.sum(1))) - matrix).max() < 0.02, name, matrix, fix)
    return pd.DataFrame(rates / period, labels, labels) if labels else rates / period
