"""Checks a trained network. No single small number is trusted: see docs/accuracy.md."""

from __future__ import annotations

import numpy as np

from mfgsolve.classical.extrapolation import Extrapolation
from mfgsolve.classical.stationary import StationarySolver
from mfgsolve.equations.primitives import AggregateState
from mfgsolve.master_equation.recursive_equilibrium import RecursiveEquilibrium
from mfgsolve.verification.comparison import Gaps, gaps_at_rest, relative_to, risk_premium, with_premium
from mfgsolve.verification.euler import condition_errors, euler_errors, visited_states
from mfgsolve.verification.own_grid import own_grid_checks
from mfgsolve.verification.report import Accuracy, Check
from mfgsolve.verification.residuals import Evaluator, Residuals
from mfgsolve.verification.responses import LargeShocks, large_shock_gap, large_shocks, response_gap

#: Gaps must be below this. A model of N agents differs from the continuum by 1 / N, and gets that much more room.
TOLERANCE = 0.003
#: An aggregate variable at rest, and its path after a large shock, may be off by these shares of how far it moves.
AT_REST, AFTER_A_SHOCK = 0.03, 0.05
TRAIN_MORE = "Train longer or with a larger network: training=Training(steps=600), network=MLP((28, 28, 28))."
WRONG_ROOT = f"{TRAIN_MORE} If the residual is small, the solution is spurious: use the default optimiser and network."
NO_YARDSTICK = (
    "Finite differences found no stationary equilibrium with the effect of risk that the network claims, so the "
    f"yardstick failed and the solution cannot be checked. Lower the volatilities. If the residual is large: "
    f"{TRAIN_MORE}"
)
UNDEFINED = (
    "The equations are NaN or infinite at some of the states that were tried, so more training cannot help. Narrow the "
    "ranges of the shocks and states, or make the economy's methods finite on all of them."
)


def _rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def _residual_checks(engine: RecursiveEquilibrium, residuals: Residuals, tolerance: float) -> list[Check]:
    terms = residuals.fresh()
    errors = terms["relative"]
    if engine.baseline.structure.controlled:
        errors = (terms["moved"] - terms["control"]) / relative_to(engine, terms["control"])
    (probes, signs), states = engine.primitives.known_slopes(), len(engine.primitives.states)
    widths = dict(zip(engine.primitives.moving, engine.baseline.high - engine.baseline.low), mass=0.1)
    spans = [*np.ptp(engine.primitives.ranges, axis=0), *(widths[name] for name in probes)]
    slopes = [*np.moveaxis(terms["slopes"], -1, 0), *residuals.aggregate_slopes(probes)]
    # A slope has the wrong sign only if, over its variable's range, that amounts to more than the tolerance.
    own, others = (
        [sign * slopes[s] * spans[s] < -tolerance for s, sign in signs if (s < states) == kind]
        for kind in (True, False)
    )
    checks = [
        Check("residual_mse", "Residual MSE on fresh points", float(np.mean(terms["residual"] ** 2))),
        Check(
            "residual",
            "Residual in units of the policy (RMS)",
            _rms(errors),
            tolerance,
            TRAIN_MORE if np.isfinite(errors).all() else UNDEFINED,
        ),
    ]
    if terms["conditions"].size:
        label = "Aggregate conditions on fresh points (RMS)"
        checks.append(Check("conditions", label, _rms(terms["conditions"]), tolerance, TRAIN_MORE))
    if own:
        checks.append(
            Check("shape", "Points with the wrong slope in a state", float(np.any(own, 0).mean()), 0.01, WRONG_ROOT)
        )
    if others:
        checks.append(
            Check("aggregate_shape", "Points with another slope in aggregates", float(np.any(others, 0).mean()))
        )
    return checks


def _range_checks(engine: RecursiveEquilibrium, mass: np.ndarray) -> list[Check]:
    """Measure the mass near the open edges of the grid, which reaches beyond the declared range where agents do."""
    grid, near, beyond = engine.grid, np.zeros(engine.grid.size, bool), np.zeros(engine.grid.size, bool)
    for d, (state, axis) in enumerate(zip(engine.primitives.states, grid.axes)):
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


