"""Do the equations hold? They are read at fresh points, and along simulated paths without the residual's code."""

from __future__ import annotations

import numpy as np

from mfgsolve.equations.declarations import Declarations
from mfgsolve.verification.checks import Check, measured, worst
from mfgsolve.verification.choices import relative_to
from mfgsolve.verification.euler import condition_errors, euler_errors
from mfgsolve.verification.evidence import Evidence
from mfgsolve.verification.places import agent_at, economy_at

#: The share of points at which a slope may have the wrong sign.
WRONG_SLOPES = 0.01
UNDEFINED = (
    "The equations are NaN or infinite at some of the states that were tried, so more training cannot help. Narrow the "
    "ranges of the shocks and states, or make the economy's methods finite on all of them."
)


def _rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def _conditions(evidence: Evidence, name: str, errors: np.ndarray, exogenous: np.ndarray) -> Check:
    row, variable = worst(errors)
    primitives = evidence.primitives
    where = f"the condition of {primitives.defined[variable]}, {economy_at(primitives, exogenous[row])}"
    return measured(name, _rms(errors), evidence.tolerance, where)


def _place(primitives: Declarations, terms: dict[str, np.ndarray], values: np.ndarray) -> str:
    row, point = worst(values)[:2]
    agent = agent_at(primitives, terms["x"][row, point], terms["state"][row, point])
    return f"{agent}, {economy_at(primitives, terms['exogenous'][row])}"


def _shapes(evidence: Evidence, terms: dict[str, np.ndarray]) -> list[Check]:
    """Return the shares of points whose slopes contradict `Economy.shape`: in the states, and in the aggregates."""
    primitives, baseline = evidence.primitives, evidence.equilibrium.baseline
    probes, signs = primitives.known_slopes()
    widths = dict(zip(primitives.moving, baseline.high - baseline.low), mass=0.1)
    spans = [*np.ptp(primitives.ranges, axis=0), *(widths[name] for name in probes)]
    slopes = [*np.moveaxis(terms["slopes"], -1, 0), *evidence.residuals.aggregate_slopes(probes)]
    # A slope has the wrong sign only if, over its variable's range, that amounts to more than the tolerance.
    wrong = {s: sign * slopes[s] * spans[s] < -evidence.tolerance for s, sign in signs}
    found = []
    if own := [wrong[s] for s in wrong if s < len(primitives.states)]:
        points = 1.0 * np.any(own, 0)
        found.append(measured("shape", points.mean(), WRONG_SLOPES, _place(primitives, terms, points)))
    if others := [wrong[s] for s in wrong if s >= len(primitives.states)]:
        found.append(measured("aggregate_shape", np.any(others, 0).mean()))
    return found


def at_fresh_points(evidence: Evidence) -> list[Check]:
    """Return the checks at points that are uniform in the states and the shocks."""
    terms = evidence.residuals.fresh()
    errors = terms["relative"]
    if evidence.equilibrium.baseline.structure.controlled:
        errors = (terms["moved"] - terms["control"]) / relative_to(evidence.equilibrium, terms["control"])
    advice = "" if np.isfinite(errors).all() else UNDEFINED
    found = [
        measured("residual_mse", np.mean(terms["residual"] ** 2)),
        measured("residual", _rms(errors), evidence.tolerance, _place(evidence.primitives, terms, errors), advice),
    ]
    if terms["conditions"].size:
        found.append(_conditions(evidence, "conditions", terms["conditions"], terms["exogenous"]))
    return found + _shapes(evidence, terms)


def along_simulations(evidence: Evidence) -> list[Check]:
    """Return the checks at the states that random paths visit."""
    equilibrium, primitives, grid = evidence.equilibrium, evidence.primitives, evidence.equilibrium.grid
    visited = evidence.visited
    errors, nodes = euler_errors(equilibrium, visited, np.random.default_rng(0))
    row, agent = worst(errors)[:2]
    node = nodes[row, agent]
    where = f"{agent_at(primitives, grid.x[node], grid.state[node])}, {economy_at(primitives, visited.exogenous[row])}"
    found = [measured("euler", _rms(errors), evidence.tolerance, where)]
    if primitives.jumping:
        errors = condition_errors(equilibrium, visited)
        found.append(_conditions(evidence, "simulated_conditions", errors, visited.exogenous))
    return found
