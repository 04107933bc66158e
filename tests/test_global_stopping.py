"""Networks for economies with stops, against closed forms and finite differences."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import mfgsolve as mfg
from tests.conftest import solved
from tests.stoppers import Leland, TwoGaps, menu_band, response_gaps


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


@pytest.mark.extended
def test_lelands_threshold():
    economy = Leland(failure=0.02)
    assert solved(economy).thresholds()["threshold"].tolist() == pytest.approx([economy.threshold()], rel=1e-2)


@pytest.mark.parametrize(
    ("economy", "options", "cause"),
    [
        (TwoGaps(), {}, "two continuous states"),
        (mfg.Hopenhayn(), {}, "a condition sets 'entry'"),
        (mfg.MenuCosts(), {"approximation": "projection"}, "Projection"),
        (mfg.MenuCosts(), {"network": mfg.MLP(form="plain")}, "plain"),
    ],
)
def test_what_solve_cannot_take_is_refused_at_once(economy, options, cause):
    with pytest.raises(mfg.EconomyError, match=f"{cause}.* does not take stops"):
        mfg.solve(economy, **options)
