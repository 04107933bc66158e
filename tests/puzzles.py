"""Economies whose answers surprise, with those of twins in discrete time from `scripts/benchmark twins`."""

from dataclasses import dataclass

import numpy as np
import tensorflow as tf

import mfgsolve as mfg


@dataclass(frozen=True)
class LongNominalDebt(mfg.Economy):
    """Sticky wages, and nominal bonds whose coupons decay. A household's state is the real coupon that it owns."""

    rho: float = 0.018
    gamma: float = 2.0
    decay: float = 0.05
    issued: float = 0.308
    slope: float = 0.02
    taylor: float = 1.5

    @property
    def skills(self):
        levels = np.exp(mfg.rouwenhorst(0.966, 0.5, 7)[0])
        return levels / np.average(levels, weights=[1, 6, 15, 20, 15, 6, 1])

    def states(self):
        return [mfg.State("coupon", 0.0, 10.0, lower="limit")]

    def discrete_states(self):
        return 7

    def switching(self, x, z, q, values):
        return x.row(mfg.rouwenhorst(0.966, 0.5, 7)[1])

    def shocks(self):
        return [mfg.Shock.from_ar1("monetary", 0.61, 0.0025)]

    def variables(self):
        looking = [mfg.Forward("bond", guess=18.0), mfg.Forward("inflation")]
        return [mfg.Price("Y", guess=1.0), *looking, mfg.Constant("r_star", guess=0.005)]

    def prices(self, z, population):
        new_debt = (self.decay + z.inflation) * z.bond * self.issued
        return {"i": z.r_star + self.taylor * z.inflation + z.monetary, "wage": z.Y - self.issued + new_debt}

    def conditions(self, z, q, population):
        return {
            "Y": population.mean(lambda x: x.coupon) - self.issued,
            "bond": (q.i + self.decay) * q.bond - 1,
            "inflation": self.rho * q.inflation - self.slope * (q.Y ** (self.gamma + 1) - 1),
            "r_star": q.inflation,
        }

    def payoff(self, c, x, z, q):
        return mfg.crra(c, self.gamma)

    def drift(self, c, x, z, q):
        saving = q.wage * x.pick(self.skills) + x.coupon - c
        return saving / q.bond - (self.decay + q.inflation) * x.coupon

    def control(self, dv, x, z, q):
        return (q.bond / dv.coupon) ** (1 / self.gamma)


@dataclass(frozen=True)
class SpreadHuggett(mfg.Economy):
    """Bonds in zero supply, on which borrowers pay a spread that the shock moves."""

    rho: float = 0.05
    gamma: float = 2.0
    a_min: float = -2.0
    spread: float = 0.03
    endowment = (0.7, 1.3)
    rates = np.array([[0, 0.3], [0.3, 0]])

    def states(self):
        return [mfg.State("a", self.a_min, 10.0, lower="limit")]

    def discrete_states(self):
        return 2

    def switching(self, x, z, q, values):
        return x.row(self.rates)

    def shocks(self):
        return [mfg.Shock("credit", 0.5, 0.2)]

    def variables(self):
        return [mfg.Price("r", guess=0.01)]

    def conditions(self, z, q, population):
        return {"r": population.mean(lambda x: x.a)}

    def payoff(self, c, x, z, q):
        return mfg.crra(c, self.gamma)

    def drift(self, c, x, z, q):
        return x.pick(self.endowment) + q.r * x.a - self.spread * tf.exp(z.credit) * tf.nn.relu(-x.a) - c

    def control(self, dv, x, z, q):
        return dv.a ** (-1 / self.gamma)

    def aggregates(self, z, q, population):
        return {"loans": population.mean(lambda x: tf.nn.relu(-x.a))}


#: The rates at which the free cycle of `LongNominalDebt` grows as periods vanish, by the rule's coefficient.
CYCLE_GROWTH = {1.5: -0.0093, 3.0: -0.0037}
#: The change in loans two years after a shock to the spread, over its size, by that size. It is good to about 1.5e-4.
LOANS = {0.2: 1.0e-4, 0.02: -4.7e-4, -0.02: -4.4e-4}
#: The rate and the debt of `GuerrieriLorenzoni`, in that limit. With a quarter the debt is 0.301, as in the source.
CREDIT = {"r": 0.006204, "debt": 0.2827}
