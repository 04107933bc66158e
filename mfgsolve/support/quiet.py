"""Imports TensorFlow without its start-up messages, and Keras with TensorFlow as its backend."""

from __future__ import annotations

import contextlib
import os
import subprocess
import sys

#: Reads the messages, and shows them unless they hold a null byte. Being another process, it survives an abort.
RELAY = "import sys; held = sys.stdin.buffer.read(); bytes(1) in held or sys.stderr.buffer.write(held)"
OTHER_BACKEND = (
    "Keras is set to the backend {!r}, and mfgsolve needs TensorFlow. Set the environment variable "
    "KERAS_BACKEND=tensorflow before Python starts, or change the backend in ~/.keras/keras.json."
)


def import_tensorflow() -> None:
    """Import TensorFlow and Keras. Setting TF_CPP_MIN_LOG_LEVEL beforehand keeps their messages.

    Some are written by C++ before its log level is read, so the only way to hold them back is to redirect the stream.
    They are shown if the import fails, even by aborting the process.
    """
    if (chosen := os.environ.get("KERAS_BACKEND") or "tensorflow") != "tensorflow" and "keras" not in sys.modules:
        raise ImportError(OTHER_BACKEND.format(chosen))
    if "tensorflow" not in sys.modules and os.environ.get("TF_CPP_MIN_LOG_LEVEL", "3") == "3":
        os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"
        with contextlib.ExitStack() as stack:
            relay = None
            with contextlib.suppress(OSError):
                original = os.dup(2)
                stack.callback(os.close, original)
                relay = stack.enter_context(
                    subprocess.Popen([sys.executable, "-IS", "-c", RELAY], stdin=subprocess.PIPE)
                )
                assert relay.stdin is not None
                os.dup2(relay.stdin.fileno(), 2)
                stack.callback(os.dup2, original, 2)
            import tensorflow  # noqa: F401

            if relay is not None:
                os.write(2, bytes(1))
    import keras

    if keras.backend.backend() != "tensorflow":
        raise ImportError(OTHER_BACKEND.format(keras.backend.backend()))
