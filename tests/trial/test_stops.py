"""Networks for economies with stops, against closed forms and finite differences."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf

import mfgsolve as mfg
from mfgsolve.equations.compilation import Graph
from mfgsolve.equations.records import AggregateState
from mfgsolve.master_equation import stopping_steps
from mfgsolve.master_equation.resting import held_rest
from mfgsolve.master_equation.stencil import Batch
from mfgsolve.training.steps import CompiledSteps, PointSteps
from mfgsolve.training.stops import objective_for
from mfgsolve.trial.boundary import Smooth
from mfgsolve.trial.features import Point, Softened
from mfgsolve.trial.resting_stops import obstacles
from mfgsolve.verification.stop_checks import limit_stop_checks
from tests.conftest import solved, stationary, untrained
from tests.stoppers import (
    Bankruptcy,
    Calvo,
    Coupons,
    Default,
    Diagonal,
    Durables,
    Housing,
    Leland,
    Retirement,
    RiskyDefault,
    RiskyRetirement,
    Wear,
    calm,
    durable_gaps,
    menu_band,
    response_gaps,
)


@pytest.fixture(scope="module")
def menu():
    return solved(mfg.MenuCosts())


def risky_band(economy):
    """Money moves every firm's best price as a shock of its own would, if it reverts slowly."""
    return menu_band(mfg.MenuCosts(cost_risk=np.hypot(economy.cost_risk, economy.sigma)))


@pytest.mark.slow
def test_the_band_moves_with_money_and_risk_widens_it(menu):
    band = risky_band(menu.economy)
    assert menu.thresholds()["threshold"].to_numpy() == pytest.approx([-band, band], rel=5e-4)
    assert menu.steady_state()["frequency"] == pytest.approx((0.1 / band) ** 2, rel=2e-3)
    moved = menu.thresholds(z=0.03)
    assert moved["target"].to_numpy() == pytest.approx(0.03, rel=0.05)
    assert np.ptp(moved["threshold"]) == pytest.approx(2 * band, rel=5e-3)


@pytest.mark.slow
def test_those_beyond_a_threshold_are_worth_the_target_less_the_cost(menu):
    middle, inside, *outside = menu.value([0.0, 0.07, 0.08, -0.15])
    assert outside == pytest.approx([middle - menu.economy.menu_cost] * 2, abs=1e-7)
    assert 0 < inside - outside[0] < 0.02 * menu.economy.menu_cost


@pytest.mark.slow
def test_a_large_shock_agrees_with_perfect_foresight(menu):
    assert max(response_gaps(menu, 0.04, ["P", "frequency"], 0.5, 0.025).values()) < 0.02


@pytest.mark.slow
def test_a_file_keeps_the_stops_and_its_network_fails_with_others(menu, tmp_path):
    @dataclass(frozen=True)
    class MenuCosts(mfg.MenuCosts):
        def stopping(self, x, z, q):
            return [mfg.Stop(-1.05 * self.menu_cost, to="best")]

    menu.save(path := tmp_path / "menu.keras")
    pd.testing.assert_frame_equal(mfg.load(path).thresholds(z=0.02), menu.thresholds(z=0.02))
    with pytest.warns(mfg.EquationsChangedWarning, match="stopping"):
        wrong = mfg.load(path, economy=MenuCosts)
    assert {"policy_gap", "residual"} <= {each.name for each in wrong.check().failures}


@pytest.mark.slow
def test_what_a_solution_with_stops_cannot_do_is_refused(menu):
    data = pd.DataFrame({"Y": [0.0, 0.001]})
    for method in (menu.den_haan, menu.welfare, lambda: mfg.log_likelihood(menu, data, {"Y": "Y"}, period=0.25)):
        with pytest.raises(mfg.EconomyError, match="does not take stops"):
            method()


@pytest.mark.slow
def test_a_step_in_which_thresholds_and_masses_never_agree_is_refused(menu, monkeypatch):
    monkeypatch.setattr(stopping_steps, "AGREED", -1.0)
    monkeypatch.setattr(stopping_steps, "HALVINGS", 1)
    with pytest.raises(mfg.ConvergenceError, match="did not come to agree"):
        menu.impulse_response(0.02, horizon=0.05, dt=0.05)


