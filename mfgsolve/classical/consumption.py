"""Finds which control is consumption, and what more of it is worth."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.equations.records import AgentState
from mfgsolve.grids.behaviour import Decisions
from mfgsolve.grids.generator import Generator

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


def worth_flows(compiled: CompiledEconomy, agent: AgentState, control: np.ndarray, place: int) -> np.ndarray:
    """Return the first two derivatives [2, aggregate state, node] of the payoff in the logarithm of one control."""
    up, here, down = (compiled.flow(agent, _scaled(control, place, np.exp(k * NUDGE))).payoff for k in (1, 0, -1))
    return np.array([(up - down) / (2 * NUDGE), (up - 2 * here + down) / NUDGE**2])[..., 0]


def lasting_worth(compiled: CompiledEconomy, agent: AgentState, decisions: Decisions) -> np.ndarray | None:
    """Return `Behaviour.worth` for agents who behave in one way forever."""
    grid, dynamics = decisions.grid, decisions.dynamics
    if (consumption := find_consumption(compiled, agent, dynamics.control)) is None:
        return None
    generator, flows = (
        Generator(grid, dynamics, births=False),
        worth_flows(compiled, agent, dynamics.control, consumption.place),
    )
    return np.array([generator.solve(dynamics.discount[..., 0], flow)[0] for flow in flows])
