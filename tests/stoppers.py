"""Economies with stops, written as a user would, and their closed forms."""

import functools
from dataclasses import dataclass

import numpy as np
import tensorflow as tf
from scipy import optimize

import mfgsolve as mfg
from tests.references import gap_to_peak


def menu_band(economy):
    """The half width of the band of inaction, without inflation."""
    k = np.sqrt(2 * economy.rho) / economy.cost_risk
    wanted = economy.menu_cost * economy.rho / economy.curvature
    return optimize.brentq(lambda x: x**2 - 2 * x / k * np.tanh(k * x / 2) - wanted, 1e-4, 10, xtol=1e-14)


@functools.cache
def calm(economy):
    """The economy whose agents expect no further shock, over the same range of it."""

    @dataclass(frozen=True)
    class Calm(type(economy)):
        def shocks(self):
            return [mfg.Shock("z", self.eta, 0.0, width=economy.shocks()[0].half_range())]

    return Calm(**vars(economy))


def response_gaps(solution, size, names, years, dt, resolution=1.0):
    """The gaps to perfect foresight after a jump of the shock, over each result's peak."""
    economy = solution.economy
    ours, rest = solution.impulse_response(size, horizon=years, dt=dt), solution.steady_state()
    means = size * np.exp(-economy.eta * dt * (np.arange(round(3 * years / dt)) + 0.5))
    theirs = mfg.finite_difference_transition(economy, means, dt=dt, resolution=resolution)
    still = mfg.stationary_equilibrium(economy)
    count = len(ours.t) - 1
    return {name: gap_to_peak(ours[name][:count] - rest[name], theirs[name][:count] - still[name]) for name in names}


@dataclass(frozen=True)
class Leland(mfg.Economy):
    """Shareholders get a random cash flow less a coupon, until they default. A few firms fail for other reasons."""

    rho: float = 0.015
    failure: float = 0.005
    coupon: float = 0.04
    risk: float = 0.1

    def states(self):
        return [mfg.State("d", 0.005, 0.5)]

    def payoff(self, c, x, z, q):
        return x.d - self.coupon

    def drift(self, c, x, z, q):
        return z * x.d

    def volatility(self, c, x, z, q):
        return self.risk * x.d

    def death(self, x, z, q):
        return self.failure

    def birth(self, x, z, q):
        return 0.04

    def stopping(self, x, z, q):
        return [mfg.Stop(0.0)]

    def aggregates(self, z, q, population):
        return {"defaults": population.stopping()}

    def threshold(self):
        root = np.sqrt(0.25 + 2 * (self.rho + self.failure) / self.risk**2) - 0.5
        return self.coupon * root / (1 + root)


@dataclass(frozen=True)
class Calvo(mfg.MenuCosts):
    """The chance to reset a price comes at a Poisson rate."""

    chance: float = 2.0
    p_max: float = 0.5

    def stopping(self, x, z, q):
        return [mfg.Stop(-self.menu_cost, to="best", rate=self.chance)]


@dataclass(frozen=True)
class TwoGaps(mfg.MenuCosts):
    """A second state that moves, and matters for nothing."""

    def states(self):
        return [*super().states(), mfg.State("y", -1, 1, lower="reflecting", upper="reflecting")]

    def drift(self, c, x, z, q):
        return 0.0, -x.y

    def volatility(self, c, x, z, q):
        return self.cost_risk, 0.5

    def stopping(self, x, z, q):
        return [mfg.Stop(-self.menu_cost, to=("best", x.y))]


@dataclass(frozen=True)
class Diagonal(mfg.MenuCosts):
    """A firm's cost y moves its best price. Prices follow the expected change in cost, so the gap is a random walk."""

    cost_risk: float = 0.08
    other_risk: float = 0.06
    reversion: float = 1.0

    def states(self):
        return [mfg.State("p", -0.3, 0.3), mfg.State("y", -0.15, 0.15)]

    def payoff(self, c, x, z, q):
        return -self.curvature * (x.p - x.y - z) ** 2

    def drift(self, c, x, z, q):
        return -self.reversion * x.y, -self.reversion * x.y

    def volatility(self, c, x, z, q):
        return self.cost_risk, self.other_risk

    def stopping(self, x, z, q):
        return [mfg.Stop(-self.menu_cost, to=("best", x.y))]


