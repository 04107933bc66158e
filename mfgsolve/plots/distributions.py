"""Figures of the cross-section."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mfgsolve.equations.declarations import Declarations
from mfgsolve.grids.distribution import Distribution
from mfgsolve.grids.equilibrium import Equilibrium
from mfgsolve.plots.canvas import (
    FEW,
    Several,
    at_rest,
    axes_for,
    done,
    joined,
    labelled,
    look,
    plain,
    state_name,
    unit,
)
from mfgsolve.solution import Solution
from mfgsolve.support import validation as check
from mfgsolve.support.labels import aligned

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Source = Solution | Equilibrium | Distribution


def _distributions(sources: Several[Source]) -> list[tuple[str, Source, Distribution]]:
    items = labelled(sources, Solution, Equilibrium, Distribution)
    return [
        (label, each, each if isinstance(each, Distribution) else at_rest(each).distribution) for label, each in items
    ]


def distribution(
    sources: Several[Source], *, cumulative: bool = False, of: int | str = 0, ax: Axes | None = None
) -> Axes:
    """Plot the density, or the cumulative mass, of a continuous state in each discrete state, or in all of many.

    Returns
    -------
    Axes
        The Matplotlib axes that it drew on.

    Examples
    --------
    >>> ax = mfg.plots.distribution(solution, cumulative=True)
    """
    items, ends, tops = _distributions(sources), list[float](), []
    axis = items[0][2]._axis(of)
    ax = axes_for(
        ax,
        unit(items[0][1], items[0][2].names[axis]),
        "share of agents below" if cumulative else "density (agents a unit)",
    )
    for i, (label, source, each) in enumerate(items):
        nodes, density = each.axes[axis], each.density(axis)
        masses = np.moveaxis(each.masses, axis, 0).reshape(len(nodes), -1, density.shape[1]).sum(1)
        names = [state_name(source, each.labels or range(masses.shape[1]), j) for j in range(masses.shape[1])]
        if len(names) > FEW:
            names, density, masses = [""], density.sum(1, keepdims=True), masses.sum(1, keepdims=True)
        table = np.cumsum(masses, 0) if cumulative else density
        for j, name in enumerate(names):
            ax.plot(nodes, table[:, j], **look(i, j, len(names), label, name))
        ends += list(each.quantile([1e-4, 1 - 1e-4], axis))
        # Agents held at a limit are a point mass, whose density would flatten all else.
        tops.append(table.max() if cumulative else density[nodes > nodes[0] + 0.01 * np.ptp(ends)].max())
    ax.set(xlim=(min(ends) - 0.05 * np.ptp(ends), max(ends) + 0.05 * np.ptp(ends)), ylim=(0, 1.15 * max(tops)))
    return done(ax)


def joint_distribution(source: Source, *, bins: int = 24, ax: Axes | None = None) -> Axes:
    """Plot the share of agents in each cell of two continuous states. The first cells hold those at the limits.

    Returns
    -------
    Axes
        The Matplotlib axes that it drew on.

    Examples
    --------
    >>> ax = mfg.plots.joint_distribution(mfg.solve(mfg.TwoAssets()))
    """
    _, source, each = _distributions(source)[0]
    check.require(len(each.axes) == 2, "names", each.names, "it needs two continuous states; use plots.distribution")
    edges = [
        np.linspace(axis[0], float(each.quantile(0.995, d)), check.count("bins", bins, 2) + 1)
        for d, axis in enumerate(each.axes)
    ]
    table = each.masses.sum(-1)
    for axis, ends in zip(each.axes, edges):
        # Each node's mass is spread over its own cell, so that the bins show no pattern of the grid.
        cells = np.concatenate([axis[:1] - 1e-12, (axis[1:] + axis[:-1]) / 2, axis[-1:] + 1e-12])
        below = np.array([np.interp(ends, cells, np.append(0, np.cumsum(column))) for column in table.T])
        table = np.diff(np.hstack([0 * below[:, :1], below[:, 1:]]), axis=1)
    ax = axes_for(ax, *(unit(source, name) for name in each.names))
    ax.figure.colorbar(ax.pcolormesh(*edges, 100 * table.T, cmap="magma_r"), ax=ax, label="% of agents")
    return ax


def lorenz(sources: Several[Source], *, ax: Axes | None = None) -> Axes:
    """Plot Lorenz curves.

    Returns
    -------
    Axes
        The Matplotlib axes that it drew on.

    Examples
    --------
    >>> ax = mfg.plots.lorenz(solution)
    """
    items = _distributions(sources)
    ax = axes_for(ax, "share of agents, poorest first", "share of the total")
    ax.plot([0, 1], [0, 1], ":", color="grey")
    for label, _, each in items:
        ax.plot(*each.lorenz(), label=joined(label, f"Gini {each.gini():.3f}"))
    return done(ax)


def by_location(
    sources: Several[Solution | Equilibrium | np.ndarray],
    name: str,
    *,
    against: ArrayLike | None = None,
    xlabel: str = "location",
    relative_to: Equilibrium | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a result for each discrete state, by position or `against` one number for each, such as `economy.beta`.

    A source is a solution, an equilibrium or an array. With `relative_to`, an equilibrium, changes are in percent.

    Returns
    -------
    Axes
        The Matplotlib axes that it drew on.

    Examples
    --------
    >>> ax = mfg.plots.by_location(mfg.stationary_equilibrium(mfg.Spatial()), "wage")
    """
    items = labelled(sources, Solution, Equilibrium, np.ndarray)
    ax = axes_for(ax, xlabel, unit(items[0][1], name) if relative_to is None else f"{name} (% deviation)")
    for i, (label, source) in enumerate(items):
        values = source if isinstance(source, np.ndarray) else at_rest(source)[name]
        check.require(np.ndim(values), "name", name, "it is one number; name a result that differs by discrete state")
        values = values if relative_to is None else 100 * (values / relative_to[name] - 1)
        labels = list(range(len(values))) if isinstance(source, np.ndarray) else Declarations(source.economy).labels
        places = aligned("against", against, labels) if isinstance(against, pd.Series) else against
        ax.plot(
            np.arange(len(values)) if places is None else places,
            values,
            "ox+s"[i % 4],
            markersize=5,
            label=joined(label),
        )
        if against is None and labels != list(range(len(values))) and len(labels) <= 25:
            ax.set_xticks(range(len(labels)), [plain(each) for each in labels], rotation=45, ha="right")
    return done(ax)
