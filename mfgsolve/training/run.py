"""Sets up one run of training, on one device or under a strategy."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import keras
import numpy as np
import tensorflow as tf

from mfgsolve.master_equation.recursive_equilibrium import RecursiveEquilibrium
from mfgsolve.master_equation.stencil import Batch
from mfgsolve.modes.basis import Basis
from mfgsolve.samplers.base import Sampler
from mfgsolve.support import progress
from mfgsolve.support import validation as check
from mfgsolve.training import defaults
from mfgsolve.training.checkpoint import Checkpoint
from mfgsolve.training.gauss_newton import GaussNewton
from mfgsolve.training.loop import Supervisor, train
from mfgsolve.training.modal_steps import ModalSteps
from mfgsolve.training.model import MasterEquation, Schedule
from mfgsolve.training.options import Training
from mfgsolve.training.plan import Plan, Task, plan_for
from mfgsolve.training.policy_network import PolicyNetwork
from mfgsolve.training.steps import CompiledSteps, PointSteps, Steps
from mfgsolve.training.stops import objective_for
from mfgsolve.trial.function import TrialFunction
from mfgsolve.trial.linear_guess import LinearGuess

#: A run that starts from a solution goes on as one of this age would, with this share of the first damping.
WARM_AGE, WARM_DAMPING = 24.0, 0.1
#: What a checkpoint records of any memory above zero.
ANY_MEMORY = 0.7


def is_chief(strategy: tf.distribute.Strategy | None) -> bool:
    """Whether this process is the one that writes files."""
    return strategy is None or bool(getattr(strategy.extended, "should_checkpoint", True))


def options_of(value: object) -> object:
    """Return the settings of a network, sampler, optimiser or `Training` as JSON values, without their names."""
    if isinstance(value, Training):
        return options_of({f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.name != "seconds"})
    if isinstance(value, keras.optimizers.Optimizer):
        # Gauss-Newton's memory lasts a few steps, so a run may go on with another, as long as it has one.
        config = defaults.optimizer_config(value)
        return [type(value).__name__, options_of(config | ({"memory": ANY_MEMORY} if config.get("memory") else {}))]
    if isinstance(value, keras.optimizers.schedules.LearningRateSchedule):
        return [type(value).__name__, options_of(vars(value))]
    if isinstance(value, Sampler) or hasattr(value, "get_config"):
        return [type(value).__name__, options_of(vars(value) if isinstance(value, Sampler) else value.get_config())]
    if isinstance(value, dict):
        return {key: options_of(item) for key, item in value.items() if key not in ("name", "layout", "body")}
    if isinstance(value, list | tuple):
        return [options_of(item) for item in value]
    return value if isinstance(value, bool | int | float | str) else None


class Run:
    """Holds the Keras model that trains an equilibrium's network. Under a strategy it trains a mirrored copy."""

    def __init__(
        self,
        equilibrium: RecursiveEquilibrium,
        sampler: Sampler,
        optimizer: keras.optimizers.Optimizer,
        training: Training,
        seed: int,
        strategy: tf.distribute.Strategy | None = None,
        guess: LinearGuess | Basis | None = None,
    ) -> None:
        self.equilibrium, self.twin, self.chief, self.given = equilibrium, equilibrium, is_chief(strategy), training
        network, baseline, approximation = equilibrium.trial.network, equilibrium.baseline, equilibrium.approximation
        weights = sum(each.count_params() for each in equilibrium.temporary.networks)
        newton = isinstance(optimizer, GaussNewton)
        kinked, others = bool(equilibrium.temporary.variables.kinked), equilibrium.representation.others
        plan = plan_for(Task(baseline.compiled, approximation, training, network.form, weights, newton, kinked, others))
        sampler = defaults.for_rounds(sampler, equilibrium.representation, network.form)
        with (strategy or tf.distribute.get_strategy()).scope():
            if strategy is not None:
                self.twin = RecursiveEquilibrium(baseline, approximation, equilibrium.design, network, seed)
            temporary, replicas = self.twin.temporary, tf.distribute.get_strategy().num_replicas_in_sync
            if isinstance(guess, Basis):
                steps: Steps = ModalSteps(temporary, training, guess)
            else:
                steps = PointSteps(objective_for(temporary, training, guess), self._policy_network(training, seed))
            sampler = sampler.bound(equilibrium.representation)
            self.model = MasterEquation(Schedule(steps, sampler, self.twin.simulator, seed, replicas, plan))
            # Gauss-Newton's step only calls graphs that all runs share. A graph around them would be traced for each
            # run, and TensorFlow would never free its copies of them.
            eager = newton and strategy is None
            self.model.compile(optimizer=defaults.optimizer_from(optimizer), jit_compile=False, run_eagerly=eager)
            self.model.optimizer.build(steps.variables()[0])
            steps.begin(self.model.optimizer)

    @property
    def plan(self) -> Plan:
        """The plan that training follows."""
        return self.model.schedule.plan

    def _policy_network(self, options: Training, seed: int) -> PolicyNetwork | None:
        if (choice := options.policy_network) is None:
            return None
        baseline, trial = self.equilibrium.baseline, self.twin.trial
        check.require(
            baseline.structure.controlled, "policy_network", choice, "this economy has no control; leave it out"
        )
        network = defaults.given_network(choice)
        network = network or defaults.Defaults().network(
            choice, "corrected", baseline.compiled, self.twin.approximation
        )
        assert isinstance(trial, TrialFunction)
        return PolicyNetwork(trial, network, seed)

    def _start_from(self, start: RecursiveEquilibrium) -> None:
        self.model.schedule.pure.inherit(start.temporary)
        self.model.schedule.plan = self.plan.warmed(self.given)
        self.model.schedule.options = dataclasses.replace(self.model.schedule.options, handover_steps=0)
        if isinstance(self.model.optimizer, GaussNewton):
            self.model.optimizer.age.assign(WARM_AGE)
            self.model.optimizer.damping.assign(WARM_DAMPING * self.model.optimizer.damping.value)

    def train(
        self,
        start: RecursiveEquilibrium | None = None,
        checkpoint: Checkpoint | None = None,
        callbacks: Sequence[keras.callbacks.Callback] = (),
        verbose: bool = False,
        again: bool = False,
    ) -> dict[str, np.ndarray]:
        """Train, and return the history."""
        if start is not None:
            self._start_from(start)
        self.supervisor = Supervisor(self.model, self.twin.simulator, checkpoint, verbose and self.chief)
        return self._go(callbacks, again)

    def reusable(self) -> tuple[CompiledSteps, tuple[int, int]] | None:
        """Return the compiled functions and their batches' shape, if the checks can use them as they are."""
        model, shape = self.model, self.model.schedule.shape
        plain = model.policy is None and model.schedule.options.derivatives == "tapes" and shape[0] * shape[1] >= 1024
        plain = plain and isinstance(model.schedule.pure, PointSteps)
        return (
            (model.graphs, shape)
            if plain and self.twin is self.equilibrium and isinstance(model.optimizer, GaussNewton)
            else None
        )

    def _is_ours(self) -> bool:
        """Whether the length of training is ours to choose, and Gauss-Newton ended by our own rule."""
        ours = self.given.steps is None and self.given.seconds is None and isinstance(self.model.optimizer, GaussNewton)
        return ours and len(self.supervisor.losses) == self.supervisor.last_step

    def can_go_on(self) -> bool:
        """Whether there may be another round."""
        return self._is_ours() and len(self.supervisor.losses) < self.plan.most

    def has_paid(self) -> bool:
        """Whether the last round lowered the loss by much."""
        return self.plan.paid(self.supervisor.rounds, self.supervisor.losses)

    def batches_grow(self) -> bool:
        """Whether the next round has more agents in a batch than the last one had."""
        schedule = self.model.schedule
        return schedule.shape_in(self.supervisor.rounds + 1) > schedule.shape

    def go_on(self, callbacks: Sequence[keras.callbacks.Callback]) -> dict[str, np.ndarray]:
        """Train for another round."""
        self.supervisor.extend()
        return self._go(callbacks)

    def _go(self, callbacks: Sequence[keras.callbacks.Callback], again: bool = True) -> dict[str, np.ndarray]:
        if self.twin is self.equilibrium and isinstance(self.model.optimizer, GaussNewton):
            *batch, guess = map(tf.constant, self.model.schedule.arrays(self.plan.first, 0))
            self.model.graphs.compile_ahead(Batch(*batch), guess)
        with progress.hidden():
            train(self.model, self.supervisor, callbacks, again)
        self.equilibrium.adopt(self.twin.weights())
        return {
            "loss": np.array(self.supervisor.losses),
            "seconds": np.array(self.supervisor.seconds),
            "pretraining": np.arange(len(self.supervisor.losses)) < self.plan.pretrain_steps,
        }
