"""Economies of published size: whether they pass, and what training costs."""

from __future__ import annotations

import time
from argparse import Namespace

import pandas as pd

import mfgsolve as mfg
from scripts.studies import regimes
from scripts.studies.gallery import Row, verdict
from scripts.studies.store import Store, attempt
from tests import published as stored
from tests.risky import Trap

#: Beside the published ones: traps a fifth shallower, and one economy with few incomes and with many.
CASES = stored.CASES | {"seven_mild_traps": stored.seven_traps(0.024)}
CASES |= {f"incomes_{count}": stored.SequenceKrusellSmith(count=count) for count in (3, 20, 33)}


def _figures(name: str, solution: mfg.Solution) -> Row:
    if name == "sequence_krusell_smith":
        return {f"error in {key}": error for key, error in stored.krusell_smith_errors(solution).items()}
    if name.startswith("sequence_hank"):
        errors = {f"error in {key}": error for key, error in stored.hank_errors(solution).items()}
        return errors | {"inflation": solution.steady_state()["inflation"]}
    if name.endswith("traps"):
        trap = Trap(solution)
        return {f"{key} in a trap": trap.at(key, 1.0) for key in ("Y", "inflation")}
    path = solution.impulse_response({"z": 0.01}, 8, dt=1)
    return {"K": solution.steady_state()["K"], "its move": path["K"][-1] - path["K"][0]}


def _by_spells(name: str) -> Row:
    coarse, fine = regimes.persistent_trap(CASES[name])[:, 1 + regimes.AGES.index(1.0)]
    return dict(zip(("Y", "inflation", "doubt of Y", "of inflation"), [*(2 * fine - coarse), *abs(fine - coarse)]))


def _solved(name: str, seed: int) -> Row:
    started = time.perf_counter()
    solution = attempt(economy=CASES[name], seed=seed)
    row = {"seconds": time.perf_counter() - started, "s, training": solution.history["seconds"].iloc[-1]}
    row |= {"steps": len(solution.history), "form": solution.model.network.form} | verdict(solution)
    return row | (_figures(name, solution) if solution.accuracy.passed else {})


def published(store: Store, options: Namespace) -> None:
    """Tabulate each economy's time and verdict, for each seed."""
    names = [name for name in options.cases or CASES if name in CASES]
    rows = {
        (name, seed): store.run(f"published-{name}-{seed}", _solved, name, seed)
        for name in names
        for seed in options.seeds
    }
    store.table("published", pd.DataFrame(rows.values(), rows.keys()))
    if traps := [name for name in names if name.endswith("traps")]:
        store.table("spells", pd.DataFrame([store.run(f"spells-{name}", _by_spells, name) for name in traps], traps))
