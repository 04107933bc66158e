"""The linear likelihood beside sequence-jacobian's, its cost, and how often posterior intervals hold the truth."""

from __future__ import annotations

import timeit
import warnings
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import mfgsolve as mfg
from scripts.studies.store import Store
from tests.histories import OBSERVED, moving_average

PERIODS = (1 / 8, 1 / 16, 1 / 32)
CAPITAL = {"w": mfg.Observed("w", average=True), "C": mfg.Observed("C", average=True, error=0.001)}
#: Each economy with its series, and with its shocks and results as discrete time names them.
CASES = {
    "KrusellSmith": (mfg.KrusellSmith(), CAPITAL, ["z"], ["w", "C"]),
    "Hank": (mfg.Hank(), OBSERVED, ["z", "patience"], ["Y", "inflation", "i"]),
}
SIX = {
    "slope": stats.gamma(4, scale=0.05),
    "taylor": stats.gamma(16, loc=1, scale=0.04),
    "frisch": stats.gamma(4, scale=0.25),
    "eta": stats.gamma(6, scale=0.1),
    "sigma_monetary": stats.gamma(4, scale=0.0015),
    "sigma_patience": stats.gamma(4, scale=0.0015),
}
THREE = {name: SIX[name] for name in ("slope", "eta", "sigma_patience")}


def _quickest(work: Callable[[], object]) -> float:
    work()
    return 1e3 * float(np.median(timeit.repeat(work, number=1, repeat=15)))


def _discrete(name: str, data: pd.DataFrame, dt: float, window: float) -> Callable[[], float]:
    from scripts.studies.discrete_time import Linear

    (economy, observed, shocks, results), at = CASES[name], Linear(name == "Hank", dt, window)
    sigmas, errors = np.array([s.volatility for s in economy.shocks()]), np.array([o.error for o in observed.values()])
    return lambda: at.log_likelihood(np.ascontiguousarray(data), at.responses(shocks, results), sigmas, errors)


def _beside(name: str, seed: int) -> dict[str, float]:
    economy, observed = CASES[name][:2]
    data = moving_average(economy, observed, 200, seed)
    ours = mfg.log_likelihood(economy, data, observed)
    gaps = {f"period 1/{1 / dt:g}": _discrete(name, data, dt, 50)() - ours for dt in PERIODS}
    return {"ours": ours, **gaps, "limit": float(np.polyfit(PERIODS, list(gaps.values()), 2)[-1])}


def _cost(seed: int) -> dict[str, float]:
    data, found = moving_average(mfg.Hank(), OBSERVED, 2000, seed), {}
    for count in (200, 2000):
        likelihood = mfg.Likelihood(mfg.Hank(), data.iloc[:count].reset_index(drop=True), OBSERVED, SIX, period=0.25)
        found[f"ms, {count} quarters"] = _quickest(lambda likelihood=likelihood: likelihood(slope=0.25, eta=0.7))
    return found | {"ms, sequence-jacobian": _quickest(_discrete("Hank", data.iloc[:200], 0.25, 75))}


def _posterior(seed: int) -> dict[str, float]:
    fit = mfg.estimate(
        mfg.Hank(), moving_average(mfg.Hank(), OBSERVED, 200, seed), OBSERVED, SIX, seed=seed, verbose=False
    )
    return {"least effective draws": fit.summary["ess"].min(), "likelihoods": fit.evaluations}


def _covered(seed: int) -> dict[str, Any]:
    truth = {
        name: float(prior.rvs(random_state=np.random.default_rng([seed, k])))
        for k, (name, prior) in enumerate(THREE.items())
    }
    data = moving_average(mfg.Hank(**truth), OBSERVED, 200, seed, pieces=8)
    with warnings.catch_warnings(action="ignore"):
        table = mfg.estimate(mfg.Hank(), data, OBSERVED, THREE, seed=seed, starts=1, draws=800, verbose=False).summary
    return {name: bool(table.loc[name, "5%"] < value < table.loc[name, "95%"]) for name, value in truth.items()}


def likelihood(store: Store, options: Namespace) -> None:
    """Tabulate sequence-jacobian's log likelihoods less ours, the time of one, and that of a posterior."""
    seed = options.seeds[0]
    runs = {name: store.run(f"likelihood-{name}-{seed}", _beside, name, seed, fresh=False) for name in CASES}
    store.table("likelihood", pd.DataFrame(runs).T)
    store.table("likelihood-cost", pd.DataFrame([store.run(f"likelihood-cost-{seed}", _cost, seed)]))
    store.table("posterior", pd.DataFrame([store.run(f"posterior-{seed}", _posterior, seed)]))


def coverage(store: Store, options: Namespace) -> None:
    """Tabulate how often 90% intervals hold parameters that were drawn from the prior."""
    seeds = options.seeds[0] + np.arange(options.count or 50)
    runs = pd.DataFrame([store.run(f"coverage-{seed}", _covered, int(seed), fresh=False) for seed in seeds])
    store.table("coverage", (100 * runs.mean()).to_frame("covered, %"))
