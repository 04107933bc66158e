"""What aggregate risk is worth to agents.

The gap D between the value with risk and the stationary value V solves a linear equation along any path of shocks.
Its flow is the *advantage*: payoff + (generator) V - discount V, less the same in the stationary equilibrium. So the
grid's error in V cancels, and an error in the agent's own policy counts only to second order.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping

import numpy as np

from mfgsolve.classical.consumption import lasting_worth
from mfgsolve.classical.stationary.solver import StationarySolver
from mfgsolve.classical.stationary.stop_checks import refuse_stops
from mfgsolve.equations.records import AggregateState
from mfgsolve.equations.shocks import ShockPath, ShockProcess, growing_steps
from mfgsolve.grids.behaviour import Decisions
from mfgsolve.grids.generator import Dynamics, Generator
from mfgsolve.grids.resolvent import Resolvent
from mfgsolve.grids.welfare import Welfare, on_grid
from mfgsolve.master_equation.recording import MANY
from mfgsolve.master_equation.recursive_equilibrium import RecursiveEquilibrium
from mfgsolve.master_equation.simulator import CHUNK
from mfgsolve.support import progress
from mfgsolve.support import validation as check
from mfgsolve.support.doubts import doubt
from mfgsolve.support.errors import ConvergenceError

#: The longest step, over the time in which the fastest shock plays out, in each of the agents' horizons that are
#: simulated. Later dates weigh little, so their longer steps add about 1% to the gain's error.
STEPS = (0.25, 0.5, 1.0)
#: The grids of the stationary equilibrium, as a share of the default ones.
RESOLUTION = 0.5
#: Paths of the shocks alone are cheap: so many are drawn for each pair of full ones. A regression on them needs so
#: many pairs for each of its coefficients.
CHEAP, ENOUGH = 32, 8
#: The network's error may be as large as the gain if it is worth less than this share of consumption.
VISIBLE = 2e-4


def simulated_steps(rate: float, fastest: float) -> np.ndarray:
    """Return the steps in time, given the rates of discount and of the fastest shock.

    Rounding error in those must not add a step, since two economies would then no longer share their random shocks.
    """
    (first, *others), horizon = np.array(STEPS) / fastest, (1 - 1e-6) / rate
    later = (np.full(math.ceil(horizon / step), step) for step in others)
    return np.concatenate([growing_steps(first / 4, first, horizon), *later])


def _unrest(shocks: ShockProcess, start: np.ndarray, steps: np.ndarray, rate: float, normal: np.ndarray) -> np.ndarray:
    """Return the discounted sum of each shock's squared moves, [mirrored pair of paths, shock]."""
    both, halves = np.concatenate([normal, -normal], 1), np.repeat(steps / 2, 2)
    moves = shocks.path(np.tile(start, (both.shape[1], 1)), halves, both) - start
    weights = np.exp(-rate * np.cumsum(steps)) * (steps + np.append(steps[1:], 0))
    return np.mean(np.split(np.tensordot(weights, moves[2::2, :, : shocks.count] ** 2, 1), 2), 0)


