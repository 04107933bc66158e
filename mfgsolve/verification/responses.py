"""Compares a network's responses to shocks with those that finite differences give."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mfgsolve.classical.baseline import Baseline
from mfgsolve.classical.dynamics.course import Foreseen
from mfgsolve.classical.dynamics.foresight import Foresight
from mfgsolve.classical.dynamics.jacobians import Linearisation
from mfgsolve.classical.dynamics.transition import perfect_foresight
from mfgsolve.classical.stationary.corrected_slopes import corrected_plan
from mfgsolve.classical.stationary.solver import StationarySolver
from mfgsolve.economies.spaces import Shock
from mfgsolve.equations.records import AggregateState
from mfgsolve.equations.shocks import ShockPath, ShockProcess, growing_steps
from mfgsolve.master_equation.recursive_equilibrium import RecursiveEquilibrium
from mfgsolve.support.errors import ConvergenceError, ParameterError
from mfgsolve.verification.choices import behaviour, network_behaviour, relative_to, scored, stop_losses

#: The large shocks go this share of the way to the ends of the trained range.
LARGE = 0.85
#: The grids of their perfect-foresight paths, as a share of those of a stationary equilibrium: with at most one
#: continuous state, and with two.
RESOLUTION = (0.3, 0.12)
#: Large shocks' first step, over the time in which the fastest plays out, and their horizon, over the slowest's.
LARGE_STEP, LARGE_HORIZON = 0.04, 8
#: A small shock and a small move in a stock, as shares of their ranges, and the first step that follows them.
SMALL_SHOCK, SMALL_STOCK, SMALL_STEP = 0.25, 0.02, 0.01
#: A peak counts as at least this share of a variable's spread.
LEAST_PEAK = 0.5
#: The bisections that find how large a shock may be.
BISECTIONS = 4


class LargeShocks(NamedTuple):
    """Paths after a large shock of each kind and sign, and how the variables [date, path, variable] move without risk.

    `risk` is the variance of each shock, over the square of its jump. `errors` [path, variable] are how far the moves
    may be off. They count only with two accounts, where the grids are too coarse to converge smoothly.
    """

    path: ShockPath
    moves: np.ndarray
    risk: np.ndarray
    errors: np.ndarray

    def peaks(self, spreads: np.ndarray) -> np.ndarray:
        """Return the largest moves [path, variable], given how far each variable usually moves."""
        return np.maximum(np.abs(self.moves).max(0), LEAST_PEAK * spreads)


def _largest_share(foreseen: Callable[[np.ndarray], Foreseen], jump: np.ndarray) -> float:
    """Return the largest share of a jump after which a path is found, by bisection."""
    share = 0.0
    for step in 0.5 ** np.arange(1, 1 + BISECTIONS):
        with contextlib.suppress(ConvergenceError):
            foreseen((share + step) * jump)
            share += float(step)
    return share


def large_shocks(solver: StationarySolver, baseline: Baseline) -> LargeShocks | None:
    """Solve for the perfect-foresight paths, if the economy has variables that conditions define.

    Raise if one has none. They would leave out that shocks move agents, so such economies have none.
    """
    primitives, shocks = baseline.primitives, ShockProcess(baseline.primitives)
    if not primitives.jumping or not shocks.count or primitives.risks:
        return None
    jumps = LARGE * np.vstack([np.diag(end - baseline.centre)[: shocks.count] for end in (baseline.low, baseline.high)])
    path = shocks.decay(
        baseline.centre + jumps, growing_steps(LARGE_STEP / shocks.fastest, np.inf, LARGE_HORIZON / shocks.slowest)
    )
    rest = solver.converged(solver.grid(RESOLUTION[len(primitives.states) > 1]))
    names = primitives.defined[: primitives.jumping]
    moves, errors, linear = [], [], Linearisation(baseline.compiled, rest.nested[0])
    calm, fine = (each.assumed[baseline.compiled.moment_count :][: len(names)] for each in (rest, rest.nested[-1]))

    def foreseen(jump: np.ndarray) -> Foreseen:
        # A rate follows the growth of income over each step, so on uneven steps the shocks are read where they begin.
        dated = shocks.decay(baseline.centre + jump[None], np.repeat(path.steps / 2, 2)).dates[:-1, 0, : shocks.count]
        return perfect_foresight(rest, rest, dated[::2], path.steps, None, 20, halves=dated, growth=1.2, linear=linear)

    for i, jump in enumerate(jumps):
        try:
            found = foreseen(jump)
        except ConvergenceError as error:
            shock, centre = primitives.shocks[i % shocks.count], baseline.centre[i % shocks.count]
            trained = np.round([baseline.low[i % shocks.count], baseline.high[i % shocks.count]], 4).tolist()
            share = _largest_share(foreseen, jump)
            largest = f"The largest jump that has one is to about {centre + share * jump.sum():.2g}. " * (share > 0)
            raise ParameterError(
                f"No equilibrium was found after {shock.name} jumps to {centre + jump.sum():.3g}, which is within its "
                f"trained range {trained}. Shocks so large may leave none, as in a "
                f"deflationary spiral. {largest}Lower the shock's volatility, its persistence or its width."
            ) from error
        results = found.results()
        moves.append(np.hstack([results[name] for name in names]) - calm)
        errors.append(np.abs(np.hstack([found.before_limit(-1)[name] for name in names]) - fine - moves[-1]).max(0))
    _, volatility, rate = shocks.local(baseline.centre[None])
    variances = [
        volatility[0, i] ** 2 / max(2 * rate[0, i], 1e-9) if isinstance(s, Shock) else s.half_range() ** 2
        for i, s in enumerate(primitives.shocks)
    ]
    risk, erratic = np.tile(variances, 2) / np.sum(jumps**2, 1), len(baseline.structure.controlled) > 1
    return LargeShocks(path, np.stack(moves, 1), risk, erratic * np.array(errors))


def large_shock_gaps(equilibrium: RecursiveEquilibrium, at: AggregateState, theirs: LargeShocks) -> np.ndarray:
    """Return the largest gaps [path, variable] to the paths under perfect foresight."""
    simulator = equilibrium.simulator
    variables = equilibrium.temporary.variables
    shift = at.exogenous - equilibrium.baseline.centre
    path = theirs.path._replace(dates=theirs.path.dates + shift, during=theirs.path.during + shift)
    states = simulator.history(at.population, path, simulator.longest_step(at))
    flat = AggregateState(*(np.vstack([part.reshape(-1, part.shape[-1]), rest]) for part, rest in zip(states, at)))
    solved = equilibrium.primitives.solved_in(simulator.flows(flat).prices)[:, : variables.count]
    ours = (solved[:-1] - solved[-1]).reshape(theirs.moves.shape)
    return np.abs(ours - theirs.moves).max(0)


def response_gaps(equilibrium: RecursiveEquilibrium, at: AggregateState) -> tuple[np.ndarray, np.ndarray]:
    """Return the gap between the policy's response to each shock and the best response, and the latter's size.

    A network can satisfy the master equation and still expect a bubble. Solving backwards along the simulated prices,
    from the stationary equilibrium, rules that out. Both numbers are root mean squares over agents.
    """
    simulator = equilibrium.simulator
    baseline = equilibrium.baseline
    grid = equilibrium.grid
    shocks = equilibrium.simulator.shocks
    compiled, (exogenous, mass) = baseline.compiled, at
    moves = SMALL_SHOCK * np.diag(baseline.high - baseline.low)[: shocks.count]
    if not shocks.count:
        moves = SMALL_STOCK * np.diag(baseline.high - baseline.low)[simulator.stocks]
    ends = np.clip(exogenous + np.vstack([moves, -moves]), baseline.low, baseline.high)
    horizon = min(3 / equilibrium.primitives.rho, 40 / min(shocks.slowest, baseline.speed))
    coarse = growing_steps(SMALL_STEP / max(shocks.fastest, baseline.speed), np.inf, horizon, growth=1.3)
    path = shocks.decay(ends, np.repeat(coarse / 2, 2))
    states = simulator.history(mass, path, simulator.longest_safe_step(at, horizon))
    during, masses = ((part[1:] + part[:-1]) / 2 for part in states)
    during[..., : shocks.count] = path.during[..., : shocks.count]
    middle = AggregateState(during.reshape(-1, len(exogenous)), masses.reshape(-1, grid.size))
    prices = simulator.flows(middle).prices.reshape(*during.shape[:2], -1)
    end, scheme = baseline.upwind, None
    if len(compiled.structure.controlled) > 1:
        agent = compiled.agents(grid, baseline.centre[None], baseline.prices[None])
        if found := corrected_plan(compiled, end, agent):
            end, scheme = dataclasses.replace(end, plan=found[0]), found[1]

    def best(during: np.ndarray, prices: np.ndarray, steps: np.ndarray) -> np.ndarray:
        choices = []
        for i in range(len(ends)):
            foresight = Foresight(compiled, end, steps, scheme)
            responses = foresight.backward(during[:, i], prices[:, i], 1e-3)
            if responses is None:
                return np.full((len(ends), grid.size, 1), np.nan)
            agent, first = compiled.agents(grid, during[:1, i], prices[:1, i]), responses[0]
            value = foresight.plan.value[:1]
            control = compiled.centred(grid, agent, value, first.control[:1])
            choices.append(
                behaviour(equilibrium, control, first.rates[:1], stop_losses(equilibrium, grid, agent, value))
            )
        return np.concatenate(choices)

    # Implicit steps are first order in time, so the answer is extrapolated from steps of two lengths.
    paired = [(each[::2] + each[1::2]) / 2 for each in (during, prices)]
    theirs = 2 * best(during, prices, path.steps) - best(paired[0], paired[1], coarse)
    ours = network_behaviour(equilibrium, grid, AggregateState(ends, np.tile(mass, (len(ends), 1))))
    scale = relative_to(equilibrium, theirs[:, scored(equilibrium, grid)]).mean()
    theirs, ours = (np.subtract(*np.split(choice, 2)) / (2 * scale) for choice in (theirs, ours))
    # Beyond the declared range the end of the grid holds back the agents of finite differences, whose response is off.
    gap, size = (np.sqrt(np.mean(part**2, -1) @ (mass * scored(equilibrium, grid))) for part in (ours - theirs, theirs))
    return gap, size
