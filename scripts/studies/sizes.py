"""What finite differences, and experiments on a solution, cost at published sizes."""

from __future__ import annotations

import contextlib
import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import mfgsolve as mfg
from mfgsolve import published
from scripts.studies.store import Store

CALLS: dict[str, Callable[[mfg.Economy], Any]] = {
    "stationary_equilibrium": mfg.stationary_equilibrium,
    "linear_response": mfg.linear_response,
    "finite_difference_transition": partial(
        mfg.finite_difference_transition, z_values=0.01 * 0.8 ** np.arange(60), dt=1
    ),
    "risk_effect": mfg.risk_effect,
    "linear_response(dt=0.25)": partial(mfg.linear_response, dt=0.25),
    "reform(rho)": lambda economy: mfg.reform(economy, {"rho": 1.05 * economy.rho}, dt=1),
    "reform(limit)": partial(mfg.reform, changes={"limit": 0.8983}, horizon=12, phase_in=9, dt=1),
}
ECONOMIES = {name: getattr(published, name)() for name in published.__all__}
ECONOMIES["70 incomes"] = published.SequenceKrusellSmith(count=70)
RUNS = [
    *((economy, call) for call in list(CALLS)[:4] for economy in ("SequenceKrusellSmith", "70 incomes")),
    *((economy, call) for economy in ("KhanThomas", "KaplanMollViolante") for call in list(CALLS)[:2]),
    ("GolosovLucas", "stationary_equilibrium"),
    ("GolosovLucas", "linear_response(dt=0.25)"),
    ("GuerrieriLorenzoni", "stationary_equilibrium"),
    ("GuerrieriLorenzoni", "reform(limit)"),
    *((economy, "reform(rho)") for economy in ("SequenceKrusellSmith", "SequenceHank", "DenHaanJuddJuillard")),
]


def _call(economy: str, call: str) -> dict[str, Any]:
    try:
        result = CALLS[call](ECONOMIES[economy])
    except mfg.ConvergenceError as error:
        return {"refusal": str(error)[:90]}
    return {"stated error %": 100 * getattr(result, "error", np.nan)}


def sizes(store: Store, options: Namespace) -> None:
    """Tabulate the time and memory of each call, in a fresh process."""
    rows = {run: store.run(f"size-{'-'.join(run)}", _call, *run) for run in RUNS}
    store.table("sizes", pd.DataFrame(rows.values(), rows.keys()))


def _uses(name: str, seed: int) -> dict[str, float]:
    solution, found = mfg.solve(ECONOMIES[name], seed=seed, verbose=False), {}
    history = solution.simulate(horizon=100, dt=1)
    data = pd.DataFrame({"Y": history["Y"][1:] - solution.steady_state()["Y"]})
    uses = {
        "simulate 1,000 quarters": lambda: solution.simulate(horizon=1000, dt=1),
        "100 paths of 100": lambda: solution.simulate(horizon=100, dt=1, paths=100),
        "welfare": solution.welfare,
        "smooth 100 quarters": lambda: mfg.smooth(solution, data, {"Y": mfg.Observed("Y", error=1e-3)}, period=1),
    }
    for use, work in uses.items():
        started = time.perf_counter()
        with contextlib.suppress(mfg.ParameterError):
            work()
            found[use] = time.perf_counter() - started
    return found


def uses(store: Store, options: Namespace) -> None:
    """Tabulate the seconds of the usual experiments on the published economies that `solve` serves, unless refused."""
    names = ("SequenceKrusellSmith", "DenHaanJuddJuillard", "SequenceHank")
    store.table(
        "uses", pd.DataFrame([store.run(f"uses-{name}", _uses, name, options.seeds[0]) for name in names], names)
    )