def _mean(gains: np.ndarray, mass: np.ndarray, unrest: np.ndarray, usual: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the mean of gains [pair, node], and its standard error over agents.

    Most of their scatter comes from paths that happen to have more `unrest` than the `usual` ones, and is taken out.
    """
    slopes = np.zeros((unrest.shape[1], gains.shape[1]))
    if len(gains) >= ENOUGH * (1 + len(slopes)):
        slopes = np.linalg.lstsq(unrest - unrest.mean(0), gains, rcond=None)[0]
    left = gains - (unrest - usual.mean(0)) @ slopes
    variance = np.var(left @ mass, ddof=1) / len(left) + np.var(usual @ (slopes @ mass)) / len(usual)
    return left.mean(0), float(variance**0.5)


def cost_of_risk(
    equilibrium: RecursiveEquilibrium, exogenous: np.ndarray, errors: Mapping[str, float], paths: int, seed: int
) -> Welfare:
    """Return the gain from risk, from the stationary equilibrium at some parameters, over mirrored pairs of paths.

    `errors` are the network's in its results at rest, by name.
    """
    simulator, grid, compiled = equilibrium.simulator, equilibrium.grid, equilibrium.baseline.compiled
    refuse_stops(compiled, "the welfare cost of risk", "`welfare` of a reform or a transition")
    # With log utility a trend's risk changes no choice, and so no value here, but it still has a cost.
    uncounted = compiled.structure.exposed or (compiled.primitives.risks and compiled.primitives.risks.trends)
    fix = "it has a trend, or shocks that move its agents, and the cost of that risk is not counted; compare `value`s"
    check.require(not uncounted, "economy", type(compiled.primitives.economy).__name__, fix)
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

    usual = advantage(calm)
    rate = float(start.population[0] @ calm.discount[0, :, 0])
    steps = simulated_steps(rate, shocks.fastest)
    flows_at = functools.partial(simulator.flows, fused=paths >= CHUNK and paths * len(steps) > MANY)
    longest = 3 * simulator.longest_step(AggregateState(*(part[0] for part in start)))

    def gaps(normal: np.ndarray) -> np.ndarray:
        """Return D [path, node] at the start, given draws [half step, path, noise]."""
        halves = shocks.path(np.tile(start.exogenous, (normal.shape[1], 1)), np.repeat(steps / 2, 2), normal)
        noise = (normal[::2] + normal[1::2])[..., shocks.count :] / 2**0.5
        path = ShockPath(halves[::2], halves[1::2], steps, noise)
        states = simulator.history(start.population[0], path, longest, flows_at)
        gap = later = None
        for k in reversed(range(len(steps) + 1)):
            progress.report(f"values at date {k} of {len(steps)}")
            dynamics = flows_at(AggregateState(states.exogenous[k], states.population[k])).dynamics
            generator, flow = Generator(grid, dynamics, births=False), advantage(dynamics) - usual
            if gap is None:
                # The last flow lasts, at the stationary rates: those of the last date would make it a biased one.
                gap = Resolvent(Generator(grid, calm, births=False), calm.discount[..., 0]).solve(flow.T).T
            else:
                # The trapezoid rule: an explicit half step at the later date, and an implicit one at this.
                gap = generator.solve(dynamics.discount[..., 0] + 2 / steps[k], flow + later + 2 * gap / steps[k])
            later = flow - dynamics.discount[..., 0] * gap + generator.backward(gap)
        assert gap is not None
        return gap

    normal, pairs = shocks.normals(-(-paths // 2), 2 * len(steps), seed), []
    for part in np.array_split(normal, -(-paths // CHUNK), 1):
        pairs.append(np.mean(np.split(gaps(np.concatenate([part, -part], 1)), 2), 0))
    rng, mass = np.random.default_rng([seed, 1]), start.population[0]
    unrest = functools.partial(_unrest, shocks, start.exogenous, steps, rate)
    cheap = np.concatenate([unrest(rng.standard_normal(normal.shape)) for _ in range(CHEAP)])
    gain, error = _mean(np.concatenate(pairs), mass, unrest(normal), cheap)
    worth = lasting_worth(compiled, agents, Decisions(grid, calm))

    # An error in a price lasts, and is worth its effect on the flow over the rate of discount.
    network_error = 0.0
    for name, places in compiled.readings().items():
        moved = np.append(start.exogenous, rest.prices)
        moved[places] += errors.get(name, 0.0)
        others = compiled.agents(grid, *np.split(moved[None], [start.exogenous.shape[1]], 1))
        flow = advantage(compiled.dynamics(others, calm.control, grid.by_state(value[None]))) - usual
        network_error += abs(float(flow[0] @ mass)) / rate
    if worth is not None and network_error > max(abs(gain @ mass) / 2, VISIBLE * worth[0] @ mass):
        message = (
            f"The gain from risk, {gain @ mass:.2g}, is lost in the network's own error of {network_error:.2g}. Solve "
            "with preset='high_precision'."
        )
        doubt(ConvergenceError(message))
    stated = {"standard_error": error, "network_error": network_error}
    return Welfare(equilibrium.primitives, grid, mass, gain, worth, network_error, **stated)
