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
    with warnings.catch_warnings(action="ignore"):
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


def _cycles(seed: int) -> Row:
    economy, dt, calm = OriginalKrusellSmith(), 0.25, 800
    solution = attempt(economy=economy, seed=seed)
    drawn = solution.simulate(horizon=200, dt=dt)["z"][:-1]
    slump = np.full(calm, min(drawn))
    levels = regimes.cycle(economy, (drawn > 0).astype(int), dt)
    right, solvers = _extrapolated(levels), {"network": solution, "algorithm": mfg.krusell_smith_algorithm(economy)}
    errors = {
        name: gap(each.simulate(np.append(slump, drawn), dt)["K"][calm + 1 :], right) for name, each in solvers.items()
    }
    return errors | {"doubt": gap(_extrapolated(levels[:-1]), right)}


def cycles(store: Store, options: Namespace) -> None:
    """Tabulate the largest error in K along 200 years of the original Krusell-Smith economy, against the spells."""
    store.table("cycles", pd.DataFrame([store.run(f"cycles-{i}", _cycles, i) for i in options.seeds], options.seeds))
