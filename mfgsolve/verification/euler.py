"""Euler errors from realised next-step values. Nothing here uses the training residual or a derivative of the network.

The Bellman equation over a short step is V(x) = payoff dt + exp(-rho dt) E V(x', z', g'). Its derivative in x, at a
fixed control, is the Euler equation. Both sides are computed by moving agents, shocks and the distribution one step.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mfgsolve.equations.records import AgentState, AggregateState
from mfgsolve.equations.structure import VALUE
from mfgsolve.grids.generator import Dynamics
from mfgsolve.grids.grid import Grid
from mfgsolve.master_equation.recursive_equilibrium import RecursiveEquilibrium
from mfgsolve.master_equation.terms.stops import common_error, idle_share, rush_factor
from mfgsolve.verification.next_states import NOISE_SPAN, SMOOTH_SPAN, Moved, Unmoved, next_states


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


#: The step, as a share of the time in which a typical agent forgets its state.
STEP = 1e-5
#: The coarse steps that spread paths over the ergodic set of a stock with noise.
WANDERING = 300
#: The agents who are drawn at each aggregate state.
AGENTS = 64


def condition_errors(equilibrium: RecursiveEquilibrium, now: AggregateState, risk: bool = True) -> np.ndarray:
    """Return the errors [aggregate state, variable] in the conditions, in the units of the agents' Euler errors."""
    simulator, variables, dt = equilibrium.simulator, equilibrium.temporary.variables, STEP / equilibrium.baseline.speed
    flows, solved = simulator.flows(now), equilibrium.primitives.solved_in
    errors = equilibrium.baseline.balances.conditions(now, flows.prices, flows.dynamics)[:, : variables.count]
    changes = (
        each.weight[:, None] * solved(simulator.flows(each.state).prices - flows.prices)
        for each in next_states(equilibrium, now, dt, risk, SMOOTH_SPAN)
    )
    errors -= np.array(variables.forward) * sum(changes)[:, : variables.count] / dt  # type: ignore[index]
    return errors / (variables.sizes * equilibrium.baseline.speed)


class Errors(NamedTuple):
    """Euler errors [aggregate state, agent, unknown], and how much faster than usual each corrects itself.

    An error is the relative change in the unknown that would build up while a typical agent forgets its state, over
    that stiffness.
    """

    errors: np.ndarray
    stiffness: np.ndarray


