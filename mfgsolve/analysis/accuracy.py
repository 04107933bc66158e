"""Checks a trained network. No single small number is trusted: see docs/accuracy.md."""

from __future__ import annotations

from typing import Any

import numpy as np
import tensorflow as tf

from mfgsolve.analysis.comparison import gaps_at_rest, relative_to, response_gap, risk_premium, with_premium
from mfgsolve.analysis.euler import euler_errors
from mfgsolve.analysis.report import Accuracy, Check
from mfgsolve.classical.stationary import Extrapolation, StationarySolver
from mfgsolve.engine import Engine
from mfgsolve.equations.control import optimal_control
from mfgsolve.samplers.static import Uniform
from mfgsolve.training.frame import Batch, build_frame
from mfgsolve.training.residual import master_equation

#: Gaps must be below this. A model of N agents differs from the continuum by 1 / N, and gets that much more room.
TOLERANCE = 0.003
TRAIN_MORE = "Train longer or with a larger network: training=Training(steps=600), network=MLP((28, 28, 28))."
WRONG_ROOT = f"{TRAIN_MORE} If the residual is small, the solution is spurious: use the default optimiser and network."


class Residuals:
    """Evaluates the master equation on batches of one shape, without the cost of compiling it."""

    def __init__(self, engine: Engine) -> None:
        self.engine, (self.probes, self.slopes) = engine, engine.primitives.known_slopes()
        self.sampler = Uniform().bound(engine.representation)
        # Fewer agents at a time where each brings many jumps of the others with it.
        self.shape = (32, 64) if engine.representation.size < 50 else (4, 64)
        self._graph = tf.function(self._terms, autograph=False)

    def _terms(self, batch: Batch, pace: tf.Tensor) -> dict[str, Any]:
        market = self.engine.market
        frame = build_frame(market, batch, self.probes, pace=pace)
        terms = master_equation(market, frame, probes=len(self.probes), exact=False)
        names, choice = market.structure.unknowns, terms.choice
        error = terms.residual / market.baseline.speed
        slope = [
            error[..., names.index(d), None] if d in names else 0 * error[..., :1] for d in range(batch.x.shape[-1])
        ]
        moved = optimal_control(
            market.primitives, choice.slope + tf.concat([error[..., :0], *slope], -1), choice.curvature, frame.site
        )
        size = market.field.relative(terms.unknowns)[1]
        slopes = terms.slopes[..., 0] / size[..., 0]
        return {
            "residual": terms.residual,
            "relative": error / size,
            "control": choice.control,
            "moved": moved,
            "aggregate": terms.aggregate,
            "slopes": tf.transpose(slopes, [1, 2, 0]),
        }

    def __call__(self, batches: list[Batch], pace: float = 1.0) -> dict[str, np.ndarray]:
        parts = [self._graph(Batch(*map(tf.constant, batch)), tf.constant(pace, tf.float64)) for batch in batches]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def fresh(self) -> dict[str, np.ndarray]:
        """Return the terms at 16,384 points that training has not seen."""
        rng = np.random.default_rng([2**31, 7])
        return self([self.sampler.draw(rng, self.shape) for _ in range(256 // self.shape[0])])

    def aggregate_at(self, exogenous: np.ndarray, mass: np.ndarray) -> np.ndarray:
        """Return the aggregate state's term [node, unknown] at a steady state.

        A continuum does not drift there. Any drift that the approximation sees is its own error, and is left out so
        that it cannot pass for risk. Among finitely many agents, the drift offsets their jumps, and stays.
        """
        grid, size = self.engine.grid, self.shape[0] * self.shape[1]
        inner = (
            np.array([axis[[0, -1]] + 0.2 * np.diff(axis)[[0, -1]] * [1, -1] for axis in grid.axes]).reshape(-1, 2).T
        )
        state = [
            np.repeat(part, self.shape[0], 0)
            for part in (exogenous[None, None], self.engine.representation.represent(mass[None]))
        ]
        chunks = [(start + np.arange(size).reshape(self.shape)) % grid.size for start in range(0, grid.size, size)]
        terms = self(
            [Batch(state[0], state[1], np.clip(grid.x[nodes], *inner), grid.indicator[nodes]) for nodes in chunks],
            pace=1.0 if self.engine.representation.others else 0.0,
        )
        return terms["aggregate"].reshape(-1, terms["aggregate"].shape[-1])[: grid.size]


def _residual_checks(engine: Engine, residuals: Residuals, tolerance: float) -> list[Check]:
    terms = residuals.fresh()
    errors = terms["relative"]
    if engine.baseline.structure.controlled:
        errors = (terms["moved"] - terms["control"]) / relative_to(engine, terms["control"])
    spans = [state.high - state.low for state in engine.primitives.states]
    names = [shock.name for shock in engine.primitives.shocks]
    spans += [
        0.1 if name == "mass" else 2 * engine.primitives.shocks[names.index(name)].half_range()
        for name in residuals.probes
    ]
    # A slope has the wrong sign only if, over its variable's range, that amounts to more than the tolerance.
    wrong = [sign * terms["slopes"][..., s] * spans[s] < -tolerance for s, sign in residuals.slopes]
    states = len(engine.primitives.states)
    own = [violation for violation, (s, _) in zip(wrong, residuals.slopes) if s < states]
    others = [violation for violation, (s, _) in zip(wrong, residuals.slopes) if s >= states]
    checks = [
        Check("residual_mse", "Residual MSE on fresh points", float(np.mean(terms["residual"] ** 2))),
        Check(
            "residual",
            "Residual in units of the policy (RMS)",
            float(np.sqrt(np.mean(errors**2))),
            tolerance,
            TRAIN_MORE,
        ),
    ]
    if own:
        checks.append(
            Check("shape", "Points with the wrong slope in a state", float(np.any(own, 0).mean()), 0.01, WRONG_ROOT)
        )
    if others:
        checks.append(
            Check("aggregate_shape", "Points with another slope in aggregates", float(np.any(others, 0).mean()))
        )
    return checks


def _range_checks(engine: Engine, mass: np.ndarray) -> list[Check]:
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


def simulated_euler_errors(
    engine: Engine, exogenous: np.ndarray, paths: int, dates: int, spacing: int, seed: int
) -> np.ndarray:
    """Return Euler errors [date x path, agent, unknown] along random paths from the steady state."""
    simulator, mass = engine.simulator, engine.rest(exogenous)[0]
    dt = 0.4 / max(engine.baseline.speed, simulator.shocks.fastest)
    steps = np.full(dates * spacing, dt)
    values = np.clip(
        simulator.shocks.random(np.tile(exogenous, (paths, 1)), steps, seed), engine.baseline.low, engine.baseline.high
    )
    masses = np.array(
        list(simulator.run(np.tile(mass, (paths, 1)), values, steps, 2 * simulator.longest_step(exogenous, mass)))
    )
    visited, rng = slice(spacing, None, spacing), np.random.default_rng(seed)
    return np.concatenate([euler_errors(engine, *state, rng) for state in zip(values[visited], masses[visited])])


def assess(engine: Engine, solver: StationarySolver, rest: Extrapolation) -> Accuracy:
    """Run every check. `rest` is the finite-difference equilibrium at the centre of the exogenous range."""
    baseline, centre, others = engine.baseline, engine.primitives.centre, engine.representation.others
    tolerance = TOLERANCE + (0.5 / others if others else 0)
    with np.errstate(all="ignore"):
        residuals = Residuals(engine)
        checks = _residual_checks(engine, residuals, tolerance)
        mass, change = engine.rest(centre)
        still = 1e-6 + (0.1 / others if others else 0)
        if not change < still:
            advice = f"The policy has no steady state. {WRONG_ROOT}"
            return Accuracy(
                (*checks, Check("steady_state", "Change in the masses at rest", float(change), still, advice))
            )
        rests, gaps = [rest], []
        for step in np.diag(baseline.high - centre)[len(engine.primitives.shocks) :]:
            rests += [solver.converged(rest.grid, centre + side * step) for side in (-1, 1)]
        for each in rests:
            masses = engine.rest(each.levels[0].exogenous)[0]
            premium = risk_premium(engine, residuals.aggregate_at(each.levels[0].exogenous, masses))
            gaps.append(gaps_at_rest(engine, masses, with_premium(engine, solver, each, premium)))
        adjusted, plain = np.max(gaps, 0).tolist(), gaps_at_rest(engine, mass, rest)
        checks += [
            Check("policy_gap", "Policy against finite differences (largest)", adjusted[0], tolerance, WRONG_ROOT),
            Check("moment_gap", "Moments in prices against finite differences", adjusted[2], tolerance, WRONG_ROOT),
            Check("riskless_gap", "Policy against the economy without risk (largest)", plain.policy),
            Check("policy_mse", "Policy MSE against the economy without risk", plain.policy_mse),
            *_range_checks(engine, mass),
        ]
        if max(adjusted[0], adjusted[2]) < 0.1:
            gap, size = response_gap(engine, solver, rest, mass)
            euler = float(np.sqrt(np.mean(simulated_euler_errors(engine, centre, 8, 3, 8, 0) ** 2)))
            checks += [
                Check(
                    "response_gap",
                    "Response to a shock against the best response",
                    gap,
                    0.1 * (tolerance + size) + plain.policy * 0.1,
                    WRONG_ROOT,
                ),
                Check("euler", "Euler errors along simulated paths (RMS)", euler, tolerance, TRAIN_MORE),
            ]
    return Accuracy(tuple(checks))
