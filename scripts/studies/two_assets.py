"""`TwoAssetHank` by finite differences and by the network, beside sequence-jacobian as its period shrinks."""

from __future__ import annotations

import time
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

import mfgsolve as mfg
from mfgsolve.grids.grid import richardson
from scripts.studies.store import Store
from tests.gallery import at, small_response
from tests.references import gap_to_peak

TIMES = np.array([0.25, 0.5, 1, 1.5, 2, 3, 5, 10])
#: Periods that shrink, each with nodes that make the error in wealth shrink alike.
SHRINKING = {1 / 4: 31, 1 / 8: 61, 1 / 16: 121}
SHOCKS, RESULTS = ("monetary", "patience"), ("Y", "inflation", "K")


def _discrete(dt: float, guess: list[float]) -> dict[str, Any]:
    from scripts.studies.discrete_two_assets import solved

    return solved(dt, SHRINKING[dt], TIMES, guess)


def _classical() -> dict[str, Any]:
    economy = mfg.TwoAssetHank()
    rest, paths = mfg.stationary_equilibrium(economy), {s: mfg.linear_response(economy, s, TIMES[-1]) for s in SHOCKS}
    found = {f"{name} after {s}": at(paths[s], name, TIMES).tolist() for name in RESULTS for s in SHOCKS}
    return {"K": [rest["K"]], "r": [rest["r"]]} | found


def _network(seed: int) -> dict[str, Any]:
    """These include the effect of risk."""
    started = time.perf_counter()
    solution = mfg.solve(mfg.TwoAssetHank(), seed=seed, verbose=False)
    found = {"seconds": time.perf_counter() - started} | {name: [solution.steady_state()[name]] for name in ("K", "r")}
    for shock in SHOCKS:
        ours = small_response(solution, shock, TIMES[-1])
        found |= {f"{name} after {shock}": ours(name, TIMES).tolist() for name in RESULTS}
    return found


def two_asset_hank(store: Store, options: Namespace) -> None:
    """Tabulate the gaps to our finite differences, in percent of each level or peak. The limit is extrapolated."""
    ours, runs = store.run("two-asset-hank", _classical), {}
    guess = ours["K"] + ours["r"]
    for dt in SHRINKING:
        runs[f"period 1/{1 / dt:g}"] = run = store.run(f"two-asset-hank-{dt:g}", _discrete, dt, guess)
        guess = run["K"] + run["r"]
    names = [name for name in ours if isinstance(ours[name], list)]
    runs["limit"] = {name: richardson([np.array(run[name]) for run in runs.values()]) for name in names}
    runs |= {f"network {seed}": store.run(f"two-asset-hank-network-{seed}", _network, seed) for seed in options.seeds}
    gaps = {label: {n: 100 * gap_to_peak(run[n], np.array(ours[n])) for n in names} for label, run in runs.items()}
    seconds = pd.DataFrame({label: {"seconds": run.get("seconds")} for label, run in runs.items()}, dtype=float)
    store.table("two_asset_hank", pd.concat([pd.DataFrame(gaps), seconds]))
