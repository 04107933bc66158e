"""An estimation in which the agents' block is interpolated in the deep parameters, with a measured error.

The first interpolation spans the priors. Then the exact likelihood is taken at some draws. If the two differ, the next
spans the region of those draws. If none will do, the run is an exact one.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from mfgsolve.estimation.approximate_run import PEAKS, ApproximateRun
from mfgsolve.estimation.linear.interpolation import Blocks, Interpolation, NoInterpolationError
from mfgsolve.estimation.linear.kalman import LinearFilter
from mfgsolve.estimation.posterior.mode import Posterior
from mfgsolve.support.errors import ConvergenceError
from mfgsolve.training.checkpoint import Checkpoint

#: So many draws make a region, and the error is measured at the second number of them.
REGION, JUDGES = 400, 12
#: The first region has the priors up to so many deviations. Later ones are this much wider than the draws.
DEVIATIONS, WIDER = 2.0, 1.15
#: The degree is at first the highest that needs so many nodes, within these bounds. No interpolation has more than the
#: second number of nodes.
NODES, DEGREES = (20, 150), (2, 4)
#: So many interpolations are tried. Every second one has a degree more.
TRIES = 5


class InterpolatedRun(ApproximateRun):
    """`arrays` also holds the present "region", as positions, and the "judges" of earlier tries, now nodes."""

    model: LinearFilter
    # The ripples that a grid leaves in the exact likelihood count as error, and no interpolation removes them.
    ambitious = 2

    def __init__(self, posterior: Posterior, seed: int, saved: Checkpoint | None, verbose: bool) -> None:
        super().__init__(posterior, seed, saved, verbose)
        self.blocks = Blocks(self.model.family, self.priors.named(np.zeros(len(self.priors.names))))
        if not self.arrays:
            drawn = np.clip(self.priors.draw(self._random(), 2 * REGION), -DEVIATIONS, DEVIATIONS)
            self.arrays = {"region": drawn, "judges": drawn[:0]}
        self._interpolate(PEAKS)

    @property
    def exact(self) -> bool:
        return "region" not in self.arrays

    def _values(self, positions: np.ndarray) -> list[dict[str, float]]:
        return [self.model.own(self.priors.named(each)) for each in positions]

    def _degree(self) -> int:
        count, tries = len(self.model.family.deep), self.tries
        first = sum(math.comb(count + degree, degree) <= NODES[0] for degree in range(1, DEGREES[1] + 1))
        degree = max(first, DEGREES[0]) + tries // 2
        if tries >= TRIES or math.comb(count + degree, degree) > NODES[1]:
            raise NoInterpolationError("No interpolation was close enough.")
        return degree

    def _interpolate(self, dependent: Iterable[str]) -> None:
        """Give the model the interpolation of the region. If there is none, forget what was `dependent` on one."""
        self.model.interpolation = None
        if self.exact:
            return
        points, known = (self._values(self.arrays[name]) for name in ("region", "judges"))
        try:
            found = Interpolation(self.blocks, points, self._degree(), known)
            if found.walled and self.tries:
                raise NoInterpolationError("The posterior borders on values without a stationary equilibrium.")
            self.model.interpolation = found
        except (ValueError, ConvergenceError):
            self._forget(["region", "missed", "starts", *dependent])

    def _errors(self, draws: np.ndarray, rough: bool) -> np.ndarray:
        assert self.model.interpolation is not None
        self._judges = draws[:0]
        if self.model.interpolation.walled:
            return np.full(2, np.nan)
        self._judges = self._random().choice(draws, JUDGES, replace=False)
        return self.model.missed(self.blocks, [self.priors.named(each) for each in self._judges])

    def _improve(self, draws: np.ndarray, dependent: Iterable[str]) -> None:
        some = self._random().choice(draws, min(REGION, len(draws)), replace=False)
        self.arrays["region"] = np.clip(some.mean(0) + WIDER * (some - some.mean(0)), *self.priors.limits().T)
        self.arrays["judges"] = np.vstack([self.arrays["judges"], self._judges])
        self._interpolate(dependent)
