"""Does risk have the right effect? The network's is set beside that which perfect-foresight paths give."""

from __future__ import annotations

import numpy as np

from mfgsolve.classical.dynamics.disturbances import DisturbedPath
from mfgsolve.equations.records import AggregateState
from mfgsolve.verification.checks import Check, inconclusive, measured, worst, worst_of
from mfgsolve.verification.evidence import Evidence

#: The gap may be this share of the effect. The independent one is to first order, and on one grid.
LIMIT = 0.2
#: A gap below the first share of a result's level, or the second of its largest move, is no failure.
OF_LEVEL, OF_MOVE = 1e-3, 2e-3
#: Where risk has less than a fifth of that effect on a result, there is none to confirm, and it has this much room.
UNMOVED = 5.0


def checks(evidence: Evidence) -> list[Check]:
    """Return the check of the largest gap in any result.

    The network's effect is how far it rests from where the equations without risk would put it. Nothing here takes a
    second derivative of the network.
    """
    risk, paths = evidence.yardstick.risk, evidence.paths
    if isinstance(risk, str):
        return [inconclusive("risk_gap", LIMIT, risk)]
    probe, at = paths.probe, AggregateState(*(part[None] for part in paths.forced.rest))
    permanent = DisturbedPath.permanent(probe.linear)
    calm = permanent.solve(probe.disturbance(probe.misses(at, risk=False), at.population))
    ours, found = permanent.results(calm), []
    for name, effect in risk.items():
        level = paths.rest.results[name][0]
        move = max(np.abs(each.results[name] - level).max() for each in paths.others)
        negligible = np.maximum((OF_LEVEL + paths.room) * np.abs(level), OF_MOVE * move) + paths.rounding(name)
        negligible = np.where(UNMOVED * np.abs(effect) < negligible, UNMOVED * negligible, negligible)
        gaps = np.abs(effect + ours[name][0]) / np.maximum(np.abs(effect), negligible / LIMIT)
        (i,) = worst(gaps)
        where = f"{name}, which risk moves by {-ours[name][0, i]:.3g} and should by {effect[i]:.3g}"
        found.append(measured("risk_gap", gaps[i] if paths.moves_truly(name) else 0.0, LIMIT, where))
    return [worst_of(found)]
