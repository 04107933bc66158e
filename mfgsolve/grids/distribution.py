"""A cross-section of agents."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mfgsolve.economies.spaces import State
from mfgsolve.grids.grid import Grid
from mfgsolve.support import validation as check
from mfgsolve.support.labels import Label, labels_of, positions
from mfgsolve.support.memory import require_memory

#: A node with more than this share of agents is a point mass. Smaller ones stand for the cell around them.
ATOM = 0.05
#: A mean counts as zero below this share of the mean absolute value.
NO_TOTAL = 1e-3


def _merged(columns: Sequence[np.ndarray], masses: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """Return rising axes, and the masses [point, ...] of points that are in any order summed on them."""
    found = [np.unique(column, return_inverse=True) for column in columns]
    table = np.zeros((*(len(axis) for axis, _ in found), *masses.shape[1:]))
    np.add.at(table, tuple(index for _, index in found), masses)
    return [axis for axis, _ in found], table


class Distribution:
    """Masses on a grid. It carries its own grid, so any solution of the economy can start from it.

    Parameters
    ----------
    grid
        The nodes of the continuous state; a pair of arrays for two states; None when there is none.
        Nodes may be in any order, and repeat. A table from `to_pandas` serves alone.
    masses
        Shares of agents that sum to one, with an axis for each continuous state and a last one for the discrete states.
    names, labels
        Names of the continuous states, and labels of the discrete ones.

    Examples
    --------
    >>> wealth = mfg.Distribution([0.0, 1.0, 4.0], [[0.5], [0.25], [0.25]])
    >>> wealth.mean(), wealth.share_at_limit()
    (1.25, 0.5)
    """

    #: The shocks that went with it, if it is part of a path's `state`.
    shocks: Mapping[str, float] = MappingProxyType({})

    def __init__(
        self,
        grid: ArrayLike | pd.DataFrame | None,
        masses: ArrayLike | None = None,
        *,
        names: Sequence[str] = (),
        labels: Sequence[Label] = (),
    ) -> None:
        if masses is None:
            check.require(isinstance(grid, pd.DataFrame), "masses", None, "give the share of agents at each node")
            vars(self).update(vars(self.from_pandas(grid)))
            return
        nodes = np.zeros(0) if grid is None else grid.to_numpy() if isinstance(grid, pd.Series) else grid
        axes = list(nodes) if len(nodes) == 0 or np.ndim(nodes[0]) else [nodes]  # type: ignore[arg-type, index]
        self.axes, self._strict, self._sampled = [check.array("grid", axis) for axis in axes], False, False
        if isinstance(masses, pd.Series | pd.DataFrame):
            masses, found = self._aligned(grid, masses)
            if len(labels) and found and found != list(range(len(found))):
                masses = masses[..., positions("masses", found, labels_of("labels", labels))]  # type: ignore[index, call-overload]
            labels, self._strict = labels if len(labels) else found, True
        self.masses, lengths = check.array("masses", masses), tuple(len(axis) for axis in self.axes)
        self.masses = self.masses[..., None] if self.masses.shape == lengths else self.masses
        fits = self.masses.ndim > 0 and self.masses.shape[:-1] == lengths
        check.require(fits, "masses.shape", self.masses.shape, f"give {lengths} and then the discrete states")
        for d, axis in enumerate(self.axes):
            if (np.diff(axis) <= 0).any():
                (self.axes[d],), table = _merged([axis], np.moveaxis(self.masses, d, 0))
                self.masses, self._sampled = np.moveaxis(table, 0, d), True
            check.require(len(self.axes[d]) > 1, "grid", axis, "give two or more different nodes")
        self.masses[(self.masses < 0) & (self.masses > -1e-12)] = 0
        check.not_negative("masses.min()", self.masses.min())
        total = float(self.masses.sum())
        fix = "give shares that sum to one, not a density; for survey weights use Distribution.from_sample"
        check.require(abs(total - 1) < 2e-3, "masses.sum()", total, fix)
        self.masses /= total
        self.names, self.labels = list(names) or [f"x{d}" for d in range(len(self.axes))], labels_of("labels", labels)
        count = self.masses.shape[-1]
        check.require(
            len(self.labels) in (0, count), "labels", self.labels, f"give one for each of {count} discrete states"
        )
        self._grid = Grid(self.axes, count)

    def _aligned(self, grid: object, masses: pd.Series | pd.DataFrame) -> tuple[np.ndarray, list[Label]]:
        """Return a pandas object's masses in the order of the nodes, and the labels of its discrete states."""
        if not self.axes:
            return check.array("masses", masses).ravel(), labels_of(
                "masses", masses.axes[-1] if len(masses) == 1 else masses.index
            )
        if isinstance(grid, pd.Series) and not masses.index.equals(grid.index) and set(masses.index) == set(grid.index):
            masses = masses.loc[grid.index]
        elif masses.index.dtype == float and masses.index.is_unique and set(masses.index) == set(self.axes[0]):
            masses = masses.loc[self.axes[0]]
        return check.array("masses", masses), labels_of("masses.columns", getattr(masses, "columns", ()))

    @classmethod
    def from_sample(
        cls, x: ArrayLike | Mapping[str, ArrayLike], weights: ArrayLike | None = None, state: ArrayLike | None = None
    ) -> Distribution:
        """Return the distribution of a sample, in any order and with ties.

        Parameters
        ----------
        x
            Each agent's continuous state. For two, a table or a dict with a column for each.
        weights
            Sampling weights, on any scale.
        state
            Each agent's discrete state, by label or position. A start needs it, if the economy has several.

        Returns
        -------
        Distribution
            With a node at each value in the sample.

        Examples
        --------
        >>> round(mfg.Distribution.from_sample([0.0, 1.0, 5.0], weights=[2, 1, 1]).mean(), 2)
        1.5
        """
        table = pd.DataFrame(x)
        named = [str(name) for name in table.columns] if all(isinstance(name, str) for name in table.columns) else []
        check.require(table.shape[1] <= 2, "x.shape", table.shape, "give a column for each of one or two states")

        def column(name: str, values: ArrayLike) -> np.ndarray:
            if (
                isinstance(values, pd.Series)
                and isinstance(x, pd.Series | pd.DataFrame)
                and not values.index.equals(table.index)
            ):
                values = values.iloc[positions(f"{name}.index", values.index, table.index.tolist())]
            check.require(
                np.shape(values) == (len(table),), f"{name}.shape", np.shape(values), f"give {len(table)}, as x has"
            )
            return np.asarray(values)

        shares = np.ones(len(table)) if weights is None else check.array("weights", column("weights", weights))
        check.require(
            shares.min(initial=0) >= 0 and shares.sum() > 0, "weights", shares, "give none below zero, and some above"
        )
        index, labels = pd.factorize(np.zeros(len(table), int) if state is None else column("state", state), sort=True)
        check.require(index.min() >= 0, "state", None, "some are missing; give every agent's")
        require_memory(
            {f"A sample of {len(table):,} agents": 3.0 * len(labels) * table.nunique().prod()}, "Round its states."
        )
        axes, masses = _merged(
            list(check.array("x", table).T), np.eye(len(labels))[index] * shares[:, None] / shares.sum()
        )
        result = cls(axes, masses, names=named, labels=() if state is None else labels)
        result._strict = result._sampled = True
        return result

    @classmethod
    def from_pandas(cls, table: pd.DataFrame) -> Distribution:
        """Take back what `to_pandas` returned, with its rows in any order."""
        if len(table) == 1:
            return cls(None, table)
        columns = [check.array("table.index", table.index.get_level_values(d)) for d in range(table.index.nlevels)]
        names = table.index.names if all(table.index.names) else ()
        result = cls(
            *_merged(columns, check.array("table", table)),
            names=names,
            labels=labels_of("table.columns", table.columns),
        )
        result._strict = True
        return result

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

    def mean(self, of: int | str | Callable[..., ArrayLike] = 0) -> float:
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

    def quantile(self, probability: ArrayLike, of: int | str = 0) -> np.ndarray:
        """Return quantiles of a continuous state. Agents at a limit, or at any other point mass, stay on it."""
        levels = check.array("probability", probability)
        check.require(((levels >= 0) & (levels <= 1)).all(), "probability", levels, "give numbers from 0 to 1")
        nodes, mass = self._marginal(of)
        half = np.pad(np.minimum(np.diff(nodes)[1:], np.diff(nodes)[:-1]) / 2, 1) * (mass < ATOM) * (not self._sampled)
        nodes, half, mass = (part[mass > 0] for part in (nodes, half, mass))
        half[[0, -1]] = 0
        below = np.cumsum(mass)
        i = np.minimum(np.searchsorted(below, levels - 1e-12), len(mass) - 1)
        return (nodes[i] + half[i] * np.clip(1 - 2 * (below[i] - levels) / mass[i], -1, 1))[()]

    def share_at_limit(self, of: int | str = 0, *, upper: bool = False) -> float:
        """Return the share of agents on the lowest node of a state, such as a borrowing limit, or the highest."""
        return float(self._marginal(of)[1][-1 if upper else 0])

    def lorenz(self, of: int | str = 0) -> tuple[np.ndarray, np.ndarray]:
        """Return the Lorenz curve: shares of agents, poorest first, and their shares of the total."""
        nodes, mass = self._marginal(of)
        fix = "shares of a total need a mean above zero, and this one is not, or only by rounding; use std or quantile"
        check.require(mass @ nodes > NO_TOTAL * mass @ np.abs(nodes), "mean", mass @ nodes, fix)
        return np.append(0, np.cumsum(mass)), np.append(0, np.cumsum(mass * nodes)) / (mass @ nodes)

    def gini(self, of: int | str = 0) -> float:
        """Return the Gini coefficient."""
        agents, holdings = self.lorenz(of)
        return float(1 - 2 * np.trapezoid(holdings, agents))

    def top_share(self, fraction: float, of: int | str = 0) -> float:
        """Return the share of the total that the top `fraction` of agents hold."""
        return float(1 - np.interp(1 - check.fraction("fraction", fraction), *self.lorenz(of)))

    def wealth_shares(self, cuts: ArrayLike = (0.5, 0.9, 0.99), of: int | str = 0) -> pd.DataFrame:
        """Return each group's share of agents, its share of the total, and its mean. `cuts` part them, poorest first.

        Agents who tie, as at a borrowing limit, are split between the groups that they span.

        Examples
        --------
        >>> mfg.Distribution([0.0, 1.0, 4.0], [0.5, 0.25, 0.25]).wealth_shares([0.75])
                 agents  share      mean
        0-75%      0.75    0.2  0.333333
        75-100%    0.25    0.8  4.000000
        """
        edges = np.concatenate([[0], check.array("cuts", cuts).ravel(), [1]])
        agents = np.diff(edges)
        check.require(
            (agents > 0).all(), "cuts", cuts, "give rising shares of agents between 0 and 1, as in (0.5, 0.9)"
        )
        shares = np.diff(np.interp(edges, *self.lorenz(of)))
        groups = [f"{100 * low:g}-{100 * high:g}%" for low, high in itertools.pairwise(edges)]
        return pd.DataFrame({"agents": agents, "share": shares, "mean": shares * self.mean(of) / agents}, groups)

    def to_pandas(self) -> pd.DataFrame:
        """Return the masses, with a row for each node and a column for each discrete state."""
        index = pd.MultiIndex.from_product(self.axes, names=self.names) if self.axes else None
        return pd.DataFrame(self.masses.reshape(-1, self._grid.states), index=index, columns=self.labels or None)


