"""Figures of where agents stop."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mfgsolve.grids.equilibrium import Equilibrium
from mfgsolve.grids.paths import Path
from mfgsolve.plots.canvas import (
    FEW,
    axes_for,
    done,
    joined,
    labelled,
    named,
    state_colour,
    state_name,
    time_label,
    unit,
)
from mfgsolve.plots.distributions import distribution
from mfgsolve.support import validation as check

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The most dates of a path that are read.
DATES = 80


def _groups(source: Equilibrium | Path, table: pd.DataFrame) -> list[tuple[str, str, pd.DataFrame]]:
    """Return the colour, the name and the rows of each discrete state in which agents stop, or of some of many."""
    rows = [table[[each == label for each in table["state"]]] for label in source.labels]
    stopping = [j for j, part in enumerate(rows) if len(part)]
    shown = [stopping[i] for i in named(len(stopping))]
    return [(state_colour(j, len(rows)), state_name(source, source.labels, j), rows[j]) for j in shown]


def _at_rest(rest: Equilibrium, ax: Axes | None) -> Axes:
    ax, table = distribution(rest, ax=ax), rest.thresholds()
    for line, label in zip(ax.lines[-len(rest.labels) :], rest.labels):
        if len(table) and len(rest.labels) <= FEW and label not in list(table["state"]):
            line.remove()
    ax.relim()
    ax.autoscale(axis="y")
    places, (low, high) = np.append(table["threshold"], table["target"].dropna()), ax.get_xlim()
    low, high = places.min(initial=low), places.max(initial=high)
    low, high = low - 0.1 * (high - low), high + 0.1 * (high - low)
    for colour, name, rows in _groups(rest, table):
        for i, row in enumerate(rows.itertuples()):
            others = np.append(rows["threshold"][rows["stop"] == row.stop], [low, high])
            end = others[others > row.threshold].min() if row.side == "above" else others[others < row.threshold].max()
            ax.axvspan(row.threshold, end, color=colour, alpha=0.15, label=None if i else joined(name, "agents stop"))
        for i, target in enumerate(rows["target"].dropna()):
            ax.axvline(target, color=colour, linestyle=":", label=None if i else joined(name, "target"))
    ax.set_xlim(low, high)
    return ax


def _in_two_states(rest: Equilibrium, ax: Axes | None) -> Axes:
    table = rest.thresholds()
    first, second = sorted(rest.distribution.names, key=lambda name: f"target_{name}" in table)
    ax = axes_for(ax, unit(rest, first), unit(rest, second))
    for colour, name, rows in _groups(rest, table):
        ax.plot(rows["threshold"], rows[second], ".", color=colour, label=joined(name, "threshold"))
        if rows["target"].notna().any():
            ax.plot(rows["target"], rows[f"target_{second}"], "+", color=colour, label=joined(name, "target"))
    return ax


def _along(path: Path, ax: Axes | None) -> Axes:
    states = path.economy.states()
    check.require(len(states) == 1, "source", "a path with two continuous states", "plot an equilibrium")
    dates = path.t[:: -(-len(path.t) // DATES)]
    table = pd.concat([path.thresholds(t).assign(t=t) for t in dates], ignore_index=True)
    ax = axes_for(ax, time_label(path), unit(path, states[0].name))
    for colour, name, rows in _groups(path, table):
        ends = rows.pivot_table(index="t", columns=["side", "stop"], values="threshold")
        ax.plot(ends.index, ends, color=colour)[0].set_label(joined(name, "threshold"))
        if {"above", "below"} <= set(rows["side"]):
            band = ends["below"].max(axis=1), ends["above"].min(axis=1)
            ax.fill_between(ends.index, *band, color=colour, alpha=0.15, label=joined(name, "inaction"))
        if len(targets := rows.pivot_table(index="t", columns=["side", "stop"], values="target")):
            ax.plot(targets.index, targets, ":", color=colour)[0].set_label(joined(name, "target"))
    return ax


def inaction(source: Equilibrium | Path, *, ax: Axes | None = None) -> Axes:
    """Plot where agents stop and where that takes them: beside their distribution at rest, or along a path.

    Returns
    -------
    Axes
        The Matplotlib axes that it drew on.

    Examples
    --------
    >>> ax = mfg.plots.inaction(mfg.stationary_equilibrium(mfg.MenuCosts()))
    """
    items = labelled(source, Equilibrium, Path)
    check.require(len(items) == 1, "source", f"{len(items)} sources", "give one, and pass `ax` to overlay another")
    if isinstance(one := items[0][1], Path):
        return done(_along(one, ax))
    return done((_at_rest if len(one.economy.states()) == 1 else _in_two_states)(one, ax))
