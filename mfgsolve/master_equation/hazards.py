"""The rates at which the agents on a grid stop, given the margins that a network holds.

A threshold between two nodes is blurred by a normal kernel K. With the density g that a sharp threshold leaves beside
it, the hazard K / (K * g) makes agents stop at the threshold on average, whatever the mix of drift and diffusion. So
the error is second order in the spacing, and results move smoothly as a threshold passes the nodes.
"""

from __future__ import annotations

import numpy as np
import tensorflow as tf

from mfgsolve.classical.baseline import Baseline
from mfgsolve.equations.records import AgentState, Flow
from mfgsolve.equations.tensors import leading, side_by_side
from mfgsolve.grids.grid import Grid
from mfgsolve.trial.free_boundary import Options

#: The kernel's standard deviation in cells: at a threshold, and where a stop that has a rate begins.
WIDTH, RAMP = 0.85, 0.6
#: A hazard changes only within so many of those of a threshold.
REACH = 6.0
#: Well beyond a threshold, even agents who do not move stop at this many times the typical rate of change.
AT_ONCE = 50.0
#: Nobody stops where the margin stays above this within that reach.
CLEAR = 0.02


def _normal_share(u: tf.Tensor) -> tf.Tensor:
    return tf.math.erfc(-u / 2**0.5) / 2


def _mills(u: tf.Tensor) -> tf.Tensor:
    """Return the normal distribution over its density."""
    near = tf.maximum(u, -25)
    return _normal_share(near) * tf.exp(near**2 / 2) * (2 * np.pi) ** 0.5 * -25 / tf.minimum(u, -25)


def _rises(grid: Grid, table: tf.Tensor) -> tf.Tensor:
    """Return the rise [aggregate state, node, axis] of a column over one cell."""
    rises = []
    for d, stride in enumerate(grid.strides):
        up, down = (tf.cast(tf.math.is_finite(each[:, d : d + 1]), tf.float64) for each in (grid.above, grid.below))
        ahead, behind = (tf.roll(table, side * stride, 1) - table for side in (-1, 1))
        rises.append((up * ahead - down * behind) / (up + down))
    return tf.concat(rises, -1)


def _least_nearby(grid: Grid, table: tf.Tensor) -> tf.Tensor:
    """Return the least entry of a column within the kernel's reach of each node."""
    nodes, cells = np.arange(grid.size).reshape(grid.shape), int(REACH * WIDTH)
    for d, count in enumerate(grid.shape[:-1]):
        nearby = [nodes.take(np.arange(count) + k, d, mode="clip").ravel() for k in range(-cells, cells + 1)]
        table = tf.reduce_min(tf.gather(table, np.array(nearby), axis=1), 1)
    return table


def _at_threshold(u: tf.Tensor, speed: tf.Tensor, variance: tf.Tensor) -> tf.Tensor:
    """Return the hazard at u kernel widths inside a threshold, for motion towards it in the same units."""
    ratio = tf.clip_by_value(2 * speed / (variance + 1e-100), -1, 1e150)
    ratio = tf.where(tf.abs(ratio) < 1e-4, tf.constant(1e-4, tf.float64), ratio)
    return ratio * (variance + 1e-100) / 2 / (_mills(u) - _mills(u - ratio))


def stop_columns(baseline: Baseline, grid: Grid, agent: AgentState, flow: Flow, options: Options) -> tf.Tensor:
    """Return the end of the control at a grid's nodes. The `options` are at those of one discrete state."""

    def column(table: tf.Tensor) -> tf.Tensor:
        return tf.reshape(table, [leading(table)[0], grid.size, 1])

    nearest = tf.minimum(grid.above, grid.below)
    cells = tf.where(tf.math.is_finite(grid.above + grid.below), (grid.above + grid.below) / 2, nearest)
    columns, unclaimed, primitives = list[tf.Tensor](), 1.0, baseline.primitives
    for i, kind in reversed(list(enumerate(primitives.stops.kinds))):
        margin = column(options.margins[i])
        rises = _rises(grid, margin)
        width = (RAMP if kind.limited else WIDTH) * (tf.reduce_max(tf.abs(rises), -1, keepdims=True) + 1e-15)
        u, slopes = tf.clip_by_value(margin / width, -REACH, REACH), rises / cells / width
        if kind.limited:
            hazard = primitives.offers(agent, agent.x)[i].rate * _normal_share(-u)
        else:
            speed = -tf.reduce_sum(flow.drift * slopes, -1, keepdims=True)
            hazard = _at_threshold(u, speed, tf.reduce_sum(flow.variance * slopes**2, -1, keepdims=True))
            # Where two stops would do, the later one has the last word in the value.
            hazard = unclaimed * (hazard + AT_ONCE * baseline.speed * _normal_share(-2 * u - REACH))
            unclaimed *= _normal_share(2 * u + REACH)
        # A steep margin points to a threshold that may not be there, as where a payoff has a pole.
        hazard *= tf.cast(u < REACH, tf.float64) * tf.clip_by_value(1 - _least_nearby(grid, margin) / CLEAR, 0, 1)
        columns = [hazard, 0 * hazard, *(map(column, options.targets[i]) if not kind.leaves else [agent.x]), *columns]
    return side_by_side(column(options.unknowns[-1]), *columns)
