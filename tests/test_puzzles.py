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


def test_with_short_debt_it_is_determinate_and_a_tightening_lowers_output():
    assert mfg.linear_response(puzzles.LongNominalDebt(decay=0.5, issued=2.9), horizon=2, dt=1)["Y"][0] < 0


def test_a_spread_has_a_second_order_effect_that_turns_its_first_order_one_round():
    economy, decay, found = puzzles.SpreadHuggett(), np.exp(-0.125 * (np.arange(60) + 0.5)), {}
    for size in puzzles.LOANS:
        loans = mfg.finite_difference_transition(economy, size * decay, dt=0.25)["loans"]
        found[size] = (loans[8] - loans[0]) / size
    assert found == pytest.approx(puzzles.LOANS, abs=2e-4)
    linear = mfg.linear_response(economy, horizon=2, dt=2)["loans"][1]
    assert (found[0.02] + found[-0.02]) / 2 == pytest.approx(linear, rel=0.03)
