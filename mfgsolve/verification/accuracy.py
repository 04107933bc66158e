"""Checks a trained network. No single small number is trusted: see docs/accuracy.md."""

from __future__ import annotations

import numpy as np

from mfgsolve.classical.dynamics.jacobians import Linearisation
from mfgsolve.classical.recipe import converged_rest
from mfgsolve.classical.stationary.extrapolation import Extrapolation
from mfgsolve.classical.stationary.solver import StationarySolver
from mfgsolve.equations.records import AggregateState
from mfgsolve.master_equation.recursive_equilibrium import RecursiveEquilibrium
from mfgsolve.verification.choices import relative_to
from mfgsolve.verification.comparison import Gaps, Roughness, gaps_at_rest, risk_premium, roughness, with_premium
from mfgsolve.verification.euler import condition_errors, euler_errors, visited_states
from mfgsolve.verification.forced_paths import ForcedPaths
from mfgsolve.verification.limit_stops import limit_stop_checks
from mfgsolve.verification.own_grid import own_grid_checks
from mfgsolve.verification.path_checks import PathChecks
from mfgsolve.verification.path_errors import PathErrors
from mfgsolve.verification.places import agent_at, economy_at, worst
from mfgsolve.verification.probe import Probe
from mfgsolve.verification.report import Accuracy, Check
from mfgsolve.verification.residuals import Evaluator, Residuals
from mfgsolve.verification.responses import LargeShocks, large_shock_gaps, response_gaps
from mfgsolve.verification.risk_check import COVERED, risk_check
from mfgsolve.verification.stop_rates import stop_rate_checks
from mfgsolve.verification.yardstick import Yardstick

#: Gaps must be below this. A model of N agents differs from the continuum by 1 / N, and gets that much more room.
TOLERANCE = 0.003
#: An aggregate variable at rest, and its path after a large shock, may be off by these shares of how far it moves.
AT_REST, AFTER_A_SHOCK = 0.03, 0.05
#: The policy's response may be off by this share of itself, of the tolerance, and of how far risk moves the policy.
RESPONSE = 0.1
#: Perfect foresight is a yardstick only while risk earns at most this room: after a large shock as a share of the peak,
#: and in the policy's response as a multiple of that response and the tolerance.
MOST_ROOM, MOST_MOVED = 0.1, 1.5
#: Nor is it one if its own error is above this share of the peak in every variable.
ROUGHEST = 0.25
#: Beyond this gap at rest, a network is too wrong for its dynamics to be worth checking.
HOPELESS = 0.1
NO_YARDSTICK = (
    "Finite differences found no stationary equilibrium with the effect of risk that the network claims, so the "
    "yardstick failed and the solution cannot be checked. Lower the volatilities, or train longer if the residual is "
    "large."
)
UNDEFINED = (
    "The equations are NaN or infinite at some of the states that were tried, so more training cannot help. Narrow the "
    "ranges of the shocks and states, or make the economy's methods finite on all of them."
)


def room_of(equilibrium: RecursiveEquilibrium) -> float:
    """Return what a finite number of agents adds to the tolerance."""
    others = equilibrium.representation.others
    return 0.5 / others if others else 0.0


def _rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def _conditions_check(
    equilibrium: RecursiveEquilibrium,
    name: str,
    label: str,
    errors: np.ndarray,
    exogenous: np.ndarray,
    tolerance: float,
) -> Check:
    row, j = worst(errors)
    where = (
        f"the condition of {equilibrium.primitives.defined[j]}, {economy_at(equilibrium.primitives, exogenous[row])}"
    )
    return Check(name, label, _rms(errors), tolerance, where=where)


