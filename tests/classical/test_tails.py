"""Pareto tails are held to the stated error, or refused."""

from dataclasses import dataclass

import numpy as np
import pytest

import mfgsolve as mfg


@dataclass(frozen=True)
class Gibrat(mfg.Economy):
    """Revenue grows in proportion, less a cost of one. Firms die at a constant rate, and are born at 1.5."""

    growth: float = 0.02
    dying: float = 0.1
    risk: float = 0.2
    rho: float = 0.02

    def states(self):
        return [mfg.State("d", 0.05, 20.0)]

    def payoff(self, c, x, z, q):
        return x.d - 1

    def drift(self, c, x, z, q):
        return self.growth * x.d

    def volatility(self, c, x, z, q):
        return self.risk * x.d

    def death(self, x, z, q):
        return self.dying

    def birth(self, x, z, q):
        return 1.5


class Quitting(Gibrat):
    def stopping(self, x, z, q):
        return [mfg.Stop(0.0)]


@pytest.mark.parametrize("dying", [0.07, 0.1, 0.2])
def test_the_mean_of_a_long_tail_is_within_its_stated_error(dying):
    rest = mfg.stationary_equilibrium(Gibrat(dying=dying))
    assert abs(rest["mean_d"] / (1.5 * dying / (dying - 0.02)) - 1) < rest.error < 2e-3
    assert rest.value(2.0) == pytest.approx(2 / dying - 1 / (dying + 0.02), rel=2e-3)


def test_a_growing_firm_quits_where_smooth_pasting_says():
    rate, variance = 0.12, 0.04
    power = np.sqrt(2 * rate / variance)  # the log of revenue has no drift
    found = mfg.stationary_equilibrium(Quitting()).thresholds().threshold[0]
    assert found == pytest.approx(power / (1 + power) * (rate - 0.02) / rate, rel=2e-3)


@pytest.mark.parametrize(
    ("economy", "message"),
    [
        (Gibrat(0.05, 0.06), "tail of d is too long"),
        (Quitting(0.05, 0.06), "tail of d is too long"),
        (Quitting(0.0, 0.0, 0.25, 0.05), "pile up.*mean is infinite"),
    ],
)
def test_a_tail_that_no_grid_holds_is_refused(economy, message):
    with pytest.raises(mfg.ParameterError, match=message):
        mfg.stationary_equilibrium(economy)
