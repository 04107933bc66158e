"""Likelihoods and smoothed histories of the linear solution."""

import dataclasses
import functools
import pickle

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from scipy import linalg, stats

import mfgsolve as mfg
from tests.conftest import doubted
from tests.gallery import PublicDebt, Regimes
from tests.histories import OBSERVED, moving_average, ornstein_uhlenbeck, quarters

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
KS = mfg.KrusellSmith()


@functools.cache
def hank_data():
    return moving_average(mfg.Hank(), OBSERVED, 200, seed=0)


def drawn(covariance, seed=0):
    return np.random.default_rng(seed).multivariate_normal(np.zeros(len(covariance)), covariance, method="cholesky")


@pytest.mark.parametrize("average", [False, True])
def test_an_ornstein_uhlenbeck_series_has_its_closed_form(average):
    series = drawn(ornstein_uhlenbeck(KS.eta, KS.sigma, 0.25, 200, average))
    likelihood = mfg.Likelihood(KS, quarters(series, "z"), {"z": mfg.Observed("z", average=average)}, ["eta", "sigma"])
    for eta, sigma in ((0.5, 0.01), (0.03, 0.012), (6.0, 0.03)):
        exact = stats.multivariate_normal(cov=ornstein_uhlenbeck(eta, sigma, 0.25, 200, average)).logpdf(series)
        assert likelihood(eta=eta, sigma=sigma) == pytest.approx(exact, abs=1e-4)


