"""Answers that differ from what one expects are those of twins in discrete time, as their period shrinks."""

import numpy as np
import pytest
from scipy import optimize

import mfgsolve as mfg
from mfgsolve.classical.dynamics.jacobians import SmoothLinearisation
from mfgsolve.classical.dynamics.linear_agents import LinearAgents
from mfgsolve.classical.economy_checks import check_primitives
from mfgsolve.classical.stationary.solver import StationarySolver
from tests import puzzles


@pytest.mark.parametrize("taylor", puzzles.CYCLE_GROWTH)
def test_long_nominal_debt_has_cycles_that_die_out_and_is_refused_for_them(taylor):
    compiled = check_primitives(economy := puzzles.LongNominalDebt(taylor=taylor))
    stationary = StationarySolver(compiled, compiled.primitives.centre)
    linear = SmoothLinearisation(compiled, stationary.on(stationary.grid().refined()))
    columns, agents = linear.unknowns.columns, LinearAgents(linear)

    def determinant(growth):
        gaps = agents.symbol(growth, growth, linear.loadings.of(columns), linear.gaps_by_mass, linear.gaps_by_control)
        return np.linalg.det(gaps + linear.direct[:, columns] - np.diag(growth * linear.unknowns.forward))

    assert optimize.newton(determinant, 0.14j, x1=0.2j).real == pytest.approx(puzzles.CYCLE_GROWTH[taylor], abs=5e-4)
    with pytest.raises(mfg.EconomyError, match="self-fulfilling cycles"):
        mfg.linear_response(economy)


@pytest.mark.slow
def test_with_short_debt_it_is_determinate_and_a_tightening_lowers_output():
    assert mfg.linear_response(puzzles.LongNominalDebt(decay=0.5, issued=2.9), horizon=2, dt=1)["Y"][0] < 0


def loans_after_two_years(size, dt):
    shock = size * np.exp(-0.5 * dt * (np.arange(round(12 / dt)) + 0.5))
    loans = mfg.finite_difference_transition(puzzles.SpreadHuggett(), shock, dt=dt)["loans"]
    return (loans[round(2 / dt)] - loans[0]) / size


def test_small_shocks_to_a_spread_have_the_linear_response():
    found = [loans_after_two_years(size, 0.25) for size in (0.02, -0.02)]
    assert found == pytest.approx([puzzles.LOANS[0.02], puzzles.LOANS[-0.02]], abs=2e-4)
    linear = mfg.linear_response(puzzles.SpreadHuggett(), horizon=2, dt=2)["loans"][1]
    assert np.mean(found) == pytest.approx(linear, abs=5e-5)


@pytest.mark.extended
def test_a_large_one_has_a_second_order_effect_that_turns_it_round():
    assert loans_after_two_years(0.2, 0.125) == pytest.approx(puzzles.LOANS[0.2], abs=2e-4)
