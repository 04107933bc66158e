"""Runs each piece of work in a fresh process, so that its time and memory are its own, and keeps the result."""

from __future__ import annotations

import json
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import pandas as pd

import mfgsolve as mfg
from mfgsolve.support.files import replacing
from scripts.studies.cases import CASES


def attempt(**arguments: Any) -> mfg.Solution:
    """Return what training reaches, whether or not it passes."""
    try:
        return mfg.solve(**arguments, verbose=False)
    except mfg.ConvergenceError as error:
        return error.solution


def peak_memory() -> float:
    """Return the most gigabytes that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def _measured(function: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
    started = time.perf_counter()
    result = function(*arguments)
    return {"seconds": time.perf_counter() - started, "GB": peak_memory(), **result}


def _solve(case: str, seed: int, path: Path) -> dict[str, Any]:
    started = time.perf_counter()
    solution = attempt(**CASES[case], seed=seed)
    seconds = time.perf_counter() - started
    solution.save(path)
    return {"seconds": seconds, "steps": len(solution.history), "passed": solution.accuracy.passed}


class Store:
    """A folder of finished work. What is there already is not done again, so a stopped study resumes."""

    def __init__(self, folder: str) -> None:
        self.folder = Path(folder).absolute()
        self.folder.mkdir(parents=True, exist_ok=True)

    def run(
        self, name: str, function: Callable[..., dict[str, Any]], *arguments: Any, fresh: bool = True
    ) -> dict[str, Any]:
        """Return a function's JSON result. In a `fresh` process it gains the wall time and the peak memory."""
        path = self.folder / "work" / f"{name}.json"
        if not path.exists():
            print(f"running {name}", file=sys.stderr, flush=True)
            if fresh:
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                    result = pool.submit(_measured, function, *arguments).result()
            else:
                result = function(*arguments)
            with replacing(path) as temporary:
                temporary.write_text(json.dumps(result))
        return json.loads(path.read_text())

    def path(self, case: str, seed: int = 0) -> Path:
        """Return where a solution is kept."""
        return self.folder / "work" / f"{case}-{seed}.keras"

    def cost(self, case: str, seed: int = 0) -> dict[str, Any]:
        """Solve a case, and return what that took."""
        return self.run(f"{case}-{seed}", _solve, case, seed, self.path(case, seed))

    def solution(self, case: str, seed: int = 0) -> mfg.Solution:
        """Return a solved case."""
        self.cost(case, seed)
        return mfg.load(self.path(case, seed))

    def table(self, name: str, table: pd.DataFrame) -> None:
        """Print a table, and write it as CSV."""
        table.to_csv(self.folder / f"{name}.csv")
        print(f"\n{name}\n{table.to_string(float_format='{:.3g}'.format, na_rep='')}", flush=True)
