"""Firms that invest subject to adjustment costs, owned by a representative household."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import tensorflow as tf
from numpy.typing import ArrayLike

from mfgsolve.economies.base import Economy
from mfgsolve.economies.helpers import adopt_labels, check_levels, labelled, rate_matrix
from mfgsolve.economies.population import Named, Points, Population, Value
from mfgsolve.economies.spaces import Shock, State
from mfgsolve.support import validation as check
from mfgsolve.support.labels import Label


@dataclass(frozen=True)
class FirmDynamics(Economy):
    """Heterogeneous firms in general equilibrium. The policy is investment; the results are K, Y, C, L, I, w, Lambda.

    A firm produces exp(z) e k^theta l^nu, and invests n at the extra cost chi1 n^2 / (2 k). Dividends are valued at
    the household's marginal utility, Lambda = (C - chi L^(1 + phi) / (1 + phi))^-gamma. Values are therefore in
    units of utility, and the drift of Lambda never appears. The outcomes "tobins_q" and "equity" are in goods. With
    the wage w = chi L^phi, the firm's problem is

        payoff = Lambda (exp(z) e k^theta l^nu - w l - n - chi1 n^2 / (2 k)),    dk = (n - delta k) dt.

    Parameters
    ----------
    theta, nu, delta
        The elasticities of output to capital and labour, and the rate of depreciation.
    gamma, rho, chi, phi
        The household's risk aversion, discount rate, weight on labour and inverse Frisch elasticity.
    eta, sigma
        Mean reversion and volatility of log TFP, z.
    chi1
        The adjustment cost.
    productivity, switching_rates
        The levels e, and the rates between them: a pair, or a matrix [from, to].
    k_min, k_max
        The range of capital on which the solution is wanted.
    labels
        Names of the levels of productivity. By default those of the pandas arguments, whose order they set.

    Examples
    --------
    >>> economy = mfg.FirmDynamics(chi1=1.0)
    """

    theta: float = 0.21
    nu: float = 0.64
    delta: float = 0.025
    gamma: float = 1.0
    rho: float = 0.0125
    eta: float = 1.0
    sigma: float = 0.007
    chi1: float = 2.0
    chi: float = 2.21
    phi: float = 0.5
    productivity: Sequence[float] = (0.9, 1.1)
    switching_rates: ArrayLike = (0.25, 0.25)
    k_min: float = 1.0
    k_max: float = 6.0
    labels: Sequence[Label] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        adopt_labels(self, "productivity", "switching_rates")
        super().__post_init__()

    def validate(self) -> None:
        returns = check.fraction("theta", self.theta) + check.fraction("nu", self.nu)
        check.require(returns < 1, "theta", self.theta, f"returns to scale must fall; keep it below 1 - nu={self.nu}")
        for name in ("eta", "chi1", "chi", "phi", "k_min"):
            check.positive(name, getattr(self, name))
        for name in ("delta", "gamma", "sigma"):
            check.not_negative(name, getattr(self, name))
        rate_matrix(self.switching_rates, check_levels("productivity", self.productivity))
        self.discrete_states()
        self.states()

    def states(self) -> Sequence[State]:
        return [State("k", self.k_min, self.k_max)]

    def discrete_states(self) -> int | Sequence[Label]:
        return labelled(self.labels, len(self.productivity))

    def shocks(self) -> Sequence[Shock]:
        return [Shock("z", self.eta, self.sigma, min_width=0.04)]

    def labor_demand(self, x: Points, z: tf.Tensor, wage: Value) -> tf.Tensor:
        """Return the labour that maximises a firm's profit."""
        return (self.nu * tf.exp(z) * x.pick(self.productivity) * x.k**self.theta / wage) ** (1 / (1 - self.nu))

    def spending(self, investment: tf.Tensor, x: Points) -> tf.Tensor:
        """Return investment plus its adjustment cost."""
        return investment + 0.5 * self.chi1 * investment**2 / x.k

    def prices(self, z: tf.Tensor, population: Population) -> dict[str, Value]:
        demand = population.mean(lambda x: self.labor_demand(x, z, 1.0))
        wage = (self.chi ** (1 / self.phi) * demand) ** (self.phi * (1 - self.nu) / (1 - self.nu + self.phi))
        labor = (wage / self.chi) ** (1 / self.phi)
        consumption = wage * labor / self.nu - population.mean(lambda x: self.spending(x.control, x))
        surplus = consumption - self.chi * labor ** (1 + self.phi) / (1 + self.phi)
        return {"w": wage, "Lambda": tf.exp(-self.gamma * tf.math.log(surplus)), "L": labor, "C": consumption}

    def payoff(self, c: tf.Tensor, x: Points, z: tf.Tensor, q: Named) -> Value:
        profit = (1 / self.nu - 1) * q.w * self.labor_demand(x, z, q.w)
        return q.Lambda * (profit - self.spending(c, x))

    def drift(self, c: tf.Tensor, x: Points, z: tf.Tensor, q: Named) -> Value:
        return c - self.delta * x.k

    def switching(self, x: Points, z: tf.Tensor, q: Named, values: tf.Tensor) -> Value:
        return x.row(rate_matrix(self.switching_rates, len(self.productivity)))

    def control(self, dv: Named, x: Points, z: tf.Tensor, q: Named) -> Value:
        return x.k * (dv.k / q.Lambda - 1) / self.chi1

    def aggregates(self, z: tf.Tensor, q: Named, population: Population) -> dict[str, Value]:
        return {
            "K": population.mean(lambda x: x.k),
            "Y": q.w * q.L / self.nu,
            "I": population.mean(lambda x: x.control),
        }

    def outcomes(
        self, c: tf.Tensor, dv: Named, value: tf.Tensor, x: Points, z: tf.Tensor, q: Named
    ) -> dict[str, Value]:
        return {
            "tobins_q": dv.k / q.Lambda,
            "equity": value / q.Lambda,
            "labor": self.labor_demand(x, z, q.w),
            "depreciation": self.delta * x.k,
        }

    def shape(self) -> dict[str, int]:
        return {"k": -1}

    def units(self) -> dict[str, str]:
        return {
            "k": "capital (goods)",
            "control": "investment (goods a period)",
            "time": "periods",
            "tobins_q": "Tobin's q (goods a unit of capital)",
            "equity": "equity value (goods)",
            "K": "capital K (goods)",
            "w": "wage w (goods a period)",
        }
