"""Optimal controls, and the marginal value at which a state stands still."""

from __future__ import annotations

import tensorflow as tf

from mfgsolve.equations.primitives import Primitives
from mfgsolve.equations.records import AgentState, Flow
from mfgsolve.equations.tensors import zero_column
from mfgsolve.equations.transcripts import undifferentiated

#: Log marginal values stay within this bound, which they reach only where no control can hold the state still.
LOG_BOUND = 500.0


def hamiltonian(flow: Flow, slope: tf.Tensor, curvature: tf.Tensor) -> tf.Tensor:
    """Return the part of the Hamiltonian that the control affects."""
    return flow.payoff + tf.reduce_sum(flow.drift * slope + 0.5 * flow.variance * curvature, -1, keepdims=True)


def optimal_control(primitives: Primitives, slope: tf.Tensor, curvature: tf.Tensor, agent: AgentState) -> tf.Tensor:
    """Return the control given the first and second derivatives of the value. It is zero if the economy has none."""
    agent = primitives.utility.valued(agent)
    found = primitives.control(slope, curvature, agent, zero_column(*agent, slope))
    return _root(primitives, slope, curvature, agent, *found) if found[1:] else found[0]


def _root(
    primitives: Primitives, slope: tf.Tensor, curvature: tf.Tensor, agent: AgentState, low: tf.Tensor, high: tf.Tensor
) -> tf.Tensor:
    """Solve the first-order condition between two bounds."""
    with tf.init_scope():
        import tensorflow_probability as tfp  # seconds and hundreds of megabytes, so only economies that need it pay

    def condition(control: tf.Tensor, inputs: tuple[tf.Tensor, tf.Tensor, AgentState]) -> tf.Tensor:
        with tf.GradientTape(watch_accessed_variables=False) as tape, undifferentiated(False):
            tape.watch(control)
            value = hamiltonian(primitives.flow(control, inputs[2]), inputs[0], inputs[1])
        return tape.gradient(value, control, unconnected_gradients="zero")

    inputs = (slope, curvature, agent)
    fixed, bottom, top = tf.nest.map_structure(tf.stop_gradient, (inputs, low, high))
    at_low, at_high = condition(bottom, fixed) <= 0, condition(top, fixed) >= 0

    def objective(control: tf.Tensor) -> tf.Tensor:
        control = tf.ensure_shape(control, low.shape)
        # asinh tames marginal utilities that span many powers of ten; corners get a stand-in with an easy root.
        return tf.where(at_low | at_high, 0.5 * (bottom + top) - control, tf.asinh(condition(control, fixed)))

    search = tfp.math.find_root_chandrupatla(objective, bottom, top, position_tolerance=1e-9, max_iterations=200)
    root = tf.stop_gradient(tf.ensure_shape(search.estimated_root, low.shape))
    # One Newton step polishes the root, and carries the derivatives that the implicit function theorem gives.
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(root)
        value = condition(root, fixed)
    concavity = tf.stop_gradient(tape.gradient(value, root, unconnected_gradients="zero"))
    polished = root - tf.math.divide_no_nan(condition(root, inputs), concavity)
    return tf.where(at_low, low, tf.where(at_high, high, polished))


def to_marginal(level: tf.Tensor, sign: int) -> tf.Tensor:
    """Return a marginal value from its logarithm if it has a known sign, and unchanged if the sign is 0."""
    return sign * tf.exp(sign * level) if sign else level


def marginal_for_drift(
    primitives: Primitives,
    axis: int,
    sign: int,
    start: tf.Tensor,
    slope: tf.Tensor,
    curvature: tf.Tensor,
    agent: AgentState,
    drift: tf.Tensor | float = 0.0,
) -> tf.Tensor:
    """Return the marginal value of one state, in the units of `to_marginal`, that gives it a chosen drift.

    The Hamiltonian is convex in the marginal value, so the drift rises with it and Newton's method is safe. `start`
    must be near. Where no marginal value gives that drift, the answer is as far from it as the search may go.
    """
    unit = tf.one_hot(axis, slope.shape[-1], dtype=tf.float64)

    def gap(level: tf.Tensor) -> tf.Tensor:
        control = optimal_control(primitives, slope * (1 - unit) + to_marginal(level, sign) * unit, curvature, agent)
        return primitives.flow(control, agent).drift[..., axis : axis + 1] - drift

    def newton(level: tf.Tensor, low: tf.Tensor, high: tf.Tensor, _: tf.Tensor) -> tuple[tf.Tensor, ...]:
        nudge, here = 1e-6 * (1 + tf.abs(level)), gap(level)
        step = -here * nudge / tf.maximum(gap(level + nudge) - here, 1e-300)
        longest = 3.0 if sign else 10 * (1 + tf.abs(level))
        step = tf.where(tf.math.is_nan(step), tf.zeros_like(step), tf.clip_by_value(step, -longest, longest))
        # A region of inaction has no slope to follow, so a step that leaves the bracket gives way to bisection.
        low, high = tf.where(here < 0, level, low), tf.where(here > 0, level, high)
        inside = ((level + step > low) & (level + step < high)) | (tf.abs(step) < nudge)
        moved = tf.where(inside, level + step, (low + high) / 2)
        change = tf.reduce_max(tf.abs(moved - level) / (1 + tf.abs(level)))
        return *(tf.ensure_shape(part, level.shape) for part in (moved, low, high)), change

    level, reach = start + zero_column(*agent, slope), 60.0 if sign else 1e12
    first = (level, level - reach, level + reach, tf.constant(1.0, tf.float64))
    return tf.while_loop(lambda *state: state[-1] > 1e-8, newton, first, maximum_iterations=40)[0]
