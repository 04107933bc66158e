"""Posteriors, their warnings, their files and the command."""

import functools
import json
import warnings
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import mfgsolve as mfg
from mfgsolve.cli import main
from mfgsolve.estimation.posterior import chains, importance, mode
from mfgsolve.estimation.posterior.hills import Hills
from mfgsolve.estimation.posterior.priors import Prior, Priors
from tests.histories import OBSERVED, moving_average, ornstein_uhlenbeck, quarters
from tests.references import DATA

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
KS, PRIORS = mfg.KrusellSmith(), {"eta": stats.gamma(3, scale=0.2), "sigma": (0.002, 0.03)}
SERIES = np.linalg.cholesky(ornstein_uhlenbeck(0.5, 0.01, 0.25, 60)) @ np.random.default_rng(0).standard_normal(60)
TABLE = quarters(SERIES, "z")


def fitted(priors=PRIORS, economy=KS, data=TABLE, **options):
    return mfg.estimate(economy, data, {"z": "z"}, priors, **{"starts": 1, "verbose": False} | options)


@functools.cache
def fit():
    return fitted()


@pytest.mark.slow
def test_the_posterior_is_that_of_quadrature():
    etas, sigmas = np.linspace(0.005, 3, 300), np.linspace(0.005, 0.016, 200)
    table = []
    for eta in etas:
        unit = ornstein_uhlenbeck(eta, 1.0, 0.25, 60)
        squares = SERIES @ np.linalg.solve(unit, SERIES) / sigmas**2 + np.linalg.slogdet(2 * np.pi * unit)[1]
        table.append(-squares / 2 - 60 * np.log(sigmas) + PRIORS["eta"].logpdf(eta) - np.log(0.028))
    weights, summary = special.softmax(table), fit().summary
    peak = np.unravel_index(weights.argmax(), weights.shape)
    for name, grid, marginal, top in zip(PRIORS, (etas, sigmas), (weights.sum(1), weights.sum(0)), peak):
        mean = marginal @ grid
        std = np.sqrt(marginal @ (grid - mean) ** 2)
        assert fit().mode[name] == getattr(fit().economy, name) == pytest.approx(grid[top], abs=grid[1] - grid[0])
        assert summary.loc[name, ["mean", "std"]].tolist() == pytest.approx([mean, std], abs=0.15 * std)
    cell = (etas[1] - etas[0]) * (sigmas[1] - sigmas[0])
    assert fit().log_marginal_likelihood == pytest.approx(special.logsumexp(table) + np.log(cell), abs=0.1)
    assert summary["ess"].min() >= 400 and summary["r_hat"].max() < 1.03 and not fit().warnings


def test_arviz_agrees_on_the_draws():
    arviz = pytest.importorskip("arviz")
    theirs = arviz.ess(fit().to_arviz())
    assert [float(theirs[name]) for name in PRIORS] == pytest.approx(fit().summary["ess"].tolist(), rel=0.4)


def test_responses_have_the_posteriors_bands():
    bands = fit().responses("z", "z", 2, dt=1, draws=300)
    assert bands.loc[2, "mode"] == pytest.approx(np.exp(-2 * fit().mode["eta"]), rel=1e-4)
    assert bands.loc[2, "low"] == pytest.approx(np.exp(-2 * fit().summary.loc["eta", "95%"]), rel=0.25)


def test_priors_from_tensorflow_probability_are_scipys():
    from tensorflow_probability import distributions as tfd

    for theirs, ours in (
        (tfd.Gamma(4.0, 20.0), stats.gamma(4, scale=0.05)),
        (tfd.Beta(2.0, 5.0), stats.beta(2, 5)),
        (tfd.TruncatedNormal(0.0, 0.5, 0.0, np.inf), stats.halfnorm(0, 0.5)),
    ):
        prior, points = Prior("p", theirs), np.array([0.05, 0.4])
        assert (prior.low, prior.high) == ours.support() and prior.log_density(points) == pytest.approx(
            ours.logpdf(points)
        )


@pytest.mark.parametrize("ends", [(0, 1000), (0.55, 0.8), (-0.8, -0.55), (-1, 2), (0.99, 0.995), (0.1, 2)])
def test_positions_and_values_are_inverse_and_the_stretch_is_their_slope(ends):
    prior = Prior("p", ends)
    values = ends[0] + np.ptp(ends) * np.array([1e-6, 0.01, 0.3, 0.8, 0.9999])
    positions = prior.position(values)
    (found, stretch), up, down = (prior.value(positions + step) for step in (0, 1e-4, -1e-4))
    assert found - ends[0] == pytest.approx(values - ends[0], rel=1e-6)
    assert np.exp(stretch) == pytest.approx((up[0] - down[0]) / 2e-4, rel=1e-3)
    assert prior.value(prior.limits())[0] == pytest.approx(ends, abs=3e-4 * np.ptp(ends))


