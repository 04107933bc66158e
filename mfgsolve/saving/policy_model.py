"""A solution as a Keras model."""

from __future__ import annotations

import contextlib
import contextvars
import dataclasses
import hashlib
from collections.abc import Mapping
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from mfgsolve.approximations.base import Approximation
from mfgsolve.classical.baseline import Baseline
from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.economies.base import SUBCLASSES, Economy
from mfgsolve.equations.declarations import optional_methods
from mfgsolve.equations.records import AggregateState
from mfgsolve.master_equation.recursive_equilibrium import Design, RecursiveEquilibrium
from mfgsolve.networks.base import Network
from mfgsolve.networks.dgm import DGM
from mfgsolve.networks.mlp import MLP
from mfgsolve.networks.vetting import counting_weights, require_few
from mfgsolve.saving import description as described
from mfgsolve.saving.earlier.translation import (
    drop_overlooked_unknowns,
    saved_methods,
    translated,
    with_earlier_checks_void,
)
from mfgsolve.support import validation as check
from mfgsolve.support.errors import EquationsChangedWarning, FileFormatError, warn_user
from mfgsolve.support.files import FilePath
from mfgsolve.support.runtime import solver_settings
from mfgsolve.trial import parts
from mfgsolve.verification.checks import Check
from mfgsolve.verification.fingerprint import differing
from mfgsolve.verification.readable import readable
from mfgsolve.verification.report import Accuracy
from mfgsolve.version import __version__

FORMAT_VERSION = 4
#: The name of the check that fails once the equations differ from those that were solved.
CHANGED = "equations"
#: The class or economy that the user passed to `load`.
GIVEN_ECONOMY: contextvars.ContextVar[Economy | type[Economy] | None] = contextvars.ContextVar("economy", default=None)


@dataclasses.dataclass
class Record:
    """What is known about a trained network. `values` are those of the calibrated parameters at which it is read.

    `rest` is its first stochastic steady state, and `digest` identifies the weights that `accuracy` speaks of.
    `methods` are the economy's optional ones, or None if whatever has one of their names is its own business.
    """

    ranges: dict[str, tuple[float, float]]
    values: dict[str, float]
    accuracy: Accuracy
    history: dict[str, np.ndarray]
    equations: dict[str, list[float]]
    rest: AggregateState
    digest: str
    methods: frozenset[str] | None


def digest_of(equilibrium: RecursiveEquilibrium) -> str:
    """Return a hash of the weights."""
    return hashlib.sha256(
        b"".join(np.ascontiguousarray(weight, "<f8").tobytes() for weight in equilibrium.weights())
    ).hexdigest()


