"""The base class of the samplers."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from mfgsolve.approximations.base import Representation
from mfgsolve.classical.baseline import Baseline
from mfgsolve.master_equation.stencil import Batch
from mfgsolve.samplers.stops import waiting_agents
from mfgsolve.samplers.strata import stratified

if TYPE_CHECKING:
    from mfgsolve.master_equation.simulator import Simulator


#: The share of aggregate states that is drawn nearer to rest, where solutions are read most.
NEAR_REST = 0.3
#: Where conditions set prices, errors wherever the shocks usually go add up at rest. This share is drawn there.
TYPICAL = 0.3
#: Of two controlled states, one moves along the other's limit. Up to this share of agents is drawn just beside that.
ON_LIMIT = 0.15
#: Where another state diffuses along a limit, errors gather beside it. Ranks are raised to this power.
TOWARDS_LIMIT = 1.5


class Feedback(NamedTuple):
    """What a sampler may ask of the network in training: squared residuals [state, point], and simulations."""

    residuals: Callable[[Batch], np.ndarray]
    shape: tuple[int, int]
    simulator: Simulator


class Sampler:
    """Draws training points. Override `aggregates` or `agents`, and take all randomness from the `rng` given.

    `progress` runs from 0 to 1 over the most steps that training may take.
    """

    representation: Representation

    def bound(self, representation: Representation) -> Self:
        """Return a copy that draws for one economy. The sampler that the user holds never changes."""
        bound = copy.copy(self)
        bound.representation = representation
        return bound

    def aggregates(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return exogenous values [count, entry] and populations: by default, tilted stationary distributions."""
        exogenous, masses = default_states(self.representation.baseline, rng, count)
        return exogenous, self.representation.draw(masses, rng)

    def agents(self, rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
        """Return continuous states `[*shape, axis]`, by default as dense as the grid, which crowds where agents are."""
        baseline = self.representation.baseline
        ranks = stratified(rng, shape, len(baseline.grid.axes))
        for d, axis in enumerate(baseline.grid.axes):
            if len(baseline.structure.controlled) > 1 and baseline.primitives.states[d].lower == "limit":
                share = min(ON_LIMIT, baseline.grid.marginal(baseline.mass, d)[0])
                ranks[..., d] = np.interp(ranks[..., d], [0, share, 1], [0.01 / len(axis), 0.1 / len(axis), 1])
            elif baseline.primitives.states[d].lower == "limit" and set(baseline.structure.diffusing) - {d}:
                ranks[..., d] **= TOWARDS_LIMIT
            ranks[..., d] = np.interp(ranks[..., d], np.linspace(0, 1, len(axis)), axis)
        return ranks

    def draw(self, rng: np.random.Generator, shape: tuple[int, int], progress: float = 1.0) -> Batch:
        """Return a batch of shape (aggregate states, agents in each)."""
        states = self.representation.baseline.grid.states
        exogenous, population = self.aggregates(rng, shape[0])
        state = rng.permuted((np.arange(shape[1]) + rng.integers(states, size=(shape[0], 1))) % states, axis=1)
        if self.representation.baseline.primitives.stops and type(self).agents is Sampler.agents:
            x, state = waiting_agents(self.representation.baseline, rng, shape)
            return Batch(exogenous[:, None], population, x, np.eye(states)[state])
        return Batch(exogenous[:, None], population, self.agents(rng, shape), np.eye(states)[state])

    def places_agents(self) -> bool:
        """Whether it has its own way to draw agents, which only a network of their states can use."""
        return type(self).agents is not Sampler.agents or type(self).draw is not Sampler.draw

    def update(self, feedback: Feedback, rng: np.random.Generator, progress: float) -> None:
        """Learn from the network, before each epoch."""

    def state(self) -> dict[str, np.ndarray]:
        """Return all that `update` has changed, for a checkpoint."""
        return {}

    def restore(self, state: dict[str, np.ndarray]) -> None:
        """Take back what `state` returned."""


def default_states(
    baseline: Baseline, rng: np.random.Generator, count: int, tilt: float = 0.1
) -> tuple[np.ndarray, np.ndarray]:
    """Return exogenous values and masses over the trained range, most densely where the economy lives."""
    typical = TYPICAL * bool(baseline.primitives.jumping and not baseline.primitives.stops)
    return baseline.draw(rng, count, tilt, near=NEAR_REST, typical=typical)
