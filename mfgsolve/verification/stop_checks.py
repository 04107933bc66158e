"""The checks that stops bring: how many stop at rest, and who stops at a limit."""

from __future__ import annotations

import numpy as np

from mfgsolve.classical.stationary.stopping import Stopping
from mfgsolve.equations.records import AggregateState
from mfgsolve.master_equation.recursive_equilibrium import RecursiveEquilibrium
from mfgsolve.trial.free_boundary import AtLimit
from mfgsolve.verification.checks import Check, judged, measured, worst
from mfgsolve.verification.comparison import Comparison
from mfgsolve.verification.places import agent_at, economy_at

#: A rate may be off by this share of itself. A rare stop counts as taken at least at the second share of rho.
OF_RATE, RARE = 0.03, 0.1
#: The aggregate states at which stops at a limit are tried.
DRAWS = 64
ADVICE = (
    "Shocks change who stops at the limit, which the network cannot follow. Narrow their range, or use "
    "finite_difference_transition."
)


def stop_rate_checks(at: Comparison) -> list[Check]:
    """Check the rate of each stop. The right thresholds do not show that a simulation stops the right agents."""
    primitives = at.equilibrium.primitives
    if not primitives.stops:
        return []
    ours = at.at.population[0] @ at.flows.dynamics.control[0][:, primitives.stops.hazards]
    theirs = at.rest.stop_rates()
    size = np.maximum(theirs, RARE * primitives.rho)
    gaps, errors = (ours - theirs) / size, at.errors.rates / size
    return [judged("stop_rate_gap", gaps, OF_RATE, lambda stop: f"stop {stop}, {at.place}", errors)]


def limit_stop_checks(equilibrium: RecursiveEquilibrium, tolerance: float) -> list[Check]:
    """Return the largest gain from another choice at or near the limit, over the scale of the value.

    The network takes it as given that those who stop there at rest do so in all aggregate states, and nobody else.
    """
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
    return [measured("limit_stops", np.max(gains), tolerance, where, ADVICE)]
