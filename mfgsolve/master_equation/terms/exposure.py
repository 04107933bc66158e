"""Shocks that move the agent's states: what they add to the terms in which they move only the aggregate state.

    (earnings of the position + tilt . e) V_x + e . e V_xx / 2 + e . (loading of V_x)
        + the sum over arrivals of rate weight (V'(x') - V'(x))
        + tilt . (loading of V) + the sum over arrivals of rate (weight - 1) (V' - V)

Here e has the agent's loadings, and a prime marks what follows an arrival. The last line is that of a trend.
"""

from __future__ import annotations

import tensorflow as tf

from mfgsolve.equations.exposure import total
from mfgsolve.master_equation.evaluation import Evaluation
from mfgsolve.master_equation.exposed_motion import ExposedMotion
from mfgsolve.master_equation.motion import AggregateMotion
from mfgsolve.master_equation.terms.base import Term

#: The step of a derivative in the state, as a share of its span, and at most of the distance from a limit.
STEP, NEAR_LIMIT = 1e-4, 0.05


class Exposure(Term):
    """Such economies are trained in modes. At points the term serves the checks, and is held whole."""

    aggregate = True

    def prepare(self, motion: AggregateMotion) -> tf.Tensor | None:
        if not isinstance(motion, ExposedMotion):
            return None
        (x, indicator), ends = motion.agent[:2], motion.temporary.baseline.grid.ends[:, 0]
        step = tf.minimum(STEP * (ends[1] - ends[0]), NEAR_LIMIT * tf.minimum(x - ends[0], ends[1] - x)) + 1e-9
        around, odds = motion.instant.around, motion.instant.odds
        # 1. Each agent is read where it is, and a step to either side.
        agents = motion.common.agents(
            motion.instant, tf.concat([x, x + step, x - step], 1), tf.tile(indicator, [1, 3, 1])
        )
        stakes, loadings = motion.common.stakes(motion.instant, agents), agents.loadings(around)
        drift = stakes.drift + total(odds.tilts * stakes.loadings)
        carried = drift * agents.slope + total(stakes.loadings * (stakes.loadings * agents.curvature / 2 + loadings[0]))

        def here(values: tf.Tensor) -> tf.Tensor:
            return tf.split(values, 3, 1)[0]

        def slope(values: tf.Tensor) -> tf.Tensor:
            return tf.subtract(*tf.split(values, 3, 1)[1:]) / (2 * step)

        # 2. The equation of the marginal value is the derivative of that of the value.
        rows, parts = [], [(slope(carried), 1 + slope(stakes.leaps)), (here(carried), 1.0)]
        for k, (level, (first_line, stretch)) in enumerate(zip(agents.here, parts)):
            landed = stretch * here(agents.landed(around, stakes.leaps, stakes.turns, k))
            stayed = here(agents.landed(around, 0 * stakes.leaps, 0 * stakes.turns, k))
            jumps = odds.weights * (landed - stayed) + (odds.weights - 1) * (stayed - here(level))
            rows.append(first_line + total(odds.tilts * here(loadings[k])) + total(odds.rates * jumps))
        return tf.concat(rows, -1)

    def flow(self, at: Evaluation) -> tf.Tensor:
        return self.held(at.stencil)
