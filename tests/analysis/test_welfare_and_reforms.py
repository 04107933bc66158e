"""MPCs, decompositions, reforms, welfare, panels, business cycles and generalised responses."""

import functools
import pickle
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from statsmodels.tsa.filters.api import hpfilter

import mfgsolve as mfg
from mfgsolve.analysis.cost_of_risk import cost_of_risk, simulated_steps
from tests.conftest import extended, solved
from tests.economies import LinearQuadratic
from tests.gallery import Hours, PerpetualYouth, Savers
from tests.references import gap_to_peak

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
rest_of = functools.cache(mfg.stationary_equilibrium)


@dataclass(frozen=True)
class Quality(Savers):
    """With log utility, the quality of goods and a dislike of the shock change values and no choice."""

    gamma: float = 1.0
    quality: float = 1.0
    dislike: float = 0.0

    def prices(self, z, population):
        return super().prices(0 * z, population)

    def payoff(self, c, x, z, q):
        return tf.math.log(self.quality * c) - self.dislike * z**2 / 2


def test_the_rich_spend_a_gift_as_without_risk():
    economy = mfg.Hank(a_max=400.0)
    rest = rest_of(economy)
    growth = (rest["r"] - economy.rho) / economy.gamma
    marginal = (rest["r"] - growth) * np.expm1(growth) / growth
    rich = rest.mpc(350.0, 0, horizon=1.0)
    assert marginal < rich < 1.1 * marginal and rest.mpc(0.0, 0, horizon=1.0) > 0.95


def test_all_of_a_gift_is_spent_in_the_end():
    rest = rest_of(mfg.Hank())
    for announced in (0, 4):
        shares = rest.mpcs(150, period=0.5, announced=announced)
        assert shares @ np.exp(-rest["r"] * (shares.index + 0.25 - 0.5 * announced)) == pytest.approx(1, abs=3e-3)


def test_mpcs_agree_with_each_other():
    rest = rest_of(mfg.Hank())
    mean = rest.mpc(horizon=1.0)
    assert rest.mpcs(4).sum() == pytest.approx(mean, rel=2e-3)
    assert rest.mpc(state=[0, 1], horizon=1.0) @ rest.distribution.shares == pytest.approx(mean, rel=5e-3)
    assert rest.mpc(horizon=1.0, amount=1.0) < 0.9 * mean


def test_an_mpc_needs_consumption():
    with pytest.raises(mfg.ParameterError, match="an MPC needs a control"):
        rest_of(LinearQuadratic()).mpc()


def test_agents_answer_equilibrium_prices_with_the_equilibrium():
    economy, dt = mfg.KrusellSmith(), 0.25
    path = mfg.finite_difference_transition(economy, np.append(0.02 * np.exp(-0.5 * dt * np.arange(200)), 0), dt=dt)
    # A shock holds over its step, while capital moves through it.
    capital, tfp = (path["K"][1:] + path["K"][:-1]) / 2, np.exp(path["z"][:-1])
    alone = rest_of(economy).respond(
        {"r": tfp * capital ** (-2 / 3) / 3 - 0.1, "w": 2 / 3 * tfp * capital ** (1 / 3)}, dt=dt
    )
    assert gap_to_peak(alone["K"][:80] - alone["K"][0], path["K"][:80] - path["K"][0]) < 0.01


def test_a_linear_decomposition_adds_up_and_is_that_of_a_small_transition():
    economy, dt = mfg.Hank(), 0.25
    response = mfg.linear_response(economy, "monetary", horizon=4, dt=dt)
    parts = response.decomposition("C")
    assert {"r", "y"} <= set(parts) and gap_to_peak(parts.sum(axis=1), response["C"]) < 2e-3
    assert response.decomposition("control").to_numpy() == pytest.approx(parts.to_numpy(), abs=1e-6)
    shock = 1e-4 * -np.diff(np.exp(-economy.eta * dt * np.arange(61))) / (economy.eta * dt)
    small = (
        mfg.finite_difference_transition(economy, {"monetary": np.append(shock, 0)}, dt=dt).decomposition("C") / 1e-4
    )
    assert np.abs(small["interaction"]).max() < 5e-3
    assert all(gap_to_peak(small.loc[0.5:4, name], parts.loc[0.5:, name]) < 0.03 for name in ("r", "y"))


