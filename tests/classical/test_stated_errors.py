"""Results that could be wrong without a word: each is right, or says why it is not."""

from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf

import mfgsolve as mfg
from tests.conftest import extended
from tests.economies import LinearQuadratic
from tests.gallery import PublicDebt
from tests.references import gap_to_peak


@pytest.mark.parametrize(("eta", "horizon"), [(2.0, 2), (0.5, 40), (0.02, 2), (0.002, 300)])
def test_a_stated_error_bounds_the_gap_to_a_closed_form(eta, horizon):
    economy = LinearQuadratic(eta=eta, sigma=0.1 * eta**0.5)
    response, (a, b, c) = mfg.linear_response(economy, horizon=horizon, dt=horizon / 20), economy.riccati()
    own = economy.pull - a - b
    exact = (c + economy.exposure) * (np.exp(-eta * response.t) - np.exp(-own * response.t)) / (own - eta)
    assert gap_to_peak(response["m"], exact) <= response.error < 0.01


@pytest.mark.parametrize(
    ("economy", "shock", "result"),
    [
        (mfg.Hank(eta=0.02), "monetary", "Y"),
        extended(mfg.Hank(eta=3.0), "patience", "inflation"),
        extended(mfg.Huggett(eta=0.01, sigma=0.002), "z", "r"),
        extended(mfg.KrusellSmith(eta=0.005, sigma=0.001), "z", "K"),
        extended(PublicDebt(repayment=0.02), "spending", "K"),
    ],
)
def test_a_stated_error_bounds_the_gap_to_finer_grids_and_a_longer_horizon(economy, shock, result):
    short, long = (
        mfg.linear_response(economy, shock, *each[:1], dt=1, resolution=each[1]) for each in ((4, 1), (400, 3))
    )
    assert gap_to_peak(short[result], long[result][:5]) <= short.error < 0.02


@pytest.mark.parametrize(("eta", "date", "wanted"), [(0.02, 2, -0.2220), (0.004, 0, -0.1806)])
def test_a_persistent_shock_has_the_response_of_a_long_transition(eta, date, wanted):
    assert mfg.linear_response(mfg.Hank(eta=eta), "monetary", 4, dt=1)["Y"][date] == pytest.approx(wanted, rel=3e-3)


def test_a_start_whose_incomes_do_not_add_up_is_refused():
    start = mfg.stationary_equilibrium(mfg.Huggett())
    with pytest.raises(mfg.ParameterError, match="Resources would not add up"):
        mfg.finite_difference_transition(mfg.Huggett(switching_rates=(0.4, 0.3)), np.zeros(8), dt=0.25, start=start)


def test_a_start_whose_shares_are_nearly_right_is_made_good(saved):
    rest = saved.steady_state().distribution
    sample = mfg.Distribution(rest.grid, rest.masses * [1.004, 0.996])
    assert saved.transition(sample, 1).distribution(0).shares == pytest.approx(rest.shares, abs=1e-7)


@pytest.mark.slow
def test_a_path_that_depends_on_its_step_is_refused():
    with pytest.raises(mfg.ConvergenceError, match="depends on dt=1"):
        mfg.finite_difference_transition(mfg.Huggett(), [0, 0, 0.01], dt=1, resolution=0.5)


@pytest.mark.slow
def test_a_lump_of_stops_is_refined_until_no_rate_is_negative():
    path = mfg.finite_difference_transition(mfg.LumpyInvestment(), np.full(2, 0.1))
    # One course of 1,921 nodes, with no refinement in time, gives 4.715, 0.248 and 1.4984.
    assert path["frequency"][:2] == pytest.approx([4.71, 0.25], abs=0.03) and path["K"][1] == pytest.approx(
        1.498, abs=2e-3
    )


def test_an_impulse_response_does_not_depend_on_its_dates(saved):
    coarse, fine = (saved.impulse_response(0.02, 6, dt=dt)["K"] - saved.steady_state()["K"] for dt in (2, 0.05))
    assert gap_to_peak(coarse, fine[::40]) < 1e-3


@pytest.mark.parametrize("dollars", [6e4, 1e7])
def test_a_response_does_not_depend_on_the_unit_of_money(dollars):
    economy = mfg.Huggett(endowment=(0.5 * dollars, 1.5 * dollars), a_min=-2 * dollars, a_max=20 * dollars)
    assert mfg.linear_response(economy, horizon=4, dt=1)["r"][0] == pytest.approx(-0.5182, rel=2e-3)


