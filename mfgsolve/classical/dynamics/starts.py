"""The aggregate states from which users start a path, and the balances that they must keep."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.classical.stationary.market_clearing import Snapshot, gap_slopes
from mfgsolve.equations.declarations import Declarations
from mfgsolve.equations.queries import by_name, exogenous_values
from mfgsolve.equations.records import AggregateState
from mfgsolve.grids.distribution import Distribution, masses_on
from mfgsolve.grids.equilibrium import Equilibrium
from mfgsolve.grids.generator import Dynamics, Generator
from mfgsolve.grids.grid import Grid
from mfgsolve.grids.tilts import Tilts
from mfgsolve.support import validation as check
from mfgsolve.support.errors import ParameterError, warn_user

#: A distribution; an equilibrium, with its stocks; or a dict of "distribution" and stocks by name.
Start: TypeAlias = Distribution | Equilibrium | Mapping[str, object] | ArrayLike | None
#: A distribution may miss a balance by this share of its terms, which is then made good.
NEARLY_BALANCED = 2e-3
#: The gap in a discrete state's share that earns a warning.
OTHER_SHARES = 5e-3


def starting_state(
    primitives: Declarations, grid: Grid, start: Start, mass: np.ndarray, exogenous: np.ndarray, name: str = "start"
) -> tuple[np.ndarray, np.ndarray]:
    """Return the masses and the exogenous vector of a start. What it leaves out is taken from those given."""
    stocks, named = [stock.name for stock in primitives.stocks], by_name(start)
    if isinstance(start, Equilibrium):
        exogenous = exogenous_values(primitives, {k: v for k, v in start.stocks.items() if k in stocks}, exogenous)
    elif named is not None and ((grid.axes and isinstance(start, Mapping)) or set(named) & {"distribution", *stocks}):
        levels = {key: value for key, value in named.items() if key != "distribution"}
        for key in levels:
            check.choose(name, key, dict.fromkeys(["distribution", *stocks]))
        carried = getattr(named.get("distribution"), "shocks", {})
        levels |= {shock.name: carried[shock.name] for shock in primitives.shocks if shock.name in carried}
        start, exogenous = named.get("distribution"), exogenous_values(primitives, levels, exogenous, name)  # type: ignore[assignment, arg-type]
    return mass if start is None else masses_on(grid, primitives.labels, start, name, primitives.states), exogenous


class Balances:
    """The conditions that restrict the distribution, such as "bonds held equal bonds issued", on one grid.

    Near the stationary equilibrium each is `table` @ masses + `slopes` @ exogenous + a constant. `leaks` are
    the rates of change that the grid's error gives them at rest, which do not count as a miss.
    """

    def __init__(self, compiled: CompiledEconomy, at: Snapshot, leaks: np.ndarray | float = 0.0) -> None:
        self.compiled, self.at, self.leaks = compiled, at, leaks
        self.rows = [compiled.moment_count + i for i in compiled.structure.balances]
        self.table, self.slopes = np.zeros((0, at.grid.size)), np.zeros((0, len(at.exogenous)))
        if self.rows:
            self.table, self.slopes = (part[self.rows] for part in gap_slopes(compiled, at)[:2])
            self.constant = (
                self.gaps(at.exogenous[None], at.mass[None])[0] - self.table @ at.mass - self.slopes @ at.exogenous
            )
        self.tilts = Tilts(at.grid, self.table, at.mass)

    def gaps(self, exogenous: np.ndarray, masses: np.ndarray) -> np.ndarray:
        """Return the conditions, [aggregate state, balance]."""
        at, count = self.at, len(masses)
        assumed, control = np.tile(at.assumed, (count, 1)), np.tile(at.control, (count, 1, 1))
        if moments := self.compiled.moment_count:
            assumed[:, :moments] += self.compiled.gaps(at.grid, exogenous, assumed, masses, control)[:, :moments]
        return self.compiled.gaps(at.grid, exogenous, assumed, masses, control)[:, self.rows]

    def conditions(self, at: AggregateState, prices: np.ndarray, dynamics: Dynamics) -> np.ndarray:
        """Return the conditions [aggregate state, variable], with each balance replaced by its rate of change."""
        compiled, grid, count = self.compiled, self.at.grid, self.compiled.moment_count
        assumed = np.hstack([np.tile(self.at.assumed[:count], (len(prices), 1)), compiled.primitives.solved_in(prices)])
        assumed[:, :count] += compiled.gaps(grid, at.exogenous, assumed, at.population, dynamics.control)[:, :count]
        gaps = compiled.gaps(grid, at.exogenous, assumed, at.population, dynamics.control)
        stocks = gaps[:, len(self.at.assumed) :] @ self.slopes[:, compiled.primitives.stock_slice].T
        gaps[:, self.rows] = Generator(grid, dynamics).forward(at.population) @ self.table.T + stocks - self.leaks
        return gaps[:, count:]

    def restored(self, exogenous: np.ndarray, masses: np.ndarray, *, exactly: bool = True) -> np.ndarray:
        """Return the nearest masses, in relative entropy, that keep the balances: those tilted exponentially.

        Unless it is asked `exactly`, it takes the conditions to be linear, and calls no TensorFlow.
        """
        if not self.rows:
            return masses
        gaps = (
            self.gaps(exogenous, masses)
            if exactly
            else masses @ self.table.T + exogenous @ self.slopes.T + self.constant
        )
        return self.tilts.tilted(masses, masses @ self.table.T - gaps)

    def required(self, exogenous: np.ndarray, mass: np.ndarray, name: str) -> np.ndarray:
        """Return a user's masses with any small miss made good, or refuse them."""
        if not self.rows:
            return mass
        gaps = self.gaps(exogenous[None], mass[None])[0]
        for i, gap, size in zip(self.compiled.structure.balances, gaps, self.tilts.sizes):
            if not abs(gap) < NEARLY_BALANCED * size:
                raise ParameterError(
                    f"{name} does not clear the market of {self.compiled.primitives.defined[i]!r}: its condition is "
                    f"{gap:.4g}, not zero, and no price can change what agents already hold. Give a distribution that "
                    "holds exactly the bonds, or other assets, that are in supply."
                )
        return self.restored(exogenous[None], mass[None])[0]


def warn_of_shares(compiled: CompiledEconomy, at: Snapshot, mass: np.ndarray) -> None:
    """Warn of a start whose shares of the discrete states are not the stationary ones, if no aggregate reads them."""
    grid = at.grid
    shares, usual = mass @ grid.indicator, at.mass @ grid.indicator
    if not grid.axes or np.abs(shares - usual).max() < OTHER_SHARES or not len(at.assumed):
        return
    tables = gap_slopes(compiled, at)[0].reshape(-1, grid.size // grid.states, grid.states)
    if not np.ptp(tables, axis=-1).any():
        warn_user(
            f"The start has the shares {np.round(shares, 3).tolist()} of the discrete states, but "
            f"{type(compiled.primitives.economy).__name__}.prices does not read them, and takes aggregates such as "
            f"labour or output at the stationary {np.round(usual, 3).tolist()}. Resources will not add up. Start "
            "from those "
            "shares, or let prices read labour as population.mean(lambda x: x.pick(levels)).",
            UserWarning,
        )
