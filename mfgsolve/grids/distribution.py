"""A cross-section of agents."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mfgsolve.grids.grid import Grid
from mfgsolve.support import validation as check


class Distribution:
    """Masses on a grid. It carries its own grid, so any solution of the economy can start from it.

    Parameters
    ----------
    grid
        The nodes of the continuous state; a pair of arrays for two states; None when there is none.
    masses
        Shares of agents that sum to one, with an axis for each continuous state and a last one for the discrete states.
    names, labels
        Names of the continuous states, and labels of the discrete ones.
    """

    def __init__(self, grid: Any, masses: Any, *, names: Sequence[str] = (), labels: Sequence[Any] = ()) -> None:
        axes = [] if grid is None else list(grid) if len(grid) == 0 or np.ndim(grid[0]) else [grid]
        self.axes = [check.array("grid", axis) for axis in axes]
        for axis in self.axes:
            check.require(len(axis) > 1 and (np.diff(axis) > 0).all(), "grid", axis, "give two or more rising nodes")
        self.masses = check.array("masses", masses)
        lengths = tuple(len(axis) for axis in self.axes)
        self.masses = self.masses[..., None] if self.masses.shape == lengths else self.masses
        fits = self.masses.ndim > 0 and self.masses.shape[:-1] == lengths
        check.require(fits, "masses.shape", self.masses.shape, f"give {lengths} and then the discrete states")
        check.not_negative("masses.min()", self.masses.min())
        total = float(self.masses.sum())
        check.require(abs(total - 1) < 1e-4, "masses.sum()", total, "give shares that sum to one, not a density")
        self.masses /= total
        self.names = list(names) or [f"x{d}" for d in range(len(self.axes))]
        self.labels = list(labels) or (masses.index.tolist() if isinstance(masses, pd.Series) and not axes else [])
        self._grid = Grid(self.axes, self.masses.shape[-1])

    def __repr__(self) -> str:
        return f"Distribution(states={self.names}, shape={self.masses.shape})"

    @property
    def grid(self) -> np.ndarray:
        """The nodes of the first continuous state. `axes` has those of all."""
        return self.axes[self._axis(0)]

    @property
    def shares(self) -> np.ndarray:
        """The mass in each discrete state."""
        return self._grid.marginal(self.masses, len(self.axes))

    def _axis(self, of: int | str) -> int:
        check.require(self.axes, "of", of, "this economy has no continuous state; read `shares`")
        return of if isinstance(of, int) else check.choose("of", of, {name: d for d, name in enumerate(self.names)})

    def _marginal(self, of: int | str) -> tuple[np.ndarray, np.ndarray]:
        return self.axes[self._axis(of)], self._grid.marginal(self.masses, self._axis(of))

    def mean(self, of: int | str | Callable[..., Any] = 0) -> float:
        """Return the mean of a continuous state, or of a function of all the continuous states."""
        if callable(of):
            return float(self.masses.ravel() @ of(*self._grid.x.T))
        return float(np.dot(*self._marginal(of)))

    def std(self, of: int | str = 0) -> float:
        """Return the standard deviation of a continuous state."""
        nodes, mass = self._marginal(of)
        return float(np.sqrt(mass @ (nodes - mass @ nodes) ** 2))

    def density(self, of: int | str = 0) -> np.ndarray:
        """Return the density of a continuous state at its nodes, [node, discrete state]."""
        axis = self._axis(of)
        nodes = self.axes[axis]
        cells = np.diff(np.concatenate([nodes[:1], (nodes[1:] + nodes[:-1]) / 2, nodes[-1:]]))
        return self.masses.sum(tuple(d for d in range(len(self.axes)) if d != axis)) / cells[:, None]

    def quantile(self, probability: Any, of: int | str = 0) -> Any:
        """Return quantiles of a continuous state."""
        levels = check.array("probability", probability)
        check.require(((levels >= 0) & (levels <= 1)).all(), "probability", levels, "give numbers from 0 to 1")
        nodes, mass = self._marginal(of)
        held = mass > 0
        return np.interp(levels, (np.cumsum(mass) - mass / 2)[held], nodes[held])

    def lorenz(self, of: int | str = 0) -> tuple[np.ndarray, np.ndarray]:
        """Return the Lorenz curve: shares of agents, poorest first, and their shares of the total."""
        nodes, mass = self._marginal(of)
        check.require(mass @ nodes > 0, "mean", mass @ nodes, "shares of a total need a state whose mean is positive")
        return np.append(0, np.cumsum(mass)), np.append(0, np.cumsum(mass * nodes)) / (mass @ nodes)

    def gini(self, of: int | str = 0) -> float:
        """Return the Gini coefficient."""
        agents, holdings = self.lorenz(of)
        return float(1 - 2 * np.trapezoid(holdings, agents))

    def top_share(self, fraction: float, of: int | str = 0) -> float:
        """Return the share of the total that the top `fraction` of agents hold."""
        return float(1 - np.interp(1 - check.fraction("fraction", fraction), *self.lorenz(of)))

    def to_pandas(self) -> pd.DataFrame:
        """Return the masses, with a row for each node and a column for each discrete state."""
        index = pd.MultiIndex.from_product(self.axes, names=self.names) if self.axes else None
        return pd.DataFrame(self.masses.reshape(-1, self._grid.states), index=index, columns=self.labels or None)


def masses_on(grid: Grid, labels: Sequence[Any], distribution: Any, name: str) -> np.ndarray:
    """Return a user's distribution as flat masses on a solver's grid."""
    if not isinstance(distribution, Distribution) and hasattr(distribution, "distribution"):
        distribution = distribution.distribution
    if not isinstance(distribution, Distribution) and not grid.axes:
        distribution = Distribution(None, distribution)
    fix = "give a Distribution, such as solution.steady_state().distribution or Distribution(grid, masses)"
    check.require(isinstance(distribution, Distribution), name, type(distribution).__name__, fix)
    source, masses = distribution._grid, distribution.masses
    fits = (len(source.axes), source.states) == (len(grid.axes), grid.states)
    fix = f"give {len(grid.axes)} continuous and {grid.states} discrete states, as the economy has"
    check.require(fits, f"{name}.masses.shape", masses.shape, fix)
    if (
        distribution.labels
        and distribution.labels != list(range(grid.states))
        and list(labels) != list(range(grid.states))
    ):
        check.require(set(distribution.labels) == set(labels), f"{name}.labels", distribution.labels, f"give {labels}")
        masses = masses[..., [distribution.labels.index(label) for label in labels]]
    for d, axis in enumerate(grid.axes):
        margin = 1e-4 * (axis[-1] - axis[0])
        outside = masses.ravel()[(source.x[:, d] < axis[0] - margin) | (source.x[:, d] > axis[-1] + margin)].sum()
        fix = f"that share of it lies outside the solved range [{axis[0]:g}, {axis[-1]:g}]; solve with a wider range"
        check.require(outside < 1e-3, name, round(float(outside), 4), fix)
    return grid.gather(masses.ravel(), source)
