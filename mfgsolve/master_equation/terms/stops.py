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
from mfgsolve.master_equation.conditions import Markets, levels_at, prices_at
from mfgsolve.master_equation.derivatives import Curves
from mfgsolve.master_equation.evaluation import Evaluation, Residual
from mfgsolve.master_equation.motion import AggregateMotion
from mfgsolve.master_equation.stencil import Stencil
from mfgsolve.master_equation.temporary_equilibrium import TemporaryEquilibrium
from mfgsolve.master_equation.terms.base import Term
from mfgsolve.master_equation.terms.markets import MovingPrices, solved_now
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


class StopWeights(NamedTuple):
    """What a training step holds fixed about each agent.

    Its errors [..., unknown] count less by the factor `slack`, of which `apart` is for being far from stopping, and the
    rest for a rush of stops. `flat` [..., stop] is one where a margin is too flat to be near a threshold. `waiting`
    [..., unknown] is one for the value of those who have not stopped. Where conditions set prices, `drift_slopes` has
    the derivatives of the curves' motion of the code in the variables that move, on a last axis.
    """

    slack: tf.Tensor
    apart: tf.Tensor
    flat: tf.Tensor
    waiting: tf.Tensor
    drift_slopes: tf.Tensor | None = None


def idle_share(primitives: Primitives) -> float:
    """Return the share that is ignored of an error which all agents have alike.

    Unless agents leave, or a condition may read their values, such an error changes no choice.
    """
    return 0.0 if primitives.jumping or any(kind.leaves for kind in primitives.stops.kinds) else IDLE