def _gaps_with_risk(
    engine: RecursiveEquilibrium, solver: StationarySolver, rest: Extrapolation, residuals: Residuals
) -> Gaps:
    """Return the largest gaps at every steady state, at the centre and ends of each calibrated parameter's range."""
    baseline, moving, gaps = engine.baseline, len(engine.primitives.moving), []
    steps = np.diag(baseline.high - baseline.centre)[moving:]
    for each in [
        rest,
        *(solver.converged(rest.grid, baseline.centre + side * step) for step in steps for side in (-1, 1)),
    ]:
        for state, _ in engine.rests(baseline.centre if each is rest else each.exogenous):
            aggregate, drifts = residuals.risk_at(state)
            gaps.append(
                gaps_at_rest(
                    engine, state, with_premium(engine, solver, each, state, risk_premium(engine, aggregate), drifts)
                )
            )
    return Gaps(*np.max(gaps, 0).tolist())


def _dynamic_checks(
    engine: RecursiveEquilibrium, solver: StationarySolver, shift: Gaps, large: LargeShocks | None, tolerance: float
) -> list[Check]:
    """Check responses and simulated paths.

    Risk has moved the steady state by `shift`, and may move responses as much.
    """
    rests = [each.state for each in engine.rests(engine.baseline.centre)]
    gap, size = response_gap(engine, solver, rests[0])
    visited, rng = (
        visited_states(engine, rests, 32 if engine.primitives.stocks else 8, 3, 8, 0),
        np.random.default_rng(0),
    )
    visited = AggregateState(*(part.reshape(-1, part.shape[-1]) for part in visited))
    moved = 0.0 if engine.primitives.stocks else shift.policy
    checks = [
        Check(
            "response_gap",
            "Response to a shock against the best response",
            gap,
            0.1 * (tolerance + size + moved),
            WRONG_ROOT,
        ),
        Check(
            "euler",
            "Euler errors along simulated paths (RMS)",
            _rms(euler_errors(engine, visited, rng)),
            tolerance,
            TRAIN_MORE,
        ),
    ]
    if engine.primitives.jumping:
        label = "Aggregate conditions along simulated paths (RMS)"
        checks.append(
            Check("simulated_conditions", label, _rms(condition_errors(engine, visited)), tolerance, TRAIN_MORE)
        )
    if large is not None:
        label, limit = (
            "Variables after large shocks against perfect foresight",
            AFTER_A_SHOCK + large.risk.max() + shift.variables,
        )
        checks.append(
            Check("large_shock_gap", label, large_shock_gap(engine, rests[0], large), float(limit), WRONG_ROOT)
        )
    return checks


def assess(
    engine: RecursiveEquilibrium,
    solver: StationarySolver,
    rest: Extrapolation,
    large: LargeShocks | None = None,
    evaluator: Evaluator | None = None,
) -> Accuracy:
    """Run every check. `rest` is the finite-difference equilibrium at the centre of the exogenous range."""
    others, stocks = engine.representation.others, engine.primitives.stocks
    tolerance, still = TOLERANCE + (0.5 / others if others else 0), 1e-6 + (0.1 / others if others else 0)
    with np.errstate(all="ignore"):
        residuals = Residuals(engine, evaluator)
        checks, rests = _residual_checks(engine, residuals, tolerance), engine.rests(engine.baseline.centre)
        if not (change := float(np.max([each.change for each in rests]))) < still:
            advice = f"The policy has no steady state. {WRONG_ROOT}"
            if stocks and change == np.inf:
                advice = f"Nothing draws {stocks[0].name} to rest within its range. Widen the range, or lower the risk."
            return Accuracy((*checks, Check("steady_state", "Change in the masses at rest", change, still, advice)))
        adjusted, plain = _gaps_with_risk(engine, solver, rest, residuals), gaps_at_rest(engine, rests[0].state, rest)
        advice = WRONG_ROOT if np.isfinite(adjusted.policy) else NO_YARDSTICK
        checks += [
            Check("policy_gap", "Policy against finite differences (largest)", adjusted.policy, tolerance, advice),
            Check("moment_gap", "Moments in prices against finite differences", adjusted.moments, tolerance, advice),
        ]
        if engine.primitives.jumping:
            label = "Variables against finite differences, over their spread"
            checks.append(Check("variable_gap", label, adjusted.variables, AT_REST, advice))
        checks += [
            Check("riskless_gap", "Policy against the economy without risk (largest)", plain.policy),
            Check("policy_mse", "Policy MSE against the economy without risk", plain.policy_mse),
            *_range_checks(engine, np.max([each.state.population for each in rests], 0)),
        ]
        if max(adjusted.policy, adjusted.moments) < 0.1:
            checks += _dynamic_checks(engine, solver, plain, large or large_shocks(solver, engine.baseline), tolerance)
        return Accuracy(own_grid_checks(engine, tuple(checks)))
