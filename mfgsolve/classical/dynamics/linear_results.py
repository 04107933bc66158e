"""Reads results off a linear response, and splits them by the price that causes them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.classical.dynamics.basis import Basis
from mfgsolve.classical.dynamics.jacobians import NODES_AT_ONCE, Linearisation, Loadings, SmoothLinearisation
from mfgsolve.classical.dynamics.linear_agents import LinearAgents, Reaction
from mfgsolve.classical.dynamics.stop_slopes import counting_stops
from mfgsolve.classical.stationary.market_clearing import GridEquilibrium, result_sizes
from mfgsolve.equations.records import AgentState
from mfgsolve.grids.behaviour import Behaviour, Causes
from mfgsolve.grids.grid import richardson
from mfgsolve.support.runtime import solver_settings

#: The size of the shock by which results are differentiated, as a share of its range.
NUDGE = 1e-5
#: It is smaller by this factor where it must move a threshold by far less than a cell.
WITH_STOPS = 3e-3
#: A result below the first rests at zero. One moves by rounding alone if it does by less than the second share.
TINY, ROUNDING = 1e-7, 1e-12

Named = dict[str, np.ndarray]


class Moved(NamedTuple):
    """Agents near rest, in a batch of aggregate states."""

    agents: AgentState
    value: np.ndarray
    mass: np.ndarray
    control: np.ndarray


class Reader:
    """Differentiates what is read off the agents on one grid, along each function of a basis.

    `direction` is the jump in the exogenous vector, which sets the size of the differences.
    """

    def __init__(self, linear: Linearisation, basis: Basis, direction: np.ndarray) -> None:
        self.linear, self.basis, self.compiled, self.at = linear, basis, linear.compiled, linear.at
        primitives = self.compiled.primitives
        small = NUDGE / np.max(np.abs(direction[: len(primitives.moving)]) / np.ptp(primitives.bounds(), axis=0))
        self.nudges = small * basis.first[:, None] * (WITH_STOPS if primitives.stops else 1)
        self.sizes = result_sizes(self.compiled, self.at)

    @np.errstate(all="ignore")
    def _changes(self, levels: Callable[[slice, np.ndarray], Named]) -> Named:
        """Return coefficients, given the `levels` when those of some functions are added with a factor each."""
        length = max(NODES_AT_ONCE // self.at.grid.size, 1)
        pieces = [slice(start, start + length) for start in range(0, self.basis.size, length)]
        ups, downs = ([levels(piece, side * self.nudges[piece]) for piece in pieces] for side in (1, -1))
        changes = {}
        for name in ups[0]:
            up, down = (np.concatenate([each[name] for each in side]) for side in (ups, downs))
            change = np.nan_to_num(up - down) / 2
            # A result that does not respond is left with the rounding error of its level, or of its terms.
            size = max(np.abs(up).max(initial=0), self.sizes.get(name, 0.0))
            responds = np.abs(change).max(initial=0) > ROUNDING * (size if size > TINY else 1.0)
            changes[name] = (change.T / self.nudges[:, 0]).T * responds
        return changes

    def seen(self, inputs: np.ndarray) -> np.ndarray:
        """Return the coefficients of all that agents read, the exogenous vector and the prices, given the inputs'."""
        size = len(self.at.assumed)

        def prices(piece: slice, factor: np.ndarray) -> Named:
            assumed, exogenous = np.split(self.linear.inputs + factor * inputs[piece], [size], 1)
            return {"": self.compiled.prices(exogenous, assumed)}

        return np.hstack([inputs[:, size:], self._changes(prices)[""]])

    def read(
        self,
        formula: Callable[[Moved], Named],
        seen: np.ndarray,
        reaction: Reaction,
        loadings: Loadings,
        path: np.ndarray,
    ) -> Named:
        """Return the coefficients of a formula. The `reaction` is to a `path` of inputs that have these `loadings`."""
        at = self.at

        def levels(piece: slice, factor: np.ndarray) -> Named:
            values = factor * reaction.values[piece]
            control = (self.linear.control_by_value @ values.T).T + (factor * path[piece]) @ loadings.control.T
            read = np.append(at.exogenous, at.prices) + factor * seen[piece]
            agents = self.compiled.agents(at.grid, *np.split(read, [len(at.exogenous)], 1))
            control = at.dynamics.control + control.reshape(len(values), at.grid.size, -1)
            return formula(Moved(agents, at.plan.value + values, at.mass + factor * reaction.masses[piece], control))

        return self._changes(levels)


