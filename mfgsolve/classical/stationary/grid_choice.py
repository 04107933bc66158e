"""Chooses where, and how densely, to lay a grid, from a pilot solution."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import gaussian_filter1d

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.classical.stationary.agent_problem import Bellman
from mfgsolve.classical.stationary.bends import measured_bends
from mfgsolve.classical.stationary.diagnosis import accepted
from mfgsolve.classical.stationary.kinks import drift_kink, find_kinks
from mfgsolve.classical.stationary.market_clearing import GridEquilibrium, solve_cold, solve_near
from mfgsolve.classical.stationary.stop_checks import check_regions
from mfgsolve.classical.stationary.stopping import Stopping, guessed_edges
from mfgsolve.classical.stationary.thresholds import thresholds
from mfgsolve.economies.spaces import State
from mfgsolve.equations.shocks import ShockProcess
from mfgsolve.grids.grid import Edge, Grid
from mfgsolve.support.memory import available, require_memory

#: An edge that has been moved out stays there once less than this mass lies in the last tenth of the range.
NEGLIGIBLE_MASS = 2e-5
#: A tail is long if it needs so many times the declared range.
LONG_TAIL = 8.0
#: Nodes of the pilot grid: on a single axis, and on the main and the other one of two.
PILOT_NODES = (200, 60, 15)
#: Above a limit, the pilot's nodes are even in log(distance + offset). The offset is the first share of the range, or
#: the second if agents turn out to live, on average, within so many of its first cells.
PILOT_OFFSETS, UNRESOLVED = (0.02, 3e-4), 2.0
#: Up to so many discrete states, grids have all their nodes from the start.
FEW_STATES = 7
#: The numbers in memory for each node of a grid with one axis, its factorised generator included.
NODE_NUMBERS = 150
#: No grid is refined beyond so many nodes, which take a minute or two.
MOST_NODES = 600_000
#: Above a limit, nodes are even in log(distance + offset). This is the offset, as a share of the mean distance.
OFFSET_SHARE = 0.05
#: The weights of an even spacing and of the root of the density, which minimises the mean error of a first-order
#: scheme.
EVEN_WEIGHT, DENSITY_WEIGHT = 0.35, 0.65
#: Values bend most at a reflecting edge, however few agents are there, so such an axis is kept nearly even.
REFLECTING_WEIGHT = 2.0
#: Trades between two accounts magnify an error in the ratio of their marginal values, most of all among the few rich.
TRADING_WEIGHT = 1.0
#: With stops and two states, cells must be fine wherever agents are. One axis has at most so many times the nodes of
#: the other.
STOPPING_WEIGHT, MOST_UNEVEN = 0.15, 4.0
#: The kink of a penalty gets as large a share of the nodes as of the agents, up to this, over a width of so many of
#: the pilot's cells.
KINK_SHARE, KINK_WIDTH = 0.25, 0.3
#: The edges of stops are measured at most so often, until their losses change by less than this share.
SHARPENINGS, SHARP = 6, 0.2
#: Thresholds get this share of the nodes, over a width of so many of the pilot's cells. That has so many nodes, and is
#: itself drawn to its thresholds so often.
BORDER_SHARE, BORDER_WIDTH, BORDER_NODES, DRAWINGS = 0.45, 1.5, 161, 2
#: That width is at least what agents cross at so many times the fastest rate in the economy.
QUICK = 20.0
#: Values bend at a threshold though few cross it, so it gets at least this share of the nodes of the busiest.
SELDOM_CROSSED = 0.3


def node_counts(compiled: CompiledEconomy, one: int, main: int, other: int) -> list[int]:
    """Return nodes for each axis: `one` for a single axis; of two, more for an axis that agents control."""
    controlled, axes = compiled.structure.controlled, len(compiled.primitives.states)
    if axes == 2 and len(controlled) == 1:
        return [main if d in controlled else other for d in range(2)]
    return [one if axes == 1 else round((main * other) ** 0.5)] * axes


def node_share(compiled: CompiledEconomy) -> float:
    """Return the share of the usual nodes on each axis with which to begin.

    More discrete states make each node dearer and the distribution smoother. The measured error adds any that lack.
    """
    return min(1.0, FEW_STATES / compiled.primitives.size) ** (1 / 3)


def _node_numbers(axes: int, states: int) -> int:
    return NODE_NUMBERS * axes**2 + 6 * states


def require_room(compiled: CompiledEconomy, counts: Sequence[int], fix: str) -> None:
    """Refuse a grid with so many nodes on each axis, unless its equations fit in memory."""
    states, shape = compiled.primitives.size, " by ".join(f"{count:,}" for count in counts)
    needs = np.prod(counts, dtype=float) * states * _node_numbers(len(counts), states)
    require_memory({f"A grid of {shape} nodes in {states} discrete states": float(needs)}, fix)


def is_cheap(grid: Grid, nodes: int) -> bool:
    """Whether a grid has at most so many nodes once it is refined."""
    return grid.size * 2 ** len(grid.axes) <= nodes


def can_refine(grid: Grid, numbers: float = 0.0) -> bool:
    """Whether there is time for a refined grid, and memory if each node holds so many more `numbers`."""
    needs = 8 * grid.size * 2 ** len(grid.axes) * (_node_numbers(len(grid.axes), grid.states) + numbers)
    return is_cheap(grid, MOST_NODES) and needs < available()


def make_grid(compiled: CompiledEconomy, axes: Sequence[np.ndarray], edges: Sequence[Edge] = ()) -> Grid:
    """Return a grid with the economy's discrete states and ends. The `edges` of its stops are by default a guess."""
    reflecting = [(state.lower == "reflecting", state.upper == "reflecting") for state in compiled.primitives.states]
    return Grid(axes, compiled.primitives.size, reflecting, edges or guessed_edges(compiled))


