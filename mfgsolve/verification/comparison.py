"""Compares a network with finite differences, at rest."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy.integrate import cumulative_trapezoid

from mfgsolve.classical.stationary.extrapolation import Extrapolation
from mfgsolve.classical.stationary.market_clearing import free_entries, guessed_moments
from mfgsolve.classical.stationary.solver import StationarySolver
from mfgsolve.equations.records import AggregateState
from mfgsolve.equations.structure import VALUE
from mfgsolve.master_equation.emulator import Flows
from mfgsolve.master_equation.exposed_simulator import ExposedSimulator
from mfgsolve.master_equation.recursive_equilibrium import RecursiveEquilibrium
from mfgsolve.verification.checks import Check, judged
from mfgsolve.verification.choices import chosen, network_behaviour, relative_to, scored
from mfgsolve.verification.places import agent_at, economy_at
from mfgsolve.verification.roughness import Roughness, roughness

T = TypeVar("T")


def _premium(equilibrium: RecursiveEquilibrium, aggregate: np.ndarray) -> np.ndarray:
    """Return the flow of value that aggregate risk adds at rest, from its term [node, unknown]."""
    grid, names = equilibrium.grid, equilibrium.baseline.structure.unknowns
    if VALUE in names:
        return aggregate[:, -1]
    total = np.zeros(grid.shape)
    for k, d in enumerate(names):
        slope = aggregate[:, k].reshape(grid.shape)
        slope = slope[:1] if k else slope
        total = total + cumulative_trapezoid(slope, grid.axes[d], axis=d, initial=0)
    return total.ravel()


def _by_motion(equilibrium: RecursiveEquilibrium, at: AggregateState, read: Callable[..., T]) -> list[T]:
    """Return what is read off the network's agents, masses and control: as the variables move, and if they did not."""
    flows, compiled = equilibrium.simulator.flows(at), equilibrium.baseline.compiled
    still = flows.prices.copy()
    compiled.primitives.motion_in(still)[:] = 0
    agents = (compiled.agents(equilibrium.grid, at.exogenous, prices) for prices in (flows.prices, still))
    return [read(each, at.population, flows.dynamics.control) for each in agents]


def _of_exposure(equilibrium: RecursiveEquilibrium, at: AggregateState) -> tuple[np.ndarray, np.ndarray | float]:
    """Return what positions earn [node, axis], and what the conditions gain by reading how the variables move."""
    if not isinstance(equilibrium.simulator, ExposedSimulator):
        return np.zeros_like(equilibrium.grid.x), 0.0
    state = AggregateState(*(part[None] for part in at))
    moving, still = _by_motion(equilibrium, state, equilibrium.baseline.compiled.conditions)
    return equilibrium.simulator.members(state).drift[0], (moving - still)[0]


def with_risk(
    equilibrium: RecursiveEquilibrium,
    solver: StationarySolver,
    rest: Extrapolation,
    at: AggregateState,
    aggregate: np.ndarray,
    drifts: np.ndarray,
) -> Extrapolation | None:
    """Solve by finite differences again, with what risk adds to the payoff and to the variables' drifts.

    A stock that risk has moved is held where it rests, unless a balance ties it to the distribution.
    """
    compiled, nested = rest.compiled, []
    premium = _premium(equilibrium, aggregate)
    free = free_entries(compiled, constants=False, stocks=bool(compiled.structure.balances))
    offsets = np.zeros(len(free))
    offsets[compiled.moment_count : compiled.moment_count + len(drifts)] = drifts
    push, added = _of_exposure(equilibrium, at)
    offsets[compiled.moment_count :] -= added
    for each in rest.nested:
        start = dataclasses.replace(each, drifts=offsets, push=equilibrium.grid.sample(push, each.grid))
        source = equilibrium.grid.sample(premium, each.grid)
        nested.append(solver.reached(start, at.exogenous, source, free))
    found = [each for each in nested if each is not None]
    return dataclasses.replace(rest, nested=found) if len(found) == len(nested) else None