def _residual_checks(equilibrium: RecursiveEquilibrium, residuals: Residuals, tolerance: float) -> list[Check]:
    terms = residuals.fresh()
    errors = terms["relative"]
    if equilibrium.baseline.structure.controlled:
        errors = (terms["moved"] - terms["control"]) / relative_to(equilibrium, terms["control"])
    (probes, signs), states = equilibrium.primitives.known_slopes(), len(equilibrium.primitives.states)
    widths = dict(zip(equilibrium.primitives.moving, equilibrium.baseline.high - equilibrium.baseline.low), mass=0.1)
    spans = [*np.ptp(equilibrium.primitives.ranges, axis=0), *(widths[name] for name in probes)]
    slopes = [*np.moveaxis(terms["slopes"], -1, 0), *residuals.aggregate_slopes(probes)]
    # A slope has the wrong sign only if, over its variable's range, that amounts to more than the tolerance.
    own, others = (
        [sign * slopes[s] * spans[s] < -tolerance for s, sign in signs if (s < states) == kind]
        for kind in (True, False)
    )
    primitives = equilibrium.primitives

    def place(values: np.ndarray) -> str:
        row, point = worst(values)[:2]
        agent = agent_at(primitives, terms["x"][row, point], terms["state"][row, point])
        return f"{agent}, {economy_at(primitives, terms['exogenous'][row])}"

    checks = [
        Check("residual_mse", "Residual MSE on fresh points", float(np.mean(terms["residual"] ** 2))),
        Check(
            "residual",
            "Residual in units of the policy (RMS)",
            _rms(errors),
            tolerance,
            "" if np.isfinite(errors).all() else UNDEFINED,
            place(errors),
        ),
    ]
    if terms["conditions"].size:
        label = "Aggregate conditions on fresh points (RMS)"
        checks.append(
            _conditions_check(equilibrium, "conditions", label, terms["conditions"], terms["exogenous"], tolerance)
        )
    if own:
        label, wrong = "Points with the wrong slope in a state", np.any(own, 0)
        checks.append(Check("shape", label, float(wrong.mean()), 0.01, where=place(1.0 * wrong)))
    if others:
        checks.append(
            Check("aggregate_shape", "Points with another slope in aggregates", float(np.any(others, 0).mean()))
        )
    return checks


def _range_checks(equilibrium: RecursiveEquilibrium, mass: np.ndarray) -> list[Check]:
    """Measure the mass near the open edges of the grid, which reaches beyond the declared range where agents do."""
    grid, near, beyond = equilibrium.grid, np.zeros(equilibrium.grid.size, bool), np.zeros(equilibrium.grid.size, bool)
    for d, (state, axis) in enumerate(zip(equilibrium.primitives.states, grid.axes)):
        for kind, edge, end, inward in ((state.lower, state.low, axis[0], 1), (state.upper, state.high, axis[-1], -1)):
            if kind == "open":
                near |= inward * (grid.x[:, d] - end) < 0.03 * np.ptp(axis)
                beyond |= inward * (grid.x[:, d] - edge) < 0.05 * (state.high - state.low)
    if not near.any():
        return []
    return [
        Check("mass_near_edge", "Mass near or beyond the range's open ends", float(mass[beyond].sum())),
        Check(
            "mass_at_grid_end",
            "Mass at the ends of the extended grid",
            float(mass[near].sum()),
            0.002,
            "Widen the range of the state.",
        ),
    ]


def _with_risk(
    equilibrium: RecursiveEquilibrium, yardstick: Yardstick, residuals: Residuals
) -> list[tuple[AggregateState, Extrapolation | None]]:
    """Return every steady state, at the centre and ends of each calibrated parameter's range, with its yardstick."""
    baseline, solver, rest, found = equilibrium.baseline, yardstick.solver, yardstick.rest, []
    steps = np.diag(baseline.high - baseline.centre)[len(equilibrium.primitives.moving) :]
    ends = (solver.converged(rest.grid, baseline.centre + side * step) for step in steps for side in (-1, 1))
    for each in (rest, *ends):
        for state, _ in equilibrium.rests(baseline.centre if each is rest else each.exogenous):
            aggregate, drifts = residuals.risk_at(state)
            found.append(
                (state, with_premium(equilibrium, solver, each, state, risk_premium(equilibrium, aggregate), drifts))
            )
    return found


