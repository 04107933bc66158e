"""Figures of decompositions, MPCs, welfare, panels and business cycles."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mfgsolve.grids.equilibrium import Equilibrium
from mfgsolve.grids.paths import Path
from mfgsolve.grids.welfare import Welfare
from mfgsolve.plots.canvas import Several, axes_for, done, joined, labelled, named, plain, state_name, time_label, unit
from mfgsolve.support import validation as check

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Of more groups than this, only some are named.
MOST_TICKS = 12


def _grouped_bars(ax: Axes, columns: list[tuple[str, np.ndarray]], ticks: list[str]) -> Axes:
    width = 0.8 / len(columns)
    for i, (label, heights) in enumerate(columns):
        ax.bar(np.arange(len(ticks)) + (i + 0.5) * width - 0.4, heights, width, label=joined(label))
    shown = named(len(ticks)) if len(ticks) > MOST_TICKS else range(len(ticks))
    ax.set_xticks(shown, [plain(ticks[j]) for j in shown])
    ax.axhline(0, color="black", linewidth=0.8)
    return done(ax)


def decomposition(path: Path, result: str = "control", *, ax: Axes | None = None) -> Axes:
    """Plot a response, and its part from each price.

    Returns
    -------
    Axes
        The Matplotlib axes that it drew on.

    Examples
    --------
    >>> ax = mfg.plots.decomposition(mfg.linear_response(mfg.KrusellSmith(), horizon=10), "C")
    """
    table = labelled(path, Path)[0][1].decomposition(result)
    check.require(table.columns.nlevels == 1, "result", result, "it differs by discrete state; plot the table itself")
    ax = axes_for(ax, time_label(path), f"change in {unit(path, result)}")
    ax.plot(table.index, table.sum(axis=1), color="black", linewidth=2, label="total")
    for name, column in table.loc[:, table.any()].items():
        ax.plot(table.index, column, label=joined(name))
    return done(ax)


def mpcs(
    equilibria: Several[Equilibrium], *, announced: int | list[int] = 0, ax: Axes | None = None, **options: float
) -> Axes:
    """Plot the share of a gift that is spent in each period, for one or several delays. `options` go to `mpcs`.

    Returns
    -------
    Axes
        The Matplotlib axes that it drew on.

    Examples
    --------
    >>> ax = mfg.plots.mpcs(mfg.stationary_equilibrium(mfg.Hank()), announced=[0, 4], periods=8)
    """
    items = labelled(equilibria, Equilibrium)
    ax = axes_for(ax, time_label(items[0][1]), "spent in the period (% of the gift)")
    for label, rest in items:
        for delay in np.atleast_1d(announced).tolist():
            shares = rest.mpcs(announced=delay, **options)  # type: ignore[arg-type]
            when = f"in {delay} periods" if delay else "now"
            ax.plot(shares.index, 100 * shares, "o-", markersize=3, label=joined(label, f"gift {when}"))
    return done(ax)


def welfare(gains: Several[Welfare], by: str = "state", *, quantiles: int = 5, ax: Axes | None = None) -> Axes:
    """Plot each group's consumption equivalent, or else its gain in value. The groups are those of `by_group`.

    Returns
    -------
    Axes
        The Matplotlib axes that it drew on.

    Examples
    --------
    >>> boom = mfg.finite_difference_transition(mfg.KrusellSmith(), [0.02, 0.0], dt=1.0)
    >>> ax = mfg.plots.welfare(boom.welfare(mfg.stationary_equilibrium(mfg.KrusellSmith())), "a")
    """
    items: list[tuple[str, Welfare]] = labelled(gains, Welfare)  # type: ignore[arg-type]
    first, tables = items[0][1], [(label, each.by_group(by, quantiles)) for label, each in items]
    percent = all("consumption_equivalent" in table for _, table in tables)
    columns = [
        (label, 100 * table["consumption_equivalent"] if percent else table["value_gain"]) for label, table in tables
    ]
    groups = range(len(tables[0][1]))
    ticks = [state_name(first, first.labels, j) if by == "state" else str(j + 1) for j in groups]
    xlabel = "discrete state" if by == "state" else f"quantile of {unit(first, by)}, lowest first"
    return _grouped_bars(
        axes_for(ax, xlabel, "gain (% of consumption)" if percent else "gain in value"), columns, ticks
    )


def panel(histories: pd.DataFrame, name: str = "control", *, agents: int = 5, ax: Axes | None = None) -> Axes:
    """Plot one column of a panel for a few agents, with the mean and the 10-90% band of all.

    Returns
    -------
    Axes
        The Matplotlib axes that it drew on.

    Examples
    --------
    >>> ax = mfg.plots.panel(solution.steady_state().panel(agents=100), "a")
    """
    check.choose("name", name, dict.fromkeys(labelled(histories, pd.DataFrame)[0][1]))
    table, ax = histories.pivot(index="t", columns="agent", values=name), axes_for(ax, "time", name)
    ax.fill_between(
        table.index, *table.quantile([0.1, 0.9], axis=1).to_numpy(), color="grey", alpha=0.2, label="10-90%"
    )
    ax.plot(table.index, table.iloc[:, : check.count("agents", agents)], linewidth=0.8)
    ax.plot(table.index, table.mean(axis=1), color="black", linewidth=2, label="mean")
    return done(ax)


def business_cycle(tables: Several[pd.DataFrame], column: str = "std", *, ax: Axes | None = None) -> Axes:
    """Plot one column of business-cycle tables side by side, such as a model's and the data's.

    Returns
    -------
    Axes
        The Matplotlib axes that it drew on.

    Examples
    --------
    >>> ax = mfg.plots.business_cycle(mfg.business_cycle(mfg.KrusellSmith(), ["Y", "C", "K"], log=True))
    """
    items: list[tuple[str, pd.DataFrame]] = labelled(tables, pd.DataFrame)
    names = list(items[0][1].index)
    columns = [(label, check.choose("column", column, dict(table.items())).reindex(names)) for label, table in items]
    return _grouped_bars(axes_for(ax, "", column.replace("_", " ")), columns, names)
