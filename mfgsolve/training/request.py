"""The arguments of `solve`, checked and turned into objects before any work is done."""

from __future__ import annotations

import importlib.util
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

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
from mfgsolve.training.form import against_modes, needs_modes, require_modes
from mfgsolve.training.options import Training


@dataclass(frozen=True)
class Request:
    """How to train.

    `ours` says that the network and the training are defaults, which a failing solve may change. If modes are only
    the default, `instead` is the request without them. There are `more_modes` than the economy seems to need.
    """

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
    instead: Request | None = None
    more_modes: int = 0


def checked_request(
    compiled: CompiledEconomy,
    chosen: Mapping[str, object],
    ours: defaults.Defaults | None = None,
    usual: str | None = None,
) -> Request:
    """Return the request for some of `solve`'s arguments, by name.

    A network without a form takes the `usual` one, or else the default, if that serves.
    """
    training, strategy = chosen.get("training", Training()), chosen.get("strategy")
    resolution = check.positive("resolution", chosen.get("resolution", 1.0))
    check.require(resolution >= 0.25, "resolution", resolution, "give at least 0.25")
    if not isinstance(training, Training):
        raise check.refusal("training", training, "give a Training, such as Training(steps=500)")
    distributed = strategy is None or isinstance(strategy, tf.distribute.Strategy)
    check.require(distributed, "strategy", strategy, "give a tf.distribute strategy")
    approximation = defaults.approximation_from(chosen.get("approximation"))  # type: ignore[arg-type]
    sampler = defaults.sampler_from(chosen.get("sampler"))  # type: ignore[arg-type]
    approximation.check(compiled)
    usual_kind = isinstance(approximation, DiscreteState) and approximation.pooled and not approximation.points
    fix = "where shocks move agents, or there is a trend, give DiscreteState() with any features="
    check.require(usual_kind or not compiled.primitives.risks, "approximation", approximation, fix)
    given, ours = defaults.given_network(chosen.get("network")), ours or defaults.Defaults()
    unchosen = not {"network", "training", "optimizer", "strategy", "checkpoint"} & set(chosen)
    seed, callbacks = check.count("seed", chosen.get("seed"), 0), _checked_callbacks(chosen.get("callbacks", ()))

    def in_form(form: str) -> Request:
        if given is None:
            network = ours.network(chosen.get("network"), form, compiled, approximation)
        else:
            network = given.adapted(form)
        optimizer = defaults.optimizer_from(chosen.get("optimizer"), form)
        _require_stops_served(compiled, approximation, network)
        defaults.check_size(compiled, approximation, network, optimizer, training)
        return Request(
            approximation, network, sampler, optimizer, training, resolution, seed, callbacks, strategy, unchosen
        )

    obstacle = against_modes(compiled, approximation, given, sampler, training)
    if needs_modes(compiled):
        other = given is not None and given.form not in (None, "modes")
        require_modes(compiled, obstacle or (f"form={given.form!r}" if given is not None and other else ""))
        return in_form("modes")
    if given is not None and given.form:
        check.require(
            given.form != "modes" or not obstacle, "form", "modes", f"modes cannot serve {obstacle}; leave it out"
        )
        return in_form(given.form)
    if (usual := usual or ours.form) != "modes":
        return in_form(usual)
    if obstacle:
        return in_form("corrected")
    return replace(in_form("modes"), instead=in_form("corrected"))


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
