"""Twins in discrete time, whose period shrinks, by the sequence-jacobian package (the extra "benchmarks")."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import pandas as pd
import sequence_jacobian as sj
from scipy import linalg, optimize
from scipy.interpolate import CubicSpline

from mfgsolve import rouwenhorst
from mfgsolve.published import SequenceKrusellSmith
from mfgsolve.published.bins import landing_odds
from mfgsolve.published.guerrieri_lorenzoni import INNOVATION, LOGS, PERSISTENCE, GuerrieriLorenzoni
from scripts.studies.store import Store
from tests.puzzles import LongNominalDebt, SpreadHuggett


def _odds(rates: np.ndarray, dt: float) -> np.ndarray:
    return linalg.expm(dt * (rates - np.diag(rates.sum(1))))


def _first_guess(a_grid: np.ndarray, e: np.ndarray, gamma: float) -> np.ndarray:
    Va = (0.5 * e[:, None] + 0.1 + 0.05 * (a_grid - a_grid[0])) ** -gamma
    return Va


@sj.het(exogenous="Pi", policy="a", backward="Va", backward_init=_first_guess)
def savers(
    Va_p: np.ndarray,
    a_grid: np.ndarray,
    e: np.ndarray,
    r: float,
    y: float,
    wedge: float,
    rho: float,
    gamma: float,
    dt: float,
) -> tuple:
    gross = 1 + dt * (r + wedge * (a_grid < 0))
    cash = gross * a_grid + dt * y * e[:, None]
    wanted = (Va_p / (1 + rho * dt)) ** (-1 / gamma)
    a = np.maximum(sj.interpolate.interpolate_y(dt * wanted + a_grid, cash, a_grid), a_grid[0])
    Va = gross * ((cash - a) / dt) ** -gamma
    loans = np.maximum(-a, 0)
    return Va, a, loans


def _clearing(given: dict[str, Any], supply: Any, rates: tuple[float, float]) -> Any:
    """Return the savers at the rate at which they hold the supply. `supply(r)` has it and their income."""

    def at(r: float) -> Any:
        return savers.steady_state(given | {"r": r, "y": supply(r)[1]}, backward_maxit=10**5, forward_maxit=10**6)

    return at(optimize.brentq(lambda r: at(r)["A"] - supply(r)[0], *rates, xtol=1e-10))


@sj.simple
def market(A: float, K: float) -> float:
    excess = A - K
    return excess


@sj.simple
def factor_prices(K: float, z: float, alpha: float, delta: float) -> tuple:
    y = (1 - alpha) * ((0.01 + delta) / alpha) ** alpha * z.apply(np.exp) * K(-1) ** alpha
    r = alpha / (1 - alpha) * y / K(-1) - delta
    return r, y


def seven_incomes(dt: float, times: np.ndarray, size: float | None = None) -> np.ndarray:
    """Return the change in `SequenceKrusellSmith`'s K after TFP jumps by `size`, or else its derivative."""
    e, model = SequenceKrusellSmith(), sj.create_model([savers, factor_prices, market])
    given = {"a_grid": sj.grids.asset_grid(0, e.a_max, 500), "e": LongNominalDebt().skills, "wedge": 0.0, "z": 0.0}
    given |= {name: getattr(e, name) for name in ("rho", "gamma", "alpha", "delta")}
    given |= {"Pi": _odds(rouwenhorst(0.966, 0.5, 7)[1], dt), "dt": dt}
    rest = model.solve_steady_state(given, {"K": (3.0, 3.3)}, ["excess"], solver="brentq")
    dates = dt * np.arange(round(150 / dt))
    shock = {"z": (size or 1.0) * e.persistence ** (dates + dt / 2)}
    solve = functools.partial(model.solve_impulse_nonlinear, verbose=False) if size else model.solve_impulse_linear
    return CubicSpline(dates + dt, solve(rest, ["K"], ["excess"], shock)["K"])(times)


def nominal_debt(dt: float) -> dict[str, float]:
    """Return the rate at which the economy's free cycle grows. There is one bounded path only if that is positive."""
    e = LongNominalDebt()
    given = {"a_grid": sj.grids.asset_grid(0, 200, 500), "e": e.skills, "wedge": 0.0, "rho": e.rho, "gamma": e.gamma}
    given |= {"Pi": _odds(rouwenhorst(0.966, 0.5, 7)[1], dt), "dt": dt}
    rest = _clearing(given, lambda r: (e.issued / (r + e.decay), 1 - r * e.issued / (r + e.decay)), (0.002, 0.006))
    half, r = round(500 / dt), rest["r"]
    jacobians, price = savers.jacobian(rest, ["r", "y"], ["A"], 2 * half)["A"], 1 / (r + e.decay)

    def excess(growth: complex, taylor: float) -> complex:
        """Return the excess demand for bonds if inflation is exp(growth t)."""
        lead, lags = np.exp(growth * dt), dt * (half - np.arange(2 * half))
        by_r, by_y = (jacobians[name][:, half] @ np.exp(growth * lags) for name in ("r", "y"))
        real = taylor / lead - 1 - r * dt
        bond = price * dt * taylor / lead / (1 - e.decay * dt - (1 + r * dt) / lead)
        tax = e.issued * (price * real + r * bond / lead + bond * (1 / lead - 1) / dt)
        output = (1 - lead / (1 + e.rho * dt)) / (dt * e.slope * (e.gamma + 1))
        return by_r * real + by_y * (output - tax) - e.issued * bond

    roots = {phi: optimize.newton(excess, 0.17j * (phi - 1) ** 0.5, args=(phi,), x1=0.2j) for phi in (1.5, 3.0)}
    return {"r": r} | {
        f"{part} at {phi}": getattr(root, part) for phi, root in roots.items() for part in ("real", "imag")
    }


