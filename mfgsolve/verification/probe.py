"""Reads a network between the nodes of its grid, and says what it finds in the terms of finite differences."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mfgsolve.classical.dynamics.disturbances import Disturbance
from mfgsolve.classical.dynamics.jacobians import Linearisation
from mfgsolve.equations.records import AggregateState
from mfgsolve.equations.structure import VALUE
from mfgsolve.grids.grid import Grid
from mfgsolve.master_equation.recursive_equilibrium import RecursiveEquilibrium
from mfgsolve.verification.euler import condition_errors, errors_at_nodes

#: The points that are evaluated at once, and the most on the axes of a probe with one continuous state and with two.
POINTS_AT_ONCE, MOST_POINTS = 12_000, (80, 400)
#: With stops and two states, a threshold cuts through cells and answers the errors just beside it. So every cell is
#: read, at the points of a Fibonacci lattice.
LATTICE = (np.outer(np.arange(8), [1, 3]) % 8 + 0.5) / 8 - 0.5


class Misses(NamedTuple):
    """By how much a network misses its equations at some aggregate states.

    `euler` has the sizes of the errors [aggregate state, point, unknown], and `rates` the errors as relative rates of
    change. `conditions` [aggregate state, variable] are in their own units.
    """

    euler: np.ndarray
    rates: np.ndarray
    conditions: np.ndarray


def _pieces(at: AggregateState, points: int) -> Iterator[AggregateState]:
    length = max(POINTS_AT_ONCE // points, 1)
    for start in range(0, len(at.exogenous), length):
        yield AggregateState(*(part[start : start + length] for part in at))


class Probe:
    """The middles of the cells of a grid. `linear` is the stationary equilibrium on the network's own."""

    def __init__(self, equilibrium: RecursiveEquilibrium, linear: Linearisation) -> None:
        self.equilibrium, self.linear, self.fine = equilibrium, linear, equilibrium.grid
        counts = np.array(self.fine.shape[:-1])
        share = min(0.5, (MOST_POINTS[len(counts) > 1] / counts.prod()) ** (1 / max(len(counts), 1)))
        axes, self.offsets = self.fine.resized(np.maximum(share * counts, 4).astype(int) + 1).axes, np.zeros(1)
        if equilibrium.primitives.stops and len(counts) > 1:
            axes, self.offsets = self.fine.axes, LATTICE
        self.grid = Grid([(axis[1:] + axis[:-1]) / 2 for axis in axes], self.fine.states)

    def misses(self, at: AggregateState, risk: bool = True) -> Misses:
        """Return the misses of the true equations, or of those without `risk`."""
        equilibrium, grid, found = self.equilibrium, self.grid, []
        variables, speed = equilibrium.temporary.variables, equilibrium.baseline.speed
        for some in _pieces(at, grid.size):
            nodes = np.tile(np.arange(grid.size), (len(some.exogenous), 1))
            readings = [errors_at_nodes(equilibrium, some, grid, nodes, risk, offset) for offset in self.offsets]
            errors, stiffness = np.swapaxes(readings, 0, 1)
            sizes, rates = np.sqrt(np.mean(errors**2, 0)), np.mean(errors * stiffness, 0) * speed
            conditions = condition_errors(equilibrium, some, risk) if variables.count else some.exogenous[:, :0]
            found.append((sizes, rates, conditions * variables.sizes * speed))
        return Misses(*map(np.concatenate, zip(*found)))

    def levels(self, at: AggregateState) -> np.ndarray:
        """Return the unknowns [aggregate state, point, unknown], such that a difference is a relative change."""
        grid, trial = self.grid, self.equilibrium.trial
        tables = [self.equilibrium.read(grid.x[None], grid.state[None], some).tables for some in _pieces(at, grid.size)]
        return trial.relative(np.concatenate(tables)[:, np.arange(grid.size), grid.state])[0].numpy()

    def in_values(self, relative: np.ndarray) -> np.ndarray:
        """Return the changes in the value [aggregate state, node] behind relative changes in the unknowns."""
        fine, trial, names = self.fine, self.equilibrium.trial, self.equilibrium.baseline.structure.unknowns
        spread = self.grid.interpolation(fine.x, fine.state)
        tables = [(spread @ part).reshape(*fine.shape, -1) for part in relative.T]
        value, rises = self.linear.at.plan.value.reshape(*fine.shape, 1), {}
        for table, d, sign, scale in zip(tables, names, trial.signs, trial.scales):
            if d != VALUE:
                cells = np.diff(fine.x[:, d].reshape(value.shape), axis=d)
                unit = np.abs(np.diff(value, axis=d)) if sign else scale * cells
                rises[d] = unit * (np.delete(table, 0, d) + np.delete(table, -1, d)) / 2
        total = np.zeros_like(tables[0])
        if len(rises) > 1:
            total = self._potential(np.vstack([rise.reshape(-1, len(relative)) for rise in rises.values()]))
            total = total.reshape(tables[0].shape)
        elif rises:
            # The sum starts at the top, since at a natural limit the first cell's rise has no bound.
            ((d, rise),) = rises.items()
            np.moveaxis(total, d, 0)[:-1] = -np.cumsum(np.moveaxis(rise, d, 0)[::-1], 0)[::-1]
        if VALUE in names:
            mass, axes = self.linear.at.mass.reshape(value.shape) + 1e-300, tuple(rises)
            left = mass * (trial.scales[-1] * tables[-1] - total)
            total = total + left.sum(axes, keepdims=True) / mass.sum(axes, keepdims=True)
        return total.reshape(fine.size, -1).T

    @cached_property
    def _potential(self) -> Callable[[np.ndarray], np.ndarray]:
        """Fits values to their rises over the cells of two axes, most closely where agents are."""
        fine, at, differences, weights = self.fine, self.linear.at, [], []
        nodes, identity = np.arange(fine.size).reshape(fine.shape), sparse.eye_array(fine.size, format="csr")
        for d in range(2):
            lower, upper = (np.delete(nodes, end, d).ravel() for end in (-1, 0))
            differences.append(identity[upper] - identity[lower])
            sizes = np.abs(differences[-1] @ at.plan.value[0])
            masses = at.mass[lower] + at.mass[upper] + 1e-2 / fine.size
            weights.append(masses / (sizes + 1e-2 * np.median(sizes)) ** 2)
        matrix = sparse.vstack(differences)
        weighted = matrix.T @ sparse.diags_array(np.concatenate(weights))
        normal = weighted @ matrix
        factors = splu((normal + sparse.diags_array(1e-11 * normal.diagonal())).tocsc())
        return lambda rises: factors.solve(weighted @ rises)

    def disturbance(self, misses: Misses, masses: np.ndarray) -> Disturbance:
        """Return the terms that lead from the network to the solution of the equations that it misses.

        A simulation keeps a balance by tilting the masses, which the true path has no need of.
        """
        baseline, count = self.equilibrium.baseline, self.linear.compiled.moment_count
        balances, gaps = list(baseline.structure.balances), np.zeros((len(masses), len(self.linear.unknowns.rows)))
        gaps[:, count : count + misses.conditions.shape[-1]] = misses.conditions
        gaps[:, [count + j for j in balances]] = 0
        tilt = baseline.balances.tilts.tilt(masses, misses.conditions[:, balances]) if balances else 0.0
        return Disturbance(self.in_values(misses.rates), masses * tilt, gaps)
