"""Economies as users first write them solve with default settings. The whole gallery is a benchmark."""

from types import SimpleNamespace

import numpy as np
import pytest

import mfgsolve as mfg
from mfgsolve import solver
from mfgsolve.classical.stationary.kinks import find_kinks
from mfgsolve.training.request import checked_request
from mfgsolve.verification.checks import Check
from mfgsolve.verification.recovery import Lookout, next_request
from mfgsolve.verification.report import Accuracy
from tests import gallery
from tests.conftest import extended, solved, stationary, untrained


@pytest.mark.slow
@pytest.mark.parametrize("name", ["no_benefit", *map(extended, ("entrepreneurs", "portfolio", "search_effort"))])
def test_one_continuous_state(name):
    errors = gallery.errors(name, solved(gallery.CASES[name]))
    assert errors["K"] < 2e-3 and errors["consumption"] < 3e-3 and errors["response"] < 0.02


@pytest.mark.parametrize(
    ("name", "value", "bounded"), [("search_effort", True, False), ("portfolio", False, True), ("hours", False, False)]
)
def test_chosen_rates_and_moving_bounds_are_noticed(name, value, bounded):
    structure = mfg.classical.compiled_economy.CompiledEconomy(gallery.CASES[name]).structure
    assert (len(structure.unknowns) == 2, structure.bounded) == (value, bounded)


def test_a_run_that_strays_is_stopped_and_restarted_with_shorter_steps():
    equilibrium, model = untrained(mfg.KrusellSmith()), type("Model", (), {"stop_training": False})()
    lookout = Lookout(equilibrium, active=True)
    lookout.set_model(model)
    for epoch in range(2, 5):
        assert not model.stop_training
        lookout.on_epoch_end(epoch)
        equilibrium.trial.network.head.bias.assign_add(np.full(equilibrium.trial.network.head.bias.shape, 0.1))
    assert model.stop_training and lookout.strayed
    request, failure = (
        checked_request(equilibrium.baseline.compiled, {"seed": 0}),
        Accuracy((Check("residual", "", 1.0, 0.0),)),
    )
    assert (
        next_request(request, equilibrium.baseline, failure, True)[0].optimizer.longest_step
        < request.optimizer.longest_step
    )


def test_a_near_miss_gets_a_larger_network_once_and_only_by_default():
    baseline, failure = stationary(mfg.KrusellSmith())[1], Accuracy((Check("residual", "", 1.0, 0.5),))
    first = checked_request(baseline.compiled, {"seed": 0})
    second, remedy = next_request(first, baseline, failure, False)
    assert "wider network and more modes and more moments" in remedy and second.more_modes > first.more_modes
    assert second.network.widths > first.network.widths and second.approximation.features > first.approximation.features
    assert next_request(second, baseline, failure, False)[0] is first.instead
    far = Accuracy((Check("residual", "", 1.0, 0.1),))
    assert next_request(first, baseline, far, False)[0] is first.instead
    named = checked_request(baseline.compiled, {"seed": 0, "network": "mlp"}).instead
    assert next_request(named, baseline, failure, False) is None


@pytest.mark.parametrize(
    ("second", "strayed", "kept"),
    [(0.5, False, 0.02), (np.nan, False, 0.02), (0.011, True, 0.02), (0.015, False, 0.015)],
)
def test_an_error_holds_the_attempt_that_came_nearest(monkeypatch, second, strayed, kept):
    verdicts = iter([(0.02, False), (second, strayed)])

    def trained(*arguments, **options):
        value, lost = next(verdicts)
        return solver.Attempt(None, {}, Accuracy((Check("residual", "Residual", value, 0.01),)), lost)

    monkeypatch.setattr(solver, "attempted", trained)
    monkeypatch.setattr(solver, "_solution", lambda attempt, *others: attempt)
    monkeypatch.setattr(
        solver.Yardstick, "build", lambda *_: SimpleNamespace(baseline=stationary(mfg.KrusellSmith())[1])
    )
    with pytest.raises(mfg.ConvergenceError, match=f"Residual is {kept:.2%}") as caught:
        mfg.solve(mfg.KrusellSmith(), sampler="uniform", verbose=False)
    assert caught.value.solution.accuracy["residual"] == kept


@pytest.mark.extended
def test_a_diffusing_income_with_a_hard_limit():
    errors = gallery.errors("log_income", solved(gallery.CASES["log_income"]))
    assert errors["K"] < 3e-3 and errors["consumption"] < 5e-3 and errors["response"] < 0.02


@pytest.mark.extended
def test_no_income_at_a_limit_of_almost_zero():
    economy = mfg.KrusellSmith(labor=(0, 1))
    assert solved(economy).steady_state()["K"] == pytest.approx(mfg.stationary_equilibrium(economy)["K"], rel=2e-3)


@pytest.mark.extended
def test_a_pile_of_agents_that_a_shock_moves():
    """A persistent income leaves many at rest beside the penalty. Stationary draws alone need twice the steps."""
    levels, rates = gallery.rouwenhorst(7)
    economy = mfg.KrusellSmith(labor=levels, switching_rates=rates, a_max=80.0)
    solution = mfg.solve(economy, seed=1, verbose=False)
    assert solution.accuracy["result_error"] < 0.01 and len(solution.history) <= 280
    path = solution.impulse_response(-0.03, 100)
    ours = path["K"] - solution.steady_state()["K"]
    means = (path["z"][:-1] + path["z"][1:]) / 2
    theirs = mfg.finite_difference_transition(economy, means)["K"] - mfg.stationary_equilibrium(economy)["K"]
    assert gallery.gap_to_peak(ours[:200], theirs[:200]) < 0.015


@pytest.mark.parametrize(
    ("economy", "payoff", "drift"),
    [(mfg.KrusellSmith(), {0: 1.0, 1: 1.0}, []), (gallery.DearDebt(), {}, [(0, 0)]), (gallery.Savers(), {}, [])],
)
def test_kinks_are_found_where_they_are(economy, payoff, drift):
    rest = stationary(economy)[0].pilot
    kinks = find_kinks(stationary(economy)[1].compiled, rest.grid, rest.exogenous, rest.prices, np.ones(1))
    assert kinks.payoff == pytest.approx(payoff, abs=0.01) and kinks.drift == drift
