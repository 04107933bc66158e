"""Posteriors of parameters that move the stationary equilibrium."""

import functools

import numpy as np
import pytest
from scipy import special, stats

import mfgsolve as mfg
from mfgsolve.estimation import interpolated_run
from mfgsolve.estimation.data.sample import read_sample
from mfgsolve.estimation.estimate import Task
from mfgsolve.estimation.linear.family import LinearFamily
from mfgsolve.estimation.linear.interpolation import Interpolation
from mfgsolve.estimation.posterior import chains
from mfgsolve.estimation.posterior.priors import Priors
from mfgsolve.estimation.run import Run
from tests.histories import moving_average

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]
KS, PRIOR = mfg.KrusellSmith(), stats.lognorm(0.5, scale=3.0)
OBSERVED = {"Y": mfg.Observed("Y", average=True), "C": mfg.Observed("C", average=True, error=0.003)}


@functools.cache
def data():
    return moving_average(KS, OBSERVED, 120, seed=0, pieces=4)


def fitted(**options):
    return mfg.estimate(KS, data(), OBSERVED, {"gamma": PRIOR}, starts=1, verbose=False, **options)


@functools.cache
def fit():
    return fitted()


@functools.cache
def exact():
    """A fine grid of the parameter, and the log posterior there, from a new stationary equilibrium at each of 13."""
    nodes = np.linspace(*fit().summary.loc["gamma", "mean"] * np.array([0.5, 1.7]), 13)
    likelihood, grid = mfg.Likelihood(KS, data(), OBSERVED, ["gamma"]), np.linspace(nodes[0], nodes[-1], 500)
    smooth = np.polynomial.Chebyshev.fit(np.log(nodes), [likelihood(gamma=each) for each in nodes], 6)
    return grid, smooth(np.log(grid)) + PRIOR.logpdf(grid)


def test_the_posterior_is_that_of_the_exact_likelihood():
    grid, density = exact()
    weights = special.softmax(density)
    mean = weights @ grid
    std = np.sqrt(weights @ (grid - mean) ** 2)
    assert std < PRIOR.std() / 3 and max(weights[0], weights[-1]) < 0.01 * weights.max()
    assert fit().summary.loc["gamma", ["mean", "std"]].tolist() == pytest.approx([mean, std], abs=0.15 * std)
    assert fit().log_marginal_likelihood == pytest.approx(special.logsumexp(density, b=grid[1] - grid[0]), abs=0.1)
    assert 0 < fit().interpolation_error < 0.1 and "interpolated" in repr(fit())


def test_a_stopped_run_resumes_with_the_same_draws_and_few_stationary_equilibria(tmp_path, monkeypatch):
    expected, advanced, block, solved = fit(), chains.advanced, LinearFamily.block, []

    def interrupted(density, sofar, seed):
        if sofar.blocks == 2:
            raise KeyboardInterrupt
        return advanced(density, sofar, seed)

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(chains, "advanced", interrupted)
        fitted(checkpoint=tmp_path)
    monkeypatch.setattr(LinearFamily, "block", lambda *args, **named: solved.append(1) or block(*args, **named))
    resumed = fitted(checkpoint=tmp_path)
    assert resumed.draws.equals(expected.draws) and 0 < len(solved) < resumed.evaluations / 20


def started(prior):
    return Task(read_sample(KS, data(), OBSERVED, None), Priors({"gamma": prior}), 0, 0, False).run(KS, 1, None)


def test_an_interpolation_that_is_wrong_gives_way_to_the_exact_likelihood(monkeypatch):
    solve, first_peaks = Interpolation.solve, Run.first_peaks
    monkeypatch.setattr(Interpolation, "solve", lambda self, values: solve(self, {"gamma": 1.3 * values["gamma"]}))
    monkeypatch.setattr(interpolated_run, "TRIES", 1)
    # The exact search is slow, and is left out.
    monkeypatch.setattr(Run, "first_peaks", lambda self, count: [] if self.exact else first_peaks(self, count))
    run = started(PRIOR)
    assert run.peaks(1) == [] and run.missed == (0, 0)
    exactly = mfg.log_likelihood(mfg.KrusellSmith(gamma=2.0), data(), OBSERVED)
    assert run.model.log_likelihoods([{"gamma": 2.0}])[0] == pytest.approx(exactly, abs=0.05)


@pytest.mark.extended
def test_values_without_a_stationary_equilibrium_keep_no_likelihood(monkeypatch):
    block, wall = LinearFamily.block, 0.97 * fit().mode["gamma"]

    def walled(self, *deep, **named):
        if dict(deep)["gamma"] > wall:
            raise mfg.ConvergenceError("No stationary equilibrium.")
        return block(self, *deep, **named)

    monkeypatch.setattr(LinearFamily, "block", walled)
    run = started((0.5, 2.5))
    peak = run.peaks(1)[0]
    assert peak.walled and 0.97 * wall < run.priors.named(peak.position)["gamma"] <= wall
