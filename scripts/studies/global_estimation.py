"""Global estimates that make their own solutions: at the floor, beside the linear one, and how often they cover."""

from __future__ import annotations

import contextlib
import dataclasses
import time
import warnings
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

import mfgsolve as mfg
from scripts.studies.estimation import wide
from scripts.studies.filtering import AT_DATES, FLOOR, SMALL
from scripts.studies.store import Store
from tests.histories import moving_average, simulated

QUARTERS = 160


def _priors(monetary: float, patience: float, noise: float) -> dict[str, Any]:
    sizes = {"sigma_monetary": wide(monetary), "sigma_patience": wide(patience), "noise": wide(noise)}
    return {"slope": wide(0.2), "taylor": wide(1.5, least=1), "eta": wide(0.6), **sizes}


def _with_noise(observed: dict[str, mfg.Observed], noise: float | str) -> dict[str, mfg.Observed]:
    return observed | {"inflation": dataclasses.replace(observed["inflation"], error=noise)}


PRIORS = _priors(0.005, 0.007, 3e-4)


def _fitted(data: pd.DataFrame, truth: dict[str, float], seed: int) -> dict[str, Any]:
    started, found = time.perf_counter(), {"at the floor": int(np.sum(data["i"] == data["i"].min()))}
    found["at the floor"] *= found["at the floor"] > 1
    try:
        with warnings.catch_warnings(action="ignore"):
            observed = _with_noise(AT_DATES, "noise")
            fit = mfg.estimate(mfg.Hank(floor=0.0), data, observed, PRIORS, method="global", seed=seed, verbose=False)
    except (mfg.ConvergenceError, mfg.ParameterError) as error:
        return found | {"seconds": time.perf_counter() - started, "refused": str(error)[:400]}
    return found | {
        "seconds": time.perf_counter() - started,
        "least effective draws": fit.summary["ess"].min(),
        "error in the log likelihood": fit.interpolation_error,
        **{f"quantile of {name}": (fit.draws[name] < value).mean() for name, value in truth.items()},
        "means": fit.summary["mean"].tolist(),
        "deviations": fit.summary["std"].tolist(),
    }


def _at_the_floor(seed: int, first: int) -> dict[str, Any]:
    data = simulated(mfg.solve(FLOOR, seed=first, verbose=False), AT_DATES, QUARTERS, first, at_the_floor=4)[0]
    return _fitted(data, {}, seed)


def _from_the_prior(seed: int) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    while True:
        truth = {name: float(prior.rvs(random_state=rng)) for name, prior in PRIORS.items()}
        economy = mfg.Hank(floor=0.0, **{name: value for name, value in truth.items() if name != "noise"})
        # Values without an equilibrium make no data.
        with contextlib.suppress(mfg.ConvergenceError):
            solution = mfg.solve(economy, training=mfg.Training(steps=80), seed=seed, verbose=False)
            return _fitted(simulated(solution, _with_noise(AT_DATES, truth["noise"]), QUARTERS, seed)[0], truth, seed)


def _beside_linear(seed: int) -> dict[str, float]:
    errors = {"Y": 1e-4, "inflation": 2e-4, "i": 1e-4}
    observed, priors = (
        {name: mfg.Observed(name, error=error) for name, error in errors.items()},
        _priors(1e-3, 1e-3, 2e-4),
    )
    data, observed = moving_average(SMALL, observed, QUARTERS, seed), _with_noise(observed, "noise")
    ours, linear = (
        mfg.estimate(SMALL, data, observed, priors, method=method, draws=8000, seed=seed, verbose=False)
        for method in ("global", "linear")
    )
    gaps = (ours.summary["mean"] - linear.summary["mean"]) / linear.summary["std"]
    observed = _with_noise(observed, ours.mode["noise"])
    likelihoods = [mfg.log_likelihood(model, data, observed) for model in (ours.solution, ours.economy)]
    return {"largest gap in a mean, in deviations": gaps.abs().max(), "gap in the likelihood": np.diff(likelihoods)[0]}


def global_posterior(store: Store, options: Namespace) -> None:
    """Tabulate the cost of six parameters from one history with a spell at the floor, and how far seeds agree."""
    first = options.seeds[0]
    runs = pd.DataFrame([store.run(f"spell-{first}-{seed}", _at_the_floor, seed, first) for seed in options.seeds])
    if "means" in runs:
        means, deviations = (np.array(runs.pop(name).dropna().tolist()) for name in ("means", "deviations"))
        runs["largest gap between means, in deviations"] = np.max(np.ptp(means, axis=0) / deviations.mean(0))
    store.table("global-posterior", runs.T)


def small_shocks(store: Store, options: Namespace) -> None:
    """Tabulate the gaps between global and linear posteriors, with small shocks and no floor."""
    runs = [store.run(f"small-shocks-{seed}", _beside_linear, seed) for seed in options.seeds]
    store.table("small-shocks", pd.DataFrame(runs))


def global_coverage(store: Store, options: Namespace) -> None:
    """Tabulate where parameters that were drawn from the prior lie in their posteriors."""
    seeds = options.seeds[0] + np.arange(options.count or 20)
    runs = pd.DataFrame([store.run(f"global-coverage-{seed}", _from_the_prior, int(seed)) for seed in seeds], seeds)
    quantiles = runs.filter(like="quantile").dropna()
    runs["covered, %"] = 100 * np.mean((quantiles - 0.5).abs() < 0.45)
    store.table("global-coverage", runs.drop(columns=["means", "deviations"], errors="ignore").T)
