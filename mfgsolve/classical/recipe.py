"""Makes the baseline of an economy from its stationary equilibria."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from mfgsolve.classical.baseline import NODES, Baseline, shares_of, with_shares
from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.classical.dynamics.linear_equilibrium import LinearEquilibrium
from mfgsolve.classical.ellipsoid import Ellipsoid
from mfgsolve.classical.exposed_ladders import exposed_arrays
from mfgsolve.classical.ladders import by_parameters, linear_ladders, stationary_ladders, widenings
from mfgsolve.classical.relaxation import smoothed, stationary_masses
from mfgsolve.classical.stationary.extrapolation import Extrapolation
from mfgsolve.classical.stationary.grid_choice import adapted_grid, headroom, node_counts
from mfgsolve.classical.stationary.market_clearing import Snapshot, stock_volatility
from mfgsolve.classical.stationary.solver import StationarySolver
from mfgsolve.economies.spaces import Shock
from mfgsolve.equations.declarations import Declarations
from mfgsolve.equations.structure import VALUE
from mfgsolve.grids.grid import Grid

#: A price that clears a market answers to any error in the sum of what agents do, and the largest is at a limit. So
#: this share of the nodes resolves the square root there.
ROOTED = 0.05
#: With two states nodes cannot crowd around the thresholds of stops, so there are more of them: by these factors on
#: the resolution of the yardstick, and on that of the simulation.
AROUND_THRESHOLDS = (3, 1.3)
#: With one state a small shock moves a threshold by a cell or two, so the simulation has the first factor. Entry
#: magnifies the error in the mass beside a threshold, and needs the second.
ONE_STATE, WITH_ENTRY = 1.5, 2


def _rooted(compiled: CompiledEconomy) -> float:
    return ROOTED * (len(compiled.primitives.states) == 1 and compiled.primitives.jumping > 0)


def _finer(primitives: Declarations) -> float:
    """Return the factor that stops put on the nodes of the simulation."""
    if not primitives.stops:
        return 1
    return AROUND_THRESHOLDS[1] if len(primitives.states) > 1 else WITH_ENTRY if primitives.jumping else ONE_STATE


def _widest(primitives: Declarations, ranges: Sequence[Sequence[float]]) -> np.ndarray:
    """Return bounds of the shocks and stocks that suit all the parameters' values, as of volatility and persistence."""
    found = [primitives.bounds()]
    for corner in itertools.product(*ranges):
        with contextlib.suppress(ValueError):
            found.append(
                Declarations(
                    dataclasses.replace(primitives.economy, **dict(zip(primitives.parameters, corner)))
                ).bounds()
            )
    return np.array([np.min(found, 0)[0], np.max(found, 0)[1]])


