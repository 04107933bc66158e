"""Krusell-Smith and HANK in discrete time, by the sequence-jacobian package (the extra "benchmarks")."""

from __future__ import annotations

import numpy as np
import sequence_jacobian as sj
from scipy import linalg
from scipy.interpolate import CubicSpline

import mfgsolve as mfg

KS, HANK = mfg.KrusellSmith(), mfg.Hank()
#: The years that are solved for, and the nodes of wealth.
WINDOW, NODES = 60, 300


def _start(a_grid: np.ndarray, e: np.ndarray, w: float, gamma: float) -> np.ndarray:
    Va = (w * e[:, None] + 0.08 * a_grid) ** -gamma
    return Va


@sj.het(exogenous="Pi", policy="a", backward="Va", backward_init=_start)
def households(
    Va_p: np.ndarray, a_grid: np.ndarray, e: np.ndarray, r: float, w: float, dt: float, gamma: float, kappa: float
) -> tuple:
    cash = (1 + r * dt) * a_grid + dt * w * e[:, None]
    wanted = (Va_p / (1 + KS.rho * dt)) ** (-1 / gamma)
    a = np.maximum(sj.interpolate.interpolate_y(dt * wanted + a_grid, cash, a_grid), 0)
    c = (cash - a) / dt
    Va = (1 + r * dt) * c**-gamma + dt * kappa * np.maximum(KS.a_lb - a_grid, 0)
    return Va, a, c


@sj.simple
def firm(K: float, z: float) -> tuple:
    w = (1 - KS.alpha) * z.apply(np.exp) * K(-1) ** KS.alpha
    r = KS.alpha * z.apply(np.exp) * K(-1) ** (KS.alpha - 1) - KS.delta
    return r, w


@sj.simple
def temporary(A: float, K: float) -> float:
    excess = A - K
    return excess


@sj.simple
def policy(Y: float, inflation: float, r_star: float, z: float, dt: float) -> tuple:
    r = r_star + (HANK.taylor - 1) * inflation + z
    w = Y - r * HANK.debt
    phillips = HANK.slope * (Y ** (HANK.gamma + 1 / HANK.frisch) - 1) + (inflation(1) - inflation) / dt
    phillips = phillips - HANK.rho * inflation
    return r, w, phillips


def _given(dt: float, incomes: tuple[float, ...], gamma: float, kappa: float) -> dict[str, object]:
    odds = linalg.expm(dt * 0.4 * np.array([[-1, 1], [1, -1]]))
    agents = {"a_grid": sj.grids.asset_grid(0, 40, NODES), "e": np.array(incomes), "Pi": odds}
    return agents | {"dt": dt, "z": 0.0, "gamma": gamma, "kappa": kappa}


def capital(dt: float, times: np.ndarray, size: float | None = None) -> np.ndarray:
    """Return the change in Krusell-Smith's K after TFP jumps by `size`, or else its derivative."""
    model, dates = sj.create_model([households, firm, temporary]), dt * np.arange(round(WINDOW / dt))
    given = _given(dt, KS.labor, KS.gamma, KS.kappa)
    rest = model.solve_steady_state(given, {"K": (4.6, 5.6)}, ["excess"], solver="brentq")
    shock = {"z": (size or 1.0) * np.exp(-KS.eta * (dates + dt / 2))}
    if size is None:
        return CubicSpline(dates + dt, model.solve_impulse_linear(rest, ["K"], ["excess"], shock)["K"])(times)
    path = model.solve_impulse_nonlinear(rest, ["K"], ["excess"], shock, verbose=False)
    return CubicSpline(dates + dt, path["K"])(times)


def output(dt: float, times: np.ndarray) -> np.ndarray:
    """Return the derivative of HANK's output in a monetary shock."""
    model, middles = sj.create_model([households, policy, temporary]), dt * (np.arange(round(WINDOW / dt)) + 0.5)
    given = _given(dt, HANK.endowment, HANK.gamma, 0.0) | {"Y": 1.0, "inflation": 0.0, "K": HANK.debt}
    rest = model.solve_steady_state(given, {"r_star": (0.005, 0.03)}, ["excess"], solver="brentq")
    shock = {"z": np.exp(-HANK.eta * middles)}
    path = model.solve_impulse_linear(rest, ["Y", "inflation"], ["excess", "phillips"], shock)
    return CubicSpline(middles, path["Y"])(times)
