"""What training minimises at points, as rows of least squares. Each agent has

    a row for each unknown:   weight x residual / size,   or at first the relative gap to a guess;
    a row for each penalty:   on a slope of the wrong sign, or on crossing an edge.

Each aggregate state has one more for each variable. A step in pseudo-time takes off every row its *level*, which is the
unknown in the same units, times the inverse of the step.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from mfgsolve.equations.control import optimal_control
from mfgsolve.master_equation.conditions import aggregate_equations, expected_drifts
from mfgsolve.master_equation.evaluation import Residual
from mfgsolve.master_equation.exposed_motion import motion_of
from mfgsolve.master_equation.residual import build_stencil, master_equation
from mfgsolve.master_equation.stencil import TRUE_PACE, Batch, Pace, Stencil
from mfgsolve.master_equation.temporary_equilibrium import Policy, TemporaryEquilibrium
from mfgsolve.master_equation.terms.markets import MovingPrices
from mfgsolve.master_equation.terms.switches import Switches
from mfgsolve.training.options import Training
from mfgsolve.trial.function import TrialFunction
from mfgsolve.trial.linear_guess import LinearGuess
from mfgsolve.trial.unknowns import as_levels

#: The share of agents that is put on each edge that has a penalty.
ON_EDGE = 0.04
#: Errors count as for a shock of at least this share of the trained range, or the second in a smaller `focus`.
SMALL_SHOCK, SMALLEST_SHOCK = 0.1, 0.02
#: Where prices have a kink, a regime's levels between its values count for this much. No path ever has them.
BETWEEN_LEVELS = 0.1
#: Rows count less within so many of a limit's own lengths of it: with a diffusion along it, and with kinks in prices.
BESIDE_DIFFUSION, BESIDE_KINKS = 0.25, 3.0
#: Within so many, trades between two accounts add less to their weight.
BESIDE_TRADES = 1.0
#: A control's reply to two marginal values is measured as each moves by this share, which spans a region of inaction.
SECANT = 0.1
#: The weight of an error in a control, as a share of its range, beside a relative one in a marginal value.
TRADE_WEIGHT = 2.0


class Conditions(NamedTuple):
    """The aggregate equations' residuals, the same as rows, and the expected drifts, [aggregate state, variable]."""

    residual: tf.Tensor
    weighted: tf.Tensor
    drifts: tf.Tensor


class Emphasis:
    """The weight of each aggregate state's rows, where errors count relative to the shock.

    An economy may stay long at any of a regime's values, so there the shock is the distance from the nearest.
    """

    TRACED = ("temporary", "small")

    def __init__(self, temporary: TemporaryEquilibrium) -> None:
        self.temporary, baseline = temporary, temporary.baseline
        typical = 2 * baseline.deviations / (baseline.high - baseline.low)
        least = np.clip(baseline.focus, SMALLEST_SHOCK, SMALL_SHOCK)
        #: The least size of a shock. A kink gives risk its effect far from rest, so there it is that of a typical one.
        self.small = float(max(least, typical.max(initial=0) if temporary.variables.kinked else 0))

    def __call__(self, exogenous: tf.Tensor) -> tf.Tensor:
        baseline, shocks = self.temporary.baseline, len(self.temporary.primitives.shocks)
        if not shocks:
            return tf.ones_like(exogenous[..., :1])
        sizes, weight = tf.split(baseline.standardised(exogenous)[..., :shocks] ** 2, shocks, -1), 0.5
        for i, (values, _) in self.temporary.regimes.items():
            apart = 2 * (exogenous[..., i : i + 1] - values) / (values[-1] - values[0])
            sizes[i] = tf.minimum(sizes[i], tf.reduce_min(apart**2, -1, keepdims=True))
            if self.temporary.variables.kinked:
                weight *= 1 - (1 - BETWEEN_LEVELS) * tf.cast(sizes[i] > SMALL_SHOCK**2, tf.float64)
        return weight * (tf.add_n(sizes) + self.small**2) ** -0.5


