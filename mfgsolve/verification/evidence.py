"""All that the families of checks share about one network, each part computed when first needed."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from mfgsolve.equations.records import AggregateState
from mfgsolve.master_equation.recursive_equilibrium import RecursiveEquilibrium
from mfgsolve.master_equation.resting import Rest
from mfgsolve.verification.checks import Check
from mfgsolve.verification.comparison import Comparison, with_risk
from mfgsolve.verification.euler import visited_states
from mfgsolve.verification.forced_paths import ForcedPaths
from mfgsolve.verification.path_checks import PathChecks
from mfgsolve.verification.path_errors import PathErrors
from mfgsolve.verification.probe import Probe
from mfgsolve.verification.residuals import Evaluator, Residuals
from mfgsolve.verification.yardstick import Yardstick

#: Gaps must be below this. A model of N agents differs from the continuum by 1 / N, and gets that much more room.
TOLERANCE = 0.003


def room_of(equilibrium: RecursiveEquilibrium) -> float:
    """Return what a finite number of agents adds to the tolerance."""
    others = equilibrium.representation.others
    return 0.5 / others if others else 0.0


class Evidence:
    """A network beside a yardstick, at the yardstick's values of any calibrated parameters."""

    def __init__(
        self, equilibrium: RecursiveEquilibrium, yardstick: Yardstick, evaluator: Evaluator | None = None
    ) -> None:
        self.equilibrium = equilibrium
        self.primitives = equilibrium.primitives
        self.yardstick = yardstick
        self.residuals = Residuals(equilibrium, evaluator)
        self.room = room_of(equilibrium)
        self.tolerance = TOLERANCE + self.room

    @cached_property
    def rests(self) -> list[Rest]:
        """The network's steady states."""
        return self.equilibrium.rests(self.yardstick.exogenous)

    @cached_property
    def comparisons(self) -> list[Comparison]:
        """Each steady state beside finite differences with the same risk, at the ends of calibrated ranges too."""
        found = []
        for exogenous, rest in self.yardstick.equilibria():
            for each in self.equilibrium.rests(exogenous):
                premium, drifts = self.residuals.risk_at(each.state)
                theirs = with_risk(self.equilibrium, self.yardstick.solver, rest, each.state, premium, drifts)
                found.append(Comparison(self.equilibrium, each.state, theirs, self.yardstick.rest))
        return found

    @cached_property
    def riskless(self) -> Comparison:
        """The first steady state beside finite differences without risk."""
        return Comparison(self.equilibrium, self.rests[0].state, self.yardstick.rest, self.yardstick.rest)

    def refine(self) -> bool:
        """Go on with a finer yardstick, and return whether there is one."""
        if not self.yardstick.refine():
            return False
        for name in ("comparisons", "riskless", "riskless_gap"):
            vars(self).pop(name, None)
        return True

    @cached_property
    def paths(self) -> PathChecks:
        """The errors along the forced paths from that steady state."""
        probe = Probe(self.equilibrium, self.yardstick.linear)
        return PathChecks(PathErrors(probe, ForcedPaths(self.equilibrium, self.rests[0].state)), self.room)

    @cached_property
    def visited(self) -> AggregateState:
        """States [state, entry] along random paths from the steady states."""
        starts = [each.state for each in self.rests]
        visited = visited_states(self.equilibrium, starts, 32 if self.primitives.stocks else 8, 3, 8, 0)
        return AggregateState(*(part.reshape(-1, part.shape[-1]) for part in visited))

    @cached_property
    def riskless_gap(self) -> Check:
        """How far the first steady state's policy is from that without risk."""
        return self.riskless.policy("riskless_gap", np.inf)

    @property
    def masses(self) -> np.ndarray:
        """The largest mass at each node in any steady state."""
        return np.max([each.state.population for each in self.rests], 0)
