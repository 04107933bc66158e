"""Results, read by name."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mfgsolve import validation as check
from mfgsolve.distribution import Distribution
from mfgsolve.equations.primitives import Primitives
from mfgsolve.equations.queries import state_points
from mfgsolve.errors import suggest
from mfgsolve.grid import Grid


class Results(Mapping[str, Any]):
    """Aggregates, prices and shocks by name. A result by discrete state has these on its last axis."""

    def __init__(self, primitives: Primitives, exogenous: np.ndarray, results: Mapping[str, Any], grid: Grid) -> None:
        self.economy, self.labels = primitives.economy, primitives.labels
        self._primitives, self._grid = primitives, grid
        self._by_state = {name for name, value in results.items() if value.shape[-1] > 1}
        self._values = {name: value if name in self._by_state else value[..., 0][()] for name, value in results.items()}
        for i, shock in enumerate(primitives.shocks):
            self._values.setdefault(shock.name, exogenous[..., i][()])

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            raise KeyError(f"There is no result {name!r}. {suggest(str(name), self._values)}")
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def _distribution(self, mass: np.ndarray) -> Distribution:
        return Distribution(
            self._grid.axes, mass.reshape(self._grid.shape), names=self._primitives.names, labels=self.labels
        )


class Equilibrium(Results):
    """An economy at rest: `rest["K"]`, `rest.distribution`, `rest.policy(x, state=0)`."""

    def __init__(
        self,
        primitives: Primitives,
        exogenous: Any,
        results: Mapping[str, Any],
        grid: Grid,
        mass: Any,
        policy: Any,
        value: Any,
    ) -> None:
        super().__init__(primitives, exogenous, results, grid)
        self.distribution = self._distribution(mass)
        self._policy, self._value = policy, value

    def __repr__(self) -> str:
        shown = (f"{name}=[...]" if name in self._by_state else f"{name}={value:.6g}" for name, value in self.items())
        return f"Equilibrium({', '.join(shown)})"

    def _read(self, table: Any, x: Any, state: Any) -> Any:
        points, index, shape = state_points(self._primitives, x, state)
        for name, axis, column in zip(self._primitives.names, self._grid.axes, points.T):
            margin = 1e-4 * (axis[-1] - axis[0])
            outside = column[(column < axis[0] - margin) | (column > axis[-1] + margin)]
            check.require(not outside.size, name, outside[:3], f"stay within [{axis[0]:g}, {axis[-1]:g}]")
        values = table(points, index) if callable(table) else self._grid.interpolation(points, index) @ table
        return values.reshape(shape if values.size == len(points) else (*shape, -1))[()]

    def policy(self, x: Any = None, state: Any = None) -> Any:
        """Return the control at rest, as `Solution.policy` does."""
        return self._read(self._policy, x, state)

    def value(self, x: Any = None, state: Any = None) -> Any:
        """Return the value at rest."""
        return self._read(self._value, x, state)

    def to_pandas(self) -> pd.Series | pd.DataFrame:
        """Return the results as a Series or, if some differ by discrete state, a table with a row for each."""
        return pd.DataFrame(self._values, index=self.labels) if self._by_state else pd.Series(self._values)


class Path(Results):
    """Results in levels at the times `t`. Arrays are [time], or [time, path] for a batch of paths."""

    def __init__(
        self, primitives: Primitives, t: np.ndarray, exogenous: Any, results: Mapping[str, Any], grid: Grid, masses: Any
    ) -> None:
        super().__init__(primitives, exogenous, results, grid)
        self.t, self._masses = t, masses
        #: The number of paths, or None for a single one.
        self.paths = exogenous.shape[1] if exogenous.ndim == 3 else None

    def __repr__(self) -> str:
        return f"Path(t=0..{self.t[-1]:g}, paths={self.paths or 1}, results={list(self)})"

    def _kept(self) -> np.ndarray:
        check.require(self._masses is not None, "distributions", False, "simulate with distributions=True to keep them")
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

    def _statistic(self, name: str, *arguments: Any) -> np.ndarray:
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

    def quantiles(self, name: str, probabilities: Any = (0.1, 0.3, 0.5, 0.7, 0.9)) -> np.ndarray:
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
