"""Each case's errors against an answer that uses no network."""

from __future__ import annotations

from typing import Any

import numpy as np

import mfgsolve as mfg
from scripts.studies.store import Store
from tests import references as ref


def _households(solution: mfg.Solution, reference: dict[str, Any]) -> dict[str, float]:
    transition = solution.transition(mfg.stationary_equilibrium(solution.economy, z=-0.1).distribution)
    return {
        "policy %": ref.consumption_gap(solution, reference),
        "steady state %": ref.gap(solution.steady_state()["K"], reference["K"]),
        "response %": ref.response_gap(solution, reference),
        "MIT %": ref.gap(ref.at_times(transition, "K", reference["times"]), reference["K_after_mit"]),
    }


def _firms(solution: mfg.Solution) -> dict[str, float]:
    rest, q = solution.steady_state(), [solution.outcome("tobins_q", ref.FIRMS["capital"], state) for state in (0, 1)]
    return {
        "policy %": ref.gap(q, ref.FIRMS["tobins_q"]),
        "steady state %": max(ref.gap(rest[name], ref.FIRMS[name]) for name in "Kw"),
        "response %": ref.response_gap(solution, ref.FIRMS),
    }


def _dispersion(solution: mfg.Solution) -> float:
    gaps, dt = [], 0.25
    for shock in solution.economy.shocks():
        ours = solution.impulse_response({shock.name: 0.01}, horizon=20, dt=dt)
        theirs = mfg.finite_difference_transition(
            solution.economy, {shock.name: 0.01 * np.exp(-shock.reversion * dt * (np.arange(80) + 0.5))}, dt=dt
        )
        gaps += [
            ref.gap_to_peak(ours[name] - ours[name][0], theirs[name] - theirs[name][0]) for name in ("K", "variance")
        ]
    return max(gaps)


def errors(store: Store, case: str, seed: int) -> dict[str, float]:
    """Return a case's errors. Without a reference of its own, a case is compared with finite differences."""
    solution, family = store.solution(case, seed), case.split("_")[0]
    found = {"policy %": solution.accuracy["riskless_gap"], "steady state %": solution.accuracy["moment_gap"]}
    if family in ("ks", "aiyagari") or case in ("hard_limit", "root_finder", "high_precision", "high_precision_ks"):
        found = _households(solution, ref.HARD if case == "hard_limit" else ref.KS)
    elif family == "firms" and solution.economy == mfg.FirmDynamics():
        found = _firms(solution)
    elif family == "lq":
        starts = [
            mfg.stationary_equilibrium(solution.economy, z=z, resolution=0.25).distribution for z in (-0.4, 0, 0.4)
        ]
        found["policy %"] = ref.riccati_gap(solution, starts)
    elif case == "spatial":
        found["steady state %"] = ref.gap(solution.steady_state()["population"], ref.SPATIAL["population"])
        found["response %"] = ref.response_gap(solution, ref.SPATIAL, "population")
    elif case == "dispersion":
        found["response %"] = _dispersion(solution)
    elif case == "calibration":
        known = ref.REFERENCES["capital_by_a_lb"]
        found["steady state %"] = ref.gap(
            [solution.at(a_lb=float(a)).steady_state()["K"] for a in known], list(known.values())
        )
    mses = {"residual MSE": solution.accuracy.residual_mse, "policy MSE": solution.accuracy["policy_mse"]}
    if case.endswith("_raw"):
        mses["own grid MSE"] = solution.accuracy["own_grid_mse"]
    return {**mses, **{name: 100 * value for name, value in found.items()}}


def row(store: Store, case: str, seed: int) -> dict[str, Any]:
    """Return the cost and the errors of one solve."""
    return {
        "case": case,
        "seed": seed,
        **store.cost(case, seed),
        **store.run(f"{case}-{seed}-errors", errors, store, case, seed, fresh=False),
    }
