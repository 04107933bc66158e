"""The algorithm of Krusell and Smith (1998): agents forecast one moment, by a law fitted to simulation."""

from __future__ import annotations

from typing import Any

import numpy as np

from mfgsolve import validation as check
from mfgsolve.analysis.den_haan import DenHaan
from mfgsolve.analysis.shocks import ShockProcess
from mfgsolve.classical.bounded import BoundedEquilibrium
from mfgsolve.classical.laws import LAWS
from mfgsolve.classical.stationary import StationarySolver
from mfgsolve.distribution import masses_on
from mfgsolve.economies.base import Economy
from mfgsolve.equations.checks import check_primitives
from mfgsolve.equations.queries import shock_paths, shock_values, state_points
from mfgsolve.errors import ParameterError
from mfgsolve.results import Path
from mfgsolve.runtime import solver_settings


class KrusellSmithSolution:
    """The algorithm's answer on two nested grids, which results extrapolate to the limit."""

    def __init__(self, levels: list[BoundedEquilibrium], shocks: ShockProcess) -> None:
        self._levels, self._shocks, self._kernels = levels, shocks, levels[0].kernels
        self._primitives, self.economy = self._kernels.primitives, self._kernels.primitives.economy

    def _start(self, level: BoundedEquilibrium, distribution: Any) -> np.ndarray:
        return (
            level.rest.mass
            if distribution is None
            else masses_on(level.grid, self._primitives.labels, distribution, "distribution")
        )

    def policy(self, x: Any = None, state: Any = None, z: Any = None, distribution: Any = None) -> Any:
        """Return the control, as `Solution.policy` does. The default distribution is the stationary one."""
        points, index, shape = state_points(self._primitives, x, state)
        z = shock_values(self._primitives, z)
        coarse, fine = (
            level.grid.interpolation(points, index)
            @ level.at(level.scaled(z, self._start(level, distribution)[None])).control[0]
            for level in self._levels
        )
        return (2 * fine - coarse).reshape(shape if fine.size == len(points) else (*shape, -1))[()]

    @solver_settings
    def simulate(self, z_values: Any, dt: float = 0.1, start: Any = None) -> Path:
        """Simulate along one path of the shock, as `Solution.simulate` does."""
        given, batch = shock_paths(self._primitives, z_values)
        check.require(not batch, "z_values.shape", given.shape[:2], "give one path")
        exogenous, grid, parts = np.vstack([given[:, 0], given[-1]]), self._levels[0].grid, []
        for level in self._levels:
            masses = np.concatenate(list(level.run(self._start(level, start), given[..., 0], check.positive("dt", dt))))
            site = self._kernels.site(
                level.grid, exogenous, self._kernels.prices(exogenous, masses @ level.integrand[:, None])
            )
            results = self._kernels.results(site, masses, level.at(level.scaled(exogenous[:, 0], masses)).control)
            parts.append((grid.gather(masses, level.grid), results))
        masses = np.maximum(2 * parts[1][0] - parts[0][0], 0)
        results = {name: 2 * parts[1][1][name] - value for name, value in parts[0][1].items()}
        return Path(
            self._primitives,
            dt * np.arange(len(exogenous)),
            exogenous,
            results,
            grid,
            masses / masses.sum(-1, keepdims=True),
        )

    @solver_settings
    def den_haan(self, *, horizon: float = 1000.0, dt: float = 0.25, seed: int = 0) -> DenHaan:
        """Compare the moment along a fresh random path with the law of motion iterated on its own forecasts."""
        level, steps = (
            self._levels[-1],
            np.full(int(np.ceil(check.positive("horizon", horizon) / check.positive("dt", dt))), dt),
        )
        z = self._shocks.random(self._primitives.centre[None], steps, check.count("seed", seed, 0))[:-1, :, 0]
        actual = np.concatenate([masses @ level.integrand for masses in level.run(level.rest.mass, z, dt)])
        forecast = [0.0]
        for value in (z[:, 0] - level.centre[0]) / level.half[0]:
            middle = forecast[-1] + 0.5 * dt * level.law(np.array([[value, forecast[-1]]]))[0]
            forecast.append(forecast[-1] + dt * level.law(np.array([[value, middle]]))[0])
        return DenHaan(np.append(0, np.cumsum(steps)), actual, level.moment(np.array(forecast)))


@solver_settings
def krusell_smith_algorithm(
    economy: Economy, *, law: str = "linear", seed: int = 0, resolution: float = 1.0
) -> KrusellSmithSolution:
    """Solve an economy globally by finite differences in the own state, the shock and one moment.

    Parameters
    ----------
    law
        The form of the moment's drift: "linear" in z and the (log) moment, or a small "network".
    seed
        Seeds the simulation to which the law is fitted.
    resolution
        Multiplies the nodes of the own state.
    """
    kind, kernels = check.choose("law", law, LAWS), check_primitives(economy)
    primitives = kernels.primitives
    one_moment = primitives.moment_widths == [1] and not kernels.structure.endogenous
    if not (primitives.states and one_moment and len(primitives.shocks) == 1 and primitives.shocks[0].volatility):
        raise ParameterError(
            f"economy={type(economy).__name__}: the Krusell-Smith algorithm needs a continuous state, "
            "one shock with a positive "
            "volatility, and prices that read one moment of the states. Use finite_difference_transition instead."
        )
    solver, shocks = StationarySolver(kernels, primitives.centre), ShockProcess(primitives)
    pilot, half = solver.pilot, primitives.shocks[0].half_range()
    ends = np.array(
        [
            (solver.near(pilot.grid, primitives.centre + side * 0.6 * half, pilot) or pilot).moments[0]
            for side in (-1, 1)
        ]
    )
    check.require(
        np.ptp(ends) > 1e-8 * pilot.scale[0], "economy", economy, "its shock does not move the moment; use solve"
    )
    pace = shocks.fastest + economy.rho
    steps = np.full(400, 0.25 / pace)
    z = shocks.random(np.tile(primitives.centre, (12, 1)), steps, check.count("seed", seed, 0))[:-1, :, 0]
    levels: list[BoundedEquilibrium] = []
    for rest in solver.converged(solver.grid(0.2 * check.positive("resolution", resolution))).levels:
        level = BoundedEquilibrium(kernels, rest, ends, kind(), pace)
        if not levels:
            beliefs = 0.25 * pace * (np.sign(ends[1] - ends[0]) * level.nodes[:, 0] / 0.6 - level.nodes[:, 1])
        beliefs = level.solve(beliefs, z, steps[0])
        levels.append(level)
    return KrusellSmithSolution(levels, shocks)
