"""Economies in which aggregate risk matters."""

from dataclasses import dataclass

import mfgsolve as mfg
from tests.gallery import Savers


@dataclass(frozen=True)
class Traps(mfg.Hank):
    """Households turn more patient by `depth` at the rate `falling`, and recover at the rate `leaving`."""

    floor: float = 0.0
    depth: float = 0.055
    falling: float = 0.04
    leaving: float = 0.9

    def shocks(self):
        trapped = self.falling / (self.falling + self.leaving)
        patience = (-trapped * self.depth, (1 - trapped) * self.depth)
        return [mfg.Shock("monetary", self.eta, 0.0), mfg.Regime("patience", patience, (self.falling, self.leaving))]


@dataclass(frozen=True)
class Disasters(Savers):
    gamma: float = 3.0

    def shocks(self):
        return [mfg.Regime("z", (-0.15, 0.0), (0.25, 0.02))]


CASES = {
    "volatile_capital": Savers(gamma=4.0, sigma=0.04, eta=0.3),
    "volatile_huggett": mfg.Huggett(sigma=0.02),
    "volatile_hank": mfg.Hank(),
    "frequent_floor": mfg.Hank(floor=0.0, sigma_monetary=0.0, sigma_patience=0.012),
    "mild_traps": Traps(depth=0.04, leaving=0.8),
    "deep_traps": Traps(),
    "long_traps": Traps(depth=0.04, leaving=0.7),
    "disasters": Disasters(),
}
