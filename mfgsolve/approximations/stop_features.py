"""Chooses the moments through which a network sees agents who stop.

The forecasts of prices have kinks at the stationary thresholds, and would jump as agents stop anywhere else. So they
are smoothed, and joined by their slopes, from which a network can make the same forecasts at other thresholds.
Those who stop pile up at a target, as in no draw before training. So the features are scaled by their spread among
agents, which that cannot magnify, and not by the spread of their means.
"""

from __future__ import annotations

import itertools

import numpy as np

from mfgsolve.approximations.features import forecasts_of, linear_constants, price_integrands
from mfgsolve.classical.baseline import Baseline
from mfgsolve.classical.thin_layers import thin_layers
from mfgsolve.grids.grid import Grid

#: The degree of the polynomials that smooth, in each state squashed beyond so many of its standard deviations.
DEGREE, SQUASHED = 6, 3.0
#: The slopes count as they would in a shift by this many standard deviations.
SHIFT = 0.5
#: The share of the agents' weight that is spread evenly, to where a threshold may move.
EVERYWHERE = 0.02
#: A column that the earlier ones explain up to this share of its size is dropped.
EXPLAINED = 1e-3


def _orthonormal(table: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return combinations of the columns, in order, that are uncorrelated among agents and have a unit spread."""
    kept = np.ones((len(table), 1))
    for column in table.T:
        size = np.sqrt(weights @ (column - weights @ column) ** 2) + 1e-9 * np.abs(column).max()
        column = column - kept @ (weights * column @ kept)
        if (left := np.sqrt(weights @ column**2)) > EXPLAINED * size:
            kept = np.column_stack([kept, column / left])
    return kept[:, 1:]


def _movable(grid: Grid, forecasts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the smoothed forecasts, and their slopes of the first and second order."""
    centred = grid.x - weights @ grid.x
    spreads = np.sqrt(weights @ centred**2)
    powers = [each for each in itertools.product(range(DEGREE + 1), repeat=len(grid.axes)) if sum(each) <= DEGREE]
    terms = np.prod(np.tanh(centred / (SQUASHED * spreads))[:, None] ** np.array(powers), -1)
    basis = _orthonormal((terms[..., None] * grid.indicator[:, None]).reshape(grid.size, -1), weights)
    orders = [basis @ (basis.T * weights @ forecasts)]
    for order in (1, 2):
        slopes = (grid.slopes(orders[-1].T) * SHIFT * spreads / order).transpose(1, 0, 2)
        orders.append(basis @ (basis.T * weights @ slopes.reshape(grid.size, -1)))
    return np.hstack(orders)


def stop_constants(baseline: Baseline, grid: Grid, deviations: np.ndarray, extra: int) -> dict[str, np.ndarray]:
    """Return the constants of a `LinearCode`, with the moments in the prices and so many `extra` ones.

    If no price reads the distribution, neither does any value, and the code is empty.
    """
    if not baseline.compiled.reads_distribution:
        return linear_constants(grid, np.zeros((grid.size, 0)), deviations)
    weights = (1 - EVERYWHERE) * grid.gather(baseline.ladders.mean((0, 1)), baseline.grid) + EVERYWHERE / grid.size
    moments = _orthonormal(price_integrands(baseline, grid), weights)
    moments = moments if moments.size else _orthonormal(grid.x, weights)
    candidates, sharp = forecasts_of(baseline, grid, moments), thin_layers(baseline)
    # Beside a thin layer the threshold hardly moves, and smoothing would hide who is about to stop.
    candidates = candidates - weights @ candidates if sharp else _movable(grid, candidates, weights)
    candidates -= moments @ (moments.T * weights @ candidates)
    if sharp:
        candidates /= np.sqrt(weights @ candidates**2) + 1e-6
    directions = np.linalg.svd(np.sqrt(weights)[:, None] * candidates, full_matrices=False)[2][:extra]
    directions *= np.where(directions[:, :1] < 0, -1, 1)
    table = _orthonormal(np.hstack([moments, candidates @ directions.T]), weights)
    constants = linear_constants(grid, table / np.sqrt(np.mean((deviations @ table) ** 2, 0).max()), deviations)
    reach = np.full(table.shape[1], max(-constants["low"].min(), constants["high"].max()))
    return constants | {"low": -reach, "high": reach}
