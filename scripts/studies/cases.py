"""The solves that the studies use, by name."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

import mfgsolve as mfg
from tests import economies
from tests.references import SPARSE_ECON


def locations(count: int) -> mfg.Spatial:
    """Return a spatial economy of random places on a circle."""
    rng, angle = np.random.default_rng(0), 2 * np.pi * np.arange(count) / count
    return mfg.Spatial(
        rng.normal(-2.4, 0.4, count), rng.exponential(0.7, count), 0.3 * np.abs(np.sin((angle[:, None] - angle) / 2))
    )


def seven_states() -> mfg.KrusellSmith:
    """Return an economy with a seven-state Rouwenhorst chain, and other technology and patience."""
    rates = 0.15 * (np.diag(np.arange(6, 0, -1), 1) + np.diag(np.arange(1, 7), -1))
    return mfg.KrusellSmith(
        labor=np.exp(np.linspace(-1, 1, 7)), switching_rates=rates, kappa=0, a_max=40, alpha=0.36, delta=0.08, rho=0.04
    )


APPROXIMATIONS = {
    "": mfg.DiscreteState(),
    "_41": mfg.FiniteAgent(41),
    "_1000": mfg.FiniteAgent(1000),
    "_projection": mfg.Projection(5),
}
FAMILIES: dict[str, Callable[[], mfg.Economy]] = {
    "ks": mfg.KrusellSmith,
    "aiyagari": mfg.Aiyagari,
    "firms": mfg.FirmDynamics,
    "lq": economies.LinearQuadratic,
}

#: The arguments of `solve` for each case.
CASES: dict[str, dict[str, Any]] = {
    **{
        family + suffix: {"economy": kind(), "approximation": each}
        for family, kind in FAMILIES.items()
        for suffix, each in APPROXIMATIONS.items()
    },
    "aiyagari_raw": {"economy": mfg.Aiyagari(), "approximation": mfg.DiscreteState(93, pooled=False)},
    "aiyagari_preset_raw": {"economy": mfg.Aiyagari(), "preset": "paper_discrete_state"},
    "hard_limit": {"economy": mfg.KrusellSmith(kappa=0)},
    "spatial": {"economy": mfg.Spatial(cost_seed=None)},
    "spatial_perturbed": {"economy": mfg.Spatial()},
    "calibration": {"economy": mfg.KrusellSmith(), "parameters": {"a_lb": (0, 1.5)}},
    "large_shocks": {"economy": mfg.KrusellSmith(sigma=0.05)},
    "sparse_econ": {"economy": mfg.KrusellSmith(**SPARSE_ECON)},
    "high_precision": {"economy": mfg.Aiyagari(), "preset": "high_precision"},
    "high_precision_ks": {"economy": mfg.KrusellSmith(), "preset": "high_precision"},
    "diffusing_income": {"economy": economies.DiffusingIncome()},
    "dispersion": {"economy": economies.Dispersion()},
    "root_finder": {"economy": economies.NoFirstOrderCondition()},
    "gamma_5": {"economy": mfg.KrusellSmith(gamma=5)},
    "log_utility_debt": {"economy": mfg.KrusellSmith(gamma=1, kappa=0, a_min=-1, switching_rates=(0.5, 0.1))},
    "seven_states": {"economy": seven_states()},
    "firms_gamma_3": {"economy": mfg.FirmDynamics(gamma=3, chi1=0.5)},
    "locations_5": {"economy": locations(5)},
    "locations_200": {"economy": locations(200)},
}
