"""Imports Keras with TensorFlow as its backend."""

from __future__ import annotations

import os
import sys

OTHER_BACKEND = (
    "Keras is set to the backend {!r}, and mfgsolve needs TensorFlow. Set the environment variable "
    "KERAS_BACKEND=tensorflow before Python starts, or change the backend in ~/.keras/keras.json."
)


def import_tensorflow() -> None:
    """Import TensorFlow and Keras, quietly unless the user's environment says otherwise."""
    if (chosen := os.environ.get("KERAS_BACKEND") or "tensorflow") != "tensorflow" and "keras" not in sys.modules:
        raise ImportError(OTHER_BACKEND.format(chosen))
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    # oneDNN announces itself whatever that level is, and does nothing for float64.
    os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")
    import keras

    if keras.backend.backend() != "tensorflow":
        raise ImportError(OTHER_BACKEND.format(keras.backend.backend()))
