"""Results over time."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mfgsolve.economies.helpers import time_unit
from mfgsolve.economies.spaces import Regime
from mfgsolve.equations.declarations import Declarations
from mfgsolve.equations.preferences import differing_preferences
from mfgsolve.equations.queries import Labels, Table
from mfgsolve.grids.behaviour import Behaviour
from mfgsolve.grids.distribution import Distribution
from mfgsolve.grids.grid import Grid
from mfgsolve.grids.panel import panel
from mfgsolve.grids.results import Results
from mfgsolve.grids.welfare import Welfare, cell_widths, on_grid
from mfgsolve.support import validation as check
from mfgsolve.support.errors import ParameterError

#: A gain is error below these shares of the spread of values: from the same grids as its base, and from others.
ROUNDING, OTHER_GRIDS = 1e-6, 1e-4


class Moment(dict[str, Any]):
    """A path's distribution and stocks at one date. It gives the shocks by name too, though they are not among its
    keys.

    They are kept with the distribution, so a copy with other stocks carries them as well.
    """

    def __missing__(self, name: str) -> float:
        return self["distribution"].shocks[name]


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
        behaviour: Behaviour | None = None,
    ) -> None:
        super().__init__(primitives, exogenous, results, grid)
        self._behaviour = behaviour or self._behaviour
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

    def _around(self, t: float, path: int) -> list[tuple[int, float]]:
        """Return the dates next to a time, each with its weight."""
        check.require(0 <= check.number("t", t) <= self.t[-1] + 1e-9, "t", t, f"give a time from 0 to {self.t[-1]:g}")
        check.require(
            check.count("path", path, 0) < (self.paths or 1), "path", path, f"give less than {self.paths or 1}"
        )
        before, share = divmod(round(float(np.interp(t, self.t, np.arange(len(self.t)))), 9), 1)
        return [(int(before), 1 - share), (int(before) + 1, share)][: 1 + (share > 0)]

    def distribution(self, t: float, path: int = 0) -> Distribution:
        """Return the distribution at time `t`, interpolated between dates."""
        masses = self._kept()
        return self._distribution(np.sum([weight * masses[k, path] for k, weight in self._around(t, path)], 0))

    def state(self, t: float, path: int = 0) -> dict[str, Any]:
        """Return the distribution, the stocks and the shocks at time `t`, as a `start` from which a path goes on."""
        distribution, around, primitives = self.distribution(t, path), self._around(t, path), self._primitives
        dates = self._exogenous[:, path] if self.paths else self._exogenous
        levels = np.sum([weight * dates[k] for k, weight in around], 0)
        distribution.shocks = {
            shock.name: float(dates[around[0][0], i] if isinstance(shock, Regime) else levels[i])
            for i, shock in enumerate(primitives.shocks)
        }
        stocks = zip(primitives.stocks, levels[primitives.stock_slice])
        return Moment(distribution=distribution, **{stock.name: float(level) for stock, level in stocks})

    def _at(
        self, table: Callable[[int, int], tuple[Grid, np.ndarray]], x: Table, state: Labels, t: float, path: int
    ) -> np.ndarray:
        tables = [(weight, *table(k, path)) for k, weight in self._around(t, path)]
        return np.sum([weight * self._read(values, x, state, grid) for weight, grid, values in tables], 0)

    def policy(self, x: Table = None, state: Labels = None, t: float = 0.0, path: int = 0) -> np.ndarray:
        """Return the control at time `t`. The other arguments are those of `Solution.policy`."""

        def table(date: int, path: int) -> tuple[Grid, np.ndarray]:
            grid, dynamics, _ = self._behaviour.decisions(date, path)
            return grid, (self._primitives.stops.own(dynamics.control) if grid.axes else dynamics.rates)[0]

        return self._at(table, x, state, t, path)

    def value(self, x: Table = None, state: Labels = None, t: float = 0.0, path: int = 0) -> np.ndarray:
        """Return the value at time `t`."""
        return self._at(self._behaviour.value, x, state, t, path)

    def thresholds(self, t: float = 0.0, path: int = 0) -> pd.DataFrame:
        """Return what `Equilibrium.thresholds` does, at the date nearest to `t`."""
        return self._thresholds(max(self._around(t, path), key=lambda each: each[1])[0], path)

    def welfare(self, base: Results) -> Welfare:
        """Return what the agents at t = 0 gain from this path, against an equilibrium or another path's start."""
        check.require(isinstance(base, Results), "base", type(base).__name__, "give an Equilibrium or a Path")
        check.require(not self.paths, "paths", self.paths, "a batch has no one start; simulate a single path")
        same = (base._primitives.names, base.labels) == (self._primitives.names, self.labels)
        check.require(same, "base", type(base.economy).__name__, "give a result whose agents have the same states")
        worth = base._behaviour.worth()
        if base.economy != self.economy and (
            method := differing_preferences(base.economy, self.economy, worth is not None)
        ):
            fix = (
                f"its {method} differs from this path's, so their values are in different units; keep preferences fixed"
            )
            raise check.refusal("base", type(base.economy).__name__, fix)
        (grid, ours), (source, theirs) = self._behaviour.value(0, 0), base._behaviour.value(0, 0)
        mass, margin = grid.gather(self._kept()[0, 0], self._grid), cell_widths(grid)
        outside = mass @ ((grid.x < source.ends[0] - margin) | (grid.x > source.ends[1] + margin)).any(-1)
        fix = f"{outside:.1%} of the agents at this path's start lie beyond its limits or range; compare from one start"
        check.require(outside < 1e-3, "base", type(base).__name__, fix)
        worth = None if worth is None else np.array([on_grid(grid, source, table) for table in worth])
        # If the path left that very equilibrium, it has its value on the same grids, whose errors then cancel.
        own = self._behaviour.value_at_rest(base.economy, base._exogenous) if base._converged else None
        error = (ROUNDING if own else OTHER_GRIDS) * float(mass @ np.abs(ours - mass @ ours))
        return Welfare(self._primitives, grid, mass, ours - on_grid(grid, *own or (source, theirs)), worth, error)

    def decomposition(self, result: str) -> pd.DataFrame:
        """Return a result's change from rest by date, with a column for each price, shock or variable that moves alone.

        "control" names the mean control, and "control[0]" the first of several. The columns add up to the total. A
        nonlinear path has their "interaction" too, and the direct effect of a "reform" or of another "start".
        """
        return self._behaviour.causes().table(result, self.t, self.labels)

    def panel(self, agents: int = 1000, *, seed: int = 0, path: int = 0) -> pd.DataFrame:
        """Return the histories of agents who are drawn from the first distribution, with a row for each agent and date.

        The columns are "agent", "t", "state", the continuous states, "control" and "payoff". An agent who dies is
        replaced in its rows, and the column "generation" counts that.
        """
        start = (self._grid, self.distribution(0, path).masses.ravel())
        decisions = functools.partial(self._behaviour.decisions, path=path)
        return panel(
            self._primitives,
            decisions,
            self.t,
            start,
            agents,
            seed,
            lambda date, dt: self._behaviour.surprise(date, path, dt),
        )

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
        table = self._table()
        table.attrs["time"] = time_unit(self.economy)
        return table

    def _table(self) -> pd.DataFrame:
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