def common_error(errors: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
    """Return the factor [aggregate state, 1, ...] on `weights` that best fits each aggregate state's errors."""
    return tf.reduce_sum(weights * errors, 1, keepdims=True) / (tf.reduce_sum(weights**2, 1, keepdims=True) + 1e-100)


def idle_direction(primitives: Primitives, held: StopWeights, kinds: int) -> tf.Tensor | None:
    """Return the direction [aggregate state, point, kind] of a common error, whose square sums to the idle share."""
    if not idle_share(primitives):
        return None
    weights = held.waiting / held.slack
    weights = tf.pad(weights, [[0, 0], [0, 0], [0, kinds - weights.shape[2]]])
    return weights * tf.sqrt(idle_share(primitives) / (tf.reduce_sum(weights**2, 1, keepdims=True) + 1e-100))


def centred(primitives: Primitives, held: StopWeights, rows: tf.Tensor) -> tf.Tensor:
    """Return rows [aggregate state, point, kind] less the idle share of their common error."""
    along = idle_direction(primitives, held, rows.shape[2])
    return rows if along is None else rows - along * tf.reduce_sum(along * rows, 1, keepdims=True)


def _mine(tables: list[tf.Tensor], indicator: tf.Tensor) -> tf.Tensor:
    return tf.concat([own(table, indicator) for table in tables], -1)


def rush_factor(baseline: Baseline, population: tf.Tensor, control: tf.Tensor) -> tf.Tensor:
    """Return how much sooner than usual [aggregate state, 1, 1] a rush of stops ends each aggregate state."""
    hazards = tf.add_n([control[..., i, None] for i in baseline.primitives.stops.hazards])
    return tf.sqrt(1 + (tf.reduce_sum(population * hazards, 1, keepdims=True) / baseline.speed) ** 2)


def _excess(baseline: Baseline, code: tf.Tensor, drift: tf.Tensor) -> tf.Tensor:
    """Return how far [aggregate state, 1, 1] the code and its drift are beyond the usual.

    A young network's thresholds make lumps of agents stop who should not, and those states would swamp all others.
    """
    return tf.reduce_max((code / USUAL_CODE) ** 2 + tf.abs(drift) / (USUAL_DRIFT * baseline.speed), -1, keepdims=True)


def _weights(trial: Unknowns, curves: Curves, indicator: tf.Tensor, factors: tf.Tensor | float) -> StopWeights:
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
    return StopWeights(factors * apart, apart, tf.cast(flat, tf.float64), tf.cast(waiting, tf.float64))


def _with_stops(
    trial: Unknowns, agent: AgentState, inputs: Inputs, held: StopWeights, residual: tf.Tensor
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
            least, flat = tf.minimum(least, margin), tf.where(margin < least, held.flat[..., i, None], flat)
    weights = held.waiting * tf.cast(least > 0, tf.float64) / held.apart
    common = tf.stop_gradient(common_error(residual / held.apart, weights))
    idle, unit = idle_share(primitives) * common[..., -1:], trial.baseline.speed * trial.scales[-1]
    gain, fixed = residual[..., -1:] - idle, tf.stop_gradient(least)
    # Whoever loses much by waiting errs only by the margin, so a step makes it stop, and does not bend its value.
    bound = -SHED * unit * tf.nn.relu(least)
    # No equation holds the margin of those who have stopped, and it must not drift up to a false region of waiting. A
    # row that is always zero keeps a step from moving it, and another pushes it down where it is flat and shallow.
    kept = tanh(fixed) * (least - fixed) * tf.cast(least < 0, tf.float64)
    kept -= flat * tf.cast(gain < 0, tf.float64) * tf.nn.relu(least + CLEARANCE)
    stopped = tf.maximum(gain, bound) + HOLD * unit * kept
    only_value = 1.0 * (np.arange(trial.count) == trial.count - 1)
    errors = tf.where((least > 0) & (gain > bound), residual - idle * only_value, stopped * only_value)
    # The common error goes back to those from whom `centred` takes it, even if a step has just made them stop.
    return errors + idle * held.waiting, _mine(options.smooth, agent.indicator)


def _drift_slopes(motion: AggregateMotion, markets: Markets) -> tf.Tensor:
    """Return `drift_slopes`.

    Entry reaches the value that sets it only through the distribution. A step that held that drift would overshoot.
    """
    temporary, state, slopes = motion.temporary, motion.state, []
    for j in range(temporary.variables.count):
        nudge = 1e-4 * temporary.variables.spreads[j]
        solved = markets.solved + nudge * np.eye(markets.solved.shape[-1])[j]
        moved = state._replace(prices=prices_at(temporary, markets, state.exogenous, solved))
        after = temporary.representation.motion(state.population, temporary.members(moved, None, motion.policy)).drift
        slopes.append((after - motion.code.drift) / nudge)
    paced = motion.pace.share * (1 - motion.pace.steadied) * tf.stack(slopes, -1)
    padded = tf.pad(paced, [[0, 0], [0, 0], [0, state.code.shape[-1] - temporary.representation.size], [0, 0]])
    return padded * np.eye(motion.curves.first.x.shape[0])[motion.drifting, :, None, None, None, None]


class Stops(Term):
    """It holds the `StopWeights`."""

    def prepare(self, motion: AggregateMotion) -> StopWeights | None:
        if not motion.trial.stops:
            return None
        baseline, factors = motion.temporary.baseline, 1.0
        if size := motion.temporary.representation.size:
            factors = rush_factor(baseline, motion.batch.population, motion.members.control)
            factors *= 1 + motion.pace.steadied * _excess(baseline, motion.state.code[..., :size], motion.code.drift)
        weights = _weights(motion.trial, motion.curves, motion.agent.indicator, factors)
        return weights._replace(drift_slopes=_drift_slopes(motion, motion.markets)) if motion.markets else weights

    def follow(self, temporary: TemporaryEquilibrium, stencil: Stencil) -> Stencil:
        if (slopes := self.held(stencil).drift_slopes) is None:
            return stencil
        second = stencil.curves.second
        code = levels_at(MovingPrices.held(stencil).markets, second.code, slopes, solved_now(temporary, stencil))
        return stencil._replace(curves=stencil.curves._replace(second=second._replace(code=code)))

    def bound(self, at: Evaluation, found: Residual) -> Residual:
        stencil, held = at.stencil, self.held(at.stencil)
        residual, smooth = _with_stops(at.temporary.trial, stencil.agent, stencil.curves.base, held, found.residual)
        return found._replace(residual=residual, smooth=smooth, stiffness=found.stiffness * held.slack)
