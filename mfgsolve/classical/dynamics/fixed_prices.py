"""The agents of an equilibrium, at prices that do not answer them: MPCs, and responses to given paths."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.classical.consumption import Consumption, find_consumption, lasting_worth
from mfgsolve.classical.dynamics.course import Course, Foreseen, Origin, with_tail
from mfgsolve.classical.dynamics.refinement import refined_in_time
from mfgsolve.classical.stationary.market_clearing import GridEquilibrium
from mfgsolve.classical.stationary.stopping import Stopping
from mfgsolve.classical.stationary.thresholds import limit_of, thresholds
from mfgsolve.equations.queries import by_name
from mfgsolve.grids.behaviour import Decisions, Threshold
from mfgsolve.grids.equilibrium import AgentsAtRest
from mfgsolve.grids.generator import Generator
from mfgsolve.grids.grid import Grid, richardson
from mfgsolve.grids.paths import Path
from mfgsolve.grids.resolvent import Resolvent
from mfgsolve.support import validation as check
from mfgsolve.support.memory import require_memory
from mfgsolve.support.runtime import solver_settings

#: The steps in a period on the coarser grid, at least, and the longest step over the time in which an agent switches.
STEPS, LONGEST_STEP = 12, 0.05
#: A marginal gift, as a share of mean consumption in one unit of time.
MARGINAL = 1e-5


class RestingAgents(AgentsAtRest):
    """Agents on one grid, or on two nested ones whose errors cancel. `control` and `values` are on the first.

    `coarser` is on a grid with every other node of that.
    """

    def __init__(
        self,
        compiled: CompiledEconomy,
        nested: Sequence[GridEquilibrium],
        control: np.ndarray,
        values: np.ndarray,
        coarser: GridEquilibrium | None = None,
    ) -> None:
        self.coarser = coarser
        self.compiled, self.nested, self.control, self.values = compiled, nested, control, values

    @cached_property
    def _decisions(self) -> Decisions:
        grid = self.nested[0].grid
        read = (richardson([getattr(each, name)[None] for each in self.nested]) for name in ("exogenous", "prices"))
        return self.compiled.decisions(grid, self.compiled.agents(grid, *read), self.control[None], self.values[None])

    def decisions(self, date: int, path: int) -> Decisions:
        return self._decisions

    def value(self, date: int, path: int) -> tuple[Grid, np.ndarray]:
        return self.nested[0].grid, self.values

    def thresholds(self, date: int, path: int) -> list[Threshold]:
        return limit_of(
            [thresholds(Stopping(self.compiled, at.grid), at.agents, at.plan.value, at.dynamics) for at in self.nested]
        )

    def worth(self) -> np.ndarray | None:
        tables = []
        for each in self.nested:
            if (table := lasting_worth(self.compiled, each.agents, Decisions(each.grid, each.dynamics))) is None:
                return None
            tables.append(each.grid.sample(table.T, self.nested[0].grid).T)
        return richardson(tables)

    def _consumption(self, at: GridEquilibrium, amount: float) -> tuple[Consumption, float]:
        """Return which control it is, and the amount of the gift that is followed."""
        consumption = find_consumption(self.compiled, at.agents, at.dynamics.control)
        fix = "an MPC needs a control that is positive, adds to the payoff and draws down wealth, and it has none"
        check.require(consumption, "economy", type(self.compiled.primitives.economy).__name__, fix)
        assert consumption is not None
        beyond = at.mass @ (at.grid.x + amount * consumption.cost > at.grid.ends[1]).any(-1)
        check.require(beyond < 1e-3, "amount", amount, f"it lifts {beyond:.1%} of agents out of the range; widen that")
        return consumption, max(amount, MARGINAL * at.mass @ at.dynamics.control[0, :, consumption.place])

    def _levels(self, period: float) -> list[tuple[GridEquilibrium, int]]:
        """Return the two grids, or the only one twice, each with the number of its steps in a period."""
        first = self.nested[0]
        rate = first.mass @ (first.dynamics.rates[0].sum(-1) + first.dynamics.discount[0, :, 0])
        count = max(STEPS, 2 * int(np.ceil(period * rate / LONGEST_STEP / 2)))
        return [(first, count), (self.nested[-1], 2 * count)]

    @solver_settings
    def mpc(self, horizon: float, amount: float) -> tuple[np.ndarray, float]:
        tables, means = [], []
        for at, count in self._levels(horizon):
            (place, cost), gift = self._consumption(at, amount)
            resolvent, spent = Resolvent(Generator(at.grid, at.dynamics), count / horizon), np.zeros(at.grid.size)
            for _ in range(count):
                spent = resolvent.solve(count / horizon * spent + at.dynamics.control[0, :, place])
            shares = (at.grid.interpolation(at.grid.x + gift * cost, at.grid.state) @ spent - spent) / gift
            tables.append(at.grid.sample(shares, self.nested[0].grid))
            means.append(at.mass @ shares)
        return richardson(tables), float(richardson(means))

    def _spending(self, at: GridEquilibrium, steps: np.ndarray, waiting: int, amount: float) -> np.ndarray:
        """Return the extra mean consumption in each of some even steps, over a gift that comes after `waiting` ones."""
        (place, cost), gift = self._consumption(at, amount)
        given, usual = at.grid.interpolation(at.grid.x + gift * cost, at.grid.state), at.dynamics.control[0, :, place]
        resolvent = Resolvent(Generator(at.grid, at.dynamics), 1 / steps[0])
        masses, extra = np.column_stack([at.mass, at.mass]), np.zeros(len(steps))
        if waiting:
            end = dataclasses.replace(at, plan=dataclasses.replace(at.plan, value=(given @ at.plan.value[0])[None]))
            read = np.tile(np.append(at.exogenous, at.prices), (waiting, 1))
            course = Course.at_prices([self.compiled] * waiting, steps[:waiting], end, read, read, at.mass)
            extra[:waiting] = np.sum(course.masses[1:] * course.plan.control[..., place], -1)
        for k, step in enumerate(steps):
            if k == waiting:
                masses[:, 1] = (course.masses[-1] if waiting else at.mass) @ given
            masses = resolvent.solve(masses / step, forward=True)
            extra[k] += usual @ masses @ [-1, k >= waiting]
        return extra / gift

    @solver_settings
    def mpcs(self, periods: int, period: float, amount: float, announced: int) -> np.ndarray:
        runs, levels = [], self._levels(period)
        if announced and self.coarser is not None:
            levels.insert(0, (self.coarser, levels[0][1] // 2))
        for at, count in levels:
            require_memory({f"announced={announced}": 30.0 * announced * count * at.grid.size}, "Lower it.")
            steps = np.full(max(periods, announced) * count, period / count)
            runs.append((steps * self._spending(at, steps, announced * count, amount)).reshape(-1, count).sum(-1))
        limit = richardson(runs[-2:])
        if len(runs) > 2:
            # Those near a borrowing limit answer the news with an error like the square root of the cells and steps.
            limit += (limit - richardson(runs[:2])) / (np.sqrt(2) - 1)
        return limit[:periods]

    @solver_settings
    def respond(self, prices: Mapping[str, ArrayLike], dt: float) -> Path:
        readings, named, first = self.compiled.readings(), by_name(prices), self.nested[0]
        check.require(named, "prices", prices, f"give a dict of paths, for some of {list(readings)}")
        paths = {name: check.array(f"prices[{name!r}]", path) for name, path in (named or {}).items()}
        lengths = {path.shape[:1] for path in paths.values()}
        check.require(
            len(lengths) == 1 and () not in lengths, "prices.shapes", sorted(lengths), "give paths of one length"
        )
        (count,) = lengths.pop()
        steps = with_tail(np.full(count, dt), self.compiled.primitives.rho)
        require_memory({f"prices of {count:,} steps": 60.0 * len(steps) * self.nested[-1].grid.size}, "Raise dt.")
        # Each grid moves from its own stationary prices, so that these give no response.
        rest = richardson([np.append(each.exogenous, each.prices) for each in self.nested])
        moves = np.zeros((len(steps), len(rest)))
        for name, path in paths.items():
            places = check.choose("prices", name, readings)
            fits = path.shape[1:] in ((), (len(places),))
            check.require(fits, f"prices[{name!r}].shape", path.shape, f"give [time], or [time, {len(places)}]")
            moves[:count, places] = path.reshape(count, -1) - rest[places]
        levels = [first, self.nested[-1]]

        def foreseen(pieces: int, _: Course | None) -> Foreseen:
            courses = []
            for at, parts in zip(levels, (pieces, 2 * pieces)):
                read = np.repeat(np.append(at.exogenous, at.prices) + moves, parts, 0)
                short = np.repeat(steps / parts, parts)
                courses.append(Course.at_prices([self.compiled] * len(read), short, at, read, read, at.mass))
            return Foreseen(courses, [Origin(self.compiled, at) for at in levels], count + 1, pieces)

        return refined_in_time(foreseen, dt).path(dt)
