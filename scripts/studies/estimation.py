"""The linear likelihood beside sequence-jacobian's, its cost, and how often posterior intervals hold the truth."""

from __future__ import annotations

import dataclasses
import functools
import time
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

CAPITAL = {"w": mfg.Observed("w", average=True), "C": mfg.Observed("C", average=True, error=0.001)}
#: Each economy with its series, and with its shocks and results as discrete time names them.
CASES = {
    "KrusellSmith": (mfg.KrusellSmith(), CAPITAL, ["z"], ["w", "C"]),
    "Hank": (mfg.Hank(), OBSERVED, ["z", "patience"], ["Y", "inflation", "i"]),
}
SIX = {
    "slope": stats.gamma(4, scale=0.05),
    "taylor": stats.gamma(16, loc=1, scale=0.04),
    "noise": stats.gamma(4, scale=0.0003),
    "eta": stats.gamma(6, scale=0.1),
    "sigma_monetary": stats.gamma(4, scale=0.0015),
    "sigma_patience": stats.gamma(4, scale=0.0015),
}
NOISY = OBSERVED | {"cpi": mfg.Observed("inflation", average=True, error="noise")}
THREE = {name: SIX[name] for name in ("slope", "eta", "sigma_patience")}


def wide(median: float, least: float = 0.0) -> Any:
    """Return a prior whose central 90% span a factor of four."""
    return stats.lognorm(0.42, loc=least, scale=median - least)


HANK, CAPITALIST = mfg.published.SequenceHank(), mfg.published.SequenceKrusellSmith()
#: Economies with seven incomes, their series, and priors. The first three of those move the stationary equilibrium.
DEEP = {
    "SequenceHank": (
        HANK,
        {name: dataclasses.replace(each, error=3e-4) for name, each in OBSERVED.items()},
        {name: wide(getattr(HANK, name)) for name in ("gamma", "frisch", "debt", "slope", "monetary_risk")}
        | {"taylor": wide(1.5, least=1)},
    ),
    "SequenceKrusellSmith": (
        CAPITALIST,
        {name: mfg.Observed(name, log=True, average=True, error=1e-3) for name in ("Y", "C", "K")},
        {name: wide(getattr(CAPITALIST, name)) for name in ("gamma", "alpha", "delta", "innovation")}
        | {"persistence": stats.beta(5, 2), "noise": wide(1e-3)},
    ),
}


def _quickest(work: Callable[[], object]) -> float:
    work()
    return 1e3 * float(np.median(timeit.repeat(work, number=1, repeat=15)))


def _discrete(name: str, *grids: Any) -> Callable[[], np.ndarray]:
    """Return what gives the autocovariances in discrete time, once the households' Jacobians are known."""
    from scripts.studies.discrete_time import Linear

    (economy, _, shocks, results), at = CASES[name], Linear(name == "Hank", *grids)
    sigmas = np.array([shock.volatility for shock in economy.shocks()])
    return lambda: at.covariances(at.responses(shocks, results), sigmas)


def _errors(observed: dict[str, mfg.Observed]) -> np.ndarray:
    return np.array([each.error for each in observed.values()])


def _beside(name: str, seed: int) -> dict[str, float]:
    from scripts.studies.discrete_time import SHRINKING, log_likelihood

    economy, observed = CASES[name][:2]
    data = moving_average(economy, observed, 200, seed)
    runs = {f"period 1/{1 / dt:g}": _discrete(name, dt, 60, nodes)() for dt, nodes in SHRINKING.items()}
    runs["limit"] = np.tensordot([1 / 3, -2, 8 / 3], list(runs.values()), 1)
    ours = mfg.log_likelihood(economy, data, observed)
    return {label: log_likelihood(data.to_numpy(), each, _errors(observed)) - ours for label, each in runs.items()}


def _cost(seed: int) -> dict[str, float]:
    from scripts.studies.discrete_time import log_likelihood

    data, found = moving_average(mfg.Hank(), OBSERVED, 2000, seed).reset_index(drop=True), {}
    for count in (200, 2000):
        ours = mfg.Likelihood(mfg.Hank(), data[:count], NOISY, SIX, period=0.25)
        found[f"ms, {count} quarters"] = _quickest(functools.partial(ours, slope=0.25, eta=0.7, noise=0.001))
    theirs, first = _discrete("Hank", 0.25, 75), data[:200].to_numpy()
    return found | {"ms, sequence-jacobian": _quickest(lambda: log_likelihood(first, theirs(), _errors(OBSERVED)))}


def _posterior(seed: int) -> dict[str, float]:
    data = moving_average(mfg.Hank(), OBSERVED, 200, seed)
    fit = mfg.estimate(mfg.Hank(), data, NOISY, SIX, seed=seed, verbose=False)
    return {"least effective draws": fit.summary["ess"].min(), "likelihoods": fit.evaluations}


def _deep_posterior(name: str, seed: int) -> dict[str, float]:
    economy, observed, priors = DEEP[name]
    data = moving_average(economy, observed, 160, seed, period=1, pieces=8, memory=300)
    if "noise" in priors:
        observed = observed | {"C": dataclasses.replace(observed["C"], error="noise")}
    started = time.perf_counter()
    fit = mfg.estimate(economy, data, observed, priors, seed=seed, verbose=False)
    return {
        "seconds": time.perf_counter() - started,
        "least effective draws": fit.summary["ess"].min(),
        "likelihoods": fit.evaluations,
        "error in the log likelihood": fit.interpolation_error,
    }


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


def deep_posterior(store: Store, options: Namespace) -> None:
    """Tabulate the cost of a posterior of six parameters, three of which move the stationary equilibrium."""
    cases = [(name, seed) for name in DEEP for seed in options.seeds]
    runs = {f"{name}, {seed}": store.run(f"deep-{name}-{seed}", _deep_posterior, name, seed) for name, seed in cases}
    store.table("deep-posterior", pd.DataFrame(runs).T)


def coverage(store: Store, options: Namespace) -> None:
    """Tabulate how often 90% intervals hold parameters that were drawn from the prior."""
    seeds = options.seeds[0] + np.arange(options.count or 50)
    runs = pd.DataFrame([store.run(f"coverage-{seed}", _covered, int(seed), fresh=False) for seed in seeds])
    store.table("coverage", (100 * runs.mean()).to_frame("covered, %"))