def euler_errors(
    equilibrium: RecursiveEquilibrium, at: AggregateState, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return errors [aggregate state, agent, unknown] for agents drawn from each distribution, and their nodes."""
    nodes = np.array([rng.choice(len(mass), AGENTS, p=mass / mass.sum()) for mass in at.population])
    return errors_at_nodes(equilibrium, at, equilibrium.grid, nodes).errors, nodes


def errors_at_nodes(
    equilibrium: RecursiveEquilibrium,
    at: AggregateState,
    grid: Grid,
    nodes: np.ndarray,
    risk: bool = True,
    offset: np.ndarray | float = 0.0,
) -> Errors:
    """Return the errors at some nodes [aggregate state, agent] of a grid, or an `offset` in cells away from them."""
    inner = np.array([axis[[1, -2]] for axis in equilibrium.grid.axes]).reshape(-1, 2).T
    inner = np.clip(inner, *equilibrium.baseline.inhabited)
    # Noise moves a kink in the drift, which shows as a spike in a sliver of a cell that agents cross in days. So there
    # each agent is read at three points of its cell, and the middle error stands.
    shifts = (-0.4, 0.0, 0.4) if equilibrium.trial.kinked_drift else (0.0,)
    cells = np.minimum(grid.above, grid.below)[nodes]
    points = (np.clip(grid.x[nodes] + (offset + shift) * cells, *inner) for shift in shifts)
    return Errors(*np.median([_errors_at(equilibrium, at, x, grid.state[nodes], risk) for x in points], 0))


def _errors_at(
    equilibrium: RecursiveEquilibrium, at: AggregateState, x: np.ndarray, state: np.ndarray, risk: bool
) -> Errors:
    baseline = equilibrium.baseline
    grid = equilibrium.grid
    compiled = equilibrium.baseline.compiled
    exogenous = at.exogenous
    names, dt = baseline.structure.unknowns, STEP / baseline.speed
    indicator, now = np.eye(grid.states)[state], equilibrium.read(x, state, at)
    values = now.tables[..., -1] * (VALUE in names)

    nudges = [0.1 * min(np.diff(axis).min(), 1e-2 * np.ptp(axis)) for axis in grid.axes]
    exposed = risk and equilibrium.primitives.risks
    agents = Moved(equilibrium, state, at, x, nudges[0]) if exposed else Unmoved(equilibrium, state)

    def step(x: np.ndarray, side: int = 0) -> tuple[Dynamics, np.ndarray, np.ndarray]:
        agent = compiled.valued(
            AgentState(x, indicator, exogenous[:, None], now.prices), np.sum(values * indicator, -1)
        )
        control = compiled.respond(agent, now.slope, now.curvature)[0] if baseline.structure.bounded else now.control
        dynamics = compiled.dynamics(agent, control, values)
        dynamics = dynamics._replace(drift=dynamics.drift + agents.earnings(side))
        return dynamics, *_outcomes(x, dynamics, dt, baseline.structure.diffusing)

    def own(tables: np.ndarray) -> np.ndarray:
        return np.einsum("...jk,...j->...k", tables, indicator)

    dynamics, targets, odds = step(x)
    stops = equilibrium.primitives.stops.kinds
    (_, mean, *_), *others = next_states(equilibrium, at, dt, risk, SMOOTH_SPAN if stops else NOISE_SPAN)
    at_once = [not kind.limited for kind in stops]
    stopped = np.asarray((now.margins[..., at_once] <= 0).any(-1))

    def after(target: np.ndarray, aggregate: AggregateState = mean) -> np.ndarray:
        return equilibrium.read(np.clip(target, *grid.ends), state, aggregate).tables

    def nearby(target: np.ndarray, aggregate: AggregateState = mean) -> np.ndarray:
        """Return the same after a small move. Whoever it takes across a threshold counts as having stopped."""
        reading = equilibrium.read(np.clip(target, *grid.ends), state, aggregate)
        stopped[:] |= (reading.margins[..., at_once] <= 0).any(-1)
        return reading.tables

    small = len(targets) - baseline.structure.jumps
    arrivals = own(np.array([*map(nearby, targets[:small]), *map(after, targets[small:])]))
    here = own(now.tables)
    changes = now.tables - here[..., None, :]
    common = dt * np.einsum("bpj,bpjk->bpk", dynamics.rates, changes)
    for each in others:
        tables = (after if each.landed.any() else nearby)(targets[0] + agents.move(each), each.state)
        common += each.weight[:, None, None] * agents.change(each, tables, arrivals[0])
    for i in np.flatnonzero(np.logical_not(at_once)):
        rate = compiled.offers(AgentState(x, indicator, exogenous[:, None], now.prices), x)[i].rate
        common += dt * rate * (now.margins[..., i, None] < 0) * (now.worths[..., i, :] - here)
    expected = np.zeros_like(here)
    for k, d in enumerate(names):
        if d == VALUE:
            expected[..., k] = dt * dynamics.payoff[..., 0] + np.sum(odds * arrivals[..., k], 0)
            continue
        nudge = nudges[d] * np.eye(x.shape[-1])[d]
        up, down = step(x + nudge, 1), step(x - nudge, -1)
        gain = dt * (up[0].payoff - down[0].payoff)[..., 0]
        gain += sum(
            np.sum(odds * arrivals[..., i] * (up[1] - down[1])[..., e], 0) for i, e in enumerate(names) if e != VALUE
        )
        if VALUE in names:
            gain += np.sum((up[2] - down[2]) * arrivals[..., -1], 0) + dt * np.sum(
                (up[0].rates - down[0].rates) * changes[..., -1], -1
            )
            gain -= dt * (up[0].discount - down[0].discount)[..., 0] * here[..., -1]
        expected[..., k] = gain / (2 * nudge[d])
    trial = equilibrium.trial
    size, stiffness = trial.relative(here)[1].numpy(), trial.stiffness(now.tables, dynamics.rates, here).numpy()
    change = (expected + common) * np.exp(-dynamics.discount * dt) - here
    if stops:
        value, apart = np.array(names) == VALUE, trial.slack(now.margins, indicator).numpy()
        common = common_error(change / apart, (~stopped[..., None] & value) / apart).numpy()
        change -= idle_share(equilibrium.primitives) * common
        # Those who stop err only if they would gain by waiting.
        change = np.where(stopped[..., None], np.maximum(change, 0) * value, change)
        rushes = rush_factor(baseline, at.population[..., None], equilibrium.simulator.flows(at).dynamics.control)
        stiffness = stiffness * apart * rushes.numpy()
    return Errors(change / (dt * baseline.speed * size * stiffness), stiffness)


def visited_states(
    equilibrium: RecursiveEquilibrium, rests: list[AggregateState], paths: int, dates: int, spacing: int, seed: int
) -> AggregateState:
    """Return states [date, path, entry] along random paths from the steady states, within the trained range.

    A stock with noise of its own may wander for centuries, so a long run of coarse steps comes first.
    """
    simulator, baseline, rng = equilibrium.simulator, equilibrium.baseline, np.random.default_rng(seed)
    start = AggregateState(*(np.array([part[k % len(part)] for k in range(paths)]) for part in zip(*rests)))
    dt = 0.4 / max(baseline.speed, simulator.shocks.fastest)
    if simulator.flows(start).volatility.any():
        for _ in range(WANDERING):
            state = simulator.long_step(start, 4 * dt, rng.standard_normal(start.exogenous.shape))
            start = AggregateState(state.exogenous, np.abs(state.population))
    path = simulator.shocks.random(start.exogenous, np.full(dates * spacing, dt), seed)
    path = path._replace(
        **{name: np.clip(getattr(path, name), baseline.low, baseline.high) for name in ("dates", "during")}
    )
    states = list(simulator.run(start.population, path, 2 * simulator.longest_step(rests[0])))[spacing::spacing]
    states = [each._replace(exogenous=np.clip(each.exogenous, baseline.low, baseline.high)) for each in states]
    return AggregateState(*map(np.array, zip(*map(simulator.after_stops, states))))
