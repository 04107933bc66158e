"""Tells whether the values of two economies are in the same units."""

from __future__ import annotations

import numpy as np
import tensorflow as tf

from mfgsolve.economies.base import Economy
from mfgsolve.equations.control import optimal_control
from mfgsolve.equations.guard import call
from mfgsolve.equations.primitives import Primitives
from mfgsolve.equations.structure import find_structure, probe_agents


def differing_preferences(first: Economy, second: Economy, utility: bool) -> str:
    """Return "discount" or "payoff" if two economies' agents would rank the same lives differently, or else nothing.

    A payoff that is `utility` may differ by a term that the control does not enter, as with a public good. A profit
    may differ in any way.
    """
    both = [Primitives(first), Primitives(second)]
    signs, _ = (find_structure(each).signs for each in both)
    agent, other = (probe_agents(each)[0] for each in both)
    agents = agent, agent._replace(prices=agent.prices if agent.prices.shape == other.prices.shape else other.prices)
    slope = tf.ones_like(agent.x) * [sign or 1.0 for sign in signs]
    controls = [optimal_control(both[0], size * slope, -tf.abs(slope), agent) for size in (0.6, 1.3)]
    discounts, rises = [], []
    for primitives, at in zip(both, agents):
        economy, arguments = primitives.arguments(at)
        discounts.append(call(economy, "discount", *arguments) if "discount" in primitives.methods else economy.rho)
        rises.append(np.diff([primitives.flow(control, at).payoff for control in controls], axis=0))
    if not np.allclose(discounts[0], discounts[1], rtol=1e-9, atol=0):
        return "discount"
    return "payoff" if utility and not np.allclose(rises[0], rises[1], rtol=1e-9, equal_nan=True) else ""
