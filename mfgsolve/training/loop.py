"""Runs training: the stopping rule, the samplers' updates, the progress bar and checkpoints."""

from __future__ import annotations

import contextlib
import json
import math
import time
from collections.abc import Sequence
from functools import cached_property

import keras
import numpy as np
import tensorflow as tf
from tqdm import tqdm

from mfgsolve.equations.records import AggregateState
from mfgsolve.master_equation.simulator import Simulator
from mfgsolve.samplers.adaptive import prefixed, unprefixed
from mfgsolve.samplers.base import Feedback
from mfgsolve.support import validation as check
from mfgsolve.training.checkpoint import Checkpoint
from mfgsolve.training.gauss_newton import NEVER, REMEMBERED, GaussNewton
from mfgsolve.training.model import MasterEquation
from mfgsolve.training.plan import Plan

#: The share of the steps so far that Gauss-Newton spends on its finish, which is at least so many epochs. It lowers the
#: loss by about the last factor.
FINISH_SHARE, FINISH_EPOCHS, FINISH_GAIN = 0.3, 3, 20
#: Between these shares of the most steps, kinks in prices are located afresh at each epoch, from so many states.
LOCATING, LOCATING_DRAWS = (0.02, 0.4), 2000
#: The discretisation is refitted after each of so many epochs, and then after each doubling of them.
FIRST_REFITS = 4
Logs = dict[str, float] | None


