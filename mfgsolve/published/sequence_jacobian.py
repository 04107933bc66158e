"""Two economies of Auclert, Bardóczy, Rognlie and Straub (2021), as their sequence-jacobian package calibrates them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from mfgsolve.economies.autoregressions import rouwenhorst
from mfgsolve.economies.helpers import crra, mean_level, yearly
from mfgsolve.economies.population import Named, Points, Population, Shocks, Value
from mfgsolve.economies.spaces import Shock
from mfgsolve.economies.sticky_wages import nominal_rate
from mfgsolve.economies.variables import Constant, Forward, Price, Variable
from mfgsolve.published.savers import Savers, factor_prices, wealth
from mfgsolve.support import validation as check

#: The quarterly persistence of log skill, and its standard deviation.
SKILL_PERSISTENCE, SKILL_DEVIATION = 0.966, 0.5


@dataclass(frozen=True)
class Skilled(Savers):
    """Savers whose log skill follows a Rouwenhorst chain with `count` levels. Mean skill is one."""

    count: int = 7

    def validate(self) -> None:
        super().validate()
        check.count("count", self.count, 2)

    def discrete_states(self) -> int:
        return self.count

    def skill(self, x: Points) -> tf.Tensor:
        """Return each household's efficiency units of labour."""
        logs, rates = rouwenhorst(SKILL_PERSISTENCE, SKILL_DEVIATION, self.count)
        levels = np.exp(logs)
        return x.pick(levels / mean_level(levels.tolist(), rates))

    def switching(self, x: Points, z: Shocks, q: Named, values: tf.Tensor) -> Value:
        return x.row(rouwenhorst(SKILL_PERSISTENCE, SKILL_DEVIATION, self.count)[1])


@dataclass(frozen=True)
class SequenceKrusellSmith(Skilled):
    """The Krusell-Smith economy of sequence-jacobian, in quarters. The results are K, C, Y, r and w.

    Productivity is set so that output is one where the interest rate is 1%. `rho` is minus the log of the discount
    factor that gives that rate in discrete time.

    Parameters
    ----------
    count
        The number of skills.
    persistence, innovation
        Those of the quarterly AR(1) in log TFP, z.

    Examples
    --------
    >>> economy = mfg.published.SequenceKrusellSmith(count=11)
    """

    rho: float = 0.01821
    alpha: float = 0.11
    delta: float = 0.025
    persistence: float = 0.8
    innovation: float = 0.01

    def validate(self) -> None:
        super().validate()
        check.fraction("alpha", self.alpha)
        check.not_negative("delta", self.delta)

    def shocks(self) -> Sequence[Shock]:
        return [Shock.from_ar1("z", self.persistence, self.innovation)]

    def prices(self, z: tf.Tensor, population: Population) -> dict[str, Value]:
        usual = ((0.01 + self.delta) / self.alpha) ** self.alpha
        return factor_prices(usual * tf.exp(z), population.mean(wealth), 1.0, self.alpha, self.delta)

    def earnings(self, x: Points, z: Shocks, q: Named) -> Value:
        return q.w * self.skill(x)


@dataclass(frozen=True)
class SequenceHank(Skilled):
    """The one-asset HANK of sequence-jacobian, in quarters. The controls are consumption and hours.

    Prices are sticky and wages flexible. Profits, less the interest on public debt, go to households in proportion
    to their skill. With i = r_star + taylor inflation + monetary and r = i - inflation,

        r inflation = slope (w - 1 / markup) + E[d inflation] / dt.

    The source has the growth of output in that curve too, which is of second order. It has a shock to productivity,
    where this has one to patience, and no floor.

    Parameters
    ----------
    count
        The number of skills.
    disutility, frisch
        Hours n cost disutility n^(1 + 1 / frisch) / (1 + 1 / frisch).
    monetary_risk, patience_risk
        The innovations of quarterly AR(1)s, whose persistences are 0.61 and 0.8.
    floor
        The lowest nominal rate, or None. With a floor at zero, `solve` passes only if `patience_risk` is about halved.

    Examples
    --------
    >>> economy = mfg.published.SequenceHank(floor=0.0, patience_risk=0.0005)
    """

    rho: float = 0.01792
    gamma: float = 2.0
    a_max: float = 150.0
    disutility: float = 0.7864
    frisch: float = 0.5
    debt: float = 5.6
    markup: float = 1.2
    slope: float = 0.1
    taylor: float = 1.5
    floor: float | None = None
    monetary_risk: float = 0.0025
    patience_risk: float = 0.001

    def validate(self) -> None:
        for name in ("disutility", "frisch", "debt", "slope"):
            check.positive(name, getattr(self, name))
        for name in ("taylor", "monetary_risk", "patience_risk"):
            check.not_negative(name, getattr(self, name))
        check.require(check.number("markup", self.markup) > 1, "markup", self.markup, "give the gross markup, above 1")
        super().validate()

    def shocks(self) -> Sequence[Shock]:
        return [
            Shock.from_ar1("monetary", 0.61, self.monetary_risk),
            Shock.from_ar1("patience", 0.8, self.patience_risk),
        ]

    def variables(self) -> Sequence[Variable]:
        prices = [Price("w", guess=1 / self.markup), Price("Y", guess=1.0)]
        return [*prices, Forward("inflation"), Constant("r_star", guess=0.005)]

    def prices(self, z: Named, population: Population) -> dict[str, Value]:
        nominal = nominal_rate(self, z)
        real = nominal - z.inflation
        repricing = self.markup / (self.markup - 1) / (2 * self.slope) * z.inflation**2
        profits = (1 - z.w - repricing) * z.Y
        return {"i": nominal, "r": real, "transfer": profits - real * self.debt}

    def conditions(self, z: Named, q: Named, population: Population) -> dict[str, Value]:
        return {
            "w": population.mean(wealth) - self.debt,
            "Y": z.Y - population.mean(lambda x: self.skill(x) * x.control[1]),
            "inflation": q.r * z.inflation - self.slope * (z.w - 1 / self.markup),
            "r_star": z.inflation,
        }

    def discount(self, x: Points, z: Named, q: Named) -> Value:
        return self.rho - z.patience

    def payoff(self, c: tf.Tensor, x: Points, z: Named, q: Named) -> Value:
        consumption, hours = c
        curvature = 1 + 1 / self.frisch
        return crra(consumption, self.gamma) - self.disutility * hours**curvature / curvature

    def drift(self, c: tf.Tensor, x: Points, z: Named, q: Named) -> Value:
        consumption, hours = c
        return q.r * x.a + self.skill(x) * (z.w * hours + q.transfer) - consumption

    def control(self, dv: Named, x: Points, z: Named, q: Named) -> Value:
        return dv.a ** (-1 / self.gamma), (self.skill(x) * z.w * dv.a / self.disutility) ** self.frisch

    def aggregates(self, z: Named, q: Named, population: Population) -> dict[str, Value]:
        return {"C": population.mean(lambda x: x.control[0])}

    def units(self) -> dict[str, str]:
        flows = {"i": "nominal interest rate i (a year)", "inflation": "inflation (a year)"}
        return super().units() | yearly(flows | {"control[0]": "consumption (goods a year)", "control[1]": "hours"})
