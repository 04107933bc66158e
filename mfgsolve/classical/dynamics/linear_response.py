"""The first-order response to a shock."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from mfgsolve.classical.dynamics.basis import CYCLES, Basis, spanning_rates
from mfgsolve.classical.dynamics.determinacy import require_unique
from mfgsolve.classical.dynamics.jacobians import SmoothLinearisation
from mfgsolve.classical.dynamics.linear_agents import LinearAgents, Reaction
from mfgsolve.classical.dynamics.linear_results import Expansion, LinearBehaviour, Moved, Named, Reader
from mfgsolve.classical.dynamics.stop_slopes import counting_stops
from mfgsolve.classical.economy_checks import check_primitives
from mfgsolve.classical.exposure_checks import refuse_exposure
from mfgsolve.classical.stationary.extrapolation import Extrapolation
from mfgsolve.classical.stationary.grid_choice import can_refine, is_cheap
from mfgsolve.classical.stationary.market_clearing import GridEquilibrium
from mfgsolve.classical.stationary.solver import StationarySolver
from mfgsolve.economies.base import Economy
from mfgsolve.equations.linear_shocks import linear_shocks
from mfgsolve.equations.queries import exogenous_values
from mfgsolve.equations.shocks import ShockProcess
from mfgsolve.equations.stops import hazard_places
from mfgsolve.grids.grid import richardson
from mfgsolve.grids.paths import Response
from mfgsolve.support import validation as check
from mfgsolve.support.doubts import doubt
from mfgsolve.support.errors import ConvergenceError
from mfgsolve.support.memory import require_memory
from mfgsolve.support.runtime import solver_settings

#: The grids of a response, as a share of those of a stationary equilibrium. Two controlled states need finer ones: on
#: coarse grids their agents stand still too often, and the error is several times its estimate.
RESOLUTION = (0.3, 0.9)
#: With more coefficients of unknowns than this, as with a mass for each of many locations, no Jacobian is formed, and
#: the equations are solved by iteration to this relative error.
MOST_ROWS, SOLVED = 2500, 1e-9
#: The estimated error, as a share of a result's peak, above which a response is refused.
LARGEST_ERROR = 0.05
#: The grids are doubled while their error is above this share, if the next has at most so many nodes. Any that can be
#: afforded is tried before a response is refused.
WANTED_ERROR, CHEAP_NODES = 4e-3, 16_000
#: Beyond so many nodes on an axis, rounding spoils the derivatives. Beyond so many in all, a grid takes minutes.
LONGEST_AXIS, MOST_NODES = 4000, 200_000
#: The numbers in memory for each node: its factors at each rate, and its coefficients.
NUMBERS = 2000
#: With two controlled states, more grids are tried above this share.
WANTED_OF_TWO = 0.02
#: Below this error, finer grids that disagree more do so by rounding, and are not used.
NOISY = 1e-2
#: The basis in time grows while its error is above this share.
WANTED_IN_TIME = 3e-4
#: A result that counts stops is judged against at least this share of its level, times the mass that moves.
GROSS = 0.25


def _limit(expansions: Sequence[Expansion]) -> Named:
    """Return the limit of the results on finer and finer grids."""
    cells = [each.at.grid.shape[0] - 1 for each in expansions]
    return {name: richardson([each.paths[name] for each in expansions], cells) for name in expansions[0].paths}


def _hazards(at: GridEquilibrium) -> np.ndarray:
    return at.dynamics.control[0][:, hazard_places(len(at.grid.edges), len(at.grid.axes))]


def fastest_rate(at: GridEquilibrium, shocks: ShockProcess) -> float:
    """Return the fastest rate at which a shock decays, or at which the shares of the discrete states settle."""
    shares = at.mass @ at.grid.indicator
    leaving = (at.mass * at.dynamics.rates[0].sum(-1)) @ at.grid.indicator / np.maximum(shares, 1e-3)
    return max(shocks.fastest, float(np.sort(leaving)[-2:].sum()), float(np.sum(at.mass @ _hazards(at))))


def response_rates(at: GridEquilibrium, shocks: ShockProcess, slowest: float) -> np.ndarray:
    """Return the rates of a basis. Agents near a threshold stop all but at once when it moves."""
    return spanning_rates(slowest, _hazards(at).max(initial=fastest_rate(at, shocks)))


def _equilibrium(agents: LinearAgents, basis: Basis, inputs: np.ndarray, first: np.ndarray) -> Reaction:
    """Fill in the unknowns among the inputs, given their `first` levels if they are stocks, and return the reaction."""
    linear, unknowns = agents.linear, agents.linear.unknowns
    columns, size = unknowns.columns, basis.size * len(unknowns.rows)
    if not size:
        return agents.react(basis, linear.loadings, inputs)

    def gaps(path: np.ndarray) -> np.ndarray:
        reaction = agents.react(basis, linear.loadings, path)
        own = reaction.masses @ linear.gaps_by_mass.T + reaction.values @ linear.gaps_by_value.T
        moved = path[:, columns]
        drifts = unknowns.forward * (basis.motion.T @ moved) - unknowns.stock * (basis.motion @ moved)
        drifts += (unknowns.forward | unknowns.stock) * basis.growth * moved
        return (own + path @ linear.gaps_by_input.T - drifts) / unknowns.gap_scale

    def effect(scaled: np.ndarray) -> np.ndarray:
        path = np.zeros_like(inputs)
        path[:, columns] = scaled.reshape(basis.size, -1) * unknowns.scale
        return gaps(path).ravel()

    right = -(gaps(inputs) + np.outer(basis.first, unknowns.stock * first / unknowns.gap_scale)).ravel()
    if size <= MOST_ROWS or (unknowns.forward | unknowns.stock).any():
        matrix = agents.jacobian(basis, linear.loadings.of(columns), linear.gaps_by_mass, linear.gaps_by_control)
        matrix -= basis.drifts(unknowns.forward, unknowns.stock)
        matrix[np.arange(basis.size), :, np.arange(basis.size)] += linear.direct[:, columns]
        matrix *= unknowns.scale / unknowns.gap_scale[:, None, None]
        scaled = np.linalg.solve(matrix.reshape(size, size), right)
    else:
        scaled, failed = gmres(
            LinearOperator((size, size), effect, dtype=float), right, rtol=SOLVED, restart=300, maxiter=3
        )
        if failed:
            raise ConvergenceError("The linear response did not converge. Let prices read fewer moments.")
    inputs[:, columns] = scaled.reshape(basis.size, len(columns)) * unknowns.scale
    return agents.react(basis, linear.loadings, inputs)


class Responder:
    """The response to a jump in the exogenous vector at the even dates t, on as fine grids as it takes."""

    def __init__(
        self, solver: StationarySolver, stationary: Extrapolation, direction: np.ndarray, t: np.ndarray
    ) -> None:
        self.compiled, self.solver, self.direction, self.t = solver.compiled, solver, direction, t
        #: The stationary equilibria, by how often the first grid was doubled.
        self.levels = dict(enumerate(stationary.nested))
        if stationary.coarser is not None:
            self.levels[-1] = stationary.coarser.nested[0]
        process, primitives = ShockProcess(self.compiled.primitives), self.compiled.primitives
        self.shocks = linear_shocks(primitives.shocks, *process.slopes(stationary.exogenous))
        self.speed, self.cycles = fastest_rate(self.levels[0], process), CYCLES[0]
        self.rates = response_rates(self.levels[0], process, min(process.lingering, 1 / t[-1]))
        self.flows, self.least = counting_stops(self.compiled, self.levels[0]), dict[str, float]()

    def _largest_gap(self, run: Named, other: Named) -> float:
        """Return the largest gap in any result, as a share of its peak."""
        peaks = {name: max(np.abs(each).max(), self.least.get(name, 0)) for name, each in run.items()}
        gaps = [np.abs(run[name] - other[name]).max() / peak for name, peak in peaks.items() if peak]
        return float(np.max(gaps, initial=0))

    def _gross(self, at: GridEquilibrium, basis: Basis, reaction: Reaction) -> dict[str, float]:
        """Return a size for the response of each result that counts stops. More at one threshold and fewer at another
        may leave nothing of it.
        """
        moved = np.abs(basis.at(self.t[1], len(self.t)) @ reaction.masses).sum(-1).max()
        levels = self.compiled.results(at.agents, at.mass[None], at.dynamics.control)
        return {name: GROSS * moved * np.abs(levels[name]).max() for name in self.flows}

    def _results(self, moved: Moved) -> Named:
        primitives = self.compiled.primitives
        levels = moved.agents.exogenous[:, 0, primitives.stock_slice]
        stocks = {stock.name: levels[:, [i]] for i, stock in enumerate(primitives.stocks)}
        return stocks | self.compiled.results(moved.agents, moved.mass, moved.control)

    def _on(self, level: int) -> Expansion:
        """Return the response on one grid, in a basis that is large enough."""
        if level not in self.levels:
            near = self.levels[level - np.sign(level)]
            self.levels[level] = self.solver.on(near.grid.refined() if level > 0 else near.grid.coarsened(), near)
        at, shocks = self.levels[level], self.shocks
        linear = SmoothLinearisation(self.compiled, at)
        if not level:
            require_unique(linear, self.speed)
        agents, size, count = LinearAgents(linear), len(at.assumed), len(shocks.reads)
        jump = np.append(np.zeros(size), self.direction)
        for self.cycles in CYCLES[CYCLES.index(self.cycles) :]:  # noqa: B020
            basis = Basis(self.rates, self.cycles, self.rates[-1])
            inputs = np.zeros((basis.size, len(jump)))
            inputs[:, size : size + count] = (
                basis.decaying(shocks.motion, shocks.starts @ self.direction[:count]) @ shocks.reads.T
            )
            reaction = _equilibrium(agents, basis, inputs, jump[linear.unknowns.columns])
            reader = Reader(linear, basis, self.direction)
            coefficients = reader.read(self._results, reader.seen(inputs), reaction, linear.loadings, inputs)
            if self.flows and not level:
                self.least = self._gross(at, basis, reaction)
            paths = basis.dated(coefficients, self.t, self.flows)
            kept = np.arange(basis.size)[:, None] < basis.tail.start
            shorter = basis.dated({name: kept * each for name, each in coefficients.items()}, self.t, self.flows)
            if (error := self._largest_gap(paths, shorter)) < WANTED_IN_TIME:
                break
        return Expansion(at, basis, inputs, paths, error)

    def _with_one_control(self, pair: list[Expansion]) -> tuple[list[Expansion], float]:
        """Return the two grids whose limit is best, and its error.

        Where mass stands still, a grid's error is erratic. Only the gap between two extrapolations shows that.
        """
        error = self._largest_gap(_limit(pair), _limit([self._on(-1), pair[0]]))
        for level in itertools.count(2):
            grid = pair[1].at.grid
            wanted = WANTED_ERROR if is_cheap(grid, CHEAP_NODES) else LARGEST_ERROR
            affordable = 2 * grid.shape[0] <= LONGEST_AXIS and is_cheap(grid, MOST_NODES) and can_refine(grid, NUMBERS)
            if error < wanted or not affordable:
                break
            closer = [pair[1], self._on(level)]
            if (gap := self._largest_gap(_limit(closer), _limit(pair))) > error and error < NOISY:
                break
            pair, error = closer, gap
        return pair, error

    def _with_two_controls(self, pair: list[Expansion]) -> tuple[list[Expansion], float]:
        """Return the same where no finer grid can be afforded.

        A price of one account has a large error that falls smoothly, and two coarser grids remove more of its terms.
        Agents who stand still spoil that order, which the gap between the limits of three grids shows.
        """
        gap = self._largest_gap(_limit(pair), pair[0].paths)
        if (error := max(gap / 4, 2 * gap**2)) > WANTED_OF_TWO:
            with contextlib.suppress(ConvergenceError):
                four = [self._on(-1), *pair]
                four.insert(0, self._on(-2))
                # A third-order error would be a seventh of this gap, but on such grids it falls only about twofold.
                if (gap := self._largest_gap(_limit(four[1:]), _limit(four[:3]))) < error:
                    return four, gap
        return pair, error

    def advice(self, dt: float) -> str:
        """Return what may make a response converge."""
        if self.flows:
            return f"Stops come in a burst after a shock, and are counted over each step. Try dt={5 * dt:g}."
        return "Bring the states' ranges closer to where agents are."

    def response(self) -> Response:
        """Return the response, extrapolated in the states."""
        used, error = [self._on(0)], 0.0
        if 1 in self.levels:
            two = len(self.compiled.structure.controlled) > 1
            used, error = (self._with_two_controls if two else self._with_one_control)([*used, self._on(1)])
        last, agents = used[-1], LinearBehaviour(self.compiled, used, self.direction, self.t)
        exogenous = last.basis.at(self.t[1], len(self.t)) @ last.inputs[:, len(last.at.assumed) :]
        error += max(each.error for each in used)
        primitives = self.compiled.primitives
        return Response(primitives, self.t, exogenous, _limit(used), agents.grid, agents.policy, error, agents)


@solver_settings
def linear_response(
    economy: Economy,
    shock: str | Mapping[str, float] | None = None,
    horizon: float = 30.0,
    *,
    dt: float = 0.05,
    resolution: float = 1.0,
) -> Response:
    """Return the derivative of every result, and of the policy, in the size of a shock, without a network.

    The economy starts at its stationary equilibrium. The shock jumps at t = 0, and then follows its expected path.

    Parameters
    ----------
    shock
        The name of a shock or a stock, or a dict of the sizes of several. It may be left out if there is only one.
    horizon, dt
        The dates of the result, which does not depend on them: it is solved for all t >= 0 at once. Only
        results that count stops are means over the step that begins at each date.
    resolution
        Multiplies the nodes of the grids.

    Returns
    -------
    Response
        Derivatives by name at the times `t`, and their estimated `error`.

    Raises
    ------
    EconomyError
        If the linear solution is not unique, or does not exist.

    Examples
    --------
    >>> response = mfg.linear_response(mfg.KrusellSmith(), horizon=10)
    >>> print(f"{response['K'].max():.2f}")
    1.97
    """
    compiled = check_primitives(economy)
    primitives, dt = compiled.primitives, check.positive("dt", dt)
    dates = np.ceil(check.positive("horizon", horizon) / dt - 1e-9) + 1
    if shock is None:
        only = primitives.moving[:1] if len(primitives.shocks) <= 1 else []
        check.require(only, "shock", shock, f"name one of {primitives.moving}")
        shock = only[0]
    fix = f"name one of {primitives.moving}; the response is a derivative, so multiply it by the size"
    check.require(isinstance(shock, str | Mapping), "shock", shock, fix)
    direction = exogenous_values(
        primitives, {shock: 1.0} if isinstance(shock, str) else shock, 0 * primitives.centre, "shock"
    )
    refuse_exposure(compiled, "linear_response", direction)
    check.require(direction.any(), "shock", shock, "give a size that is not zero")
    check.require(check.positive("resolution", resolution) >= 0.25, "resolution", resolution, "give at least 0.25")
    solver = StationarySolver(compiled, primitives.centre)
    stationary = solver.verified(RESOLUTION[len(compiled.structure.controlled) > 1] * resolution, cheap_nodes=0)
    require_memory({f"horizon={horizon} with dt={dt}": 4.0 * dates * NUMBERS}, "Raise dt.")
    responder = Responder(solver, stationary, direction, dt * np.arange(max(dates, 2)))
    response = responder.response()
    if not response.error < LARGEST_ERROR:
        message = (
            f"The linear response did not converge: its estimated error is {response.error:.1%} of the peak, on the "
            f"finest grids that can be afforded. {responder.advice(dt)}"
        )
        doubt(ConvergenceError(message))
    return response
