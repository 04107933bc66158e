"""Differences that allow for the curvature of the value, where two states are controlled.

A one-sided slope errs by half a cell's curvature. Between two accounts that acts as a cost of trading, which in the
wide cells of the rich is several times the true one. Dividing each difference by a slightly different distance removes
most of it. All rates stay positive, so the scheme is still that of an agent who optimises.
"""

from __future__ import annotations

import numpy as np
from scipy.ndimage import minimum_filter1d

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.classical.stationary.market_clearing import GridEquilibrium
from mfgsolve.grids.grid import Bends

#: The share of the measured curvature that is allowed for. With too much, a value would seem convex.
SHARE = 0.85


def measured_bends(compiled: CompiledEconomy, at: GridEquilibrium) -> Bends | None:
    """Return the bends of a solution's value, if differences should allow for them."""
    if len(compiled.structure.controlled) < 2 or compiled.primitives.stops:
        return None
    grid, value, columns = at.grid, at.plan.value[0], []
    for d, count in enumerate(grid.shape[:-1]):
        (up, down), above, below = grid.neighbours(value, d), grid.above[:, d], grid.below[:, d]
        with np.errstate(all="ignore"):
            curvature = np.log((value - down) / below / ((up - value) / above)) / ((above + below) / 2)
        relative = np.nan_to_num(curvature * Bends.distances(grid, grid)[:, d], posinf=0).clip(0).reshape(grid.shape)
        inner = relative.take(np.clip(np.arange(count), 1, count - 2), d)
        # A kink shows at a single node, and a finer grid has it in a smaller cell.
        columns.append(SHARE * minimum_filter1d(inner, 3, d).ravel())
    return Bends(grid, np.column_stack(columns))
