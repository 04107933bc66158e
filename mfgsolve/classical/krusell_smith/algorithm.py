"""The algorithm of Krusell and Smith (1998): agents forecast a moment or two, by a law fitted to simulation."""

from __future__ import annotations

import numpy as np

from mfgsolve.classical.dynamics.starts import Balances, Start, starting_state
from mfgsolve.classical.economy_checks import check_primitives
from mfgsolve.classical.exposure_checks import refuse_exposure
from mfgsolve.classical.krusell_smith.forecasting_agents import ForecastingAgents
from mfgsolve.classical.krusell_smith.laws_of_motion import LAWS
from mfgsolve.classical.stationary.solver import StationarySolver
from mfgsolve.classical.stationary.stop_checks import refuse_stops
from mfgsolve.economies.base import Economy
from mfgsolve.economies.spaces import Regime
from mfgsolve.equations.queries import Labels, Levels, Table, exogenous_values, shock_paths, state_points
from mfgsolve.equations.shocks import ShockProcess
from mfgsolve.grids.forecasts import DenHaan
from mfgsolve.grids.paths import Path
from mfgsolve.grids.reader import require_on_grid
from mfgsolve.support import validation as check
from mfgsolve.support.doubts import doubt
from mfgsolve.support.errors import ExtrapolationWarning, ParameterError
from mfgsolve.support.runtime import solver_settings

#: A state may be so many times as far from the centre as the ends of the grid of aggregate states are.
FARTHEST = 1.5


class KrusellSmithSolution:
    """The algorithm's answer on two nested grids, which results extrapolate to the limit.

    `krusell_smith_algorithm` returns it.
    """

    def __init__(self, levels: list[ForecastingAgents], shocks: ShockProcess) -> None:
        self._levels, self._shocks, self._compiled = levels, shocks, levels[0].compiled
        self._primitives, self.economy = self._compiled.primitives, self._compiled.primitives.economy

    def _start(self, level: ForecastingAgents, distribution: Start) -> np.ndarray:
        rest = level.rest
        mass = starting_state(self._primitives, level.grid, distribution, rest.mass, rest.exogenous, "distribution")[0]
        return Balances(self._compiled, rest.snapshot).required(rest.exogenous, mass, "distribution")

    def _at(self, level: ForecastingAgents, z: np.ndarray, masses: np.ndarray) -> np.ndarray:
        """Return the control [aggregate state, node, control], unless those states are far from the algorithm's."""
        states = level.scaled(z, masses)
        for name, distance in zip((self._primitives.moving[0], "the distribution"), np.split(np.abs(states), [1], 1)):
            if distance.max() > FARTHEST:
                message = f"{name} is {distance.max():.1f} times as far from rest as the algorithm's grid reaches."
                doubt(ParameterError(f"{message} Give the shock a larger width."), ExtrapolationWarning)
        return level.at(states).control

    def policy(self, x: Table = None, state: Labels = None, z: Levels = None, distribution: Start = None) -> np.ndarray:
        """Return the control, as `Solution.policy` does. The default distribution is the stationary one."""
        points, index, shape = state_points(self._primitives, x, state)
        require_on_grid(self._primitives, self._levels[0].grid, points)
        z = exogenous_values(self._primitives, z)
        coarse, fine = (
            level.grid.interpolation(points, index) @ self._at(level, z, self._start(level, distribution)[None])[0]
            for level in self._levels
        )
        return (2 * fine - coarse).reshape(shape if fine.size == len(points) else (*shape, -1))[()]

    @solver_settings
    def simulate(self, z_values: Table, dt: float = 0.1, start: Start = None) -> Path:
        """Simulate along one path of the shock, as `Solution.simulate` does."""
        given, batch = shock_paths(self._primitives, z_values, regimes=True)
        check.require(not batch, "z_values.shape", given.shape[:2], "give one path")
        exogenous, grid, parts = np.vstack([given[:, 0], given[-1]]), self._levels[0].grid, []
        for level in self._levels:
            masses = np.concatenate(list(level.run(self._start(level, start), given[..., 0], check.positive("dt", dt))))
            agent = self._compiled.agents(
                level.grid, exogenous, self._compiled.prices(exogenous, masses @ level.integrands)
            )
            results = self._compiled.results(agent, masses, self._at(level, exogenous[:, 0], masses))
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
        """Compare the first moment along a fresh random path with the law of motion iterated on its own forecasts."""
        level = self._levels[-1]
        steps = np.full(int(np.ceil(check.positive("horizon", horizon) / check.positive("dt", dt))), dt)
        z = self._shocks.random(self._primitives.centre[None], steps, check.count("seed", seed, 0)).during[..., 0]
        actual = np.concatenate(
            [masses @ level.integrands[:, level.moving[0]] for masses in level.run(level.rest.mass, z, dt)]
        )
        forecast = [np.zeros((1, len(level.moving)))]
        pieces = int(np.ceil(dt * level.pace / 0.4))
        for value in (z[:, :, None] - level.centre[0]) / level.half[0]:
            moments = forecast[-1]
            for _ in range(pieces):
                middle = moments + 0.5 * dt / pieces * level.drifts(np.hstack([value, moments]))
                moments = moments + dt / pieces * level.drifts(np.hstack([value, middle]))
            forecast.append(moments)
        return DenHaan(np.append(0, np.cumsum(steps)), actual, level.moments(np.vstack(forecast))[:, 0])


