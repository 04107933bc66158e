"""How far aggregate risk moves an economy at rest, to first order in its variance.

A shock z with the volatility sigma adds sigma^2 V_zz / 2 to the payoff, and the same term to the expected drift of
each forward-looking variable. V_zz is a second difference of the values at the start of perfect-foresight paths. A
regime adds its rates times the changes in those values, expanded to second order in the size of its jumps.
It is read at its mean, where it varies less than at its values, so agents expect that term to grow.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mfgsolve.classical.dynamics.course import HORIZONS
from mfgsolve.classical.dynamics.determinacy import require_unique
from mfgsolve.classical.dynamics.disturbances import Deviation, Disturbance, DisturbedPath
from mfgsolve.classical.dynamics.jacobians import Linearisation
from mfgsolve.classical.dynamics.linear_response import fastest_rate
from mfgsolve.classical.dynamics.transition import Transition
from mfgsolve.classical.economy_checks import check_primitives
from mfgsolve.classical.exposure_checks import refuse_exposure
from mfgsolve.classical.stationary.grid_choice import can_refine
from mfgsolve.classical.stationary.market_clearing import stock_volatility
from mfgsolve.classical.stationary.solver import StationarySolver
from mfgsolve.economies.base import Economy
from mfgsolve.equations.shocks import ShockProcess, arrival_rates, growing_steps, neighbours
from mfgsolve.grids.grid import richardson
from mfgsolve.grids.results import Shift
from mfgsolve.support import validation as check
from mfgsolve.support.doubts import doubt
from mfgsolve.support.errors import ConvergenceError
from mfgsolve.support.runtime import solver_settings

#: The grids, as a share of those of a stationary equilibrium, with one controlled state and with two. A node at which
#: agents stand still adds an error that no extrapolation removes, so the first is finer than that of a linear response.
RESOLUTION = (0.6, 0.9)
#: The first step of a path, over the time in which the fastest shock or switch plays out, and the steps' growth.
FIRST_STEP, GROWTH = 0.1, 1.15
#: A diffusion jumps by its standard deviation, and by no more than the first share of its trained half range. One that
#: has no deviation jumps by the second.
LARGEST_JUMP, USUAL_JUMP = 0.25, 0.1
#: A jump that moves values by less than this share of their spread is made larger, as second differences need digits.
FAINT = 3e-4
#: A value's curvature jumps at a threshold, so the jump that measures it is smaller by this factor.
WITH_STOPS = 0.01
#: A regime's jumps are scaled down to this share.
SCALED = 0.25
#: The expansion is tested on jumps of so many standard deviations. Their error is `FAR`^2 / 3 times a normal shock's.
FAR = 3.4
#: The tolerance of the paths, as a share of a transition's. Second differences need more digits.
PRECISION = 0.01
#: The estimated relative error up to which the expansion is reliable, and the relative shift that counts as none.
RELIABLE, NO_SHIFT = 0.05, 1e-5
#: The effects on two grids may differ by this share. With one continuous state, they are doubled so often to get there.
ERRATIC, REFINEMENTS = 0.25, 2
#: The numbers that a path holds for each node and each step of a grid half as fine.
NUMBERS = 30
#: A jump is too large for an expansion once it changes marginal values by this share.
LARGE = 0.1
#: An effect below this share of the results may be lost in the errors of second differences.
FAINT = 1e-4


class Move(NamedTuple):
    """A jump in the exogenous vector, of which the share `size` is followed, and its weight in the risk term."""

    jump: np.ndarray
    size: float
    weight: float


class Source(NamedTuple):
    """One shock or stock: the moves of its expansion, those that test it, and how much their gap counts.

    A regime has an `outlook`: its expected variance at each date, over the present one.
    """

    name: str
    moves: list[Move]
    tests: list[Move]
    counts: float
    outlook: np.ndarray | None = None


class Impact(NamedTuple):
    """The first step of a path: the changes in the values and in the unknowns, and the marginal values."""

    values: np.ndarray
    unknowns: np.ndarray
    slopes: np.ndarray


class Risk:
    """The effect of risk on one grid. `pieces` divides the steps in time, and `growth` makes them grow.

    The jumps are as large as those of any other effect that it is `like`.
    """

    def __init__(
        self, linear: Linearisation, pieces: int = 1, growth: float = GROWTH, like: Risk | None = None
    ) -> None:
        self.linear, self.at, self.primitives = linear, linear.at, linear.compiled.primitives
        self.shocks, self.pieces, self.growth = ShockProcess(self.primitives), pieces, growth
        self.permanent = DisturbedPath.permanent(linear)
        horizon = HORIZONS / self.shocks.lingering
        steps = growing_steps(FIRST_STEP / fastest_rate(self.at, self.shocks), np.inf, horizon, growth)
        self.steps = np.repeat(steps / pieces, pieces)
        self._impacts: dict[bytes, Impact] = {}
        self._sizes: dict[str, float] = like._sizes if like else {}
        self.sources = self._sources()
        self._shifts = [self._shift(each, each.moves) for each in self.sources]

    def _sources(self) -> list[Source]:
        centre, found = self.at.exogenous, []
        _, volatility, reversion = (part[0] for part in self.shocks.local(centre[None]))
        stocks = stock_volatility(self.linear.compiled, self.at.snapshot)
        halves = np.ptp(self.primitives.bounds(), axis=0) / 2
        for i, (name, sigma, half) in enumerate(zip(self.primitives.moving, np.append(volatility, stocks), halves)):
            unit = np.eye(len(centre))[i]
            if i in self.shocks.chains:
                values, chain = self.shocks.chains[i]
                rates = neighbours(values, centre[i]) @ arrival_rates(chain)
                jumps = list(zip((values - centre[i])[:, None] * unit, rates))
                sizes = (SCALED, -SCALED)
                moves = [Move(jump, size, rate * (size + 1) / (2 * size**2)) for jump, rate in jumps for size in sizes]
                tests = [Move(jump, 1.0, rate) for jump, rate in jumps]
                found.append(Source(name, moves, tests, 1.0, self._outlook(values - centre[i], chain, rates)))
            elif sigma:
                reverts = i < len(reversion) and reversion[i] > 0
                spread = abs(sigma) / np.sqrt(2 * reversion[i]) if reverts else USUAL_JUMP * half
                if name not in self._sizes:
                    self._sizes[name] = self._visible(unit, min(spread, LARGEST_JUMP * half), USUAL_JUMP * half)
                near = self._sizes[name] * (WITH_STOPS if self.primitives.stops else 1)
                far = min(FAR * spread, half)
                moves, tests = (
                    [Move(side * size * unit, 1.0, sigma**2 / (2 * size**2)) for side in (1, -1)]
                    for size in (near, far)
                )
                found.append(Source(name, moves, tests if far > near else [], 3 / FAR**2))
        return found

    def _visible(self, unit: np.ndarray, size: float, most: float) -> float:
        """Return the size of a jump, raised towards `most` if it is too faint."""
        if size >= most:
            return size
        mass, value = self.at.mass, self.at.plan.value[0]
        change = self._impact(Move(size * unit, 1.0, 0.0)).values
        effect = mass @ np.abs(change) / (mass @ np.abs(value - mass @ value))
        return float(np.clip(size * FAINT / (effect + 1e-300), size, most))

    def _outlook(self, values: np.ndarray, chain: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """Return the `outlook` of a regime that is at zero, and leaves for its values at these rates."""
        generator = np.block([[-rates.sum(), rates], [np.zeros((len(values), 1)), chain]])
        levels, times = np.append(0, values), np.append(0, np.cumsum(self.steps))
        variances = np.sum(generator * np.subtract.outer(levels, levels) ** 2, 1)
        return linalg.expm(times[:, None, None] * generator)[:, 0] @ variances / (variances[0] or 1.0)

    @cached_property
    def _passing(self) -> DisturbedPath:
        return DisturbedPath([self.linear] * len(self.steps), self.steps)

    def _impact(self, move: Move) -> Impact:
        """Return how the perfect-foresight path after a move begins."""
        centre, key = self.at.exogenous, np.append(move.jump + 0.0, move.size).tobytes()
        if key in self._impacts:
            return self._impacts[key]
        starts = centre + np.array([move.jump, 0 * move.jump])
        jumped, calm = np.moveaxis(self.shocks.decay(starts, self.steps).dates, 1, 0)
        exogenous = centre + move.size * (jumped - calm)[:-1]
        path = Transition(self.linear.compiled, self.at, exogenous[:, : self.shocks.count], self.steps)
        path.solve(self.linear, self.at.mass, exogenous[0, self.primitives.stock_slice], precision=PRECISION)
        plan, unknowns = path.foresight.plan, path.inputs[0, self.linear.unknowns.columns] - path.last
        self._impacts[key] = Impact(plan.value[0] - self.at.plan.value[0], unknowns, plan.slope[0].copy())
        return self._impacts[key]

    def _shift(self, source: Source, moves: list[Move]) -> Deviation:
        """Return the shift at rest that the weighted values at the start of the moves' paths cause."""
        at, unknowns = self.at, self.linear.unknowns
        flow, drifts = np.zeros(at.grid.size), np.zeros(len(unknowns.rows))
        for move, impact in zip(moves, map(self._impact, moves)):
            flow += move.weight * impact.values
            drifts += move.weight * unknowns.forward * impact.unknowns
        added = Disturbance(flow[None], 0 * flow[None], -drifts[None])
        lasting = self.permanent.solve(added)
        if source.outlook is None:
            return lasting
        # Each moment at rest puts off the expected rise. The shift is the sum of the responses to all those surprises.
        news = -np.diff(source.outlook) / self.steps
        passing = self._passing.solve(Disturbance(*(news[:, None] * part for part in added)))
        return Deviation(*(source.outlook[-1] * end + self.steps @ path for end, path in zip(lasting, passing)))

    def extrapolated(self) -> dict[str, np.ndarray]:
        """Return the `results` in the limit of short steps. A quick shock's are up to half as large again on the steps.

        It stays on its grid. With two accounts the gap to a coarser one is erratic, and often points away from a finer.
        """
        ours, halved = self.results(), Risk(self.linear, 2 * self.pieces, self.growth, like=self).results()
        return {name: richardson([ours[name], halved[name]]) for name in ours}

    def _total(self) -> Deviation:
        nothing = self._shift(Source("", [], [], 0.0), [])
        return Deviation(*(np.sum(parts, 0) for parts in zip(nothing, *self._shifts)))

    def results(self) -> dict[str, np.ndarray]:
        """Return the shift in each result, [entry]."""
        return {name: change[0] for name, change in self.permanent.results(self._total()).items()}

    def _relative(self, shift: Deviation) -> np.ndarray:
        """Return the shifts in the unknowns and in the means of the states, over their sizes."""
        grid, mass = self.at.grid, self.at.mass
        means = shift.masses[0] @ grid.x / (mass @ np.abs(grid.x) + 1e-3 * grid.spans)
        return np.concatenate([shift.unknowns[0] / self.linear.unknowns.scale, means, shift.masses[0] @ grid.indicator])

    def _moved(self, move: Move) -> float:
        """Return the mean relative change that a move makes in the marginal values that keep their sign."""
        signed = np.flatnonzero(self.linear.compiled.structure.signs)
        before, after = self.at.plan.slope[0][:, signed], self._impact(move).slopes[:, signed]
        return float(np.max(self.at.mass @ np.abs(after - before) / (self.at.mass @ np.abs(before)), initial=0))

    def unlike(self, other: Risk) -> str:
        """Return why the effect is unreliable, or nothing if that on another grid is near it.

        Between two accounts agents stand still in patches, whose edges make second differences erratic.
        """
        ours, theirs = (each._relative(each._total()) for each in (self, other))
        gap = np.abs(ours - theirs).max() / (np.abs(ours).max() + NO_SHIFT)
        return "" if gap < ERRATIC else f"two grids give effects that differ by {gap:.0%}"

    def doubt(self, negligible: float = NO_SHIFT) -> str:
        """Return why the expansion is unreliable, or nothing if jumps of a realistic size confirm it.

        An effect need not be known more closely than one whose relative size is `negligible`.
        """
        size = np.abs(self._relative(self._total())).max() + negligible
        for source, shift in zip(self.sources, self._shifts):
            if not source.tests:
                continue
            cause = f"{source.name} makes large jumps, or reaches a floor or another kink"
            try:
                tested = self._shift(source, source.tests)
            except ConvergenceError:
                return f"{cause}: after one of a realistic size, no perfect-foresight path was found"
            gap = np.abs(self._relative(tested) - self._relative(shift)).max()
            if source.outlook is not None and (moved := max(map(self._moved, source.tests))) > LARGE:
                return f"{cause}: one move changes agents' marginal values by {moved:.0%}"
            if not source.counts * gap / size < RELIABLE:
                if size + gap < FAINT:
                    cause = f"it is only {size:.0e} of the results, and lost in the grid's error"
                return f"{cause}: moves of a realistic size change the effect by {gap / size:.0%}"
        return ""


