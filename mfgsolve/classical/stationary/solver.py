"""The stationary equilibrium by finite differences."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.classical.economy_checks import check_primitives
from mfgsolve.classical.exposure_checks import refuse_portfolios
from mfgsolve.classical.stationary.bends import measured_bends
from mfgsolve.classical.stationary.diagnosis import accepted
from mfgsolve.classical.stationary.extrapolation import Extrapolation
from mfgsolve.classical.stationary.grid_choice import (
    adapted_grid,
    around_thresholds,
    can_refine,
    is_cheap,
    make_grid,
    node_counts,
    node_share,
    pilot_solution,
    require_room,
    sharpened,
    through_kinks,
)
from mfgsolve.classical.stationary.locations import Locations
from mfgsolve.classical.stationary.market_clearing import GridEquilibrium, free_entries, respond, solve_cold, solve_near
from mfgsolve.classical.stationary.stopping import thinner
from mfgsolve.classical.stationary.tails import with_tails
from mfgsolve.economies.base import Economy
from mfgsolve.equations.queries import Levels, exogenous_values, named_in
from mfgsolve.grids.equilibrium import Equilibrium
from mfgsolve.grids.grid import Grid
from mfgsolve.support import validation as check
from mfgsolve.support.doubts import doubt
from mfgsolve.support.errors import ConvergenceError, EconomyError, ExtrapolationWarning, ParameterError
from mfgsolve.support.runtime import solver_settings

#: Nodes of the coarser grid of a converged answer: on a single axis, and on the main and the other one of two.
NODES = (800, 150, 31)
#: With one and with two continuous states: the estimated error above which the grids are refined, and the one above
#: which the answer is refused. Both hold at a resolution of one.
WANTED_ERROR, LARGEST_ERROR = (1e-4, 5e-3), (1e-3, 2e-2)
#: Grids of up to so many nodes are tried for the first. Any that can be afforded is tried before an answer is refused.
CHEAP_NODES = 40_000
#: The grids are doubled at most so often.
MOST_REFINEMENTS = 4
#: At given prices, a longer range is tried if this much mass is on the last node.
AT_THE_END = 1e-4


class StationarySolver:
    """Solves one economy, at any exogenous values, on grids chosen from a pilot solution."""

    def __init__(self, compiled: CompiledEconomy, exogenous: np.ndarray) -> None:
        self.compiled = compiled
        self.locations = Locations(compiled) if Locations.serves(compiled) else None
        if self.locations:
            self.pilot, self.tail_error = accepted(compiled, self.locations.solve(exogenous)), 0.0
        else:
            pilot, self.tail_error = with_tails(compiled, pilot_solution(compiled, exogenous))
            self.pilot = around_thresholds(compiled, pilot)

    def near(
        self,
        grid: Grid,
        exogenous: np.ndarray,
        start: GridEquilibrium,
        source: np.ndarray | float = 0.0,
        free: np.ndarray | None = None,
        enough: float = 0.0,
    ) -> GridEquilibrium | None:
        """Solve on one grid from another equilibrium. Return None unless markets clear, or come within `enough`."""
        if self.locations:
            result: GridEquilibrium | None = self.locations.solve(exogenous, start, source)
        else:
            result = solve_near(self.compiled, grid, exogenous, start, source, free, enough)
        return result if result is not None and (result.cleared or result.gap < enough) else None

    def grid(self, resolution: float = 1.0, rooted: float = 0.0) -> Grid:
        """Return the coarser of the two grids for a converged answer. `rooted` is that of `adapted_grid`."""
        if not self.pilot.grid.axes:
            return self.pilot.grid
        # Values bend most at a reflecting edge, and extrapolation leaves the diffusion's second-order error.
        other = NODES[2] * (2 if np.any(self.pilot.grid.reflecting) else 1)
        wanted = np.array([NODES[0] * resolution, NODES[1] * resolution**0.5, other * resolution**0.5])
        wanted *= node_share(self.compiled)
        counts = [count | 1 for count in node_counts(self.compiled, *map(round, wanted))]
        require_room(self.compiled, [2 * count for count in counts], "Lower resolution.")
        grid = adapted_grid(self.compiled, self.pilot, self.pilot.mass, counts, rooted)
        grid = through_kinks(self.compiled, self.pilot, grid)
        if len(grid.axes) > 1:
            grid = make_grid(self.compiled, grid.axes, [thinner(edge) for edge in grid.edges])
        return grid.bent(self.pilot.grid.bends and measured_bends(self.compiled, self.pilot))

    def on(
        self, grid: Grid, start: GridEquilibrium | None = None, exogenous: np.ndarray | None = None
    ) -> GridEquilibrium:
        """Solve on one grid, from the pilot or another equilibrium, or raise the reason why that fails."""
        start = start or self.pilot
        exogenous = start.exogenous if exogenous is None else exogenous
        return self.near(grid, exogenous, start) or accepted(self.compiled, solve_cold(self.compiled, grid, exogenous))

    def converged(self, grid: Grid, exogenous: np.ndarray | None = None) -> Extrapolation:
        """Solve on a grid and on its refinement."""
        first = self.on(grid, None, exogenous)
        return Extrapolation(self.compiled, [first, self.on(grid.refined(), first)] if grid.axes else [first])

    def shifted(
        self, stationary: Extrapolation, exogenous: np.ndarray, *, stocks: bool = True, source: np.ndarray | None = None
    ) -> Extrapolation | None:
        """Return the equilibrium after a permanent change, with the constants as they were, if there is one.

        `stocks=False` holds the stocks too. `source`, on the first grid, is added to the payoff.
        """
        found, free = [], free_entries(self.compiled, constants=False, stocks=stocks)
        for each in stationary.nested:
            extra = 0.0 if source is None else stationary.grid.sample(source, each.grid)
            found.append(self.reached(each, exogenous, extra, free))
        nested = [each for each in found if each is not None]
        return Extrapolation(self.compiled, nested, stationary.error) if len(nested) == len(found) else None

    def reached(
        self, start: GridEquilibrium, exogenous: np.ndarray, source: np.ndarray | float, free: np.ndarray
    ) -> GridEquilibrium | None:
        """Return the equilibrium on the same grid after a change, in stages if that is too large for one search."""
        if found := self.near(start.grid, exogenous, start, source, free):
            return found
        reached: GridEquilibrium | None = start
        for share in (0.25, 0.5, 0.75, 1.0):
            between = start.exogenous + share * (exogenous - start.exogenous)
            reached = reached and self.near(start.grid, between, reached, share * source, free)
        return reached

    def verified(self, resolution: float = 1.0, rooted: float = 0.0, cheap_nodes: int = CHEAP_NODES) -> Extrapolation:
        """Return the extrapolated equilibrium with its estimated error, on grids that are refined until that is small.

        Each grid's own solution has met the Bellman equation and cleared markets. The error that is left falls with the
        square of the spacing, so it is a third of the gap to the extrapolation from grids half as fine. Grids
        of more than `cheap_nodes` are tried only to avoid a refusal.
        """
        grid = self.grid(resolution, rooted)
        if not grid.axes:
            return Extrapolation(self.compiled, [self.pilot], self.pilot.gap)
        if grid.bends:
            # A value that bends less than the pilot's seems convex, and policy iteration may then not settle.
            with contextlib.suppress(EconomyError):
                return self._refined(grid, resolution, cheap_nodes)
        return self._refined(grid.bent(None), resolution, cheap_nodes)

    def _refined(self, grid: Grid, resolution: float, cheap_nodes: int) -> Extrapolation:
        nested = [self.on(grid.coarsened())]
        kind = len(grid.axes) - 1
        nested.append(self.on(grid, nested[0]))
        slack = max(1, resolution ** (kind - 2))
        for _ in range(MOST_REFINEMENTS):
            nested.append(self.on(nested[-1].grid.refined(), nested[-1]))
            coarser = Extrapolation(self.compiled, nested[-3:-1])
            answer = Extrapolation(self.compiled, nested[-2:], coarser=coarser)
            answer.error = answer.distance(coarser) / 3
            wanted = WANTED_ERROR if is_cheap(nested[-1].grid, cheap_nodes) else LARGEST_ERROR
            if answer.error < slack * wanted[kind] or not can_refine(nested[-1].grid):
                break
        if not answer.error < slack * LARGEST_ERROR[kind]:  # type: ignore[operator]
            raise ConvergenceError(
                f"Finite differences did not converge for {type(self.compiled.primitives.economy).__name__}: the "
                f"stationary equilibrium's estimated error is {answer.error:.2%} on {nested[-1].grid.size:,} nodes, "
                "the most that can be afforded. Bring the states' ranges closer to where agents are."
            )
        answer.error = max(answer.error or 0.0, self.tail_error)
        return answer


@solver_settings
def stationary_equilibrium(
    economy: Economy,
    *,
    z: Levels = None,
    grid: int | Sequence[int] | None = None,
    prices: Mapping[str, ArrayLike] | None = None,
    resolution: float = 1.0,
) -> Equilibrium:
    """Solve an economy without aggregate risk, by finite differences. The result's `error` estimates how well.

    Parameters
    ----------
    z
        The permanent level of the shock, or a dict of several. The default is its mean.
    grid
        Nodes of a uniform grid on exactly the economy's range, for the plain first-order upwind scheme that published
        figures use. By default the range is extended, the nodes are adapted, and two grids are extrapolated.
    prices
        Prices and solved variables to take as given, by name, in place of market clearing. It needs `grid`.
    resolution
        Multiplies the nodes of the default grids.

    Returns
    -------
    Equilibrium
        Results by name, the distribution, the policy and the value.

    Raises
    ------
    ConvergenceError
        If refining the grids does not settle the answer.

    Examples
    --------
    >>> rest = mfg.stationary_equilibrium(mfg.KrusellSmith())
    >>> print(f"K = {rest['K']:.3f}, r = {rest['r']:.2%}")
    K = 5.046, r = 1.33%
    """
    compiled = check_primitives(economy)
    refuse_portfolios(compiled, "stationary_equilibrium")
    primitives = compiled.primitives
    exogenous = exogenous_values(primitives, z)
    fixed = named_in(z) & {stock.name for stock in primitives.stocks}
    check.require(not fixed or prices, "z", z, "a stock finds its own stationary level; give only shocks")
    check.require(check.positive("resolution", resolution) >= 0.25, "resolution", resolution, "give at least 0.25")
    check.require(prices is None or grid is not None, "grid", grid, "give a number of nodes when prices are given")
    if prices is not None and grid is not None:
        return _at_given_prices(compiled, _uniform(compiled, grid), exogenous, prices).equilibrium()
    # Constants are set with the shocks at their means.
    first = primitives.centre if len(primitives.solved) > primitives.jumping else exogenous
    solver = StationarySolver(compiled, first) if grid is None or first is not exogenous else None
    if solver is not None and grid is None:
        answer: Extrapolation | None = solver.verified(resolution)
    else:
        answer = Extrapolation(compiled, [_on_plain_grid(compiled, _uniform(compiled, grid), first)])
    if solver is not None and answer is not None and not np.array_equal(first, exogenous):
        answer = solver.shifted(answer, exogenous)
    if answer is None:
        raise ParameterError(
            f"z={z!r}: no stationary equilibrium was found at such a permanent shock. Give a smaller one."
        )
    return answer.equilibrium()


def _uniform(compiled: CompiledEconomy, nodes: int | Sequence[int] | None) -> Grid:
    states = compiled.primitives.states
    check.require(states, "grid", nodes, "this economy has no continuous state; leave it out")
    given = list(np.ravel(nodes)) if np.ndim(nodes) else [nodes] * len(states)  # type: ignore[arg-type]
    check.require(len(given) == len(states), "grid", nodes, f"give one number for each of {compiled.primitives.names}")
    counts = [check.count("grid", count, 5) for count in given]
    require_room(compiled, counts, f"Lower grid={nodes}.")
    return make_grid(compiled, [np.linspace(state.low, state.high, count) for state, count in zip(states, counts)])


def _on_plain_grid(compiled: CompiledEconomy, grid: Grid, exogenous: np.ndarray) -> GridEquilibrium:
    try:
        return accepted(compiled, sharpened(compiled, solve_cold(compiled, grid, exogenous)))
    except ParameterError as error:
        # This grid cannot see how far agents would go. One that is extended can, and raises with that advice.
        pilot = pilot_solution(compiled, exogenous)
        reach = Extrapolation(compiled, [pilot]).equilibrium().distribution.quantile(0.9999)
        raise ParameterError(f"{str(error).split('. Move')[0]}. Let the range reach {reach:.3g}.") from error


def _at_given_prices(
    compiled: CompiledEconomy, grid: Grid, exogenous: np.ndarray, prices: Mapping[str, ArrayLike]
) -> Extrapolation:
    primitives = compiled.primitives
    widths = [*primitives.price_widths.items(), *((each.name, 1) for each in primitives.solved)]
    check.require(set(dict(prices)) == set(dict(widths)), "prices", dict(prices), f"give exactly {list(dict(widths))}")
    vector = np.concatenate([np.zeros(0), *(check.array(name, prices[name]) * np.ones(n) for name, n in widths)])

    def on(grid: Grid) -> GridEquilibrium | None:
        with np.errstate(all="ignore"):
            return respond(compiled, grid, exogenous, vector)

    result = sharpened(compiled, on(grid), on)
    for d, (state, axis) in enumerate(zip(primitives.states, grid.axes)):
        if result is None or state.upper != "open" or grid.marginal(result.mass, d)[-1] < AT_THE_END:
            continue
        longer = [np.linspace(axis[0], axis[0] + k * np.ptp(axis), k * (len(axis) - 1) + 1) for k in (4, 8)]
        others = [on(make_grid(compiled, [*grid.axes[:d], each, *grid.axes[d + 1 :]])) for each in longer]
        means = [np.nan if each is None else each.mass @ each.grid.x[:, d] - axis[0] for each in (result, *others)]
        if means[2] > 1.25 * means[1]:
            raise ParameterError(
                f"prices={dict(prices)}: there is no stationary distribution, as mean {state.name} grows with "
                f"{state.name}_max. That happens when the return to saving reaches rho={primitives.rho:g}. "
                "Give a lower one."
            )
        if means[2] > 1.01 * means[0]:
            shown = f"{state.name}_max={state.high:g} lowers mean {state.name} by {1 - means[0] / means[2]:.0%}"
            doubt(ParameterError(f"{shown} at these prices. Raise it."), ExtrapolationWarning)
    return Extrapolation(compiled, [accepted(compiled, result)])
