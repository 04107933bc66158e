"""Krusell-Smith in discrete time, by the sequence-jacobian package (the extra "benchmarks")."""

from __future__ import annotations

import numpy as np
import sequence_jacobian as sj
from scipy import linalg

import mfgsolve as mfg

ECONOMY = mfg.KrusellSmith()


def _start(a_grid: np.ndarray, e: np.ndarray, w: float) -> np.ndarray:
    Va = (w * e[:, None] + 0.08 * a_grid) ** -ECONOMY.gamma
    return Va


@sj.het(exogenous="Pi", policy="a", backward="Va", backward_init=_start)
def households(Va_p: np.ndarray, a_grid: np.ndarray, e: np.ndarray, r: float, w: float, dt: float) -> tuple:
    cash = (1 + r * dt) * a_grid + dt * w * e[:, None]
    wanted = (Va_p / (1 + ECONOMY.rho * dt)) ** (-1 / ECONOMY.gamma)
    a = np.maximum(sj.interpolate.interpolate_y(dt * wanted + a_grid, cash, a_grid), 0)
    c = (cash - a) / dt
    Va = (1 + r * dt) * c**-ECONOMY.gamma + dt * ECONOMY.kappa * np.maximum(ECONOMY.a_lb - a_grid, 0)
    return Va, a, c


@sj.simple
def firm(K: float, z: float) -> tuple:
    w = (1 - ECONOMY.alpha) * z.apply(np.exp) * K(-1) ** ECONOMY.alpha
    r = ECONOMY.alpha * z.apply(np.exp) * K(-1) ** (ECONOMY.alpha - 1) - ECONOMY.delta
    return r, w


@sj.simple
def market(A: float, K: float) -> float:
    excess = A - K
    return excess


class Discrete:
    """The steady state for one length of a period."""

    def __init__(self, dt: float, nodes: int = 300) -> None:
        self.dt, self.model = dt, sj.create_model([households, firm, market])
        odds = linalg.expm(dt * 0.4 * np.array([[-1, 1], [1, -1]]))
        given = {
            "a_grid": sj.grids.asset_grid(0, 40, nodes),
            "e": np.array(ECONOMY.labor),
            "Pi": odds,
            "dt": dt,
            "z": 0.0,
        }
        self.rest = self.model.solve_steady_state(given, {"K": (4.6, 5.6)}, ["excess"], solver="brentq")

    def capital(self, size: float, times: np.ndarray, linear: bool = False) -> np.ndarray:
        """Return the change in K after the shock jumps."""
        dates = self.dt * np.arange(round(60 / self.dt))
        solve = self.model.solve_impulse_linear if linear else self.model.solve_impulse_nonlinear
        shock = {"z": size * np.exp(-ECONOMY.eta * (dates + self.dt / 2))}
        path = solve(self.rest, ["K"], ["excess"], shock, **({} if linear else {"verbose": False}))
        return np.interp(times, dates + self.dt, path["K"])
