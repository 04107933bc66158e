"""The heavy parts of a training step, as pure functions of the weights that are traced into graphs."""

from __future__ import annotations

import contextlib
import functools
import operator
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from mfgsolve.equations.compilation import Graph, using
from mfgsolve.equations.records import AgentState
from mfgsolve.master_equation.stencil import TRUE_PACE, Batch, Pace, Stencil
from mfgsolve.master_equation.temporary_equilibrium import TemporaryEquilibrium
from mfgsolve.support import validation as check
from mfgsolve.support.threads import in_parallel
from mfgsolve.training.jacobian import Jacobian, factors
from mfgsolve.training.objective import Objective
from mfgsolve.training.options import Training
from mfgsolve.training.policy_network import PolicyNetwork

OTHER_SHAPE = "its network has another shape; give a solution of the same kind of economy, with the same approximation"


class Weights(NamedTuple):
    """The weights that the master equation trains, those of the policy network, and those that no step moves."""

    main: Sequence[tf.Tensor]
    policy: Sequence[tf.Tensor]
    fixed: Sequence[tf.Tensor]


class PolicyTarget(NamedTuple):
    """What the policy network should learn: the optimal control at some agents."""

    agent: AgentState
    code: tf.Tensor
    control: tf.Tensor


class Rows(NamedTuple):
    """All the rows and their levels, flat; the equations' own loss; each point's loss; and what they are made of."""

    rows: tf.Tensor
    levels: tf.Tensor
    loss: tf.Tensor
    by_point: tf.Tensor
    terms: Any
    conditions: Any = None


class Steps:
    """What training asks of a discretisation of the agent's side: its rows and their derivatives, at given weights.

    A *stencil* is all that a step computes once and holds fixed.
    """

    temporary: TemporaryEquilibrium
    options: Training
    policy: PolicyNetwork | None = None
    #: The least damping of Gauss-Newton, beside the loss on a fresh batch.
    caution = 0.0

    @property
    def fixed(self) -> list[keras.Model]:
        """The parts whose weights no step moves."""
        return self.temporary.fixed

    def variables(self) -> Weights:
        """Return the variables behind `Weights`."""
        main = [variable for network in self.temporary.networks for variable in network.trainable_variables]
        fixed = [weight for part in self.fixed for weight in part.weights]
        return Weights(main, self.policy.network.trainable_variables if self.policy else [], fixed)

    def _using(self, weights: Weights) -> contextlib.AbstractContextManager[None]:
        return using(*([each for part in parts for each in part] for parts in (self.variables(), weights)))

    def complete(self, batch: Batch, rng: np.random.Generator, fitting: bool = True) -> tuple[Batch, np.ndarray]:
        """Return the batch to train on, and the guess [aggregate state, point, unknown]."""
        raise NotImplementedError

    def guess_shape(self, batch: Batch) -> tuple[int, ...]:
        """Return the shape of that guess."""
        return *batch.x.shape[:2], self.temporary.trial.count

    def stencil(self, weights: Weights, batch: Batch, pace: Pace = TRUE_PACE) -> Any:
        """Return the stencil, for a step in pseudo-time or a check."""
        raise NotImplementedError

    def _rows(self, stencil: Any, guess: tf.Tensor, fitting: tf.Tensor) -> Rows:
        raise NotImplementedError

    def rows(self, weights: Weights, stencil: Any, guess: tf.Tensor, fitting: tf.Tensor) -> Rows:
        """Return the rows."""
        with self._using(weights):
            return self._rows(stencil, guess, fitting)

    def jacobian(
        self, weights: Weights, stencil: Any, guess: tf.Tensor, fitting: tf.Tensor, inverse_step: tf.Tensor
    ) -> Jacobian:
        """Return the Jacobian of the rows of an implicit step. It need not be exact, so it takes differences."""
        raise NotImplementedError

    def gradient(
        self, weights: Weights, batch: Batch, guess: tf.Tensor, fitting: bool, hold: tf.Tensor
    ) -> tuple[tf.Tensor, list[tf.Tensor], PolicyTarget | None]:
        """Return the equations' loss, and the gradient of the objective, which gives the guess the weight `hold`."""
        raise NotImplementedError

    def follow(self, weights: Weights, target: PolicyTarget) -> list[tf.Tensor]:
        """Return the gradient of the policy network's loss."""
        assert self.policy is not None
        with tf.GradientTape(watch_accessed_variables=False) as tape, self._using(weights):
            tape.watch(list(weights.policy))
            loss = self.policy.loss(*target)
        return tape.gradient(loss, list(weights.policy), unconnected_gradients="zero")

    def begin(self, optimizer: keras.optimizers.Optimizer) -> None:
        """Set a new optimiser to the stage of training at which the untrained networks are."""

    def inherit(self, start: TemporaryEquilibrium) -> None:
        """Take another solution's weights. Guesses and scales follow the economy, so the correction carries over."""
        self._copy(start.networks + start.fixed, self.temporary.networks + self.temporary.fixed)

    @staticmethod
    def _copy(theirs: list[keras.Model], ours: list[keras.Model]) -> None:
        shapes, wanted = ([tuple(w.shape) for part in each for w in part.weights] for each in (theirs, ours))
        check.require(shapes == wanted, "start", shapes, OTHER_SHAPE)
        for source, target in zip(theirs, ours):
            target.set_weights(source.get_weights())

    def refit(self, graphs: CompiledSteps, batches: Iterable[Batch]) -> bool:
        """Refit the discretisation to the solution at some fresh states, and return whether weights changed by that."""
        return False


