"""Does the range of the states hold the agents?"""

from __future__ import annotations

import numpy as np

from mfgsolve.economies.spaces import State
from mfgsolve.grids.grid import Grid
from mfgsolve.verification.checks import Check, measured
from mfgsolve.verification.evidence import Evidence
from mfgsolve.verification.stop_checks import limit_stop_checks

#: The most mass in the last share of the grid, which reaches beyond the declared range where agents do.
MOST_MASS, GRID_END = 0.002, 0.03
#: Mass is reported in this last share of the declared range, and beyond.
RANGE_END = 0.05


def masses_at_ends(states: list[State], grid: Grid, mass: np.ndarray) -> list[Check]:
    """Measure the mass near the open ends."""
    near, beyond = np.zeros((2, grid.size), bool)
    for d, (state, axis) in enumerate(zip(states, grid.axes)):
        for kind, edge, end, inward in ((state.lower, state.low, axis[0], 1), (state.upper, state.high, axis[-1], -1)):
            if kind == "open":
                near |= inward * (grid.x[:, d] - end) < GRID_END * np.ptp(axis)
                beyond |= inward * (grid.x[:, d] - edge) < RANGE_END * (state.high - state.low)
    if not near.any():
        return []
    return [
        measured("mass_near_edge", mass[beyond].sum()),
        measured("mass_at_grid_end", mass[near].sum(), MOST_MASS, advice="Widen the range of the state."),
    ]


def checks(evidence: Evidence) -> list[Check]:
    """Return them all."""
    ends = masses_at_ends(evidence.primitives.states, evidence.equilibrium.grid, evidence.masses)
    return ends + limit_stop_checks(evidence.equilibrium, evidence.tolerance)
