"""Godunov's rule for two controlled states at once.

The Hamiltonian is convex in the marginal values, and its gradient is the drift. So the upwind choice is its minimum
over the box between the forward and the backward slopes, which Newton's method finds in a few steps. Where a value is
convex the box is inside out, and the better of its ends is taken.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mfgsolve.classical.stationary.upwind import STILL, SUBSISTENCE, Choice, Problem, Upwind

#: Points that so many steps leave unsettled, as at a natural limit, are solved for one state after the other.
MOST_STEPS = 16
#: So many of them are taken even if they raise the Hamiltonian.
FREE_STEPS = 6
#: The relative size of the differences, which must not reach from a limit to the region of inaction beside it, and that
#: of a step that is only rounding.
NUDGE, ROUNDING = 2e-9, 1e-14
#: A step changes a marginal value of known sign by at most this factor.
FACTOR = 2.0


class PairedUpwind(Upwind):
    """Gives the choices of its parent from far fewer evaluations. They may differ where the value is convex."""

    @np.errstate(all="ignore")
    def best(self, problem: Problem, slope: np.ndarray, axes: Sequence[int]) -> Choice:
        if len(axes) < 2:
            return super().best(problem, slope, axes)
        # Most agents move in both states, the way that they would at the central slopes.
        rises = self.best(problem, slope, ()).drift > 0
        choice = self.best(problem, np.where(rises, problem.forward, problem.backward), ())
        choice = Choice(*(np.array(np.broadcast_to(part, (*rises.shape[:2], part.shape[-1]))) for part in choice))
        right = np.where(rises, (choice.drift > 0) & ~problem.ceiling, (choice.drift < 0) & ~problem.floor)
        right &= problem.forward <= problem.backward
        doubtful = np.nonzero(~(right[..., 0] & right[..., 1]))
        if doubtful[0].size:
            for whole, part in zip(choice, self._at_points(problem.where(doubtful), axes)):
                whole[doubtful] = part[:, 0]
        return choice

    def _at_points(self, problem: Problem, axes: Sequence[int]) -> Choice:
        """Return the best choice for single points."""
        low, high = (
            np.where(problem.ceiling, -np.inf, problem.forward),
            np.where(problem.floor, np.inf, problem.backward),
        )
        owners = np.arange(len(low))
        for d in axes:
            convex = np.flatnonzero(low[:, 0, d] > high[:, 0, d])
            more_low, more_high = low[convex], high[convex]
            more_low[..., d], high[convex, 0, d] = more_high[..., d], low[convex, 0, d]
            owners, low, high = (
                np.append(owners, owners[convex]),
                np.vstack([low, more_low]),
                np.vstack([high, more_high]),
            )
        boxes = Problem(*(part[owners] for part in problem))
        found, settled = self._minimum(boxes, low[:, 0], high[:, 0])
        order = np.lexsort((-found.hamiltonian(boxes.second).ravel(), owners))
        chosen = order[np.searchsorted(owners[order], np.arange(len(problem.x)))]
        choice = Choice(*(part[chosen] for part in found))
        if (left := np.union1d(owners[~settled], self._torn(problem, choice))).size:
            some = Problem(*(part[left] for part in problem))
            for whole, part in zip(choice, super().best(some, (some.forward + some.backward) / 2, axes)):
                whole[left] = part
        return choice

    def _torn(self, problem: Problem, choice: Choice) -> np.ndarray:
        """Return the points that would turn round in the first state, at the second's marginal value that was found.

        Their choice would flip from one iteration to the next. The nested search gives them a mixture.
        """
        convex = np.flatnonzero((problem.forward > problem.backward)[:, 0, 0] & (choice.drift[:, 0, 1] == 0))
        if not convex.size:
            return convex
        some, slope = Problem(*(part[convex] for part in problem)), choice.slope[convex]
        slope[..., 0] = (some.forward + some.backward - slope)[..., 0]
        other = self.best(some, slope, ()).hamiltonian(some.second)
        return convex[(other > choice.hamiltonian(problem.second)[convex]).ravel()]

    def _minimum(self, problem: Problem, low: np.ndarray, high: np.ndarray) -> tuple[Choice, np.ndarray]:
        """Return the choice at the least Hamiltonian in each box [point, state], and whether it was found."""
        leak = SUBSISTENCE * self.pace * (1.0 * problem.ceiling - problem.floor)[:, 0]
        guess, middle = problem.guess[:, 0], (problem.forward + problem.backward)[:, 0] / 2
        signs = np.array(self.signs)
        slope = np.clip(np.where(np.isfinite(guess) & (signs * guess >= 0), guess, middle), low, high)
        before, least = slope.copy(), np.full(len(slope), np.inf)
        active, settled, found = np.arange(len(slope)), np.zeros(len(slope), bool), list[np.ndarray]()
        typical = (signs == 0) * np.abs(middle).mean(0) + 1e-300
        for count in range(MOST_STEPS):
            here, bottom, top, some = slope[active], low[active], high[active], Problem(*(p[active] for p in problem))
            size = np.abs(here) + typical
            for end in (bottom, top):
                np.copyto(here, end, where=np.abs(here - end) < 10 * ROUNDING * size)
            tried = self.best(some, here[:, None] + NUDGE * size[:, None] * np.eye(3, 2, -1), ())
            choice = Choice(*(part[:, :1] for part in tried))
            gap = choice.drift[:, 0] - leak[active]
            bend = (tried.drift[:, 1:] - choice.drift) * size[:, None] / NUDGE
            reach = np.where(signs, size * np.where(signs * gap > 0, 1 - 1 / FACTOR, FACTOR - 1), size)
            step = _least_in_box(
                gap * size, bend, np.maximum(bottom - here, -reach) / size, np.minimum(top - here, reach) / size
            )
            moving = np.abs(here - np.where(gap > 0, bottom, top)) < 10 * ROUNDING * size
            done = (moving | (np.abs(gap) <= STILL * self.pace)).all(-1) | (np.abs(step) < ROUNDING).all(-1)
            merit = choice.hamiltonian(some.second).ravel() - np.sum(leak[active] * here, -1)
            choice.drift[:, 0][~moving | (choice.drift[:, 0] * leak[active] > 0)] = 0
            found = found or [np.array(part) for part in choice]
            for whole, part in zip(found, choice):
                whole[active] = part
            # A step across a kink overshoots. The next one usually mends that, and otherwise it is halved.
            better = merit <= least[active] + 1e3 * ROUNDING * (np.abs(merit) + np.sum(size * self.pace, -1))
            better |= count < FREE_STEPS
            slope[active] = np.where(better[:, None], here + step * size, (before[active] + here) / 2)
            before[active[better]], least[active[better]] = here[better], merit[better]
            settled[active] = done
            if not (active := active[~done & np.isfinite(slope[active]).all(-1)]).size:
                break
        return Choice(*found), settled


def _least_in_box(gradient: np.ndarray, bend: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return the minimum [point, 2] of a convex quadratic between bounds, from its derivatives at zero."""
    own = np.maximum(np.diagonal(bend, 0, 1, 2), 0)
    own = own + 1e-9 * (own.sum(-1, keepdims=True) + np.abs(gradient)) + 1e-300
    most = (1 - 1e-9) * np.sqrt(own[:, :1] * own[:, 1:])
    cross = np.clip((bend[:, 0, 1:] + bend[:, 1, :1]) / 2, -most, most)
    free = (cross * gradient[:, ::-1] - own[:, ::-1] * gradient) / (own[:, :1] * own[:, 1:] - cross**2)
    # If that lies outside, one entry of the minimum is on a bound that it has passed, and the other answers it.
    held = np.clip(free, low, high)
    answers = np.clip(-(gradient + cross * held[:, ::-1]) / own, low, high)
    first, second = np.column_stack([held[:, 0], answers[:, 1]]), np.column_stack([answers[:, 0], held[:, 1]])
    values = [np.sum(s * (gradient + (own * s + cross * s[:, ::-1]) / 2), -1, keepdims=True) for s in (first, second)]
    return np.where(values[0] <= values[1], first, second)
