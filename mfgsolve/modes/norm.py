"""The size of a change in the value: the root mean square of the relative changes in the unknowns.

Of a residual, the same is the size of the Euler errors.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter1d

from mfgsolve.classical.baseline import Baseline
from mfgsolve.classical.stationary.market_clearing import GridEquilibrium
from mfgsolve.equations.structure import VALUE
from mfgsolve.trial.limits import Limit
from mfgsolve.trial.unknowns import unknown_scales, unknown_signs

#: The share of the weight that follows the agents, once their piles are spread over the second share of the nodes.
BY_MASS, SPREAD = 0.5, 0.03
#: The rest is even over the nodes. Those beyond the declared range count for the first share, and those beyond the
#: grid of the simulation for the second.
BEYOND_RANGE, BEYOND_GRID = 0.05, 1e-3
#: Euler errors add up for longer among the rich than among typical agents. They count at most so many times as much.
LASTING = 5.0
#: Beside a limit, the Euler error that a wrong slope makes falls as one over the number of the cell. So over the first
#: few cells, the weight rises with that number.
RAMP = 6
#: The rows that are enough to tell smooth modes apart.
MOST_ROWS = 1000


def node_shares(baseline: Baseline, rest: GridEquilibrium) -> np.ndarray:
    """Return each node's share of the weight."""
    grid, mass = rest.grid, rest.mass.reshape(rest.grid.shape)
    for d, axis in enumerate(grid.axes):
        mass = gaussian_filter1d(mass, SPREAD * len(axis), d)

    def within(ends: np.ndarray) -> np.ndarray:
        return np.all((grid.x >= ends[0]) & (grid.x <= ends[1]), -1)

    even = np.where(within(baseline.primitives.ranges), 1.0, BEYOND_RANGE)
    pull = sum(np.abs(grid.slopes(rest.dynamics.drift[0, :, d])[:, d]) for d in range(len(grid.axes)))
    lasting = np.clip(baseline.speed / (rest.dynamics.discount[0, :, 0] + pull), 1, LASTING)
    shares = BY_MASS * mass.ravel() + (1 - BY_MASS) * even / even.sum() * lasting**2
    return np.where(within(baseline.grid.ends), 1, BEYOND_GRID) * shares


class Norm:
    """Has a row for each unknown in each cell of a grid.

    Attributes
    ----------
    shares
        Each node's share of the weight.
    slopes, rises
        The typical size of each slope [node, axis], and of a change in the value over a cell at each node.
    nodes, weights
        For a sample of the rows that stands for them all, the two nodes that each reads and its factors on them.
    """

    TRACED = ("nodes", "weights")

    def __init__(self, baseline: Baseline, rest: GridEquilibrium, limits: tuple[Limit, ...]) -> None:
        grid, self.shares, self.signs = rest.grid, node_shares(baseline, rest), unknown_signs(baseline)
        self.scales, sizes = unknown_scales(baseline, self.signs), np.abs(rest.plan.slope[0])
        self.slopes = np.where(baseline.structure.signs, sizes, self.shares @ sizes / self.shares.sum() + 1e-300)
        nodes, weights, rises, ramps = [], [], [], []
        for d, sign, scale in zip(baseline.structure.unknowns, self.signs, self.scales):
            if d == VALUE:
                lower = upper = np.arange(grid.size)
                rise, sides = np.full(grid.size, scale), [0, 1]
            else:
                lower = np.flatnonzero(np.isfinite(grid.above[:, d]))
                upper, sides = lower + grid.strides[d], [-1, 1]
                rise = np.minimum(grid.above, grid.below)[:, d] * (sizes[:, d] if sign else scale)
            ramp = np.ones(len(lower))
            for limit in (each for each in limits if each.axis == d):
                cell = lower // grid.strides[d] % grid.shape[d]
                ramp = np.minimum(ramp, (cell + 1 if limit.inward > 0 else grid.shape[d] - 1 - cell) / RAMP)
            nodes.append(np.column_stack([lower, upper]))
            weights.append(np.outer(np.sqrt(self.shares[lower]) / rise[upper], sides))
            rises.append(rise)
            ramps.append(ramp)
        self.rises, pairs, factors = np.min(rises, 0), np.vstack(nodes), np.vstack(weights)
        self._matrix = sparse.csr_array((factors.ravel(), pairs.ravel(), 2 * np.arange(len(pairs) + 1)))
        ramp = np.concatenate(ramps)
        counted = ramp * np.sqrt(_counts(ramp < 1, math.prod(grid.shape[1:])))
        self.nodes, self.weights = pairs[counted > 0], (counted[:, None] * factors)[counted > 0]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return all the rows [table, row] of values [table, node]."""
        return (self._matrix @ values.T).T

    def sampled(self, values: np.ndarray) -> np.ndarray:
        """Return those of the sample."""
        return np.sum(values[:, self.nodes] * self.weights, -1)


def _counts(beside_limit: np.ndarray, line: int) -> np.ndarray:
    """Return how many rows each one stands for. The sample shifts from each `line` of rows to the next."""
    stride = math.ceil(len(beside_limit) / MOST_ROWS)
    while math.gcd(stride, line) > 1:
        stride += 1
    return np.where(beside_limit, 1, stride * (np.arange(len(beside_limit)) % stride == 0))
