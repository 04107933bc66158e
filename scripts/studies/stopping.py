"""Economies with stops beside their closed forms."""

from __future__ import annotations

import time
from argparse import Namespace

import numpy as np
import pandas as pd

import mfgsolve as mfg
from scripts.studies.store import Store, attempt
from tests.stoppers import Default, Leland, Retirement, menu_band, response_gaps

#: For the network: the economy, a small and a large shock, the results that are compared, the years and the step.
RESPONSES = {
    "MenuCosts": (mfg.MenuCosts(), (0.005, 0.04), ("P", "frequency"), 1.0, 0.025),
    "LumpyInvestment": (mfg.LumpyInvestment(), (0.003, 0.025), ("K", "I", "frequency"), 4.0, 0.1),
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


def _network(name: str, seed: int) -> dict[str, float]:
    (economy, sizes, *compared), started = RESPONSES[name], time.perf_counter()
    solution = attempt(economy=economy, seed=seed)
    found = {"s": time.perf_counter() - started, "passed": solution.accuracy.passed}
    for label, size in zip(("small", "large"), sizes):
        found |= {f"{key}, {label}": 100 * gap for key, gap in response_gaps(solution, size, *compared).items()}
    return found


def _closed_forms(seed: int) -> dict[str, float]:
    menu, firm = (attempt(economy=each, seed=seed) for each in (mfg.MenuCosts(sigma=0.0), Leland(failure=0.02)))
    band = menu_band(menu.economy)
    ratios = {
        "band": menu.thresholds()["threshold"].iloc[-1] / band,
        "frequency": menu.steady_state()["frequency"] / (menu.economy.cost_risk / band) ** 2,
        "Leland": firm.thresholds()["threshold"].iloc[-1] / firm.economy.threshold(),
    }
    passed = menu.accuracy.passed and firm.accuracy.passed
    return {name: 100 * abs(ratio - 1) for name, ratio in ratios.items()} | {"passed": passed}


def stopping(store: Store, options: Namespace) -> None:
    """Tabulate the errors of finite differences and of the network, in percent."""
    table = pd.DataFrame(store.run("stopping", _pairs, fresh=False), ["ours", "right"]).T
    store.table("stopping", table.assign(error=100 * (table["ours"] / table["right"] - 1).abs()))
    seed = options.seeds[0]
    store.table("stopping-rest", pd.DataFrame([store.run(f"stopping-rest-{seed}", _closed_forms, seed)]))
    runs = {name: store.run(f"stopping-{name}-{seed}", _network, name, seed) for name in RESPONSES}
    store.table("stopping-responses", pd.DataFrame(runs))