def test_searches_along_a_narrow_ridge_reach_its_one_peak():
    priors, top = Priors({"eta": (0.55, 0.8), "slope": (0.14, 0.22)}), np.array([0.6, 0.16])

    def density(positions):
        along, across = (priors.at(positions)[0] - top).T
        return -((along / 0.05) ** 2 + ((across - 0.25 * along) / 5e-4) ** 2) / 2

    for start in priors.draw(np.random.default_rng(0), 12):
        peak = mode.climbed(density, start, 0.02, priors.limits())
        assert priors.at(peak.position[None])[0][0] == pytest.approx(top, rel=0.01)


def searches(log_likelihood, starts):
    priors = Priors({"eta": (0.0, 1.0), "slope": (0.0, 1.0)})
    model = SimpleNamespace(step=0.02, log_likelihoods=lambda rows: [log_likelihood(**row) for row in rows])
    posterior, found = mode.Posterior(model, priors), []
    for start in priors.positions(np.array(starts)):
        found = mode.with_another(posterior, found, start)
    return priors.at(np.array([each.position for each in found]))[0]


def test_searches_on_one_hill_share_its_top():
    def ridge(eta, slope):
        return -(((eta - 0.5) / 0.2) ** 2 + ((slope - eta) / 0.01) ** 2) / 2

    found = searches(ridge, [(0.2, 0.25), (0.8, 0.7), (0.3, 0.6)])
    assert len(np.unique(found, axis=0)) == 1 and found == pytest.approx(np.full((3, 2), 0.5), abs=0.02)


def test_searches_keep_peaks_that_a_valley_parts():
    def two(eta, slope):
        return np.logaddexp(-(((eta - 0.3) / 0.08) ** 2), -1 - ((eta - 0.7) / 0.08) ** 2) - 50 * (slope - 0.5) ** 2

    found = searches(two, [(0.25, 0.4), (0.75, 0.6), (0.35, 0.6)])
    assert found[:, 0] == pytest.approx([0.3, 0.7, 0.3], abs=0.02)


def test_a_search_replaces_only_the_peak_of_its_own_hill():
    def twins(eta):
        return -(((abs(eta - 0.5) - 0.2) / 0.05) ** 2)

    priors = Priors({"eta": (0.0, 1.0)})
    model = SimpleNamespace(step=0.02, log_likelihoods=lambda rows: [twins(**row) for row in rows])
    known = [mode.Peak(each, twins(0.28), False) for each in priors.positions(np.array([[0.28], [0.72]]))]
    found = mode.with_another(mode.Posterior(model, priors), known, priors.positions(np.array([[0.7]]))[0])
    assert [priors.named(each.position)["eta"] for each in found] == pytest.approx([0.28, 0.7, 0.7], abs=0.005)


def test_a_second_peak_is_named():
    @dataclass(frozen=True)
    class Signed(mfg.KrusellSmith):
        loading: float = 0.01

        def shocks(self):
            return [mfg.Shock("z", self.eta, abs(self.loading))]

    with pytest.warns(UserWarning, match="another peak nearly as high"):
        fitted({"loading": (-0.03, 0.03)}, Signed(), starts=6, draws=0)


@pytest.mark.parametrize("prior", [(1, 0), stats.gamma, stats.poisson(2), stats.gamma(-1), "normal", 0.5])
def test_what_is_no_prior_is_refused(prior):
    with pytest.raises(mfg.ParameterError, match=r"priors\['eta'\]"):
        fitted({"eta": prior})


def test_the_draws_of_a_skewed_posterior_have_its_quantiles():
    shapes = np.array([0.7, 2.0, 9.0])

    def density(positions):
        return stats.loggamma(shapes).logpdf(positions).sum(-1)

    drawn = chains.started(density, [np.log(shapes)], np.diag(1 / shapes), 0)
    while drawn.blocks < 22:
        drawn = chains.advanced(density, drawn, 0)
    ranks = stats.loggamma(shapes).cdf(drawn.kept().positions)
    for share in (0.05, 0.5, 0.95):
        assert np.mean(ranks < share, (0, 1)) == pytest.approx([share] * 3, abs=0.06 * (share * (1 - share)) ** 0.5)
    assert chains.effective_sizes(drawn.kept().positions).min() > 0.4 * ranks[..., 0].size


