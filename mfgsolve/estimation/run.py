"""The steps of one estimation, each of which can be resumed."""

from __future__ import annotations

import collections
import contextlib
import json

import numpy as np
from scipy import special
from tqdm import tqdm

from mfgsolve.estimation.diagnostics import misfits, unidentified
from mfgsolve.estimation.linear.family import value_of
from mfgsolve.estimation.posterior import chains as mcmc
from mfgsolve.estimation.posterior import importance
from mfgsolve.estimation.posterior.hills import Hills
from mfgsolve.estimation.posterior.mode import Peak, Posterior, climbed, covariance_at, with_another
from mfgsolve.support import progress
from mfgsolve.support.doubts import doubt
from mfgsolve.support.errors import ConvergenceError, ParameterError
from mfgsolve.training.checkpoint import Checkpoint

#: The draws from the priors among which the starts are chosen, and those by which the data's scale is judged.
CANDIDATES, JUDGES = 48, 12
#: The lags of the autocovariances by which identification is judged, and at how many points at most.
LAGS, POINTS = 24, 3
#: A peak, or a draw from the priors, may hold much of the posterior if it is no more than this much below the mode.
WITHIN_REACH = 10.0
#: A draw from the priors is tested at so many points for a valley between it and each peak.
WAYPOINTS = 3
#: Of so many draws from the hills, the second number are kept as near to those of the posterior.
PROPOSED, NEAR = 800, 133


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

    def _own(self) -> np.ndarray:
        """Return the position of the economy's own values, with the prior's median for any that it lacks."""
        model = self.model
        own = [value_of(model.economy, name) if name in model.parameters else np.nan for name in self.priors.names]
        return np.nan_to_num(self.priors.positions(np.array([own]))[0], posinf=0, neginf=0)

    def starts(self) -> np.ndarray:
        """Return positions that have a likelihood, the best first. The economy's own values are among those tried."""
        if "starts" not in self.arrays:
            drawn = self.priors.draw(np.random.default_rng([self.seed, 0]), CANDIDATES)
            tried = np.vstack([self._own(), 0 * drawn[0], drawn])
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
            doubt(ParameterError(" ".join(found)))

    def identification(self) -> list[str]:
        """Describe what the data cannot tell at any of a few points. At a single one, a parameter may be idle."""
        found = []
        for start in (self._own(), *self.starts()[:JUDGES]):
            with contextlib.suppress(ValueError, ConvergenceError):
                found.append(
                    unidentified(self.priors.names, lambda at: self.model.moments(self.priors.named(at), LAGS), start)
                )
            if [] in found or len(found) == POINTS:
                break
        return min(found, key=len, default=[])

    def _on_another_hill(self, count: int, found: list[Peak]) -> list[np.ndarray]:
        """Return the unused starts that are high, and that a valley parts from every known peak."""
        starts, top = self.starts()[count:], max(each.height for each in found)
        distinct = {tuple(each.position): each for each in found}.values()
        points = (Peak(*each, False) for each in zip(starts, self.posterior.of_values(starts)))
        return [
            point.position
            for i, point in enumerate(points)
            if (i < JUDGES or point.height > top - WITHIN_REACH)
            and not any(self.posterior.on_one_hill(point, peak, WAYPOINTS) for peak in distinct)
        ]

    def peaks(self, count: int) -> list[Peak]:
        """Return the distinct peaks that matter, the highest first."""
        return self.first_peaks(count)

    def first_peaks(self, count: int) -> list[Peak]:
        """Return those of the likelihood as it is now approximated, if it is.

        Searches begin at the `count` best starts, which may all lie on one hill. So as many more begin on others.
        """
        found = [Peak(row[:-2], row[-2], bool(row[-1])) for row in self.arrays.get("peaks", ())]

        def climb(starts: np.ndarray, done: int) -> None:
            for start in tqdm(starts[done:], "Finding the mode", unit="start", disable=not self.verbose):
                with progress.hidden():
                    found[:] = with_another(self.posterior, found, start)
                self._keep(peaks=np.array([np.hstack(each) for each in found]))

        best = self.starts()[:count]
        climb(best, len(found))
        if "others" not in self.arrays:
            self._keep(others=np.array(self._on_another_hill(count, found)[:count]))
        if len(self.arrays["others"]):
            climb(self.arrays["others"], len(found) - len(best))
        distinct = sorted({tuple(each.position): each for each in found}.values(), key=lambda each: -each.height)
        return [each for each in distinct if each.height > distinct[0].height - WITHIN_REACH]

    def hills(self, peaks: list[Peak]) -> Hills:
        """Return a stand-in for the positions' density, from its height and its curvature above each peak."""
        if "tops" not in self.arrays:
            density, step, limits = self.posterior, self.model.step, self.priors.limits()
            tops = [climbed(density, each.position, step, limits) for each in peaks]
            self._keep(
                tops=np.array([np.append(top.position, top.height) for top in tops]),
                shapes=np.array([covariance_at(density, top.position, step) for top in tops]),
            )
        centres, heights, shapes = self.arrays["tops"][:, :-1], self.arrays["tops"][:, -1], self.arrays["shapes"]
        shares = special.softmax(heights + np.linalg.slogdet(shapes)[1] / 2)
        return Hills(shares + 1e-3, list(centres), list(shapes), importance.FREEDOM)

    def near(self, hills: Hills, random: np.random.Generator) -> np.ndarray:
        """Return distinct draws that are about those of the posterior, without chains."""
        drawn = hills.draw(random, PROPOSED)
        weights = special.softmax(self.posterior(drawn) - hills.log_density(drawn)) + 1e-300
        return random.choice(drawn, NEAR, replace=False, p=weights)

    def chains(self, hills: Hills, steps: int | None) -> mcmc.Chains:
        """Return the draws after the warm-up: at least so many `steps` of each chain, and as many as they need."""
        if "positions" not in self.arrays:
            self._keep(**mcmc.started(self.posterior, hills.centres, self.arrays["shapes"], self.seed)._asdict())
        saved = mcmc.Chains(self.arrays["positions"], self.arrays["densities"])
        chains = mcmc.Chains(*(part[:1] for part in saved))
        with progress.hidden(), tqdm(None, "Drawing", unit="draw", disable=not self.verbose) as bar:
            while not mcmc.enough(chains, steps):
                if chains.blocks == saved.blocks:
                    saved = mcmc.advanced(self.posterior, saved, self.seed)
                    self._keep(**saved._asdict())
                chains = mcmc.Chains(*(part[: len(chains.positions) + mcmc.BLOCK] for part in saved))
                bar.update(mcmc.BLOCK * chains.positions.shape[1])
        return chains.kept()

    @property
    def missed(self) -> tuple[float, float]:
        """The mean and the standard deviation, over the posterior, of what the log likelihood leaves out."""
        return 0.0, 0.0
