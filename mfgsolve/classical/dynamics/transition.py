"""Perfect-foresight transitions by finite differences."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.classical.dynamics.course import GROWTH, Course, Foreseen, Origin, with_tail
from mfgsolve.classical.dynamics.determinacy import require_unique
from mfgsolve.classical.dynamics.foresight import Foresight
from mfgsolve.classical.dynamics.jacobians import Linearisation, Unknowns
from mfgsolve.classical.dynamics.refinement import refined_in_time
from mfgsolve.classical.dynamics.sequence_space import newton_matrix
from mfgsolve.classical.dynamics.stages import Stages, opening, staged
from mfgsolve.classical.dynamics.starts import Balances, Start, starting_state
from mfgsolve.classical.economy_checks import check_primitives
from mfgsolve.classical.exposure_checks import refuse_exposure
from mfgsolve.classical.stationary.extrapolation import Extrapolation
from mfgsolve.classical.stationary.market_clearing import GridEquilibrium
from mfgsolve.classical.stationary.solver import StationarySolver
from mfgsolve.economies.base import Economy
from mfgsolve.equations.queries import Table, shock_paths
from mfgsolve.equations.records import AgentState
from mfgsolve.grids.grid import Grid
from mfgsolve.grids.paths import Path
from mfgsolve.support import validation as check
from mfgsolve.support.anderson import fixed_point
from mfgsolve.support.errors import ConvergenceError
from mfgsolve.support.memory import require_memory
from mfgsolve.support.runtime import solver_settings

#: The grids of a transition, as a share of those of a stationary equilibrium.
RESOLUTION = 0.3
#: Newton's method stops when its step is below this share of the path's largest move.
PRECISION = 2e-4


def dated_results(
    compiled: CompiledEconomy,
    grid: Grid,
    exogenous: np.ndarray,
    assumed: np.ndarray,
    masses: np.ndarray,
    control: np.ndarray,
) -> tuple[dict[str, np.ndarray], AgentState]:
    """Return results, and the agents' states, at the start of each step.

    Prices read the masses there, not at its end.
    """
    count, primitives, assumed = compiled.moment_count, compiled.primitives, assumed.copy()
    given = np.repeat(
        [i not in compiled.structure.endogenous for i in range(len(primitives.moment_widths))], primitives.moment_widths
    )
    assumed[:, :count] += given * compiled.gaps(grid, exogenous, assumed, masses, control)[:, :count]
    agents = compiled.agents(grid, exogenous, compiled.prices(exogenous, assumed))
    return compiled.results(agents, masses, control), agents


class Transition:
    """The equilibrium path on one grid, by quasi-Newton steps with the Jacobian at its end."""

    def __init__(
        self,
        compiled: CompiledEconomy,
        end: GridEquilibrium,
        shocks: np.ndarray,
        steps: np.ndarray,
        stages: Stages | None = None,
    ) -> None:
        self.compiled, self.end, self.steps = compiled, end, steps
        self.foresight = Foresight(compiled, end, steps, stages=stages)
        self.unknowns = Unknowns(compiled, end)
        self.inputs = np.tile(np.append(end.assumed, end.exogenous), (len(steps), 1))
        self.assumed, self.exogenous = np.split(self.inputs, [len(end.assumed)], 1)
        self.exogenous[:, : shocks.shape[1]] = shocks
        #: The unknowns at the end, and the masses [date, node] of the latest trial.
        self.last, self.masses = self.inputs[-1, self.unknowns.columns], end.mass[None]

    def _prices(self) -> np.ndarray:
        return staged(self.foresight.stages, lambda stage, *parts: stage.prices(*parts), self.exogenous, self.assumed)

    def gaps(self, path: np.ndarray, mass: np.ndarray, stocks: np.ndarray, tolerance: float) -> np.ndarray:
        """Return the gaps less their drifts along a path of the unknowns, from a start. NaN where it has no value."""
        unknowns, foresight, stages = self.unknowns, self.foresight, self.foresight.stages
        self.inputs[:, unknowns.columns], first = path, np.zeros(path.shape[1])
        first[unknowns.stock] = stocks
        prices = self._prices()
        responses = foresight.backward(self.exogenous, prices, tolerance) if np.isfinite(prices).all() else None
        if responses is None:
            return np.full_like(path, np.nan)
        self.masses = foresight.forward(responses, mass)
        arrays = (self.exogenous, self.assumed, self.masses[1:], foresight.plan.control)
        gaps = staged(stages, lambda stage, *parts: stage.gaps(self.end.grid, *parts), *arrays)
        return gaps[:, unknowns.rows] - unknowns.drifts(path, self.steps, first, self.last)

    def solve(
        self,
        linear: Linearisation,
        mass: np.ndarray,
        stocks: np.ndarray,
        coarser: Course | None = None,
        precision: float = 1.0,
    ) -> None:
        """Find the path, from any `coarser` one in time or state. `linear` may be on either grid."""
        unknowns, path = self.unknowns, self.inputs[:, self.unknowns.columns]
        if not len(self.last):
            # Nothing answers the agents, so one pass is the answer.
            with np.errstate(all="ignore"):
                self.gaps(path, mass, stocks, 1e-4)
            if len(self.masses) == 1:
                raise ConvergenceError("The agent's problem has no solution along this path. Try a smaller shock.")
            return
        newton = newton_matrix(linear, self.steps)
        if coarser is not None:
            pieces = len(self.steps) // len(coarser.steps)
            path = self.last + np.repeat(coarser.moves, pieces, 0)
            moves = coarser.end.grid.sample((coarser.plan.value - coarser.end.plan.value).T, self.end.grid)
            self.foresight.plan.value += np.repeat(moves.T, pieces, 0)
        size = [np.abs((path - self.last) / unknowns.scale).max(initial=0)]

        def update(scaled: np.ndarray) -> np.ndarray:
            gaps = self.gaps(self.last + scaled * unknowns.scale, mass, stocks, 2e-2 if len(size) == 1 else 1e-3)
            moved = scaled + (newton.solve(gaps) if newton else gaps) / unknowns.scale
            size.append(np.abs(moved).max(initial=0))
            return moved

        def tolerance() -> float:
            return precision * float(np.clip(PRECISION * np.nan_to_num(size[-1]), 1e-8, 1e-4)) * (len(size) > 2)

        with np.errstate(all="ignore"):
            _, gap = fixed_point(
                update,
                (path - self.last) / unknowns.scale,
                tolerance=tolerance,
                damping=1.0 if newton else 0.2,
                steps=60 if newton else 300,
            )
        if not gap < tolerance():
            raise ConvergenceError(
                f"No perfect-foresight path was found: the transition's markets stay {gap:.2g} (relative) from "
                f"clearing. "
                "After so large a shock there may be no equilibrium. Try a smaller shock or a smaller dt."
            )

    def course(self, stocks: np.ndarray) -> Course:
        """Return the path that was found, given the stocks at its start."""
        exogenous, where, plan = self.exogenous.copy(), self.compiled.primitives.stock_slice, self.foresight.plan
        exogenous[:, where] = np.vstack([stocks, exogenous[:-1, where]])

        def prices(stage: CompiledEconomy, *parts: np.ndarray) -> np.ndarray:
            return dated_results(opening(stage), self.end.grid, *parts)[1].prices[:, 0]

        dated = staged(self.foresight.stages, prices, exogenous, self.assumed, self.masses[:-1], plan.control)
        read = np.hstack([self.exogenous, self._prices()]), np.hstack([exogenous, dated])
        moves = self.inputs[:, self.unknowns.columns] - self.last
        return Course(self.foresight.stages, self.steps, self.end, *read, plan, self.masses, moves)


def _halved(shocks: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return the shocks over half steps, as means of a path that is smooth wherever the given one does not jump.

    A rate that clears a bond market follows the growth of income, which along a staircase is zero or infinite.
    """
    slopes = np.diff(shocks, axis=0) / (steps[1:] + steps[:-1])[:, None] * 2
    before, after = np.vstack([slopes[1:2], slopes]), np.vstack([slopes, 0 * slopes[:1]])
    least = np.minimum(np.abs(before + after) / 2, 2 * np.minimum(np.abs(before), np.abs(after)))
    change = (before * after > 0) * np.sign(after) * least * steps[:, None] / 4
    return np.stack([shocks - change, shocks + change], 1).reshape(2 * len(shocks), -1)


