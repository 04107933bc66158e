"""The generator of the idiosyncratic states on a grid, and the linear systems built on it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from mfgsolve.grid import Grid


class Dynamics(NamedTuple):
    """What agents do at the nodes of a grid. Arrays have the axes [aggregate state, node, ...]."""

    control: Any
    payoff: Any
    drift: Any
    variance: Any
    rates: Any
    jump_rates: Any
    jump_targets: Any


class Generator:
    """The rates at which mass moves between nodes, for a batch of aggregate states.

    Drift is upwinded, so every rate is positive, and no mass leaves the grid. The plain scheme is first order. Given
    the current `mass`, each rate of drift is scaled by a factor in [0, 2] that moves the flux from the node to the
    middle of the cell, which makes the forward equation second order and keeps it positive.
    """

    def __init__(self, grid: Grid, dynamics: Dynamics, mass: np.ndarray | None = None) -> None:
        self.grid, self.batch = grid, len(dynamics.rates)
        self.diagonals: dict[int, np.ndarray] = {}
        for d, stride in enumerate(grid.strides):
            drift, variance = dynamics.drift[..., d], dynamics.variance[..., d]
            up, down = np.maximum(drift, 0), np.maximum(-drift, 0)
            if mass is not None:
                up, down = up * _centring(grid, d, up * mass, True), down * _centring(grid, d, down * mass, False)
            self._add(stride, up / grid.above[:, d] + variance * grid.diffusion[0][:, d])
            self._add(-stride, down / grid.below[:, d] + variance * grid.diffusion[1][:, d])
        for shift in (*range(1 - grid.states, 0), *range(1, grid.states)):
            target = grid.state + shift
            inside = (target >= 0) & (target < grid.states)
            self._add(shift, dynamics.rates[:, np.arange(grid.size), target % grid.states] * inside)
        self.outflow = sum(self.diagonals.values()) + dynamics.jump_rates.sum(-1)
        self.jumps = None
        if dynamics.jump_rates.shape[-1]:
            nodes, weights = grid.corners(dynamics.jump_targets, grid.state[:, None])
            nodes = nodes + grid.size * np.arange(self.batch)[:, None, None, None]
            total = self.batch * grid.size
            starts = np.arange(total + 1) * (nodes.size // total)
            entries = (weights * dynamics.jump_rates[..., None]).ravel()
            self.jumps = sparse.csr_array((entries, nodes.ravel(), starts), shape=(total, total))

    def _add(self, offset: int, rates: np.ndarray) -> None:
        self.diagonals[offset] = self.diagonals[offset] + rates if offset in self.diagonals else rates

    def matrix(self) -> sparse.csr_array:
        """Return the generator [from, to], with a block for each aggregate state."""
        bands = {0: -self.outflow, **self.diagonals}
        total = self.batch * self.grid.size
        result = sparse.dia_array(([band.ravel() for band in bands.values()], [-k for k in bands]), (total, total)).T
        return result.tocsr() if self.jumps is None else result.tocsr() + self.jumps

    def forward(self, mass: np.ndarray) -> np.ndarray:
        """Return the rate of change of masses [aggregate state, node]: inflow minus outflow."""
        change = -self.outflow * mass
        for offset, rates in self.diagonals.items():
            change += np.roll(rates * mass, offset, -1)
        return change if self.jumps is None else change + (mass.ravel() @ self.jumps).reshape(mass.shape)

    def solve(self, shift: Any, right: np.ndarray, *, forward: bool = False) -> np.ndarray:
        """Solve (shift - A) v = right, or the same with A transposed. `shift` may differ by node."""
        diagonal = (shift + self.outflow).ravel()
        if self.jumps is not None:
            system = sparse.diags_array(diagonal - self.outflow.ravel()) - self.matrix()
            solution = splu((system.T if forward else system).tocsc(), permc_spec="NATURAL").solve(right.ravel())
            return solution.reshape(right.shape)
        width = max(self.diagonals)
        bands = np.zeros((diagonal.size, 3 * width + 1)).T
        bands[2 * width] = diagonal
        for offset, rates in self.diagonals.items():
            if forward:
                bands[2 * width + offset] = -rates.ravel()
            else:
                bands[2 * width - offset] = -np.roll(rates.ravel(), offset)
        return lapack.dgbsv(width, width, bands, right.ravel(), overwrite_ab=True)[2].reshape(right.shape)

    def step(self, mass: np.ndarray, dt: float, *, implicit: bool = False) -> np.ndarray:
        """Advance masses by dt: Crank-Nicolson, made more implicit at each node as far as positivity needs."""
        if implicit:
            return self.solve(1 / dt, mass / dt, forward=True)
        explicit = 1 / np.maximum(2, dt * self.outflow)
        right = np.maximum(mass / dt + self.forward(explicit * mass), 0)
        return self.solve(1 / (dt * (1 - explicit)), right, forward=True) / (1 - explicit)

    def stationary(self) -> np.ndarray:
        """Return the stationary masses, by inverse iteration."""
        mass = np.ones((self.batch, self.grid.size))
        for _ in range(2):
            mass = np.abs(self.solve(1e-12 * (1 + self.outflow.max()), mass, forward=True))
            mass /= mass.sum(-1, keepdims=True)
        return mass


def _centring(grid: Grid, axis: int, flux: np.ndarray, upward: bool) -> np.ndarray:
    """Return the ratio of the flux half a cell downstream to the flux at the node."""
    flux = flux + 1e-30
    up, down = grid.neighbours(flux, axis)
    up, down = np.where(np.isinf(grid.above[:, axis]), flux, up), np.where(np.isinf(grid.below[:, axis]), flux, down)
    ahead, behind = (up, down) if upward else (down, up)
    return flux / (behind + flux) + ahead / (flux + ahead)