@keras.saving.register_keras_serializable("mfgsolve")
class PolicyModel(keras.Model):
    """Maps agents to their policy, [row, entry], differentiably.

    The input is a dict of arrays with one row for each agent: "x" [row, continuous state] and "state" [row], and
    optionally "z" [row, shock and then stock] and "population", which default to the stochastic steady state.
    `Solution.inputs` builds one. A single array [row, continuous states then the discrete one] also serves. Call the
    model directly for full precision: Keras's `predict` rounds its inputs to float32. A row whose agent or shocks are
    outside the trained range gives NaN.
    """

    def __init__(self, equilibrium: RecursiveEquilibrium, record: Record) -> None:
        super().__init__(name="policy", dtype="float64")
        self.network, self.variables_network = equilibrium.trial.network, equilibrium.temporary.variables.network
        self.locator, self.polynomial = equilibrium.temporary.variables.locator, equilibrium.trial.polynomial
        self.modes = next(iter(equilibrium.trial.fixed), None)
        # Keras would otherwise search these objects for layers to save.
        self._parts = lambda: (equilibrium, record)
        self.built = True

    @property
    def equilibrium(self) -> RecursiveEquilibrium:
        """The machinery that reads the network."""
        return self._parts()[0]

    @property
    def record(self) -> Record:
        """What is known about the network."""
        return self._parts()[1]

    @property
    def accuracy(self) -> Accuracy:
        """The checks, which no longer pass once the weights have changed."""
        record = self.record
        if record.digest in ("", digest_of(self.equilibrium)):
            return record.accuracy
        advice = "The checks are those of other weights. Check these with solution.check()."
        return record.accuracy.with_check(Check("weights", "Weights changed since the checks", 1.0, 0.0, advice))

    def export(
        self,
        filepath: FilePath,
        format: str = "tf_saved_model",
        verbose: bool | None = None,
        input_signature: object = None,
        **options: object,
    ) -> None:
        """Export the policy, by default as a SavedModel whose `serve` takes the dict of `Solution.inputs`."""
        equilibrium = self.equilibrium
        shapes = {
            "x": [len(equilibrium.grid.axes)],
            "z": [len(equilibrium.primitives.moving)],
            "population": equilibrium.representation.represent(self.record.rest.population[None]).shape[1:],
        }
        specs = {name: tf.TensorSpec([None, *shape], tf.float64, name) for name, shape in shapes.items()}
        signature = input_signature or [{**specs, "state": tf.TensorSpec([None], tf.int64, "state")}]
        super().export(filepath, format, verbose, signature, **options)

    def call(self, inputs: tf.Tensor | Mapping[str, tf.Tensor]) -> tf.Tensor:
        equilibrium, axes = self.equilibrium, len(self.equilibrium.grid.axes)
        if not isinstance(inputs, Mapping):
            check.require(
                inputs.shape[1:] == (axes + 1,),
                "inputs.shape",
                tuple(inputs.shape),
                f"give (rows, {axes + 1}), or a dict",
            )
            inputs = {"x": inputs[:, :axes], "state": inputs[:, axes]}
        for name in inputs:
            check.choose("inputs", name, dict.fromkeys(("x", "state", "z", "population")))
        check.require(
            "state" in inputs and ("x" in inputs or not axes), "inputs", list(inputs), "give at least 'x' and 'state'"
        )
        (exogenous, mass), moving = self.record.rest, len(equilibrium.primitives.moving)
        indicator = tf.one_hot(
            _known_states(inputs["state"], equilibrium.grid.states), equilibrium.grid.states, dtype=tf.float64
        )
        zero = tf.zeros_like(indicator[..., :1])

        def given(name: str, width: int) -> tf.Tensor:
            return tf.reshape(tf.cast(inputs[name], tf.float64), [-1, 1, width]) + zero

        shocks = given("z", moving) if "z" in inputs else exogenous[:moving] + zero
        population = tf.cast(inputs.get("population", equilibrium.representation.represent(mass[None])), tf.float64)
        x = given("x", axes) if axes else zero[..., :0]
        entries, (least, most) = tf.concat([x, shocks], -1), np.hstack(readable(equilibrium))
        inside = tf.reduce_all((least <= entries) & (entries <= most), -1)
        x = tf.clip_by_value(x, *equilibrium.primitives.hard_ends()) if axes else x
        reading = equilibrium.reading(
            x, indicator, tf.concat([shocks, exogenous[moving:] + zero], -1), population + zero
        )
        return tf.where(inside, (reading.control if axes else reading.rates)[:, 0], np.float64(np.nan))

    def get_config(self) -> dict[str, Any]:
        equilibrium, record, design = self.equilibrium, self.record, self.equilibrium.design
        return {
            "format_version": FORMAT_VERSION,
            "mfgsolve_version": __version__,
            "economy": described.describe(equilibrium.primitives.economy),
            "methods": None if record.methods is None else sorted(record.methods),
            "digest": record.digest,
            "equations": record.equations,
            "ranges": [[name, *ends, record.values[name]] for name, ends in record.ranges.items()],
            "centre": {name: getattr(equilibrium.primitives.economy, name) for name in record.ranges},
            "approximation": described.describe(equilibrium.approximation),
            "network": {
                "class": type(self.network).__name__,
                "defined_in": type(self.network).__module__,
                "options": self.network.get_config(),
            },
            "layout": design.layout,
            "parts": parts.described((design.trial, design.variables)),
            "accuracy": record.accuracy.to_dict(),
            "arrays": {
                "baseline": described.pack(dict(equilibrium.baseline.arrays)),
                "record": described.pack(
                    {**record.history, "rest": record.rest.population, "exogenous": record.rest.exogenous}
                ),
                "approximation": described.pack(dict(design.approximation)),
            },
        }

    def get_build_config(self) -> None:
        return None

    @classmethod
    @solver_settings
    def from_config(cls, config: dict[str, Any], custom_objects: object = None) -> PolicyModel:
        if config["format_version"] > FORMAT_VERSION:
            raise FileFormatError(
                f"The file has format version {config['format_version']}, "
                f"from the newer mfgsolve {config.get('mfgsolve_version')}; "
                f"this release reads up to version {FORMAT_VERSION}. Upgrade mfgsolve."
            )
        economy = GIVEN_ECONOMY.get()
        if not isinstance(economy, Economy):
            economy = described.rebuild(
                config["economy"], economy or described.find_class(config["economy"], SUBCLASSES)
            )
        ranges = {name: (low, high) for name, low, high, _ in config["ranges"]}
        middle = {name: (low + high) / 2 for name, (low, high) in ranges.items()}
        economy = dataclasses.replace(economy, **config.get("centre", middle))
        methods = saved_methods(config)
        compiled = CompiledEconomy(economy, list(ranges), None if methods else frozenset())
        changed = _changed_equations(config["equations"], methods, compiled)
        drop_overlooked_unknowns(config, compiled)
        approximation = described.find_class(config["approximation"], described.subclasses(Approximation))
        kind = described.find_class(config["network"], described.subclasses(Network))
        # The size of our own networks follows from their options. That of others shows only as they are built.
        with contextlib.nullcontext() if kind in (MLP, DGM) else counting_weights():
            network = kind.from_config(config["network"]["options"])
        require_few(network.estimated_weights(network.layout["code"] + 8, network.layout["outputs"]))
        config = translated(config, compiled, network)
        arrays = {name: described.unpack(config["arrays"][name]) for name in ("baseline", "approximation", "record")}
        design = Design(arrays["approximation"], *parts.restored(config["parts"]), config["layout"])  # type: ignore[call-arg]
        baseline = Baseline(compiled, arrays["baseline"])
        approximation = approximation(**config["approximation"]["fields"])
        with contextlib.nullcontext() if kind in (MLP, DGM) else counting_weights():
            equilibrium = RecursiveEquilibrium(baseline, approximation, design, network)
        accuracy, history = with_earlier_checks_void(Accuracy.from_dict(config["accuracy"])), arrays["record"]
        accuracy = accuracy.with_check(changed) if changed else accuracy
        rest = AggregateState(history.pop("exogenous"), history.pop("rest"))
        values = {name: value for name, _, _, value in config["ranges"]}
        return cls(
            equilibrium, Record(ranges, values, accuracy, history, config["equations"], rest, config["digest"], methods)
        )


