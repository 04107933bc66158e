"""Judges each forced path on its own, and sums up the estimated errors of the results."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from mfgsolve.classical.dynamics.disturbances import Disturbance, DisturbedPath
from mfgsolve.equations.records import AggregateState
from mfgsolve.verification.checks import Check, measured, worst, worst_of
from mfgsolve.verification.path_errors import Followed, PathErrors
from mfgsolve.verification.places import agent_at
from mfgsolve.verification.report import ResultError

#: A result's error, and a condition's, may be these shares of its move and of its main term.
RESULT_ERROR, CONDITION_ERROR = 0.03, 0.02
#: On every path, a move or a main term counts as at least this share of the largest on any.
LEAST_MOVE = 0.3
#: An error below this share of a result's level is no failure, however little the result moves.
NEGLIGIBLE = 2e-4
#: Below this share of its level and of the agents' states (or, without any, the shocks), an error is only rounding.
ROUNDING = 1e-8


class PathChecks:
    """`room` is the relative gap between an economy of finitely many agents and the continuum."""

    def __init__(self, errors: PathErrors, room: float) -> None:
        self.probe, self.forced, self.equilibrium, self.room = errors.probe, errors.forced, errors.equilibrium, room
        self.rest, *self.others = self.followed = errors.followed

    def _when(self, each: Followed, date: int) -> str:
        return "rest" if each is self.rest else f"t={self.forced.t[date]:.2g} in {each.path.label}"

    def rounding(self, name: str) -> np.ndarray:
        """Return the size of the rounding errors in a result."""
        baseline, grid = self.equilibrium.baseline, self.equilibrium.grid
        states = (
            baseline.mass @ np.abs(grid.x).sum(-1) if grid.axes else np.max(baseline.high - baseline.low, initial=0)
        )
        return ROUNDING * (np.abs(self.rest.results[name][0]) + states)

    def euler(self, limit: float) -> Check:
        """Return the largest of the paths' Euler errors, each a root mean square over agents and dates."""
        grid, found = self.probe.grid, []
        for each in self.followed:
            masses = grid.gather(each.path.states.population[each.dates], self.equilibrium.grid)
            squares = masses * np.mean(each.misses.euler**2, -1)
            date, node = worst(squares)
            agent = agent_at(self.equilibrium.primitives, grid.x[node], grid.state[node])
            where = f"{agent}, {self._when(each, each.dates[date])}"
            found.append(measured("forced_euler", np.sqrt(squares.sum(-1).mean()), limit, where))
        return worst_of(found)

    def conditions(self) -> Check:
        """Return the largest of the paths' errors in a condition, each a root mean square over its main term."""
        primitives, found = self.equilibrium.primitives, []
        least = LEAST_MOVE * np.max([each.main_terms for each in self.followed], 0)
        least = np.maximum(
            least,
            NEGLIGIBLE / CONDITION_ERROR * self.equilibrium.temporary.variables.sizes * self.equilibrium.baseline.speed,
        )
        for each in self.followed:
            shares = each.misses.conditions / np.maximum(each.main_terms, least)
            sizes = np.sqrt(np.mean(shares**2, 0))
            (j,) = worst(sizes)
            when = self._when(each, each.dates[worst(shares[:, j])[0]])
            where = f"the condition of {primitives.defined[j]}, {when}"
            found.append(measured("forced_conditions", sizes[j], CONDITION_ERROR, where))
        return worst_of(found)

    def _response_errors(self, name: str) -> list[np.ndarray]:
        """Return each path's error [date, entry] in a result's move from rest."""
        return [(each.errors[name] - self.rest.errors[name])[: each.path.judged] for each in self.others]

    def _moves(self, name: str) -> list[np.ndarray]:
        return [each.results[name][: each.path.judged] - self.rest.results[name][0] for each in self.others]

    def moves_truly(self, name: str) -> bool:
        """Whether a result would move without its error. An excess demand would not, and the conditions judge it."""
        moves, errors = np.concatenate(self._moves(name)), np.concatenate(self._response_errors(name))
        return not np.abs(moves + errors).max() < np.abs(moves).max() / 2

    def results(self) -> Check:
        """Return the largest error in any result's move from rest, over that move."""
        found = [measured("result_error", 0.0, RESULT_ERROR)]
        for name in filter(self.moves_truly, self.rest.results):
            level, moves, errors = self.rest.results[name][0], self._moves(name), self._response_errors(name)
            largest = max(np.abs(move).max() for move in moves)
            negligible = (NEGLIGIBLE + self.room) * np.abs(level) + self.rounding(name)
            least = np.maximum(LEAST_MOVE * largest, negligible / RESULT_ERROR)
            for each, move, error in zip(self.others, moves, errors):
                shares = np.abs(error) / np.maximum(np.abs(move).max(0), least)
                where = f"{name}, {self._when(each, worst(shares)[0])}"
                found.append(measured("result_error", shares.max(), RESULT_ERROR, where))
        return worst_of(found)

    def _spread_at_rest(self) -> list[dict[str, np.ndarray]]:
        """Return the errors at rest that follow from the misses there, and from their mean over each diffusion."""
        baseline, (exogenous, mass) = self.equilibrium.baseline, self.forced.rest
        nodes, odds = np.polynomial.hermite_e.hermegauss(4)
        moves, weights = [0 * exogenous], [1.0]
        for i in np.flatnonzero(baseline.deviations):
            moves += list(np.outer(nodes * baseline.deviations[i], np.eye(len(exogenous))[i]))
            weights = [weights[0] - 1, *weights[1:], *odds / odds.sum()]
        at = AggregateState(
            np.clip(exogenous + np.array(moves), baseline.low, baseline.high), np.tile(mass, (len(moves), 1))
        )
        at = self.equilibrium.simulator.after_stops(at)
        added = self.probe.disturbance(self.probe.misses(at), at.population)
        permanent = DisturbedPath.permanent(self.probe.linear)
        means = (
            Disturbance(*(np.array([mixture]) @ part for part in added)) for mixture in (np.eye(len(moves))[0], weights)
        )
        return [permanent.results(permanent.solve(each)) for each in means]

    def estimates(self, theirs: Mapping[str, np.ndarray], rough: Mapping[str, np.ndarray]) -> tuple[ResultError, ...]:
        """Return each result's errors.

        The gap to finite differences' results at rest shows the grid's error too, up to how `rough` they are.
        """
        spread, found = self._spread_at_rest(), []
        for name, values in self.rest.results.items():
            gap = np.abs(theirs.get(name, values[0]) - values[0]) + rough.get(name, 0.0)
            parts = (gap, self.rest.errors[name], *(each[name] for each in spread))
            at_rest = np.max([np.abs(part).max() for part in parts])
            errors = np.array([np.abs(error).max() for error in self._response_errors(name)])
            (p,), rounding = worst(errors), self.rounding(name).max()
            sizes = [0.0 if size < rounding else float(size) for size in (at_rest, at_rest + errors[p])]
            found.append(ResultError(name, sizes[0], sizes[1], self.others[p].path.label * (sizes[1] != 0)))
        return tuple(found)

    def notes(self) -> tuple[str, ...]:
        """Say on which paths prices pass a kink, since a kink may allow more than one equilibrium."""
        if not self.equilibrium.temporary.variables.kinked:
            return ()
        calm = [each.path for each in self.followed if not each.path.family]
        last = AggregateState(*(np.array([path.states[i][-1] for path in calm]) for i in (0, 1)))
        beyond = self.equilibrium.simulator.kinks(last)[-1].max(-1) > 0
        lasting = {path.held: path.label for path, passed in reversed(list(zip(calm, beyond))) if passed}
        regimes = " and ".join(lasting.values())
        found = f"binds for as long as these last: {regimes}" if regimes else "binds only for a while after shocks"
        return (
            "A floor, or another kink in prices, can allow several equilibria, such as one in which it always binds. "
            f"This is the one that grows out of the stationary equilibrium. In it, the kink {found}.",
        )
