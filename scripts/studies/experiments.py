"""MPCs and decompositions beside sequence-jacobian's, as its period shrinks, and the time of a panel."""

from __future__ import annotations

import time
from argparse import Namespace

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

import mfgsolve as mfg
from scripts.studies.store import Store
from tests.references import gap_to_peak

#: The years of MPCs and of responses that are compared.
YEARS = 5
TIMES = np.arange(0.25, YEARS, 0.25)


def _discrete(dt: float) -> dict[str, list[float]]:
    from scripts.studies.discrete_time import SHRINKING, Linear

    at, pieces = Linear(True, dt, 40, SHRINKING[dt]), round(1 / dt)
    spending, prices = at.agents["C"], at.responses(["z"], ["r", "w"])[..., 0].T
    found = {
        f"MPCs, gift in {years} years": spending["gift"][: YEARS * pieces, years * pieces].reshape(YEARS, -1).sum(1)
        for years in (0, 2)
    }
    for ours, theirs, path in zip(("r", "y"), ("r", "w"), prices):
        found[f"C through {ours}"] = CubicSpline(at.dates + dt / 2, spending[theirs] @ path)(TIMES)
    return {name: each.tolist() for name, each in found.items()}


def _ours() -> dict[str, object]:
    rest, parts = (
        mfg.stationary_equilibrium(mfg.Hank()),
        mfg.linear_response(mfg.Hank(), "monetary", YEARS).decomposition("C"),
    )
    found = {f"MPCs, gift in {years} years": rest.mpcs(YEARS, period=1, announced=years) for years in (0, 2)}
    found |= {f"C through {name}": parts.loc[TIMES, name] for name in ("r", "y")}
    started = time.perf_counter()
    rest.panel(10_000, 50)
    return {"paths": {name: each.tolist() for name, each in found.items()}, "panel": time.perf_counter() - started}


def experiments(store: Store, options: Namespace) -> None:
    """Tabulate the gaps for HANK, in percent of each path's peak. The limit is extrapolated."""
    from scripts.studies.discrete_time import SHRINKING

    ours = store.run("experiments", _ours)
    runs = {f"period 1/{1 / dt:g}": store.run(f"experiments-{dt:g}", _discrete, dt, fresh=False) for dt in SHRINKING}
    *_, coarse, fine = runs.values()
    runs["limit"] = {name: 2 * np.array(fine[name]) - coarse[name] for name in fine}
    gaps = {
        label: {name: 100 * gap_to_peak(ours["paths"][name], run[name]) for name in run} for label, run in runs.items()
    }
    store.table("experiments", pd.DataFrame(gaps))
    print(f"A panel of 10,000 agents for 200 quarters takes {ours['panel']:.1f} s.")
