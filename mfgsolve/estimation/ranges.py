"""Finds the ranges of the parameters over which a global solution must be trained, for a posterior to lie inside them.

The linear posterior says where to begin. A range that the global posterior presses against is moved, and solved again.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np

from mfgsolve.classical.stationary.calibration import Ranges
from mfgsolve.economies.base import Economy
from mfgsolve.estimation.linear.family import with_values
from mfgsolve.estimation.posterior.hills import Hills
from mfgsolve.estimation.posterior.priors import Priors
from mfgsolve.solution import Solution, load
from mfgsolve.solver import solve
from mfgsolve.support import validation as check
from mfgsolve.support.errors import ConvergenceError

#: The first ranges reach so many of the linear posterior's deviations to each side of its hills.
DEVIATIONS = 3.5
#: A hill counts if it has this share of the posterior.
COUNTS = 0.01
#: The margin at an end is this share of the range. It is pressed if it holds more than the first share of the draws,
#: or the second share of those from a stand-in.
MARGIN, PRESSED = 0.05, (0.01, 0.1)
#: A pressed end moves out by this share of the range, and the other keeps so many deviations from the draws' median.
FURTHER, KEPT = 0.7, 4.0


def _usable(priors: Priors) -> np.ndarray:
    """Return the ends [side, parameter] beyond which the priors have next to nothing."""
    return priors.at(priors.limits().T)[0]


def first_ranges(priors: Priors, hills: Hills, names: list[str]) -> Ranges:
    """Return those of some parameters around the hills of a posterior."""
    ends = [
        centre + side * DEVIATIONS * np.linalg.norm(root, axis=1)
        for share, centre, root in zip(hills.shares, hills.centres, hills.roots)
        for side in (-1, 1)
        if share > COUNTS
    ]
    low, high = np.clip(priors.at(np.array([np.min(ends, 0), np.max(ends, 0)]))[0], *_usable(priors))
    return {name: (float(low[i]), float(high[i])) for i, name in enumerate(priors.names) if name in names}


def moved_ranges(priors: Priors, ranges: Ranges, draws: np.ndarray, rough: bool) -> Ranges | None:
    """Return ranges that leave room for some draws [draw, parameter], or None if the present ones do.

    The end of a prior is no obstacle.
    """
    found, pressed = {}, False
    for name, (low, high) in ranges.items():
        i, span = priors.names.index(name), high - low
        own, (least, most) = draws[:, i], _usable(priors)[:, i]
        ends = []
        for end, outward, limit in ((low, -1, least), (high, 1, most)):
            beside, beyond = (
                np.mean(outward * (end - own) < MARGIN * span),
                outward * (limit - end) > MARGIN * span / 10,
            )
            if beside > PRESSED[rough] and beyond:
                pressed = True
                ends.append(end + outward * FURTHER * span)
            else:
                ends.append(outward * min(outward * end, outward * np.median(own) + KEPT * own.std()))
        found[name] = (float(max(ends[0], least)), float(min(ends[1], most)))
    return found if pressed else None


def solved_over(
    economy: Economy, mode: dict[str, float], ranges: Ranges, path: Path | None, *, seed: int, verbose: bool
) -> Solution:
    """Return the solution over some ranges, read near a mode. A later call finds it at the `path`."""
    economy = with_values(economy, {name: float(np.clip(mode[name], *ends)) for name, ends in ranges.items()})
    if path is not None and path.exists():
        solution = load(path, economy=economy)
        kept = solution.parameters
        same = list(kept) == list(ranges) and np.allclose([*kept.values()], [*ranges.values()])
        check.require(same, "checkpoint", str(path), "it belongs to a run over other ranges; give another path")
        return solution
    try:
        solution = solve(economy, parameters=ranges, seed=seed, verbose=verbose)
    except ConvergenceError as error:
        shown = ", ".join(f"{name} from {low:.3g} to {high:.3g}" for name, (low, high) in ranges.items())
        message = (
            f"The posterior needs a solution with {shown}. Tighten the priors, or estimate fewer parameters. {error}"
        )
        raise ConvergenceError(message, error.solution) from error
    if path is not None:
        solution.save(path)
    return solution
