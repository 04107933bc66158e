"""Figures. Each function takes Matplotlib axes, or makes new ones, and returns them.

The first argument is one source, or a list or a dict by label of several, which are overlaid.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mfgsolve.grids.distribution import Distribution
from mfgsolve.grids.results import Results
from mfgsolve.support import validation as check

STYLES = ("-", "--", ":", "-.")


def _axes(ax: Any, xlabel: str, ylabel: str) -> Any:
    if ax is None:
        import matplotlib.pyplot as plt  # slow to import, and it picks a backend

        ax = plt.subplots(figsize=(6.4, 4), layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(True, alpha=0.25)
    return ax


def _done(ax: Any) -> Any:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize="small")
    return ax


def _labelled(sources: Any) -> list[tuple[str, Any]]:
    if isinstance(sources, list | tuple):
        sources = {str(i + 1): source for i, source in enumerate(sources)}
    items = (
        list(sources.items()) if isinstance(sources, Mapping) and not isinstance(sources, Results) else [("", sources)]
    )
    check.require(items, "sources", sources, "give at least one")
    return items


def _unit(source: Any, name: str) -> str:
    units = source.economy.units() if hasattr(source, "economy") else {}
    return units.get(name, name.replace("_", " "))


def _time(source: Any) -> str:
    return f"time ({source.economy.units().get('time', 'years') if hasattr(source, 'economy') else 'years'})"


def _at_rest(source: Any) -> Any:
    return source.steady_state() if hasattr(source, "steady_state") else source


def _join(*words: Any) -> str:
    return ", ".join(str(word) for word in words if word != "")


def _by_state(sources: Any, ax: Any, ylabel: str, read: Any, x: Any) -> Any:
    """Draw a function of the first continuous state for each discrete one. A second state is held mid-range."""
    items = _labelled(sources)
    economy = items[0][1].economy
    states, labels = economy.states(), economy.discrete_states()
    check.require(states, "economy", type(economy).__name__, "it has no continuous state; use plots.by_location")
    ax = _axes(ax, _unit(items[0][1], states[0].name), _unit(items[0][1], ylabel))
    x = (
        states[0].low + (states[0].high - states[0].low) * np.linspace(0, 1, 201) ** 2
        if x is None
        else check.array("x", x)
    )
    points = x if len(states) == 1 else np.column_stack([x, np.full(len(x), (states[1].low + states[1].high) / 2)])
    labels = range(labels) if isinstance(labels, int) else labels
    for i, (label, source) in enumerate(items):
        for j, state in enumerate(labels):
            look = (
                {"color": f"C{j}", "linewidth": 2}
                if i == 0
                else {"color": "black" if i == 1 else f"C{j}", "linewidth": 1}
            )
            name = label if i == 1 else _join(label, f"state {state}" if len(labels) > 1 else "")
            ax.plot(x, read(source, points, state), STYLES[i % 4], label=None if i == 1 and j else name, **look)
    return _done(ax)


def policy(sources: Any, *, x: Any = None, ax: Any = None, **aggregate_state: Any) -> Any:
    """Plot the policy of solutions or equilibria. `z` and `distribution` go to a solution's `policy`."""
    return _by_state(sources, ax, "control", lambda source, *point: source.policy(*point, **aggregate_state), x)


def value(sources: Any, *, x: Any = None, ax: Any = None, **aggregate_state: Any) -> Any:
    """Plot the value function."""
    return _by_state(sources, ax, "value (utility)", lambda source, *point: source.value(*point, **aggregate_state), x)


def outcome(sources: Any, name: str, *, x: Any = None, ax: Any = None, **aggregate_state: Any) -> Any:
    """Plot one of the economy's outcomes, such as "tobins_q"."""
    return _by_state(sources, ax, name, lambda source, *point: source.outcome(name, *point, **aggregate_state), x)


def investment(sources: Any, *, x: Any = None, ax: Any = None) -> Any:
    """Plot the policy against the outcome "depreciation". A firm's capital stands still where they cross."""
    ax, first = policy(sources, x=x, ax=ax), _labelled(sources)[0][1]
    x = ax.lines[-1].get_xdata()
    ax.plot(x, first.outcome("depreciation", x), ":", color="grey", label="depreciation")
    return _done(ax)


def _distributions(sources: Any) -> Iterator[tuple[int, str, Any, Distribution]]:
    for i, (label, source) in enumerate(_labelled(sources)):
        yield i, label, source, source if isinstance(source, Distribution) else _at_rest(source).distribution


def distribution(sources: Any, *, cumulative: bool = False, ax: Any = None) -> Any:
    """Plot the density, or the cumulative mass, of the first continuous state in each discrete state."""
    ends, tops = [], []
    for i, label, source, each in _distributions(sources):
        nodes, density = each.grid, each.density()
        ax = (
            ax
            if i
            else _axes(
                ax, _unit(source, each.names[0]), "share of agents below" if cumulative else "density (agents a unit)"
            )
        )
        table = np.cumsum(each.masses.reshape(len(nodes), -1, density.shape[1]).sum(1), 0) if cumulative else density
        for j, column in enumerate(table.T):
            look = (
                {"color": f"C{j}", "linewidth": 2}
                if i == 0
                else {"color": "black" if i == 1 else f"C{j}", "linewidth": 1}
            )
            name = label if i == 1 else _join(label, f"state {j}" if table.shape[1] > 1 else "")
            ax.plot(nodes, column, STYLES[i % 4], label=None if i == 1 and j else name, **look)
        ends += list(each.quantile([1e-4, 1 - 1e-4]))
        # Agents held at a limit are a point mass, whose density would flatten all else.
        tops.append(table.max() if cumulative else density[nodes > nodes[0] + 0.01 * np.ptp(ends)].max())
    ax.set(xlim=(min(ends) - 0.05 * np.ptp(ends), max(ends) + 0.05 * np.ptp(ends)), ylim=(0, 1.15 * max(tops)))
    return _done(ax)


