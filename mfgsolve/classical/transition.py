"""Perfect-foresight transitions by finite differences."""

from __future__ import annotations

from typing import Any

import numpy as np

from mfgsolve import validation as check
from mfgsolve.classical.anderson import fixed_point
from mfgsolve.classical.bellman import Bellman, Plan
from mfgsolve.classical.equilibrium import GridEquilibrium
from mfgsolve.classical.generator import Dynamics, Generator
from mfgsolve.classical.kernels import Kernels
from mfgsolve.classical.stationary import StationarySolver
from mfgsolve.distribution import masses_on
from mfgsolve.economies.base import Economy
from mfgsolve.equations.checks import check_primitives
from mfgsolve.equations.queries import shock_paths
from mfgsolve.errors import ConvergenceError
from mfgsolve.results import Path
from mfgsolve.runtime import solver_settings


def backward(
    kernels: Kernels, end: GridEquilibrium, exogenous: np.ndarray, prices: np.ndarray, steps: np.ndarray
) -> tuple[list[Dynamics], np.ndarray]:
    """Return the best response at each date to a known path of prices that ends in `end`, and the first value."""
    bellman, grid = Bellman(kernels, end.grid), end.grid
    plans = Plan(*(np.repeat(part, len(steps), 0) for part in (end.plan.value, end.plan.control, end.plan.levels)))
    resting = bellman.rest(kernels.site(grid, exogenous, prices), plans)
    plan, responses = end.plan, []
    for k in reversed(range(len(steps))):
        site = kernels.site(grid, exogenous[k : k + 1], prices[k : k + 1])
        dynamics = bellman.improve(site, plan, resting[k : k + 1])
        value = Generator(grid, dynamics).solve(
            bellman.discount(site) + 1 / steps[k], dynamics.payoff[..., 0] + plan.value / steps[k]
        )
        plan = Plan(value, dynamics.control, plan.levels)
        responses.append(dynamics)
    return responses[::-1], plan.value


def _shoot(
    kernels: Kernels,
    end: GridEquilibrium,
    start: np.ndarray,
    exogenous: np.ndarray,
    steps: np.ndarray,
    guess: np.ndarray,
) -> Any:
    """Return the moments, masses and results along the path on one grid."""
    grid = end.grid
    latest: dict[str, np.ndarray] = {}

    def update(scaled: np.ndarray) -> np.ndarray:
        assumed = scaled * end.scale
        prices = kernels.prices(exogenous, assumed)
        if not np.isfinite(prices).all():
            return np.full_like(scaled, np.nan)
        responses, masses = backward(kernels, end, exogenous, prices, steps)[0], [start[None]]
        for dynamics, dt in zip(responses[:-1], steps):
            masses.append(Generator(grid, dynamics).step(masses[-1], dt, implicit=True))
        latest.update(
            prices=prices, masses=np.concatenate(masses), control=np.concatenate([d.control for d in responses])
        )
        return kernels.moments(grid, exogenous, assumed, latest["masses"], latest["control"]) / end.scale

    with np.errstate(all="ignore"):
        size = np.abs(update(guess / end.scale) - guess / end.scale).max(initial=0)
        tolerance = float(np.clip(1e-4 * size, 1e-9, 1e-6))
        scaled, gap = fixed_point(update, guess / end.scale, tolerance=tolerance, damping=0.2)
    if not gap < 100 * tolerance:
        raise ConvergenceError(
            f"The transition's markets stay {gap:.2g} from clearing. Try a smaller shock or a smaller dt."
        )
    update(scaled)
    results = kernels.results(kernels.site(grid, exogenous, latest["prices"]), latest["masses"], latest["control"])
    return scaled * end.scale, latest["masses"], results


@solver_settings
def finite_difference_transition(
    economy: Economy, z_values: Any, *, dt: float = 0.1, start: Any = None, resolution: float = 1.0
) -> Path:
    """Solve for the path of an economy whose agents foresee the shocks exactly, without a network.

    The path is solved twice, the second time with half the steps in time and state, and extrapolated to the limit.

    Parameters
    ----------
    z_values, dt
        `z_values[k]` holds from k dt to (k + 1) dt, and the last one forever after.
    start
        The distribution at t = 0. The default is the stationary one at the shocks' means.
    resolution
        Multiplies the nodes of the grids.
    """
    kernels = check_primitives(economy)
    primitives, dt = kernels.primitives, check.positive("dt", dt)
    given, batch = shock_paths(primitives, z_values)
    check.require(not batch, "z_values.shape", given.shape[:2], "give one path")
    solver = StationarySolver(kernels, primitives.centre)
    grid = solver.grid(0.3 * check.positive("resolution", resolution)) if primitives.states else solver.pilot.grid
    first, last = solver.converged(grid), solver.converged(grid, given[-1, 0])
    # Beyond the user's dates, growing steps carry the economy to its new rest.
    tail = dt * 1.2 ** np.arange(np.ceil(np.log(1 + 0.2 * 4 / economy.rho / dt) / np.log(1.2)))
    steps = np.append(np.full(len(given), dt), tail)
    exogenous = np.vstack([given[:, 0], np.tile(given[-1], (len(tail), 1))])
    guess, paths = np.tile(last.levels[0].moments, (len(steps), 1)), []
    for pieces, level in ((1, 0), (2, -1)):
        end = last.levels[level]
        mass = first.levels[level].mass if start is None else masses_on(end.grid, primitives.labels, start, "start")
        guess = np.repeat(guess + end.moments - last.levels[0].moments, pieces, 0)
        guess, masses, results = _shoot(
            kernels, end, mass, np.repeat(exogenous, pieces, 0), np.repeat(steps / pieces, pieces), guess
        )
        dates = slice(0, pieces * len(given) + 1, pieces)
        paths.append((grid.gather(masses[dates], end.grid), {name: value[dates] for name, value in results.items()}))
    masses = np.maximum(2 * paths[1][0] - paths[0][0], 0)
    results = {name: 2 * paths[1][1][name] - value for name, value in paths[0][1].items()}
    return Path(
        primitives,
        dt * np.arange(len(given) + 1),
        exogenous[: len(given) + 1],
        results,
        grid,
        masses / masses.sum(-1, keepdims=True),
    )
