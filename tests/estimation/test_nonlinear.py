"""Likelihoods, histories and posteriors of global solutions."""

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from scipy import integrate, linalg, stats

import mfgsolve as mfg
from mfgsolve.estimation.data.sample import read_sample
from mfgsolve.estimation.diagnostics import visible_errors
from mfgsolve.estimation.nonlinear.evidence import censored
from mfgsolve.estimation.nonlinear.filter import GlobalFilter
from tests.conftest import doubted, solved
from tests.gallery import PublicDebt
from tests.histories import moving_average, ornstein_uhlenbeck, quarters, simulated

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@dataclass(frozen=True)
class Signals(mfg.Economy):
    """Quick to solve, with results that are known functions of a diffusion and a regime."""

    rho: float = 0.1
    eta: float = 0.5
    sigma: float = 0.02
    slumps: bool = False

    def discrete_states(self):
        return 2

    def shocks(self):
        return [mfg.Shock("z", self.eta, self.sigma)] + [mfg.Regime("slump", (0, 0.05), (0.3, 0.9))] * self.slumps

    def prices(self, z, population):
        return {"w": 1 + z.z, "rate": tf.maximum(z.z, -0.01), "share": population.mean(lambda x: x.state)}

    def payoff(self, c, x, z, q):
        return q.w * x.state - q.share * x.state

    def switching(self, x, z, q, values):
        return x.pick([0.5 * tf.exp(5 * z.z), 0.5])

    def aggregates(self, z, q, population):
        return {"bent": tf.exp(25 * z.z)}


def _series(seed, count=120):
    return np.linalg.cholesky(ornstein_uhlenbeck(0.5, 0.02, 0.25, count)) @ np.random.default_rng(seed).standard_normal(
        count
    )


def _on_a_grid(densities, grid):
    """The log likelihood and the last filtered density of z, given the density of each date's data on a fine grid."""
    kept, width = np.exp(-0.125), grid[1] - grid[0]
    moves = stats.norm(kept * grid[:, None], 0.02 * np.sqrt(1 - kept**2)).pdf(grid) * width
    mass, total = stats.norm(0, 0.02).pdf(grid) * width, 0.0
    for density in densities:
        mass = mass @ moves * density
        total, mass = total + np.log(mass.sum()), mass / mass.sum()
    return total, mass


@pytest.mark.slow
@pytest.mark.parametrize(
    "observed",
    [
        {"y": mfg.Observed("Y", log=True, average=True, difference=True)},
        {"k": mfg.Observed("K", error=0.002), "y": mfg.Observed("Y", error=0.002)},
    ],
    ids=["growth", "capital"],
)
def test_small_shocks_give_the_linear_likelihood_and_history(saved, observed):
    plain = {name: dataclasses.replace(each, difference=False) for name, each in observed.items()}
    data = moving_average(saved.economy, plain, 200, seed=0)
    data = data.diff() if plain != observed else data.mask(np.random.default_rng(0).random(data.shape) < 0.1)
    found = mfg.log_likelihood(saved, data, observed)
    assert found == pytest.approx(mfg.log_likelihood(saved.economy, data, observed), abs=0.5)
    assert found.error == 0 and found.reliable
    ours, linear = (mfg.smooth(model, data[:40], observed) for model in (saved, saved.economy))
    for name in ("z", "K"):
        assert (ours[name] - linear[name]).std() < 0.05 * linear[name].std()
        assert ours.std[name].mean() == pytest.approx(linear.std[name].mean(), rel=0.25)
    assert ours.distribution("1965Q1").mean() == pytest.approx(ours["K"]["1965Q1"], rel=1e-9)
    assert ours.forecast(4)["z"].to_numpy() == pytest.approx(linear.forecast(4)["z"], abs=3e-4)


@pytest.mark.parametrize("error", [0.0, 0.3, 2.0])
@pytest.mark.parametrize("seen", [0.0, 0.7])
def test_the_evidence_of_a_censored_value_is_that_of_quadrature(seen, error):
    prior = stats.norm(0.4, 1.5)
    found = censored(*np.array([[seen], [0.4], [2.25], [error**2], [1e-6]]))
    if not error and seen:
        wanted = prior.logpdf(seen), seen
    else:

        def joint(s, power):
            return s**power * prior.pdf(s) * (stats.norm(max(s, 0), error).pdf(seen) if error else s <= 0)

        total, first = (integrate.quad(joint, -15, 15, (power,), points=[0])[0] for power in (0, 1))
        wanted = np.log(total), first / total
    assert (found.log_density[0], 0.4 + 2.25 * found.score[0]) == pytest.approx(wanted, abs=1e-5)


