"""The methods of a solution that simulate it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mfgsolve import validation as check
from mfgsolve.analysis.accuracy import simulated_euler_errors
from mfgsolve.analysis.den_haan import DenHaan, forecast
from mfgsolve.distribution import masses_on
from mfgsolve.engine import Engine
from mfgsolve.equations.queries import shock_paths, shock_values
from mfgsolve.errors import ConvergenceError
from mfgsolve.memory import require_memory
from mfgsolve.results import Path
from mfgsolve.runtime import solver_settings


class Experiments:
    """Simulations at given values of the calibrated parameters, whose stochastic steady state has the masses `rest`."""

    def __init__(self, engine: Engine, values: dict[str, float], rest: np.ndarray) -> None:
        self._engine, self._fixed, self._rest = engine, np.array(list(values.values())), rest

    def _exogenous(self, z: Any) -> np.ndarray:
        return np.append(shock_values(self._engine.primitives, z), self._fixed)

    def _steps(self, horizon: Any, dt: Any, paths: int = 1) -> np.ndarray:
        count = np.ceil(check.positive("horizon", horizon) / check.positive("dt", dt) - 1e-9)
        require_memory(
            {f"horizon={horizon} with dt={dt} and paths={paths}": 30.0 * count * paths},
            "Lower horizon or paths, or raise dt.",
        )
        return np.full(max(int(count), 1), float(dt))

    @solver_settings
    def _path(
        self,
        dates: np.ndarray,
        during: np.ndarray,
        dt: float,
        start: Any,
        batch: bool,
        keep: bool | None,
        fine: bool = False,
    ) -> Path:
        engine, keep = self._engine, not batch if keep is None else keep
        mass = self._rest if start is None else masses_on(engine.grid, engine.primitives.labels, start, "start")
        width = 20 + 3 * sum(engine.primitives.price_widths.values()) + 3 * keep * engine.grid.size
        require_memory(
            {f"{dates.shape[1]} paths of {len(during)} steps": float(width) * dates[..., 0].size},
            "Use fewer, or distributions=False.",
        )
        longest = engine.simulator.longest_step(self._exogenous(None), self._rest)
        if fine:
            longest = min(longest, max(engine.simulator.centred_step(self._exogenous(None), self._rest), longest / 8))
        results, masses = engine.simulator.record(mass, dates, during, np.full(len(during), dt), longest, keep)
        visited = mass[None] if masses is None else masses.reshape(-1, len(mass))[:: 1 + dates[..., 0].size // 200]
        # A large batch is bound to touch the ends of the range, so only more than a rare visit counts.
        extremes = np.quantile(dates, [5e-4, 1 - 5e-4], axis=(0, 1)) if batch and dates.size > 5000 else dates
        engine.warn_if_outside(extremes, visited if np.isfinite(visited).all() else mass[None])
        if not all(np.isfinite(value).all() for value in results.values()):
            raise ConvergenceError(
                "The simulation turned NaN, far from what the network was trained on. Use smaller shocks, "
                "or solve with a wider range.",
                self,
            )
        if not batch:
            dates, results, masses = (
                dates[:, 0],
                {name: value[:, 0] for name, value in results.items()},
                None if masses is None else masses[:, 0],
            )
        return Path(engine.primitives, dt * np.arange(len(dates)), dates, results, engine.grid, masses)

    def simulate(
        self,
        z_values: Any = None,
        dt: float = 0.1,
        start: Any = None,
        *,
        horizon: float | None = None,
        paths: int | None = None,
        seed: int = 0,
        z: Any = None,
        distributions: bool | None = None,
    ) -> Path:
        """Simulate along given or random paths of the shocks. n values give results at n + 1 dates.

        Parameters
        ----------
        z_values
            `z_values[k]` holds from k dt to (k + 1) dt. A list, array or Series; [time, path] for a batch; with several
            shocks, a dict or DataFrame by name.
        start
            The distribution at t = 0. The default is that of the stochastic steady state.
        horizon, paths, seed, z
            In place of `z_values`, draw one path, or a batch of `paths`, that starts at `z`.
        distributions
            Whether to keep the distribution at each date. The default keeps it for a single path.
        """
        dt = check.positive("dt", dt)
        check.require(
            (z_values is None) != (horizon is None),
            "horizon",
            horizon,
            "give either z_values, or a horizon for random shocks",
        )
        if z_values is None:
            count = 1 if paths is None else check.count("paths", paths)
            steps = self._steps(horizon, dt, count)
            dates = self._engine.simulator.shocks.random(
                np.tile(self._exogenous(z), (count, 1)), steps, check.count("seed", seed, 0)
            )
            return self._path(dates, dates[:-1], dt, start, paths is not None, distributions)
        check.require(
            paths is None and z is None, "z_values", "...", "`paths` and `z` are for random shocks; leave them out"
        )
        given, batch = shock_paths(self._engine.primitives, z_values)
        during = np.concatenate([given, np.broadcast_to(self._fixed, (*given.shape[:2], len(self._fixed)))], -1)
        return self._path(np.concatenate([during, during[-1:]]), during, dt, start, batch, distributions)

    def impulse_response(
        self, size: Any, horizon: float = 30.0, *, dt: float = 0.1, start: Any = None, z: Any = None
    ) -> Path:
        """Return levels after the shock jumps by `size` at t = 0, and then decays with no further shocks.

        The economy starts from the distribution `start` and the shock `z`, by default the stochastic steady state. From
        any other state, subtract the path with `size=0` to isolate the response. Several shocks take a dict by name.
        """
        primitives, first = self._engine.primitives, self._exogenous(z)
        first[: len(primitives.shocks)] += shock_values(primitives, size, np.zeros(len(primitives.shocks)), "size")
        return self._path(
            *self._engine.simulator.shocks.decay(first[None], self._steps(horizon, dt)),
            dt,
            start,
            False,
            True,
            fine=True,
        )

    def transition(self, start: Any, horizon: float = 30.0, *, dt: float = 0.1) -> Path:
        """Return the path from a distribution while the shocks stay at their means, as after an MIT shock."""
        dates = np.tile(self._exogenous(None), (len(self._steps(horizon, dt)) + 1, 1, 1))
        return self._path(dates, dates[:-1], dt, start, False, True, fine=True)

    def ergodic_moments(
        self, *, horizon: float = 300.0, paths: int = 32, dt: float = 0.25, seed: int = 0
    ) -> pd.DataFrame:
        """Return each result's mean, standard deviation, correlation with the first shock, and autocorrelation.

        The autocorrelation is at a lag of one unit of time. The first third of each path is discarded.
        """
        table = self.simulate(dt=dt, horizon=horizon, paths=paths, seed=seed).to_pandas()
        table = table[table.index.get_level_values("t") >= horizon / 3]
        shock = table[self._engine.primitives.shocks[0].name].squeeze()
        with np.errstate(all="ignore"):
            lagged = table.corrwith(table.shift(paths * max(round(1 / dt), 1)))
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
        """
        engine = self._engine
        fix = "its code is the whole distribution, so there is nothing to forecast; use a pooled approximation"
        check.require(engine.representation.low.size, "approximation", engine.approximation, fix)
        path = self.simulate(dt=dt, horizon=horizon, seed=seed, distributions=False)
        name = result or next(iter(path))
        shocks = np.column_stack([path[shock.name] for shock in engine.primitives.shocks])
        dates = np.hstack([shocks, np.tile(self._fixed, (len(shocks), 1))])
        pieces = int(np.ceil(dt / engine.simulator.longest_step(dates[0], self._rest)))
        forecasts = check.choose("result", name, forecast(engine, self._rest, dates, dt, pieces))
        return DenHaan(path.t, path[name], forecasts.reshape(path[name].shape))

    @solver_settings
    def euler_errors(self, *, paths: int = 16, dates: int = 20, seed: int = 0) -> np.ndarray:
        """Return relative Euler errors [aggregate state, agent] along random paths, from realised next-step values."""
        counts = check.count("paths", paths), check.count("dates", dates)
        errors = simulated_euler_errors(self._engine, self._exogenous(None), *counts, 10, check.count("seed", seed, 0))
        return np.take_along_axis(errors, np.abs(errors).argmax(-1)[..., None], -1)[..., 0]
