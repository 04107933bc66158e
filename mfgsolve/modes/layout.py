"""Chooses the nodes and the number of modes for an economy, from the errors that they leave."""

from __future__ import annotations

import math

import numpy as np

from mfgsolve.classical.baseline import Baseline
from mfgsolve.classical.stationary.grid_choice import adapted_grid, is_defined, make_grid, node_counts
from mfgsolve.classical.stationary.kinks import find_kinks
from mfgsolve.classical.stationary.market_clearing import respond
from mfgsolve.modes.basis import Basis
from mfgsolve.modes.edges import edges
from mfgsolve.modes.function import ModalFunction, ModalParts
from mfgsolve.modes.scheme import Scheme
from mfgsolve.trial.function import Unknowns
from mfgsolve.trial.limits import Limit, at_rest
from mfgsolve.trial.linear_guess import LinearGuess
from mfgsolve.trial.natural_limit import natural_limits
from mfgsolve.trial.unknowns import unknown_signs

#: The nodes that are tried first, and the most: on a single axis, and on the main and the other one of two.
FIRST_NODES, MOST_NODES = (64, 48, 24), (256, 64, 56)
#: Those on each axis of two accounts, which never reach the wanted error. Conditions magnify it, and need the second.
TWO_ACCOUNTS = (42, 56)
#: The error that is wanted of the slopes at rest.
WANTED_ERROR = 2e-5
#: Numbers of nodes that differ by less than this share are about the same.
ABOUT = 0.15
#: About this share of the nodes is even in the square root of the distance from a limit.
ROOTED = 0.1
#: It grows until the slope changes by no more than this share over the first cell. The root of that cell shrinks at
#: most by the factor.
FIRST_CELL, MOST_ROOTED = 0.04, 6.0
#: A mode is wanted if it is this share of the first.
SMALLEST_MODE = 1e-4
#: Their number is a multiple of four, so that economies share graphs, and lies between these.
FEWEST_MODES, MOST_MODES = 24, 32
#: A region of inaction counts once it has this share of the agents.
IDLE = 0.005
#: So many nodes lie beyond an open end, in cells that go on growing by at most this factor.
PADDING, MOST_WIDENED = 8, 1.15


class NoModesError(Exception):
    """Names what only the stationary equilibrium shows that modes cannot serve."""


def limits_of(baseline: Baseline) -> tuple[Limit, ...]:
    """Return the limits of the controlled states."""
    signs, found = unknown_signs(baseline), []
    for d in baseline.structure.controlled:
        state, k = baseline.primitives.states[d], baseline.structure.unknowns.index(d)
        for kind, edge, inward in zip((state.lower, state.upper), baseline.grid.ends[:, d].tolist(), (1, -1)):
            if kind == "limit":
                level, width = (np.median(each, 0) for each in at_rest(baseline, d, edge, inward, signs[k]))
                found.append(Limit(d, edge, inward, k, signs[k], level, width, 0.0, None))
    return tuple(found)


def _padded(baseline: Baseline, axis: int, nodes: np.ndarray) -> np.ndarray:
    """Return nodes with more beyond the open ends of a controlled state, where large shocks may push agents.

    Trades between two accounts would outrun such wide cells.
    """
    state = baseline.primitives.states[axis]
    for kind, inward in zip((state.lower, state.upper), (1, -1)):
        if kind == "open" and baseline.structure.controlled == (axis,):
            last, before, earlier = nodes[::inward][:3]
            growth = np.clip((last - before) / (before - earlier), 1, MOST_WIDENED)
            nodes = np.union1d(nodes, last + (last - before) * np.cumsum(growth ** np.arange(1, PADDING + 1)))
    return nodes


