"""The transition after a change in parameters."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.classical.dynamics.course import Course, Foreseen, Origin, with_tail
from mfgsolve.classical.dynamics.determinacy import require_unique
from mfgsolve.classical.dynamics.jacobians import Linearisation
from mfgsolve.classical.dynamics.refinement import refined_in_time
from mfgsolve.classical.dynamics.stages import MovingLimit, Slide
from mfgsolve.classical.dynamics.starts import Balances
from mfgsolve.classical.dynamics.transition import Transition, refined_rest
from mfgsolve.classical.economy_checks import check_primitives, require_economy
from mfgsolve.classical.exposure_checks import refuse_portfolios
from mfgsolve.classical.stationary.extrapolation import Extrapolation
from mfgsolve.classical.stationary.market_clearing import GridEquilibrium
from mfgsolve.classical.stationary.solver import StationarySolver
from mfgsolve.economies.base import Economy
from mfgsolve.equations.compilation import Split
from mfgsolve.equations.queries import by_name
from mfgsolve.equations.transcripts import OpaqueError
from mfgsolve.grids.grid import Grid
from mfgsolve.grids.paths import Path
from mfgsolve.support import validation as check
from mfgsolve.support.errors import ParameterError
from mfgsolve.support.memory import require_memory
from mfgsolve.support.runtime import solver_settings

#: A limit moves at most so many times as fast as on average.
PEAK_SPEED = 1.5


def _steps_in(name: str, length: float, dt: float) -> int:
    count = check.not_negative(name, length) / dt
    check.require(abs(count - round(count)) < 1e-6, name, length, f"give a multiple of dt={dt:g}")
    return round(count)


class Schedule:
    """The economy at each moment of a reform, which begins after `waiting` steps and takes `phased` ones."""

    def __init__(self, old: Economy, changes: Mapping[str, Any], waiting: int, phased: int) -> None:
        self.changes, self.waiting, self.phased = changes, waiting, phased
        self.old, self.new = check_primitives(old), check_primitives(dataclasses.replace(old, **changes))
        refuse_portfolios(self.new, "reform")
        self.between = functools.cache(self._between)
        before, after = self.old.primitives, self.new.primitives
        same = all(
            getattr(before, name) == getattr(after, name)
            for name in ("names", "labels", "moving", "defined", "price_widths", "moment_widths")
        )
        same &= [(s.lower, s.upper) for s in before.states] == [(s.lower, s.upper) for s in after.states]
        check.require(
            same, "changes", dict(changes), "they alter the states, shocks or prices; change only their numbers"
        )
        #: How far each state's lower limit was from where it ends.
        self.offset = (before.ranges - after.ranges)[0] * [state.lower == "limit" for state in before.states]
        fixed = all(
            a.upper == "open" or (a.high == b.high and not moves)
            for a, b, moves in zip(before.states, after.states, self.offset)
        )
        fixed &= all(a.lower != "reflecting" or a.low == b.low for a, b in zip(before.states, after.states))
        check.require(
            fixed, "changes", dict(changes), "of a state's edges, only a lower limit below an open end can move"
        )
        sudden = not phased and (self.offset.any() if waiting else (self.offset < 0).any())
        fix = "a limit cannot jump past what agents hold, or at a later date; give the time over which it moves"
        check.require(not sudden, "phase_in", 0, fix)

    @functools.cached_property
    def _only_ranges(self) -> bool:
        """Whether the reform leaves every equation as it is, as one that only moves a limit does."""
        with contextlib.suppress(OpaqueError):
            old, new = (Split([each.primitives.rho, each.primitives.transcripts]) for each in (self.old, self.new))
            return old.structure == new.structure and all(map(np.array_equal, old.numbers, new.numbers))
        return False

    def _between(self, share: float) -> CompiledEconomy:
        if share in (0, 1) or self._only_ranges:
            return self.new if share else self.old
        old, new, values = self.old.primitives.economy, self.new.primitives.economy, {}
        for name in self.changes:
            ends = [np.array(getattr(each, name)) for each in (old, new)]
            numeric = all(end.dtype.kind in "if" for end in ends) and ends[0].shape == ends[1].shape
            check.require(
                numeric, f"changes[{name!r}]", self.changes[name], "only numbers of one shape can be phased in"
            )
            values[name] = ((1 - share) * ends[0] + share * ends[1]).tolist()
        return CompiledEconomy(dataclasses.replace(old, **values))

    def shares(self, count: int, pieces: int) -> tuple[np.ndarray, np.ndarray]:
        """Return how far the reform has come in each of so many steps, cut in pieces, and at the dates around them."""
        dates = np.arange(count * pieces + 1) / pieces - self.waiting
        if not self.phased:
            return 1.0 * (dates[:-1] >= 0), np.ones(len(dates))
        during, dated = (np.clip(each / self.phased, 0, 1) for each in (dates[:-1] + 0.5 / pieces, dates))
        if self.offset.any():
            # A limit that stopped abruptly would make consumption jump, and the rate that clears bonds infinite.
            return during**2 * (3 - 2 * during), dated**2 * (3 - 2 * dated)
        return during, dated

    def stages(self, steps: np.ndarray, pieces: int, last: Grid) -> list[CompiledEconomy]:
        """Return the stage of each piece of each step, on the way to the `last` grid."""
        found, (during, dated) = [], self.shares(len(steps), pieces)
        for share, earlier, later, step in zip(
            during, 1 - dated[:-1], 1 - dated[1:], np.repeat(steps / pieces, pieces)
        ):
            stage = self.between(float(share))
            if earlier and self.offset.any():
                stage = MovingLimit(stage, Slide(self.offset), last, earlier, later, (later - earlier) / step)
            found.append(stage)
        return found

    def require_payable(self, before: GridEquilibrium, dt: float) -> None:
        """Refuse a limit that tightens faster than the poorest agents could follow, were they to spend nothing."""
        for d in np.flatnonzero(self.offset < 0):
            slope = np.abs(before.plan.slope) * 1e30 ** np.eye(len(self.offset))[d]
            drifts = self.old.respond(before.agents, slope, -1e30 * slope)[1].drift[0, :, d]
            least = -PEAK_SPEED * self.offset[d] / max(drifts[np.isinf(before.grid.below[:, d])].min(), 1e-300)
            fix = f"the poorest agents cannot follow the limit unless it takes well over {least:.3g}; give more"
            check.require(self.phased * dt > least, "phase_in", self.phased * dt, fix)


@solver_settings
def reform(
    economy: Economy,
    changes: Mapping[str, Any],
    horizon: float = 30.0,
    *,
    announced: float = 0.0,
    phase_in: float = 0.0,
    dt: float = 0.25,
    resolution: float = 1.0,
) -> Path:
    """Return the perfect-foresight path after a permanent change in parameters, without a network.

    The economy starts at its stationary equilibrium, and agents learn of the reform at t = 0.

    Parameters
    ----------
    changes
        The new values of some parameters, by name.
    horizon, dt
        The dates of the result.
    announced, phase_in
        The time until the reform begins, and the time over which each parameter then moves evenly to its new value.
        A borrowing limit that tightens needs a `phase_in`. It starts and stops gently, and agents on it must repay
        as fast as it moves.
    resolution
        Multiplies the nodes of the grids.

    Returns
    -------
    Path
        Results in levels, with the distribution, policy and value at each date, and `welfare`.

    Examples
    --------
    >>> path = mfg.reform(mfg.KrusellSmith(), {"delta": 0.09}, horizon=10, announced=2, dt=1)
    >>> welfare = path.welfare(mfg.stationary_equilibrium(mfg.KrusellSmith()))
    >>> print(f"The reform is worth {welfare['consumption_equivalent']:.1%} of consumption.")
    The reform is worth 3.3% of consumption.
    """
    require_economy(economy)
    check.require(by_name(changes), "changes", changes, "give a dict of new parameters, such as {'gamma': 3}")
    dt, resolution = check.positive("dt", dt), check.positive("resolution", resolution)
    waiting, phased = _steps_in("announced", announced, dt), _steps_in("phase_in", phase_in, dt)
    dates = int(np.ceil(check.positive("horizon", horizon) / dt - 1e-9))
    count = max(dates, waiting + phased + 1)
    require_memory({f"A path of {count:,} steps": 4.0 * count**2}, "Raise dt, or shorten the path.")
    schedule = Schedule(economy, dict(by_name(changes) or {}), waiting, phased)
    steps = with_tail(np.full(count, dt), min(schedule.old.primitives.rho, schedule.new.primitives.rho))
    before, after = (StationarySolver(each, each.primitives.centre) for each in (schedule.old, schedule.new))
    stationary = refined_rest(after, resolution)

    def foreseen(pieces: int, earlier: Course | None) -> Foreseen:
        last = stationary(pieces)
        # Both equilibria have the same grid, but for the limit, so that the errors of the two cancel.
        first = before.converged(Slide(schedule.offset).grid(last.grid, 1.0))
        schedule.require_payable(first.nested[0], dt)
        origins = [Origin(schedule.old, first.nested[i]) for i in (0, -1)]
        return Foreseen(_courses(schedule, first, last, steps, pieces, earlier), origins, dates + 1, pieces)

    return refined_in_time(foreseen, dt).path(dt)


def _courses(
    schedule: Schedule,
    first: Extrapolation,
    last: Extrapolation,
    steps: np.ndarray,
    pieces: int,
    earlier: Course | None,
) -> list[Course]:
    """Return the path between two equilibria on each of their grids, with the steps in pieces and then in halves."""
    new, offset = schedule.new, schedule.offset * (schedule.phased > 0)
    linear, courses = Linearisation(new, last.nested[0]), list[Course]()
    if new.primitives.defined:
        require_unique(linear, 1 / steps[0])
    for parts, level in ((pieces, 0), (2 * pieces, -1)):
        before, end = first.nested[level], last.nested[level]
        mass = Slide(offset).grid(end.grid, 1.0).gather(before.mass, before.grid)
        _require_supply_kept(new, end, before, schedule.changes)
        if not courses:
            Balances(new, end.snapshot).require_incomes(mass[None], "The reform's start")
        shares = schedule.shares(len(steps), parts)[0][:, None]
        ends = [np.append(each.assumed, each.exogenous) for each in (before, end)]
        stages = schedule.stages(steps, parts, end.grid)
        path = Transition(new, end, np.zeros((len(shares), 0)), np.repeat(steps / parts, parts), stages)
        path.inputs[:] = (1 - shares) * ends[0] + shares * ends[1]
        stocks = before.exogenous[new.primitives.stock_slice]
        path.solve(linear, mass, stocks, courses[-1] if courses else earlier)
        if not courses:
            Balances(new, end.snapshot).require_incomes(path.masses, "The reform's path")
        courses.append(path.course(stocks))
    return courses


def _require_supply_kept(new: CompiledEconomy, end: GridEquilibrium, before: GridEquilibrium, changes: object) -> None:
    """Refuse a reform that changes a fixed supply, since nobody would pay or receive its price."""
    exogenous, stocks = end.exogenous.copy(), new.primitives.stock_slice
    exogenous[stocks] = before.exogenous[stocks]
    try:
        Balances(new, before.snapshot._replace(assumed=end.assumed)).required(exogenous, before.mass, "The start")
    except ParameterError as error:
        fix = "they alter the supply of an asset that agents hold; make it a Stock, and reform the rule that it follows"
        raise check.refusal("changes", changes, fix) from error
