"""The agent's problem on a grid, at given prices."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator

from mfgsolve.classical.compiled_economy import CompiledEconomy, joined
from mfgsolve.classical.stationary.paired_upwind import PairedUpwind
from mfgsolve.classical.stationary.stopping import Stopping
from mfgsolve.classical.stationary.upwind import Problem
from mfgsolve.equations.records import AgentState, Flow
from mfgsolve.grids.generator import Dynamics, Generator
from mfgsolve.grids.grid import Grid
from mfgsolve.grids.resolvent import Resolvent
from mfgsolve.support import progress

#: Policy iteration has converged when no choice moves by more than this share. It converges quadratically, so the
#: next move would be far smaller.
CONVERGED = 1e-6
#: Below the first, moves that have stopped shrinking are rounding error. With two controlled states, those below the
#: second are agents who are all but indifferent to the direction of a slow drift.
ROUNDING, TIED = 1e-4, 5e-3
#: A region in which agents change direction may grow by only one node in an iteration.
MOST_ITERATIONS = 300
#: Where a trial value slopes the wrong way, agents would run down their state at once. They do so at this many paces.
HASTE = 20.0
#: With two controlled states, one marginal value is the price of the other state, and near zero it sets off boundless
#: trades. So an iteration keeps at least this share of it.
KEPT = 0.6
#: While their policy still moves much, steps back in time are no longer than the agents' horizon over this.
CAUTION = 15.0


@dataclass
class Plan:
    """A value [aggregate state, node], with the control and the marginal values that start the next solve."""

    value: np.ndarray
    control: np.ndarray
    slope: np.ndarray

    def moved(self, source: Grid, target: Grid) -> Plan:
        """Return the plan, for one aggregate state, on another grid."""
        value = source.sample(self.value[0], target)
        if source.axes and (target.ends == source.ends).all():
            # A linear interpolant has no curvature between the old nodes, and a spike of it at each.
            table = self.value.reshape(source.shape)
            for d, (old, new) in enumerate(zip(source.axes, target.axes)):
                table = (PchipInterpolator if len(source.axes) == 1 else CubicSpline)(old, table, axis=d)(new)
            value = table.ravel()
        return Plan(value[None], *(source.sample(part[0], target)[None] for part in (self.control, self.slope)))


def policy_change(before: Dynamics, after: Dynamics) -> float:
    """Return the largest relative move in a control, or a rate of discount or switching."""
    pairs = [(before.control, after.control), (before.discount, after.discount)]
    if not np.may_share_memory(before.rates, after.rates):
        pairs.append((before.rates, after.rates))
    moves = [np.abs(new - old) / (np.abs(new) + np.abs(new).mean() + 1e-300) for old, new in pairs]
    return float(np.max([move.max() for move in moves]))


class Bellman:
    """Policy iteration with upwind differences, for a batch of aggregate states."""

    def __init__(self, compiled: CompiledEconomy, grid: Grid) -> None:
        self.compiled, self.grid, self.upwind = compiled, grid, PairedUpwind(compiled)
        self.controlled, self.stopping = compiled.structure.controlled, Stopping(compiled, grid)
        self.utility = compiled.primitives.utility
        steered = np.isin(np.arange(len(grid.axes)), self.controlled)
        held = steered[:, None] & ~np.array(grid.reflecting, bool).reshape(-1, 2)
        #: The nodes at which a controlled state may not fall, and may not rise.
        self.floor = np.isinf(grid.below) & held[:, 0]
        self.ceiling = np.isinf(grid.above) & held[:, 1]

    def _problem(self, agent: AgentState, plan: Plan) -> Problem:
        forward, backward, second = self.grid.differences(plan.value)
        forward, backward = np.where(self.ceiling, backward, forward), np.where(self.floor, forward, backward)
        if self.compiled.structure.curvature:
            # Nothing diffuses at an edge, so agents there must be kept from taking its risks for free.
            steep = -2 * np.abs(forward) / np.minimum(self.grid.above, self.grid.below)
            second = np.where(self.floor | self.ceiling, steep, second)
        return Problem(*agent, forward, backward, second, self.floor[None], self.ceiling[None], plan.slope)

    def first_plan(self, agent: AgentState) -> Plan:
        """Return the value of drifting towards the lower limit, or towards the middle where there is none."""
        grid, primitives, signs = self.grid, self.compiled.primitives, self.compiled.structure.signs
        anchor = np.array([s.low if s.lower == "limit" else (s.low + s.high) / 2 for s in primitives.states])
        slope = np.ones((1, *grid.x.shape)) * [sign or 1.0 for sign in signs]
        problem = self._problem(agent, Plan(np.zeros((1, grid.size)), slope, slope))._replace(second=-np.abs(slope))
        problem, slope = problem.where(np.nonzero(np.ones((1, grid.size)))), slope[0, :, None]
        for d in sorted(self.controlled, key=lambda d: abs(signs[d])) * len(self.controlled):
            # A state that shrinks by itself, as wealth does at a negative return, cannot be made to shrink more slowly.
            for rate in primitives.rho * 4.0 ** np.arange(4):
                wanted = rate * (anchor[d] - grid.x[:, d]) - 1e-4 * self.upwind.pace[d] * self.floor[:, d]
                choice, found = self.upwind.steered(problem, slope, d, wanted)
                if found[~self.floor[:, d]].all():
                    break
            slope = choice.slope
        slope = slope.swapaxes(0, 1)
        control = self.compiled.respond(agent, slope, -np.abs(slope))[0]
        guess = slope if len(self.controlled) > 1 else np.full_like(slope, np.nan)
        if self.utility:
            return Plan(self._recursive_value(agent, control), control, guess)
        return Plan(
            self.evaluate(self.compiled.dynamics(agent, control, np.zeros((1, 1, grid.states)))), control, guess
        )

    def _recursive_value(self, agent: AgentState, control: np.ndarray) -> np.ndarray:
        """Return the value of a control under recursive utility, by implicit steps back in time."""
        value = np.full((1, self.grid.size), float(self.utility.sign))
        for _ in range(MOST_ITERATIONS):
            dynamics = self.compiled.dynamics(agent, control, self.grid.by_state(value))
            before, value = value, self._stepped(dynamics, value, 0.0)
            if np.allclose(value, before, ROUNDING, ROUNDING * np.abs(value).min()):
                break
        return value

    def _stepped(
        self, dynamics: Dynamics, value: np.ndarray, rate: float, source: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """Return the value after an implicit step back in time, of one over `rate`."""

        def step(rates: np.ndarray) -> np.ndarray:
            hastened = dynamics._replace(discount=dynamics.discount + rates[..., None])
            return self.evaluate(hastened, source + rates * value, value)

        earlier = step(np.array(rate))
        if (self.utility.sign * earlier < 0).any():
            # Where the payoff rises with the value, Newton's step may head for the false solution at a value of zero.
            earlier = step(np.maximum(rate, self.compiled.primitives.rho - 2 * dynamics.discount[..., 0]))
        return self.utility.admissible(earlier, value)

    def improve(
        self, agent: AgentState, plan: Plan, kept: float = 0.0, held: bool = False
    ) -> tuple[Dynamics, np.ndarray]:
        """Return the best response to a value, and the marginal values behind it.

        Those of known sign keep at least the share `kept` of the plan's. Its stops may be `held`.
        """
        problem = self._problem(self.compiled.valued(agent, plan.value), plan)
        for d in self.controlled:
            sign = self.compiled.structure.signs[d]
            for side in problem[4:6] if sign else ():
                if kept:
                    side[..., d] = sign * np.fmax(sign * side[..., d], kept * sign * plan.slope[..., d])
                wrong = np.nonzero(sign * side[..., d] <= 0)
                if wrong[0].size:
                    start = side[wrong][:, None].copy()
                    start[..., d] = sign * np.median(np.abs(side[..., d]))
                    haste = np.full(len(start), -sign * HASTE * self.upwind.pace[d])
                    side[wrong[0], wrong[1], d] = self.upwind.steered(problem.where(wrong), start, d, haste)[0].slope[
                        :, 0, d
                    ]
        choice = self.upwind.best(problem, (problem.forward + problem.backward) / 2, self.controlled)
        values = self.grid.by_state(plan.value)
        own = self.compiled.primitives.stops.own(plan.control)
        if held and self.stopping.columns:
            stops = plan.control[..., own.shape[-1] + 1 :] + 0 * choice.payoff
            control = np.concatenate([choice.control, plan.value[..., None], stops], -1)
        else:
            control = self.stopping.control(agent, plan.value, choice.control)
        dynamics = joined(control, Flow(*choice[1:4]), self.compiled.events(agent, values, control))
        if self.compiled.structure.curvature and own.shape == choice.control.shape:
            earlier = np.concatenate([own, control[..., own.shape[-1] :]], -1)
            dynamics = self._unless_worse(problem, dynamics, self.compiled.dynamics(agent, earlier, values))
        return dynamics, choice.slope

    @staticmethod
    def _unless_worse(problem: Problem, new: Dynamics, old: Dynamics) -> Dynamics:
        """Keep the old control where a trial value is convex, and the first-order condition gives no maximum."""

        def score(each: Dynamics) -> np.ndarray:
            terms = each.drift * np.where(each.drift > 0, problem.forward, problem.backward)
            return each.payoff + np.sum(terms + 0.5 * each.variance * problem.second, -1, keepdims=True)

        convex = ((problem.second > 0) & ~problem.floor & ~problem.ceiling).any(-1, keepdims=True)
        keep = convex & ~(score(new) >= score(old))
        return Dynamics._make([*(np.where(keep, *parts) for parts in zip(old[:4], new[:4])), *new[4:]])

    def evaluate(
        self, dynamics: Dynamics, source: np.ndarray | float = 0.0, near: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the value of behaving in one way forever. It may be known to be `near` another."""
        resolvent = Resolvent(Generator(self.grid, dynamics, births=False), dynamics.discount[..., 0])
        flow = dynamics.payoff[..., 0] + source
        value = resolvent.solve(flow.ravel()) if near is None else resolvent.solve_near(near.ravel(), flow.ravel())
        return value.reshape(flow.shape)

    def solve(self, agent: AgentState, plan: Plan, source: np.ndarray | float = 0.0) -> tuple[Plan, Dynamics] | None:
        """Return the stationary plan and its dynamics, with `source` added to the payoff.

        None if it does not settle.
        """
        plan = Plan(self.utility.admissible(plan.value), plan.control, plan.slope)
        kept = KEPT * (len(self.controlled) > 1)
        (dynamics, slope), changes = self.improve(agent, plan, kept), [np.inf]
        value, rate, usual = plan.value, 0.0, CAUTION * self.compiled.primitives.rho
        if kept and not policy_change(dynamics._replace(control=plan.control), dynamics) < 0.3:
            rate = 2 * usual
        for step in range(MOST_ITERATIONS // (4 if kept else 1)):
            progress.report(f"the agent's problem on {self.grid.size:,} nodes, step {step + 1}")
            value = self._stepped(dynamics, value, rate, source)
            if not np.isfinite(value).all():
                return None
            before, (dynamics, slope) = dynamics, self.improve(agent, Plan(value, dynamics.control, slope), kept)
            changes.append(policy_change(before, dynamics))
            calm = rate < 1e-2 * usual
            rate = (
                np.clip(1.3 * rate, usual, 16 * usual)
                if kept and changes[-1] > 0.5
                else rate * np.clip(10 * changes[-1], 0.2, 0.75)
            )
            stalled = min(changes[:-4], default=np.inf) <= changes[-1] < (TIED if kept else ROUNDING)
            if calm and (changes[-1] < CONVERGED or stalled):
                return Plan(self.evaluate(dynamics, source, value), dynamics.control, slope), dynamics
        return None
