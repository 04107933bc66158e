"""Measures what is lost where a grid cuts off a long tail, and lengthens the grid until that is negligible.

Few agents live in a Pareto tail, and yet they may hold most of the wealth. So the mass near an end says little. The
test is whether results change when nodes are added beyond it, with all others kept as they are.
"""

from __future__ import annotations

import copy
import dataclasses

import numpy as np

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.classical.stationary.grid_choice import is_defined, make_grid, mass_near, passes_edge
from mfgsolve.classical.stationary.market_clearing import GridEquilibrium, respond, result_sizes, solve_near
from mfgsolve.grids.grid import Grid
from mfgsolve.support.doubts import doubt
from mfgsolve.support.errors import ParameterError

#: An end is tested if more than this mass lies in the last tenth of its axis.
INHABITED = 1e-7
#: A test lengthens an axis by this factor, with so many more nodes.
LONGER, NODES = 4.0, 24
#: With one and with two continuous states: how often an axis may be lengthened, the relative change in a result above
#: which it is, and the one above which the answer is refused.
LENGTHENINGS, WANTED, LARGEST = (7, 2), (5e-4, 5e-3), (2e-3, 2e-2)


def _longer(grid: Grid, axis: int, side: int) -> list[np.ndarray]:
    """Return the axes, with nodes added beyond one end. Their cells grow evenly from the size of the last."""
    nodes, outward = grid.axes[axis], 2 * side - 1
    cell, reach = np.diff(nodes)[-side], (LONGER - 1) * np.ptp(nodes)
    added = nodes[-side] + outward * (np.geomspace(4 * cell, 4 * cell + reach, NODES + 1)[1:] - 4 * cell)
    return [np.union1d(nodes, added) if d == axis else each for d, each in enumerate(grid.axes)]


def _change(compiled: CompiledEconomy, short: GridEquilibrium, long: GridEquilibrium) -> tuple[float, str]:
    """Return the largest relative change in a result or in the value, and its name."""
    before, after = (compiled.results(each.agents, each.mass[None], each.dynamics.control) for each in (short, long))
    sizes, value = result_sizes(compiled, short), short.plan.value[0]
    changes = [(np.abs(after[name] - before[name]).max() / sizes[name], name) for name in before if sizes[name] > 0]
    gaps = long.grid.sample(long.plan.value[0], short.grid) - value
    return max([*changes, (short.mass @ np.abs(gaps) / (short.mass @ np.abs(value) + 1e-300), "the value")])


def _lengthened(
    compiled: CompiledEconomy, pilot: GridEquilibrium, axis: int, side: int
) -> tuple[GridEquilibrium, float]:
    """Return the equilibrium on a grid that is long enough at one end, and the error that is left."""
    kind, state, earlier = len(pilot.grid.axes) - 1, compiled.primitives.states[axis], np.inf
    for left in reversed(range(LENGTHENINGS[kind] + 1)):
        grid = make_grid(compiled, _longer(pilot.grid, axis, side), pilot.grid.edges).bent(pilot.grid.bends)
        # Stops are smoothed by the span of a grid, and only the tail may differ in the test.
        alike = copy.copy(grid)
        alike.spans = pilot.grid.spans
        with np.errstate(all="ignore"):
            long = is_defined(compiled, pilot, grid) and respond(compiled, alike, pilot.exogenous, pilot.prices)
        if not long:
            return pilot, 0.0  # the economy itself ends not far beyond
        change, name = _change(compiled, pilot, long)
        # Under a power law, the changes from further lengthenings form a geometric series.
        error, earlier = change / (1 - min(change / earlier, 0.9)), change
        if error < WANTED[kind] or not left:
            break
        start = dataclasses.replace(pilot, grid=grid, plan=long.plan)
        if not ((wider := solve_near(compiled, grid, pilot.exogenous, start)) and wider.cleared):
            break
        pilot = wider
    if not error < LARGEST[kind]:
        end = pilot.grid.axes[axis][-side]
        message = (
            f"The tail of {state.name} is too long for a grid: with one that reaches {end:.3g}, {name} still changes "
            f"by {change:.1%} when it is made longer. Such a mean is infinite, or rests on a few vast agents. Let them "
            f"die or revert faster, or make that end of {state.name} 'reflecting'."
        )
        doubt(ParameterError(message))
    return pilot, float(error)


def with_tails(compiled: CompiledEconomy, pilot: GridEquilibrium) -> tuple[GridEquilibrium, float]:
    """Return a pilot solution whose grid holds the tails, and the relative error from cutting them where it does."""
    errors = [0.0]
    for axis, state in enumerate(compiled.primitives.states):
        for side, kind in enumerate((state.lower, state.upper)):
            inhabited = kind == "open" and mass_near(pilot, axis, side) > INHABITED
            if inhabited and passes_edge(compiled, pilot, axis, side):
                pilot, error = _lengthened(compiled, pilot, axis, side)
                errors.append(error)
    return pilot, max(errors)
