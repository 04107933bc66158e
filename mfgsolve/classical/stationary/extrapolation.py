"""Stationary equilibria on nested grids, extrapolated to the limit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import maximum_filter

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.classical.dynamics.fixed_prices import RestingAgents
from mfgsolve.classical.stationary.corrected_slopes import corrected_plan
from mfgsolve.classical.stationary.market_clearing import GridEquilibrium
from mfgsolve.grids.equilibrium import Equilibrium
from mfgsolve.grids.grid import Grid, richardson


@dataclass
class Extrapolation:
    """One equilibrium, or two on nested grids whose first-order errors cancel. Tables are on the first's grid.

    `error` estimates the largest relative error that is left, if it has been measured, from the same extrapolation on
    `coarser` grids.
    """

    compiled: CompiledEconomy
    nested: list[GridEquilibrium]
    error: float | None = None
    coarser: Extrapolation | None = None

    @property
    def grid(self) -> Grid:
        """The coarsest grid."""
        return self.nested[0].grid

    def table(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """Extrapolate values at the nodes. Beside a natural limit they do not converge, and the finer grid's stand."""
        tables = [each.grid.sample(part, self.grid) for each, part in zip(self.nested, parts)]
        wild = (tables[0] * tables[-1] > 0) & (np.abs(tables[0]) > 1.5 * np.abs(tables[-1]))
        # Where a table passes through zero, a large ratio means nothing.
        wild &= (tables[0].min(0) * tables[0].max(0) >= 0) | (np.abs(tables[0]) > np.median(np.abs(tables[0]), 0))
        return np.where(wild, tables[-1], richardson(tables))

    @cached_property
    def mass(self) -> np.ndarray:
        """The stationary masses."""
        masses = [self.grid.gather(each.mass, each.grid) for each in self.nested]
        mass = richardson(masses)
        if len(self.grid.axes) > 1 and mass.min() < 0:
            # Where the grids differ by more than half, extrapolation would go below zero, and is made in ratios.
            mass = np.where(masses[0] > masses[1], masses[1] ** 2 / (masses[0] + 1e-300), mass)
            mass = self._with_means(mass, richardson(masses))
        elif mass.min() < 0:
            mass = self._with_means(np.maximum(mass, 0), mass)
        mass = np.maximum(mass, 0)
        return mass / mass.sum()

    def _with_means(self, mass: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Return masses tilted to have the shares of the discrete states, and the means, of others."""
        table = np.hstack([self.grid.indicator, self.grid.x / self.grid.spans])
        return mass * (1 + table @ np.linalg.lstsq(table.T * mass @ table, (wanted - mass) @ table)[0])

    @cached_property
    def control(self) -> np.ndarray:
        """The control, [node, control]."""
        if len(self.nested) == 1:
            return self.nested[0].dynamics.control[0]
        with np.errstate(all="ignore"):
            parts = [self.compiled.centred(e.grid, e.agents, e.plan.value, e.dynamics.control)[0] for e in self.nested]
        return self.table(parts)

    @cached_property
    def _second_order(self) -> list[np.ndarray]:
        """With two controlled states, the control from second-order slopes: the finer grid's, and the extrapolated.

        The slopes are extrapolated, not the control, which may have kinks. Limits keep the upwind control.
        """
        if len(self.compiled.structure.controlled) < 2 or len(self.nested) < 2:
            return []
        grid, tables = self.grid, []
        for each in self.nested:
            agent = self.compiled.agents(each.grid, self.exogenous[None], self.prices[None])
            if (found := corrected_plan(self.compiled, each, agent)) is None:
                return []
            value = found[0].value[0]
            derivatives = np.hstack([each.grid.slopes(value), each.grid.differences(value)[2]])
            tables.append(each.grid.sample(derivatives, grid))
        agent = self.compiled.agents(grid, self.exogenous[None], self.prices[None])
        states = self.compiled.primitives.states
        held = np.isinf(grid.below) | (np.isinf(grid.above) & [state.upper != "open" for state in states])
        with np.errstate(all="ignore"):
            both = np.array([tables[1], (4 * tables[1] - tables[0]) / 3])
            controls = self.compiled.respond(self.compiled.valued(agent, self.value[None]), *np.split(both, 2, -1))[0]
        return list(np.where(held.any(-1, keepdims=True) | ~np.isfinite(controls), self.control, controls))

    @property
    def policy(self) -> np.ndarray:
        """The best estimate of the control, which with two controlled states takes some seconds more."""
        return self._second_order[-1] if self._second_order else self.control

    @cached_property
    def value(self) -> np.ndarray:
        """The value."""
        return self.table([each.plan.value[0] for each in self.nested])

    @cached_property
    def slope(self) -> np.ndarray:
        """The marginal values, [node, state]."""
        upwind = self.table([each.plan.slope[0] for each in self.nested])
        central = self.grid.slopes(self.value)
        return np.where((central * upwind > 0) | ~np.array(self.compiled.structure.signs, bool), central, upwind)

    @cached_property
    def prices(self) -> np.ndarray:
        """The vector of prices."""
        return richardson([each.prices for each in self.nested])

    @cached_property
    def assumed(self) -> np.ndarray:
        """The moments in the prices, and the solved variables."""
        return richardson([each.assumed for each in self.nested])

    @cached_property
    def exogenous(self) -> np.ndarray:
        """The exogenous vector, with the stocks at their stationary levels."""
        return richardson([each.exogenous for each in self.nested])

    def doubt(self) -> np.ndarray:
        """Return a bound on the policy's error [node, control], if halving the cells at least halves that error.

        A second-order policy has the size of its extrapolation. Any other has the gap to the coarser one, at its
        largest among a node's neighbours, since it may cross zero. That is no bound where the finest grid holds a state
        still away from its ends: the error sticks there too.
        """
        if self._second_order:
            return np.abs(np.subtract(*self._second_order))
        if self.coarser is None:
            return np.zeros_like(self.control)
        finest, axes = self.nested[-1], list(self.compiled.structure.controlled)
        stuck = (finest.dynamics.drift[0] == 0) & np.isfinite(finest.grid.above + finest.grid.below)
        stuck = finest.grid.sample(1.0 * stuck[:, axes].any(-1, keepdims=True), self.grid) > 0.5
        return np.where(stuck, np.inf, self.apart(self.control, self.coarser.control))

    def apart(self, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        """Return the gap between a table and the same on `coarser` grids, at its largest among a node's neighbours."""
        assert self.coarser is not None
        grid = self.coarser.grid
        gaps = np.abs(self.grid.sample(ours, grid) - theirs).reshape(*grid.shape, -1)
        return grid.sample(maximum_filter(gaps, (3,) * len(grid.axes) + (1, 1)).reshape(grid.size, -1), self.grid)

    def distance(self, coarser: Extrapolation) -> float:
        """Return the largest relative gap to the same on coarser grids: in an aggregate, or the policy's mean one."""
        stocks = self.compiled.primitives.stock_slice
        moves = np.append(self.assumed - coarser.assumed, (self.exogenous - coarser.exogenous)[stocks])
        own = self.compiled.primitives.stops.own
        control = own(self.grid.sample(self.control, coarser.grid))
        size = np.maximum(coarser.mass @ np.abs(control), 0.1 * np.abs(control).mean()) + 1e-300
        policy = coarser.mass @ np.abs(control - own(coarser.control)) / size
        means = self.mass @ self.grid.x - coarser.mass @ coarser.grid.x
        gaps = (
            np.abs(moves) / self.nested[0].scale,
            policy,
            np.abs(means) / (self.mass @ np.abs(self.grid.x) + 1e-3 * self.grid.spans),
        )
        stopping = np.abs(self.stop_rates() - coarser.stop_rates()) / (self.stop_rates() + self.compiled.primitives.rho)
        return float(np.max(np.concatenate([*gaps, stopping])))

    def stop_rates(self) -> np.ndarray:
        """Return the rate at which agents take each stop."""
        places = self.compiled.primitives.stops.hazards
        return richardson([each.mass @ each.dynamics.control[0][:, places] for each in self.nested])

    def results(self) -> dict[str, np.ndarray]:
        """Return aggregates and prices by name."""
        named = [self.compiled.results(each.agents, each.mass[None], each.dynamics.control) for each in self.nested]
        return {name: richardson([each[name][0] for each in named]) for name in named[0]}

    def equilibrium(self) -> Equilibrium:
        """Return the result as users read it."""
        policy = self.compiled.primitives.stops.own(self.policy) if self.grid.axes else self.nested[0].dynamics.rates[0]
        coarser = self.coarser.nested[0] if self.coarser else None
        return Equilibrium(
            self.compiled.primitives,
            self.exogenous,
            self.results(),
            self.grid,
            self.mass,
            policy,
            self.value,
            RestingAgents(self.compiled, self.nested, self.policy, self.value, coarser),
            self.error,
        )
