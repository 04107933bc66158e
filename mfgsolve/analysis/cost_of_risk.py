"""What aggregate risk is worth to agents.

The gap D between the value with risk and the stationary value V solves a linear equation along any path of shocks.
Its flow is the *advantage*: payoff + (generator) V - discount V, less the same in the stationary equilibrium. So the
grid's error in V cancels, and an error in the agent's own policy counts only to second order.
"""

from __future__ import annotations

import numpy as np

from mfgsolve.classical.consumption import lasting_worth
from mfgsolve.classical.stationary.solver import StationarySolver
from mfgsolve.classical.stationary.stop_checks import refuse_stops
from mfgsolve.equations.records import AggregateState
from mfgsolve.equations.shocks import ShockPath, growing_steps
from mfgsolve.grids.behaviour import Conduct
from mfgsolve.grids.generator import Dynamics, Generator
from mfgsolve.grids.welfare import Welfare, on_grid
from mfgsolve.master_equation.recursive_equilibrium import RecursiveEquilibrium
from mfgsolve.master_equation.simulator import CHUNK

#: The longest step, over the time in which the fastest shock plays out, and the agents' horizons that are simulated.
STEP, HORIZONS = 0.25, 3.0
#: The grids of the stationary equilibrium, as a share of the default ones.
RESOLUTION = 0.5


def cost_of_risk(equilibrium: RecursiveEquilibrium, exogenous: np.ndarray, paths: int, seed: int) -> Welfare:
    """Return the gain from risk, from the stationary equilibrium at some parameters, over mirrored pairs of paths."""
    simulator, grid, compiled = equilibrium.simulator, equilibrium.grid, equilibrium.baseline.compiled
    refuse_stops(compiled, "the welfare cost of risk", "`welfare` of a reform or a transition")
    rest, shocks = StationarySolver(compiled, exogenous).verified(RESOLUTION), simulator.shocks
    start = simulator.balanced(rest.exogenous[None], grid.gather(rest.mass, rest.grid)[None])
    value, *control = (on_grid(grid, rest.grid, table) for table in (rest.value, *rest.control.T))
    agents = compiled.agents(grid, start.exogenous, rest.prices[None])
    calm = compiled.dynamics(agents, np.stack(control, -1)[None], grid.by_state(value[None]))
    slopes = rest.grid.sample(rest.slope, grid)

    def advantage(dynamics: Dynamics) -> np.ndarray:
        leaps = Generator(grid, dynamics._replace(drift=0 * dynamics.drift), births=False)
        flow = dynamics.payoff[..., 0] - dynamics.discount[..., 0] * value + np.sum(dynamics.drift * slopes, -1)
        return flow + leaps.backward(np.broadcast_to(value, flow.shape))

    step, usual = STEP / shocks.fastest, advantage(calm)
    steps = growing_steps(step / 4, step, HORIZONS / float(start.population[0] @ calm.discount[0, :, 0]))
    longest = 3 * simulator.longest_step(AggregateState(*(part[0] for part in start)))

    def gaps(normal: np.ndarray) -> np.ndarray:
        """Return D [path, node] at the start, given draws [half step, path, noise]."""
        halves = shocks.path(np.tile(start.exogenous, (normal.shape[1], 1)), np.repeat(steps / 2, 2), normal)
        noise = (normal[::2] + normal[1::2])[..., shocks.count :] / 2**0.5
        states = simulator.history(start.population[0], ShockPath(halves[::2], halves[1::2], steps, noise), longest)
        gap = later = None
        for k in reversed(range(len(steps) + 1)):
            dynamics = simulator.flows(AggregateState(states.exogenous[k], states.population[k])).dynamics
            generator, flow = Generator(grid, dynamics, births=False), advantage(dynamics) - usual
            if gap is None:
                # The last flow lasts, at the stationary rates: those of the last date would make it a biased one.
                gap = np.array(
                    [Generator(grid, calm, births=False).solve(calm.discount[..., 0], each[None])[0] for each in flow]
                )
            else:
                # The trapezoid rule: an explicit half step at the later date, and an implicit one at this.
                gap = generator.solve(dynamics.discount[..., 0] + 2 / steps[k], flow + later + 2 * gap / steps[k])
            later = flow - dynamics.discount[..., 0] * gap + generator.backward(gap)
        assert gap is not None
        return gap

    normal, pairs = shocks.normals(-(-paths // 2), 2 * len(steps), seed), []
    for part in np.array_split(normal, -(-paths // CHUNK), 1):
        pairs.append(np.mean(np.split(gaps(np.concatenate([part, -part], 1)), 2), 0))
    gains, mass = np.concatenate(pairs), start.population[0]
    error = float(np.std(gains @ mass, ddof=1) / len(gains) ** 0.5)
    worth = lasting_worth(compiled, agents, Conduct(grid, calm))
    return Welfare(equilibrium.primitives, grid, mass, gains.mean(0), worth, standard_error=error)
