"""Variants of the published economies, and the figures that others found for the originals.

Those of `SequenceKrusellSmith` and `SequenceHank` are from sequence-jacobian, extrapolated from periods of a half and
a quarter.
"""

from dataclasses import dataclass

import numpy as np

import mfgsolve as mfg
from mfgsolve.published import DenHaanJuddJuillard, SequenceHank, SequenceKrusellSmith
from tests import gallery, risky
from tests.references import gap, gap_to_peak


@dataclass(frozen=True)
class CountercyclicalRisk(SequenceKrusellSmith):
    """Skills fan out in a slump."""

    def share(self, x, z):
        return self.skill(x) ** (1 - 5 * z)

    def prices(self, z, population):
        return super().prices(z, population) | {"shares": population.mean(lambda x: self.share(x, z))}

    def earnings(self, x, z, q):
        return q.w * self.share(x, z) / q.shares


@dataclass(frozen=True)
class CapitalDisasters(SequenceKrusellSmith):
    """Once in fifty years, capital wears out five points faster for about two quarters."""

    def shocks(self):
        return [*super().shocks(), mfg.Regime("wear", (0.0, 0.05), (0.005, 0.5))]

    def prices(self, z, population):
        usual = super().prices(z.z, population)
        return usual | {"r": usual["r"] - z.wear}


def seven_traps(depth=0.03):
    levels, rates = gallery.rouwenhorst(7, 0.5, np.exp(-0.14))
    return risky.Traps(depth=depth, a_max=100.0, endowment=levels, switching_rates=rates)


CASES = {
    "sequence_krusell_smith": SequenceKrusellSmith(),
    "den_haan": DenHaanJuddJuillard(),
    "countercyclical_risk": CountercyclicalRisk(),
    "capital_disasters": CapitalDisasters(),
    "sequence_hank": SequenceHank(),
    "sequence_hank_floor": SequenceHank(floor=0.0),
    "seven_traps": seven_traps(),
}
#: K at rest, and its response to a unit of productivity at some quarters. They are good to 0.2%.
K, QUARTERS, RESPONSE = 3.15055, [1, 2, 4, 8, 16, 32], np.array([0.5981, 1.0213, 1.4953, 1.6314, 1.0423, 0.2677])


def krusell_smith_errors(solution):
    """The gaps of `SequenceKrusellSmith` to those figures. That in K includes the effect of risk."""
    response = gallery.small_response(solution, "z", QUARTERS[-1])("K", QUARTERS)
    return {"K": gap(solution.steady_state()["K"], K), "response": gap_to_peak(response, RESPONSE)}


#: The responses of `SequenceHank` to a unit monetary shock in its first four quarters. They are good to 2%.
MONETARY = {"Y": [-0.5521, -0.3425, -0.2096, -0.1277], "inflation": [-0.4125, -0.2635, -0.1707, -0.1131]}


def hank_errors(solution):
    response = gallery.small_response(solution, "monetary", 4)
    return {name: gap_to_peak(response(name, [1, 2, 3, 4]), np.array(right)) for name, right in MONETARY.items()}
