"""Whether the linear solution exists and is unique, by the winding number criterion of Onatski (2006)."""

from __future__ import annotations

import numpy as np

from mfgsolve.classical.dynamics.jacobians import Linearisation
from mfgsolve.economies.variables import Forward
from mfgsolve.equations.guard import fault

#: The step, over the time of the fastest motion; the lowest frequency, over rho; and a derivative that counts as none.
STEP, LOWEST, NO_EFFECT = 1e-3, 1e-5, 1e-9


def winding_number(linear: Linearisation, speed: float) -> int:
    """Return how often the determinant of the Jacobian's symbol circles zero, as its frequency goes round once.

    Zero means one bounded solution. Each turn forward is a dimension of further ones; a turn back means that there is
    none.
    """
    step, unknowns = STEP / speed, linear.unknowns

    def phase(angle: float) -> complex:
        scaled = linear.symbol(step, np.exp(1j * angle)) * unknowns.scale / unknowns.gap_scale[:, None]
        return np.linalg.slogdet(scaled)[0]

    def turn(low: float, first: complex, high: float, last: complex) -> float:
        change = np.angle(last / first)
        if not abs(change) > np.pi / 4 or high < 1.001 * low:
            return change
        middle = np.sqrt(low * high)
        between = phase(middle)
        return turn(low, first, middle, between) + turn(middle, between, high, last)

    angles = np.geomspace(LOWEST * linear.compiled.primitives.rho * step, np.pi, 25)
    phases = [phase(angle) for angle in angles]
    total = sum(map(turn, angles, phases, angles[1:], phases[1:]))
    # The other half of the circle mirrors this one.
    return round(float(np.nan_to_num(total)) / np.pi)


def require_unique(linear: Linearisation, speed: float) -> None:
    """Raise unless each condition can be met, and exactly one path near the stationary equilibrium meets them all."""
    primitives, unknowns = linear.compiled.primitives, linear.unknowns
    if not len(unknowns.rows):
        return
    symbol = linear.symbol(0.1 / speed, np.exp(0.1j)) * unknowns.scale / unknowns.gap_scale[:, None]
    names = [*[""] * linear.compiled.moment_count, *primitives.defined]
    for row, moved, moves in zip(unknowns.rows, np.abs(symbol).max(1), np.abs(symbol).max(0)):
        if names[row] and min(moved, moves) < NO_EFFECT:
            problem = "no variable moves the condition of {!r}" if moved < NO_EFFECT else "{!r} moves no condition"
            fix = "Each Price must reach agents through `prices`, or stand in a condition itself."
            raise fault(primitives.economy, "conditions", f"{problem.format(names[row])}. {fix}")
    turns, method = winding_number(linear, speed), "conditions" if primitives.defined else "prices"
    if turns > 0:
        looking = [each.name for each in primitives.solved if isinstance(each, Forward)]
        fix = "Weaken the force that draws agents together."
        if looking:
            fix = f"Policy must answer {looking[0]} more strongly: a Taylor rule needs a coefficient above one."
        problem = "the equilibrium is not unique: more than one bounded path meets the conditions (indeterminacy)."
        raise fault(primitives.economy, method, f"{problem} {fix}")
    if turns < 0:
        fix = "A stock must be drawn back, as debt is by a tax that rises with it by more than the interest."
        problem = "no bounded solution exists: every path near the stationary equilibrium explodes."
        raise fault(primitives.economy, method, f"{problem} {fix if primitives.stocks else 'Weaken the feedback.'}")
