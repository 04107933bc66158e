"""Where the response of the value to a shock changes sharply, beside the threshold of a stop."""

from __future__ import annotations

import numpy as np

from mfgsolve.classical.baseline import Baseline
from mfgsolve.classical.stationary.stopping import Stopping
from mfgsolve.classical.stationary.thresholds import thresholds
from mfgsolve.equations.shocks import ShockProcess

#: A layer is thin below the first share of the grid's span, and counts as at least the second. So many are resolved.
THIN, THINNEST, MOST_LAYERS = 0.02, 1e-3, 3


def thin_layers(baseline: Baseline) -> list[tuple[float, float]]:
    """Return the place and the width of the thinnest layers beside thresholds.

    A shock is over before agents further away would have stopped. Where they move slowly, that leaves a thin layer.
    """
    at, grid, found = baseline.upwind, baseline.grid, list[tuple[float, float]]()
    if not baseline.primitives.stops or len(grid.axes) > 1:
        return found
    rate = baseline.speed + ShockProcess(baseline.primitives).fastest
    for each in thresholds(Stopping(baseline.compiled, at.grid), at.agents, at.plan.value, at.dynamics):
        place, line = float(each.place[0]), grid.state == each.state
        drift, variance = (
            np.interp(place, grid.axes[0], part[0, line, 0]) for part in (at.dynamics.drift, at.dynamics.variance)
        )
        width = float(abs(drift) / rate + np.sqrt(variance / rate / 2))
        apart = all(abs(place - other) > 2 * width for other in [*grid.ends[:, 0], *(layer[0] for layer in found)])
        if width < THIN * grid.spans[0] and apart:
            found.append((place, max(width, THINNEST * grid.spans[0])))
    return sorted(found, key=lambda layer: layer[1])[:MOST_LAYERS]
