"""The stationary equilibrium on one grid."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy.optimize import brentq, least_squares

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.classical.stationary.agent_problem import Bellman, Plan
from mfgsolve.equations.records import AgentState
from mfgsolve.equations.structure import first_prices
from mfgsolve.grids.generator import Dynamics, Generator
from mfgsolve.grids.grid import Grid

#: Markets clear when no gap exceeds this share of its terms. The search goes on to `EXACT`, if rounding lets it and
#: there is one continuous state at most.
CLEARED, EXACT = 1e-6, 1e-9
#: What a trial counts as when prices, or the agent's problem, have no value there.
UNDEFINED = 1e3
#: The step of the markets' derivatives, and the relative size below which one counts as none.
NUDGE, SINGULAR = 1e-5, 1e-10
#: A step takes a moment such as capital at most this share of the way to zero, where prices are seldom defined.
TOWARDS_ZERO = 0.7
#: How far a search for a change of sign moves each unknown, in units of its scale.
REACHES = (0.25, 0.5, 0.75, 0.9, 1.5)


class Snapshot(NamedTuple):
    """An economy on a grid at one instant. The masses are [node], and the control [node, control]."""

    grid: Grid
    exogenous: np.ndarray
    assumed: np.ndarray
    mass: np.ndarray
    control: np.ndarray


@dataclass
class GridEquilibrium:
    """A stationary equilibrium of the upwind scheme, or the best try at one.

    Attributes
    ----------
    scale, gap_scale
        The typical size of each assumed entry and then each stock, and of its gap.
    gaps
        Those gaps, over their size.
    jacobian
        Their derivative, in the same units, which starts the search for a nearby equilibrium.
    drifts
        What the gaps equal in place of zero: the expected drift that risk gives a forward-looking variable at rest.
    source
        What was added to the payoff.
    push
        What is added to the drift of the masses [node, axis]: the earnings of positions, whose worth is in `source`.
    """

    grid: Grid
    exogenous: np.ndarray
    assumed: np.ndarray
    scale: np.ndarray
    gap_scale: np.ndarray
    prices: np.ndarray
    plan: Plan
    dynamics: Dynamics
    mass: np.ndarray
    gaps: np.ndarray
    jacobian: np.ndarray | None = None
    drifts: np.ndarray | float = 0.0
    source: np.ndarray | float = 0.0
    push: np.ndarray | float = 0.0

    @property
    def gap(self) -> float:
        """The largest relative error in market clearing."""
        return float(np.abs(self.gaps).max(initial=0))

    @property
    def cleared(self) -> bool:
        """Whether markets clear."""
        return self.gap < CLEARED

    @property
    def snapshot(self) -> Snapshot:
        """What the gaps are made of."""
        return Snapshot(self.grid, self.exogenous, self.assumed, self.mass, self.dynamics.control[0])

    @property
    def agents(self) -> AgentState:
        """The states of the agents at the nodes."""
        return CompiledEconomy.agents(self.grid, self.exogenous[None], self.prices[None])


def stationary_masses(compiled: CompiledEconomy, grid: Grid, dynamics: Dynamics) -> np.ndarray:
    """Return the stationary masses [node], with the economy's own shares of any fixed types."""
    types = np.array(compiled.structure.types)
    shares = np.bincount(types, np.array(compiled.shares, float)) if types.any() else np.ones(1)
    # In wide cells far above a limit, upwind agents may stand still in every discrete state. Nobody must start there.
    limited = [state.lower == "limit" for state in compiled.primitives.states]
    start = np.exp(-100 * np.sum((grid.x - grid.ends[0]) / grid.spans * limited, -1))
    return Generator(grid, dynamics).stationary(types, shares / shares.sum(), start)[0]


def respond(
    compiled: CompiledEconomy,
    grid: Grid,
    exogenous: np.ndarray,
    prices: np.ndarray,
    plan: Plan | None = None,
    source: np.ndarray | float = 0.0,
    push: np.ndarray | float = 0.0,
) -> GridEquilibrium | None:
    """Return what agents do at given prices, or None if their problem has no solution."""
    bellman = Bellman(compiled, grid)
    agents = compiled.agents(grid, exogenous[None], prices[None])
    solved = (plan and bellman.solve(agents, plan, source)) or bellman.solve(agents, bellman.first_plan(agents), source)
    if solved is None:
        return None
    mass, none = stationary_masses(compiled, grid, solved[1]._replace(drift=solved[1].drift + push)), np.zeros(0)
    found = GridEquilibrium(grid, exogenous, none, none, none, prices, *solved, mass, none, source=source, push=push)
    return found if np.isfinite(mass).all() else None


