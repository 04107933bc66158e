"""Building blocks for economies: CRRA utility and Markov chains."""

from __future__ import annotations

from typing import Any

import numpy as np
import tensorflow as tf
from scipy.sparse.csgraph import connected_components

from mfgsolve import validation as check


def crra(c: tf.Tensor, gamma: Any) -> tf.Tensor:
    """Return c^(1 - gamma) / (1 - gamma), or log c at gamma = 1. `gamma` may be a calibrated parameter."""
    if not tf.is_tensor(gamma):
        return tf.math.log(c) if gamma == 1 else c ** (1 - gamma) / (1 - gamma)
    logarithmic = tf.abs(gamma - 1) < 1e-9
    power = tf.where(logarithmic, tf.ones_like(gamma), 1 - gamma)
    return tf.where(logarithmic, tf.math.log(c), c**power / power)


def rate_matrix(switching_rates: Any, states: int) -> np.ndarray:
    """Return an irreducible matrix [from, to] with a zero diagonal, from a pair of rates or a matrix.

    The diagonal of a matrix may be zero, or minus the sum of its row as in a generator.
    """
    name = "switching_rates"
    rates = check.array(name, switching_rates)
    if rates.shape == (2,) and states == 2:
        rates = np.array([[0, rates[0]], [rates[1], 0]])
    fix = f"give a {states} x {states} matrix [from, to] for {states} states" + (", or a pair" if states == 2 else "")
    check.require(rates.shape == (states, states), name, switching_rates, fix)
    moves = rates - np.diag(np.diag(rates))
    check.require(moves.min() >= 0, name, switching_rates, "rates cannot be negative; give zero or more")
    generator = not np.diag(rates).any() or np.abs(rates.sum(1)).max() < 1e-6 * (1 + moves.max())
    check.require(generator, name, switching_rates, "give rates, not probabilities, with zeros on the diagonal")
    connected = connected_components(moves > 0, connection="strong")[0] == 1
    check.require(connected, name, switching_rates, "the chain is reducible; give rates that let every state reach all")
    return moves


def ergodic_shares(rates: np.ndarray) -> np.ndarray:
    """Return the stationary distribution of a chain with the given rates [from, to]."""
    system = (rates - np.diag(rates.sum(1))).T
    system[-1] = 1
    return np.linalg.solve(system, np.eye(len(rates))[-1])


def check_levels(name: str, levels: Any) -> int:
    """Check a list of positive levels, one for each discrete state, and return its length."""
    values = check.array(name, levels)
    check.require(values.ndim == 1, name, levels, "give a list with one level for each discrete state")
    check.require(values.min() > 0, name, levels, "give positive levels")
    return len(values)
