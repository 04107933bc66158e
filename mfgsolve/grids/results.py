"""Results, read by name."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mfgsolve.equations.declarations import Declarations
from mfgsolve.equations.queries import Labels, Table, state_points
from mfgsolve.grids.distribution import Distribution
from mfgsolve.grids.grid import Grid
from mfgsolve.support import validation as check
from mfgsolve.support.errors import ParameterError, suggest

#: Values at the nodes of a grid, or a function of continuous and discrete states.
Reader = np.ndarray | Callable[[np.ndarray, np.ndarray], np.ndarray]


class Results(Mapping[str, Any]):
    """Aggregates, prices and shocks by name. A result by discrete state has these on its last axis."""

    def __init__(
        self, primitives: Declarations, exogenous: np.ndarray, results: Mapping[str, np.ndarray], grid: Grid
    ) -> None:
        self.economy, self.labels = primitives.economy, primitives.labels
        self._primitives, self._grid = primitives, grid
        self._by_state = {name for name, value in results.items() if value.shape[-1] > 1}
        self._values = {name: value if name in self._by_state else value[..., 0][()] for name, value in results.items()}
        for i, name in enumerate(primitives.moving):
            self._values.setdefault(name, exogenous[..., i][()])
        self._exogenous = exogenous

    def __getstate__(self) -> dict[str, object]:
        # What an economy declares may hold functions, which do not pickle, and is found again from the economy.
        return {**vars(self), "_primitives": (self._primitives.parameters, self._primitives.methods)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _primitives=Declarations(state["economy"], *state["_primitives"]))

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            raise KeyError(f"There is no result {name!r}. {suggest(str(name), self._values)}")
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def _read(self, table: Reader, x: Table, state: Labels) -> np.ndarray:
        points, index, shape = state_points(self._primitives, x, state)
        for name, axis, column in zip(self._primitives.names, self._grid.axes, points.T):
            margin = 1e-4 * (axis[-1] - axis[0])
            outside = column[(column < axis[0] - margin) | (column > axis[-1] + margin)]
            check.require(not outside.size, name, outside[:3], f"stay within [{axis[0]:g}, {axis[-1]:g}]")
        values = table(points, index) if callable(table) else self._grid.interpolation(points, index) @ table
        return values.reshape(shape if values.size == len(points) else (*shape, -1))[()]

    def _distribution(self, mass: np.ndarray) -> Distribution:
        return Distribution(
            self._grid.axes, mass.reshape(self._grid.shape), names=self._primitives.names, labels=self.labels
        )


class Instant(Results):
    """Results that have no dates."""

    def __repr__(self) -> str:
        shown = (f"{name}=[...]" if name in self._by_state else f"{name}={value:.6g}" for name, value in self.items())
        return f"{type(self).__name__}({', '.join(shown)})"

    def to_pandas(self) -> pd.Series | pd.DataFrame:
        """Return the results as a Series or, if some differ by discrete state, a table with a row for each."""
        return pd.DataFrame(self._values, index=self.labels) if self._by_state else pd.Series(self._values)


class Shift(Instant):
    """How far risk moves each result at rest: `effect["K"]`. `reliable` says whether a first-order effect holds.

    Examples
    --------
    >>> mfg.risk_effect(mfg.Aiyagari()).reliable
    True
    """

    def __init__(self, primitives: Declarations, results: Mapping[str, np.ndarray], grid: Grid, reliable: bool) -> None:
        super().__init__(primitives, 0 * primitives.centre, results, grid)
        self.reliable = reliable


class Equilibrium(Instant):
    """An economy at rest: `rest["K"]`, `rest.distribution`, `rest.policy(x, state=0)`.

    `error` is the estimated relative error of finite differences on converged grids, and None for any other
    equilibrium.

    Examples
    --------
    >>> round(solution.steady_state().distribution.gini(), 2)
    0.3
    """

    def __init__(
        self,
        primitives: Declarations,
        exogenous: np.ndarray,
        results: Mapping[str, np.ndarray],
        grid: Grid,
        mass: np.ndarray,
        policy: Reader,
        value: Reader,
        error: float | None = None,
    ) -> None:
        super().__init__(primitives, exogenous, results, grid)
        self.distribution = self._distribution(mass)
        self._policy, self._value, self.error = policy, value, error

    @property
    def stocks(self) -> dict[str, float]:
        """The levels of the stocks."""
        levels = self._exogenous[self._primitives.stock_slice]
        return {stock.name: float(level) for stock, level in zip(self._primitives.stocks, levels)}

    def policy(self, x: Table = None, state: Labels = None) -> np.ndarray:
        """Return the control at rest, as `Solution.policy` does."""
        return self._read(self._policy, x, state)

    def value(self, x: Table = None, state: Labels = None) -> np.ndarray:
        """Return the value at rest."""
        return self._read(self._value, x, state)


class Path(Results):
    """Results in levels at the times `t`. Arrays are [time], or [time, path] for a batch of paths.

    Examples
    --------
    >>> solution.simulate([0.01, 0.01, 0.0], dt=0.5).t
    array([0. , 0.5, 1. , 1.5])
    """

    def __init__(
        self,
        primitives: Declarations,
        t: np.ndarray,
        exogenous: np.ndarray,
        results: Mapping[str, np.ndarray],
        grid: Grid,
        masses: np.ndarray | None,
    ) -> None:
        super().__init__(primitives, exogenous, results, grid)
        # Rounded, so that a date such as 0.3 can be looked up as it is typed.
        self.t, self._masses = np.array([float(f"{date:.12g}") for date in t]), masses
        #: The number of paths, or None for a single one.
        self.paths = exogenous.shape[1] if exogenous.ndim == 3 else None

    def __repr__(self) -> str:
        return f"Path(t=0..{self.t[-1]:g}, paths={self.paths or 1}, results={list(self)})"

    def _kept(self) -> np.ndarray:
        check.require(self._masses is not None, "distributions", False, "simulate with distributions=True to keep them")
        assert self._masses is not None
        return self._masses if self.paths else self._masses[:, None]

    def distribution(self, t: float, path: int = 0) -> Distribution:
        """Return the distribution at time `t`, interpolated between dates."""
        masses = self._kept()
        check.require(0 <= check.number("t", t) <= self.t[-1] + 1e-9, "t", t, f"give a time from 0 to {self.t[-1]:g}")
        check.require(check.count("path", path, 0) < masses.shape[1], "path", path, f"give less than {masses.shape[1]}")
        position = float(np.interp(t, self.t, np.arange(len(self.t))))
        before = min(int(position), len(self.t) - 2)
        return self._distribution(
            np.array([before + 1 - position, position - before]) @ masses[before : before + 2, path]
        )

    def state(self, t: float, path: int = 0) -> dict[str, Distribution | float]:
        """Return the distribution and the stocks at time `t`, as a `start` for another path."""
        distribution, stocks = self.distribution(t, path), self._primitives.stocks
        levels = (self._exogenous[:, path] if self.paths else self._exogenous)[:, self._primitives.stock_slice]
        return {"distribution": distribution} | {
            s.name: float(np.interp(t, self.t, v)) for s, v in zip(stocks, levels.T)
        }

    def _statistic(self, name: str, *arguments: float | str) -> np.ndarray:
        values = np.array(
            [[getattr(self._distribution(mass), name)(*arguments) for mass in date] for date in self._kept()]
        )
        return values if self.paths else values[:, 0]

    def gini(self, of: int | str = 0) -> np.ndarray:
        """Return the Gini coefficient at each date."""
        return self._statistic("gini", of)

    def top_share(self, fraction: float, of: int | str = 0) -> np.ndarray:
        """Return the share of the top `fraction` of agents at each date."""
        return self._statistic("top_share", fraction, of)

    def quantiles(self, name: str, probabilities: ArrayLike = (0.1, 0.3, 0.5, 0.7, 0.9)) -> np.ndarray:
        """Return quantiles of a result across paths, [time, probability]."""
        check.require(self.paths, "paths", self.paths, "simulate a batch of paths to get quantiles")
        return np.moveaxis(np.quantile(self[name], np.atleast_1d(probabilities), axis=1), 0, 1)

    def to_pandas(self) -> pd.DataFrame:
        """Return a table indexed by time, and by path for a batch. Results by discrete state get a column for each."""
        index = pd.Index(self.t, name="t")
        if self.paths:
            index = pd.MultiIndex.from_product([self.t, range(self.paths)], names=["t", "path"])
        if not self._by_state:
            return pd.DataFrame({name: value.ravel() for name, value in self.items()}, index=index)
        blocks = {
            name: pd.DataFrame(
                value.reshape(len(index), -1),
                index,
                pd.Index(self.labels if name in self._by_state else [""], tupleize_cols=False),
            )
            for name, value in self.items()
        }
        return pd.concat(blocks, axis=1)


class Response(Path):
    """Derivatives of the results in the size of a shock, at the times `t`.

    `error` estimates the largest error, as a share of a result's peak.

    Examples
    --------
    >>> mfg.linear_response(mfg.KrusellSmith(), horizon=1, dt=0.5).policy([1.0, 5.0], state=0).shape
    (3, 2)
    """

    def __init__(
        self,
        primitives: Declarations,
        t: np.ndarray,
        exogenous: np.ndarray,
        results: Mapping[str, np.ndarray],
        grid: Grid,
        policy: np.ndarray,
        error: float,
    ) -> None:
        super().__init__(primitives, t, exogenous, results, grid, None)
        self._policy, self.error = policy, error

    def __repr__(self) -> str:
        return f"Response(t=0..{self.t[-1]:g}, results={list(self)})"

    def _kept(self) -> np.ndarray:
        raise ParameterError("A linear response holds no distributions. Use finite_difference_transition for them.")

    def policy(self, x: Table = None, state: Labels = None) -> np.ndarray:
        """Return the derivative of the control, with time on the first axis. The arguments are `Solution.policy`'s."""
        return np.array([self._read(table, x, state) for table in self._policy])
