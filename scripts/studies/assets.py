"""Asset prices against known answers."""

from __future__ import annotations

import time
from argparse import Namespace
from typing import Any

import pandas as pd

import mfgsolve as mfg
from scripts.studies.store import Store, attempt
from tests import investors, portfolios

MARKETS = {
    **{name: portfolios.krueger_lustig(name) for name in ("log", "crra", "unit_eis", "disasters")},
    "limited": portfolios.seven_incomes(),
    "limited_small_risk": portfolios.seven_incomes(sigma=0.0, sigma_cycle=0.005),
    "capital_quality": portfolios.CapitalQuality(),
    "long_bonds": portfolios.LongBonds(),
    "den_haan_jumps": mfg.published.DenHaanJuddJuillard(),
}


def _figures(name: str, solution: mfg.Solution, first: bool) -> dict[str, Any]:
    """Return errors where an answer is known, and else results. The linear portfolios take minutes."""
    rest = solution.steady_state()
    if name == "den_haan_jumps":
        paths = solution.simulate(horizon=1500, dt=1, paths=64, seed=1)
        capital, unemployment, booming = paths["K"][500:], paths["unemployment"][500:], paths["z"][500:] > 0
        rates = {"in slumps": unemployment[~booming].mean(), "in booms": unemployment[booming].mean()}
        return {"K": capital.mean(), "its standard error": capital.mean(0).std() / 8} | rates
    if name == "limited_small_risk" and first:
        return {"positions": 100 * portfolios.gap_to_linear_positions(solution.economy, solution)}
    if f"krueger_lustig_{name}" in investors.ANSWERS:
        return portfolios.krueger_lustig_errors(name, solution)
    return {f"level of {key}": rest[key] for key in rest if key.endswith("premium")}


def _market(name: str, seed: int, first: bool) -> dict[str, Any]:
    started = time.perf_counter()
    solution = attempt(economy=MARKETS[name], seed=seed)
    row = {"seconds": time.perf_counter() - started, "passed": solution.accuracy.passed}
    return row | (_figures(name, solution, first) if solution.accuracy.passed else {})


def _investor(name: str) -> dict[str, Any]:
    started = time.perf_counter()
    return investors.errors_of(name) | {"seconds": time.perf_counter() - started}


def assets(store: Store, options: Namespace) -> None:
    """Tabulate errors, in r in basis points and else in percent. Economies without agents have no seed."""
    names = [name for name in options.cases or investors.CASES if name in investors.CASES]
    store.table("investors", pd.DataFrame([store.run(name, _investor, name, fresh=False) for name in names], names))
    rows = {
        (name, seed): store.run(f"market-{name}-{seed}", _market, name, seed, seed == options.seeds[0])
        for name in options.cases or MARKETS
        for seed in options.seeds
        if name in MARKETS
    }
    store.table("markets", pd.DataFrame(rows.values(), rows.keys()))
