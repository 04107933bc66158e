"""Who gains from a change, and by how much."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from mfgsolve.equations.declarations import Declarations
from mfgsolve.equations.queries import Labels, Table
from mfgsolve.grids.grid import Grid
from mfgsolve.grids.reader import Reader
from mfgsolve.support import validation as check
from mfgsolve.support.errors import suggest

#: Utility counts as logarithmic where the worth of consumption changes by less than this with its logarithm.
LOGARITHMIC = 1e-6


def equivalent(gain: np.ndarray, worth: np.ndarray) -> np.ndarray:
    """Return the permanent relative rise in consumption that is worth a gain, given `Behaviour.worth`.

    This is exact if utility is CRRA in consumption, whatever is added to it, and otherwise right to second order.
    """
    bend = worth[1] / worth[0]
    bend = np.where(np.abs(bend) < LOGARITHMIC, LOGARITHMIC, bend)
    with np.errstate(all="ignore"):
        return np.expm1(np.log(np.maximum(1 + bend * gain / worth[0], 0)) / bend)


def cell_widths(grid: Grid) -> np.ndarray:
    """Return the wider of the two cells beside each node, [node, axis]."""
    return np.maximum(*(np.nan_to_num(cells, posinf=0) for cells in (grid.above, grid.below)))


def on_grid(grid: Grid, source: Grid, table: np.ndarray) -> np.ndarray:
    """Return a smooth table [node] at the nodes of another grid.

    Mass on the source's edge is split between the nodes around it, so the table goes on straight for one cell.
    """
    if not grid.axes:
        return table
    inside, cells = np.clip(grid.x, *source.ends), cell_widths(grid)
    slopes = source.interpolation(inside, grid.state) @ source.slopes(table)
    return source.smooth(table, inside, grid.state) + np.sum(slopes * np.clip(grid.x - inside, -cells, cells), -1)


class Welfare(Reader, Mapping[str, float]):
    """The gain from one course of the economy over another, for the agents alive at its start.

    By name it has "value_gain", the mean gain in value, and "share_who_gain". Where a control is consumption it has
    "consumption_equivalent" too: the share by which everyone's consumption would have to rise, for good, to give that
    mean gain in the base. A gain counts for that share only if it is larger than its error. One that was
    simulated has the "standard_error" and the "network_error" of its mean gain.

    Examples
    --------
    >>> before = mfg.stationary_equilibrium(mfg.KrusellSmith())
    >>> welfare = mfg.finite_difference_transition(mfg.KrusellSmith(), [0.02, 0.0], dt=1.0).welfare(before)
    >>> welfare["share_who_gain"] > 0.99, list(welfare.by_group("state"))
    (True, ['share', 'value_gain', 'consumption_equivalent', 'share_who_gain'])
    """

    def __init__(
        self,
        primitives: Declarations,
        grid: Grid,
        mass: np.ndarray,
        gain: np.ndarray,
        worth: np.ndarray | None,
        error: float,
        **others: float,
    ) -> None:
        super().__init__(primitives, grid)
        self._mass, self._gain, self._worth, self._error = mass, gain, worth, error
        self._values = self._of(mass) | others

    def _of(self, mass: np.ndarray) -> dict[str, float]:
        mass = mass / (mass.sum() or np.nan)
        found = {"value_gain": float(mass @ self._gain)}
        if self._worth is not None:
            found["consumption_equivalent"] = float(equivalent(mass @ self._gain, self._worth @ mass))
        return found | {"share_who_gain": float(mass @ (self._gain > self._error))}

    def __getitem__(self, name: str) -> float:
        if name not in self._values:
            raise KeyError(f"There is no result {name!r}. {suggest(str(name), self._values)}")
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return f"Welfare({', '.join(f'{name}={value:.4g}' for name, value in self.items())})"

    @property
    def is_visible(self) -> bool:
        """Whether the typical agent's gain or loss is larger than its error."""
        return bool(self._mass @ np.abs(self._gain) > self._error)

    def to_pandas(self) -> pd.Series:
        """Return the results as a Series."""
        return pd.Series(self._values)

    def gain(self, x: Table = None, state: Labels = None) -> np.ndarray:
        """Return the gain in value of agents who start in these states."""
        return self._read(self._gain, x, state)

    def equivalent(self, x: Table = None, state: Labels = None) -> np.ndarray:
        """Return their own consumption equivalents."""
        check.require(
            self._worth is not None, "economy", type(self.economy).__name__, "no control is consumption; read `gain`"
        )
        assert self._worth is not None
        return self._read(equivalent(self._gain, self._worth), x, state)

    def by_group(self, by: str = "state", quantiles: int = 5) -> pd.DataFrame:
        """Return the results, and the `share` of agents, for each discrete state or each quantile of a continuous one.

        Agents who tie, as at a borrowing limit, are split between the quantiles that they span.
        """
        grid = self._grid
        axis = check.choose("by", by, {"state": None} | {name: d for d, name in enumerate(self._primitives.names)})
        if axis is None:
            members, index = grid.indicator.T, pd.Index(self.labels, name="state", tupleize_cols=False)
        else:
            count, masses = check.count("quantiles", quantiles), grid.marginal(self._mass, axis)
            edges, above = np.linspace(0, 1, count + 1)[:, None], np.cumsum(masses)
            shares = np.diff(np.clip((edges - above + masses) / (masses + 1e-300), 0, 1), axis=0)
            members = shares[:, np.searchsorted(grid.axes[axis], grid.x[:, axis])]
            index = pd.RangeIndex(1, count + 1, name=f"quantile of {by}")
        return pd.DataFrame([{"share": mass.sum(), **self._of(mass)} for mass in members * self._mass], index)
