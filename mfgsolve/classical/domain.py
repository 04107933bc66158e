"""Chooses where, and how densely, to lay a grid, from a pilot solution."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import gaussian_filter1d

from mfgsolve.classical.equilibrium import GridEquilibrium, solve_cold, solve_near
from mfgsolve.classical.kernels import Kernels
from mfgsolve.equations.guard import fault
from mfgsolve.errors import EconomyError, ParameterError
from mfgsolve.grid import Grid

#: A range is refused as too short when more than this share of agents live beyond one of its ends.
MOST_OUTSIDE = 0.1


def node_counts(kernels: Kernels, one: int, main: int, other: int) -> list[int]:
    """Return nodes for each axis: `one` for a single axis; of two, more for an axis that agents control."""
    controlled, axes = kernels.structure.controlled, len(kernels.primitives.states)
    if axes == 2 and len(controlled) == 1:
        return [main if d in controlled else other for d in range(2)]
    return [one if axes == 1 else round((main * other) ** 0.5)] * axes


def make_grid(kernels: Kernels, axes: Sequence[np.ndarray]) -> Grid:
    """Return a grid with the economy's discrete states and edges."""
    reflecting = [(state.lower == "reflecting", state.upper == "reflecting") for state in kernels.primitives.states]
    return Grid(axes, kernels.primitives.size, reflecting)


def _pilot_grid(kernels: Kernels, ends: np.ndarray) -> Grid:
    axes = []
    for state, (low, high), count in zip(kernels.primitives.states, ends, node_counts(kernels, 200, 60, 15)):
        offset = 0.02 * (state.high - state.low) if state.lower == "limit" else 1e3 * (high - low)
        axes.append(low + offset * np.expm1(np.linspace(0, np.log1p((high - low) / offset), count)))
    return make_grid(kernels, axes)


def _leaks(kernels: Kernels, pilot: GridEquilibrium, axis: int, side: int, padded: bool) -> bool:
    """Whether agents cross an edge. Once it has been moved out, only a visible mass near it counts."""
    grid, dynamics, inward = pilot.grid, pilot.dynamics, 1 - 2 * side
    nodes = grid.axes[axis]
    distance = inward * (grid.x[:, axis] - nodes[-side])
    if padded:
        return bool(pilot.mass[distance < 0.1 * (nodes[-1] - nodes[0])].sum() > 2e-5)
    edge = distance == 0
    jumps_out = inward * (dynamics.jump_targets[0, ..., axis] - nodes[-side]) < 0
    held = inward * dynamics.drift[0, edge, axis] < 1e-9
    return bool(held.any() or dynamics.variance[0, edge, axis].any() or jumps_out.any())


def _defined(kernels: Kernels, pilot: GridEquilibrium, ends: np.ndarray) -> bool:
    """Whether the primitives are finite on a larger range."""
    grid = _pilot_grid(kernels, ends)
    site = kernels.site(grid, pilot.exogenous[None], pilot.prices[None])
    dynamics = kernels.dynamics(site, pilot.plan.moved(pilot.grid, grid).control, np.zeros((1, *grid.indicator.shape)))
    return all(np.isfinite(part).all() for part in dynamics)


def pilot_solution(kernels: Kernels, exogenous: np.ndarray) -> GridEquilibrium:
    """Solve on a coarse grid, moving open edges outwards until nobody reaches them."""
    states = kernels.primitives.states
    declared = np.array([[state.low, state.high] for state in states])
    ends = declared.copy()
    pilot = solve_cold(kernels, _pilot_grid(kernels, ends), exogenous)
    for _ in range(5):
        if pilot is None:
            break
        before = ends.copy()
        for d, state in enumerate(states):
            for side, kind in enumerate((state.lower, state.upper)):
                if kind == "open" and _leaks(kernels, pilot, d, side, ends[d, side] != declared[d, side]):
                    # Tails are long above a limit, as wealth's is, and short around a centre.
                    move = (2 * side - 1) * np.ptp(before[d]) * (1.0 if state.lower == "limit" else 0.25)
                    for share in (1, 0.5, 0.25, 0.1, 0):
                        ends[d, side] = before[d, side] + share * move
                        if _defined(kernels, pilot, ends):
                            break
        if np.array_equal(before, ends):
            break
        grid = _pilot_grid(kernels, ends)
        # Extending a value leaves a convex kink, at which a control that moves the volatility has no optimum.
        wider = (
            solve_near(kernels, grid, exogenous, pilot) if pilot.cleared and not kernels.structure.curvature else None
        )
        pilot = wider if wider is not None and wider.cleared else solve_cold(kernels, grid, exogenous)
    return accepted(kernels, pilot)


