"""Agents along a foreseen path, on one grid or two nested ones, as a result that users can read."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.classical.consumption import find_consumption, lasting_worth, worth_before
from mfgsolve.classical.dynamics.foresight import Foresight
from mfgsolve.classical.dynamics.stages import MovingLimit, Stages, opening, placed, staged
from mfgsolve.classical.stationary.agent_problem import Plan
from mfgsolve.classical.stationary.market_clearing import GridEquilibrium
from mfgsolve.classical.stationary.stopping import Stopping, as_flows
from mfgsolve.classical.stationary.thresholds import limit_of, thresholds
from mfgsolve.economies.base import Economy
from mfgsolve.grids.behaviour import Behaviour, Causes, Decisions, Threshold
from mfgsolve.grids.grid import Grid, richardson
from mfgsolve.grids.paths import Path
from mfgsolve.support.errors import ConvergenceError
from mfgsolve.support.runtime import solver_settings

#: After the given dates, steps grow by a factor, and carry the economy on for so many of the agents' horizons.
GROWTH, HORIZONS = 1.1, 4.0

Named = dict[str, np.ndarray]


def with_tail(steps: np.ndarray, rho: float, growth: float = GROWTH) -> np.ndarray:
    """Return the steps, and growing ones after them until the economy has settled."""
    count = np.ceil(np.log(1 + (growth - 1) * HORIZONS / rho / steps[-1]) / np.log(growth))
    return np.append(steps, steps[-1] * growth ** np.arange(max(count, 2)))


class Origin(NamedTuple):
    """The stationary equilibrium that would have lasted, and its economy."""

    stage: CompiledEconomy
    rest: GridEquilibrium


@dataclasses.dataclass
class Course:
    """Agents on one grid. They face the exogenous vector and then the prices [step, entry] `during` each step.

    `dated` has the same as each step begins, and `masses` has one date more. In an equilibrium, `moves` [step, unknown]
    has how far the unknowns are from where they end.
    """

    stages: Stages
    steps: np.ndarray
    end: GridEquilibrium
    during: np.ndarray
    dated: np.ndarray
    plan: Plan
    masses: np.ndarray
    moves: np.ndarray | float = 0.0

    @classmethod
    def at_prices(
        cls,
        stages: Stages,
        steps: np.ndarray,
        end: GridEquilibrium,
        during: np.ndarray,
        dated: np.ndarray,
        start: np.ndarray,
    ) -> Course:
        """Return what agents do at given prices, from the masses `start`."""
        foresight = Foresight(stages[-1], end, steps, stages=stages)
        exogenous, prices = np.split(during, [len(end.exogenous)], 1)
        with np.errstate(all="ignore"):
            responses = foresight.backward(exogenous, prices)
        if responses is None:
            raise ConvergenceError("The agent's problem has no solution along these prices. Move them by less.")
        return cls(stages, steps, end, during, dated, foresight.plan, foresight.forward(responses, start))

    def split(self, read: np.ndarray) -> list[np.ndarray]:
        """Return the exogenous vector and the prices."""
        return np.split(read, [len(self.end.exogenous)], -1)

    def means(self, pieces: int = 1) -> Named:
        """Return the results and the mean controls as each step begins. Stops are counted over so many steps."""

        def read(stage: CompiledEconomy, dated: np.ndarray, *agents: np.ndarray) -> Named:
            return stage.means(opening(stage).agents(self.end.grid, *self.split(dated)), *agents)

        agents = as_flows(self.stages[0].primitives.stops, self.masses, self.plan.control, pieces)
        return staged(self.stages, read, self.dated, *agents)

    def thresholds(self, k: int) -> list[Threshold]:
        """Return those in one step."""
        stage, now, grid = self.stages[k], slice(k, k + 1), self.end.grid
        agents, value = stage.agents(grid, *self.split(self.during[now])), self.plan.value[now]
        dynamics = stage.dynamics(agents, self.plan.control[now], grid.by_state(value))
        return thresholds(Stopping(stage, stage.nodes(grid)), agents, value, dynamics)

    def control(self, k: int) -> np.ndarray:
        """Return the control [node, control] in one step, from central differences."""
        stage, now = self.stages[k], slice(k, k + 1)
        agents = stage.agents(self.end.grid, *self.split(self.during[now]))
        with np.errstate(all="ignore"):
            return stage.centred(stage.nodes(self.end.grid), agents, self.plan.value[now], self.plan.control[now])[0]

    def worth(self) -> np.ndarray | None:
        """Return `Behaviour.worth`."""
        grid, end = self.end.grid, self.end
        consumption = find_consumption(self.stages[-1], end.agents, end.dynamics.control)
        worth = lasting_worth(self.stages[-1], end.agents, Decisions(grid, end.dynamics))
        if worth is None or consumption is None:
            return None
        for k in reversed(range(len(self.steps))):
            stage, now, rate = self.stages[k], slice(k, k + 1), 1 / self.steps[k]
            agents, control = stage.agents(grid, *self.split(self.during[now])), self.plan.control[now]
            value = self.plan.value[now]
            decisions = Decisions(stage.nodes(grid), stage.dynamics(agents, control, grid.by_state(value)))
            worth = worth_before(stage, agents, decisions, value, consumption.place, worth, rate)
        return worth

    def alone(self, origin: Origin) -> dict[str, Course]:
        """Return the courses in which only one thing differs from the origin, by its name, and under "" nothing."""
        count, rest = len(self.steps), origin.rest
        calm, stages = np.tile(np.append(rest.exogenous, rest.prices), (count, 1)), [origin.stage] * count
        plan = Plan(*(np.repeat(part, count, 0) for part in dataclasses.astuple(rest.plan)))
        found = {"": Course(stages, self.steps, rest, calm, calm, plan, np.tile(rest.mass, (count + 1, 1)))}
        read = origin.stage.read_by_agents(rest.agents, rest.dynamics.control, rest.grid.by_state(rest.plan.value))
        for name, places in origin.stage.readings().items():
            moves = np.isin(np.arange(calm.shape[1]), places)
            during, dated = np.where(moves, self.during, calm), np.where(moves, self.dated, calm)
            found[name] = dataclasses.replace(found[""], dated=dated)
            if name in read and not np.array_equal(during, calm):
                found[name] = Course.at_prices(stages, self.steps, rest, during, dated, rest.mass)
        if any(stage is not origin.stage for stage in self.stages):
            found["reform"] = Course.at_prices(self.stages, self.steps, rest, calm, calm, rest.mass)
        if not np.allclose(self.masses[0], rest.mass, rtol=0, atol=1e-10):
            found["start"] = Course.at_prices(stages, self.steps, rest, calm, calm, self.masses[0])
        return found


class Foreseen(Behaviour):
    """The limit of courses whose steps in time and state halve, at the first `count` dates.

    The first course has so many `pieces` between two dates.
    """

    def __init__(self, courses: Sequence[Course], origins: Sequence[Origin], count: int, pieces: int = 1) -> None:
        self.courses, self.origins, self.count, self.grid = courses, origins, count, courses[0].end.grid
        self.pieces, self.stages = [pieces * 2**i for i in range(len(courses))], courses[0].stages[::pieces][:count]

    def _dated(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """Return the limit of arrays [step, ...], one for each course."""
        return richardson([part[::pieces][: self.count] for part, pieces in zip(parts, self.pieces)])

    def _limit(self, named: Sequence[Named]) -> Named:
        return {name: self._dated([each[name] for each in named]) for name in named[0]}

    def _table(self, tables: Sequence[np.ndarray]) -> np.ndarray:
        return richardson([each.end.grid.sample(table, self.grid) for each, table in zip(self.courses, tables)])

    @cached_property
    def _means(self) -> list[Named]:
        return [each.means(pieces) for each, pieces in zip(self.courses, self.pieces)]

    def results(self) -> Named:
        """Return the results [date, entry]."""
        controls = self.courses[0].stages[0].control_names
        return {name: each for name, each in self._limit(self._means).items() if name not in controls}

    def before_limit(self, course: int) -> Named:
        """Return those of one course."""
        return {name: each[:: self.pieces[course]][: self.count] for name, each in self._means[course].items()}

    def _steps(self, date: int) -> list[tuple[Course, int]]:
        """Return each course, and its step that begins at a date."""
        return [(each, date * pieces) for each, pieces in zip(self.courses, self.pieces)]

    def value(self, date: int, path: int) -> tuple[Grid, np.ndarray]:
        values = self._table([each.plan.value[k] for each, k in self._steps(date)])
        return placed(self.stages[date], self.grid)[1], values

    def value_at_rest(self, economy: Economy, exogenous: np.ndarray) -> tuple[Grid, np.ndarray] | None:
        stage, first = self.origins[0]
        shocks = len(stage.primitives.shocks)
        if economy != stage.primitives.economy or not np.array_equal(exogenous[:shocks], first.exogenous[:shocks]):
            return None
        return first.grid, richardson([rest.grid.sample(rest.plan.value[0], first.grid) for _, rest in self.origins])

    def decisions(self, date: int, path: int) -> Decisions:
        (grid, value), compiled = self.value(date, path), placed(self.stages[date], self.grid)[0]
        control = self._table([each.control(k) for each, k in self._steps(date)])
        read = self.courses[0].split(self._dated([each.dated for each in self.courses])[date : date + 1])
        return compiled.decisions(grid, compiled.agents(grid, *read), control[None], value[None])

    def thresholds(self, date: int, path: int) -> list[Threshold]:
        return limit_of([each.thresholds(k) for each, k in self._steps(date)])

    def worth(self) -> np.ndarray | None:
        tables = [table.T for each in self.courses if (table := each.worth()) is not None]
        return self._table(tables).T if tables else None

    @cached_property
    @solver_settings
    def _causes(self) -> Causes:
        runs = [
            {name: one.means(pieces) for name, one in each.alone(origin).items()}
            for each, origin, pieces in zip(self.courses, self.origins, self.pieces)
        ]
        levels = {cause: self._limit([run[cause] for run in runs]) for cause in runs[0]}
        calm, total = levels.pop(""), self._limit(self._means)
        changes = {cause: {name: each[name] - calm[name] for name in calm} for cause, each in levels.items()}
        changes["interaction"] = {
            name: total[name] - calm[name] - sum(each[name] for each in changes.values()) for name in calm
        }
        stage, rest = self.origins[0]
        read = stage.read_by_agents(rest.agents, rest.dynamics.control, rest.grid.by_state(rest.plan.value))
        return Causes(changes, read | {"interaction"})

    def causes(self) -> Causes:
        return self._causes

    def path(self, dt: float, shocks: np.ndarray | None = None) -> Path:
        """Return the result at even dates. `shocks` [date, shock] are reported as they were given."""
        stages, grid, t = self.stages, self.grid, dt * np.arange(self.count)
        exogenous = self.courses[0].split(self._dated([each.dated for each in self.courses]))[0].copy()
        if shocks is not None:
            exogenous[:, : shocks.shape[1]] = shocks
        masses = np.maximum(self._dated([grid.gather(each.masses, each.end.grid) for each in self.courses]), 0)
        if any(isinstance(stage, MovingLimit) for stage in stages):
            # One grid must hold all dates, with a node wherever the limit has been.
            moved = [placed(stage, grid)[1] for stage in stages]
            axes = [
                np.append([each.axes[d][0] for each in moved], [moved[0].axes[d], axis])
                for d, axis in enumerate(grid.axes)
            ]
            grid = Grid([np.unique(axis.round(10)) for axis in axes], grid.states, grid.reflecting)
            masses = np.array([grid.gather(mass, each) for mass, each in zip(masses, moved)])
        masses /= masses.sum(-1, keepdims=True)
        return Path(self.courses[0].stages[-1].primitives, t, exogenous, self.results(), grid, masses, self)
