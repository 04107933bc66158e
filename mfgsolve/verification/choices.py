"""What agents choose, in terms in which a network and finite differences can be compared."""

from __future__ import annotations

import numpy as np

from mfgsolve.classical.stationary.stopping import Stopping
from mfgsolve.equations.records import AgentState
from mfgsolve.grids.grid import Grid
from mfgsolve.master_equation.recursive_equilibrium import RecursiveEquilibrium


def behaviour(
    equilibrium: RecursiveEquilibrium,
    grid: Grid,
    agent: AgentState,
    control: np.ndarray,
    rates: np.ndarray,
    value: np.ndarray,
) -> np.ndarray:
    """Return choices [aggregate state, node, entry]: the control if there is one, and otherwise the rates of switching.

    The choice of a stop is the loss from taking it, plus the scale of the value.
    """
    baseline, stops = equilibrium.baseline, equilibrium.primitives.stops
    steers = baseline.structure.controlled or np.ptp(stops.own(baseline.control)) > 0
    if not stops:
        return control if steers else rates
    gains = np.stack([each.gain for each in Stopping(baseline.compiled, grid).each(agent, value)], -1)
    losses = np.maximum(-gains, gains * [kind.limited for kind in stops.kinds]) + equilibrium.trial.scales[-1]
    return np.concatenate([stops.own(control), losses], -1) if steers else losses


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
