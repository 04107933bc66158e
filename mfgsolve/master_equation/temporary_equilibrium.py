"""What the networks imply at one aggregate state: prices, controls, and the motion of the distribution."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import keras
import numpy as np
import tensorflow as tf

from mfgsolve.approximations.base import Motion, Representation
from mfgsolve.classical.compiled_economy import dynamics_of
from mfgsolve.economies.population import Moment
from mfgsolve.equations.clearing import clear
from mfgsolve.equations.control import optimal_control
from mfgsolve.equations.records import AgentState, AggregateState, Conditions
from mfgsolve.equations.shocks import arrival_rates
from mfgsolve.equations.structure import VALUE
from mfgsolve.equations.tensors import leading, own, side_by_side, zero_column
from mfgsolve.grids.generator import Dynamics
from mfgsolve.grids.grid import Grid
from mfgsolve.master_equation.hazards import stop_columns
from mfgsolve.trial.aggregate_variables import AggregateVariables
from mfgsolve.trial.function import Inputs, Unknowns

#: Gives the control from an agent's state and a code, in place of the first-order condition.
Policy = Callable[[AgentState, tf.Tensor], tf.Tensor]


class Choice(NamedTuple):
    """An agent's control, the derivatives of the value behind it, and the value of each discrete state if known."""

    control: tf.Tensor
    slope: tf.Tensor
    curvature: tf.Tensor
    values: tf.Tensor


class Cleared(NamedTuple):
    """An aggregate state with its prices, the moments behind them, and its code as `Inputs` has it."""

    exogenous: tf.Tensor
    population: tf.Tensor
    prices: tf.Tensor
    moments: list[Moment]
    code: tf.Tensor

    def agents(self, x: tf.Tensor, indicator: tf.Tensor) -> AgentState:
        """Return the states of agents who live in it."""
        return AgentState(x, indicator, self.exogenous, self.prices)


def moment_vector(moments: list[Moment], exogenous: tf.Tensor) -> tf.Tensor:
    """Return the values of moments on one axis."""
    zero = tf.zeros_like(exogenous[..., :1])
    return tf.concat([zero[..., :0], *(moment.value + zero for moment in moments)], -1)


