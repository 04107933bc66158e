"""Economies written only against the public interface, each with an independent answer."""

from dataclasses import dataclass

import numpy as np
import tensorflow as tf

import mfgsolve as mfg


@dataclass(frozen=True)
class LinearQuadratic(mfg.Economy):
    """Agents steer x towards a mix of the shock and the crowd's mean. The shock is common noise in their drift."""

    rho: float = 0.1
    pull: float = 0.3
    herd: float = 0.4
    weight: float = 1.0
    noise: float = 0.3
    exposure: float = 0.5
    eta: float = 0.5
    sigma: float = 0.1

    def states(self):
        return [mfg.State("x", -2.0, 2.0)]

    def shocks(self):
        return [mfg.Shock("z", self.eta, self.sigma)]

    def prices(self, z, population):
        return {"m": population.mean(lambda x: x.x)}

    def payoff(self, c, x, z, q):
        return -0.5 * c**2 - 0.5 * self.weight * (x.x - self.herd * q.m - z) ** 2

    def drift(self, c, x, z, q):
        return c - self.pull * x.x + self.exposure * z

    def volatility(self, c, x, z, q):
        return self.noise

    def control(self, dv, x, z, q):
        return dv.x

    def riccati(self):
        """Return (a, b, c) of the exact policy a x + b m + c z."""
        k = self.rho + 2 * self.pull
        a = (k - np.sqrt(k**2 + 4 * self.weight)) / 2
        total = (k - np.sqrt(k**2 + 4 * self.weight * (1 - self.herd))) / 2
        return a, total - a, (self.weight + self.exposure * total) / (self.rho + self.pull + self.eta - total)


@dataclass(frozen=True)
class DiffusingIncome(mfg.Economy):
    """Krusell-Smith with labour that follows a reflected Ornstein-Uhlenbeck process around one."""

    alpha: float = 1 / 3
    delta: float = 0.1
    gamma: float = 2.1
    rho: float = 0.05
    theta: float = 0.5
    spread: float = 0.35
    kappa: float = 3.0

    def states(self):
        income = mfg.State("y", 0.4, 1.6, lower="reflecting", upper="reflecting")
        return [mfg.State("a", 0.0, 20.0, lower="limit"), income]

    def shocks(self):
        return [mfg.Shock("z", 0.5, 0.01)]

    def prices(self, z, population):
        capital = population.mean(lambda x: x.a)
        output = tf.exp(z) * capital**self.alpha
        return {"r": self.alpha * output / capital - self.delta, "w": (1 - self.alpha) * output}

    def payoff(self, c, x, z, q):
        return mfg.crra(c, self.gamma) - 0.5 * self.kappa * tf.nn.relu(1 - x.a) ** 2

    def drift(self, c, x, z, q):
        return q.w * x.y + q.r * x.a - c, self.theta * (1 - x.y)

    def volatility(self, c, x, z, q):
        return 0.0, self.spread

    def control(self, dv, x, z, q):
        return dv.a ** (-1 / self.gamma)

    def aggregates(self, z, q, population):
        return {"K": population.mean(lambda x: x.a)}


@dataclass(frozen=True)
class Dispersion(mfg.Economy):
    """Firms build a stock that disasters cut. Its price falls with the mean stock and with its variance."""

    rho: float = 0.05
    wear: float = 0.15
    hazard: float = 0.3
    loss: float = 0.3

    def states(self):
        return [mfg.State("k", 0.1, 4.0)]

    def shocks(self):
        return [mfg.Shock("demand", 0.4, 0.02), mfg.Shock("risk", 0.8, 0.08)]

    def prices(self, z, population):
        mean = population.mean(lambda x: x.k)
        variance = population.mean(lambda x: x.k**2) - mean**2
        return {"p": tf.exp(z.demand - 0.5 * variance) / tf.sqrt(mean), "variance": variance}

    def payoff(self, c, x, z, q):
        return q.p * (x.k - 0.1 * x.k**2) - 2 * c**2

    def drift(self, c, x, z, q):
        return c - self.wear * x.k

    def jumps(self, x, z, q):
        return [mfg.Jump(self.hazard * tf.exp(z.risk), 0.1 + (1 - self.loss) * (x.k - 0.1))]

    def control(self, dv, x, z, q):
        return dv.k / 4

    def aggregates(self, z, q, population):
        return {"K": population.mean(lambda x: x.k)}


@dataclass(frozen=True)
class NoFirstOrderCondition(mfg.KrusellSmith):
    """Krusell-Smith, with consumption left to the root finder."""

    def control(self, dv, x, z, q):
        return None

    def control_bounds(self, x, z, q):
        return 1e-3, 50.0


@dataclass(frozen=True)
class ElasticLabor(mfg.KrusellSmith):
    """Two controls, and a wage that depends on the hours that it induces, with a limit that binds."""

    kappa: float = 0.0

    def prices(self, z, population):
        hours = population.mean(lambda x: x.pick(self.labor) * x.control[1])
        intensity = population.mean(lambda x: x.a) / hours
        output = tf.exp(z) * intensity**self.alpha
        return {"r": self.alpha * output / intensity - self.delta, "w": (1 - self.alpha) * output}

    def payoff(self, c, x, z, q):
        return mfg.crra(c[0], self.gamma) - c[1] ** 3 / 3

    def drift(self, c, x, z, q):
        return q.w * x.pick(self.labor) * c[1] + q.r * x.a - c[0]

    def control(self, dv, x, z, q):
        return dv.a ** (-1 / self.gamma), tf.sqrt(dv.a * q.w * x.pick(self.labor))

    def aggregates(self, z, q, population):
        return {"K": population.mean(lambda x: x.a)}

    def shape(self):
        return {"a": -1}


@dataclass(frozen=True)
class RiskyEffort(mfg.Economy):
    """Volatility depends on the state and the control, switching on x and z, and z is a square-root process."""

    rho: float = 0.1

    def states(self):
        return [mfg.State("x", -2.0, 2.0)]

    def discrete_states(self):
        return ["calm", "busy"]

    def shocks(self):
        return [mfg.Shock("z", lambda z: 0.5 * (1 - z), lambda z: 0.05 * tf.sqrt(z), mean=1.0, width=0.2)]

    def prices(self, z, population):
        return {"m": population.mean(lambda x: x.x)}

    def payoff(self, c, x, z, q):
        return -0.5 * c**2 - 0.5 * (x.x - 0.3 * q.m - z * x.pick([-0.3, 0.5])) ** 2

    def drift(self, c, x, z, q):
        return c - 0.3 * x.x

    def volatility(self, c, x, z, q):
        return tf.sqrt(0.05 + 0.01 * x.x**2 + 0.04 * c**2)

    def switching(self, x, z, q, values):
        return 0.5 * z * tf.sigmoid(x.x * x.pick([1.0, -1.0]))

    def control(self, dv, x, z, q):
        return dv.x / (1 - 0.04 * dv.second.x)


class Walled(LinearQuadratic):
    """The controlled state is reflected at both ends."""

    def states(self):
        return [mfg.State("x", -1.0, 1.0, lower="reflecting", upper="reflecting")]
