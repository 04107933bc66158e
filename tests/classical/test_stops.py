"""Stops against closed forms, by finite differences."""

import functools
import pickle
from dataclasses import dataclass

import numpy as np
import pytest

import mfgsolve as mfg
from tests.stoppers import Calvo, Default, Diagonal, Durables, Leland, Retirement, TwoGaps, Wear, menu_band

rest_of = functools.cache(mfg.stationary_equilibrium)


@pytest.mark.parametrize(
    "economy", [mfg.MenuCosts(), mfg.MenuCosts(menu_cost=0.002, cost_risk=0.2, curvature=7.0, p_max=3.0)]
)
def test_the_band_of_menu_costs(economy):
    rest, band = rest_of(economy), menu_band(economy)
    table = rest.thresholds()
    assert table["threshold"].to_numpy() == pytest.approx([-band, band], rel=1e-3)
    assert table["target"].abs().max() < 1e-3 * band
    assert rest["frequency"] == pytest.approx((economy.cost_risk / band) ** 2, rel=1e-3)
    assert rest["size"] == pytest.approx(band, rel=1e-3)
    assert rest.distribution.std() == pytest.approx(band / 6**0.5, rel=2e-3)


@pytest.mark.parametrize("economy", [Leland(), Retirement(), Retirement(toil=0.8, r=0.07)])
def test_a_threshold_of_leaving(economy):
    assert rest_of(economy).thresholds()["threshold"].tolist() == pytest.approx([economy.threshold()], rel=1e-3)


def test_default_at_a_borrowing_limit():
    rest = rest_of(Default())
    assert 1 / rest["stops"] == pytest.approx(Default().duration(), rel=1e-3)
    assert rest.thresholds()["threshold"].tolist() == pytest.approx([-8], abs=1e-2)
    assert rest.policy([0.0, 1.0]).shape == (2,)


def test_hopenhayns_equilibrium():
    rest = rest_of(mfg.Hopenhayn())
    # From a linear complementarity solver on fine grids. LCPsolve.jl stores N = 0.768574 for 1,000 nodes.
    assert [rest[name] for name in "Nwp"] == pytest.approx([0.7685, 0.8766, 0.742], rel=5e-4)
    assert rest.thresholds()["threshold"].tolist() == pytest.approx([0.563], abs=5e-4)
    assert rest["entry"] == pytest.approx(0.281, abs=5e-4)
    assert rest["exit"] == pytest.approx(rest["entry"], rel=1e-5)


def test_lumpy_investment_replaces_what_wears_out():
    economy = mfg.LumpyInvestment()
    assert rest_of(economy)["I"] == pytest.approx(economy.delta * rest_of(economy)["K"], rel=1e-4)
    response = mfg.linear_response(economy, horizon=4, dt=0.1)
    capital = response["K"]
    gross = np.diff(capital) / 0.1 + economy.delta * (capital[1:] + capital[:-1]) / 2
    assert response["I"][:-1] == pytest.approx(gross, abs=5e-3 * gross.max())


def test_a_range_is_extended_to_a_best_target_beyond_it():
    @dataclass(frozen=True)
    class Short(Wear):
        def states(self):
            return [mfg.State("d", 0.3, 1.5)]

    economy = Short(tastes=(0.25, 0.25))
    lowest = mfg.stationary_equilibrium(economy).thresholds().iloc[0]
    assert [lowest["threshold"], lowest["target"]] == pytest.approx(economy.band()[:2], rel=2e-3)


def test_a_chance_that_comes_at_a_rate():
    economy = Calvo(menu_cost=1e-9, eta=1e-4)
    rest = rest_of(economy)
    assert rest["frequency"] == pytest.approx(economy.chance, rel=1e-2)
    assert rest["size"] == pytest.approx(economy.cost_risk / (2 * economy.chance) ** 0.5, rel=1e-2)
    response = mfg.linear_response(economy, horizon=2)
    assert response["Y"] == pytest.approx(np.exp(-economy.chance * response.t), abs=1e-2)


