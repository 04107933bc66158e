"""An estimation in which the agents' block is interpolated in the deep parameters, with a measured error.

The first interpolation spans the priors. Then the exact likelihood is taken at some draws. If the two differ, the next
spans the region of those draws. If none will do, the run is an exact one.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np
from scipy import special

from mfgsolve.estimation.linear.interpolation import Blocks, Interpolation, NoInterpolationError
from mfgsolve.estimation.linear.kalman import LinearFilter
from mfgsolve.estimation.posterior import chains as mcmc
from mfgsolve.estimation.posterior.hills import Hills
from mfgsolve.estimation.posterior.mode import Peak, Posterior
from mfgsolve.estimation.run import Run
from mfgsolve.support.errors import ConvergenceError
from mfgsolve.training.checkpoint import Checkpoint

#: The standard deviation over the posterior of the error in the log likelihood: what the first few interpolations aim
#: at, and the most that is allowed. No posterior mean moves by more than this share of its own deviation. The ripples
#: that a grid leaves in the exact likelihood count as error, and may alone be as large as the first.
WANTED, LARGEST, AMBITIOUS = 0.1, 0.25, 2
#: So many draws make a region, and the error is measured at the second number of them.
REGION, JUDGES = 400, 12
#: The first region has the priors up to so many deviations. Later ones are this much wider than the draws.
DEVIATIONS, WIDER = 2.0, 1.15
#: The degree is at first the highest that needs so many nodes, within these bounds. No interpolation has more than the
#: second number of nodes.
NODES, DEGREES = (20, 150), (2, 4)
#: So many interpolations are tried. Every second one has a degree more.
TRIES = 5
#: What a run has found about its peaks, and about its chains.
PEAKS, CHAINS = ("peaks", "others", "tops", "shapes"), ("positions", "densities")


class InterpolatedRun(Run):
    """`arrays` also holds the present "region", as positions, with the "judges" and the number of "tries" before it.

    It says when the peaks have "settled", and what was "missed" at the last draws. Without a region the run is exact.
    """

    model: LinearFilter

    def __init__(self, posterior: Posterior, seed: int, saved: Checkpoint | None, verbose: bool) -> None:
        super().__init__(posterior, seed, saved, verbose)
        self.blocks = Blocks(self.model.family, self.priors.named(np.zeros(len(self.priors.names))))
        if not self.arrays:
            drawn = np.clip(self.priors.draw(self._random(), 2 * REGION), -DEVIATIONS, DEVIATIONS)
            self.arrays = {"region": drawn, "judges": drawn[:0], "tries": np.array(0)}
        self._interpolate(PEAKS)

    def _random(self) -> np.random.Generator:
        return np.random.default_rng([self.seed, 4, int(self.arrays.get("tries", 0))])

    def _forget(self, names: Iterable[str]) -> None:
        self.arrays = {name: each for name, each in self.arrays.items() if name not in names}

    def _values(self, positions: np.ndarray) -> list[dict[str, float]]:
        return [self.model.own(self.priors.named(each)) for each in positions]

    def _degree(self) -> int:
        count, tries = len(self.model.family.deep), int(self.arrays["tries"])
        first = sum(math.comb(count + degree, degree) <= NODES[0] for degree in range(1, DEGREES[1] + 1))
        degree = max(first, DEGREES[0]) + tries // 2
        if tries >= TRIES or math.comb(count + degree, degree) > NODES[1]:
            raise NoInterpolationError("No interpolation was close enough.")
        return degree

    def _interpolate(self, dependent: Iterable[str]) -> None:
        """Give the model the interpolation of the region. If there is none, forget what was `dependent` on one."""
        self.model.interpolation = None
        if "region" not in self.arrays:
            return
        points, known = (self._values(self.arrays[name]) for name in ("region", "judges"))
        try:
            found = Interpolation(self.blocks, points, self._degree(), known)
            if found.walled and self.arrays["tries"]:
                raise NoInterpolationError("The posterior borders on values without a stationary equilibrium.")
            self.model.interpolation = found
        except (ValueError, ConvergenceError):
            self._forget(["region", "missed", "starts", *dependent])

    def _close(self, draws: np.ndarray, limit: float) -> bool:
        """Measure the error at some of the posterior's draws, and return whether it is below a limit."""
        assert self.model.interpolation is not None
        if self.model.interpolation.walled:
            return False
        judges = self._random().choice(draws, JUDGES, replace=False)
        missed = self.model.missed(self.blocks, [self.priors.named(each) for each in judges])
        close = bool(np.isfinite(missed).all() and missed.std(ddof=1) < limit)
        if close:
            self._keep(missed=missed)
        else:
            self.arrays["judges"] = np.vstack([self.arrays["judges"], judges])
        return close

    def _move_to(self, draws: np.ndarray, dependent: Iterable[str]) -> None:
        """Interpolate around some draws, and forget what was `dependent` on the last interpolation."""
        some = self._random().choice(draws, min(REGION, len(draws)), replace=False)
        region = np.clip(some.mean(0) + WIDER * (some - some.mean(0)), *self.priors.limits().T)
        self._forget(["missed", *dependent])
        self.arrays |= {"region": region, "tries": self.arrays["tries"] + 1}
        self._interpolate(dependent)
        self._keep()

    def _near(self, hills: Hills) -> np.ndarray:
        """Return draws that are about those of the posterior."""
        random = self._random()
        drawn = hills.draw(random, 2 * REGION)
        weights = special.softmax(self.posterior(drawn) - hills.log_density(drawn)) + 1e-300
        return random.choice(drawn, REGION // 3, replace=False, p=weights)

    def peaks(self, count: int) -> list[Peak]:
        while True:
            peaks = super().peaks(count)
            if "region" not in self.arrays or "settled" in self.arrays:
                return peaks
            draws = self._near(self.hills(peaks))
            if self._close(draws, WANTED if self.arrays["tries"] < AMBITIOUS else LARGEST):
                self._keep(settled=np.array(True))
                return peaks
            self.arrays["starts"] = np.array([each.position for each in peaks])
            self._move_to(draws, PEAKS)

    def chains(self, hills: Hills, steps: int | None) -> mcmc.Chains:
        while True:
            chains = super().chains(hills, steps)
            draws = np.concatenate(chains.positions)
            if "region" not in self.arrays or self._close(draws, LARGEST):
                return chains
            self._move_to(draws, CHAINS)

    @property
    def missed(self) -> tuple[float, float]:
        missed = self.arrays.get("missed", np.zeros(2))
        return float(missed.mean()), float(missed.std(ddof=1))
