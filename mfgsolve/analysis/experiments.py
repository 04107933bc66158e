"""The methods of a solution that simulate it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mfgsolve.analysis.den_haan import Forecast
from mfgsolve.analysis.path_conditions import require_path_holds, require_shocks_inside
from mfgsolve.analysis.solved_agents import SimulatedAgents
from mfgsolve.classical.dynamics.starts import Start, starting_state
from mfgsolve.classical.stationary.stop_checks import refuse_stops
from mfgsolve.equations.queries import Levels, Table, exogenous_values, shock_paths
from mfgsolve.equations.records import AggregateState
from mfgsolve.equations.shocks import ShockPath
from mfgsolve.grids.forecasts import DenHaan
from mfgsolve.grids.paths import Difference, Path
from mfgsolve.master_equation.recording import Recorder
from mfgsolve.master_equation.recursive_equilibrium import RecursiveEquilibrium
from mfgsolve.support import validation as check
from mfgsolve.support.doubts import doubt
from mfgsolve.support.errors import ConvergenceError
from mfgsolve.support.memory import require_memory
from mfgsolve.support.runtime import solver_settings
from mfgsolve.verification.euler import euler_errors, visited_states

#: The most that a shock may decay within a step of an impulse response, as a share of itself.
HELD = 0.1
UNSETTLED = (
    "The thresholds and the mass of those who stop did not come to agree within a step, so this path is not to be "
    "trusted. Take a smaller dt, or a smaller shock."
)


class Experiments:
    """Simulations at given values of the calibrated parameters, whose first stochastic steady state is `rest`."""

    def __init__(self, equilibrium: RecursiveEquilibrium, rest: AggregateState) -> None:
        self._equilibrium, self._rest = equilibrium, rest

    def _value(self, x: np.ndarray, state: np.ndarray, exogenous: np.ndarray, mass: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _agents(self, states: AggregateState) -> SimulatedAgents:
        return SimulatedAgents(self._equilibrium, self._value, states)

    def _require_same_equations(self) -> None:
        raise NotImplementedError

    def _state(self, start: Start, z: Levels = None, name: str = "start") -> AggregateState:
        """Return a user's aggregate state. What it leaves out is that of the steady state."""
        self._require_same_equations()
        equilibrium, rest = self._equilibrium, self._rest
        mass, exogenous = starting_state(
            equilibrium.primitives, equilibrium.grid, start, rest.population, rest.exogenous, name
        )
        exogenous = exogenous_values(equilibrium.primitives, z, exogenous)
        for i, regime in equilibrium.primitives.regimes():
            low, high = regime.bounds()
            check.require(
                low - 1e-12 <= exogenous[i] <= high + 1e-12,
                regime.name,
                float(exogenous[i]),
                f"give one of the regime's values {list(regime.values)}, or a mean of them",
            )
        balances = equilibrium.baseline.balances
        if mass is rest.population:
            # A stock that a balance ties to the distribution takes the default distribution with it.
            return AggregateState(
                exogenous, mass if start is None and z is None else balances.restored(exogenous[None], mass[None])[0]
            )
        return AggregateState(exogenous, balances.required(exogenous, mass, name))

    def _steps(self, horizon: float | None, dt: float, paths: int = 1, keep: bool = False) -> np.ndarray:
        count = np.ceil(check.positive("horizon", horizon) / check.positive("dt", dt) - 1e-9)
        width = 30.0 + 3 * keep * self._equilibrium.grid.size
        require_memory(
            {f"horizon={horizon} with dt={dt} and paths={paths}": width * count * paths},
            "Lower horizon or paths, or raise dt.",
        )
        return np.full(max(int(count), 1), float(dt))

    @solver_settings
    def _path(
        self, mass: np.ndarray, path: ShockPath, batch: bool, keep: bool | None, fine: bool = False, shown: int = 1
    ) -> Path:
        """Return one in every `shown` dates along some shocks. A `fine` path has steps that are short enough."""
        equilibrium = self._equilibrium
        keep = not batch if keep is None else keep
        simulator = self._equilibrium.simulator
        width = 20 + 3 * sum(equilibrium.primitives.price_widths.values()) + 3 * keep * equilibrium.grid.size
        needs = {f"{path.dates.shape[1]} paths of {len(path.steps)} steps": float(width) * path.dates[..., 0].size}
        require_memory(needs, "Use fewer, or distributions=False.")
        require_shocks_inside(equilibrium, path, mass)
        longest = simulator.longest_step(self._rest)
        if fine:
            longest = simulator.centred_step(self._rest, longest)
        recorder = Recorder(simulator, mass, longest, keep)
        results, (dates, masses), *_ = recording = recorder.record(path)
        if not all(np.isfinite(value).all() for value in results.values()):
            raise ConvergenceError(
                "The simulation turned NaN, far from what the network was trained on. Use smaller shocks, "
                "or solve with a wider range.",
                self,
            )
        if recorder.unsettled.is_set():
            doubt(ConvergenceError(UNSETTLED))
        require_path_holds(equilibrium, path, recording)
        dates, masses = dates[::shown], masses[::shown]
        results = {name: value[::shown] for name, value in results.items()}
        agents = self._agents(AggregateState(dates, masses))
        if not batch:
            dates, masses, results = dates[:, 0], masses[:, 0], {name: value[:, 0] for name, value in results.items()}
        return Path(
            equilibrium.primitives,
            shown * path.steps[0] * np.arange(len(dates)),
            dates,
            results,
            equilibrium.grid,
            masses if keep else None,
            agents,
        )

    def _centred_paths(
        self, horizon: float, dt: float, paths: int, seed: int, only: Sequence[str] | None = None
    ) -> Path:
        """Return random paths whose shocks move through each step, so that nothing lags them by half of one.

        If `only` some shocks and stocks have noise, they have the same as when all do.
        """
        (exogenous, mass), paths = self._state(None), check.count("paths", paths)
        steps, process = self._steps(horizon, dt, paths), self._equilibrium.simulator.shocks
        path = process.random(np.tile(exogenous, (paths, 1)), steps, check.count("seed", seed, 0))
        names = self._equilibrium.primitives.moving
        noisy = np.isin(names, names if only is None else only)
        dates = np.where(np.pad(noisy, (0, len(exogenous) - len(names))), path.dates, exogenous)
        noise = np.where(noisy[process.count :], path.noise, 0)  # type: ignore[arg-type]
        return self._path(mass, ShockPath(dates, (dates[1:] + dates[:-1]) / 2, steps, noise), True, False)

    def simulate(
        self,
        z_values: Table = None,
        dt: float = 0.1,
        start: Start = None,
        *,
        horizon: float | None = None,
        paths: int | None = None,
        seed: int = 0,
        z: Levels = None,
        distributions: bool | None = None,
    ) -> Path:
        """Simulate along given or random paths of the shocks. n values give results at n + 1 dates.

        Parameters
        ----------
        z_values
            `z_values[k]` holds from k dt to (k + 1) dt. A list, array or Series; [time, path] for a batch; with several
            shocks, a dict or DataFrame by name. The stocks follow their drifts, without noise.
        start
            The state at t = 0: a distribution, an equilibrium, or a dict of "distribution" and stocks by name. The
            default is the stochastic steady state. From a path's `state(t)`, random shocks go on from where they were.
        horizon, paths, seed, z
            In place of `z_values`, draw one path, or a batch of `paths`, that starts at `z`.
        distributions
            Whether to keep the distribution at each date. The default keeps it for a single path.

        Returns
        -------
        Path
            Results in levels by name: [time], or [time, path] for a batch.

        Examples
        --------
        >>> solution.simulate(horizon=10, dt=0.5, paths=3)["K"].shape
        (21, 3)
        """
        dt = check.positive("dt", dt)
        check.require(
            (z_values is None) != (horizon is None),
            "horizon",
            horizon,
            "give either z_values, or a horizon for random shocks",
        )
        (exogenous, mass), primitives = self._state(start, z), self._equilibrium.primitives
        if z_values is None:
            count = 1 if paths is None else check.count("paths", paths)
            steps = self._steps(horizon, dt, count)
            path = self._equilibrium.simulator.shocks.random(
                np.tile(exogenous, (count, 1)), steps, check.count("seed", seed, 0)
            )
            return self._path(mass, path, paths is not None, distributions)
        check.require(
            paths is None and z is None, "z_values", "...", "`paths` and `z` are for random shocks; leave them out"
        )
        given, batch = shock_paths(primitives, z_values, regimes=True)
        during = np.tile(exogenous, (*given.shape[:2], 1))
        during[..., : len(primitives.shocks)] = given
        path = ShockPath(np.concatenate([during, during[-1:]]), during, np.full(len(during), dt), before=exogenous)
        return self._path(mass, path, batch, distributions)

    def impulse_response(
        self, size: Levels, horizon: float = 30.0, *, dt: float = 0.1, start: Start = None, z: Levels = None
    ) -> Path:
        """Return levels after the shock jumps by `size` at t = 0, and then decays with no further shocks.

        The economy starts from the distribution `start` and the shock `z`, by default the stochastic steady state. From
        any other state, subtract the path with `size=0` to isolate the response. A path's `state(t)` brings its shocks.
        Several shocks, and stocks, take
        a dict by name. A regime follows its expected path: switch it with `z` at one value and `size` the way to
        another.

        Returns
        -------
        Path
            Results in levels by name, and the distribution at each date.

        Examples
        --------
        >>> path = solution.impulse_response(0.01, horizon=10)
        >>> print(f"Capital rises by {path['K'].max() / path['K'][0] - 1:.2%}.")
        Capital rises by 0.39%.
        """
        primitives, before = self._equilibrium.primitives, self._state(start, z)
        jumped = before.exogenous + exogenous_values(primitives, size, 0 * before.exogenous, "size")
        after = self._state(start, dict(zip(primitives.moving, jumped)))
        simulator, steps = self._equilibrium.simulator, self._steps(horizon, dt, keep=True)
        # A shock is held through each step, so long ones are cut. A step with stops follows it already.
        parts = int(np.ceil(dt * simulator.shocks.fastest / HELD)) if simulator.smooth else 1
        path = simulator.shocks.decay(after.exogenous[None], np.repeat(steps / parts, parts))
        path = path._replace(before=before.exogenous)
        return self._path(after.population, path, False, True, fine=True, shown=parts)

    def generalised_response(
        self,
        size: Levels,
        horizon: float = 20.0,
        *,
        dt: float = 0.25,
        start: Start = None,
        z: Levels = None,
        paths: int = 256,
        seed: int = 0,
    ) -> Difference:
        """Return the mean difference that a jump of `size` at t = 0 makes, while all shocks go on arriving.

        This is the generalised impulse response of Koop, Pesaran and Potter (1996). Paths with and without the jump
        share their random draws. `size`, `start` and `z` are those of `impulse_response`.

        Returns
        -------
        Difference
            The differences by name at the times `t`, with their `standard_errors`.

        Examples
        --------
        >>> response = solution.generalised_response(0.01, horizon=5, z=-0.01, paths=16)
        >>> print(f"{response['K'].max():.3f}")
        0.020
        """
        primitives, process = self._equilibrium.primitives, self._equilibrium.simulator.shocks
        before, count = self._state(start, z), check.count("paths", paths, 2)
        jumped = before.exogenous + exogenous_values(primitives, size, 0 * before.exogenous, "size")
        steps, runs = self._steps(horizon, dt, 2 * count), []
        for exogenous, mass in (self._state(start, dict(zip(primitives.moving, jumped))), before):
            path = process.random(np.tile(exogenous, (count, 1)), steps, check.count("seed", seed, 0))
            # What decays within a step is known, and would otherwise count at its first size throughout.
            expected = process.decay(exogenous[None], steps)
            during = path.during + expected.during - expected.dates[:-1]
            runs.append(self._path(mass, path._replace(during=during, before=before.exogenous), True, False))
        return Difference(*runs)

    def transition(self, start: Start, horizon: float = 30.0, *, dt: float = 0.1) -> Path:
        """Return the path from a start while the shocks stay at their means, as after an MIT shock.

        Returns
        -------
        Path
            Results in levels by name, and the distribution at each date.

        Examples
        --------
        >>> poorer = mfg.stationary_equilibrium(solution.economy, z=-0.02)
        >>> solution.transition(poorer, horizon=10)["K"][[0, -1]].round(1)
        array([4.9, 5. ])
        """
        (exogenous, mass), steps = self._state(start), self._steps(horizon, dt, keep=True)
        dates, count = np.tile(exogenous, (len(steps) + 1, 1, 1)), len(self._equilibrium.primitives.shocks)
        dates[..., :count] = self._rest.exogenous[:count]
        return self._path(mass, ShockPath(dates, dates[:-1], steps), False, True, fine=True)

    def ergodic_moments(
        self, *, horizon: float = 300.0, paths: int = 32, dt: float = 0.25, seed: int = 0
    ) -> pd.DataFrame:
        """Return each result's mean, standard deviation, correlation with the first shock, and autocorrelation.

        The autocorrelation is at a lag of one unit of time. The first third of each path is discarded. `dt` is
        shortened so that it divides that unit. `business_cycle` gives the tables that papers print.

        Returns
        -------
        DataFrame
            A row for each result.

        Examples
        --------
        >>> list(solution.ergodic_moments(horizon=30, paths=4))
        ['mean', 'std', 'correlation', 'autocorrelation']
        """
        dt = 1 / np.ceil(1 / check.positive("dt", dt) - 1e-9)
        table = self._centred_paths(horizon, dt, paths, seed).to_pandas()
        table = table[table.index.get_level_values("t") >= horizon / 3]
        shock = table[self._equilibrium.primitives.moving[0]].squeeze()
        with np.errstate(all="ignore"):
            lagged = table.corrwith(table.shift(paths * round(1 / dt)))
            return pd.DataFrame(
                {
                    "mean": table.mean(),
                    "std": table.std(),
                    "correlation": table.corrwith(shock),
                    "autocorrelation": lagged,
                }
            )

    @solver_settings
    def den_haan(
        self, result: str | None = None, *, horizon: float = 1000.0, dt: float = 0.25, seed: int = 0
    ) -> DenHaan:
        """Compare a result (by default the first) along a random path with a forecast that sees only the shocks.

        The forecast moves the network's few moments by their perceived drift, evaluated on the distribution that is
        rebuilt from those moments alone. It never looks at the simulated distribution after t = 0.

        Returns
        -------
        DenHaan
            The two series, and their relative gaps.

        Examples
        --------
        >>> solution.den_haan("K", horizon=20).largest < 1e-3
        True
        """
        equilibrium = self._equilibrium
        refuse_stops(equilibrium.baseline.compiled, "den_haan", "euler_errors, or the estimates in `accuracy`")
        equilibrium.simulator.require_plain("den_haan", "euler_errors, or the estimates in `accuracy`")
        fix = "its code is the whole distribution, so there is nothing to forecast; use a pooled approximation"
        check.require(equilibrium.representation.low.size, "approximation", equilibrium.approximation, fix)
        shocks = equilibrium.simulator.shocks.random(
            self._rest.exogenous[None], self._steps(horizon, dt), check.count("seed", seed, 0)
        )
        path = self._path(self._state(None).population, shocks, False, False)
        name, pieces = result or next(iter(path)), int(np.ceil(dt / equilibrium.simulator.longest_step(self._rest)))
        forecasts = check.choose(
            "result",
            name,
            Forecast(equilibrium.temporary, dt / pieces).along(self._rest.population, shocks, equilibrium.simulator),
        )
        return DenHaan(path.t, path[name], forecasts.reshape(path[name].shape))

    @solver_settings
    def euler_errors(
        self, *, paths: int = 16, dates: int = 20, seed: int = 0, states: bool = False
    ) -> np.ndarray | pd.DataFrame:
        """Return relative Euler errors [aggregate state, agent] along random paths, from realised next-step values.

        With `states=True` they are the column "error" of a table with a row for each agent. Its other columns are the
        date's and the path's number, the agent's states, the shocks and the stocks.

        Returns
        -------
        ndarray or DataFrame
            The errors, as shares of the policy.

        Examples
        --------
        >>> list(solution.euler_errors(paths=2, dates=2, states=True))
        ['date', 'path', 'a', 'state', 'z', 'error']
        """
        equilibrium, grid, primitives = self._equilibrium, self._equilibrium.grid, self._equilibrium.primitives
        counts, seed = (check.count("paths", paths), check.count("dates", dates)), check.count("seed", seed, 0)
        visited, rng = visited_states(equilibrium, [self._rest], *counts, 10, seed), np.random.default_rng(seed)
        errors, nodes = map(
            np.array, zip(*(euler_errors(equilibrium, AggregateState(*at), rng) for at in zip(*visited)))
        )
        errors = np.take_along_axis(errors, np.abs(errors).argmax(-1)[..., None], -1)[..., 0]
        if not states:
            return errors.reshape(-1, errors.shape[-1])
        (date, path, _), nodes = np.indices(nodes.shape).reshape(3, -1), nodes.ravel()
        columns = [
            ("date", date),
            ("path", path),
            *zip(primitives.names, grid.x[nodes].T),
            ("state", [primitives.labels[i] for i in grid.state[nodes]]),
            *zip(primitives.moving, visited.exogenous[date, path].T),
            ("error", errors.ravel()),
        ]
        return pd.concat([pd.Series(values, name=name) for name, values in columns], axis=1)