@pytest.mark.slow
def test_a_rate_on_its_floor_is_censored():
    z, grid = _series(1), np.linspace(-0.1, 0.1, 2001)
    rate, solution = np.maximum(z, -0.01), solved(Signals())
    assert np.sum(rate == -0.01) > 15
    width = grid[1] - grid[0]
    densities = [
        np.clip((-0.01 - grid) / width + 0.5, 0, 1)
        if y == -0.01
        else np.maximum(1 - np.abs(grid - y) / width, 0) / width
        for y in rate
    ]
    data, observed = quarters(rate, ["rate"]), {"rate": mfg.Observed("rate", level=True)}
    assert mfg.log_likelihood(solution, data, observed) == pytest.approx(_on_a_grid(densities, grid)[0], abs=0.3)
    history = mfg.smooth(solution, data, observed)
    assert history["z"][rate > -0.01].to_numpy() == pytest.approx(z[rate > -0.01], abs=1e-5)
    assert (history["z"][rate == -0.01] < -0.01).all() and (history.std["z"][rate == -0.01] > 1e-3).all()
    assert mfg.log_likelihood(solution, data + 1e-4, {"rate": "rate"}) == pytest.approx(
        _on_a_grid(densities, grid)[0], abs=0.6
    )


@pytest.mark.slow
def test_inversion_and_particles_give_the_likelihood_of_a_nonlinear_series():
    z, grid, solution = _series(2), np.linspace(-0.1, 0.1, 1001), solved(Signals())
    exact = stats.multivariate_normal(cov=ornstein_uhlenbeck(0.5, 0.02, 0.25, len(z))).logpdf(z) - np.sum(
        np.log(25) + 25 * z
    )
    found = mfg.log_likelihood(solution, quarters(np.exp(25 * z), "b"), {"b": mfg.Observed("bent", level=True)})
    assert found == pytest.approx(exact, abs=0.1)
    noisy = np.exp(25 * z) + 0.1 * np.random.default_rng(0).standard_normal(len(z))
    data, observed = quarters(noisy, "b"), {"b": mfg.Observed("bent", level=True, error=0.1)}
    runs = [mfg.log_likelihood(solution, data, observed, particles=64, seed=seed) for seed in range(5)]
    assert np.mean(runs) == pytest.approx(
        _on_a_grid(stats.norm(np.exp(25 * grid), 0.1).pdf(noisy[:, None]), grid)[0], abs=1
    )
    assert runs[0].error / 3 < np.std(runs, ddof=1) < 3 * runs[0].error < 1.5


@pytest.mark.slow
def test_a_regime_that_is_seen_with_noise_has_hamiltons_probabilities():
    solution, rng = solved(Signals(slumps=True)), np.random.default_rng(0)
    seen = solution.simulate(horizon=25, dt=0.25, seed=1)["slump"][1:] + 0.025 * rng.standard_normal(100)
    odds, filtered, total = linalg.expm(0.25 * np.array([[-0.3, 0.3], [0.9, -0.9]])), [np.array([0.75, 0.25])], 0.0
    for density in stats.norm([0, 0.05], 0.025).pdf(seen[:, None]):
        joint = filtered[-1] @ odds * density
        total, filtered = total + np.log(joint.sum()), [*filtered, joint / joint.sum()]
    smoothed = [filtered[-1]]
    for earlier in filtered[-2:0:-1]:
        smoothed.insert(0, earlier * (odds @ (smoothed[0] / (earlier @ odds))))
    data, observed = quarters(seen, "s"), {"s": mfg.Observed("slump", level=True, error=0.025)}
    history = mfg.smooth(solution, data, observed)
    assert history.filtered_probabilities["slump"].to_numpy() == pytest.approx(np.array(filtered[1:]), abs=1e-6)
    assert history.probabilities["slump"].to_numpy() == pytest.approx(np.array(smoothed), abs=1e-6)
    assert mfg.log_likelihood(solution, data, observed, particles=0) == pytest.approx(total, abs=1e-5)
    drawn = mfg.log_likelihood(solution, data, observed)
    assert abs(drawn - total) < 3 * drawn.error < 1.5


