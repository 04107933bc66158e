"""What the stationary equilibrium tells the global solver: grids, scales, and the distributions worth training on."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import tensorflow as tf

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.classical.dynamics.linear_equilibrium import LinearEquilibrium
from mfgsolve.classical.dynamics.starts import Balances
from mfgsolve.classical.ellipsoid import Ellipsoid
from mfgsolve.classical.ladders import RUNGS
from mfgsolve.classical.stationary.grid_choice import make_grid, node_counts
from mfgsolve.classical.stationary.market_clearing import GridEquilibrium, Snapshot
from mfgsolve.equations.shocks import ShockProcess
from mfgsolve.equations.structure import VALUE
from mfgsolve.grids.generator import Dynamics
from mfgsolve.grids.grid import Edge, Grid
from mfgsolve.support import validation as check

Arrays = Mapping[str, np.ndarray]
#: Nodes of the simulation grid: on a single axis, and on the main and the other one of two.
NODES = (160, 80, 21)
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
#: The mass beyond each end of the range in which agents are taken to live.
STRAY = 1e-4


class Baseline:
    """The stationary equilibrium on the simulation grid, and a ladder of others along each exogenous variable.

    Attributes
    ----------
    low, centre, high
        The trained range of the exogenous vector, and where it rests without risk.
    ellipsoid
        If there is one, the calibrated parameters are trained only inside it.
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
        self.compiled = compiled
        self.arrays = arrays
        self.primitives, self.structure = compiled.primitives, compiled.structure
        edges = [Edge(*row[:2], *row[2:].reshape(3, -1)) for row in arrays.get("edges", ())]
        self.grid = make_grid(compiled, [arrays[f"axis{d}"] for d in range(len(self.primitives.states))], edges)
        self.low, self.high, self.ladders = arrays["low"], arrays["high"], arrays["ladders"]
        self.mass, self.control, self.value = arrays["mass"], arrays["control"], arrays["value"]
        self.prices, self.moments, self.unknowns = arrays["prices"], arrays["moments"], arrays["unknowns"]
        self.ellipsoid = Ellipsoid.from_table(arrays["ellipsoid"]) if "ellipsoid" in arrays else None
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
    def inhabited(self) -> np.ndarray:
        """The ends [side, axis] of the states that are trained on.

        With stops and two states, those are the declared ones, moved out to where agents live. Further out a best
        target would lie beyond the grid.
        """
        if not self.primitives.stops or len(self.grid.axes) < 2:
            return self.grid.ends
        ends = np.vstack([self.primitives.ranges, self.grid.central(self.ladders.mean((0, 1)), STRAY)])
        return np.array([ends.min(0), ends.max(0)])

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

    def parameter_ends(self) -> np.ndarray:
        """Return the exogenous vectors at rest in which each calibrated parameter is lowest, and then highest."""
        moving = len(self.primitives.moving)
        steps = np.diag(self.high - self.centre)[moving:]
        ends = self.centre + np.stack([-steps, steps], 1)
        if self.ellipsoid:
            ends[..., moving:] = np.clip(self.ellipsoid.ends().swapaxes(0, 1), self.low[moving:], self.high[moving:])
        return ends.reshape(-1, len(self.centre))

    def require_trained(self, values: Mapping[str, float]) -> None:
        """Refuse values of the calibrated parameters that are outside the ellipsoid."""
        inside = not self.ellipsoid or self.ellipsoid.distances(np.array([[*values.values()]]))[0] < 1 + 1e-9
        fix = "this solution was made for one posterior, and holds only near it; solve the economy at these values"
        check.require(inside, "parameters", dict(values), fix)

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
        shares = np.maximum(shares_of(self.grid, mass), 1e-3 * shares_of(self.grid, self.mass))
        mass = with_shares(self.grid, np.maximum(mass, 1e-3 * self.mass), shares)
        return mass / mass.sum(-1, keepdims=True)

    @cached_property
    def deviations(self) -> np.ndarray:
        """The long-run standard deviation of each diffusing shock, and zero for the rest of the exogenous vector."""
        _, volatility, rate = (part[0] for part in ShockProcess(self.primitives).local(self.centre[None]))
        spread = np.abs(volatility) / np.sqrt(2 * np.maximum(rate, 1e-9))
        return np.minimum(np.pad(spread, (0, len(self.centre) - len(spread))), (self.high - self.low) / 4)

    @cached_property
    def focus(self) -> float:
        """The share of the shocks' ranges in which accuracy matters most.

        A likelihood adds up the errors at all dates, so for a posterior that is where the shocks usually are.
        """
        return float(np.max(2 * self.deviations / (self.high - self.low)) or 1) if self.ellipsoid else 1.0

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
        if self.ellipsoid:
            exogenous[:, moving:] = np.clip(self.ellipsoid.draw(rng, count), self.low[moving:], self.high[moving:])
        exogenous[:, moving:] = exogenous[:, moving:] if calibrated else self.centre[moving:]
        # A stock with noise of its own may live anywhere in its range, so only the shocks are pulled in.
        pull = np.minimum(rng.random((count, 1)) / near, 1) if near else np.ones((count, 1))
        usual = slice(count - round(typical * count), count)
        pull[usual] *= min(TYPICAL_PULL, self.focus) * rng.random(pull[usual].shape)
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
            reset = (kind.best for kind in self.primitives.stops.kinds if kind.best >= 0)
            chosen = tuple(1 + d for d in {*self.structure.controlled, *reset} or range(len(grid.axes)))
            table, wanted = mass.reshape(count, *grid.shape), self.between(other).reshape(count, *grid.shape)
            ratio = wanted.sum(chosen, keepdims=True) / (table.sum(chosen, keepdims=True) + 1e-300)
            mass = (table * ratio ** (1 - LEFT_TILTED * (len(chosen) < len(grid.axes)))).reshape(count, -1)
        return exogenous, self.balances.restored(exogenous, mass / mass.sum(-1, keepdims=True), exactly=False)


def shares_of(grid: Grid, masses: np.ndarray) -> np.ndarray:
    """Return the mass [..., discrete state] in each discrete state."""
    return masses @ grid.indicator + 1e-300


def with_shares(grid: Grid, masses: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return masses scaled to those shares.

    Shares that no shock moves must be the same in every draw. A network would see their noise as a feature, magnified.
    """
    return masses * (shares / shares_of(grid, masses))[..., grid.state]