def refined_rest(solver: StationarySolver, resolution: float) -> Callable[[int], Extrapolation]:
    """Return the stationary equilibrium for a path, by the pieces in each of its steps.

    Agents stop within a few cells of a threshold, so with stops the cells must shrink with the steps.
    """
    verified = functools.cache(solver.verified)
    return lambda pieces: verified(RESOLUTION * resolution * (pieces if solver.compiled.primitives.stops else 1))


def perfect_foresight(
    first: Extrapolation,
    last: Extrapolation,
    shocks: np.ndarray,
    steps: np.ndarray,
    start: Start = None,
    precision: float = 1.0,
    *,
    halves: np.ndarray | None = None,
    growth: float = GROWTH,
    pieces: int = 1,
    linear: Linearisation | None = None,
    earlier: Course | None = None,
) -> Foreseen:
    """Return the path at the start of each step and at the end of the last.

    The path is solved twice, the second time with half the steps in time and state, and extrapolated to the limit.
    `shocks` holds during the steps, and `halves` during the half steps if that is known; afterwards they are those of
    `last`, and the steps have this `growth`. `precision` multiplies the tolerance. Each step is first cut in so many
    `pieces`, a power of two. `linear` is that of `last`, if its paths are known to be unique. The search starts
    from any `earlier` course of the same path.
    """
    compiled, count = first.compiled, len(steps) + 1
    steps = with_tail(steps, compiled.primitives.rho, growth)
    shocks = np.vstack([shocks, np.tile(last.exogenous[: shocks.shape[1]], (len(steps) - len(shocks), 1))])
    courses = list[Course]()
    if linear is None:
        linear = Linearisation(compiled, last.nested[0])
        if compiled.primitives.defined:
            require_unique(linear, 1 / steps[0])

    def halved(shocks: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return _halved(shocks, steps) if compiled.primitives.jumping else np.repeat(shocks, 2, 0)

    for _ in range(pieces.bit_length() - 1):
        shocks, steps = halved(shocks, steps), np.repeat(steps / 2, 2)
    halves = halved(shocks, steps) if halves is None else halves
    halves = np.vstack([halves, np.repeat(shocks, 2, 0)[len(halves) :]])
    for parts, before, end in ((1, first.nested[0], last.nested[0]), (2, first.nested[-1], last.nested[-1])):
        mass, exogenous = starting_state(compiled.primitives, end.grid, start, before.mass, before.exogenous)
        mass = Balances(compiled, before.snapshot).required(exogenous, mass, "start")
        stocks = exogenous[compiled.primitives.stock_slice]
        path = Transition(compiled, end, shocks if parts == 1 else halves, np.repeat(steps / parts, parts))
        path.solve(linear, mass, stocks, courses[-1] if courses else earlier, precision)
        courses.append(path.course(stocks))
    return Foreseen(courses, [Origin(compiled, first.nested[i]) for i in (0, -1)], count, pieces)


@solver_settings
def finite_difference_transition(
    economy: Economy, z_values: Table, *, dt: float = 0.1, start: Start = None, resolution: float = 1.0
) -> Path:
    """Solve for the path of an economy whose agents foresee the shocks exactly, without a network.

    Parameters
    ----------
    z_values, dt
        `z_values[k]` holds from k dt to (k + 1) dt, and the last one forever after. Where conditions define
        prices, they are read as the means over those steps of a smooth path.
    start
        The state at t = 0: a distribution, an equilibrium, or a dict of "distribution" and stocks by name. The default
        is the stationary equilibrium at the shocks' means.
    resolution
        Multiplies the nodes of the grids.

    Returns
    -------
    Path
        Results in levels by name, with the distribution, the policy and the value at each date. Steps and grids are
        refined until those no longer depend on them.

    Examples
    --------
    >>> path = mfg.finite_difference_transition(mfg.KrusellSmith(), [0.02, 0.02, 0.0], dt=1.0)
    >>> path["K"].round(2)
    array([5.05, 5.08, 5.1 , 5.1 ])
    """
    compiled = check_primitives(economy)
    primitives, dt = compiled.primitives, check.positive("dt", dt)
    given, batch = shock_paths(primitives, z_values)
    moved = np.any(given != primitives.centre[: len(primitives.shocks)], (0, 1))
    refuse_exposure(
        compiled, "finite_difference_transition", np.pad(moved, (0, len(primitives.stocks)), constant_values=True)
    )
    check.require(not batch, "z_values.shape", given.shape[:2], "give one path")
    require_memory({f"z_values of {len(given):,} steps": 4.0 * len(given) ** 2}, "Raise dt, or shorten the path.")
    solver = StationarySolver(compiled, primitives.centre)
    stationary = refined_rest(solver, check.positive("resolution", resolution))

    def foreseen(pieces: int, earlier: Course | None) -> Foreseen:
        first = stationary(pieces)
        last = solver.shifted(first, np.append(given[-1, 0], first.exogenous[len(primitives.shocks) :]))
        if last is None:
            raise ConvergenceError(
                f"z_values ends at {given[-1, 0].tolist()}, which then holds forever, and no stationary equilibrium "
                "was found there. End the path nearer to the shocks' means."
            )
        return perfect_foresight(
            first, last, given[:, 0], np.full(len(given), dt), start, pieces=pieces, earlier=earlier
        )

    return refined_in_time(foreseen, dt).path(dt, np.vstack([given[:, 0], given[-1]]))
