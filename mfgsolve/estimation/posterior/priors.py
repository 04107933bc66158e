"""Priors from SciPy, from TensorFlow Probability or from bounds, and positions in which they have no bounds."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from scipy import special, stats

from mfgsolve.support import validation as check

#: The probabilities at which a prior's quantiles are kept.
LEVELS = (np.arange(500) + 0.5) / 500
#: A support that reaches this far has no end, and no quantile is nearer to a lower end than the second number.
ENDLESS, TINY = 1e30, 1e-30
#: An interval's straightness is the first times its distance from zero over its length, within these bounds.
STRAIGHT, STRAIGHTNESS = 15.0, (1e-3, 30.0)
#: A search keeps this share of an end's size, or of the interval's length, away from it, and within so many deviations.
NEAREST, FARTHEST = 2e-4, 12.0
FIX = "give a continuous distribution of one number from SciPy or TensorFlow Probability, or bounds (low, high)"


def _from_tensorflow(name: str, prior: Any) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray, np.ndarray]:
    scalar = prior.batch_shape.rank == 0 == prior.event_shape.rank
    check.require(scalar and prior.experimental_default_event_space_bijector(), name, str(prior), FIX)
    with contextlib.suppress(TypeError, ValueError):
        # Its numbers are float32 unless it was given others, and the search needs more digits.
        numbers = {
            key: value
            for key, value in prior.parameters.items()
            if key in prior.parameter_properties() and value is not None
        }
        prior = prior.copy(**{key: np.float64(value) for key, value in numbers.items()})
    kind = prior.dtype.as_numpy_dtype
    ends = np.sort(
        np.array(prior.experimental_default_event_space_bijector().forward(np.array([-ENDLESS, ENDLESS], kind)), float)
    )
    if np.isnan(ends).any():  # the bijector of a truncated distribution fails if one end is infinite
        ends = np.array([getattr(prior, "low", np.nan), getattr(prior, "high", np.nan)], float)
    ends = np.where(np.abs(ends) > ENDLESS / 2, np.copysign(np.inf, ends), ends)
    quantiles = np.quantile(np.array(prior.sample(20 * len(LEVELS), seed=(0, 0)), float), LEVELS)
    return lambda values: np.array(prior.log_prob(values.astype(kind)), float), ends, quantiles


def _moment(prior: Any, names: tuple[str, ...]) -> float:
    """Return a moment, under whichever name its library has for it, or NaN if that does not know it."""
    with contextlib.suppress(StopIteration, NotImplementedError), np.errstate(all="ignore"):
        return float(next(getattr(prior, name) for name in names if hasattr(prior, name))())
    return np.nan


class Prior:
    """A density on an interval. A *position* is free of its ends, and has about the median 0 and the deviation 1.

    Between two ends, positions are logits if the interval comes near zero, since the parameter may be of any order.
    The ends of a narrow one are a mere cut. Positions are then straight except beside them, as logits would bend the
    ridges of a likelihood, and make them slow to climb and to draw from.
    """

    def __init__(self, name: str, prior: Any) -> None:
        name = f"priors[{name!r}]"
        if isinstance(prior, tuple | list | np.ndarray):
            pair = check.array(name, prior)
            check.require(
                pair.shape == (2,) and pair[0] < pair[1], name, prior, "give bounds (low, high) with low < high"
            )
            prior = stats.uniform(pair[0], pair[1] - pair[0])
        if hasattr(prior, "log_prob"):
            self.log_density, ends, self.quantiles = _from_tensorflow(name, prior)
        else:
            frozen = (
                hasattr(prior, "logpdf")
                and hasattr(prior, "support")
                and not isinstance(prior, stats.rv_continuous | type)
            )
            check.require(frozen, name, getattr(prior, "name", prior), f"{FIX}, with its parameters")
            self.log_density, ends = prior.logpdf, np.array(prior.support(), float)
            self.quantiles = np.array((getattr(prior, "ppf", None) or prior.icdf)(LEVELS), float)
        usable = ends.shape == (2,) and ends[0] < ends[1]
        usable = usable and np.isfinite(self.quantiles).all() and np.ptp(self.quantiles) > 0
        check.require(usable, name, type(prior).__name__, f"its parameters make no distribution; {FIX}")
        self.low, self.high = map(float, ends)
        self._span = self.high - self.low
        self.moments = _moment(prior, ("mean",)), _moment(prior, ("std", "stddev", "standard_deviation"))
        # The outer quantiles of a vague prior round to its ends.
        self.quantiles = np.clip(
            self.quantiles, np.nextafter(self.low + TINY, np.inf), np.nextafter(self.high, -np.inf)
        )
        with np.errstate(all="ignore"):
            #: Whether the density is infinite at an end.
            self.has_pole = bool(np.isposinf(self.log_density(ends[np.isfinite(ends)])).any())
        self._straight = (
            np.clip(STRAIGHT * max(self.low, -self.high) / self._span, *STRAIGHTNESS) if self._bounded else 0
        )
        low, self._centre, high = self._free(np.quantile(self.quantiles, [0.16, 0.5, 0.84]))
        self._spread = (high - low) / 2 or np.ptp(self._free(self.quantiles)) / 6

    @property
    def _bounded(self) -> bool:
        return bool(np.isfinite(self._span))

    def _free(self, values: np.ndarray) -> np.ndarray:
        if self._bounded:
            above, below = (self._straight * gap / self._span for gap in (values - self.low, self.high - values))
            return np.log(np.expm1(above)) - np.log(-np.expm1(-below))
        if np.isfinite(self.low):
            return np.log(values - self.low)
        return -np.log(self.high - values) if np.isfinite(self.high) else np.asarray(values)

    def limits(self) -> np.ndarray:
        """Return the positions between which a search stays. Beyond them the value hardly moves."""
        ends = np.array([self.low, self.high])
        with np.errstate(all="ignore"):
            near = self.position(ends + NEAREST * np.minimum(np.abs(ends), self._span) * [1, -1])
        return np.array([np.fmax(near[0], -FARTHEST), np.fmin(near[1], FARTHEST)])

    def position(self, values: np.ndarray) -> np.ndarray:
        """Return the positions of values inside the interval."""
        return (self._free(values) - self._centre) / self._spread

    def value(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values at positions, and the logarithm of their derivative."""
        free, stretch = np.clip(self._centre + self._spread * positions, -ENDLESS, ENDLESS), np.log(self._spread)
        if self._bounded:
            straight, near = self._straight, np.minimum(free, self._straight - free)
            gap = self._span / straight * np.log1p(-np.expm1(-straight) / (np.exp(-near) + np.exp(-straight)))
            slope = (
                special.log_expit(free) + special.log_expit(straight - free) + np.log(-np.expm1(-straight) / straight)
            )
            return np.where(near == free, self.low + gap, self.high - gap), stretch + np.log(self._span) + slope
        if np.isfinite(self.low):
            return self.low + np.exp(free), stretch + free
        return (self.high - np.exp(-free), stretch - free) if np.isfinite(self.high) else (free, stretch + 0 * free)


