"""An estimation on an approximation of a likelihood that is dear, with a measured error.

The true likelihood is taken at some draws of the posterior. While the two differ, the approximation is made again.
"""

from __future__ import annotations

import abc
from collections.abc import Iterable

import numpy as np

from mfgsolve.estimation.posterior import chains as mcmc
from mfgsolve.estimation.posterior.hills import Hills
from mfgsolve.estimation.posterior.mode import Peak
from mfgsolve.estimation.run import Run

#: The standard deviation over the posterior of the error in the log likelihood: what the first approximations aim at,
#: and the most that is allowed. No posterior mean moves by more than this share of its own deviation.
WANTED, LARGEST = 0.1, 0.25
#: What a run has found about its peaks, and about its chains.
PEAKS, CHAINS = ("peaks", "others", "tops", "shapes"), ("positions", "densities")


class ApproximateRun(Run, abc.ABC):
    """`arrays` also holds the number of "tries" so far, and says when the peaks have "settled".

    It keeps the steps of the chains that "confirmed" the approximation, and what was "missed" at the last such draws.
    """

    #: So many approximations aim at the smaller error.
    ambitious: int

    @property
    @abc.abstractmethod
    def exact(self) -> bool:
        """Whether it has given up approximating."""

    @abc.abstractmethod
    def _errors(self, draws: np.ndarray, rough: bool) -> np.ndarray:
        """Return what the approximation leaves out at some of the draws. They are `rough` unless chains made them."""

    @abc.abstractmethod
    def _improve(self, draws: np.ndarray, dependent: Iterable[str]) -> None:
        """Approximate again, with what `_errors` learnt. What was `dependent` on the last try is forgotten already."""

    @property
    def tries(self) -> int:
        """The number of approximations before the present one."""
        return int(self.arrays.get("tries", 0))

    def _random(self) -> np.random.Generator:
        return np.random.default_rng([self.seed, 4, self.tries])

    def _forget(self, names: Iterable[str]) -> None:
        self.arrays = {name: each for name, each in self.arrays.items() if name not in names}

    def _confirmed(self, draws: np.ndarray, rough: bool) -> bool:
        """Return whether the error is small at some draws, and approximate again if not."""
        missed, limit = self._errors(draws, rough), WANTED if rough and self.tries < self.ambitious else LARGEST
        if np.isfinite(missed).all() and missed.std(ddof=1) < limit:
            self._keep(missed=missed, settled=np.array(True))
            return True
        if rough:
            self.arrays["starts"] = self.arrays["tops"][:, :-1]
        self._forget(["missed", "confirmed", *(dependent := PEAKS if rough else CHAINS)])
        self.arrays["tries"] = np.array(self.tries + 1)
        self._improve(draws, dependent)
        self._keep()
        return False

    def peaks(self, count: int) -> list[Peak]:
        while True:
            peaks = self.first_peaks(count)
            if self.exact or "settled" in self.arrays:
                return peaks
            if self._confirmed(self.near(self.hills(peaks), self._random()), rough=True):
                return peaks

    def chains(self, hills: Hills, steps: int | None) -> mcmc.Chains:
        while True:
            chains = super().chains(hills, steps)
            if self.exact or len(chains.positions) <= self.arrays.get("confirmed", 0):
                return chains
            if self._confirmed(np.concatenate(chains.positions), rough=False):
                self._keep(confirmed=np.array(len(chains.positions)))
                return chains

    @property
    def missed(self) -> tuple[float, float]:
        missed = self.arrays.get("missed", np.zeros(2))
        return float(missed.mean()), float(missed.std(ddof=1))