def test_months_quarters_years_gaps_and_growth_have_their_closed_form():
    months = 120
    mean_of = {length: np.kron(np.eye(months // length), np.ones(length) / length) for length in (1, 3, 12)}
    reads = np.vstack([mean_of[1][60:], 100 * np.diff(mean_of[3], axis=0), mean_of[12]])
    errors = np.repeat([0.002, 0.1, 0.001], [60, 39, 10])
    covariance = reads @ ornstein_uhlenbeck(KS.eta, KS.sigma, 1 / 12, months, True) @ reads.T + np.diag(errors**2)
    values = drawn(covariance)
    values[[3, 4, 70]] = np.nan
    tables = [
        pd.Series(part, pd.period_range(first, periods=len(part), freq=name), name=name)
        for part, first, name in zip(np.split(values, [60, 99]), ("2005-01", "2000Q2", "2000"), "MQY")
    ]
    observed = {
        "M": mfg.Observed("z", average=True, error=0.002),
        "Q": mfg.Observed("z", average=True, difference=True, scale=100, error=0.1),
        "Y": mfg.Observed("z", average=True, error=0.001),
    }
    known = np.isfinite(values)
    exact = stats.multivariate_normal(cov=covariance[np.ix_(known, known)]).logpdf(values[known])
    assert mfg.log_likelihood(KS, tables, observed) == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize(
    ("economy", "results"), [(KS, ("K", "C")), (PublicDebt(), ("D", "K"))], ids=["capital", "a stock"]
)
def test_the_likelihood_is_that_of_the_responses_covariances(economy, results):
    response, count, pieces = mfg.linear_response(economy, horizon=150, dt=0.025), 60, 20
    kernels = economy.sigma * np.array([response[name] for name in results])
    lagged = [
        np.trapezoid(kernels[:, None, pieces * k :] * kernels[:, : len(response.t) - pieces * k], dx=0.025)
        for k in range(count)
    ]
    errors = 0.2 * np.sqrt(lagged[0].diagonal())
    covariance = np.block([[lagged[i - j] if i >= j else lagged[j - i].T for j in range(count)] for i in range(count)])
    covariance += np.diag(np.tile(errors, count) ** 2)
    values = drawn(covariance)
    observed = {name: mfg.Observed(name, error=error) for name, error in zip(results, errors)}
    found = mfg.log_likelihood(economy, pd.DataFrame(values.reshape(count, 2), columns=results), observed, period=0.5)
    assert found == pytest.approx(stats.multivariate_normal(cov=covariance).logpdf(values), abs=0.02)


def test_a_regime_counts_by_its_autocovariances():
    covariance = 0.005**2 * linalg.toeplitz(np.exp(-0.25 * np.arange(40))) + 0.002**2 * np.eye(40)
    series = drawn(covariance)
    found = mfg.log_likelihood(Regimes(), quarters(series, "z"), {"z": mfg.Observed("z", error=0.002)})
    assert found == pytest.approx(stats.multivariate_normal(cov=covariance).logpdf(series), abs=1e-4)


@pytest.mark.slow
def test_what_is_reused_changes_no_likelihood():
    values = {"slope": 0.3, "sigma_patience": 0.007, "gamma": 2.3, "endowment[0]": 0.55}
    likelihood = mfg.Likelihood(mfg.Hank(), hank_data(), OBSERVED, list(values))
    assert likelihood._filter.family.light == ["slope", "sigma_patience"]
    for count in (2, 3, 4):
        some = dict(list(values.items())[:count])
        fields = {name: value for name, value in some.items() if name.isidentifier()}
        economy = mfg.Hank(**fields, endowment=(some.get("endowment[0]", 0.5), 1.5))
        assert likelihood(some) == pytest.approx(mfg.log_likelihood(economy, hank_data(), OBSERVED), abs=0.01)


def test_smoothing_is_the_conditional_normal():
    covariance = ornstein_uhlenbeck(KS.eta, KS.sigma, 0.25, 34)
    series = drawn(covariance + 0.003**2 * np.eye(34))[:30]
    series[10:14] = np.nan
    history = mfg.smooth(KS, quarters(series, "s"), {"s": mfg.Observed("z", error=0.003)})
    known = np.flatnonzero(np.isfinite(series))
    gain = covariance[:, known] @ np.linalg.inv(covariance[np.ix_(known, known)] + 0.003**2 * np.eye(len(known)))
    ahead = history.forecast(4)
    assert [*history["z"], *ahead["z"]] == pytest.approx(gain @ series[known], abs=1e-7)
    assert [*history.std["z"], *ahead.std["z"]] == pytest.approx(
        np.diag(covariance - gain @ covariance[known]) ** 0.5, rel=1e-4
    )
    assert history.distribution("1965Q1").mean() == pytest.approx(history["K"]["1965Q1"], rel=1e-5)


def test_contributions_add_up_and_counterfactuals_follow_them():
    history, economy = mfg.smooth(mfg.Hank(), hank_data(), OBSERVED), mfg.Hank()
    parts = history.contributions("Y")
    assert parts.sum(axis=1).to_numpy() == pytest.approx(history["Y"] - 1, abs=1e-6)
    assert history.fitted["gdp"].to_numpy() == pytest.approx(hank_data()["gdp"], abs=1e-8)
    assert history.counterfactual(without="monetary")["Y"].to_numpy() == pytest.approx(1 + parts["patience"], abs=1e-6)
    hawkish = history.counterfactual(dataclasses.replace(economy, taylor=3.0))
    assert hawkish["patience"].to_numpy() == pytest.approx(history["patience"], abs=1e-6)
    assert hawkish["inflation"].std() < 0.6 * history["inflation"].std()


@pytest.mark.parametrize(
    ("observed", "message"),
    [
        ({"gdp": "Y", "cpi": "inflation", "rate": "i"}, "more series than shocks"),
        ({"gdp": "Y", "cpi": "C"}, "move as one"),
        ({"gdp": "mean_a"}, "never moves"),
        ({"gdp": "Inflation"}, "Did you mean 'inflation'"),
        ({"gpd": "Y"}, "Did you mean 'gdp'"),
        ({"gdp": mfg.Observed("inflation", log=True)}, "has no logarithm"),
        ({"gdp": mfg.Observed("Y", error="noise")}, "a value or a prior for that name"),
    ],
)
def test_series_that_the_model_cannot_give_are_refused(observed, message):
    with pytest.raises(mfg.ParameterError, match=message):
        mfg.log_likelihood(mfg.Hank(), hank_data(), observed)


@pytest.mark.parametrize(
    ("change", "advice"),
    [
        (lambda z: 100 * z, "scale=100"),
        (lambda z: z + 0.005 * np.arange(200), "trend"),
        (lambda z: z + 1, "mean is off"),
    ],
)
def test_a_series_far_outside_the_model_is_named(change, advice):
    series = change(drawn(ornstein_uhlenbeck(KS.eta, KS.sigma, 0.25, 200)))
    with pytest.raises(mfg.ParameterError, match=f"'z' is far outside.*{advice}"):
        mfg.log_likelihood(KS, quarters(series, "z"), {"z": "z"})


def test_an_indeterminate_economy_has_no_likelihood():
    likelihood = mfg.Likelihood(mfg.Hank(), hank_data(), OBSERVED, "taylor")
    with pytest.raises(mfg.EconomyError, match="indeterminacy"):
        likelihood(taylor=0.5)


@pytest.mark.slow
def test_data_on_a_floor_have_no_linear_likelihood():
    observed = {"i": mfg.Observed("i", level=True)}
    above, on = (quarters(np.linspace(0.018, end, 12).clip(0), "i") for end in (0.012, -0.01))
    assert mfg.log_likelihood(mfg.Hank(floor=0), above, observed) == pytest.approx(
        mfg.log_likelihood(mfg.Hank(), above, observed)
    )
    assert not doubted(lambda: mfg.log_likelihood(mfg.Hank(floor=0), on, observed), "in 1962Q1 .* floor").reliable
    with pytest.raises(mfg.ParameterError, match="knows nothing of floors"):
        mfg.estimate(mfg.Hank(floor=0), on, observed, {"eta": (0.1, 1)}, draws=0, starts=1, verbose=False)


@pytest.mark.slow
def test_a_linear_forecast_does_not_pass_a_floor_that_its_series_have():
    class Floored(mfg.KrusellSmith):
        def aggregates(self, z, q, population):
            poor = population.mean(lambda x: tf.cast(x.a < q.w, tf.float64))
            return {"i": tf.maximum(z + 0.005, 0), "poor": poor}

    data = quarters(np.full(4, 0.01), "i")
    history = mfg.smooth(Floored(), data, {"i": mfg.Observed("i", level=True)})
    with pytest.raises(mfg.ParameterError, match=r"in 1961Q2 .* floor"):
        history.forecast(4)
    assert mfg.log_likelihood(Floored(), -data, {"i": "z"}) == pytest.approx(mfg.log_likelihood(KS, -data, {"i": "z"}))
    with pytest.warns(UserWarning, match=r"\['i'\] may reach a floor"):
        unobserved = mfg.smooth(Floored(), -data, {"i": "z"}).mean
    assert list(unobserved.columns[unobserved.isna().any()]) == ["i"]


def test_no_series_is_dropped_for_a_tiny_error():
    data = quarters(drawn(ornstein_uhlenbeck(KS.eta, KS.sigma, 0.25, 20))[:, None] + [0, 0.005], "ab")
    likelihood = mfg.Likelihood(KS, data, {"a": "z", "b": mfg.Observed("z", error="noise")})
    right = stats.norm(0, 1e-5).logpdf(0.005) - stats.norm(0, 0.005).logpdf(0.005)
    assert likelihood(noise=1e-5) - likelihood(noise=0.005) == pytest.approx(20 * right, rel=1e-6)
    with pytest.raises(mfg.ParameterError, match="to within rounding"):
        likelihood(noise=1e-12)


@pytest.mark.slow
def test_growth_with_its_mean_left_in_is_refused():
    growth = quarters(np.diff(drawn(ornstein_uhlenbeck(KS.eta, KS.sigma, 0.25, 121))), "g")
    observed, options = {"g": mfg.Observed("z", difference=True)}, {"draws": 0, "starts": 1, "verbose": False}
    assert mfg.estimate(KS, growth, observed, {"sigma": (0.001, 0.3)}, **options).mode["sigma"] == pytest.approx(
        0.01, rel=0.2
    )
    with pytest.raises(mfg.ParameterError, match="a trend"):
        mfg.estimate(KS, growth + 0.007, observed, {"sigma": (0.001, 0.3)}, **options)
    with pytest.raises(mfg.ParameterError, match="a trend"):
        mfg.smooth(KS, growth + 0.007, observed)


def test_an_economy_without_risk_has_no_history():
    with pytest.raises(mfg.ParameterError, match="no aggregate risk"):
        mfg.smooth(mfg.Aiyagari(), quarters([0.001, -0.002], "y"), {"y": mfg.Observed("Y", error=0.002)})


def test_a_likelihood_and_its_histories_pickle():
    likelihood = mfg.Likelihood(KS, quarters([0.01, -0.002, 0.0], "z"), {"z": "z"}, ["sigma"])
    forecast = likelihood.smooth(sigma=0.02).forecast(2)
    copy, again = pickle.loads(pickle.dumps((likelihood, forecast)))
    assert copy(sigma=0.02) == likelihood(sigma=0.02)
    pd.testing.assert_frame_equal(again.contributions("K"), forecast.contributions("K"))
