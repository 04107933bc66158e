"""The derivatives of stops around a stationary equilibrium.

Differences cannot find them: a hazard rises over a range of gains that is far below any usable nudge, and a target
depends on values that are far from the node that stops.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.classical.stationary.market_clearing import GridEquilibrium
from mfgsolve.classical.stationary.stopping import Stopped, Stopping
from mfgsolve.equations.records import AgentState
from mfgsolve.grids.generator import Generator

#: The move of a target, as a share of its range, and that of hazards and prices, as a share of their size.
SHIFT, PROBE = 1e-8, 1e-3


def _steepness(stopped: Stopped) -> np.ndarray:
    """Return the derivative of the hazard in the gain, [node]."""
    return (stopped.rate * stopped.share * (1 - stopped.share))[0] / stopped.width


class StopSlopes:
    """What must be added to the derivatives that hold every stop as it is. A control is flat, by node and column."""

    def __init__(self, compiled: CompiledEconomy, at: GridEquilibrium) -> None:
        self.compiled, self.at, self.grid, self.columns = compiled, at, at.grid, compiled.primitives.stops
        self.stopping, self.width = Stopping(compiled, at.grid), at.dynamics.control.shape[-1]
        self.stops = self.stopping.each(at.agents, at.plan.value)
        parts = []
        for i, kind in enumerate(self.columns.kinds):
            parts.append(self._moved_by(self.columns.hazard(i), 0.0, 1.0))
            if kind.best >= 0:
                shift = SHIFT * self.grid.spans[kind.best]
                parts.append(self._moved_by(self.columns.target(i).start + kind.best, -shift, shift))
        #: The derivative of the masses' drift in the control.
        self.masses = sum(parts)

    def _rows(self, column: int) -> sparse.csr_array:
        """Return the matrix that puts a table [node] into one column of the control."""
        return sparse.kron(sparse.eye_array(self.grid.size), np.eye(self.width)[:, [column]], "csr")

    def _moved_by(self, column: int, low: float, high: float) -> sparse.csr_array:
        at, matrices = self.at, []
        for move in (low, high):
            control = at.dynamics.control + move * np.eye(self.width)[column]
            dynamics = self.compiled.dynamics(at.agents, control, self.grid.by_state(at.plan.value))
            still = dynamics._replace(drift=0 * dynamics.drift, variance=0 * dynamics.variance)
            matrices.append(Generator(self.grid, still).matrix())
        return (matrices[1] - matrices[0]).T @ sparse.diags_array(at.mass / (high - low)) @ self._rows(column).T

    def by_value(self) -> sparse.csr_array:
        """Return the derivative of the control in the values."""
        grid, parts = self.grid, []
        for i, (kind, stopped) in enumerate(zip(self.columns.kinds, self.stops)):
            arrival = grid.interpolation(stopped.target[0], grid.state) * (not kind.leaves)
            hazard = sparse.diags_array(_steepness(stopped)) @ (arrival - sparse.eye_array(grid.size))
            parts.append(self._rows(self.columns.hazard(i)) @ hazard)
            if best := stopped.best:
                nodes = best.first[0, :, None] + grid.strides[kind.best] * np.arange(3)
                entries = (best.pulls.ravel(), nodes.ravel(), 3 * np.arange(grid.size + 1))
                pulls = sparse.csr_array(entries, shape=(grid.size, grid.size))
                parts.append(self._rows(self.columns.target(i).start + kind.best) @ arrival @ pulls)
        return sum(parts)

    def by_input(self, agents: AgentState) -> tuple[np.ndarray, np.ndarray]:
        """Return half the change in the flow of value and in the control, between the halves of some states."""
        count = len(agents.prices) // 2
        flow, control = np.zeros((count, self.grid.size)), np.zeros((count, self.grid.size, self.width))
        values = np.repeat(self.at.plan.value, 2 * count, 0)
        for i, (rest, moved) in enumerate(zip(self.stops, self.stopping.each(agents, values))):
            rates = moved.rate + 0 * values
            gain, rate, target = (np.subtract(*np.split(part, 2)) / 2 for part in (moved.gain, rates, moved.target))
            flow += rest._replace(rate=rate).flow
            control[..., self.columns.hazard(i)] = _steepness(rest) * gain + rest.share * rate
            control[..., self.columns.target(i)] = target
        return flow, control.reshape(count, -1)


def counting_stops(compiled: CompiledEconomy, at: GridEquilibrium) -> frozenset[str]:
    """Return the names of the results that read a rate of stopping, themselves or through prices."""
    columns = compiled.primitives.stops
    if not columns:
        return frozenset()
    control = np.repeat(at.dynamics.control, 2, 0)
    for i in range(len(columns.kinds)):
        control[1, :, columns.hazard(i)] *= 1 + PROBE * (i + 2 + np.cos(np.arange(at.grid.size)))
    exogenous, assumed, mass = (np.array([part, part]) for part in (at.exogenous, at.assumed, at.mass))
    gaps = compiled.gaps(at.grid, exogenous, assumed, mass, control)[:, : len(at.assumed)]
    assumed[1] += PROBE * at.scale[: len(at.assumed)] * ~np.isclose(gaps[0], gaps[1], rtol=0, atol=1e-12)
    results = compiled.results(compiled.agents(at.grid, exogenous, compiled.prices(exogenous, assumed)), mass, control)
    return frozenset(name for name, each in results.items() if not np.allclose(each[0], each[1], 1e-10, 1e-14))