def _rest_checks(
    equilibrium: RecursiveEquilibrium,
    pairs: list[tuple[AggregateState, Extrapolation | None]],
    rough: Roughness,
    tolerance: float,
) -> list[Check]:
    """Check the largest gaps to finite differences with the same risk."""
    gaps = [gaps_at_rest(equilibrium, *pair, rough) for pair in pairs]
    policy, moments, variables = (
        gaps[worst(np.array([getattr(each, name) for each in gaps]))[0]] for name in ("policy", "moments", "variables")
    )
    advice = "" if np.isfinite(policy.policy) else NO_YARDSTICK
    rests = moments.where.partition(", at ")[2]
    checks = [
        Check(
            "policy_gap", "Policy against finite differences (largest)", policy.policy, tolerance, advice, policy.where
        ),
        Check(
            "moment_gap",
            "Moments in prices against finite differences",
            moments.moments,
            tolerance + rough.moments,
            advice,
            rests,
        ),
    ]
    if equilibrium.primitives.jumping:
        label = "Variables against finite differences, over their spread"
        checks.append(Check("variable_gap", label, variables.variables, AT_REST, advice, variables.variable))
    return checks + stop_rate_checks(equilibrium, pairs, rough.rates)


def _response_check(equilibrium: RecursiveEquilibrium, at: AggregateState, shift: Gaps, tolerance: float) -> Check:
    """Check the policy's response. Risk has moved the steady state by `shift`, and may move responses as much."""
    name, label = "response_gap", "Response to a shock against the best response"
    (gaps, sizes), moved = response_gaps(equilibrium, at), 0.0 if equilibrium.primitives.stocks else shift.policy
    size = float(sizes.max())
    if moved > MOST_MOVED * (size + tolerance):
        return Check.not_applicable(name, label, f"risk moves the policy more than a shock does. {COVERED}")
    where = f"a jump of {equilibrium.primitives.moving[worst(gaps)[0]]}"
    return Check(name, label, float(gaps.max()), RESPONSE * (tolerance + size + moved), where=where)


def large_shock_check(equilibrium: RecursiveEquilibrium, at: AggregateState, shift: Gaps, large: LargeShocks) -> Check:
    """Check the variables' paths after those large shocks that dwarf the risk."""
    name, label = "large_shock_gap", "Variables after large shocks against perfect foresight"
    rooms = large.risk + shift.variables
    if not (usable := np.flatnonzero(rooms <= MOST_ROOM)).size:
        return Check.not_applicable(name, label, f"risk is too large for perfect foresight to be near. {COVERED}")
    if (rough := (large.errors / large.peaks(equilibrium.temporary.variables.spreads))[usable].min()) > ROUGHEST:
        return Check.not_applicable(name, label, f"two grids give paths that differ by {rough:.0%}. {COVERED}")
    gaps = large_shock_gaps(equilibrium, at, large)[usable]
    path, j = worst(gaps)
    start = economy_at(equilibrium.primitives, large.path.dates[0, usable[path]])
    where = f"{equilibrium.primitives.defined[j]}, from {start}"
    return Check(name, label, float(gaps.max()), AFTER_A_SHOCK + float(rooms[usable].max()), where=where)


def _random_path_checks(
    equilibrium: RecursiveEquilibrium, rests: list[AggregateState], tolerance: float
) -> list[Check]:
    visited = visited_states(equilibrium, rests, 32 if equilibrium.primitives.stocks else 8, 3, 8, 0)
    visited = AggregateState(*(part.reshape(-1, part.shape[-1]) for part in visited))
    (errors, nodes) = euler_errors(equilibrium, visited, np.random.default_rng(0))
    grid = equilibrium.grid
    primitives = equilibrium.primitives
    row, agent = worst(errors)[:2]
    node = nodes[row, agent]
    where = f"{agent_at(primitives, grid.x[node], grid.state[node])}, {economy_at(primitives, visited.exogenous[row])}"
    checks = [Check("euler", "Euler errors along simulated paths (RMS)", _rms(errors), tolerance, where=where)]
    if primitives.jumping:
        label, errors = "Aggregate conditions along simulated paths (RMS)", condition_errors(equilibrium, visited)
        checks.append(
            _conditions_check(equilibrium, "simulated_conditions", label, errors, visited.exogenous, tolerance)
        )
    return checks


