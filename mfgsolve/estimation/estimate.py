"""`estimate`: from data and priors to a posterior."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from tqdm import tqdm

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.estimation.data.observed import Observed
from mfgsolve.estimation.data.sample import Data, read_sample
from mfgsolve.estimation.diagnostics import misfits, unidentified
from mfgsolve.estimation.likelihood import Model, economy_of, filter_for
from mfgsolve.estimation.linear.family import value_of
from mfgsolve.estimation.posterior import chains as mcmc
from mfgsolve.estimation.posterior.mode import RIVAL, Peak, Posterior, climbed, covariance_at, with_another
from mfgsolve.estimation.posterior.priors import Priors
from mfgsolve.estimation.result import Estimate, Findings
from mfgsolve.saving.description import describe
from mfgsolve.saving.policy_model import digest_of
from mfgsolve.solution import Solution
from mfgsolve.support import validation as check
from mfgsolve.support.errors import ConvergenceError, ParameterError, warn_user
from mfgsolve.support.files import FilePath
from mfgsolve.support.memory import require_memory
from mfgsolve.support.runtime import solver_settings
from mfgsolve.training.checkpoint import Checkpoint
from mfgsolve.verification.fingerprint import fingerprint

#: The draws from the priors among which the starts are chosen, and those by which the data's scale is judged.
CANDIDATES, JUDGES = 48, 12
#: The lags of the autocovariances by which identification is judged.
LAGS = 24
#: A peak that comes near the highest has chains of its own if it is this far away in positions.
APART = 0.5
#: A mode is on a bound within this share of its prior's central range.
ON_A_BOUND = 2e-3
#: Chains have not mixed above this R-hat, or with fewer effective draws.
UNMIXED, TOO_FEW = 1.05, 100
#: The checkpoint's name when the user gives a folder.
CHECKPOINT = "mfgsolve-estimation.npz"


class Run:
    """One estimation. All that it has done so far is in `arrays`, from which it goes on."""

    def __init__(self, posterior: Posterior, seed: int, saved: Checkpoint | None, verbose: bool) -> None:
        self.posterior, self.model, self.priors = posterior, posterior.model, posterior.priors
        self.seed, self.saved, self.verbose = seed, saved, verbose
        self.arrays = (saved and saved.read()) or {}
        self.arrays.pop("header", None)
        refused, posterior.evaluations = json.loads(str(self.arrays.get("counts", "[{}, 0]")))
        self.model.refused = collections.Counter(refused)

    def _keep(self, **arrays: np.ndarray) -> None:
        self.arrays |= arrays | {"counts": np.array(json.dumps([self.model.refused, self.posterior.evaluations]))}
        if self.saved:
            self.saved.write(self.arrays)

    def starts(self) -> np.ndarray:
        """Return positions that have a likelihood, the best first. The economy's own values are among those tried."""
        if "starts" not in self.arrays:
            own = [
                value_of(self.model.economy, name) if name in self.model.parameters else np.nan
                for name in self.priors.names
            ]
            drawn = self.priors.draw(np.random.default_rng([self.seed, 0]), CANDIDATES)
            tried = np.vstack(
                [np.nan_to_num(self.priors.positions(np.array([own])), posinf=0, neginf=0), 0 * drawn[0], drawn]
            )
            self._require_possible(tried[:JUDGES])
            heights = self.posterior.of_values(tried)
            if not np.isfinite(heights).any():
                self.model.log_likelihood(self.priors.named(tried[1]))
                raise ParameterError(
                    f"No draw from the priors has a likelihood ({dict(self.model.refused)}). Move the priors."
                )
            self._keep(starts=tried[np.argsort(-heights)[: np.isfinite(heights).sum()]])
        return self.arrays["starts"]

    def _require_possible(self, positions: np.ndarray) -> None:
        moments = []
        for position in positions:
            with contextlib.suppress(ValueError, ConvergenceError):
                moments.append(self.model.moments(self.priors.named(position), 1))
        if moments and (found := misfits(self.model.sample, moments)):
            raise ParameterError(" ".join(found))

    def identification(self) -> list[str]:
        """Describe what the data cannot tell, at the first start around which there is a likelihood."""
        for start in self.starts()[:JUDGES]:
            with contextlib.suppress(ValueError, ConvergenceError):
                return unidentified(
                    self.priors.names, lambda at: self.model.moments(self.priors.named(at), LAGS), start
                )
        return []

    def peaks(self, count: int) -> list[Peak]:
        """Return the peaks above the best starts, the highest first."""
        starts = self.starts()[:count]
        found = [Peak(row[:-2], row[-2], bool(row[-1])) for row in self.arrays.get("peaks", ())]
        for start in tqdm(
            starts[len(found) :],
            "Finding the mode",
            len(starts),
            initial=len(found),
            unit="start",
            disable=not self.verbose,
        ):
            found = with_another(self.posterior, found, start)
            self._keep(peaks=np.array([np.hstack(each) for each in found]))
        return sorted(found, key=lambda each: -each.height)

    def normal(self, peak: Peak) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the peak of the positions' density, the covariance there, and Laplace's marginal likelihood."""
        if "centre" not in self.arrays:
            top = climbed(self.posterior, peak.position, self.model.step, self.priors.limits())
            self._keep(
                centre=np.append(top.position, top.height),
                covariance=covariance_at(self.posterior, top.position, self.model.step),
            )
        centre, covariance = self.arrays["centre"], self.arrays["covariance"]
        return centre[:-1], covariance, centre[-1] + np.linalg.slogdet(2 * np.pi * covariance)[1] / 2

    def chains(self, centres: list[np.ndarray], covariance: np.ndarray, draws: int | None) -> mcmc.Chains:
        """Return the draws after the warm-up."""
        if "positions" not in self.arrays:
            self._keep(**mcmc.started(self.posterior, centres, covariance, self.seed)._asdict())
        saved, count = (
            mcmc.Chains(self.arrays["positions"], self.arrays["densities"]),
            mcmc.chain_count(len(covariance)),
        )
        steps = None if draws is None else max(-(-draws // count), 4)
        total = None if steps is None else saved.warm_up + -(-steps // mcmc.BLOCK)
        chains = mcmc.Chains(*(part[:1] for part in saved))
        with tqdm(None, "Drawing", total and total * mcmc.BLOCK * count, unit="draw", disable=not self.verbose) as bar:
            while not (mcmc.enough(chains) if total is None else chains.blocks >= total):
                if chains.blocks == saved.blocks:
                    saved = mcmc.advanced(self.posterior, saved, self.seed)
                    self._keep(**saved._asdict())
                chains = mcmc.Chains(*(part[: len(chains.positions) + mcmc.BLOCK] for part in saved))
                bar.update(mcmc.BLOCK * count)
        return mcmc.Chains(*(part[:steps] for part in chains.kept()))


def _at_the_mode(priors: Priors, peaks: list[Peak]) -> list[str]:
    found, mode = [], priors.named(peaks[0].position)
    for (name, value), prior in zip(mode.items(), priors.each):
        room = ON_A_BOUND * np.ptp(np.quantile(prior.quantiles, [0.05, 0.95]))
        for bound in (prior.low, prior.high):
            if abs(value - bound) < room:
                found.append(
                    f"The mode of {name} is on its bound {bound:g}: the data want to go beyond. Widen its prior, or "
                    "fix it."
                )
    if peaks[0].walled:
        found.append(f"The mode {mode} borders on values that have no likelihood. Move the priors away from them.")
    if rivals := _rivals(peaks)[1:]:
        found.append(f"The posterior has another peak nearly as high, at {priors.named(rivals[0].position)}.")
    return found


def _rivals(peaks: list[Peak]) -> list[Peak]:
    """Return the highest peak, and the distinct ones that come near it."""
    found = peaks[:1]
    for peak in peaks[1:]:
        if peak.height > peaks[0].height - RIVAL and all(
            np.abs(np.tanh(peak.position / 2) - np.tanh(each.position / 2)).max() > APART / 2 for each in found
        ):
            found.append(peak)
    return found


def _mixing(names: list[str], positions: np.ndarray) -> list[str]:
    r_hats, sizes = mcmc.r_hats(positions), mcmc.effective_sizes(positions)
    slow = [
        f"{name} (R-hat {r:.2f}, {size:.0f} effective draws)"
        for name, r, size in zip(names, r_hats, sizes)
        if not (r < UNMIXED and size >= TOO_FEW)
    ]
    return [f"The chains have not mixed for {', '.join(slow)}. Take more draws, or tighten the priors."] * bool(slow)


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

    It warns of a parameter that the data do not identify, of a mode on a bound and of chains that have not mixed.

    Parameters
    ----------
    model, data, observed, period
        Those of `log_likelihood`. A `Solution` serves the parameters that `solve(..., parameters=)` trained over.
    priors
        For each parameter or measurement error, a distribution from SciPy or TensorFlow Probability, or the bounds
        of a uniform one. One entry of a list is named as in "labor[0]".
    draws
        The draws to keep, over all chains. Zero finds only the mode. By default drawing goes on until each parameter
        has 400 effective draws.
    seed
        The same seed gives the same draws.
    starts
        The number of searches for the mode.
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
    notes: list[str] = []

    def note(messages: list[str]) -> None:
        for message in messages:
            warn_user(message, UserWarning)
        notes.extend(messages)

    note(run.identification())
    peaks = run.peaks(starts)
    mode = given.named(peaks[0].position)
    note(_at_the_mode(given, peaks[: 1 if notes else None]) + posterior.model.doubts(mode))
    centre, covariance, marginal = run.normal(peaks[0])
    values: np.ndarray = np.zeros((0, 1, len(mode)))
    if draws != 0:
        chains = run.chains([centre, *(each.position for each in _rivals(peaks)[1:])], covariance, draws)
        note(_mixing(given.names, chains.positions))
        values = given.at(chains.positions.reshape(-1, len(mode)))[0].reshape(chains.positions.shape)
        marginal = mcmc.log_marginal_likelihood(chains)
    counts = dict(posterior.model.refused), posterior.evaluations
    height = peaks[0].height - given.at(peaks[0].position[None])[1][0]
    findings = Findings(mode, values, given.table(), float(height), float(marginal), *counts, notes)
    return Estimate(model, sample, findings, posterior.model)
