"""A history as the data and a model reveal it."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd
from scipy import special

from mfgsolve.economies.base import Economy
from mfgsolve.estimation.data.sample import Sample
from mfgsolve.grids.distribution import Distribution
from mfgsolve.support import validation as check
from mfgsolve.support.errors import suggest

#: The draws that stand for a normal distribution in a mixture.
DRAWS = 128


class Source(Protocol):
    """The work behind a history that is done only on request. Dates are counted from the sample's first."""

    def distribution(self, date: int) -> Distribution: ...

    def contributions(self, name: str) -> dict[str, np.ndarray]: ...

    def parts_of_series(self, name: str) -> dict[str, np.ndarray]: ...

    def extended(self, count: int) -> Smoothed: ...

    def counterfactual(self, without: Sequence[str], model: Any) -> Smoothed: ...


class Smoothed(Mapping[str, pd.Series]):
    """The shocks and results in levels at the end of each period, given all the data: `history["Y"]`.

    Attributes
    ----------
    mean, std
        Tables of all of them, and of their standard deviations.
    data, fitted, fitted_std
        The series as they were read, and as the model has them without measurement error, where they are missing too.
    probabilities, filtered_probabilities
        From a `Solution`: those of each value of each regime, given all the data, and given those so far.

    Examples
    --------
    >>> data = pd.DataFrame({"gdp": [0.01, 0.0, -0.01]}, index=["2005Q1", "2005Q2", "2005Q3"])
    >>> history = mfg.smooth(mfg.KrusellSmith(), data, {"gdp": mfg.Observed("Y", log=True)})
    >>> history["z"].round(2).tolist(), len(history.forecast(4).mean)
    ([0.01, -0.0, -0.01], 4)
    """

    def __init__(
        self,
        economy: Economy,
        sample: Sample,
        names: Sequence[str],
        results: tuple[np.ndarray, np.ndarray],
        fitted: tuple[np.ndarray, np.ndarray],
        source: Source,
        draws: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        """`results` and `fitted` are means and deviations. `draws` [date, draw], by name, replace normal bands."""
        self.economy, self._source, self.data = economy, source, sample.to_pandas()
        self.mean, self.std = (pd.DataFrame(part, sample.index, list(names)) for part in results)
        self.fitted, self.fitted_std = (pd.DataFrame(part, sample.index, list(sample.observed)) for part in fitted)
        self.probabilities = self.filtered_probabilities = pd.DataFrame(index=sample.index)
        self._dates, self._draws = sample.index, dict(draws or {})

    def made_by(self, function: Callable[..., Smoothed], *arguments: object) -> Self:
        """Return itself, once it knows the call that makes it."""
        self._call = function, arguments
        return self

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_source"}

    @functools.cached_property
    def _source(self) -> Source:
        """A copy in another process does the work behind it again, when that is first needed."""
        function, arguments = self._call
        return function(*arguments)._source

    def __getitem__(self, name: str) -> pd.Series:
        if name not in self.mean:
            raise KeyError(f"There is no result {name!r}. {suggest(str(name), self.mean)}")
        return self.mean[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.mean)

    def __len__(self) -> int:
        return self.mean.shape[1]

    def __repr__(self) -> str:
        return f"Smoothed({self.mean.index[0]}..{self.mean.index[-1]}, results={list(self)})"

    def to_pandas(self) -> pd.DataFrame:
        """Return the `mean`."""
        return self.mean.copy()

    def bands(self, name: str, level: float = 0.9) -> pd.DataFrame:
        """Return the "mean" of a result, or else of a series, between the ends "low" and "high" of its band."""
        check.choose("name", name, dict.fromkeys([*self.mean, *self.fitted]))
        mean, std = (
            (self.mean[name], self.std[name]) if name in self.mean else (self.fitted[name], self.fitted_std[name])
        )
        tails = 0.5 + check.fraction("level", level) / 2 * np.array([-1, 1])
        if name in self._draws:
            low, high = np.quantile(self._draws[name][-len(mean) :], tails, 1, method="hazen")
        else:
            low, high = (mean + each * std for each in special.ndtri(tails))
        return pd.DataFrame({"low": low, "mean": mean, "high": high})

    def distribution(self, date: object) -> Distribution:
        """Return the distribution of agents at the end of a period, such as "2008Q4"."""
        dates, shown = self._dates, f"give one from {self._dates[0]} to {self._dates[-1]}"
        try:
            place = dates.get_loc(date if isinstance(dates, pd.PeriodIndex) else round(date, 12))  # type: ignore[call-overload]
        except (KeyError, TypeError, ValueError) as error:
            raise check.refusal("date", date, shown) from error
        return self._source.distribution(int(np.arange(len(dates))[place].max()))

    def contributions(self, name: str) -> pd.DataFrame:
        """Return the deviation from rest of a result, or else of a series, with a column for each shock.

        Shocks before the sample count too. From a `Solution`, a column is what switching that shock off would change,
        and "other" has the rest.
        """
        check.choose("name", name, dict.fromkeys([*self.mean, *self.fitted]))
        if name in self.mean:
            return pd.DataFrame(self._source.contributions(name), self._dates).loc[self.mean.index]
        return pd.DataFrame(self._source.parts_of_series(name), self._dates).loc[self.mean.index]

    def _last(self, periods: int) -> Self:
        """Return itself, with all but so many periods at its end left out."""
        for name in ("mean", "std", "data", "fitted", "fitted_std", "probabilities", "filtered_probabilities"):
            setattr(self, name, getattr(self, name).iloc[-periods:].copy())
        return self

    def _drawn(self, name: str, series: bool, rng: np.random.Generator) -> np.ndarray:
        """Return draws [date, draw] of a result or a series, which are right for each date alone."""
        mean, std = (self.fitted[name], self.fitted_std[name]) if series else (self.mean[name], self.std[name])
        if name in self._draws and not (series and name in self.mean):
            return self._draws[name][-len(mean) :]
        normal = special.ndtri((np.arange(DRAWS) + rng.random()) / DRAWS)
        return mean.to_numpy()[:, None] + np.outer(std, normal)

    def _mixed(self, others: Sequence[Smoothed], errors: np.ndarray, rng: np.random.Generator) -> Self:
        """Return itself with the means and bands of an even mixture of others. Their `errors` are [other, series]."""
        self._draws = {}
        for series, means, stds in ((True, self.fitted, self.fitted_std), (False, self.mean, self.std)):
            for j, name in enumerate(means):
                parts = [each._drawn(name, series, rng) for each in others]
                if series:
                    parts = [part + error * rng.standard_normal(part.shape) for part, error in zip(parts, errors[:, j])]
                self._draws[name] = drawn = np.hstack(parts)
                means[name], stds[name] = drawn.mean(1), drawn.std(1)
        return self

    def forecast(self, periods: int = 12) -> Smoothed:
        """Return the same for the next periods, with the uncertainty of the shocks to come."""
        longer = self._source.extended(check.count("periods", periods))
        return longer._last(periods).made_by(Smoothed.forecast, self, periods)

    def counterfactual(self, model: Any = None, *, without: str | Sequence[str] = ()) -> Smoothed:
        """Return the history with the same shocks in another model of the same kind, or `without` some of them."""
        other = self._source.counterfactual([without] if isinstance(without, str) else list(without), model)
        return other.made_by(functools.partial(Smoothed.counterfactual, without=without), self, model)