def _pilot_grid(compiled: CompiledEconomy, ends: np.ndarray, shares: np.ndarray) -> Grid:
    axes, counts = [], node_counts(compiled, *(round(each * node_share(compiled)) for each in PILOT_NODES))
    for state, (low, high), count, share in zip(compiled.primitives.states, ends, counts, shares):
        offset = share * (state.high - state.low) if state.lower == "limit" else 1e3 * (high - low)
        axes.append(low + offset * np.expm1(np.linspace(0, np.log1p((high - low) / offset), count)))
    return make_grid(compiled, axes)


def passes_edge(compiled: CompiledEconomy, pilot: GridEquilibrium, axis: int, side: int) -> bool:
    """Whether agents would cross an end of the grid."""
    grid, dynamics, inward = pilot.grid, pilot.dynamics, 1 - 2 * side
    nodes = grid.axes[axis]
    edge = grid.x[:, axis] == nodes[-side]
    jumps_out = inward * (dynamics.jump_targets[0, ..., axis] - nodes[-side]) < 0
    if stops := compiled.primitives.stops:
        # The best place is sought on the grid, so it stays at an edge that it would cross.
        best = [i - len(stops.kinds) for i, kind in enumerate(stops.kinds) if kind.best == axis]
        jumps_out[:, best] |= np.isclose(dynamics.jump_targets[0][:, best, axis], nodes[-side])
    held = inward * dynamics.drift[0, edge, axis] < 1e-9
    born_out = dynamics.births.size and (inward * (dynamics.birthplace[0, :, axis] - nodes[-side]) < 0).any()
    return bool(held.any() or dynamics.variance[0, edge, axis].any() or jumps_out.any() or born_out)


def mass_near(pilot: GridEquilibrium, axis: int, side: int) -> float:
    """Return the mass in the last tenth of an axis."""
    nodes = pilot.grid.axes[axis]
    return float(pilot.mass @ (np.abs(pilot.grid.x[:, axis] - nodes[-side]) < 0.1 * np.ptp(nodes)))


def _leaks(compiled: CompiledEconomy, pilot: GridEquilibrium, axis: int, side: int, padded: bool) -> bool:
    """Whether agents cross an edge. Once it has been moved out, only a visible mass near it counts."""
    return mass_near(pilot, axis, side) > NEGLIGIBLE_MASS if padded else passes_edge(compiled, pilot, axis, side)


def is_defined(compiled: CompiledEconomy, pilot: GridEquilibrium, grid: Grid) -> bool:
    """Whether the primitives are finite on a larger grid."""
    agent = compiled.agents(grid, pilot.exogenous[None], pilot.prices[None])
    values = np.full((1, 1, grid.states), float(compiled.primitives.utility.sign))
    dynamics = compiled.dynamics(agent, pilot.plan.moved(pilot.grid, grid).control, values)
    return all(np.isfinite(part).all() for part in dynamics)


def _replanned(compiled: CompiledEconomy, pilot: GridEquilibrium, grid: Grid) -> GridEquilibrium:
    """Return an equilibrium's prices with a first plan on a wider grid, about which its own value says nothing."""
    with np.errstate(all="ignore"):
        plan = Bellman(compiled, grid).first_plan(compiled.agents(grid, pilot.exogenous[None], pilot.prices[None]))
    return dataclasses.replace(pilot, grid=grid, plan=plan)