class Priors:
    """Independent priors by name. Arrays are [draw, parameter]."""

    def __init__(self, priors: Mapping[str, Any]) -> None:
        check.require(
            isinstance(priors, Mapping) and priors,
            "priors",
            priors,
            "give a dict by parameter, such as {'eta': (0.1, 2)}",
        )
        self.names, self.each = list(priors), [Prior(name, prior) for name, prior in priors.items()]

    def places(self, names: Iterable[str]) -> list[int]:
        """Return where some parameters stand."""
        return [self.names.index(name) for name in names]

    def limits(self) -> np.ndarray:
        """Return those of a search, as [parameter, end]."""
        return np.array([each.limits() for each in self.each])

    def at(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the values, their log density, and what the positions' log density has besides.

        A pole would be the highest point whatever the data say, so such a prior has the density of its position.
        """
        with np.errstate(all="ignore"):
            values, stretches = zip(*(prior.value(column) for prior, column in zip(self.each, positions.T)))
            density = np.sum([prior.log_density(column) for prior, column in zip(self.each, values)], 0)
            poles = np.array([prior.has_pole for prior in self.each])
            density, stretch = density + np.array(stretches)[poles].sum(0), np.array(stretches)[~poles].sum(0)
        return np.column_stack(values), np.where(np.isfinite(density), density, -np.inf), stretch

    def named(self, position: np.ndarray) -> dict[str, float]:
        """Return the values at one position."""
        return {name: float(prior.value(each)[0]) for name, prior, each in zip(self.names, self.each, position)}

    def positions(self, values: np.ndarray) -> np.ndarray:
        """Return those of some values, and NaN for any outside the priors."""
        with np.errstate(all="ignore"):
            return np.column_stack([prior.position(column) for prior, column in zip(self.each, values.T)])

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return positions from the priors."""
        return self.positions(
            np.column_stack([np.interp(rng.random(count), LEVELS, each.quantiles) for each in self.each])
        )

    def table(self) -> np.ndarray:
        """Return the quantiles and the densities there, [parameter, either, level]."""
        return np.array([[each.quantiles, np.exp(each.log_density(each.quantiles))] for each in self.each])
