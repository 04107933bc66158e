"""Finite differences against stored answers, a second method, and what must not matter."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mfgsolve as mfg
from mfgsolve.classical.dynamics.jacobians import Linearisation
from mfgsolve.classical.dynamics.sequence_space import NewtonMatrix
from mfgsolve.classical.dynamics.transition import Transition
from tests import endogenous_grid, gallery
from tests.conftest import extended, stationary
from tests.gallery import ANSWERS, CASES, Savers
from tests.references import FIRMS, KS, SPATIAL, gap, gap_to_peak

SE, KrusellSmith = mfg.stationary_equilibrium, mfg.KrusellSmith
QUICK = {"hours", "entrepreneurs", "portfolio", "search_effort", "perpetual_youth", "public_debt", "huggett", "hank"}
APART = ("two_assets", "no_benefit", "log_income")
STORED = [name if name in QUICK else extended(name) for name in CASES if name not in APART]


@pytest.mark.slow
@pytest.mark.parametrize("name", STORED)
def test_stored_equilibria_and_responses(name):
    rest = SE(CASES[name])
    errors = gallery.errors_at_rest(name, rest)
    assert errors.pop("consumption") < 5e-4 and errors.pop("K", 0) < 5e-4 and max(errors.values(), default=0) < 2e-5
    assert rest.distribution.masses.sum() == pytest.approx(1, abs=1e-12) and rest.error < 2e-3
    if name != "regimes":
        assert gallery.linear_error(name, CASES[name]) < 5e-3


@pytest.mark.extended
def test_a_diffusing_income():
    """The stored consumption is 0.11% from ours on every grid, so that is held to finer grids of our own as well."""
    rest, finer = (SE(CASES["log_income"], resolution=each) for each in (1, 3))
    errors, finer_errors = (gallery.errors_at_rest("log_income", each) for each in (rest, finer))
    assert errors["K"] < 5e-4 and errors["consumption"] < 1.5e-3
    assert errors["consumption"] == pytest.approx(finer_errors["consumption"], abs=5e-4)
    assert gallery.linear_error("log_income", CASES["log_income"]) < 5e-3


def test_a_natural_limit():
    errors = gallery.errors_at_rest("no_benefit", SE(CASES["no_benefit"]))
    assert errors["K"] < 5e-4 and errors["consumption"] < 1.5e-3
    rest = SE(KrusellSmith(labor=(0, 1), kappa=0, a_min=0))
    # Without income, the Euler equation gives c / a = (rho + rate + (gamma - 1) r) / gamma beside the limit.
    assert rest.policy(0.02) / 0.02 == pytest.approx((0.05 + 0.4 + 1.1 * rest["r"]) / 2.1, rel=0.01)


@pytest.mark.parametrize(
    ("parameters", "capital"),
    [
        (dict(gamma=10, a_max=100), 10.74),
        (dict(gamma=15), 13.01),
        (dict(gamma=5, labor=(15000, 85000), a_max=2e6, kappa=0), 7.244 * 50000),
    ],
)
def test_calibrations_whose_values_span_many_powers_of_ten(parameters, capital):
    assert SE(KrusellSmith(**parameters), resolution=0.5)["K"] == pytest.approx(capital, rel=5e-4)


@pytest.mark.parametrize("seed", [0, *map(extended, range(1, 5))])
def test_against_endogenous_grid_points(seed):
    economy = endogenous_grid.random_economy(seed)
    rest = SE(economy)
    assert max(endogenous_grid.errors(economy, rest)) < 2e-3
    assert (np.diff(rest.policy(np.linspace(economy.a_min, economy.a_max, 50))) > 0).all()


@pytest.mark.slow
@settings(max_examples=4)
@given(st.floats(0.7, 8), st.floats(-2, 5), st.floats(0.25, 4), st.floats(1, 8))
def test_range_units_and_time_do_not_matter(gamma, power, period, wider):
    """In other units goods are `unit` times as many, and a period lasts `period` years."""
    plain, unit = KrusellSmith(gamma=gamma, kappa=0, a_min=0, a_max=40), 10**power
    labor = np.array(plain.labor) * unit * period ** (1 / (1 - plain.alpha))
    other = dataclasses.replace(
        plain,
        labor=labor,
        a_max=40 * unit * wider,
        rho=0.05 * period,
        delta=0.1 * period,
        switching_rates=(0.4 * period,) * 2,
    )
    ours, theirs = SE(other, resolution=0.4), SE(plain, resolution=0.4)
    assert ours["K"] / unit == pytest.approx(theirs["K"], rel=3e-4)
    assert ours.policy(2 * unit) / unit / period == pytest.approx(theirs.policy(2.0), rel=3e-4)


@pytest.mark.parametrize(
    ("economy", "nodes", "result", "published", "within"),
    [
        (
            mfg.Huggett(endowment=(0.1, 0.2), switching_rates=(0.6, 0.4), a_min=-0.15, a_max=4),
            1000,
            "r",
            0.02038576,
            1e-5,
        ),
        (mfg.Huggett(rho=0.02, endowment=(0.8, 1.2), switching_rates=(1 / 3, 1 / 3), a_min=-1), 257, "r", 0.0111, 5e-5),
        (mfg.FinancialFrictions(sigma=0), 501, "B", 1.8718155, 1e-4),
    ],
    ids=["Moll", "SparseEcon", "Fernandez-Villaverde"],
)
def test_published_figures_on_their_grids(economy, nodes, result, published, within):
    assert SE(economy, grid=nodes)[result] == pytest.approx(published, abs=within)


@pytest.mark.parametrize(
    ("economy", "answer", "result"),
    [
        (KrusellSmith(), KS, "K"),
        (mfg.FirmDynamics(), FIRMS, "K"),
        extended(mfg.Spatial(cost_seed=None), SPATIAL, "population"),
    ],
)
def test_linear_response_of_the_papers_economies(economy, answer, result):
    response = mfg.linear_response(economy, "z", horizon=max(answer["times"]))
    ours = response[result][np.round(np.array(answer["times"]) / 0.05).astype(int)] / answer[result]
    assert gap_to_peak(ours, answer[f"dlog{result}_dz"]) < 5e-3


def test_a_linear_response_refines_grids_that_disagree_and_bounds_its_error():
    economy = gallery.PerpetualYouth()
    coarse, fine = (mfg.linear_response(economy, horizon=10, resolution=each) for each in (0.25, 2))
    assert gap_to_peak(coarse["K"], fine["K"]) < 2 * coarse.error < 0.01


def test_linear_response_of_a_policy_with_a_closed_form():
    from tests.economies import LinearQuadratic

    economy = LinearQuadratic()
    response, (_, b, c) = mfg.linear_response(economy, horizon=5), economy.riccati()
    assert gap_to_peak(response.policy(0.3), b * response["m"] + c * response["z"]) < 5e-3


@pytest.mark.parametrize(("name", "rate"), [("huggett", 0.3), extended("hank_floor", 0.6)])
def test_transition_after_a_large_shock(name, rate):
    decay = np.exp(-rate * 0.125 * (np.arange(200) + 0.5))
    z = {shock: size * decay for shock, size in gallery.LARGE_SHOCKS[name.split("_")[0]].items()}
    assert (
        gallery.large_shock_error(name, mfg.finite_difference_transition(CASES[name], z, dt=0.125, resolution=0.4))
        < 0.01
    )


@pytest.mark.slow
def test_calibrate():
    found = mfg.calibrate(KrusellSmith(kappa=0), {"K/Y": 2.6}, {"rho": (0.03, 0.09)})
    rest = SE(found)
    assert rest["K"] / rest["Y"] == pytest.approx(2.6, rel=2e-4)
    with pytest.raises(mfg.ParameterError, match=r"K/Y=9 is out of reach.*from 2\.\d+ to \d"):
        mfg.calibrate(KrusellSmith(kappa=0), {"K/Y": 9}, {"rho": (0.03, 0.09)})


def test_fixed_types_need_their_shares():
    apart = dict(levels=(0.4, 1.6, 0.8, 1.2), rates=np.kron(np.eye(2), [[0, 0.3], [0.3, 0]]))

    class Typed(Savers):
        def discrete_shares(self):
            return 0.1, 0.2, 0.35, 0.35

    assert SE(Typed(**apart), resolution=0.3).distribution.shares == pytest.approx([0.15, 0.15, 0.35, 0.35], abs=1e-5)
    with pytest.raises(mfg.EconomyError, match="discrete_shares"):
        SE(Savers(**apart))


def test_no_distribution_above_the_discount_rate():
    with pytest.raises(mfg.ParameterError, match="no stationary distribution"):
        SE(KrusellSmith(), prices={"r": 0.055, "w": 1}, grid=400)


def test_an_unconverged_answer_is_never_returned(monkeypatch):
    monkeypatch.setattr("mfgsolve.classical.stationary.solver.NODES", (12, 150, 31))
    monkeypatch.setattr("mfgsolve.classical.stationary.solver.MOST_REFINEMENTS", 1)
    with pytest.raises(mfg.ConvergenceError, match=r"yardstick failed.*estimated error"):
        mfg.solve(KrusellSmith())
    monkeypatch.setattr("mfgsolve.classical.stationary.agent_problem.MOST_ITERATIONS", 1)
    with pytest.raises(ValueError, match="agent's problem"):
        SE(KrusellSmith())


def test_a_start_with_other_shares_of_income_is_refused():
    start = mfg.Distribution([4.0, 6.0], [[0.025, 0.475], [0.025, 0.475]])
    with pytest.raises(mfg.ParameterError, match="Resources would not add up"):
        mfg.finite_difference_transition(KrusellSmith(), np.zeros(4), dt=0.5, start=start, resolution=0.4)


@pytest.mark.extended
def test_two_assets():
    assert gap(SE(mfg.TwoAssets())["K"], ANSWERS["two_assets"]["steady"]["K"]) < 3e-3
    assert gallery.linear_error("two_assets", mfg.TwoAssets()) < 0.02


def test_the_jacobian_for_uneven_steps_is_that_of_the_path():
    solver = stationary(mfg.Huggett())[0]
    at, steps = solver.on(solver.grid(0.05)), 0.1 * 1.3 ** np.arange(12)
    path, linear = Transition(solver.compiled, at, np.zeros((12, 0)), steps), Linearisation(solver.compiled, at)
    rest, change = np.tile(path.last, (12, 1)), 1e-6 * np.cos(np.arange(12))[:, None]
    up, down = (path.gaps(rest + side * change, at.mass, np.zeros(0), 1e-9) for side in (1, -1))
    assert NewtonMatrix(linear, steps).solve((down - up) / 2) == pytest.approx(change, abs=1e-9)


def test_the_algorithm_refuses_states_far_from_its_grids():
    classical = mfg.krusell_smith_algorithm(KrusellSmith(), resolution=0.3)
    for query, message in (({"x": 1000.0}, "stay within"), ({"x": 1.0, "z": 0.2}, "z is 5.0 times as far")):
        with pytest.raises(mfg.ParameterError, match=message):
            classical.policy(**query)
