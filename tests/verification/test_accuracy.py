"""The verdict must reject wrong answers, however small their loss."""

import warnings

import numpy as np
import pytest

import mfgsolve as mfg
from mfgsolve.equations.records import AggregateState
from mfgsolve.trial.features import Level
from mfgsolve.trial.layout import Layout
from mfgsolve.verification.checks import Check
from mfgsolve.verification.euler import euler_errors
from mfgsolve.verification.own_grid import own_grid_checks
from mfgsolve.verification.report import Accuracy
from mfgsolve.verification.residuals import Residuals
from tests.conftest import attempt, doubted, opened, untrained
from tests.economies import Dispersion, LinearQuadratic
from tests.references import HARD, KS, consumption_gap


def failed(solution):
    return {check.name for check in solution.accuracy.failures}


@pytest.mark.extended
def test_rejects_the_spurious_root_that_levenberg_marquardt_finds():
    training = mfg.Training(steps=120, guess=lambda a: 1e3 / (1 + a), states=32)
    solution = attempt(mfg.KrusellSmith(), optimizer=mfg.GaussNewton(1.0, pseudo_time=False), training=training)
    assert solution.history["loss"].tail(10).median() < 1e-6
    with mfg.unchecked(), pytest.warns(mfg.ExtrapolationWarning):
        assert consumption_gap(solution, KS) > 0.5
    assert failed(solution) & {"policy_gap", "steady_state"}


@pytest.mark.extended
def test_rejects_a_solution_that_ignores_a_binding_limit(monkeypatch):
    monkeypatch.setattr(Layout, "limits", lambda *_: [])
    monkeypatch.setattr(Layout, "coordinates", lambda *_: [Level(0)])
    solution = attempt(mfg.KrusellSmith(kappa=0), training=mfg.Training(steps=120, states=32, points=32))
    # Nothing pins this solution down at the limit, so its loss wanders once it is small.
    assert solution.history["loss"].rolling(10).median().min() < 1e-6
    with mfg.unchecked(), warnings.catch_warnings(action="ignore"):
        assert consumption_gap(solution, HARD) > 0.5
    assert "policy_gap" in failed(solution) and "residual" not in failed(solution)


@pytest.mark.slow
def test_rejects_an_undertrained_network():
    with pytest.raises(mfg.ConvergenceError, match=r"(?s)failed its checks.*FAILED.*Train longer") as caught:
        mfg.solve(mfg.KrusellSmith(), training=mfg.Training(steps=12), network=mfg.MLP(form="corrected"), verbose=False)
    assert not caught.value.solution.accuracy.passed
    assert "forced_euler" in failed(caught.value.solution)
    assert np.isfinite(caught.value.solution.policy(1.0))


@pytest.mark.extended
def test_accepts_a_true_solution_that_risk_has_moved():
    class Convex(LinearQuadratic):
        def payoff(self, c, x, z, q):
            return super().payoff(c, x, z, q) + 10 * x.x * z**2

    solution = mfg.solve(Convex(), verbose=False)
    # The closed form gains d z^2 + e, from the same matching of coefficients as the Riccati equations.
    economy, (a, b, _) = solution.economy, solution.economy.riccati()
    d = 10 / (economy.rho + economy.pull + 2 * economy.eta - a - b)
    e = economy.sigma**2 * d / (economy.rho + economy.pull - a - b)
    assert solution.steady_state()["m"] == pytest.approx(e / (economy.pull - a - b), rel=0.01)
    assert solution.accuracy.passed and solution.accuracy["riskless_gap"] > 0.006


def test_rejects_a_wrong_response_to_shocks_that_is_right_at_rest():
    solution = opened()
    equilibrium = solution.model.equilibrium
    states = AggregateState(*equilibrium.baseline.draw(np.random.default_rng(0), 4))
    before = np.abs(euler_errors(equilibrium, states, np.random.default_rng(0))[0]).mean()
    head = equilibrium.trial.network.head.kernel
    shock = head.shape[0] - equilibrium.representation.size - 1
    head.assign(head.numpy() + 0.02 * (np.arange(head.shape[0]) == shock)[:, None])
    accuracy = solution.check()
    assert accuracy["riskless_gap"] < 1e-3
    assert "response_gap" in {check.name for check in accuracy.failures}
    assert np.abs(euler_errors(equilibrium, states, np.random.default_rng(0))[0]).mean() > 10 * before


