"""The Keras model whose training step is a step on the master equation."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import keras
import numpy as np
import tensorflow as tf

from mfgsolve.master_equation.simulator import Simulator
from mfgsolve.master_equation.stencil import Batch, Pace, at_rest_first
from mfgsolve.samplers.base import Sampler
from mfgsolve.samplers.stops import after_stops
from mfgsolve.training.gauss_newton import GaussNewton, total
from mfgsolve.training.plan import Plan
from mfgsolve.training.steps import CompiledSteps, PolicyTarget, Steps, Weights

#: The policy network must outpace the main one, of which one Gauss-Newton step is worth so many of Adam's.
FOLLOWER_STEPS = 20
#: Draws that start at a share of their range fill it over this share of the first round.
WIDENING = 0.12


class Schedule:
    """Which points each replica draws at each step. They depend on the seed, the step and the replica alone."""

    def __init__(
        self, steps: Steps, sampler: Sampler, simulator: Simulator, seed: int, replicas: int, plan: Plan
    ) -> None:
        self.pure, self.options, self.sampler, self.simulator = steps, steps.options, sampler, simulator
        self.seed, self.replicas, self.plan = seed, replicas, plan
        self.enter(0)

    def shape_in(self, number: int) -> tuple[int, int]:
        """Return the aggregate states in a round's batches, and the agents in each."""
        return math.ceil(self.plan.states / self.replicas), self.plan.points_in(number)

    def progress(self, step: int) -> float:
        """Return the share of the first round that a step has passed."""
        return min(step / self.plan.first, 1)

    def enter(self, number: int) -> None:
        """Begin a round."""
        self.shape = self.shape_in(number)

    def _nearer(self, batch: Batch, share: float) -> Batch:
        """Return a batch whose aggregate states go only a share of their way from rest."""
        baseline = self.simulator.baseline
        exogenous, population = baseline.centre, baseline.mass[:, None]
        return batch._replace(
            exogenous=exogenous + share * (batch.exogenous - exogenous),
            population=population + share * (batch.population - population),
        )

    def arrays(self, step: int, replica: int) -> list[np.ndarray]:
        """Return the parts of a batch, and the guess at its points."""
        step, plan = int(step), self.plan
        rng = np.random.default_rng([self.seed, step, int(replica)])
        batch = self.sampler.draw(rng, self.shape, self.progress(step))
        if plan.narrowest < 1 and plan.pretrain_steps:
            widened = min(max(step - plan.pretrain_steps, 0) / (WIDENING * plan.first), 1)
            batch = self._nearer(batch, plan.narrowest ** (1 - widened))
        if plan.steadied:
            batch = at_rest_first(batch, self.simulator.representation)
        # An untrained network's stops may carry every distribution far from where the guess holds. The rest of the fit
        # is on settled ones, as training will be.
        batch = batch if 3 * step < plan.pretrain_steps else after_stops(batch, self.simulator, rng)
        fitting = step < plan.pretrain_steps + self.options.handover_steps
        batch, guess = self.pure.complete(batch, rng, fitting)
        return [*batch, guess]

    def prepare(self, step: int, replicas: Sequence[int]) -> None:
        """Draw the points of the coming step.

        Drawing may run graphs. Inside the step's own, they would wait forever for the threads that it holds.
        """
        self.ready = {replica: self.arrays(step, replica) for replica in replicas}

    def _fetch(self, replica: int) -> list[np.ndarray]:
        return self.ready[int(replica)]

    def tensors(self) -> list[tf.Tensor]:
        """Return what was prepared for the current replica."""
        replica = tf.distribute.get_replica_context().replica_id_in_sync_group
        if tf.executing_eagerly():
            return [tf.constant(part, tf.float64) for part in self._fetch(replica)]
        shapes = [part.shape for part in self._fetch(min(self.ready))]
        parts = tf.numpy_function(self._fetch, [replica], [tf.float64] * len(shapes))
        return [tf.ensure_shape(part, shape) for part, shape in zip(parts, shapes)]


