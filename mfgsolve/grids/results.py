"""Results, read by name."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mfgsolve.equations.declarations import Declarations
from mfgsolve.grids.behaviour import Behaviour, threshold_table
from mfgsolve.grids.distribution import Distribution
from mfgsolve.grids.grid import Grid
from mfgsolve.grids.reader import Reader
from mfgsolve.support.errors import suggest


class Results(Reader, Mapping[str, Any]):
    """Aggregates, prices and shocks by name. A result by discrete state has these on its last axis."""

    #: What is known about the agents.
    _behaviour = Behaviour()
    #: Whether this is a stationary equilibrium on converged grids.
    _converged = False

    def __init__(
        self, primitives: Declarations, exogenous: np.ndarray, results: Mapping[str, np.ndarray], grid: Grid
    ) -> None:
        super().__init__(primitives, grid)
        self._by_state = {name for name, value in results.items() if value.shape[-1] > 1}
        self._values = {name: value if name in self._by_state else value[..., 0][()] for name, value in results.items()}
        for i, name in enumerate(primitives.moving):
            self._values.setdefault(name, exogenous[..., i][()])
        self._exogenous = exogenous

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            raise KeyError(f"There is no result {name!r}. {suggest(str(name), self._values)}")
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def _thresholds(self, date: int, path: int) -> pd.DataFrame:
        return threshold_table(self._primitives, lambda: self._behaviour.thresholds(date, path))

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
