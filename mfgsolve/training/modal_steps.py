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

#: The Euler errors that the coefficients could remove count for this share, beside the errors that they make.
EULER = 0.3
#: Residuals count as if they faded at this share of the agents' speed. Conditions magnify lasting ones: with those, at
#: the second share.
FADING = (0.6, 0.1)
#: The factor on the stationary state's rows, in the same two cases.
AT_REST = (1.0, 3.0)


class Weighted(NamedTuple):
    """The equations, and the matrices [aggregate state, row, entry] that turn their residuals into errors."""

    equations: Linearised
    errors: tf.Tensor


class ModalSteps(Steps):
    """A row is the error that the residuals would make in a variable or a coefficient, once markets have answered it.

    It is relative, and times the agents' speed, as the rows of points are.
    """

    TRACED = ("temporary", "equation", "emphasis", "exact", "importance", "euler", "fading")
    # A step can fit the few states of a batch far better than any others.
    caution = 0.003

    def __init__(self, temporary: TemporaryEquilibrium, options: Training, basis: Basis) -> None:
        assert isinstance(temporary.trial, ModalFunction)
        self.temporary, self.options, self.basis = temporary, options, basis
        self.equation = ModalEquation(temporary, AgentRows(temporary.trial, basis.scheme))
        self.emphasis = Emphasis(temporary)
        self.exact, self.count = options.derivatives == "tapes", temporary.trial.modes.sizes.shape[0]
        basis.begin(temporary.trial)
        self.equation.agents.follow_modes()
        relative = temporary.trial.modes.sizes.numpy()[0] / temporary.variables.spreads
        importance = np.append(relative, np.ones(self.count))
        self.importance = (options.residual_weight * len(importance)) ** 0.5 * temporary.baseline.speed * importance
        self.fading = FADING[temporary.variables.count > 0] * temporary.baseline.speed
        self.euler = EULER * (options.residual_weight * len(importance)) ** 0.5

    @property
    def fixed(self) -> list[keras.Model]:
        return [*self.temporary.fixed, self.equation.agents.tables]

    def complete(self, batch: Batch, rng: np.random.Generator, fitting: bool = True) -> tuple[Batch, np.ndarray]:
        batch = at_rest_first(batch, self.temporary.representation)
        return batch, np.zeros(self.guess_shape(batch))

    def guess_shape(self, batch: Batch) -> tuple[int, ...]:
        return len(batch.x), len(self.importance), 1

    def _weighted(self, batch: Batch, pace: Pace) -> Weighted:
        at, count = self.equation.linearised(batch, pace), self.temporary.variables.count
        # The first state is the stationary one. Beyond a kink in prices, this matrix may be singular.
        resting = self.fading * at.mass[0] - at.jacobian[0]
        # NaN must reach the loss, which ends training with advice. The inverse would raise on it.
        resting = tf.where(tf.reduce_all(tf.math.is_finite(resting)), resting, np.eye(resting.shape[0]))
        lasting = self.importance[:, None] * tf.linalg.inv(resting)
        euler = tf.pad(self.euler**2 * at.gram, [[0, 0], [count, 0], [count, 0]])
        errors = tf.linalg.cholesky(tf.matmul(lasting, lasting, transpose_a=True) + euler)
        weights = np.where(np.arange(errors.shape[0]) == 0, AT_REST[count > 0], 1.0)[:, None, None]
        errors = weights * self.emphasis(batch.exogenous) * tf.linalg.matrix_transpose(errors)
        return tf.nest.map_structure(tf.stop_gradient, Weighted(at, errors))

    def stencil(self, weights: Weights, batch: Batch, pace: Pace = TRUE_PACE) -> Weighted:
        with self._using(weights):
            return self._weighted(batch, pace)

    def _rows(self, stencil: Weighted, guess: tf.Tensor, fitting: tf.Tensor) -> Rows:
        at, errors = stencil
        if self.exact:
            solved, drifts = self.equation.expected_drifts(at)
        else:
            solved, drifts = (part[:, 0] for part in self.equation.differenced(at))
        residuals = at.own + tf.linalg.matvec(at.jacobian, solved - at.present) + tf.linalg.matvec(at.mass, drifts)
        rows, levels = (tf.linalg.matvec(errors, part) for part in (residuals, tf.linalg.matvec(at.mass, solved)))
        return Rows(tf.reshape(rows, [-1]), tf.reshape(levels, [-1]), tf.reduce_mean(rows**2), rows**2, drifts)

    def jacobian(
        self, weights: Weights, stencil: Weighted, guess: tf.Tensor, fitting: tf.Tensor, inverse_step: tf.Tensor
    ) -> Jacobian:
        at, errors = stencil

        def rows() -> list[tf.Tensor]:
            solved, drifts = self.equation.differenced(at)
            return [tf.reshape(tf.reduce_sum(now * solved + later * drifts, -1), [-1])]

        with self._using(weights):
            later = tf.matmul(errors, at.mass)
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
        for batch in batches:
            (at, _), rows = graphs.at(batch)
            own = (part[:, -self.count :] for part in (at.present, rows.terms))
            found.append(
                (*own, at.exposure, batch.exogenous[:, 0], at.prices[:, 0], self.emphasis(batch.exogenous)[:, 0])
            )
        coefficients, drifts, exposure, exogenous, prices, weights = map(np.concatenate, zip(*found))
        modes = trial.modes.values.numpy()
        flows = drifts @ modes + (exposure if exposure.size else 0)
        moves = self.basis.improved(coefficients @ modes, flows, exogenous, prices)
        moves *= weights / np.sqrt(np.mean(weights**2))
        moves = moves[np.isfinite(moves).all(-1)]
        if moves.size:
            self.basis.renew(trial, moves)
            self.equation.agents.follow_modes()
        return bool(moves.size)
