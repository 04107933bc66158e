"""`estimate`: from data and priors to a posterior."""

from __future__ import annotations

import dataclasses
import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.classical.stationary.calibration import checked_ranges
from mfgsolve.classical.stationary.stop_checks import refuse_stops
from mfgsolve.economies.base import Economy
from mfgsolve.estimation.corrected_run import EASIER, CorrectedRun, UnfitSolutionError
from mfgsolve.estimation.data.observed import Observed
from mfgsolve.estimation.data.sample import Data, Sample, read_sample
from mfgsolve.estimation.diagnostics import MOST_DATES, means_left_in
from mfgsolve.estimation.interpolated_run import InterpolatedRun
from mfgsolve.estimation.likelihood import Model, economy_of, filter_for, parameters_among
from mfgsolve.estimation.linear.kalman import LinearFilter
from mfgsolve.estimation.nonlinear.filter import GlobalFilter
from mfgsolve.estimation.posterior import chains as mcmc
from mfgsolve.estimation.posterior import importance
from mfgsolve.estimation.posterior.mode import RIVAL, Peak, Posterior
from mfgsolve.estimation.posterior.priors import Priors
from mfgsolve.estimation.ranges import ranges_around, solved_over
from mfgsolve.estimation.result import Estimate, Findings
from mfgsolve.estimation.run import Run
from mfgsolve.saving.description import describe
from mfgsolve.saving.policy_model import digest_of
from mfgsolve.solution import Solution
from mfgsolve.support import validation as check
from mfgsolve.support.doubts import doubt
from mfgsolve.support.errors import ConvergenceError, ParameterError, warn_user
from mfgsolve.support.files import FilePath, as_path
from mfgsolve.support.memory import require_memory
from mfgsolve.support.runtime import solver_settings
from mfgsolve.training.checkpoint import Checkpoint
from mfgsolve.verification.fingerprint import fingerprint

#: The posterior is as high at a bound as at its mode if its logarithm is no more than this much lower.
AS_HIGH = 0.01
#: A global estimate makes at most so many solutions. The linear posterior's ridges may lie beside its own, so for the
#: first they are blurred by this share of the priors' width.
MOST_SOLVES, BLUR = 4, 0.05
#: The checkpoint's name when the user gives a folder.
CHECKPOINT = "mfgsolve-estimation.npz"
NO_MARGINAL = "The posterior is too far from normal for a marginal likelihood without draws, so that is NaN."


def _on_bounds(posterior: Posterior, mode: Peak) -> list[str]:
    """Describe the parameters whose posterior rises all the way to one of their bounds."""
    priors, found = posterior.priors, []
    for i, (name, prior) in enumerate(zip(priors.names, priors.each)):
        for bound, limit, inward in zip((prior.low, prior.high), prior.limits(), (1, -1)):
            if np.isfinite(bound):
                points = np.tile(mode.position, (2, 1))
                points[:, i] = limit, inward * max(inward * mode.position[i] + 1, 0)
                there, inside = posterior.of_values(points)
                if there > mode.height - AS_HIGH > inside:
                    found.append(
                        f"The mode of {name} is on its bound {bound:g}. Widen its prior, unless that is meant."
                    )
    return found


def _about_the_mode(posterior: Posterior, peaks: list[Peak]) -> list[str]:
    """Describe what is unusual in a posterior, and yet true of it."""
    priors, (mode, *others), found = posterior.priors, peaks, _on_bounds(posterior, peaks[0])
    if mode.walled:
        found.append(
            f"The mode {priors.named(mode.position)} borders on values that have no likelihood. Move the priors away "
            "from them."
        )
    if others and others[0].height > mode.height - RIVAL:
        found.append(f"The posterior has another peak nearly as high, at {priors.named(others[0].position)}.")
    return found


def _mixing(names: list[str], positions: np.ndarray) -> list[str]:
    measures = zip(names, mcmc.r_hats(positions), mcmc.effective_sizes(positions), mcmc.unmixed(positions))
    slow = [f"{name} (R-hat {r:.2f}, {size:.0f} effective draws)" for name, r, size, bad in measures if bad]
    return [f"The chains have not mixed for {', '.join(slow)}. Take more draws, or tighten the priors."] if slow else []