def test_nan_never_passes():
    accuracy = Accuracy((Check("gap", "A gap", float("nan"), 0.01),))
    assert not accuracy.passed and not Accuracy.from_dict(accuracy.to_dict()).passed


@pytest.mark.parametrize(
    ("query", "message"),
    [
        (lambda s: s.policy(1000.0), "a=1000 is outside"),
        (lambda s: s.value(-1.0), "a=-1 is outside"),
        (lambda s: s.policy(1.0, z=0.1), "z=0.1 is outside"),
        (
            lambda s: s.policy(1.0, distribution=mfg.Distribution([1, 2], np.full((2, 2), 0.25))),
            "distribution is unlike.*equations miss",
        ),
        (lambda s: s.simulate([0.0, -0.06]), "z=-0.06 is outside"),
    ],
)
def test_queries_far_outside_the_trained_range_are_refused(saved, query, message):
    doubted(lambda: query(saved), message)


@pytest.mark.filterwarnings("error::UserWarning")
def test_queries_just_outside_it_are_answered_where_the_equations_hold(saved):
    assert saved.policy(30.0) == pytest.approx(mfg.stationary_equilibrium(saved.economy).policy(30.0), rel=1e-3)
    foreseen = mfg.finite_difference_transition(saved.economy, 0.048 * np.exp(-0.05 * (np.arange(150) + 0.5)))
    assert saved.policy([1.0, 5.0], z=0.048) == pytest.approx(foreseen.policy([1.0, 5.0]), rel=1e-3)


def test_a_network_that_is_wrong_just_outside_it_is_refused_there():
    solution = opened()
    head, code = solution.model.network.head.kernel, solution.model.equilibrium.representation.size
    head.assign_add(0.3 * np.eye(head.shape[0])[:, [head.shape[0] - code - 1]] * np.ones(head.shape[1]))
    with pytest.raises(mfg.ParameterError, match=r"z=0.048 is outside.*equations miss"):
        solution.policy(1.0, z=0.048)


def test_many_points_are_answered_in_pieces(saved, monkeypatch):
    x = np.linspace(0.1, 19, 11)
    whole = saved.policy(x, 1), saved.outcome("saving", x, 1)
    monkeypatch.setattr("mfgsolve.support.memory.PIECE", 4)
    assert np.allclose((saved.policy(x, 1), saved.outcome("saving", x, 1)), whole, rtol=1e-12)


@pytest.mark.parametrize(
    ("economy", "failing", "blamed"),
    [
        (mfg.Aiyagari(), {"euler"}, True),
        (mfg.Aiyagari(), {"euler", "residual"}, False),
        (mfg.Aiyagari(), {"moment_gap"}, False),
        (Dispersion(), {"moment_gap"}, True),
    ],
)
def test_the_grid_is_blamed_only_for_what_it_can_cause(economy, failing, blamed):
    """Twelve points keep mean wealth, but not its variance."""
    names = ("residual", "policy_gap", "moment_gap", "euler")
    given = tuple(Check(name, name, 0.01 * (name in failing), 0.003, "Train.") for name in names)
    checks = own_grid_checks(untrained(economy, mfg.DiscreteState(12, pooled=False)), given)
    assert {"The grid is the error" in each.advice for each in checks if not each.passed} == {blamed}


@pytest.mark.extended
def test_raw_masses_find_the_converged_economy_at_rest_but_not_its_responses():
    """With the upwind scheme's drift at rest left in, the network used it as a clock, and K was 1.8% low."""
    solution = attempt(mfg.Aiyagari(), approximation=mfg.DiscreteState(pooled=False))
    assert failed(solution) == {"result_error"} and "The grid is the error" in solution.accuracy.failures[0].advice
    assert solution.steady_state()["K"] == pytest.approx(KS["K"], rel=1e-3)
    assert solution.accuracy["policy_mse"] < 1e-6


def test_a_coarse_forward_equation_does_not_pass_for_risk():
    equilibrium = untrained(mfg.Aiyagari(), mfg.DiscreteState(12, pooled=False))
    rng = np.random.default_rng(0)
    equilibrium.adopt([w + 0.02 * rng.normal(size=w.shape) for w in equilibrium.trial.network.get_weights()])
    residuals = Residuals(equilibrium)
    premium = residuals.risk_at(AggregateState(equilibrium.baseline.centre, equilibrium.baseline.mass))[0]
    assert np.abs(residuals.fresh()["aggregate"]).max() > 1e-4
    assert np.abs(premium).max() < 1e-8
