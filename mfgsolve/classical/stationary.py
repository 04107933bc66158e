"""The stationary equilibrium by finite differences."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mfgsolve import validation as check
from mfgsolve.classical.domain import accepted, adapted_grid, make_grid, node_counts, pilot_solution
from mfgsolve.classical.equilibrium import GridEquilibrium, respond, solve_cold, solve_near
from mfgsolve.classical.kernels import Kernels
from mfgsolve.classical.locations import Locations
from mfgsolve.economies.base import Economy
from mfgsolve.equations.checks import check_primitives
from mfgsolve.equations.primitives import Site
from mfgsolve.equations.queries import shock_values
from mfgsolve.grid import Grid
from mfgsolve.results import Equilibrium
from mfgsolve.runtime import solver_settings


@dataclass
class Extrapolation:
    """One equilibrium, or two on nested grids whose first-order errors cancel. Tables are on the first's grid."""

    kernels: Kernels
    levels: list[GridEquilibrium]

    @property
    def grid(self) -> Grid:
        """The coarsest grid."""
        return self.levels[0].grid

    def combine(self, parts: Sequence[Any]) -> Any:
        """Return Richardson's extrapolation of one result for each level."""
        return parts[0] if len(parts) == 1 else 2 * parts[1] - parts[0]

    def table(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """Extrapolate values at the nodes."""
        return self.combine([level.grid.sample(part, self.grid) for level, part in zip(self.levels, parts)])

    @cached_property
    def mass(self) -> np.ndarray:
        """The stationary masses."""
        mass = np.maximum(self.combine([self.grid.gather(level.mass, level.grid) for level in self.levels]), 0)
        return mass / mass.sum()

    @cached_property
    def control(self) -> np.ndarray:
        """The control, [node, control]."""
        if len(self.levels) == 1:
            return self.levels[0].dynamics.control[0]
        return self.table(
            [self.kernels.centred(v.grid, self._site(v), v.plan.value, v.dynamics.control)[0] for v in self.levels]
        )

    def _site(self, level: GridEquilibrium) -> Site:
        return self.kernels.site(level.grid, level.exogenous[None], level.prices[None])

    @cached_property
    def value(self) -> np.ndarray:
        """The value."""
        return self.table([level.plan.value[0] for level in self.levels])

    @cached_property
    def prices(self) -> np.ndarray:
        """The vector of prices."""
        return self.combine([level.prices for level in self.levels])

    def equilibrium(self) -> Equilibrium:
        """Return the result as users read it."""
        named = [self.kernels.results(self._site(v), v.mass[None], v.dynamics.control) for v in self.levels]
        results = {name: self.combine([each[name][0] for each in named]) for name in named[0]}
        policy = self.control if self.grid.axes else self.levels[0].dynamics.rates[0]
        return Equilibrium(
            self.kernels.primitives, self.levels[0].exogenous, results, self.grid, self.mass, policy, self.value
        )


class StationarySolver:
    """Solves one economy, at any exogenous values, on grids chosen from a pilot solution."""

    def __init__(self, kernels: Kernels, exogenous: np.ndarray) -> None:
        self.kernels = kernels
        self.locations = None if kernels.primitives.states else Locations(kernels)
        self.pilot = (
            accepted(kernels, self.locations.solve(exogenous)) if self.locations else pilot_solution(kernels, exogenous)
        )

    def near(
        self, grid: Grid, exogenous: np.ndarray, start: GridEquilibrium, source: Any = 0.0
    ) -> GridEquilibrium | None:
        """Solve on one grid from another equilibrium. Return None where markets do not clear."""
        if self.locations:
            result: GridEquilibrium | None = self.locations.solve(exogenous, start, source)
        else:
            result = solve_near(self.kernels, grid, exogenous, start, source)
        return result if result is not None and result.cleared else None

    def grid(self, resolution: float = 1.0) -> Grid:
        """Return the coarser of the two grids for a converged answer."""
        counts = node_counts(
            self.kernels, round(800 * resolution), round(150 * resolution**0.5), round(31 * resolution**0.5)
        )
        return adapted_grid(self.kernels, self.pilot.grid, self.pilot.mass, counts)

    def converged(self, grid: Grid, exogenous: np.ndarray | None = None) -> Extrapolation:
        """Solve on a grid and on its refinement."""
        exogenous = self.pilot.exogenous if exogenous is None else exogenous
        levels: list[GridEquilibrium] = []
        for level in (grid, grid.refined()) if grid.axes else (grid,):
            result = self.near(level, exogenous, levels[-1] if levels else self.pilot)
            levels.append(result or accepted(self.kernels, solve_cold(self.kernels, level, exogenous)))
        return Extrapolation(self.kernels, levels)


@solver_settings
def stationary_equilibrium(
    economy: Economy,
    *,
    z: Any = None,
    grid: int | Sequence[int] | None = None,
    prices: Mapping[str, Any] | None = None,
    resolution: float = 1.0,
) -> Equilibrium:
    """Solve an economy without aggregate risk, by finite differences.

    Parameters
    ----------
    z
        The permanent level of the shock. The default is its mean.
    grid
        Nodes of a uniform grid on exactly the economy's range, for the plain first-order upwind scheme that published
        figures use. By default the range is extended, the nodes are adapted, and two grids are extrapolated.
    prices
        Prices to take as given, by name, in place of market clearing. It needs `grid`.
    resolution
        Multiplies the nodes of the default grids.
    """
    kernels = check_primitives(economy)
    primitives = kernels.primitives
    exogenous = shock_values(primitives, z)
    check.require(check.positive("resolution", resolution) >= 0.25, "resolution", resolution, "give at least 0.25")
    check.require(prices is None or grid is not None, "grid", grid, "give a number of nodes when prices are given")
    if grid is None:
        solver = StationarySolver(kernels, exogenous)
        return solver.converged(solver.grid(resolution)).equilibrium()
    check.require(primitives.states, "grid", grid, "this economy has no continuous state; leave it out")
    counts = list(grid) if isinstance(grid, Sequence) else [grid] * len(primitives.states)
    check.require(
        len(counts) == len(primitives.states), "grid", grid, f"give one number for each of {primitives.names}"
    )
    axes = [np.linspace(s.low, s.high, check.count("grid", n, 5)) for s, n in zip(primitives.states, counts)]
    if prices is None:
        result = solve_cold(kernels, make_grid(kernels, axes), exogenous)
    else:
        widths = primitives.price_widths
        check.require(set(prices) == set(widths), "prices", dict(prices), f"give exactly {list(widths)}")
        vector = np.concatenate([check.array(name, prices[name]) * np.ones(width) for name, width in widths.items()])
        result = respond(kernels, make_grid(kernels, axes), exogenous, vector)
    return Extrapolation(kernels, [accepted(kernels, result)]).equilibrium()
