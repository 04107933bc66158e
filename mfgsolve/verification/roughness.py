"""The yardstick's own errors at rest. Where one cannot be estimated it is infinite, and that entry is not judged."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter

from mfgsolve.classical.stationary.extrapolation import Extrapolation
from mfgsolve.classical.stationary.stopping import Stopping
from mfgsolve.master_equation.recursive_equilibrium import RecursiveEquilibrium
from mfgsolve.trial.natural_limit import natural_limits
from mfgsolve.verification.choices import chosen, nested_losses, scored

#: Up to this relative error, finite differences without stops are taken as exact.
TRUSTED = 1e-3
#: The error is not known in so many of the cells beside a limit, as a share of all.
BESIDE_LIMIT = 1 / 20
#: With stops it is not known in so thin a tail of either of two states, where cells are wide and the ends near.
TAIL = 1e-3
#: Finite differences begin to blur a threshold where agents take this share of their chances to stop.
BLURRED = 0.1


class Roughness(NamedTuple):
    """The nodes that are `judged`, and the errors: in what agents choose [node, entry], in each result, in the moments
    relatively, and in the rate of each stop. Relative errors in choices below `trusted` count as none.
    """

    judged: np.ndarray
    choices: np.ndarray
    results: dict[str, np.ndarray]
    moments: float = 0.0
    rates: np.ndarray | float = 0.0
    trusted: float = TRUSTED


def _beside_limits(rest: Extrapolation) -> np.ndarray:
    """Return the first nodes beside a limit, or beside an open end that holds agents back."""
    grid, compiled, found = rest.grid, rest.compiled, np.zeros(rest.grid.size, bool)
    for d, (state, axis) in enumerate(zip(compiled.primitives.states, grid.axes)):
        for kind, inward in ((state.lower, 1), (state.upper, -1)):
            drifts = (each.dynamics.drift[0, each.grid.x[:, d] == axis[::inward][0], d] for each in rest.nested)
            held = kind == "open" and d in compiled.structure.controlled and any((end == 0).any() for end in drifts)
            if kind == "limit" or held:
                found |= inward * (grid.x[:, d] - axis[::inward][int(BESIDE_LIMIT * len(axis))]) < 0
    return found


def _before_thresholds(equilibrium: RecursiveEquilibrium, rest: Extrapolation) -> np.ndarray:
    """Return the last nodes before a threshold, where errors do not halve with the cells and extrapolation is wrong."""
    grid = rest.grid
    losses = [each.grid.sample(part, grid) for each, part in zip(rest.nested, nested_losses(equilibrium, rest))]
    stopped = (np.array(losses) <= (1 + 1e-9) * equilibrium.trial.scales[-1]).reshape(len(losses), *grid.shape, -1)
    return (maximum_filter(stopped.any(0), (3,) * len(grid.axes) + (1, 1)) & ~stopped.all(0)).any(-1).ravel()


def _blurred(rest: Extrapolation) -> np.ndarray:
    """Return the nodes over which the coarser grid spreads a threshold, and so a kink in the control."""
    at, kinds = rest.nested[0], rest.compiled.primitives.stops.kinds
    stopped = Stopping(rest.compiled, at.grid).each(at.agents, at.plan.value)
    shares = [each.share[0] * (not kind.limited) for each, kind in zip(stopped, kinds)]
    return np.any([(share > BLURRED) & (share < 1 / 2) for share in shares], 0)


def _with_stops(
    equilibrium: RecursiveEquilibrium, rest: Extrapolation, riskless: Extrapolation, smooth: Roughness
) -> Roughness:
    """Return the errors with stops. With one state nodes crowd at a threshold, where a smooth value loses nothing."""
    grid, coarser = riskless.grid, riskless.coarser
    if len(grid.axes) == 1 and rest.compiled.structure.diffusing:
        return smooth
    judged = smooth.judged & ~_before_thresholds(equilibrium, rest)
    if len(grid.axes) == 1 or coarser is None:
        return smooth._replace(judged=judged)
    # With two states, the errors are the gaps to grids half as fine.
    choices = riskless.apart(chosen(equilibrium, riskless), chosen(equilibrium, coarser))
    low, high = grid.central(riskless.mass, TAIL)
    choices[np.any((grid.x < low) | (grid.x > high), -1)] = np.inf
    choices[_blurred(rest), : -len(rest.compiled.primitives.stops.kinds)] = np.inf
    others = coarser.results()
    results = {name: np.abs(each - others[name]) / 3 for name, each in riskless.results().items()}
    rates = np.abs(riskless.stop_rates() - coarser.stop_rates())
    return Roughness(judged, choices, results, riskless.error or 0.0, rates, trusted=0.0)


def roughness(equilibrium: RecursiveEquilibrium, rest: Extrapolation, riskless: Extrapolation) -> Roughness:
    """Return that of a stationary equilibrium, given the same without risk."""
    errors = np.zeros((rest.grid.size, 1))
    # Finite differences are the less accurate of the two beside a natural limit, and where trades between two accounts
    # magnify their errors in the wide cells of the rich.
    if len(rest.compiled.structure.controlled) > 1 or natural_limits(equilibrium.baseline):
        errors = rest.doubt()
    smooth = Roughness(scored(equilibrium, rest.grid) & ~_beside_limits(rest), errors, {})
    return _with_stops(equilibrium, rest, riskless, smooth) if equilibrium.primitives.stops else smooth
