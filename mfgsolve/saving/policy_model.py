"""A solution as a Keras model."""

from __future__ import annotations

import contextvars
import dataclasses
from collections.abc import Mapping
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from mfgsolve import validation as check
from mfgsolve.analysis.report import Accuracy, Check
from mfgsolve.approximations.base import Approximation
from mfgsolve.classical.baseline import Baseline
from mfgsolve.classical.kernels import Kernels
from mfgsolve.economies.base import SUBCLASSES, Economy
from mfgsolve.engine import Engine
from mfgsolve.errors import EquationsChangedWarning, FileFormatError, warn_user
from mfgsolve.networks.base import Network
from mfgsolve.saving import description as described
from mfgsolve.training.checkpoint import same
from mfgsolve.version import __version__

FORMAT_VERSION = 1
#: The class or economy that the user passed to `load`.
GIVEN_ECONOMY: contextvars.ContextVar[Any] = contextvars.ContextVar("economy", default=None)


@dataclasses.dataclass
class Record:
    """What is known about a trained network. `values` are those of the calibrated parameters at which it is read."""

    ranges: dict[str, tuple[float, float]]
    values: dict[str, float]
    accuracy: Accuracy
    history: dict[str, np.ndarray]
    equations: dict[str, list[float]]
    rest: np.ndarray


@keras.saving.register_keras_serializable("mfgsolve")
class PolicyModel(keras.Model):
    """Maps agents to their policy, [row, entry], differentiably.

    The input is a dict of arrays with one row for each agent: "x" [row, continuous state] and "state" [row], and
    optionally "z" [row, shock] and "population", which default to the stochastic steady state. `Solution.inputs`
    builds one. A single array [row, continuous states then the discrete one] also serves. Call the model directly for
    full precision: Keras's `predict` rounds its inputs to float32.
    """

    def __init__(self, engine: Engine, record: Record) -> None:
        super().__init__(name="policy", dtype="float64")
        self.network = engine.field.network
        # Keras would otherwise search these objects for layers to save.
        self._parts = lambda: (engine, record)
        self.built = True

    @property
    def engine(self) -> Engine:
        """The machinery that reads the network."""
        return self._parts()[0]

    @property
    def record(self) -> Record:
        """What is known about the network."""
        return self._parts()[1]

    def call(self, inputs: Any) -> tf.Tensor:
        engine, axes = self.engine, len(self.engine.grid.axes)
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
        indicator = tf.one_hot(
            tf.cast(tf.reshape(inputs["state"], [-1, 1]), tf.int32), engine.grid.states, dtype=tf.float64
        )
        zero, means = tf.zeros_like(indicator[..., :1]), engine.primitives.centre[: len(engine.primitives.shocks)]

        def given(name: str, width: int) -> tf.Tensor:
            return tf.reshape(tf.cast(inputs[name], tf.float64), [-1, 1, width]) + zero

        shocks = given("z", len(means)) if "z" in inputs else means + zero
        exogenous = tf.concat([shocks, *(value + zero for value in np.array(list(self.record.values.values())))], -1)
        population = inputs.get("population", engine.representation.represent(self.record.rest[None]))
        reading = engine.reading(
            given("x", axes) if axes else zero[..., :0], indicator, exogenous, tf.cast(population, tf.float64) + zero
        )
        return (reading.control if axes else reading.rates)[:, 0]

    def get_config(self) -> dict[str, Any]:
        engine, record = self.engine, self.record
        return {
            "format_version": FORMAT_VERSION,
            "mfgsolve_version": __version__,
            "economy": described.describe(engine.primitives.economy),
            "equations": record.equations,
            "ranges": [[name, *ends, record.values[name]] for name, ends in record.ranges.items()],
            "approximation": described.describe(engine.approximation),
            "network": {
                "class": type(self.network).__name__,
                "defined_in": type(self.network).__module__,
                "options": self.network.get_config(),
            },
            "accuracy": record.accuracy.to_dict(),
            "arrays": {
                "baseline": described.pack(dict(engine.baseline.arrays)),
                "record": described.pack({**record.history, "rest": record.rest}),
                **{name: described.pack(dict(arrays)) for name, arrays in engine.constants.items()},
            },
        }

    def get_build_config(self) -> None:
        return None

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> PolicyModel:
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
        economy = dataclasses.replace(economy, **{name: (low + high) / 2 for name, (low, high) in ranges.items()})
        kernels, accuracy = Kernels(economy, list(ranges)), Accuracy.from_dict(config["accuracy"])
        now = described.fingerprint(kernels)
        changed = [name for name, values in config["equations"].items() if not same(values, now[name])]
        if changed:
            problem = f"{type(economy).__name__}'s equations have changed since saving: {', '.join(changed)} differ."
            if {"states", "discrete_states"} & set(changed):
                raise FileFormatError(f"{problem} Restore the class as it was, or solve again.")
            advice = "The saved network does not solve them. Restore the class as it was, or solve again."
            warn_user(f"{problem} {advice}", EquationsChangedWarning)
            accuracy = Accuracy(
                (*accuracy.checks, Check("equations", "Equations changed since saving", 1.0, 0.0, advice))
            )
        arrays = {name: described.unpack(text) for name, text in config["arrays"].items()}
        approximation = described.find_class(config["approximation"], described.subclasses(Approximation))(
            **config["approximation"]["fields"]
        )
        network = described.find_class(config["network"], described.subclasses(Network)).from_config(
            described.without_modules(config["network"]["options"])
        )
        history = arrays.pop("record")
        engine = Engine(Baseline(kernels, arrays.pop("baseline")), approximation, dict(arrays), network)
        values, rest = {name: value for name, _, _, value in config["ranges"]}, history.pop("rest")
        return cls(engine, Record(ranges, values, accuracy, history, config["equations"], rest))
