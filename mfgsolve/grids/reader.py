"""Reads tables on a grid at the states that a user gives."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from mfgsolve.equations.declarations import Declarations
from mfgsolve.equations.queries import Labels, Table, state_points
from mfgsolve.grids.grid import Grid
from mfgsolve.support import validation as check

#: Values at the nodes of a grid, or a function of continuous and discrete states.
Values = np.ndarray | Callable[[np.ndarray, np.ndarray], np.ndarray]


def require_on_grid(primitives: Declarations, grid: Grid, points: np.ndarray) -> None:
    """Refuse points [point, state] beyond a grid."""
    for name, axis, column in zip(primitives.names, grid.axes, points.T):
        margin = 1e-4 * (axis[-1] - axis[0])
        outside = column[(column < axis[0] - margin) | (column > axis[-1] + margin)]
        check.require(not outside.size, name, outside[:3], f"stay within [{axis[0]:g}, {axis[-1]:g}]")


class Reader:
    """The base of all results that belong to an economy and a grid."""

    def __init__(self, primitives: Declarations, grid: Grid) -> None:
        self.economy, self.labels = primitives.economy, primitives.labels
        self._primitives, self._grid = primitives, grid

    def __getstate__(self) -> dict[str, object]:
        # What an economy declares may hold functions, which do not pickle, and is found again from the economy.
        return {
            **vars(self),
            "_primitives": (self._primitives.parameters, self._primitives.methods),
            "_stops": self._primitives.stops,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _primitives=Declarations(state["economy"], *state["_primitives"]))
        self._primitives.stops = vars(self).pop("_stops", self._primitives.stops)

    def _read(self, table: Values, x: Table, state: Labels, grid: Grid | None = None) -> np.ndarray:
        grid, (points, index, shape) = grid or self._grid, state_points(self._primitives, x, state)
        require_on_grid(self._primitives, grid, points)
        values = table(points, index) if callable(table) else grid.interpolation(points, index) @ table
        return values.reshape(shape if values.size == len(points) else (*shape, -1))[()]
