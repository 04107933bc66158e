"""The distribution as masses on a grid."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import numpy as np
import tensorflow as tf

from mfgsolve.approximations.base import Approximation, Motion, Representation
from mfgsolve.approximations.features import linear_constants, pooled_features, sample_deviations
from mfgsolve.approximations.linear import LinearCode, standing_still, switching_flows
from mfgsolve.approximations.stop_features import stop_constants
from mfgsolve.classical.baseline import Arrays, Baseline
from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.classical.stationary.grid_choice import make_grid, node_counts
from mfgsolve.grids.generator import Dynamics
from mfgsolve.support import validation as check


@dataclass(frozen=True)
class DiscreteState(Approximation):
    """Masses on a grid. It serves every economy.

    Parameters
    ----------
    points
        Nodes of the (controlled) continuous state. The default is 160, or 80 when there are two states.
    pooled
        True shows the network a few moments, which it finds itself. False is the paper's form: the raw masses of a
        uniform grid (93 points by default), moved by the upwind forward equation less its drift at rest.
    features
        How many moments a pooled network sees beyond those in the prices. With stops it sees one more.

    Examples
    --------
    >>> approximation = mfg.DiscreteState(features=6)
    """

    points: int | None = None
    _: KW_ONLY
    pooled: bool = True
    features: int = 3

    def __post_init__(self) -> None:
        check.count("points", 5 if self.points is None else self.points, 5)
        check.count("features", self.features, 0)

    def check(self, compiled: CompiledEconomy) -> None:
        pass

    def nodes(self) -> int:
        return self.points or 0

    def fit(self, baseline: Baseline) -> Arrays:
        grid, compiled = baseline.grid, baseline.compiled
        if not grid.axes:
            codes = np.log(baseline.draw(np.random.default_rng(0), 1000)[1] / baseline.mass)
            return {"low": codes.min(0), "high": codes.max(0)}
        if self.points or not self.pooled:
            counts = node_counts(compiled, self.points or 93, self.points or 41, min(map(len, grid.axes)))
            uniform = [np.linspace(s.low, s.high, n) for s, n in zip(baseline.primitives.states, counts)]
            grid = grid.resized(counts) if self.pooled else make_grid(compiled, uniform)
        deviations = sample_deviations(baseline, grid)
        if baseline.primitives.stops:
            return stop_constants(baseline, grid, deviations, self.features + 1)
        if self.pooled:
            table = pooled_features(baseline, grid, deviations, self.features)[0]
            return standing_still(baseline, linear_constants(grid, table, deviations))
        # One scale for all masses, such that the whole code is a few units long.
        scale = np.sqrt(np.mean(np.sum(deviations**2, 1))) / 2
        axes = {f"axis{d}": axis for d, axis in enumerate(grid.axes)}
        constants = {
            **axes,
            "table": np.eye(grid.size) / scale,
            "decoder": np.eye(grid.size) * scale,
            "low": np.zeros(0),
            "high": np.zeros(0),
        }
        return standing_still(baseline, constants, upwind=True)

    def bind(self, baseline: Baseline, constants: Arrays) -> Representation:
        if not baseline.grid.axes:
            return LogMasses(baseline, constants)
        return LinearCode(baseline, constants, upwind=not self.pooled)


class LogMasses(Representation):
    """Without a continuous state the masses are exact, and the code is log(g / g*)."""

    TRACED = ("baseline", "grid", "size", "centre")

    def __init__(self, baseline: Baseline, constants: Arrays) -> None:
        super().__init__(baseline)
        self.grid, self.centre = baseline.grid, baseline.mass
        self.size, self.low, self.high = baseline.grid.size, constants["low"], constants["high"]

    def represent(self, masses: np.ndarray) -> np.ndarray:
        check.require(masses.min() > 0, "masses.min()", masses.min(), "give every discrete state a positive mass")
        return masses[..., None]

    def crowd(self, population: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        grid = self.baseline.grid
        return tf.convert_to_tensor(grid.x[None]), tf.convert_to_tensor(grid.indicator[None]), population

    def code(self, population: tf.Tensor) -> tf.Tensor:
        return tf.math.log(population[..., 0] / self.centre)[:, None]

    def shifted(self, population: tf.Tensor, change: tf.Tensor) -> tf.Tensor:
        return population * tf.exp(change[:, 0, :, None])

    def _flows(self, population: tf.Tensor, dynamics: Dynamics) -> tf.Tensor:
        return switching_flows(population, dynamics.rates + (dynamics.births if dynamics.births.shape[-1] else 0))

    def drift_of(self, values: tf.Tensor, population: tf.Tensor, dynamics: Dynamics) -> tf.Tensor:
        return tf.reduce_sum(self._flows(population, dynamics)[..., None] * values, 1, keepdims=True)

    def motion(self, population: tf.Tensor, dynamics: Dynamics) -> Motion:
        return Motion.steady((self._flows(population, dynamics) / population[..., 0])[:, None])
