"""What aggregate shocks do at one instant, where they move agents.

A feature f of the distribution g then has the loading ∫ f' e dg on a noise to which agents have the exposure e, and
changes by ∫ (f(x') - f(x)) dg at an arrival. The networks turn that into the motion of prices and of marginal values,
from which exposures and positions follow. So all of these are one small fixed point at each aggregate state.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from mfgsolve.approximations.linear import LinearCode, interpolate
from mfgsolve.equations.control import optimal_control
from mfgsolve.equations.exposure import Demand, Exposure, Margins, Odds, Stakes, faded, joined, stakes_with, total
from mfgsolve.equations.records import AgentState, AggregateState
from mfgsolve.equations.risks import VariableMotion
from mfgsolve.equations.tensors import leading, own, side_by_side, zero_column
from mfgsolve.grids.generator import Dynamics
from mfgsolve.grids.grid import Grid
from mfgsolve.master_equation.derivatives import STEP
from mfgsolve.master_equation.temporary_equilibrium import Cleared, TemporaryEquilibrium
from mfgsolve.modes.function import ModalFunction
from mfgsolve.trial.function import Inputs

#: The fixed point has settled once a round changes it by this much, and has at most so many rounds.
SETTLED, MOST_ROUNDS = 1e-6, 20
#: The steps of an agent's search for its position, where jumps make that nonlinear.
NEWTON_STEPS = 8
#: The step of a curvature, as a share of the span of the state.
NUDGE = 1e-7


class CodeRisk(NamedTuple):
    """The code's `loadings` [aggregate state, noise, entry] and `leaps` [aggregate state, arrival, entry]."""

    loadings: tf.Tensor
    leaps: tf.Tensor


class Surroundings(NamedTuple):
    """The aggregate states a `STEP` `ahead` and `behind` along each noise, and `after` each arrival."""

    ahead: list[Cleared]
    behind: list[Cleared]
    after: list[Cleared]


class Round(NamedTuple):
    """What one round of the search finds."""

    risk: CodeRisk
    bend: tf.Tensor
    stakes: Stakes
    motion: VariableMotion
    odds: Odds


def _mean(values: tf.Tensor, mass: tf.Tensor) -> tf.Tensor:
    return tf.reduce_sum(mass * values, 1, keepdims=True)


def _change(before: Round, after: Round, mass: tf.Tensor, span: tf.Tensor) -> tf.Tensor:
    """Return the most that a round has changed the code's risk, or the mean position as a share of the state's span."""
    changes = [new - old for new, old in zip(after.risk, before.risk)]
    changes.append(_mean(tf.abs(after.stakes.position - before.stakes.position), mass) / span)
    return tf.reduce_max([tf.reduce_max(tf.abs(change)) for change in changes])


class Instant(NamedTuple):
    """An aggregate state whose prices hold the motion of the variables.

    The members have the `stakes` and the `dynamics`, whose drift includes what their positions earn. Their exposure
    gives the code its `risk`, and by Itô's lemma adds a `bend` to its drift.
    """

    state: Cleared
    around: Surroundings
    risk: CodeRisk
    bend: tf.Tensor
    stakes: Stakes
    dynamics: Dynamics
    odds: Odds


class Agents:
    """Agents in one aggregate state, who read the networks around it. They may be the nodes of a `grid`."""

    def __init__(
        self, trial: ModalFunction, state: Cleared, x: tf.Tensor, indicator: tf.Tensor, grid: Grid | None
    ) -> None:
        self.trial, self.state, self.x, self.indicator, self.grid = trial, state, x, indicator, grid
        self.span = trial.baseline.grid.spans[0]
        self.here = self.unknowns(state)
        self.slope = self.here[0]
        self.curvature = (self.unknowns(state, NUDGE * self.span)[0] - self.slope) / (NUDGE * self.span)

    def tables(self, state: Cleared, x: tf.Tensor, trial: ModalFunction | None = None) -> list[tf.Tensor]:
        """Return the unknowns of every discrete state at some places."""
        x = tf.minimum(tf.maximum(x, self.trial.grid.ends[0]), self.trial.grid.ends[1])
        return (trial or self.trial)(Inputs(x, state.exogenous, state.code, x[..., :0]))

    def unknowns(
        self, state: Cleared, shift: tf.Tensor | float = 0.0, trial: ModalFunction | None = None
    ) -> list[tf.Tensor]:
        """Return their own unknowns in an aggregate state."""
        if self.grid is None:
            return [own(table, self.indicator) for table in self.tables(state, self.x + shift, trial)]
        tables = self.tables(state, self.x[:, :: self.grid.states] + shift, trial)
        return [tf.reshape(table, [leading(table)[0], self.grid.size, 1]) for table in tables]

    def loadings(self, around: Surroundings) -> list[tf.Tensor]:
        """Return each unknown's loadings [..., noise], at their fixed states."""
        slopes = []
        for pair in zip(around.ahead, around.behind):
            # The unknowns are linear in the coefficients, so one reading serves both sides.
            here, up, down = (self.trial.coefficients(each.exogenous, each.code) for each in (self.state, *pair))
            moved = self.unknowns(self.state, trial=self.trial.holding(here + (up - down) / 2))
            slopes.append([(after - before) / STEP for after, before in zip(moved, self.here)])
        return [joined([each[k] for each in slopes], 0 * self.slope) for k in range(self.trial.count)]

    def landed(self, around: Surroundings, leaps: tf.Tensor, turns: tf.Tensor, unknown: int = 0) -> tf.Tensor:
        """Return the mean of an unknown after each arrival [..., arrival]."""
        found, states = [], self.indicator.shape[-1]
        for j, after in enumerate(around.after):
            odds = self.indicator + turns[..., j * states : (j + 1) * states]
            found.append(own(self.tables(after, self.x + leaps[..., j : j + 1])[unknown], odds))
        return joined(found, 0 * self.slope)

    def margins(self, around: Surroundings) -> Margins:
        """Return what their demand for a position depends on."""
        return Margins(self.slope, self.curvature, self.loadings(around)[0], lambda *move: self.landed(around, *move))


