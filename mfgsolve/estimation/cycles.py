"""Business-cycle tables, for a linear solution, a global one or data."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from mfgsolve.economies.base import Economy
from mfgsolve.estimation.data.observed import MONTHS, Observed, checked_observed, length_of, months_in_unit
from mfgsolve.estimation.data.sample import Sample, read_sample
from mfgsolve.estimation.likelihood import economy_of
from mfgsolve.estimation.linear.kalman import LinearFilter
from mfgsolve.solution import Solution
from mfgsolve.support import validation as check
from mfgsolve.support.runtime import solver_settings

#: The Hodrick-Prescott smoothing of quarters, which goes with the fourth power of the frequency (Ravn and Uhlig, 2002).
QUARTERLY = 1600.0
#: Its weights are taken up to this many times the fourth root of the smoothing, where they are below 1e-12.
REACH = 40
#: The shortest and longest cycle of Baxter and King (1999), and their filter's reach, in years.
BAND = (1.5, 8.0, 3.0)
#: A simulation has so many steps in a period, and leaves out this share of its dates at the start.
STEPS, BURN_IN = 4, 0.2

#: Takes series [date, ...] to their cycle, which may be shorter.
Cycle = Callable[[np.ndarray], np.ndarray]


def _cycle(name: str | None, months: float | None, smoothing: float | None) -> tuple[Cycle, int]:
    """Return a filter of statsmodels, and how many dates to each side it reads."""
    from statsmodels.tsa.filters.api import bkfilter, hpfilter  # a second to import

    check.choose("filter", name or "none", dict.fromkeys(("hp", "baxter_king", "difference", "none")))
    if name in (None, "none", "difference"):
        return (lambda series: np.diff(series, int(name == "difference"), 0)), 1
    fix = "the economy's unit of time is unknown; give smoothing, or let its units() return {'time': 'quarters'}"
    check.require(months or (smoothing and name == "hp"), "filter", name, fix)
    if name == "hp":
        weight = (
            check.positive("smoothing", smoothing) if smoothing is not None else QUARTERLY * (3 / (months or 3)) ** 4
        )
        return lambda series: np.apply_along_axis(lambda each: hpfilter(each, weight)[0], 0, series), int(
            REACH * weight**0.25
        )
    low, high, reach = 12 * np.array(BAND) / (months or 3)
    return lambda series: np.apply_along_axis(bkfilter, 0, series, max(low, 2), high, round(reach)), round(reach)


def _exact(economy: Economy, sample: Sample, cycle: Cycle, reach: int, lags: int) -> np.ndarray:
    """Return the cycle's autocovariances, from those of the series and the filter's own response to a unit."""
    weights = cycle(np.eye(1, 4 * reach + 1, 2 * reach)[0])
    kernel, half = np.correlate(weights, weights, "full"), len(weights) - 1
    ahead = LinearFilter(economy, sample, []).moments({}, half + lags)[1]
    both = np.concatenate([ahead[:0:-1].swapaxes(1, 2), ahead])
    return np.array(
        [np.tensordot(kernel, both[len(ahead) - 1 + lag - half :][: len(kernel)], 1) for lag in range(lags)]
    )


def _sampled(series: np.ndarray, lags: int) -> np.ndarray:
    """Return the autocovariances of series [date, path, series]."""
    check.require(
        len(series) > lags + 2, "lags", lags - 1, f"only {len(series)} dates are left; give more, or fewer lags"
    )
    centred = series - series.mean((0, 1))
    return np.array(
        [
            np.tensordot(centred[k:], centred[: len(centred) - k], ([0, 1], [0, 1])) / centred[k:, :, 0].size
            for k in range(lags)
        ]
    )


def _simulated(solution: Solution, sample: Sample, horizon: float, paths: int, seed: int) -> np.ndarray:
    """Return the series [date, path, series]."""
    count = round(check.positive("horizon", horizon) / sample.period)
    table = solution._centred_paths(count * sample.period, sample.period / STEPS, paths, seed)
    rest, rng = solution.steady_state(), np.random.default_rng([seed, 1])
    columns = []
    for name, each in sample.observed.items():
        levels = check.choose(f"series[{name!r}]", each.result, table)
        check.require(
            levels.ndim == 2, f"series[{name!r}]", each.result, "it differs by discrete state; add an aggregate for one"
        )
        check.require(
            not each.log or levels.min() > 0, "log", True, f"{each.result} is not always positive; leave it out"
        )
        means = ((levels[1:] + levels[:-1]) / 2).reshape(count, STEPS, -1).mean(1)
        values = each.transformed(means if each.average else levels[STEPS::STEPS], rest[each.result])
        values = np.diff(values, axis=0) if each.difference else values[1:]
        columns.append(values + check.not_negative("error", each.error) * rng.standard_normal(values.shape))
    return np.stack(columns, -1)[round(BURN_IN * count) :]


def _table(names: list[str], covariances: np.ndarray, reference: int, lags: list[int]) -> pd.DataFrame:
    std = np.sqrt(np.maximum(covariances[0].diagonal(), 0))
    with np.errstate(all="ignore"):
        correlations = covariances / np.outer(std, std)
        table = {"std": std, "relative_std": std / std[reference], "correlation": correlations[0, :, reference]}
    table |= {f"autocorrelation[{lag}]": correlations[lag].diagonal() for lag in lags}
    table |= {f"correlation[-{lag}]": correlations[lag, reference] for lag in reversed(lags)}
    return pd.DataFrame(table | {f"correlation[+{lag}]": correlations[lag, :, reference] for lag in lags}, names)


@solver_settings
def business_cycle(
    model: Economy | Solution | pd.DataFrame,
    series: Sequence[str] | Mapping[str, Observed],
    *,
    period: str | float | None = None,
    log: bool | Sequence[str] = False,
    filter: str | None = "hp",
    smoothing: float | None = None,
    lags: Sequence[int] = (1,),
    reference: str | None = None,
    horizon: float = 250.0,
    paths: int = 64,
    seed: int = 0,
) -> pd.DataFrame:
    """Return the standard deviations, correlations and autocorrelations of filtered series.

    Parameters
    ----------
    model
        An economy, whose linear solution gives the table exactly; a `Solution`, which is simulated; or data.
    series
        Names of results, each averaged over the period, or of columns. A dict of `Observed` says more.
    period
        "month", "quarter", "year", or a length in the economy's unit. The default is a quarter, or that of the dates.
    log
        Whether all the named series are taken in logs, or which.
    filter, smoothing
        "hp", "baxter_king", "difference" or None. The Hodrick-Prescott smoothing is by default 1600 for quarters, and
        6.25 for years.
    lags, reference
        The lags in periods, and the series that the others are compared with, by default the first.
    horizon, paths, seed
        The simulation of a `Solution`.

    Returns
    -------
    DataFrame
        A row for each series: "std", "relative_std", "correlation" with the reference, "autocorrelation[1]", and
        "correlation[-1]" and "correlation[+1]" of the series one period before and after the reference.

    Examples
    --------
    >>> table = mfg.business_cycle(mfg.KrusellSmith(), ["Y", "C"], log=True)
    >>> table.loc["C", ["relative_std", "correlation"]].round(2).tolist()
    [0.22, 0.87]
    """
    if not isinstance(series, Mapping):
        names = [series] if isinstance(series, str) else list(series)
        logged = names * log if isinstance(log, bool) else [log] if isinstance(log, str) else list(log)
        check.require(set(logged) <= set(names), "log", log, f"name some of the series {names}")
        series = {name: Observed(name, log=name in logged, average=True) for name in names}
    observed, orders = checked_observed(series), sorted({check.count("lags", lag) for lag in np.atleast_1d(lags)})
    place = check.choose("reference", reference or next(iter(observed)), {name: i for i, name in enumerate(observed)})
    count, named = (
        max(orders, default=0) + 1,
        check.choose("period", period, MONTHS) if isinstance(period, str) else None,
    )
    if isinstance(model, pd.DataFrame):
        months, values = _from_data(model, observed, named, period)
        return _table(list(observed), _sampled(_cycle(filter, months, smoothing)[0](values), count), place, orders)
    economy = economy_of(model)
    length = length_of(economy, named or 3) if named or period is None else check.positive("period", period)
    cycle, reach = _cycle(filter, length * (months_in_unit(economy) or 0), smoothing)
    sample = Sample(observed, np.zeros((0, len(observed))), (1,) * len(observed), length, pd.Index([]))
    if isinstance(model, Solution):
        covariances = _sampled(cycle(_simulated(model, sample, horizon, paths, seed)), count)
    else:
        covariances = _exact(economy, sample, cycle, reach, count)
    return _table(list(observed), covariances, place, orders)


def _from_data(
    table: pd.DataFrame, observed: dict[str, Observed], months: int | None, period: object
) -> tuple[float, np.ndarray]:
    """Return the months in a period of the data, and the series [date, 1, series] where all are known."""
    check.require(period is None or months, "period", period, "for data give 'month', 'quarter' or 'year'")
    sample = read_sample(None, table, observed, months)
    dated = isinstance(sample.index, pd.PeriodIndex)
    own = {"M": 1, "Q": 3, "Y": 12}[sample.index.freqstr[0]] if dated else months
    check.require(months in (None, own), "period", period, "the dates have another; average the data to it first")
    known = np.flatnonzero(np.isfinite(sample.values).all(1))
    check.require(
        known.size and np.ptp(known) < len(known),
        "series",
        list(observed),
        "they have gaps; fill them, or take a stretch without any",
    )
    values, logged = sample.values[known], np.array([each.log for each in observed.values()])
    check.require(
        (values[:, logged] > 0).all(), "log", True, "some values are not positive; leave those series out of it"
    )
    values[:, logged] = np.log(values[:, logged])
    return own or 3, values[:, None]
