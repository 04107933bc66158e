"""Figures of estimates and of smoothed histories."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mfgsolve.estimation.result import Estimate
from mfgsolve.estimation.smoothed import Smoothed
from mfgsolve.plots.canvas import Several, axes_for, done, joined, labelled, time_label, unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The dates of history that are shown before a forecast, as a multiple of its own.
BEFORE = 3


def _times(index: pd.Index) -> np.ndarray:
    """Return the end of each period, in years if it has a date."""
    return np.asarray(index.year + index.asfreq("M", "end").month / 12 if isinstance(index, pd.PeriodIndex) else index)


def _axes(ax: Axes | None, history: Smoothed, name: str, prefix: str = "") -> Axes:
    dated = isinstance(history.mean.index, pd.PeriodIndex)
    return axes_for(
        ax, "year" if dated else time_label(history), prefix + (unit(history, name) if name in history else name)
    )


def _band(ax: Axes, bands: pd.DataFrame, centre: str, colour: str, label: str, level: float) -> None:
    times = _times(bands.index)
    ax.plot(times, bands[centre], color=colour, label=joined(label))
    if "low" in bands:
        shown = f"{level:.0%} band" if colour == "C0" else None
        ax.fill_between(times, bands["low"], bands["high"], color=colour, alpha=0.2, linewidth=0, label=shown)


def posterior(estimates: Several[Estimate], name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot the prior of a parameter (by default the first) beside its draws and its mode.

    Returns
    -------
    Axes
        The Matplotlib axes that it drew on.

    Examples
    --------
    >>> data = pd.DataFrame({"z": 0.01 * np.sin(np.arange(20.0))})
    >>> fit = mfg.estimate(mfg.KrusellSmith(), data, {"z": "z"}, {"eta": (0.1, 2)}, period=1, draws=0, verbose=False)
    >>> ax = mfg.plots.posterior(fit)
    """
    items = labelled(estimates, Estimate)
    name = name or next(iter(items[0][1].mode))
    prior, ax = items[0][1].prior(name), axes_for(ax, name, "density")
    ax.plot(prior.index, prior, "k--", linewidth=1, label="prior")
    for i, (label, each) in enumerate(items):
        if len(each.draws):
            ax.hist(each.draws[name], 30, density=True, color=f"C{i}", alpha=0.5, label=joined(label, "posterior"))
        ax.axvline(each.mode[name], color=f"C{i}", linewidth=1, label=joined(label, "mode"))
    return done(ax)


def responses(
    estimates: Several[Estimate],
    shock: str,
    result: str,
    *,
    level: float = 0.9,
    ax: Axes | None = None,
    **options: float,
) -> Axes:
    """Plot a response at the mode, with its band over the posterior. `options` go to `Estimate.responses`.

    Returns
    -------
    Axes
        The Matplotlib axes that it drew on.

    Examples
    --------
    >>> data = pd.DataFrame({"z": 0.01 * np.sin(np.arange(20.0))})
    >>> fit = mfg.estimate(mfg.KrusellSmith(), data, {"z": "z"}, {"eta": (0.1, 2)}, period=1, draws=0, verbose=False)
    >>> ax = mfg.plots.responses(fit, "z", "K")
    """
    items = labelled(estimates, Estimate)
    ax = axes_for(ax, time_label(items[0][1]), f"response of {unit(items[0][1], result)} to {shock}")
    for i, (label, each) in enumerate(items):
        bands = each.responses(shock, result, level=level, **options)  # type: ignore[arg-type]
        _band(ax, bands, "mode", f"C{i}", joined(label, "at the mode"), level)
    return done(ax)


def smoothed(histories: Several[Smoothed], name: str, *, level: float = 0.9, ax: Axes | None = None) -> Axes:
    """Plot a shock or a result through history with its band, or a series with its data.

    Returns
    -------
    Axes
        The Matplotlib axes that it drew on.

    Examples
    --------
    >>> data = pd.DataFrame({"gdp": 0.01 * np.sin(np.arange(20.0))})
    >>> history = mfg.smooth(mfg.KrusellSmith(), data, {"gdp": mfg.Observed("Y", log=True)}, period=1)
    >>> ax = mfg.plots.smoothed(history, "K")
    """
    items = labelled(histories, Smoothed)
    first, ax = items[0][1], _axes(ax, items[0][1], name)
    for i, (label, each) in enumerate(items):
        _band(ax, each.bands(name, level), "mean", f"C{i}", label or "smoothed", level)
    if name not in first:
        ax.plot(_times(first.data.index), first.data[name], "k.", markersize=3, label="data")
    return done(ax)


def contributions(history: Smoothed, name: str, *, ax: Axes | None = None) -> Axes:
    """Plot the historical decomposition of a result: each shock's part as bars, and their sum.

    Returns
    -------
    Axes
        The Matplotlib axes that it drew on.

    Examples
    --------
    >>> data = pd.DataFrame({"gdp": 0.01 * np.sin(np.arange(20.0))})
    >>> history = mfg.smooth(mfg.KrusellSmith(), data, {"gdp": mfg.Observed("Y", log=True)}, period=1)
    >>> ax = mfg.plots.contributions(history, "C")
    """
    table, ax = labelled(history, Smoothed)[0][1].contributions(name), _axes(ax, history, name, "deviation of ")
    times, (above, below) = _times(table.index), np.zeros((2, len(table)))
    for shock, part in table.items():
        ax.bar(
            times,
            part,
            np.ptp(times) / max(len(times) - 1, 1) or 1,
            np.where(part > 0, above, below),
            label=joined(shock),
        )
        above, below = above + np.maximum(part, 0), below + np.minimum(part, 0)
    ax.plot(times, table.sum(axis=1), color="black", linewidth=1, label="total")
    ax.use_sticky_edges = False
    return done(ax)


def forecast(history: Smoothed, name: str, periods: int = 12, *, level: float = 0.9, ax: Axes | None = None) -> Axes:
    """Plot the end of a history and its forecast, for a result or a series.

    Returns
    -------
    Axes
        The Matplotlib axes that it drew on.

    Examples
    --------
    >>> data = pd.DataFrame({"gdp": 0.01 * np.sin(np.arange(20.0))})
    >>> history = mfg.smooth(mfg.KrusellSmith(), data, {"gdp": mfg.Observed("Y", log=True)}, period=1)
    >>> ax = mfg.plots.forecast(history, "gdp")
    """
    past, ax = labelled(history, Smoothed)[0][1].bands(name, level).iloc[-BEFORE * periods :], _axes(ax, history, name)
    ax.plot(_times(past.index), past["mean"], color="black", label="history")
    _band(
        ax, pd.concat([past.iloc[-1:], history.forecast(periods).bands(name, level)]), "mean", "C0", "forecast", level
    )
    return done(ax)
