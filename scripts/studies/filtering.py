"""The global solution as a model of data: beside the linear one, and at the floor."""

from __future__ import annotations

import dataclasses
import time
import timeit
from argparse import Namespace

import numpy as np
import pandas as pd

import mfgsolve as mfg
from scripts.studies.store import Store
from tests.histories import OBSERVED, moving_average, simulated

SMALL = mfg.Hank(sigma_monetary=0.001, sigma_patience=0.001)
FLOOR = mfg.Hank(floor=0.0, sigma_patience=0.009)
#: Output and inflation with a little noise, and the rate exactly, so that it is censored.
AT_DATES = {
    "Y": mfg.Observed("Y", error=1e-4),
    "inflation": mfg.Observed("inflation", error=3e-4),
    "i": mfg.Observed("i"),
}


def _beside_linear(economy: mfg.Economy, observed: dict[str, mfg.Observed], seed: int) -> dict[str, float]:
    solution, gaps = mfg.solve(economy, seed=seed, verbose=False), []
    for k in range(5):
        data = moving_average(economy, observed, 200, seed + k)
        gaps.append(mfg.log_likelihood(solution, data, observed) - mfg.log_likelihood(economy, data, observed))
    return {"largest gap in five samples": float(np.abs(gaps).max())}


def _at_the_floor(seed: int) -> dict[str, float]:
    solution = mfg.solve(FLOOR, seed=seed, verbose=False)
    observed = {name: mfg.Observed(name, error=1e-5) for name in AT_DATES}
    data, path = simulated(solution, observed, 200, seed, at_the_floor=6)
    history, linear = mfg.smooth(solution, data, observed), mfg.log_likelihood(FLOOR, data, observed)
    found = {
        f"error in {name}, % of its peak": 100 * np.abs(history[name] - path[name]).max() / np.abs(path[name]).max()
        for name in ("monetary", "patience")
    }
    found["likelihood over the linear one"] = mfg.log_likelihood(solution, data, observed) - linear
    found["s, by inversion"] = min(
        timeit.repeat(lambda: mfg.log_likelihood(solution, data, observed), number=1, repeat=3)
    )
    started, one = time.perf_counter(), {"Y": mfg.Observed("Y", error=1e-3)}
    runs = [mfg.log_likelihood(solution, data, one, seed=k) for k in range(6)]
    return found | {
        "s, by particles": (time.perf_counter() - started) / len(runs),
        "their stated error": float(np.mean([each.error for each in runs])),
        "their scatter over six seeds": float(np.std(runs, ddof=1)),
    }


def filtering(store: Store, options: Namespace) -> None:
    """Tabulate the gaps to the linear likelihood with small shocks, and what a history at the floor gives back."""
    seed, small = (
        options.seeds[0],
        {name: dataclasses.replace(each, error=each.error / 5) for name, each in OBSERVED.items()},
    )
    capital = {"Y": mfg.Observed("Y", log=True, average=True), "C": mfg.Observed("C", average=True, error=5e-4)}
    runs = {
        type(economy).__name__: store.run(
            f"filter-{type(economy).__name__}-{seed}", _beside_linear, economy, observed, seed
        )
        for economy, observed in ((mfg.KrusellSmith(sigma=0.002), capital), (SMALL, small))
    }
    store.table("filter-small", pd.DataFrame(runs).T)
    store.table("filter-floor", pd.DataFrame([store.run(f"filter-floor-{seed}", _at_the_floor, seed)]).T)
