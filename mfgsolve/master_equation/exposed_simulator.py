"""The simulator of agents whom aggregate shocks move."""

from __future__ import annotations

import numpy as np
import tensorflow as tf

from mfgsolve.equations.compilation import on_arrays
from mfgsolve.equations.exposure import Odds, Stakes
from mfgsolve.equations.records import AggregateState
from mfgsolve.equations.shocks import ShockPath
from mfgsolve.grids.transport import carried, turned
from mfgsolve.master_equation.common_risk import CommonRisk, Instant
from mfgsolve.master_equation.simulator import Simulator
from mfgsolve.master_equation.temporary_equilibrium import TemporaryEquilibrium
from mfgsolve.support import validation as check

#: A jump of a Brownian motion is cut into parts in which a typical agent's state changes by this share of its spread.
LARGEST_PART, MOST_PARTS = 0.05, 20
#: A surprise below this share of a shock's range is rounding.
ROUNDING = 1e-7


class ExposedSimulator(Simulator):
    """Each surprise in the shocks carries the masses along."""

    TRACED = (*Simulator.TRACED, "emulated")  # type: ignore[assignment]

    def __init__(self, temporary: TemporaryEquilibrium) -> None:
        super().__init__(temporary)
        assert temporary.primitives.risks is not None
        self.risks = temporary.primitives.risks
        self._members, self._stakes = on_arrays(self._members_graph), on_arrays(self._stakes_graph)
        # Unless agents choose positions, or methods read how variables move, exposure matters only as shocks strike.
        self.emulated = not (temporary.structure.position or self.risks.read)
        if not self.emulated:
            self._plain = lambda *arrays: self._members(*arrays)[0]

    def _instant(self, exogenous: tf.Tensor, population: tf.Tensor) -> Instant:
        return CommonRisk(self.temporary)(self.temporary.clear_markets(AggregateState(exogenous, population)))

    def _graph(self, exogenous: tf.Tensor, population: tf.Tensor) -> tuple[tf.Tensor, ...]:
        return super()._graph(exogenous, population) if self.emulated else self._members_graph(exogenous, population)[0]

    def _members_graph(self, exogenous: tf.Tensor, population: tf.Tensor) -> tuple[tuple[tf.Tensor, ...], Stakes]:
        instant = self._instant(exogenous, population)
        return self._flows_of(instant.state, instant.dynamics), instant.stakes

    def _stakes_graph(self, *arrays: tf.Tensor) -> tuple[Stakes, Odds]:
        (x, indicator, exogenous, population), common = arrays, CommonRisk(self.temporary)
        instant = self._instant(exogenous, population)
        return common.stakes(instant, common.agents(instant, x, indicator)), instant.odds

    def require_plain(self, method: str, instead: str) -> None:
        fix = f"{method} cannot follow positions, or results that read how variables move; use {instead}"
        check.require(self.emulated, "economy", type(self.temporary.primitives.economy).__name__, fix)

    def members(self, state: AggregateState) -> Stakes:
        """Return the stakes of the agents at the nodes."""
        return self._members(state.exogenous[:, None], self.representation.represent(state.population))[1]

    def stakes(self, x: np.ndarray, discrete: np.ndarray, state: AggregateState) -> tuple[Stakes, Odds]:
        """Return those of agents [aggregate state, point], and how they weigh the shocks."""
        population = self.representation.represent(state.population)
        return self._stakes(x, np.eye(self.grid.states)[discrete], state.exogenous[:, None], population)

    def news(self, before: np.ndarray, exogenous: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the innovations [path, noise] and the arrivals [path, arrival] that lead to some exogenous vectors."""
        volatility = np.zeros_like(before)
        volatility[:, : self.shocks.count] = self.shocks.local(before)[1]
        surprised = (volatility != 0) & (
            np.abs(exogenous - before) > ROUNDING * (self.baseline.high - self.baseline.low)
        )
        innovations = np.divide(exogenous - before, volatility, np.zeros_like(before), where=surprised)
        return innovations[:, self.risks.noises], self.risks.landed(exogenous, before)

    def moved(self, masses: np.ndarray, stakes: Stakes, innovations: np.ndarray, landed: np.ndarray) -> np.ndarray:
        """Return masses after some innovations [path, noise], and the arrivals [path, arrival] that have `landed`."""
        if innovations.any():
            masses = carried(self.grid, masses, np.sum(stakes.loadings * innovations[:, None], -1))
        for j in np.flatnonzero(landed.any(0)):
            turns, hit = np.split(stakes.turns, landed.shape[1], -1)[j], landed[:, j, None]
            masses = turned(self.grid, masses, hit * stakes.leaps[..., j], hit[..., None] * turns)
        return masses

    def struck(self, state: AggregateState, exogenous: np.ndarray) -> AggregateState:
        innovations, landed = self.news(state.exogenous, exogenous)
        if not (innovations.any() or landed.any()):
            return super().struck(state, exogenous)
        return self.balanced(exogenous, self.moved(state.population, self.members(state), innovations, landed))

    def _surprised(self, path: ShockPath, step: int, state: AggregateState) -> np.ndarray:
        expected, count = state.exogenous.copy(), self.shocks.count
        expected[:, :count] = self.shocks.step(path.dates[step], path.steps[step])[:, :count]
        return self.struck(state._replace(exogenous=expected), state.exogenous).population

    def jumped(self, state: AggregateState, exogenous: np.ndarray) -> AggregateState:
        """Agents adjust their positions on the way."""
        x, innovations = self.grid.x[:, 0], self.news(state.exogenous, exogenous)[0]
        parts = 1
        if innovations.any():
            moves = np.sum(self.members(state).loadings * innovations[:, None], -1)
            spread = self.baseline.mass @ (x - self.baseline.mass @ x) ** 2
            size = np.sqrt(np.max(np.sum(state.population * moves**2, -1)) / spread)
            parts = int(np.clip(np.nan_to_num(np.ceil(size / LARGEST_PART)), 1, MOST_PARTS))
        diffusing = np.isin(np.arange(exogenous.shape[-1]), self.risks.noises)
        for left in range(parts, 1, -1):
            state = self.struck(state, state.exogenous + diffusing * (exogenous - state.exogenous) / left)
        return self.struck(state, exogenous)
