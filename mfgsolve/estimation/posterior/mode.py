"""The posterior density, and its mode."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from mfgsolve.estimation.filters import Filter
from mfgsolve.estimation.posterior.chains import Density
from mfgsolve.estimation.posterior.priors import Priors

#: The step of the curvature, in positions, is at least this, and so many of the gradient's.
BEND_STEP, BEND_FACTOR = 0.02, 5
#: A step of the curvature shrinks, at most so often, until the log density falls by no more than this over it.
SHRINKINGS, FALL = 20, 0.125
#: A search has legs of at most so many iterations. It ends after so many legs, or one that gains less than this.
ITERATIONS, LEGS, GAIN = 12, 16, 0.01
#: A leg ends when the log density's slope is below the first, or it gains less than so many squared steps in so many
#: iterations. On a ridge, the first few gain next to nothing.
FLAT, STALLED, PATIENCE = 2e-2, 2.0, 4
#: A trial without a likelihood counts as this much worse than the start.
PENALTY = 50.0
#: A peak comes near another if it is no more than this much lower.
RIVAL = 3.0
#: Two points are on one hill unless the density dips by this much at one of so many points between them.
VALLEY, WAYPOINTS = 0.5, 7
#: The least curvature that a position is taken to have. A prior alone gives it about one.
LEAST_CURVATURE = 0.25


class Posterior:
    """The log density at positions [draw, parameter], up to a constant."""

    def __init__(self, model: Filter, priors: Priors) -> None:
        self.model, self.priors, self.evaluations = model, priors, 0

    def of_values(self, positions: np.ndarray) -> np.ndarray:
        """Return that of the parameters' values, whose peak is the mode."""
        return self.parts(positions)[0]

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        """Return that of the positions, from which draws are taken."""
        return np.add(*self.parts(positions))

    def on_one_hill(self, first: Peak, second: Peak, waypoints: int = WAYPOINTS) -> bool:
        """Whether no valley lies on the straight way between the values at two points."""
        ends = self.priors.at(np.array([first.position, second.position]))[0]
        way = self.priors.positions(np.linspace(ends[0], ends[1], waypoints + 2)[1:-1])
        return bool(self.of_values(way).min() > min(first.height, second.height) - VALLEY)

    def parts(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return that of the values, and what that of the positions has besides."""
        values, density, stretch = self.priors.at(positions)
        possible = np.isfinite(density)
        density[possible] += self.model.log_likelihoods(
            [dict(zip(self.priors.names, each)) for each in values[possible].tolist()]
        )
        self.evaluations += len(positions)
        return density, np.where(possible, stretch, 0.0)


class Peak(NamedTuple):
    """Where a search ended, the log density there, and whether it is a peak or as near to one as a wall allows."""

    position: np.ndarray
    height: float
    walled: bool


Enough = Callable[[Peak], bool]


def _leg(
    density: Density, start: np.ndarray, steps: np.ndarray, root: np.ndarray, limits: np.ndarray, enough: Enough
) -> Peak:
    """Return where some iterations lead, in units in which the covariance with that `root` is round.

    The points of one gradient are `steps` apart, and are evaluated together.
    """
    around = np.vstack([np.zeros(len(start)), np.diag(steps), -np.diag(steps)])
    heights, walls = [density(start[None])[0]], []

    def position(move: np.ndarray) -> np.ndarray:
        return np.clip(start + root @ move, *limits.T)

    def objective(move: np.ndarray) -> tuple[float, np.ndarray]:
        at = position(move)
        (here,), up, down = np.split(density(at + around), [1, 1 + len(start)])
        if not np.isfinite(here):
            walls.append(at)
            return PENALTY - heights[0], np.zeros(len(start))
        sides = np.isfinite(up) * 1.0 + np.isfinite(down)
        up, down = (np.where(np.isfinite(each), each, here) for each in (up, down))
        slope = (up - down) / (steps * np.maximum(sides, 1))
        return -here, -(slope * (at == start + root @ move)) @ root

    def watch(intermediate_result: optimize.OptimizeResult) -> None:
        heights.append(-intermediate_result.fun)
        stalled = len(heights) > PATIENCE and heights[-1] - heights[-1 - PATIENCE] < STALLED * steps.max() ** 2
        if stalled or enough(Peak(position(intermediate_result.x), heights[-1], False)):
            raise StopIteration

    options = {"maxiter": ITERATIONS, "gtol": FLAT, "ftol": 0, "maxls": 20 if steps.max() < BEND_STEP else 5}
    found = optimize.minimize(objective, 0 * start, jac=True, method="L-BFGS-B", callback=watch, options=options)
    end = position(found.x)
    return Peak(end, -float(found.fun), any(np.abs(wall - end).max() < BEND_STEP for wall in walls))


def climbed(
    density: Density, start: np.ndarray, step: float, limits: np.ndarray, enough: Enough = lambda _: False
) -> Peak:
    """Return the peak above a start that has a density, or the first point on the way that is `enough`.

    A posterior may be a thousand times narrower across a ridge than along it. So each leg takes its units from the
    curvature where it begins.
    """
    start = np.clip(start, *limits.T)
    peak = Peak(start, density(start[None])[0], False)
    for _ in range(LEGS):
        widths = bend_steps(density, peak.position, step)
        root = np.linalg.cholesky(_covariance(density, peak.position, widths))
        steps = widths * step / max(BEND_STEP, BEND_FACTOR * step)
        before, peak = peak, _leg(density, peak.position, steps, root, limits, enough)
        if peak.height - before.height < GAIN or enough(peak):
            break
    return peak


def bend_steps(density: Density, at: np.ndarray, step: float) -> np.ndarray:
    """Return a step along each axis that is well within the posterior's width, however wide the prior is."""
    steps, here = np.full(len(at), max(BEND_STEP, BEND_FACTOR * step)), density(at[None])[0]
    for _ in range(SHRINKINGS):
        falls = here - density(at + np.vstack([np.diag(steps), -np.diag(steps)])).reshape(2, -1)
        # Beside a wall, the other side counts alone.
        fall = np.where(np.isfinite(falls).all(0), falls.mean(0), falls.min(0))
        if not (fall > FALL).any():
            break
        steps *= np.where(fall > FALL, np.clip(np.sqrt(FALL / np.maximum(fall, FALL)) / 1.5, 0.05, 1), 1)
    return steps


def with_another(posterior: Posterior, known: Sequence[Peak], start: np.ndarray) -> list[Peak]:
    """Return the peak of each search so far, and of one more. Searches that end on one hill share its highest point.

    The last stretch of a ridge is the slowest to climb, so a search ends once it is just below a known peak.
    """
    distinct = {tuple(each.position): each for each in known}.values()

    def below_a_peak(point: Peak) -> bool:
        return any(0 < each.height - point.height < RIVAL and posterior.on_one_hill(point, each) for each in distinct)

    step, limits = posterior.model.step, posterior.priors.limits()
    found = climbed(posterior.of_values, start, step, limits, below_a_peak)
    hill = {tuple(each.position): each for each in distinct if posterior.on_one_hill(found, each)}
    top = max([found, *hill.values()], key=lambda each: each.height)
    return [top if tuple(each.position) in hill else each for each in known] + [top]


def covariance_at(density: Density, peak: np.ndarray, step: float) -> np.ndarray:
    """Return the covariance of the normal distribution with the same curvature. Beside a wall it is the priors'."""
    return _covariance(density, peak, bend_steps(density, peak, step))


def _covariance(density: Density, peak: np.ndarray, steps: np.ndarray) -> np.ndarray:
    size, units = len(peak), np.diag(steps)
    pairs = list(itertools.combinations_with_replacement(range(size), 2))
    moves = np.array([(units[i] + units[j]) / (1 + (i == j)) for i, j in pairs])
    (here,), up, down = np.split(density(peak + np.vstack([0 * peak, moves, -moves])), [1, 1 + len(pairs)])
    bends = np.zeros((size, size))
    bends[tuple(zip(*pairs))] = 2 * here - up - down
    own = bends.diagonal()
    with np.errstate(invalid="ignore"):
        across = np.triu(bends - own - own[:, None], 1) / 2
    curvature = np.where(np.isfinite(across + across.T), across + across.T, 0) / np.outer(steps, steps)
    curvature += np.diag(np.where(np.isfinite(own), own / steps**2, (steps.max() / steps) ** 2))
    strengths, directions = np.linalg.eigh(curvature)
    return directions / np.maximum(np.abs(strengths), LEAST_CURVATURE) @ directions.T
