"""Recursive utility, against closed forms, answers without our code, and additive utility."""

import dataclasses

import numpy as np
import pytest
import tensorflow as tf

import mfgsolve as mfg
from tests import gallery
from tests.conftest import extended, solved
from tests.recursive import Bonds, Capital, HandToMouth, Merton, StickyWages, Tree, WangWangYang
from tests.references import gap_to_peak

SE = mfg.stationary_equilibrium
ADDITIVE, TWIN = mfg.KrusellSmith(kappa=0), Capital(gamma=2.1, eis=1 / 2.1)


@pytest.mark.parametrize("as_given", [float, lambda each: tf.constant(each, tf.float64)], ids=["numbers", "tensors"])
@pytest.mark.parametrize(("gamma", "eis"), [(1.0, 1.0), (1.0, 0.5), (6.0, 1.0), (0.5, 2.0)])
def test_the_aggregator_has_its_limits_at_one(gamma, eis, as_given):
    def marginal_rate(gamma, eis):
        """The flow of the certainty equivalent, which does not depend on the units of the value."""
        value = mfg.crra(np.float64(1.3), gamma)
        return float(mfg.epstein_zin(np.float64(0.9), value, 0.05, as_given(gamma), as_given(eis))) * 1.3**gamma

    assert marginal_rate(gamma, eis) == pytest.approx(marginal_rate(gamma + 1e-4, eis + 1e-4), rel=1e-4)
    assert marginal_rate(gamma, 2.0) == pytest.approx(0.05 * 1.3 * 2 * ((0.9 / 1.3) ** 0.5 - 1))


@pytest.mark.parametrize(
    ("economy", "rate", "gini"), [(Tree(), 0.0187034261, 0.307938), (Tree(0.0403232264, 4.0, 1.5), 0.023204574, 0.3373)]
)
def test_the_yield_of_a_tree_is_that_of_an_independent_solver(economy, rate, gini):
    rest = SE(economy)
    assert rest["r"] == pytest.approx(rate, rel=1e-4) and rest.distribution.gini() == pytest.approx(gini, rel=1e-3)


def test_saving_out_of_a_growing_income():
    # The model of Wang, Wang and Yang (2016), by an independent solver that is good to 1e-5.
    wanted = [0.843099, 0.872418, 0.901304, 0.957957, 1.121119, 1.378363, 1.863170]
    assert SE(WangWangYang()).policy([0, 0.5, 1, 2, 5, 10, 20]) == pytest.approx(wanted, rel=1e-3)


@pytest.mark.slow
def test_mertons_portfolio_beside_an_almost_natural_limit():
    """Newton's plain steps fall to the false solution at a value of zero here."""
    economy, wealth = Merton(), np.array([[11.0], [31.0]])
    share = economy.premium / (economy.gamma * economy.sigma**2)
    spending = economy.eis * economy.rho + (1 - economy.eis) * (economy.r + share * economy.premium / 2)
    assert SE(economy).policy(wealth[:, 0] - 1) == pytest.approx(wealth * [spending, share], rel=1e-3)


@pytest.mark.slow
def test_with_the_elasticity_of_additive_utility_nothing_changes():
    assert SE(TWIN)["K"] == pytest.approx(SE(ADDITIVE)["K"], rel=1e-8)
    assert gap_to_peak(*(mfg.linear_response(each, horizon=20)["K"] for each in (TWIN, ADDITIVE))) < 1e-5
    gains = [mfg.reform(each, {"delta": 0.08}, 10, dt=1).welfare(SE(each)) for each in (TWIN, ADDITIVE)]
    assert gains[0]["consumption_equivalent"] == pytest.approx(gains[1]["consumption_equivalent"], rel=1e-4)


@pytest.mark.slow
def test_a_rise_in_all_incomes_is_worth_as_much_consumption():
    before = Bonds(gamma=8.0, eis=1.5, a_min=0.0, debt=2.0)
    scaled = {name: 1.2 * np.array(getattr(before, name)) for name in ("endowment", "debt")}
    after = dataclasses.replace(before, **{name: each.tolist() for name, each in scaled.items()})
    welfare = mfg.finite_difference_transition(after, [0.0], dt=1).welfare(SE(before))
    assert welfare.equivalent(0.0, 0) == pytest.approx(0.2, rel=2e-3)


@pytest.mark.slow
def test_the_value_and_the_cost_of_risk_are_the_closed_form():
    economy, solution = HandToMouth(), solved(HandToMouth())
    found = np.log(mfg.certainty_equivalent(solution.value([-0.1, 0.1], z=0.08), economy.gamma))
    assert found == pytest.approx(economy.log_equivalent(np.array([-0.02, 0.18]), 0.1**2 + economy.sigma**2), abs=3e-5)
    gain = mfg.stationary_equilibrium(economy).value(0.0) * np.expm1(-7 * economy.log_equivalent(0, economy.sigma**2))
    welfare = solution.welfare(paths=512)
    assert abs(welfare.gain(0.0) - gain) < 3 * welfare["standard_error"] < 0.2 * abs(gain)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("economy", "shock", "result"),
    [(Capital(), "z", "K"), extended(Bonds(sigma=0.02), "z", "r"), extended(StickyWages(), "monetary", "Y")],
)
def test_the_global_solution_has_the_linear_response_and_the_effect_of_risk(economy, shock, result, tmp_path):
    solution, times = solved(economy), np.array([1.0, 2, 5, 10])
    linear = gallery.at(mfg.linear_response(economy, shock, horizon=10), result, times)
    assert gap_to_peak(gallery.small_response(solution, shock, 10)(result, times), linear) < 0.02
    assert solution.accuracy["risk_gap"] < 0.05
    solution.save(tmp_path / "recursive.keras")
    assert mfg.load(tmp_path / "recursive.keras").policy(1.0) == solution.policy(1.0)


def changed(**methods):
    return type("Changed", (Capital,), methods)()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SE(changed(drift=lambda self, c, x, z, q: x.value - c)), "drift.*only in payoff"),
        (lambda: SE(changed(discount=lambda self, x, z, q: 0.05)), "discount.*Put the rate in the payoff"),
        (lambda: SE(changed(stopping=lambda self, x, z, q: [mfg.Stop(-1.0, to=1.0)])), "stopping.*x.value"),
        (lambda: mfg.solve(Capital(), network=mfg.MLP(form="corrected")), "recursive utility needs modes"),
        (lambda: mfg.solve(Capital(), preset="paper_finite_agent"), "recursive utility needs modes"),
    ],
)
def test_what_it_cannot_be_combined_with_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_state_may_still_be_called_value():
    class Named(HandToMouth):
        def states(self):
            return [mfg.State("value", -0.5, 0.5)]

        def payoff(self, c, x, z, q):
            return x.value

        def drift(self, c, x, z, q):
            return -self.eta * x.value

    assert SE(Named()).value(0.12) == pytest.approx(0.12 / 0.6, rel=1e-3)
