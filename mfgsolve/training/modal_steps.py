"""The steps of training with the value in modes. Each aggregate state has one row for each variable and each mode."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import keras
import numpy as np
import tensorflow as tf

from mfgsolve.master_equation.modal import Linearised, ModalEquation
from mfgsolve.master_equation.stencil import TRUE_PACE, Batch, Pace, at_rest_first
from mfgsolve.master_equation.temporary_equilibrium import TemporaryEquilibrium
from mfgsolve.modes.basis import Basis
from mfgsolve.modes.function import ModalFunction
from mfgsolve.modes.rows import AgentRows
from mfgsolve.support import validation as check
from mfgsolve.training.gauss_newton import FIRST_DAMPING, GaussNewton
from mfgsolve.training.jacobian import Jacobian, factors
from mfgsolve.training.objective import Emphasis
from mfgsolve.training.options import Training
from mfgsolve.training.steps import OTHER_SHAPE, CompiledSteps, Rows, Steps, Weights

#: The linear solution is as near as so many steps in pseudo-time would come.
HEAD_START = 6.0
#: A distribution moves quickly if its code drifts at so many times the agents' speed.
HASTY = 2.0


class Weighted(NamedTuple):
    """The equations, and the matrices [aggregate state, row, entry] that turn their residuals into errors."""

    equations: Linearised
    errors: tf.Tensor


class ModalSteps(Steps):
    """A row is the error that the residuals would make in a variable or a coefficient, once markets have answered it.

    It is relative, and times the agents' speed, as the rows of points are.
    """

    TRACED = ("temporary", "equation", "emphasis", "exact", "importance", "lag")
    # A step can fit the few states of a batch far better than any others.
    caution = 0.01
    # The rows leave out all errors that the modes cannot hold.
    shows_errors = False

    def __init__(self, temporary: TemporaryEquilibrium, options: Training, basis: Basis) -> None:
        assert isinstance(temporary.trial, ModalFunction)
        self.temporary, self.options, self.basis, self.lag = temporary, options, basis, basis.scheme.lag
        self.equation, self.emphasis = ModalEquation(temporary, AgentRows(temporary.trial, basis)), Emphasis(temporary)
        self.exact, self.count = options.derivatives == "tapes", temporary.trial.modes.sizes.shape[0]
        basis.begin(temporary.trial)
        self.equation.agents.follow_modes()
        relative = temporary.trial.modes.sizes.numpy()[0] / temporary.variables.spreads
        importance = np.append(relative, np.ones(self.count))
        self.importance = (options.residual_weight * len(importance)) ** 0.5 * temporary.baseline.speed * importance

    @property
    def fixed(self) -> list[keras.Model]:
        return [*self.temporary.fixed, self.equation.agents.tests]

    def complete(self, batch: Batch, rng: np.random.Generator, fitting: bool = True) -> tuple[Batch, np.ndarray]:
        batch = at_rest_first(batch, self.temporary.representation)
        return batch, np.zeros(self.guess_shape(batch))

    def guess_shape(self, batch: Batch) -> tuple[int, ...]:
        return len(batch.x), len(self.importance), 1

    def _weighted(self, batch: Batch, pace: Pace) -> Weighted:
        at = self.equation.linearised(batch, pace)
        # The first state is the stationary one. Beyond a kink in prices, this matrix may be singular.
        errors = self.importance[:, None] * tf.linalg.inv(self.lag * self.equation.mass() - at.jacobian[0])
        weights = self.emphasis(batch.exogenous) * self._stay(at)
        return tf.nest.map_structure(tf.stop_gradient, Weighted(at, weights * errors))

    def _stay(self, at: Linearised) -> tf.Tensor:
        """Return less than one for a distribution that moves on quickly, as its errors have little time to act."""
        drift = tf.reduce_sum(at.curves.second.code[..., : self.temporary.representation.size], 0)
        haste = drift / (HASTY * self.temporary.baseline.speed)
        return tf.math.rsqrt(1 + tf.reduce_sum(haste**2, -1, keepdims=True))

    def stencil(self, weights: Weights, batch: Batch, pace: Pace = TRUE_PACE) -> Weighted:
        with self._using(weights):
            return self._weighted(batch, pace)

    def _rows(self, stencil: Weighted, guess: tf.Tensor, fitting: tf.Tensor) -> Rows:
        (at, errors), mass = stencil, self.equation.mass()
        if self.exact:
            solved, drifts = self.equation.expected_drifts(at)
        else:
            solved, drifts = (part[:, 0] for part in self.equation.differenced(at))
        residuals = at.own + tf.linalg.matvec(at.jacobian, solved - at.present) + tf.linalg.matvec(mass, drifts)
        rows, levels = (tf.linalg.matvec(errors, part) for part in (residuals, tf.linalg.matvec(mass, solved)))
        return Rows(tf.reshape(rows, [-1]), tf.reshape(levels, [-1]), tf.reduce_mean(rows**2), rows**2, drifts)

    def jacobian(
        self, weights: Weights, stencil: Weighted, guess: tf.Tensor, fitting: tf.Tensor, inverse_step: tf.Tensor
    ) -> Jacobian:
        at, errors = stencil

        def rows() -> list[tf.Tensor]:
            solved, drifts = self.equation.differenced(at)
            return [tf.reshape(tf.reduce_sum(now * solved + later * drifts, -1), [-1])]

        with self._using(weights):
            later = tf.matmul(errors, self.equation.mass())
            now = tf.matmul(errors, at.jacobian) - inverse_step * later
            return Jacobian(factors(self.temporary.networks, weights.main, rows), [])

    def gradient(
        self, weights: Weights, batch: Batch, guess: tf.Tensor, fitting: bool, hold: tf.Tensor
    ) -> tuple[tf.Tensor, list[tf.Tensor], None]:
        stencil = self.stencil(weights, batch)
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(list(weights.main))
            loss = self.rows(weights, stencil, guess, tf.constant(False)).loss
        return loss, tape.gradient(loss, list(weights.main), unconnected_gradients="zero"), None

    def begin(self, optimizer: keras.optimizers.Optimizer) -> None:
        if isinstance(optimizer, GaussNewton):
            optimizer.age.assign(HEAD_START)
            optimizer.damping.assign(FIRST_DAMPING * self.equation.trial.modes.sizes.numpy()[0] ** 2)

    def inherit(self, start: TemporaryEquilibrium) -> None:
        ours, theirs = self.equation.trial, start.trial
        if not isinstance(theirs, ModalFunction) or theirs.rest.shape[1:] != ours.rest.shape[1:]:
            raise check.refusal("start", theirs.network.form, OTHER_SHAPE)
        self._copy(start.networks + start.variables.fixed, self.temporary.networks + self.temporary.variables.fixed)
        self.basis.inherit(ours, theirs)

    def refit(self, graphs: CompiledSteps, batches: Iterable[Batch]) -> bool:
        """Change to the modes that best hold the present solution, less its errors at some fresh states."""
        trial, found = self.equation.trial, []
        modes = trial.modes.values.numpy()
        for batch in batches:
            (at, _), rows = graphs.at(batch)
            coefficients, drifts = (part.numpy()[:, -self.count :] for part in (at.present, rows.terms))
            errors = self.basis.errors(at.residual.numpy() + drifts @ modes)
            weights = np.reshape(self.emphasis(batch.exogenous), (-1, 1))
            found.append((coefficients @ modes + errors) * weights / np.sqrt(np.mean(weights**2)))
        moves = np.concatenate(found)
        moves = moves[np.isfinite(moves).all(-1)]
        if moves.size:
            self.basis.renew(trial, moves)
            self.equation.agents.follow_modes()
        return bool(moves.size)
