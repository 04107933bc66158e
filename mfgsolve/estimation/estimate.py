"""`estimate`: from data and priors to a posterior."""

from __future__ import annotations

import dataclasses
import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.estimation.data.observed import Observed
from mfgsolve.estimation.data.sample import Data, read_sample
from mfgsolve.estimation.diagnostics import MOST_DATES, means_left_in
from mfgsolve.estimation.likelihood import Model, economy_of, filter_for
from mfgsolve.estimation.posterior import chains as mcmc
from mfgsolve.estimation.posterior import importance
from mfgsolve.estimation.posterior.mode import RIVAL, Peak, Posterior
from mfgsolve.estimation.posterior.priors import Priors
from mfgsolve.estimation.result import Estimate, Findings
from mfgsolve.estimation.run import Run
from mfgsolve.saving.description import describe
from mfgsolve.saving.policy_model import digest_of
from mfgsolve.solution import Solution
from mfgsolve.support import validation as check
from mfgsolve.support.doubts import doubt
from mfgsolve.support.errors import ConvergenceError, ParameterError, warn_user
from mfgsolve.support.files import FilePath
from mfgsolve.support.memory import require_memory
from mfgsolve.support.runtime import solver_settings
from mfgsolve.training.checkpoint import Checkpoint
from mfgsolve.verification.fingerprint import fingerprint

#: The posterior is as high at a bound as at its mode if its logarithm is no more than this much lower.
AS_HIGH = 0.01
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


def _checkpoint(path: FilePath, model: Model, posterior: Posterior, seed: int, starts: int) -> Checkpoint:
    sample, economy = posterior.model.sample, economy_of(model)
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
        "observed": [[str(name), *dataclasses.astuple(each)] for name, each in sample.observed.items()],
        "priors": [posterior.priors.names, posterior.priors.table()[..., ::50].tolist()],
        "seed": seed,
        "number of starts": starts,
    }
    saved = Checkpoint(path, identity, name=CHECKPOINT)
    saved.prepare()
    return saved


@solver_settings
def estimate(
    model: Model,
    data: Data,
    observed: Mapping[str, Observed | str],
    priors: Mapping[str, Any],
    *,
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
    starts, posterior = check.count("starts", starts), Posterior(filter_for(model, sample, given.names), given)
    posterior.model.admit({name: (each.low, each.high) for name, each in zip(given.names, given.each)})
    posterior.model.errors(dict.fromkeys(given.names, 1.0))
    run = Run(
        posterior,
        seed,
        None if checkpoint is None else _checkpoint(checkpoint, model, posterior, seed, starts),
        verbose,
    )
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
        steps = None if draws is None else max(-(-draws // mcmc.chain_count(len(mode))), 4)
        chains = run.chains(hills, steps)
        mixing, marginal = _mixing(given.names, chains.positions), mcmc.log_marginal_likelihood(chains, posterior)
        kept = chains.positions[:: len(chains.positions) // steps][:steps] if steps else chains.positions
        values = given.at(kept.reshape(-1, len(mode)))[0].reshape(kept.shape)
    for message in remarks:
        warn_user(message, UserWarning)

    findings = Findings(
        mode=mode,
        values=values,
        priors=given.table(),
        prior_moments=np.array([each.moments for each in given.each]),
        log_likelihood=float(peaks[0].height - given.at(peaks[0].position[None])[1][0]),
        log_marginal_likelihood=marginal,
        refused=dict(posterior.model.refused),
        evaluations=posterior.evaluations,
        warnings=[*notes, *doubts, *remarks, *mixing],
    )
    found = Estimate(model, sample, findings, posterior.model)
    for message in mixing:
        doubt(ConvergenceError(message, found))
    return found
