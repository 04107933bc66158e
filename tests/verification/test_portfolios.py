"""The verdict rejects portfolios that are wrong, though their network meets its own equations."""

import collections

import pytest
import tensorflow as tf

import mfgsolve as mfg
from mfgsolve.equations import compilation
from mfgsolve.master_equation.common_risk import Agents, CommonRisk
from tests.conftest import attempt, extended, solved

GROWING = mfg.StockMarket(gamma=4.0, participation=0.5)
CYCLING = mfg.StockMarket(participation=0.5, sigma=0.0, sigma_cycle=0.02)


def without_hedging(monkeypatch):
    margins = Agents.margins

    def myopic(self, around):
        found = margins(self, around)
        return found._replace(loadings=0 * found.loadings)

    monkeypatch.setattr(Agents, "margins", myopic)


def without_moving_wealth(monkeypatch):
    risk = CommonRisk._code_risk
    monkeypatch.setattr(CommonRisk, "_code_risk", lambda *given: tf.nest.map_structure(tf.zeros_like, risk(*given)))


@pytest.mark.slow
@pytest.mark.parametrize(("mistake", "economy"), [extended(without_hedging, CYCLING), (without_moving_wealth, GROWING)])
def test_a_solution_with_a_mistake_in_its_portfolios_is_rejected(mistake, economy, monkeypatch):
    monkeypatch.setattr(compilation, "_GRAPHS", collections.OrderedDict())
    mistake(monkeypatch)
    wrong = attempt(economy, training=mfg.Training(steps=40))
    assert wrong.history["loss"].iloc[-1] < 1e-5
    failed = {each.name for each in wrong.accuracy.failures}
    assert "pricing_error" in failed and ("exposure_gap" in failed) == (mistake is without_moving_wealth)


@pytest.mark.extended
@pytest.mark.parametrize("economy", [GROWING, CYCLING])
def test_the_same_economies_pass_without_one(economy):
    assert solved(economy).accuracy["pricing_error"] < 1e-3


@pytest.mark.extended
def test_a_market_that_cannot_clear_is_refused():
    tight = attempt(mfg.StockMarket(participation=0.5, leverage=2.05), training=mfg.Training(steps=40))
    assert "Widen the bounds" in {each.name: each.advice for each in tight.accuracy.failures}["position_market"]