def test_a_continued_path_keeps_its_shock(saved):
    whole = saved.impulse_response(-0.03, 4)
    state = whole.state(2)
    assert saved.impulse_response(0, 2, start=state)["Y"] == pytest.approx(whole["Y"][20:], rel=2e-5)
    assert list(state) == ["distribution"] and saved.simulate(horizon=1, start=state)["z"][0] == whole["z"][20]
    assert not saved.transition(state, 1)["z"].any() and saved.impulse_response(0, 1, start=state, z=0)["z"][0] == 0


def test_an_autocorrelation_has_a_lag_of_one_whatever_the_step(saved):
    assert saved.ergodic_moments(horizon=90, paths=24, dt=2).autocorrelation["z"] == pytest.approx(0.607, abs=0.04)


def test_nearly_complete_markets_have_an_equilibrium():
    assert mfg.stationary_equilibrium(mfg.Hank(endowment=(0.99, 1.01)))["r"] == pytest.approx(0.0499944, abs=2e-6)


@pytest.mark.parametrize(
    "targets", [{"K/Y": 3}, extended({"K/Y": 3, "r": 1 / 9 - 0.1})], ids=["too few", "the same twice"]
)
def test_a_calibration_that_its_targets_leave_open_is_refused(targets):
    with pytest.raises(mfg.ParameterError, match="do not pin down"):
        mfg.calibrate(mfg.KrusellSmith(), targets, {"rho": (0.03, 0.08), "gamma": (1.5, 3)})


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (lambda own, gap: -0.02 * own, "when all `values` rise alike.*`discount`"),
        (lambda own, gap: tf.nn.relu(gap - 1), "beyond what constant rates explain"),
        (lambda own, gap: 0.1 + 0 * own, None),
    ],
)
def test_a_gain_from_switching_reads_values_only_through_its_rates(extra, message):
    class Gaining(mfg.KrusellSmith):
        def switching_gain(self, x, z, q, values):
            own, other = x.pick(values), tf.reduce_sum(values, -1, keepdims=True) - x.pick(values)
            return 0.4 * (other - own) + extra(own, other - own)

    if message:
        with pytest.raises(mfg.EconomyError, match=message):
            mfg.solve(Gaining())
    else:
        values = [mfg.stationary_equilibrium(each, grid=40).value(1.0) for each in (Gaining(), mfg.KrusellSmith())]
        assert values[0] - values[1] == pytest.approx(0.1 / 0.05)


def test_a_method_that_would_be_left_out_for_its_arguments_is_refused():
    class Mortal(mfg.KrusellSmith):
        def death(self, x):
            return 0.02

    with pytest.raises(mfg.EconomyError, match=r"Mortal.death: its arguments should be \(x, z, q\)"):
        mfg.stationary_equilibrium(Mortal())


def test_fixed_prices_need_no_search():
    @dataclass(frozen=True)
    class Fixed(mfg.KrusellSmith):
        def prices(self, z, population):
            return {"r": 0.01 + 0 * z, "w": 1 + z}

    economy = Fixed(kappa=0, a_min=0)
    path = mfg.finite_difference_transition(economy, [0.01, 0], dt=1, resolution=0.5)
    given = mfg.stationary_equilibrium(economy).respond({"w": [1.01, 1.0]}, dt=1)
    assert np.diff(path["K"]) == pytest.approx(np.diff(given["K"]), rel=0.02)


def test_a_quarterly_flow_is_not_labelled_as_yearly():
    economy = mfg.Hank(rho=0.0125, switching_rates=(0.1, 0.1), debt=8, a_max=80, slope=0.0125, eta=0.15)
    assert mfg.plots.path(mfg.linear_response(economy, "monetary", 12), "inflation").get_ylabel().count("a period") == 1
    plt.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mfg.stationary_equilibrium(mfg.Huggett(a_min=-1)).distribution.gini(), "need a mean above zero"),
        (lambda: mfg.stationary_equilibrium(mfg.Hank(floor=0, debt=1)), "floor=0 binds"),
        (lambda: mfg.Distribution.from_sample(pd.Series(["0", "1,200", "15,000", "1,250,000"])), "thousands"),
        (
            lambda: mfg.finite_difference_transition(
                mfg.Huggett(a_min=-1.5), np.zeros(4), start=mfg.stationary_equilibrium(mfg.Huggett())
            ),
            "below the limit",
        ),
    ],
    ids=["gini", "floor", "thousands", "limit"],
)
def test_a_refusal_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
