"""The generator of the idiosyncratic states on a grid, and the steps in time that it gives."""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mfgsolve.grids.grid import Grid
from mfgsolve.grids.resolvent import Resolvent

NOBODY = np.zeros((1, 1, 0))


class Dynamics(NamedTuple):
    """What agents do at the nodes of a grid. Arrays, or tensors, have the axes [aggregate state, node, ...].

    `discount` includes the rate of death. `births` has the rate at which an agent is replaced by one in each discrete
    state, at `birthplace`; both are empty where nobody dies.
    """

    control: np.ndarray
    payoff: np.ndarray
    drift: np.ndarray
    variance: np.ndarray
    rates: np.ndarray
    jump_rates: np.ndarray
    jump_targets: np.ndarray
    discount: np.ndarray = NOBODY
    births: np.ndarray = NOBODY
    birthplace: np.ndarray = NOBODY


def distinct(array: np.ndarray) -> np.ndarray:
    """Return an array with one aggregate state, if it is only broadcast over them."""
    return array if array.strides[0] else array[:1]


class Generator:
    """The rates at which mass moves between nodes, for a batch of aggregate states.

    Drift is upwinded, so every rate is positive, and no mass leaves the grid. The plain scheme is first order. Given
    the current `mass`, each rate of drift is scaled by a factor in [0, 2] that moves the flux from the node to the
    middle of the cell, which makes the forward equation second order and keeps it positive. Without `births` it is the
    generator that one agent faces, to whom its replacement means nothing.
    """

    def __init__(self, grid: Grid, dynamics: Dynamics, mass: np.ndarray | None = None, *, births: bool = True) -> None:
        self.grid, self.batch = grid, len(dynamics.rates)
        self.diagonals: dict[int, np.ndarray] = {}
        above, below = (grid.above, grid.below) if births else grid.value_cells
        for d, stride in enumerate(grid.strides):
            drift, variance = dynamics.drift[..., d], dynamics.variance[..., d]
            up, down = np.maximum(drift, 0), np.maximum(-drift, 0)
            if mass is not None:
                up, down = up * _centring(grid, d, up * mass, True), down * _centring(grid, d, down * mass, False)
            self._add(stride, up / above[:, d] + variance * grid.diffusion[0][:, d])
            self._add(-stride, down / below[:, d] + variance * grid.diffusion[1][:, d])
        self._motion = sum(self.diagonals.values())
        table = distinct(dynamics.rates).reshape(-1, grid.size // grid.states, grid.states, grid.states)
        linked = np.asarray(table.any((0, 1)))
        for shift in (*range(1 - grid.states, 0), *range(1, grid.states)):
            # Of many discrete states, each mostly leads to its neighbours alone.
            if linked.diagonal(shift).any() or not grid.axes:
                rates = np.zeros(table.shape[:-1])
                rates[..., max(-shift, 0) : grid.states - max(shift, 0)] = np.diagonal(table, shift, 2, 3)
                self._add(shift, np.broadcast_to(rates.reshape(-1, grid.size), (self.batch, grid.size)))
        self.outflow: np.ndarray = np.add.reduce(list(self.diagonals.values()))
        self.jumps: sparse.csr_array | None = None
        if dynamics.jump_rates.shape[-1]:
            self._add_jumps(dynamics.jump_rates, dynamics.jump_targets, grid.state[:, None])
        if births and dynamics.births.shape[-1]:
            self._add_jumps(dynamics.births, dynamics.birthplace[:, :, None], np.arange(grid.states))

    def _add_jumps(self, rates: np.ndarray, targets: np.ndarray, states: np.ndarray) -> None:
        """Add rates [aggregate state, node, jump] to places [..., axis] and discrete states, which are broadcast."""
        size, taken = self.grid.size, np.nonzero(rates)
        places = np.broadcast_to(targets, (*rates.shape, targets.shape[-1]))[taken]
        nodes, weights = self.grid.corners(places, np.broadcast_to(states, rates.shape)[taken])
        starts = np.append(0, np.cumsum(np.count_nonzero(rates, -1))) * nodes.shape[-1]
        entries = (weights * rates[taken][:, None]).ravel(), (nodes + size * taken[0][:, None]).ravel(), starts
        jumps = sparse.csr_array(entries, shape=(self.batch * size, self.batch * size))
        jumps.eliminate_zeros()
        self.jumps = jumps if self.jumps is None else self.jumps + jumps
        self.outflow = self.outflow + rates.sum(-1)

    def _add(self, offset: int, rates: np.ndarray) -> None:
        self.diagonals[offset] = self.diagonals[offset] + rates if offset in self.diagonals else rates

    def matrix(self, diagonal: np.ndarray | None = None) -> sparse.csr_array:
        """Return the generator [from, to], with a block for each aggregate state, or the same with another diagonal."""
        bands = {0: -self.outflow if diagonal is None else diagonal, **self.diagonals}
        total = self.batch * self.grid.size
        columns = [np.roll(band.ravel(), offset) for offset, band in bands.items()]
        result = sparse.dia_array((columns, list(bands)), (total, total)).tocsr()
        return result if self.jumps is None else result + self.jumps

    def forward(self, mass: np.ndarray) -> np.ndarray:
        """Return the rate of change of masses [aggregate state, node]: inflow minus outflow."""
        mass = np.broadcast_to(mass, self.outflow.shape)
        change = -self.outflow * mass
        for offset, rates in self.diagonals.items():
            # No rate leads off the grid, so nothing is lost at the ends.
            source, target = (
                (slice(-offset), slice(offset, None)) if offset > 0 else (slice(-offset, None), slice(offset))
            )
            change[:, target] += rates[:, source] * mass[:, source]
        return change if self.jumps is None else change + (mass.ravel() @ self.jumps).reshape(mass.shape)

    def backward(self, values: np.ndarray) -> np.ndarray:
        """Return the expected rate of change of values [aggregate state, node]."""
        change = np.add.reduce([rates * (np.roll(values, -k, -1) - values) for k, rates in self.diagonals.items()])
        if self.jumps is None:
            return change
        return change + (self.jumps @ values.ravel() - self.jumps.sum(1) * values.ravel()).reshape(values.shape)

    def solve(self, shift: np.ndarray | float, right: np.ndarray, *, forward: bool = False) -> np.ndarray:
        """Solve (shift - A) v = right, or the same with A transposed. `shift` may differ by node."""
        return Resolvent(self, shift).solve(right.ravel(), forward=forward).reshape(right.shape)

    def _scaled(self, motion: np.ndarray, leaps: np.ndarray) -> Generator:
        """Return it with each node's rates of `motion` along the axes, and of all other `leaps`, multiplied."""
        scaled, states = copy.copy(self), self.grid.states
        scaled.diagonals = {k: rates * (motion if abs(k) >= states else leaps) for k, rates in self.diagonals.items()}
        scaled.outflow = leaps * self.outflow + (motion - leaps) * self._motion
        if self.jumps is not None:
            scaled.jumps = (sparse.diags_array(leaps.ravel()) @ self.jumps).tocsr()
        return scaled

    def step(
        self, mass: np.ndarray, dt: np.ndarray | float, *, implicit: bool = False, shares: bool = False
    ) -> np.ndarray:
        """Advance masses by dt: Crank-Nicolson, made more implicit at each node as far as positivity needs.

        With `shares`, only motion along the axes gives way, so the shares of the discrete states stay second order.
        Slow changes in the rest of the distribution are then less exact.
        """
        if implicit:
            return self.solve(1 / dt, mass / dt, forward=True)
        leaping = dt * (self.outflow - self._motion)
        leaps = 1 / np.maximum(2, leaping if shares else dt * self.outflow)
        room = np.maximum(1 - leaps * leaping, 0)
        motion = room / np.maximum(2 * room, dt * self._motion + 1e-300)
        right = np.maximum(mass / dt + self._scaled(motion, leaps).forward(mass), 0)
        return self._scaled(1 - motion, 1 - leaps).solve(1 / dt, right, forward=True)

    def damped_step(self, mass: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray]:
        """Return masses after dt, and their mean on the way, by a second-order step that damps any fast rate.

        Where that empties a node, its mass may overshoot to below zero.
        """
        stage = 1 - 0.5**0.5
        resolvent, right = Resolvent(self, 1 / (stage * dt)), mass.ravel()
        first = resolvent.solve(right / (stage * dt), forward=True)
        second = resolvent.solve((right + (1 - stage) / stage * (first - right)) / (stage * dt), forward=True)
        return second.reshape(mass.shape), ((1 - stage) * first + stage * second).reshape(mass.shape)

    def drained(self, mass: np.ndarray, dt: np.ndarray | float) -> np.ndarray:
        """Return masses after a rough implicit step. Who jumps twice arrives at its end, which keeps it banded."""
        local = copy.copy(self)
        local.jumps = None
        resolvent = Resolvent(local, 1 / dt)
        left = resolvent.solve((mass / dt).ravel(), forward=True)
        if self.jumps is None:
            return left.reshape(mass.shape)
        once = resolvent.solve(left @ self.jumps, forward=True)
        return (left + once).reshape(mass.shape) + dt * (once @ self.jumps).reshape(mass.shape)

    def stationary(self, types: np.ndarray, shares: np.ndarray, start: np.ndarray | float = 1.0) -> np.ndarray:
        """Return the stationary masses, by inverse iteration, given each discrete state's type and each type's share.

        They are NaN if the iteration does not settle. A set of nodes that nobody leaves keeps its mass at the `start`.
        """
        member = np.eye(len(shares))[types[self.grid.state]]
        shift = 1e-13 * self.outflow.max() + 1e-300
        resolvent, mass = Resolvent(self, shift), start * np.ones_like(self.outflow)
        for _ in range(50):
            later = resolvent.solve_near(mass.ravel(), shift * mass.ravel(), forward=True)
            before, mass = mass, np.abs(later).reshape(mass.shape)
            mass *= (shares / (mass @ member)) @ member.T
            if np.abs(mass - before).sum() < 1e-6:
                return mass
        return np.full_like(mass, np.nan)


def _centring(grid: Grid, axis: int, flux: np.ndarray, upward: bool) -> np.ndarray:
    """Return the ratio of the flux half a cell downstream to the flux at the node."""
    flux = flux + 1e-30
    behind, ahead = grid.streams[axis][upward]
    behind, ahead = flux.take(behind, -1), flux.take(ahead, -1)
    return flux / (behind + flux) + ahead / (flux + ahead)
