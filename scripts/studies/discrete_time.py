"""Krusell-Smith and HANK in discrete time, by the sequence-jacobian package (the extra "benchmarks")."""

from __future__ import annotations

import functools

import numpy as np
import sequence_jacobian as sj
from scipy import linalg, signal
from scipy.interpolate import CubicSpline

import mfgsolve as mfg

KS, HANK = mfg.KrusellSmith(), mfg.Hank()
#: The years that are solved for, and the nodes of wealth.
WINDOW, NODES = 60, 300
#: Periods that shrink, each with nodes that make the error in wealth shrink alike.
SHRINKING = {1 / 8: 500, 1 / 16: 1000, 1 / 32: 2000}


def _start(a_grid: np.ndarray, e: np.ndarray, w: float, gamma: float) -> np.ndarray:
    Va = (w * e[:, None] + 0.08 * a_grid) ** -gamma
    return Va


@sj.het(exogenous="Pi", policy="a", backward="Va", backward_init=_start)
def households(
    Va_p: np.ndarray,
    a_grid: np.ndarray,
    e: np.ndarray,
    r: float,
    w: float,
    gift: float,
    patience: float,
    dt: float,
    gamma: float,
    kappa: float,
) -> tuple:
    cash = (1 + r * dt) * a_grid + dt * (w * e[:, None] + gift)
    wanted = (Va_p / (1 + (KS.rho - patience) * dt)) ** (-1 / gamma)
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
    i = r_star + HANK.taylor * inflation + z
    r = i - inflation
    w = Y - r * HANK.debt
    phillips = HANK.slope * (Y ** (HANK.gamma + 1 / HANK.frisch) - 1) + (inflation(1) - inflation) / dt
    phillips = phillips - HANK.rho * inflation
    return i, r, w, phillips


def _given(dt: float, incomes: tuple[float, ...], gamma: float, kappa: float, nodes: int) -> dict[str, object]:
    odds = linalg.expm(dt * 0.4 * np.array([[-1, 1], [1, -1]]))
    agents = {"a_grid": sj.grids.asset_grid(0, 40, nodes), "e": np.array(incomes), "Pi": odds}
    return agents | {"dt": dt, "z": 0.0, "gift": 0.0, "patience": 0.0, "gamma": gamma, "kappa": kappa}


class Linear:
    """Krusell-Smith or HANK at rest, with a period of dt. `dates` are the starts of the periods that are solved for."""

    def __init__(self, hank: bool, dt: float, window: float = WINDOW, nodes: int = NODES) -> None:
        self.model = sj.create_model([households, policy if hank else firm, temporary])
        self.dt, self.dates, self.eta = dt, dt * np.arange(round(window / dt)), (HANK if hank else KS).eta
        if hank:
            given = _given(dt, HANK.endowment, HANK.gamma, 0.0, nodes) | {"Y": 1.0, "inflation": 0.0, "K": HANK.debt}
            sought, self.system = {"r_star": (0.005, 0.03)}, (["Y", "inflation"], ["excess", "phillips"])
        else:
            given = _given(dt, KS.labor, KS.gamma, KS.kappa, nodes)
            sought, self.system = {"K": (4.6, 5.6)}, (["K"], ["excess"])
        options = {"households": {"backward_maxit": 100_000}}
        self.rest = self.model.solve_steady_state(given, sought, ["excess"], solver="brentq", options=options)
        self.decay = np.exp(-self.eta * (self.dates + dt / 2))

    @functools.cached_property
    def agents(self) -> sj.JacobianDict:
        """The households' Jacobians."""
        return households.jacobian(self.rest, ["r", "w", "patience", "gift"], T=len(self.dates))

    def responses(self, shocks: list[str], results: list[str]) -> np.ndarray:
        """Return them [period, result, shock], with the households' Jacobians reused."""
        solved = self.model.solve_jacobian(
            self.rest, *self.system, shocks, results, len(self.dates), {"households": self.agents}
        )
        return np.array([[solved[result][shock] @ self.decay for result in results] for shock in shocks]).T

    def covariances(self, responses: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
        """Return the autocovariances of quarterly means."""
        pieces = round(0.25 / self.dt)
        means = signal.lfilter(np.ones(pieces) / pieces, 1, responses, axis=0)
        return np.ascontiguousarray(sj.estimation.all_covariances(means, self.dt**0.5 * sigmas)[::pieces])


def log_likelihood(data: np.ndarray, covariances: np.ndarray, errors: np.ndarray) -> float:
    """Return it with its constant."""
    return sj.estimation.log_likelihood(np.array(data), covariances, errors) - data.size * np.log(2 * np.pi) / 2


def capital(dt: float, times: np.ndarray, size: float | None = None) -> np.ndarray:
    """Return the change in Krusell-Smith's K after TFP jumps by `size`, or else its derivative."""
    at = Linear(False, dt)
    if size is None:
        path = at.model.solve_impulse_linear(at.rest, *at.system, {"z": at.decay})
    else:
        path = at.model.solve_impulse_nonlinear(at.rest, *at.system, {"z": size * at.decay}, verbose=False)
    return CubicSpline(at.dates + dt, path["K"])(times)


def output(dt: float, times: np.ndarray) -> np.ndarray:
    """Return the derivative of HANK's output in a monetary shock."""
    at = Linear(True, dt)
    return CubicSpline(at.dates + dt / 2, at.model.solve_impulse_linear(at.rest, *at.system, {"z": at.decay})["Y"])(
        times
    )
