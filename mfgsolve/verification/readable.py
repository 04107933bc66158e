"""Where a solution may be read.

Inside its trained range, the verdict speaks for it. A little beyond, it is often as good, so its equations are checked
there and on the way back to rest. Further out it is refused.
"""

from __future__ import annotations

import numpy as np

from mfgsolve.equations.records import AggregateState
from mfgsolve.master_equation.recursive_equilibrium import RecursiveEquilibrium
from mfgsolve.support.doubts import doubt
from mfgsolve.support.errors import ExtrapolationWarning, ParameterError
from mfgsolve.verification.euler import condition_errors, euler_errors
from mfgsolve.verification.evidence import TOLERANCE, room_of

#: Shocks and stocks may go beyond their ranges by the first share of those, if the equations hold there. The second
#: share is rounding.
NEAR, ROUNDING = 0.125, 1e-6
#: The equations are checked at so many of the farthest states, and at these shares of the way to them from rest.
FARTHEST, WAY = 3, (1.0, 0.75)
WIDER = "Solve with a wider range: of the state, or with `width=` or `reach=` for a shock."


def readable(equilibrium: RecursiveEquilibrium) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends [side, entry] within which the agents' states, and the shocks and stocks, may be read."""
    baseline, count = equilibrium.baseline, len(equilibrium.primitives.moving)
    ends = baseline.inhabited, np.array([baseline.low, baseline.high])[:, :count]
    states, moving = (each + [[-share], [share]] * np.ptp(each, axis=0) for each, share in zip(ends, (ROUNDING, NEAR)))
    return states, moving


def _beyond(names: list[str], points: np.ndarray, ends: np.ndarray, trained: np.ndarray) -> list[str]:
    """Describe the entries of some points [point, entry] that pass their ends."""
    found = []
    for name, values, (least, most), (low, high) in zip(names, points.T, ends.T, trained.T):
        if values.min() < least or values.max() > most:
            worst = values.min() if low - values.min() > values.max() - high else values.max()
            found.append(f"{name}={worst:.4g} is outside the trained range [{low:.4g}, {high:.4g}]")
    return found


def _largest_error(equilibrium: RecursiveEquilibrium, states: AggregateState) -> float:
    """Return the largest of the states' errors: in the Euler equation as a root mean square, or in a condition."""
    baseline, count = equilibrium.baseline, len(equilibrium.primitives.moving)
    rest = np.hstack([np.tile(baseline.centre[:count], (len(states.exogenous), 1)), states.exogenous[:, count:]])
    exogenous = np.concatenate([rest + share * (states.exogenous - rest) for share in WAY])
    masses = np.concatenate([baseline.mass + share * (states.population - baseline.mass) for share in WAY])
    with np.errstate(all="ignore"):
        at = equilibrium.simulator.after_stops(AggregateState(exogenous, masses))
        if not np.isfinite(at.population).all():
            return np.inf
        errors = np.sqrt(np.mean(euler_errors(equilibrium, at, np.random.default_rng(0))[0] ** 2, 1)).ravel()
        if equilibrium.temporary.variables.count:
            errors = np.append(errors, np.abs(condition_errors(equilibrium, at)))
    return float(np.nan_to_num(errors, nan=np.inf).max())


def outside(equilibrium: RecursiveEquilibrium, states: AggregateState) -> tuple[int, str] | None:
    """Return one of some aggregate states [state, entry] at which the solution does not hold, and why."""
    baseline, names = equilibrium.baseline, equilibrium.primitives.moving
    trained, levels = np.array([baseline.low, baseline.high])[:, : len(names)], states.exogenous[:, : len(names)]
    passed = np.max(np.maximum(trained[0] - levels, levels - trained[1]) / np.ptp(trained, axis=0), -1)
    if passed.max() > NEAR:
        return int(passed.argmax()), _beyond(names, levels[[passed.argmax()]], readable(equilibrium)[1], trained)[0]
    for distances in (passed / ROUNDING, equilibrium.strangeness(states.population)):
        farthest = [k for k in np.argsort(-distances)[:FARTHEST] if distances[k] > 1]
        if not farthest:
            continue
        error = _largest_error(equilibrium, AggregateState(*(part[farthest] for part in states)))
        if error > TOLERANCE + room_of(equilibrium):
            causes = _beyond(names, levels[farthest[:1]], trained, trained)
            cause = causes[0] if causes else "the distribution is unlike those in the trained range"
            return int(farthest[0]), f"{cause}, and the equations miss by {error:.1%} there"
    return None


def require_inside(equilibrium: RecursiveEquilibrium, states: AggregateState, x: np.ndarray | None = None) -> None:
    """Refuse aggregate states, or agents [point, state], at which the solution does not hold."""
    trained, names = equilibrium.baseline.inhabited, equilibrium.primitives.names
    found = _beyond(names, x, readable(equilibrium)[0], trained) if x is not None else []
    if not found and (worst := outside(equilibrium, states)):
        found = [worst[1]]
    if found:
        doubt(ParameterError(f"{'; '.join(found)}. {WIDER}"), ExtrapolationWarning)
