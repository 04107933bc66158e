"""Whether an answer that passes is as accurate as training usually makes it, or is worth another round."""

from __future__ import annotations

from typing import NamedTuple

from mfgsolve.master_equation.recursive_equilibrium import RecursiveEquilibrium
from mfgsolve.verification.report import Accuracy
from mfgsolve.verification.risk_check import blur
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


class Bluntness(NamedTuple):
    """The largest ratio of an error to what is wanted. If `noisy`, more batches lower it though the loss stays."""

    share: float
    reason: str
    noisy: bool = False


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
