"""The two-equation New Keynesian model with a floor, and its solution on a fine grid in the one shock."""

from dataclasses import dataclass

import numpy as np
import tensorflow as tf

import mfgsolve as mfg


@dataclass(frozen=True)
class TwoEquations(mfg.Economy):
    """The natural rate is r_star + z. The agents are bystanders, whom every economy needs."""

    rho: float = 0.05
    r_star: float = 0.015
    slope: float = 0.1
    taylor: float = 1.5
    eta: float = 0.8
    sigma: float = 0.015
    floor: float = 0.0

    def discrete_states(self):
        return 2

    def shocks(self):
        return [mfg.Shock("z", self.eta, self.sigma)]

    def variables(self):
        return [mfg.Forward("gap"), mfg.Forward("inflation")]

    def prices(self, z, population):
        return {"i": tf.maximum(self.r_star + z.z + self.taylor * z.inflation, self.floor)}

    def conditions(self, z, q, population):
        return {
            "gap": q.i - z.inflation - self.r_star - z.z + 0.1 * z.gap,
            "inflation": self.rho * z.inflation - self.slope * z.gap,
        }

    def payoff(self, c, x, z, q):
        return x.pick([0.5, 1.5]) * (1 + z.gap)

    def switching(self, x, z, q, values):
        return 0.5

    def on_a_grid(self, nodes=601):
        """Return z, the gap and inflation, by Newton's method with central differences over six deviations."""
        z = np.linspace(-6, 6, nodes) * self.sigma / np.sqrt(2 * self.eta)
        h, one = z[1] - z[0], np.eye(nodes)
        drift = -self.eta * z[:, None] * np.gradient(one, h, axis=0)
        generator = drift + np.pad(self.sigma**2 / 2 * np.diff(one, 2, axis=0) / h**2, [(1, 1), (0, 0)])
        inflation = np.zeros(nodes)
        for _ in range(50):
            free = self.r_star + z + self.taylor * inflation > self.floor
            system = np.block(
                [
                    [generator - 0.1 * one, np.diag(1 - self.taylor * free)],
                    [self.slope * one, generator - self.rho * one],
                ]
            )
            gap, inflation = np.split(
                np.linalg.solve(system, np.append((self.floor - self.r_star - z) * ~free, 0 * z)), 2
            )
            if np.array_equal(free, self.r_star + z + self.taylor * inflation > self.floor):
                return z, gap, inflation
        raise RuntimeError("the floor did not settle")
