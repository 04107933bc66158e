"""What estimation needs of a model of the data, whether that is the linear solution or a global one."""

from __future__ import annotations

import collections
import dataclasses
import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import Self

import numpy as np

from mfgsolve.economies.base import Economy
from mfgsolve.estimation.data.sample import Sample
from mfgsolve.estimation.smoothed import Smoothed
from mfgsolve.support import validation as check
from mfgsolve.support.runtime import solver_settings

#: Parameters and measurement errors, by name.
Values = Mapping[str, float]
#: The filter that was last unpickled. A pool of processes sends the same one again with every task.
_LATEST: dict[str, Filter] = {}


class LogLikelihood(float):
    """A log likelihood. `error` is the standard error of one that was simulated, and otherwise zero.

    `reliable` is false for one that only `unchecked` lets through, as with data beyond a solution's range.

    Examples
    --------
    >>> mfg.log_likelihood(mfg.KrusellSmith(), pd.DataFrame({"z": [0.01, 0.0]}), {"z": "z"}, period=1).error
    0.0
    """

    error: float
    reliable: bool

    def __new__(cls, value: float, error: float = 0.0, reliable: bool = True) -> Self:
        number = super().__new__(cls, value)
        number.error, number.reliable = float(error), reliable
        return number


class Filter:
    """A sample, and a model whose `parameters` may vary. `refused` counts the values without a likelihood, by cause."""

    #: The step, in positions, over which the likelihood is smooth enough to have a slope.
    step = 1e-4

    def __init__(self, economy: Economy, sample: Sample, parameters: Sequence[str]) -> None:
        self.economy, self.sample, self.parameters = economy, sample, list(parameters)
        self.refused, self._identity = collections.Counter[str](), uuid.uuid4().hex

    def __reduce__(self) -> tuple[Callable[..., Filter], tuple[object, ...]]:
        return _rebuilt, (self._identity, type(self), self.arguments())

    def arguments(self) -> tuple[object, ...]:
        """Return those from which it is made again in another process, since compiled graphs do not pickle."""
        raise NotImplementedError

    def _named(self, values: Values, field: str) -> list[object]:
        """Return each series' error or constant, with any name replaced by its value."""
        found = []
        for name, each in self.sample.observed.items():
            given = getattr(each, field)
            found.append(values.get(given, getattr(self.economy, given, None)) if isinstance(given, str) else given)
            fix = "give a number, or a value or a prior for that name"
            check.require(found[-1] is not None, f"observed[{name!r}].{field}", given, fix)
        return found

    def errors(self, values: Values) -> np.ndarray:
        """Return the standard deviation of each series' measurement error."""
        pairs = zip(self.sample.observed.values(), self._named(values, "error"))
        return np.array([check.not_negative(str(each.error), error) for each, error in pairs])

    def sample_at(self, values: Values, periods: int = 0) -> Sample:
        """Return the sample with numbers for its constants, and so many periods more."""
        sample = self.sample.extended(periods) if periods else self.sample
        if not any(isinstance(each.constant, str) for each in sample.observed.values()):
            return sample
        pairs = zip(sample.observed.items(), self._named(values, "constant"))
        observed = {name: dataclasses.replace(each, constant=constant) for (name, each), constant in pairs}  # type: ignore[arg-type]
        return dataclasses.replace(sample, observed=observed)

    def own(self, values: Values) -> dict[str, float]:
        """Return the values of the economy's own parameters."""
        return {name: value for name, value in values.items() if name in self.parameters}

    def admit(self, supports: Mapping[str, tuple[float, float]]) -> None:
        """Refuse priors with these supports, if the model cannot serve them."""

    def serves(self, values: Values) -> bool:
        """Whether the model was made for some values."""
        return True

    def log_likelihood(self, values: Values) -> LogLikelihood:
        """Return the log likelihood, or raise the reason why there is none."""
        raise NotImplementedError

    def log_likelihoods(self, values: Sequence[Values]) -> np.ndarray:
        """Return it for several values, as a smooth function of them. It is minus infinity where there is none."""
        raise NotImplementedError

    def moments(self, values: Values, lags: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the series' means and autocovariances [lag, series, series], to first order."""
        raise NotImplementedError

    def smooth(self, values: Values, periods: int = 0) -> Smoothed:
        """Return the history that the data imply, and so many periods more."""
        raise NotImplementedError

    @solver_settings
    def history(self, values: Values) -> Smoothed:
        """Return the same, with the means to make it again in another process."""
        return self.smooth(values).made_by(Filter.history, self, dict(values))

    def responses(self, values: Values, shock: str, step: float, count: int) -> dict[str, np.ndarray]:
        """Return each result's derivative in a jump of one shock, at even dates."""
        raise NotImplementedError

    def doubts(self, values: Values) -> list[str]:
        """Return what is wrong with the model at the values that an estimate has found."""
        return []


@solver_settings
def _rebuilt(identity: str, kind: Callable[..., Filter], arguments: tuple[object, ...]) -> Filter:
    if identity not in _LATEST:
        _LATEST.clear()
        _LATEST[identity] = kind(*arguments)
    return _LATEST[identity]
