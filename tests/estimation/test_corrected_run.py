"""Global estimates that make their own solutions."""

import numpy as np
import pytest
from scipy import special, stats

import mfgsolve as mfg
from mfgsolve.classical.ellipsoid import Ellipsoid
from mfgsolve.estimation import corrected_run, ranges
from mfgsolve.estimation import estimate as estimating
from mfgsolve.estimation.nonlinear.filter import GlobalFilter
from tests.histories import ornstein_uhlenbeck, quarters

ECONOMY, COUNT = mfg.KrusellSmith(), 40
UNIT = ornstein_uhlenbeck(ECONOMY.eta, 1.0, 0.25, COUNT)
SERIES = ECONOMY.sigma * np.linalg.cholesky(UNIT) @ np.random.default_rng(0).standard_normal(COUNT)
PRIOR = stats.lognorm(0.7, scale=0.01)


def fitted(**options):
    return mfg.estimate(
        ECONOMY, quarters(SERIES, "z"), {"z": "z"}, {"sigma": PRIOR}, method="global", verbose=False, **options
    )


def with_term(monkeypatch, term):
    """Give the global likelihood a term that the linear one lacks."""
    own = GlobalFilter.log_likelihoods
    monkeypatch.setattr(
        GlobalFilter,
        "log_likelihoods",
        lambda self, rows: own(self, rows) + term(np.array([row["sigma"] for row in rows])),
    )
    monkeypatch.setattr(GlobalFilter, "doubts", lambda *_: [])


@pytest.fixture(scope="module")
def far(tmp_path_factory):
    """An estimate whose posterior is four deviations from the linear one, and its folder."""
    folder = tmp_path_factory.mktemp("far")
    with pytest.MonkeyPatch.context() as patched:
        with_term(patched, lambda sigma: 24 * np.log(sigma / 0.01))
        patched.setattr(ranges, "STEPS", (30, 30))
        return fitted(checkpoint=folder), folder


@pytest.mark.slow
def test_the_solutions_follow_a_posterior_that_is_far_from_the_linear_one(far):
    (fit, folder), sigmas = far, np.linspace(0.004, 0.06, 2000)
    squares = SERIES @ np.linalg.solve(UNIT, SERIES) / sigmas**2 + np.linalg.slogdet(2 * np.pi * UNIT)[1]
    density = -squares / 2 - COUNT * np.log(sigmas) + 24 * np.log(sigmas / 0.01) + PRIOR.logpdf(sigmas)
    weights = special.softmax(density)
    mean = weights @ sigmas
    std = np.sqrt(weights @ (sigmas - mean) ** 2)
    assert fit.summary.loc["sigma", ["mean", "std"]].tolist() == pytest.approx([mean, std], abs=0.15 * std)
    assert fit.log_marginal_likelihood == pytest.approx(special.logsumexp(density, b=sigmas[1] - sigmas[0]), abs=0.15)
    assert (folder / "solution-2.keras").exists() and fit.solution.economy == fit.economy


@pytest.mark.slow
def test_it_resumes_without_solving(far, monkeypatch):
    monkeypatch.setattr(ranges, "solve", None)
    with_term(monkeypatch, lambda sigma: 24 * np.log(sigma / 0.01))
    assert fitted(checkpoint=far[1]).draws.equals(far[0].draws)


@pytest.mark.slow
def test_a_likelihood_that_no_correction_follows_is_refused(far, monkeypatch):
    monkeypatch.setattr(estimating, "solved_over", lambda *_, **__: mfg.load(far[1] / "solution-1.keras"))
    monkeypatch.setattr(corrected_run, "TRIES", 2)
    monkeypatch.setattr(corrected_run.CorrectedRun, "ambitious", 0)
    with_term(monkeypatch, lambda sigma: np.sin(1e6 * sigma))
    with pytest.raises(mfg.ConvergenceError, match="too rough to draw from"):
        fitted()


@pytest.mark.slow
def test_its_solution_is_saved_with_its_ellipsoid_and_read_only_there(far, tmp_path):
    far[0].save(tmp_path / "fit.npz")
    solution = mfg.Estimate.load(tmp_path / "fit.npz").solution
    baseline, (low, high) = solution.model.equilibrium.baseline, solution.parameters["sigma"]
    assert solution.accuracy.passed and baseline.centre[-1] == pytest.approx((low * high) ** 0.5)
    assert baseline.ellipsoid.ends().ravel() == pytest.approx([low, high])
    baseline.ellipsoid = baseline.ellipsoid._replace(root=baseline.ellipsoid.root / 2)
    assert baseline.ellipsoid.distances(baseline.draw(np.random.default_rng(0), 50)[0][:, -1:]).max() < 1
    with pytest.raises(mfg.ParameterError, match="holds only near it"):
        solution.at(sigma=high)
    with pytest.raises(mfg.ParameterError, match="give its `economy` with method='global'"):
        mfg.estimate(solution, quarters(SERIES, "z"), {"z": "z"}, {"sigma": (low, high)})


def test_an_ellipsoid_follows_a_ridge_in_logs():
    rng = np.random.default_rng(0)
    first = np.exp(rng.normal(0, 0.5, 4000))
    values = np.column_stack([first, first**2 * np.exp(rng.normal(0, 0.01, 4000)), rng.normal(0, 1, 4000)])
    ellipsoid = Ellipsoid.around(values, np.array([0, 0, -np.inf]), stats.chi.ppf(0.9, 3))
    drawn = ellipsoid.draw(rng, 4000)
    assert np.mean(ellipsoid.distances(values) < 1) == pytest.approx(0.9, abs=0.02)
    assert ellipsoid.distances(drawn).max() < 1 and np.abs(np.log(drawn[:, 1] / drawn[:, 0] ** 2)).max() < 0.03
    assert ellipsoid.ends().diagonal(0, 1, 2) == pytest.approx(np.array([drawn.min(0), drawn.max(0)]), rel=0.15)