class Expansion(NamedTuple):
    """A response on one grid, by the coefficients of its `inputs` [function, entry].

    `paths` has each result at the dates that were asked for, and `error` is theirs in time.
    """

    at: GridEquilibrium
    basis: Basis
    inputs: np.ndarray
    paths: Named
    error: float


class LinearBehaviour(Behaviour):
    """The response of the policy, and those with one shock, stock or price moving alone. Each waits to be asked for.

    The `expansions` go from the coarsest grid to the finest.
    """

    def __init__(
        self, compiled: CompiledEconomy, expansions: Sequence[Expansion], direction: np.ndarray, t: np.ndarray
    ) -> None:
        super().__init__("A linear response holds no values or histories. Use finite_difference_transition for them.")
        self.compiled, self.expansions, self.direction, self.t = compiled, expansions, direction, t
        self.grid = expansions[-2:][0].at.grid

    def _reader(self, expansion: Expansion) -> Reader:
        return Reader(SmoothLinearisation(self.compiled, expansion.at), expansion.basis, self.direction)

    def _policy_on(self, expansion: Expansion) -> np.ndarray:
        compiled, reader, grid = self.compiled, self._reader(expansion), expansion.at.grid
        loadings, inputs = reader.linear.loadings, expansion.inputs
        shared = (slice(None), *[slice(None, None, 1 if grid is self.grid else 2)] * len(grid.axes))

        def policy(moved: Moved) -> Named:
            if not grid.axes:
                return {"": compiled.events(moved.agents, grid.by_state(moved.value)).rates}
            control = compiled.primitives.stops.own(compiled.centred(grid, moved.agents, moved.value, moved.control))
            return {"": control.reshape(len(control), *grid.shape, -1)[shared]}

        reaction = LinearAgents(reader.linear).react(expansion.basis, loadings, inputs)
        coefficients = reader.read(policy, reader.seen(inputs), reaction, loadings, inputs)[""]
        return coefficients.reshape(expansion.basis.size, self.grid.size, -1)

    @cached_property
    @solver_settings
    def _policies(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each of the last two grids, the functions [date, function] and the policy's coefficients."""
        return [(each.basis.at(self.t[1], len(self.t)), self._policy_on(each)) for each in self.expansions[-2:]]

    def policy(self, date: int) -> np.ndarray:
        """Return the derivative of the policy [node, control] on `grid`."""
        return richardson([np.tensordot(functions[date], policy, 1) for functions, policy in self._policies])

    def _causes_on(self, expansion: Expansion) -> dict[str, Named]:
        compiled, reader, basis = self.compiled, self._reader(expansion), expansion.basis
        agents, loadings = LinearAgents(reader.linear), reader.linear.by_price()
        seen, flows = reader.seen(expansion.inputs), counting_stops(compiled, expansion.at)

        def means(moved: Moved) -> Named:
            return compiled.means(moved.agents, moved.mass, moved.control)

        def alone(entries: np.ndarray) -> Named:
            path = seen * np.isin(np.arange(seen.shape[1]), entries)
            reaction = agents.react(basis, loadings, path)
            return basis.dated(reader.read(means, path, reaction, loadings, path), self.t, flows)

        return {name: alone(entries) for name, entries in compiled.readings().items()}

    @cached_property
    @solver_settings
    def _causes(self) -> Causes:
        runs, at = [self._causes_on(each) for each in self.expansions], self.expansions[0].at
        cells = [each.at.grid.shape[0] - 1 for each in self.expansions]
        changes = {
            cause: {name: richardson([run[cause][name] for run in runs], cells) for name in each}
            for cause, each in runs[0].items()
        }
        read = self.compiled.read_by_agents(at.agents, at.dynamics.control, at.grid.by_state(at.plan.value))
        return Causes(changes, read)

    def causes(self) -> Causes:
        return self._causes