@pytest.mark.extended
@pytest.mark.parametrize(("economy", "rate"), [(Leland(failure=0.02), "defaults"), (Retirement(), "stops")])
def test_a_threshold_of_leaving(economy, rate):
    assert solved(economy).thresholds()["threshold"].tolist() == pytest.approx([economy.threshold()], rel=1e-2)
    assert solved(economy).steady_state()[rate] == pytest.approx(mfg.stationary_equilibrium(economy)[rate], rel=1e-2)


@pytest.mark.slow
def test_nobody_stops_at_a_pole_of_the_payoff():
    solution = solved(Retirement())
    assert 1 / solution.steady_state()["stops"] == pytest.approx(Retirement().duration(), rel=5e-3)


@pytest.mark.extended
def test_a_threshold_in_two_states_and_its_network_fails_with_another_payoff(tmp_path):
    solution, economy = solved(Coupons()), Coupons()
    table = solution.thresholds().query("0.03 < b < 0.05")
    assert len(table) > 3 and (table["threshold"] / table["b"]).to_numpy() == pytest.approx(economy.ratio(), rel=1e-2)

    def stopping(self, x, z, q):
        return [mfg.Stop(0.1 * x.b)]

    solution.save(path := tmp_path / "coupons.keras")
    with pytest.warns(mfg.EquationsChangedWarning, match="stopping"):
        wrong = mfg.load(path, economy=type("Coupons", (Coupons,), {"stopping": stopping}))
    assert "policy_gap" in {each.name for each in wrong.check().failures}


@pytest.mark.extended
def test_retirement_with_a_risky_wage_and_its_network_fails_with_more_toil(tmp_path):
    solution, rest = solved(RiskyRetirement()), mfg.stationary_equilibrium(RiskyRetirement(), resolution=4)
    for name in ("stops", "mean_a"):
        assert solution.steady_state()[name] == pytest.approx(rest[name], rel=1e-2)
    ours, theirs = solution.thresholds().query("-0.2 < y < 0.2"), rest.thresholds()
    assert len(ours) > 5 and ours.threshold.values == pytest.approx(np.interp(ours.y, theirs.y, theirs.threshold), 0.03)

    def payoff(self, c, x, z, q):
        return tf.math.log(c) - 1.02 * self.toil

    solution.save(path := tmp_path / "retirement.keras")
    with pytest.warns(mfg.EquationsChangedWarning, match="payoff"):
        wrong = mfg.load(path, economy=type("RiskyRetirement", (RiskyRetirement,), {"payoff": payoff}))
    assert "policy_gap" in {each.name for each in wrong.check().failures}


