"""Constants, forecasts over the posterior, and each shock's part."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import mfgsolve as mfg
from tests.conftest import solved
from tests.histories import OBSERVED, moving_average, ornstein_uhlenbeck, quarters

ECONOMY = mfg.KrusellSmith()


def tfp(count, seed=0):
    covariance = ornstein_uhlenbeck(ECONOMY.eta, ECONOMY.sigma, 0.25, count)
    return np.linalg.cholesky(covariance) @ np.random.default_rng(seed).standard_normal(count), covariance


@pytest.mark.parametrize("solve", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_constant_moves_a_series_and_nothing_else(solve):
    model, data = solved(ECONOMY) if solve else ECONOMY, quarters(np.diff(tfp(31)[0]), ["growth"])
    plain = mfg.Observed("Y", log=True, difference=True, error=1e-3)
    numbered, named = ({"growth": dataclasses.replace(plain, constant=each)} for each in (0.5, "trend"))
    usual = mfg.smooth(model, data, {"growth": plain})
    wanted, moved = mfg.log_likelihood(model, data, {"growth": plain}), mfg.Likelihood(model, data + 0.5, named)
    assert [mfg.log_likelihood(model, data + 0.5, numbered), moved(trend=0.5)] == pytest.approx([wanted] * 2)
    history = moved.smooth(trend=0.5)
    assert history["K"].to_numpy() == pytest.approx(usual["K"])
    assert history.forecast(3).fitted.to_numpy() == pytest.approx(usual.forecast(3).fitted + 0.5)
    assert history.contributions("growth").sum(axis=1).to_numpy() == pytest.approx(usual.fitted["growth"], abs=1e-9)
    with pytest.raises(mfg.ParameterError, match=r"constant='trend': give a number, or a value or a prior"):
        moved()


def test_a_mean_has_its_exact_posterior_and_the_forecast_counts_its_doubt(tmp_path):
    (values, covariance), error = tfp(21), 0.004
    covariance = covariance + error**2 * np.eye(21)
    data, observed = (
        quarters(values[:20] + 2, ["z"]).rename(columns={"z": "tfp"}),
        {"tfp": mfg.Observed("z", constant="mean", error=error)},
    )
    fit = mfg.estimate(ECONOMY, data, observed, {"mean": stats.norm(2, 0.02)}, verbose=False)
    covariance += 0.02**2
    weights = np.linalg.solve(covariance[:20, :20], np.column_stack([np.full(20, 0.02**2), covariance[:20, 20]]))
    mean, std = 2 + values[:20] @ weights[:, 0], (0.02**2 * (1 - weights[:, 0].sum())) ** 0.5
    assert fit.summary.loc["mean", ["mean", "std"]].tolist() == pytest.approx([mean, std], abs=0.15 * std)
    fit.save(tmp_path / "fit.npz")
    forecast = mfg.Estimate.load(tmp_path / "fit.npz").forecast(40, draws=60)
    mean, std = 2 + values[:20] @ weights[:, 1], (covariance[20, 20] - covariance[20, :20] @ weights[:, 1]) ** 0.5
    wanted = [mean - 1.645 * std, mean, mean + 1.645 * std]
    assert forecast.bands("tfp").iloc[0].tolist() == pytest.approx(wanted, abs=0.1 * std)
    assert forecast.fitted_std["tfp"].iloc[-1] > 1.15 * fit.smooth().forecast(40).fitted_std["tfp"].iloc[-1]
    assert len(forecast.mean) == 40 and pickle.loads(pickle.dumps(forecast)).bands("K").equals(forecast.bands("K"))


def test_the_shocks_parts_in_an_averaged_series_add_up_to_it():
    history = mfg.smooth(mfg.Hank(), moving_average(mfg.Hank(), OBSERVED, 30, 0), OBSERVED)
    parts, of_result = history.contributions("rate"), history.contributions("i")
    assert parts.sum(axis=1).to_numpy() == pytest.approx(history.fitted["rate"], abs=1e-8)
    assert parts["monetary"].corr(of_result["monetary"].rolling(2).mean()) > 0.95


def test_variances_are_the_integrals_of_squared_responses():
    economy, horizons = mfg.Hank(sigma_patience=0.002), [0.5, 3.0, np.inf]
    table, variances = mfg.variance_decomposition(economy, ["i", "r"], horizons), {}
    for shock in economy.shocks():
        response = mfg.linear_response(economy, shock.name, 40, dt=0.01)
        sums = [integrate.cumulative_trapezoid(response[name] ** 2, response.t)[[49, 299, -1]] for name in ("i", "r")]
        variances[shock.name] = shock.volatility**2 * np.concatenate(sums)
    wanted = pd.DataFrame(variances)
    assert table.to_numpy() == pytest.approx(wanted.div(wanted.sum(axis=1), axis=0).to_numpy(), abs=2e-3)
    for bad in ({"results": ["gdp"]}, {"results": "Y", "horizons": [-1]}, {"results": []}):
        with pytest.raises(mfg.ParameterError):
            mfg.variance_decomposition(economy, **bad)


@pytest.mark.slow
def test_a_solution_without_a_floor_has_the_linear_shares():
    ours, theirs = (mfg.variance_decomposition(each, ["Y", "r"]) for each in (solved(mfg.Hank()), mfg.Hank()))
    assert ours.to_numpy() == pytest.approx(theirs.assign(interaction=0).to_numpy(), abs=0.1)


def test_a_method_that_cannot_serve_is_refused_at_once(saved):
    data = quarters(tfp(20)[0], ["z"])
    with pytest.raises(mfg.ParameterError, match="a Solution is global"):
        mfg.estimate(saved, data, {"z": "z"}, {"sigma": (0.001, 0.1)}, method="linear")
    with pytest.raises(mfg.ParameterError, match="moves the state space"):
        mfg.estimate(ECONOMY, data, {"z": "z"}, {"a_max": (10, 30)}, method="global")
