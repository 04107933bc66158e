"""The base classes of the approximations."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy.stats import qmc

from mfgsolve.classical.baseline import Arrays, Baseline
from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.grids.generator import Dynamics
from mfgsolve.support.errors import ParameterError


class Motion(NamedTuple):
    """How the code moves: a drift [batch, 1, code], Brownian loadings [batch, noise, code], and Poisson jumps."""

    drift: tf.Tensor
    noise: tf.Tensor
    jump_rates: tf.Tensor
    jumps: tf.Tensor

    @classmethod
    def steady(cls, drift: tf.Tensor) -> Motion:
        """Return the motion of a code that only drifts."""
        return cls(drift, drift[:, :0], drift[:, :0, :1], drift[:, :0])


class Representation:
    """An approximation fitted to one economy.

    A *population* [batch, member, entry] is how it holds a distribution. The *code* is what the network sees of one.
    """

    #: The length of the code.
    size: int
    #: The number of other agents, or 0 for a continuum.
    others = 0
    #: Whether a population is just the masses on the simulation grid.
    verbatim = False
    #: How many leading entries of the code have a trained range, which runs from `low` to `high`.
    low = high = np.zeros(0)

    def __init__(self, baseline: Baseline) -> None:
        self.baseline = baseline

    def represent(self, masses: np.ndarray) -> np.ndarray:
        """Return the populations that stand for masses [batch, node] on the simulation grid."""
        raise NotImplementedError

    def draw(self, masses: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return populations to train on."""
        return self.represent(masses)

    def simulated(self, masses: np.ndarray) -> np.ndarray:
        """Return the populations [batch, draw, member, entry] over which a simulation averages generators."""
        return self.represent(masses)[:, None]

    def with_means(self, means: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return populations of Latin hypercube agents, scaled to have the given means of the first state."""
        states, grid, count = self.baseline.primitives.states, self.baseline.grid, self.others or 400
        cube = qmc.LatinHypercube(len(means) * (len(states) + 1), rng=rng).random(count)
        cube = cube.reshape(count, len(means), -1).transpose(1, 0, 2)
        low, high = self.baseline.primitives.ranges
        x = low + (high - low) * cube[..., 1:]
        x[..., 0] = np.minimum(
            low[0] + (means[:, None] - low[0]) * cube[..., 1] / cube[..., 1].mean(1)[:, None], high[0]
        )
        shares = np.cumsum(grid.marginal(self.baseline.mass, len(states)))
        return self.from_agents(x, np.searchsorted(shares[:-1], cube[..., 0]))

    def from_agents(self, x: np.ndarray, state: np.ndarray) -> np.ndarray:
        """Return the populations of agents with states x [batch, agent, axis] and state [batch, agent]."""
        grid = self.baseline.grid
        return self.represent(np.array([grid.interpolation(*agents).mean(0) for agents in zip(x, state)]))

    def crowd(self, population: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """Return the continuous states, discrete states and masses of the members."""
        raise NotImplementedError

    def code(self, population: tf.Tensor) -> tf.Tensor:
        """Return the code, [batch, 1, size]."""
        raise NotImplementedError

    def views(self, population: tf.Tensor, own: tf.Tensor | None) -> tf.Tensor | None:
        """Return the code that each member sees, or None if all see the same. `own` is the deciding agent."""
        return None

    def motion(self, population: tf.Tensor, dynamics: Dynamics) -> Motion:
        """Return the motion of the code when the members follow `dynamics`."""
        raise NotImplementedError

    def drift_of(self, values: tf.Tensor, population: tf.Tensor, dynamics: Dynamics) -> tf.Tensor:
        """Return the rate of change [batch, 1, 1] of the mean of values [batch, member, 1]. Only balances need it."""
        raise NotImplementedError

    def shifted(self, population: tf.Tensor, change: tf.Tensor) -> tf.Tensor:
        """Return a nearby population whose code is larger by `change`."""
        raise NotImplementedError


@dataclass(frozen=True)
class Approximation:
    """A choice of how to hold the distribution. It has only options; `fit` and `bind` apply it to an economy."""

    def check(self, compiled: CompiledEconomy) -> None:
        """Raise `ParameterError` if this approximation cannot serve the economy."""
        if not compiled.primitives.states:
            raise ParameterError(
                f"approximation={self!r} cannot serve {type(compiled.primitives.economy).__name__}, which has no "
                "continuous state and whose prices need every discrete state's mass. "
                "Use approximation='discrete_state'."
            )

    def nodes(self) -> int:
        """Return the least number of nodes that the simulation grid needs on its main axis."""
        return 0

    def fit(self, baseline: Baseline) -> Arrays:
        """Return the constants that suit an economy. They are saved with the solution."""
        raise NotImplementedError

    def bind(self, baseline: Baseline, constants: Arrays) -> Representation:
        """Return the representation with those constants."""
        raise NotImplementedError
