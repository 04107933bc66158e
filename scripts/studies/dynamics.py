"""Simulated paths against the Krusell-Smith algorithm, and Den Haan's statistic."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

import mfgsolve as mfg
from scripts.studies.store import Store
from tests.references import gap

DT = 0.25


def _along_a_path(store: Store, cases: list[str]) -> dict[str, float]:
    first = store.solution(cases[0])
    z, start = first.simulate(horizon=200, dt=DT)["z"][:-1], first.steady_state().distribution
    classical = mfg.krusell_smith_algorithm(first.economy, law="network").simulate(z, DT, start)["K"]
    paths = {case: store.solution(case).simulate(z, DT, start)["K"] for case in cases}
    found = {f"{case}: K against the algorithm": gap(path, classical) for case, path in paths.items()}
    # A linear solution adds up the response to each step's innovation, from the steady state without risk.
    decay = np.exp(-first.economy.eta * DT)
    small = mfg.finite_difference_transition(first.economy, 1e-3 * decay ** np.arange(240), dt=DT, resolution=0.5)["K"]
    linear = small[0] + np.convolve(z - decay * np.append(0, z[:-1]), (small - small[0]) / 1e-3)[: len(z) + 1]
    return {**found, f"{cases[0]}: a linear solution against ours": gap(linear, paths[cases[0]])}


def _den_haan(store: Store) -> dict[str, float]:
    solution = store.solution("sparse_econ")
    tests = {
        "ours": solution.den_haan(horizon=2000, dt=0.5),
        "the algorithm": mfg.krusell_smith_algorithm(solution.economy).den_haan(horizon=2000, dt=0.5),
    }
    return {
        f"Den Haan, {name}, {kind}": getattr(test, kind) for name, test in tests.items() for kind in ("largest", "mean")
    }


def dynamics(store: Store, options: Any) -> None:
    """Tabulate the largest gaps, in percent."""
    found = store.run("paths", _along_a_path, store, ["ks", "ks_41", "ks_1000", "ks_projection"], fresh=False)
    found |= store.run("paths-large", _along_a_path, store, ["large_shocks"], fresh=False)
    found |= store.run("den-haan", _den_haan, store, fresh=False)
    store.table("dynamics", 100 * pd.DataFrame({"%": found}))
