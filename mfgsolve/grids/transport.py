"""Moves the masses on a grid with one axis, all at once, as a shock does that is common to all agents.

Such a shock carries masses and does not spread them. Sharing each between the two nodes around its target keeps the
mean but adds variance, so that is taken out again wherever the masses allow.
"""

from __future__ import annotations

import numpy as np

from mfgsolve.grids.grid import Grid


def turned(grid: Grid, masses: np.ndarray, moves: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """Return masses [path, node] that are `carried`, with changes [path, node, state] in their discrete odds."""
    if not turns.any():
        return carried(grid, masses, moves)
    shares = masses[..., None] * (grid.indicator + turns)
    return np.sum([carried(grid, shares[..., j], moves, np.full(grid.size, j)) for j in range(grid.states)], 0)


def carried(grid: Grid, masses: np.ndarray, moves: np.ndarray, state: np.ndarray | None = None) -> np.ndarray:
    """Return masses [path, node] after each has moved by a distance, and perhaps to another discrete `state`."""
    targets = np.clip(grid.x[:, 0] + moves + 0 * masses, *grid.ends[:, 0])
    nodes, weights = grid.corners(targets[..., None], grid.state if state is None else state)
    places = (nodes + grid.size * np.arange(len(masses))[:, None, None]).ravel()

    def summed(amounts: np.ndarray) -> np.ndarray:
        return np.bincount(places, amounts.ravel(), masses.size).reshape(masses.shape)

    shares = masses[..., None] * weights
    added = shares * np.prod(weights, -1, keepdims=True) * np.diff(grid.x[nodes, 0]) ** 2
    return _narrowed(grid, summed(shares), summed(added))


def _narrowed(grid: Grid, masses: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return masses without some variances, for which each node draws mass from its neighbours. None turns negative."""
    from_above, from_below = (rate[:, 0] * variances for rate in grid.diffusion)
    asked = grid.neighbours(from_above, 0)[1] + grid.neighbours(from_below, 0)[0]
    granted = np.minimum(np.maximum(masses, 0) / (asked + 1e-300), 1)
    share = np.minimum(*grid.neighbours(granted, 0))
    from_above, from_below = share * from_above, share * from_below
    given = grid.neighbours(from_above, 0)[1] + grid.neighbours(from_below, 0)[0]
    return np.maximum(masses + from_above + from_below - given, np.minimum(masses, 0))