class Comparison:
    """The network at a steady state, beside the equilibrium `theirs`, which is None if there is no such one.

    That is as rough as the `riskless` equilibrium, which has been solved on coarser grids too.
    """

    def __init__(
        self,
        equilibrium: RecursiveEquilibrium,
        at: AggregateState,
        theirs: Extrapolation | None,
        riskless: Extrapolation,
    ) -> None:
        self.equilibrium, self.theirs, self.riskless = equilibrium, theirs, riskless
        self.at = AggregateState(at.exogenous[None], at.population[None])
        self.place = f"at rest with {economy_at(equilibrium.primitives, at.exogenous)}"

    @property
    def rest(self) -> Extrapolation:
        """Their equilibrium, where there is one."""
        assert self.theirs is not None
        return self.theirs

    @cached_property
    def flows(self) -> Flows:
        """The network's prices, and what its agents do."""
        return self.equilibrium.simulator.flows(self.at)

    @cached_property
    def of_motion(self) -> dict[str, np.ndarray]:
        """What each result owes to reading how the variables move, of which finite differences know nothing."""
        if not self.equilibrium.primitives.risks:
            return {}
        moving, still = _by_motion(self.equilibrium, self.at, self.rest.compiled.results)
        return {name: (moving[name] - still[name])[0] for name in moving}

    def results(self) -> dict[str, np.ndarray]:
        """Return their results, with that part from the network."""
        return {name: each + self.of_motion.get(name, 0.0) for name, each in self.rest.results().items()}

    @cached_property
    def errors(self) -> Roughness:
        """Their own errors."""
        return roughness(self.equilibrium, self.rest, self.riskless)

    @cached_property
    def _choices(self) -> tuple[np.ndarray, np.ndarray]:
        ours = network_behaviour(self.equilibrium, self.rest.grid, self.at)[0]
        return ours, chosen(self.equilibrium, self.rest)

    def policy(self, name: str, limit: float) -> Check:
        """Return the check of the relative gaps in what agents choose."""
        grid, primitives = self.rest.grid, self.equilibrium.primitives
        nodes = np.flatnonzero(self.errors.judged)
        ours, theirs = (each[nodes] for each in self._choices)
        size = relative_to(self.equilibrium, theirs)
        errors = self.errors.choices[nodes] / size
        errors[errors < self.errors.trusted] = 0

        def place(k: int, _: int) -> str:
            return f"{agent_at(primitives, grid.x[nodes[k]], grid.state[nodes[k]])}, {self.place}"

        return judged(name, (ours - theirs) / size, limit, place, errors, self.rest.mass[nodes, None])

    @property
    def policy_mse(self) -> float:
        """The mean square of the gap in what agents choose, over the declared range."""
        grid, inside = self.rest.grid, scored(self.equilibrium, self.rest.grid)
        squares = np.mean(np.subtract(*self._choices) ** 2, -1)
        return float(np.average(squares[inside], weights=np.prod(np.minimum(grid.above, grid.below), -1)[inside]))

    @cached_property
    def moments(self) -> np.ndarray:
        """The relative gap in each moment that sets prices, or one zero."""
        rest, compiled, count = self.rest, self.rest.compiled, self.rest.compiled.moment_count
        exogenous, masses = self.at
        gaps = compiled.gaps(self.equilibrium.grid, exogenous, rest.assumed[None], masses, self.flows.dynamics.control)
        usual = guessed_moments(compiled, rest.grid, exogenous[0], rest.mass)[1]
        return gaps[0, :count] / np.maximum(np.abs(rest.assumed[:count]), usual) if count else np.zeros(1)

    @cached_property
    def variables(self) -> np.ndarray:
        """The gap in each aggregate variable, as a share of how far it moves."""
        compiled, variables = self.rest.compiled, self.equilibrium.temporary.variables
        gaps = compiled.primitives.solved_in(self.flows.prices[0]) - self.rest.assumed[compiled.moment_count :]
        return gaps[: variables.count] / variables.spreads
