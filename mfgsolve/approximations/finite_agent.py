"""The distribution as a finite number of price-taking agents."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import numpy as np
import tensorflow as tf

from mfgsolve.approximations.agent_list import AgentList
from mfgsolve.approximations.base import Approximation, Motion, Representation
from mfgsolve.approximations.features import linear_constants, pooled_features, sample_deviations
from mfgsolve.approximations.linear import LinearCode
from mfgsolve.classical.baseline import Arrays, Baseline
from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.grids.generator import Dynamics
from mfgsolve.support import validation as check
from mfgsolve.support.errors import ParameterError


@dataclass(frozen=True)
class FiniteAgent(Approximation):
    """A finite number of agents, each of whom faces the prices that the others set.

    Parameters
    ----------
    agents
        How many there are. The gap to the continuum shrinks as 1 / agents.
    pooled
        True shows the network means over the others, whatever their order. False is the paper's flat list of them.
    features
        How many means a pooled network sees beyond those in the prices.
    draws
        The populations over which a simulation averages at each step. The default is 32 up to 200 agents, then 4.

    Examples
    --------
    >>> approximation = mfg.FiniteAgent(1000)
    """

    agents: int = 41
    _: KW_ONLY
    pooled: bool = True
    features: int = 3
    draws: int | None = None

    def __post_init__(self) -> None:
        check.count("agents", self.agents, 3)
        check.count("features", self.features, 0)
        check.count("draws", 2 if self.draws is None else self.draws, 2)

    def check(self, compiled: CompiledEconomy) -> None:
        super().check(compiled)
        primitives = compiled.primitives
        if primitives.jumping:
            raise ParameterError(
                f"approximation={self!r} cannot serve {type(primitives.economy).__name__}: among finitely many agents, "
                f"each one's luck moves the condition of {primitives.defined[0]!r}, and no price that all take "
                f"as given "
                "can meet it. Use approximation='discrete_state' or 'projection'."
            )

    def fit(self, baseline: Baseline) -> Arrays:
        if not self.pooled:
            return {}
        deviations = sample_deviations(baseline, baseline.grid, self.agents - 1)
        table = pooled_features(baseline, baseline.grid, deviations, self.features)[0]
        return linear_constants(baseline.grid, table, deviations)

    def bind(self, baseline: Baseline, constants: Arrays) -> Representation:
        draws = self.draws or (32 if self.agents <= 200 else 4)
        if self.pooled:
            return PooledAgents(baseline, constants, self.agents - 1, draws)
        return AgentList(baseline, self.agents - 1, draws)


class PooledAgents(LinearCode):
    """The others, counted at the nodes of a grid, so that the cost does not grow with their number n.

    One agent's jump moves the code by its change in features over n. The jumps and diffusions of all the others
    enter through their mean and covariance, which leaves an error of order 1 / n^2.
    """

    TRACED = (*LinearCode.TRACED, "others", "switch_sizes", "deviations")  # type: ignore[assignment]

    def __init__(self, baseline: Baseline, constants: Arrays, others: int, draws: int) -> None:
        super().__init__(baseline, constants)
        self.others, self.draws = others, draws
        self.deviations = self.table - self.centre @ self.table
        ranks = np.sort(np.random.default_rng(0).random((draws, others)))
        self.ranks = np.pad(ranks, [(0, 0), (1, 1)], constant_values=(0, 1))
        self.switch_sizes = (
            np.repeat(self.table.reshape(-1, self.grid.states, self.size), self.grid.states, 0) - self.table[:, None]
        )

    def draw(self, masses: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.represent(rng.multinomial(self.others, masses) / self.others)

    def simulated(self, masses: np.ndarray) -> np.ndarray:
        # Agents sit at random ranks of the distribution, and are shared smoothly between nodes. The same ranks at every
        # date, and draws that are centred on the distribution, keep sampling noise out of a path.
        edges, levels = np.cumsum(masses, -1), np.r_[0, np.arange(0.5, self.others), self.others]
        counts = np.stack([np.diff(np.interp(edges, row, levels), prepend=0) for row in self.ranks], 1)
        noise = (counts - counts.mean(1, keepdims=True)) / self.others * (self.draws / (self.draws - 1)) ** 0.5
        return (masses[:, None] + noise)[..., None]

    def views(self, population: tf.Tensor, own: tf.Tensor | None) -> tf.Tensor:
        code = self.code(population)
        return code + (code - self.deviations) / (self.others - 1)

    def motion(self, population: tf.Tensor, dynamics: Dynamics) -> Motion:
        def covariance(rates: tf.Tensor, sizes: tf.Tensor) -> tf.Tensor:
            products = tf.reshape(sizes[..., None] * sizes[..., None, :], [-1, self.size**2])
            flows = tf.reshape(population * rates, [-1, products.shape[0]])
            return tf.reshape(tf.matmul(flows, products), [-1, self.size, self.size])

        total = covariance(dynamics.rates, self.switch_sizes) + covariance(
            dynamics.variance, tf.transpose(self.forward, [1, 0, 2])
        )
        if dynamics.jump_rates.shape[-1] or dynamics.births.shape[-1]:
            rates, sizes = self.jumps(dynamics)
            total += tf.einsum("bnri,bnrj->bij", (population * rates)[..., None] * sizes, sizes)
        return super().motion(population, dynamics)._replace(noise=_square_root(total / self.others))


def _square_root(covariance: tf.Tensor) -> tf.Tensor:
    """Return rows whose outer products sum to a covariance that may be singular, where Cholesky's routine fails."""
    rows = []
    for i in range(covariance.shape[-1]):
        pivot = covariance[:, i : i + 1, i : i + 1]
        rows.append(tf.where(pivot > 1e-12, covariance[:, i : i + 1] / tf.sqrt(tf.maximum(pivot, 1e-12)), 0 * pivot))
        covariance -= rows[-1] * tf.transpose(rows[-1], [0, 2, 1])
    return tf.concat(rows, 1)
