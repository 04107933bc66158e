"""Economies as users first write them solve with default settings. The whole gallery is a benchmark."""

import numpy as np
import pytest

import mfgsolve as mfg
from mfgsolve.classical.stationary.kinks import find_kinks
from tests import gallery
from tests.conftest import extended, solved, stationary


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
    solution = mfg.solve(economy, verbose=False)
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
