"""The resting point of `FinancialFrictions` without a network, to first order in the variance of the expert's equity.

Risk adds the flow (sigma K)^2 / 2 times the second derivative of the value in N. Perfect-foresight paths from higher
and lower equity give that derivative, and a stationary equilibrium with that flow gives the resting point.
"""

from __future__ import annotations

from argparse import Namespace

import numpy as np
import pandas as pd

import mfgsolve as mfg
from mfgsolve.classical.dynamics.jacobians import Linearisation
from mfgsolve.classical.dynamics.transition import Transition
from mfgsolve.classical.economy_checks import check_primitives
from mfgsolve.classical.stationary.extrapolation import Extrapolation
from mfgsolve.classical.stationary.market_clearing import stock_volatility
from mfgsolve.classical.stationary.solver import StationarySolver
from mfgsolve.equations.shocks import growing_steps
from scripts.studies.store import Store

JUMP = 0.1


def _expansion() -> dict[str, dict[str, float]]:
    compiled = check_primitives(mfg.FinancialFrictions())
    solver = StationarySolver(compiled, compiled.primitives.centre)
    calm, steps, risky = solver.verified(0.5), growing_steps(0.05, 10, 600, 1.05), []
    for rest in calm.nested:
        values, linear = [], Linearisation(compiled, rest)
        for side in (1, -1):
            path = Transition(compiled, rest, np.zeros((len(steps), 0)), steps)
            path.solve(linear, rest.mass, rest.exogenous + side * JUMP, precision=0.01)
            values.append(path.foresight.plan.value[0])
        bend = (sum(values) - 2 * rest.plan.value[0]) / JUMP**2
        risky.append(
            solver.near(rest.grid, rest.exogenous, rest, stock_volatility(compiled, rest.snapshot) ** 2 / 2 * bend)
        )
    answers = {"without precaution": calm, "with precaution": Extrapolation(compiled, risky)}
    return {name: {key: float(each.equilibrium()[key]) for key in "BNr"} for name, each in answers.items()}


def frictions(store: Store, options: Namespace) -> None:
    """Tabulate the resting point with and without the households' fear of aggregate risk."""
    store.table("frictions", pd.DataFrame(store.run("frictions", _expansion, fresh=False)).T)