@dataclasses.dataclass(frozen=True)
class Task:
    """What `estimate` was asked for."""

    sample: Sample
    priors: Priors
    draws: int | None
    seed: int
    verbose: bool

    def checkpoint(self, path: FilePath | None, model: Model, starts: int) -> Checkpoint | None:
        """Return that of a run, once it is clear that the file is its own and can be written."""
        if path is None:
            return None
        sample, economy = self.sample, economy_of(model)
        network = digest_of(model.model.equilibrium) if isinstance(model, Solution) else None
        identity = {
            "economy": [
                type(economy).__name__,
                describe(economy)["fields"],
                fingerprint(CompiledEconomy(economy)),
                network,
            ],
            "data": [
                hashlib.sha256(np.nan_to_num(sample.values, nan=np.inf).tobytes()).hexdigest(),
                sample.windows,
                sample.period,
            ],
            "observed": [[str(name), *dataclasses.astuple(each)[:-1]] for name, each in sample.observed.items()],
            "constants": [each.constant for each in sample.observed.values()],
            "priors": [self.priors.names, self.priors.table()[..., ::50].tolist()],
            "seed": self.seed,
            "number of starts": starts,
        }
        saved = Checkpoint(path, identity, name=CHECKPOINT)
        saved.prepare()
        return saved

    def run(self, model: Model, starts: int, checkpoint: FilePath | None) -> Run:
        """Return a run, with whatever its checkpoint holds."""
        priors, fitted = self.priors, filter_for(model, self.sample, self.priors.names)
        fitted.admit({name: (each.low, each.high) for name, each in zip(priors.names, priors.each)})
        fitted.errors(ones := dict.fromkeys(priors.names, 1.0))
        fitted.sample_at(ones)
        kind = InterpolatedRun if isinstance(fitted, LinearFilter) and fitted.family.deep else Run
        return kind(Posterior(fitted, priors), self.seed, self.checkpoint(checkpoint, model, starts), self.verbose)

    @property
    def steps(self) -> int | None:
        """The steps of each chain that are kept."""
        return None if self.draws is None else max(-(-self.draws // mcmc.chain_count(len(self.priors.names))), 4)


def _stage(checkpoint: FilePath | None, name: str) -> Path | None:
    """Return the file of one stage of a global estimate: in the checkpoint's folder, or else beside its file."""
    if checkpoint is None:
        return None
    path = as_path("checkpoint", checkpoint)
    return path.with_name(f"{path.stem}-{name}") if path.suffix == ".npz" and not path.is_dir() else path / name


def _globally(task: Task, economy: Economy, starts: int, checkpoint: FilePath | None) -> tuple[Model, Run]:
    """Return a solution whose ranges hold the posterior, and the run on that."""
    names = parameters_among(task.priors.names, economy, task.sample)
    # What no filter can follow, and parameters that no network can take, are refused before any work.
    refuse_stops(CompiledEconomy(economy), "a filter", "method='linear'")
    priors = dict(zip(task.priors.names, task.priors.each))
    checked_ranges(economy, {name: priors[name].quantiles[[200, 300]].tolist() for name in names})
    pilot, random = task.run(economy, starts, _stage(checkpoint, "linear.npz")), np.random.default_rng([task.seed, 5])
    draws = pilot.near(pilot.hills(pilot.first_peaks(starts)), random)
    draws, rough = draws + BLUR * random.standard_normal(draws.shape), 0
    for count in range(1, MOST_SOLVES + 1):
        ranges = ranges_around(task.priors, draws, names)
        kept = _stage(checkpoint, f"solution-{count}.keras")
        solution = solved_over(economy, ranges, kept, longer=rough > 0, seed=task.seed, verbose=task.verbose)
        saved = task.checkpoint(_stage(checkpoint, f"global-{count}.npz"), solution, starts)
        run = CorrectedRun(GlobalFilter(solution, task.sample, names, None, 0), pilot, draws, saved)
        try:
            hills = run.hills(run.peaks(starts))
            if task.draws != 0:
                run.chains(hills, task.steps)
            return solution, run
        except UnfitSolutionError as error:
            problem, draws, rough = error, error.draws, rough + error.longer
        if rough > 1:
            break
    raise ConvergenceError(f"{count} solutions were made, the last for {dict(ranges)}. {problem} {EASIER}")


@solver_settings
def estimate(
    model: Model,
    data: Data,
    observed: Mapping[str, Observed | str],
    priors: Mapping[str, Any],
    *,
    method: str | None = None,
    draws: int | None = None,
    seed: int = 0,
    period: float | None = None,
    starts: int = 4,
    checkpoint: FilePath | None = None,
    verbose: bool = True,
) -> Estimate:
    """Find the posterior of some parameters: its mode from several starts, and then draws.

    It refuses data that the model cannot have made, and chains that do not mix. It warns of what is unusual in a
    posterior that is right all the same: a parameter that the data do not identify, a mode on a bound, a second peak.

    Parameters
    ----------
    model, data, observed, period
        Those of `log_likelihood`. A `Solution` serves the parameters that `solve(..., parameters=)` trained over.
    priors
        For each parameter or measurement error, a distribution from SciPy or TensorFlow Probability, or the bounds
        of a uniform one. One entry of a list is named as in "labor[0]".
    method
        For an economy, "linear" (the default) or "global". That solves for the values around the linear posterior,
        and again for others until its own lies among them.
    draws
        The draws to keep, over all chains. Zero finds only the mode. By default drawing goes on until each parameter
        has 400 effective draws. A number too small for the chains to mix is taken evenly from longer ones.
    seed
        The same seed gives the same draws.
    starts
        The number of searches for the mode. Up to as many more begin on other hills.
    checkpoint
        A folder, or a file ending in ".npz", to which the run is saved as it goes and from which it resumes.
    verbose
        Whether to show progress bars.

    Returns
    -------
    Estimate
        The mode, the draws and their summary.

    Examples
    --------
    >>> data = pd.DataFrame({"z": 0.01 * np.sin(np.arange(40.0))})
    >>> priors = {"sigma": (0.001, 0.05)}
    >>> fit = mfg.estimate(mfg.KrusellSmith(), data, {"z": "z"}, priors, period=1, draws=0, verbose=False)
    >>> round(fit.mode["sigma"], 2)
    0.01
    """
    sample, given = read_sample(economy_of(model), data, observed, period), Priors(priors)
    draws, seed = None if draws is None else check.count("draws", draws, 0), check.count("seed", seed, 0)
    require_memory({f"draws={draws}": 8.0 * (draws or 0) * (len(given.names) + 1)}, "Take fewer.")
    task, starts, solved = (
        Task(sample, given, draws, seed, verbose),
        check.count("starts", starts),
        isinstance(model, Solution),
    )
    globally = solved if method is None else check.choose("method", method, {"linear": False, "global": True})
    check.require(
        globally or not solved, "method", method, "a Solution is global; give its `economy` for a linear estimate"
    )
    if globally and not solved:
        model, run = _globally(task, economy_of(model), starts, checkpoint)
        return _concluded(task, model, run, starts)
    return _concluded(task, model, task.run(model, starts, checkpoint), starts)


def _concluded(task: Task, model: Model, run: Run, starts: int) -> Estimate:
    """Finish a run, and judge it."""
    sample, given, posterior, draws, seed = task.sample, run.priors, run.posterior, task.draws, task.seed
    notes = run.identification()
    for message in notes:
        warn_user(message, UserWarning)
    peaks = run.peaks(starts)
    mode = given.named(peaks[0].position)
    moments = posterior.model.moments(mode, min(len(sample.values), MOST_DATES))
    doubts = means_left_in(sample, *moments) or posterior.model.doubts(mode)
    for message in doubts:
        doubt(ParameterError(message))
    remarks = _about_the_mode(posterior, peaks[:1] if notes else peaks)

    hills, mixing = run.hills(peaks), []
    values: np.ndarray = np.zeros((0, 1, len(mode)))
    if draws == 0:
        marginal = importance.log_marginal_likelihood(posterior, hills, seed)
        remarks += [NO_MARGINAL] if np.isnan(marginal) else []
    else:
        chains = run.chains(hills, steps := task.steps)
        mixing, marginal = _mixing(given.names, chains.positions), mcmc.log_marginal_likelihood(chains, posterior)
        kept = chains.positions[:: len(chains.positions) // steps][:steps] if steps else chains.positions
        values = given.at(kept.reshape(-1, len(mode)))[0].reshape(kept.shape)
    for message in remarks:
        warn_user(message, UserWarning)

    findings = Findings(
        mode=mode,
        values=values,
        priors=task.priors.table(),
        prior_moments=np.array([each.moments for each in task.priors.each]),
        log_likelihood=float(peaks[0].height - given.at(peaks[0].position[None])[1][0]) + run.missed[0],
        log_marginal_likelihood=marginal + run.missed[0],
        refused=dict(posterior.model.refused),
        evaluations=posterior.evaluations,
        warnings=[*notes, *doubts, *remarks, *mixing],
        interpolation_error=run.missed[1],
    )
    found = Estimate(model, sample, findings, posterior.model)
    for message in mixing:
        doubt(ConvergenceError(message, found))
    return found
