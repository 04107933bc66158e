"""Where agents stop, and where that takes them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mfgsolve.classical.stationary.stopping import Stopped, Stopping
from mfgsolve.equations.records import AgentState
from mfgsolve.equations.stops import TAKEN
from mfgsolve.grids.behaviour import Threshold
from mfgsolve.grids.generator import Dynamics, Generator
from mfgsolve.grids.grid import Grid, richardson

#: The mean place of stopping is that of an agent who starts so many cells away, and it lies within twice as many.
START = 6


def taken(stopped: Stopped, limited: bool) -> np.ndarray:
    """Return a table [aggregate state, node] that is positive where a stop is taken."""
    return np.where(stopped.rate > 0, stopped.gain / stopped.width - (0 if limited else np.log(TAKEN)), -1.0)


def _mean_place(nodes: np.ndarray, motion: Sequence[np.ndarray], hazard: np.ndarray, start: int, rho: float) -> float:
    """Return where an agent who starts at a node stops on average, which the smoothing leaves right to first order."""
    line, nothing = Grid([nodes], 1), np.zeros((1, len(nodes), 0))
    drift, variance = (part[None, :, None] for part in motion)
    generator = Generator(line, Dynamics(nothing, nothing, drift, variance, 0 * drift, nothing, nothing))
    chance, total = (
        generator.solve(hazard + rho, hazard * each[None])[0, start] for each in (np.ones_like(nodes), nodes)
    )
    return total / chance if chance > 1e-3 else np.nan


def thresholds(stopping: Stopping, agent: AgentState, value: np.ndarray, dynamics: Dynamics) -> list[Threshold]:
    """Return those of one aggregate state. With two states they lie along one, at each node of the other."""
    grid, found, rho = stopping.grid, [], stopping.compiled.primitives.rho
    d, *others = order = stopping.columns.order
    nodes, lines = grid.axes[d], np.moveaxis(np.arange(grid.size).reshape(grid.shape), d, -1).reshape(-1, grid.shape[d])
    for i, (kind, stopped) in enumerate(zip(stopping.columns.kinds, stopping.each(agent, value))):
        depths, hazards = taken(stopped, kind.limited)[0], (stopped.rate * stopped.share)[0]
        for line in lines:
            depth = depths[line]
            for k in np.flatnonzero(np.diff(depth > 0)):
                side = 1 if depth[k + 1] > 0 else -1
                place = nodes[k] + (nodes[k + 1] - nodes[k]) * depth[k] / (depth[k] - depth[k + 1])
                if not kind.limited:
                    start = int(np.clip(k - side * START, 0, len(nodes) - 1))
                    hazard = hazards[line] * (side * (np.arange(len(nodes)) - start) > 0)
                    mean = _mean_place(
                        nodes, (dynamics.drift[0, line, d], dynamics.variance[0, line, d]), hazard, start, rho
                    )
                    place = mean if abs(mean - place) < 2 * START * (nodes[k + 1] - nodes[k]) else place
                target = [
                    np.nan if kind.leaves else np.interp(place, nodes, each)
                    for each in stopped.target[0, line].T[order]
                ]
                where = np.append(place, grid.x[line[0], others])
                found.append(Threshold(i, int(grid.state[line[0]]), side, where, np.array(target)))
    return found


def limit_of(runs: Sequence[list[Threshold]]) -> list[Threshold]:
    """Return the limit of those on one grid or two nested ones. Where the grids differ, the finer's stand."""

    def key(each: Threshold) -> tuple:
        return *each[:3], *each.place[1:].round(12)

    found, shared = [], {key(each) for each in runs[0]}
    lines = {each[3:] for each in shared}
    for name in dict.fromkeys(key(each) for each in runs[-1] if key(each)[3:] in lines or not lines):
        groups = [[each for each in run if key(each) == name] for run in runs]
        for same in zip(*groups if len(groups[0]) == len(groups[-1]) else groups[-1:]):
            found.append(Threshold(*name[:3], *(richardson(parts) for parts in list(zip(*same))[3:])))
    return found
