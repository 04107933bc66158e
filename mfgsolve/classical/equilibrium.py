"""The stationary equilibrium on one grid."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import tensorflow as tf
from scipy.optimize import least_squares

from mfgsolve.classical.bellman import Bellman, Plan
from mfgsolve.classical.generator import Dynamics, Generator
from mfgsolve.classical.kernels import Kernels
from mfgsolve.equations.structure import first_prices
from mfgsolve.grid import Grid


@dataclass
class GridEquilibrium:
    """A stationary equilibrium of the upwind scheme. `gap` is the largest relative error in market clearing."""

    grid: Grid
    exogenous: np.ndarray
    moments: np.ndarray
    scale: np.ndarray
    prices: np.ndarray
    plan: Plan
    dynamics: Dynamics
    mass: np.ndarray
    gap: float

    @property
    def cleared(self) -> bool:
        """Whether markets clear."""
        return self.gap < 1e-5


def respond(kernels: Kernels, grid: Grid, exogenous: np.ndarray, prices: np.ndarray) -> GridEquilibrium:
    """Return what agents do at given prices."""
    bellman, site = Bellman(kernels, grid), kernels.site(grid, exogenous[None], prices[None])
    plan, dynamics = bellman.solve(site, bellman.first_plan(site))
    mass = Generator(grid, dynamics).stationary()[0]
    gap = 0.0 if np.isfinite(mass).all() else np.inf
    return GridEquilibrium(grid, exogenous, np.zeros(0), np.zeros(0), prices, plan, dynamics, mass, gap)


def guess_moments(
    kernels: Kernels, grid: Grid, exogenous: np.ndarray, mass: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the moments of a guessed distribution, and the typical size of each."""
    crowd = tuple(tf.constant(part[None]) for part in (grid.x, grid.indicator, mass[:, None]))
    moments = first_prices(kernels.primitives, crowd, tf.constant(exogenous[None, None]))[1]
    values = np.concatenate([np.zeros(0), *(moment.value[0, 0] for moment in moments)])
    sizes = np.concatenate([np.zeros(0), *(mass @ np.abs(moment.integrand[0]) for moment in moments)])
    return values, np.where(sizes > 0, sizes, 1.0)


def solve_from(
    kernels: Kernels,
    grid: Grid,
    exogenous: np.ndarray,
    moments: np.ndarray,
    scale: np.ndarray,
    plan: Plan | None = None,
    source: np.ndarray | float = 0.0,
) -> GridEquilibrium | None:
    """Search for the moments that reproduce themselves. Return the best found, or None if the start is not finite."""
    bellman = Bellman(kernels, grid)
    found: list[GridEquilibrium] = []

    def gap(scaled: np.ndarray) -> np.ndarray:
        assumed = (scaled - 1) * scale + moments
        if found and (found[0].gap < 1e-8 or np.array_equal(assumed, found[0].moments)):
            return last[0] if found[0].gap >= 1e-8 else np.zeros_like(scaled)
        prices = kernels.prices(exogenous[None], assumed[None])
        if not np.isfinite(prices).all():
            return np.full_like(scaled, 1e3)
        site = kernels.site(grid, exogenous[None], prices)
        solved, dynamics = bellman.solve(site, found[0].plan if found else plan or bellman.first_plan(site), source)
        mass = Generator(grid, dynamics).stationary()
        actual = kernels.moments(grid, exogenous[None], assumed[None], mass, dynamics.control)[0]
        result = np.arcsinh((actual - assumed) / scale)
        size = float(np.abs(result).max(initial=0))
        if not (np.isfinite(size) and np.isfinite(mass).all()):
            return np.full_like(scaled, 1e3)
        if not found or size < found[0].gap:
            found[:] = [GridEquilibrium(grid, exogenous, assumed, scale, prices[0], solved, dynamics, mass[0], size)]
            last[:] = [result]
        return result

    last: list[np.ndarray] = []
    with np.errstate(all="ignore"):
        gap(np.ones_like(moments))
        if found and found[0].gap >= 1e-8:
            start = np.ones_like(moments)
            least_squares(gap, start, x_scale=1.0, diff_step=1e-6, xtol=1e-12, ftol=1e-6, gtol=1e-14, max_nfev=50)
    return found[0] if found else None


def solve_near(
    kernels: Kernels, grid: Grid, exogenous: np.ndarray, near: GridEquilibrium, source: np.ndarray | float = 0.0
) -> GridEquilibrium | None:
    """Solve from another equilibrium, which may have another grid or other exogenous values."""
    plan = near.plan if grid is near.grid else near.plan.moved(near.grid, grid)
    return solve_from(kernels, grid, exogenous, near.moments, near.scale, plan, source)


def solve_cold(kernels: Kernels, grid: Grid, exogenous: np.ndarray) -> GridEquilibrium | None:
    """Solve from distributions that lean ever more to one end of the grid, until one of them leads to equilibrium."""
    best = None
    height = np.arange(grid.size) // grid.states / (grid.size // grid.states)
    for tilt in (0.0, 3.0, -3.0, 10.0, -10.0):
        mass = np.exp(tilt * height)
        result = solve_from(kernels, grid, exogenous, *guess_moments(kernels, grid, exogenous, mass / mass.sum()))
        if result is not None and (best is None or result.gap < best.gap):
            best = result
            if best.cleared:
                break
    return best