def assess(equilibrium: RecursiveEquilibrium, yardstick: Yardstick, evaluator: Evaluator | None = None) -> Accuracy:
    """Run every check, and estimate the errors. Checks whose advice depends on the training leave it empty."""
    room, stocks = room_of(equilibrium), equilibrium.primitives.stocks
    tolerance, still = TOLERANCE + room, 1e-6 + room / 5
    with np.errstate(all="ignore"):
        residuals = Residuals(equilibrium, evaluator)
        checks = _residual_checks(equilibrium, residuals, tolerance) + limit_stop_checks(equilibrium, tolerance)
        found = equilibrium.rests(equilibrium.baseline.centre)
        if not (change := float(np.max([each.change for each in found]))) < still:
            advice = ""
            if stocks and change == np.inf:
                advice = f"Nothing draws {stocks[0].name} to rest within its range. Widen the range, or lower the risk."
            return Accuracy((*checks, Check("steady_state", "Change in the masses at rest", change, still, advice)))
        rests, doubted = [each.state for each in found], True
        while doubted:
            with_risk = _with_risk(equilibrium, yardstick, residuals)
            rough = roughness(equilibrium, yardstick.rest)
            at_rest = _rest_checks(equilibrium, with_risk, rough, tolerance)
            near = tolerance < at_rest[0].value < HOPELESS and all(each.passed for each in checks)
            doubted = near and yardstick.refine()
        plain = gaps_at_rest(equilibrium, rests[0], yardstick.rest, rough)
        checks += [
            *at_rest,
            Check("riskless_gap", "Policy against the economy without risk (largest)", plain.policy),
            Check("policy_mse", "Policy MSE against the economy without risk", plain.policy_mse),
            *_range_checks(equilibrium, np.max([each.population for each in rests], 0)),
        ]
        theirs = with_risk[0][1]
        if theirs is None or not max(each.value for each in at_rest[:2]) < HOPELESS:
            return Accuracy(own_grid_checks(equilibrium, tuple(checks)))
        checks += [
            _response_check(equilibrium, rests[0], plain, tolerance),
            *_random_path_checks(equilibrium, rests, tolerance),
        ]
        if yardstick.large is not None:
            checks.append(large_shock_check(equilibrium, rests[0], plain, yardstick.large))
        paths = PathChecks(PathErrors(Probe(equilibrium, yardstick.linear), ForcedPaths(equilibrium, rests[0])), room)
        checks += [paths.euler(tolerance), *([paths.conditions()] if equilibrium.primitives.jumping else [])]
        checks = [paths.results(), risk_check(yardstick.risk, paths), *checks]
        return Accuracy(
            own_grid_checks(equilibrium, tuple(checks)), paths.estimates(theirs.results(), rough.results), paths.notes()
        )


def assess_at(equilibrium: RecursiveEquilibrium, exogenous: np.ndarray) -> Accuracy:
    """Run the checks at rest and along paths, at some values of the calibrated parameters."""
    baseline = equilibrium.baseline
    solver, room = StationarySolver(baseline.compiled, exogenous), room_of(equilibrium)
    with np.errstate(all="ignore"):
        state, tolerance = equilibrium.rests(exogenous)[0].state, TOLERANCE + room
        aggregate, drifts = Residuals(equilibrium).risk_at(state)
        rest = converged_rest(solver, baseline.resolution)
        theirs = with_premium(equilibrium, solver, rest, state, risk_premium(equilibrium, aggregate), drifts)
        rough = roughness(equilibrium, rest)
        checks = _rest_checks(equilibrium, [(state, theirs)], rough, tolerance)
        if theirs is None or not checks[0].value < HOPELESS:
            return Accuracy(tuple(checks))
        probe = Probe(equilibrium, Linearisation(baseline.compiled, solver.on(baseline.grid)))
        paths = PathChecks(PathErrors(probe, ForcedPaths(equilibrium, state)), room)
        checks += [
            paths.results(),
            paths.euler(tolerance),
            *([paths.conditions()] if baseline.primitives.jumping else []),
        ]
        return Accuracy(tuple(checks), paths.estimates(theirs.results(), rough.results))