def masses_on(
    grid: Grid, labels: Sequence[Label], distribution: object, name: str, states: Sequence[State] = ()
) -> np.ndarray:
    """Return a user's distribution as flat masses on a solver's grid of these discrete and continuous states."""
    names = [state.name for state in states]
    distribution = getattr(distribution, "distribution", distribution)
    if isinstance(distribution, pd.DataFrame) and grid.axes:
        distribution = Distribution.from_pandas(distribution)
    if not isinstance(distribution, Distribution) and not grid.axes:
        shares = pd.Series(distribution) if isinstance(distribution, Mapping) else cast(ArrayLike, distribution)
        distribution = Distribution(None, shares)
    if not isinstance(distribution, Distribution):
        fix = "give a Distribution, such as solution.steady_state().distribution or Distribution(grid, masses)"
        raise check.refusal(name, type(distribution).__name__, fix)
    source, masses, given = distribution._grid, distribution.masses, distribution.labels
    if len(names) == 2 and distribution.names == list(names)[::-1]:
        source, masses = Grid(source.axes[::-1], source.states), masses.swapaxes(0, 1)
    fits = (len(source.axes), source.states) == (len(grid.axes), grid.states)
    fix = f"give {len(grid.axes)} continuous and {grid.states} discrete states, as the economy has"
    check.require(fits, f"{name}.masses.shape", masses.shape, fix)
    numbered = list(range(grid.states))
    if set(given) == set(numbered) != set(labels):
        masses = masses[..., positions(f"{name}.labels", given, numbered)]
    elif (
        given and grid.states > 1 and (distribution._strict or list(labels) != numbered or set(given) == set(numbered))
    ):
        masses = masses[..., positions(f"{name}.labels", given, labels)]
    for d, axis in enumerate(grid.axes):
        margin = 1e-4 * (axis[-1] - axis[0])
        outside = masses.ravel()[(source.x[:, d] < axis[0] - margin) | (source.x[:, d] > axis[-1] + margin)].sum()
        fix = f"that share of it lies outside the solved range [{axis[0]:g}, {axis[-1]:g}]; solve with a wider range"
        if (
            states
            and states[d].lower == "limit"
            and masses.ravel()[source.x[:, d] < axis[0] - margin].sum() > outside / 2
        ):
            fix = (
                f"that share of it lies below the limit {names[d]}_min={axis[0]:g}, which agents cannot jump to; "
                "tighten "
                "a limit gradually, with reform(earlier economy, changes, phase_in=...)"
            )
        check.require(outside < 1e-3, name, round(float(outside), 4), fix)
    return grid.gather(masses.ravel(), source)
