"""Simulation, statistics and plots."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import mfgsolve as mfg
from mfgsolve import plots

pytestmark = pytest.mark.filterwarnings("error::mfgsolve.ExtrapolationWarning")


@pytest.mark.slow
def test_the_steady_state_stays_put(saved):
    rest, path = saved.steady_state(), saved.simulate([0.0] * 20, dt=0.5)
    assert path["K"] == pytest.approx(rest["K"], rel=1e-7)
    assert path.t.tolist() == [0.5 * k for k in range(21)]
    assert path.distribution(3.2).masses == pytest.approx(rest.distribution.masses, abs=1e-7)


def test_a_value_holds_over_its_own_step(saved):
    path = saved.simulate(pd.Series([0.0, 0.02, 0.0]), dt=1.0)
    assert path["K"][1] == pytest.approx(path["K"][0], rel=1e-7) and path["K"][2] > 1.003 * path["K"][1]
    assert path["Y"] == pytest.approx(np.exp(path["z"]) * path["K"] ** (1 / 3))
    assert path.to_pandas().loc[1.0, "z"] == 0.02


def test_a_batch_is_its_paths(saved):
    batch = saved.simulate(horizon=2, dt=0.5, paths=70, seed=3, distributions=True)
    single = saved.simulate(batch["z"][:-1, 66], dt=0.5)
    assert batch["K"][:, 66] == pytest.approx(single["K"], rel=1e-12)
    assert batch.gini()[:, 66] == pytest.approx(single.gini())
    assert np.array_equal(saved.simulate(horizon=1, dt=0.5, seed=3)["z"], batch["z"][:3, 0])


def test_long_steps_stay_accurate(saved):
    coarse, fine = (saved.simulate([0.02] * n, dt=10 / n)["K"] for n in (2, 100))
    assert coarse[-1] - coarse[0] == pytest.approx(fine[-1] - fine[0], rel=0.01)


def test_ergodic_moments_of_the_shock_are_exact(saved):
    table = saved.ergodic_moments(horizon=90, paths=32, dt=0.5)
    assert table.loc["z", "std"] == pytest.approx(0.01, rel=0.1)
    assert table.loc["z", "autocorrelation"] == pytest.approx(np.exp(-0.5), abs=0.05)
    assert table.loc["K", "mean"] == pytest.approx(5.046, rel=5e-3)


def test_responses_depend_on_the_sign_and_the_state(saved):
    slump = mfg.stationary_equilibrium(saved.economy, z=-0.1, resolution=0.25).distribution
    calm, up, down = (saved.impulse_response(size, 4, dt=0.5)["K"][-1] for size in (0, 0.04, -0.04))
    low, lifted = (saved.impulse_response(size, 4, dt=0.5, start=slump)["K"][-1] for size in (0, 0.04))
    assert 1.005 < (up - calm) / (calm - down) < 1.1
    assert lifted / low > up / calm


def test_value_matches_finite_differences_and_the_policy(saved):
    wealth = np.array([0.5, 3.0, 12.0])
    assert saved.value(wealth, 1) == pytest.approx(mfg.stationary_equilibrium(saved.economy).value(wealth, 1), rel=3e-4)
    slope = (saved.value(wealth + 0.01, 1) - saved.value(wealth - 0.01, 1)) / 0.02
    assert slope == pytest.approx(saved.policy(wealth, 1) ** -2.1, rel=0.01)


def test_dynamic_checks_are_small(saved):
    assert 0 < saved.den_haan(horizon=50).largest < 5e-4
    assert 0 < np.abs(saved.euler_errors(paths=2, dates=2)).mean() < 3e-4


def test_inequality_of_an_exponential_distribution():
    nodes = np.linspace(0.005, 20, 2000)
    distribution = mfg.Distribution(nodes, np.exp(-nodes) / np.exp(-nodes).sum())
    assert distribution.gini() == pytest.approx(0.5, abs=1e-3)
    assert distribution.top_share(0.1) == pytest.approx(0.1 * (1 + np.log(10)), abs=1e-3)
    assert distribution.quantile(0.5) == pytest.approx(np.log(2), abs=1e-3)


@pytest.mark.parametrize(
    ("draw", "lines"),
    [
        (lambda s, ax: plots.policy({"a": s, "b": s}, ax=ax), 4),
        (lambda s, ax: plots.outcome(s, "saving", ax=ax), 2),
        (lambda s, ax: plots.value(s, ax=ax), 2),
        (lambda s, ax: plots.distribution([s, s.steady_state()], cumulative=True, ax=ax), 4),
        (lambda s, ax: plots.lorenz(s, ax=ax), 2),
        (lambda s, ax: plots.impulse_response([s, s], horizon=1, ax=ax), 2),
        (lambda s, ax: plots.path(s.simulate([0.01]), "r", ax=ax), 1),
        (lambda s, ax: plots.fan_chart(s.simulate(horizon=1, paths=5), ax=ax), 1),
        (lambda s, ax: plots.den_haan(s.den_haan(horizon=1), ax=ax), 1),
        (lambda s, ax: plots.loss(s, ax=ax), 1),
    ],
)
def test_plots_draw_on_the_given_axes(saved, draw, lines):
    figure, ax = plt.subplots()
    assert draw(saved, ax) is ax
    assert len(ax.lines) == lines and ax.get_xlabel() and ax.get_ylabel()
    plt.close(figure)


def test_figures_name_states_and_take_paths(saved):
    rest = mfg.stationary_equilibrium(mfg.KrusellSmith(labels=["cost in $, not $ a year", "b"]), grid=60)
    ax = plots.policy(rest)
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.get_legend().texts] == [r"cost in \$, not \$ a year", "b"]
    assert plots.impulse_response(saved.impulse_response(0.01, 1)).get_xlabel() == "time (years)"
    with pytest.raises(mfg.ParameterError, match=r"z=0.01.*one aggregate state"):
        plots.policy(rest, z=0.01)
    plt.close("all")
