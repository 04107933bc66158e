"""Finds stops that are written wrongly, or that can hardly be what was meant."""

from __future__ import annotations

import numpy as np

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.classical.stationary.market_clearing import GridEquilibrium
from mfgsolve.classical.stationary.stopping import Stopping
from mfgsolve.classical.stationary.thresholds import taken
from mfgsolve.equations.guard import fault
from mfgsolve.equations.records import AgentState
from mfgsolve.support.errors import warn_user

#: A difference between payoffs is rounding below this share of them.
ROUNDING = 1e-9
#: The times that a stop is repeated to see whether it pays for standing still.
REPEATS = 3
WITHOUT_A_NETWORK = "stationary_equilibrium, linear_response, finite_difference_transition or risk_effect"


def check_offers(compiled: CompiledEconomy, agent: AgentState) -> None:
    """Raise unless each stop makes sense for agents all over the range."""
    primitives, agent = compiled.primitives, AgentState(*map(np.asarray, agent))

    def refuse(stop: int, bad: np.ndarray, problem: str) -> None:
        if (points := np.flatnonzero(np.reshape(bad, (agent.x.shape[1], -1)).any(-1))).size:
            where = ", ".join(f"{name}={level:.4g}" for name, level in zip(primitives.names, agent.x[0, points[0]]))
            raise fault(primitives.economy, "stopping", f"stop {stop} " + problem.format(where=where))

    for i, kind in enumerate(primitives.stops.kinds):
        offer = compiled.offers(agent, agent.x)[i]
        for name, part in zip(("payoff", "rate", "target"), offer):
            refuse(i, ~np.isfinite(part), f"has a {name} that is NaN or infinite at {{where}}. Make it finite there.")
        refuse(i, offer.rate < 0, "has a negative rate at {where}. Rates must be zero or more.")
        if kind.leaves:
            continue
        room, again = ROUNDING * np.abs(offer.payoff).max(), offer
        for _ in range(REPEATS):
            before = again.target
            again = compiled.offers(agent._replace(x=before), before)[i]
        still = np.isclose(again.target, before).all(-1, keepdims=True)
        problem = (
            "earns something for nothing: from {where} it can be taken again and again, and costs nothing each time. "
            "Give it a payoff below zero, as in Stop(-cost, ...), or a rate."
        )
        refuse(i, still & (again.payoff >= -room) & (not kind.limited), problem)
        if kind.best >= 0:
            along = np.arange(len(primitives.states)) == kind.best
            places = [np.where(along, each, agent.x) for each in primitives.ranges]
            payoffs = [[compiled.offers(agent._replace(x=x), to)[i].payoff for to in places] for x in places]
            problem = (
                "has a payoff in which the old and the new state interact, and so no one best target. Write it as a "
                "part of `x` plus a part of `new`, with a stop for buying and another for selling if need be."
            )
            refuse(
                i, np.abs(np.diff(np.diff(payoffs, axis=0), axis=1)) > 1e3 * ROUNDING * np.abs(payoffs).max(), problem
            )


def check_regions(compiled: CompiledEconomy, at: GridEquilibrium) -> None:
    """Raise for a stop that agents never wait to take, and warn of one that they never take."""
    primitives, grid = compiled.primitives, at.grid
    inside = ((primitives.ranges[0] <= grid.x) & (grid.x <= primitives.ranges[1])).all(-1)
    ranges = " and ".join(f"{state.name} from {state.low:g} to {state.high:g}" for state in primitives.states)
    for i, (kind, stopped) in enumerate(
        zip(primitives.stops.kinds, Stopping(compiled, grid).each(at.agents, at.plan.value))
    ):
        chosen = (taken(stopped, kind.limited)[0] > 0)[inside]
        if chosen.all() and not kind.limited:
            problem = (
                f"stop {i} is always taken, for all {ranges}. Lower its payoff, or move the range to where agents wait."
            )
            raise fault(primitives.economy, "stopping", problem)
        if not chosen.any():
            warn_user(
                f"{type(primitives.economy).__name__}.stopping: stop {i} is never taken at rest, for any {ranges}. "
                "Raise its payoff or widen the range, unless that is meant.",
                UserWarning,
            )


def refuse_stops(compiled: CompiledEconomy, method: str, instead: str = WITHOUT_A_NETWORK) -> None:
    """Raise if an economy has stops, for a method that cannot take them."""
    if compiled.primitives.stops:
        problem = f"{method} does not take stops. Use {instead}."
        raise fault(compiled.primitives.economy, "stopping", problem)