class PointSteps(Steps):
    """The rows are those of an objective at points of the agent's states."""

    TRACED = ("temporary", "objective", "policy", "holds")

    def __init__(self, objective: Objective, policy: PolicyNetwork | None = None) -> None:
        self.temporary, self.options = objective.temporary, objective.options
        self.objective, self.policy, self.holds = objective, policy, bool(objective.options.handover_steps)

    def complete(self, batch: Batch, rng: np.random.Generator, fitting: bool = True) -> tuple[Batch, np.ndarray]:
        return self.objective.complete(batch, rng, fitting)

    def stencil(self, weights: Weights, batch: Batch, pace: Pace = TRUE_PACE) -> Stencil:
        with self._using(weights):
            return self.objective.stencil(batch, self.policy, pace, self.objective.exact)

    def _rows(self, stencil: Stencil, guess: tf.Tensor, fitting: tf.Tensor) -> Rows:
        objective, exact = self.objective, self.objective.exact
        rows, levels, terms = objective.rows(stencil, guess, fitting, exact=exact, policy=self.policy)
        more, more_levels, conditions = objective.aggregate_rows(stencil, fitting, exact=exact, policy=self.policy)
        own = functools.partial(objective.centred, stencil)
        rows, levels = tf.where(fitting, rows, own(rows)), own(levels)
        penalties, points = rows[..., terms.residual.shape[-1] :], rows.shape[0] * rows.shape[1]
        loss = (
            sum(
                tf.reduce_sum(part**2)
                for part in (own(objective.scaled(stencil, terms)), penalties, conditions.weighted)
            )
            / points
        )

        def flat(agents: tf.Tensor, others: list[tf.Tensor]) -> tf.Tensor:
            return tf.concat(
                [tf.reshape(part, [-1]) for part in ([agents, tf.stack(others, -1)] if others else [agents])], 0
            )

        return Rows(flat(rows, more), flat(levels, more_levels), loss, tf.reduce_sum(rows**2, -1), terms, conditions)

    def jacobian(
        self, weights: Weights, stencil: Stencil, guess: tf.Tensor, fitting: tf.Tensor, inverse_step: tf.Tensor
    ) -> Jacobian:
        objective, networks = self.objective, self.objective.temporary.networks

        def agents() -> list[tf.Tensor]:
            rows, levels, _ = objective.rows(stencil, guess, fitting, exact=False, policy=self.policy)
            return tf.unstack(tf.reshape(rows - inverse_step * levels, [-1, rows.shape[-1]]), axis=-1)

        def conditions() -> list[tf.Tensor]:
            rows, levels, _ = objective.aggregate_rows(stencil, fitting, exact=False, policy=self.policy)
            return [row - inverse_step * level for row, level in zip(rows, levels)]

        with self._using(weights):
            own = factors(networks, weights.main, agents)
            more = factors(networks, weights.main, conditions, grouped=True) if self.temporary.variables.count else []
        ignored = objective.ignored(stencil, len(own[0].gradients))
        return Jacobian(own, more, None if ignored is None else ignored * (1 - tf.cast(fitting, tf.float64)))

    def gradient(
        self, weights: Weights, batch: Batch, guess: tf.Tensor, fitting: bool, hold: tf.Tensor
    ) -> tuple[tf.Tensor, list[tf.Tensor], PolicyTarget]:
        with self._using(weights):
            stencil, points = self.objective.stencil(batch, self.policy), guess.shape[0] * guess.shape[1]
        with tf.GradientTape(watch_accessed_variables=False) as tape, self._using(weights):
            tape.watch(list(weights.main))
            rows = self._rows(stencil, guess, tf.constant(fitting))
            misfit = tf.reduce_sum(self.objective.misfit(stencil, rows.terms, guess) ** 2) / points
            total = misfit if fitting else rows.loss + hold * misfit if self.holds else rows.loss
        gradients = tape.gradient(total, list(weights.main), unconnected_gradients="zero")
        return rows.loss, gradients, PolicyTarget(stencil.agent, stencil.curves.base.code, rows.terms.choice.control)


