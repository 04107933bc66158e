"""`aggregate_equilibrium`: from an economy without agents to a checked answer."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mfgsolve.agentless.collocation import Collocation, Instability
from mfgsolve.agentless.equations import Equations
from mfgsolve.agentless.equilibrium import LEAST_SIZE, LIMIT, AggregateEquilibrium, Paths, relative_gaps, results_of
from mfgsolve.agentless.functions import Functions
from mfgsolve.agentless.polynomials import Lattice
from mfgsolve.classical.economy_checks import require_economy
from mfgsolve.economies.base import Economy
from mfgsolve.equations.declarations import require_signatures
from mfgsolve.equations.guard import fault
from mfgsolve.support.doubts import doubt
from mfgsolve.support.errors import ConvergenceError, EconomyError
from mfgsolve.support.runtime import solver_settings
from mfgsolve.verification.advice import summary
from mfgsolve.verification.checks import Check, measured
from mfgsolve.verification.report import Accuracy, ResultError

#: The nodes on each interval that are tried in turn, and the most unknowns in all.
COUNTS, MOST_UNKNOWNS = (6, 9, 13, 19, 28, 42, 63, 95, 142, 213, 320), 5000
#: The search starts on the finest lattice that has no more than so many nodes.
FIRST_NODES = 27
#: So many lattices are tried for a first solution.
TRIES = 2
#: Lattices grow until one changes the variables by less than the first share. The second is a large change.
WANTED, FAR = 1e-5, 0.05
#: The checks read so many paths, after each of so many runs of so many steps.
PATHS, RUNS, STEPS = 64, 8, 20
FINER = "Narrow the ranges to where the economy goes, or smooth any kink in its conditions."
WIDER = "The economy comes near the end of a range, beyond which nothing is known. Widen that range."


def _lattices(equations: Equations) -> list[Lattice]:
    """Return those to try, the coarsest first."""
    found = [Lattice(equations, count) for count in COUNTS]
    found = [each for each in found if each.size * len(equations.guess) <= MOST_UNKNOWNS]
    if len(found) < 2:
        problem = "there are too many shocks and stocks for polynomials. Declare those without a level as Noise."
        raise fault(equations.economy, "shocks", problem)
    first = sum(each.size <= FIRST_NODES for each in found[:-1])
    return found[max(first - 1, 0) :] if found[0].intervals else found[:2]


def _first(equations: Equations, lattices: list[Lattice]) -> Functions:
    """Return the stable solution on the first of some lattices that has one. Too few nodes may hide it."""
    for lattice in lattices:
        system, start = Collocation(equations, lattice), np.tile(equations.guess, (lattice.size, 1))
        if not np.isfinite(system.linearised(start, start, 0.0)[0]).all():
            problem = "one is NaN or infinite at the guesses. Change those, or narrow the ranges."
            raise fault(equations.economy, "conditions", problem)
        reached, solved = system.solved(start)
        found = system.stable(reached) if solved else None
        if isinstance(found, np.ndarray):
            return Functions(system, found)
    _require_stocks_stay(Functions(system, reached))
    change, level = (found.change, reached) if isinstance(found, Instability) else (reached - start, start)
    moves = np.abs(change).max(0) / system.sizes(level)
    raise EconomyError(
        f"{type(equations.economy).__name__} has no finite price that is the limit of finite horizons: "
        f"{equations.unknowns[moves[: system.count].argmax()]} does not settle as those recede. Raise the discount "
        "rate, lower growth or risk, or make a policy rule more active. If it should have one, give better guesses."
    )


def _solutions(equations: Equations) -> tuple[Collocation, list[Functions]]:
    """Return those on finer and finer lattices, with the last one's equations."""
    lattices = _lattices(equations)
    found = [_first(equations, lattices[: min(TRIES, len(lattices) - 1)])]
    for lattice in lattices[lattices.index(found[0].lattice) + 1 :]:
        tried, start = Collocation(equations, lattice), found[-1].at(lattice.nodes)
        unknowns, solved = tried.step(start, 0.0), True
        if unknowns is None:
            unknowns, solved = tried.solved(start)
        change = np.max((np.abs(unknowns - start) / tried.sizes(unknowns))[:, found[0].differentiated], initial=0)
        # A large change may have been one to another solution.
        if not solved or (change > FAR and tried.instability(unknowns)):
            break
        system = tried
        found.append(Functions(tried, unknowns))
        if change < WANTED:
            break
    _require_stocks_stay(found[-1])
    if not found[1:]:
        raise ConvergenceError(f"The equations were solved on {found[0].lattice.size} nodes, but on no more. {FINER}")
    return system, found


