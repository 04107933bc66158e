"""Economies of published size: whether they pass, and what training costs."""

from __future__ import annotations

import time
from argparse import Namespace

import pandas as pd

import mfgsolve as mfg
from scripts.studies.gallery import Row, verdict
from scripts.studies.store import Store, attempt
from tests import published as stored
from tests.risky import Trap

#: Beside the published ones, the same economy with few incomes and with many.
CASES = stored.CASES | {f"incomes_{count}": stored.SequenceKrusellSmith(count=count) for count in (3, 33)}


def _figures(name: str, solution: mfg.Solution) -> Row:
    if name == "sequence_krusell_smith":
        return {f"error in {key}": error for key, error in stored.krusell_smith_errors(solution).items()}
    if name == "seven_traps":
        return {"inflation in a trap": Trap(solution).at("inflation", 1.0)}
    return {"K": solution.steady_state()["K"]}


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
