"""Finite differences and training with two controlled states."""

import numpy as np
import pytest

import mfgsolve as mfg
from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.classical.stationary.corrected_slopes import missing_terms
from mfgsolve.classical.stationary.paired_upwind import PairedUpwind
from mfgsolve.classical.stationary.upwind import Problem, Upwind
from mfgsolve.grids.generator import Generator
from mfgsolve.grids.grid import Grid, richardson
from tests import gallery
from tests.conftest import solved, stationary
from tests.references import gap, gap_to_peak

KINKED = mfg.TwoAssets(kink=0.03)


@pytest.mark.parametrize("axis", [0, 1])
def test_corrected_slopes_are_second_order(axis):
    errors, grid = [], Grid([np.geomspace(1, 4, 21)] * 2, 1)
    for each in (grid, grid.refined()):
        value, exists = np.log(each.x.sum(-1)), np.isfinite([each.above, each.below])[..., axis]
        slopes = np.array(each.differences(value)[:2]) + missing_terms(each, value)
        errors.append(np.abs(slopes[..., axis] - np.exp(-value))[exists].max())
    assert errors[0] / errors[1] > 3.3


@pytest.mark.parametrize("scheme", [Upwind, PairedUpwind])
@pytest.mark.parametrize("slope", [0.06, 0.077, 0.079, 0.1])
def test_standing_still_is_worth_what_a_search_over_controls_finds(slope, scheme):
    """Capital is at its ceiling, and the value is convex in deposits, so that capital's drift may jump over zero."""
    r, w, a, sides = 0.034, 1.22, 50.0, np.array([[1.02, 1.2], [0.98, 1.2]]) * slope
    given = ([1.0, a], [0.0, 1.0], [0.0], [r, w], *sides, [-1.0, -1.0], [False, False], [False, True], sides[0])
    problem = Problem(*(np.array(part)[None, None] for part in given))
    choice = scheme(CompiledEconomy(KINKED)).best(problem, problem.forward, (0, 1))
    drift = choice.drift[0, 0]

    d, prices = np.linspace(-5, 2, 3501), slope * np.linspace(0.8, 1, 4001)[:, None]
    income = 1.6 * w + 0.01 - d - 0.03 * np.abs(d) - d**2 / (a + 0.5)
    consumption = np.array([np.minimum(sides[0, 0] ** -0.5, income), np.maximum(sides[1, 0] ** -0.5, income)])
    flows = KINKED.payoff((np.maximum(consumption, 1e-6),), None, None, None) + sides[:, :1] * (income - consumption)
    best = (np.max(flows, 0) + prices * (r * a + d)).max(1).min()
    assert drift[1] == 0
    assert choice.payoff.item() + drift[0] * sides[int(drift[0] < 0), 0] == pytest.approx(best, abs=2e-6)


@pytest.mark.parametrize("economy", [mfg.TwoAssets(), KINKED])
def test_one_search_finds_what_the_nested_ones_do(economy):
    rng, shape = np.random.default_rng(0), (1, 3000, 2)
    floor, ceiling = (np.random.default_rng(1).random(shape) * sign < edge for sign, edge in ((1, 0.2), (-1, -0.9)))
    x, middle = rng.uniform(0, 10, shape) * ~floor, np.exp(rng.normal(-0.5, 0.5, (*shape[:2], 1)))
    middle = middle * np.exp(rng.normal(0, 0.1, shape))
    spread = rng.normal(0.1, 0.1, shape) * ~floor * ~ceiling
    agent = (x, np.eye(2)[rng.integers(2, size=shape[:2])], np.zeros((1, 1, 1)), np.array([[[0.034, 1.22]]]))
    problem = Problem(*agent, middle * np.exp(-spread), middle * np.exp(spread), -middle, floor, ceiling, middle)
    compiled = CompiledEconomy(economy)
    ours, theirs = (scheme(compiled).best(problem, middle, (0, 1)) for scheme in (PairedUpwind, Upwind))
    assert (theirs.drift == 0).all(-1).sum() > 50
    concave = spread[..., 0] >= 0
    assert ours.control[concave] == pytest.approx(theirs.control[concave], abs=1e-6)
    assert ours.drift[concave] == pytest.approx(theirs.drift[concave], abs=1e-6)
    assert np.isclose(ours.control, theirs.control, atol=1e-6)[~concave].mean() > 0.98


def test_three_grids_remove_an_error_of_second_order():
    cells = [17, 34, 69]
    assert richardson([np.array([2 + 3 / n - 40 / n**2]) for n in cells], cells) == pytest.approx([2])