@pytest.mark.slow
def test_a_stopped_run_resumes_with_the_same_draws(tmp_path, monkeypatch):
    advanced = chains.advanced

    def interrupted(density, sofar, seed):
        if sofar.blocks == 2:
            raise KeyboardInterrupt
        return advanced(density, sofar, seed)

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(chains, "advanced", interrupted)
        fitted(checkpoint=tmp_path)
    assert fitted(checkpoint=tmp_path).draws.equals(fit().draws)
    with pytest.raises(mfg.ParameterError, match="another data"):
        fitted(data=1.1 * TABLE, checkpoint=tmp_path)


@pytest.mark.slow
def test_a_mode_on_a_bound_is_named():
    with pytest.warns(UserWarning, match="sigma is on its bound 0.007") as caught:
        found = fitted({"sigma": (0.002, 0.007)}, draws=64)
    assert [str(each.message) for each in caught] == found.warnings and len(found.draws) == 64


@pytest.mark.slow
def test_chains_that_do_not_mix_are_refused_and_kept(monkeypatch):
    monkeypatch.setattr(chains, "BLOCKS", (1, 1))
    monkeypatch.setattr(chains, "TOO_FEW", 1000)
    with pytest.raises(mfg.ConvergenceError, match="not mixed for sigma") as caught:
        fitted({"sigma": PRIORS["sigma"]})
    assert len(caught.value.solution.draws) == 400


def log_likelihood_of_sigma(sigmas):
    unit = ornstein_uhlenbeck(KS.eta, 1.0, 0.25, 60)
    squares = SERIES @ np.linalg.solve(unit, SERIES) / sigmas**2 + np.linalg.slogdet(2 * np.pi * unit)[1]
    return -squares / 2 - 60 * np.log(sigmas)


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior",
    [
        stats.norm(0, 1),
        stats.norm(0, 1000),
        stats.uniform(0, 10),
        stats.gamma(0.001, scale=1000),
        stats.invgamma(2.0025, scale=0.01),
    ],
    ids=["normal", "vast", "uniform", "vague gamma", "heavy tail"],
)
def test_ordinary_wide_priors_give_the_marginal_likelihood_of_quadrature(prior):
    found, sigmas = fitted({"sigma": prior}, draws=0), np.linspace(0.005, 0.02, 500)
    density = log_likelihood_of_sigma(sigmas) + prior.logpdf(sigmas)
    assert found.log_marginal_likelihood == pytest.approx(
        special.logsumexp(density) + np.log(np.diff(sigmas)[0]), abs=0.15
    )
    assert found.mode["sigma"] == pytest.approx(sigmas[density.argmax()], rel=0.012)
    assert found.summary["prior_std"]["sigma"] == pytest.approx(prior.std())


def test_a_prior_with_a_pole_leaves_the_mode_where_the_data_put_it():
    data = TABLE.assign(again=SERIES + 0.005 * np.random.default_rng(1).standard_normal(60))
    observed, priors = {"z": "z", "again": mfg.Observed("z", error="noise")}, {"noise": stats.gamma(0.1, scale=0.1)}
    found = mfg.estimate(KS, data, observed, priors, draws=0, starts=1, verbose=False)
    assert found.mode["noise"] == pytest.approx(np.sqrt(np.mean((data["again"] - SERIES) ** 2)), rel=0.01)


TWO_PEAKS = stats.Mixture([stats.Normal(mu=0.4, sigma=0.01), stats.Normal(mu=0.6, sigma=0.01)])


@pytest.mark.slow
def test_each_of_two_peaks_has_its_share_of_the_draws_and_of_the_marginal_likelihood():
    with pytest.warns(UserWarning, match="another peak"):
        found = fitted({"eta": TWO_PEAKS}, data=TABLE[:3])
    heights = [
        stats.multivariate_normal(cov=ornstein_uhlenbeck(eta, 0.01, 0.25, 3)).logpdf(SERIES[:3]) for eta in (0.4, 0.6)
    ]
    assert (found.draws["eta"] < 0.5).mean() == pytest.approx(special.softmax(heights)[0], abs=0.06)
    assert found.log_marginal_likelihood == pytest.approx(special.logsumexp(heights) - np.log(2), abs=0.1)


def test_the_harmonic_mean_counts_nothing_beyond_a_wall():
    def density(positions):
        return np.where((positions > 0).all(-1), -positions.sum(-1), -np.inf)

    draws = np.random.default_rng(0).exponential(size=(100, 16, 3))
    assert chains.log_marginal_likelihood(chains.Chains(draws, density(draws)), density) == pytest.approx(0, abs=0.15)


