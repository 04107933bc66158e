"""What the stationary equilibrium tells the global solver: grids, scales, and the distributions worth training on."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.classical.dynamics.linear_equilibrium import LinearEquilibrium
from mfgsolve.classical.dynamics.starts import Balances
from mfgsolve.classical.ladders import RUNGS, by_parameters, linear_ladders, stationary_ladders, widenings
from mfgsolve.classical.relaxation import settled, smoothed
from mfgsolve.classical.stationary.extrapolation import Extrapolation
from mfgsolve.classical.stationary.grid_choice import adapted_grid, headroom, make_grid, node_counts
from mfgsolve.classical.stationary.market_clearing import GridEquilibrium, Snapshot, stock_volatility
from mfgsolve.classical.stationary.solver import StationarySolver
from mfgsolve.economies.spaces import Shock
from mfgsolve.equations.declarations import Declarations
from mfgsolve.equations.shocks import ShockProcess
from mfgsolve.equations.structure import VALUE
from mfgsolve.grids.generator import Dynamics
from mfgsolve.grids.grid import Edge, Grid

Arrays = Mapping[str, np.ndarray]
#: Nodes of the simulation grid: on a single axis, and on the main and the other one of two.
NODES = (160, 80, 21)
#: A price that clears a market answers to any error in the sum of what agents do, and the largest is at a limit. So
#: this share of the nodes resolves the square root there.
ROOTED = 0.05
#: Typical draws have this many times the shocks' own standard deviations, and at most this share of the rest of a draw.
TYPICAL_SPREAD, TYPICAL_PULL = 1.7, 0.3
#: Draws are sines of angles up to this, and so lean towards the ends of a range, where errors gather.
LEAN = 1.1
#: The share of draws that put a regime at one of its values. The others lie between, where it rests and is read.
AT_A_VALUE = 0.7
#: A stock is drawn so near the level that suits the distribution that prices move by no more than this share.
PRICE_MOVE = 0.1
#: The share of the tilt that a continuous state keeps though agents do not control it. With none, its moments would
#: vary only by the error of the grid, and the network would see that magnified.
LEFT_TILTED = 0.2
#: With stops, tilts shrink unless the ladders move the masses by this much. Entry would answer them more than shocks.
FREELY = 0.15


class Recipe(NamedTuple):
    """How a baseline is made. Weights that were trained on one do not fit another."""

    #: Whether shares of discrete states that no shock moves are the same in all the distributions that are trained on.
    exact_shares: bool = True
    #: Whether the range is wider for shocks that barely move anything, or that calibrated parameters make larger.
    widens: bool = True
    #: Whether the masses of two controlled states settle on the simulation's grid.
    settles: bool = True


DECLARED_RANGES = Recipe(widens=False)


class Baseline:
    """The stationary equilibrium on the simulation grid, and a ladder of others along each exogenous variable.

    Attributes
    ----------
    low, centre, high
        The trained range of the exogenous vector, and where it rests without risk.
    ladders
        Stationary masses, [exogenous variable, rung, node].
    unknowns
        The stationary values of the master equation's unknowns, [node, unknown].
    speed
        The rate at which a typical agent forgets its state: discounting, switching, jumps and motion together.
    leaks
        Those of the `Balances`.
    """

    TRACED = (
        "primitives",
        "structure",
        "grid",
        "low",
        "centre",
        "high",
        "value",
        "prices",
        "moments",
        "mean_control",
        "speed",
        "leaks",
    )
    #: The stationary equilibrium of the upwind scheme on this grid. A baseline that was read from a file has none.
    upwind: GridEquilibrium

    def __init__(self, compiled: CompiledEconomy, arrays: Arrays) -> None:
        self.compiled = self.kernels = compiled
        self.arrays = arrays
        self.primitives, self.structure = compiled.primitives, compiled.structure
        edges = [Edge(*row[:2], *row[2:].reshape(3, -1)) for row in arrays.get("edges", ())]
        self.grid = make_grid(compiled, [arrays[f"axis{d}"] for d in range(len(self.primitives.states))], edges)
        self.low, self.high, self.ladders = arrays["low"], arrays["high"], arrays["ladders"]
        self.mass, self.control, self.value = arrays["mass"], arrays["control"], arrays["value"]
        self.prices, self.moments, self.unknowns = arrays["prices"], arrays["moments"], arrays["unknowns"]
        self.centre, self.mean_control = arrays["centre"], self.mass @ self.control
        self.assumed = np.append(self.moments, self.primitives.solved_in(self.prices))
        self.speed, self.leaks = self._speed(), arrays.get("leaks", np.zeros(len(self.structure.balances)))

    @property
    def snapshot(self) -> Snapshot:
        """The stationary equilibrium, as the conditions read it."""
        return Snapshot(self.grid, self.centre, self.assumed, self.mass, self.control)

    @property
    def resolution(self) -> float:
        """The nodes of the grid over the usual number, and at least one."""
        usual = node_counts(self.compiled, *NODES)
        ratios = [len(axis) / count for axis, count in zip(self.grid.axes, usual)]
        # Stops move nodes from one axis to the other.
        ratio = np.prod(ratios) ** (1 / len(ratios)) if self.primitives.stops else min(ratios, default=1.0)
        return max(1.0, float(ratio))

    @cached_property
    def balances(self) -> Balances:
        """The conditions that every distribution must meet."""
        return Balances(self.compiled, self.snapshot, self.leaks)

    @cached_property
    def linear_equilibrium(self) -> LinearEquilibrium:
        """The linear equilibrium."""
        return LinearEquilibrium(self.compiled, self.upwind)

    @property
    def slopes(self) -> np.ndarray:
        """The stationary marginal values, [node, state]."""
        slopes, names = self.grid.slopes(self.value), self.structure.unknowns
        for k, d in enumerate(names[: len(names) - (VALUE in names)]):
            slopes[:, d] = self.unknowns[:, k]
        return slopes

    def calibrated(self, values: Mapping[str, float]) -> np.ndarray:
        """Return the exogenous vector at rest without risk, with these values of the calibrated parameters."""
        return np.append(self.centre[: len(self.primitives.moving)], list(values.values()))

    def standardised(self, exogenous: tf.Tensor) -> tf.Tensor:
        """Return exogenous vectors' distance from the centre, in halves of their ranges. Arrays stay arrays."""
        return (exogenous - self.centre) / (self.high - self.low) * 2

    def position(self, exogenous: np.ndarray) -> np.ndarray:
        """Return how far exogenous values are from the centre, from -1 at the low end to 1 at the high one."""
        room = np.where(exogenous > self.centre, self.high - self.centre, self.centre - self.low)
        return np.clip((exogenous - self.centre) / (room + 1e-300), -1, 1)

    def dynamics(self, grid: Grid) -> Dynamics:
        """Return what agents do at rest, on any grid."""
        agent = self.compiled.agents(grid, self.centre[None], self.prices[None])
        values = grid.by_state(self.grid.sample(self.value, grid)[None])
        return self.compiled.dynamics(agent, self.grid.sample(self.control, grid)[None], values)

    def _speed(self) -> float:
        dynamics, mass, x = self.dynamics(self.grid), self.mass, self.grid.x
        variance = mass @ (x - mass @ x) ** 2 + 1e-4 * np.ptp(x, axis=0) ** 2
        motion = mass @ np.abs(dynamics.drift[0]) / np.sqrt(variance) + 0.5 * mass @ dynamics.variance[0] / variance
        events = mass @ (dynamics.rates[0].sum(-1) + dynamics.jump_rates[0].sum(-1) + dynamics.births[0].sum(-1))
        return float(self.primitives.rho + events + motion.max(initial=0))

    @cached_property
    def waves(self) -> np.ndarray:
        """Smooth functions of each agent's rank in each continuous state, [wave, node]."""
        rows = []
        for d, axis in enumerate(self.grid.axes):
            marginal = self.grid.marginal(self.ladders.mean((0, 1)), d)
            rank = np.interp(self.grid.x[:, d], axis, np.cumsum(marginal) - marginal / 2)
            rows += [np.cos(k * np.pi * rank) / k for k in (1, 2, 3)]
        return np.array(rows).reshape(-1, self.grid.size)

    def between(self, positions: np.ndarray) -> np.ndarray:
        """Return mixtures of the stationary distributions, at positions [draw, exogenous] in [-1, 1]."""
        weights = np.maximum(1 - np.abs(positions[..., None] - RUNGS) / (RUNGS[1] - RUNGS[0]), 0)
        mass = self.mass + weights.reshape(len(weights), -1) @ (self.ladders - self.mass).reshape(-1, self.grid.size)
        shares = np.maximum(_shares(self.grid, mass), 1e-3 * _shares(self.grid, self.mass))
        mass = _with_shares(self.grid, np.maximum(mass, 1e-3 * self.mass), shares)
        return mass / mass.sum(-1, keepdims=True)

    @cached_property
    def deviations(self) -> np.ndarray:
        """The long-run standard deviation of each diffusing shock, and zero for the rest of the exogenous vector."""
        _, volatility, rate = (part[0] for part in ShockProcess(self.primitives).local(self.centre[None]))
        spread = np.abs(volatility) / np.sqrt(2 * np.maximum(rate, 1e-9))
        return np.minimum(np.pad(spread, (0, len(self.centre) - len(spread))), (self.high - self.low) / 4)

    @cached_property
    def _freedom(self) -> np.ndarray:
        """How independently of each exogenous variable the distribution is drawn: 1 for a shock, 0 for a parameter."""
        freedom, where = np.zeros(len(self.low)), self.primitives.stock_slice
        freedom[: where.start] = 1
        for i in range(where.start, where.stop):
            moved = self.centre + 1e-3 * (self.high - self.low) / 2 * (np.arange(len(freedom)) == i)
            change = self.compiled.prices(moved[None], self.assumed[None])[0] - self.prices
            effect = 1e3 * np.max(np.abs(change) / (np.abs(self.prices) + self.primitives.rho), initial=0)
            freedom[i] = PRICE_MOVE / max(effect, PRICE_MOVE)
        return freedom

    def draw(
        self,
        rng: np.random.Generator,
        count: int,
        tilt: float = 0.1,
        *,
        calibrated: bool = True,
        near: float = 0.0,
        typical: float = 0.0,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return exogenous values, and tilted mixtures of the ladders to go with them.

        `calibrated=False` keeps the parameters at their centre. A share `near` of the draws is pulled towards rest,
        and a share `typical` is spread around it as the shocks are.
        """
        grid, shocks, moving = self.grid, len(self.primitives.shocks), len(self.primitives.moving)
        own, lagged, other = np.sin(rng.uniform(-LEAN, LEAN, (3, count, len(self.low)))) / np.sin(LEAN)
        exogenous = self.low + (self.high - self.low) * (own + 1) / 2
        exogenous[:, moving:] = exogenous[:, moving:] if calibrated else self.centre[moving:]
        # A stock with noise of its own may live anywhere in its range, so only the shocks are pulled in.
        pull = np.minimum(rng.random((count, 1)) / near, 1) if near else np.ones((count, 1))
        usual = slice(count - round(typical * count), count)
        pull[usual] *= TYPICAL_PULL * rng.random(pull[usual].shape)
        exogenous[:, :shocks] += (1 - pull) * (self.centre - exogenous)[:, :shocks]
        if typical:
            spread = TYPICAL_SPREAD * self.deviations * rng.standard_normal(exogenous[usual].shape)
            exogenous[usual] = np.clip(exogenous[usual] + spread, self.low, self.high)
        for i, regime in self.primitives.regimes():
            exogenous[:, i] = np.where(
                rng.random(count) < AT_A_VALUE, rng.choice(regime.values, count), exogenous[:, i]
            )
        free = self._freedom * pull
        lagged, other = (
            free * each + (1 - free) * self.position(exogenous) * (np.arange(len(self.low)) >= shocks)
            for each in (lagged, other)
        )
        if self.primitives.stops:
            # Those who stop keep the distribution up with the shocks, short of one jump across half of their range.
            # Half of the draws are nearer to a jump from rest.
            nearer = np.minimum(2 * rng.random((count, 1)), 1)
            lagged[:, :shocks] = nearer * (lagged + self.position(exogenous))[:, :shocks] / 2
            other, tilt = lagged, tilt * np.clip(np.abs(self.ladders - self.mass).sum(-1).max() / FREELY, 0.1, 1)
        mass = self.between(lagged)
        if not grid.axes:
            mass = mass * np.exp(0.5 * tilt * pull * rng.uniform(-1, 1, mass.shape))
        else:
            common, apart = rng.uniform(-1.7, 1.7, (2, count, grid.states, len(self.waves)))
            loadings = tilt * pull[..., None] * (common[:, :1] + 0.5 * apart)
            mass = mass * np.exp(
                np.einsum("bjk,kxj->bxj", loadings, self.waves.reshape(len(self.waves), -1, grid.states))
            ).reshape(count, -1)
            # States that agents do not control keep a distribution that some history of shocks can produce.
            chosen = tuple(1 + d for d in self.structure.controlled or range(len(grid.axes)))
            table, wanted = mass.reshape(count, *grid.shape), self.between(other).reshape(count, *grid.shape)
            ratio = wanted.sum(chosen, keepdims=True) / (table.sum(chosen, keepdims=True) + 1e-300)
            mass = (table * ratio ** (1 - LEFT_TILTED * (len(chosen) < len(grid.axes)))).reshape(count, -1)
        return exogenous, self.balances.restored(exogenous, mass / mass.sum(-1, keepdims=True), exactly=False)


def _shares(grid: Grid, masses: np.ndarray) -> np.ndarray:
    """Return the mass [..., discrete state] in each discrete state."""
    return masses @ grid.indicator + 1e-300


def _with_shares(grid: Grid, masses: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return masses scaled to those shares.

    Shares that no shock moves must be the same in every draw. A network would see their noise as a feature, magnified.
    """
    return masses * (shares / _shares(grid, masses))[..., grid.state]


def _rooted(compiled: CompiledEconomy) -> float:
    return ROOTED * (len(compiled.primitives.states) == 1 and compiled.primitives.jumping > 0)


def _widest(primitives: Declarations, ranges: Sequence[Sequence[float]]) -> np.ndarray:
    """Return bounds of the shocks and stocks that suit all the parameters' values, as of volatility and persistence."""
    found = [primitives.bounds()]
    for corner in itertools.product(*ranges):
        with contextlib.suppress(ValueError):
            found.append(
                Declarations(
                    dataclasses.replace(primitives.economy, **dict(zip(primitives.parameters, corner)))
                ).bounds()
            )
    return np.array([np.min(found, 0)[0], np.max(found, 0)[1]])


def converged_rest(solver: StationarySolver, resolution: float) -> Extrapolation:
    """Return the stationary equilibrium from which a baseline is made, and against which a network is checked."""
    return solver.verified(resolution * (0.5 if len(solver.pilot.grid.axes) == 1 else 1), _rooted(solver.compiled))


def build_baseline(
    solver: StationarySolver,
    ranges: Sequence[Sequence[float]],
    points: int = 0,
    resolution: float = 1.0,
    recipe: Recipe = DECLARED_RANGES,
) -> tuple[Baseline, Extrapolation]:
    """Return the baseline, with at least `points` nodes on the main axis, and the grid-converged equilibrium."""
    compiled, pilot = solver.compiled, solver.pilot
    primitives, grid = compiled.primitives, pilot.grid
    rest = converged_rest(solver, resolution)
    low, high = np.hstack(
        [_widest(primitives, ranges) if recipe.widens else primitives.bounds(), np.reshape(ranges, (-1, 2)).T]
    )
    reach = np.array([rest.exogenous - low, high - rest.exogenous])
    for i, shock in enumerate(primitives.shocks):
        reach[:, i] = np.maximum(reach[:, i], shock.reach if isinstance(shock, Shock) else 0)
    if grid.axes:
        one, main, other = (round(n * resolution) for n in NODES)
        visited = stationary_ladders(solver, pilot, reach, [2]).mean((0, 1))
        counts = node_counts(compiled, max(one, points), max(main, points), other)
        grid = adapted_grid(compiled, pilot, visited, counts, _rooted(compiled))
    upwind = solver.on(grid)
    linear = LinearEquilibrium(compiled, upwind) if primitives.defined else None
    ladders = stationary_ladders(solver, upwind, reach, [1, 2])
    if linear is not None and primitives.jumping:
        if recipe.widens:
            more = np.pad(widenings(linear), (0, len(low) - len(primitives.shocks))) * (high - low) / 2
            low, high = low - more, high + more
            reach = np.maximum(reach, [rest.exogenous - low, high - rest.exogenous])
        ladders[: len(primitives.moving)] = linear_ladders(linear, reach)
    # The upwind distributions are too wide by about the same amount, so the converged one corrects them all.
    settles = recipe.settles and len(compiled.structure.controlled) > 1 and not primitives.stops
    mass, control, value = (
        grid.gather(rest.mass, rest.grid),
        *(rest.grid.sample(each, grid) for each in (rest.policy if settles else rest.control, rest.value)),
    )
    if primitives.stops:
        # Hazards belong to one grid, and so does the edge of the masses.
        control = np.hstack([primitives.stops.own(control), upwind.dynamics.control[0, :, -primitives.stops.width :]])
    gathered, leaks = Snapshot(grid, rest.exogenous, rest.assumed, mass, control), np.zeros(0)
    if _rooted(compiled) or primitives.stops:
        mass = smoothed(compiled, gathered, value)
    elif settles:
        mass, leaks = settled(compiled, gathered, value)
    shares = _shares(grid, ladders) * _shares(grid, mass) / _shares(grid, upwind.mass)
    ladders = ladders * np.clip((mass + 1e-9) / (upwind.mass + 1e-9), 0.5, 2)
    if recipe.exact_shares:
        ladders = _with_shares(grid, ladders, shares)
    unknowns = np.stack([rest.value if k == VALUE else rest.slope[:, k] for k in compiled.structure.unknowns], -1)
    arrays = {
        **{f"axis{d}": axis for d, axis in enumerate(grid.axes)},
        "low": low,
        "centre": rest.exogenous,
        "high": high,
        "ladders": ladders / ladders.sum(-1, keepdims=True),
        "mass": mass,
        "control": control,
        "value": value,
        "unknowns": rest.grid.sample(unknowns, grid),
        "prices": rest.prices,
        "moments": rest.assumed[: compiled.moment_count],
        "headroom": headroom(compiled, pilot),
    }
    if primitives.stops:
        arrays["edges"] = np.array([np.hstack(edge) for edge in grid.edges])
    if leaks.size:
        arrays["leaks"] = leaks
    if primitives.solved:
        arrays["powers"], arrays["solved"] = by_parameters(
            solver, rest, reach[1, len(primitives.moving) :], lambda each: each.assumed[compiled.moment_count :]
        )
    if solver.locations:
        arrays["linear"] = solver.locations.linearise(pilot)
    baseline = Baseline(compiled, arrays)
    baseline.upwind = upwind
    if linear is not None:
        baseline.linear_equilibrium = linear
        linear.require_stocks_in_range(stock_volatility(compiled, baseline.snapshot))
    return baseline, rest
