"""The arguments of `solve`, checked and turned into objects before any work is done."""

from __future__ import annotations

import importlib.util
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import keras
import tensorflow as tf

from mfgsolve.approximations.base import Approximation
from mfgsolve.approximations.discrete_state import DiscreteState
from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.classical.stationary.stop_checks import refuse_stops
from mfgsolve.networks.base import Network
from mfgsolve.samplers.base import Sampler
from mfgsolve.support import validation as check
from mfgsolve.support.errors import warn_user
from mfgsolve.training import defaults
from mfgsolve.training.options import Training


@dataclass(frozen=True)
class Request:
    """How to train. `ours` says that the network and the training are defaults, which a failing solve may change."""

    approximation: Approximation
    network: Network
    sampler: Sampler
    optimizer: keras.optimizers.Optimizer
    training: Training
    resolution: float
    seed: int
    callbacks: Sequence[keras.callbacks.Callback]
    strategy: tf.distribute.Strategy | None
    ours: bool


def checked_request(compiled: CompiledEconomy, chosen: Mapping[str, object], narrow: bool = True) -> Request:
    """Return the request for some of `solve`'s arguments, by name. `narrow` is that of `network_from`."""
    training, strategy = chosen.get("training", Training()), chosen.get("strategy")
    resolution = check.positive("resolution", chosen.get("resolution", 1.0))
    check.require(resolution >= 0.25, "resolution", resolution, "give at least 0.25")
    if not isinstance(training, Training):
        raise check.refusal("training", training, "give a Training, such as Training(steps=500)")
    distributed = strategy is None or isinstance(strategy, tf.distribute.Strategy)
    check.require(distributed, "strategy", strategy, "give a tf.distribute strategy")
    approximation = defaults.approximation_from(chosen.get("approximation"))  # type: ignore[arg-type]
    sampler = defaults.sampler_from(chosen.get("sampler"))  # type: ignore[arg-type]
    optimizer = defaults.optimizer_from(chosen.get("optimizer"))
    approximation.check(compiled)
    network = defaults.network_from(chosen.get("network"), compiled, approximation, narrow=narrow)
    _require_stops_served(compiled, approximation, network)
    if network.implied:
        warn_user(
            f"output_activation={network.output_activation!r} needs a plain network, which has no guess and no limits "
            "built in, and is far less accurate. Give form='plain' if you mean that, or leave the activation out.",
            UserWarning,
        )
    defaults.check_size(compiled, approximation, network, optimizer, training)
    ours = not {"network", "training", "optimizer", "strategy", "checkpoint"} & set(chosen)
    seed, callbacks = check.count("seed", chosen.get("seed"), 0), _checked_callbacks(chosen.get("callbacks", ()))
    return Request(approximation, network, sampler, optimizer, training, resolution, seed, callbacks, strategy, ours)


def _require_stops_served(compiled: CompiledEconomy, approximation: Approximation, network: Network) -> None:
    if not isinstance(approximation, DiscreteState) or approximation.points or not approximation.pooled:
        refuse_stops(compiled, f"approximation={approximation!r}", "the default one")
    if network.form != "corrected":
        refuse_stops(compiled, f"a network with form={network.form!r}", "the default form")


def _checked_callbacks(callbacks: object) -> Sequence[keras.callbacks.Callback]:
    if not isinstance(callbacks, Sequence) or not all(isinstance(each, keras.callbacks.Callback) for each in callbacks):
        raise check.refusal("callbacks", callbacks, "give a list of Keras callbacks")
    for each in callbacks:
        name = type(each).__name__
        saves = isinstance(each, keras.callbacks.ModelCheckpoint) and not each.save_weights_only
        fix = "the model in training is no solution yet; give solve(checkpoint=folder), and call save() on the result"
        check.require(not saves and not isinstance(each, keras.callbacks.BackupAndRestore), "callbacks", name, fix)
        missing = isinstance(each, keras.callbacks.TensorBoard) and importlib.util.find_spec("tensorboard") is None
        check.require(not missing, "callbacks", name, "run `pip install tensorboard`, or use keras.callbacks.CSVLogger")
        watches = getattr(each, "monitor", "loss") != "loss" and (
            each.save_best_only
            if isinstance(each, keras.callbacks.ModelCheckpoint)
            else type(each).__module__.startswith("keras.")
        )
        if watches:
            warn_user(
                f"{name} monitors {each.monitor!r}, which does not exist here. Give it monitor='loss'.", UserWarning
            )
    return callbacks
