"""The agent's problem on a grid, at given prices."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mfgsolve.classical.generator import Dynamics, Generator
from mfgsolve.classical.kernels import Kernels
from mfgsolve.equations.primitives import Site
from mfgsolve.grid import Grid


@dataclass
class Plan:
    """A value [aggregate state, node], with the control and the resting levels that warm-start the next solve."""

    value: np.ndarray
    control: np.ndarray
    levels: np.ndarray

    def moved(self, source: Grid, target: Grid) -> Plan:
        """Return the plan, for one aggregate state, on another grid."""
        return Plan(*(source.sample(part[0], target)[None] for part in (self.value, self.control, self.levels)))


class Bellman:
    """Policy iteration with upwind differences, for a batch of aggregate states."""

    def __init__(self, kernels: Kernels, grid: Grid) -> None:
        self.kernels, self.grid = kernels, grid
        primitives = kernels.primitives
        held = np.array(
            [
                [d in kernels.structure.controlled and not side for side in sides]
                for d, sides in enumerate(grid.reflecting)
            ],
            bool,
        ).reshape(-1, 2)
        #: The nodes at which a controlled state may not fall, and may not rise.
        self.floor, self.ceiling = np.isinf(grid.below) & held[:, 0], np.isinf(grid.above) & held[:, 1]
        self._rho = (
            len(primitives.shocks) + primitives.parameters.index("rho") if "rho" in primitives.parameters else None
        )

    def discount(self, site: Site) -> np.ndarray:
        """Return the discount rate, [aggregate state, 1]."""
        return (
            np.array([[self.kernels.primitives.economy.rho]]) if self._rho is None else site.exogenous[..., self._rho]
        )

    def first_plan(self, site: Site) -> Plan:
        """Return the value of drifting slowly towards the lower limit, or towards the middle where there is none."""
        states, discount = self.kernels.primitives.states, self.discount(site)
        anchor = np.array([s.low if s.lower == "limit" else (s.low + s.high) / 2 for s in states])
        zeros = np.zeros((len(site.prices), *self.grid.x.shape))
        levels, _, control = self.kernels.resting(
            site, zeros, zeros - 1, zeros + discount[..., None] * (anchor - site.x)
        )
        dynamics = self.kernels.dynamics(site, control, self.grid.by_state(zeros.sum(-1)))
        return Plan(Generator(self.grid, dynamics).solve(discount, dynamics.payoff[..., 0]), control, levels)

    def rest(self, site: Site, plan: Plan) -> np.ndarray:
        """Return the marginal values at which the controlled states stand still, and keep them in the plan."""
        zeros = np.zeros_like(plan.levels)
        curvature = self._differences(plan.value)[2] if self.kernels.structure.curvature else zeros
        plan.levels, resting, _ = self.kernels.resting(site, plan.levels, curvature, zeros)
        return resting

    def _differences(self, value: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        forward, backward, second = self.grid.differences(value)
        if self.kernels.structure.curvature:
            for d in range(len(self.grid.axes)):
                up, down = self.grid.neighbours(second[..., d], d)
                second[..., d] = np.where(self.floor[:, d], up, np.where(self.ceiling[:, d], down, second[..., d]))
        return forward, backward, second

    def improve(self, site: Site, plan: Plan, resting: np.ndarray) -> Dynamics:
        """Return the best response to a value. Beyond a limit the slope is the one that stops the state there."""
        forward, backward, second = self._differences(plan.value)
        differences = (np.where(self.ceiling, resting, forward), np.where(self.floor, resting, backward), second)
        return self.kernels.improve(site, differences, resting, self.grid.by_state(plan.value), plan.control)

    def solve(self, site: Site, plan: Plan, source: np.ndarray | float = 0.0) -> tuple[Plan, Dynamics]:
        """Return the stationary plan and its dynamics, with `source` added to the payoff."""
        plan = Plan(plan.value, plan.control, plan.levels)
        resting = self.rest(site, plan)
        for _ in range(80):
            dynamics = self.improve(site, plan, resting)
            value = Generator(self.grid, dynamics).solve(self.discount(site), dynamics.payoff[..., 0] + source)
            change = np.abs(value - plan.value) / (np.abs(value) + np.median(np.abs(value)) + 1e-300)
            plan = Plan(value, dynamics.control, plan.levels)
            if self.kernels.structure.curvature:
                resting = self.rest(site, plan)
            if not change.max() > 1e-9:
                break
        return plan, self.improve(site, plan, resting)
