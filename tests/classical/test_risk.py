"""The effect of aggregate risk: without a network, and by one in rare regimes and at floors."""

import warnings

import pytest

import mfgsolve as mfg
from mfgsolve.classical.dynamics.jacobians import Linearisation
from mfgsolve.classical.dynamics.risk import Risk
from mfgsolve.verification.yardstick import GROWTH, Yardstick
from tests import published, risky
from tests.conftest import doubted, extended, solved, stationary
from tests.economies import LinearQuadratic
from tests.new_keynesian import TwoEquations


def quiet_effect(economy):
    with warnings.catch_warnings(action="error", category=UserWarning):
        return mfg.risk_effect(economy)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["volatile_capital", "volatile_huggett", "volatile_hank"])
def test_the_effect_of_smooth_risk(name):
    result, right = risky.SHIFTS[name]
    effect = quiet_effect(risky.CASES[name])
    assert effect.reliable and effect[result] == pytest.approx(right, rel=0.02)


class Convex(LinearQuadratic):
    def payoff(self, c, x, z, q):
        return super().payoff(c, x, z, q) + 10 * x.x * z**2


def test_the_effect_of_a_regime_against_a_closed_form():
    class Switching(Convex):
        def shocks(self):
            return [mfg.Regime("z", (-0.1, 0.1), (0.3, 0.3))]

    economy = Switching()
    a, b, _ = economy.riccati()
    decay = economy.rho + economy.pull - a - b
    right = 10 * 0.1**2 / decay * 0.3 / (decay + 0.3) / (economy.pull - a - b)
    assert quiet_effect(economy)["m"] == pytest.approx(right, rel=0.02)


def test_the_effect_of_risk_against_a_closed_form():
    economy = Convex()
    a, b, _ = economy.riccati()
    bend = 10 / (economy.rho + economy.pull + 2 * economy.eta - a - b)
    right = economy.sigma**2 * bend / (economy.rho + economy.pull - a - b) / (economy.pull - a - b)
    assert quiet_effect(economy)["m"] == pytest.approx(right, rel=0.01)


def test_no_risk_has_no_effect():
    assert quiet_effect(mfg.Aiyagari())["K"] == 0


def test_effects_that_differ_between_two_grids_are_no_yardstick():
    def risk(sigma, level):
        solver, _, rest = stationary(mfg.KrusellSmith(sigma=sigma))
        return Risk(Linearisation(solver.compiled, rest.nested[level]))

    fine = risk(0.02, 1)
    assert not fine.unlike(risk(0.02, 0))
    assert "two grids give effects that differ" in fine.unlike(risk(0.01, 0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("economy", "cause"),
    [
        (TwoEquations(), "z"),
        (risky.CASES["disasters"], "z"),
        extended(risky.CASES["frequent_floor"], "patience"),
        extended(risky.CASES["deep_traps"], "patience"),
    ],
)
def test_floors_and_large_jumps_make_the_effect_unreliable(economy, cause):
    assert not doubted(
        lambda: mfg.risk_effect(economy), f"unreliable, as {cause} .*Use solve", mfg.ConvergenceError
    ).reliable


@pytest.mark.slow
def test_the_effect_does_not_depend_on_the_unit_of_time_or_see_a_floor_out_of_reach():
    k, sigma = 12, 0.005 / 12**1.5
    flows = {"rho": 0.05 / k, "slope": 0.2 / k**2, "eta": 0.6 / k, "switching_rates": (0.4 / k, 0.4 / k)}
    monthly = mfg.Hank(floor=0, debt=2 * k, a_max=20 * k, sigma_monetary=sigma, sigma_patience=sigma, **flows)
    assert k * quiet_effect(monthly)["inflation"] == pytest.approx(risky.SHIFTS["volatile_hank"][1], rel=0.02)


@pytest.mark.slow
def test_the_effect_of_a_faint_shock_is_in_proportion_to_its_variance():
    faint, usual = (quiet_effect(mfg.Huggett(sigma=sigma))["r"] / sigma**2 for sigma in (1e-6, 0.01))
    assert faint == pytest.approx(usual, rel=0.01)


@pytest.mark.extended
@pytest.mark.parametrize("name", risky.SHIFTS)
def test_the_network_has_the_effect_of_risk_and_knows_its_error(name):
    solution, (result, right) = solved(risky.CASES[name]), risky.SHIFTS[name]
    shift = solution.steady_state()[result] - mfg.stationary_equilibrium(solution.economy)[result]
    trusted = 0.05 if name == "frequent_floor" else 0.02
    assert shift == pytest.approx(right, rel=max(trusted, 0.03))
    assert 3 * solution.accuracy.errors["at_rest"][result] > abs(shift - right) - trusted * abs(right)


@pytest.mark.extended
@pytest.mark.parametrize("name", risky.TRAPS)
def test_a_trap_meets_its_conditions_and_the_independent_answer(name):
    trap, (output, inflation) = risky.Trap(solved(risky.CASES[name])), risky.TRAPS[name]
    assert max(trap.misses().values()) < 0.003
    assert trap.at("Y", 1) - 1 == pytest.approx(output - 1, rel=0.03)
    assert trap.at("inflation", 1) == pytest.approx(inflation, rel=0.03)


@pytest.mark.slow
def test_the_verdict_takes_the_effect_of_a_quick_shock_in_the_limit_of_short_steps():
    economy = published.CountercyclicalRisk()
    yardstick = Yardstick(*stationary(economy))
    rough = Risk(yardstick.linear, growth=GROWTH).results()["K"]
    right = Risk(yardstick.linear, pieces=8, growth=GROWTH).results()["K"]
    assert yardstick.risk["K"] == pytest.approx(right, rel=0.03) and rough > 1.1 * right
