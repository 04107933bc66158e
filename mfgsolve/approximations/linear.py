"""Populations held as masses on a grid, with a code that is linear in them."""

from __future__ import annotations

import numpy as np
import tensorflow as tf

from mfgsolve.approximations.base import Motion, Representation
from mfgsolve.classical.baseline import Arrays, Baseline
from mfgsolve.classical.domain import make_grid
from mfgsolve.classical.generator import Dynamics
from mfgsolve.grid import Grid


def switching_flows(mass: tf.Tensor, rates: tf.Tensor) -> tf.Tensor:
    """Return inflow minus outflow [batch, node] from switches of the discrete state, which varies fastest."""
    flows, states = mass * rates, rates.shape[-1]
    inflow = tf.reduce_sum(tf.reshape(flows, [tf.shape(flows)[0], -1, states, states]), 2)
    return tf.reshape(inflow, [tf.shape(flows)[0], -1]) - tf.reduce_sum(flows, -1)


def interpolate(grid: Grid, table: np.ndarray, x: tf.Tensor) -> tf.Tensor:
    """Return a table [node, column] at the points x [batch, node, jump, axis], each in its node's discrete state."""
    corners = [(grid.state[:, None].astype(np.int32), tf.ones_like(x[..., 0]))]
    for d, axis in enumerate(grid.axes):
        found = tf.reshape(tf.searchsorted(axis, tf.reshape(x[..., d], [-1])), tf.shape(x)[:-1])
        left = tf.clip_by_value(found - 1, 0, len(axis) - 2)
        share = tf.clip_by_value((x[..., d] - tf.gather(axis, left)) / tf.gather(np.diff(axis), left), 0, 1)
        sides = ((left, 1 - share), (left + 1, share))
        corners = [(node + side * grid.strides[d], weight * part) for node, weight in corners for side, part in sides]
    return tf.add_n([weight[..., None] * tf.gather(table, node) for node, weight in corners])


class LinearCode(Representation):
    """The code is m = ∫ f d(g - g*), for a table of features f, and moves by dm/dt = ∫ (generator of f) dg.

    That needs no derivative of the density. The features are differenced centrally, or upwind on request, which for
    indicator features is the paper's upwind forward equation.
    """

    def __init__(self, baseline: Baseline, constants: Arrays, *, upwind: bool = False) -> None:
        super().__init__(baseline)
        self.grid = grid = make_grid(baseline.kernels, [constants[f"axis{d}"] for d in range(len(baseline.grid.axes))])
        self.table, self.decoder = constants["table"], constants["decoder"]
        self.low, self.high, self.size = constants["low"], constants["high"], self.table.shape[1]
        self.transfer = grid.interpolation(baseline.grid.x, baseline.grid.state)
        self.centre = baseline.mass @ self.transfer
        forward, backward, second = grid.differences(self.table.T)
        if not upwind:
            slopes = Grid(grid.axes, grid.states).slopes(self.table.T)
            forward, backward = slopes * np.isfinite(grid.above), slopes * np.isfinite(grid.below)
        #: Derivatives of the features, [axis, node, feature].
        self.forward, self.backward, self.second = (
            np.ascontiguousarray(part.T) for part in (forward, backward, second)
        )

    def represent(self, masses: np.ndarray) -> np.ndarray:
        return (masses @ self.transfer)[..., None]

    def crowd(self, population: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        return tf.constant(self.grid.x[None]), tf.constant(self.grid.indicator[None]), population

    def code(self, population: tf.Tensor) -> tf.Tensor:
        return tf.matmul(population[..., 0] - self.centre, self.table)[:, None]

    def shifted(self, population: tf.Tensor, change: tf.Tensor) -> tf.Tensor:
        return population + tf.matmul(change[:, 0], self.decoder)[..., None]

    def jump_sizes(self, dynamics: Dynamics) -> tf.Tensor:
        """Return the change in the features when an agent jumps, [batch, node, jump, feature]."""
        return interpolate(self.grid, self.table, dynamics.jump_targets) - self.table[:, None]

    def motion(self, population: tf.Tensor, dynamics: Dynamics) -> Motion:
        mass = population[..., 0]
        drift = tf.matmul(switching_flows(population, dynamics.rates), self.table)
        for d in range(len(self.grid.axes)):
            drift += tf.matmul(mass * tf.nn.relu(dynamics.drift[..., d]), self.forward[d])
            drift -= tf.matmul(mass * tf.nn.relu(-dynamics.drift[..., d]), self.backward[d])
            if d in self.baseline.structure.diffusing:
                drift += tf.matmul(0.5 * mass * dynamics.variance[..., d], self.second[d])
        if self.baseline.structure.jumps:
            drift += tf.reduce_sum((population * dynamics.jump_rates)[..., None] * self.jump_sizes(dynamics), [1, 2])
        drift = drift[:, None]
        return Motion(drift, drift[:, :0], drift[:, :0, :1], drift[:, :0])
