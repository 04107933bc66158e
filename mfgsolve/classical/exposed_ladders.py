"""The distributions that shocks lead to by moving agents, for training to draw from."""

from __future__ import annotations

import numpy as np

from mfgsolve.classical.baseline import Baseline
from mfgsolve.classical.ladders import RUNGS
from mfgsolve.classical.linear_stakes import Resting, linear_stakes
from mfgsolve.economies.risks import FADING
from mfgsolve.equations.exposure import Stakes
from mfgsolve.grids.transport import carried, turned

#: A ladder reaches this far beyond the largest move of a Brownian motion, in so many parts.
MARGIN, PARTS = 1.2, 8
#: Its ends are so many jumps of a regime from rest. Those of a disaster undo some, as a long calm does.
JUMPS, DISASTERS = 1.0, (-0.5, 2.0)


def exposed_arrays(baseline: Baseline) -> dict[str, np.ndarray]:
    """Return the ladders with those moves, and the positions, whose mean is what sets their price."""
    grid, risks, slope = baseline.grid, baseline.primitives.risks, baseline.slopes
    agents = Resting(grid, baseline.control, slope, grid.slopes(slope[:, 0]))
    stakes = Stakes(*(part.numpy()[0] for part in linear_stakes(baseline, agents, np.zeros(1))[0]))
    assert risks is not None
    ladders, volatility = baseline.ladders.copy(), baseline.linear_equilibrium.shocks.local(baseline.centre[None])[1][0]
    for k, i in enumerate(risks.noises[: np.searchsorted(risks.noises, len(volatility))]):
        # Its moves add up for as long as the shock lasts, or a transfer of wealth does.
        largest = (baseline.high[i] - baseline.centre[i]) / volatility[i] if volatility[i] else 0.0
        largest = MARGIN * max(abs(largest), 4 / (2 * FADING * baseline.primitives.rho) ** 0.5) * (volatility[i] != 0)
        for _ in range(PARTS):
            ladders[i] = carried(grid, ladders[i], largest / PARTS * RUNGS[:, None] * stakes.loadings[:, k])
    for i in risks.chains:
        ends = [j for j, arrival in enumerate(risks.arrivals) if arrival.place == i]
        for side, j, disasters in zip((-1, 1), (ends[0], ends[-1]), DISASTERS):
            rungs, turns = side * RUNGS > 0, np.split(stakes.turns, len(risks.arrivals), -1)[j]
            times = np.abs(RUNGS[rungs, None]) * (disasters if risks.arrivals[j].disaster else JUMPS)
            for share in (0.5, 0.5):
                moves, odds = share * times * stakes.leaps[:, j], share * np.maximum(times[..., None], 0) * turns
                ladders[i, rungs] = turned(grid, ladders[i, rungs], moves, odds)
    return {"ladders": ladders, "positions": stakes.position}
