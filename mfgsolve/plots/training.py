"""Figures of training, and of the parameters that it covered."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mfgsolve.plots.canvas import (
    STYLES,
    Several,
    axes_for,
    done,
    joined,
    labelled,
    unit,
)
from mfgsolve.solution import Solution
from mfgsolve.support import validation as check

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def calibration(solutions: Several[Solution], parameter: str, name: str, *, ax: Axes | None = None) -> Axes:
    """Plot a steady-state result over the trained range of a parameter.

    Returns
    -------
    Axes
        The Matplotlib axes that it drew on.

    Examples
    --------
    >>> family = mfg.solve(mfg.KrusellSmith(), parameters={"gamma": (1.5, 3.0)})
    >>> ax = mfg.plots.calibration(family, "gamma", "K")
    """
    items = labelled(solutions, Solution)
    first = items[0][1]
    ax = axes_for(ax, first.economy.units().get(parameter, parameter), unit(first, name))
    for i, (label, solution) in enumerate(items):
        values = np.linspace(*check.choose("parameter", parameter, solution.parameters), 16)
        ax.plot(
            values,
            [solution.at(**{parameter: value}).steady_state()[name] for value in values],
            STYLES[i % 4],
            label=joined(label),
        )
    return done(ax)


def loss(solutions: Several[Solution], *, ax: Axes | None = None) -> Axes:
    """Plot the loss of the equations, and shade the first steps, which fit a guess.

    Returns
    -------
    Axes
        The Matplotlib axes that it drew on.

    Examples
    --------
    >>> ax = mfg.plots.loss(solution)
    """
    items = labelled(solutions, Solution)
    ax = axes_for(ax, "training step", "loss (mean squared residual)")
    for i, (label, solution) in enumerate(items):
        history = solution.history
        ax.semilogy(history["loss"], color=f"C{i}", linewidth=1, label=joined(label))
        if fitted := int(np.sum(history.get("pretraining", 0))):
            ax.axvspan(0, fitted, color=f"C{i}", alpha=0.12, linewidth=0, label=None if i else "pre-training")
    return done(ax)
