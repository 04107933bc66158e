"""What one date's data say about normally distributed series, some of which may be censored at a floor."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

#: An error below this share of a series' deviation is none.
EXACT = 1e-6


class Evidence(NamedTuple):
    """The log density of the data [row], its gradient in the series' means, and minus its second derivative."""

    log_density: np.ndarray
    score: np.ndarray
    information: np.ndarray


def _normal(gap: np.ndarray, variance: np.ndarray) -> Evidence:
    return Evidence(-(gap**2 / variance + np.log(2 * np.pi * variance)) / 2, gap / variance, 1 / variance)


def _above_zero(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the log chance that a normal variable is positive, and its mean and variance if it is."""
    ratio = mean / np.sqrt(variance)
    hazard = np.sqrt(2 / np.pi) / special.erfcx(-ratio / 2**0.5)
    kept = np.clip(1 - hazard * (hazard + ratio), 0, 1)
    return special.log_ndtr(ratio), mean + np.sqrt(variance) * hazard, variance * kept


def censored(seen: np.ndarray, mean: np.ndarray, variance: np.ndarray, error: np.ndarray, room: np.ndarray) -> Evidence:
    """Return the evidence of `seen` = max(s, 0) + noise with the variance `error`, about a normal s.

    Without noise, a value within `room` of zero is on the floor, and has a probability in place of a density.
    """
    exact = error < EXACT**2 * variance
    error = np.where(exact, EXACT**2 * variance, error)
    chance, depth, spread = _above_zero(-mean, variance)
    below = chance + np.where(exact, np.where(seen > room, -np.inf, 0), _normal(seen, error).log_density)
    free, gain = _normal(seen - mean, variance + error).log_density, variance / (variance + error)
    chance, height, scatter = _above_zero(mean + gain * (seen - mean), gain * error)
    above = np.where(exact & (seen <= room), -np.inf, free + chance)
    share = special.expit(above - below)
    moved = share * height - (1 - share) * depth
    left = share * scatter + (1 - share) * spread + share * (1 - share) * (height + depth) ** 2
    return Evidence(np.logaddexp(above, below), (moved - mean) / variance, np.maximum(variance - left, 0) / variance**2)


def weighed(
    seen: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
    errors: np.ndarray,
    bounds: np.ndarray,
    sides: np.ndarray,
    rooms: np.ndarray,
) -> Evidence:
    """Return the evidence of one date's series [row, series], taken one by one, the censored ones last.

    `sides` is 1 for a series with a floor at its entry in `bounds`, -1 for one with a ceiling, and 0 for the others.
    """
    total, score, information = np.zeros(len(mean)), np.zeros_like(mean), np.zeros_like(covariance)
    for j in np.argsort(np.abs(sides), kind="stable"):
        if np.isnan(seen[0, j]):
            continue
        own, side = covariance[:, j], sides[j]
        surprise = np.eye(len(sides))[j] - np.matvec(information, own)
        expected, variance = mean[:, j] + np.vecdot(own, score), np.maximum(np.vecdot(own, surprise), 1e-14 * own[:, j])
        if side:
            gaps = side * (seen[:, j] - bounds[:, j]), side * (expected - bounds[:, j])
            one = censored(*gaps, variance, errors[:, j] ** 2, rooms[:, j])
        else:
            one = _normal(seen[:, j] - expected, variance + errors[:, j] ** 2)
        total += one.log_density
        score += (side or 1) * one.score[:, None] * surprise
        information += one.information[:, None, None] * surprise[:, None] * surprise[..., None]
    return Evidence(total, score, information)
