"""The first-order response to a shock."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
from scipy.interpolate import CubicSpline

from mfgsolve.classical.dynamics.determinacy import require_unique
from mfgsolve.classical.dynamics.jacobians import Linearisation
from mfgsolve.classical.dynamics.sequence_space import MOST_UNKNOWNS, LinearPath, SequenceSpace
from mfgsolve.classical.dynamics.transition import dated_results
from mfgsolve.classical.economy_checks import check_primitives
from mfgsolve.classical.stationary.extrapolation import Extrapolation
from mfgsolve.classical.stationary.market_clearing import GridEquilibrium
from mfgsolve.classical.stationary.solver import StationarySolver
from mfgsolve.economies.base import Economy
from mfgsolve.equations.queries import exogenous_values
from mfgsolve.equations.shocks import ShockProcess
from mfgsolve.grids.results import Response
from mfgsolve.support import validation as check
from mfgsolve.support.errors import ConvergenceError
from mfgsolve.support.memory import require_memory
from mfgsolve.support.runtime import solver_settings

#: The grids of a response, as a share of those of a stationary equilibrium. Two controlled states need finer ones: on
#: coarse grids their agents stand still too often, and the error is several times its estimate.
RESOLUTION = (0.3, 0.9)
#: The longest of the three time steps, over the time in which the fastest shock or switch plays out.
LONGEST_STEP = 0.4
#: The largest Jacobian. Longer horizons take longer steps.
MOST_ROWS = 4400
#: Halving the steps in time twice cancels their errors of first and second order, with these weights.
IN_TIME = (1 / 3, -2.0, 8 / 3)
#: The estimated error, as a share of a result's peak, above which a response is refused.
LARGEST_ERROR = 0.05
#: With one continuous state, the grids are doubled while their error is above this share. Beyond so many nodes,
#: rounding spoils the derivatives.
WANTED_ERROR, MOST_NODES = 2e-3, 4000
#: The steps in time are halved while their error is above this share, and the Jacobian has room.
WANTED_IN_TIME = 5e-3
#: Below the first, a result moves by rounding alone if it does by less than the second share of its level.
TINY, ROUNDING = 1e-7, 1e-12
#: The path of each result's response, and under "" that of the policy.
Run = dict[str, np.ndarray]


def _limit(coarse: Run, fine: Run) -> Run:
    """Return the limit of two runs whose error halves from the first to the second."""
    return {name: 2 * fine[name] - each for name, each in coarse.items()}


def _largest_gap(run: Run, other: Run) -> float:
    """Return the largest gap in any result, as a share of its peak."""
    peaks = {name: np.abs(each).max() for name, each in run.items() if name}
    return float(
        np.max([np.abs(run[name] - other[name]).max() / peak for name, peak in peaks.items() if peak], initial=0)
    )


def _in_time(runs: list[Run]) -> tuple[Run, float]:
    """Return the limit of three runs whose steps halve, and its error, which is bounded by what the third adds."""
    limit = {name: np.tensordot(IN_TIME, np.array([run[name] for run in runs]), 1) for name in runs[0]}
    return limit, _largest_gap(limit, _limit(runs[1], runs[2])) / 2


def fastest_rate(at: GridEquilibrium, shocks: ShockProcess) -> float:
    """Return the fastest rate at which a shock decays, or at which the shares of the discrete states settle."""
    shares = at.mass @ at.grid.indicator
    leaving = (at.mass * at.dynamics.rates[0].sum(-1)) @ at.grid.indicator / np.maximum(shares, 1e-3)
    return max(shocks.fastest, float(np.sort(leaving)[-2:].sum()))


def shock_path(shocks: ShockProcess, centre: np.ndarray, direction: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return the derivative of the exogenous vector's path [date, entry] in the size of a jump at the start."""
    size = 1e-6 / np.abs(direction).max()
    path = shocks.decay(centre + size * np.array([direction, 0 * direction]), steps)[0]
    return (path[:, 0] - path[:, 1]) / size