def guessed_moments(
    compiled: CompiledEconomy, grid: Grid, exogenous: np.ndarray, mass: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the moments of a guessed distribution, and the typical size of each."""
    members = tuple(tf.constant(part[None]) for part in (grid.x, grid.indicator, mass[:, None]))
    moments = first_prices(compiled.primitives, members, tf.constant(exogenous[None, None]))[1]
    values = np.concatenate([np.zeros(0), *(moment.value[0, 0] for moment in moments)])
    sizes = np.concatenate([np.zeros(0), *(mass @ np.abs(moment.integrand[0]) for moment in moments)])
    return values, np.where(sizes > 0, sizes, 1.0)


def gap_slopes(compiled: CompiledEconomy, at: Snapshot) -> list[np.ndarray]:
    """Return the derivatives of the gaps [gap, ...] in the masses, exogenous and assumed vectors, and control."""
    arrays = (at.mass[None, :, None], at.exogenous[None, None], at.assumed[None, None], at.control[None])
    inputs = [tf.constant(array) for array in arrays]
    with tf.GradientTape(persistent=True) as tape:
        tape.watch(inputs)
        gaps = compiled.gaps_graph(tf.constant(at.grid.x[None]), tf.constant(at.grid.indicator[None]), *inputs)
        gaps = tf.unstack(gaps, axis=-1)
    rows = [tape.gradient(gap, inputs, unconnected_gradients="zero") for gap in gaps]
    return [np.array([np.ravel(row[i]) for row in rows]).reshape(len(rows), each.size) for i, each in enumerate(arrays)]


def result_sizes(compiled: CompiledEconomy, at: GridEquilibrium) -> dict[str, float]:
    """Return the size of each result: its level, or that of terms which cancel in it, as tilted masses show."""
    tilts = NUDGE * np.sign(at.grid.x - at.mass @ at.grid.x).T
    masses = at.mass * np.vstack([np.ones(at.grid.size), 1 + tilts - (tilts @ at.mass)[:, None]])
    results = compiled.results(at.agents, masses, np.repeat(at.dynamics.control, len(masses), 0))
    return {name: max(np.abs(each[0]).max(), np.abs(each - each[0]).max() / NUDGE) for name, each in results.items()}


def stock_volatility(compiled: CompiledEconomy, at: Snapshot) -> np.ndarray:
    """Return each stock's loading on its Brownian motion."""
    arrays = (
        at.grid.x,
        at.grid.indicator,
        at.mass[:, None],
        at.exogenous[None],
        compiled.prices(at.exogenous[None], at.assumed[None]),
        at.control,
    )
    x, indicator, mass, exogenous, prices, control = (tf.constant(part[None]) for part in arrays)
    return compiled.primitives.conditions(exogenous, prices, (x, indicator, mass), control).volatility.numpy()[0, 0]


def rescaled(compiled: CompiledEconomy, at: GridEquilibrium) -> GridEquilibrium:
    """Return a trial with its sizes measured afresh: a gap's is the sum of its terms, whatever their units are."""
    primitives, count = compiled.primitives, compiled.moment_count
    by_mass, by_exogenous, by_assumed, _ = gap_slopes(compiled, at.snapshot)
    terms = np.abs(by_mass) @ at.mass
    solved = np.abs(at.assumed[count:])
    moments = np.maximum(terms[:count], 1e-3 * np.abs(at.assumed[:count]))
    # A variable that rests near zero is taken for a rate.
    stocks = [stock.high - stock.low for stock in primitives.stocks]
    scale = np.concatenate([np.where(moments > 0, moments, 1.0), np.maximum(solved, primitives.rho), stocks])
    terms += np.abs(np.hstack([by_assumed, by_exogenous[:, primitives.stock_slice]])) @ scale
    gap_scale = np.concatenate([scale[:count], np.where(terms > 0, terms, 1.0)[count:]])
    return dataclasses.replace(at, scale=scale, gap_scale=gap_scale, jacobian=None)


class Search:
    """Looks for the assumed vector, and the stocks, at which all gaps are zero, or the `drifts` of the start.

    `free` says which of them may move. Each trial solves the agent's problem from the plan of the best so far. A gap
    below `enough` ends the search early.
    """

    def __init__(
        self,
        compiled: CompiledEconomy,
        start: GridEquilibrium,
        free: np.ndarray,
        source: np.ndarray | float = 0.0,
        enough: float = 0.0,
    ) -> None:
        self.compiled, self.start, self.free, self.source = compiled, start, free, source
        self.enough = max(enough, EXACT if len(start.grid.axes) < 2 else CLEARED)
        self.best: GridEquilibrium | None = None
        self.origin = np.append(start.assumed, start.exogenous[compiled.primitives.stock_slice])

    def gaps(self, position: np.ndarray) -> np.ndarray:
        """Return the scaled gaps at a position, which is one at the start and moves in units of the scales."""
        compiled, start, values = self.compiled, self.start, self.origin.copy()
        values[self.free] += (position - 1) * start.scale[self.free]
        assumed = values[: len(start.assumed)]
        exogenous = start.exogenous.copy()
        exogenous[compiled.primitives.stock_slice] = values[len(assumed) :]
        prices = compiled.prices(exogenous[None], assumed[None])[0]
        plan = (self.best or start).plan
        added = self.source, start.push
        trial = respond(compiled, start.grid, exogenous, prices, plan, *added) if np.isfinite(prices).all() else None
        if trial is None:
            return np.full_like(position, UNDEFINED)
        gaps = compiled.gaps(start.grid, exogenous[None], assumed[None], trial.mass[None], trial.dynamics.control)[0]
        gaps = np.nan_to_num(np.arcsinh((gaps - start.drifts) / start.gap_scale), nan=UNDEFINED) * self.free
        if self.best is None or gaps @ gaps < self.best.gaps @ self.best.gaps:
            self.best = dataclasses.replace(
                trial, assumed=assumed, scale=start.scale, gap_scale=start.gap_scale, gaps=gaps, drifts=start.drifts
            )
        return gaps[self.free]

    def _jacobian(self, position: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        return np.column_stack([(self.gaps(position + NUDGE * unit) - gaps) / NUDGE for unit in np.eye(len(position))])

    def _towards_zero(self, position: np.ndarray, step: np.ndarray) -> float:
        """Return the largest share of the way to zero that a step takes a moment whose terms all have one sign."""
        origin, scale = self.origin[self.free], self.start.scale[self.free]
        signed = (np.flatnonzero(self.free) < self.compiled.moment_count) & np.isclose(np.abs(origin), scale)
        return float(np.max((-step * scale / (origin + (position - 1) * scale))[signed], initial=0))

    def broyden(self) -> np.ndarray | None:
        """Take quasi-Newton steps, shortened until they help, and return the last Jacobian."""
        position, jacobian = np.ones(self.free.sum()), self.start.jacobian
        gaps, fresh = self.gaps(position), False
        for _ in range(40):
            if self.best is None or self.best.gap < self.enough:
                break
            if jacobian is None or len(jacobian) != len(gaps):
                jacobian, fresh = self._jacobian(position, gaps), True
            step = -np.linalg.lstsq(jacobian, gaps, rcond=SINGULAR)[0]
            if not step @ step > 0:
                break
            # Two controlled states are slow to solve far from the last trial, so their steps are shorter.
            step /= max(1, 2 * max(len(self.compiled.structure.controlled), 1) ** 1.5 * np.abs(step).max())
            step /= max(1, self._towards_zero(position, step) / TOWARDS_ZERO)
            for _ in range(1 if self.best.cleared else 8):
                after = self.gaps(position + step)
                # An old Jacobian is worth a shorter step only if the gaps have turned round.
                if after @ after < gaps @ gaps or not (fresh or after @ gaps < 0):
                    break
                step /= 3
            if not after @ after < gaps @ gaps:
                if fresh or self.best.cleared:
                    break
                jacobian = None
                continue
            jacobian, fresh = jacobian + np.outer(after - gaps - jacobian @ step, step) / (step @ step), False
            position, gaps = position + step, after
        return jacobian

    def bracket(self) -> GridEquilibrium | None:
        """Return the best trial after moving the first unknown that can turn the worst gap round, by bisection.

        Where nearly all agents sit on a limit, as with little risk, the gaps are flat and no derivative leads anywhere.
        """
        ones = np.ones(self.free.sum())
        first = self.gaps(ones)
        worst = np.argmax(np.abs(first))
        for move in (side * size * unit for size in REACHES for unit in np.eye(len(ones)) for side in (1, -1)):
            if (gaps := self.gaps(ones + move))[worst] * first[worst] < 0 and UNDEFINED not in gaps:
                brentq(lambda share, move=move: self.gaps(ones + share * move)[worst], 0, 1, xtol=1e-10, disp=False)
                return self.best
        return None

    def run(self, persistent: bool = True) -> GridEquilibrium | None:
        """Return the best trial, or None if the start has no value. A `persistent` search goes on by trust regions."""
        with np.errstate(all="ignore"):
            jacobian = self.broyden()
            if persistent and self.best is not None and not self.best.gap < max(CLEARED, self.enough):
                start, jacobian = np.ones(self.free.sum()), None
                least_squares(self.gaps, start, diff_step=NUDGE, xtol=1e-10, ftol=1e-5, gtol=1e-12, max_nfev=30)
        return self.best and dataclasses.replace(self.best, jacobian=jacobian)


def free_entries(compiled: CompiledEconomy, *, constants: bool = True, stocks: bool = True) -> np.ndarray:
    """Return which entries of the assumed vector, and then which stocks, are unknown."""
    primitives = compiled.primitives
    counts = (
        compiled.moment_count + primitives.jumping,
        len(primitives.solved) - primitives.jumping,
        len(primitives.stocks),
    )
    return np.repeat([True, constants, stocks], counts)


def solve_near(
    compiled: CompiledEconomy,
    grid: Grid,
    exogenous: np.ndarray,
    near: GridEquilibrium,
    source: np.ndarray | float = 0.0,
    free: np.ndarray | None = None,
    enough: float = 0.0,
) -> GridEquilibrium | None:
    """Solve from another equilibrium, which may have another grid or other exogenous values."""
    plan = near.plan if grid is near.grid else near.plan.moved(near.grid, grid)
    start = dataclasses.replace(near, grid=grid, exogenous=exogenous, plan=plan)
    return Search(compiled, start, free_entries(compiled) if free is None else free, source, enough).run()


def solve_cold(compiled: CompiledEconomy, grid: Grid, exogenous: np.ndarray) -> GridEquilibrium | None:
    """Solve from distributions that lean ever more to one end of the grid, until one of them leads to equilibrium."""
    best, guesses = None, [each.guess for each in compiled.primitives.solved]
    height = np.arange(grid.size) // grid.states / (grid.size // grid.states)
    for tilt in (0.0, 3.0, -3.0, 10.0, -10.0) if compiled.moment_count else (0.0,):
        mass = np.exp(tilt * height)
        moments, sizes = guessed_moments(compiled, grid, exogenous, mass / mass.sum())
        assumed = np.append(moments, guesses)
        prices = compiled.prices(exogenous[None], assumed[None])[0]
        with np.errstate(all="ignore"):
            start = respond(compiled, grid, exogenous, prices) if np.isfinite(prices).all() else None
        if start is None:
            continue
        start = rescaled(compiled, dataclasses.replace(start, assumed=assumed))
        # Agents may be far from the guess, so the guess itself sets the first steps.
        start.scale[: len(sizes)] = start.gap_scale[: len(sizes)] = sizes
        result = Search(compiled, start, free_entries(compiled)).run()
        if result is not None and not result.cleared and guesses:
            with np.errstate(all="ignore"):
                turned = Search(compiled, start, free_entries(compiled)).bracket()
            again = turned and Search(compiled, rescaled(compiled, turned), free_entries(compiled)).run()
            result = again if again and again.cleared else result
        if result is not None and result.cleared:
            result = Search(compiled, rescaled(compiled, result), free_entries(compiled)).run() or result
        if result is not None and (best is None or result.gap < best.gap):
            best = result
            if best.cleared:
                break
    return best
