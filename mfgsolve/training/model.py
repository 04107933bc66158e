"""The Keras model whose training step is a step on the master equation."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from mfgsolve.samplers.base import Sampler
from mfgsolve.training.frame import Batch, Frame
from mfgsolve.training.gauss_newton import GaussNewton, total
from mfgsolve.training.jacobian import jacobian, using
from mfgsolve.training.objective import Objective
from mfgsolve.training.policy_network import PolicyNetwork

Weights = Sequence[tf.Tensor]
#: The tolerance below which the residual's derivatives come from tapes. Differences compile sooner, in less memory.
EXACT_BELOW = 1e-4


def xla(function: Callable[..., Any]) -> Any:
    """Compile a function with XLA."""
    return tf.function(function, jit_compile=True, autograph=False)


class Schedule:
    """Which points each replica draws at each step. They depend on the seed, the step and the replica alone."""

    def __init__(self, objective: Objective, sampler: Sampler, seed: int, replicas: int) -> None:
        options: Any = objective.options
        self.objective, self.sampler, self.seed = objective, sampler, seed
        self.shape = (-(-options.states // replicas), options.points)
        self.steps, self.pretrain_steps = options.steps, options.pretrain_steps
        self.shapes = [part.shape for part in self.arrays(0, 0)]

    def arrays(self, step: int, replica: int) -> list[np.ndarray]:
        """Return the parts of a batch, and the guess at its points."""
        rng = np.random.default_rng([self.seed, int(step), int(replica)])
        batch, guess = self.objective.complete(self.sampler.draw(rng, self.shape, min(step / self.steps, 1)), rng)
        return [*batch, guess]

    def tensors(self, step: tf.Tensor) -> list[tf.Tensor]:
        """Return the same inside a graph."""
        replica = tf.distribute.get_replica_context().replica_id_in_sync_group
        parts = tf.numpy_function(self.arrays, [step, replica], [tf.float64] * len(self.shapes))
        return [tf.ensure_shape(part, shape) for part, shape in zip(parts, self.shapes)]


class MasterEquation(keras.Model):
    """Trains a field under `fit`. Each replica draws its own points, so the data that `fit` passes in may be anything.

    The heavy parts are pure functions of the weights, compiled with XLA. Under a strategy, reductions over replicas
    and updates of variables stay outside them, as `tf.distribute` requires.
    """

    def __init__(self, schedule: Schedule, policy: PolicyNetwork | None = None) -> None:
        super().__init__(dtype="float64")
        self.schedule, self.objective, self.policy = schedule, schedule.objective, policy
        self.network = self.objective.market.field.network
        self.policy_network = policy and policy.network
        self.rho, self.speed = self.objective.market.primitives.economy.rho, self.objective.market.baseline.speed
        self._frame, self._rows, self._jacobian = (
            xla(self._frame_graph),
            xla(self._rows_graph),
            xla(self._jacobian_graph),
        )
        self._gradient, self._follow = xla(self._gradient_graph), xla(self._follow_graph)
        self.built = True

    @property
    def metrics(self) -> list[Any]:
        """There are none, so callbacks see the loss of the latest step."""
        return []

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        return self.network(inputs)

    def _weights(self) -> tuple[list[tf.Tensor], list[tf.Tensor]]:
        """Return the values of the main network's weights, and of the policy network's."""
        extra = self.policy_network.trainable_variables if self.policy_network else []
        return [tf.identity(v.value) for v in self.network.trainable_variables], [tf.identity(v.value) for v in extra]

    @contextlib.contextmanager
    def _using(self, weights: Weights, extra: Weights) -> Iterator[None]:
        variables = self.network.trainable_variables + (
            self.policy_network.trainable_variables if self.policy_network else []
        )
        with using(variables, [*weights, *extra]):
            yield

    def _frame_graph(self, weights: Weights, extra: Weights, batch: Batch) -> Frame:
        with self._using(weights, extra):
            return self.objective.frame(batch, self.policy)

    def _rows_graph(
        self, weights: Weights, extra: Weights, frame: Frame, guess: Any, fitting: Any
    ) -> tuple[Any, Any, Any]:
        exact = self.objective.options.tolerance < EXACT_BELOW
        with self._using(weights, extra):
            rows, levels, terms = self.objective.rows(frame, guess, fitting, exact=exact, policy=self.policy)
        return rows, levels, terms.choice.control

    def _jacobian_graph(
        self, weights: Weights, extra: Weights, frame: Frame, guess: Any, fitting: Any, inverse_step: Any
    ) -> Any:
        def implicit_rows() -> tf.Tensor:
            rows, levels, _ = self.objective.rows(frame, guess, fitting, exact=False, policy=self.policy)
            return tf.reshape(rows - inverse_step * levels, [-1, rows.shape[-1]])

        with self._using(weights, extra):
            return jacobian(self.network, weights, implicit_rows)

    def _gradient_graph(
        self, weights: Weights, extra: Weights, batch: Batch, guess: Any, fitting: bool, hold: Any
    ) -> Any:
        frame = self._frame_graph(weights, extra, batch)
        with tf.GradientTape(watch_accessed_variables=False) as tape, self._using(weights, extra):
            tape.watch(list(weights))
            if fitting:
                rows, best = self.objective.fit(frame, guess)
                loss = _mean_square(rows)
            else:
                rows, _, terms = self.objective.rows(frame, guess, False, exact=False, policy=self.policy)
                loss, best = _mean_square(rows), terms.choice.control
                if self.objective.options.handover_steps:
                    loss += hold * _mean_square(self.objective.misfit(terms.unknowns, guess))
        gradients = tape.gradient(loss, list(weights), unconnected_gradients="zero")
        return loss, gradients, (frame.site, frame.curves.base.code, best)

    def _follow_graph(self, weights: Weights, extra: Weights, lesson: Any) -> Any:
        assert self.policy is not None
        with tf.GradientTape(watch_accessed_variables=False) as tape, self._using(weights, extra):
            tape.watch(list(extra))
            loss = self.policy.loss(*lesson)
        return tape.gradient(loss, list(extra), unconnected_gradients="zero")

    def squared_residuals(self, batch: Batch) -> np.ndarray:
        """Return the loss at each point of a batch."""
        weights, batch = self._weights(), Batch(*map(tf.constant, batch))
        guess = tf.ones(self.schedule.shapes[-1], tf.float64)
        return np.sum(self._rows(*weights, self._frame(*weights, batch), guess, tf.constant(False))[0] ** 2, -1)

    def train_step(self, data: Any) -> dict[str, tf.Tensor]:
        """Take one step, on the points given as the parts of a batch and a guess, or else on fresh ones."""
        step = tf.cast(self.optimizer.iterations, tf.int64)
        *parts, guess = data if isinstance(data, list | tuple) and len(data) == 5 else self.schedule.tensors(step)
        batch, fitting = Batch(*parts), step < self.schedule.pretrain_steps
        if isinstance(self.optimizer, GaussNewton):
            return {"loss": self._update(batch, guess, fitting, step)}
        # Adam's steps are short, so on one device the update is compiled with them, and the fit to a guess apart.
        update = self._update if tf.distribute.has_strategy() else xla(self._update)
        fit, solve = (functools.partial(update, batch, guess, stage, step) for stage in (True, False))
        return {"loss": tf.cond(fitting, fit, solve) if self.schedule.pretrain_steps else solve()}

    def _update(self, batch: Batch, guess: Any, fitting: Any, step: tf.Tensor) -> tf.Tensor:
        replicas = tf.distribute.get_replica_context().num_replicas_in_sync
        weights, extra = self._weights()
        if isinstance(self.optimizer, GaussNewton):
            loss, gradients, lesson = self._gauss_newton(weights, extra, batch, guess, fitting)
        else:
            hold = self.objective.hold(step - self.schedule.pretrain_steps)
            loss, gradients, lesson = self._gradient(weights, extra, batch, guess, fitting, hold)
            loss = total(loss) / replicas
        self.optimizer.apply(_guarded(gradients, replicas), self.network.trainable_variables)
        if self.policy is not None:
            self._train_policy(weights, extra, lesson, fitting | (step % self.objective.options.policy_every == 0))
        return loss

    def _gauss_newton(self, weights: Weights, extra: Weights, batch: Batch, guess: Any, fitting: Any) -> Any:
        optimizer, replicas = self.optimizer, tf.distribute.get_replica_context().num_replicas_in_sync
        inverse_step = tf.cast(~fitting, tf.float64) * optimizer.inverse_step(self.rho, self.speed)
        frame, rate = self._frame(weights, extra, batch), tf.cast(optimizer.learning_rate, tf.float64)
        rows, levels, best = self._rows(weights, extra, frame, guess, fitting)
        direction = optimizer.direction(self._jacobian(weights, extra, frame, guess, fitting, inverse_step), rows)
        direction *= optimizer.share()
        changes = [
            tf.reshape(part, w.shape)
            for part, w in zip(tf.split(direction, [w.shape.num_elements() for w in weights]), weights)
        ]
        trial, moved, _ = self._rows(
            [w + rate * change for w, change in zip(weights, changes)], extra, frame, guess, fitting
        )
        before, after = tf.unstack(
            total(tf.stack([_mean_square(rows), _mean_square(trial - inverse_step * (moved - levels))])) / replicas
        )
        taken = tf.cast(optimizer.judge(before, after, fitting), tf.float64)
        return before, [-taken * change for change in changes], (frame.site, frame.curves.base.code, best)

    def _train_policy(self, weights: Weights, extra: Weights, lesson: Any, due: tf.Tensor) -> None:
        """Update the policy network when its turn is due. In between, its optimiser runs at a rate of zero."""
        assert self.policy is not None
        replicas, optimizer = tf.distribute.get_replica_context().num_replicas_in_sync, self.policy.optimizer
        # The follower must outpace the main network, of which one Gauss-Newton step is worth many of Adam's.
        newton = isinstance(self.optimizer, GaussNewton)
        rate = 1e-2 * self.optimizer.share() if newton else 3 * tf.convert_to_tensor(self.optimizer.learning_rate)
        for _ in range(20 if newton else 1):
            optimizer.learning_rate.assign(tf.cast(rate, tf.float32) * tf.cast(due, tf.float32))
            optimizer.apply(
                _guarded(self._follow(weights, extra, lesson), replicas), self.policy.network.trainable_variables
            )
            extra = self._weights()[1]


def _mean_square(rows: tf.Tensor) -> tf.Tensor:
    return tf.reduce_mean(tf.reduce_sum(tf.square(rows), -1))


def _guarded(gradients: Sequence[tf.Tensor], replicas: int) -> list[tf.Tensor]:
    """Return gradients whose sum over replicas is their mean, with no NaN that could reach the weights."""
    return [tf.where(tf.math.is_finite(g), g / replicas, tf.zeros_like(g)) for g in gradients]
