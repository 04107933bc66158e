"""Scores the paper's discrete-state form as the paper does: against finite differences on its own uniform grid."""

from __future__ import annotations

import dataclasses

import numpy as np

from mfgsolve.approximations.discrete_state import DiscreteState
from mfgsolve.classical.stationary.market_clearing import solve_cold
from mfgsolve.equations.records import AggregateState
from mfgsolve.grids.grid import Grid
from mfgsolve.master_equation.recursive_equilibrium import RecursiveEquilibrium
from mfgsolve.verification.checks import Check, measured


def _grid_at_fault(equilibrium: RecursiveEquilibrium, grid: Grid, checks: dict[str, Check], error: float) -> bool:
    """Whether the network solves its equation, and the grid's `error` explains what fails.

    The masses stand still at rest on any grid. So a gap there is the grid's only if it misreads the moments in prices.
    """
    baseline, limit = equilibrium.baseline, checks["moment_gap"].tolerance or 0.0
    mass, control = grid.gather(baseline.mass, equilibrium.grid), baseline.dynamics(grid).control
    gaps = baseline.compiled.gaps(grid, baseline.centre[None], baseline.assumed[None], mass[None], control)[0]
    moments = baseline.assumed[: baseline.compiled.moment_count]
    misread = bool(np.any(np.abs(gaps[: len(moments)]) > limit * np.abs(moments)))
    at_rest = checks["policy_gap"].passed and checks["moment_gap"].passed
    return checks["residual"].passed and (at_rest or misread) and checks["policy_gap"].value < error


def own_grid_checks(equilibrium: RecursiveEquilibrium, checks: tuple[Check, ...]) -> tuple[Check, ...]:
    """Add that score, and blame the grid for a failure if its own error explains the gap."""
    grid, baseline = equilibrium.temporary.member_grid(), equilibrium.baseline
    if (
        not isinstance(equilibrium.approximation, DiscreteState)
        or equilibrium.approximation.pooled
        or not (grid and grid.axes)
    ):
        return checks
    theirs = solve_cold(baseline.compiled, grid, baseline.centre)
    if theirs is None or not theirs.cleared:
        return checks
    at = AggregateState(*(part[None] for part in equilibrium.rests(baseline.centre)[0].state))
    ours, control = equilibrium.read(grid.x[None], grid.state[None], at).control[0], theirs.dynamics.control[0]
    converged = equilibrium.grid.sample(baseline.control, grid)
    error = float(np.max(np.abs(control - converged) / np.maximum(np.abs(converged), 0.05 * np.abs(converged).mean())))
    if _grid_at_fault(equilibrium, grid, {each.name: each for each in checks}, error):
        advice = (
            f"The grid is the error, not the network: on {grid.shape[0]} uniform points, finite differences themselves "
            f"are {error:.1%} off. Raise `points`, or use the default DiscreteState()."
        )
        checks = tuple(each if each.passed else dataclasses.replace(each, advice=advice) for each in checks)
    return (*checks, measured("own_grid_mse", np.mean((ours - control) ** 2)), measured("grid_error", error))