@pytest.mark.extended
def test_a_band_that_runs_across_two_states():
    solution = mfg.solve(Diagonal(), verbose=False)
    table, band = solution.thresholds().query("-0.09 < y < 0.09"), risky_band(mfg.MenuCosts())
    assert len(table) > 20 and (table["threshold"] - table["y"]).abs().to_numpy() == pytest.approx(band, rel=5e-3)
    assert solution.steady_state()["frequency"] == pytest.approx((0.1 / band) ** 2, rel=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(("economy", "power"), [(Durables(), 0.0), (Housing(), 0.5)])
def test_buyers_have_their_targets_marginal_value_and_nobody_crosses_the_limit_for_any_weights(economy, power):
    equilibrium, poor, d = untrained(economy), np.zeros((1, 27), int), np.linspace(0.3, 1.6, 27)
    upkeep = economy.wear * (equilibrium.baseline.mass @ equilibrium.grid.x[:, 1]) ** power
    rest = AggregateState(equilibrium.baseline.centre[None], equilibrium.baseline.mass[None])
    at_limit, beside = (equilibrium.read(np.column_stack([w + 0 * d, d])[None], poor, rest) for w in (0.0, 0.002))
    waits = at_limit.margins[0, :, 0] > 0
    saving = (0.8 - (economy.r + upkeep) * d - at_limit.control[0, :, 0])[waits]
    assert 5 < waits.sum() < 27 and saving.min() == pytest.approx(0, abs=1e-6)
    buys = beside.margins[0, :, 0] < 0
    marginal, target = beside.tables[0, buys, 0, 0], beside.worths[0, buys, 0, 0]
    assert buys.any() and marginal == pytest.approx(target, rel=1e-9)


@pytest.mark.extended
def test_a_durable_good_with_saving_and_its_network_fails_with_another_fee(tmp_path):
    solution, rest = (
        mfg.solve(Durables(), verbose=False),
        mfg.stationary_equilibrium(Durables(), resolution=3),
    )
    for name in ("bought", "rate", "mean_w", "mean_d"):
        assert solution.steady_state()[name] == pytest.approx(rest[name], rel=1e-2)
    assert max(durable_gaps(solution, rest)) < 0.02

    def stopping(self, x, z, q):
        return [mfg.Stop(-1.05 * self.fee, to=(x.w, "best"))]

    solution.save(path := tmp_path / "durables.keras")
    with pytest.warns(mfg.EquationsChangedWarning, match="stopping"):
        wrong = mfg.load(path, economy=type("Durables", (Durables,), {"stopping": stopping}))
    assert "policy_gap" in {each.name for each in wrong.check().failures}


@pytest.mark.extended
def test_a_durable_that_only_wears_out():
    economy = calm(Wear(tastes=(0.25, 0.25)))
    table, (low, target, high) = solved(economy).thresholds().query("state == 0"), economy.band()
    assert table["threshold"].tolist() == pytest.approx([low, high], rel=2e-3)
    assert table["target"].to_numpy() == pytest.approx(target, rel=2e-3)
    assert solved(Wear()).steady_state()["rate"] == pytest.approx(mfg.stationary_equilibrium(Wear())["rate"], rel=5e-3)


@pytest.mark.extended
def test_a_network_with_a_kink_fails_with_another_fee(tmp_path):
    def stopping(self, x, z, q):
        return [mfg.Stop(-1.05 * self.fee, to="best")]

    solved(Wear()).save(path := tmp_path / "wear.keras")
    with pytest.warns(mfg.EquationsChangedWarning, match="stopping"):
        wrong = mfg.load(path, economy=type("Wear", (Wear,), {"stopping": stopping}))
    assert "policy_gap" in {each.name for each in wrong.check().failures}


@pytest.mark.slow
@pytest.mark.parametrize("network", [mfg.MLP((6, 6)), mfg.DGM(6, 1)])
def test_with_two_states_an_untrained_network_already_has_the_band(network):
    equilibrium, band = untrained(Diagonal(), network=network), menu_band(mfg.MenuCosts())
    rest = AggregateState(equilibrium.baseline.centre[None], equilibrium.baseline.mass[None])
    y, gaps = (each.ravel() for each in np.meshgrid([-0.06, 0, 0.06], band * np.array([-1.2, -0.8, 0, 0.8, 1.2])))
    margins = equilibrium.read(np.column_stack([y + gaps, y])[None], np.zeros((1, len(y)), int), rest).margins
    assert np.array_equal(margins.ravel() > 0, np.abs(gaps) < band)


def test_a_value_has_a_kink_only_at_a_threshold_that_agents_drift_away_from():
    assert obstacles(stationary(mfg.LumpyInvestment())[1])[0].sides is None
    (obstacle,) = obstacles(stationary(Wear())[1])
    assert obstacle.sides.kinked.tolist() == [[0, 0], [1, 1]]
    for place, slope in ((0.7, 0.0), (2.4, 1.0)):
        here, levels = Smooth(tf.constant([[[place]]], tf.float64), [0.0], []), [1.6]
        at_threshold = -obstacle.depth * obstacle.margin(here, [0.0], levels)
        values = [
            obstacle.lifted(here._replace(unknowns=[at_threshold + excess]), [], [0.0], levels, (0,))[-1].numpy()
            for excess in (-1e-6, 1e-6)
        ]
        assert values[0] == pytest.approx(0, abs=1e-12) and values[1] / 1e-6 == pytest.approx(slope, abs=1e-3)


@pytest.mark.extended
def test_default_at_a_borrowing_limit():
    solution = solved(Default())
    assert 1 / solution.steady_state()["stops"] == pytest.approx(Default().duration(), rel=2e-3)
    assert solution.thresholds()["threshold"].tolist() == [-8]


@pytest.mark.extended
def test_only_the_poor_go_bankrupt():
    solution = solved(Bankruptcy())
    assert solution.thresholds()["state"].tolist() == [0]
    assert solution.steady_state()["stops"] == pytest.approx(mfg.stationary_equilibrium(Bankruptcy())["stops"], 5e-3)


@pytest.mark.extended
@pytest.mark.parametrize(
    ("economy", "size", "names", "years", "dt", "resolution"),
    [
        (mfg.LumpyInvestment(), 0.025, ["K", "I"], 2.0, 0.1, 4.0),
        (mfg.MenuCosts(flexibility=0.5), 0.04, ["P"], 0.5, 0.025, 2.0),
        (Calvo(), 0.04, ["P", "frequency"], 1.0, 0.05, 1.0),
        (mfg.Hopenhayn(), -0.03, ["N", "firms", "entry"], 2.0, 0.1, 4.0),
    ],
)
def test_large_shocks_that_move_thresholds_with_the_distribution(economy, size, names, years, dt, resolution):
    assert max(response_gaps(solved(calm(economy)), size, names, years, dt, resolution).values()) < 0.02


def test_the_value_at_a_limit_is_the_worth_of_stopping_there_for_any_weights():
    equilibrium = untrained(Bankruptcy())
    rest = AggregateState(equilibrium.baseline.centre[None], equilibrium.baseline.mass[None])
    at_limit, cleared = equilibrium.read(np.array([[[-4.0], [0.0]]]), np.zeros((1, 2), int), rest).tables[0, :, :, -1]
    assert at_limit[0] == pytest.approx(cleared[0] - Bankruptcy().stigma, abs=1e-2)
    assert abs(at_limit[1] - cleared[1] + 3 * Bankruptcy().stigma) > 1


@pytest.mark.extended
def test_rejects_a_limit_at_which_a_shock_makes_others_stop():
    @dataclass(frozen=True)
    class Amnesty(Bankruptcy):
        def stopping(self, x, z, q):
            return [mfg.Stop(-x.pick([self.stigma, 3 * self.stigma * tf.exp(-((z * 200) ** 2))]), to=0.0)]

    assert limit_stop_checks(solved(Bankruptcy()).model.equilibrium, 0.003)[0].passed
    wrong = untrained(Amnesty(), network=solved(Bankruptcy()).model.network)
    wrong.adopt(solved(Bankruptcy()).model.equilibrium.weights())
    (check,) = limit_stop_checks(wrong, 0.003)
    assert not check.passed and "state 1" in check.where


@pytest.mark.parametrize(("economy", "drift"), [(Wear(), 1e-7), (mfg.LumpyInvestment(), 2e-5)])
def test_an_economy_at_rest_stays_there_over_long_steps(economy, drift):
    simulator = untrained(economy).simulator
    rest = held_rest(simulator, simulator.baseline.centre).state
    path = simulator.shocks.decay(rest.exogenous[None], np.full(8, 0.25))
    means = simulator.history(rest.population, path, 0.25).population[:, 0] @ simulator.grid.x[:, 0]
    assert means == pytest.approx(means[0], rel=drift)


def test_no_network_sees_a_distribution_that_no_price_reads():
    assert untrained(Wear()).representation.size == 0 < untrained(mfg.MenuCosts()).representation.size


@pytest.mark.extended
def test_entry_settles_without_a_rush_of_exits():
    simulator = solved(calm(mfg.Hopenhayn())).model.equilibrium.simulator
    draws = AggregateState(*simulator.baseline.draw(np.random.default_rng(0), 64))
    exits = simulator.results(simulator.after_stops(draws, np.full((64, 1), 60.0)))["exit"]
    assert exits.max() < 10 * np.median(exits)


def test_those_who_only_drift_stop_as_they_reach_a_threshold():
    equilibrium = untrained(Default())
    grid, baseline = equilibrium.grid, equilibrium.baseline
    dynamics = equilibrium.simulator.flows(AggregateState(baseline.centre[None], baseline.mass[None])).dynamics
    crossing = abs(dynamics.drift[0, 0, 0]) / (grid.x[1, 0] - grid.x[0, 0])
    assert dynamics.births[0, 0].sum() > crossing / 3


def test_a_softened_state_has_no_slope_at_a_reflection():
    baseline, x = stationary(mfg.MenuCosts())[1], tf.Variable(0.0, dtype=tf.float64)
    for place, slope in ((baseline.grid.ends[1, 0], 0.0), (0.0, 1.0)):
        x.assign(place)
        with tf.GradientTape(persistent=True) as tape:
            columns = Softened(0, np.array([0.0, 0.005])).columns(baseline, Point(x[None, None, None], None, None))
        assert [float(tape.gradient(each, x)) for each in columns] == pytest.approx([slope] * 2, abs=1e-6)


def test_a_solution_without_stops_has_no_thresholds(saved):
    with pytest.raises(mfg.ParameterError, match="no `stopping`"):
        saved.thresholds()


@pytest.mark.parametrize(
    ("economy", "options", "cause"),
    [
        pytest.param(RiskyDefault(), {}, "only at the limit a=-8", marks=pytest.mark.slow),
        (mfg.MenuCosts(), {"approximation": "projection"}, "Projection"),
        (mfg.MenuCosts(), {"network": mfg.MLP(form="plain")}, "plain"),
    ],
)
def test_what_solve_cannot_take_is_refused_at_once(economy, options, cause):
    with pytest.raises(mfg.EconomyError, match=f"{cause}.* does not take stops"):
        mfg.solve(economy, **options)


@pytest.mark.slow
def test_calibrations_with_stops_share_their_graphs():
    def traced(economy):
        equilibrium = untrained(economy)
        at = equilibrium.baseline.centre[None, None], equilibrium.baseline.mass[None, :, None]
        return Graph(equilibrium.simulator._graph).trace(*at)[0]

    assert traced(mfg.LumpyInvestment()) is traced(mfg.LumpyInvestment(fixed_cost=0.011))


@pytest.mark.slow
def test_a_state_that_a_stop_keeps_has_no_kink_at_the_end_of_its_range():
    equilibrium = untrained(Diagonal())
    (obstacle,), baseline = equilibrium.trial.stops.obstacles, equilibrium.baseline
    y = baseline.grid.ends[1, 1] + np.array([-1e-4, 0, 1e-4])
    rest = AggregateState(tf.constant(baseline.centre[None, None]), tf.constant(baseline.mass[None, :, None]))
    state = equilibrium.temporary.clear_markets(rest)
    agents = state.agents(tf.constant(np.column_stack([0 * y, y])[None]), tf.ones((1, 3, 1), tf.float64))
    levels = tf.unstack(equilibrium.trial.levels(agents, state.code), axis=-1)
    assert obstacle.target(levels)[1].numpy()[0] == pytest.approx(y, abs=1e-12)


@pytest.mark.slow
def test_a_row_does_not_grow_when_a_step_makes_its_agent_stop(menu):
    equilibrium = menu.model.equilibrium
    steps, centre = (
        CompiledSteps(PointSteps(objective_for(equilibrium.temporary, mfg.Training()))),
        equilibrium.baseline.centre,
    )
    x = np.append(np.linspace(-0.06, 0.06, 15), menu.thresholds()["threshold"].iloc[-1] - 1e-6)[None, :, None]
    batch = Batch(centre[None, None], equilibrium.baseline.mass[None, :, None], x, np.ones_like(x))
    stencil = steps.at(batch)[0]
    # All err alike by a flow, and a slightly higher payoff takes the last agent past its threshold.
    held = stencil.held | {"FiniteAgents": tf.constant(1.0, tf.float64)}

    def last_row(rise):
        moved = stencil._replace(held=held).with_levels(stencil.curves.base.levels + np.array([rise, 0]))
        return steps.rows(steps.weights(), moved, tf.ones_like(x), tf.constant(False)).rows.numpy()[-1]

    assert 0 <= last_row(1e-6) < last_row(0.0)
