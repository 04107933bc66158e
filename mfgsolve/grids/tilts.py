"""Gives distributions the means that are wanted, by the least change in relative entropy."""

from __future__ import annotations

import numpy as np

from mfgsolve.grids.grid import Grid

#: The relative miss at which a mean is as wanted.
MET = 1e-12


class Tilts:
    """Exponential tilts by the functions in a `table` [function, node], whose `sizes` are those under some masses."""

    def __init__(self, grid: Grid, table: np.ndarray, mass: np.ndarray) -> None:
        self.table, self.sizes = table, np.abs(table) @ mass
        # States that agents do not control keep their distribution, so a tilt is measured within each of them.
        self._within = grid.indicator if grid.axes else np.ones((grid.size, 1))

    def tilt(self, masses: np.ndarray, change: np.ndarray) -> np.ndarray:
        """Return the least relative change in masses [aggregate state, node] that adds `change` to the means."""
        table, within = self.table.T / self.sizes, self._within
        shares = (masses @ within)[..., None] + 1e-300
        centred = table - within @ (within.T @ (masses[..., None] * table) / shares)
        covariance = (masses[..., None] * centred).mT @ centred + 1e-14 * np.eye(len(self.table))
        return (centred @ np.linalg.solve(covariance, (change / self.sizes)[..., None]))[..., 0]

    def tilted(self, masses: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Return the nearest masses that have the `wanted` means, or NaN if none are found."""
        shares = masses @ self._within
        for _ in range(50):
            miss = wanted - masses @ self.table.T
            if not np.abs(miss / self.sizes).max() > MET:
                return masses
            masses = masses * np.exp(np.minimum(self.tilt(masses, miss), 2))
            masses *= (shares / (masses @ self._within + 1e-300)) @ self._within.T
        return np.full_like(masses, np.nan)
