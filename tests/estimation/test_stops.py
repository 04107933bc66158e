"""The linear model of data, for economies with stops."""

import dataclasses
import functools

import numpy as np
import pytest
from scipy import signal

import mfgsolve as mfg
from tests.histories import moving_average, quarters

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
MENU = mfg.MenuCosts(inflation=0.03)
OBSERVED = {"Y": mfg.Observed("Y", average=True, error=0.0005)}


@functools.cache
def data(count=120):
    return moving_average(MENU, OBSERVED, count, seed=0, pieces=32, memory=40)


@pytest.mark.slow
def test_a_table_has_the_moments_of_the_linear_response():
    economy, names, pieces = mfg.LumpyInvestment(), ["I", "K"], 32
    response = mfg.linear_response(economy, horizon=60, dt=0.25 / pieces)
    # Investment is a mean over each step already. A quarter's mean answers a shock with a moving mean of the response.
    steps = response["I"][:-1], (response["K"][1:] + response["K"][:-1]) / 2
    flow, stock = (economy.sigma * signal.convolve(each, np.ones(pieces) / pieces) for each in steps)
    table = mfg.business_cycle(economy, names, filter=None)
    assert table["std"].tolist() == pytest.approx(np.linalg.norm([flow, stock], axis=1) * (0.25 / pieces) ** 0.5, 0.01)
    assert table.loc["K", "correlation"] == pytest.approx(
        flow @ stock / np.sqrt(flow @ flow * (stock @ stock)), abs=0.01
    )


def test_a_count_of_stops_has_no_value_at_an_instant():
    with pytest.raises(mfg.ParameterError, match=r"counts stops.*average=True"):
        mfg.log_likelihood(MENU, data(), {"Y": mfg.Observed("frequency")})


@pytest.mark.slow
def test_a_count_that_does_not_move_to_first_order_is_refused():
    with pytest.raises(mfg.ConvergenceError, match=r"Leave out \['frequency'\]"):
        mfg.business_cycle(mfg.MenuCosts(), ["Y", "frequency"])


@pytest.mark.slow
def test_the_cost_of_a_stop_moves_the_likelihood_as_a_new_economy_does():
    values = {"menu_cost": 2 * MENU.menu_cost, "sigma": 0.012}
    likelihood = mfg.Likelihood(MENU, data(), OBSERVED, list(values))
    fresh = mfg.log_likelihood(dataclasses.replace(MENU, **values), data(), OBSERVED)
    assert likelihood(values) == pytest.approx(fresh, abs=0.05) and abs(likelihood(sigma=0.012) - fresh) > 1


@pytest.mark.slow
def test_an_estimate_finds_the_size_of_the_shocks_and_their_history():
    fit = mfg.estimate(MENU, data(1000), OBSERVED, {"sigma": (0.003, 0.03)}, starts=1, draws=0, verbose=False)
    history = fit.smooth()
    assert fit.mode["sigma"] == pytest.approx(MENU.sigma, rel=0.08)
    assert np.corrcoef(history.fitted["Y"], data(1000)["Y"])[0, 1] > 0.9 and "frequency" not in history


def test_a_global_estimate_is_refused_before_any_solve():
    with pytest.raises(mfg.EconomyError, match="method='linear'"):
        mfg.estimate(MENU, quarters(np.ones(8), ["Y"]), OBSERVED, {"sigma": (0.003, 0.03)}, method="global")
