"""Aggregate states on the paths that follow jumps of the shocks, for economies with stops."""

from __future__ import annotations

from typing import Self

import numpy as np
import tensorflow as tf

from mfgsolve.approximations.base import Representation
from mfgsolve.equations.records import AggregateState
from mfgsolve.master_equation.stopping_simulator import SETTLING, StoppingSimulator
from mfgsolve.samplers.base import Feedback, Sampler

#: Before each epoch the shocks jump, and so many steps follow. Those grow by a factor, from so many of the whiles in
#: which a distribution settles.
STEPS, GROWTH, FIRST = 4, 2.5, 3.0
#: The odds that a path goes back to rest before its jump, and the epochs whose states are kept.
RESTART, KEPT = 0.5, 3
#: A young network may carry a path anywhere. One whose code passes this many times its range goes back to rest.
ASTRAY = 2.0


class AfterJumps(Sampler):
    """Simulates with the current network, and draws from the latest states [date, path, entry].

    A lump of stops, or of entry, leaves a mark on the distribution that no mixture of stationary ones has.
    """

    exogenous: np.ndarray
    masses: np.ndarray

    def bound(self, representation: Representation) -> Self:
        bound = super().bound(representation)
        bound.exogenous, bound.masses = (
            part[None] for part in representation.baseline.draw(np.random.default_rng(0), 1)
        )
        return bound

    def aggregates(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        if len(self.masses) == 1:
            return super().aggregates(rng, count)
        chosen = tuple(rng.integers(length, size=count) for length in self.masses.shape[:2])
        return self.exogenous[chosen], self.representation.draw(self.masses[chosen], rng)

    def _jumped(self, rng: np.random.Generator, paths: int) -> AggregateState:
        """Return the paths' last states, or rest, after a jump across at most half of each shock's range."""
        baseline = self.representation.baseline
        fresh, half = baseline.draw(rng, paths)[0], (baseline.high - baseline.low) / 2
        shocks = np.arange(len(half)) < len(baseline.primitives.shocks)
        # Errors are largest after large jumps, so draws move towards the ends.
        outward = baseline.centre + (fresh - baseline.centre) * np.pi / 2 * np.sinc(baseline.position(fresh) / 2)
        fresh = np.where(shocks, np.clip(outward, baseline.low, baseline.high), fresh)
        exogenous, masses = self.exogenous[-1], self.masses[-1]
        again = (rng.random((paths, 1)) < RESTART) | (len(masses) != paths)
        moved = np.where(shocks, np.clip(fresh, exogenous - half, exogenous + half), exogenous)
        return AggregateState(np.where(again, fresh, moved), np.where(again, self._at_rest(fresh), masses))

    def _at_rest(self, exogenous: np.ndarray) -> np.ndarray:
        """Return the masses that suit the stocks and parameters, whatever the shocks."""
        baseline = self.representation.baseline
        others = np.arange(exogenous.shape[-1]) >= len(baseline.primitives.shocks)
        return baseline.between(baseline.position(exogenous) * others)

    def _recalled(self, state: AggregateState) -> AggregateState:
        """Return states in which the paths that went astray have started again."""
        representation = self.representation
        code = representation.code(tf.constant(representation.represent(state.population))).numpy()[:, 0]
        near = np.all(np.abs(code) <= ASTRAY * representation.high, -1, keepdims=True)
        return state._replace(population=np.where(near, state.population, self._at_rest(state.exogenous)))

    def update(self, feedback: Feedback, rng: np.random.Generator, progress: float) -> None:
        simulator, paths = feedback.simulator, feedback.shape[0]
        assert isinstance(simulator, StoppingSimulator)
        states = [self._jumped(rng, paths)]
        for longer in FIRST * GROWTH ** (np.arange(STEPS) + rng.random()):
            after = simulator.rough_step(states[-1], longer * SETTLING / simulator.baseline.speed)
            states.append(self._recalled(after))
        self.exogenous, self.masses = (
            np.array([*(old if old.shape[1] == paths else ()), *new][-KEPT * len(states) :])
            for old, new in zip((self.exogenous, self.masses), zip(*states))
        )

    def state(self) -> dict[str, np.ndarray]:
        return {"exogenous": self.exogenous, "masses": self.masses}

    def restore(self, state: dict[str, np.ndarray]) -> None:
        self.exogenous, self.masses = state.get("exogenous", self.exogenous), state.get("masses", self.masses)
