"""The agent's problem to second order in the spacing, by deferred correction of the upwind scheme.

A one-sided slope errs by half a cell's curvature. Between two accounts that acts as a cost of trading, which holds the
rich still in their wide cells, and no extrapolation undoes it. So each slope gets its missing term from the last value.
"""

from __future__ import annotations

import numpy as np

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.classical.stationary.agent_problem import KEPT, Bellman, Plan
from mfgsolve.classical.stationary.market_clearing import GridEquilibrium
from mfgsolve.classical.stationary.upwind import Problem
from mfgsolve.equations.records import AgentState
from mfgsolve.grids.generator import Dynamics
from mfgsolve.grids.grid import Grid

#: The share of the way that the corrections move at each iteration.
RELAXATION = 0.6
#: The slopes have settled when none in the declared range moves by this share. Each iteration about halves the move.
SETTLED, MOST_ITERATIONS = 2e-5, 40


def missing_terms(grid: Grid, value: np.ndarray) -> np.ndarray:
    """Return what the forward and the backward slopes lack, [side, node, axis].

    The curvature is van Leer's mean of those at a cell's two ends, which does not overshoot beside a kink.
    """
    (forward, backward, _) = grid.differences(value)
    terms = np.zeros((2, *grid.x.shape))
    above, below = (np.nan_to_num(cell, posinf=0) for cell in (grid.above, grid.below))
    for d, count in enumerate(grid.shape[:-1]):
        halves = ((forward - backward) / (above + below))[:, d].reshape(grid.shape)
        down, here, up = (halves.take(np.clip(np.arange(count) + k, 1, count - 2), d).ravel() for k in (-1, 0, 1))
        for side, (cell, there) in enumerate(((-above, up), (below, down))):
            terms[side, :, d] = cell[:, d] * np.where(here * there > 0, 2 * here * there / (here + there), 0)
    return np.where(np.isinf([grid.above, grid.below]), terms[::-1], terms)


class Corrected(Bellman):
    """Policy iteration with `terms` added to the forward and the backward slopes, and `bends` to the curvatures."""

    terms: np.ndarray
    bends: np.ndarray | float = 0.0

    def _problem(self, agent: AgentState, plan: Plan) -> Problem:
        problem = super()._problem(agent, plan)
        forward, backward = problem.forward + self.terms[0], problem.backward + self.terms[1]
        return problem._replace(forward=forward, backward=backward, second=problem.second + self.bends)

    def improve(
        self, agent: AgentState, plan: Plan, kept: float = 0.0, held: bool = False
    ) -> tuple[Dynamics, np.ndarray]:
        """Return the best response, whose payoff includes what the terms add to the worth of its drift."""
        dynamics, slope = super().improve(agent, plan, kept, held)
        gains = dynamics.drift * np.where(dynamics.drift > 0, *self.terms) + dynamics.variance * self.bends / 2
        return dynamics._replace(payoff=dynamics.payoff + gains.sum(-1, keepdims=True)), slope


@np.errstate(all="ignore")
def corrected_plan(compiled: CompiledEconomy, at: GridEquilibrium, agent: AgentState) -> tuple[Plan, Corrected] | None:
    """Return the plan on an equilibrium's grid at the prices of `agent`, and its scheme. None if it does not settle."""
    grid, plan, rate = at.grid, at.plan, compiled.primitives.rho
    bellman, (low, high) = Corrected(compiled, grid), compiled.primitives.ranges
    bellman.terms = np.zeros((2, *grid.x.shape))
    slopes = grid.slopes(plan.value[0])
    inside = np.all((grid.x >= low) & (grid.x <= high), -1)
    free = np.ones(grid.size, bool)
    for _ in range(MOST_ITERATIONS):
        bellman.terms += RELAXATION * (missing_terms(grid, plan.value[0]) - bellman.terms)
        bellman.terms[:, ~free] = 0
        dynamics, slope = bellman.improve(agent, plan, KEPT)
        # Where an upper end holds agents back, the value has a layer there that no curvature describes.
        held = bellman.ceiling & (dynamics.drift[0] == 0)
        free &= ~bellman.ceiling[:, held.any(0)].any(-1)
        stepped = dynamics._replace(discount=dynamics.discount + rate)
        plan = Plan(bellman.evaluate(stepped, at.source + rate * plan.value, plan.value), dynamics.control, slope)
        before, slopes = slopes, grid.slopes(plan.value[0])
        change = np.max((np.abs(slopes - before) / (np.abs(slopes) + 0.1 * np.median(np.abs(slopes), 0)))[inside])
        if not SETTLED < change < 1:
            break
    return (plan, bellman) if change <= SETTLED else None