def test_the_area_under_the_mean_gap():
    economy = mfg.MenuCosts(eta=1e-5)
    response = mfg.linear_response(economy, horizon=1.5, dt=0.005)
    area = (menu_band(economy) / economy.cost_risk) ** 2 / 6
    assert np.trapezoid(response["Y"], response.t) == pytest.approx(area, rel=1e-2)


@pytest.fixture(scope="module")
def jump():
    """Money rises for good by about half the band."""
    return mfg.finite_difference_transition(mfg.MenuCosts(), [0.04] * 20, dt=0.025)


def test_a_large_shock_makes_many_adjust_at_once(jump):
    economy, k = mfg.MenuCosts(), np.arange(1, 400)[:, None]
    band = menu_band(economy)
    # The shifted triangle in the sine modes of the band. Agents who are reset have no gap, on average, ever after.
    x = np.linspace(-band, band, 20_001)
    density = np.maximum(band - np.abs(x + 0.04), 0) / band**2
    weights = (
        np.trapezoid(density * np.sin(k * np.pi * x / band), x)[:, None] * 2 * band * (-1.0) ** (k + 1) / (k * np.pi)
    )
    gaps = np.sum(weights * np.exp(-0.5 * (economy.cost_risk * k * np.pi / band) ** 2 * jump.t[2:]), 0)
    assert jump["Y"][2:] == pytest.approx(-gaps, abs=0.01 * 0.04)
    assert 0.025 * jump["frequency"][0] > 0.04**2 / (2 * band**2)
    assert jump.thresholds(0.1)["threshold"].to_numpy() == pytest.approx([0.04 - band, 0.04 + band], abs=3e-3 * band)


