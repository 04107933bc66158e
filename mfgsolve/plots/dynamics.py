"""Figures over time."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from mfgsolve.equations.queries import Levels
from mfgsolve.equations.records import AggregateState
from mfgsolve.grids.forecasts import DenHaan
from mfgsolve.grids.paths import Difference, Path, Response
from mfgsolve.grids.results import Results
from mfgsolve.plots.canvas import (
    FEW,
    STYLES,
    Several,
    axes_for,
    done,
    joined,
    labelled,
    look,
    state_name,
    time_label,
    unit,
)
from mfgsolve.solution import Solution
from mfgsolve.support import validation as check

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A response is drawn until it has fallen to this share of its peak, for at most so many of the agents' horizons.
FADED, LONGEST = 0.1, 4.0
#: The long steps that each path of a phase diagram takes.
PHASE_STEPS = 150
#: A level counts as zero below this share of its move.
NO_BASE = 1e-3


def _lines(ax: Axes, each: Path, values: np.ndarray, i: int, label: str) -> None:
    """Draw a result. One that differs by discrete state gets a named line for each, if they are few."""
    table = values.reshape(len(each.t), -1)
    if not each.paths and 1 < table.shape[1] <= FEW:
        for j, column in enumerate(table.T):
            ax.plot(each.t, column, **look(i, j, table.shape[1], label, state_name(each, each.labels, j)))
        return
    ax.plot(each.t, table, STYLES[i % 4], color=f"C{i}", linewidth=1.6 if values.ndim == 1 else 0.6)[0].set_label(label)


def path(
    paths: Several[Path], name: str | None = None, *, relative_to: Results | None = None, ax: Axes | None = None
) -> Axes:
    """Plot a result (by default the first) over time, in levels or in percent of another path or equilibrium.

    Returns
    -------
    Axes
        The Matplotlib axes that it drew on.

    Examples
    --------
    >>> ax = mfg.plots.path(solution.simulate(horizon=10), "K")
    """
    items = labelled(paths, Path)
    first = items[0][1]
    name = name or next(iter(first))
    if relative_to is not None:
        base, move = np.abs(relative_to[name]).min(), np.abs(first[name] - relative_to[name]).max()
        check.require(
            base > NO_BASE * move, "relative_to", name, "it is zero there and has no percentage; plot its level"
        )
    level = f"response of {unit(first, name)}" if isinstance(first, Response | Difference) else unit(first, name)
    ax = axes_for(ax, time_label(first), level if relative_to is None else f"{name} (% deviation)")
    for i, (label, each) in enumerate(items):
        _lines(ax, each, each[name] if relative_to is None else 100 * (each[name] / relative_to[name] - 1), i, label)
    return done(ax)


def impulse_response(
    solutions: Several[Solution | Path],
    size: Levels = 0.01,
    name: str | None = None,
    *,
    ax: Axes | None = None,
    **options: object,
) -> Axes:
    """Plot the response to a shock, against the path without it. `options` go to `Solution.impulse_response`.

    Without a `horizon` it is drawn until it has faded. A path, or a linear response, is drawn as it is.

    Returns
    -------
    Axes
        The Matplotlib axes that it drew on.

    Examples
    --------
    >>> ax = mfg.plots.impulse_response(solution, 0.01, "K", horizon=10)
    """
    items = labelled(solutions, Solution, Path)
    if all(isinstance(each, Path) for _, each in items):
        return path(solutions, size if isinstance(size, str) else name, ax=ax)  # type: ignore[arg-type]
    nothing = dict.fromkeys(size, 0.0) if isinstance(size, Mapping) else np.zeros_like(size, dtype=float)
    for i, (label, solution) in enumerate(labelled(solutions, Solution)):
        assert isinstance(solution, Solution)
        horizon = LONGEST / solution.economy.rho
        timing = (
            {}
            if "horizon" in options
            else {"horizon": horizon, "dt": min(horizon / 400, 0.2 / solution.model.equilibrium.baseline.speed)}
        )
        shocked, calm = (solution.impulse_response(each, **timing | options) for each in (size, nothing))  # type: ignore[arg-type]
        name = name or next(iter(shocked))
        change = np.abs(shocked[name] - calm[name]).reshape(len(calm.t), -1).max(1)
        # A result that rests near zero has no meaningful percentage.
        percent = np.abs(calm[name]).min() > 2 * change.max()
        if not i or ax is None:
            ax = axes_for(
                ax, time_label(solution), f"{name} (% deviation)" if percent else f"change in {unit(solution, name)}"
            )
        _lines(ax, shocked, 100 * (shocked[name] / calm[name] - 1) if percent else shocked[name] - calm[name], i, label)
        if timing and not i:
            end = min(1.5 * calm.t[np.flatnonzero(change >= FADED * change.max())[-1]] + calm.t[1], calm.t[-1])
            ax.set_xlim(-0.02 * end, end)
    assert ax is not None
    return done(ax)


def fan_chart(paths: Several[Path], name: str | None = None, *, column: int = 0, ax: Axes | None = None) -> Axes:
    """Plot the median of a batch of paths, with the 30-70% and 10-90% bands. `column` picks a discrete state.

    Returns
    -------
    Axes
        The Matplotlib axes that it drew on.

    Examples
    --------
    >>> ax = mfg.plots.fan_chart(solution.simulate(horizon=5, paths=10), "K")
    """
    items = labelled(paths, Path)
    name = name or next(iter(items[0][1]))
    ax = axes_for(ax, time_label(items[0][1]), unit(items[0][1], name))
    for i, (label, each) in enumerate(items):
        bands = each.quantiles(name)
        bands = bands if bands.ndim == 2 else bands[..., column]
        for low, high, band, alpha in ((0, 4, "10-90%", 0.15), (1, 3, "30-70%", 0.3)):
            ax.fill_between(
                each.t,
                bands[:, low],
                bands[:, high],
                color=f"C{i}",
                alpha=alpha,
                linewidth=0,
                label=None if i else band,
            )
        ax.plot(each.t, bands[:, 2], color=f"C{i}", label=joined(label, "median"))
    return done(ax)


def phase_diagram(solution: Solution, x: str | None = None, y: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot how two results move while no shock arrives, with every stable steady state.

    By default `y` is the first stock and `x` the first result that differs from it. Paths start across the trained
    range.

    Returns
    -------
    Axes
        The Matplotlib axes that it drew on.

    Examples
    --------
    >>> ax = mfg.plots.phase_diagram(mfg.solve(mfg.FinancialFrictions()), "B", "N")
    """
    solution = labelled(solution, Solution)[0][1]
    equilibrium, rests, rng = solution.model.equilibrium, solution.steady_states(), np.random.default_rng(0)
    stocks, simulator, rest = equilibrium.primitives.stocks, equilibrium.simulator, solution.model.record.rest
    check.require(stocks or (x and y), "y", y, "this economy has no stock; name two results, x and y")
    y = y or stocks[0].name
    x = x or next(name for name in solution.steady_state() if name != y)
    exogenous, masses = equilibrium.baseline.draw(rng, 24)
    state = AggregateState(np.tile(rest.exogenous, (len(masses), 1)), masses)
    state.exogenous[:, simulator.stocks] = exogenous[:, simulator.stocks]
    dt, tracks = 2 * simulator.longest_step(rest), []
    for _ in range(PHASE_STEPS):
        results = {
            name: state.exogenous[:, [i]] for i, name in enumerate(equilibrium.primitives.moving)
        } | simulator.results(state)
        tracks.append([check.choose(axis, name, results)[:, 0] for axis, name in (("x", x), ("y", y))])
        moved = simulator.long_step(state, dt, np.zeros_like(exogenous))
        state = moved._replace(
            exogenous=np.hstack(
                [state.exogenous[:, : simulator.stocks.start], moved.exogenous[:, simulator.stocks.start :]]
            )
        )
    ax = axes_for(ax, unit(solution, x), unit(solution, y))
    for across, up in np.transpose(tracks, (2, 1, 0)):
        ax.plot(across, up, color="C0", linewidth=0.8, alpha=0.7)
        ax.annotate("", (across[3], up[3]), (across[2], up[2]), arrowprops={"arrowstyle": "-|>", "color": "C0"})
    ax.plot([each[x] for each in rests], [each[y] for each in rests], "o", color="C3", label="stable steady state")
    return done(ax)


def den_haan(tests: Several[DenHaan], *, ax: Axes | None = None) -> Axes:
    """Plot the errors of Den Haan tests.

    Returns
    -------
    Axes
        The Matplotlib axes that it drew on.

    Examples
    --------
    >>> ax = mfg.plots.den_haan(solution.den_haan(horizon=10))
    """
    items = labelled(tests, DenHaan)
    ax = axes_for(ax, "time (the economy's unit)", "forecast error (%)")
    for label, test in items:
        ax.plot(test.t, 100 * test.errors.reshape(len(test.t), -1).max(1), linewidth=0.8, label=joined(label))
    return done(ax)