@dataclass(frozen=True)
class Saver(mfg.Economy):
    """Log utility, a wage and a fixed interest rate."""

    rho: float = 0.05
    r: float = 0.03
    wage: float = 1.0

    def control(self, dv, x, z, q):
        return 1 / dv.a

    def payoff(self, c, x, z, q):
        return tf.math.log(c)

    def drift(self, c, x, z, q):
        return self.wage * tf.exp(z) + self.r * x.a - c

    def birth(self, x, z, q):
        return 0.0

    def aggregates(self, z, q, population):
        return {"stops": population.stopping()}


@dataclass(frozen=True)
class Default(Saver):
    """An impatient borrower runs up debt to a limit, and then defaults for a fixed value."""

    fresh_start: float = -3.7

    def states(self):
        return [mfg.State("a", -8.0, 2.0, lower="limit")]

    def stopping(self, x, z, q):
        return [mfg.Stop(self.fresh_start)]

    def duration(self):
        """The time from no debt to default, by the Euler equation and the budget."""
        rho, r, left = self.rho, self.r, self.wage - 8 * self.r
        last = optimize.brentq(lambda c: np.log(c) + left / c - 1 - rho * self.fresh_start, left, 10)

        def budget(t):
            spent = last * np.exp((rho - r) * t) * -np.expm1(-rho * t) / rho
            return spent + self.wage * np.expm1(-r * t) / r - 8 * np.exp(-r * t)

        return optimize.brentq(budget, 0.1, 200)


@dataclass(frozen=True)
class Retirement(Saver):
    """A worker who dislikes work may retire, and live on its wealth."""

    r: float = 0.06
    toil: float = 1.0

    def states(self):
        return [mfg.State("a", 0.0, 30.0, lower="limit")]

    def payoff(self, c, x, z, q):
        return tf.math.log(c) - self.toil

    def stopping(self, x, z, q):
        return [mfg.Stop(tf.math.log(self.rho * x.a + 1e-12) / self.rho + (self.r - self.rho) / self.rho**2)]

    def threshold(self):
        return self.wage / (self.rho * self.toil)

    def duration(self):
        """The time from no wealth to retirement, by the Euler equation and the budget."""
        rho, r, wealth = self.rho, self.r, self.threshold()

        def budget(t):
            spent = wealth * np.exp((rho - r) * t) * -np.expm1(-rho * t)
            return spent + self.wage * np.expm1(-r * t) / r + wealth * np.exp(-r * t)

        return optimize.brentq(budget, 0.1, 200)


class RiskyWage:
    """Gives a `Saver` a second state y, which moves the logarithm of the wage."""

    def states(self):
        return [*super().states(), mfg.State("y", -0.3, 0.3)]

    def drift(self, c, x, z, q):
        return self.wage * tf.exp(z + x.y) + self.r * x.a - c, -0.2 * x.y

    def volatility(self, c, x, z, q):
        return 0.0, 0.08

    def birth(self, x, z, q):
        return 0.0, 0.0


class RiskyDefault(RiskyWage, Default):
    def states(self):
        return [Default.states(self)[0], mfg.State("y", -0.3, 0.3, lower="reflecting", upper="reflecting")]


class RiskyRetirement(RiskyWage, Retirement):
    pass


@dataclass(frozen=True)
class Coupons(Leland):
    """The coupon is a second state, which moves at random. Only the ratio of the cash flow to it matters."""

    failure: float = 0.1
    coupon_risk: float = 0.05

    def states(self):
        return [mfg.State("d", 0.005, 0.25), mfg.State("b", 0.015, 0.1)]

    def payoff(self, c, x, z, q):
        return x.d - x.b

    def drift(self, c, x, z, q):
        return z * x.d, 0.0

    def volatility(self, c, x, z, q):
        return self.risk * x.d, self.coupon_risk * x.b

    def birth(self, x, z, q):
        return 0.045, self.coupon

    def ratio(self):
        """The ratio at which shareholders default."""
        return Leland(self.rho, self.failure, 1.0, np.hypot(self.risk, self.coupon_risk)).threshold()


