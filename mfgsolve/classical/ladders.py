"""Distributions that shocks, stocks and parameters lead to. Training draws mixtures of them."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from mfgsolve.classical.dynamics.linear_equilibrium import LinearEquilibrium
from mfgsolve.classical.stationary.agent_problem import policy_change
from mfgsolve.classical.stationary.extrapolation import Extrapolation
from mfgsolve.classical.stationary.market_clearing import GridEquilibrium, free_entries
from mfgsolve.classical.stationary.solver import StationarySolver
from mfgsolve.economies.spaces import Shock
from mfgsolve.support.errors import ParameterError

#: Where distributions are found along each exogenous variable, as shares of the way from its centre to its ends.
RUNGS = np.linspace(-1, 1, 5)
#: How far a ladder from linear paths reaches beyond them.
MARGIN = 1.5
#: Rungs along a shock only span the distributions to train on, so their markets need clear no better than this.
ROUGH = 2e-3
#: A shock whose whole range moves marginal values by less than the first share is lost in a network's own error, which
#: markets then magnify. Its range grows until it moves them by the second share, and at most by the factor.
FAINT, VISIBLE, MOST_WIDENED = 0.005, 0.04, 10.0
#: A parameter leaves the stationary equilibrium alone if half of its range moves that by less than this share.
UNMOVED = 1e-6


def stationary_ladders(
    solver: StationarySolver, centre: GridEquilibrium, reach: np.ndarray, rungs: Sequence[int]
) -> np.ndarray:
    """Return stationary masses [exogenous variable, rung, node], for moves of up to `reach` [down or up, variable].

    Stocks are held. Where a shock is too large for a stationary equilibrium, the last one repeats. With variables that
    conditions define, a permanent change may have no equilibrium at all, so only the parameters get a ladder.
    """
    primitives = solver.compiled.primitives
    masses, moving = np.tile(centre.mass, (reach.shape[1], len(RUNGS), 1)), len(primitives.moving)
    for i in range(moving if primitives.jumping else 0, reach.shape[1]):
        free = free_entries(solver.compiled, constants=i >= moving, stocks=i >= moving)
        for side, distance in zip((-1, 1), reach[:, i]):
            last = centre
            for rung in 2 + side * np.array(rungs):
                exogenous = centre.exogenous + RUNGS[rung] * distance * (np.arange(reach.shape[1]) == i)
                found = solver.near(centre.grid, exogenous, last, free=free, enough=ROUGH * (i < moving))
                if found is None and i >= moving:
                    name = primitives.parameters[i - moving]
                    raise ParameterError(f"{name}={exogenous[i]:g} has no stationary equilibrium. Narrow its range.")
                last = found or last
                masses[i, rung] = last.mass
    return masses


def linear_ladders(linear: LinearEquilibrium, reach: np.ndarray) -> np.ndarray:
    """Return masses [shock or stock, rung, node] from the linear paths after a jump in each."""
    primitives, mass = linear.compiled.primitives, linear.at.mass
    ladders = np.tile(mass, (len(primitives.moving), len(RUNGS), 1))
    # A stock that a balance ties to the distribution cannot jump alone. Restoring the balance moves the masses.
    for i in range(len(primitives.shocks if linear.compiled.structure.balances else primitives.moving)):
        change = MARGIN * linear.reach(reach[:, i].max() * np.eye(reach.shape[1])[i])
        ladders[i] *= np.exp(np.tanh(RUNGS[:, None] * change / (mass + 1e-9)))
    return ladders


def by_parameters(
    solver: StationarySolver, rest: Extrapolation, ends: np.ndarray, read: Callable[[Extrapolation], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the powers and coefficients of a polynomial through what is `read` off stationary equilibria.

    It is in the parameters' distances from rest, in halves of the ranges between their `ends` [side, parameter]. It
    leaves out those that move no stationary equilibrium.
    """
    moving, count, half = len(solver.compiled.primitives.moving), ends.shape[1], (ends[1] - ends[0]) / 2
    middle = (ends.mean(0) - rest.exogenous[moving:]) / half

    def at(node: np.ndarray) -> np.ndarray:
        return rest.exogenous + np.append(np.zeros(moving), half * node)

    # They are tried off the centre, where no other parameter is likely to switch them off.
    first = solver.on(rest.grid, rest.nested[0], at(middle + 0.5)) if count else rest.nested[0]
    others = (solver.on(rest.grid, first, at(middle + 0.5 - unit)) for unit in np.eye(count))
    active = [_moved(first, other) for other in others]
    degrees = [(5 if sum(active) == 1 else 3) if moves else 1 for moves in active]
    powers = np.array(list(itertools.product(*map(range, degrees))), int).reshape(int(np.prod(degrees)), count)
    nodes = (middle + np.cos(np.pi * powers / np.maximum(np.array(degrees) - 1, 1))) * active
    found = [solver.converged(rest.grid, at(node)) if np.abs(node).max(initial=0) > 1e-9 else rest for node in nodes]
    return powers, np.linalg.solve(np.prod(nodes[:, None] ** powers, -1), np.array([read(each) for each in found]))


def _moved(first: GridEquilibrium, other: GridEquilibrium) -> bool:
    gaps = np.append((other.assumed - first.assumed) / first.scale[: len(first.assumed)], other.mass - first.mass)
    return bool(np.abs(gaps).max() > UNMOVED or policy_change(first.dynamics, other.dynamics) > UNMOVED)


def widenings(linear: LinearEquilibrium) -> np.ndarray:
    """Return the half ranges to add on each side of each shock. A width that the user gave is kept.

    The default least width may be vast in an economy's units. That gives way to four deviations,
    or to what is visible if those are faint.
    """
    at, primitives = linear.at, linear.compiled.primitives
    signed = np.flatnonzero(linear.compiled.structure.signs)
    more = np.zeros(len(primitives.shocks))
    for i, shock in enumerate(primitives.shocks):
        if not isinstance(shock, Shock) or shock.width is not None or not signed.size:
            continue
        path = linear.path(shock.half_range() * np.eye(len(at.exogenous))[i], 0 * at.mass)
        change, level = (at.grid.slopes(each[0])[:, signed] for each in (path.values, at.plan.value))
        effect = np.sqrt(at.mass @ (change / level) ** 2).max()
        deviations = dataclasses.replace(shock, min_width=0.0).half_range() / shock.half_range()
        if 0 < effect < FAINT:
            more[i] = min(VISIBLE / effect, MOST_WIDENED) - 1
        elif effect and shock.min_width == Shock.min_width:
            more[i] = (deviations if deviations * effect >= FAINT else min(VISIBLE / effect, 1)) - 1
    return more
