"""Economies at their published sizes, with the figures that others found for them.

The incomes, the Krusell-Smith economy and the HANK are those of Auclert, Bardóczy, Rognlie and Straub (2021), in
quarters. Their figures are from sequence-jacobian, extrapolated from periods of a half and a quarter.
"""

from dataclasses import dataclass

import numpy as np
import tensorflow as tf

import mfgsolve as mfg
from tests import gallery, risky
from tests.references import gap, gap_to_peak


def ar1(name, persistence, innovation, **options):
    rate = -np.log(persistence)
    return mfg.Shock(name, rate, innovation * (2 * rate / (1 - persistence**2)) ** 0.5, **options)


@dataclass(frozen=True)
class Skilled(gallery.Savers):
    """Savers with a Rouwenhorst chain of `count` skills."""

    gamma: float = 1.0
    a_max: float = 200.0
    count: int = 7

    def discrete_states(self):
        return self.count

    def skill(self, x):
        return x.pick(gallery.rouwenhorst(self.count)[0])

    def switching(self, x, z, q, values):
        return x.row(gallery.rouwenhorst(self.count)[1])


@dataclass(frozen=True)
class SequenceKrusellSmith(Skilled):
    alpha: float = 0.11
    delta: float = 0.025
    rho: float = 0.01821

    def shocks(self):
        return [ar1("z", 0.8, 0.01)]

    def prices(self, z, population):
        # Output is one where the interest rate is one percent.
        level = -self.alpha * np.log(self.alpha / (0.01 + self.delta))
        return self.factor_prices(level + self.productivity(z), population.mean(gallery.wealth), 1.0)

    def productivity(self, z):
        return z

    def earnings(self, x, z, q):
        return q.w * self.skill(x)


@dataclass(frozen=True)
class CountercyclicalRisk(SequenceKrusellSmith):
    """Skills fan out in a slump."""

    def share(self, x, z):
        return self.skill(x) ** (1 - 5 * z)

    def prices(self, z, population):
        return super().prices(z, population) | {"shares": population.mean(lambda x: self.share(x, z))}

    def earnings(self, x, z, q):
        return q.w * self.share(x, z) / q.shares


@dataclass(frozen=True)
class CapitalDisasters(SequenceKrusellSmith):
    """Once in fifty years, capital wears out five points faster for about two quarters."""

    def shocks(self):
        return [*super().shocks(), mfg.Regime("wear", (0.0, 0.05), (0.005, 0.5))]

    def productivity(self, z):
        return z.z

    def prices(self, z, population):
        usual = super().prices(z, population)
        return usual | {"r": usual["r"] - z.wear}


@dataclass(frozen=True)
class DenHaanJuddJuillard(gallery.Savers):
    """Model B of Den Haan, Judd and Juillard (2010), whose unemployment follows the regime with a lag."""

    delta: float = 0.025
    gamma: float = 1.0
    rho: float = 1 / 0.99 - 1
    a_max: float = 250.0

    def shocks(self):
        return [mfg.Regime("z", (-0.01, 0.01), mfg.rates_from_probabilities(np.array([[7, 1], [1, 7]]) / 8))]

    def switching(self, x, z, q, values):
        slump, boom = (
            x.row(mfg.rates_from_probabilities([[1 - finding, finding], [layoff, 1 - layoff]]))
            for finding, layoff in ((0.4, 0.4 / 9), (2 / 3, 1 / 36))
        )
        return (slump + boom) / 2 + 50 * z * (boom - slump)

    def prices(self, z, population):
        working = population.mean(lambda x: x.state)
        prices = self.factor_prices(tf.math.log1p(z), population.mean(gallery.wealth), working / 0.9)
        return prices | {"net": 1 / 0.9 - 0.15 * (1 / working - 1)}

    def earnings(self, x, z, q):
        return q.w * x.pick([0.15, q.net])


@dataclass(frozen=True)
class SequenceHank(Skilled):
    """Their one-asset HANK, with patience and a floor added, and no growth of output in the Phillips curve."""

    gamma: float = 2.0
    rho: float = 0.01792
    a_max: float = 150.0
    debt: float = 5.6
    floor: float = -1.0
    patience_risk: float = 0.001

    def shocks(self):
        patience = ar1("patience", 0.8, self.patience_risk, width=4 * self.patience_risk / 0.6)
        return [ar1("monetary", 0.61, 0.0025), patience]

    def variables(self):
        prices = [mfg.Price("w", guess=1 / 1.2), mfg.Price("Y", guess=1.0)]
        return [*prices, mfg.Forward("inflation"), mfg.Constant("r_star", guess=0.005)]

    def prices(self, z, population):
        nominal = tf.maximum(self.floor, z.r_star + 1.5 * z.inflation + z.monetary)
        real, profits = nominal - z.inflation, (1 - z.w - 30 * z.inflation**2) * z.Y
        return {"i": nominal, "r": real, "transfer": profits - real * self.debt}

    def conditions(self, z, q, population):
        labour = population.mean(lambda x: self.skill(x) * x.control[1])
        phillips = q.r * z.inflation - 0.1 * (z.w - 1 / 1.2)
        bonds = population.mean(gallery.wealth) - self.debt
        return {"w": bonds, "Y": z.Y - labour, "inflation": phillips, "r_star": z.inflation}

    def discount(self, x, z, q):
        return self.rho - z.patience

    def payoff(self, c, x, z, q):
        return mfg.crra(c[0], self.gamma) - 0.7864 * c[1] ** 3 / 3

    def drift(self, c, x, z, q):
        return q.r * x.a + self.skill(x) * (z.w * c[1] + q.transfer) - c[0]

    def control(self, dv, x, z, q):
        return dv.a ** (-1 / self.gamma), (self.skill(x) * z.w * dv.a / 0.7864) ** 0.5

    def aggregates(self, z, q, population):
        return {"C": population.mean(lambda x: x.control[0])}


def seven_traps(depth=0.03):
    levels, rates = gallery.rouwenhorst(7, 0.5, np.exp(-0.14))
    return risky.Traps(depth=depth, a_max=100.0, endowment=levels, switching_rates=rates)


CASES = {
    "sequence_krusell_smith": SequenceKrusellSmith(),
    "den_haan": DenHaanJuddJuillard(),
    "countercyclical_risk": CountercyclicalRisk(),
    "capital_disasters": CapitalDisasters(),
    "sequence_hank": SequenceHank(),
    "sequence_hank_floor": SequenceHank(floor=0.0),
    "seven_traps": seven_traps(),
}
#: K at rest, and its response to a unit of productivity at some quarters. They are good to 0.2%.
K, QUARTERS, RESPONSE = 3.15055, [1, 2, 4, 8, 16, 32], np.array([0.5981, 1.0213, 1.4953, 1.6314, 1.0423, 0.2677])


def krusell_smith_errors(solution):
    """The gaps of `SequenceKrusellSmith` to those figures. That in K includes the effect of risk."""
    response = gallery.small_response(solution, "z", QUARTERS[-1])("K", QUARTERS)
    return {"K": gap(solution.steady_state()["K"], K), "response": gap_to_peak(response, RESPONSE)}


#: The responses of `SequenceHank` to a unit monetary shock in its first four quarters. They are good to 2%.
MONETARY = {"Y": [-0.5521, -0.3425, -0.2096, -0.1277], "inflation": [-0.4125, -0.2635, -0.1707, -0.1131]}


def hank_errors(solution):
    response = gallery.small_response(solution, "monetary", 4)
    return {name: gap_to_peak(response(name, [1, 2, 3, 4]), np.array(right)) for name, right in MONETARY.items()}
