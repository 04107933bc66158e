"""The verdict on a trained network. No single small number is trusted: see docs/accuracy.md."""

from __future__ import annotations

import numpy as np

from mfgsolve.master_equation.recursive_equilibrium import RecursiveEquilibrium
from mfgsolve.verification.checks import Check, with_cover
from mfgsolve.verification.evidence import Evidence
from mfgsolve.verification.families import domain, equations, paths, portfolios, rest, risk
from mfgsolve.verification.own_grid import own_grid_checks
from mfgsolve.verification.report import Accuracy
from mfgsolve.verification.residuals import Evaluator
from mfgsolve.verification.yardstick import Yardstick


def _with_estimates(evidence: Evidence, checks: tuple[Check, ...]) -> Accuracy:
    first, paths = evidence.comparisons[0], evidence.paths
    # Loadings are responses, so what results read of them is about as far off as responses are.
    share = next(each.value for each in checks if each.name == "result_error")
    rough = dict(first.errors.results)
    rough |= {name: rough.get(name, 0.0) + share * np.abs(part) for name, part in first.of_motion.items()}
    return Accuracy(checks, paths.estimates(first.results(), rough), paths.notes())


@np.errstate(all="ignore")
def assess(equilibrium: RecursiveEquilibrium, yardstick: Yardstick, evaluator: Evaluator | None = None) -> Accuracy:
    """Run every check, and estimate the errors. Checks whose advice depends on the training leave it empty."""
    evidence = Evidence(equilibrium, yardstick, evaluator)
    # 1. The equations can be read anywhere. All else starts from a steady state.
    checks = equations.at_fresh_points(evidence)
    if restless := rest.restlessness(evidence):
        return Accuracy(with_cover(checks + restless))
    # 2. A solution of the equations may be spurious, which shows at rest.
    gaps = rest.gaps(evidence, may_refine=all(each.passed for each in checks))
    checks += gaps + rest.without_risk(evidence) + domain.checks(evidence)
    if rest.is_hopeless(gaps):
        return Accuracy(own_grid_checks(equilibrium, with_cover(checks)))
    # 3. One that is right at rest may still move wrongly.
    checks += equations.along_simulations(evidence) + portfolios.checks(evidence)
    checks += paths.checks(evidence) + risk.checks(evidence)
    return _with_estimates(evidence, own_grid_checks(equilibrium, with_cover(checks)))


@np.errstate(all="ignore")
def assess_at(equilibrium: RecursiveEquilibrium, exogenous: np.ndarray) -> Accuracy:
    """Run the checks at rest and along the forced paths, at some values of the calibrated parameters."""
    evidence = Evidence(equilibrium, Yardstick.around(equilibrium.baseline, exogenous))
    gaps = rest.gaps(evidence, may_refine=False)
    if rest.is_hopeless(gaps):
        return Accuracy(with_cover(gaps))
    return _with_estimates(evidence, with_cover(gaps + paths.forced(evidence)))
