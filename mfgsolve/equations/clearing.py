"""Prices that depend on the controls which they induce."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from mfgsolve.economies.population import Moment
from mfgsolve.equations.aggregates import Members
from mfgsolve.equations.primitives import Primitives


def clear(
    primitives: Primitives,
    endogenous: tuple[int, ...],
    exogenous: tf.Tensor,
    members: Members,
    start: tuple[tf.Tensor, list[Moment]],
    respond: Callable[[tf.Tensor], tf.Tensor],
) -> tuple[tf.Tensor, list[Moment]]:
    """Return prices and moments at which the control `respond(prices)` gives back the moments that were assumed.

    Newton's method runs for all aggregate states at once, from `start`: the prices and moments of a guessed control.
    Where it does not converge, the prices are NaN.
    """
    if not endogenous:
        return start
    solved = primitives.solved_in(start[0])
    known = {i: moment.value for i, moment in enumerate(start[1])}
    widths = [known[i].shape[-1] for i in endogenous]

    def measure(guess: tf.Tensor) -> tuple[tf.Tensor, list[Moment]]:
        assumed = dict(zip(endogenous, tf.split(guess, widths, -1)))
        control = respond(primitives.prices(exogenous, None, given=known | assumed, solved=solved)[0])
        return primitives.prices(exogenous, members, control, assumed, solved)

    def gap(guess: tf.Tensor) -> tf.Tensor:
        moments = measure(guess)[1]
        return tf.concat([moments[i].value for i in endogenous], -1) - guess

    def newton(guess: tf.Tensor, safe: tf.Tensor, _: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        here, nudge = gap(guess), 1e-7 * (1e-2 + tf.reduce_max(tf.abs(guess), -1, keepdims=True))
        units = tf.unstack(tf.eye(sum(widths), dtype=tf.float64))
        jacobian = tf.stack([(gap(guess + nudge * unit) - here) / nudge for unit in units], -1)
        finite = tf.reduce_all(tf.math.is_finite(jacobian), [-1, -2])[..., None]
        if len(units) == 1:
            step = here / jacobian[..., 0]
        else:
            step = tf.linalg.solve(tf.where(finite[..., None], jacobian, tf.stack(units)), here[..., None])[..., 0]
        # A step into a region where prices are not defined is taken back by half.
        moved = tf.ensure_shape(tf.where(finite, guess - step, 0.5 * (guess + safe)), guess.shape)
        change = tf.abs(moved - guess) / nudge
        return moved, tf.where(finite, guess, safe), tf.ensure_shape(change, guess.shape)

    first = tf.concat([known[i] for i in endogenous], -1) + tf.zeros_like(start[0][..., :1])
    state = (first, first, tf.ones_like(first))
    found, _, change = tf.while_loop(
        lambda _, __, change: tf.reduce_any(change > 0.1), newton, state, maximum_iterations=30
    )
    return measure(tf.where(change > 10, tf.constant(np.nan, tf.float64), found))
