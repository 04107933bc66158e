"""The term of shocks that move the agent's states, on the nodes of the modes. `terms/exposure.py` has its equation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import tensorflow as tf

from mfgsolve.equations.exposure import Odds, Stakes, total
from mfgsolve.equations.tensors import own
from mfgsolve.grids.grid import Grid
from mfgsolve.modes.axes import Axis, interpolated


class Exposed(NamedTuple):
    """The `stakes` at the nodes, and the coefficients' `loadings` by noise and their levels `after` each arrival."""

    stakes: Stakes
    odds: Odds
    loadings: Sequence[tf.Tensor]
    after: Sequence[tf.Tensor]


class ExposedFlow(NamedTuple):
    """The term [aggregate state, node, 1], and its factors on the slope and on half of the curvature."""

    flow: tf.Tensor
    drift: tf.Tensor
    variance: tf.Tensor


def exposed_flow(
    axes: Sequence[Axis], grid: Grid, rest: tf.Tensor, modes: tf.Tensor, coefficients: tf.Tensor, exposed: Exposed
) -> ExposedFlow:
    """Return it, given the value, slope, curvature and spline [node, column] at `rest` and of each of the `modes`."""
    stakes, odds = exposed.stakes, exposed.odds

    def columns(coefficients: tf.Tensor, base: tf.Tensor | float) -> list[tf.Tensor]:
        return tf.split(base + tf.tensordot(coefficients[:, 0], modes, 1), 4, -1)

    value, slope, curvature, _ = columns(coefficients, rest)
    drift, variance = stakes.drift + total(odds.tilts * stakes.loadings), total(stakes.loadings**2)
    flow = drift * slope + variance * curvature / 2
    for k, loading in enumerate(exposed.loadings):
        of_value, of_slope, _, _ = columns(loading, 0.0)
        flow += stakes.loadings[..., k, None] * of_slope + odds.tilts[..., k, None] * of_value
    for j, after in enumerate(exposed.after):
        stayed, _, _, spline = columns(after, rest)
        target = tf.minimum(tf.maximum(grid.x + stakes.leaps[..., j, None], grid.ends[0]), grid.ends[1])
        tables = interpolated(axes, tf.reshape(spline, [spline.shape[0], -1, grid.states]), target)
        landed = own(tables, grid.indicator + stakes.turns[..., j * grid.states : (j + 1) * grid.states])
        rate, weight = odds.rates[..., j, None], odds.weights[..., j, None]
        flow += rate * (weight * (landed - stayed) + (weight - 1) * (stayed - value))
    return ExposedFlow(flow, drift, variance)
