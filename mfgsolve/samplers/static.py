"""Samplers that do not depend on the network."""

from __future__ import annotations

from typing import Self

import numpy as np

from mfgsolve.approximations.base import Representation
from mfgsolve.samplers.base import Sampler, default_states
from mfgsolve.samplers.strata import stratified
from mfgsolve.support import validation as check


class MixedSteadyState(Sampler):
    """Random mixtures of the stationary distributions of permanent shocks. This is the default.

    Parameters
    ----------
    tilt
        The size of the smooth random factors that multiply a mixture.
    noise
        Multiplies each mass by its own factor from [1 - noise, 1 + noise], as the paper does on a grid.
    simplex
        The largest weight given to a uniform draw from the simplex. The paper's spatial sampler has 0.05.

    Examples
    --------
    >>> sampler = mfg.MixedSteadyState()
    """

    def __init__(self, *, tilt: float = 0.1, noise: float = 0.0, simplex: float = 0.0) -> None:
        self.tilt = check.not_negative("tilt", tilt)
        self.noise = noise and check.fraction("noise", noise)
        self.simplex = simplex and check.fraction("simplex", simplex)

    def aggregates(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        exogenous, masses = default_states(self.representation.baseline, rng, count, self.tilt)
        if self.noise:
            masses = masses * rng.uniform(1 - self.noise, 1 + self.noise, masses.shape)
        if self.simplex:
            weight = rng.uniform(0, self.simplex, (count, 1))
            masses = (1 - weight) * masses + weight * rng.dirichlet(np.ones(masses.shape[1]), count)
        masses = self.representation.baseline.balances.restored(
            exogenous, masses / masses.sum(-1, keepdims=True), exactly=False
        )
        return exogenous, self.representation.draw(masses, rng)


class Uniform(Sampler):
    """Agents and shocks uniform on their declared ranges, around the default distributions.

    Examples
    --------
    >>> sampler = mfg.Uniform()
    """

    def aggregates(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        baseline = self.representation.baseline
        exogenous, masses = baseline.draw(rng, count)
        population, shocks = self.representation.draw(masses, rng), len(baseline.primitives.shocks)
        # With stops a distribution is drawn to suit the shocks, so those must stay.
        if not baseline.primitives.stops:
            exogenous[:, :shocks] = rng.uniform(baseline.low[:shocks], baseline.high[:shocks], (count, shocks))
        return exogenous, population

    def agents(self, rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
        low, high = self.representation.baseline.primitives.ranges
        return low + (high - low) * stratified(rng, shape, len(low))


class Moment(Uniform):
    """Draws the mean of the first continuous state, and then a population that has it.

    The population is a Latin hypercube of agents, or for `Projection` a hypercube of coefficients whose rotated first
    one sets the mean.

    Parameters
    ----------
    spread
        Means are uniform within this many cross-sectional standard deviations of the stationary one.

    Examples
    --------
    >>> sampler = mfg.Moment()
    """

    def __init__(self, *, spread: float = 0.3) -> None:
        self.spread = check.positive("spread", spread)

    def bound(self, representation: Representation) -> Self:
        check.require(
            representation.baseline.grid.axes, "sampler", "moment", "it needs a continuous state; use 'mixed'"
        )
        fix = "a balance fixes the mean that it would draw; use 'mixed'"
        check.require(not representation.baseline.structure.balances, "sampler", "moment", fix)
        return super().bound(representation)

    def aggregates(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        baseline = self.representation.baseline
        x = baseline.grid.x[:, 0]
        mean = baseline.mass @ x
        reach = min(self.spread * np.sqrt(baseline.mass @ (x - mean) ** 2), 0.9 * (mean - x[0]))
        exogenous = rng.uniform(baseline.low, baseline.high, (count, len(baseline.low)))
        return exogenous, self.representation.with_means(mean + reach * rng.uniform(-1, 1, count), rng)
