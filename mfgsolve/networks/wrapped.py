"""A user's own Keras model as the hidden layers of a network."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import keras
import tensorflow as tf

from mfgsolve.networks.base import Network
from mfgsolve.networks.vetting import vetted
from mfgsolve.support import validation as check
from mfgsolve.support.errors import FileFormatError, ParameterError


@keras.saving.register_keras_serializable("mfgsolve")
class Wrapped(Network):
    """A float64 Keras model, as the hidden part of a network."""

    def __init__(self, body: keras.Model | dict[str, object], **options: Any) -> None:
        super().__init__(**options)
        self.body = keras.saving.deserialize_keras_object(vetted(body)) if isinstance(body, dict) else body

    def _copy(self) -> keras.Model:
        """Return an untrained copy of the body, whether or not its classes and functions are registered."""
        layers = list(self.body._flatten_layers())
        parts = [*map(type, layers), *(value for layer in layers for value in vars(layer).values())]
        own = {
            part.__name__: part for part in parts if callable(part) and isinstance(getattr(part, "__name__", 0), str)
        }
        try:
            config = keras.saving.serialize_keras_object(self.body)
            with keras.saving.custom_object_scope(own):
                return keras.saving.deserialize_keras_object(config, safe_mode=False)
        except (TypeError, ValueError, NotImplementedError) as error:
            raise ParameterError(
                f"network={type(self.body).__name__} cannot be copied, and solve trains a copy. Give it a get_config "
                f"that returns its arguments. ({str(error).strip().splitlines()[0][:160]})"
            ) from error

    def unreadable(self) -> str:
        """Return why a saved solution with this network could not be opened, or nothing."""
        self._copy()
        try:
            keras.saving.deserialize_keras_object(vetted(keras.saving.serialize_keras_object(self.body)))
        except (TypeError, ValueError, NotImplementedError, FileFormatError):
            return (
                f"Keras does not know all the classes and functions of network={type(self.body).__name__}, so a saved "
                "solution cannot be opened again. Name activations as text, and put "
                "@keras.saving.register_keras_serializable() above your own classes."
            )
        return ""

    def _copied_config(self) -> dict[str, Any]:
        return {**super().get_config(), "body": self._copy()}

    def build(self, input_shape: Sequence[int | None]) -> None:
        super().build(input_shape)
        # Keras seeds initialisers globally, so the matrices are drawn again from the solve's own seed.
        for weight in self.body.trainable_weights:
            if len(weight.shape) == 2:
                weight.assign(self._seeds.uniform(-1, 1, weight.shape) * (6 / sum(weight.shape)) ** 0.5)

    def hidden(self, inputs: tf.Tensor) -> tf.Tensor:
        outputs = self.body(inputs)
        fix = "give every layer dtype='float64'; second derivatives need it"
        narrow = [weight.dtype for weight in self.body.weights if weight.dtype != "float64"]
        check.require(not narrow and outputs.dtype == tf.float64, "network.dtype", (narrow or [outputs.dtype])[0], fix)
        return outputs

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "body": keras.saving.serialize_keras_object(self.body)}
