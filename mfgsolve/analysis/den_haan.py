"""Den Haan's (2010) test: does the perceived law of motion, left to itself, keep up with the simulated economy?"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import tensorflow as tf

from mfgsolve.classical.kernels import compiled
from mfgsolve.equations.primitives import Site

if TYPE_CHECKING:
    from mfgsolve.engine import Engine


@dataclass(frozen=True, repr=False)
class DenHaan:
    """A result along a simulated path, and its forecast from the shocks alone, at the times `t`."""

    t: np.ndarray
    actual: np.ndarray
    forecast: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        """The absolute relative errors."""
        return np.abs(self.forecast / self.actual - 1)

    @property
    def largest(self) -> float:
        """The largest error."""
        return float(self.errors.max())

    @property
    def mean(self) -> float:
        """The mean error."""
        return float(self.errors.mean())

    def __repr__(self) -> str:
        return f"DenHaan(largest={self.largest:.4%}, mean={self.mean:.4%})"


def forecast(engine: Engine, mass: np.ndarray, dates: np.ndarray, dt: float, pieces: int) -> dict[str, np.ndarray]:
    """Return results [date, entry] when only the code moves, and the distribution is rebuilt from it at each date."""
    market, representation = engine.market, engine.representation

    def velocity(exogenous: tf.Tensor, population: tf.Tensor) -> tf.Tensor:
        return market.motion(exogenous, population, market.settle(exogenous, population)).drift

    def step(exogenous: tf.Tensor, population: tf.Tensor) -> tf.Tensor:
        middle = representation.shifted(population, 0.5 * dt / pieces * velocity(exogenous, population))
        return representation.shifted(population, dt / pieces * velocity(exogenous, middle))

    def results(exogenous: tf.Tensor, population: tf.Tensor) -> Any:
        prices, crowd = market.settle(exogenous, population)[0], representation.crowd(population)
        control = market.choose(Site(*crowd[:2], exogenous, prices), representation.code(population)).control
        return engine.primitives.results(exogenous, prices, crowd, control)

    advance, report, populations = compiled(step), compiled(results), [representation.represent(mass[None])]
    for exogenous in dates[:-1]:
        population = populations[-1]
        for _ in range(pieces):
            population = advance(exogenous[None, None], population)
        populations.append(population)
    parts = [report(dates[k : k + 64, None], np.concatenate(populations[k : k + 64])) for k in range(0, len(dates), 64)]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
