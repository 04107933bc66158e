"""Economies with stops beside their closed forms."""

from __future__ import annotations

import time
from argparse import Namespace

import numpy as np
import pandas as pd

import mfgsolve as mfg
from scripts.studies.store import Store, attempt
from tests.stoppers import (
    Bankruptcy,
    Calvo,
    Coupons,
    Default,
    Leland,
    Retirement,
    RiskyRetirement,
    calm,
    menu_band,
    response_gaps,
)

#: For the network: the economy, a small and a large shock, the results that are compared, the years, the step, and the
#: resolution at which finite differences have a lump of stops right.
RESPONSES = {
    "MenuCosts": (mfg.MenuCosts(), (0.005, 0.04), ("P", "frequency"), 1.0, 0.025, 2.0),
    "LumpyInvestment": (mfg.LumpyInvestment(), (0.003, 0.025), ("K", "I", "frequency"), 3.0, 0.1, 4.0),
    "Hopenhayn": (mfg.Hopenhayn(), (0.004, -0.03), ("N", "firms", "entry", "exit"), 3.0, 0.1, 4.0),
}
#: Economies that are solved as they come, and timed beside the first.
SOLVES = {
    "KrusellSmith": mfg.KrusellSmith(),
    **{name: each[0] for name, each in RESPONSES.items()},
    "complementarity": mfg.MenuCosts(flexibility=0.5),
    **{type(each).__name__: each for each in (Calvo(), Leland(failure=0.02), Retirement(), Default(), Bankruptcy())},
    **{type(each).__name__: each for each in (Coupons(), RiskyRetirement())},
}


def _pairs() -> dict[str, tuple[float, float]]:
    def threshold(economy: mfg.Economy) -> float:
        return mfg.stationary_equilibrium(economy).thresholds()["threshold"].iloc[-1]

    menu, risky = mfg.MenuCosts(eta=1e-5), mfg.MenuCosts(eta=2e-3, sigma=0.002)
    band, response = menu_band(menu), mfg.linear_response(menu, horizon=1.5, dt=0.005)
    frequency, wider = (menu.cost_risk / band) ** 2, mfg.MenuCosts(cost_risk=np.hypot(risky.cost_risk, risky.sigma))
    return {
        "band": (threshold(menu), band),
        "frequency": (mfg.stationary_equilibrium(menu)["frequency"], frequency),
        "area": (np.trapezoid(response["Y"], response.t), 1 / (6 * frequency)),
        "effect of risk on the band": (mfg.risk_effect(risky)["size"], menu_band(wider) - band),
        "Leland": (threshold(Leland()), Leland().threshold()),
        "retirement": (threshold(Retirement()), Retirement().threshold()),
        "time to default": (1 / mfg.stationary_equilibrium(Default())["stops"], Default().duration()),
        "Hopenhayn's N": (mfg.stationary_equilibrium(mfg.Hopenhayn())["N"], 0.7685),
    }


def _responses(name: str, seed: int) -> dict[str, float]:
    economy, sizes, *compared = RESPONSES[name]
    solution = attempt(economy=calm(economy), seed=seed)
    found = {"passed": float(solution.accuracy.passed)}
    for label, size in zip(("small", "large"), sizes):
        found |= {f"{key}, {label}": 100 * gap for key, gap in response_gaps(solution, size, *compared).items()}
    return found


def _solved(name: str, seed: int) -> dict[str, float]:
    economy, started = SOLVES[name], time.perf_counter()
    solution = attempt(economy=economy, seed=seed)
    found = {"seconds": time.perf_counter() - started, "passed": solution.accuracy.passed}
    ratios = {}
    if name == "MenuCosts":
        # Money reverts slowly, so it moves every firm's best price as a shock of its own would.
        risk = np.hypot(economy.cost_risk, economy.sigma)
        band = menu_band(mfg.MenuCosts(cost_risk=risk))
        ratios["frequency"] = solution.steady_state()["frequency"] / (economy.cost_risk / band) ** 2
        ratios["threshold"] = solution.thresholds()["threshold"].iloc[-1] / band
    elif name == "Coupons":
        nearest = solution.thresholds().sort_values("b", key=lambda b: abs(b - economy.coupon)).iloc[0]
        ratios["threshold"] = nearest["threshold"] / nearest["b"] / economy.ratio()
        ratios["frequency"] = solution.steady_state()["defaults"] / mfg.stationary_equilibrium(economy)["defaults"]
    elif name == "RiskyRetirement":
        rest = mfg.stationary_equilibrium(economy, resolution=4)
        ours, theirs = (np.interp(0, *each.thresholds()[["y", "threshold"]].to_numpy().T) for each in (solution, rest))
        ratios = {"threshold": ours / theirs, "frequency": solution.steady_state()["stops"] / rest["stops"]}
    elif hasattr(economy, "threshold"):
        ratios["threshold"] = solution.thresholds()["threshold"].iloc[-1] / economy.threshold()
    if name in ("Default", "Retirement"):
        ratios["frequency"] = solution.steady_state()["stops"] * economy.duration()
    return found | {key: 100 * abs(ratio - 1) for key, ratio in ratios.items()}


def stopping(store: Store, options: Namespace) -> None:
    """Tabulate the errors of finite differences and of the network, in percent."""
    table = pd.DataFrame(store.run("stopping", _pairs, fresh=False), ["ours", "right"]).T
    store.table("stopping", table.assign(error=100 * (table["ours"] / table["right"] - 1).abs()))
    for work, names in ((_solved, SOLVES), (_responses, RESPONSES)):
        title, seed = f"stopping{work.__name__.replace('_', '-')}", options.seeds[0]
        runs = {name: store.run(f"{title}-{name}-{seed}", work, name, seed) for name in names}
        store.table(title, pd.DataFrame(runs).T)
