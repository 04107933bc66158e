"""Compares a network with finite differences, at rest."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import maximum_filter

from mfgsolve.classical.stationary.extrapolation import Extrapolation
from mfgsolve.classical.stationary.market_clearing import free_entries, guessed_moments
from mfgsolve.classical.stationary.solver import StationarySolver
from mfgsolve.classical.stationary.stopping import Stopping
from mfgsolve.equations.records import AggregateState
from mfgsolve.equations.structure import VALUE
from mfgsolve.grids.grid import Grid
from mfgsolve.master_equation.recursive_equilibrium import RecursiveEquilibrium
from mfgsolve.trial.natural_limit import natural_limits
from mfgsolve.verification.choices import behaviour, network_behaviour, relative_to, stop_losses
from mfgsolve.verification.places import agent_at, economy_at, worst

#: The relative error up to which finite differences are taken as exact.
TRUSTED = 1e-3
#: A rough yardstick is not read in so thin a tail of either state, where its cells are wide and its ends near.
TAIL = 1e-3
#: Finite differences begin to blur a threshold where agents take this share of their chances to stop.
BLURRED = 0.1


class Gaps(NamedTuple):
    """Gaps at rest: the policy's largest and its mean square, the largest in the moments that set prices, and the
    largest in the aggregate variables, as a share of how far they move. `where` has the place of the first, and
    `variable` the name of the last.
    """

    policy: float
    policy_mse: float
    moments: float
    variables: float
    where: str = ""
    variable: str = ""


class Roughness(NamedTuple):
    """The yardstick's own errors: in what agents choose [node, entry], in the moments relatively, and in each result.

    `rates` has those in the rate of each stop. They count with stops and two states, where nodes cannot crowd around
    the thresholds.
    """

    choices: np.ndarray
    moments: float
    results: dict[str, np.ndarray]
    rates: np.ndarray | float = 0.0


def _losses(equilibrium: RecursiveEquilibrium, rest: Extrapolation) -> list[np.ndarray]:
    return [stop_losses(equilibrium, each.grid, each.agents, each.plan.value)[0] for each in rest.nested]


def _chosen(equilibrium: RecursiveEquilibrium, rest: Extrapolation) -> np.ndarray:
    rates = rest.table([level.dynamics.rates[0] for level in rest.nested])
    return behaviour(equilibrium, rest.policy, rates, rest.table(_losses(equilibrium, rest)))


def _in_layer(equilibrium: RecursiveEquilibrium, rest: Extrapolation) -> np.ndarray:
    """Return the last nodes before a threshold, where errors do not halve with the cells and extrapolation is wrong.

    That matters only with two states, or where the value has a kink. Elsewhere nodes crowd and the losses there vanish.
    """
    grid = rest.grid
    if not equilibrium.primitives.stops or (len(grid.axes) < 2 and rest.compiled.structure.diffusing):
        return np.zeros(grid.size, bool)
    losses = np.array([each.grid.sample(part, grid) for each, part in zip(rest.nested, _losses(equilibrium, rest))])
    stopped = (losses <= (1 + 1e-9) * equilibrium.trial.scales[-1]).reshape(len(losses), *grid.shape, -1)
    return (maximum_filter(stopped.any(0), (3,) * len(grid.axes) + (1, 1)) & ~stopped.all(0)).any(-1).ravel()


def _blurred(rest: Extrapolation) -> np.ndarray:
    """Return the nodes of two states over which the coarser grid spreads a threshold, and so a kink in the control."""
    at, kinds = rest.nested[0], rest.compiled.primitives.stops.kinds
    if len(at.grid.axes) < 2 or not kinds:
        return np.zeros(at.grid.size, bool)
    stopped = Stopping(rest.compiled, at.grid).each(at.agents, at.plan.value)
    shares = [each.share[0] * (not kind.limited) for each, kind in zip(stopped, kinds)]
    return np.any([(share > BLURRED) & (share < 1 / 2) for share in shares], 0)


def roughness(equilibrium: RecursiveEquilibrium, rest: Extrapolation) -> Roughness:
    """Return that of a stationary equilibrium without risk, from the same on grids half as fine."""
    if not equilibrium.primitives.stops or len(rest.grid.axes) < 2 or rest.coarser is None:
        return Roughness(np.zeros((rest.grid.size, 1)), 0.0, {})
    choices, others = rest.apart(*(_chosen(equilibrium, each) for each in (rest, rest.coarser))), rest.coarser.results()
    low, high = rest.grid.central(rest.mass, TAIL)
    choices[np.any((rest.grid.x < low) | (rest.grid.x > high), -1)] = np.inf
    results = {name: np.abs(each - others[name]) / 3 for name, each in rest.results().items()}
    return Roughness(choices, rest.error or 0.0, results, np.abs(rest.stop_rates() - rest.coarser.stop_rates()))


def scored(equilibrium: RecursiveEquilibrium, grid: Grid) -> np.ndarray:
    """Return the nodes that lie in the declared range."""
    low, high = equilibrium.primitives.ranges
    return np.all((grid.x >= low) & (grid.x <= high), -1)


def risk_premium(equilibrium: RecursiveEquilibrium, aggregate: np.ndarray) -> np.ndarray:
    """Return the flow of value that aggregate risk adds at rest, from its term [node, unknown]."""
    grid, names = equilibrium.grid, equilibrium.baseline.structure.unknowns
    if VALUE in names:
        return aggregate[:, -1]
    total = np.zeros(grid.shape)
    for k, d in enumerate(names):
        slope = aggregate[:, k].reshape(grid.shape)
        slope = slope[:1] if k else slope
        total = total + cumulative_trapezoid(slope, grid.axes[d], axis=d, initial=0)
    return total.ravel()


def with_premium(
    equilibrium: RecursiveEquilibrium,
    solver: StationarySolver,
    rest: Extrapolation,
    at: AggregateState,
    premium: np.ndarray,
    drifts: np.ndarray,
) -> Extrapolation | None:
    """Solve by finite differences again, with what risk adds to the payoff and to the variables' drifts.

    A stock that risk has moved is held where it rests, unless a balance ties it to the distribution.
    """
    compiled, nested = rest.compiled, []
    free = free_entries(compiled, constants=False, stocks=bool(compiled.structure.balances))
    for each in rest.nested:
        offsets = np.zeros(len(free))
        offsets[compiled.moment_count : compiled.moment_count + len(drifts)] = drifts
        start, source = dataclasses.replace(each, drifts=offsets), equilibrium.grid.sample(premium, each.grid)
        nested.append(solver.reached(start, at.exogenous, source, free))
    found = [each for each in nested if each is not None]
    return dataclasses.replace(rest, nested=found) if len(found) == len(nested) else None


def gaps_at_rest(
    equilibrium: RecursiveEquilibrium, at: AggregateState, rest: Extrapolation | None, rough: Roughness | None = None
) -> Gaps:
    """Compare the network at one of its steady states with a finite-difference equilibrium that is so `rough`."""
    if rest is None:
        return Gaps(np.nan, np.nan, np.nan, np.nan)
    grid, compiled, here = rest.grid, rest.compiled, AggregateState(at.exogenous[None], at.population[None])
    ours, theirs = network_behaviour(equilibrium, grid, here)[0], _chosen(equilibrium, rest)
    inside = scored(equilibrium, grid) & ~_in_layer(equilibrium, rest)
    controls = np.arange(ours.shape[-1]) < ours.shape[-1] - len(compiled.primitives.stops.kinds)
    ours = np.where(_blurred(rest)[:, None] & controls, theirs, ours)
    weights = np.prod(np.minimum(grid.above, grid.below), -1)[inside]
    mse = np.average(np.mean((ours - theirs)[inside] ** 2, -1), weights=weights)
    # Differences are least accurate in the first cells beside a limit, or an open end that holds agents back.
    for d, (state, axis) in enumerate(zip(equilibrium.primitives.states, grid.axes)):
        for kind, inward in ((state.lower, 1), (state.upper, -1)):
            ends = (each.dynamics.drift[0, each.grid.x[:, d] == axis[::inward][0], d] for each in rest.nested)
            held = kind == "open" and d in compiled.structure.controlled and any((end == 0).any() for end in ends)
            if kind == "limit" or held:
                inside &= inward * (grid.x[:, d] - axis[::inward][len(axis) // 20]) >= 0
    count, flows, variables = compiled.moment_count, equilibrium.simulator.flows(here), equilibrium.temporary.variables
    misses = compiled.gaps(
        equilibrium.grid, here.exogenous, rest.assumed[None], here.population, flows.dynamics.control
    )[0, :count]
    scale = np.maximum(np.abs(rest.assumed[:count]), guessed_moments(compiled, grid, at.exogenous, rest.mass)[1])
    size = relative_to(equilibrium, theirs[inside])
    policy = np.abs(ours - theirs)[inside] / size
    if rough is not None and rough.moments:
        policy = np.maximum(policy - rough.choices[inside] / size, 0)
    elif len(compiled.structure.controlled) > 1 or natural_limits(equilibrium.baseline):
        # The yardstick is the less accurate of the two beside a natural limit, and where trades between two accounts
        # magnify its errors in the wide cells of the rich. There, only a gap beyond its own error is the network's.
        doubt = rest.doubt()[inside] / size
        policy = np.where(doubt > TRUSTED, np.maximum(policy - doubt, 0), policy)
    solved = (compiled.primitives.solved_in(flows.prices[0]) - rest.assumed[count:])[
        : variables.count
    ] / variables.spreads
    node = np.flatnonzero(inside)[worst(policy)[0]]
    rests = f"at rest with {economy_at(equilibrium.primitives, at.exogenous)}"
    return Gaps(
        float(policy.max()),
        float(mse),
        float(np.max(np.abs(misses / scale), initial=0)),
        float(np.max(np.abs(solved), initial=0)),
        f"{agent_at(equilibrium.primitives, grid.x[node], grid.state[node])}, {rests}",
        f"{equilibrium.primitives.defined[worst(solved)[0]]}, {rests}" if solved.size else "",
    )
