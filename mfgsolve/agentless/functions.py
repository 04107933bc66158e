"""A solution between its nodes.

Only the unknowns whose derivatives the equations read need to be polynomials. The others are found afresh at each
point, so a kink or a square root in them costs no accuracy.
"""

from __future__ import annotations

import numpy as np

from mfgsolve.agentless.collocation import EXACT, NUDGE, Collocation
from mfgsolve.agentless.equations import Evaluated, Law

#: The most steps of Newton's method at a point.
MOST_STEPS = 4


class Functions:
    """The `unknowns` at the nodes of a system. Those that are not `differentiated` are `pointwise`."""

    def __init__(self, system: Collocation, unknowns: np.ndarray) -> None:
        self.equations, self.lattice, self.unknowns = system.equations, system.lattice, unknowns
        self.differentiated, self.sizes = system.differentiated(unknowns), system.sizes(unknowns)
        self.pointwise = np.flatnonzero(~self.differentiated)

    def at(self, exogenous: np.ndarray) -> np.ndarray:
        """Return the polynomials [point, unknown]."""
        return self.lattice.reading(exogenous) @ self.unknowns

    def evaluated(self, exogenous: np.ndarray) -> tuple[Law, Evaluated]:
        """Return the law and the equations."""
        equations, lattice, count = self.equations, self.lattice, len(self.equations.solved)
        given, unknowns, solved = equations.given(exogenous), self.at(exogenous), self.unknowns[:, :count]
        derivatives = [lattice.reading(exogenous, order) @ solved for order in lattice.orders]
        nudges = np.vstack([0 * self.sizes, np.diag(NUDGE * self.sizes)[self.pointwise]])[:, None]
        for _ in range(MOST_STEPS):
            law = equations.law(given, unknowns)
            after = [lattice.reading(exogenous + leap) @ solved for leap in np.moveaxis(law.leaps, 1, 0)]
            readings = np.moveaxis(np.reshape(derivatives + after, (-1, len(exogenous), count)), 0, 1)
            tried, readings = unknowns + nudges, readings + 0 * nudges[..., :1, None]
            residuals, rates, results = equations(lattice, exogenous, equations.law(given, tried), tried, readings)
            here, *moved = np.nan_to_num(residuals[..., self.pointwise])
            slopes = np.moveaxis(np.reshape(moved, (len(moved), *here.shape)) - here, 0, -1) / NUDGE
            change = np.matvec(np.linalg.pinv(slopes), here)
            if np.abs(change).max(initial=0) < EXACT:
                break
            unknowns[:, self.pointwise] -= change * self.sizes[self.pointwise]
        points = slice(len(exogenous))
        return law, Evaluated(residuals[0], rates[points], {name: each[points] for name, each in results.items()})
