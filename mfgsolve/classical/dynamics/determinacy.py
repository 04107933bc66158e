"""Whether the linear solution exists and is unique, by the winding number criterion of Onatski (2006)."""

from __future__ import annotations

import itertools

import numpy as np

from mfgsolve.classical.dynamics.jacobians import Linearisation
from mfgsolve.classical.dynamics.linear_agents import LinearAgents
from mfgsolve.economies.variables import Forward
from mfgsolve.equations.guard import fault

#: The step, over the time of the fastest motion; the lowest frequency, over rho; and a derivative that counts as none.
STEP, LOWEST, NO_EFFECT = 1e-3, 1e-5, 1e-9


def growth_rates(step: float, angle: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """Return the rates of change, looking ahead and behind, of a wave that turns by `angle` in each step."""
    shift = np.exp(1j * np.asarray(angle))
    return (shift - 1) / step, (1 - 1 / shift) / step


def _symbol(linear: Linearisation, step: float, angle: float) -> np.ndarray:
    """Return the scaled gaps less their drifts, [gap, unknown], along such a wave."""
    unknowns, (ahead, behind) = linear.unknowns, map(complex, growth_rates(step, angle))
    loadings = linear.loadings.of(unknowns.columns)
    gaps = LinearAgents(linear).symbol(ahead, behind, loadings, linear.gaps_by_mass, linear.gaps_by_control)
    gaps += linear.direct[:, unknowns.columns] - np.diag(unknowns.forward * ahead + unknowns.stock * behind)
    return gaps * unknowns.scale / unknowns.gap_scale[:, None]


def angles(rho: float, step: float, count: int) -> np.ndarray:
    """Return those of waves from the slowest that matters to the quickest that a step can hold."""
    return np.geomspace(LOWEST * rho * step, np.pi, count)


def winding_number(phases: np.ndarray) -> float:
    """Return how often the determinant of the Jacobian's symbol circles zero, given its phases at such angles.

    Zero means one bounded solution. Each turn forward is a dimension of further ones; a turn back means that there is
    none. The other half of the circle mirrors this one.
    """
    with np.errstate(all="ignore"):
        return float(np.round(np.sum(np.angle(phases[1:] / phases[:-1])) / np.pi))


def _phases(linear: Linearisation, step: float) -> np.ndarray:
    """Return the determinant's phases, with further angles wherever it turns quickly."""

    def phase(angle: float) -> complex:
        return complex(np.linalg.slogdet(_symbol(linear, step, angle))[0])

    found = {angle: phase(angle) for angle in angles(linear.compiled.primitives.rho, step, 25)}
    pending = list(itertools.pairwise(found))
    while pending:
        low, high = pending.pop()
        if abs(np.angle(found[high] * np.conj(found[low]))) > np.pi / 4 and high > 1.001 * low:
            middle = np.sqrt(low * high)
            found[middle] = phase(middle)
            pending += [(low, middle), (middle, high)]
    return np.array([found[angle] for angle in sorted(found)])


def require_unique(linear: Linearisation, speed: float) -> None:
    """Raise unless each condition can be met, and exactly one path near the stationary equilibrium meets them all."""
    primitives, unknowns = linear.compiled.primitives, linear.unknowns
    if not len(unknowns.rows):
        return
    symbol = _symbol(linear, 0.1 / speed, 0.1)
    names = [*[""] * linear.compiled.moment_count, *primitives.defined]
    for row, moved, moves in zip(unknowns.rows, np.abs(symbol).max(1), np.abs(symbol).max(0)):
        if names[row] and min(moved, moves) < NO_EFFECT:
            problem = "no variable moves the condition of {!r}" if moved < NO_EFFECT else "{!r} moves no condition"
            fix = "Each Price must reach agents through `prices`, or stand in a condition itself."
            raise fault(primitives.economy, "conditions", f"{problem.format(names[row])}. {fix}")
    method = "conditions" if primitives.defined else "prices"
    turns = winding_number(_phases(linear, STEP / speed))
    if turns > 0:
        fix = "Weaken the force that draws agents together."
        if any(isinstance(each, Forward) for each in primitives.solved):
            fix = "Policy must answer more strongly: a Taylor rule needs a coefficient above one."
        if turns == 2:
            fix = (
                "The others are self-fulfilling cycles, which a stronger rule only makes quicker. They can die out "
                "here though they explode in a twin with long periods. Weaken what makes demand feed on itself, such "
                "as the revaluation of long debt."
            )
        problem = "the equilibrium is not unique: more than one bounded path meets the conditions (indeterminacy)."
        raise fault(primitives.economy, method, f"{problem} {fix}")
    if turns < 0:
        fix = "A stock must be drawn back, as debt is by a tax that rises with it by more than the interest."
        problem = "no bounded solution exists: every path near the stationary equilibrium explodes."
        raise fault(primitives.economy, method, f"{problem} {fix if primitives.stocks else 'Weaken the feedback.'}")
