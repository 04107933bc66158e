"""Grids over the idiosyncratic state space."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import PchipInterpolator, RegularGridInterpolator


def richardson(parts: Sequence[np.ndarray], cells: Sequence[int] = ()) -> np.ndarray:
    """Return the limit of results whose error is a polynomial in the spacing, or a lone one itself.

    Each is on a grid twice as fine as the one before, unless there are three and their numbers of `cells` are given.
    """
    if len(parts) < 3:
        return parts[0] if len(parts) == 1 else 2 * parts[1] - parts[0]
    spacings = 1 / np.array(cells or 2 ** np.arange(len(parts)))
    return np.tensordot(np.linalg.inv(np.vander(spacings))[-1], parts, 1)


class Edge(NamedTuple):
    """What is typical where one stop begins, from which each grid finds how to smooth it over a few of its cells.

    Attributes
    ----------
    loss
        The flow of value that waiting there costs.
    depth
        The most that an agent loses by stopping too early.
    slope, variance, speed
        For each axis, the sizes of the gain's slope, and of the state's variance and drift.
    """

    loss: float
    depth: float
    slope: np.ndarray
    variance: np.ndarray
    speed: np.ndarray


class Bends(NamedTuple):
    """A value's curvature -V''/V' at the nodes of some grid, times their `distances`: [node, axis].

    Like relative risk aversion, that product changes slowly, so it is taken to hold beyond the grid.
    """

    grid: Grid
    relative: np.ndarray

    @staticmethod
    def distances(source: Grid, target: Grid) -> np.ndarray:
        """Return how far the nodes of a grid are from a point one cell below another."""
        return np.maximum(target.x - source.ends[0], 0) + source.above[0]

    def on(self, grid: Grid) -> np.ndarray:
        """Return the curvature at the nodes of another grid."""
        return self.grid.sample(self.relative, grid) / self.distances(self.grid, grid)


class Grid:
    """The product of an axis for each continuous state and the discrete states.

    Arrays on a grid are flat, in the order of `shape`: the discrete state varies fastest. `edges` has one
    entry for each stop. `bends` says how values curve, if differences are to allow for that.
    """

    TRACED = (
        "axes",
        "states",
        "reflecting",
        "shape",
        "size",
        "strides",
        "x",
        "ends",
        "spans",
        "state",
        "indicator",
        "above",
        "below",
        "diffusion",
    )

    def __init__(
        self,
        axes: Sequence[np.ndarray],
        states: int,
        reflecting: Sequence[Sequence[bool]] = (),
        edges: Sequence[Edge] = (),
        bends: Bends | None = None,
    ) -> None:
        self.axes = [np.asarray(axis, dtype=np.float64) for axis in axes]
        self.states, self.edges, self.bends = states, edges, bends
        self.reflecting = [tuple(sides) for sides in reflecting] or [(False, False)] * len(self.axes)
        self.shape = (*(len(axis) for axis in self.axes), states)
        self.size = int(np.prod(self.shape))
        self.strides = [int(np.prod(self.shape[d + 1 :])) for d in range(len(self.axes))]

    def _spread(self, columns: Sequence[np.ndarray]) -> np.ndarray:
        """Turn one array along each axis into an array [node, axis]."""
        index = np.indices(self.shape).reshape(len(self.shape), -1)
        return np.array([column[index[d]] for d, column in enumerate(columns)]).reshape(-1, self.size).T.copy()

    @cached_property
    def x(self) -> np.ndarray:
        """The continuous states, [node, axis]."""
        return self._spread(self.axes)

    @cached_property
    def ends(self) -> np.ndarray:
        """The first and last node of each axis, [end, axis]."""
        return np.array([axis[[0, -1]] for axis in self.axes]).reshape(-1, 2).T

    @cached_property
    def spans(self) -> np.ndarray:
        """The length of each axis."""
        return self.ends[1] - self.ends[0]

    @cached_property
    def state(self) -> np.ndarray:
        """The discrete state of each node."""
        return np.arange(self.size) % self.states

    @cached_property
    def indicator(self) -> np.ndarray:
        """The discrete states as rows of an identity matrix."""
        return np.eye(self.states)[self.state]

    @cached_property
    def above(self) -> np.ndarray:
        """The distance to the next node up each axis, infinite at the edge."""
        return self._spread([np.append(np.diff(axis), np.inf) for axis in self.axes])

    @cached_property
    def below(self) -> np.ndarray:
        """The distance to the next node down each axis, infinite at the edge."""
        return self._spread([np.append(np.inf, np.diff(axis)) for axis in self.axes])

    @cached_property
    def value_cells(self) -> tuple[np.ndarray, np.ndarray]:
        """The distances up and down by which a value's differences are divided.

        Without `bends` they are the cells. With them, both slopes are exact for a logarithm that bends so.
        """
        if self.bends is None:
            return self.above, self.below
        curvature = self.bends.on(self) + 1e-300
        up, down = (np.clip(cell * curvature, 1e-9, 1) for cell in (self.above, self.below))
        return self.above * np.log1p(up) / up, self.below * np.expm1(down) / down

    @cached_property
    def diffusion(self) -> tuple[np.ndarray, np.ndarray]:
        """The rates of stepping up and down for a unit of variance. Diffusion stops at edges that do not reflect."""
        span = self.above + self.below
        up, down = 1 / (self.above * span), 1 / (self.below * span)
        for d, (lower, upper) in enumerate(self.reflecting):
            first, last = np.isinf(self.below[:, d]), np.isinf(self.above[:, d])
            up[first, d], down[last, d] = lower / self.above[first, d] ** 2, upper / self.below[last, d] ** 2
        return up, down

    @cached_property
    def streams(self) -> list[list[tuple[np.ndarray, np.ndarray]]]:
        """For each axis, and for motion down and then up, the nodes behind and ahead of each node.

        A node stands in for a neighbour that it lacks. So it does for one ahead at which agents come to a halt: their
        flux is zero there, but not on the way.
        """
        found, nodes = [], np.arange(self.size)
        for d, stride in enumerate(self.strides):
            last = len(self.axes[d]) - 1
            place, (lower, upper) = nodes // stride % (last + 1), self.reflecting[d]
            down = (nodes + stride * (place < last), nodes - stride * (place > 1 - lower))
            found.append([down, (nodes - stride * (place > 0), nodes + stride * (place < last - 1 + upper))])
        return found

    def neighbours(self, values: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Return, for values [..., node], those one node up and one node down. Edges wrap, and must be masked."""
        n = self.strides[axis]
        return np.concatenate([values[..., n:], values[..., :n]], -1), np.concatenate(
            [values[..., -n:], values[..., :-n]], -1
        )

    def differences(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return forward, backward and second differences, each [..., node, axis]. They are zero across an edge."""
        rise, fall = np.zeros((2, *values.shape, len(self.axes)))
        for d in range(len(self.axes)):
            up, down = self.neighbours(values, d)
            rise[..., d], fall[..., d] = up - values, down - values
        above, below = self.value_cells
        return rise / above, -fall / below, 2 * (rise * self.diffusion[0] + fall * self.diffusion[1])

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """Return second-order first derivatives, [..., node, axis]. They are zero at reflecting edges."""
        table = values.reshape(*values.shape[:-1], *self.shape)
        result = np.zeros((*values.shape, len(self.axes)))
        for d, (axis, (lower, upper)) in enumerate(zip(self.axes, self.reflecting)):
            result[..., d] = np.gradient(table, axis, axis=values.ndim - 1 + d, edge_order=2).reshape(values.shape)
            result[..., (lower & np.isinf(self.below[:, d])) | (upper & np.isinf(self.above[:, d])), d] = 0
        return result

    def corners(self, x: np.ndarray, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the nodes around points and their linear weights, each [..., corner]. Points outside are clipped."""
        nodes, weights = np.broadcast_to(state, x.shape[:-1])[..., None], np.ones((*x.shape[:-1], 1))
        for d, axis in enumerate(self.axes):
            left = np.clip(np.searchsorted(axis, x[..., d : d + 1]) - 1, 0, len(axis) - 2)
            share = np.clip((x[..., d : d + 1] - axis[left]) / (axis[left + 1] - axis[left]), 0, 1)
            nodes = np.concatenate([nodes + left * self.strides[d], nodes + (left + 1) * self.strides[d]], -1)
            weights = np.concatenate([weights * (1 - share), weights * share], -1)
        return nodes, weights

    def interpolation(self, x: np.ndarray, state: np.ndarray) -> sparse.csr_array:
        """Return the matrix [point, node] that interpolates linearly. Its transpose moves mass and keeps the mean."""
        nodes, weights = self.corners(x, state)
        starts = np.arange(len(x) + 1) * nodes.shape[-1]
        return sparse.csr_array((weights.ravel(), nodes.ravel(), starts), shape=(len(x), self.size))

    def smooth(self, values: np.ndarray, x: np.ndarray, state: np.ndarray) -> np.ndarray:
        """Return values [node] at points, by monotone cubics along each axis. Points outside are extrapolated."""
        table = RegularGridInterpolator(
            self.axes, values.reshape(self.shape), "pchip", bounds_error=False, fill_value=None
        )
        return table(x)[np.arange(len(x)), state]

    def sample(self, values: np.ndarray, other: Grid) -> np.ndarray:
        """Return values [node, ...] at the nodes of another grid."""
        return self.interpolation(other.x, other.state) @ values

    def gather(self, mass: np.ndarray, other: Grid) -> np.ndarray:
        """Return the masses of another grid, moved onto this one."""
        return mass @ self.interpolation(other.x, other.state)

    def by_state(self, values: np.ndarray) -> np.ndarray:
        """Return, for values [batch, node], those of every discrete state at each place: [batch, place, state]."""
        return values.reshape(len(values), -1, self.states)

    def marginal(self, mass: np.ndarray, axis: int) -> np.ndarray:
        """Return the mass at each node of one axis."""
        return mass.reshape(self.shape).sum(tuple(d for d in range(len(self.shape)) if d != axis))

    def central(self, mass: np.ndarray, tail: float) -> np.ndarray:
        """Return the levels [side, axis] beyond each of which lies this share of some masses."""
        shares = [np.cumsum(self.marginal(mass, d)) for d in range(len(self.axes))]
        return np.column_stack([np.interp([tail, 1 - tail], *each) for each in zip(shares, self.axes)])

    def cells(self) -> np.ndarray:
        """Return the width [node, axis] of each node's cell."""
        return np.column_stack([np.interp(x, axis, np.gradient(axis)) for x, axis in zip(self.x.T, self.axes)])

    def resized(self, counts: Sequence[int]) -> Grid:
        """Return a grid with the same spacing pattern and other numbers of nodes."""
        curves = [PchipInterpolator(np.linspace(0, 1, len(axis)), axis) for axis in self.axes]
        axes = [curve(np.linspace(0, 1, count)) for curve, count in zip(curves, counts)]
        for new, old in zip(axes, self.axes):
            new[-1] = old[-1]
        return self.with_axes(axes)

    def with_axes(self, axes: Sequence[np.ndarray]) -> Grid:
        """Return the grid with its nodes elsewhere."""
        return Grid(axes, self.states, self.reflecting, self.edges, self.bends)

    def bent(self, bends: Bends | None) -> Grid:
        """Return the grid with differences that allow for these bends."""
        return Grid(self.axes, self.states, self.reflecting, self.edges, bends)

    def coarsened(self) -> Grid:
        """Return the grid with every other node."""
        return self.resized([(len(axis) + 1) // 2 for axis in self.axes])

    def refined(self) -> Grid:
        """Return the grid with a node added inside every cell."""
        return self.resized([2 * len(axis) - 1 for axis in self.axes])
