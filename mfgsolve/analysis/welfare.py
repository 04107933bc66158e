"""The value function of a solution that has learnt only marginal values.

Along any path of shocks the value solves a linear backward equation, in which the terms with a known marginal value
are a flow. So no derivative in those states is taken on the grid. The mean over paths is the value, risk included.
"""

from __future__ import annotations

import numpy as np

from mfgsolve.equations.records import AggregateState
from mfgsolve.equations.shocks import ShockPath, growing_steps
from mfgsolve.grids.generator import Generator
from mfgsolve.grids.grid import Grid
from mfgsolve.master_equation.recursive_equilibrium import RecursiveEquilibrium

#: Antithetic pairs of shock paths. They cancel the noise that is linear in the shocks.
PAIRS = 16


def value_on_grid(equilibrium: RecursiveEquilibrium, exogenous: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Return the value at the nodes, at one aggregate state."""
    simulator, grid, shocks = equilibrium.simulator, equilibrium.grid, equilibrium.simulator.shocks
    start = simulator.flows(AggregateState(exogenous[None], mass[None]))
    resting = np.append(equilibrium.baseline.centre[: shocks.count], exogenous[shocks.count :])
    at_rest = simulator.flows(AggregateState(resting[None], mass[None])).dynamics.discount
    rho = float(equilibrium.baseline.mass @ at_rest[0, :, 0])
    longest = 3 * simulator.longest_step(AggregateState(exogenous, mass))
    steps = growing_steps(0.05 / shocks.fastest, max(min(longest, 0.5 / shocks.fastest), 0.02 / rho), 4 / rho)
    risky = shocks.local(exogenous[None])[1].any() or shocks.chains or start.volatility.any()
    # Mirrored draws cancel less of the noise of a regime's jumps.
    pairs = PAIRS * (4 if shocks.chains else 1) if risky else 1
    normal = np.random.default_rng(0).standard_normal((len(steps), pairs, shocks.noises))
    normal = np.concatenate([normal, -normal], 1) if risky else 0 * normal
    dates = shocks.path(np.tile(exogenous, (normal.shape[1], 1)), steps, normal)
    path = ShockPath(dates, (dates[1:] + dates[:-1]) / 2, steps, normal[..., shocks.count :])
    dates, masses = simulator.history(mass, path, longest)
    known = np.isin(np.arange(len(grid.axes)), equilibrium.baseline.structure.unknowns)

    def equation(k: int) -> tuple[Generator, np.ndarray, np.ndarray]:
        reading = equilibrium.read(grid.x[None], grid.state[None], AggregateState(dates[k], masses[k]))
        agent = equilibrium.baseline.compiled.agents(grid, dates[k], reading.prices[:, 0])
        dynamics = equilibrium.baseline.compiled.dynamics(agent, reading.control, 0 * reading.tables[..., 0])
        bends = np.einsum("dbnd->bnd", Grid(grid.axes, grid.states).slopes(np.moveaxis(reading.slope, -1, 0)))
        flow = dynamics.payoff[..., 0] + np.sum(
            known * (dynamics.drift * reading.slope + 0.5 * dynamics.variance * bends), -1
        )
        unknown = dynamics._replace(drift=dynamics.drift * ~known, variance=dynamics.variance * ~known)
        return Generator(grid, unknown, births=False), flow, dynamics.discount[..., 0]

    generator, flow, discount = equation(len(steps))
    # Shocks that move the discount rate die out, so the stationary rate closes the sum.
    value = generator.solve(at_rest[..., 0], flow)
    for k in reversed(range(len(steps))):
        # The trapezoid rule: 2 V_mid - V_later, with V_mid from an implicit half step.
        later, rate, (generator, flow, discount) = flow, discount, equation(k)
        value = (
            2 * generator.solve((discount + rate) / 2 + 2 / steps[k], (flow + later) / 2 + 2 * value / steps[k]) - value
        )
    return value.mean(0)
