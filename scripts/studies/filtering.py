"""The global solution as a model of data: beside the linear one, at the floor, and in estimation."""

from __future__ import annotations

import contextlib
import dataclasses
import time
import timeit
import warnings
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

import mfgsolve as mfg
from scripts.studies.store import Store
from tests.histories import OBSERVED, moving_average, simulated

SMALL = mfg.Hank(sigma_monetary=0.001, sigma_patience=0.001)
FLOOR = mfg.Hank(floor=0.0, sigma_patience=0.009)
RANGES = {"sigma_patience": (0.007, 0.01), "sigma_monetary": (0.004, 0.006), "eta": (0.55, 0.8), "slope": (0.14, 0.22)}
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


def _family(seed: int, path: str) -> dict[str, Any]:
    mfg.solve(FLOOR, parameters=RANGES, seed=seed, verbose=False).save(path)
    return {}


def _with_a_spell(family: mfg.Solution, seed: int) -> tuple[dict[str, float], pd.DataFrame, pd.DataFrame]:
    """Draw parameters from the priors until they give a history with three quarters at the floor."""
    rng = np.random.default_rng(seed)
    while True:
        truth, draw = {name: rng.uniform(*ends) for name, ends in RANGES.items()}, int(rng.integers(2**31))
        with contextlib.suppress(LookupError):
            return truth, *simulated(family.at(**truth), AT_DATES, 120, draw, at_the_floor=3, pieces=2, tries=1)


def _estimated(seed: int, path: str) -> dict[str, Any]:
    family = mfg.load(path)
    truth, data, history = _with_a_spell(family, seed)
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        fit = mfg.estimate(family, data, AT_DATES, RANGES, seed=seed, verbose=False)
    found = {f"quantile of {name}": (fit.draws[name] < value).mean() for name, value in truth.items()}
    return found | {
        "seconds": time.perf_counter() - started,
        "at the floor": int(np.sum(history["i"] <= 0)),
        "effective": fit.summary["ess"].min(),
        "warnings": " ".join(fit.warnings),
    }


def global_posterior(store: Store, options: Namespace) -> None:
    """Tabulate where the truth lies in the posterior of four parameters, for some samples and one solve."""
    seed, path = options.seeds[0], str(store.path("family", options.seeds[0]))
    runs = {"solve": store.run(f"family-{seed}", _family, seed, path)}
    runs |= {
        f"sample {k}": store.run(f"family-{seed}-{k}", _estimated, seed + k, path) for k in range(options.count or 3)
    }
    store.table("global-posterior", pd.DataFrame(runs).T)
