import numpy as np
import pytest

import mfgsolve as mfg
from tests.economies import LinearQuadratic, NoFirstOrderCondition
from tests.references import FIRMS, HARD, KS, SPATIAL, at_times, consumption_gap, gap, gap_to_peak


@pytest.mark.parametrize("reference", [KS, HARD])
def test_default_grid_is_converged(reference):
    rest = mfg.stationary_equilibrium(mfg.KrusellSmith(**reference["parameters"]))
    assert gap(rest["K"], reference["K"]) < 2e-4
    assert consumption_gap(rest, reference) < 3e-4
    assert rest["Y"] == pytest.approx(rest["C"] + 0.1 * rest["K"], rel=1e-5)


def test_plain_grid_gives_the_figures_of_scheidegger_and_ievlev():
    rest = mfg.stationary_equilibrium(mfg.Aiyagari(), grid=400)
    assert (round(rest["K"], 4), round(rest["r"], 5), round(rest["w"], 5)) == (5.0994, 0.01251, 1.14749)


@pytest.mark.parametrize(("r", "w", "assets"), [(0.02, 1, 0.692746), (0.02, 0.9, 0.623237), (0.03, 0.9, 1.129833)])
def test_given_prices_give_the_figures_of_quantecon(r, w, assets):
    economy = mfg.Aiyagari(gamma=1, labor=(1, 2), switching_rates=(0.11, 0.11), kappa=0, a_min=1e-10, a_max=40)
    assert mfg.stationary_equilibrium(economy, grid=1000, prices={"r": r, "w": w})["K"] == pytest.approx(
        assets, abs=1e-6
    )


def test_plain_scheme_is_first_order():
    coarse, fine = (mfg.stationary_equilibrium(mfg.Aiyagari(a_max=30), grid=n)["K"] - KS["K"] for n in (400, 800))
    assert coarse / fine == pytest.approx(2, rel=0.1)


def test_firms():
    rest = mfg.stationary_equilibrium(mfg.FirmDynamics())
    assert max(gap(rest[name], FIRMS[name]) for name in "KwYLC") < 2e-5


def test_spatial():
    assert gap(mfg.stationary_equilibrium(mfg.Spatial(cost_seed=None))["population"], SPATIAL["population"]) < 1e-5


def test_diffusion_gives_the_riccati_policy_and_variance():
    economy = LinearQuadratic()
    rest, slope = mfg.stationary_equilibrium(economy), economy.riccati()[0]
    assert rest.policy([-1, 0.5]) == pytest.approx([-slope, 0.5 * slope], rel=1e-3)
    assert rest.distribution.std() ** 2 == pytest.approx(economy.noise**2 / (2 * (economy.pull - slope)), rel=1e-3)


def test_root_finder_matches_the_closed_form():
    found, exact = (mfg.stationary_equilibrium(kind(), grid=100) for kind in (NoFirstOrderCondition, mfg.KrusellSmith))
    assert gap(found["K"], exact["K"]) < 1e-6


def test_labour_supply_is_the_stationary_mean():
    rest = mfg.stationary_equilibrium(mfg.Aiyagari(switching_rates=(0.6, 0.2), kappa=0, a_min=-1), resolution=0.25)
    assert rest["L"] == pytest.approx(0.25 * 0.3 + 0.75 * 1.7)
    assert rest.distribution.shares == pytest.approx([0.25, 0.75], abs=1e-6)


def test_transition_after_an_mit_shock():
    economy = mfg.KrusellSmith()
    start = mfg.stationary_equilibrium(economy, z=-0.1).distribution
    path = mfg.finite_difference_transition(economy, np.zeros(60), dt=0.5, start=start, resolution=0.6)
    assert gap(at_times(path, "K", KS["times"]), KS["K_after_mit"]) < 5e-4


def test_transition_of_locations_is_their_impulse_response():
    economy, dt = mfg.Spatial(cost_seed=None), 0.1
    path = mfg.finite_difference_transition(economy, 1e-3 * np.exp(-0.5 * dt * (np.arange(120) + 0.5)), dt=dt)
    response = np.log(at_times(path, "population", SPATIAL["times"]) / path["population"][0]) / 1e-3
    assert gap_to_peak(response, SPATIAL["dlogpopulation_dz"]) < 0.02