def _first_pilot(
    compiled: CompiledEconomy, ends: np.ndarray, exogenous: np.ndarray
) -> tuple[GridEquilibrium | None, np.ndarray]:
    """Return a solution between some ends, and the offset of each axis as a share of its range."""
    shares = np.full(len(ends), PILOT_OFFSETS[0])
    pilot = solve_cold(compiled, _pilot_grid(compiled, ends, shares), exogenous)
    if pilot is None or not pilot.cleared:
        return pilot, shares
    cells = np.array([axis[1] - axis[0] for axis in pilot.grid.axes])
    limited = np.array([state.lower == "limit" for state in compiled.primitives.states], bool)
    crowded = limited & (pilot.mass @ pilot.grid.x - ends[:, 0] < UNRESOLVED * cells)
    if crowded.any():
        closer = np.where(crowded, PILOT_OFFSETS[1], shares)
        found = solve_near(compiled, _pilot_grid(compiled, ends, closer), pilot.exogenous, pilot)
        if found and found.cleared:
            pilot, shares = found, closer
    if bends := measured_bends(compiled, pilot):
        found = solve_near(compiled, pilot.grid.bent(bends), pilot.exogenous, pilot)
        if found and found.cleared:
            pilot = found
    return pilot, shares


def pilot_solution(compiled: CompiledEconomy, exogenous: np.ndarray) -> GridEquilibrium:
    """Solve on a coarse grid, moving open edges outwards until nobody reaches them."""
    states = compiled.primitives.states
    declared = compiled.primitives.ranges.T
    ends = declared.copy()
    pilot, shares = _first_pilot(compiled, ends, exogenous)
    for _ in range(5):
        if pilot is None:
            break
        before = ends.copy()
        for d, state in enumerate(states):
            for side, kind in enumerate((state.lower, state.upper)):
                if kind == "open" and _leaks(compiled, pilot, d, side, ends[d, side] != declared[d, side]):
                    # Tails are long above a limit, as wealth's is, and short around a centre. Trades between
                    # two accounts grow with them, and would outrun the cells of a far wider grid.
                    growth = 0.25 if state.lower != "limit" else 1 / max(len(compiled.structure.controlled), 1)
                    move = (2 * side - 1) * np.ptp(before[d]) * growth
                    for share in (1, 0.5, 0.25, 0.1, 0):
                        ends[d, side] = before[d, side] + share * move
                        if is_defined(compiled, pilot, _pilot_grid(compiled, ends, shares)):
                            break
        if np.array_equal(before, ends):
            break
        grid = _pilot_grid(compiled, ends, shares).bent(pilot.grid.bends)
        wider = None
        if pilot.cleared:
            wider = solve_near(compiled, grid, pilot.exogenous, _replanned(compiled, pilot, grid))
        pilot = wider if wider is not None and wider.cleared else solve_cold(compiled, grid, exogenous)
    if (pilot := sharpened(compiled, pilot)) is not None and compiled.primitives.stops:
        check_regions(compiled, pilot)
    return accepted(compiled, pilot)


def around_thresholds(compiled: CompiledEconomy, pilot: GridEquilibrium) -> GridEquilibrium:
    """Return a pilot solution whose nodes crowd around any thresholds."""
    for _ in range(DRAWINGS if compiled.primitives.stops and len(pilot.grid.axes) == 1 else 0):
        grid = adapted_grid(compiled, pilot, pilot.mass, [BORDER_NODES])
        pilot = accepted(compiled, sharpened(compiled, solve_near(compiled, grid, pilot.exogenous, pilot)))
    return pilot


def sharpened(
    compiled: CompiledEconomy,
    found: GridEquilibrium | None,
    again: Callable[[Grid], GridEquilibrium | None] | None = None,
) -> GridEquilibrium | None:
    """Return a solution on the same nodes, once the edges of its stops are those that it has itself.

    `again` solves on a grid, if markets need not clear.
    """
    for _ in range(SHARPENINGS if compiled.primitives.stops else 0):
        if found is None:
            break
        edges = Stopping(compiled, found.grid).edges(found.agents, found.plan.value, found.dynamics, found.mass)
        changes = [abs(np.log(new.loss / old.loss)) for new, old in zip(edges, found.grid.edges)]
        with np.errstate(all="ignore"):
            grid = make_grid(compiled, found.grid.axes, edges)
            found = again(grid) if again else solve_near(compiled, grid, found.exogenous, found)
        if max(changes) < SHARP:
            break
    return found