@pytest.mark.slow
def test_training_is_centred_where_a_simulation_rests():
    _, baseline, rest = stationary(mfg.TwoAssets())
    grid, dynamics = baseline.grid, baseline.dynamics(baseline.grid)
    gathered = grid.gather(rest.mass, rest.grid)
    drifts = [np.abs(Generator(grid, dynamics, m[None]).forward(m)).sum() for m in (baseline.mass, gathered)]
    assert drifts[0] < 0.02 * drifts[1]
    assert baseline.mass @ grid.x == pytest.approx(gathered @ grid.x, rel=1e-9)


@pytest.mark.slow
def test_the_goods_market_of_two_asset_hank_clears_by_itself():
    economy = mfg.TwoAssetHank()
    rest = mfg.stationary_equilibrium(economy, grid=21)
    b, a = np.meshgrid(np.linspace(0, economy.b_max, 21), np.linspace(0, economy.a_max, 21))
    transfers = [rest.policy({"b": b, "a": a}, state)[..., 1] for state in range(2)]
    assert rest["r_capital"] > rest["r"] > 0 and rest["mean_b"] == pytest.approx(economy.debt, rel=1e-4)
    # What is neither consumed nor invested is the cost of transfers.
    most = max((economy.convex * d**2 / (2 * a + 1)).max() for d in transfers)
    assert 0 < rest["Y"] - rest["C"] - economy.delta * rest["K"] < min(most, 0.03 * rest["Y"])


@pytest.mark.extended
def test_the_rate_that_clears_a_market_for_one_account_responds_as_four_grids_say():
    response = mfg.linear_response(gallery.BondsAndCapital(), horizon=20)
    # On grids of 24 to 185 nodes the impact is -0.121, -0.0734, -0.0534 and -0.0458, whose limit is -0.0403.
    assert abs(response["i"][0] + 0.0403) < response.error * np.abs(response["i"]).max() and response.error < 0.05
    assert response.decomposition("C").drop(columns="total", errors="ignore").sum(axis=1).to_numpy() == pytest.approx(
        response["C"], abs=1e-3
    )


@pytest.mark.extended
def test_two_asset_hank_is_the_limit_of_sequence_jacobians():
    """The figures are from `scripts/benchmark two_asset_hank`. Patience moves values more than slopes."""
    economy, times = mfg.TwoAssetHank(), np.array([0.25, 1, 2, 5, 10])
    rest, response = mfg.stationary_equilibrium(economy), mfg.linear_response(economy, "patience", 10)
    assert gap(rest["K"], 5.9609) < 1e-3 and rest["r"] == pytest.approx(0.01872, abs=5e-5)
    assert gap_to_peak(gallery.at(response, "Y", times), np.array([-0.5496, -0.2883, -0.1155, 0.0044, 0.0085])) < 0.015
    assert gap_to_peak(gallery.at(response, "K", times), np.array([0.0288, 0.0866, 0.1227, 0.1314, 0.0906])) < 0.015


@pytest.mark.extended
def test_a_smooth_cost_of_transfers():
    errors = gallery.errors("two_assets", solved(gallery.CASES["two_assets"]))
    assert errors["K"] < 5e-3 and errors["response"] < 0.03


@pytest.mark.extended
def test_a_kinked_cost_of_transfers():
    solution, times = solved(KINKED), np.array([1.0, 2, 5, 10, 20])
    assert gap(solution.steady_state()["K"], mfg.stationary_equilibrium(KINKED)["K"]) < 5e-3
    linear = gallery.at(mfg.linear_response(KINKED, horizon=20), "K", times)
    assert gap_to_peak(gallery.small_response(solution, "z", 20)("K", times), linear) < 0.03


@pytest.mark.extended
def test_a_market_for_one_account():
    solution, times = solved(gallery.BondsAndCapital()), np.array([0.25, 1, 2, 5, 10, 20])
    theirs = mfg.linear_response(solution.economy, horizon=20, resolution=2)
    ours = gallery.small_response(solution, "z", 20)
    gaps = {name: gap_to_peak(ours(name, times), gallery.at(theirs, name, times)) for name in ("K", "C", "i")}
    assert gaps["K"] < 0.03 and gaps["C"] < 0.03 and gaps["i"] < 0.03


@pytest.mark.extended
def test_the_global_solution_of_two_asset_hank():
    economy, times = mfg.TwoAssetHank(), np.array([0.25, 1, 2, 5, 10])
    solution, theirs = mfg.solve(economy, verbose=False), mfg.linear_response(economy, "monetary", 10)
    # Risk lowers r by a third of a basis point. The grid's leak, left in, would lower it by a whole one more.
    assert solution.steady_state()["r"] == pytest.approx(mfg.stationary_equilibrium(economy)["r"], abs=7e-5)
    ours = gallery.small_response(solution, "monetary", 10)
    for name in ("Y", "inflation", "K"):
        assert gap_to_peak(ours(name, times), gallery.at(theirs, name, times)) < 0.02