@pytest.mark.slow
def test_particles_that_collapse_say_so():
    data = quarters(np.tile([0.08, -0.08], 40), "z")
    arguments = solved(Signals()), data, {"z": mfg.Observed("z", error=0.012)}
    assert not doubted(lambda: mfg.log_likelihood(*arguments, particles=16), "The particles collapsed: in 19").reliable


def test_data_beyond_the_range_name_the_date_and_a_width(saved):
    data = quarters(np.r_[0.0, 0.01, 0.03, 0.05, 0.06, 0.04], "z")
    for function in (mfg.smooth, mfg.log_likelihood):
        found = doubted(functools.partial(function, saved, data, {"z": "z"}), "In 1961Q1, z=0.06 is .*width=0.069")
    assert not found.reliable


def test_switching_the_only_shock_off_leaves_the_way_back_to_rest(saved):
    path = saved.simulate([0.02] * 12 + [0.0] * 8, dt=0.25)
    history = mfg.smooth(
        saved, path.to_pandas()[["z", "K"]], {"z": "z", "K": mfg.Observed("K", level=True, error=1e-3)}
    )
    calm, parts = history.counterfactual(without="z"), history.contributions("K")
    assert np.ptp(calm["K"]) < 0.05 * np.ptp(history["K"]) and not calm["z"].any()
    assert parts.sum(axis=1).to_numpy() == pytest.approx(history["K"] - 5.046, abs=1e-3)
    pd.testing.assert_frame_equal(history.counterfactual(saved).mean, history.mean, atol=1e-9)


@pytest.mark.parametrize(("standard_errors", "count"), [(2.9, 0), (3.1, 1)])
def test_an_error_in_a_level_counts_beside_what_the_data_can_tell(standard_errors, count):
    data = quarters(np.zeros((50, 2)), "KY")
    data.iloc[::2, 0] = np.nan
    sample, lags = read_sample(mfg.KrusellSmith(), data, {"K": "K", "Y": "Y"}, None), np.arange(50)
    autocovariances = np.einsum("k,ij->kij", 0.9**lags, np.eye(2))
    # The generalised least squares mean of 25 draws of an autoregression, two dates apart.
    precision = (25 * (1 - 0.81) + 2 * 0.81) / (1 + 0.81)
    found = visible_errors(sample, np.array([standard_errors / precision**0.5, 0.0]), autocovariances)
    assert len(found) == count and all("level of 'K'" in each for each in found)


def test_what_a_solution_was_not_trained_over_is_refused(saved):
    with pytest.raises(mfg.ParameterError, match="train over it first"):
        mfg.estimate(saved, quarters(np.zeros(4), "z"), {"z": "z"}, {"eta": (0.1, 1)})
    with pytest.raises(mfg.ParameterError, match="more series than shocks"):
        mfg.log_likelihood(saved, quarters(np.zeros((4, 2)), "zY"), {"z": "z", "Y": "Y"})


@pytest.mark.extended
def test_a_family_of_solutions_gives_the_linear_posterior(tmp_path):
    ranges, data = {"sigma": (0.01, 0.04), "eta": (0.2, 2.0)}, quarters(_series(3, 30), "z")
    family = mfg.solve(Signals(), parameters=ranges, verbose=False)
    options = {"draws": 0, "starts": 1, "verbose": False}
    ours = mfg.estimate(family, data, {"z": "z"}, ranges, **options)
    linear = doubted(lambda: mfg.estimate(family.economy, data, {"z": "z"}, ranges, **options), "nothing of floors")
    assert ours.mode == pytest.approx(linear.mode, rel=0.05)
    assert ours.log_marginal_likelihood == pytest.approx(linear.log_marginal_likelihood, abs=0.05)
    assert ours.responses("z", "w", 1)["mode"].to_numpy() == pytest.approx(np.exp(-ours.mode["eta"] * np.arange(5) / 4))
    ours.save(tmp_path / "fit.npz")
    pd.testing.assert_frame_equal(mfg.Estimate.load(tmp_path / "fit.npz").smooth().mean, ours.smooth().mean)
    with pytest.raises(mfg.ParameterError, match="beyond the trained range"):
        mfg.estimate(family, data, {"z": "z"}, {"eta": stats.gamma(2)})
    weights = family.model.network.get_weights()
    family.model.network.set_weights([each + 0.3 for each in weights])
    with mfg.unchecked(), pytest.warns(UserWarning) as caught:
        mfg.estimate(family, data, {"z": "z"}, ranges, **options)
    assert any("At the mode the solution fails its checks" in str(each.message) for each in caught)