def _reach(primitives: Declarations, centre: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return the permanent moves [down or up, exogenous variable] whose distributions are trained on."""
    reach = np.array([centre - low, high - centre])
    for i, shock in enumerate(primitives.shocks):
        reach[:, i] = np.maximum(reach[:, i], shock.reach if isinstance(shock, Shock) else 0)
    return reach


class Recipe:
    """How a baseline is made. Weights that were trained on one do not fit another."""

    def bounds(self, primitives: Declarations, ranges: Sequence[Sequence[float]]) -> np.ndarray:
        """Return the ends of the shocks and stocks, given the ranges of any calibrated parameters."""
        return primitives.bounds()

    def widenings(self, linear: LinearEquilibrium) -> np.ndarray:
        """Return the half ranges to add on each side of each shock, where conditions set prices."""
        return np.zeros(len(linear.compiled.primitives.shocks))

    def declared(self) -> Recipe:
        """Return the same with the ranges that the economy declares."""
        return Recipe()

    def settles(self, compiled: CompiledEconomy) -> bool:
        """Whether the masses at rest settle on the simulation's grid, as those of two controlled states must."""
        return len(compiled.structure.controlled) > 1 and not compiled.primitives.stops

    def with_shares(self, grid: Grid, ladders: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Return the distributions to train on. Shares of discrete states that no shock moves are the same in all."""
        return with_shares(grid, ladders, shares)


class FittedRanges(Recipe):
    """The ranges suit all values of the calibrated parameters, and how much each shock moves agents."""

    def bounds(self, primitives: Declarations, ranges: Sequence[Sequence[float]]) -> np.ndarray:
        return _widest(primitives, ranges)

    def widenings(self, linear: LinearEquilibrium) -> np.ndarray:
        return np.maximum(widenings(linear), 0) if linear.compiled.primitives.parameters else widenings(linear)


DECLARED_RANGES = Recipe()


def converged_rest(solver: StationarySolver, resolution: float) -> Extrapolation:
    """Return the stationary equilibrium from which a baseline is made, and against which a network is checked."""
    on_two_axes = AROUND_THRESHOLDS[0] if solver.compiled.primitives.stops else 1
    return solver.verified(
        resolution * (0.5 if len(solver.pilot.grid.axes) == 1 else on_two_axes), _rooted(solver.compiled)
    )


def build_baseline(
    solver: StationarySolver,
    ranges: Sequence[Sequence[float]],
    points: int = 0,
    resolution: float = 1.0,
    recipe: Recipe = DECLARED_RANGES,
    ellipsoid: Ellipsoid | None = None,
) -> tuple[Baseline, Extrapolation]:
    """Return the baseline, with at least `points` nodes on the main axis, and the grid-converged equilibrium."""
    compiled, pilot = solver.compiled, solver.pilot
    primitives, grid = compiled.primitives, pilot.grid
    rest = converged_rest(solver, resolution)
    # All values in a posterior imply about the same shocks, so the ranges of those at its centre serve.
    low, high = np.hstack([recipe.bounds(primitives, [] if ellipsoid else ranges), np.reshape(ranges, (-1, 2)).T])
    reach = _reach(primitives, rest.exogenous, low, high)
    if grid.axes:
        finer = _finer(primitives)
        one, main, other = (round(n * resolution * finer) for n in NODES)
        visited = stationary_ladders(solver, pilot, reach, [2]).mean((0, 1))
        counts = node_counts(compiled, max(one, points), max(main, points), other)
        grid = adapted_grid(compiled, pilot, visited, counts, _rooted(compiled))
    upwind = solver.on(grid)
    linear = LinearEquilibrium(compiled, upwind) if primitives.defined else None
    ladders = stationary_ladders(solver, upwind, reach, [1, 2])
    if linear is not None and primitives.jumping:
        more = np.pad(recipe.widenings(linear), (0, len(low) - len(primitives.shocks))) * (high - low) / 2
        low, high = low - more, high + more
        reach = _reach(primitives, rest.exogenous, low, high)
        ladders[: len(primitives.moving)] = linear_ladders(linear, reach)
    # The upwind distributions are too wide by about the same amount, so the converged one corrects them all.
    settles = recipe.settles(compiled)
    mass, control, value = (
        grid.gather(rest.mass, rest.grid),
        *(rest.grid.sample(each, grid) for each in (rest.policy if settles else rest.control, rest.value)),
    )
    if primitives.stops:
        # Hazards belong to one grid, and so does the edge of the masses.
        control = np.hstack([primitives.stops.own(control), upwind.dynamics.control[0, :, -primitives.stops.width :]])
    gathered, leaks = Snapshot(grid, rest.exogenous, rest.assumed, mass, control), np.zeros(0)
    if _rooted(compiled) or primitives.stops:
        mass = smoothed(compiled, gathered, value)
    elif settles:
        mass, leaks = stationary_masses(compiled, gathered, value)
    shares = shares_of(grid, ladders) * shares_of(grid, mass) / shares_of(grid, upwind.mass)
    ladders = ladders * np.clip((mass + 1e-9) / (upwind.mass + 1e-9), 0.5, 2)
    ladders = recipe.with_shares(grid, ladders, shares)
    unknowns = np.stack([rest.value if k == VALUE else rest.slope[:, k] for k in compiled.structure.unknowns], -1)
    arrays = {
        **{f"axis{d}": axis for d, axis in enumerate(grid.axes)},
        "low": low,
        "centre": rest.exogenous,
        "high": high,
        "ladders": ladders / ladders.sum(-1, keepdims=True),
        "mass": mass,
        "control": control,
        "value": value,
        "unknowns": rest.grid.sample(unknowns, grid),
        "prices": rest.prices,
        "moments": rest.assumed[: compiled.moment_count],
        "headroom": headroom(compiled, pilot),
    }
    if primitives.stops:
        arrays["edges"] = np.array([np.hstack(edge) for edge in grid.edges])
    if ellipsoid:
        arrays["ellipsoid"] = ellipsoid.table()
    if leaks.size:
        arrays["leaks"] = leaks
    if primitives.solved:
        arrays["powers"], arrays["solved"] = by_parameters(
            solver, rest, np.reshape(ranges, (-1, 2)).T, lambda each: each.assumed[compiled.moment_count :]
        )
    if solver.locations:
        arrays["linear"] = solver.locations.linearise(pilot)
    baseline = Baseline(compiled, arrays)
    baseline.upwind = upwind
    if linear is not None:
        baseline.linear_equilibrium = linear
        linear.require_stocks_in_range(stock_volatility(compiled, baseline.snapshot))
    if primitives.risks:
        arrays |= exposed_arrays(baseline)
        baseline.ladders = arrays["ladders"]
    return baseline, rest
