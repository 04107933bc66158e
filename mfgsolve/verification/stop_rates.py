"""Checks how many stop at rest. The right thresholds do not show that a simulation stops the right agents."""

from __future__ import annotations

import numpy as np

from mfgsolve.classical.stationary.extrapolation import Extrapolation
from mfgsolve.equations.records import AggregateState
from mfgsolve.master_equation.recursive_equilibrium import RecursiveEquilibrium
from mfgsolve.verification.places import economy_at, worst
from mfgsolve.verification.report import Check

#: A rate may be off by this share of itself. A rare stop counts as taken at least at the second share of rho.
LIMIT, RARE = 0.03, 0.1


def stop_rate_checks(
    equilibrium: RecursiveEquilibrium,
    pairs: list[tuple[AggregateState, Extrapolation | None]],
    rough: np.ndarray | float,
) -> list[Check]:
    """Return the largest gap between the rates at steady states and at their yardsticks, which are so `rough`."""
    primitives, found = equilibrium.primitives, [(at, rest) for at, rest in pairs if rest is not None]
    if not (primitives.stops and found):
        return []
    at = AggregateState(*map(np.array, zip(*(state for state, _ in found))))
    hazards = equilibrium.simulator.flows(at).dynamics.control[..., primitives.stops.hazards]
    ours, theirs = np.sum(at.population[..., None] * hazards, 1), np.array([rest.stop_rates() for _, rest in found])
    gaps = np.maximum(np.abs(ours - theirs) - rough, 0) / np.maximum(theirs, RARE * primitives.rho)
    row, stop = worst(gaps)
    where = f"stop {stop}, at rest with {economy_at(primitives, at.exogenous[row])}"
    return [
        Check("stop_rate_gap", "Rate of stopping against finite differences", float(gaps.max()), LIMIT, where=where)
    ]