def test_welfare_after_a_change_in_noise_is_the_closed_form():
    before = LinearQuadratic()
    welfare = mfg.reform(before, {"noise": 0.4}, horizon=1, dt=0.5).welfare(rest_of(before))
    assert welfare["value_gain"] == pytest.approx(before.riccati()[0] * (0.4**2 - 0.3**2) / (2 * before.rho), rel=0.01)
    assert welfare["share_who_gain"] == 0 and "consumption_equivalent" not in welfare


@pytest.mark.parametrize(("announced", "phase_in"), [(0, 0), (4, 0), extended(2, 4)])
def test_consumption_equivalents_are_the_closed_form(announced, phase_in):
    economy, t = Quality(), np.linspace(0, 400, 400_001)
    path = mfg.reform(economy, {"quality": 1.05}, horizon=1, announced=announced, phase_in=phase_in, dt=0.5)
    quality = 1 + 0.05 * np.clip((t - announced + 1e-9) / (phase_in + 1e-12), 0, 1)
    exact = np.expm1(np.trapezoid(economy.rho * np.exp(-economy.rho * t) * np.log(quality), t))
    welfare = path.welfare(rest_of(economy))
    groups = welfare.by_group("a", 4)
    assert groups["share"].tolist() == pytest.approx([0.25] * 4)
    found = [welfare["consumption_equivalent"], *groups["consumption_equivalent"], *welfare.equivalent([0.0, 9.0], 1)]
    assert found == pytest.approx([exact] * 7, rel=0.01)


def _discounted(panel, rho):
    table = panel.pivot(index="t", columns="agent", values="payoff")
    weights = np.exp(-rho * table.index.to_numpy())[:, None]
    return np.trapezoid(weights * table, table.index, axis=0) + (weights * table).iloc[-1].to_numpy() / rho


@pytest.mark.slow
def test_a_panel_has_the_paths_distribution_and_welfare():
    economy = Savers(rho=0.1)
    path, rest = mfg.reform(economy, {"delta": 0.04}, horizon=50, dt=0.25), rest_of(economy)
    panel, agents = path.panel(20_000, seed=1), 20_000
    for t in (2.0, 20.0):
        wealth, truth = panel.loc[panel["t"] == t, "a"], path.distribution(t)
        assert abs(wealth.mean() - truth.mean()) < 3 * truth.std() / agents**0.5
        levels = np.array([0.1, 0.5, 0.9])
        assert np.abs((wealth.to_numpy()[:, None] < truth.quantile(levels)).mean(0) - levels).max() < 1.5 / agents**0.5
    unchanged = mfg.reform(economy, {"delta": economy.delta}, horizon=50, dt=0.25).panel(agents, seed=1)
    gains = _discounted(panel, economy.rho) - _discounted(unchanged, economy.rho)
    wanted = path.welfare(rest)["value_gain"]
    assert abs(gains.mean() - wanted) < 0.01 * wanted + 2 * gains.std() / agents**0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    "economy", [PerpetualYouth(), LinearQuadratic(), Hours(), mfg.Hank()], ids=lambda e: type(e).__name__
)
def test_a_panel_at_rest_stays_there(economy):
    rest = rest_of(economy)
    panel, name = rest.panel(10_000, 30, dt=2.0, seed=2), economy.states()[0].name
    last = panel[panel["t"] == 30]
    assert abs(last[name].mean() - rest.distribution.mean()) < 3.5 * rest.distribution.std() / 100
    assert last[name].std() == pytest.approx(rest.distribution.std(), rel=0.04)
    assert panel.equals(rest.panel(10_000, 30, dt=2.0, seed=2))
    if isinstance(economy, PerpetualYouth):
        assert last["generation"].mean() == pytest.approx(30 * economy.mortality, rel=0.05)


