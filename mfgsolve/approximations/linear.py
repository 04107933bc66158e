"""Populations held as masses on a grid, with a code that is linear in them."""

from __future__ import annotations

import numpy as np
import tensorflow as tf

from mfgsolve.approximations.base import Motion, Representation
from mfgsolve.classical.baseline import Arrays, Baseline
from mfgsolve.classical.stationary.grid_choice import make_grid
from mfgsolve.grids.generator import Dynamics
from mfgsolve.grids.grid import Grid


def switching_flows(mass: tf.Tensor, rates: tf.Tensor) -> tf.Tensor:
    """Return inflow minus outflow [batch, node] from switches of the discrete state, which varies fastest."""
    states, outflow = rates.shape[-1], mass[..., 0] * tf.reduce_sum(rates, -1)
    if rates.shape[0] == 1:
        table = tf.reshape(mass, [tf.shape(mass)[0], -1, states])
        inflow = tf.einsum("bnj,njk->bnk", table, tf.reshape(rates, [-1, states, states]))
    else:
        inflow = tf.reduce_sum(tf.reshape(mass * rates, [tf.shape(outflow)[0], -1, states, states]), 2)
    return tf.reshape(inflow, tf.shape(outflow)) - outflow


def _cells(axis: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    """Return the cell of each point, by bisection. Compiled, `tf.searchsorted` compares it with every node."""
    last = axis.shape[0] - 2

    def halve(left: tf.Tensor, stride: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        further = tf.minimum(left + stride, last)
        return tf.where(tf.gather(axis, further) < x, further, left), stride // 2

    first = (tf.zeros_like(x, tf.int32), tf.constant(2 ** last.bit_length() // 2))
    return tf.while_loop(lambda _, stride: stride > 0, halve, first)[0]


def interpolate(grid: Grid, table: tf.Tensor, x: tf.Tensor, state: np.ndarray, batch_dims: int = 0) -> tf.Tensor:
    """Return a table [node, column] at the points x [batch, node, jump, axis], in the discrete states [node, jump]."""
    corners = [(state.astype(np.int32), tf.ones_like(x[..., 0]))]
    for d, axis in enumerate(grid.axes):
        left = _cells(axis, x[..., d])
        share = tf.clip_by_value((x[..., d] - tf.gather(axis, left)) / tf.gather(axis[1:] - axis[:-1], left), 0, 1)
        sides = ((left, 1 - share), (left + 1, share))
        corners = [(node + side * grid.strides[d], weight * part) for node, weight in corners for side, part in sides]
    return tf.add_n([weight[..., None] * tf.gather(table, node, batch_dims=batch_dims) for node, weight in corners])


def arrivals(grid: Grid, dynamics: Dynamics) -> tuple[tf.Tensor, tf.Tensor, np.ndarray]:
    """Return the rates, targets and discrete states of the jumps. To the distribution, a death and birth is one."""
    rates, targets = dynamics.jump_rates, dynamics.jump_targets
    states = np.repeat(grid.state[:, None], rates.shape[-1], 1)
    if dynamics.births.shape[-1]:
        rates = tf.concat([rates, dynamics.births], -1)
        targets = tf.concat([targets, tf.stack([dynamics.birthplace] * grid.states, -2)], -2)
        states = np.hstack([states, np.tile(np.arange(grid.states), (grid.size, 1))])
    return rates, targets, states


class LinearCode(Representation):
    """The code is m = ∫ f d(g - g*), for a table of features f, and moves by dm/dt = ∫ (generator of f) dg.

    That needs no derivative of the density. The features are differenced centrally, or upwind on request, which for
    indicator features is the paper's upwind forward equation.
    """

    TRACED = ("baseline", "grid", "table", "decoder", "size", "centre", "forward", "backward", "second", "error")

    def __init__(self, baseline: Baseline, constants: Arrays, *, upwind: bool = False) -> None:
        super().__init__(baseline)
        self.grid = grid = make_grid(baseline.compiled, [constants[f"axis{d}"] for d in range(len(baseline.grid.axes))])
        self.table, self.decoder = constants["table"], constants["decoder"]
        self.low, self.high, self.size = constants["low"], constants["high"], self.table.shape[1]
        self.transfer = grid.interpolation(baseline.grid.x, baseline.grid.state)
        self.verbatim = type(self) is LinearCode and np.array_equal(grid.x, baseline.grid.x)
        self.centre = baseline.mass @ self.transfer
        #: The drift that quadrature gives the code at rest. Left in, it would let the network use the code as a clock.
        self.error = constants.get("error", np.zeros(self.size))
        forward, backward, second = grid.differences(self.table.T)
        if not upwind:
            slopes = Grid(grid.axes, grid.states).slopes(self.table.T)
            forward, backward = slopes * np.isfinite(grid.above), slopes * np.isfinite(grid.below)
        #: Derivatives of the features, [axis, node, feature].
        self.forward, self.backward, self.second = (
            np.ascontiguousarray(part.T) for part in (forward, backward, second)
        )

    def represent(self, masses: np.ndarray) -> np.ndarray:
        return (masses if self.verbatim else masses @ self.transfer)[..., None]

    def crowd(self, population: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        return tf.convert_to_tensor(self.grid.x[None]), tf.convert_to_tensor(self.grid.indicator[None]), population

    def code(self, population: tf.Tensor) -> tf.Tensor:
        return tf.matmul(population[..., 0] - self.centre, self.table)[:, None]

    def shifted(self, population: tf.Tensor, change: tf.Tensor) -> tf.Tensor:
        return population + tf.matmul(change[:, 0], self.decoder)[..., None]

    def jumps(self, dynamics: Dynamics) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the rates of jumps and births, and the changes in the features, [batch, node, jump, feature]."""
        rates, targets, states = arrivals(self.grid, dynamics)
        return rates, interpolate(self.grid, self.table, targets, states) - self.table[:, None]

    def drift_of(self, values: tf.Tensor, population: tf.Tensor, dynamics: Dynamics) -> tf.Tensor:
        grid, change = self.grid, tf.zeros_like(values[..., 0])
        for d, stride in enumerate(grid.strides):
            drift, variance = dynamics.drift[..., d], dynamics.variance[..., d]
            for side, cell, spread in zip((1, -1), (grid.above, grid.below), grid.diffusion):
                rate = tf.nn.relu(side * drift) / cell[:, d] + variance * spread[:, d]
                change += rate * (tf.roll(values, -side * stride, 1) - values)[..., 0]
        rates, targets, states = arrivals(grid, dynamics)
        if states.size:
            change += tf.reduce_sum(rates * (interpolate(grid, values, targets, states, 1)[..., 0] - values), -1)
        flows = population[..., 0] * change + switching_flows(population, dynamics.rates) * values[..., 0]
        return tf.reduce_sum(flows, 1)[:, None, None]

    def motion(self, population: tf.Tensor, dynamics: Dynamics) -> Motion:
        if not self.size:
            return Motion.steady(self.code(population))
        mass = population[..., 0]
        drift = tf.matmul(switching_flows(population, dynamics.rates), self.table)
        for d in range(len(self.grid.axes)):
            drift += tf.matmul(mass * tf.nn.relu(dynamics.drift[..., d]), self.forward[d])
            drift -= tf.matmul(mass * tf.nn.relu(-dynamics.drift[..., d]), self.backward[d])
            if d in self.baseline.structure.diffusing:
                drift += tf.matmul(0.5 * mass * dynamics.variance[..., d], self.second[d])
        if dynamics.jump_rates.shape[-1] or dynamics.births.shape[-1]:
            rates, sizes = self.jumps(dynamics)
            drift += tf.reduce_sum((population * rates)[..., None] * sizes, [1, 2])
        return Motion.steady((drift - self.error)[:, None])


def standing_still(baseline: Baseline, constants: Arrays, *, upwind: bool = False) -> Arrays:
    """Return the constants of a `LinearCode` with the `error` that keeps it from drifting at rest."""
    code = LinearCode(baseline, constants, upwind=upwind)
    dynamics = Dynamics(*map(tf.constant, baseline.dynamics(code.grid)))
    return {**constants, "error": code.motion(tf.constant(code.centre[None, :, None]), dynamics).drift.numpy()[0, 0]}
