"""Households who save in capital against uninsurable income risk."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import tensorflow as tf
from numpy.typing import ArrayLike

from mfgsolve.economies.base import Economy
from mfgsolve.economies.helpers import adopt_labels, check_incomes, crra, labelled, mean_level, rate_matrix, yearly
from mfgsolve.economies.population import Named, Points, Population, Value
from mfgsolve.economies.spaces import Shock, State
from mfgsolve.support import validation as check
from mfgsolve.support.labels import Label


@dataclass(frozen=True)
class KrusellSmith(Economy):
    """The Krusell-Smith economy. The policy is consumption; the results are K, Y, C, L, r and w.

    Households hold wealth a >= a_min, with da = (w l + r a - c) dt. Output is exp(z) K^alpha L^(1 - alpha),
    where K is mean wealth and L the mean of l, and

        r = alpha Y / K - delta,    w = (1 - alpha) Y / L.

    Parameters
    ----------
    alpha, delta
        The capital share and the rate of depreciation.
    gamma, rho
        Relative risk aversion (1 is log utility) and the discount rate.
    eta, sigma
        Mean reversion and volatility of log TFP, z.
    labor, switching_rates
        The labour endowment l of each income state, and the rates between them: a pair, or a matrix [from, to].
    a_lb, kappa
        Utility falls by kappa (a_lb - a)^2 / 2 below a_lb. `kappa=0` leaves only the hard limit.
    a_min, a_max
        The hard borrowing limit, and the top of the range of wealth on which the solution is wanted.
    labels
        Names of the income states. By default those of the pandas arguments, whose order they set.

    Examples
    --------
    >>> economy = mfg.KrusellSmith(gamma=3.0, kappa=0.0)
    """

    alpha: float = 1 / 3
    delta: float = 0.1
    gamma: float = 2.1
    rho: float = 0.05
    eta: float = 0.5
    sigma: float = 0.01
    labor: Sequence[float] = (0.3, 1.7)
    switching_rates: ArrayLike = (0.4, 0.4)
    a_lb: float = 1.0
    kappa: float = 3.0
    a_min: float = 1e-6
    a_max: float = 20.0
    labels: Sequence[Label] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        adopt_labels(self, "labor", "switching_rates")
        super().__post_init__()

    def validate(self) -> None:
        check.fraction("alpha", self.alpha)
        for name in ("gamma", "eta", "a_max"):
            check.positive(name, getattr(self, name))
        for name in ("delta", "sigma", "kappa"):
            check.not_negative(name, getattr(self, name))
        check_incomes("labor", self.labor, self.switching_rates)
        self.discrete_states()
        self.states()

    @property
    def labor_supply(self) -> float:
        """L, the stationary mean of the labour endowment."""
        return mean_level(self.labor, self.switching_rates)

    def states(self) -> Sequence[State]:
        return [State("a", self.a_min, self.a_max, lower="limit")]

    def discrete_states(self) -> int | Sequence[Label]:
        return labelled(self.labels, len(self.labor))

    def shocks(self) -> Sequence[Shock]:
        # Whatever sigma is, users study recessions of a few percent, and transitions after permanent changes of 10%.
        return [Shock("z", self.eta, self.sigma, min_width=0.04, reach=0.12)]

    def prices(self, z: tf.Tensor, population: Population) -> dict[str, Value]:
        intensity = population.mean(lambda x: x.a) / self.labor_supply
        output = tf.exp(z) * intensity**self.alpha
        return {"r": self.alpha * output / intensity - self.delta, "w": (1 - self.alpha) * output}

    def payoff(self, c: tf.Tensor, x: Points, z: tf.Tensor, q: Named) -> Value:
        return crra(c, self.gamma) - 0.5 * self.kappa * tf.nn.relu(self.a_lb - x.a) ** 2

    def drift(self, c: tf.Tensor, x: Points, z: tf.Tensor, q: Named) -> Value:
        return q.w * x.pick(self.labor) + q.r * x.a - c

    def switching(self, x: Points, z: tf.Tensor, q: Named, values: tf.Tensor) -> Value:
        return x.row(rate_matrix(self.switching_rates, len(self.labor)))

    def control(self, dv: Named, x: Points, z: tf.Tensor, q: Named) -> Value:
        return dv.a ** (-1 / self.gamma)

    def aggregates(self, z: tf.Tensor, q: Named, population: Population) -> dict[str, Value]:
        return {
            "K": population.mean(lambda x: x.a),
            "Y": q.w * self.labor_supply / (1 - self.alpha),
            "C": population.mean(lambda x: x.control),
            "L": self.labor_supply,
        }

    def outcomes(
        self, c: tf.Tensor, dv: Named, value: tf.Tensor, x: Points, z: tf.Tensor, q: Named
    ) -> dict[str, Value]:
        return {"saving": self.drift(c, x, z, q), "marginal_value": dv.a}

    def shape(self) -> dict[str, int]:
        return {"a": -1, "z": -1}

    def units(self) -> dict[str, str]:
        return yearly(
            {
                "a": "wealth (goods)",
                "control": "consumption (goods a year)",
                "marginal_value": "marginal value (utility a good)",
                "saving": "saving (goods a year)",
                "a_lb": "threshold of the penalty a_lb (goods)",
                "z": "log TFP z",
                "K": "capital K (goods)",
                "Y": "output Y (goods a year)",
                "C": "consumption C (goods a year)",
                "r": "interest rate r (a year)",
                "w": "wage w (goods a year)",
            }
        )


@dataclass(frozen=True)
class Aiyagari(KrusellSmith):
    """`KrusellSmith` without aggregate risk. TFP moves only by surprise, and then returns at the rate `eta`.

    Examples
    --------
    >>> mfg.Aiyagari().sigma
    0.0
    """

    sigma: float = 0.0

    def validate(self) -> None:
        check.require(self.sigma == 0, "sigma", self.sigma, "TFP is constant here; use KrusellSmith for aggregate risk")
        super().validate()
