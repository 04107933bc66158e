"""The drift and the noise of the aggregate state S: drift . V_S + the sum over noises of loading' V_SS loading / 2."""

from __future__ import annotations

import tensorflow as tf

from mfgsolve.master_equation.derivatives import by_tape
from mfgsolve.master_equation.evaluation import Evaluation
from mfgsolve.master_equation.motion import AggregateMotion
from mfgsolve.master_equation.terms.base import Term


class Diffusion(Term):
    """That is half the second derivative along each curve through the aggregate state."""

    aggregate = True

    def flow(self, at: Evaluation) -> tf.Tensor:
        return 0.5 * tf.reduce_sum(at.jet.second[at.drifting :], 0)


class FiniteAgents(Term):
    """The same for the noise of finitely many others, where a step in pseudo-time takes it explicitly."""

    aggregate = True

    def prepare(self, motion: AggregateMotion) -> tf.Tensor | None:
        if not motion.explicit:
            return None
        curves = motion.all_curves.part(slice(-motion.explicit, None))
        return 0.5 * tf.reduce_sum(by_tape(motion.trial, curves, motion.agent.indicator).second, 0)

    def flow(self, at: Evaluation) -> tf.Tensor:
        return self.held(at.stencil)
