"""Compares the effect of risk in a network with that which perfect-foresight paths give."""

from __future__ import annotations

import numpy as np

from mfgsolve.classical.dynamics.disturbances import DisturbedPath
from mfgsolve.equations.records import AggregateState
from mfgsolve.master_equation.recursive_equilibrium import RecursiveEquilibrium
from mfgsolve.verification.path_checks import PathChecks, worst_of
from mfgsolve.verification.places import worst
from mfgsolve.verification.report import Accuracy, Check
from mfgsolve.verification.yardstick import Yardstick

NAME, LABEL = "risk_gap", "Effect of risk at rest against an independent one"
#: The gap may be this share of the effect. The independent one is to first order, and on one grid.
LIMIT = 0.2
#: A gap below the first share of a result's level, or the second of its largest move, is no failure.
OF_LEVEL, OF_MOVE = 1e-3, 2e-3
#: Where risk has less than a fifth of that effect on a result, there is none to confirm, and it has this much room.
UNMOVED = 5.0
#: A result that rests nearer to zero than this has no level to compare an effect with.
NO_LEVEL = 1e-3
COVERED = "The forced paths cover it"


def risk_check(risk: dict[str, np.ndarray] | str, paths: PathChecks) -> Check:
    """Return the largest gap in any result. `risk` is the independent effect, or the reason why there is none.

    The network's effect is how far it rests from where the equations without risk would put it. Nothing here takes a
    second derivative of the network.
    """
    if isinstance(risk, str):
        return Check.not_applicable(NAME, LABEL, f"{risk}. {COVERED}")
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
        found.append((gaps[i] * paths.moves_truly(name), where))
    return worst_of(NAME, LABEL, LIMIT, found)


def blur(yardstick: Yardstick, equilibrium: RecursiveEquilibrium, accuracy: Accuracy) -> float:
    """Return the estimated error at rest over the effect of risk, or zero if that is negligible or unknown.

    It is that of the variable which risk moves most, of those that conditions define. Without any it is that of the
    result which it moves most, relative to its level. With stops, the grid's error would swamp that.
    """
    risk, variables = yardstick.risk, equilibrium.temporary.variables
    if isinstance(risk, str) or equilibrium.primitives.stops:
        return 0.0
    results, levels = risk, yardstick.rest.results()
    sizes = dict(zip(equilibrium.primitives.defined, variables.spreads)) or {
        name: np.abs(levels[name]).max() for name in results if np.abs(levels.get(name, 0)).max() > NO_LEVEL
    }
    effects = {name: np.abs(results[name]).max() for name in sizes}
    name = max(sizes, key=lambda each: effects[each] / sizes[each], default="")
    return accuracy.errors["at_rest"][name] / effects[name] if name and effects[name] > OF_MOVE * sizes[name] else 0.0
