"""What `estimate` returns, and its file."""

from __future__ import annotations

import dataclasses
import functools
import json
import zipfile
import zlib
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.economies.base import SUBCLASSES, Economy
from mfgsolve.estimation.data.observed import Observed
from mfgsolve.estimation.data.sample import Sample
from mfgsolve.estimation.filters import Filter
from mfgsolve.estimation.likelihood import Model, economy_of, filter_for, parameters_among
from mfgsolve.estimation.linear.family import with_values
from mfgsolve.estimation.posterior.chains import effective_sizes, r_hats
from mfgsolve.estimation.smoothed import Smoothed
from mfgsolve.saving import archive
from mfgsolve.saving import description as described
from mfgsolve.solution import Solution, opened_solution
from mfgsolve.support import validation as check
from mfgsolve.support.doubts import doubt
from mfgsolve.support.errors import EconomyError, EquationsChangedWarning, FileFormatError, warn_user
from mfgsolve.support.files import FilePath, as_path, replacing, require_small
from mfgsolve.support.runtime import solver_settings
from mfgsolve.verification.fingerprint import differing, fingerprint

FORMAT_VERSION = 2
#: Quantiles do not show a prior's moments if the outermost hold more than this share of their variance.
HEAVY_TAIL = 0.1
DAMAGE = (OSError, EOFError, LookupError, TypeError, ValueError, NotImplementedError, zipfile.BadZipFile, zlib.error)


class Findings(NamedTuple):
    """The numbers of an estimate. `values` are [step, chain, parameter], and `priors` is `Priors.table`.

    `prior_moments` has each prior's mean and standard deviation.
    """

    mode: dict[str, float]
    values: np.ndarray
    priors: np.ndarray
    prior_moments: np.ndarray
    log_likelihood: float
    log_marginal_likelihood: float
    refused: dict[str, int]
    evaluations: int
    warnings: list[str]
    interpolation_error: float = 0.0


def _moments_from(priors: np.ndarray) -> np.ndarray:
    """Return the priors' moments for a file in format 1, which has only their quantiles."""
    quantiles = priors[:, 0]
    squares = (quantiles - quantiles.mean(1, keepdims=True)) ** 2
    known = squares.max(1) < HEAVY_TAIL * squares.sum(1)
    return np.where(known, [quantiles.mean(1), quantiles.std(1)], np.nan).T


