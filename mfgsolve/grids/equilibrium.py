"""An economy at rest, and the experiments on its agents."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mfgsolve.equations.declarations import Declarations
from mfgsolve.equations.queries import Labels, Table
from mfgsolve.grids.behaviour import Behaviour
from mfgsolve.grids.grid import Grid
from mfgsolve.grids.panel import panel
from mfgsolve.grids.paths import Path
from mfgsolve.grids.reader import Values
from mfgsolve.grids.results import Instant
from mfgsolve.support import validation as check
from mfgsolve.support.errors import ParameterError
from mfgsolve.support.memory import require_memory


class AgentsAtRest(Behaviour):
    """Agents who can be put through experiments at fixed prices. The arguments are those of `Equilibrium`'s methods."""

    def mpc(self, horizon: float, amount: float) -> tuple[np.ndarray, float]:
        """Return the MPC at each node of the equilibrium's grid, and its mean."""
        raise ParameterError(self.reason)

    def mpcs(self, periods: int, period: float, amount: float, announced: int) -> np.ndarray:
        """Return the mean MPC in each period."""
        raise ParameterError(self.reason)

    def respond(self, prices: Mapping[str, ArrayLike], dt: float) -> Path:
        """Return the path along given prices."""
        raise ParameterError(self.reason)


class Equilibrium(Instant):
    """An economy at rest: `rest["K"]`, `rest.distribution`, `rest.policy(x, state=0)`.

    `error` is the estimated relative error of finite differences on converged grids, and None for any other
    equilibrium.

    Examples
    --------
    >>> round(solution.steady_state().distribution.gini(), 2)
    0.3
    """

    _behaviour: AgentsAtRest = AgentsAtRest()

    def __init__(
        self,
        primitives: Declarations,
        exogenous: np.ndarray,
        results: Mapping[str, np.ndarray],
        grid: Grid,
        mass: np.ndarray,
        policy: Values,
        value: Values,
        agents: AgentsAtRest,
        error: float | None = None,
    ) -> None:
        super().__init__(primitives, exogenous, results, grid)
        self.distribution = self._distribution(mass)
        self._behaviour = agents
        self._policy, self._value, self.error = policy, value, error
        self._converged = error is not None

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

    def thresholds(self) -> pd.DataFrame:
        """Return a row for each end of a region in which agents stop.

        The columns are the number of the "stop", the discrete "state", the "side" on which it is taken ("above" or
        "below"), the "threshold", and the "target" to which agents move from there. With two continuous states the
        threshold is that of the one whose best level is chosen, or else of the first, at many levels of the other.

        Examples
        --------
        >>> mfg.stationary_equilibrium(mfg.MenuCosts()).thresholds()["side"].tolist()
        ['below', 'above']
        """
        return self._thresholds(0, 0)

    def mpc(
        self, x: Table = None, state: Labels = None, *, horizon: float = 0.25, amount: float = 0.0
    ) -> float | np.ndarray:
        """Return the share of a surprise gift that is consumed within `horizon`, at fixed prices.

        Without states it is the mean over agents. With only `state`, it is the mean in each of those discrete states.
        `amount` is in units of consumption, and zero gives the marginal propensity.

        Examples
        --------
        >>> rest = mfg.stationary_equilibrium(mfg.Hank())
        >>> round(rest.mpc(horizon=1.0), 2), rest.mpc([0.0, 5.0], state=0, horizon=1.0).round(2)
        (0.17, array([0.99, 0.07]))
        """
        table, mean = self._behaviour.mpc(check.positive("horizon", horizon), check.not_negative("amount", amount))
        if x is None and state is not None:
            masses = self.distribution.masses.reshape(-1, self._grid.states)
            means = np.sum(masses * table.reshape(masses.shape), 0) / masses.sum(0)
            return self._read(lambda _, index: means[index], self._grid.ends[0].squeeze(), state)
        return mean if x is None else self._read(table, x, state)

    def mpcs(self, periods: int = 20, *, period: float = 0.25, amount: float = 0.0, announced: int = 0) -> pd.Series:
        """Return the mean share of a gift that is consumed in each period, by the time at which that begins.

        Agents learn of the gift now, and get it after `announced` periods. These are the intertemporal MPCs of
        Auclert, Rognlie and Straub (2024).

        Examples
        --------
        >>> mfg.stationary_equilibrium(mfg.Hank()).mpcs(3, period=1.0, announced=1).round(2).tolist()
        [0.13, 0.14, 0.09]
        """
        periods, period = check.count("periods", periods), check.positive("period", period)
        shares = self._behaviour.mpcs(
            periods, period, check.not_negative("amount", amount), check.count("announced", announced, 0)
        )
        return pd.Series(shares, pd.Index(np.round(period * np.arange(periods), 12), name="t"), name="mpc")

    def respond(self, prices: Mapping[str, ArrayLike], *, dt: float = 0.1) -> Path:
        """Return the path of agents who foresee given prices, which need not clear markets.

        `prices` has the levels of any prices, variables or shocks by name, each held from k dt to (k + 1) dt. All
        others stay at rest, even if they are formulas of these, and so does everything afterwards.

        Examples
        --------
        >>> rest = mfg.stationary_equilibrium(mfg.Hank())
        >>> bool(rest.respond({"r": [rest["r"] + 0.01] * 4}, dt=0.25)["C"][0] < rest["C"])
        True
        """
        return self._behaviour.respond(prices, check.positive("dt", dt))

    def panel(self, agents: int = 1000, horizon: float = 10.0, *, dt: float = 0.25, seed: int = 0) -> pd.DataFrame:
        """Return the histories of agents who are drawn from the distribution, as `Path.panel` does.

        Examples
        --------
        >>> list(solution.steady_state().panel(agents=5, horizon=1))
        ['agent', 't', 'state', 'a', 'control', 'payoff']
        """
        count = np.ceil(check.positive("horizon", horizon) / check.positive("dt", dt) - 1e-9)
        require_memory({f"horizon={horizon} with dt={dt}": 30.0 * count}, "Raise dt.")
        decisions, start = self._behaviour.decisions(0, 0), (self._grid, self.distribution.masses.ravel())
        return panel(
            self._primitives, lambda _: decisions, np.round(dt * np.arange(count + 1), 12), start, agents, seed
        )