def _changed_equations(
    saved: Mapping[str, list[float]], methods: frozenset[str] | None, compiled: CompiledEconomy
) -> Check | None:
    """Return a failed check, with a warning, if the economy's methods no longer give what they gave when saved."""
    economy, changed = compiled.primitives.economy, differing(saved, compiled)
    changed += [] if methods is None else sorted(optional_methods(economy) ^ methods)
    if not changed:
        return None
    problem = f"{type(economy).__name__}'s equations have changed since saving: {', '.join(changed)} differ."
    if {"states", "discrete_states"} & set(changed):
        raise FileFormatError(f"{problem} Restore the class as it was, or solve again.")
    advice = "The saved network does not solve them. Restore the class as it was, or solve again."
    warn_user(f"{problem} {advice}", EquationsChangedWarning)
    return Check(CHANGED, "Equations changed since saving", 1.0, 0.0, advice)


def _known_states(state: tf.Tensor, count: int) -> tf.Tensor:
    """Return positions [row, 1] of discrete states, and refuse any other number."""
    given = tf.cast(tf.reshape(state, [-1, 1]), tf.float64)
    unknown, fix = (given != tf.round(given)) | (given < 0) | (given >= count), f"give a position from 0 to {count - 1}"
    if tf.executing_eagerly():
        check.require(not np.any(unknown), "state", given[unknown][:1], fix)
    with tf.control_dependencies([tf.debugging.assert_equal(unknown, False, f"state is unknown: {fix}.")]):
        return tf.cast(given, tf.int32)