class MasterEquation(keras.Model):
    """Trains the networks under `fit`.

    Each replica has its own points from the schedule, so the data that `fit` passes may be anything.

    The heavy parts are pure functions of the weights, traced into graphs. Under a strategy, reductions over replicas
    and updates of variables stay outside them, as `tf.distribute` requires. The metric "loss" is always that of the
    equations, also while the networks are fitted to a guess.
    """

    def __init__(self, schedule: Schedule) -> None:
        super().__init__(dtype="float64")
        temporary, policy = schedule.pure.temporary, schedule.pure.policy
        self.schedule, self.policy, self.graphs = schedule, policy, CompiledSteps(schedule.pure)
        self.network, self.variables_network = temporary.trial.network, temporary.variables.network
        self.polynomial = temporary.trial.polynomial
        self.policy_network, self.locator = policy and policy.network, temporary.variables.locator
        self.fitted = [part for part in schedule.pure.fixed if part is not self.locator]
        self.rho, self.speed = temporary.primitives.rho, temporary.baseline.speed
        self.built = True

    @property
    def metrics(self) -> list[keras.metrics.Metric]:
        """There are none, so callbacks see the loss of the latest step."""
        return []

    @property
    def steps_taken(self) -> tf.Tensor:
        """The number of batches so far. An optimiser that accumulates gradients counts only its updates."""
        return tf.cast(self.optimizer._iterations, tf.int64)

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        return self.network(inputs)

    def squared_residuals(self, batch: Batch) -> np.ndarray:
        """Return the loss at each point of a batch."""
        return self.graphs.at(batch)[1].by_point.numpy()

    def train_step(self, data: object) -> dict[str, tf.Tensor]:
        """Take one step, on the points given as the parts of a batch and a guess, or else on fresh ones."""
        step = self.steps_taken
        *parts, guess = data if isinstance(data, list | tuple) and len(data) == 5 else self.schedule.tensors()
        batch, fitting = Batch(*parts), step < self.schedule.plan.pretrain_steps
        if isinstance(self.optimizer, GaussNewton):
            return {"loss": self._update(batch, guess, fitting, step)}
        # Adam's steps are short, so on one device the update is compiled with them, and the fit to a guess apart.
        update = (
            self._update
            if tf.distribute.has_strategy()
            else tf.function(self._update, jit_compile=True, autograph=False)
        )
        fit, solve = (functools.partial(update, batch, guess, stage, step) for stage in (True, False))
        return {"loss": tf.cond(fitting, fit, solve) if self.schedule.plan.pretrain_steps else solve()}

    def _update(self, batch: Batch, guess: tf.Tensor, fitting: tf.Tensor | bool, step: tf.Tensor) -> tf.Tensor:
        replicas, weights = tf.distribute.get_replica_context().num_replicas_in_sync, self.graphs.weights()
        if isinstance(self.optimizer, GaussNewton):
            loss, gradients, target = self._gauss_newton(weights, batch, guess, fitting)
        else:
            hold = handover(step - self.schedule.plan.pretrain_steps, self.schedule.options.handover_steps)
            loss, gradients, target = self.graphs.gradient(weights, batch, guess, fitting, hold)
            gradients = _guarded(gradients, replicas)
        self.optimizer.apply(gradients, self.graphs.pure.variables()[0])
        if self.policy is not None and target is not None:
            self._train_policy(weights, target, fitting | (step % self.schedule.options.policy_every == 0))
        return total(loss) / replicas

    def _gauss_newton(
        self, weights: Weights, batch: Batch, guess: tf.Tensor, fitting: tf.Tensor
    ) -> tuple[tf.Tensor, list[tf.Tensor], PolicyTarget | None]:
        optimizer, replicas = self.optimizer, tf.distribute.get_replica_context().num_replicas_in_sync
        plan = self.schedule.plan
        inverse_step = (1 - tf.cast(fitting, tf.float64)) * optimizer.inverse_step(self.rho, self.speed)
        steadied = tf.maximum(optimizer.steadying(), plan.least_steadied) * float(plan.steadied)
        pace = Pace(tf.constant(1.0, tf.float64), steadied)
        stencil, rate = self.graphs.stencil(weights, batch, pace), tf.cast(optimizer.learning_rate, tf.float64)
        now, jacobian = self.graphs.linearised(weights, stencil, guess, fitting, inverse_step)
        direction = optimizer.share() * optimizer.direction(jacobian, now.rows, guess.shape[0])

        def loss(rows: tf.Tensor) -> tf.Tensor:
            return total(tf.reduce_sum(rows**2)) / (replicas * guess.shape[0] * guess.shape[1])

        def loss_after(share: float) -> tf.Tensor:
            moved = list(map(tf.add, weights.main, _shaped(share * rate * direction, weights.main)))
            trial = self.graphs.rows(weights._replace(main=moved), stencil, guess, fitting)
            return loss(trial.rows - inverse_step * (trial.levels - now.levels))

        before, after = loss(now.rows), loss_after(1.0)
        doubted = plan.backtracks and not (tf.executing_eagerly() and after < before)
        share = optimizer.judge(before, after, loss_after(0.5) if doubted else after, fitting, self.graphs.pure.caution)
        (taken,) = _guarded([-share * direction], replicas)
        target = (
            PolicyTarget(stencil.agent, stencil.curves.base.code, now.terms.choice.control) if self.policy else None
        )
        return now.loss, _shaped(taken, weights.main), target

    def _train_policy(self, weights: Weights, target: PolicyTarget, due: tf.Tensor) -> None:
        """Update the policy network when its turn is due. In between, its optimiser runs at a rate of zero."""
        assert self.policy is not None
        replicas, optimizer = tf.distribute.get_replica_context().num_replicas_in_sync, self.policy.optimizer
        newton = isinstance(self.optimizer, GaussNewton)
        rate = 1e-2 * self.optimizer.share() if newton else 3 * tf.convert_to_tensor(self.optimizer.learning_rate)
        for _ in range(FOLLOWER_STEPS if newton else 1):
            optimizer.learning_rate.assign(tf.cast(rate, tf.float32) * tf.cast(due, tf.float32))
            optimizer.apply(
                _guarded(self.graphs.follow(weights, target), replicas), self.policy.network.trainable_variables
            )
            weights = weights._replace(policy=self.graphs.weights().policy)


def handover(step: tf.Tensor, steps: int) -> tf.Tensor:
    """Return the weight of the guess, which fades over so many `steps`, at a step after pre-training."""
    return tf.cast(step < steps, tf.float64) * tf.exp(np.log(1e-4) * tf.cast(step, tf.float64) / max(steps, 1))


def _shaped(flat: tf.Tensor, like: Sequence[tf.Tensor]) -> list[tf.Tensor]:
    parts = tf.split(flat, [each.shape.num_elements() for each in like])
    return [tf.reshape(part, each.shape) for part, each in zip(parts, like)]


def _guarded(gradients: Sequence[tf.Tensor], replicas: int) -> list[tf.Tensor]:
    """Return gradients whose sum over replicas is their mean, with no NaN that could reach the weights."""
    return [tf.where(tf.math.is_finite(g), g / replicas, tf.zeros_like(g)) for g in gradients]