def accepted(kernels: Kernels, result: GridEquilibrium | None) -> GridEquilibrium:
    """Return an equilibrium that exists, respects the limits and lies within the range, or raise the reason."""
    economy = kernels.primitives.economy
    if result is None:
        raise fault(economy, "payoff", "the agent's problem has no finite value. Check payoff, drift and the range.")
    for d, state in enumerate(kernels.primitives.states):
        x, drift = result.grid.x[:, d], result.dynamics.drift[0, :, d]
        for kind, name, edge, inward in ((state.lower, "min", state.low, 1), (state.upper, "max", state.high, -1)):
            setting = f"{state.name}_{name}={edge:g}"
            outward = -inward * drift[np.isclose(x, edge, rtol=1e-12, atol=1e-12)]
            if kind == "limit" and outward.max(initial=0) > 1e-6 * (state.high - state.low):
                if d not in kernels.structure.controlled:
                    raise fault(economy, "drift", f"mass leaves the range at the limit {setting}. Make it reflecting.")
                stuck = x[(inward * drift < 0) & (np.abs(result.plan.levels[0, :, d]) > 45)]
                near = f", which is near {inward * np.max(inward * stuck):.3g}" if stuck.size else ""
                raise ParameterError(
                    f"{setting} is beyond the natural limit{near}: no control keeps an agent there from falling "
                    f"further. {'Raise' if inward > 0 else 'Lower'} {state.name}_{name}."
                )
            outside = result.mass[inward * (x - edge) < (1e-12 if kind == "open" else -np.inf)].sum()
            if outside > MOST_OUTSIDE:
                order = np.argsort(-inward * x)
                enough = x[order][np.searchsorted(np.cumsum(result.mass[order]), 0.999)]
                raise ParameterError(
                    f"{setting} is too short a range: {outside:.0%} of the stationary mass lies beyond it. Move "
                    f"{state.name}_{name} to about {enough:.3g}. If that does not help, the drift of "
                    f"{type(economy).__name__} carries mass out of any range, and there is no stationary equilibrium."
                )
    if not result.cleared:
        raise EconomyError(
            f"{type(economy).__name__}.prices: no stationary equilibrium was found. The moments that prices read stay "
            f"{result.gap:.2g} (relative) from those that agents choose. Check the prices, the limits and the range."
        )
    return result


def stretch(grid: Grid, mass: np.ndarray, axis: int) -> float:
    """Return the s of the coordinate log(x - limit + s), in which values are smooth above a lower limit."""
    nodes = grid.axes[axis]
    return float(max(0.05 * grid.marginal(mass, axis) @ (nodes - nodes[0]), 1e-3 * (nodes[-1] - nodes[0])))


def adapted_grid(kernels: Kernels, source: Grid, mass: np.ndarray, counts: Sequence[int]) -> Grid:
    """Return a smooth grid whose nodes crowd where agents are, and above a limit."""
    axes = []
    for d, (nodes, state, count) in enumerate(zip(source.axes, kernels.primitives.states, counts)):
        offset = stretch(source, mass, d) if state.lower == "limit" else 1e3 * (nodes[-1] - nodes[0])
        coordinate = np.log1p((nodes - nodes[0]) / offset)
        fine = np.linspace(0, coordinate[-1], 1001)
        cumulative = np.interp(fine, coordinate, np.cumsum(source.marginal(mass, d)))
        density = gaussian_filter1d(np.sqrt(np.maximum(np.diff(cumulative), 0)), 30, mode="nearest")
        # Values bend most at a reflecting edge, however few agents are there.
        even = 2.0 if any(source.reflecting[d]) else 0.35
        position = np.append(0, np.cumsum(even + 0.65 * density / max(density.mean(), 1e-300)))
        axis = nodes[0] + offset * np.expm1(np.interp(np.linspace(0, position[-1], count), position, fine))
        axes.append(np.append(axis[:-1], nodes[-1]))
    return make_grid(kernels, axes)
