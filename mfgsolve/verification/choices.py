"""What agents choose, in terms in which a network and finite differences can be compared."""

from __future__ import annotations

import numpy as np

from mfgsolve.classical.stationary.extrapolation import Extrapolation
from mfgsolve.classical.stationary.stopping import Stopping
from mfgsolve.equations.records import AgentState, AggregateState
from mfgsolve.grids.grid import Grid
from mfgsolve.master_equation.recursive_equilibrium import RecursiveEquilibrium


def stop_losses(equilibrium: RecursiveEquilibrium, grid: Grid, agent: AgentState, value: np.ndarray) -> np.ndarray:
    """Return the loss [aggregate state, node, stop] from taking each stop, plus the scale of the value."""
    stops = equilibrium.primitives.stops
    if not stops:
        return value[..., None][..., :0]
    gains = np.stack([each.gain for each in Stopping(equilibrium.baseline.compiled, grid).each(agent, value)], -1)
    return np.maximum(-gains, gains * [kind.limited for kind in stops.kinds]) + equilibrium.trial.scales[-1]


def behaviour(
    equilibrium: RecursiveEquilibrium, control: np.ndarray, rates: np.ndarray, losses: np.ndarray
) -> np.ndarray:
    """Return what agents choose: any control and stops, and without either the rates of switching."""
    baseline, stops = equilibrium.baseline, equilibrium.primitives.stops
    if baseline.structure.controlled or np.ptp(stops.own(baseline.control)) > 0:
        return np.concatenate([stops.own(control), losses], -1)
    return losses if stops else rates


def network_behaviour(equilibrium: RecursiveEquilibrium, grid: Grid, at: AggregateState) -> np.ndarray:
    """Return the network's [aggregate state, node, entry]."""
    reading = equilibrium.read(grid.x[None], grid.state[None], at)
    agent = equilibrium.baseline.compiled.agents(grid, at.exogenous, reading.prices[:, 0])
    losses = stop_losses(equilibrium, grid, agent, reading.tables[:, np.arange(grid.size), grid.state, -1])
    return behaviour(equilibrium, reading.control, reading.rates, losses)


def relative_to(equilibrium: RecursiveEquilibrium, reference: np.ndarray) -> np.ndarray:
    """Return the scale of errors in a choice [..., point, entry]: itself if positive, else its range."""
    structure, flat = equilibrium.baseline.structure, reference.reshape(-1, reference.shape[-1])
    if not structure.controlled:
        least = 0.0 if equilibrium.primitives.stops else np.abs(flat).mean()
        return np.maximum(np.abs(reference), least + 1e-300)
    level = any(structure.signs) & (flat.min(0) > 0)
    return np.where(
        level,
        np.maximum(np.abs(reference), 0.05 * np.abs(flat).mean(0)),
        np.maximum(np.ptp(flat, axis=0), np.abs(flat).mean(0)) + 1e-300,
    )


def nested_losses(equilibrium: RecursiveEquilibrium, rest: Extrapolation) -> list[np.ndarray]:
    """Return the losses [node, stop] on each grid of a stationary equilibrium."""
    return [stop_losses(equilibrium, each.grid, each.agents, each.plan.value)[0] for each in rest.nested]


def chosen(equilibrium: RecursiveEquilibrium, rest: Extrapolation) -> np.ndarray:
    """Return what its agents choose, [node, entry]."""
    rates = rest.table([level.dynamics.rates[0] for level in rest.nested])
    return behaviour(equilibrium, rest.policy, rates, rest.table(nested_losses(equilibrium, rest)))


def scored(equilibrium: RecursiveEquilibrium, grid: Grid) -> np.ndarray:
    """Return the nodes that lie in the declared range."""
    low, high = equilibrium.primitives.ranges
    return np.all((grid.x >= low) & (grid.x <= high), -1)