@solver_settings
def risk_effect(economy: Economy, *, resolution: float = 1.0) -> Shift:
    """Return how far aggregate risk moves each result at rest, to first order in its variance, without a network.

    It is the stochastic steady state less the stationary equilibrium. A floor that shocks reach, or a regime with large
    jumps, makes that expansion unreliable, and then it is refused.

    Parameters
    ----------
    resolution
        Multiplies the nodes of the grids.

    Returns
    -------
    Shift
        The shifts by name, in each result's own units. Its `reliable` is false for one that only `unchecked`
        lets through.

    Examples
    --------
    >>> effect = mfg.risk_effect(mfg.Huggett(sigma=0.02))
    >>> print(f"Precaution lowers the interest rate by {-1e4 * effect['r']:.0f} basis points.")
    Precaution lowers the interest rate by 6 basis points.
    """
    compiled = check_primitives(economy)
    refuse_exposure(compiled, "risk_effect")
    primitives = compiled.primitives
    check.require(check.positive("resolution", resolution) >= 0.25, "resolution", resolution, "give at least 0.25")
    share = RESOLUTION[len(compiled.structure.controlled) > 1]
    solver = StationarySolver(compiled, primitives.centre)
    stationary = solver.verified(share * resolution)
    linear = Linearisation(compiled, stationary.nested[0])
    require_unique(linear, fastest_rate(linear.at, ShockProcess(primitives)))
    # Halving the steps in time and state together halves the error.
    coarse = Risk(linear)
    finer = Risk(Linearisation(compiled, stationary.nested[-1]), pieces=2, like=coarse)
    cause = coarse.doubt()
    for _ in range(REFINEMENTS if len(stationary.grid.axes) == 1 else 0):
        if cause or not finer.unlike(coarse) or not can_refine(finer.at.grid, NUMBERS * len(finer.steps)):
            break
        rest = solver.on(finer.at.grid.refined(), finer.at)
        coarse, finer = finer, Risk(Linearisation(compiled, rest), 2 * finer.pieces, like=finer)
    if cause := cause or finer.unlike(coarse):
        advice = "Trust it for smaller shocks only" if primitives.stops else "Use solve for this economy"
        doubt(ConvergenceError(f"The first-order effect of risk is unreliable, as {cause}. {advice}."))
    rough, fine = coarse.results(), finer.results()
    results = {name: richardson([rough[name], fine[name]]) for name in fine}
    return Shift(primitives, results, stationary.grid, reliable=not cause)
