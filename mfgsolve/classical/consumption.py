"""Finds which control is consumption, and what more of it is worth."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.equations.records import AgentState
from mfgsolve.grids.behaviour import Decisions
from mfgsolve.grids.generator import Generator
from mfgsolve.grids.resolvent import Resolvent

#: The step in the logarithm of a control.
NUDGE = 1e-3


class Consumption(NamedTuple):
    """Its place among the controls, and how much of each continuous state one unit of it costs, [node, state]."""

    place: int
    cost: np.ndarray


def _scaled(control: np.ndarray, place: int, factor: float) -> np.ndarray:
    return control * np.where(np.arange(control.shape[-1]) == place, factor, 1.0)


def find_consumption(compiled: CompiledEconomy, agent: AgentState, control: np.ndarray) -> Consumption | None:
    """Return the first control that is always positive, adds to the payoff, and draws down a state with a value."""
    valued = np.array(compiled.structure.signs) > 0
    for place in np.flatnonzero((compiled.primitives.stops.own(control) > 0).all((0, 1))).tolist():
        up, down = (compiled.flow(agent, _scaled(control, place, 1 + side)) for side in (NUDGE, -NUDGE))
        cost = (down.drift - up.drift)[0] / (2 * NUDGE * control[0, :, place, None])
        if (up.payoff >= down.payoff).all() and (up.payoff > down.payoff).any() and (cost[:, valued] > 0).any(-1).all():
            return Consumption(place, cost)
    return None


def worth_before(
    compiled: CompiledEconomy,
    agent: AgentState,
    decisions: Decisions,
    value: np.ndarray,
    place: int,
    later: np.ndarray,
    rate: float,
) -> np.ndarray:
    """Return the value's first two derivatives [2, node] in the logarithm of one control, one over `rate` earlier.

    Their flows are the payoff's. Under recursive utility the value moves too, by the first derivative.
    """
    dynamics = decisions.dynamics
    resolvent = Resolvent(Generator(decisions.grid, dynamics, births=False), dynamics.discount[..., 0] + rate)

    def payoff(step: float, moved: np.ndarray) -> np.ndarray:
        return compiled.flow(compiled.valued(agent, moved), _scaled(dynamics.control, place, np.exp(step))).payoff

    slope = (payoff(NUDGE, value) - payoff(-NUDGE, value)) / (2 * NUDGE)
    first = resolvent.solve(slope.ravel() + rate * later[0])
    up, here, down = (payoff(step, value + step * first) for step in (NUDGE, 0, -NUDGE))
    return np.array([first, resolvent.solve((up - 2 * here + down).ravel() / NUDGE**2 + rate * later[1])])


def lasting_worth(compiled: CompiledEconomy, agent: AgentState, decisions: Decisions) -> np.ndarray | None:
    """Return `Behaviour.worth` for agents who behave in one way forever."""
    dynamics = decisions.dynamics
    if (consumption := find_consumption(compiled, agent, dynamics.control)) is None:
        return None
    value = Generator(decisions.grid, dynamics, births=False).solve(dynamics.discount[..., 0], dynamics.payoff[..., 0])
    return worth_before(compiled, agent, decisions, value, consumption.place, np.zeros(2), 0.0)
