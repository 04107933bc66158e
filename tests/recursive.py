"""Economies with recursive utility."""

from dataclasses import dataclass

import tensorflow as tf

import mfgsolve as mfg


def consumption(economy, dv, x):
    equivalent = mfg.certainty_equivalent(x.value, economy.gamma)
    return equivalent * (economy.rho * equivalent**-economy.gamma / dv.a) ** economy.eis


@dataclass(frozen=True)
class Capital(mfg.KrusellSmith):
    gamma: float = 5.0
    eis: float = 1.5
    kappa: float = 0.0

    def payoff(self, c, x, z, q):
        return mfg.epstein_zin(c, x.value, self.rho, self.gamma, self.eis)

    def control(self, dv, x, z, q):
        return consumption(self, dv, x)

    def shape(self):
        return {}


@dataclass(frozen=True)
class Bonds(mfg.Huggett):
    gamma: float = 4.0
    eis: float = 1.0

    def payoff(self, c, x, z, q):
        return mfg.epstein_zin(c, x.value, self.rho, self.gamma, self.eis)

    def control(self, dv, x, z, q):
        return consumption(self, dv, x)


@dataclass(frozen=True)
class Merton(mfg.Economy):
    """An investor with a safe wage, which is worth wage / r. The controls are consumption and the risky holding."""

    rho: float = 0.04
    gamma: float = 4.0
    eis: float = 1.5
    r: float = 0.02
    premium: float = 0.05
    sigma: float = 0.18
    wage: float = 0.02

    def states(self):
        return [mfg.State("a", -0.9, 3000.0, lower="limit", upper="limit")]

    def payoff(self, c, x, z, q):
        return mfg.epstein_zin(c[0], x.value, self.rho, self.gamma, self.eis)

    def drift(self, c, x, z, q):
        return self.wage + self.r * x.a + self.premium * c[1] - c[0]

    def volatility(self, c, x, z, q):
        return self.sigma * c[1]

    def control(self, dv, x, z, q):
        wanted = -self.premium * dv.a / (self.sigma**2 * dv.second.a)
        return consumption(self, dv, x), tf.clip_by_value(wanted, 0.0, 2 * (x.a + 0.9))


@dataclass(frozen=True)
class WangWangYang(mfg.Economy):
    """Wealth a and consumption are over an income that follows a geometric Brownian motion."""

    rho: float = 0.04
    gamma: float = 3.0
    eis: float = 1.1
    r: float = 0.035
    mu: float = 0.015
    sigma: float = 0.1

    def states(self):
        return [mfg.State("a", 0.0, 2000.0, lower="limit", upper="limit")]

    def payoff(self, c, x, z, q):
        growth = (1 - self.gamma) * (self.mu - self.gamma * self.sigma**2 / 2)
        return mfg.epstein_zin(c, x.value, self.rho, self.gamma, self.eis) + growth * x.value

    def drift(self, c, x, z, q):
        return 1 + (self.r - self.mu + self.gamma * self.sigma**2) * x.a - c

    def volatility(self, c, x, z, q):
        return self.sigma * x.a

    def control(self, dv, x, z, q):
        return consumption(self, dv, x)


@dataclass(frozen=True)
class Tree(mfg.Economy):
    """Households hold a tree that pays 0.08 of output. With the right `rho` it is Krueger and Lustig's, detrended."""

    rho: float = 0.04
    gamma: float = 5.0
    eis: float = 1.0

    def states(self):
        return [mfg.State("a", 0.0, 30.0, lower="limit")]

    def discrete_states(self):
        return 2

    def switching(self, x, z, q, values):
        return x.row([[0, 0.4], [0.4, 0]])

    def variables(self):
        return [mfg.Price("r", guess=0.02)]

    def conditions(self, z, q, population):
        return {"r": q.r * population.mean(lambda x: x.a) - 0.08}

    def payoff(self, c, x, z, q):
        return mfg.epstein_zin(c, x.value, self.rho, self.gamma, self.eis)

    def drift(self, c, x, z, q):
        return 0.92 * x.pick([0.3, 1.7]) + q.r * x.a - c

    def control(self, dv, x, z, q):
        return consumption(self, dv, x)


@dataclass(frozen=True)
class HandToMouth(mfg.Economy):
    """Log consumption is the sum of two processes that revert, the agent's own and the shock. The elasticity is one."""

    rho: float = 0.1
    gamma: float = 8.0
    eta: float = 0.5
    sigma: float = 0.04

    def states(self):
        return [mfg.State("y", -0.5, 0.5)]

    def shocks(self):
        return [mfg.Shock("z", self.eta, self.sigma)]

    def payoff(self, c, x, z, q):
        return mfg.epstein_zin(tf.exp(x.y + z), x.value, self.rho, self.gamma, 1.0)

    def drift(self, c, x, z, q):
        return -self.eta * x.y

    def volatility(self, c, x, z, q):
        return 0.1

    def log_equivalent(self, level, variance):
        """That of an agent whose log consumption has this level, and this variance in a unit of time."""
        share = self.rho / (self.rho + self.eta)
        return share * level + (1 - self.gamma) * share**2 * variance / (2 * self.rho)


@dataclass(frozen=True)
class StickyWages(mfg.Hank):
    """Patience moves the aggregator's rate."""

    aversion: float = 6.0
    discount = mfg.Economy.discount

    def payoff(self, c, x, z, q):
        return mfg.epstein_zin(c, x.value, self.rho - 0.2 * z.patience, self.aversion, 1 / self.gamma)

    def control(self, dv, x, z, q):
        level = mfg.certainty_equivalent(x.value, self.aversion)
        return level * ((self.rho - 0.2 * z.patience) * level**-self.aversion / dv.a) ** (1 / self.gamma)
