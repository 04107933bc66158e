"""The credit crunch of Guerrieri and Lorenzoni (2017)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from mfgsolve.economies.base import Economy
from mfgsolve.economies.chains import ergodic_shares
from mfgsolve.economies.helpers import crra, yearly
from mfgsolve.economies.population import Control, Named, Points, Population, Shocks, Value
from mfgsolve.economies.spaces import State
from mfgsolve.economies.variables import Price, Variable
from mfgsolve.published.bins import landing_odds
from mfgsolve.support import validation as check
from mfgsolve.support.labels import Label

#: The levels of log productivity at work, and the quarterly AR(1) whose chain moves between them.
LOGS = np.linspace(-1.06032, 1.06032, 12)
PERSISTENCE, INNOVATION = 0.9746, 0.1212


@dataclass(frozen=True)
class GuerrieriLorenzoni(Economy):
    """Households who work, save and borrow in bonds, in quarters. The controls are consumption and hours.

    The first discrete state is unemployment, and twelve productivities follow. A lump-sum tax on workers pays for
    benefits and for the interest on public debt. The results are r, Y, N, debt and tax.

    The source's quarterly chances of switching serve as rates, which keeps the mean length of every spell.

    Parameters
    ----------
    limit
        The most that a household may owe. The crunch lowers it to 0.8983.
    leisure, curvature
        The weight of leisure in utility, and its relative risk aversion.
    finding, separation
        The rates of finding work and of losing it.

    Examples
    --------
    >>> after_the_crunch = mfg.published.GuerrieriLorenzoni(limit=0.8983)
    """

    rho: float = 1 / 0.97744 - 1
    gamma: float = 4.0
    leisure: float = 15.883
    curvature: float = 1.5
    benefit: float = 0.16695
    bonds: float = 2.6712
    limit: float = 1.6043
    finding: float = 0.882
    separation: float = 0.0573
    b_max: float = 50.0

    def validate(self) -> None:
        for name in ("gamma", "leisure", "curvature", "benefit", "finding", "separation"):
            check.positive(name, getattr(self, name))
        check.not_negative("limit", self.limit)
        check.not_negative("bonds", self.bonds)
        self.states()

    def states(self) -> Sequence[State]:
        return [State("b", -self.limit, self.b_max, lower="limit")]

    def discrete_states(self) -> Sequence[Label]:
        return ["unemployed", *(f"skill {k + 1}" for k in range(len(LOGS)))]

    def switching(self, x: Points, z: Shocks, q: Named, values: tf.Tensor) -> Value:
        at_work = np.array([landing_odds(LOGS, PERSISTENCE * level, INNOVATION) for level in LOGS])
        skills = np.append(0, ergodic_shares(at_work * (1 - np.eye(len(LOGS)))))
        unemployed = x.pick(np.eye(len(skills))[0])
        laid_off = self.separation * np.eye(len(skills))[0]
        working = laid_off + (1 - self.separation) * x.row(np.pad(at_work, (1, 0)))
        return unemployed * self.finding * skills + (1 - unemployed) * working

    def variables(self) -> Sequence[Variable]:
        return [Price("r", guess=0.00625)]

    def prices(self, z: Named, population: Population) -> dict[str, Value]:
        unemployment = self.separation / (self.separation + self.finding)
        return {"tax": (unemployment * self.benefit + z.r * self.bonds) / (1 - unemployment)}

    def conditions(self, z: Named, q: Named, population: Population) -> dict[str, Value]:
        return {"r": population.mean(lambda x: x.b) - self.bonds}

    def productivity(self, x: Points) -> tf.Tensor:
        """Return each household's output for an hour of work."""
        return x.pick(np.append(0, np.exp(LOGS)))

    def payoff(self, c: Control, x: Points, z: Shocks, q: Named) -> Value:
        consumption, hours = c
        return crra(consumption, self.gamma) + self.leisure * crra(1 - hours, self.curvature)

    def drift(self, c: Control, x: Points, z: Shocks, q: Named) -> Value:
        consumption, hours = c
        working = x.pick(np.append(0, np.ones(len(LOGS))))
        transfer = (1 - working) * self.benefit - working * q.tax
        return q.r * x.b + self.productivity(x) * hours + transfer - consumption

    def control(self, dv: Named, x: Points, z: Shocks, q: Named) -> tuple[Value, Value]:
        worth_of_an_hour = self.productivity(x) * dv.b / self.leisure
        return dv.b ** (-1 / self.gamma), 1 - tf.maximum(worth_of_an_hour, 1) ** (-1 / self.curvature)

    def aggregates(self, z: Shocks, q: Named, population: Population) -> dict[str, Value]:
        return {
            "Y": population.mean(lambda x: self.productivity(x) * x.control[1]),
            "N": population.mean(lambda x: x.control[1]),
            "debt": population.mean(lambda x: tf.nn.relu(-x.b)),
        }

    def units(self) -> dict[str, str]:
        flows = {
            "control[0]": "consumption (goods a year)",
            "Y": "output Y (goods a year)",
            "r": "real interest rate r (a year)",
        }
        return {"time": "quarters", "b": "bonds (goods)", "control[1]": "hours", "N": "hours N"} | yearly(flows)
