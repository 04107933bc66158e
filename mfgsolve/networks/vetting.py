"""Decides what a saved Keras model may name, and how large it may be, before Keras acts on it."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

import keras
import tensorflow as tf

from mfgsolve.support.errors import FileFormatError

#: The parts of Keras that only compute. Others unpickle, download or open files.
HOMES = ("layers", "models", "ops", "activations", "initializers", "regularizers", "constraints", "dtype_policies")
#: How Keras writes values that JSON lacks.
VALUES = ("__keras_tensor__", "__tuple__", "__numpy__", "__tensor__", "__slice__", "__ellipsis__", "__bytes__")
#: The most weights of a network in a file.
MOST_WEIGHTS = 10_000_000


def _only_computes(module: str, name: str) -> bool:
    found = getattr(sys.modules.get("keras.activations" if module == "builtins" else module), name, None)
    home = str(getattr(found, "__module__", "")).split(".")
    reads = name.startswith(("deserialize", "model_from", "clone")) or hasattr(found, "set_vocabulary")
    return home[:2] == ["keras", "src"] and home[2] in HOMES and not reads


def vetted(config: Any) -> Any:
    """Return a Keras config that names only what Keras computes with, and what the program has registered."""
    if isinstance(config, list | tuple):
        return type(config)(map(vetted, config))
    if not isinstance(config, dict):
        return config
    safe, kind = {key: vetted(value) for key, value in config.items()}, config.get("class_name")
    if kind is None or kind in VALUES:
        return safe
    name = str(config["config"] if kind == "function" else kind)
    if keras.saving.get_registered_object(name if kind == "function" else config.get("registered_name") or name):
        return safe | {"module": None}
    if str(config.get("module")).split(".")[0] in ("keras", "builtins") and _only_computes(config["module"], name):
        return safe
    raise FileFormatError(
        f"Its network needs {'a lambda' if kind == '__lambda__' else name[:60]}, and loading never runs or imports "
        "what a file names. Define your own layers and functions under @keras.saving.register_keras_serializable()."
    )


def require_few(weights: int) -> None:
    """Refuse a network of too many weights."""
    if weights > MOST_WEIGHTS:
        raise FileFormatError(f"Its network has {weights:,} weights, and the limit is {MOST_WEIGHTS:,}. It is damaged.")


@contextlib.contextmanager
def counting_weights() -> Iterator[None]:
    """Refuse each new variable that would take the total over the limit, before its memory is taken."""
    sizes = []

    def create(create_next: Callable[..., tf.Variable], initial_value: Any, **options: Any) -> tf.Variable:
        traced = tf.function(initial_value, autograph=False) if callable(initial_value) else None
        value = traced.get_concrete_function().structured_outputs if traced else tf.convert_to_tensor(initial_value)
        sizes.append(value.shape.num_elements())
        require_few(sum(sizes))
        return create_next(initial_value=initial_value, **options)

    with tf.variable_creator_scope(create):
        yield
