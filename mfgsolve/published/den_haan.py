"""The economy of the comparison project on models with incomplete markets and aggregate uncertainty."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import tensorflow as tf

from mfgsolve.economies.chains import rates_from_probabilities
from mfgsolve.economies.population import Named, Points, Population, Value
from mfgsolve.economies.risks import Move
from mfgsolve.economies.spaces import Regime
from mfgsolve.published.savers import Savers, factor_prices, wealth
from mfgsolve.support import validation as check
from mfgsolve.support.labels import Label

#: Productivity is this far below one in a slump, and above one in a boom.
SWING = 0.01
#: The chances, in a quarter, that a slump or a boom ends.
TURNING = 1 / 8
#: The chances of finding a job and of losing one, in a quarter within a slump and within a boom.
SLUMP, BOOM = (0.4, 0.4 / 9), (2 / 3, 1 / 36)
#: The rates of unemployment that those keep up.
UNEMPLOYMENT = (0.1, 0.04)
#: Each worker's hours, which make labour one in a slump.
HOURS = 1 / 0.9


@dataclass(frozen=True)
class DenHaanJuddJuillard(Savers):
    """Model B of Den Haan, Judd and Juillard (2010), in quarters. The results are K, C, Y, r, w, tax and unemployment.

    Productivity is 1 + z, with z = -0.01 in a slump and 0.01 in a boom. Unemployment is 10% in the first and 4% in
    the second, and jumps as the regime turns. A tax on wages pays its benefits.

    Parameters
    ----------
    benefit
        The income of the unemployed, over the wage.

    Examples
    --------
    >>> economy = mfg.published.DenHaanJuddJuillard(benefit=0.3)
    """

    rho: float = 1 / 0.99 - 1
    a_max: float = 250.0
    alpha: float = 0.36
    delta: float = 0.025
    benefit: float = 0.15

    def validate(self) -> None:
        super().validate()
        check.fraction("alpha", self.alpha)
        check.not_negative("delta", self.delta)
        check.not_negative("benefit", self.benefit)

    def discrete_states(self) -> Sequence[Label]:
        return ["unemployed", "employed"]

    def shocks(self) -> Sequence[Regime]:
        return [
            Regime("z", (-SWING, SWING), rates_from_probabilities([[1 - TURNING, TURNING], [TURNING, 1 - TURNING]]))
        ]

    def switching(self, x: Points, z: tf.Tensor, q: Named, values: tf.Tensor) -> Value:
        slump, boom = (
            x.row(rates_from_probabilities([[1 - finding, finding], [layoff, 1 - layoff]]))
            for finding, layoff in (SLUMP, BOOM)
        )
        booming = (z + SWING) / (2 * SWING)
        return slump + booming * (boom - slump)

    def exposure(self, c: tf.Tensor, x: Points, z: tf.Tensor, q: Named) -> dict[str, Callable[[float], Move]]:
        def turn(new: float) -> Move:
            # A slump lays off the same share of all workers, and a boom hires the same share of all the unemployed.
            before, after = UNEMPLOYMENT if new > 0 else UNEMPLOYMENT[::-1]
            hiring, layoff = max(1 - after / before, 0), max(1 - (1 - after) / (1 - before), 0)
            return Move(state=x.row([[1 - hiring, hiring], [layoff, 1 - layoff]]))

        return {"z": turn}

    def prices(self, z: tf.Tensor, population: Population) -> dict[str, Value]:
        employment = population.mean(lambda x: x.state)
        labor = HOURS * employment
        prices = factor_prices(1 + z, population.mean(wealth), labor, self.alpha, self.delta)
        return prices | {"unemployment": 1 - employment, "tax": self.benefit * (1 - employment) / labor}

    def earnings(self, x: Points, z: tf.Tensor, q: Named) -> Value:
        return q.w * x.pick([self.benefit, (1 - q.tax) * HOURS])
