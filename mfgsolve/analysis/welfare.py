"""The value function of a solution that has learnt only marginal values.

Along any path of shocks the value solves a linear backward equation, in which the terms with a known marginal value
are a flow. So no derivative in those states is taken on the grid. The mean over paths is the value, risk included.
"""

from __future__ import annotations

import numpy as np

from mfgsolve.analysis.shocks import growing_steps
from mfgsolve.classical.generator import Generator
from mfgsolve.engine import Engine
from mfgsolve.grid import Grid

#: Antithetic pairs of shock paths. They cancel the noise that is linear in the shocks.
PAIRS = 16


def value_on_grid(engine: Engine, exogenous: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Return the value at the nodes, at one aggregate state."""
    simulator, grid, shocks = engine.simulator, engine.grid, engine.simulator.shocks
    rho = float(np.ravel(engine.primitives.discount(exogenous[None, None]))[0])
    longest = 3 * simulator.longest_step(exogenous, mass)
    steps = growing_steps(0.05 / shocks.fastest, max(min(longest, 0.5 / shocks.fastest), 0.02 / rho), 4 / rho)
    risky = np.any(engine.primitives.shock_motion(exogenous[None, None])[1])
    normal = np.random.default_rng(0).standard_normal((len(steps), PAIRS if risky else 1, shocks.count))
    normal = np.concatenate([normal, -normal], 1) if risky else 0 * normal
    dates = shocks.path(np.tile(exogenous, (normal.shape[1], 1)), steps, normal)
    masses = list(simulator.run(np.tile(mass, (normal.shape[1], 1)), (dates[1:] + dates[:-1]) / 2, steps, longest))
    known = np.isin(np.arange(len(grid.axes)), engine.baseline.structure.unknowns)

    def equation(k: int) -> tuple[Generator, np.ndarray]:
        reading = engine.read(grid.x[None], grid.state[None], dates[k], masses[k])
        site = engine.baseline.kernels.site(grid, dates[k], reading.prices[:, 0])
        dynamics = engine.baseline.kernels.dynamics(site, reading.control, 0 * reading.tables[..., 0])
        bends = np.einsum("dbnd->bnd", Grid(grid.axes, grid.states).slopes(np.moveaxis(reading.slope, -1, 0)))
        flow = dynamics.payoff[..., 0] + np.sum(
            known * (dynamics.drift * reading.slope + 0.5 * dynamics.variance * bends), -1
        )
        return Generator(
            grid, dynamics._replace(drift=dynamics.drift * ~known, variance=dynamics.variance * ~known)
        ), flow

    generator, flow = equation(len(steps))
    value = generator.solve(rho, flow)
    for k in reversed(range(len(steps))):
        # The trapezoid rule: 2 V_mid - V_later, with V_mid from an implicit half step.
        later, (generator, flow) = flow, equation(k)
        value = 2 * generator.solve(rho + 2 / steps[k], (flow + later) / 2 + 2 * value / steps[k]) - value
    return value.mean(0)
