"""An industry whose firms enter and exit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from mfgsolve.economies.base import Economy
from mfgsolve.economies.helpers import yearly
from mfgsolve.economies.population import Named, Points, Population, Value
from mfgsolve.economies.spaces import Birth, Jump, Shock, State, Stop
from mfgsolve.economies.variables import Price, Variable
from mfgsolve.support import validation as check

#: Gauss's points in [-1, 1] and their odds, which stand for the entrants' uniform distribution.
POINTS, ODDS = np.polynomial.legendre.leggauss(6) / np.array([[1], [2]])


@dataclass(frozen=True)
class Hopenhayn(Economy):
    """Hopenhayn's industry. The results are Q, N, p, w, firms, entry and exit.

    A firm with the productivity s earns p exp(z) s n^alpha - w n - fixed_cost, and may exit at any time for nothing.

        ds = trend dt + risk s dB,    reflected at 0 and 1.

    Output Q and employment N set the prices p = Q^-demand and w = N^supply. Entrants are uniform on [entrant_min, 1],
    and arrive at the rate `entry`, where

        log(entry / usual_entry) = elasticity (their mean value - entry_cost).

    The population is a fixed pool of `capacity` firms, of which those that are "out" wait to enter.

    Parameters
    ----------
    eta, sigma
        Mean reversion and volatility of log TFP, z.
    capacity
        It must exceed the number of firms, and matters for nothing else.

    Examples
    --------
    >>> economy = mfg.Hopenhayn(fixed_cost=0.04)
    """

    alpha: float = 0.5
    fixed_cost: float = 0.05
    trend: float = -0.01
    risk: float = 0.01
    demand: float = 0.5
    supply: float = 0.5
    entrant_min: float = 0.7
    entry_cost: float = 0.6
    usual_entry: float = 0.1
    elasticity: float = 1000.0
    rho: float = 0.05
    eta: float = 0.5
    sigma: float = 0.01
    capacity: float = 30.0

    def validate(self) -> None:
        for name in ("alpha", "entrant_min"):
            check.fraction(name, getattr(self, name))
        for name in ("fixed_cost", "demand", "usual_entry", "elasticity", "eta", "capacity"):
            check.positive(name, getattr(self, name))
        for name in ("risk", "supply", "entry_cost", "sigma"):
            check.not_negative(name, getattr(self, name))

    @property
    def entrants(self) -> np.ndarray:
        """The levels of productivity at which firms enter."""
        return self.entrant_min + (1 - self.entrant_min) * (POINTS + 1) / 2

    def states(self) -> Sequence[State]:
        return [State("s", 0.0, 1.0, lower="reflecting", upper="reflecting")]

    def discrete_states(self) -> Sequence[str]:
        return ["out", "active"]

    def shocks(self) -> Sequence[Shock]:
        return [Shock("z", self.eta, self.sigma)]

    def variables(self) -> Sequence[Variable]:
        # Entry moves by large factors, and must stay positive.
        return [Price("log_entry", guess=np.log(self.usual_entry))]

    def prices(self, z: Named, population: Population) -> dict[str, Value]:
        power = 1 / (1 - self.alpha)
        size = self.capacity * population.mean(lambda x: x.state * (tf.exp(z.z) * x.s) ** power)
        # With u = alpha p / w, employment is size u^power and output size u^(power - 1).
        u = (self.alpha * size ** -(self.demand + self.supply)) ** (
            1 / (1 + self.demand * (power - 1) + self.supply * power)
        )
        output, labor = size * u ** (power - 1), size * u**power
        waiting = self.capacity * population.mean(lambda x: 1 - x.state)
        return {
            "Q": output,
            "N": labor,
            "p": output**-self.demand,
            "w": labor**self.supply,
            "entry": tf.exp(z.log_entry),
            "chance": tf.exp(z.log_entry) / waiting,
        }

    def conditions(self, z: Named, q: Named, population: Population) -> dict[str, Value]:
        cost = self.entry_cost + (z.log_entry - np.log(self.usual_entry)) / self.elasticity
        worth = sum(odds * population.value(level, state=1) for odds, level in zip(ODDS, self.entrants))
        return {"log_entry": worth - cost}

    def payoff(self, c: tf.Tensor, x: Points, z: Named, q: Named) -> Value:
        labor = (self.alpha * q.p * tf.exp(z.z) * x.s / q.w) ** (1 / (1 - self.alpha))
        return x.state * ((1 / self.alpha - 1) * q.w * labor - self.fixed_cost)

    def drift(self, c: tf.Tensor, x: Points, z: Named, q: Named) -> Value:
        return x.state * self.trend

    def volatility(self, c: tf.Tensor, x: Points, z: Named, q: Named) -> Value:
        return x.state * self.risk * x.s

    def jumps(self, x: Points, z: Named, q: Named) -> Sequence[Jump]:
        # Those who wait draw a new idea about once a year.
        return [Jump((1 - x.state) * odds, level) for odds, level in zip(ODDS, self.entrants)]

    def switching(self, x: Points, z: Named, q: Named, values: tf.Tensor) -> Value:
        return (1 - x.state) * q.chance

    def stopping(self, x: Points, z: Named, q: Named) -> Sequence[Stop]:
        # Only an active firm can exit.
        return [Stop(x.pick([-1.0, 0.0]))]

    def birth(self, x: Points, z: Named, q: Named) -> Birth:
        return Birth((1 + self.entrant_min) / 2, "out")

    def aggregates(self, z: Named, q: Named, population: Population) -> dict[str, Value]:
        return {
            "firms": self.capacity * population.mean(lambda x: x.state),
            "exit": self.capacity * population.stopping(),
        }

    def units(self) -> dict[str, str]:
        return yearly({"s": "productivity s", "z": "log TFP z", "entry": "entrants (a year)", "exit": "exits (a year)"})
