"""Solves a foreseen path on finer and finer steps, until its results no longer depend on them."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.classical.dynamics.course import Course, Foreseen, Named
from mfgsolve.classical.dynamics.stop_slopes import counting_stops
from mfgsolve.classical.stationary.market_clearing import GridEquilibrium
from mfgsolve.grids.grid import richardson
from mfgsolve.support.doubts import doubt
from mfgsolve.support.errors import ConvergenceError

#: Extrapolation removes an error of first order. One that falls only with the square root of the step, as at a moving
#: limit, leaves about the gap between the two courses. So a path stands at once only if that is below this share of a
#: result's move.
FIRST_ORDER = 0.05
#: Otherwise the error that two extrapolations show must be below this share. With each halving it is taken to fall as
#: the gap between the courses did, by a factor between these.
WANTED, FALLS = 0.05, (0.25, 0.7)
#: A result may change by this share of its level in any case.
NEGLIGIBLE = 1e-5
#: The pieces in a step that are then tried. A move that grows by the factor from one try to the next has no limit.
PIECES, GROWING = (2, 4, 8), 1.4
#: More than so many are tried only if the path then has at most so many nodes over all its steps.
SURE_PIECES, MOST_VALUES = 4, 8e6


class Gap(NamedTuple):
    """The largest gap or error, as a `share` of the move in a result, and its `date`."""

    share: float
    name: str
    date: int


def _at_rest(stage: CompiledEconomy, rest: GridEquilibrium) -> Named:
    return stage.results(rest.agents, rest.mass[None], rest.dynamics.control)


def _moves(found: Foreseen) -> list[Named]:
    """Return each course's results [date, entry], less their levels at its end, so that the grids' errors cancel."""
    ends = [_at_rest(each.stages[-1], each.end) for each in found.courses]
    return [{name: found.before_limit(i)[name] - end[name] for name in end} for i, end in enumerate(ends)]


def _limit(moves: list[Named]) -> Named:
    return {name: richardson([each[name] for each in moves]) for name in moves[0]}


def _first_order(moves: list[Named]) -> Named:
    return {name: np.abs(moves[-1][name] - moves[0][name]) for name in moves[0]}


def _errors(coarser: list[Named], finer: list[Named]) -> Named:
    """Return the errors of the finer limit, as the sum of a geometric series of further changes."""
    found = {}
    for name, limit in _limit(finer).items():
        fall = np.clip(_first_order(finer)[name] / (_first_order(coarser)[name] + 1e-300), *FALLS)
        found[name] = np.abs(limit - _limit(coarser)[name]) * fall / (1 - fall)
    return found


def _largest_gap(found: Foreseen, gaps: Named, limit: Named, allowed: float) -> Gap:
    """Return the largest of some gaps in the moves `limit`, less what the grids' gap at rest explains."""
    stage, worst = found.courses[0].stages[-1], Gap(0.0, "", 0)
    rough, end = (_at_rest(stage, each.end) for each in found.courses)
    origin = _at_rest(*found.origins[-1])
    # Other results may be small differences of these, whose errors extrapolation removes all the same.
    names = [each.name for each in stage.primitives.solved] or list(end)
    for name in (*names, *counting_stops(stage, found.courses[0].end)):
        level, moves = np.abs(end[name]) + stage.primitives.rho, np.abs(limit[name])
        largest = max(moves.max(), np.abs(end[name] - origin[name]).max())
        # One vast move, such as a lump of stops, must not hide the errors at other dates.
        size = np.minimum(largest, level + moves)
        room = NEGLIGIBLE * level + 2 * np.abs(end[name] - rough[name]).max()
        shares = (gaps[name] / (size + room / allowed)).max(-1)
        worst = max(worst, Gap(float(shares.max()), name, int(shares.argmax())))
    return worst


def refined_in_time(solve: Callable[[int, Course | None], Foreseen], dt: float) -> Foreseen:
    """Return the path that `solve` gives with enough pieces in each step `dt`, or refuse it.

    It is given those pieces, and a course to start from.
    """
    found = solve(1, None)
    finer = _moves(found)
    if _largest_gap(found, _first_order(finer), finer[-1], FIRST_ORDER).share < FIRST_ORDER:
        return found
    for pieces in PIECES:
        finest = found.courses[-1]
        if pieces > SURE_PIECES and 2 * finest.masses.size > MOST_VALUES:
            break
        found = solve(pieces, finest)
        coarser, finer = finer, _moves(found)
        gap = _largest_gap(found, _errors(coarser, finer), _limit(finer), WANTED)
        if gap.share < WANTED:
            return found
        if np.abs(finer[-1][gap.name]).max() > GROWING * np.abs(coarser[-1][gap.name]).max():
            break
    message = (
        f"The path depends on dt={dt:g}: even with {found.pieces[0]} steps in each, {gap.name} at "
        f"t={dt * gap.date:g} may be off by {gap.share:.0%} of its move. Lower dt, or spread the change over more "
        "time. A price that clears a market has no finite answer to a jump that is foreseen."
    )
    doubt(ConvergenceError(message))
    return found
