"""Chooses the nodes and the number of modes for an economy, from the errors that they leave."""

from __future__ import annotations

import math

import numpy as np

from mfgsolve.classical.baseline import Baseline
from mfgsolve.classical.stationary.grid_choice import adapted_grid, node_counts
from mfgsolve.classical.stationary.kinks import find_kinks
from mfgsolve.classical.stationary.market_clearing import respond
from mfgsolve.modes.basis import Basis
from mfgsolve.modes.function import ModalParts
from mfgsolve.modes.scheme import Scheme
from mfgsolve.trial.limits import Limit, at_rest
from mfgsolve.trial.linear_guess import LinearGuess
from mfgsolve.trial.natural_limit import natural_limits
from mfgsolve.trial.unknowns import unknown_signs

#: The nodes that are tried first, and the most: on a single axis, and on the main and the other one of two.
FIRST_NODES, MOST_NODES = (64, 48, 24), (256, 80, 40)
#: The error that is wanted of the slopes at rest.
WANTED_ERROR = 2e-5
#: About this share of the nodes is even in the square root of the distance from a limit.
ROOTED = 0.1
#: It grows until the slope changes by no more than this share over the first cell. The root of that cell shrinks at
#: most by the factor.
FIRST_CELL, MOST_ROOTED = 0.04, 6.0
#: A mode is wanted if it is this share of the first.
SMALLEST_MODE = 1e-5
#: Their number is a multiple of four, so that economies share graphs, and lies between these.
FEWEST_MODES, MOST_MODES = 16, 40


class NoModesError(Exception):
    """Names what only the stationary equilibrium shows that modes cannot serve."""


def held_ends(baseline: Baseline) -> tuple[Limit, ...]:
    """Return the limits of controlled states, and the open ends of the grid that hold agents back at rest."""
    grid, signs, found = baseline.grid, unknown_signs(baseline), []
    for d in baseline.structure.controlled:
        state, k = baseline.primitives.states[d], baseline.structure.unknowns.index(d)
        for kind, edge, inward in zip((state.lower, state.upper), grid.ends[:, d].tolist(), (1, -1)):
            holds = (baseline.upwind.dynamics.drift[0, grid.x[:, d] == edge, d] == 0).any()
            if kind == "limit" or (kind == "open" and holds):
                level, width = (np.median(each, 0) for each in at_rest(baseline, d, edge, inward, signs[k]))
                found.append(Limit(d, edge, inward, k, signs[k], level, width, 0.0, None))
    return tuple(found)


def _scheme_on(baseline: Baseline, counts: np.ndarray, rooted: float, limits: tuple[Limit, ...]) -> Scheme:
    start = baseline.upwind
    grid = adapted_grid(baseline.compiled, start, baseline.ladders.mean((0, 1)), counts.tolist(), rooted)
    upwind = respond(baseline.compiled, grid, baseline.centre, baseline.prices, start.plan.moved(start.grid, grid))
    if upwind is None:
        raise NoModesError("an agent's problem that does not settle on their grid")
    return Scheme(baseline, upwind, limits)


@np.errstate(all="ignore")
def fitted_scheme(baseline: Baseline) -> Scheme:
    """Return the scheme on as many nodes as its error calls for. That falls with the cube of the spacing."""
    limits = held_ends(baseline)
    first, most = (np.array(node_counts(baseline.compiled, *each)) for each in (FIRST_NODES, MOST_NODES))
    scheme = _scheme_on(baseline, first, ROOTED, limits)
    wanted = first * np.clip(np.nan_to_num(scheme.errors / WANTED_ERROR, nan=np.inf), 1, 1e3) ** (1 / 3)
    counts = np.minimum(8 * np.ceil(wanted / 8), most * baseline.resolution).astype(int)
    # The root of the first cell is in inverse proportion to the nodes, and to the root of that share.
    sharpness = max((each.sharpness * first[each.axis] / counts[each.axis] for each in scheme.edges()), default=0.0)
    rooted = ROOTED * np.clip(sharpness / FIRST_CELL, 1, MOST_ROOTED) ** 2
    return _scheme_on(baseline, counts, float(rooted), limits)


@np.errstate(all="ignore")
def modal_parts(baseline: Baseline, linear: LinearGuess, count: int = 0, more: int = 0) -> tuple[ModalParts, Basis]:
    """Return the parts, and what makes their modes. Without a `count`, they are `more` than the first moves need."""
    if natural_limits(baseline):
        raise NoModesError("a natural limit")
    scheme = fitted_scheme(baseline)
    basis = Basis(scheme, linear)
    sizes = basis.spectrum()
    needed = max(4 * math.ceil(np.sum(sizes > SMALLEST_MODE * sizes[0]) / 4), FEWEST_MODES)
    if needed > MOST_MODES and not count and not more:
        raise NoModesError(f"a value that takes over {MOST_MODES} shapes, as one does whose kink moves far")
    kinks = find_kinks(baseline.compiled, baseline.grid, baseline.centre, baseline.prices, baseline.mean_control)
    shapes = (tuple(scheme.grid.axes), scheme.limits, scheme.signs, scheme.scales, scheme.splines(scheme.rest[None])[0])
    return ModalParts(*shapes, count or min(needed, MOST_MODES) + more, bool(kinks.drift)), basis