@pytest.mark.extended
def test_a_stock_and_a_parameter_that_moves_the_stationary_equilibrium():
    economy, observed = PublicDebt(sigma=0.004), {"D": mfg.Observed("D"), "K": mfg.Observed("K", error=1e-3)}
    # Debt is seen without error, so the default grid's error in its level would count.
    family, data = (
        mfg.solve(economy, parameters={"gamma": (1.8, 2.4)}, resolution=2, verbose=False),
        moving_average(economy, observed, 100, 0),
    )
    for gamma in (1.9, 2.3):
        # These data would show an error in K's level of a hundredth of a percent, and terms of second order as well.
        # So they are measured from where the network rests, and taken together with their mirror image.
        one = family.at(gamma=gamma)
        level = pd.Series({"D": 0, "K": one.steady_state()["K"] - mfg.stationary_equilibrium(one.economy)["K"]})
        ours = [mfg.Likelihood(family, level + side * data, observed, "gamma")(gamma=gamma) for side in (1, -1)]
        assert np.mean(ours) == pytest.approx(mfg.log_likelihood(one.economy, data, observed), abs=0.5)
    exact = observed | {"K": mfg.Observed("K", error=family.accuracy.errors["at_rest"]["K"] / 10)}
    with pytest.raises(mfg.ParameterError, match="may have the level of 'K' off"):
        mfg.estimate(family, moving_average(economy, exact, 100, 0), exact, {"gamma": (1.8, 2.4)}, draws=0, starts=1)


@pytest.mark.extended
def test_the_shocks_behind_a_spell_at_the_floor_come_back():
    solution = solved(mfg.Hank(floor=0.0, sigma_patience=0.009))
    observed = {name: mfg.Observed(name, error=1e-5) for name in ("Y", "inflation", "i")}
    data, path = simulated(solution, observed, 80, 0, at_the_floor=5)
    history = mfg.smooth(solution, data, observed)
    assert all(
        np.abs(history[name] - path[name]).max() < 0.03 * np.abs(path[name]).max() for name in ("monetary", "patience")
    )
    linear = doubted(lambda: mfg.log_likelihood(solution.economy, data, observed), "knows nothing of floors")
    assert mfg.log_likelihood(solution, data, observed) > linear + 10


@pytest.mark.slow
@pytest.mark.parametrize(
    "floor",
    [
        lambda v: tf.maximum(v, 0),
        tf.function(lambda v: tf.maximum(v, 0), autograph=False),
        lambda v: tf.reduce_max(tf.concat([v, 0 * v], -1), -1, True),
    ],
    ids=["plain", "compiled", "reduced"],
)
def test_a_floor_censors_however_it_is_written_and_no_band_passes_it(saved, tmp_path, floor):
    class Floored(mfg.KrusellSmith):
        def aggregates(self, z, q, population):
            return super().aggregates(z, q, population) | {"i": floor(z + 0.005)}

    saved.save(tmp_path / "saved.keras")
    arguments = (
        mfg.load(tmp_path / "saved.keras", economy=Floored),
        quarters([0.005, 0.0], "i"),
        {"i": mfg.Observed("i", level=True)},
    )
    right = stats.norm(0, 0.01).logpdf(0) + stats.norm(0, 0.01 * np.sqrt(1 - np.exp(-0.25))).logcdf(-0.005)
    assert mfg.log_likelihood(*arguments) == pytest.approx(right, abs=1e-3)
    bands = mfg.smooth(*arguments).forecast(4).bands("i")
    assert (bands["low"] == 0).all() and bands["high"].iloc[-1] > 0.005


def test_an_estimate_is_doubted_where_particles_disagree_with_its_filter(saved, monkeypatch):
    sample = read_sample(saved.economy, quarters([0.01, 0.0, -0.01], "z"), {"z": mfg.Observed("z", error=0.005)})
    model = GlobalFilter(saved, sample, [], 64, 0)
    assert not model.doubts({})
    right = model.log_likelihoods([{}])
    monkeypatch.setattr(model, "log_likelihoods", lambda _: right + 4)
    assert "leave too much unknown" in model.doubts({})[0]
