"""A lower limit at which some agents have no income. They never reach it, as their marginal value there is infinite."""

from __future__ import annotations

import numpy as np

from mfgsolve.classical.baseline import Baseline
from mfgsolve.trial.boundary import Boundary

#: A limit is natural if agents could climb less than this share of the first cell from it.
NO_ROOM = 1e-3


class NaturalLimit(Boundary):
    """It has no layer. The network sees the logarithm of the distance, and is trained from the first node on."""

    axis: int

    def keep_off(self, baseline: Baseline, x: np.ndarray) -> None:
        x[..., self.axis] = np.maximum(x[..., self.axis], baseline.grid.axes[self.axis][1])


def least_room(baseline: Baseline) -> np.ndarray:
    """Return, for each state, the room above its lower limit that counts as none."""
    return NO_ROOM * np.array([axis[1] - axis[0] for axis in baseline.grid.axes])


def natural_limits(baseline: Baseline) -> list[NaturalLimit]:
    """Return those of an economy."""
    return [NaturalLimit(d) for d in np.flatnonzero(baseline.arrays["headroom"] < least_room(baseline)).tolist()]