@pytest.mark.slow
def test_a_tighter_limit_is_followed_and_markets_clear(monkeypatch):
    economy = mfg.Huggett()
    # The rate converges only with the square root of the step, so the path is refused unless it is asked for.
    monkeypatch.setattr("mfgsolve.classical.dynamics.refinement.PIECES", (2,))
    with mfg.unchecked(), pytest.warns(UserWarning, match="depends on dt"):
        path = mfg.reform(economy, {"a_min": -1.8}, horizon=6, phase_in=3, dt=0.5)
    assert np.abs(path["C"] - path["Y"]).max() < 2e-3 and path["r"][:6].min() < path["r"][-1] < rest_of(economy)["r"]
    assert path.distribution(0).quantile(1e-3) == pytest.approx(-2, abs=1e-3)
    assert path.distribution(4).quantile(1e-3) == pytest.approx(-1.8, abs=1e-3)
    assert pickle.loads(pickle.dumps(path)).policy(1.0, 0, t=1) == path.policy(1.0, 0, t=1)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"a_min": -1.5}, {}, "phase_in=0: a limit cannot jump"),
        ({"a_min": -1.0}, {"phase_in": 0.5}, "poorest agents cannot follow"),
        ({"debt": 0.5}, {}, "make it a Stock"),
        ({"gama": 3}, {}, "Did you mean 'gamma'"),
        ({"gamma": 3}, {"announced": 0.3}, "multiple of dt"),
    ],
)
def test_impossible_reforms_are_refused(changes, options, message):
    with pytest.raises(ValueError, match=message):
        mfg.reform(mfg.Huggett(), changes, **options)


@pytest.mark.extended
def test_the_cost_of_risk_is_the_closed_form():
    economy = Quality(dislike=20.0, sigma=0.02)
    welfare = mfg.solve(economy, verbose=False).welfare(paths=1024)
    exact = -economy.dislike * economy.sigma**2 / (2 * economy.rho * (economy.rho + 2 * economy.eta))
    assert welfare["value_gain"] == pytest.approx(exact, rel=0.01)
    assert 0 < welfare["standard_error"] < 0.005 * -exact


def test_the_table_of_a_shock_is_that_of_its_filtered_draws():
    economy, period, count = mfg.KrusellSmith(), 0.25, 400_000
    table = mfg.business_cycle(economy, {"z": mfg.Observed("z"), "Y": mfg.Observed("Y", log=True)}, lags=(1, 4))
    kept = np.exp(-economy.eta * period)
    noise = economy.sigma * np.sqrt((1 - kept**2) / (2 * economy.eta)) * np.random.default_rng(0).standard_normal(count)
    cycle = pd.Series(hpfilter(np.convolve(noise, kept ** np.arange(200), "valid"), 1600)[0])
    found = table.loc["z", ["std", "autocorrelation[1]", "autocorrelation[4]"]].to_numpy(float)
    assert found[0] == pytest.approx(cycle.std(), rel=5e-3)
    assert found[1:] == pytest.approx([cycle.autocorr(1), cycle.autocorr(4)], abs=6e-3)