class Supervisor(keras.callbacks.Callback):
    """Decides when training ends, and holds all of its state that is not in a variable."""

    def __init__(
        self, model: MasterEquation, simulator: Simulator, checkpoint: Checkpoint | None, verbose: bool
    ) -> None:
        super().__init__()
        self.trained, self.checkpoint, self.verbose = model, checkpoint, verbose
        self.schedule, self.options = model.schedule, model.schedule.options
        saved = checkpoint.read() if checkpoint else None
        if saved is not None and "plan" in saved:
            self.schedule.plan = Plan(**json.loads(str(saved["plan"])))
        self.plan, self.epoch_steps = model.schedule.plan, model.schedule.plan.epoch_steps
        self.simulator, strategy = simulator, model.distribute_strategy
        numbers = strategy.experimental_distribute_values_from_function(lambda each: each.replica_id_in_sync_group)
        self.replicas = [int(number) for number in strategy.experimental_local_results(numbers)]
        self.losses: list[float] = []
        self.seconds: list[float] = []
        self.last_step, self.diverged, self.started = self.plan.first, False, time.perf_counter()
        self.rounds, self.good = 0, model.get_weights()
        variables = (
            model.variables + model.optimizer.variables + (model.policy.optimizer.variables if model.policy else [])
        )
        # What Gauss-Newton remembers comes last, so a checkpoint without it lacks only the end of the list.
        self.state_variables = sorted(variables, key=lambda each: each.name in REMEMBERED)
        if saved is not None:
            for i, variable in enumerate(self.state_variables):
                if variable.name not in REMEMBERED or f"variable{i}" in saved:
                    variable.assign(saved[f"variable{i}"])
            self.losses = saved["losses"].tolist()
            self.seconds = saved["seconds"].tolist()
            self.last_step = int(saved["last_step"])
            self.rounds = int(saved["rounds"])
            self.schedule.sampler.restore(unprefixed("sampler", saved))
            self.started -= self.seconds[-1]
            self.schedule.enter(self.rounds)

    def on_train_begin(self, logs: Logs = None) -> None:
        self.bar = tqdm(
            total=self.last_step,
            initial=len(self.losses),
            desc="Training",
            unit="step",
            disable=not self.verbose,
            mininterval=0.5,
        )

    def on_epoch_begin(self, epoch: int, logs: Logs = None) -> None:
        step = len(self.losses)
        if step >= self.plan.pretrain_steps:
            rng = np.random.default_rng([self.schedule.seed, step, 2**20])
            simulator, most = self.simulator, self.plan.steps
            feedback = Feedback(self.trained.squared_residuals, self.schedule.shape, simulator)
            self.schedule.sampler.update(feedback, rng, self.schedule.progress(step))
            if self.trained.locator is not None and LOCATING[0] <= step / most <= LOCATING[1] and not self._finishing():
                self.trained.locator.refit(*simulator.kinks(self._locating))
            # The solution changes ever less, so refits grow rarer.
            if step and not self._finishing() and (epoch <= FIRST_REFITS or epoch.bit_count() == 1):
                self._refit(step, rng)
        self.candidate = self.trained.get_weights()

    def _refit(self, step: int, rng: np.random.Generator) -> None:
        schedule, optimizer = self.schedule, self.trained.optimizer
        batches = (schedule.sampler.draw(rng, schedule.shape, schedule.progress(step)) for _ in range(2))
        if schedule.pure.refit(self.trained.graphs, batches) and isinstance(optimizer, GaussNewton):
            optimizer.remembered.assign(0.0)

    @cached_property
    def _locating(self) -> AggregateState:
        return AggregateState(*self.simulator.baseline.draw(np.random.default_rng(self.schedule.seed), LOCATING_DRAWS))

    def on_train_batch_begin(self, batch: int, logs: Logs = None) -> None:
        self.schedule.prepare(len(self.losses), self.replicas)

    def on_train_batch_end(self, batch: int, logs: Logs = None) -> None:
        loss = float((logs or {})["loss"])
        if not np.isfinite(loss):
            self.diverged = self.trained.stop_training = True
            self.trained.set_weights(self.good)
            return
        # These weights have just given a finite loss. Reading them at every one of Adam's steps would cost too much.
        self.good = self.candidate
        if isinstance(self.trained.optimizer, GaussNewton):
            self.candidate = self.trained.get_weights()
        self.losses.append(loss)
        self.seconds.append(time.perf_counter() - self.started)
        self.bar.update()
        if len(self.losses) >= self.last_step:
            self.trained.stop_training = True

    def on_epoch_end(self, epoch: int, logs: Logs = None) -> None:
        if self.diverged:
            return
        self._plan_the_end()
        self.bar.total = self.last_step
        self.bar.set_postfix(loss=f"{np.mean(self.losses[-self.epoch_steps :]):.1e}", refresh=False)
        done = len(self.losses) >= self.last_step
        if self.checkpoint and (len(self.losses) % self.epoch_steps == 0 or done):
            arrays = {f"variable{i}": variable.numpy() for i, variable in enumerate(self.state_variables)}
            progress = {
                "losses": np.array(self.losses),
                "seconds": np.array(self.seconds),
                "last_step": np.array(self.last_step),
                "rounds": np.array(self.rounds),
                "plan": np.array(json.dumps(vars(self.plan))),
            }
            self.checkpoint.write({**arrays, **progress, **prefixed("sampler", self.schedule.sampler.state())})
        self.trained.stop_training |= done

    def _finishing(self) -> bool:
        optimizer = self.trained.optimizer
        return isinstance(optimizer, GaussNewton) and optimizer.finish.numpy() <= len(self.losses)

    def _plan_the_end(self) -> None:
        step, optimizer = len(self.losses), self.trained.optimizer
        if self.options.seconds and self.seconds[-1] > self.options.seconds:
            self.last_step = step
        if not isinstance(optimizer, GaussNewton) or self._finishing():
            return
        finish = max(FINISH_EPOCHS, round(FINISH_SHARE * step / self.epoch_steps)) * self.epoch_steps
        # A run that is too short for a whole finish spends half of its steps on one.
        late = step + min(finish, step - self.plan.pretrain_steps) >= self.last_step
        if late or (step >= finish and self._has_converged()):
            optimizer.finish.assign(step)
            self.last_step = min(self.last_step, step + finish)

    def _has_converged(self) -> bool:
        """Whether the first round's loss is small or level, where the plan trusts it."""
        if self.plan.tolerance is None or self.rounds:
            return False
        if np.median(self.losses[-self.epoch_steps :]) < FINISH_GAIN * (self.plan.tolerance * self.trained.speed) ** 2:
            return True
        window = self.options.patience * self.epoch_steps
        recent, earlier = self.losses[-window // 2 :], self.losses[-window - window // 2 : -window]
        long_enough = len(self.losses) >= self.plan.pretrain_steps + 2 * window
        return long_enough and bool(np.median(recent) > 0.75 * np.median(earlier))

    def extend(self) -> None:
        """Plan another round, which no plateau cuts short."""
        self.rounds += 1
        self.last_step = len(self.losses) + self.plan.length(self.rounds)
        self.trained.optimizer.finish.assign(NEVER)
        self.schedule.enter(self.rounds)
        self.trained.train_function = None

    def close(self) -> None:
        """End the progress bar, and free the optimiser's working memory for the checks."""
        if isinstance(self.trained.optimizer, GaussNewton):
            self.trained.optimizer.equations.release()
        with contextlib.suppress(AttributeError):
            self.bar.close()


def train(
    model: MasterEquation, supervisor: Supervisor, callbacks: Sequence[keras.callbacks.Callback], again: bool = False
) -> None:
    """Train from where the supervisor stands until it, or one of the callbacks, stops. `again` marks a restart."""
    steps = supervisor.epoch_steps
    first, left = len(supervisor.losses) // steps, supervisor.last_step - len(supervisor.losses)
    last, strategy = first + math.ceil(left / steps), model.distribute_strategy
    workers = isinstance(strategy, tf.distribute.MultiWorkerMirroredStrategy)
    if workers and supervisor.checkpoint:
        _require_same_step(strategy, len(supervisor.losses), supervisor.checkpoint)
    if left <= 0:
        return
    # A log that is opened again, for a second round or after an interruption, must keep its earlier epochs.
    appending = [
        each
        for each in callbacks
        if isinstance(each, keras.callbacks.CSVLogger) and not each.append and (first or again)
    ]
    try:
        for logger in appending:
            logger.append = True
        if workers:
            _run_on_workers(model, [supervisor, *callbacks], range(first, last), steps)
        else:
            ticks = _ticks(strategy.num_replicas_in_sync)
            model.fit(
                ticks,
                initial_epoch=first,
                epochs=last,
                steps_per_epoch=steps,
                callbacks=[supervisor, *callbacks],
                verbose=0,
                shuffle=False,
            )
    finally:
        supervisor.close()
        for logger in appending:
            logger.append = False


def _require_same_step(strategy: tf.distribute.Strategy, step: int, checkpoint: Checkpoint) -> None:
    """Refuse workers that resumed from different files. They would average the steps of different networks."""

    def gather() -> tf.Tensor:
        return tf.distribute.get_replica_context().all_gather(tf.constant([step], tf.int64), 0)

    steps = strategy.experimental_local_results(strategy.run(tf.function(gather, autograph=False)))[0].numpy()
    fix = f"the workers resumed at the steps {steps.tolist()}; give a path at which all of them see the chief's file"
    check.require(len(set(steps)) == 1, "checkpoint", str(checkpoint.path), fix)


def _ticks(replicas: int) -> tf.data.Dataset:
    """Return the empty data that drives `fit`."""
    options = tf.data.Options()
    # The autotuner's thread sleeps for up to a minute, and whoever frees the dataset has to wait for it.
    options.autotune.enabled = False
    return tf.data.Dataset.from_tensors(tf.zeros([replicas])).repeat().with_options(options)


def _run_on_workers(
    model: MasterEquation, callbacks: list[keras.callbacks.Callback], epochs: range, steps: int
) -> None:
    """Do what `fit` does, which in Keras 3 fails with several workers (keras-team/keras#20585)."""
    strategy = model.distribute_strategy
    step = tf.function(
        lambda: strategy.experimental_local_results(strategy.run(model.train_step, (None,)))[0], autograph=False
    )
    listeners = keras.callbacks.CallbackList(callbacks, model=model, epochs=epochs.stop, steps=steps, verbose=0)
    model.stop_training, logs = False, {}
    listeners.on_train_begin()
    for epoch in epochs:
        listeners.on_epoch_begin(epoch)
        for batch in range(steps):
            listeners.on_train_batch_begin(batch)
            logs = {name: float(value) for name, value in step().items()}
            listeners.on_train_batch_end(batch, logs)
            if model.stop_training:
                break
        listeners.on_epoch_end(epoch, logs)
        if model.stop_training:
            break
    listeners.on_train_end(logs)