def _require_stocks_stay(functions: Functions) -> None:
    """Refuse a stock that drifts out of its range. What lies beyond would set the prices inside."""
    equations, lattice = functions.equations, functions.lattice
    for stock in equations.stocks:
        column, ends = len(equations.solved) + equations.parts.index((stock.name, None)), lattice.nodes.copy()
        usual = np.abs(functions.unknowns[:, column]).mean()
        for end, inward in ((stock.low, 1), (stock.high, -1)):
            ends[:, equations.moving.index(stock.name)] = end
            if np.median(inward * functions.at(ends)[:, column]) < -LIMIT * usual:
                raise fault(
                    equations.economy, "variables", f"{stock.name} drifts out of its range at {end:g}. Widen the range."
                )


def _verdict(functions: Functions, others: list[Functions]) -> tuple[pd.Series, Accuracy]:
    """Return each result's typical size, and the checks along random paths from rest."""
    equations, paths = functions.equations, Paths(functions)
    runs = RUNS if paths.levels else 0
    visited = np.concatenate(paths.run(np.tile(paths.rest(), (PATHS, 1)), runs, STEPS * paths.longest, 0))
    ours = results_of(functions, visited)
    typical, checks = ours.abs().median() + LEAST_SIZE * equations.rho, list[Check]()
    theirs = [results_of(each, visited) for each in others]

    def place(row: int) -> str:
        return ", ".join(f"{equations.moving[i]}={visited[row, i]:.4g}" for i in paths.levels) or "rest"

    for name, other, advice in zip(("lattice_gap", "range_gap"), theirs, (FINER, WIDER)):
        gaps = relative_gaps(ours, other, typical)
        result = gaps.max().idxmax()
        checks.append(measured(name, gaps[result].max(), LIMIT, f"{result}, {place(gaps[result].idxmax())}", advice))
    errors = ((ours - theirs[0]).abs() + (ours - theirs[1]).abs()).fillna(np.inf)
    estimates = (ResultError(name, each[0], each.max(), place(each.idxmax())) for name, each in errors.items())
    return typical, Accuracy(tuple(checks), tuple(estimates))


@solver_settings
def aggregate_equilibrium(economy: Economy) -> AggregateEquilibrium:
    """Solve an economy that has variables and no agents, such as one of a single investor or of two types.

    Its few shocks and stocks need no network: polynomials give the global solution to several digits in about a second.

    Returns
    -------
    AggregateEquilibrium
        The results at any state and along random paths, with their `accuracy`.

    Raises
    ------
    EconomyError
        If a price is not finite.
    ConvergenceError
        If a check fails. It carries what was found.

    Examples
    --------
    >>> class Growing(mfg.Economy):
    ...     rho = 0.04
    ...     def shocks(self): return [mfg.Noise("output")]
    ...     def variables(self): return [mfg.Trend("Y", 0.02, {"output": 0.03}), mfg.Price("r")]
    ...     def conditions(self, z, q, population):
    ...         return {"r": self.rho - z.drift(lambda z: z.Y**-2) - z.r}
    >>> print(round(mfg.aggregate_equilibrium(Growing()).steady_state()["r"], 4))
    0.0773
    """
    require_economy(economy)
    require_signatures(economy)
    system, (*_, coarser, finest) = _solutions(Equations(economy))
    others = [coarser, Functions(system, system.with_bent_ends(finest.unknowns))]
    found = AggregateEquilibrium(finest, others, *_verdict(finest, others))
    if not found.accuracy.passed:
        doubt(
            ConvergenceError(
                f"The equilibrium failed its checks: {summary(found.accuracy)}.\n\n{found.accuracy}", found
            )
        )
    return found