class Objective:
    """The rows of the loss, each [aggregate state, point, kind]."""

    TRACED = ("temporary", "probes", "slopes", "edges", "weights", "plain", "exact", "spans", "by_shock")

    def __init__(self, temporary: TemporaryEquilibrium, options: Training, linear: LinearGuess | None = None) -> None:
        self.temporary, self.options, self.linear = temporary, options, linear
        self.probes, self.slopes = temporary.primitives.known_slopes() if options.shape_weight else ([], [])
        #: The factors on the rows of the residual, of the slopes and of the edges.
        self.weights = np.sqrt([options.residual_weight, options.shape_weight, options.boundary_weight])
        self.plain, self.exact = options.loss == "plain", options.derivatives == "tapes"
        baseline = temporary.baseline
        self.by_shock = Emphasis(temporary)
        #: With two accounts, the range of each control. Marginal values of known sign make their ratio a price.
        self.spans = None
        if not self.plain and len(baseline.structure.controlled) > 1 and all(temporary.trial.signs[:2]):
            low, high = baseline.primitives.ranges
            control = baseline.control[np.all((baseline.grid.x >= low) & (baseline.grid.x <= high), -1)]
            self.spans = np.maximum(np.ptp(control, axis=0), np.abs(control).mean(0)) + 1e-300
        #: The edges with a boundary condition: axis, position, inward direction and kind.
        self.edges = [
            (d, edge, inward, kind)
            for d, state in enumerate(baseline.primitives.states)
            for edge, inward, kind in ((state.low, 1, state.lower), (state.high, -1, state.upper))
            if kind != "open" and options.boundary_weight
        ]

    @cached_property
    def _resting(self) -> np.ndarray:
        """The stationary unknowns [node, unknown] as the network learns them."""
        return as_levels(self.temporary.baseline.unknowns, self.temporary.trial.signs)

    def _guessed(self, batch: Batch, nodes: np.ndarray) -> np.ndarray:
        """Return them at the nodes [aggregate state, point, corner] around a batch's agents."""
        return self._resting[nodes]

    def complete(self, batch: Batch, rng: np.random.Generator, fitting: bool = True) -> tuple[Batch, np.ndarray]:
        """Return a batch with a few agents on the edges that have a penalty, and the guess at its points."""
        trial = self.temporary.trial
        assert isinstance(trial, TrialFunction)
        baseline, x, signs = self.temporary.baseline, batch.x, np.array(trial.signs)
        for d, edge, inward, _ in self.edges:
            x[rng.random(x.shape[:2]) < ON_EDGE, d] = edge + inward * 1e-9
        for boundary in trial.boundaries:
            boundary.keep_off(baseline, x)
        if self.options.guess is not None:
            guess = np.asarray(self.options.guess(*np.moveaxis(x, -1, 0)), dtype=float)
            return batch, guess.reshape(*guess.shape[:2], -1) + np.zeros((*x.shape[:2], baseline.unknowns.shape[1]))
        nodes, weights = baseline.grid.corners(x, batch.indicator.argmax(-1))
        levels = self._guessed(batch, nodes)
        if self.linear is not None and fitting:
            inputs = self.linear.inputs(batch.exogenous[:, 0], batch.population)
            levels = levels + np.einsum("bi,ibpck->bpck", inputs, self.linear.unknowns[:, nodes])
        guess = np.einsum("bpc,bpck->bpk", weights, levels)
        return batch, np.where(signs, signs * np.exp(signs * guess), guess)

    def stencil(
        self, batch: Batch, policy: Policy | None = None, pace: Pace = TRUE_PACE, explicit: bool = False
    ) -> Stencil:
        """Return the aggregate side of the equation, which no gradient passes through."""
        stencil = build_stencil(motion_of(self.temporary)(self.temporary, batch, self.probes, policy, pace, explicit))
        return tf.nest.map_structure(lambda part: part if part is None else tf.stop_gradient(part), stencil)

    def misfit(self, stencil: Stencil, terms: Residual, guess: tf.Tensor) -> tf.Tensor:
        """Return the rows of the gap to the guess. It is relative: in levels, small marginal values would collapse."""
        relative = self.temporary.trial.relative
        return self.weights[0] * (relative(guess)[0] - relative(terms.smooth)[0])

    def emphasis(self, stencil: Stencil) -> tf.Tensor | float:
        """Return the weight of each aggregate state's rows.

        Variables that conditions define are read as responses to small shocks, so errors count relative to the shock.
        """
        if MovingPrices.held(stencil) is None or self.plain:
            return 1.0
        return self.by_shock(stencil.agent.exogenous)

    def exposure(self, stencil: Stencil) -> tf.Tensor | float:
        """Return the weight of each agent's rows.

        The layer at a limit is approximate where another state diffuses along it, or prices have a kink, and no network
        can fit the rows beside it. They count for the time that agents spend so near, which falls with the root of the
        distance. At full weight they would bend the aggregate variables.
        """
        kinked, limits = self.temporary.variables.kinked, self.temporary.trial.limits
        reaches = [BESIDE_KINKS if kinked else BESIDE_DIFFUSION * limit.approximate for limit in limits]
        return self._crowding(stencil.agent.x, reaches) ** -0.5

    def _crowding(self, x: tf.Tensor, reaches: list[float]) -> tf.Tensor | float:
        """Return one, plus each limit's reach in its own lengths over the distance from it."""
        total = 1.0
        for limit, reach in zip(self.temporary.trial.limits, reaches):
            if reach:
                total += reach * limit.offset / (tf.abs(x[..., limit.axis, None] - limit.edge) + 1e-12)
        return total

    def scaled(self, stencil: Stencil, terms: Residual) -> tf.Tensor:
        """Return the rows of the residual."""
        size = 1.0 if self.plain else self.temporary.trial.relative(terms.unknowns)[1] * terms.stiffness
        return self.traded(stencil, terms, self._row_weights(stencil) * terms.residual / size)

    def traded(self, stencil: Stencil, terms: Residual, rows: tf.Tensor) -> tf.Tensor:
        """Return rows [..., unknown] in which a gap between two marginal values counts as much as it moves controls.

        Transfers between accounts answer to that gap, and for the rich many times more than consumption does to either.
        Beside a limit it is the limit that sets them.
        """
        if self.spans is None:
            return rows
        trial = self.temporary.trial
        slope, curvature, agent = tf.nest.map_structure(tf.stop_gradient, (*terms.choice[1:3], stencil.agent))
        up, down = (
            optimal_control(self.temporary.primitives, slope * np.exp([side, -side]), curvature, agent)
            for side in (SECANT, -SECANT)
        )
        reply = tf.reduce_max(tf.abs(up - down) / self.spans, -1, keepdims=True) / (4 * SECANT)
        apart = np.append(np.multiply(trial.signs[:2], [1, -1]), np.zeros(rows.shape[-1] - 2))
        gap = tf.reduce_sum(rows * apart, -1, keepdims=True) / 2
        squared = 2 * (TRADE_WEIGHT * reply) ** 2 / self._crowding(agent.x, [BESIDE_TRADES] * len(trial.limits))
        return rows + (tf.sqrt(1 + squared) - 1) * gap * apart

    def rows(
        self,
        stencil: Stencil,
        guess: tf.Tensor,
        fitting: tf.Tensor,
        *,
        exact: bool = True,
        policy: Policy | None = None,
    ) -> tuple[tf.Tensor, tf.Tensor, Residual]:
        """Return the rows, the levels of the unknowns in the same units, and the equation's terms.

        While `fitting` is true, the gap to the guess stands in for the residual.
        """
        terms = master_equation(self.temporary, stencil, probes=len(self.probes), exact=exact, policy=policy)
        errors = tf.where(fitting, self.misfit(stencil, terms, guess), self.scaled(stencil, terms))
        penalties = self._penalties(stencil, terms, fitting)
        levels = self.traded(stencil, terms, self._row_weights(stencil) * self._levels(stencil, terms))
        return tf.concat([errors, *penalties], -1), tf.pad(levels, [[0, 0], [0, 0], [0, len(penalties)]]), terms

    def _row_weights(self, stencil: Stencil) -> tf.Tensor | float:
        return self.weights[0] * self.emphasis(stencil) * self.exposure(stencil)

    def _levels(self, stencil: Stencil, terms: Residual) -> tf.Tensor:
        return terms.smooth if self.plain else self.temporary.trial.relative(terms.smooth)[0]

    def _penalties(self, stencil: Stencil, terms: Residual, fitting: tf.Tensor) -> list[tf.Tensor]:
        """Return a row for each known slope, and for each edge that has a condition."""
        names = self.temporary.structure.unknowns
        size = 1.0 if self.plain else self.temporary.trial.relative(terms.smooth)[1]
        found = [self.weights[1] * tf.nn.relu(-sign * terms.slopes[s] / size)[..., :1] for s, sign in self.slopes]
        for d, edge, inward, kind in self.edges:
            if kind == "limit":
                violation = tf.nn.relu(-inward * terms.drift[..., d, None])
            elif d in names:
                violation = (terms.unknowns / size)[..., names.index(d), None]
            else:
                violation = (terms.slopes[d] / size)[..., :1]
            on_edge = tf.cast(tf.abs(stencil.agent.x[..., d, None] - edge) < 1e-8, tf.float64)
            found.append(self.weights[2] * on_edge * violation)
        return found

    def centred(self, stencil: Stencil, rows: tf.Tensor) -> tf.Tensor:
        """Return rows [aggregate state, point, kind] less any error that changes no choice."""
        return rows

    def ignored(self, stencil: Stencil, kinds: int) -> tf.Tensor | None:
        """Return the direction of that error, if there is one."""
        return None

    def aggregate_rows(
        self, stencil: Stencil, fitting: tf.Tensor, *, exact: bool = True, policy: Policy | None = None
    ) -> tuple[list[tf.Tensor], list[tf.Tensor], Conditions]:
        """Return rows [aggregate state] for each condition, levels in the same units, and their parts.

        Each weighs as much as all of a state's agents. A price has no level, as it takes no steps in pseudo-time: it
        acts on its market through the agents' implicit step, as pressure does in an incompressible flow.
        The rows are kept apart, so that a tape can tell which of them never read the agents' network.
        """
        if (held := MovingPrices.held(stencil)) is None:
            nothing = stencil.agent.exogenous[:, 0, :0]
            return [], [], Conditions(nothing, nothing, nothing)
        variables, base = self.temporary.variables, stencil.curves.base
        curves = stencil.curves.part(slice(stencil.agent.x.shape[-1] + len(self.probes), None))
        rates, switches = Switches.held(stencil)
        solved, drifts = expected_drifts(self.temporary, curves, rates, switches, exact)
        weight = self.weights[0] * self.emphasis(stencil) * stencil.agent.x.shape[1] ** 0.5 / variables.sizes
        residuals = aggregate_equations(self.temporary, held.markets, base, solved, drifts, policy)
        misfits = variables.spreads * variables.correction(base.exogenous, base.code)
        levels = weight * solved[..., : variables.count] * np.array(variables.forward, float)
        weights, misfits, levels = (
            tf.unstack(tf.broadcast_to(part, misfits.shape)[:, 0], axis=-1) for part in (weight, misfits, levels)
        )
        rows = [w * tf.where(fitting, m, r[:, 0, 0]) for w, m, r in zip(weights, misfits, residuals)]
        residual = tf.concat(residuals, -1)
        return rows, levels, Conditions(residual[:, 0], (weight * residual)[:, 0], drifts[:, 0, : variables.count])
