"""The likelihood of data, and the history that they imply."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from mfgsolve.classical.economy_checks import require_economy
from mfgsolve.economies.base import Economy
from mfgsolve.estimation.data.observed import Observed
from mfgsolve.estimation.data.sample import Data, Sample, read_sample
from mfgsolve.estimation.diagnostics import MOST_DATES, means_left_in, misfits
from mfgsolve.estimation.filters import Filter, LogLikelihood, Values
from mfgsolve.estimation.linear.kalman import LinearFilter
from mfgsolve.estimation.nonlinear.filter import GlobalFilter
from mfgsolve.estimation.smoothed import Smoothed
from mfgsolve.solution import Solution
from mfgsolve.support import validation as check
from mfgsolve.support.doubts import doubt
from mfgsolve.support.errors import ParameterError
from mfgsolve.support.runtime import solver_settings

Model = Economy | Solution


def economy_of(model: Model) -> Economy:
    """Return a solution's economy, or an economy itself."""
    economy = model.economy if isinstance(model, Solution) else model
    require_economy(economy)
    return economy


def parameters_among(names: Iterable[str], economy: Economy, sample: Sample) -> list[str]:
    """Return the names that are the economy's, and not only those of a series' error or constant."""
    return [name for name in names if name not in sample.names or hasattr(economy, name)]


def filter_for(
    model: Model, sample: Sample, names: Sequence[str], particles: int | None = None, seed: int = 0
) -> Filter:
    """Return the filter that suits a model, given the names of all that will vary."""
    parameters = parameters_among(names, economy_of(model), sample)
    if isinstance(model, Solution):
        return GlobalFilter(model, sample, parameters, particles, check.count("seed", seed, 0))
    check.require(particles is None, "particles", particles, "the linear likelihood is exact; leave it out")
    return LinearFilter(model, sample, parameters)


class Likelihood:
    """The log likelihood as a function of some `parameters`, for your own search or sampler.

    It pickles. It reuses whatever they leave unchanged, so a call takes milliseconds unless one of them moves the
    agent's problem or the stationary equilibrium. The other arguments are those of `log_likelihood`.

    Examples
    --------
    >>> data = pd.DataFrame({"z": [0.01, 0.012, 0.005]})
    >>> likelihood = mfg.Likelihood(mfg.KrusellSmith(), data, {"z": "z"}, ["sigma"], period=1.0)
    >>> likelihood(sigma=0.01) > likelihood(sigma=0.1)
    True
    """

    @solver_settings
    def __init__(
        self,
        model: Model,
        data: Data,
        observed: Mapping[str, Observed | str],
        parameters: Sequence[str] = (),
        *,
        period: float | None = None,
        particles: int | None = None,
        seed: int = 0,
    ) -> None:
        sample = read_sample(economy_of(model), data, observed, period)
        names = [parameters] if isinstance(parameters, str) else list(parameters)
        self._filter = filter_for(model, sample, names, particles, seed)
        self._names = dict.fromkeys([*names, *sample.names])

    def _checked(self, values: Values | None, named: Values) -> dict[str, float]:
        given = {**(values or {}), **named}
        for name in given:
            check.require(
                name in self._names, name, given[name], f"name it among the parameters, which are {list(self._names)}"
            )
        return {name: check.number(name, value) for name, value in given.items()}

    @solver_settings
    def __call__(self, values: Values | None = None, /, **named: float) -> LogLikelihood:
        """Return the log likelihood. Parameters that are left out keep the economy's values."""
        return self._filter.log_likelihood(self._checked(values, named))

    @solver_settings
    def smooth(self, values: Values | None = None, /, **named: float) -> Smoothed:
        """Return what `smooth` does, at those values."""
        return self._filter.history(self._checked(values, named))

    @solver_settings
    def _fitting(self) -> Likelihood:
        """Return itself, unless the data cannot be what `observed` says that they are."""
        sample = self._filter.sample
        growth = any(each.difference for each in sample.observed.values())
        moments = self._filter.moments({}, min(len(sample.values), MOST_DATES) if growth else 1)
        for message in misfits(sample, [moments]) or means_left_in(sample, *moments, levels=False):
            doubt(ParameterError(message))
        return self


def log_likelihood(
    model: Model,
    data: Data,
    observed: Mapping[str, Observed | str],
    *,
    period: float | None = None,
    particles: int | None = None,
    seed: int = 0,
) -> LogLikelihood:
    """Return the log density of the data, in an economy that has been running for a long time.

    Parameters
    ----------
    model
        An economy, for its linear solution, or a `Solution`, for the global one.
    data
        A DataFrame, or a CSV, Excel or Stata file, with dates in its index or in a column. Series may be missing in
        places, and may have different periods. Several tables, each with its own dates, go in a list.
    observed
        An `Observed` for each column that is used.
    period
        The time between rows in the economy's unit, which dates give otherwise.
    particles, seed
        For a `Solution`. By default it is inverted date by date if there are as many series as shocks and no regime,
        and otherwise filtered with 64 particles, or more if those collapse. Zero never uses particles.

    Returns
    -------
    LogLikelihood
        A float, with the `error` of any simulation.

    Examples
    --------
    >>> data = pd.DataFrame({"gdp": [0.01, 0.012, 0.005]}, index=["2005Q1", "2005Q2", "2005Q3"])
    >>> observed = {"gdp": mfg.Observed("Y", log=True, average=True)}
    >>> round(mfg.log_likelihood(mfg.KrusellSmith(), data, observed), 1)
    10.7
    """
    return Likelihood(model, data, observed, period=period, particles=particles, seed=seed)._fitting()()


def smooth(
    model: Model, data: Data, observed: Mapping[str, Observed | str], *, period: float | None = None, seed: int = 0
) -> Smoothed:
    """Return the shocks and every result through history, given all the data. The arguments are `log_likelihood`'s.

    Returns
    -------
    Smoothed
        Means and bands by name, the distribution at each date, each shock's contribution, forecasts and
        counterfactuals.

    Examples
    --------
    >>> data = pd.DataFrame({"gdp": [0.01, None, 0.005]}, index=["2005Q1", "2005Q2", "2005Q3"])
    >>> mfg.smooth(mfg.KrusellSmith(), data, {"gdp": mfg.Observed("Y", log=True)}).fitted["gdp"].round(3).tolist()
    [0.01, 0.007, 0.005]
    """
    return Likelihood(model, data, observed, period=period, seed=seed)._fitting().smooth()
