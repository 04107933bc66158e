"""Says, by name, why data and a model do not go together."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np

from mfgsolve.estimation.data.sample import Sample
from mfgsolve.support.errors import ParameterError

#: A series is a combination of others if less than this share of its responses is left beside theirs.
DEPENDENT = 1e-4
#: A series is far outside a model once it is so many of its standard deviations from its mean.
FAR = 10.0
#: Its mean is off once it is so many standard errors from the model's, and this share of its own deviation.
SURE, SIZEABLE = 4.0, 0.25
#: Series move as one if some combination has less than this share of their variance as news. The Kalman filter would
#: leave one of them out.
NO_NEWS = 1e-10
#: A series has a trend if a line explains this share of its variance.
TRENDING = 0.8
#: A combination of parameters is not identified if it moves the moments by less than this share of the strongest.
UNIDENTIFIED = 1e-5
#: The step of those derivatives, in standard deviations of the priors.
NUDGE = 1e-3
#: An error in a series' level matters beyond so many of the standard errors with which the data would show it. That is
#: measured on at most so many dates.
VISIBLE, MOST_DATES = 3.0, 200


class SingularError(ParameterError):
    """The model makes some series exact functions of others."""


def require_enough_noise(
    sample: Sample, errors: np.ndarray, sources: Sequence[str], kernels: np.ndarray | None
) -> None:
    """Refuse series without measurement error that the shocks cannot move independently.

    `kernels` has their responses [source, function, series], if those are known.
    """
    for together in _patterns(np.isfinite(sample.values).tobytes(), len(errors)):
        exact = np.flatnonzero(together & (errors == 0))
        names = [name for j, name in enumerate(sample.observed) if j in exact]
        if len(exact) > len(sources):
            raise SingularError(
                f"There are more series than shocks and measurement errors: {names} have no error, and only "
                f"{list(sources)} can move them. Give {len(exact) - len(sources)} of them an Observed(error=...), drop "
                "as many, or add shocks with a volatility."
            )
        if kernels is None or not exact.size:
            continue
        columns = kernels[..., exact].reshape(-1, len(exact))
        sizes, directions = np.linalg.svd(columns / (np.linalg.norm(columns, axis=0) + 1e-300), full_matrices=False)[1:]
        if sizes[-1] < DEPENDENT:
            tied = [name for name, weight in zip(names, directions[-1]) if abs(weight) > 0.01]
            problem = f"{tied} move as one" if tied[1:] else f"{tied[0]!r} never moves"
            raise SingularError(
                f"In this model {problem}, whatever the shocks. Give an Observed(error=...), or drop a series."
            )


def require_news(sample: Sample, news: np.ndarray) -> None:
    """Refuse series whose errors are too small to part them. `news` is the covariance of their surprises in a period.

    It is in units of each series' own deviation.
    """
    for together in _patterns(np.isfinite(sample.values).tobytes(), len(news)):
        sizes, directions = np.linalg.eigh(news[together][:, together])
        if together.any() and not sizes[0] > NO_NEWS:
            names = [name for name, seen in zip(sample.observed, together) if seen]
            tied = [name for name, weight in zip(names, directions[:, 0]) if abs(weight) > 0.01]
            raise SingularError(
                f"In this model the past and the other series fix {tied} to within rounding. Give a larger "
                "Observed(error=...), or drop a series."
            )


@functools.lru_cache(4)
def _patterns(known: bytes, series: int) -> np.ndarray:
    """Return the sets of series that are observed at one date."""
    return np.unique(np.frombuffer(known, bool).reshape(-1, series), axis=0)


def misfits(sample: Sample, moments: Sequence[tuple[np.ndarray, np.ndarray]]) -> list[str]:
    """Describe each series that is far outside what a model gives, with any of these means and autocovariances."""
    found = []
    for j, (name, each) in enumerate(sample.observed.items()):
        dates = np.flatnonzero(np.isfinite(column := sample.values[:, j]))
        values, spreads = column[dates], [(means[j], covariances[0, j, j] ** 0.5) for means, covariances in moments]
        ratio, mean, std = min(
            (np.sqrt(np.mean((values - mean) ** 2)) / (std + 1e-300), mean, std) for mean, std in spreads
        )
        if not (ratio > FAR and std):
            continue
        trending = len(dates) > 8 and np.ptp(values) > 0 and np.corrcoef(dates, values)[0, 1] ** 2 > TRENDING
        advice = f"If it is in percent, give Observed(scale={100 * each.scale:g}); if not, give larger shocks."
        if trending and values.std() > FAR / 3 * std:
            advice = "It has a trend: remove that, or give its changes with Observed(difference=True)."
        elif values.std() < FAR / 3 * std:
            advice = "Its mean is off: remove that from the data" + (
                ", and level=True." if each.level else ", or give Observed(level=True)."
            )
        found.append(
            f"The series {name!r} is far outside what the model can produce: it has the mean {values.mean():.3g} and "
            f"the standard deviation {values.std():.3g}, against {mean:.3g} and {std:.3g} for {each.result}. {advice}"
        )
    return found


def _stacked(sample: Sample, autocovariances: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the known values of the last dates as one vector, their covariance, and which series each belongs to.

    The `autocovariances` [lag, series, series] have one lag for each of those dates.
    """
    count, size = autocovariances.shape[:2]
    lags = np.subtract.outer(np.arange(count), np.arange(count))
    blocks = np.where((lags >= 0)[..., None, None], autocovariances[np.abs(lags)], autocovariances[np.abs(lags)].mT)
    values = sample.values[-count:].ravel()
    known = np.isfinite(values)
    covariance = blocks.swapaxes(1, 2).reshape(count * size, -1)[known][:, known]
    return values[known], covariance, np.tile(np.eye(size), (count, 1))[known]