class Difference(Path):
    """The mean difference between two batches of paths, with the `standard_errors` of each result by name.

    Examples
    --------
    >>> solution.generalised_response(0.01, horizon=1, dt=0.5, paths=4).standard_errors["K"].shape
    (3,)
    """

    def __init__(self, shocked: Path, calm: Path) -> None:
        gaps = {name: shocked[name] - calm[name] for name in shocked}
        means = {name: each.mean(1).reshape(len(each), -1) for name, each in gaps.items()}
        agents = Behaviour("A difference of paths holds no agents. Use simulate for them.")
        super().__init__(
            calm._primitives, calm.t, (shocked._exogenous - calm._exogenous).mean(1), means, calm._grid, None, agents
        )
        self.standard_errors = {name: each.std(1, ddof=1) / each.shape[1] ** 0.5 for name, each in gaps.items()}

    def __repr__(self) -> str:
        return f"Difference(t=0..{self.t[-1]:g}, results={list(self)})"

    def _kept(self) -> np.ndarray:
        raise ParameterError(self._behaviour.reason)


class Response(Path):
    """Derivatives of the results in the size of a shock, at the times `t`.

    `error` estimates the largest error, as a share of a result's peak at those times.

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
        policy: Callable[[int], np.ndarray],
        error: float,
        behaviour: Behaviour,
    ) -> None:
        super().__init__(primitives, t, exogenous, results, grid, None, behaviour)
        self._policy, self.error = policy, error

    def __repr__(self) -> str:
        return f"Response(t=0..{self.t[-1]:g}, results={list(self)})"

    def _kept(self) -> np.ndarray:
        raise ParameterError("A linear response holds no distributions. Use finite_difference_transition for them.")

    def policy(self, x: Table = None, state: Labels = None, t: float | None = None, path: int = 0) -> np.ndarray:
        """Return the derivative of the control at time `t`, or else with time on the first axis."""
        if t is None:
            return np.array([self._read(self._policy(date), x, state) for date in range(len(self.t))])
        return self._at(lambda date, _: (self._grid, self._policy(date)), x, state, t, path)