def headroom(compiled: CompiledEconomy, at: GridEquilibrium) -> np.ndarray:
    """Return, for each state, how far the poorest agents could climb from its lower limit before their luck changes.

    Values bend over that distance. It is zero at a natural limit, and infinite where there is no limit.
    """
    grid, distances = at.grid, np.full(len(at.grid.axes), np.inf)
    for d, (state, sign) in enumerate(zip(compiled.primitives.states, compiled.structure.signs)):
        if state.lower == "limit" and sign > 0:
            slope = np.abs(at.plan.slope) * 1e30 ** np.eye(len(grid.axes))[d]
            edge = np.isinf(grid.below[:, d])
            drift = compiled.respond(at.agents, slope, -1e30 * slope)[1].drift[0, edge, d]
            rate = (at.dynamics.discount[0, :, 0] + at.dynamics.rates[0].sum(-1))[edge]
            distances[d] = np.nan_to_num(np.maximum(drift / rate, 0), nan=np.inf).min()
    return distances


def stretch(grid: Grid, mass: np.ndarray, axis: int, room: np.ndarray) -> float:
    """Return the s of the coordinate log(x - limit + s), in which values are smooth above a lower limit."""
    nodes = grid.axes[axis]
    usual = max(OFFSET_SHARE * grid.marginal(mass, axis) @ (nodes - nodes[0]), 1e-4 * (nodes[-1] - nodes[0]))
    return float(np.clip(room[axis], usual / 50, usual))


def _open_stretch(state: State, nodes: np.ndarray) -> float:
    """Return the same without a limit. It makes the coordinate straight, unless the nodes reach far up a long tail."""
    declared = state.high - state.low
    return declared / 4 if nodes[-1] > state.high + LONG_TAIL * declared else 1e3 * np.ptp(nodes)


def adapted_grid(
    compiled: CompiledEconomy, pilot: GridEquilibrium, mass: np.ndarray, counts: Sequence[int], rooted: float = 0.0
) -> Grid:
    """Return a smooth grid whose nodes crowd where masses on the pilot's grid are, and above a limit.

    About the share `rooted` of them is even in the square root of the distance from a limit, as the policy is there.
    """
    axes, source, room = [], pilot.grid, headroom(compiled, pilot)
    two_with_stops = bool(compiled.primitives.stops) and len(counts) > 1
    counts = _shared_by_stops(source, mass, counts) if two_with_stops else counts
    for d, (nodes, state, count) in enumerate(zip(source.axes, compiled.primitives.states, counts)):
        offset = stretch(source, mass, d, room) if state.lower == "limit" else _open_stretch(state, nodes)
        coordinate = np.log1p((nodes - nodes[0]) / offset)
        fine = np.linspace(0, coordinate[-1], 1001)
        marginal = source.marginal(mass, d)
        # Half of a node's mass lies beyond it. That shifts nodes by much beside a band, on a pilot with two states.
        cumulative = np.interp(fine, coordinate, np.cumsum(marginal) - two_with_stops * marginal / 2)
        density = gaussian_filter1d(np.sqrt(np.maximum(np.diff(cumulative), 0)), 30, mode="nearest")
        even = STOPPING_WEIGHT if two_with_stops and state.lower != "limit" else EVEN_WEIGHT
        even = REFLECTING_WEIGHT if any(source.reflecting[d]) else even
        even = max(even, TRADING_WEIGHT * (len(compiled.structure.controlled) > 1))
        position = np.append(0, np.cumsum(even + DENSITY_WEIGHT * density / max(density.mean(), 1e-300)))
        points, position = nodes[0] + offset * np.expm1(fine), position / position[-1]
        if len(counts) == 1:
            points, position = _drawn_to_kink(compiled, pilot, points, position)
        if compiled.primitives.stops and len(pilot.grid.axes) == 1:
            points, position = _drawn_to_thresholds(compiled, pilot, points, position)
        ranks = np.linspace(0, 1, count)
        if rooted and state.lower == "limit":
            ranks = (1 + rooted) * ranks**2 / (ranks + rooted)
        axis = np.interp(ranks, position, points)
        axes.append(np.append(axis[:-1], nodes[-1]))
    return make_grid(compiled, axes, source.edges)