class Estimate:
    """A posterior.

    Attributes
    ----------
    mode, economy, log_likelihood
        The parameters by name where the posterior is highest, the economy with them, and the log likelihood there.
    summary, draws
        A table with a row for each parameter, with R-hat and the effective size; and one with a row for each draw.
    log_marginal_likelihood
        From the draws, or else by importance sampling. Values without a likelihood keep their prior weight.
    refused, evaluations
        How many of the values that were tried had no likelihood, by cause, and how many were tried.
    interpolation_error
        The standard deviation over the posterior of the error in the log likelihood, where that was interpolated
        in the parameters. No posterior mean is off by more than this share of its deviation.
    warnings
        All that `estimate` warned of.

    Examples
    --------
    >>> data = pd.DataFrame({"z": 0.01 * np.sin(np.arange(40.0))})
    >>> fit = mfg.estimate(mfg.KrusellSmith(), data, {"z": "z"}, {"eta": (0.1, 2)}, period=1, draws=0, verbose=False)
    >>> fit.save("fit.npz")
    >>> mfg.Estimate.load("fit.npz").mode == fit.mode
    True
    """

    #: What has changed in the economy's equations since this was saved, if anything has.
    _changed = ""

    def __init__(self, model: Model, sample: Sample, findings: Findings, fitted: Filter | None = None) -> None:
        self._model, self._sample, self._findings = model, sample, findings
        self.mode, self.refused, self.evaluations = findings.mode, findings.refused, findings.evaluations
        self.warnings, self.interpolation_error = findings.warnings, findings.interpolation_error
        self.log_likelihood, self.log_marginal_likelihood = findings.log_likelihood, findings.log_marginal_likelihood
        own = parameters_among(self.mode, economy_of(model), sample)
        self.economy = with_values(economy_of(model), {name: self.mode[name] for name in own})
        if fitted is not None:
            self._filter = fitted

    def __reduce__(self) -> tuple[Callable[..., Estimate], tuple[Model, Sample, Findings]]:
        return Estimate, (self._model, self._sample, self._findings)

    def __repr__(self) -> str:
        error = self.interpolation_error
        refused = f"\nThe log likelihood is interpolated, with an error of {error:.1g}." * (error > 0) + "".join(
            f"\n{count} of {self.evaluations} values had no likelihood: {cause}."
            for cause, count in self.refused.items()
        )
        return (
            f"Estimate of {type(self.economy).__name__}, from {len(self._sample.index)} dates and {len(self.draws)} "
            "draws\n"
            f"{self.summary.to_string(float_format='{:.4g}'.format)}\n"
            f"Log likelihood {self.log_likelihood:.2f} at the mode; log marginal likelihood "
            f"{self.log_marginal_likelihood:.2f}." + refused + "".join(f"\nWarning: {each}" for each in self.warnings)
        )

    @cached_property
    def _filter(self) -> Filter:
        if self._changed:
            doubt(EconomyError(self._changed), EquationsChangedWarning)
        return filter_for(self._model, self._sample, list(self.mode))

    @property
    def draws(self) -> pd.DataFrame:
        """The draws, by chain and draw."""
        values = self._findings.values.swapaxes(0, 1)
        index = pd.MultiIndex.from_product(list(map(range, values.shape[:2])), names=["chain", "draw"])
        return pd.DataFrame(values.reshape(-1, len(self.mode)), index, list(self.mode), copy=True)

    @property
    def summary(self) -> pd.DataFrame:
        """The priors' means and deviations, the mode and, if there are draws, what they say."""
        (means, stds), values, draws = self._findings.prior_moments.T, self._findings.values, self.draws
        table = pd.DataFrame({"prior_mean": means, "prior_std": stds, "mode": self.mode.values()}, list(self.mode))
        if not values.size:
            return table
        table = table.assign(
            mean=draws.mean(), std=draws.std(), **{"5%": draws.quantile(0.05), "95%": draws.quantile(0.95)}
        )
        return table.assign(r_hat=r_hats(values), ess=effective_sizes(values))

    def prior(self, name: str) -> pd.Series:
        """Return a parameter's prior density, at its quantiles."""
        quantiles, density = check.choose("name", name, dict(zip(self.mode, self._findings.priors)))
        return pd.Series(density, quantiles, name=name, copy=True)

    @property
    def solution(self) -> Solution:
        """The global solution at the mode, if the estimate used one."""
        fix = "it used the linear solution; solve its `economy`"
        check.require(isinstance(self._model, Solution), "estimate", type(self.economy).__name__, fix)
        assert isinstance(self._model, Solution)
        return self._model.at(**{name: getattr(self.economy, name) for name in self._model.parameters})

    @solver_settings
    def smooth(self) -> Smoothed:
        """Return the history that the data imply at the mode."""
        return self._filter.history(self.mode)

    def _some(self, count: int) -> list[dict[str, float]]:
        """Return at most so many of the draws, evenly spaced among those that the model serves."""
        served = [each for each in self.draws.to_dict("records") if self._filter.serves(each)]
        rows = np.unique(np.linspace(0, len(served) - 1, check.count("draws", count)).astype(int))
        return [served[row] for row in rows[: len(served)]]

    @solver_settings
    def forecast(self, periods: int = 12, *, draws: int = 30, seed: int = 0) -> Smoothed:
        """Return a forecast whose bands count shocks to come, `draws` of the parameters, and measurement errors.

        Without draws it is for the mode. So are its `distribution`, its `contributions` and any regimes' probabilities.
        """
        periods, rng = check.count("periods", periods), np.random.default_rng(check.count("seed", seed, 0))
        values = self._some(draws) or [self.mode]
        mode, *others = (self._filter.smooth(each, periods)._last(periods) for each in (self.mode, *values))
        mixed = mode._mixed(others, np.array([self._filter.errors(each) for each in values]), rng)
        return mixed.made_by(functools.partial(Estimate.forecast, draws=draws, seed=seed), self, periods)

    @solver_settings
    def responses(
        self, shock: str, result: str, horizon: float = 10.0, *, dt: float = 0.25, level: float = 0.9, draws: int = 100
    ) -> pd.DataFrame:
        """Return a result's derivative in a shock at the "mode", and its "median", "low" and "high" over some draws."""
        count = int(np.ceil(check.positive("horizon", horizon) / check.positive("dt", dt) - 1e-9)) + 1
        mode, *paths = (
            check.choose("result", result, self._filter.responses(each, shock, dt, count))
            for each in (self.mode, *self._some(draws))
        )
        half = check.fraction("level", level) / 2
        bands = (
            dict(zip(("low", "median", "high"), np.quantile(paths, [0.5 - half, 0.5, 0.5 + half], 0))) if paths else {}
        )
        return pd.DataFrame({"mode": mode, **bands}, pd.Index(np.round(dt * np.arange(count), 12), name="t"))

    def to_arviz(self) -> Any:
        """Return the draws as ArviZ holds them, which must be installed."""
        check.require(len(self.draws), "draws", 0, "there are none; estimate with some")
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ. Run `pip install arviz`, or read `draws`.") from error
        posterior = dict(zip(self.mode, self._findings.values.T))
        return (
            arviz.from_dict(posterior=posterior)
            if arviz.__version__.startswith("0.")
            else arviz.from_dict({"posterior": posterior})
        )

    @solver_settings
    def save(self, path: FilePath) -> None:
        """Write a NumPy archive, with the data and any network. A failed save leaves an earlier file whole."""
        target, sample, findings, economy = as_path("path", path), self._sample, self._findings, economy_of(self._model)
        check.require(not target.is_dir(), "path", str(path), "it is a folder; give a file name")
        index = sample.index
        header = {
            "mfgsolve_estimate": FORMAT_VERSION,
            "economy": described.describe(economy),
            "equations": fingerprint(CompiledEconomy(economy)),
            "observed": [[name, dataclasses.asdict(each)] for name, each in sample.observed.items()],
            "sample": [
                sample.windows,
                sample.period,
                *([str(index[0]), index.freqstr] if isinstance(index, pd.PeriodIndex) else [float(index[0]), None]),
            ],
            "findings": {
                name: value for name, value in findings._asdict().items() if not isinstance(value, np.ndarray)
            },
        }
        arrays = {
            "header": np.array(json.dumps(header)),
            "data": sample.values,
            "values": findings.values,
            "priors": findings.priors,
            "prior_moments": findings.prior_moments,
        }
        if isinstance(self._model, Solution):
            arrays["solution"] = np.frombuffer(archive.to_bytes(self._model.model), np.uint8)
        with replacing(target) as temporary, temporary.open("wb") as file:
            np.savez_compressed(file, allow_pickle=False, **arrays)

    @classmethod
    @solver_settings
    def load(cls, path: FilePath, *, economy: Economy | type[Economy] | None = None) -> Estimate:
        """Return a saved estimate. `economy` is needed as it is for `mfgsolve.load`, and no code in the file is run."""
        source = as_path("path", path)
        if not source.is_file():
            raise FileNotFoundError(f"path={str(path)!r} is no file. Give one that Estimate.save wrote.")
        require_small(source, f"path={str(path)!r}")
        try:
            with source.open("rb") as file, np.load(file, allow_pickle=False) as opened:
                arrays = dict(opened)
            header = json.loads(str(arrays["header"]))
            if header["mfgsolve_estimate"] > FORMAT_VERSION:
                raise FileFormatError(
                    f"path={str(path)!r} has the newer format {header['mfgsolve_estimate']}. Upgrade mfgsolve."
                )
            if not isinstance(economy, Economy):
                economy = described.rebuild(
                    header["economy"], economy or described.find_class(header["economy"], SUBCLASSES)
                )
            windows, period, first, calendar = header["sample"]
            index = (
                pd.period_range(first, periods=1, freq=calendar, name="date")
                if calendar
                else pd.Index([first], name="t")
            )
            observed = {name: Observed(**fields) for name, fields in header["observed"]}
            sample = Sample(observed, arrays["data"][:1], tuple(windows), period, index).extended(
                len(arrays["data"]) - 1
            )
            sample = dataclasses.replace(sample, values=arrays["data"])
            if header["mfgsolve_estimate"] == 1:
                arrays["prior_moments"] = _moments_from(arrays["priors"])
            tables = {name: arrays[name] for name in ("values", "priors", "prior_moments")}
            findings = Findings(**tables, **header["findings"])
        except (FileFormatError, EconomyError, PermissionError):
            raise
        except DAMAGE as error:
            raise FileFormatError(
                f"path={str(path)!r} is damaged, or is not a file that Estimate.save wrote."
            ) from error
        if "solution" in arrays:
            return cls(opened_solution(archive.from_bytes(arrays["solution"].tobytes(), economy)), sample, findings)
        found = cls(economy, sample, findings)
        if changed := differing(header["equations"], CompiledEconomy(economy)):
            problem = f"{type(economy).__name__}'s equations have changed since saving: {', '.join(changed)} differ."
            found._changed = f"{problem} The draws are those of the earlier ones. Estimate again."
            warn_user(found._changed, EquationsChangedWarning)
        return found
