"""The aggregate states from which users start a path, and the balances that they must keep."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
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
from mfgsolve.support.doubts import doubt
from mfgsolve.support.errors import ParameterError

#: A distribution; an equilibrium, with its stocks; or a dict of "distribution" and stocks by name.
Start: TypeAlias = Distribution | Equilibrium | Mapping[str, object] | ArrayLike | None
#: A distribution may miss a balance by this share of its terms, which is then made good.
NEARLY_BALANCED = 2e-3
#: Incomes may miss what prices assume by the first share of their size. A start that misses by no more than the
#: second, as a sample does, is made good.
ADDING_UP, NEARLY_ADDING_UP = 2e-4, 1e-2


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
        if compiled.primitives.risks:
            agents = compiled.agents(grid, at.exogenous, prices)
            gaps[:, count:] = compiled.conditions(agents, at.population, dynamics.control)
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

    @cached_property
    def _incomes(self) -> np.ndarray:
        """What each discrete state adds to the drifts [discrete state, axis], in units of their size.

        It is zero unless prices take the shares of those states as given: no mean reads them, and no shock moves them.
        """
        compiled, at, grid = self.compiled, self.at, self.at.grid
        nothing = np.zeros((grid.states, 1))
        if not grid.axes or not len(at.assumed):
            return nothing
        if np.ptp(gap_slopes(compiled, at)[0].reshape(-1, grid.size // grid.states, grid.states), axis=-1).any():
            return nothing
        exogenous = np.tile(at.exogenous, (2, 1))
        exogenous[1, : len(compiled.primitives.moving)] = compiled.primitives.bounds()[1]
        agents = compiled.agents(grid, exogenous, compiled.prices(exogenous, np.tile(at.assumed, (2, 1))))
        control = np.tile(at.mass @ at.control, (2, grid.size, 1))
        dynamics = compiled.dynamics(agents, control, np.zeros((2, 1, grid.states)))
        if not np.allclose(*dynamics.rates):
            return nothing
        places = at.mass.reshape(-1, grid.states).sum(1)
        drifts = np.tensordot(places, dynamics.drift[0].reshape(-1, grid.states, len(grid.axes)), 1)
        return drifts[:, list(compiled.structure.controlled)] / (np.abs(control[0, 0]).max() + 1e-300)

    def _missing_income(self, masses: np.ndarray) -> float:
        """Return the largest gap between the incomes of some distributions and those that prices assume."""
        changes = (masses - self.at.mass) @ self.at.grid.indicator
        return float(np.abs(changes @ self._incomes).max(initial=0)) if np.abs(changes).max() > 1e-6 else 0.0

    def require_incomes(self, masses: np.ndarray, name: str) -> None:
        """Refuse distributions [date, node] whose incomes prices do not see, so that resources would not add up."""
        if (missing := self._missing_income(masses)) > ADDING_UP:
            usual = np.round(self.at.mass @ self.at.grid.indicator, 3).tolist()
            message = (
                f"{name} has other shares of the discrete states than the stationary {usual}, at which "
                f"{type(self.compiled.primitives.economy).__name__}.prices takes aggregates such as labour or output. "
                f"Resources would not add up, by {missing:.2%}. Keep those shares, or let prices read labour as "
                "population.mean(lambda x: x.pick(levels))."
            )
            doubt(ParameterError(message))

    def required(self, exogenous: np.ndarray, mass: np.ndarray, name: str) -> np.ndarray:
        """Return a user's masses with any small miss made good, or refuse them."""
        if ADDING_UP < self._missing_income(mass[None]) < NEARLY_ADDING_UP:
            grid = self.at.grid
            mass = mass * ((self.at.mass @ grid.indicator) / (mass @ grid.indicator + 1e-300))[grid.state]
            mass = mass / mass.sum()
        self.require_incomes(mass[None], name)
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