def through_kinks(compiled: CompiledEconomy, pilot: GridEquilibrium, grid: Grid) -> Grid:
    """Return a grid that is stretched to have an even node on a kink in the drift of each controlled state.

    Many agents stand there, as at zero under a wedge on borrowing. Between two nodes, its error would be erratic.
    """
    axes = list(grid.axes)
    for d in compiled.structure.controlled:
        if (place := drift_kink(compiled, pilot.agents, pilot.mass, pilot.dynamics.control[0], d)) is None:
            continue
        ranks = np.arange(len(axes[d]))
        rank = np.interp(place, axes[d], ranks)
        if 0 < (node := 2 * round(rank / 2)) < ranks[-1]:
            stretched = np.interp(ranks, [0, node, ranks[-1]], [0, rank, ranks[-1]])
            axes[d] = np.append(PchipInterpolator(ranks, axes[d])(stretched)[:-1], axes[d][-1])
            axes[d][node] = place
    return make_grid(compiled, axes, grid.edges)


def _shared_by_stops(grid: Grid, mass: np.ndarray, counts: Sequence[int]) -> list[int]:
    """Return as many nodes on two axes, with more on the one along which the gains from stopping change more."""
    slopes = sum(edge.slope / edge.slope.dot(grid.spans) for edge in grid.edges)
    first, second = slopes * np.sqrt(mass @ (grid.x - mass @ grid.x) ** 2) + 1e-100
    ratio = np.clip(np.sqrt(first / second * counts[0] / counts[1]), 1 / MOST_UNEVEN, MOST_UNEVEN)
    return [round(np.sqrt(np.prod(counts) * ratio**side)) | 1 for side in (1, -1)]


def _drawn_to_kink(
    compiled: CompiledEconomy, pilot: GridEquilibrium, points: np.ndarray, position: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return points and their positions from 0 to 1, with more room for a kink in the payoff where agents gather."""
    grid, control = pilot.grid, pilot.mass @ pilot.dynamics.control[0]
    for place in list(find_kinks(compiled, grid, pilot.exogenous, pilot.prices, control).payoff.values())[:1]:
        cell = np.interp(place, grid.axes[0], np.gradient(grid.axes[0]))
        share = min(KINK_SHARE, pilot.mass @ np.exp(-(((grid.x[:, 0] - place) / (2 * cell)) ** 2)))
        ends, width = np.arcsinh((points[[0, -1]] - place) / (KINK_WIDTH * cell)), KINK_WIDTH * cell
        more = np.union1d(points, place + width * np.sinh(np.linspace(ends[0], ends[1], len(points))[1:-1]))
        drawn = (np.arcsinh((more - place) / width) - ends[0]) / np.ptp(ends)
        return more, (1 - share) * np.interp(more, points, position) + share * drawn
    return points, position


def _drawn_to_thresholds(
    compiled: CompiledEconomy, pilot: GridEquilibrium, points: np.ndarray, position: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the same with cells that shrink towards each threshold, the more the more agents cross it."""
    grid, columns = pilot.grid, compiled.primitives.stops
    found = thresholds(Stopping(compiled, grid), pilot.agents, pilot.plan.value, pilot.dynamics)
    if not found:
        return points, position
    places, flows = np.array([each.place[0] for each in found]), pilot.mass[:, None] * pilot.dynamics.control[0]
    quick = QUICK * max(ShockProcess(compiled.primitives).fastest, flows[:, columns.hazards].sum())
    reach = np.array([np.sqrt(edge.variance[0] / quick) + edge.speed[0] / quick for edge in grid.edges])
    cells = np.interp(places, grid.axes[0], np.gradient(grid.axes[0]))
    widths = np.maximum(BORDER_WIDTH * cells, reach[[each.stop for each in found]])
    crossing = [
        flows[(grid.state == each.state) & (each.side * (grid.x[:, 0] - place) > -4 * width), columns.hazard(each.stop)]
        for each, place, width in zip(found, places, widths)
    ]
    weights = np.sqrt([each.sum() for each in crossing]) + 1e-100
    weights = np.maximum(weights, SELDOM_CROSSED * weights.max())
    samples = np.clip(4000 // len(places), 50, 801)
    more = np.union1d(
        points, np.clip(places + widths * np.sinh(np.linspace(-8, 8, samples))[:, None], *points[[0, -1]])
    )
    drawn = np.arcsinh((more[:, None] - places) / widths) @ weights
    return more, (1 - BORDER_SHARE) * np.interp(more, points, position) + BORDER_SHARE * (drawn - drawn[0]) / np.ptp(
        drawn
    )
