"""Chains and shocks that stand for processes in discrete time."""

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from scipy import linalg

import mfgsolve as mfg
from mfgsolve.classical.economy_checks import check_primitives
from mfgsolve.economies.chains import ergodic_shares


def over(rates, time):
    return linalg.expm(time * (rates - np.diag(rates.sum(1))))


@pytest.mark.parametrize("chain", [mfg.rouwenhorst, mfg.tauchen])
@pytest.mark.parametrize(("persistence", "count", "period"), [(0.966, 7, 1.0), (0.3, 3, 0.25), (0.999, 70, 1 / 12)])
def test_a_chain_has_the_deviation_and_the_persistence(chain, persistence, count, period):
    levels, rates = chain(persistence, 0.5, count, period)
    assert ergodic_shares(rates) @ levels**2 == pytest.approx(0.25) and rates.min() == 0
    assert over(rates, period) @ levels == pytest.approx(persistence * levels, abs=1e-9)


def test_rouwenhorst_gives_his_matrix():
    stay, move = 0.9, 0.1
    first = [stay**2, 2 * stay * move, move**2]
    matrix = [first, [stay * move, stay**2 + move**2, stay * move], first[::-1]]
    assert over(mfg.rouwenhorst(0.8, 1.0, 3)[1], 1.0) == pytest.approx(np.array(matrix))


def test_a_shock_has_the_moments_of_its_autoregression():
    shock = mfg.Shock.from_ar1("z", 0.8, 0.0006, period=0.25, mean=1.0)
    assert np.exp(-shock.reversion / 4) == pytest.approx(0.8)
    assert shock.volatility / (2 * shock.reversion) ** 0.5 == pytest.approx(0.001)
    assert shock.bounds() == pytest.approx((0.996, 1.004))
    assert mfg.Shock.from_ar1("z", 0.8, 0.0).half_range() == 0.01


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mfg.rouwenhorst(1.0, 0.5, 7), "persistence.*below 1"),
        (lambda: mfg.rouwenhorst(0.9, 0.5, 1), "count"),
        (lambda: mfg.tauchen(0.9, 0.0, 7), "deviation"),
        (lambda: mfg.tauchen(0.9, 0.5, 4), "width.*below 3"),
        (lambda: mfg.Shock.from_ar1("z", -0.2, 0.01), "persistence.*above 0"),
        (lambda: mfg.Shock.from_ar1("z", 0.9, 0.01, period=0), "period"),
        (lambda: mfg.nearest_rates([[0.5, 0.1], [0.5, 0.9]]), "transpose"),
        (lambda: mfg.rates_from_probabilities([[0.1, 0.9], [0.8, 0.2]]), "nearest_rates"),
    ],
)
def test_bad_processes_are_refused(call, message):
    with pytest.raises(mfg.ParameterError, match=message):
        call()


def test_the_nearest_rates_are_the_exact_ones_if_there_are_any():
    rates = np.array([[0, 0.8, 0], [0.2, 0, 0.6], [0.1, 0.4, 0]])
    table = pd.DataFrame(over(rates, 0.5), list("abc"), list("abc"))
    found, distance = mfg.nearest_rates(table[list("cab")], period=0.5)
    assert found.loc[list("abc"), list("abc")].to_numpy() == pytest.approx(rates, abs=1e-6) and distance < 1e-8


def test_agents_who_switch_more_often_than_not_can_at_best_forget_their_state():
    rates, distance = mfg.nearest_rates([[0.1, 0.9], [0.7, 0.3]])
    assert over(rates, 1.0) == pytest.approx(np.array([[0.4, 0.6]] * 2), abs=1e-4)
    assert distance == pytest.approx(0.3, abs=1e-4)


def test_a_shock_of_an_autoregression_may_have_a_parameter_that_a_solution_spans():
    class Calibrated(mfg.KrusellSmith):
        def shocks(self):
            return [mfg.Shock.from_ar1("z", self.eta, self.sigma, width=0.05)]

    primitives = check_primitives(Calibrated(), ["eta", "sigma"]).primitives
    drift, volatility = primitives.shock_motion(tf.constant([[[0.01, 0.8, 0.006]]], tf.float64))
    assert (drift.numpy().item(), volatility.numpy().item()) == pytest.approx(
        (0.01 * np.log(0.8), 0.01 * (-2 * np.log(0.8)) ** 0.5)
    )
