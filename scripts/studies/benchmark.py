"""Measures time, memory and accuracy. Finished work is kept in --out, so use a new folder after changing the code."""

from __future__ import annotations

import argparse
from typing import Any

import pandas as pd

from mfgsolve.training.presets import PAPER_STEPS
from scripts.studies.assets import MARKETS, assets
from scripts.studies.best_rule import best_rule
from scripts.studies.cases import CASES
from scripts.studies.dynamics import dynamics
from scripts.studies.errors import row
from scripts.studies.estimation import coverage, deep_posterior, likelihood
from scripts.studies.experiments import experiments
from scripts.studies.filtering import filtering
from scripts.studies.frictions import frictions
from scripts.studies.gallery import GALLERY, calibrations, gallery, stationary
from scripts.studies.global_estimation import global_coverage, global_posterior, small_shocks
from scripts.studies.published import CASES as PUBLISHED
from scripts.studies.published import published
from scripts.studies.race import linear, race
from scripts.studies.risk import cycles, risk, traps
from scripts.studies.scaling import breadth, fan, growth
from scripts.studies.sizes import sizes, uses
from scripts.studies.speed import PROGRAMS, speed
from scripts.studies.stopping import stopping
from scripts.studies.store import Store
from scripts.studies.two_assets import two_asset_hank
from tests import investors, risky


def solves(store: Store, options: Any) -> None:
    """Tabulate each case's median time, and its worst memory and errors, over the seeds."""
    rows = pd.DataFrame(
        [row(store, case, seed) for case in options.cases or CASES if case in CASES for seed in options.seeds]
    ).groupby("case", sort=False)
    table = rows.max().assign(seconds=rows["seconds"].median(), passed=rows["passed"].sum(), seed=rows.size())
    store.table("solves", table.rename(columns={"seed": "seeds"}))


def rejections(store: Store, options: Any) -> None:
    """Tabulate how many times its limit each check is, for each wrong answer that it rejects."""
    from tests.verification.test_checks import REJECTED

    rows = {wrong.__name__: {each.name: each.value / each.tolerance for each in wrong().failures} for wrong in REJECTED}
    store.table("rejections", pd.DataFrame(rows))


def twins(store: Store, options: Any) -> None:
    """Tabulate the twins in discrete time, which need sequence-jacobian."""
    from scripts.studies.twins import tabulate

    tabulate(store)


def main() -> None:
    parts = {
        part.__name__: part
        for part in (
            *(published, gallery, risk, traps, cycles, solves, stationary, calibrations, frictions, two_asset_hank),
            *(sizes, uses, twins, rejections, speed, race, linear, dynamics, growth, fan, breadth),
            *(experiments, likelihood, coverage, deep_posterior, filtering, stopping, assets),
            *(global_posterior, small_shocks, global_coverage, best_rule),
        )
    }
    parser = argparse.ArgumentParser("scripts/benchmark", description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"some of {', '.join(parts)} (default: all, which takes hours)"
    )
    parser.add_argument(
        "--cases",
        nargs="+",
        choices=[*CASES, *GALLERY, *risky.CASES, *PROGRAMS, *PUBLISHED, *MARKETS, *investors.CASES],
        metavar="CASE",
        help=f"for solves, some of {', '.join(CASES)}; for gallery, of {', '.join(GALLERY)}; for risk and traps, of "
        f"{', '.join(risky.CASES)}; for speed, of {', '.join(PROGRAMS)}; for published, of "
        f"{', '.join(PUBLISHED)}; for assets, of {', '.join([*investors.CASES, *MARKETS])} (default: all)",
    )
    parser.add_argument("--seeds", type=int, default=1, help="seeds for each case (default: 1)")
    parser.add_argument("--first-seed", type=int, default=0, help="the first of them (default: 0)")
    parser.add_argument(
        "--minutes", type=float, default=20, help="for race, the time that each preset gets (default: 20)"
    )
    parser.add_argument(
        "--presets", nargs="*", default=[], choices=PAPER_STEPS, help="for race, the paper's recipes to run too"
    )
    parser.add_argument(
        "--count",
        type=int,
        help="for stationary, calibrations, speed, coverage, global_coverage and best_rule, how many "
        "(default: 200, 100, 30, 50, 20, and 3 levels)",
    )
    parser.add_argument("--against", default="244b167", help="for speed, the earlier commit (default: %(default)s)")
    parser.add_argument("--out", default="results/studies", help="the folder of results (default: %(default)s)")
    options = parser.parse_args()
    if set(options.parts) - set(parts) or options.seeds < 1 or not options.minutes > 0:
        parser.error(f"give parts from {', '.join(parts)}, and positive --seeds and --minutes")
    options.seeds = range(options.first_seed, options.first_seed + options.seeds)
    for name in options.parts or parts:
        parts[name](Store(options.out), options)


if __name__ == "__main__":
    main()
