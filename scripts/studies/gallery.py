"""The economies that users bring, and random calibrations, against answers that use no network."""

from __future__ import annotations

import contextlib
import time
from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd

import mfgsolve as mfg
from scripts.studies.store import Store, attempt, peak_memory
from tests import endogenous_grid
from tests import gallery as stored
from tests.references import gap, gap_to_peak

Row = dict[str, object]
#: Beside the cases with stored answers, those that are judged against our own finite differences.
GALLERY = {
    **stored.CASES,
    "two_assets_kinked": mfg.TwoAssets(kink=0.03),
    "two_assets_bonds": stored.BondsAndCapital(),
    "original_krusell_smith": stored.OriginalKrusellSmith(),
    "financial_frictions": mfg.FinancialFrictions(),
    "huggett_risky": mfg.Huggett(),
    "huggett_debt_risky": mfg.Huggett(debt=2.0, a_min=0.0),
    "hank_risky": mfg.Hank(),
    "hank_floor_risky": mfg.Hank(floor=0.0),
    **{f"hard_{i}": mfg.KrusellSmith(**each) for i, each in enumerate(stored.ANSWERS["hard_calibrations"])},
}


def against_finite_differences(solution: mfg.Solution) -> Row:
    """Return the gaps in K at rest, and in its response or that of a variable. They include the effect of risk."""
    economy, times = solution.economy, np.array([1.0, 2, 5, 10, 20])
    ours = stored.small_response(solution, economy.shocks()[0].name, 20)
    names = ["K", *(each.name for each in economy.variables())]
    row: Row = {"K": gap(solution.steady_state()["K"], mfg.stationary_equilibrium(economy)["K"])}
    # The price of one of two accounts converges slowly, and still finer grids for two states would take hours.
    for resolution in (1, 4) if len(economy.states()) < 2 else (2 if economy.variables() else 1,):
        with contextlib.suppress(mfg.ConvergenceError):
            linear = mfg.linear_response(economy, horizon=20, resolution=resolution)
            gaps = [gap_to_peak(ours(name, times), stored.at(linear, name, times)) for name in names]
            return row | {"response": max(gaps)}
    return row | {"unjudged": "the linear response did not converge"}


def verdict(solution: mfg.Solution) -> Row:
    failures = ", ".join(f"{check.name} {check.value:.2g}" for check in solution.accuracy.failures)
    return {"passed": solution.accuracy.passed} | ({"failed": failures} if failures else {})


def _further(name: str, solution: mfg.Solution) -> Row:
    if name in stored.CASES:
        return stored.errors(name, solution)
    if name == "financial_frictions":
        rests = "; ".join(f"{rest['B']:.3f}, {rest['N']:.3f}" for rest in solution.steady_states())
        return {"rests (B, N)": rests, "euler": solution.accuracy["euler"]}
    if name == "original_krusell_smith":
        z, start = solution.simulate(horizon=200, dt=0.25)["z"][:-1], solution.steady_state().distribution
        theirs = mfg.krusell_smith_algorithm(solution.economy).simulate(z, 0.25, start)["K"]
        return {"K": gap(solution.simulate(z, 0.25)["K"], theirs), "den haan": solution.den_haan(horizon=200).largest}
    if not name.endswith("risky"):
        return against_finite_differences(solution)
    paths = solution.simulate(horizon=200, dt=0.25, paths=16)
    row: Row = {"bonds": np.abs(paths["mean_a"] - solution.economy.debt).max(), "goods": gap(paths["C"], paths["Y"])}
    if "i" in paths:
        row |= {"at floor": np.mean(paths["i"] == 0), "inflation": solution.steady_state()["inflation"]}
    return row


def _solved(name: str, seed: int, path: Path) -> Row:
    started = time.perf_counter()
    solution = attempt(economy=GALLERY[name], seed=seed)
    row: Row = {"seconds": time.perf_counter() - started, "GB": peak_memory(), "steps": len(solution.history)}
    solution.save(path)
    return row | verdict(solution) | (_further(name, solution) if solution.accuracy.passed else {})


def gallery(store: Store, options: Namespace) -> None:
    """Tabulate each economy's time, memory and errors, for each seed."""
    names = [name for name in options.cases or GALLERY if name in GALLERY]
    rows = {
        (name, seed): store.run(f"gallery-{name}-{seed}", _solved, name, seed, store.path(name, seed))
        for name in names
        for seed in options.seeds
    }
    store.table("gallery", pd.DataFrame(rows.values(), rows.keys()))


def random_calibration(seed: int) -> mfg.KrusellSmith:
    """Return an economy with gamma from 0.5 to 6, two to five states, incomes down to 5% of the top, and any shock."""
    rng = np.random.default_rng([seed, 15])
    count, eta = int(rng.integers(2, 6)), float(np.exp(rng.uniform(np.log(0.05), np.log(1.5))))
    levels = np.geomspace(np.exp(rng.uniform(np.log(0.05), np.log(0.5))), 1, count)
    return mfg.KrusellSmith(
        alpha=rng.uniform(0.25, 0.4),
        delta=rng.uniform(0.05, 0.12),
        gamma=np.exp(rng.uniform(np.log(0.5), np.log(6))),
        rho=rng.uniform(0.02, 0.08),
        eta=eta,
        sigma=0.01 * (2 * eta) ** 0.5,
        labor=levels / levels.mean(),
        switching_rates=stored.rouwenhorst(count, 1, np.exp(-rng.uniform(0.07, 0.7)))[1],
        kappa=3.0 * rng.integers(2),
        a_min=-rng.uniform(0, 3) * levels[0] / levels.mean() * rng.integers(2),
        a_max=60.0,
    )


def _random(seed: int) -> Row:
    solution = attempt(economy=random_calibration(seed))
    if solution is None:
        return {"passed": False, "failed": "the yardstick"}
    return verdict(solution) | (against_finite_differences(solution) if solution.accuracy.passed else {})


def calibrations(store: Store, options: Namespace) -> None:
    """Solve random calibrations by the network."""
    rows = pd.DataFrame([store.run(f"random-{i}", _random, i, fresh=False) for i in range(options.count or 100)])
    store.table(
        "calibrations",
        pd.DataFrame({"passed": rows["passed"].sum(), "of": len(rows), **rows.select_dtypes(float).max()}, ["worst"]),
    )
    for reasons in rows.columns.intersection(["failed", "unjudged"]):
        print(rows[reasons].dropna().to_string())


def _stationary(seed: int) -> Row:
    economy = endogenous_grid.random_economy(seed)
    try:
        rest = mfg.stationary_equilibrium(economy)
    except (ValueError, mfg.ConvergenceError) as error:
        return {"refused": str(error)}
    return dict(zip(("K", "consumption"), endogenous_grid.errors(economy, rest)))


def stationary(store: Store, options: Namespace) -> None:
    """Judge random stationary equilibria by endogenous grid points."""
    rows = pd.DataFrame(
        [store.run(f"stationary-{i}", _stationary, i, fresh=False) for i in range(options.count or 200)]
    )
    errors = rows[["K", "consumption"]].dropna()
    store.table("stationary", pd.DataFrame({"solved": len(errors), "of": len(rows), **errors.max()}, ["worst"]))
    print(*rows.get("refused", pd.Series()).dropna(), sep="\n")
