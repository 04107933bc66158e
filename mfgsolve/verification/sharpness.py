"""Whether an answer that passes is as accurate as training usually makes it, or is worth another round."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mfgsolve.master_equation.recursive_equilibrium import RecursiveEquilibrium
from mfgsolve.verification.families.risk import OF_MOVE
from mfgsolve.verification.report import Accuracy
from mfgsolve.verification.yardstick import Yardstick

#: The share of its limit that is wanted of each check. Where conditions set prices they magnify the error in results.
WANTED = {"result_error": 1 / 12, "policy_gap": 1 / 5, "moment_gap": 1 / 20, "risk_gap": 1 / 2}
MAGNIFIED = {"result_error": 1 / 5}
#: With two continuous states or with stops, the other gaps are mostly those of finite differences.
ROUGHER = {"result_error": 1 / 3}
#: The price of one of two accounts follows the gap between their marginal values, which magnifies the error again.
ROUGHEST = {"result_error": 2 / 3}
#: The effect of risk is wanted to this share of itself. Beyond the second it is too small to be brought out.
WANTED_BLUR, HOPELESS_BLUR = 0.02, 0.2
#: A result that rests nearer to zero than this has no level to compare an effect with.
NO_LEVEL = 1e-3


class Bluntness(NamedTuple):
    """The largest ratio of an error to what is wanted. If `noisy`, more batches lower it though the loss stays."""

    share: float
    reason: str
    noisy: bool = False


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


def bluntness(yardstick: Yardstick, equilibrium: RecursiveEquilibrium, accuracy: Accuracy) -> Bluntness:
    """Return how far an answer is from what is wanted."""
    wanted = WANTED | (MAGNIFIED if equilibrium.primitives.jumping else {})
    if len(equilibrium.grid.axes) > 1 or equilibrium.primitives.stops:
        accounts = len(equilibrium.baseline.structure.controlled)
        wanted = ROUGHEST if accounts > 1 and equilibrium.primitives.jumping else ROUGHER
    share = blur(yardstick, equilibrium, accuracy)
    if 0 < share < HOPELESS_BLUR:
        # The estimate is the sharper of the two. The independent effect may be a fifth off on its one grid.
        wanted = {name: each for name, each in wanted.items() if name != "risk_gap"}
    found = [
        Bluntness(each.value / (wanted[each.name] * each.tolerance), f"{each.label} is {each.value:.2%}, which passes")
        for each in accuracy.checks
        if each.name in wanted and each.tolerance and each.value >= 0
    ]
    if share < HOPELESS_BLUR:
        found.append(Bluntness(share / WANTED_BLUR, f"The effect of risk is known to {share:.0%}", noisy=True))
    return max(found, default=Bluntness(0.0, ""))
