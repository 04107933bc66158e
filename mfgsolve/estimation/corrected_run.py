"""An estimation on a global solution, whose likelihood is taken as the linear one plus a fitted correction.

The linear likelihood is quick, and has the posterior's narrow ridges. What the global one adds is smooth, and its
filter is quickest for many values at once. The sum also says where the posterior lies if that is beyond the solution.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from mfgsolve.estimation.approximate_run import ApproximateRun
from mfgsolve.estimation.nonlinear.filter import GlobalFilter
from mfgsolve.estimation.posterior.mode import Posterior
from mfgsolve.estimation.posterior.polynomial import Levelled, degree_for
from mfgsolve.estimation.run import NEAR, Run
from mfgsolve.support.errors import ConvergenceError
from mfgsolve.training.checkpoint import Checkpoint

#: A posterior has outgrown its solution if the first share of its draws lies beyond that, or the second share of rough
#: ones, whose tails are too heavy. The correction goes on smoothly over the few that do.
BEYOND = (0.02, 0.5)
#: The correction is measured out to the first radius. From there to the third it has the slope that it has from the
#: second. It shows where a posterior has gone once its error is below this.
RIM, INNER, FURTHEST, TRUSTED = 0.99, 0.8, 3.0, 1.0
#: So many corrections are tried. Each levels off beyond so many standard deviations of its nodes.
TRIES, LEVELLED = 7, 6.0
#: The filter may find no shocks at this share of the draws, which are then taken to be like their neighbours.
LOST = 0.02
#: The searches choose their starts among so many of the first nodes.
STARTS = 48
EASIER = "Give the series larger measurement errors, tighten the priors, or estimate fewer parameters."


class UnfitSolutionError(ConvergenceError):
    """The posterior needs another solution around its `draws`, trained for `longer` if this one was too rough."""

    def __init__(self, message: str, draws: np.ndarray, longer: bool) -> None:
        super().__init__(message)
        self.draws, self.longer = draws, longer


class CorrectedPosterior(Posterior):
    """A `linear` posterior with a correction."""

    model: GlobalFilter

    def __init__(self, model: GlobalFilter, linear: Posterior) -> None:
        super().__init__(model, linear.priors)
        self.linear, self.ellipsoid = linear, model.reduction.baseline.ellipsoid

    def distances(self, positions: np.ndarray) -> np.ndarray:
        """Return how far out positions are in the solution's ellipsoid, whose rim is at one."""
        values = self.priors.at(positions)[0][:, self.priors.places(self.model.parameters)]
        return self.ellipsoid.distances(values) if self.ellipsoid else np.zeros(len(positions))

    def pulled_in(self, positions: np.ndarray, radius: float) -> np.ndarray:
        """Return positions, with those beyond a radius moved straight towards the centre until they are at it."""
        far = self.distances(positions) > radius
        if not (self.ellipsoid and far.any()):
            return positions
        places, pulled = self.priors.places(self.model.parameters), positions.copy()
        values, limits = self.priors.at(positions[far])[0], self.priors.at(self.priors.limits().T)[0]
        values[:, places] = self.ellipsoid.at_radius(values[:, places], radius)
        pulled[far] = self.priors.positions(np.clip(values, *limits))
        return pulled

    def inside(self, positions: np.ndarray) -> np.ndarray:
        """Return whether the solution holds at positions."""
        return np.array([self.model.serves(self.priors.named(each)) for each in positions], bool)

    def measured(self, positions: np.ndarray) -> np.ndarray:
        """Return positions, and beside each its true log density and the part of that which the linear one lacks."""
        _, prior, stretch = self.priors.at(positions)
        true = prior + stretch + self.model.log_likelihoods([self.priors.named(each) for each in positions])
        with np.errstate(invalid="ignore"):
            return np.column_stack([positions, true, true - self.linear(positions)])

    def fit(self, nodes: np.ndarray) -> None:
        """Fit the correction to what was `measured`. Nodes far below the highest count for little."""
        positions, heights, gaps = nodes[:, :-2], nodes[:, -2], nodes[:, -1]
        falls = heights.max() - heights
        weights = 1 / (1 + falls / max(2 * positions.shape[1], np.quantile(falls, 0.25))) ** 4
        root = np.linalg.cholesky(np.atleast_2d(np.cov(positions.T, aweights=weights)))
        # A quartic swings widely in the tails, unless it has twice the usual number of nodes.
        count, size = positions.shape
        degree = max(min(degree_for(count, size), 3), degree_for(count // 2, size))
        self.level, centre = np.average(gaps, weights=weights), np.average(positions, 0, weights)
        self.polynomial = Levelled(positions, gaps - self.level, degree, centre, LEVELLED * root, weights)

    def correction(self, positions: np.ndarray) -> np.ndarray:
        """Return what is added to the linear log likelihood. Beyond the rim it goes on straight, and then ends.

        If it levelled off, the linear posterior's own peak could show through as a second one.
        """
        rim, inner = (self.polynomial(self.pulled_in(positions, radius)) for radius in (RIM, INNER))
        distances = self.distances(positions)
        onward = np.maximum(distances - RIM, 0) * (rim - inner) / (RIM - INNER)
        return np.where(distances < FURTHEST, self.level + rim + onward, -np.inf)

    def parts(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        density, stretch = self.linear.parts(positions)
        self.evaluations += len(positions)
        return density + self.correction(positions), stretch


class CorrectedRun(ApproximateRun):
    """It follows a linear `pilot`, on a solution that was made for some `draws`. `arrays` also holds the "nodes"."""

    posterior: CorrectedPosterior
    ambitious, exact = 3, False

    def __init__(self, model: GlobalFilter, pilot: Run, draws: np.ndarray, saved: Checkpoint | None) -> None:
        super().__init__(CorrectedPosterior(model, pilot.posterior), pilot.seed, saved, pilot.verbose)
        self.pilot, pilot.model.refused = pilot, model.refused
        if not self.arrays:
            nodes = self._measured(draws)
            nodes = nodes[np.isfinite(nodes).all(1)]
            if len(nodes) < NEAR / 4:
                self._require_possible_at(draws.mean(0))
                raise ConvergenceError(f"Only {len(nodes)} of {NEAR} values have a global likelihood. {EASIER}")
            self._keep(nodes=nodes, starts=nodes[np.argsort(-nodes[:, -2])[:STARTS], :-2])
        self.posterior.fit(self.arrays["nodes"])

    def _require_possible_at(self, position: np.ndarray) -> None:
        """Raise whatever the filter finds wrong at a position."""
        if self.posterior.inside(position[None])[0]:
            self.model.log_likelihood(self.priors.named(position))

    def _measured(self, draws: np.ndarray) -> np.ndarray:
        some = self.posterior.pulled_in(self._random().choice(draws, min(NEAR, len(draws)), replace=False), RIM)
        return self.posterior.measured(some[self.posterior.inside(some)])

    def _errors(self, draws: np.ndarray, rough: bool) -> np.ndarray:
        nodes = self._measured(draws)
        found = np.isfinite(nodes).all(1)
        self._judges = nodes[found]
        if found.sum() < (1 - LOST) * len(nodes) or len(nodes) < NEAR / 4:
            return np.full(2, np.nan)
        missed = self._judges[:, -1] - self.posterior.correction(self._judges[:, :-2])
        if np.mean(self.posterior.distances(draws) > 1) <= BEYOND[rough]:
            return missed
        if np.sqrt(np.mean(missed**2)) < TRUSTED:
            raise UnfitSolutionError("The posterior reaches beyond the last solution.", draws, longer=False)
        return np.full(2, np.nan)

    def _improve(self, draws: np.ndarray, dependent: Iterable[str]) -> None:
        if self.tries >= TRIES:
            self._require_possible_at(draws.mean(0))
            raise UnfitSolutionError(
                "The network's errors make the likelihood too rough to draw from.", draws, longer=True
            )
        self.arrays["nodes"] = np.vstack([self.arrays["nodes"], self._judges])
        self.posterior.fit(self.arrays["nodes"])

    def identification(self) -> list[str]:
        return self.pilot.identification()