def _scheme_on(baseline: Baseline, counts: np.ndarray, rooted: float, limits: tuple[Limit, ...]) -> Scheme:
    start = baseline.upwind
    grid = adapted_grid(baseline.compiled, start, baseline.ladders.mean((0, 1)), counts.tolist(), rooted)
    padded = make_grid(baseline.compiled, [_padded(baseline, d, axis) for d, axis in enumerate(grid.axes)])
    grid = padded if is_defined(baseline.compiled, start, padded) else grid
    plan = start.plan.moved(start.grid, grid) if np.array_equal(grid.ends, start.grid.ends) else None
    upwind = respond(baseline.compiled, grid, baseline.centre, baseline.prices, plan)
    if upwind is None:
        raise NoModesError("an agent's problem that does not settle on their grid")
    return Scheme(baseline, upwind, limits)


@np.errstate(all="ignore")
def fitted_scheme(baseline: Baseline, start: ModalFunction | None = None) -> Scheme:
    """Return the scheme on as many nodes as its error calls for. That falls with the cube of the spacing.

    If a `start` has about as many, its number is kept, and so are its graphs.
    """
    limits = limits_of(baseline)
    first, most = (np.array(node_counts(baseline.compiled, *each)) for each in (FIRST_NODES, MOST_NODES))
    if len(baseline.structure.controlled) > 1:
        count = round(TWO_ACCOUNTS[baseline.primitives.jumping > 0] * baseline.resolution)
        return _scheme_on(baseline, np.full(2, count), ROOTED / 2, limits)
    scheme = _scheme_on(baseline, first, ROOTED, limits)
    wanted = first * np.clip(np.nan_to_num(scheme.errors / WANTED_ERROR, nan=np.inf), 1, 1e3) ** (1 / 3)
    counts = np.minimum(8 * np.ceil(wanted / 8), most * baseline.resolution).astype(int)
    if start is not None and len(start.axes) == len(counts):
        ends = start.baseline.grid.ends.T
        earlier = np.array([np.sum((x >= low) & (x <= high)) for x, (low, high) in zip(start.grid.axes, ends)])
        counts = np.where(np.abs(earlier / counts - 1) < ABOUT, earlier, counts)
    # The root of the first cell is in inverse proportion to the nodes, and to the root of that share.
    sharpness = max((each.sharpness * first[each.axis] / counts[each.axis] for each in edges(scheme)), default=0.0)
    rooted = ROOTED * np.clip(sharpness / FIRST_CELL, 1, MOST_ROOTED) ** 2
    return _scheme_on(baseline, counts, float(rooted), limits)


def _idle_share(baseline: Baseline) -> float:
    """Return the share of agents who have a control at zero, though no limit holds them."""
    rest, grid = baseline.upwind, baseline.grid
    inside = np.isfinite(grid.above + grid.below).all(-1)
    return float(rest.mass @ (inside & (rest.dynamics.control[0] == 0).any(-1)))


@np.errstate(all="ignore")
def modal_parts(
    baseline: Baseline, linear: LinearGuess, start: Unknowns | None = None, more: int = 0
) -> tuple[ModalParts, Basis]:
    """Return the parts, and what makes their modes. Those are as many as a `start` has, or `more` than are needed."""
    start = start if isinstance(start, ModalFunction) else None
    count = start.modes.sizes.shape[0] if start else 0
    if natural_limits(baseline):
        raise NoModesError("a natural limit")
    if len(baseline.structure.controlled) > 1 and _idle_share(baseline) > IDLE:
        raise NoModesError("two accounts with a region of inaction")
    scheme = fitted_scheme(baseline, start)
    basis = Basis(scheme, linear)
    sizes = basis.spectrum()
    needed = max(4 * math.ceil(np.sum(sizes > SMALLEST_MODE * sizes[0]) / 4), FEWEST_MODES)
    if needed > MOST_MODES and not count and not more:
        raise NoModesError(f"a value that takes over {MOST_MODES} shapes, as one does whose kink moves far")
    kinks = find_kinks(baseline.compiled, baseline.grid, baseline.centre, baseline.prices, baseline.mean_control)
    nodes, norm, rest = tuple(scheme.grid.axes), scheme.norm, scheme.splines(scheme.resting[None])[0]
    count = count or min(needed, MOST_MODES) + more
    return ModalParts(nodes, scheme.limits, norm.signs, norm.scales, rest, count, bool(kinks.drift)), basis
