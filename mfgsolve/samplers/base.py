"""The base class of the samplers."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
from scipy.ndimage import uniform_filter

from mfgsolve.approximations.base import Representation
from mfgsolve.classical.baseline import Baseline
from mfgsolve.equations.records import AggregateState
from mfgsolve.master_equation.stencil import Batch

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
#: Where agents stop, a distribution settles for up to so many times the shortest while. Errors gather just after
#: a jump, so the power is a uniform draw raised to the second number.
LONGEST_SETTLING, SOONER = 60.0, 3
#: Nodes where all have stopped, and discrete states in which nobody does, are drawn with these odds. A node has
#: agents if some ladder puts this share of the mean mass there.
IDLE_ODDS, VISITED = 0.3, 1e-3
#: With two states, there are so many draws by the area of a cell in the declared range for each by the nodes, and so
#: many by the flow of stops nearby. Nodes do not crowd around thresholds there, and results hang on those.
BY_AREA, BY_STOPS = 0.6, 0.4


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
            x, state = _waiting(self.representation.baseline, rng, shape)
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


def _at_ranks(axis: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """Return the levels at some ranks of nodes. Half a rank beyond the first and the last are the ends of the axis."""
    return np.asarray(np.interp(ranks, np.linspace(-0.5, len(axis) - 0.5, len(axis)), axis))


def _waiting(baseline: Baseline, rng: np.random.Generator, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Return continuous and discrete states around the nodes, most of all where agents wait to stop."""
    grid, hazards = baseline.grid, baseline.control[:, baseline.primitives.stops.hazards].sum(-1)
    stopping = hazards > baseline.speed
    visited = baseline.ladders.max((0, 1)) > VISITED / grid.size
    idle = (stopping & ~visited) | ((stopping @ grid.indicator)[grid.state] == 0)
    odds = np.where(idle, IDLE_ODDS, 1.0)
    if len(grid.axes) > 1:
        # Most of a rectangle is then far from all agents.
        odds = _with_areas(baseline, odds * np.where(visited, 1.0, IDLE_ODDS))
        flows = uniform_filter((baseline.mass * hazards).reshape(grid.shape), (3, 3, 1)).ravel().clip(0)
        odds += BY_STOPS * flows / (flows.sum() + 1e-300)
    nodes = np.searchsorted(np.cumsum(odds) / odds.sum(), stratified(rng, shape, 1)[..., 0])
    cells = np.stack(np.unravel_index(nodes, grid.shape)[:-1], -1) + rng.uniform(-0.5, 0.5, (*shape, len(grid.axes)))
    columns = [_at_ranks(axis, cells[..., d]) for d, axis in enumerate(grid.axes)]
    x, (low, high) = np.stack(columns, -1), baseline.inhabited
    mirrored = np.where(x < low, 2 * low - x, np.where(x > high, 2 * high - x, x))
    return np.clip(mirrored, low, high), grid.state[nodes]


def _with_areas(baseline: Baseline, odds: np.ndarray) -> np.ndarray:
    """Return the odds of the inhabited nodes, with more for wide cells in the declared range."""
    grid = baseline.grid
    ends = [_at_ranks(axis, np.arange(len(axis) + 1) - 0.5) for axis in grid.axes]
    inhabited, areas = (
        np.outer(*(np.diff(np.clip(*each)) for each in zip(ends, *box))).repeat(grid.states)
        for box in (baseline.inhabited, baseline.primitives.ranges)
    )
    odds, areas = odds * (inhabited > 0), odds * areas
    return odds / odds.sum() + BY_AREA * areas / areas.sum()


def after_stops(batch: Batch, simulator: Simulator, rng: np.random.Generator) -> Batch:
    """Return a batch in whose distributions nobody is left who would stop at once."""
    if simulator.stopping is None or not simulator.representation.size:
        return batch
    longer = LONGEST_SETTLING ** (rng.random((len(batch.exogenous), 1)) ** SOONER)
    state = simulator.after_stops(AggregateState(batch.exogenous[:, 0], batch.population[..., 0]), longer)
    return batch._replace(population=state.population[..., None])


def stratified(rng: np.random.Generator, shape: tuple[int, int], axes: int) -> np.ndarray:
    """Return uniform draws [*shape, axes] that fill each axis evenly over the whole batch."""
    count = shape[0] * shape[1]
    cells = rng.permuted(np.tile(np.arange(count)[:, None], axes), axis=0)
    return ((cells + rng.random((count, axes))) / count).reshape(*shape, axes)
