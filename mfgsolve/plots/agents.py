"""Figures of what agents choose."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from mfgsolve.equations.declarations import Declarations
from mfgsolve.grids.equilibrium import Equilibrium
from mfgsolve.plots.canvas import (
    Several,
    at_rest,
    axes_for,
    done,
    labelled,
    look,
    plain,
    state_name,
    unit,
)
from mfgsolve.solution import Solution
from mfgsolve.support import validation as check
from mfgsolve.support.labels import Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Sources = Several[Solution | Equilibrium]


def _reader(
    source: Solution | Equilibrium, method: str, aggregate_state: Mapping[str, object]
) -> Callable[..., np.ndarray]:
    fix = "an equilibrium has one aggregate state; plot stationary_equilibrium(economy, z=...), or a Solution"
    for name, level in aggregate_state.items():
        check.choose("argument", name, dict.fromkeys(("z", "distribution")))
        check.require(isinstance(source, Solution), name, level, fix)
    return lambda *point: getattr(source, method)(*point, **aggregate_state)


def _by_state(
    sources: Sources, ax: Axes | None, ylabel: str, read: Callable[..., np.ndarray], x: ArrayLike | None
) -> Axes:
    """Draw a function of the first continuous state for each discrete one. A second state is held at its mean."""
    items = labelled(sources, Solution, Equilibrium)
    first = items[0][1]
    declared = Declarations(first.economy)
    states, labels = declared.states, declared.labels
    check.require(states, "economy", type(first.economy).__name__, "it has no continuous state; use plots.by_location")
    x = (
        states[0].low + (states[0].high - states[0].low) * np.linspace(0, 1, 201) ** 2
        if x is None
        else check.array("x", x)
    )
    points, xlabel = x, unit(first, states[0].name)
    if states[1:]:
        held = at_rest(first).distribution.mean(1)
        points, xlabel = np.column_stack([x, np.full(len(x), held)]), f"{xlabel}, at {states[1].name} = {held:.3g}"
    ax = axes_for(ax, xlabel, ylabel)
    for i, (label, source) in enumerate(items):
        for j, state in enumerate(labels):
            ax.plot(x, read(source, points, state), **look(i, j, len(labels), label, state_name(first, labels, j)))
    return done(ax)


def _control_label(source: Solution | Equilibrium, control: int) -> str:
    units = source.economy.units()
    return unit(source, f"control[{control}]" if control or "control[0]" in units else "control")


def _chosen(values: np.ndarray, shape: tuple[int, ...], control: int) -> np.ndarray:
    table = values.reshape(*shape, -1)
    check.require(
        check.count("control", control, 0) < table.shape[-1], "control", control, f"give less than {table.shape[-1]}"
    )
    return table[..., control]


def policy(
    sources: Sources, *, x: ArrayLike | None = None, control: int = 0, ax: Axes | None = None, **aggregate_state: object
) -> Axes:
    """Plot the policy of solutions or equilibria, or one `control` of several.

    `z` and `distribution` go to `policy`.

    Returns
    -------
    Axes
        The Matplotlib axes that it drew on.

    Examples
    --------
    >>> ax = mfg.plots.policy(solution, z=0.02)
    """

    def read(source: Solution | Equilibrium, points: np.ndarray, state: Label) -> np.ndarray:
        return _chosen(_reader(source, "policy", aggregate_state)(points, state), points.shape[:1], control)

    return _by_state(sources, ax, _control_label(labelled(sources, Solution, Equilibrium)[0][1], control), read, x)


def policy_map(
    source: Solution | Equilibrium,
    state: Label = 0,
    *,
    control: int = 0,
    ax: Axes | None = None,
    **aggregate_state: object,
) -> Axes:
    """Plot one control over two continuous states, where agents are, in one discrete state.

    Returns
    -------
    Axes
        The Matplotlib axes that it drew on.

    Examples
    --------
    >>> ax = mfg.plots.policy_map(mfg.solve(mfg.TwoAssets()), state=0, control=1)
    """
    source = labelled(source, Solution, Equilibrium)[0][1]
    states, where = Declarations(source.economy).states, at_rest(source).distribution
    check.require(
        len(states) == 2, "economy", type(source.economy).__name__, "it needs two continuous states; use plots.policy"
    )
    axes = [np.linspace(s.low, min(s.high, float(where.quantile(0.999, d))), 60) for d, s in enumerate(states)]
    points = np.stack(np.meshgrid(*axes), -1)
    values = _chosen(_reader(source, "policy", aggregate_state)(points, state), points.shape[:2], control)
    ax, reach = axes_for(ax, *(unit(source, each.name) for each in states)), np.abs(values).max()
    style = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} if values.min() < 0 < values.max() else {}
    ax.figure.colorbar(ax.contourf(*axes, values, 14, **style), ax=ax, label=plain(_control_label(source, control)))
    return ax


def value(sources: Sources, *, x: ArrayLike | None = None, ax: Axes | None = None, **aggregate_state: object) -> Axes:
    """Plot the value function.

    Returns
    -------
    Axes
        The Matplotlib axes that it drew on.

    Examples
    --------
    >>> ax = mfg.plots.value(solution)
    """
    return _by_state(
        sources, ax, "value (utility)", lambda source, *point: _reader(source, "value", aggregate_state)(*point), x
    )


def outcome(
    sources: Several[Solution],
    name: str,
    *,
    x: ArrayLike | None = None,
    ax: Axes | None = None,
    **aggregate_state: object,
) -> Axes:
    """Plot one of the economy's outcomes, such as "tobins_q".

    Returns
    -------
    Axes
        The Matplotlib axes that it drew on.

    Examples
    --------
    >>> firms = mfg.solve(mfg.FirmDynamics())
    >>> ax = mfg.plots.outcome(firms, "tobins_q")
    """
    label = unit(labelled(sources, Solution)[0][1], name)
    return _by_state(
        sources, ax, label, lambda source, *point: _reader(source, "outcome", aggregate_state)(name, *point), x
    )


def investment(sources: Sources, *, x: ArrayLike | None = None, ax: Axes | None = None) -> Axes:
    """Plot the policy against the outcome "depreciation". A firm's capital stands still where they cross.

    Returns
    -------
    Axes
        The Matplotlib axes that it drew on.

    Examples
    --------
    >>> firms = mfg.solve(mfg.FirmDynamics())
    >>> ax = mfg.plots.investment(firms)
    """
    first = labelled(sources, Solution, Equilibrium)[0][1]
    if not isinstance(first, Solution):
        raise check.refusal("sources", type(first).__name__, "give a Solution first; only it has outcomes")
    ax = policy(sources, x=x, ax=ax)
    x = ax.lines[-1].get_xdata()
    ax.plot(x, first.outcome("depreciation", x), ":", color="grey", label="depreciation")
    return done(ax)
