"""Euler errors from realised next-step values. Nothing here uses the training residual or a derivative of the network.

The Bellman equation over a short step is V(x) = payoff dt + exp(-rho dt) E V(x', z', g'). Its derivative in x, at a
fixed control, is the Euler equation. Both sides are computed by moving agents, shocks and the distribution one step.
"""

from __future__ import annotations

import numpy as np

from mfgsolve.classical.generator import Dynamics
from mfgsolve.engine import Engine
from mfgsolve.equations.primitives import Site
from mfgsolve.equations.structure import VALUE


def _outcomes(
    x: np.ndarray, dynamics: Dynamics, dt: float, diffusing: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the states after a step [outcome, ..., axis], the mean first, and their probabilities."""
    mean = x + dt * dynamics.drift
    targets, odds = [mean], [1 - len(diffusing) - dt * dynamics.jump_rates.sum(-1)]
    for d in diffusing:
        spread = np.sqrt(dt * dynamics.variance[..., d : d + 1]) * np.eye(x.shape[-1])[d]
        targets, odds = [*targets, mean + spread, mean - spread], odds + [np.full(x.shape[:2], 0.5)] * 2
    targets += list(np.moveaxis(dynamics.jump_targets, -2, 0))
    return np.array(targets), np.array(odds + list(np.moveaxis(dt * dynamics.jump_rates, -1, 0)))


def euler_errors(
    engine: Engine, exogenous: np.ndarray, masses: np.ndarray, rng: np.random.Generator, agents: int = 64
) -> np.ndarray:
    """Return errors [aggregate state, agent, unknown] for agents drawn from each distribution.

    An error is the relative change in the unknown that would build up while a typical agent forgets its state.
    """
    baseline, grid, kernels = engine.baseline, engine.grid, engine.baseline.kernels
    names, dt, count = baseline.structure.unknowns, 1e-5 / baseline.speed, len(masses)
    nodes = np.array([rng.choice(grid.size, agents, p=mass / mass.sum()) for mass in masses])
    inner = np.array([axis[[1, -2]] for axis in grid.axes]).reshape(-1, 2).T
    x, state = np.clip(grid.x[nodes], *inner), grid.state[nodes]
    indicator, now = np.eye(grid.states)[state], engine.read(x, state, exogenous, masses)
    values = now.tables[..., -1] * (VALUE in names)

    def step(x: np.ndarray) -> tuple[Dynamics, np.ndarray, np.ndarray]:
        dynamics = kernels.dynamics(Site(x, indicator, exogenous[:, None], now.prices), now.control, values)
        return dynamics, *_outcomes(x, dynamics, dt, baseline.structure.diffusing)

    def own(tables: np.ndarray) -> np.ndarray:
        return np.einsum("...jk,...j->...k", tables, indicator)

    dynamics, targets, odds = step(x)
    later = masses + dt * engine.simulator.generator(exogenous, masses).forward(masses)

    def after(target: np.ndarray, normal: np.ndarray | None = None) -> np.ndarray:
        return own(
            engine.read(
                np.clip(target, *grid.ends), state, engine.simulator.shocks.step(exogenous, dt, normal), later
            ).tables
        )

    arrivals = np.array([after(target) for target in targets])
    here = own(now.tables)
    changes = now.tables - here[..., None, :]
    common = dt * np.einsum("bpj,bpjk->bpk", dynamics.rates, changes)
    for unit in np.eye(len(engine.primitives.shocks)):
        common += (
            0.5 * (after(targets[0], np.tile(unit, (count, 1))) + after(targets[0], -np.tile(unit, (count, 1))))
            - arrivals[0]
        )
    expected = np.zeros_like(here)
    for k, d in enumerate(names):
        if d == VALUE:
            expected[..., k] = dt * dynamics.payoff[..., 0] + np.sum(odds * arrivals[..., k], 0)
            continue
        nudge = 0.1 * min(np.diff(grid.axes[d]).min(), 1e-2 * np.ptp(grid.axes[d])) * np.eye(x.shape[-1])[d]
        up, down = step(x + nudge), step(x - nudge)
        gain = dt * (up[0].payoff - down[0].payoff)[..., 0]
        gain += sum(
            np.sum(odds * arrivals[..., i] * (up[1] - down[1])[..., e], 0) for i, e in enumerate(names) if e != VALUE
        )
        if VALUE in names:
            gain += np.sum((up[2] - down[2]) * arrivals[..., -1], 0) + dt * np.sum(
                (up[0].rates - down[0].rates) * changes[..., -1], -1
            )
        expected[..., k] = gain / (2 * nudge[d])
    discount = np.broadcast_to(engine.primitives.discount(exogenous[:, None]), (count, 1, 1))
    return ((expected + common) * np.exp(-discount * dt) - here) / (
        dt * baseline.speed * engine.field.relative(here)[1].numpy()
    )
