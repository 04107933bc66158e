"""Agents who foresee a path of prices, on one grid."""

from __future__ import annotations

import numpy as np

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.classical.dynamics.stages import Stages, spells
from mfgsolve.classical.stationary.agent_problem import Bellman, Plan, policy_change
from mfgsolve.classical.stationary.market_clearing import GridEquilibrium
from mfgsolve.grids.generator import Dynamics, Generator
from mfgsolve.grids.resolvent import Resolvent
from mfgsolve.support import progress

#: Dates are solved together, as many as have this number of nodes in all, so that the arrays stay in the cache.
NODES_AT_ONCE = 40_000
#: The most steps of policy iteration. A threshold needs more, since it may move by only one node in each.
ITERATIONS = 60


class Foresight:
    """Solves backwards from a stationary equilibrium by implicit steps, in which each date's policy is its own.

    `plan` has every date's value and control. Each solve starts from the last one's. `stages` has the economy of each
    step, if that changes.
    """

    def __init__(
        self,
        compiled: CompiledEconomy,
        end: GridEquilibrium,
        steps: np.ndarray,
        bellman: Bellman | None = None,
        stages: Stages | None = None,
    ) -> None:
        self.end, self.steps, self.stages = end, steps, stages or [compiled] * len(steps)
        self.bellman = bellman or Bellman(compiled, end.grid)
        self.plan = Plan(
            *(np.repeat(part, len(steps), 0) for part in (end.plan.value, end.plan.control, end.plan.slope))
        )
        length = max(NODES_AT_ONCE // end.grid.size, 1)
        self.spans = [
            slice(k, min(k + length, run.stop))
            for run in spells(self.stages)
            for k in range(run.start, run.stop, length)
        ]

    def backward(self, exogenous: np.ndarray, prices: np.ndarray, tolerance: float = 1e-4) -> list[Dynamics] | None:
        """Return the best response over each span of dates, or None if policy iteration fails.

        It converges quadratically, so what is left is far below the `tolerance` on the policy's last move.
        """
        plan, responses = self.plan, []
        later, surprise = self.end.plan.value[0], 0.0
        for span in reversed(self.spans):
            stage = self.stages[span.start]
            grid = stage.nodes(self.end.grid)
            progress.report(f"a path on {grid.size:,} nodes, step {span.stop} of {len(self.steps)}")
            bellman = self.bellman if stage is self.bellman.compiled else Bellman(stage, grid)
            agents, rates = stage.agents(grid, exogenous[span], prices[span]), 1 / self.steps[span]
            value = plan.value[span] + surprise
            dynamics, slope = bellman.improve(agents, Plan(value, plan.control[span], plan.slope[span]))
            for _ in range(ITERATIONS + max(grid.shape) * bool(grid.edges)):
                generator = Generator(grid, dynamics, births=False)
                resolvent, ahead = Resolvent(generator, dynamics.discount[..., 0] + rates[:, None]), later
                for k in reversed(range(len(rates))):
                    value[k] = ahead = resolvent.solve(dynamics.payoff[k, :, 0] + rates[k] * ahead, block=k)
                before, (dynamics, slope) = dynamics, bellman.improve(agents, Plan(value, dynamics.control, slope))
                if not (change := policy_change(before, dynamics)) > tolerance:
                    break
            if not change <= tolerance:
                return None
            later, surprise = value[0], value[0] - plan.value[span.start]
            plan.value[span], plan.control[span], plan.slope[span] = value, dynamics.control, slope
            responses.append(dynamics)
        return responses[::-1]

    def forward(self, responses: list[Dynamics], start: np.ndarray) -> np.ndarray:
        """Return the masses [date, node], from those at the start."""
        masses = [start]
        for span, dynamics in zip(self.spans, responses):
            rates, grid = 1 / self.steps[span], self.stages[span.start].nodes(self.end.grid)
            resolvent = Resolvent(Generator(grid, dynamics), rates[:, None])
            for k, rate in enumerate(rates):
                masses.append(resolvent.solve(rate * masses[-1], forward=True, block=k))
        return np.array(masses)
