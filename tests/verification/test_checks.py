"""The rule, and a wrong answer for each check to reject."""

import numpy as np
import pytest

import mfgsolve as mfg
from mfgsolve.training.request import checked_request
from mfgsolve.verification import checks
from mfgsolve.verification.families.domain import masses_at_ends
from mfgsolve.verification.recovery import next_request
from mfgsolve.verification.report import Accuracy
from tests import wrong_answers as wrong
from tests.conftest import stationary

#: All that each wrong answer must fail.
REJECTED = {
    wrong.long_trap: {"result_error", "forced_conditions"},
    wrong.wrong_response: {"result_error", "forced_euler", "response_gap", "residual", "euler"},
    wrong.too_patient: {"forced_euler", "risk_gap", "residual", "euler", "policy_gap", "moment_gap"},
    wrong.wrong_slope: {"shape"},
    wrong.never_at_rest: {"residual", "steady_state"},
    wrong.flat_phillips_curve: {"result_error", "forced_conditions", "large_shock_gap", "conditions"},
    wrong.shifted_variables: {"forced_conditions", "risk_gap", "conditions", "simulated_conditions", "variable_gap"},
    wrong.no_floor: {"result_error", "forced_conditions", "large_shock_gap", "conditions", "simulated_conditions"},
    wrong.undertrained: {"result_error", "forced_euler", "risk_gap", "policy_gap", "moment_gap"},
    wrong.half_the_risk: {"risk_gap"},
    wrong.stops_at_a_pole: {"stop_rate_gap"},
}
UNLIMITED = {
    "residual_mse",
    "aggregate_shape",
    "riskless_gap",
    "policy_mse",
    "own_grid_mse",
    "grid_error",
    "mass_near_edge",
}


@pytest.mark.slow
@pytest.mark.parametrize("answer", REJECTED, ids=lambda each: each.__name__)
def test_a_wrong_answer_fails_each_check_that_can_see_it(answer):
    assert REJECTED[answer] - {each.name for each in answer().failures} == set()


def test_every_check_with_a_limit_rejects_something():
    """The rest do so below, and among the tests of stops, of portfolios, and of economies without agents."""
    elsewhere = {"mass_at_grid_end", "limit_stops", "exposure_gap", "pricing_error", "position_market"}
    elsewhere |= {"lattice_gap", "range_gap"}
    assert set(checks.KINDS) - set().union(*REJECTED.values()) - UNLIMITED == elsewhere


@pytest.mark.parametrize(("share", "failing"), [(0.0, []), (0.01, ["mass_at_grid_end"])])
def test_agents_must_not_pile_up_at_an_open_end(share, failing):
    baseline = stationary(mfg.KrusellSmith())[1]
    mass = np.append(baseline.mass[:-1], share)
    found = masses_at_ends(baseline.primitives.states, baseline.grid, mass)
    assert [each.name for each in found if not each.passed] == failing


def verdict(name, gaps, errors, *others):
    check = checks.judged(name, np.array(gaps), 0.01, "node {}".format, np.array(errors))
    return Accuracy(checks.with_cover([check, *others]))


@pytest.mark.parametrize(
    ("gaps", "errors", "passed", "inconclusive"),
    [
        ([0.009, 0.0], [0.0, 0.0], True, False),
        ([0.011, 0.0], [0.0, 0.0], False, False),
        ([0.018, 0.0], [0.009, 0.009], True, False),
        ([0.018, 0.0], [0.0, 0.009], False, False),
        ([0.018, 0.0], [0.05, 0.05], False, True),
        ([0.07, 0.0], [0.05, 0.05], False, False),
        ([9.0, 0.0], [np.inf, 0.0], True, False),
        ([0.0, 0.0], [np.inf, np.inf], False, True),
        ([np.nan, 0.0], [0.0, 0.0], False, False),
        ([0.0, 0.0], [np.nan, 0.0], False, False),
    ],
)
def test_a_rougher_yardstick_never_passes_more_than_twice_the_limit(gaps, errors, passed, inconclusive):
    found = verdict("policy_gap", gaps, errors)
    assert (found.passed, found.inconclusive) == (passed, inconclusive)


def test_an_inconclusive_check_passes_only_under_its_cover():
    forced = [checks.measured(name, 0.0, 0.01) for name in checks.FORCED]
    covered = verdict("response_gap", [0.0], [0.05], *forced)
    assert covered.passed and "does not apply" in repr(covered)
    assert Accuracy.from_dict(covered.to_dict()).passed
    assert not verdict("response_gap", [0.0], [0.05], forced[0]).passed
    assert not verdict("policy_gap", [0.0], [0.05], *forced).passed
    assert verdict("policy_gap", [0.0], [0.05], *forced, checks.measured("stop_rate_gap", 0.0, 0.03)).passed


def test_no_other_network_is_tried_for_want_of_a_yardstick():
    baseline, rough = stationary(mfg.KrusellSmith())[1], verdict("policy_gap", [0.0], [0.05])
    assert "own error is 5.00%" in repr(rough) and "more training cannot help" in repr(rough)
    assert next_request(checked_request(baseline.compiled, {"seed": 0}), baseline, rough, False) is None
