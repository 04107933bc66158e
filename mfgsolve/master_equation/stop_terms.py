"""What stops do to the master equation.

One that has a rate adds that rate times its gain. Where one is taken at once, the value is its worth, and the equation
asks only that waiting be no better.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from mfgsolve.classical.baseline import Baseline
from mfgsolve.economies.population import as_tensor
from mfgsolve.equations.primitives import Primitives
from mfgsolve.equations.records import AgentState
from mfgsolve.equations.tensors import own, tanh
from mfgsolve.master_equation.derivatives import Curves
from mfgsolve.trial.function import Inputs, Unknowns

#: The weight of the rows that hold the margins of those who have stopped, beside the typical rate of change, and
#: that of the rows of those who should have.
HOLD, SHED = 0.1, 2.0
#: A margin is flat below this share of its steepness at rest: with one state, and with two, where the steepness varies
#: along a threshold. It is then kept so far below zero.
FLAT, CLEARANCE = (0.25, 0.1), 0.5
#: The step of a margin's slope, as a share of the range.
NUDGE = 1e-5
#: The share of an error that is ignored where it changes no choice.
IDLE = 0.9
#: The usual size of the code, and of its drift over the typical rate of change.
USUAL_CODE, USUAL_DRIFT = 2.0, 4.0


class Standing(NamedTuple):
    """What a training step holds fixed about each agent.

    Its errors [..., unknown] count less by the factor `slack`, of which `apart` is for being far from stopping, and the
    rest for haste. `flat` [..., stop] is one where a margin is too flat to be near a threshold. `waiting`
    [..., unknown] is one for the value of those who have not stopped.
    """

    slack: tf.Tensor
    apart: tf.Tensor
    flat: tf.Tensor
    waiting: tf.Tensor


def idle_share(primitives: Primitives) -> float:
    """Return the share that is ignored of an error which all agents have alike.

    Unless agents leave, or a condition may read their values, such an error changes no choice.
    """
    return 0.0 if primitives.jumping or any(kind.leaves for kind in primitives.stops.kinds) else IDLE


def common_error(errors: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
    """Return the factor [aggregate state, 1, ...] on `weights` that best fits each aggregate state's errors."""
    return tf.reduce_sum(weights * errors, 1, keepdims=True) / (tf.reduce_sum(weights**2, 1, keepdims=True) + 1e-100)


def idle_direction(primitives: Primitives, standing: Standing | None, kinds: int) -> tf.Tensor | None:
    """Return the direction [aggregate state, point, kind] of a common error, whose square sums to the idle share."""
    if standing is None or not idle_share(primitives):
        return None
    weights = standing.waiting / standing.slack
    weights = tf.pad(weights, [[0, 0], [0, 0], [0, kinds - weights.shape[2]]])
    return weights * tf.sqrt(idle_share(primitives) / (tf.reduce_sum(weights**2, 1, keepdims=True) + 1e-100))


def centred(primitives: Primitives, standing: Standing | None, rows: tf.Tensor) -> tf.Tensor:
    """Return rows [aggregate state, point, kind] less the idle share of their common error."""
    along = idle_direction(primitives, standing, rows.shape[2])
    return rows if along is None else rows - along * tf.reduce_sum(along * rows, 1, keepdims=True)


def _mine(tables: list[tf.Tensor], indicator: tf.Tensor) -> tf.Tensor:
    return tf.concat([own(table, indicator) for table in tables], -1)


def haste(baseline: Baseline, population: tf.Tensor, control: tf.Tensor) -> tf.Tensor:
    """Return how much sooner than usual [aggregate state, 1, 1] a rush of stops ends each aggregate state."""
    hazards = tf.add_n([control[..., i, None] for i in baseline.primitives.stops.hazards])
    return tf.sqrt(1 + (tf.reduce_sum(population * hazards, 1, keepdims=True) / baseline.speed) ** 2)