class TemporaryEquilibrium:
    """Joins the networks to a representation of the distribution.

    Among finitely many agents, `deciding` is the one whose equation is being solved, whom the others see too.
    """

    TRACED = ("representation", "trial", "variables", "baseline", "primitives", "structure", "regimes")

    def __init__(self, representation: Representation, trial: Unknowns, variables: AggregateVariables) -> None:
        self.representation, self.trial, self.variables = representation, trial, variables
        self.baseline = trial.baseline
        self.primitives, self.structure = self.baseline.primitives, self.baseline.structure
        #: The values of each regime, and the rates of arriving at them, by its place in the exogenous vector.
        self.regimes = {i: (each.chain()[0], arrival_rates(each.chain()[1])) for i, each in self.primitives.regimes()}

    @property
    def networks(self) -> list[keras.Model]:
        """The network of the agents' unknowns, and any polynomial and network of the aggregate variables."""
        return [
            each for each in (self.trial.network, self.trial.polynomial, self.variables.network) if each is not None
        ]

    @property
    def fixed(self) -> list[keras.Model]:
        """The parts whose weights training sets between its steps."""
        return self.variables.fixed + self.trial.fixed

    def member_grid(self) -> Grid | None:
        """Return the grid whose nodes are a population's members, if they all see the same code."""
        return None if self.representation.others else getattr(self.representation, "grid", None)

    def extended(self, code: tf.Tensor, passed: tf.Tensor, prices: tf.Tensor) -> tf.Tensor:
        """Return a code with all else that the network sees of the aggregate state."""
        parts = [code] + [passed] * bool(self.variables.kinked) + [prices] * bool(self.trial.reads_prices)
        return tf.concat([part + zero_column(*parts) for part in parts], -1) if parts[1:] else code

    def choose(
        self,
        agent: AgentState,
        code: tf.Tensor,
        grid: Grid | None = None,
        policy: Policy | None = None,
        levels: tf.Tensor | None = None,
    ) -> Choice:
        """Return what agents choose. If they are the nodes of a grid, one evaluation serves all its discrete states."""
        states, unknowns, lattice = self.primitives.size, self.structure.unknowns, grid.shape[:-1] if grid else None
        x = agent.x[:, ::states] if grid else agent.x
        levels = self.trial.levels(agent._replace(x=x), code, lattice) if levels is None else levels

        def evaluate(x: tf.Tensor) -> list[tf.Tensor]:
            return self.trial(Inputs(x, agent.exogenous, code, levels), lattice)

        def picked(table: tf.Tensor) -> tf.Tensor:
            return tf.reshape(table, [leading(table)[0], grid.size, 1]) if grid else own(table, agent.indicator)

        tables = evaluate(x)
        zero = tf.zeros_like(picked(tables[0]))
        slopes, curvatures = [zero[..., :0]], [zero[..., :0]]
        for d in range(x.shape[-1]):
            slopes.append(picked(tables[unknowns.index(d)]) if d in unknowns else zero)
            curvatures.append(zero)
            if self.structure.curvature and d in unknowns:
                step = 1e-7 * self.baseline.grid.spans[d]
                moved = evaluate(x + step * np.eye(x.shape[-1])[d])[unknowns.index(d)]
                curvatures[-1] = (picked(moved) - slopes[-1]) / step
        slope, curvature = tf.concat(slopes, -1), tf.concat(curvatures, -1)
        agent = self.primitives.utility.valued(agent, picked(tables[-1]))
        control = policy(agent, code) if policy else optimal_control(self.primitives, slope, curvature, agent)
        if VALUE not in unknowns:
            return Choice(control, slope, curvature, tf.zeros([1, 1, states], tf.float64))
        return Choice(control, slope, curvature, tf.repeat(tables[-1], states, 1) if grid else tables[-1])

    def act(
        self,
        agent: AgentState,
        code: tf.Tensor,
        grid: Grid | None = None,
        policy: Policy | None = None,
        levels: tf.Tensor | None = None,
    ) -> Choice:
        """Return the same, with any stops at the end of the control. Those need a grid."""
        if self.trial.stops is None:
            return self.choose(agent, code, grid, policy, levels)
        assert grid is not None
        x, lattice = agent.x[:, :: grid.states], grid.shape[:-1]
        levels = self.trial.levels(agent._replace(x=x), code, lattice) if levels is None else levels
        choice = self.choose(agent, code, grid, policy, levels)
        options = self.trial.options(Inputs(x, agent.exogenous, code, levels), lattice)
        columns = stop_columns(self.baseline, grid, agent, self.primitives.flow(choice.control, agent), options)
        return choice._replace(control=side_by_side(choice.control, columns))

    def priced(self, state: AggregateState, held: dict[int, tf.Tensor]) -> Cleared:
        """Return a state with its prices, when the moments that read the control are `held`."""
        (exogenous, population), variables = state, self.variables
        members, code = self.representation.crowd(population), self.representation.code(population)
        control = tf.convert_to_tensor(self.baseline.mean_control[None, None])
        prices, moments = self.primitives.prices(exogenous, members, control, held, variables.at_rest(exogenous))
        moments = [moment._replace(value=held.get(i, moment.value)) for i, moment in enumerate(moments)]
        passed = code[..., :0]
        if variables.count:
            passed = variables.passed(exogenous, code, moment_vector(moments, exogenous))
            solved = variables(exogenous, tf.concat([code, passed], -1))
            prices, moments = self.primitives.prices(exogenous, members, control, held, solved)
            moments = [moment._replace(value=held.get(i, moment.value)) for i, moment in enumerate(moments)]
        return Cleared(exogenous, population, prices, moments, self.extended(code, passed, prices))

    def _member_codes(self, state: Cleared, prices: tf.Tensor, deciding: tf.Tensor | None) -> tf.Tensor:
        """Return the code that the members see, at their prices."""
        views, size = self.representation.views(state.population, deciding), self.representation.size
        code = state.code[..., :size] if views is None else views
        return self.extended(code, state.code[..., size : size + len(self.variables.kinked)], prices)

    def clear_markets(
        self, state: AggregateState, deciding: tf.Tensor | None = None, policy: Policy | None = None
    ) -> Cleared:
        """Return a state with the prices that clear its markets."""
        at_rest = self.primitives.split_moments(self.baseline.moments + tf.zeros_like(state.exogenous[..., :1]))
        start = self.priced(state, {i: at_rest[i] for i in self.structure.endogenous})
        if not self.structure.endogenous:
            return start
        members, trial = self.representation.crowd(state.population), self.trial

        def choice(prices: tf.Tensor) -> Choice:
            agents = AgentState(*members[:2], state.exogenous, prices)
            return self.act(agents, self._member_codes(start, prices, deciding), self.member_grid(), policy)

        # Without limits or kinks the marginal values do not depend on prices, so the network runs once.
        first = None if trial.has_levels or trial.reads_prices or policy else choice(start.prices)

        def respond(prices: tf.Tensor) -> tf.Tensor:
            if first is None:
                return choice(prices).control
            agents = AgentState(*members[:2], state.exogenous, prices)
            agents = self.primitives.utility.valued(agents, own(first.values, agents.indicator))
            return optimal_control(self.primitives, first.slope, first.curvature, agents)

        prices, moments = clear(
            self.primitives, self.structure.endogenous, state.exogenous, members, (start.prices, start.moments), respond
        )
        size = self.representation.size + len(self.variables.kinked)
        code = tf.concat([start.code[..., :size], prices], -1) if trial.reads_prices else start.code
        return start._replace(prices=prices, moments=moments, code=code)

    def members(self, state: Cleared, deciding: tf.Tensor | None = None, policy: Policy | None = None) -> Dynamics:
        """Return what the members do. Each of finitely many agents faces the prices that the others set."""
        representation, prices = self.representation, state.prices
        x, indicator, _ = representation.crowd(state.population)
        if representation.others:
            without = {
                i: m.value + (m.value - m.integrand) / (representation.others - 1) for i, m in enumerate(state.moments)
            }
            # A node where nobody stands has no agent to leave out, and may give impossible prices.
            apart = self.primitives.prices(
                state.exogenous, None, given=without, solved=self.primitives.solved_in(prices)
            )[0]
            prices = tf.where(state.population[..., :1] != 0 if x.shape[0] == 1 else True, apart, prices)
        agents = AgentState(x, indicator, state.exogenous, prices)
        return self.dynamics(agents, self._member_codes(state, prices, deciding), self.member_grid(), policy)

    def conditions(self, state: Cleared, control: tf.Tensor) -> Conditions:
        """Return the economy's conditions, given the members' control."""
        return self.primitives.conditions(
            state.exogenous, state.prices, self.representation.crowd(state.population), control
        )

    def motion(self, state: Cleared, dynamics: Dynamics) -> tuple[Motion, tf.Tensor, tf.Tensor]:
        """Return the motion of the code, and the drift and the volatility of the whole exogenous vector."""
        primitives = self.primitives
        shocks, conditions = primitives.shock_motion(state.exogenous), self.conditions(state, dynamics.control)
        stocks = conditions.values[..., len(primitives.solved) :], conditions.volatility
        fixed = tf.zeros_like(state.exogenous[..., len(primitives.moving) :])
        drift, volatility = (tf.concat([*parts, fixed], -1) for parts in zip(shocks, stocks))
        return self.representation.motion(state.population, dynamics), drift, volatility

    def dynamics(
        self,
        agent: AgentState,
        code: tf.Tensor,
        grid: Grid | None = None,
        policy: Policy | None = None,
        levels: tf.Tensor | None = None,
    ) -> Dynamics:
        """Return what agents do. The arguments are those of `choose`."""
        choice = self.act(agent, code, grid, policy, levels)
        return dynamics_of(self.primitives, agent, choice.control, choice.values)