@solver_settings
def krusell_smith_algorithm(
    economy: Economy, *, law: str = "linear", seed: int = 0, resolution: float = 1.0
) -> KrusellSmithSolution:
    """Solve an economy globally by finite differences in the own state, the shock and the moments in the prices.

    Parameters
    ----------
    law
        The form of the moment's drift: "linear" in z and the (log) moment, or a small "network".
    seed
        Seeds the simulation to which the law is fitted.
    resolution
        Multiplies the nodes of the own state.

    Returns
    -------
    KrusellSmithSolution
        It has `policy`, `simulate` and `den_haan`.

    Examples
    --------
    >>> classical = mfg.krusell_smith_algorithm(mfg.KrusellSmith(), resolution=0.5)
    >>> classical.policy([1.0, 5.0], state=0).round(2)
    array([0.55, 1.18])
    """
    kind = check.choose("law", law, LAWS)
    compiled = check_primitives(economy)
    refuse_stops(compiled, "krusell_smith_algorithm")
    refuse_exposure(compiled, "krusell_smith_algorithm")
    primitives, shock = compiled.primitives, compiled.primitives.shocks[:1]
    plain = primitives.states and compiled.moment_count and not (compiled.structure.endogenous or primitives.defined)
    regime = bool(primitives.regimes())
    refusal = ParameterError(
        f"economy={type(economy).__name__}: the Krusell-Smith algorithm needs a continuous state, one shock "
        f"with a positive "
        "volatility or one regime, no aggregate variables, and prices that read one moment of the states, or two. Use "
        "solve or finite_difference_transition instead."
    )
    if not (plain and len(primitives.shocks) == 1 and (isinstance(shock[0], Regime) or shock[0].volatility)):
        raise refusal
    solver = StationarySolver(compiled, primitives.centre)
    shocks = ShockProcess(primitives)
    # Permanent shocks of this share of the range move the moments about as far as any history does.
    pilot, reach = solver.pilot, 1.0 if regime else 0.6
    levels = [primitives.centre + reach * (end - primitives.centre) for end in primitives.bounds()]
    ends = np.array([(solver.near(pilot.grid, level, pilot) or pilot).assumed for level in levels])
    moving = np.ptp(ends, axis=0) > 1e-6 * pilot.scale
    check.require(moving.any(), "economy", economy, "its shock does not move the moment; use solve")
    if moving.sum() > 2:
        raise refusal
    rates = pilot.dynamics.rates[0].sum(-1)
    pace = shocks.fastest + economy.rho + (rates.max() / 2 if moving.sum() > 1 else 0)
    steps = np.full(400, 0.25 / (shocks.fastest + economy.rho))
    z = shocks.random(np.tile(primitives.centre, (12, 1)), steps, check.count("seed", seed, 0)).during[..., 0]
    found: list[ForecastingAgents] = []
    for rest in solver.converged(solver.grid(0.2 * check.positive("resolution", resolution))).nested:
        level = ForecastingAgents(compiled, rest, ends + rest.assumed - pilot.assumed, kind, pace)
        if not found:
            speeds = np.array([0.25 * (shocks.fastest + economy.rho), pace])[: moving.sum()]
            beliefs = speeds * (np.sign(ends[1] - ends[0])[moving] * level.nodes[:, :1] / reach - level.nodes[:, 1:])
        beliefs = level.solve(beliefs, z, steps[0])
        found.append(level)
    return KrusellSmithSolution(found, shocks)
