"""Results that could be wrong without a word: each is right, or says why it is not."""

from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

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


def test_a_start_whose_incomes_do_not_add_up_is_warned_of():
    start = mfg.stationary_equilibrium(mfg.Huggett())
    with pytest.warns(UserWarning, match="Resources will not add up"):
        mfg.finite_difference_transition(mfg.Huggett(switching_rates=(0.4, 0.3)), np.zeros(8), dt=0.25, start=start)


def test_a_path_that_depends_on_its_step_says_so():
    with pytest.warns(UserWarning, match="depends on dt=0.25"):
        mfg.finite_difference_transition(mfg.Huggett(), 0.01 * (np.arange(12) >= 8), dt=0.25)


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


@pytest.mark.slow
def test_a_calibration_with_too_few_targets_says_so():
    with pytest.warns(UserWarning, match="do not pin down"):
        mfg.calibrate(mfg.KrusellSmith(), {"K/Y": 3}, {"rho": (0.03, 0.08), "gamma": (1.5, 3)})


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
