"""Reads results off a linear response, and splits them by the price that causes them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.classical.dynamics.basis import Basis
from mfgsolve.classical.dynamics.jacobians import SmoothLinearisation
from mfgsolve.classical.dynamics.linear_agents import LinearAgents
from mfgsolve.classical.dynamics.stop_slopes import counting_stops
from mfgsolve.classical.stationary.market_clearing import GridEquilibrium, result_sizes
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


def changes_in(
    levels: Callable[[np.ndarray], Named],
    compiled: CompiledEconomy,
    at: GridEquilibrium,
    basis: Basis,
    direction: np.ndarray,
) -> Named:
    """Return the coefficients of results, given their `levels` when each function's are added with a factor."""
    primitives = compiled.primitives
    small = NUDGE / np.max(np.abs(direction[: len(primitives.moving)]) / np.ptp(primitives.bounds(), axis=0))
    moves = small * basis.first * (WITH_STOPS if primitives.stops else 1)
    with np.errstate(all="ignore"):
        up, down = levels(moves[:, None]), levels(-moves[:, None])
    changes, sizes = {}, result_sizes(compiled, at)
    for name, level in up.items():
        change, size = np.nan_to_num(level - down[name]) / 2, np.abs(level).max()
        # A result that does not respond is left with the rounding error of its level, or of its terms.
        size = max(size, sizes.get(name, 0.0))
        size = size if size > TINY else 1.0
        changes[name] = (change.T / moves).T * (np.abs(change).max() > ROUNDING * size)
    return changes


class Decomposition(Behaviour):
    """The responses with one shock, stock or price moving alone. They are found when first asked for.

    `runs` has, for each grid from the coarsest on, the stationary equilibrium, the basis and the path of the inputs.
    """

    def __init__(
        self,
        compiled: CompiledEconomy,
        runs: Sequence[tuple[GridEquilibrium, Basis, np.ndarray]],
        direction: np.ndarray,
        t: np.ndarray,
    ) -> None:
        super().__init__("A linear response holds no values or histories. Use finite_difference_transition for them.")
        self.compiled, self.runs, self.direction, self.t = compiled, runs, direction, t

    def _on(self, at: GridEquilibrium, basis: Basis, inputs: np.ndarray) -> dict[str, Named]:
        compiled, size, count = self.compiled, len(at.assumed), len(at.exogenous)
        linear = SmoothLinearisation(compiled, at)
        agents, loadings, flows = LinearAgents(linear), linear.by_price(), counting_stops(compiled, at)

        def priced(move: np.ndarray) -> Named:
            return {"": compiled.prices(at.exogenous + move * inputs[:, size:], at.assumed + move * inputs[:, :size])}

        read = np.hstack([inputs[:, size:], changes_in(priced, compiled, at, basis, self.direction)[""]])

        def alone(entries: np.ndarray) -> Named:
            path = read * np.isin(np.arange(read.shape[1]), entries)
            reaction = agents.react(basis, loadings, path)

            def levels(move: np.ndarray) -> Named:
                given = compiled.agents(
                    at.grid, at.exogenous + move * path[:, :count], at.prices + move * path[:, count:]
                )
                control = at.dynamics.control + (move * reaction.control).reshape(basis.size, at.grid.size, -1)
                return compiled.means(given, at.mass + move * reaction.masses, control)

            return basis.dated(changes_in(levels, compiled, at, basis, self.direction), self.t, flows)

        return {name: alone(entries) for name, entries in compiled.readings().items()}

    @cached_property
    @solver_settings
    def _causes(self) -> Causes:
        runs, at = [self._on(*each) for each in self.runs], self.runs[0][0]
        cells = [each[0].grid.shape[0] - 1 for each in self.runs]
        changes = {
            cause: {name: richardson([run[cause][name] for run in runs], cells) for name in each}
            for cause, each in runs[0].items()
        }
        return Causes(
            changes, self.compiled.read_by_agents(at.agents, at.dynamics.control, at.grid.by_state(at.plan.value))
        )

    def causes(self) -> Causes:
        return self._causes
