"""The paper's flat list of agents."""

from __future__ import annotations

import numpy as np
import tensorflow as tf
from scipy.stats import qmc

from mfgsolve.approximations.base import Motion, Representation
from mfgsolve.classical.baseline import Baseline
from mfgsolve.grids.generator import Dynamics


class AgentList(Representation):
    """Each member is a row: its continuous states, then an indicator of its discrete state. The code lists the rows."""

    def __init__(self, baseline: Baseline, others: int, draws: int) -> None:
        super().__init__(baseline)
        grid = baseline.grid
        self.others, self.draws, self.axes = others, draws, len(grid.axes)
        rows = np.hstack([grid.x, grid.indicator])
        self.centre = baseline.mass @ rows
        # The code as a whole is a few units long, as a pooled one is.
        self.scale = (
            np.append([state.high - state.low for state in baseline.primitives.states], np.full(grid.states, 2))
            * others**0.5
            / 8
        )
        self.size = others * rows.shape[1]

    def _at_ranks(self, masses: np.ndarray, ranks: np.ndarray) -> np.ndarray:
        """Return the agents at ranks [batch, agent] of distributions ordered by discrete state first."""
        grid = self.baseline.grid
        order = np.argsort(grid.state, kind="stable")
        agents = []
        for mass, rank in zip(masses[:, order], np.broadcast_to(ranks, (len(masses), ranks.shape[-1]))):
            edges = np.cumsum(mass)
            place = np.minimum(np.searchsorted(edges, rank), grid.size - 1)
            node, within = order[place], 0.5 - (edges[place] - rank) / np.maximum(mass[place], 1e-300)
            cell = np.where(within[:, None] > 0, grid.above[node], grid.below[node])
            x = grid.x[node] + np.clip(within, -0.5, 0.5)[:, None] * np.where(np.isfinite(cell), cell, 0)
            agents.append(np.hstack([x, grid.indicator[node]]))
        return np.array(agents)

    def represent(self, masses: np.ndarray) -> np.ndarray:
        return self._at_ranks(masses, (np.random.default_rng(0).permutation(self.others)[None] + 0.5) / self.others)

    def draw(self, masses: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self._at_ranks(masses, rng.random((len(masses), self.others)))

    def simulated(self, masses: np.ndarray) -> np.ndarray:
        ranks = qmc.LatinHypercube(1, scramble=False, rng=0).random(self.draws * self.others).T
        return self._at_ranks(masses, ranks).reshape(len(masses), self.draws, self.others, -1)

    def from_agents(self, x: np.ndarray, state: np.ndarray) -> np.ndarray:
        return np.concatenate([x, np.eye(self.baseline.grid.states)[state]], -1)

    def crowd(self, population: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        return (
            population[..., : self.axes],
            population[..., self.axes :],
            tf.ones_like(population[..., :1]) / self.others,
        )

    def code(self, population: tf.Tensor) -> tf.Tensor:
        return tf.reshape((population - self.centre) / self.scale, [-1, 1, self.size])

    def shifted(self, population: tf.Tensor, change: tf.Tensor) -> tf.Tensor:
        return population + tf.reshape(change, [-1, self.others, len(self.scale)]) * self.scale

    def _one_at_a_time(self, changes: tf.Tensor) -> tf.Tensor:
        """Return changes of the code [batch, agent x case, code] from changes of rows [batch, agent, case, entry]."""
        spread = np.eye(self.others)[:, None, :, None] * (changes / self.scale)[:, :, :, None]
        return tf.reshape(spread, [-1, self.others * changes.shape[2], self.size])

    def views(self, population: tf.Tensor, own: tf.Tensor | None) -> tf.Tensor:
        # Each of the others sees our agent in its own place in the list.
        return self.code(population) + self._one_at_a_time(
            ((self.centre if own is None else own) - population)[:, :, None]
        )

    def motion(self, population: tf.Tensor, dynamics: Dynamics) -> Motion:
        x, indicator, _ = self.crowd(population)
        states, structure = indicator.shape[-1], self.baseline.structure
        drift = tf.reshape(tf.concat([dynamics.drift, 0 * indicator], -1) / self.scale, [-1, 1, self.size])
        noise = drift[:, :0]
        if structure.diffusing:
            units = np.eye(len(self.scale))[list(structure.diffusing)]
            noise = self._one_at_a_time(
                tf.sqrt(tf.gather(dynamics.variance, structure.diffusing, axis=-1))[..., None] * units
            )
        rates, changes = [], []
        for shift in range(1, states):
            target = tf.roll(indicator, shift, -1)
            rates.append(tf.reduce_sum(dynamics.rates * target, -1))
            changes.append(tf.concat([0 * x, target - indicator], -1))
        for jump in range(structure.jumps):
            rates.append(dynamics.jump_rates[..., jump])
            changes.append(tf.concat([dynamics.jump_targets[..., jump, :] - x, 0 * indicator], -1))
        for state, unit in enumerate(np.eye(states)[: dynamics.births.shape[-1]]):
            rates.append(dynamics.births[..., state])
            changes.append(tf.concat([dynamics.birthplace - x, unit - indicator], -1))
        if not rates:
            return Motion.steady(drift)._replace(noise=noise)
        flat = tf.reshape(tf.stack(rates, 2), [-1, self.others * len(rates), 1])
        return Motion(drift, noise, flat, self._one_at_a_time(tf.stack(changes, 2)))