def test_tables_of_the_linear_solution_a_solution_and_its_data_agree(saved):
    names, options = ["Y", "C", "K"], {"log": True, "filter": "baxter_king"}
    exact = mfg.business_cycle(saved.economy, names, period="year", **options)
    simulated = mfg.business_cycle(saved, names, period="year", horizon=250, paths=32, **options)
    assert simulated["std"].tolist() == pytest.approx(exact["std"].tolist(), rel=0.04)
    assert np.abs(simulated - exact).to_numpy()[:, 1:].max() < 0.04
    # Capital lags output.
    assert exact.loc["K", "correlation[+1]"] > 0.5 > 0 > exact.loc["K", "correlation[-1]"]
    output = np.exp(0.01 * np.random.default_rng(0).standard_normal(300))
    data = pd.DataFrame({"Y": output[1:], "K": output[:-1]}, pd.period_range("1700", periods=299, freq="Y"))
    assert mfg.business_cycle(data, ["Y", "K"], **options).loc["K", "correlation[+1]"] > 0.98


def test_a_generalised_response_is_the_plain_one_where_nothing_bends(saved):
    response = saved.generalised_response(0.01, horizon=10, paths=16)
    plain = saved.impulse_response(0.01, horizon=10, dt=0.25)["K"] - saved.steady_state()["K"]
    assert gap_to_peak(response["K"], plain) < 0.015 and 0 < response.standard_errors["K"].max() < 0.01 * plain.max()


@pytest.mark.parametrize(
    ("economy", "rates"), [(mfg.Huggett(), (0.407, 0.4)), (mfg.KrusellSmith(), (0.8, 0.4))], ids=["goods", "output"]
)
def test_a_reform_of_incomes_that_prices_do_not_see_is_refused(economy, rates):
    with pytest.raises(mfg.ParameterError, match="Resources would not add up"):
        mfg.reform(economy, {"switching_rates": rates}, horizon=5)


def test_with_labour_in_the_prices_output_does_not_jump_after_such_a_reform():
    class Measured(mfg.KrusellSmith):
        def prices(self, z, population):
            intensity = population.mean(lambda x: x.a) / population.mean(lambda x: x.pick(self.labor))
            return {
                "r": self.alpha * intensity ** (self.alpha - 1) - self.delta,
                "w": (1 - self.alpha) * intensity**self.alpha,
            }

    path = mfg.reform(Measured(), {"switching_rates": (0.8, 0.4)}, horizon=2)
    assert path["w"][0] == pytest.approx(rest_of(mfg.KrusellSmith())["w"], rel=1e-4)


@pytest.mark.parametrize(("changes", "method"), [({"gamma": 3.0}, "payoff"), ({"rho": 0.04}, "discount")])
def test_welfare_is_not_compared_across_preferences(changes, method):
    path = mfg.reform(mfg.KrusellSmith(), changes, horizon=2, dt=1, resolution=0.5)
    with pytest.raises(mfg.ParameterError, match=f"its {method} differs"):
        path.welfare(rest_of(mfg.KrusellSmith()))


def test_nobody_gains_from_a_reform_that_changes_nothing():
    welfare = mfg.reform(mfg.Hank(), {"taylor": 2.0}, horizon=5, dt=1).welfare(rest_of(mfg.Hank()))
    assert welfare["share_who_gain"] == 0 and abs(welfare["consumption_equivalent"]) < 1e-8


@pytest.mark.slow
def test_without_risk_its_cost_is_within_the_networks_error():
    welfare = solved(mfg.Aiyagari()).welfare(paths=4)
    assert abs(welfare["value_gain"]) < welfare["network_error"] < 1e-2 and welfare["share_who_gain"] < 0.01


def test_rounding_error_in_the_rate_of_discount_leaves_the_random_shocks_alone():
    lower, higher = (simulated_steps(0.05 + error, 0.6) for error in (-1e-15, 1e-15))
    assert np.array_equal(lower, higher) and lower.sum() == pytest.approx(60, rel=0.01)


def test_a_cost_of_risk_that_is_lost_in_the_networks_error_is_refused(saved):
    equilibrium = saved.model.equilibrium
    with pytest.raises(mfg.ConvergenceError, match="lost in the network's own error"):
        cost_of_risk(equilibrium, equilibrium.baseline.centre, {"w": 0.002}, 4, 0)