def spread(dt: float) -> dict[str, float]:
    """Return the change in loans after two years, over the size of a shock to the spread."""
    e, dates = SpreadHuggett(), dt * np.arange(round(60 / dt))
    nodes = np.concatenate([np.linspace(e.a_min, -1e-9, 500), sj.grids.asset_grid(0, 20, 500)])
    given = {"a_grid": nodes, "e": np.array(e.endowment), "wedge": e.spread, "rho": e.rho, "gamma": e.gamma, "dt": dt}
    rest = _clearing(given | {"Pi": _odds(e.rates, dt)}, lambda r: (0.0, 1.0), (-0.05, 0.04))
    # The rate is a sum of exponentials, as its value at any single date is lost in the noise of the kink.
    shapes = np.exp(-np.outer(dates - dt, np.geomspace(0.03, 5, 8))) * (dates > 0)[:, None]
    effects = (savers.jacobian(rest, ["r"], ["A"], len(dates))["A"]["r"] @ shapes)[: len(dates) // 2]
    found = {}
    for size in (0.2, 0.02, -0.02):
        paths = {"wedge": e.spread * np.expm1(size * np.exp(-0.5 * (dates - dt / 2))) * (dates > 0), "r": 0 * dates}
        for _ in range(5):
            moves = savers.impulse_nonlinear(rest, paths)
            paths["r"] -= shapes @ linalg.lstsq(effects, moves["A"][: len(effects)])[0]
        found[f"size {size}"] = moves["LOANS"][round(2 / dt) - 1] / size
    return found


def _first_marginal(b_grid: np.ndarray, skill: np.ndarray) -> np.ndarray:
    Vb = (0.3 + 0 * skill[:, None] + 0.02 * b_grid) ** -4.0
    return Vb


@sj.het(exogenous="Pi", policy="b", backward="Vb", backward_init=_first_marginal)
def workers(Vb_p: np.ndarray, b_grid: np.ndarray, skill: np.ndarray, r: float, dt: float) -> tuple:
    e = GuerrieriLorenzoni
    unemployment = e.separation / (e.separation + e.finding)
    transfer = np.where(skill > 0, -(unemployment * e.benefit + r * e.bonds) / (1 - unemployment), e.benefit)
    b, Vb = np.zeros((2, *Vb_p.shape))
    for i, marginal in enumerate(Vb_p / (1 + e.rho * dt)):
        # Those who end on the limit have any higher marginal utility.
        marginal = np.append(marginal[0] * np.geomspace(50, 1, 150)[:-1], marginal)
        later = np.append(np.full(149, b_grid[0]), b_grid)
        hours = 1 - np.maximum(skill[i] * marginal / e.leisure, 1) ** (-1 / e.curvature)
        earlier = (later + dt * (marginal ** (-1 / e.gamma) - skill[i] * hours - transfer[i])) / (1 + r * dt)
        b[i] = np.interp(b_grid, earlier, later)
        Vb[i] = (1 + r * dt) * np.interp(b_grid, earlier, marginal ** (-1 / e.gamma)) ** -e.gamma
    debt = np.maximum(-b, 0)
    return Vb, b, debt


def credit(dt: float) -> dict[str, float]:
    """Return the rate and the debt in `GuerrieriLorenzoni`. With a period of one they are the source's."""
    e = GuerrieriLorenzoni()
    at_work = np.array([landing_odds(LOGS, PERSISTENCE * level, INNOVATION) for level in LOGS])
    hired = np.linalg.matrix_power(at_work, 5000)[0]
    quarter = np.block(
        [[1 - e.finding, e.finding * hired], [np.full((12, 1), e.separation), (1 - e.separation) * at_work]]
    )
    given = {"b_grid": sj.grids.asset_grid(0, 60, 600) - e.limit, "skill": np.append(0, np.exp(LOGS)), "dt": dt}
    given["Pi"] = np.eye(13) + dt * (quarter - np.eye(13))

    def at(r: float) -> Any:
        return workers.steady_state(given | {"r": r}, backward_maxit=10**5, backward_tol=1e-7, forward_tol=1e-9)

    rest = at(optimize.newton(lambda r: at(r)["B"] - e.bonds, 0.0062, x1=0.0063, tol=1e-7))
    return {"r": rest["r"], "debt": rest["DEBT"]}


def tabulate(store: Store) -> None:
    """Tabulate each twin by its period, and the limit that its last two periods point to."""
    for twin, periods in ((nominal_debt, (1, 0.5, 0.25)), (spread, (0.025, 0.0125)), (credit, (1, 0.5, 0.25))):
        table = pd.DataFrame([store.run(f"twin-{twin.__name__}-{dt}", twin, dt) for dt in periods], periods)
        table.loc[0] = 2 * table.iloc[-1] - table.iloc[-2]
        store.table(twin.__name__, table.drop(columns=["seconds", "GB"], errors="ignore"))