@pytest.mark.extended
def test_risk_widens_the_band():
    economy = mfg.MenuCosts(eta=2e-3, sigma=0.002)
    wider = menu_band(mfg.MenuCosts(cost_risk=np.hypot(economy.cost_risk, economy.sigma)))
    assert mfg.risk_effect(economy)["size"] == pytest.approx(wider - menu_band(economy), rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("economy", [mfg.MenuCosts(), mfg.LumpyInvestment()])
def test_a_panel_stops_as_often_as_the_population(economy):
    rest = rest_of(economy)
    years = round(8 / rest["frequency"])
    last = rest.panel(agents=4000, horizon=years).query("t == @years")
    assert last["stops"].mean() / years == pytest.approx(rest["frequency"], rel=0.03)
    assert last[economy.states()[0].name].std() == pytest.approx(rest.distribution.std(), rel=0.04)


def test_those_who_leave_a_panel_have_heirs():
    last = rest_of(Retirement()).panel(agents=2000, horizon=20).query("t == 20")
    assert last["generation"].mean() / 20 == pytest.approx(rest_of(Retirement())["stops"], rel=0.06)
    assert last["a"].max() < 1.01 * Retirement().threshold()


def test_a_reform_of_the_menu_cost():
    path = mfg.reform(mfg.MenuCosts(), {"menu_cost": 0.02}, horizon=2, dt=0.25)
    band = menu_band(mfg.MenuCosts(menu_cost=0.02))
    assert path.thresholds(1.0)["threshold"].to_numpy() == pytest.approx([-band, band], rel=5e-3)
    assert path["frequency"][-1] == pytest.approx((0.1 / band) ** 2, rel=1e-2)


@pytest.mark.slow
def test_a_second_state_that_matters_for_nothing():
    rest, band = rest_of(TwoGaps()), menu_band(TwoGaps())
    assert rest["frequency"] == pytest.approx((0.1 / band) ** 2, rel=2e-2)
    assert rest.thresholds()["threshold"].abs().to_numpy() == pytest.approx(band, rel=1e-2)


@pytest.mark.slow
def test_a_band_that_runs_across_two_states():
    rest, band = rest_of(Diagonal()), menu_band(mfg.MenuCosts(cost_risk=0.1))
    table = rest.thresholds().query("abs(y) < 0.03")
    assert rest["frequency"] == pytest.approx((0.1 / band) ** 2, rel=2e-2)
    assert len(table) > 10 and (table["threshold"] - table["y"]).abs().to_numpy() == pytest.approx(band, rel=3e-2)
    assert table["target"].to_numpy() == pytest.approx(table["y"].to_numpy(), abs=5e-3 * band)


@pytest.mark.slow
def test_a_durable_good_with_saving():
    rest = rest_of(Durables())
    assert rest["bought"] == pytest.approx(rest["worn"], rel=1e-3)
    table = rest.thresholds().query("side == 'below' and w < 2")
    assert len(table) > 20 and (table["target"] > 1.3 * table["threshold"]).all()
    assert table["target_w"].to_numpy() == pytest.approx(table["w"].to_numpy(), abs=1e-9)
    assert len(mfg.plots.inaction(rest).lines) == 4


def test_the_figure_of_inaction(jump):
    band = menu_band(mfg.MenuCosts())
    edges = [patch.get_x() for patch in mfg.plots.inaction(rest_of(mfg.MenuCosts())).patches]
    assert edges == pytest.approx([-band, band], rel=1e-3)
    heights = sorted(line.get_ydata()[-1] for line in mfg.plots.inaction(jump).lines)
    assert heights == pytest.approx([0.04 - band, 0.04, 0.04, 0.04 + band], abs=1e-3)


def test_thresholds_survive_pickling():
    rest = rest_of(Leland())
    assert pickle.loads(pickle.dumps(rest)).thresholds().equals(rest.thresholds())


def with_stops(stops):
    @dataclass(frozen=True)
    class Mine(mfg.MenuCosts):
        def stopping(self, x, z, q):
            return stops(x)

    return Mine()


@pytest.mark.parametrize(
    ("stops", "message"),
    [
        (lambda x: [mfg.Stop(0.01, to="best")], "stop 0 earns something for nothing"),
        (lambda x: [mfg.Stop(-0.01, to="best"), mfg.Stop(0.0, to=0.0)], "stop 1 earns something for nothing"),
        (lambda x: [mfg.Stop(lambda new: -0.01 - (new.p - x.p) ** 2, to="best")], "old and the new state interact"),
        (lambda x: [mfg.Stop(-0.01, to="top")], "stop 0 has to='top'"),
        (lambda x: [mfg.Stop(-0.01, to="best", rate=x.p)], "stop 0 has a negative rate"),
        (lambda x: [mfg.Stop(-(x.p**0.5), to="best")], "stop 0 has a payoff that is NaN"),
        (lambda x: [mfg.Stop(0.0)], "birth"),
        (lambda x: -0.01, "list of Stop"),
    ],
)
def test_a_faulty_stop_is_named(stops, message):
    with pytest.raises(mfg.EconomyError, match=message):
        mfg.check_economy(with_stops(stops))


def test_a_stop_that_is_always_or_never_taken():
    with pytest.raises(mfg.EconomyError, match="stop 0 is always taken"):
        mfg.check_economy(Leland(coupon=5.0))
    with pytest.warns(UserWarning, match="stop 0 is never taken"):
        mfg.check_economy(Default(fresh_start=-50.0))


def test_methods_without_stops_say_so():
    with pytest.raises(mfg.EconomyError, match="does not take stops"):
        mfg.krusell_smith_algorithm(mfg.MenuCosts())


def test_a_helper_named_stopping_is_no_stop():
    @dataclass(frozen=True)
    class Older(mfg.KrusellSmith):
        stopping: float = 0.3

    with pytest.raises(mfg.ParameterError, match="no thresholds"):
        mfg.stationary_equilibrium(Older(), grid=50).thresholds()
