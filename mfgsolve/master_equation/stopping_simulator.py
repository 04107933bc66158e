"""The simulator of agents who stop."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mfgsolve.equations.records import AggregateState
from mfgsolve.equations.shocks import ShockPath
from mfgsolve.grids.sweep import Sweep
from mfgsolve.master_equation.emulator import Flows, FlowsAt
from mfgsolve.master_equation.simulator import MOST_SHORTENED, Doubt, Simulator
from mfgsolve.master_equation.stopping_steps import StoppingSteps
from mfgsolve.master_equation.temporary_equilibrium import TemporaryEquilibrium

#: The edge of a distribution comes to fit new thresholds within this share of that time.
SETTLING = 0.02


class StoppingSimulator(Simulator):
    """It takes the implicit `steps` that thresholds need."""

    TRACED = Simulator.TRACED
    smooth = emulated = False

    def __init__(self, temporary: TemporaryEquilibrium) -> None:
        super().__init__(temporary)
        self.steps = StoppingSteps(self.grid, self.baseline.compiled)

    def _roughly(self, state: AggregateState, span: np.ndarray | float) -> tuple[np.ndarray, Flows, np.ndarray]:
        """Return what `StoppingSteps.stopped_at_once` does, for training.

        Where prices answer those who stop, a search cut short overshoots, into a rush of stops that no path has.
        With two states training can afford only one round, unless conditions set prices.
        """
        if len(self.grid.axes) > 1 and not self.temporary.variables.count:
            return *self.steps.stopped_at_once(state, span, self.flows, 1)[:2], np.ones(len(state.exogenous), bool)
        return self.steps.stopped_at_once(state, span, self.flows)

    def after_stops(self, state: AggregateState, longer: np.ndarray | None = None) -> AggregateState:
        """Training takes `longer` whiles [aggregate state, 1], or the shortest where those do not agree."""
        span, masses, agreed = SETTLING / self.baseline.speed, state.population.copy(), np.zeros(len(state[0]), bool)
        if longer is not None:
            masses, _, agreed = self._roughly(state, longer * span)
        if not agreed.all():
            masses[~agreed] = self.steps.stopped_at_once(
                AggregateState(*(part[~agreed] for part in state)), span, self.flows
            )[0]
        return self.balanced(state.exogenous, masses)

    def rough_step(self, state: AggregateState, dt: float) -> AggregateState:
        """Return the state after one step among agents who stop, without shocks. Masses stay if that is too long."""
        path = self.shocks.decay(state.exogenous, np.array([dt]))
        _, flows, agreed = self._roughly(state._replace(exogenous=path.during[0]), dt / 2)
        masses = np.maximum(self.steps.centred(flows, state.population, dt).damped_step(state.population, dt)[0], 0)
        masses = np.where(agreed[:, None], masses / masses.sum(-1, keepdims=True), state.population)
        return self.balanced(path.dates[1], masses)

    def centred_step(self, rest: AggregateState, longest: float) -> float:
        """Entry moves thresholds faster than any agent moves, and a step leaves them half a step behind."""
        return longest / MOST_SHORTENED if self.temporary.variables.count else longest

    def counted_run(
        self, masses: np.ndarray, path: ShockPath, longest: float, flows_at: FlowsAt, sweep: Sweep | None, doubt: Doubt
    ) -> Iterator[tuple[AggregateState, np.ndarray | None]]:
        return self.steps.run(masses, path, longest, flows_at, self.balanced, doubt)

    def run(
        self,
        masses: np.ndarray,
        path: ShockPath,
        longest: float,
        flows_at: FlowsAt | None = None,
        sweep: Sweep | None = None,
    ) -> Iterator[AggregateState]:
        return (state for state, _ in self.steps.run(masses, path, longest, flows_at or self.flows, self.balanced))
