"""What MLP and DGM share: the layout of their inputs, the embedding network and the output."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Sequence
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf

from mfgsolve.networks.layers import Affine
from mfgsolve.support import validation as check

OUTPUT_ACTIVATIONS = {"softplus": tf.nn.softplus, "elu+1": lambda h: tf.nn.elu(h) + 1, "linear": tf.identity}


class Network(keras.Model):
    """A network of the exogenous values and the code of the distribution, and in some forms of the agent's states too.

    `solve` trains a copy, sized for the economy, and leaves the network that it was given alone.

    Parameters
    ----------
    activation
        The name of a smooth Keras activation.
    embedding
        Widths of a network that the code passes through first; the last is the length of the embedding.
    form
        With "modes" it gives the coefficients of shapes that finite differences hold. In the other two it reads the
        agent's states: "corrected" makes it a correction to a guess, with the limits built in, and "plain" makes it the
        unknown itself, as in the paper, and leaves the limits to a penalty. Only a plain network has an output
        activation. By default `solve` takes the first of these that serves the economy and the other options.
    output_activation
        "softplus", "elu+1" or "linear".
    power_law
        A pair (shift, power) multiplies the output by (shift + x)^-power. It needs an `output_activation`.
    spillover
        Adds outputs through which the layer at a limit in one discrete state shapes the others, however thin it is.
    layout
        Set by `solve`.
    """

    def __init__(
        self,
        *,
        activation: str = "tanh",
        embedding: Sequence[int] = (),
        form: str | None = None,
        output_activation: str | None = None,
        power_law: Sequence[float] | None = None,
        spillover: bool = False,
        layout: dict[str, Any] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**{**options, "dtype": "float64"})
        check.choose("activation", activation, dict.fromkeys(("tanh", "sigmoid", "softplus", "silu", "swish", "gelu")))
        if output_activation is not None:
            check.choose("output_activation", output_activation, OUTPUT_ACTIVATIONS)
            check.require(form in (None, "plain"), "output_activation", output_activation, "give form='plain' with it")
        if form is not None:
            check.choose("form", form, dict.fromkeys(("modes", "corrected", "plain")))
        self.form = form or ("plain" if output_activation else None)
        #: Whether it was left to the activation to imply a plain form.
        self.implied = form is None and output_activation is not None
        if power_law is not None:
            check.require(
                check.array("power_law", power_law).shape == (2,), "power_law", power_law, "give (shift, power)"
            )
            check.require(output_activation, "output_activation", None, "a power law needs one, such as 'elu+1'")
        self.activation, self.output_activation, self.spillover = activation, output_activation, bool(spillover)
        self.embedding = [check.count("embedding", width) for width in embedding]
        self.power_law = None if power_law is None else [float(value) for value in power_law]
        self.layout = {"outputs": 1, "code": 0, "seed": 0, "origin": 0.0, "unit": 1.0, **(layout or {})}
        self._seeds = np.random.default_rng(self.layout["seed"])
        last = len(self.embedding) - 1
        self.embedder = [self.dense(width, None if i == last else activation) for i, width in enumerate(self.embedding)]
        self.head = self.dense(self.layout["outputs"], scale=1.0 if self.form == "plain" else 0.01)

    def dense(self, units: int, activation: str | None = None, scale: float = 1.0, **options: Any) -> Affine:
        """Return a new, seeded layer."""
        initializer = keras.initializers.VarianceScaling(
            scale**2, "fan_avg", "uniform", int(self._seeds.integers(2**31))
        )
        return Affine(units, activation, kernel_initializer=initializer, **options)

    def hidden(self, inputs: tf.Tensor) -> tf.Tensor:
        """Return what the last layer reads."""
        raise NotImplementedError

    def estimated_weights(self, inputs: int, outputs: int) -> int:
        """Return roughly how many weights the network will have, without building it."""
        widths = [inputs, *self.embedding]
        return sum(a * b for a, b in itertools.pairwise(widths)) + self.hidden_weights(
            min(inputs, widths[-1] + 4), outputs
        )

    def hidden_weights(self, inputs: int, outputs: int) -> int:
        """Return roughly how many weights follow the embedding."""
        return inputs * outputs

    def build(self, input_shape: Sequence[int | None]) -> None:
        self.call(tf.zeros([1, input_shape[-1]], tf.float64))

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        features = inputs
        if self.embedder:
            start = features.shape[-1] - self.layout["code"]
            code = features[:, start:] if self.layout["code"] else features
            for layer in self.embedder:
                code = layer(code)
            features = tf.concat([features[:, :start], code], -1)
        outputs = OUTPUT_ACTIVATIONS[self.output_activation or "linear"](self.head(self.hidden(features)))
        if self.power_law is None:
            return outputs
        shift, power = self.power_law
        return outputs * (shift + self.layout["origin"] + self.layout["unit"] * inputs[:, :1]) ** -power

    def structure(self) -> Hashable:
        """Return all that a traced graph depends on, besides the weights."""
        read = self.layout if self.power_law else self.layout["code"]
        config = {**self.get_config(), "name": None, "layout": read}
        return repr(config), tuple(tuple(weight.shape) for weight in self.weights)

    def adapted(self, form: str | None = None, **layout: float) -> Self:
        """Return an untrained copy with another layout, and perhaps another form."""
        return type(self).from_config({**self._copied_config(), "form": form or self.form, "layout": layout})

    def _copied_config(self) -> dict[str, Any]:
        return self.get_config()

    def get_config(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "activation": self.activation,
            "embedding": list(self.embedding),
            "form": self.form,
            "output_activation": self.output_activation,
            "power_law": self.power_law and list(self.power_law),
            "spillover": self.spillover,
            "layout": dict(self.layout),
        }
