"""Economies without agents, against closed forms and converged answers."""

from dataclasses import dataclass

import numpy as np
import pytest
import tensorflow as tf

import mfgsolve as mfg
from mfgsolve.agentless import solver
from tests import investors
from tests.conftest import doubted, extended
from tests.investors import ANSWERS, economy_of


@pytest.mark.parametrize("name", [extended(name) if name == "garleanu_panageas" else name for name in investors.CASES])
def test_prices_and_portfolios_are_the_known_ones(name):
    errors = investors.errors_of(name)
    assert len(errors) >= 2 and max(errors.values()) < 0.01


def test_an_intermediary_with_a_limit_on_equity_has_the_closed_form_on_both_sides_of_its_kink():
    economy, share = investors.Intermediary(), np.array([0.05, 0.2, 0.33, 0.34, 0.6])
    table = mfg.aggregate_equilibrium(economy).at(share=share)
    leverage = 1 / np.minimum((1 + economy.outside) * share, 1)
    impatience = share * economy.rho_holders + (1 - share) * economy.rho_others
    feedback = share * (leverage - 1) * (economy.rho_holders - economy.rho_others) / impatience
    assert table["price_of_risk"].to_numpy() == pytest.approx(leverage * economy.sigma / (1 + feedback), rel=1e-6)


def test_simulated_shares_have_the_ergodic_mean():
    name = "basak_cuoco_impatient"
    table = mfg.aggregate_equilibrium(economy_of(name)).simulate(300, dt=5, paths=200, seed=1).loc[100:]
    for result in ("r", "price_of_risk"):
        assert table[result].mean() == pytest.approx(ANSWERS[name]["ergodic_mean"][result], rel=0.03)


@dataclass(frozen=True)
class Claims(mfg.Economy):
    """Risk-neutral prices of a dividend that a regime sets, and of a stock that grows back after disasters."""

    rho: float = 0.05

    def shocks(self):
        return [mfg.Regime("dividend", (1.0, 2.0), (0.1, 0.3)), mfg.Disaster("fire", 0.2)]

    def variables(self):
        return [mfg.Stock("forest", 0.0, 1.0), mfg.Forward("share", guess=20.0), mfg.Price("land", guess=10.0)]

    def conditions(self, z, q, population):
        return {
            "forest": (0.3 * (1 - z.forest), {"fire": -0.5 * z.forest}),
            "share": self.rho * z.share - z.dividend,
            "land": z.forest + z.drift("land") - self.rho * z.land,
        }

    def aggregates(self, z, q, population):
        return {"loss": z.land - z.after("land", "fire")}


def test_regimes_and_disasters_move_prices_and_stocks():
    found = mfg.aggregate_equilibrium(Claims())
    table, slope = found.at(dividend=[1.0, 2.0], forest=0.6), 1 / (0.05 + 0.3 + 0.1)
    assert table["share"].to_numpy() == pytest.approx(np.linalg.solve([[0.15, -0.1], [-0.3, 0.35]], [1, 2]))
    assert table["land"].to_numpy() == pytest.approx(slope * (0.6 + 0.3 / 0.05))
    assert table["loss"].to_numpy() == pytest.approx(slope * 0.3)
    assert found.steady_state()[["dividend", "forest"]].tolist() == pytest.approx([1.0, 1.0])
    means = found.simulate(60, dt=2, paths=300).loc[20:].mean()
    assert means[["dividend", "forest"]].tolist() == pytest.approx([1.25, 0.75], rel=0.03)
    with pytest.raises(mfg.ParameterError, match=r"forest=\[1.5\]: stay within \[0, 1\]"):
        found.at(forest=1.5)
    with pytest.raises(mfg.ParameterError, match="give one of"):
        found.at(dividend=1.5)


@dataclass(frozen=True)
class Fisher(mfg.Economy):
    rho: float = 0.05
    taylor: float = 1.5

    def shocks(self):
        return [mfg.Shock("m", 0.5, 0.01)]

    def variables(self):
        return [mfg.Forward("inflation")]

    def conditions(self, z, q, population):
        return {"inflation": (self.taylor - 1) * z.inflation + z.m}


@pytest.mark.parametrize(
    "economy", [economy_of("iid_recursive", rho=0.004), economy_of("long_run_risk", rho=0.012), Fisher(taylor=0.8)]
)
def test_an_economy_without_one_finite_price_is_refused_by_name(economy):
    with pytest.raises(mfg.EconomyError, match=r"no finite price.*(price_dividend|utility|inflation) does not settle"):
        mfg.aggregate_equilibrium(economy)


def test_a_range_that_is_too_short_fails_its_check():
    with pytest.raises(mfg.ConvergenceError, match="Widen that range") as caught:
        mfg.aggregate_equilibrium(economy_of("wachter", highest=0.12))
    assert "range_gap" in [each.name for each in caught.value.solution.accuracy.failures]


def test_a_reading_beside_an_end_is_refused_though_the_economy_passes():
    found = mfg.aggregate_equilibrium(economy_of("wachter"))
    doubted(lambda: found.at(rate=0.79), "may be off by")


def test_too_few_nodes_fail_their_check(monkeypatch):
    monkeypatch.setattr(solver, "COUNTS", (3, 4))
    with pytest.raises(mfg.ConvergenceError) as caught:
        mfg.aggregate_equilibrium(economy_of("two_types_crra"))
    assert "lattice_gap" in [each.name for each in caught.value.solution.accuracy.failures]


def test_mistakes_are_named():
    class Leaving(Claims):
        def conditions(self, z, q, population):
            return super().conditions(z, q, population) | {"forest": 0.3 * (2 - z.forest)}

    class Misspelt(Fisher):
        def aggregates(self, z, q, population):
            return {"risk": z.loading("inflation", "n")}

    class Undefined(Fisher):
        def conditions(self, z, q, population):
            return {"inflation": tf.math.log(z.inflation)}

    for economy, message in (
        (Leaving(), "forest drifts out of its range at 1"),
        (Misspelt(), "'n' is unknown"),
        (Undefined(), "NaN or infinite at the guesses"),
        (mfg.KrusellSmith(), r"has agents. Use solve"),
    ):
        with pytest.raises(ValueError, match=message):
            mfg.aggregate_equilibrium(economy)
    with pytest.raises(mfg.EconomyError, match="aggregate_equilibrium"):
        mfg.solve(Fisher())
