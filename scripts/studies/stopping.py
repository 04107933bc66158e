"""Economies with stops beside their closed forms."""

from __future__ import annotations

from argparse import Namespace

import numpy as np
import pandas as pd

import mfgsolve as mfg
from scripts.studies.store import Store
from tests.stoppers import Default, Leland, Retirement, menu_band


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


def stopping(store: Store, options: Namespace) -> None:
    """Tabulate the errors of finite differences, in percent."""
    table = pd.DataFrame(store.run("stopping", _pairs, fresh=False), ["ours", "right"]).T
    store.table("stopping", table.assign(error=100 * (table["ours"] / table["right"] - 1).abs()))
