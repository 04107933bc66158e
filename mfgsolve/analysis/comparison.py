"""Compares a network with finite differences, at rest and after a shock."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid

from mfgsolve.analysis.shocks import growing_steps
from mfgsolve.classical.equilibrium import guess_moments
from mfgsolve.classical.stationary import Extrapolation, StationarySolver
from mfgsolve.classical.transition import backward
from mfgsolve.engine import Engine
from mfgsolve.equations.structure import VALUE
from mfgsolve.grid import Grid


class Gaps(NamedTuple):
    """Gaps at rest: the policy's largest and its mean square, and the largest in the moments that set prices."""

    policy: float
    policy_mse: float
    moments: float


def behaviour(engine: Engine, control: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Return what agents choose: the control if it moves a state, and otherwise the rates of switching."""
    return control if engine.baseline.structure.controlled or np.ptp(engine.baseline.control) > 0 else rates


def relative_to(engine: Engine, reference: np.ndarray) -> np.ndarray:
    """Return the scale of errors in a choice [..., point, entry]: itself if positive, else its range."""
    structure, flat = engine.baseline.structure, reference.reshape(-1, reference.shape[-1])
    if not structure.controlled:
        return np.maximum(np.abs(reference), np.abs(flat).mean() + 1e-300)
    level = any(structure.signs) & (flat.min(0) > 0)
    return np.where(
        level,
        np.maximum(np.abs(reference), 0.05 * np.abs(flat).mean(0)),
        np.maximum(np.ptp(flat, axis=0), np.abs(flat).mean(0)) + 1e-300,
    )


def scored(engine: Engine, grid: Grid) -> np.ndarray:
    """Return the nodes that lie in the declared range."""
    low, high = engine.primitives.ranges
    return np.all((grid.x >= low) & (grid.x <= high), -1)


def risk_premium(engine: Engine, aggregate: np.ndarray) -> np.ndarray:
    """Return the flow of value that aggregate risk adds at rest, from its term [node, unknown]."""
    grid, names = engine.grid, engine.baseline.structure.unknowns
    if VALUE in names:
        return aggregate[:, -1]
    total = np.zeros(grid.shape)
    for k, d in enumerate(names):
        slope = aggregate[:, k].reshape(grid.shape)
        slope = slope[:1] if k else slope
        total = total + cumulative_trapezoid(slope, grid.axes[d], axis=d, initial=0)
    return total.ravel()


def with_premium(
    engine: Engine, solver: StationarySolver, rest: Extrapolation, premium: np.ndarray
) -> Extrapolation | None:
    """Solve by finite differences again, with the premium added to the payoff."""
    levels = [
        solver.near(level.grid, level.exogenous, level, engine.grid.sample(premium, level.grid))
        for level in rest.levels
    ]
    found = [level for level in levels if level is not None]
    return Extrapolation(rest.kernels, found) if len(found) == len(levels) else None


def gaps_at_rest(engine: Engine, mass: np.ndarray, rest: Extrapolation | None) -> Gaps:
    """Compare the network at its steady state, whose masses are given, with a finite-difference equilibrium."""
    if rest is None:
        return Gaps(np.nan, np.nan, np.nan)
    grid, kernels, exogenous = rest.grid, rest.kernels, rest.levels[0].exogenous[None]
    reading = engine.read(grid.x[None], grid.state[None], exogenous, mass[None])
    ours = behaviour(engine, reading.control, reading.rates)[0]
    theirs = behaviour(engine, rest.control, rest.table([level.dynamics.rates[0] for level in rest.levels]))
    inside = scored(engine, grid)
    weights = np.prod(np.minimum(grid.above, grid.below), -1)[inside]
    mse = np.average(np.mean((ours - theirs)[inside] ** 2, -1), weights=weights)
    # Differences are least accurate in the first cells above a limit that binds.
    for d, (state, axis) in enumerate(zip(engine.primitives.states, grid.axes)):
        for kind, inward in ((state.lower, 1), (state.upper, -1)):
            if kind == "limit":
                inside &= inward * (grid.x[:, d] - axis[::inward][len(axis) // 20]) >= 0
    moments = rest.combine([level.moments for level in rest.levels])
    control = engine.simulator.dynamics(exogenous, mass[None])[1].control
    actual = kernels.moments(engine.grid, exogenous, moments[None], mass[None], control)[0]
    scale = np.maximum(np.abs(moments), guess_moments(kernels, grid, exogenous[0], rest.mass)[1])
    policy = np.abs(ours - theirs)[inside] / relative_to(engine, theirs[inside])
    return Gaps(float(policy.max()), float(mse), float(np.max(np.abs(actual - moments) / scale, initial=0)))


def response_gap(
    engine: Engine, solver: StationarySolver, rest: Extrapolation, mass: np.ndarray
) -> tuple[float, float]:
    """Return the gap between the policy's response to a shock and the best response, and the latter's size.

    A network can satisfy the master equation and still expect a bubble. Solving backwards along the simulated prices,
    from the stationary equilibrium, rules that out. Both numbers are root mean squares over agents.
    """
    simulator, baseline, grid, shocks = engine.simulator, engine.baseline, engine.grid, engine.simulator.shocks
    exogenous = rest.levels[0].exogenous
    end = solver.near(grid, exogenous, rest.levels[0])
    if end is None:
        return np.nan, 0.0
    moves = 0.25 * np.diag(baseline.high - baseline.low)[: shocks.count]
    horizon = min(3 / engine.primitives.economy.rho, 40 / min(shocks.slowest, baseline.speed))
    coarse = growing_steps(0.01 / max(shocks.fastest, baseline.speed), np.inf, horizon, growth=1.3)
    steps = np.repeat(coarse / 2, 2)
    dates, during = shocks.decay(exogenous + np.vstack([moves, -moves]), steps)
    start = np.tile(mass, (2 * shocks.count, 1))
    longest = max(3 * simulator.longest_step(exogenous, mass), horizon / 100 if grid.axes else 0)
    masses = np.array(list(simulator.run(start, during, steps, longest)))
    middle = ((masses[1:] + masses[:-1]) / 2).reshape(-1, grid.size)
    prices = simulator.dynamics(during.reshape(-1, len(exogenous)), middle)[0].reshape(*during.shape[:2], -1)

    def best(during: np.ndarray, prices: np.ndarray, steps: np.ndarray) -> np.ndarray:
        choices = []
        for i in range(len(start)):
            (first, *_), value = backward(baseline.kernels, end, during[:, i], prices[:, i], steps)
            site = baseline.kernels.site(grid, during[:1, i], prices[:1, i])
            choices.append(behaviour(engine, baseline.kernels.centred(grid, site, value, first.control), first.rates))
        return np.concatenate(choices)

    # Implicit steps are first order in time, so the answer is extrapolated from steps of two lengths.
    paired = [(each[::2] + each[1::2]) / 2 for each in (during, prices)]
    theirs = 2 * best(during, prices, steps) - best(paired[0], paired[1], coarse)
    chosen = simulator.dynamics(dates[0], start)[1]
    ours = behaviour(engine, chosen.control, chosen.rates)
    scale = relative_to(engine, theirs[:, scored(engine, grid)]).mean()
    theirs, ours = (np.subtract(*np.split(choice, 2)) / (2 * scale) for choice in (theirs, ours))
    gap, size = (float(np.sqrt(np.max(np.mean(part**2, -1) @ mass))) for part in (ours - theirs, theirs))
    return gap, size