def means_left_in(sample: Sample, means: np.ndarray, autocovariances: np.ndarray, levels: bool = True) -> list[str]:
    """Describe each series whose mean the model cannot explain, and would take for larger shocks.

    A constant is fitted to each by generalised least squares. Without `levels`, only changes are judged.
    """
    values, covariance, members = _stacked(sample, autocovariances)
    gaps = values - members @ means
    weighted = np.linalg.lstsq(covariance, np.column_stack([members, gaps]))[0]
    spread = np.linalg.pinv(members.T @ weighted[:, :-1])
    constants = spread @ members.T @ weighted[:, -1]
    # Data that scatter more than the model's show their mean less exactly.
    scatter = (gaps - members @ constants) @ (weighted[:, -1] - weighted[:, :-1] @ constants) / max(len(gaps), 1)
    errors, found = np.sqrt(np.abs(spread.diagonal()) * max(scatter, 1)), []
    for j, (name, each) in enumerate(sample.observed.items()):
        own = sample.values[np.isfinite(sample.values[:, j]), j]
        off = abs(constants[j]) > SURE * errors[j] > 0 and abs(own.mean() - means[j]) > SIZEABLE * own.std()
        if off and (levels or each.difference):
            cause = "a trend, which the model does not have" if each.difference else "more than the model can explain"
            found.append(
                f"The series {name!r} has the mean {own.mean():.3g}, against {means[j]:.3g} in the model. That gap is "
                f"{cause}, and would pass for larger shocks. Subtract it from the data."
            )
    return found


def visible_errors(sample: Sample, errors: np.ndarray, autocovariances: np.ndarray) -> list[str]:
    """Describe each series that shows a level so exactly that a solution's `errors` in it would move the likelihood."""
    (_, covariance, levels), found = _stacked(sample, autocovariances), []
    precisions = np.sum(levels * np.linalg.solve(covariance, levels), 0) * len(sample.values) / len(autocovariances)
    for (name, each), error, shown in zip(sample.observed.items(), errors, np.abs(errors) * np.abs(precisions) ** 0.5):
        if shown > VISIBLE:
            found.append(
                f"The solution may have the level of {name!r} off by {abs(error):.1e}, which is {shown:.1f} times what "
                "these data can tell, so it may bias the estimate. Solve with preset='high_precision' or over "
                f"narrower ranges, or give {name!r} a larger error than {each.error}."
            )
    return found


def unidentified(
    names: Sequence[str], moments: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], at: np.ndarray
) -> list[str]:
    """Describe the parameters that leave the series' means and autocovariances as they are (Iskrev, 2010).

    `moments` takes positions in which each prior has about unit size.
    """
    sizes = np.sqrt(moments(at)[1][0].diagonal())

    def scaled(position: np.ndarray) -> np.ndarray:
        means, covariances = moments(position)
        return np.append(means / sizes, covariances / np.outer(sizes, sizes))

    slopes = np.array([(scaled(at + step) - scaled(at - step)) / (2 * NUDGE) for step in NUDGE * np.eye(len(at))])
    effects = np.linalg.norm(slopes, axis=1)
    idle = effects < UNIDENTIFIED * max(effects.max(), 1)
    found = [
        f"The data do not identify {name}: it moves none of the series. Its posterior is its prior."
        for name in np.array(names)[idle]
    ]
    directions, strengths, _ = np.linalg.svd(slopes[~idle] / effects[~idle, None])
    if (loose := directions[:, np.sum(strengths > 10 * UNIDENTIFIED) :]).size:
        tied = " and ".join(np.array(names)[~idle][np.abs(loose).max(1) > 0.02])
        found.append(
            f"The data do not identify {tied} apart: only a combination moves the series. Fix one, or add a series."
        )
    return found
