"""Finite differences and training with two controlled states."""

import numpy as np
import pytest

import mfgsolve as mfg
from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.classical.stationary.corrected_slopes import missing_terms
from mfgsolve.classical.stationary.upwind import Problem, Upwind
from mfgsolve.grids.grid import Grid
from tests import gallery
from tests.conftest import solved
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


@pytest.mark.parametrize("slope", [0.06, 0.077, 0.079, 0.1])
def test_standing_still_is_worth_what_a_search_over_controls_finds(slope):
    """Capital is at its ceiling, and the value is convex in deposits, so that capital's drift may jump over zero."""
    r, w, a, sides = 0.034, 1.22, 50.0, np.array([[1.02, 1.2], [0.98, 1.2]]) * slope
    given = ([1.0, a], [0.0, 1.0], [0.0], [r, w], *sides, [-1.0, -1.0], [False, False], [False, True], sides[0])
    problem = Problem(*(np.array(part)[None, None] for part in given))
    choice = Upwind(CompiledEconomy(KINKED)).best(problem, problem.forward, (0, 1))
    drift = choice.drift[0, 0]

    d, prices = np.linspace(-5, 2, 3501), slope * np.linspace(0.8, 1, 4001)[:, None]
    income = 1.6 * w + 0.01 - d - 0.03 * np.abs(d) - d**2 / (a + 0.5)
    consumption = np.array([np.minimum(sides[0, 0] ** -0.5, income), np.maximum(sides[1, 0] ** -0.5, income)])
    flows = KINKED.payoff((np.maximum(consumption, 1e-6),), None, None, None) + sides[:, :1] * (income - consumption)
    best = (np.max(flows, 0) + prices * (r * a + d)).max(1).min()
    assert drift[1] == 0
    assert choice.payoff.item() + drift[0] * sides[int(drift[0] < 0), 0] == pytest.approx(best, abs=2e-6)


@pytest.mark.extended
def test_a_smooth_cost_of_transfers():
    errors = gallery.errors("two_assets", solved(gallery.CASES["two_assets"]))
    assert errors["K"] < 5e-3 and errors["response"] < 0.03


@pytest.mark.extended
def test_a_kinked_cost_of_transfers():
    solution, times = solved(KINKED), np.array([1.0, 2, 5, 10, 20])
    up, down = (gallery.at(solution.impulse_response(size, 20), "K", times) for size in (1e-3, -1e-3))
    assert gap(solution.steady_state()["K"], mfg.stationary_equilibrium(KINKED)["K"]) < 5e-3
    linear = gallery.at(mfg.linear_response(KINKED, horizon=20), "K", times)
    assert gap_to_peak((up - down) / 2e-3, linear) < 0.03