def test_importance_sampling_follows_a_bent_ridge_or_gives_no_answer():
    def ridge(width):
        return lambda at: stats.norm.logpdf(at[:, 0]) + stats.norm(at[:, 0] ** 2 / 2, width).logpdf(at[:, 1])

    found = [
        importance.log_marginal_likelihood(ridge(width), Hills([1], [np.zeros(2)], [np.diag([1, width**2])], 5), 0)
        for width in (0.5, 1e-5)
    ]
    assert found[0] == pytest.approx(0, abs=0.15) and np.isnan(found[1])


@pytest.mark.slow
def test_parameters_that_the_data_do_not_identify_are_named():
    @dataclass(frozen=True)
    class Twice(mfg.KrusellSmith):
        factor: float = 1.0
        idle: float = 1.0

        def shocks(self):
            return [mfg.Shock("z", self.eta, self.sigma * self.factor)]

    with pytest.warns(UserWarning) as caught:
        fitted(PRIORS | {"factor": (0.5, 2), "idle": (0, 2)}, Twice(), draws=0)
    assert "identify idle:" in str(caught[0].message) and "identify sigma and factor apart" in str(caught[1].message)


def test_data_in_percent_are_refused_before_any_search():
    with pytest.raises(mfg.ParameterError, match="If it is in percent"):
        fitted({"eta": (0.1, 1)}, data=100 * TABLE)


@pytest.mark.slow
def test_draws_without_a_unique_equilibrium_are_counted():
    observed = OBSERVED | {"cpi": mfg.Observed("inflation", average=True, error="noise")}
    data, priors = moving_average(mfg.Hank(), OBSERVED, 200, seed=1), {"taylor": (0, 3), "noise": (0, 0.01)}
    found = mfg.estimate(mfg.Hank(), data, observed, priors, draws=0, starts=2, verbose=False)
    assert found.mode == pytest.approx({"taylor": 1.5, "noise": 0.001}, rel=0.15)
    assert found.refused["no unique equilibrium"] > 5 and "had no likelihood: no unique equilibrium" in repr(found)


def test_an_estimate_is_saved_whole(tmp_path):
    fit().save(tmp_path / "fit.npz")
    opened = mfg.Estimate.load(tmp_path / "fit.npz")
    assert repr(opened) == repr(fit()) and opened.draws.equals(fit().draws) and opened.economy == fit().economy
    pd.testing.assert_frame_equal(opened.smooth().mean, fit().smooth().mean)


@pytest.mark.parametrize("version", [1, 2])
def test_each_format_opens(version):
    opened = mfg.Estimate.load(DATA / f"estimate-format-{version}.npz")
    assert opened.summary["prior_std"].tolist() == pytest.approx([PRIORS["eta"].std(), 0.028 / 12**0.5], rel=0.01)
    assert opened.mode == pytest.approx(fit().mode, rel=5e-3) and opened.draws.shape == (64, 2)
    assert opened.smooth()["z"].to_numpy() == pytest.approx(SERIES, abs=1e-9)


def test_damaged_and_newer_files_are_refused(tmp_path):
    path, arrays = tmp_path / "fit.npz", dict(np.load(DATA / "estimate-format-1.npz"))
    np.savez(path, **arrays | {"header": json.dumps({"mfgsolve_estimate": 3})})
    with pytest.raises(mfg.FileFormatError, match="newer format 3"):
        mfg.Estimate.load(path)
    np.savez(path, **arrays | {"values": np.array([print])})
    for contents in (path.read_bytes(), path.read_bytes()[:200], b"", (DATA / "checkpoint-format-1.npz").read_bytes()):
        path.write_bytes(contents)
        with pytest.raises(mfg.FileFormatError, match="damaged"):
            mfg.Estimate.load(path)


@pytest.mark.slow
def test_the_command_estimates_from_a_file(tmp_path, capsys):
    (100 * TABLE).set_axis(["z (2015=100, SA)"], axis=1).to_csv(tmp_path / "data.csv", sep=";", decimal=",")
    arguments = ["estimate", "krusell_smith", str(tmp_path / "data.csv"), "--draws", "0"]
    arguments += ["--observe", "z (2015=100, SA)=z,scale=100,error=+noise", "--prior", "+noise=1e-6,2e-6"]
    arguments += ["--prior", "eta=gamma:0.6,0.34641", "sigma=0.002,0.03", "--out", str(tmp_path / "run"), "--quiet"]
    with warnings.catch_warnings(action="always"):
        assert main(arguments) == 1 and "do not identify +noise" in capsys.readouterr().out
    assert mfg.Estimate.load(tmp_path / "run" / "estimate.npz").economy.eta == pytest.approx(
        fit().mode["eta"], rel=1e-2
    )
    assert pd.read_csv(tmp_path / "run" / "summary.csv").iloc[0, 0] == "'+noise"
    assert main(arguments) == 2 and "--overwrite" in capsys.readouterr().err
