"""Business-cycle tables, for a linear solution, a global one or data."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from mfgsolve.economies.base import Economy
from mfgsolve.estimation.data.observed import MONTHS, Observed, checked_observed, length_of, months_in_unit
from mfgsolve.estimation.data.sample import Data, Sample, read_sample
from mfgsolve.estimation.likelihood import economy_of
from mfgsolve.estimation.linear.kalman import LinearFilter
from mfgsolve.solution import Solution
from mfgsolve.support import validation as check
from mfgsolve.support.doubts import doubt
from mfgsolve.support.errors import ParameterError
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
    fix = (
        "the length of a period is unknown; give smoothing or, for data, period='quarter', or let the economy's "
        "units() return {'time': 'quarters'}"
    )
    check.require(months or (smoothing and name == "hp"), "filter", name, fix)
    if name == "hp":
        weight = (
            check.positive("smoothing", smoothing) if smoothing is not None else QUARTERLY * (3 / (months or 3)) ** 4
        )
        return lambda series: np.apply_along_axis(lambda each: hpfilter(each, weight)[0], 0, series), int(
            REACH * weight**0.25
        )
    low, high, reach = 12 * np.array(BAND) / (months or 3)
    reach = round(reach)

    def band_pass(series: np.ndarray) -> np.ndarray:
        fix = f"it reads {reach} dates on each side, and there are only {len(series)}; give more, or another filter"
        check.require(len(series) > 2 * reach, "filter", name, fix)
        return np.apply_along_axis(bkfilter, 0, series, max(low, 2), high, reach)

    return band_pass, reach


def _exact(economy: Economy, sample: Sample, cycle: Cycle, reach: int, lags: int) -> np.ndarray:
    """Return the cycle's autocovariances, from those of the series and the filter's own response to a unit."""
    weights = cycle(np.eye(1, 4 * reach + 1, 2 * reach)[0])
    kernel, half = np.correlate(weights, weights, "full"), len(weights) - 1
    linear = LinearFilter(economy, sample, [])
    for message in linear.doubts({}):
        doubt(ParameterError(message))
    ahead = linear.moments({}, half + lags)[1]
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
    model: Economy | Solution | Data,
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
        An economy, whose linear solution gives the table exactly; a `Solution`, which is simulated; or data, as
        `log_likelihood` takes them.
    series
        Names of results, each averaged over the period, or of columns. A dict of `Observed` says what
        the columns hold already, so that one dict serves a model and its data.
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
    logged: list[str] = []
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
    if isinstance(model, pd.DataFrame | pd.Series | str | os.PathLike | list | tuple):
        check.require(period is None or named, "period", period, f"for data give one of {list(MONTHS)}")
        months, values = _from_data(model, list(observed), logged, named)
        cycles = _each_filtered(values, _cycle(filter, months, smoothing)[0])
        return _table(list(observed), _overlapping(cycles, count), place, orders)
    economy = economy_of(model)  # type: ignore[arg-type]
    length = length_of(economy, named or 3) if named or period is None else check.positive("period", period)
    cycle, reach = _cycle(filter, length * (months_in_unit(economy) or 0), smoothing)
    sample = Sample(observed, np.full((1, len(observed)), np.nan), (1,) * len(observed), length, pd.Index([0.0]))
    if isinstance(model, Solution):
        covariances = _sampled(cycle(_simulated(model, sample, horizon, paths, seed)), count)
    else:
        covariances = _exact(economy, sample, cycle, reach, count)
    return _table(list(observed), covariances, place, orders)


def _from_data(data: Data, names: list[str], logged: list[str], months: int | None) -> tuple[float | None, np.ndarray]:
    """Return the months in a period of the data, if those are known, and the series [date, series]."""
    timed = isinstance(data, pd.DataFrame | pd.Series) and data.index.name == "t"
    sample = read_sample(None, data, {name: name for name in names}, None if timed else 1.0)
    own: float | None = sample.period
    if not isinstance(sample.index, pd.PeriodIndex):
        # A path's table says what its times are counted in.
        unit = MONTHS.get(data.attrs.get("time", "").removesuffix("s")) if timed else None  # type: ignore[union-attr]
        own = unit * sample.period if unit else months
    fix = "the dates have another; average the data to it first"
    check.require(months is None or np.isclose(months, own or 0), "period", f"{months} months", fix)
    values = sample.values.copy()
    for name, column in zip(names, values.T):
        known = np.flatnonzero(np.isfinite(column))
        fix = "it has gaps, or a longer period than the others; fill them, or take a stretch without any"
        check.require(np.ptp(known) < len(known), "series", name, fix)
        if name in logged:
            check.require(column[known].min() > 0, "log", name, "some of its values are not positive; leave it out")
            column[:] = np.log(column)
    return own, values


def _each_filtered(values: np.ndarray, cycle: Cycle) -> np.ndarray:
    """Return the cycle of each series [date, series], from all the dates that it has."""
    cycles = np.full(values.shape, np.nan)
    for column, found in zip(values.T, cycles.T):
        known = np.flatnonzero(np.isfinite(column))
        own = cycle(column[known])
        found[known[(len(known) - len(own) + 1) // 2 :][: len(own)]] = own
    return cycles


def _overlapping(cycles: np.ndarray, lags: int) -> np.ndarray:
    """Return autocovariances with each series' own deviation, and each pair's correlations where both are known."""
    count, stds = cycles.shape[1], np.nanstd(cycles, 0)
    covariances = np.zeros((lags, count, count))
    for i, j in np.ndindex(count, count):
        pair = cycles[:, [i, j]]
        own = _sampled(pair[np.isfinite(pair).all(1), None], lags)
        covariances[:, i, j] = own[:, 0, 1] / (np.sqrt(own[0, 0, 0] * own[0, 1, 1]) + 1e-300) * stds[i] * stds[j]
    return covariances
