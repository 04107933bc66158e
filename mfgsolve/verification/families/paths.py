"""Does it move rightly? Errors are followed along forced paths, and responses are set beside perfect foresight."""

from __future__ import annotations

import numpy as np

from mfgsolve.verification.checks import Check, judged
from mfgsolve.verification.evidence import Evidence
from mfgsolve.verification.places import economy_at
from mfgsolve.verification.responses import LargeShocks, large_shock_gaps, response_gaps

#: A variable's path after a large shock may be off by this share of its peak.
OF_PEAK = 0.05
#: The policy's response may be off by this share of itself and of the tolerance.
OF_RESPONSE = 0.1
#: Perfect foresight ignores risk. Its error cannot be estimated beyond these: after a large shock as a share of the
#: peak, and in the policy as a multiple of the response and the tolerance.
MOST_RISK, MOST_MOVED = 0.1, 1.5


def forced(evidence: Evidence) -> list[Check]:
    """Return the checks along the forced paths, which need no yardstick."""
    paths = evidence.paths
    found = [paths.results(), paths.euler(evidence.tolerance)]
    return [*found, paths.conditions()] if evidence.primitives.jumping else found


def response(evidence: Evidence) -> Check:
    """Check the policy's response. Risk may move it as much as it has moved the policy at rest."""
    gaps, sizes = response_gaps(evidence.equilibrium, evidence.rests[0].state)
    scale = float(sizes.max()) + evidence.tolerance
    moved = 0.0 if evidence.primitives.stocks else evidence.riskless_gap.value
    error = OF_RESPONSE * moved if moved <= MOST_MOVED * scale else np.inf
    names, cause = evidence.primitives.moving, "risk moves the policy more than a shock does"
    return judged("response_gap", gaps, OF_RESPONSE * scale, lambda i: f"a jump of {names[i]}", error, cause=cause)


def large_shocks(evidence: Evidence, large: LargeShocks) -> Check:
    """Check the variables' paths after those large shocks that dwarf the risk."""
    equilibrium, primitives = evidence.equilibrium, evidence.primitives
    peaks = large.peaks(equilibrium.temporary.variables.spreads)
    by_risk = large.risk + np.abs(evidence.riskless.variables).max()
    by_grids = large.errors / peaks
    errors = np.where(by_risk <= MOST_RISK, by_risk, np.inf)[:, None] + by_grids
    cause = "risk is too large for perfect foresight to be near"
    if by_grids.mean() > by_risk.mean():
        cause = f"two grids give paths that differ by {by_grids.mean():.0%}"

    def place(path: int, variable: int) -> str:
        return f"{primitives.defined[variable]}, from {economy_at(primitives, large.path.dates[0, path])}"

    gaps = large_shock_gaps(equilibrium, evidence.rests[0].state, large) / peaks if np.isfinite(errors).any() else 0.0
    return judged("large_shock_gap", np.asarray(gaps), OF_PEAK, place, errors, cause=cause)


def checks(evidence: Evidence) -> list[Check]:
    """Return them all."""
    found = [response(evidence), *forced(evidence)]
    return found if (large := evidence.yardstick.large) is None else [*found, large_shocks(evidence, large)]
