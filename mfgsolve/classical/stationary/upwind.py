"""Godunov's rule: the best control when a state that rises earns the forward slope, and one that falls the backward."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.equations.control import LOG_BOUND
from mfgsolve.equations.records import AgentState
from mfgsolve.support.roots import increasing_roots

#: An agent at a limit may run through it at this share of rho times the range. No mass leaves, but consumption stays
#: above zero at a natural limit, where the value would otherwise be infinite.
SUBSISTENCE = 1e-8
#: A limit that no control can hold, but by less than this share of the same, is a natural one that was rounded: wealth
#: of 1e-6 for zero, without income and at a negative return.
ROUNDED_LIMIT = 2e-5
#: A state stands still once its drift is below this share of its usual pace.
STILL = 1e-13


class Problem(NamedTuple):
    """All that the choice depends on, each [aggregate state, point, entry] or broadcast to it.

    `floor` and `ceiling` say where a state may not fall, or rise. `guess` has the marginal values of an earlier choice.
    """

    x: np.ndarray
    indicator: np.ndarray
    exogenous: np.ndarray
    prices: np.ndarray
    forward: np.ndarray
    backward: np.ndarray
    second: np.ndarray
    floor: np.ndarray
    ceiling: np.ndarray
    guess: np.ndarray

    def where(self, chosen: tuple[np.ndarray, ...]) -> Problem:
        """Return the problems at some indices (aggregate state, point), each as an aggregate state with one point."""
        return Problem(*(part[chosen[0] % part.shape[0], chosen[1] % part.shape[1], None] for part in self))


class Choice(NamedTuple):
    """A control, what it does, and the marginal values at which it is optimal."""

    control: np.ndarray
    payoff: np.ndarray
    drift: np.ndarray
    variance: np.ndarray
    slope: np.ndarray

    def hamiltonian(self, second: np.ndarray) -> np.ndarray:
        """Return the flow of value."""
        return self.payoff + np.sum(self.drift * self.slope + 0.5 * self.variance * second, -1, keepdims=True)


class Upwind:
    """Chooses controls. With two controlled states, each candidate for the last is the best choice for the first."""

    def __init__(self, compiled: CompiledEconomy) -> None:
        self.compiled, self.signs = compiled, compiled.structure.signs
        #: A typical drift of each state: across its range within an agent's horizon.
        self.pace = compiled.primitives.rho * np.ptp(compiled.primitives.ranges, axis=0)

    def best(self, problem: Problem, slope: np.ndarray, axes: Sequence[int]) -> Choice:
        """Return the best choice, given the marginal values `slope` of all states but `axes`."""
        if not axes:
            control, flow = self.compiled.respond(AgentState(*problem[:4]), slope, problem.second)
            return Choice(control, *flow, slope)
        d, unit = axes[-1], np.arange(slope.shape[-1]) == axes[-1]
        up, down = (self.best(problem, np.where(unit, side, slope), axes[:-1]) for side in problem[4:6])
        rises = (up.drift[..., d] > 0) & ~problem.ceiling[..., d]
        falls = (down.drift[..., d] < 0) & ~problem.floor[..., d]
        if (rises & falls).any():
            rises &= ~falls | (up.hamiltonian(problem.second) >= down.hamiltonian(problem.second))[..., 0]
        choice = Choice(*(np.where(rises[..., None], *parts) for parts in zip(up, down)))
        still = np.nonzero(~(rises | falls))
        if still[0].size:
            some, start = problem.where(still), (up.slope[still] + down.slope[still])[:, None] / 2
            near = np.abs(some.guess - start) <= np.abs(some.forward - some.backward) / 2
            start = np.where(unit & (near | some.floor | some.ceiling) & np.isfinite(some.guess), some.guess, start)
            leak = SUBSISTENCE * self.pace * (1.0 * some.ceiling - some.floor)
            resting, found = self.steered(some, start, d, leak[:, 0, d], axes[:-1])
            if (short := ~found & (np.abs(resting.drift[:, 0, d]) < ROUNDED_LIMIT * self.pace[d])).any():
                wanted = leak[:, 0, d] + short * resting.drift[:, 0, d]
                resting, found = self.steered(some, start, d, wanted, axes[:-1])
            if axes[:-1]:
                # Where a trial value is convex in the other state, the drift jumps over zero. What is left of it is
                # paid for, or standing still would be a gift that policy iteration feeds on.
                left = found & ~short
                resting.payoff[left, 0, 0] += (resting.drift[left, 0, d] - leak[left, 0, d]) * resting.slope[left, 0, d]
            resting.drift[found, :, d] = 0
            for whole, part in zip(choice, resting):
                whole[still] = part[:, 0]
        return choice

    def steered(
        self, problem: Problem, slope: np.ndarray, axis: int, drift: np.ndarray, inner: Sequence[int] = ()
    ) -> tuple[Choice, np.ndarray]:
        """Return the choice that gives one state a wanted drift, and whether there is one, for single points.

        The Hamiltonian is convex in the marginal value, so the drift rises with it. One of known sign is sought in
        logs.
        """
        sign, latest = self.signs[axis], list[np.ndarray]()

        def gap(active: np.ndarray, level: np.ndarray) -> np.ndarray:
            trial = slope[active]
            trial[:, 0, axis] = sign * np.exp(sign * level) if sign else level
            some = Problem(*(part[active] for part in problem))
            choice = self.best(some._replace(guess=latest[-1][active]) if latest else some, trial, inner)
            latest[:] = latest or [np.array(part) for part in choice]
            for whole, part in zip(latest, choice):
                whole[active] = part
            return choice.drift[:, 0, axis] - drift[active]

        start = slope[:, 0, axis]
        if sign:
            start = sign * np.log(np.where(sign * start > 0, sign * start, 1.0)).clip(1 - LOG_BOUND, LOG_BOUND - 1)
        step = np.full(len(start), 0.1) if sign else 0.01 * np.abs(start) + 1e-3 * np.abs(slope).mean() + 1e-12
        found = increasing_roots(gap, start, step, LOG_BOUND if sign else 1e60, STILL * self.pace[axis])[1]
        return Choice(*latest), found
