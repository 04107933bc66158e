"""The draws that stops bring: agents near thresholds, and distributions from which a first lump has stopped."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import uniform_filter

from mfgsolve.classical.baseline import Baseline
from mfgsolve.equations.records import AggregateState
from mfgsolve.master_equation.simulator import Simulator
from mfgsolve.master_equation.stencil import Batch
from mfgsolve.samplers.strata import at_ranks, stratified

#: Where agents stop, a distribution settles for up to so many times the shortest while. Errors gather just after
#: a jump, so the power is a uniform draw raised to the second number.
LONGEST_SETTLING, SOONER = 60.0, 3
#: Nodes where all have stopped, and discrete states in which nobody does, are drawn with these odds. A node has
#: agents if some ladder puts this share of the mean mass there.
IDLE_ODDS, VISITED = 0.3, 1e-3
#: With two states, there are so many draws by the area of a cell in the declared range for each by the nodes, and so
#: many by the flow of stops nearby. Nodes do not crowd around thresholds there, and results hang on those.
BY_AREA, BY_STOPS = 0.6, 0.4


def waiting_agents(
    baseline: Baseline, rng: np.random.Generator, shape: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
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
    columns = [at_ranks(axis, cells[..., d]) for d, axis in enumerate(grid.axes)]
    x, (low, high) = np.stack(columns, -1), baseline.inhabited
    mirrored = np.where(x < low, 2 * low - x, np.where(x > high, 2 * high - x, x))
    return np.clip(mirrored, low, high), grid.state[nodes]


def _with_areas(baseline: Baseline, odds: np.ndarray) -> np.ndarray:
    """Return the odds of the inhabited nodes, with more for wide cells in the declared range."""
    grid = baseline.grid
    ends = [at_ranks(axis, np.arange(len(axis) + 1) - 0.5) for axis in grid.axes]
    inhabited, areas = (
        np.outer(*(np.diff(np.clip(*each)) for each in zip(ends, *box))).repeat(grid.states)
        for box in (baseline.inhabited, baseline.primitives.ranges)
    )
    odds, areas = odds * (inhabited > 0), odds * areas
    return odds / odds.sum() + BY_AREA * areas / areas.sum()


def after_stops(batch: Batch, simulator: Simulator, rng: np.random.Generator) -> Batch:
    """Return a batch in whose distributions nobody is left who would stop at once."""
    if simulator.smooth or not simulator.representation.size:
        return batch
    longer = LONGEST_SETTLING ** (rng.random((len(batch.exogenous), 1)) ** SOONER)
    state = simulator.after_stops(AggregateState(batch.exogenous[:, 0], batch.population[..., 0]), longer)
    return batch._replace(population=state.population[..., None])
