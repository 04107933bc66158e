"""Jumps of the aggregate state S, as regimes or finitely many others switch: the sum of rate (V(S') - V(S))."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from mfgsolve.equations.tensors import neighbours, times
from mfgsolve.master_equation.evaluation import Evaluation
from mfgsolve.master_equation.motion import AggregateMotion
from mfgsolve.master_equation.terms.base import Term
from mfgsolve.trial.function import Inputs


class Arrivals(NamedTuple):
    """The rates [aggregate state, jump, 1], and the inputs after each jump."""

    rates: tf.Tensor
    inputs: Inputs


class Switches(Term):
    """The conditions read its `Arrivals` too, so it is prepared even if there are none."""

    aggregate = True

    def prepare(self, motion: AggregateMotion) -> Arrivals:
        exogenous, jumps = motion.batch.exogenous, motion.code.jumps
        rates = [motion.code.jump_rates]
        inputs = motion.moved([motion.still._replace(code=jumps[:, i : i + 1]) for i in range(jumps.shape[1])])
        for i, (values, table) in motion.temporary.regimes.items():
            unit = np.eye(exogenous.shape[-1])[i]
            rates.append(tf.transpose(times(neighbours(values, exogenous[..., i : i + 1]), table), [0, 2, 1]))
            for value in tf.unstack(values):
                inputs.append(motion.switched(len(inputs) - jumps.shape[1], exogenous * (1 - unit) + value * unit))
        return Arrivals(tf.concat(rates, 1), motion.stacked(inputs))

    def flow(self, at: Evaluation) -> tf.Tensor | float:
        rates, inputs = self.held(at.stencil)
        if not rates.shape[1]:
            return 0.0
        return tf.reduce_sum(tf.transpose(rates, [1, 0, 2])[:, :, None] * (at.after(inputs) - at.unknowns), 0)
