"""Lets prices, and the limits' levels, follow the weights within a step, to first order.

Beside a limit the residual magnifies any gap between the two, which a step would otherwise exploit.
"""

from __future__ import annotations

from typing import NamedTuple

import tensorflow as tf

from mfgsolve.master_equation.conditions import Markets, level_slopes, levels_at, prices_at
from mfgsolve.master_equation.motion import AggregateMotion
from mfgsolve.master_equation.stencil import Stencil
from mfgsolve.master_equation.temporary_equilibrium import TemporaryEquilibrium
from mfgsolve.master_equation.terms.base import Term

#: The step of a level's slope in the other unknown.
NUDGE = 1e-4


class CoupledLimits(Term):
    """With two controlled states, it holds the other unknown on each limit, and the level's slope in that."""

    def prepare(self, motion: AggregateMotion) -> tuple[tf.Tensor, tf.Tensor] | None:
        if (beside := motion.trial.beside(motion.base)) is None:
            return None
        nudged = motion.trial.levels(motion.agent, motion.state.code, shift=NUDGE)
        return beside, (nudged - motion.base.levels) / NUDGE

    def follow(self, temporary: TemporaryEquilibrium, stencil: Stencil) -> Stencil:
        base, (beside, slope) = stencil.curves.base, self.held(stencil)
        return stencil.with_levels(base.levels + slope * (temporary.trial.beside(base) - beside))


class MarketSlopes(NamedTuple):
    """What the conditions hold fixed, and the derivatives of the agents' levels in the variables that move."""

    markets: Markets
    levels: tf.Tensor


def solved_now(temporary: TemporaryEquilibrium, stencil: Stencil) -> tf.Tensor:
    """Return the variables at the present weights, for each agent."""
    base, zero = stencil.curves.base, tf.zeros_like(stencil.agent.indicator[..., :1])
    return temporary.variables(base.exogenous + zero, base.code + zero)


class MovingPrices(Term):
    """Economies have it whose conditions define variables that move."""

    def prepare(self, motion: AggregateMotion) -> MarketSlopes | None:
        if (markets := motion.markets) is None:
            return None
        slopes = level_slopes(motion.temporary, markets, motion.agent, motion.state.code, motion.base.levels)
        return MarketSlopes(markets, slopes)

    def follow(self, temporary: TemporaryEquilibrium, stencil: Stencil) -> Stencil:
        base, (markets, slopes) = stencil.curves.base, self.held(stencil)
        solved = solved_now(temporary, stencil)
        agent = stencil.agent._replace(prices=prices_at(temporary, markets, base.exogenous, solved))
        return stencil._replace(agent=agent).with_levels(levels_at(markets, base.levels, slopes, solved))
