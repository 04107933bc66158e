"""Aggregate states on the paths that follow large shocks, under the network in training."""

from __future__ import annotations

import numpy as np

from mfgsolve.equations.records import AggregateState
from mfgsolve.samplers.base import Feedback, Sampler, default_states

#: Before each epoch so many paths take a short step and a long one, of between these multiples of the agents' time.
PATHS, LENGTHS = 32, ((0.1, 0.45), (0.45, 2.0))
#: On a grid of more nodes than this, they are half as many.
LARGE = 2500
#: The odds that a path starts afresh, that it then starts from rest, and that a draw has other shocks than its path.
RESTART, FROM_REST, SURPRISE = 0.4, 0.6, 0.15
#: Draws come from so many of the latest steps.
KEPT = 6
#: A path is lost once its masses are this much further from rest than twice those of any ladder.
ASTRAY = 0.5


class Onward(Sampler):
    """Lets shocks die out and regimes last, and draws from the latest states [date, path, entry].

    A shock may free all who sit on a limit, and a long spell may wear a distribution down. No mixture of stationary
    ones is like that, and random paths seldom go so far.
    """

    exogenous = masses = np.zeros(0)

    def aggregates(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        baseline = self.representation.baseline
        exogenous, masses = default_states(baseline, rng, count)
        if self.masses.size:
            chosen = tuple(rng.integers(length, size=count) for length in self.masses.shape[:2])
            surprised = (rng.random((count, 1)) < SURPRISE) & self._is_shock()
            exogenous, masses = np.where(surprised, exogenous, self.exogenous[chosen]), self.masses[chosen]
        return exogenous, self.representation.draw(masses, rng)

    def _is_shock(self) -> np.ndarray:
        baseline = self.representation.baseline
        return np.arange(len(baseline.centre)) < len(baseline.primitives.shocks)

    def _fresh(self, rng: np.random.Generator) -> AggregateState:
        """Return states just after a shock."""
        baseline = self.representation.baseline
        paths = PATHS // 2 if baseline.grid.size > LARGE else PATHS
        exogenous, masses = baseline.draw(rng, paths)
        resting = baseline.between(baseline.position(exogenous) * ~self._is_shock())
        return AggregateState(exogenous, np.where(rng.random((paths, 1)) < FROM_REST, resting, masses))

    @np.errstate(all="ignore")
    def update(self, feedback: Feedback, rng: np.random.Generator, progress: float) -> None:
        baseline, simulator, fresh = self.representation.baseline, feedback.simulator, self._fresh(rng)
        furthest, regimes = np.abs(baseline.ladders - baseline.mass).sum(-1).max(), list(simulator.shocks.chains)
        latest = AggregateState(self.exogenous[-1], self.masses[-1]) if self.masses.size else fresh
        states = [_either(rng.random((len(fresh.exogenous), 1)) < RESTART, fresh, latest)]
        for lengths in LENGTHS:
            dt = np.exp(rng.uniform(*np.log(lengths))) / baseline.speed
            exogenous, masses = simulator.long_step(states[-1], dt, np.zeros_like(fresh.exogenous))
            exogenous[:, regimes] = states[-1].exogenous[:, regimes]
            near = np.abs(masses - baseline.mass).sum(-1, keepdims=True) < 2 * furthest + ASTRAY
            masses = np.abs(masses) / np.abs(masses).sum(-1, keepdims=True)
            states.append(_either(near, AggregateState(exogenous, masses), fresh))
        self.exogenous, self.masses = (
            np.array([*old, *new][-KEPT:]) for old, new in zip((self.exogenous, self.masses), zip(*states[1:]))
        )

    def state(self) -> dict[str, np.ndarray]:
        return {"exogenous": self.exogenous, "masses": self.masses}

    def restore(self, state: dict[str, np.ndarray]) -> None:
        self.exogenous, self.masses = state["exogenous"], state["masses"]


def _either(chosen: np.ndarray, first: AggregateState, second: AggregateState) -> AggregateState:
    return AggregateState(*(np.where(chosen, *parts) for parts in zip(first, second)))