class CommonRisk:
    """Finds that fixed point, for a temporary equilibrium in modes."""

    def __init__(self, temporary: TemporaryEquilibrium) -> None:
        trial, code, risks = temporary.trial, temporary.representation, temporary.primitives.risks
        assert isinstance(trial, ModalFunction) and isinstance(code, LinearCode) and risks is not None
        self.temporary, self.primitives, self.risks = temporary, temporary.primitives, risks
        self.trial, self.code = trial.without_limits(), code

    def __call__(self, state: Cleared) -> Instant:
        x, indicator, mass = self.code.crowd(state.population)
        dynamics, members = self.temporary.members(state), Agents(self.trial, state, x, indicator, self.code.grid)
        volatility, first = self.temporary.motion(state, dynamics)[2], self._unmoved(state, mass)

        def improved(known: Round, _: tf.Tensor) -> tuple[Round, tf.Tensor]:
            # 1. The code's risk gives that of the variables, and so the agents' exposure.
            around = self._around(state, volatility, known.risk)
            motion = self._motion(state, around)
            exposure, odds = self.exposure(self._moving(state, motion), members, dynamics.control)
            # 2. They choose their positions, at the expected return that clears their market.
            position, expected = known.stakes.position, known.motion.expected_return
            if exposure.bounds.shape[-1]:
                demand = Demand(exposure, odds, members.margins(around), position, members.span)
                asked = exposure.given if exposure.given.shape[-1] else demand.clearing(mass, expected)
                position, expected = demand(asked), _mean(asked, mass)
                motion = motion._replace(expected_return=expected, prices_of_risk=demand.prices_of_risk(asked, mass))
            # 3. That gives the code's risk again.
            stakes = stakes_with(exposure, odds, position, expected)
            found = Round(*self._code_risk(stakes, mass), stakes, motion, odds)
            found = tf.nest.map_structure(
                lambda new, old: tf.ensure_shape(new + tf.zeros_like(old), old.shape), found, first
            )
            return found, _change(known, found, mass, members.span)

        start = (first, tf.constant(np.inf, tf.float64))
        found = tf.while_loop(lambda _, change: change > SETTLED, improved, start, maximum_iterations=MOST_ROUNDS)[0]
        around, dynamics = (
            self._around(state, volatility, found.risk),
            dynamics._replace(drift=dynamics.drift + found.stakes.drift),
        )
        drifts = self._drifts(state, around, dynamics, found.bend)
        state = self._moving(state, found.motion._replace(drift=drifts))
        return Instant(state, around, found.risk, found.bend, found.stakes, dynamics, found.odds)

    def _unmoved(self, state: Cleared, mass: tf.Tensor) -> Round:
        """Return the round from which the search starts, in which nothing moves."""
        noises, arrivals, size = len(self.risks.noises), len(self.risks.arrivals), self.code.size
        zero = zero_column(state.exogenous, mass[:, :1])
        risk = CodeRisk(*(zero + np.zeros((count, size)) for count in (noises, arrivals)))
        widths = (1, 1, noises, arrivals, arrivals * self.code.grid.states)
        stakes = Stakes(*(zero + np.zeros((self.code.grid.size, width)) for width in widths))
        odds = Odds(*(zero + np.zeros(width) for width in (noises, arrivals, arrivals)))
        return Round(risk, zero + np.zeros(size), stakes, self.risks.parts(zero + np.zeros(self.risks.width)), odds)

    def _shifted(self, state: Cleared, exogenous: tf.Tensor, code: tf.Tensor) -> Cleared:
        held = {i: state.moments[i].value for i in self.temporary.structure.endogenous}
        population = self.code.shifted(state.population, code)
        return self.temporary.priced(AggregateState(state.exogenous + exogenous, population), held)

    def _around(self, state: Cleared, volatility: tf.Tensor, risk: CodeRisk) -> Surroundings:
        units = np.eye(state.exogenous.shape[-1])
        noises = [(volatility * units[i], risk.loadings[:, k : k + 1]) for k, i in enumerate(self.risks.noises)]
        ahead, behind = ([self._shifted(state, step * a, step * b) for a, b in noises] for step in (STEP, -STEP))
        after = [
            self._shifted(state, (arrival.value - state.exogenous) * units[arrival.place], risk.leaps[:, j : j + 1])
            for j, arrival in enumerate(self.risks.arrivals)
        ]
        return Surroundings(ahead, behind, after)

    def _levels(self, state: Cleared) -> tf.Tensor:
        """Return the shocks, the stocks, and the solved variables that move."""
        solved = self.primitives.solved_in(state.prices)[..., : self.primitives.jumping]
        return side_by_side(state.exogenous[..., : self.risks.moving], solved)

    def _motion(self, state: Cleared, around: Surroundings) -> VariableMotion:
        """Return the variables' loadings and leaps. The rest is zero."""
        here, zero = self._levels(state), tf.zeros_like(state.exogenous[..., :1])
        loadings = [(self._levels(a) - self._levels(b)) / (2 * STEP) for a, b in zip(around.ahead, around.behind)]
        leaps = [self._levels(after) - here for after in around.after]
        return VariableMotion(0 * here, loadings, leaps, zero, joined([zero] * len(loadings), zero))

    def _moving(self, state: Cleared, motion: VariableMotion) -> Cleared:
        return state._replace(prices=self.primitives.with_motion(state.prices, motion.joined()))

    def _drifts(self, state: Cleared, around: Surroundings, dynamics: Dynamics, bend: tf.Tensor) -> tf.Tensor:
        """Return the variables' drifts between jumps."""
        code, drift, _ = self.temporary.motion(state, dynamics)
        step, here = STEP**2, self._levels(state)
        later, earlier = (self._levels(self._shifted(state, t * drift, t * (code.drift + bend))) for t in (step, -step))
        bends = (self._levels(a) + self._levels(b) - 2 * here for a, b in zip(around.ahead, around.behind))
        return (later - earlier + sum(bends)) / (2 * step)

    def _code_risk(self, stakes: Stakes, mass: tf.Tensor) -> tuple[CodeRisk, tf.Tensor]:
        """Return the code's risk, and what the noise adds to its drift."""
        code, grid = self.code, self.code.grid
        loadings = tf.einsum("bnk,nc->bkc", mass * stakes.loadings, (code.forward[0] + code.backward[0]) / 2)
        bend = tf.einsum("bnk,nc->bkc", mass * total(stakes.loadings**2) / 2, code.second[0])
        leaps = [loadings[:, :0]]
        for j in range(len(self.risks.arrivals)):
            odds = grid.indicator + stakes.turns[..., j * grid.states : (j + 1) * grid.states]
            target = (grid.x + stakes.leaps[..., j : j + 1])[:, :, None]
            # Each place has the features of all its discrete states side by side.
            table = tf.reshape(code.table, [-1, grid.states * code.size])
            there = interpolate(grid, tf.repeat(table, grid.states, 0), target, grid.state[:, None])[:, :, 0]
            there = tf.reshape(there, [*leading(there), grid.states, code.size])
            leaps.append(_mean(tf.reduce_sum(odds[..., None] * there, 2) - code.table, mass))
        return CodeRisk(loadings, tf.concat(leaps, 1)), bend

    def exposure(self, state: Cleared, agents: Agents, control: tf.Tensor) -> tuple[Exposure, Odds]:
        """Return some agents' exposure."""
        exposure, odds = self.primitives.exposure(control, state.agents(agents.x, agents.indicator))
        return faded(exposure, agents.x, self.temporary.baseline.grid.ends, self.trial.grid.ends), odds

    def agents(self, instant: Instant, x: tf.Tensor, indicator: tf.Tensor, grid: Grid | None = None) -> Agents:
        """Return any agents."""
        return Agents(self.trial, instant.state, x, indicator, grid)

    def stakes(self, instant: Instant, agents: Agents) -> Stakes:
        """Return their stakes."""
        state = instant.state
        control = self._control(state, agents)
        exposure, odds = self.exposure(state, agents, control)
        expected = self.risks.parts(self.primitives.motion_in(state.prices)).expected_return
        position = zero_column(agents.slope, expected)
        if exposure.bounds.shape[-1]:
            asked, margins = exposure.given if exposure.given.shape[-1] else expected, agents.margins(instant.around)

            def better(position: tf.Tensor) -> list[tf.Tensor]:
                return [tf.ensure_shape(Demand(exposure, odds, margins, position, agents.span)(asked), position.shape)]

            rounds = NEWTON_STEPS if self.risks.arrivals else 1
            (position,) = tf.while_loop(lambda _: True, better, [position], maximum_iterations=rounds)
        return stakes_with(exposure, odds, position, expected)

    def _control(self, state: Cleared, agents: Agents) -> tf.Tensor:
        agent: AgentState = state.agents(agents.x, agents.indicator)
        agent = self.primitives.utility.valued(agent, agents.here[-1])
        return optimal_control(self.primitives, agents.slope, agents.curvature, agent)
