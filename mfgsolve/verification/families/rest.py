"""Is it the right solution? Its steady states are set beside finite differences with the same risk."""

from __future__ import annotations

import dataclasses

import numpy as np

from mfgsolve.verification.checks import Check, judged, measured, worst_of
from mfgsolve.verification.comparison import Comparison
from mfgsolve.verification.evidence import Evidence
from mfgsolve.verification.stop_checks import stop_rate_checks

#: An aggregate variable may be off by this share of how far it moves.
OF_SPREAD = 0.03
#: Beyond this gap, a network is too wrong for finer grids to matter, or for its dynamics to be worth checking.
HOPELESS = 0.1
#: The checks in which the error of finite differences may be what fails.
SECOND_OPINION = ("policy_gap", "variable_gap")
#: The masses are at rest once they change by less than this, and by this share of the room of finitely many agents.
STILL, OF_ROOM = 1e-6, 0.2
NO_YARDSTICK = (
    "Finite differences found no stationary equilibrium with the effect of risk that the network claims, so the "
    "yardstick failed and the solution cannot be checked. Lower the volatilities, or train longer if the residual is "
    "large."
)


def restlessness(evidence: Evidence) -> list[Check]:
    """Return a failure if the network has no steady state."""
    change = float(np.max([each.change for each in evidence.rests]))
    if change < (limit := STILL + OF_ROOM * evidence.room):
        return []
    advice = ""
    if (stocks := evidence.primitives.stocks) and change == np.inf:
        advice = f"Nothing draws {stocks[0].name} to rest within its range. Widen the range, or lower the risk."
    return [measured("steady_state", change, limit, advice=advice)]


def _gaps(each: Comparison, tolerance: float) -> list[Check]:
    if each.theirs is None:
        return [measured(name, np.nan, tolerance, advice=NO_YARDSTICK) for name in ("policy_gap", "moment_gap")]
    found = [
        each.policy("policy_gap", tolerance),
        judged("moment_gap", each.moments, tolerance, lambda _: each.place, each.errors.moments),
    ]
    if each.variables.size:
        names = each.equilibrium.primitives.defined
        found.append(judged("variable_gap", each.variables, OF_SPREAD, lambda j: f"{names[j]}, {each.place}"))
    return found + stop_rate_checks(each)


def gaps(evidence: Evidence, may_refine: bool) -> list[Check]:
    """Return the largest gaps at any steady state. A rough yardstick, or a near miss, gets a second opinion."""
    every = [check for each in evidence.comparisons for check in _gaps(each, evidence.tolerance)]
    found = [worst_of(check for check in every if check.name == name) for name in {each.name: 0 for each in every}]
    missed = any(not each.passed for each in found if each.name in SECOND_OPINION) and not is_hopeless(found)
    doubted = missed or any(each.skipped for each in found)
    return gaps(evidence, may_refine) if may_refine and doubted and evidence.refine() else found


def is_hopeless(found: list[Check]) -> bool:
    """Whether those gaps leave no point in checking paths."""
    return not all(each.skipped or each.value < HOPELESS for each in found if each.name in ("policy_gap", "moment_gap"))


def without_risk(evidence: Evidence) -> list[Check]:
    """Return the gaps to the economy without risk, which are error and economics together."""
    gap = dataclasses.replace(evidence.riskless_gap, tolerance=None)
    return [gap, measured("policy_mse", evidence.riskless.policy_mse)]
