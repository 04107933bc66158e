"""Solves for the values of the parameters that a posterior needs."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from scipy import stats

from mfgsolve.classical.ellipsoid import Ellipsoid, Narrowed
from mfgsolve.economies.base import Economy
from mfgsolve.estimation.linear.family import with_values
from mfgsolve.estimation.posterior.priors import Priors
from mfgsolve.solution import Solution, load
from mfgsolve.solver import solve
from mfgsolve.support import validation as check
from mfgsolve.support.errors import ConvergenceError
from mfgsolve.training.options import Training
from mfgsolve.verification.advice import summary

#: The ellipsoid is this much wider than one that holds the second share of a normal posterior.
WIDER, HELD = 1.25, 0.99
#: The steps of its first round of training, usually and if it must be longer. A limit also keeps a solve that fails
#: from turning to slower forms.
STEPS = (100, 250)


def ranges_around(priors: Priors, draws: np.ndarray, names: list[str]) -> Narrowed:
    """Return the ranges of some parameters, and the ellipsoid in them, that leave room around positions."""
    places = priors.places(names)
    # Beyond these the priors have next to nothing.
    least, most = priors.at(priors.limits().T)[0][:, places]
    deviations = WIDER * stats.chi.ppf(HELD, max(len(names), 1))
    floors = np.array([priors.each[place].low for place in places])
    ellipsoid = Ellipsoid.around(priors.at(draws)[0][:, places], floors, deviations)
    ends = np.clip(ellipsoid.ends().diagonal(0, 1, 2), least, most)
    return Narrowed({name: (low, high) for name, (low, high) in zip(names, ends.T.tolist())}, ellipsoid)


def solved_over(
    economy: Economy, ranges: Narrowed, path: Path | None, *, longer: bool, seed: int, verbose: bool
) -> Solution:
    """Return the solution over some ranges, read at their centre. A later call finds it at the `path`."""
    economy = with_values(economy, ranges.centre())
    if path is not None and path.exists():
        solution = load(path, economy=economy)
        kept = solution.parameters
        same = list(kept) == list(ranges) and np.allclose([*kept.values()], [*ranges.values()])
        check.require(same, "checkpoint", str(path), "it belongs to a run over other ranges; give another path")
        return solution
    try:
        solution = solve(economy, parameters=ranges, training=Training(steps=STEPS[longer]), seed=seed, verbose=verbose)
    except ConvergenceError as error:
        shown = ", ".join(f"{name} from {low:.3g} to {high:.3g}" for name, (low, high) in ranges.items())
        verdict = f"That failed its checks: {summary(error.solution.accuracy)}." if error.solution else error
        message = (
            f"The posterior needs a solution with {shown}. {verdict} Tighten the priors, or estimate fewer parameters."
        )
        raise ConvergenceError(message, error.solution) from error
    if path is not None:
        solution.save(path)
    return solution
