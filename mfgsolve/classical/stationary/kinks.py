"""Finds kinks in the payoff and the drift, along the diagonal of a grid and under a fixed control."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.equations.records import AgentState
from mfgsolve.grids.grid import Grid

#: The points of the line, and how many times its neighbours a third difference must be to mark a kink.
POINTS, SPIKE = 4001, 50
#: A kink is sought on so many ever shorter lines.
ZOOMS = 3


class Kinks(NamedTuple):
    """The first state's value at the payoff's sharpest kink, by discrete state; the states and axes of the drift's."""

    payoff: dict[int, float]
    drift: list[tuple[int, int]]


def _kink(values: np.ndarray, line: np.ndarray) -> float | None:
    third = np.abs(np.diff(values, 3))
    around = np.maximum(third[:-8], third[8:]) + 1e-13 * np.abs(values).max() + 1e-300
    spikes = third[4:-4] * (third[4:-4] > SPIKE * around)
    if not (np.isfinite(values).all() and spikes.any()):
        return None
    near = 4 + np.argmax(spikes) + np.arange(-2, 3)
    return float(line[0] + (np.average(near, weights=third[near]) + 1.5) * (line[1] - line[0]))


def find_kinks(
    compiled: CompiledEconomy, grid: Grid, exogenous: np.ndarray, prices: np.ndarray, control: np.ndarray
) -> Kinks:
    """Return the kinks. Drifts that bend alike count once."""
    if not grid.axes:
        return Kinks({}, [])
    line = np.linspace(grid.ends[0], grid.ends[1], POINTS)
    payoffs = {}
    bends = dict[bytes, tuple[int, int]]()
    for state, indicator in enumerate(np.eye(grid.states)):
        agent = AgentState(line[None], *(part[None, None] for part in (indicator, exogenous, prices)))
        flow = compiled.flow(agent, control[None, None])
        if (place := _kink(flow.payoff.ravel(), line[:, 0])) is not None:
            payoffs[state] = place
        for d, drift in enumerate(flow.drift[0].T):
            if _kink(drift, line[:, 0]) is not None:
                bends.setdefault((np.round(np.diff(drift, 2) / np.ptp(drift), 9) + 0.0).tobytes(), (state, d))
    return Kinks(payoffs, list(bends.values()))


def drift_kink(
    compiled: CompiledEconomy, agents: AgentState, mass: np.ndarray, control: np.ndarray, axis: int
) -> float | None:
    """Return where one state's drift has its sharpest kink, for the mean of some agents, to within rounding."""
    mean = np.tile(mass @ agents.x[0], (1, POINTS, 1))
    commonest = agents.indicator[:, [mass.argmax()]]
    low, high, place = agents.x[..., axis].min(), agents.x[..., axis].max(), None
    for _ in range(ZOOMS):
        mean[0, :, axis] = line = np.linspace(low, high, POINTS)
        flow = compiled.flow(agents._replace(x=mean, indicator=commonest), (mass @ control)[None, None])
        if (closer := _kink(flow.drift[0, :, axis], line)) is None:
            break
        place, cell = closer, line[1] - line[0]
        low, high = place - 2 * cell, place + 2 * cell
    return place
