"""Full solves with default settings, against answers that use no network."""

import numpy as np
import pytest

import mfgsolve as mfg
from tests import economies
from tests.conftest import extended, solved, untrained
from tests.references import (
    FIRMS,
    HARD,
    KS,
    REFERENCES,
    SPATIAL,
    at_times,
    consumption_gap,
    gap,
    gap_to_peak,
    response_gap,
    riccati_gap,
)

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("reference", [KS, extended(HARD)], ids=["penalty", "hard_limit"])
def test_krusell_smith(reference):
    solution = solved(mfg.KrusellSmith(**reference["parameters"]))
    assert consumption_gap(solution, reference) < 5e-4
    assert gap(solution.steady_state()["K"], reference["K"]) < 1e-3
    assert response_gap(solution, reference) < 0.01
    assert solution.accuracy.residual_mse < 8.5e-7 or reference is HARD
    path = solution.transition(mfg.stationary_equilibrium(solution.economy, z=-0.1).distribution)
    assert gap(at_times(path, "K", reference["times"]), reference["K_after_mit"]) < 1e-3


@pytest.mark.extended
@pytest.mark.parametrize(
    ("approximation", "residual", "response"), [("finite_agent", 3e-6, 0.05), ("projection", 8.5e-7, 0.02)]
)
def test_other_approximations(approximation, residual, response):
    solution = solved(mfg.KrusellSmith(), approximation)
    assert solution.accuracy.residual_mse < residual
    assert response_gap(solution, KS) < response


@pytest.mark.extended
def test_spillover_is_trained_right_and_saved(tmp_path):
    # The first round of a default solve is too short for the thin layer to be what limits the residual.
    options = {"network": mfg.MLP(spillover=True), "training": mfg.Training(steps=200, tolerance=0)}
    solution = mfg.solve(mfg.KrusellSmith(), verbose=False, **options)
    assert solution.model.count_params() > untrained(mfg.KrusellSmith(), network=mfg.MLP()).trial.network.count_params()
    assert solution.accuracy.residual_mse < 1e-8
    assert consumption_gap(solution, KS) < 5e-4
    solution.save(tmp_path / "ks.keras")
    assert mfg.load(tmp_path / "ks.keras").policy(1e-3, 1) == pytest.approx(solution.policy(1e-3, 1), rel=1e-10)


def test_warm_start_is_short_and_right():
    cold = solved(mfg.KrusellSmith())
    warm = mfg.solve(mfg.KrusellSmith(gamma=2.31), start=cold, verbose=False)
    assert len(warm.history) < len(cold.history) / 2
    assert gap(warm.steady_state()["K"], mfg.stationary_equilibrium(warm.economy)["K"]) < 1e-3


def test_firms():
    solution = solved(mfg.FirmDynamics())
    # Forced paths with steps so long that they spread the firms out would ask for round after round.
    assert len(solution.history) < 150
    rest, capital = solution.steady_state(), FIRMS["capital"]
    assert solution.accuracy.residual_mse < 7.4e-7
    assert gap([rest["K"], rest["w"]], [FIRMS["K"], FIRMS["w"]]) < 1e-3
    assert gap([solution.outcome("tobins_q", capital, state) for state in (0, 1)], FIRMS["tobins_q"]) < 5e-4
    assert response_gap(solution, FIRMS) < 0.02
    classical = mfg.stationary_equilibrium(solution.economy)
    assert gap(solution.outcome("equity", capital, 1), classical.value(capital, 1) / classical["Lambda"]) < 2e-3


@pytest.mark.extended
def test_firms_response_fails_with_a_constant_discount_factor():
    constant = solved(mfg.FirmDynamics(gamma=0))
    assert gap(constant.steady_state()["K"], FIRMS["K"]) < 1e-3
    assert response_gap(constant, FIRMS) > 0.2


def test_spatial():
    solution = solved(mfg.Spatial(cost_seed=None))
    assert solution.accuracy.residual_mse < 8.4e-6
    assert gap(solution.steady_state()["population"], SPATIAL["population"]) < 5e-4
    assert response_gap(solution, SPATIAL, "population") < 0.02
    assert solution.policy().shape == (50, 50)


@pytest.mark.extended
def test_calibration(tmp_path):
    mfg.solve(mfg.KrusellSmith(), parameters={"a_lb": (0, 1.5)}, verbose=False).save(tmp_path / "range.keras")
    solution = mfg.load(tmp_path / "range.keras")
    for a_lb, capital in REFERENCES["capital_by_a_lb"].items():
        assert gap(solution.at(a_lb=float(a_lb)).steady_state()["K"], capital) < 2e-3
    # The references give K = 5 at a_lb = 0.908, by interpolation.
    assert solution.calibrate({"K/L": 5.0}).economy.a_lb == pytest.approx(0.908, abs=0.01)
    with pytest.raises(mfg.ParameterError, match=r"K=9 is out of reach.*K from 4\.7\d* to 5\.3"):
        solution.calibrate({"K": 9.0})


@pytest.mark.extended
def test_large_shocks():
    solution = solved(mfg.KrusellSmith(sigma=0.05))
    z = solution.simulate(horizon=100, dt=0.25)["z"][:-1]
    start = solution.steady_state().distribution
    classical = mfg.krusell_smith_algorithm(solution.economy, resolution=0.6)
    assert gap(solution.simulate(z, 0.25)["K"], classical.simulate(z, 0.25, start)["K"]) < 5e-3
    assert solution.den_haan(horizon=100).largest < classical.den_haan(horizon=100).largest < 0.03


@pytest.mark.parametrize("approximation", [None, extended(mfg.FiniteAgent(1000))])
def test_linear_quadratic_game(approximation):
    solution = solved(economies.LinearQuadratic(), approximation)
    distributions = [
        mfg.stationary_equilibrium(solution.economy, z=z, resolution=0.25).distribution for z in (-0.4, 0, 0.4)
    ]
    assert riccati_gap(solution, distributions) < 1e-3


@pytest.mark.extended
def test_variance_in_prices_with_jumps_and_two_shocks():
    solution, dt = solved(economies.Dispersion()), 0.25
    for shock in solution.economy.shocks():
        ours = solution.impulse_response({shock.name: 0.01}, horizon=20, dt=dt)
        z = {shock.name: 0.01 * np.exp(-shock.reversion * dt * (np.arange(80) + 0.5))}
        theirs = mfg.finite_difference_transition(solution.economy, z, dt=dt, resolution=0.5)
        for name in ("K", "variance"):
            assert gap_to_peak(ours[name] - ours[name][0], theirs[name] - theirs[name][0]) < 0.03


@pytest.mark.extended
def test_controlled_volatility_with_moving_rates_and_a_nonlinear_shock():
    solution, x = solved(economies.RiskyEffort()), np.linspace(-1.5, 1.5, 7)
    classical = mfg.stationary_equilibrium(solution.economy)
    assert gap_to_peak(solution.policy(x, "busy"), classical.policy(x, "busy")) < 2e-3
    assert gap_to_peak(solution.value(x, "calm"), classical.value(x, "calm")) < 0.01
