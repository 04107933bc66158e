"""Workers who migrate between locations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import tensorflow as tf

from mfgsolve import validation as check
from mfgsolve.economies.base import Economy
from mfgsolve.economies.helpers import crra
from mfgsolve.economies.population import Named, Points, Population
from mfgsolve.economies.spaces import Shock
from mfgsolve.economies.spatial_data import BETA, CHI, cluster_costs


@dataclass(frozen=True)
class Spatial(Economy):
    """A dynamic spatial economy. The results are `population` and `wage`, one column a location, and Y.

    Workers consume the wage (1 - alpha) exp(beta + chi z) population^-alpha. Chances to move arrive at the rate mu,
    with Gumbel taste shocks of scale 1 / nu. The policy is the rate of moving to each location.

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
    """

    beta: Any = BETA
    chi: Any = CHI
    tau: Any = None
    alpha: float = 0.55
    gamma: float = 2.1
    rho: float = 0.05
    eta: float = 0.5
    sigma: float = 0.01
    mu: float = 2.3
    nu: float = 0.48
    labels: Any = None
    cost_seed: int | None = 0

    def __post_init__(self) -> None:
        if self.tau is None:
            seed = None if self.cost_seed is None else check.count("cost_seed", self.cost_seed, 0)
            check.require(np.size(self.beta) == len(BETA), "tau", None, "give moving costs for your own locations")
            object.__setattr__(self, "tau", cluster_costs(seed))
        labels = None if self.labels is None else list(self.labels)
        for name in ("beta", "chi", "tau"):
            value = getattr(self, name)
            if isinstance(value, pd.Series | pd.DataFrame):
                labels = value.index.tolist() if labels is None else labels
                value = _aligned(name, value, labels)
            object.__setattr__(self, name, check.array(name, value))
        if labels is not None:
            plain = [label if isinstance(label, str | int | float | tuple) else str(label) for label in labels]
            object.__setattr__(self, "labels", plain)
        super().__post_init__()

    def validate(self) -> None:
        size = np.size(self.beta)
        check.require(np.ndim(self.beta) == 1 and size > 1, "beta", self.beta, "give a list of two or more locations")
        for name, shape in (("chi", (size,)), ("tau", (size, size))):
            given = np.shape(getattr(self, name))
            check.require(given == shape, f"{name}.shape", given, f"beta has {size} locations, so give shape {shape}")
        origin, destination = np.unravel_index(np.argmin(self.tau), (size, size))
        check.not_negative(f"tau[{origin}, {destination}]", self.tau[origin][destination])
        if self.labels is not None:
            distinct = len(self.labels) == len(set(self.labels)) == size
            check.require(distinct, "labels", self.labels, f"give {size} different labels")
        check.fraction("alpha", self.alpha)
        for name in ("gamma", "eta", "mu", "nu"):
            check.positive(name, getattr(self, name))
        check.not_negative("sigma", self.sigma)

    def discrete_states(self) -> int | Sequence[Any]:
        return self.labels or len(self.beta)

    def shocks(self) -> Sequence[Shock]:
        return [Shock("z", self.eta, self.sigma, min_width=0.04)]

    def prices(self, z: Any, population: Population) -> dict[str, Any]:
        productivity = tf.exp(z * np.array(self.chi) + np.array(self.beta))
        return {"wage": (1 - self.alpha) * productivity * population.masses**-self.alpha}

    def payoff(self, c: Any, x: Points, z: Any, q: Named) -> Any:
        return crra(x.pick(q.wage), self.gamma)

    def switching(self, x: Points, z: Any, q: Named, values: tf.Tensor) -> Any:
        return self.mu * tf.nn.softmax(self.nu * (values - x.row(self.tau)))

    def switching_gain(self, x: Points, z: Any, q: Named, values: tf.Tensor) -> Any:
        gains = values - x.pick(values) - x.row(self.tau)
        return self.mu / self.nu * tf.reduce_logsumexp(self.nu * gains, -1, keepdims=True)

    def aggregates(self, z: Any, q: Named, population: Population) -> dict[str, Any]:
        return {"population": population.masses, "Y": population.mean(lambda x: x.pick(q.wage)) / (1 - self.alpha)}

    def shape(self) -> dict[str, int]:
        return {"z": 1, "mass": -1}

    def units(self) -> dict[str, str]:
        return {"wage": "wage (goods a year)", "population": "share of workers", "Y": "output Y (goods a year)"}


def _aligned(name: str, value: pd.Series | pd.DataFrame, labels: list[Any]) -> pd.Series | pd.DataFrame:
    """Put a pandas object's axes in the order of the labels."""
    for axis, index in enumerate(value.axes):
        which = f"{name}.{('index', 'columns')[axis]}"
        check.require(index.is_unique, which, index.tolist(), "give each location once")
        missing, extra = [k for k in labels if k not in index], [k for k in index if k not in labels]
        fix = f"use the same labels everywhere; missing here: {missing}, only here: {extra}"
        check.require(not missing and not extra, which, index.tolist(), fix)
        value = value.reindex(labels, axis=axis)
    return value