@dataclass(frozen=True)
class Durables(mfg.Economy):
    """Households with total wealth w hold a durable d, which wears out and costs a fee to change."""

    rho: float = 0.05
    r: float = 0.03
    wear: float = 0.15
    fee: float = 0.05
    taste: float = 0.25

    def states(self):
        return [mfg.State("w", 0.0, 8.0, lower="limit"), mfg.State("d", 0.1, 3.0)]

    def discrete_states(self):
        return 2

    def switching(self, x, z, q, values):
        return x.row([[0, 0.5], [0.5, 0]])

    def control(self, dv, x, z, q):
        return 1 / dv.w

    def payoff(self, c, x, z, q):
        return tf.math.log(c) + self.taste * tf.math.log(x.d)

    def drift(self, c, x, z, q):
        return x.pick([0.8, 1.4]) * tf.exp(z) + self.r * (x.w - x.d) - self.wear * x.d - c, -self.wear * x.d

    def stopping(self, x, z, q):
        return [mfg.Stop(-self.fee, to=(x.w, "best"))]

    def aggregates(self, z, q, population):
        bought = population.stopping(lambda x: x.to.d - x.d)
        return {"bought": bought, "worn": self.wear * population.mean(lambda x: x.d), "rate": population.stopping()}


class Housing(Durables):
    """The upkeep of a durable costs more, the larger the stock of them."""

    def prices(self, z, population):
        return {"upkeep": self.wear * population.mean(lambda x: x.d) ** 0.5}

    def drift(self, c, x, z, q):
        return x.pick([0.8, 1.4]) * tf.exp(z) + self.r * (x.w - x.d) - q.upkeep * x.d - c, -self.wear * x.d


def durable_gaps(solution, rest):
    """The largest relative gaps in the threshold of buying and in its target, where nearly all households are.

    The threshold rises with the root of wealth, which the first cells of finite differences cannot follow.
    """
    gaps = []
    for state in (0, 1):
        ours, theirs = (each.thresholds().query(f"side == 'below' and state == {state}") for each in (solution, rest))
        theirs = theirs.query("0.01 < w < 2")
        gaps.append([abs(np.interp(theirs.w, ours.w, ours[k]) / theirs[k] - 1).max() for k in ("threshold", "target")])
    return np.max(gaps, 0)


@dataclass(frozen=True)
class Bankruptcy(Default):
    """Income is low or high. The poor go bankrupt at the limit, which clears their debt for a cost."""

    stigma: float = 3.5

    def discrete_states(self):
        return 2

    def switching(self, x, z, q, values):
        return x.row([[0, 0.3], [0.3, 0]])

    def drift(self, c, x, z, q):
        return x.pick([0.7, 1.3]) * tf.exp(z) + self.r * x.a - c

    def states(self):
        return [mfg.State("a", -4.0, 6.0, lower="limit")]

    def stopping(self, x, z, q):
        return [mfg.Stop(-x.pick([self.stigma, 3 * self.stigma]), to=0.0)]


@dataclass(frozen=True)
class Wear(mfg.Economy):
    """A durable d wears out at a known pace, and costs a rent, and a fee to change. The taste for it switches."""

    rho: float = 0.05
    wear: float = 0.15
    fee: float = 0.05
    tastes: tuple = (0.22, 0.28)
    eta: float = 0.5
    sigma: float = 0.01

    def states(self):
        return [mfg.State("d", 0.3, 3.5)]

    def shocks(self):
        return [mfg.Shock("z", self.eta, self.sigma)]

    def discrete_states(self):
        return 2

    def switching(self, x, z, q, values):
        return x.row([[0, 0.5], [0.5, 0]])

    def payoff(self, c, x, z, q):
        return x.pick(self.tastes) * tf.exp(z) * tf.math.log(x.d) - (self.rho + self.wear) * x.d

    def drift(self, c, x, z, q):
        return -self.wear * x.d

    def stopping(self, x, z, q):
        return [mfg.Stop(-self.fee, to="best")]

    def aggregates(self, z, q, population):
        return {"rate": population.stopping()}

    def band(self):
        """The lower threshold, the target and the upper threshold, if both tastes are the first."""
        taste, rho, wear = self.tastes[0], self.rho, self.wear
        power, rent = -rho / wear, rho + wear

        def value(d, weight):
            return taste * (np.log(d) - wear / rho) / rho - d + weight * d**power

        def gaps(unknowns):
            low, target, high, weight = unknowns
            slopes = [taste / rho / d - 1 + weight * power * d ** (power - 1) for d in (low, target)]
            return [*slopes, *(value(target, weight) - value(d, weight) - self.fee for d in (low, high))]

        return optimize.fsolve(gaps, [0.6 * taste / rent, 1.4 * taste / rent, 2 * taste / rent, 11.0])[:3]