def wildness(baseline: Baseline, code: tf.Tensor, drift: tf.Tensor) -> tf.Tensor:
    """Return how far [aggregate state, 1, 1] the code and its drift are beyond the usual.

    A young network's thresholds make lumps of agents stop who should not, and those states would swamp all others.
    """
    return tf.reduce_max((code / USUAL_CODE) ** 2 + tf.abs(drift) / (USUAL_DRIFT * baseline.speed), -1, keepdims=True)


def standing_of(trial: Unknowns, curves: Curves, indicator: tf.Tensor, hastes: tf.Tensor | float) -> Standing:
    """Return that of the agents on some curves, of which the first run along their states."""
    assert trial.stops is not None
    margins, squares = _mine(trial.options(curves.base).margins, indicator), 0.0
    for d in range(curves.base.x.shape[-1]):
        step = NUDGE * trial.baseline.grid.spans[d]
        moved = Inputs(*(here + step * way[d] for here, way in zip(curves.base, curves.first)))
        squares += ((_mine(trial.options(moved).margins, indicator) - margins) / NUDGE) ** 2
    steepness = as_tensor([each.steepness for each in trial.stops.obstacles])
    flat = squares < (FLAT[len(trial.baseline.grid.axes) > 1] * steepness) ** 2
    bounds = np.array([each.pastes for each in trial.stops.obstacles])
    waiting = tf.reduce_all((margins > 0) | ~bounds, -1, keepdims=True) & (np.arange(trial.count) == trial.count - 1)
    apart = trial.slack(margins, indicator)
    return Standing(hastes * apart, apart, tf.cast(flat, tf.float64), tf.cast(waiting, tf.float64))


def with_stops(
    trial: Unknowns, agent: AgentState, inputs: Inputs, standing: Standing, residual: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the residual of agents who may stop, and their unknowns before the stops are built in."""
    primitives, zero = trial.baseline.primitives, tf.zeros_like(agent.indicator[..., :1])
    options = trial.options(Inputs(*(part + zero for part in inputs)))
    margins, unknowns = (_mine(tables, agent.indicator) for tables in (options.margins, options.unknowns))
    least, flat = zero + 1e30, zero
    assert trial.stops is not None
    for i, stop in enumerate(trial.stops.obstacles):
        margin = margins[..., i, None]
        if stop.limited:
            rate = primitives.offers(agent, agent.x)[i].rate * tf.cast(margin < 0, tf.float64)
            residual += rate * (_mine(options.worths[i], agent.indicator) - unknowns)
        elif stop.pastes:
            least, flat = tf.minimum(least, margin), tf.where(margin < least, standing.flat[..., i, None], flat)
    weights = standing.waiting * tf.cast(least > 0, tf.float64) / standing.apart
    common = tf.stop_gradient(common_error(residual / standing.apart, weights))
    idle, unit = idle_share(primitives) * common[..., -1:], trial.baseline.speed * trial.scales[-1]
    gain, fixed = residual[..., -1:] - idle, tf.stop_gradient(least)
    # Whoever loses much by waiting errs only by the margin, so a step makes it stop, and does not bend its value.
    bound = -SHED * unit * tf.nn.relu(least)
    # No equation holds the margin of those who have stopped, and it must not drift up to a false region of waiting. A
    # row that is always zero keeps a step from moving it, and another pushes it down where it is flat and shallow.
    held = tanh(fixed) * (least - fixed) * tf.cast(least < 0, tf.float64)
    held -= flat * tf.cast(gain < 0, tf.float64) * tf.nn.relu(least + CLEARANCE)
    stopped = tf.maximum(gain, bound) + HOLD * unit * held
    only_value = 1.0 * (np.arange(trial.count) == trial.count - 1)
    errors = tf.where((least > 0) & (gain > bound), residual - idle * only_value, stopped * only_value)
    # The common error goes back to those from whom `centred` takes it, even if a step has just made them stop.
    return errors + idle * standing.waiting, _mine(options.smooth, agent.indicator)
