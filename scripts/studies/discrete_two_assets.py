"""`TwoAssetHank` in discrete time, with the two-asset households of the sequence-jacobian package."""

from __future__ import annotations

import numpy as np
import sequence_jacobian as sj
from scipy import linalg, optimize
from scipy.interpolate import CubicSpline
from sequence_jacobian.hetblocks.hh_twoasset import hh

import mfgsolve as mfg

ECONOMY = mfg.TwoAssetHank()
#: The years that are solved for, and the ends of the grids.
WINDOW, B_MAX, A_MAX = 60, 30.0, 60.0


def per_period(y: float, dt: float, e_grid: np.ndarray) -> np.ndarray:
    z_grid = dt * y * e_grid
    return z_grid


households = hh.add_hetinputs([per_period])


@sj.simple
def prices(K: float, N: float, inflation: float, r_star: float, monetary: float, patience: float, dt: float) -> tuple:
    Y = K(-1) ** ECONOMY.alpha * N ** (1 - ECONOMY.alpha)
    r = r_star + (ECONOMY.taylor - 1) * inflation + monetary
    y = Y - ECONOMY.alpha * K(-1) ** ECONOMY.alpha - r * ECONOMY.debt
    rb = dt * r
    ra = dt * (ECONOMY.alpha * K(-1) ** (ECONOMY.alpha - 1) - ECONOMY.delta)
    beta = 1 / (1 + dt * (ECONOMY.rho - patience(1)))
    return Y, r, y, rb, ra, beta


@sj.simple
def markets(A: float, B: float, K: float, N: float, inflation: float, dt: float) -> tuple:
    capital = A - K
    bonds = B - ECONOMY.debt
    phillips = ECONOMY.slope * (N ** (ECONOMY.gamma + 1 / ECONOMY.frisch) - 1) + (inflation(1) - inflation) / dt
    phillips = phillips - ECONOMY.rho * inflation
    return capital, bonds, phillips


def solved(dt: float, nodes: int, times: np.ndarray, guess: list[float]) -> dict[str, list[float]]:
    """Return K and r at rest, which are sought from a guess, and the responses to each shock."""
    given = {
        "b_grid": sj.grids.asset_grid(0, B_MAX, nodes),
        "a_grid": sj.grids.asset_grid(0, A_MAX, nodes),
        "k_grid": sj.grids.asset_grid(0, 2 * dt, nodes)[::-1].copy(),
        "e_grid": np.array(ECONOMY.labor) / ECONOMY.mean_income,
        "Pi": linalg.expm(dt * ECONOMY.switching_rates[0] * np.array([[-1, 1], [1, -1]])),
        **{"eis": 1 / ECONOMY.gamma, "chi0": 0.5, "chi1": ECONOMY.convex / dt, "chi2": 2.0},
        **{"dt": dt, "N": 1.0, "inflation": 0.0, "monetary": 0.0, "patience": 0.0},
    }
    model, found = sj.create_model([households, prices, markets]), []
    options = {households.name: {"backward_maxit": 100_000, "backward_tol": 1e-8 * dt}}

    def gaps(at: np.ndarray) -> list[float]:
        start = {name: found[-1].internals[households.name][name] for name in ("Va", "Vb")} if found else {}
        found[:] = [model.steady_state(given | start | {"K": at[0], "r_star": at[1] / 100}, options=options)]
        return [found[0]["capital"], found[0]["bonds"]]

    at = np.array([guess[0], 100 * guess[1]])
    miss = np.array(gaps(at))
    slopes = optimize.approx_fprime(at, gaps, 0.01)
    while np.abs(miss).max() > 1e-3:
        step = -np.linalg.solve(slopes, miss)
        at, miss = at + step, np.array(gaps(at + step))
        slopes += np.outer(miss, step) / (step @ step)
    dates, shocks = dt * np.arange(round(WINDOW / dt)), ["monetary", "patience"]
    unknowns, targets = ["K", "N", "inflation"], ["capital", "bonds", "phillips"]
    matrices = model.solve_jacobian(found[0], unknowns, targets, shocks, ["Y", "K", "inflation"], len(dates))
    decay = np.exp(-ECONOMY.eta * (dates + dt / 2))
    return {"K": [at[0]], "r": [at[1] / 100]} | {
        f"{name} after {shock}": CubicSpline(dates + dt / (1 if name == "K" else 2), path @ decay)(times).tolist()
        for name in ("Y", "inflation", "K")
        for shock in shocks
        for path in [matrices[name][shock]]
    }