def lorenz(sources: Any, *, ax: Any = None) -> Any:
    """Plot Lorenz curves."""
    ax = _axes(ax, "share of agents, poorest first", "share of the total")
    ax.plot([0, 1], [0, 1], ":", color="grey")
    for _, label, _, each in _distributions(sources):
        ax.plot(*each.lorenz(), label=_join(label, f"Gini {each.gini():.3f}"))
    return _done(ax)


def path(paths: Any, name: str | None = None, *, relative_to: Any = None, ax: Any = None) -> Any:
    """Plot a result (by default the first) over time, in levels or in percent of another path or equilibrium."""
    for i, (label, each) in enumerate(_labelled(paths)):
        name = name or next(iter(each))
        values = each[name] if relative_to is None else 100 * (each[name] / relative_to[name] - 1)
        ax = ax if i else _axes(ax, _time(each), _unit(each, name) if relative_to is None else f"{name} (% deviation)")
        lines = ax.plot(
            each.t,
            values.reshape(len(each.t), -1),
            STYLES[i % 4],
            color=f"C{i}",
            linewidth=1.6 if values.ndim == 1 else 0.6,
        )
        lines[0].set_label(label)
    return _done(ax)


def impulse_response(
    solutions: Any, size: Any = 0.01, name: str | None = None, *, ax: Any = None, **options: Any
) -> Any:
    """Plot the response to a shock, against the path without it. `options` go to `Solution.impulse_response`."""
    nothing = dict.fromkeys(size, 0.0) if isinstance(size, Mapping) else np.zeros_like(size, dtype=float)
    for i, (label, solution) in enumerate(_labelled(solutions)):
        shocked, calm = (solution.impulse_response(each, **options) for each in (size, nothing))
        name = name or next(iter(shocked))
        # A result that rests near zero has no meaningful percentage.
        percent = np.abs(calm[name]).min() > 2 * np.abs(shocked[name] - calm[name]).max()
        values = 100 * (shocked[name] / calm[name] - 1) if percent else shocked[name] - calm[name]
        ax = (
            ax
            if i
            else _axes(
                ax, _time(solution), f"{name} (% deviation)" if percent else f"change in {_unit(solution, name)}"
            )
        )
        ax.plot(shocked.t, values, STYLES[i % 4], color=f"C{i}", linewidth=1.6 if values.ndim == 1 else 0.6)[
            0
        ].set_label(label)
    return _done(ax)


def fan_chart(paths: Any, name: str | None = None, *, column: int = 0, ax: Any = None) -> Any:
    """Plot the median of a batch of paths, with the 30-70% and 10-90% bands. `column` picks a discrete state."""
    for i, (label, each) in enumerate(_labelled(paths)):
        name = name or next(iter(each))
        ax, bands = ax if i else _axes(ax, _time(each), _unit(each, name)), each.quantiles(name)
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
        ax.plot(each.t, bands[:, 2], color=f"C{i}", label=_join(label, "median"))
    return _done(ax)


def by_location(
    sources: Any, name: str, *, against: Any = None, xlabel: str = "location", relative_to: Any = None, ax: Any = None
) -> Any:
    """Plot a result for each discrete state, by position or `against` one number for each, such as `economy.beta`.

    A source is a solution, an equilibrium or an array. With `relative_to`, an equilibrium, changes are in percent.
    """
    for i, (label, source) in enumerate(_labelled(sources)):
        values = source if isinstance(source, np.ndarray) else _at_rest(source)[name]
        values = values if relative_to is None else 100 * (values / relative_to[name] - 1)
        ax = ax if i else _axes(ax, xlabel, _unit(source, name) if relative_to is None else f"{name} (% deviation)")
        ax.plot(
            np.arange(len(values)) if against is None else against, values, "ox+s"[i % 4], markersize=5, label=label
        )
    return _done(ax)


def calibration(solutions: Any, parameter: str, name: str, *, ax: Any = None) -> Any:
    """Plot a steady-state result over the trained range of a parameter."""
    for i, (label, solution) in enumerate(_labelled(solutions)):
        low, high = check.choose("parameter", parameter, solution.parameters)
        values = np.linspace(low, high, 16)
        ax = (
            ax
            if i
            else _axes(
                ax,
                _unit(solution, parameter) if parameter in solution.economy.units() else parameter,
                _unit(solution, name),
            )
        )
        ax.plot(
            values,
            [solution.at(**{parameter: value}).steady_state()[name] for value in values],
            STYLES[i % 4],
            label=label,
        )
    return _done(ax)


def den_haan(tests: Any, *, ax: Any = None) -> Any:
    """Plot the errors of Den Haan tests."""
    ax = _axes(ax, "time (the economy's unit)", "forecast error (%)")
    for label, test in _labelled(tests):
        ax.plot(test.t, 100 * test.errors.reshape(len(test.t), -1).max(1), linewidth=0.8, label=label)
    return _done(ax)


def loss(solutions: Any, *, ax: Any = None) -> Any:
    """Plot the training loss. The first steps fit the stationary solution."""
    ax = _axes(ax, "training step", "loss (mean squared residual)")
    for label, solution in _labelled(solutions):
        ax.semilogy(solution.history["loss"], linewidth=1, label=label)
    return _done(ax)
