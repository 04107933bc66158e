"""Recursive utility: a payoff f(c, V) that reads the agent's own value, and holds all of its discounting.

    0 = max over c of f(c, V) + (generator) V.

Around a value, f is a discount of -f_V and a payoff of f - f_V V. So the solvers, which are linear in the value, take
Newton's steps. Agents take their value as given, as they do prices, and it travels as a first column of those.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import tensorflow as tf

from mfgsolve.equations.records import AgentState

Array = TypeVar("Array", np.ndarray, tf.Tensor)
#: One step changes a value of known sign by at most this factor.
MOST_SCALED = 3.0


@dataclass(frozen=True)
class Utility:
    """Utility that adds up over time. Nothing reads the value, which may have any `sign`: that is 0."""

    sign: int = 0

    def __bool__(self) -> bool:
        return False

    def valued(self, agent: AgentState, value: Array | None = None) -> AgentState:
        """Return agents who know their value [aggregate state, point, 1]."""
        return agent

    def admissible(self, value: np.ndarray, before: np.ndarray | None = None) -> np.ndarray:
        """Return a value [aggregate state, node] at which the payoff is defined, after a step from `before`."""
        return value


@dataclass(frozen=True)
class RecursiveUtility(Utility):
    """The payoff is defined for values of one `sign`, or for all if that is 0. There are so many `prices`.

    Agents who have not been told their value have a `typical` one. That serves to probe an economy, and to read what
    does not depend on it, such as a drift.
    """

    typical: int = 1
    prices: int = 0

    def __bool__(self) -> bool:
        return True

    def valued(self, agent: AgentState, value: Array | None = None) -> AgentState:
        prices = agent.prices
        if value is None and prices.shape[-1] > self.prices:
            return agent
        library = tf if tf.is_tensor(prices) or tf.is_tensor(value) else np
        column = library.zeros_like(agent.exogenous[..., :1]) + (float(self.typical) if value is None else value)
        if not self.prices:
            return agent._replace(prices=column)
        column = column + library.zeros_like(prices[..., :1])
        own = prices[..., -self.prices :] + library.zeros_like(column)
        return agent._replace(prices=library.concat([column, own], -1))

    def admissible(self, value: np.ndarray, before: np.ndarray | None = None) -> np.ndarray:
        if not self.sign:
            return value
        size = self.sign * value
        if before is not None:
            return self.sign * np.clip(size, np.abs(before) / MOST_SCALED, np.abs(before) * MOST_SCALED)
        return self.sign * np.where(size > 0, size, size.min(where=size > 0, initial=1.0))
