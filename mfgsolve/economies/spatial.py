"""Workers who migrate between locations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from mfgsolve.economies.base import Economy
from mfgsolve.economies.helpers import adopt_labels, crra, labelled
from mfgsolve.economies.population import Named, Points, Population, Value
from mfgsolve.economies.spaces import Shock
from mfgsolve.economies.spatial_data import BETA, CHI, cluster_costs
from mfgsolve.support import validation as check
from mfgsolve.support.labels import Label


class DrawnCosts(tuple):
    """Moving costs that came from `cost_seed`, and not from the user."""


@dataclass(frozen=True)
class Spatial(Economy):
    """A dynamic spatial economy. The results are `population` and `wage`, one column a location, and Y.

    Workers consume the wage (1 - alpha) exp(beta + chi z) population^-alpha. Chances to move arrive at the rate mu,
    with Gumbel taste shocks of scale 1 / nu. The policy is the rate of moving to each location. With the values V,

        rate[i, j] = mu exp(nu (V[j] - tau[i, j])) / sum over k of exp(nu (V[k] - tau[i, k])).

    Parameters
    ----------
    beta, chi, tau
        Each location's log productivity and exposure to z, and the moving costs `tau[from, to]`. Lists, arrays or
        pandas objects, whose labels are matched. The defaults are the paper's 50 locations.
    alpha, gamma, rho, eta, sigma, mu, nu
        As above, with risk aversion, the discount rate, and mean reversion and volatility of z.
    labels
        Names of the locations. By default those of the pandas arguments, or 0, 1, ...
    cost_seed
        Seeds the random factors in the default `tau`. None leaves them out.

    Examples
    --------
    >>> economy = mfg.Spatial(beta=[0.0, 0.2], chi=[1.0, 0.5], tau=[[0.0, 1.0], [1.0, 0.0]])
    """

    beta: Sequence[float] = BETA
    chi: Sequence[float] = CHI
    tau: Sequence[Sequence[float]] = None  # type: ignore[assignment]
    alpha: float = 0.55
    gamma: float = 2.1
    rho: float = 0.05
    eta: float = 0.5
    sigma: float = 0.01
    mu: float = 2.3
    nu: float = 0.48
    labels: Sequence[Label] | None = None
    cost_seed: int | None = 0

    def __post_init__(self) -> None:
        # Costs that were drawn follow the seed, also when `dataclasses.replace` hands them on with another one.
        drawn = self.tau is None or isinstance(self.tau, DrawnCosts)
        if drawn:
            seed = None if self.cost_seed is None else check.count("cost_seed", self.cost_seed, 0)
            check.require(np.size(self.beta) == len(BETA), "tau", None, "give moving costs for your own locations")
            object.__setattr__(self, "tau", cluster_costs(seed))
        adopt_labels(self, "beta", "chi", "tau")
        for name in ("beta", "chi", "tau"):
            object.__setattr__(self, name, check.array(name, getattr(self, name)))
        super().__post_init__()
        if drawn:
            object.__setattr__(self, "tau", DrawnCosts(self.tau))

    def validate(self) -> None:
        size = np.size(self.beta)
        check.require(np.ndim(self.beta) == 1 and size > 1, "beta", self.beta, "give a list of two or more locations")
        for name, shape in (("chi", (size,)), ("tau", (size, size))):
            given = np.shape(getattr(self, name))
            check.require(given == shape, f"{name}.shape", given, f"beta has {size} locations, so give shape {shape}")
        origin, destination = np.unravel_index(np.argmin(self.tau), (size, size))
        check.not_negative(f"tau[{origin}, {destination}]", np.min(self.tau))
        self.discrete_states()
        check.fraction("alpha", self.alpha)
        for name in ("gamma", "eta", "mu", "nu"):
            check.positive(name, getattr(self, name))
        check.not_negative("sigma", self.sigma)

    def discrete_states(self) -> int | Sequence[Label]:
        return labelled(self.labels, len(self.beta))

    def shocks(self) -> Sequence[Shock]:
        return [Shock("z", self.eta, self.sigma, min_width=0.04)]

    def prices(self, z: tf.Tensor, population: Population) -> dict[str, Value]:
        productivity = tf.exp(z * np.array(self.chi) + np.array(self.beta))
        return {"wage": (1 - self.alpha) * productivity * population.masses**-self.alpha}

    def payoff(self, c: tf.Tensor, x: Points, z: tf.Tensor, q: Named) -> Value:
        return crra(x.pick(q.wage), self.gamma)

    def switching(self, x: Points, z: tf.Tensor, q: Named, values: tf.Tensor) -> Value:
        return self.mu * tf.nn.softmax(self.nu * (values - x.row(self.tau)))

    def switching_gain(self, x: Points, z: tf.Tensor, q: Named, values: tf.Tensor) -> Value:
        gains = values - x.pick(values) - x.row(self.tau)
        return self.mu / self.nu * tf.reduce_logsumexp(self.nu * gains, -1, keepdims=True)

    def aggregates(self, z: tf.Tensor, q: Named, population: Population) -> dict[str, Value]:
        return {"population": population.masses, "Y": population.mean(lambda x: x.pick(q.wage)) / (1 - self.alpha)}

    def shape(self) -> dict[str, int]:
        return {"z": 1, "mass": -1}

    def units(self) -> dict[str, str]:
        return {"wage": "wage (goods a year)", "population": "share of workers", "Y": "output Y (goods a year)"}
