"""Economies in which aggregate risk matters, against answers that use no network."""

from __future__ import annotations

import time
import warnings
from argparse import Namespace

import numpy as np
import pandas as pd

import mfgsolve as mfg
from scripts.studies import regimes
from scripts.studies.gallery import Row, verdict
from scripts.studies.store import Store, attempt
from tests import risky
from tests.gallery import OriginalKrusellSmith
from tests.references import gap


def figures(name: str, solution: mfg.Solution) -> Row:
    """Return the figures of a case, and the error that the solution estimates for the first."""
    errors = solution.accuracy.errors
    if name in risky.SHIFTS:
        result, right = risky.SHIFTS[name]
        shift = solution.steady_state()[result] - mfg.stationary_equilibrium(solution.economy)[result]
        return {
            "shift": shift,
            "error": shift / right - 1,
            "estimate": errors["at_rest"].get(result, np.nan) / abs(right),
        }
    if name == "disasters":
        return {"mean K": risky.long_run_mean(solution, "K"), "estimate": errors["largest"].get("K", np.nan)}
    trap = risky.Trap(solution)
    return {
        "inflation": trap.at("inflation", 1.0),
        "Y": trap.at("Y", 1.0),
        "estimate": errors["largest"].get("inflation", np.nan),
        **trap.misses(),
    }


def _solved(name: str, seed: int, path: str) -> Row:
    started = time.perf_counter()
    solution = attempt(economy=risky.CASES[name], seed=seed)
    seconds = time.perf_counter() - started
    solution.save(path)
    return {"seconds": seconds, "steps": len(solution.history)} | verdict(solution) | figures(name, solution)


def _expanded(name: str) -> Row:
    with mfg.unchecked(), warnings.catch_warnings(action="ignore"):
        effect = mfg.risk_effect(risky.CASES[name])
    result, right = risky.SHIFTS.get(name, ("", np.nan))
    return {"reliable": effect.reliable, "error": effect[result] / right - 1 if result else np.nan}


def risk(store: Store, options: Namespace) -> None:
    """Tabulate the effect of risk by the network and by `risk_effect`."""
    names = [name for name in options.cases or risky.CASES if name in risky.CASES]
    rows = {
        (name, seed): store.run(f"risk-{name}-{seed}", _solved, name, seed, store.path(name, seed))
        for name in names
        for seed in options.seeds
    }
    store.table("risk", pd.DataFrame(rows.values(), rows.keys()))
    store.table("risk_effect", pd.DataFrame([store.run(f"effect-{name}", _expanded, name) for name in names], names))


def _extrapolated(levels: np.ndarray) -> np.ndarray:
    """Return the limit of answers whose error halves from each level to the next."""
    return 2 * levels[-1] - levels[-2]


def _independent_trap(name: str) -> Row:
    return {"levels": regimes.trap(risky.CASES[name]).tolist()}


def traps(store: Store, options: Namespace) -> None:
    """Tabulate output and inflation in a trap by the spells, with each network's error as a share of the move."""
    rows = {}
    for name in [name for name in options.cases or risky.CASES if name.endswith("traps")]:
        levels = np.array(store.run(f"spells-{name}", _independent_trap, name)["levels"])
        right, doubt = _extrapolated(levels)[1:], np.abs(_extrapolated(levels) - _extrapolated(levels[:-1]))[1:]
        paths = {}
        for seed in options.seeds:
            store.run(f"risk-{name}-{seed}", _solved, name, seed, store.path(name, seed))
            paths[seed] = risky.Trap(mfg.load(store.path(name, seed)))
        for j, (result, calm) in enumerate((("Y", 1.0), ("inflation", 0.0))):
            for age, value, own in zip(regimes.AGES, right[:, j], doubt[:, j]):
                errors = {
                    f"seed {seed}": (path.at(result, age) - value) / (value - calm) for seed, path in paths.items()
                }
                rows[name, result, age] = {
                    "spells, %": 100 * (value - calm),
                    "doubt": own / abs(value - calm),
                    **errors,
                }
    store.table("traps", pd.DataFrame(rows.values(), rows.keys()))


def _cycles(size: float, seed: int) -> Row:
    economy = OriginalKrusellSmith(size=size)
    solution, rest = attempt(economy=economy, seed=seed), mfg.stationary_equilibrium(economy)["K"]
    errors = risky.cycle_errors(solution, mfg.krusell_smith_algorithm(economy))
    at_rest = gap(solution.steady_state()["K"], rest + mfg.risk_effect(economy)["K"])
    return dict(zip(("network", "algorithm"), errors)) | {"network at rest": at_rest}


def cycles(store: Store, options: Namespace) -> None:
    """Tabulate errors in K over 200 years of the original Krusell-Smith economy, and with a quarter of its shock."""
    rows = {
        (size, seed): store.run(f"cycles-{size}-{seed}", _cycles, size, seed)
        for size in (0.01, 0.0025)
        for seed in options.seeds
    }
    store.table("cycles", pd.DataFrame(rows.values(), rows.keys()))
