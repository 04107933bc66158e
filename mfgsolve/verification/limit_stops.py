"""Checks that who stops at a limit at rest still does elsewhere, and nobody else. The network takes that as given."""

from __future__ import annotations

import numpy as np

from mfgsolve.classical.stationary.stopping import Stopping
from mfgsolve.equations.records import AggregateState
from mfgsolve.master_equation.recursive_equilibrium import RecursiveEquilibrium
from mfgsolve.trial.free_boundary import AtLimit
from mfgsolve.verification.places import agent_at, economy_at, worst
from mfgsolve.verification.report import Check

#: The aggregate states that are tried.
DRAWS = 64
ADVICE = (
    "Shocks change who stops at the limit, which the network cannot follow. Narrow their range, or use "
    "finite_difference_transition."
)


def limit_stop_checks(equilibrium: RecursiveEquilibrium, tolerance: float) -> list[Check]:
    """Return the largest gain from another choice at or near the limit, over the scale of the value."""
    trial, grid, baseline = equilibrium.trial, equilibrium.grid, equilibrium.baseline
    stops = [each for each in trial.stops.obstacles if isinstance(each, AtLimit)] if trial.stops else []
    if not stops:
        return []
    at = AggregateState(*baseline.draw(np.random.default_rng([2**31, 9]), DRAWS))
    reading, gains = equilibrium.read(grid.x[None], grid.state[None], at), []
    agents = baseline.compiled.agents(grid, at.exogenous, reading.prices[:, 0])
    value, drift = (
        reading.tables[:, np.arange(grid.size), grid.state, -1],
        equilibrium.simulator.flows(at).dynamics.drift,
    )
    stopped = Stopping(baseline.compiled, grid).each(agents, value)
    for stop in stops:
        # Those who should stop must not turn back from the limit.
        back = (grid.x[:, 0] == stop.edge) * stop.taken[grid.state] * drift[..., 0] / (baseline.speed * stop.reach)
        gains.append(np.maximum(stopped[stop.number].gain / trial.scales[-1], back))
    row, node = worst(np.max(gains, 0))
    agent = agent_at(equilibrium.primitives, grid.x[node], grid.state[node])
    where = f"{agent}, {economy_at(equilibrium.primitives, at.exogenous[row])}"
    label = "Gain from stopping otherwise than at rest"
    return [Check("limit_stops", label, float(np.max(gains)), tolerance, ADVICE, where)]