class CompiledSteps:
    """The graphs of `Steps`."""

    def __init__(self, pure: Steps) -> None:
        self.pure = pure
        # Gauss-Newton takes too few steps to repay XLA's compilation, and other optimisers take enough.
        self.stencil, self.rows, self.jacobian = (
            Graph(each, reads_weights=False) for each in (pure.stencil, pure.rows, pure.jacobian)
        )
        self.gradient, self.follow = (
            Graph(each, xla=True, reads_weights=False) for each in (pure.gradient, pure.follow)
        )

    def weights(self) -> Weights:
        """Return the networks' present weights."""
        return Weights(*([tf.identity(v.value) for v in variables] for variables in self.pure.variables()))

    def linearised(
        self, weights: Weights, stencil: Stencil, guess: tf.Tensor, fitting: tf.Tensor, inverse_step: tf.Tensor
    ) -> tuple[Rows, Jacobian]:
        """Return the rows and their Jacobian, which outside a graph are found side by side."""
        given = (weights, stencil, guess, fitting)
        calls = [functools.partial(self.rows, *given), functools.partial(self.jacobian, *given, inverse_step)]
        rows, jacobian = in_parallel(operator.call, calls) if tf.executing_eagerly() else map(operator.call, calls)
        return rows, jacobian

    def at(self, batch: Batch, pace: float = 1.0) -> tuple[Any, Rows]:
        """Return the stencil and the rows of a batch of arrays."""
        weights, guess = self.weights(), tf.ones(self.pure.guess_shape(batch), tf.float64)
        stencil = self.stencil(weights, Batch(*map(tf.constant, batch)), Pace(*tf.constant([pace, 0.0], tf.float64)))
        return stencil, self.rows(weights, stencil, guess, tf.constant(False))

    def compile_ahead(self, batch: Batch, guess: tf.Tensor) -> None:
        """Compile the parts of a Gauss-Newton step side by side, each while the next is being traced."""
        weights, one = self.weights(), tf.constant(1.0, tf.float64)
        shapes = self.stencil.trace(weights, batch, Pace(one, one))[0].structured_outputs
        stencil = tf.nest.map_structure(lambda part: part if part is None else tf.zeros(part.shape, part.dtype), shapes)
        calls = (
            (self.stencil, batch, Pace(one, one)),
            (self.rows, stencil, guess, tf.constant(False)),
            (self.jacobian, stencil, guess, tf.constant(False), one),
        )
        with ThreadPoolExecutor(len(calls)) as pool:
            waiting = []
            for graph, *arguments in calls:
                graph.trace(weights, *arguments)
                waiting.append(pool.submit(graph, weights, *arguments))
            for each in waiting:
                each.result()
