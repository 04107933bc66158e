"""The first-order response to a shock."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.interpolate import CubicSpline

from mfgsolve.classical.compiled_economy import CompiledEconomy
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
#: Below the first, a result moves by rounding alone if it does by less than the second share of its level.
TINY, ROUNDING = 1e-7, 1e-12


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
    """Responses on the two grids of a stationary equilibrium."""

    def __init__(self, compiled: CompiledEconomy, stationary: Extrapolation) -> None:
        self.compiled, self.shocks = compiled, ShockProcess(compiled.primitives)
        self.linear = [Linearisation(compiled, each) for each in stationary.nested]
        self.rate = fastest_rate(stationary.nested[0], self.shocks)
        self._spaces: dict[tuple[int, float, int], SequenceSpace] = {}

    def window(self, horizon: float) -> float:
        """Return the time that must be solved for, so that its end does not disturb a horizon."""
        return horizon + max(2 / self.compiled.primitives.rho, 3 / self.shocks.slowest)

    def path(self, direction: np.ndarray, step: float, count: int, grid: int = 0) -> LinearPath:
        """Return the linear path after a jump in the exogenous vector, on one grid and with one length of step."""
        linear, key = self.linear[grid], (grid, step, count)
        self._spaces[key] = self._spaces.get(key) or SequenceSpace(linear, step, count)
        exogenous = shock_path(self.shocks, linear.at.exogenous, direction, np.full(count - 1, step))
        return self._spaces[key].solve(exogenous)

    def _read(self, direction: np.ndarray, step: float, count: int, grid: int, t: np.ndarray) -> dict[str, np.ndarray]:
        """Return the response of each result, and under "" of the policy on the first grid, at the times t."""
        linear, path, compiled = self.linear[grid], self.path(direction, step, count, grid), self.compiled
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
            if at.grid.axes:
                policy = compiled.centred(at.grid, agents, value, upwind)
                return {
                    **results,
                    "": policy.reshape(kept, *at.grid.shape, -1)[
                        (slice(None), *[slice(None, None, 1 + grid)] * len(at.grid.axes))
                    ],
                }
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

    def response(self, direction: np.ndarray, t: np.ndarray) -> Response:
        """Return the response to a jump in the exogenous vector at the times t, extrapolated in time and state."""
        window = self.window(t[-1])
        unknowns = len(self.linear[0].unknowns.rows)
        most = MOST_ROWS // (4 * (max(unknowns, 1) if unknowns <= MOST_UNKNOWNS else 4))
        count = int(np.clip(np.ceil(window * self.rate / LONGEST_STEP), 20, most))
        runs = [self._read(direction, window / count / k, count * k, 0, t) for k in (1, 2, 4)]
        finer = self._read(direction, window / count, count, 1, t) if self.linear[1:] else runs[0]

        def combine(name: str) -> np.ndarray:
            return np.tensordot(IN_TIME, np.array([run[name] for run in runs]), 1)

        results = {name: combine(name) + 2 * (finer[name] - runs[0][name]) for name in finer}
        policy, primitives, at = results.pop(""), self.compiled.primitives, self.linear[0].at
        # What the third run adds bounds the error in time. That in the state is second order in what extrapolation
        # adds.
        peaks = {name: np.abs(each).max() for name, each in results.items()}
        errors = [
            np.abs(combine(name) - 2 * runs[2][name] + runs[1][name]).max() / peak / 2
            + (2 * np.abs(finer[name] - runs[0][name]).max() / peak) ** 2
            for name, peak in peaks.items()
            if peak > 0
        ]
        exogenous = shock_path(self.shocks, at.exogenous, direction, np.diff(t))
        policy = policy.reshape(len(t), at.grid.size, -1)
        return Response(primitives, t, exogenous, results, at.grid, policy, float(np.max(errors, initial=0)))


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
    responder = Responder(compiled, stationary)
    require_unique(responder.linear[0], responder.rate)
    response = responder.response(direction, dt * np.arange(dates))
    if not response.error < LARGEST_ERROR:
        raise ConvergenceError(
            f"The linear response did not converge: its estimated error is {response.error:.1%} of the peak. Shorten "
            f"horizon={horizon:g}, or raise resolution={resolution:g}."
        )
    return response
