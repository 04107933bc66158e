"""The agents of a solution's paths and steady states."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from functools import cached_property

import numpy as np

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.classical.consumption import lasting_worth
from mfgsolve.classical.dynamics.fixed_prices import RestingAgents
from mfgsolve.classical.stationary.market_clearing import GridEquilibrium, respond
from mfgsolve.equations.records import AggregateState
from mfgsolve.grids.behaviour import Behaviour, Decisions, Surprise, Threshold
from mfgsolve.grids.grid import Grid
from mfgsolve.master_equation.exposed_simulator import ExposedSimulator
from mfgsolve.master_equation.recursive_equilibrium import RecursiveEquilibrium
from mfgsolve.support.errors import ConvergenceError, ParameterError
from mfgsolve.support.runtime import solver_settings

#: Gives the value from continuous states, discrete states, the exogenous vector and the masses.
Value = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], np.ndarray]
NO_CAUSES = (
    "Agents in a global solution do not foresee prices. Decompose a finite_difference_transition or a linear_response."
)


class SimulatedAgents(Behaviour):
    """They follow the network, through the aggregate `states` [date, path, entry]."""

    def __init__(self, equilibrium: RecursiveEquilibrium, value: Value, states: AggregateState) -> None:
        super().__init__(NO_CAUSES)
        self.equilibrium, self._value, self.states = equilibrium, value, states

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return Behaviour, ("A simulated path is pickled without its network. Simulate it again, from the solution.",)

    def _state(self, date: int, path: int) -> AggregateState:
        if not self.states.population.size:
            raise ParameterError("distributions=False: simulate with distributions=True to read agents along a path.")
        return AggregateState(*(part[date, path] for part in self.states))

    @solver_settings
    def decisions(self, date: int, path: int) -> Decisions:
        state = AggregateState(*(part[None] for part in self._state(date, path)))
        grid, compiled = self.equilibrium.grid, self.equilibrium.baseline.compiled
        prices, dynamics = self.equilibrium.simulator.dynamics(*state)
        if not compiled.primitives.stops:
            return Decisions(grid, dynamics)
        value = compiled.primitives.stops.read(dynamics.control).value[..., 0]
        return compiled.decisions(grid, compiled.agents(grid, state.exogenous, prices), dynamics.control, value)

    @solver_settings
    def surprise(self, date: int, path: int, length: float) -> Surprise:
        simulator, grid = self.equilibrium.simulator, self.equilibrium.grid
        if not isinstance(simulator, ExposedSimulator):
            return None
        now, later = (AggregateState(*(part[None] for part in self._state(k, path))) for k in (date, date + 1))
        expected, stakes = simulator.shocks.step(now.exogenous, length), simulator.members(now)
        innovations, landed = (each[0] for each in simulator.news(expected, later.exogenous))
        turns = landed @ stakes.turns.reshape(grid.size, len(landed), grid.states)
        return stakes.loadings[0] @ innovations + stakes.leaps[0] @ landed, grid.indicator + turns

    @solver_settings
    def thresholds(self, date: int, path: int) -> list[Threshold]:
        equilibrium, state = self.equilibrium, AggregateState(*(part[None] for part in self._state(date, path)))
        grid, stops, found = equilibrium.grid, equilibrium.primitives.stops, list[Threshold]()
        margins = equilibrium.read(grid.x[None], grid.state[None], state).margins[0]
        control, order = equilibrium.simulator.flows(state).dynamics.control[0], stops.order
        step, inner = grid.strides[order[0]], np.isfinite(grid.above[:, order[0], None])
        for node, i in np.argwhere(inner & ((margins > 0) != (np.roll(margins, -step, 0) > 0))).tolist():
            ends = [node, node + step]
            weights = margins[ends[::-1], i] * [1, -1] / np.diff(margins[ends, i])
            target = weights @ control[ends, stops.target(i)] * (np.nan if stops.kinds[i].leaves else 1)
            side = 1 if margins[node, i] > 0 else -1
            found.append(Threshold(i, int(grid.state[node]), side, (weights @ grid.x[ends])[order], target[order]))
        return sorted(found, key=lambda each: (each.stop, *each.place[1:].round(12), each.state, each.place[0]))

    def value(self, date: int, path: int) -> tuple[Grid, np.ndarray]:
        grid = self.equilibrium.grid
        return grid, self._value(grid.x, grid.state, *self._state(date, path))

    @solver_settings
    def worth(self) -> np.ndarray | None:
        """Return that of agents for whom the first date would last."""
        (exogenous, mass), compiled = self._state(0, 0), self.equilibrium.baseline.compiled
        flows, grid = (
            self.equilibrium.simulator.flows(AggregateState(exogenous[None], mass[None])),
            self.equilibrium.grid,
        )
        return lasting_worth(
            compiled, compiled.agents(grid, exogenous[None], flows.prices), Decisions(grid, flows.dynamics)
        )


class SteadyAgents(RestingAgents):
    """At a stochastic steady state. In experiments at fixed prices they expect no aggregate shocks.

    `simulated` gives the agents of the network. It is a method of the solution, so that this pickles as that does.
    """

    def __init__(self, simulated: Callable[[AggregateState], SimulatedAgents], rest: AggregateState) -> None:
        self.reason, self._simulated, self._rest = NO_CAUSES, simulated, rest

    @property
    def _network(self) -> SimulatedAgents:
        return self._simulated(AggregateState(*(part[None, None] for part in self._rest)))

    @cached_property
    def compiled(self) -> CompiledEconomy:  # type: ignore[override]
        """The economy."""
        return self._network.equilibrium.baseline.compiled

    @cached_property
    def nested(self) -> list[GridEquilibrium]:  # type: ignore[override]
        """The agent's problem at the steady state's prices, with its masses."""
        equilibrium, (exogenous, mass) = self._network.equilibrium, self._rest
        grid, prices, found = equilibrium.grid, equilibrium.simulator.dynamics(exogenous[None], mass[None])[0][0], []
        for each in (grid, grid.refined())[: 1 + bool(grid.axes)]:
            with np.errstate(all="ignore"):
                at = respond(self.compiled, each, exogenous, prices)
            if at is None:
                raise ConvergenceError("Without aggregate risk, the agent's problem has no solution at these prices.")
            found.append(dataclasses.replace(at, mass=each.gather(mass, grid)))
        return found

    def decisions(self, date: int, path: int) -> Decisions:
        return self._network.decisions(0, 0)

    def value(self, date: int, path: int) -> tuple[Grid, np.ndarray]:
        return self._network.value(0, 0)

    def worth(self) -> np.ndarray | None:
        return self._network.worth()

    def thresholds(self, date: int, path: int) -> list[Threshold]:
        return self._network.thresholds(0, 0)
