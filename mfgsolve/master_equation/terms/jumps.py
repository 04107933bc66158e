"""Jumps of the agent's continuous states: the sum over jumps of rate (V(target) - V(x))."""

from __future__ import annotations

import tensorflow as tf

from mfgsolve.equations.structure import VALUE
from mfgsolve.master_equation.evaluation import Evaluation
from mfgsolve.master_equation.motion import AggregateMotion
from mfgsolve.master_equation.terms.base import Term
from mfgsolve.trial.function import Inputs


class Jumps(Term):
    """It holds the inputs at each target."""

    def prepare(self, motion: AggregateMotion) -> Inputs | None:
        if not motion.temporary.structure.jumps:
            return None
        targets = motion.primitives.events(motion.agent, motion.agent.indicator).jump_targets
        ends = motion.temporary.baseline.grid.ends
        moves = tf.unstack(tf.clip_by_value(targets, ends[0], ends[1]) - motion.agent.x[..., None, :], axis=-2)
        return motion.stacked(motion.moved([motion.still._replace(x=move) for move in moves]))

    def flow(self, at: Evaluation) -> tf.Tensor:
        landed = tf.transpose(at.after(self.held(at.stencil)), [1, 2, 0, 3])
        rates, targets = at.events.jump_rates, at.events.jump_targets
        with at.tape:
            gains = landed[..., -1] - at.value if VALUE in at.names else tf.zeros_like(rates)
            term = tf.reduce_sum(rates * gains, -1, keepdims=True)
            # By the chain rule, a target that moves with x brings the marginal value that it has there.
            carried = sum(tf.stop_gradient(rates) * landed[..., k] * targets[..., d] for k, d in at.marginal)
            total = term + tf.reduce_sum(carried + 0 * rates, -1, keepdims=True)
        slopes, leaving = at.slope_of(total), tf.reduce_sum(rates, -1, keepdims=True)
        return at.rows([slopes[..., d, None] - leaving * at.unknowns[..., k, None] for k, d in at.marginal], term)