class Responder:
    """Responses on the grids of a stationary equilibrium, and on finer ones where those disagree.

    `linear` has each grid's linearisation, by how often the first grid was doubled.
    """

    def __init__(self, solver: StationarySolver, stationary: Extrapolation) -> None:
        compiled = self.compiled = solver.compiled
        self.solver, self.shocks = solver, ShockProcess(compiled.primitives)
        self.linear = {level: Linearisation(compiled, each) for level, each in enumerate(stationary.nested)}
        if len(stationary.grid.axes) == 1 and stationary.coarser is not None:
            self.linear[-1] = Linearisation(compiled, stationary.coarser.nested[0])
        self.rate = fastest_rate(stationary.nested[0], self.shocks)
        self._spaces: dict[tuple[int, float, int], SequenceSpace] = {}

    def window(self, horizon: float) -> float:
        """Return the time that must be solved for, so that its end does not disturb a horizon."""
        return horizon + max(2 / self.compiled.primitives.rho, 3 / self.shocks.slowest)

    def path(self, direction: np.ndarray, step: float, count: int, grid: int = 0) -> LinearPath:
        """Return the linear path after a jump in the exogenous vector, on one grid and with one length of step."""
        if grid not in self.linear:
            coarser = self.linear[grid - 1].at
            self.linear[grid] = Linearisation(self.compiled, self.solver.on(coarser.grid.refined(), coarser))
        linear, key = self.linear[grid], (grid, step, count)
        self._spaces[key] = self._spaces.get(key) or SequenceSpace(linear, step, count)
        exogenous = shock_path(self.shocks, linear.at.exogenous, direction, np.full(count - 1, step))
        return self._spaces[key].solve(exogenous)

    def _read(self, direction: np.ndarray, step: float, count: int, grid: int, t: np.ndarray) -> Run:
        """Return the response of each result, and under "" of the policy on the first grid, at the times t."""
        path = self.path(direction, step, count, grid)
        linear, compiled = self.linear[grid], self.compiled
        at = linear.at
        kept = min(int(t[-1] / step) + 4, count)
        size = len(linear.at.assumed)
        inputs, values, masses = (part[:kept] for part in path)
        stocks = compiled.primitives.stock_slice
        exogenous = inputs[:, size:].copy()
        exogenous[:, stocks] = np.vstack([direction[stocks], exogenous[:-1, stocks]])
        control = (linear.control_by_value @ values.T).T + inputs @ linear.control_by_input.T
        small = 1e-5 / np.max(
            np.abs(direction[: len(compiled.primitives.moving)]) / np.ptp(compiled.primitives.bounds(), axis=0)
        )

        def levels(move: float) -> dict[str, np.ndarray]:
            upwind = at.dynamics.control + move * control.reshape(kept, at.grid.size, -1)
            moved = (at.exogenous + move * exogenous, at.assumed + move * inputs[:, :size], at.mass + move * masses)
            results, agents = dated_results(compiled, at.grid, *moved, upwind)
            results = {s.name: moved[0][:, stocks][:, [i]] for i, s in enumerate(compiled.primitives.stocks)} | results
            value = at.plan.value + move * values
            if grid < 0:
                return results
            if at.grid.axes:
                policy = compiled.centred(at.grid, agents, value, upwind).reshape(kept, *at.grid.shape, -1)
                return {**results, "": policy[:, *[slice(None, None, 2**grid)] * len(at.grid.axes)]}
            return {**results, "": compiled.events(agents, at.grid.by_state(value)).rates}

        with np.errstate(all="ignore"):
            up, down = levels(small), levels(-small)
        changes = {name: np.nan_to_num(up[name] - down[name]) / (2 * small) for name in up}
        # A result that does not respond is left with the rounding error of its level, or of its terms.
        sizes = {name: at.mass @ np.abs(at.grid.x).sum(-1) * (np.abs(each).max() < TINY) for name, each in up.items()}
        changes = {
            name: each * (np.abs(each).max() * small > ROUNDING * max(np.abs(up[name]).max(), sizes.get(name, 0)))
            for name, each in changes.items()
        }
        return {name: CubicSpline(step * np.arange(kept), each)(t) for name, each in changes.items()}

    def _in_state(self, first: Run, read: Callable[[int], Run]) -> tuple[Run, float]:
        """Return what extrapolation in the states adds to a run on the first grid, and its estimated error.

        Where mass stands still, a grid's error is erratic. Only the gap between two extrapolations shows that.
        """
        if 1 not in self.linear:
            return {name: 0 * each for name, each in first.items()}, 0.0
        coarse, fine = first, read(1)
        limit = _limit(coarse, fine)
        if -1 not in self.linear:
            error = _largest_gap(limit, first) ** 2
        else:
            error = _largest_gap(limit, _limit(read(-1), first)) / 2
            for level in range(2, 1 + int(np.log2(MOST_NODES / self.linear[0].grid.shape[0]))):
                if error < WANTED_ERROR:
                    break
                coarse, fine = fine, read(level)
                earlier, limit = limit, _limit(coarse, fine)
                error = _largest_gap(limit, earlier) / 2
        return {name: limit[name] - first[name] for name in first}, error

    def response(self, direction: np.ndarray, t: np.ndarray) -> Response:
        """Return the response to a jump in the exogenous vector at the times t, extrapolated in time and state."""
        window = self.window(t[-1])
        unknowns = len(self.linear[0].unknowns.rows)
        most = MOST_ROWS // (4 * (max(unknowns, 1) if unknowns <= MOST_UNKNOWNS else 4))
        count = int(np.clip(np.ceil(window * self.rate / LONGEST_STEP), 20, most))
        runs = [self._read(direction, window / count / k, count * k, 0, t) for k in (1, 2, 4)]
        added, error = self._in_state(runs[0], lambda grid: self._read(direction, window / count, count, grid, t))
        while _in_time(runs)[1] > WANTED_IN_TIME and (count := 2 * count) <= most:
            runs = [*runs[1:], self._read(direction, window / count / 4, count * 4, 0, t)]
        in_time, more = _in_time(runs)

        results = {name: in_time[name] + added[name] for name in in_time}
        policy, primitives, at = results.pop(""), self.compiled.primitives, self.linear[0].at
        exogenous = shock_path(self.shocks, at.exogenous, direction, np.diff(t))
        policy = policy.reshape(len(t), at.grid.size, -1)
        return Response(primitives, t, exogenous, results, at.grid, policy, error + more)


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
        The dates of the result. The solver chooses its own steps.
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
    check.require(direction.any(), "shock", shock, "give a size that is not zero")
    check.require(check.positive("resolution", resolution) >= 0.25, "resolution", resolution, "give at least 0.25")
    solver = StationarySolver(compiled, primitives.centre)
    stationary = solver.verified(RESOLUTION[len(compiled.structure.controlled) > 1] * resolution)
    require_memory({f"horizon={horizon} with dt={dt}": 10.0 * dates * stationary.grid.size}, "Raise dt.")
    responder = Responder(solver, stationary)
    require_unique(responder.linear[0], responder.rate)
    response = responder.response(direction, dt * np.arange(dates))
    if not response.error < LARGEST_ERROR:
        raise ConvergenceError(
            f"The linear response did not converge: its estimated error is {response.error:.1%} of the peak. Shorten "
            f"horizon={horizon:g}, or raise resolution={resolution:g}."
        )
    return response
