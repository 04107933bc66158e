"""Imports TensorFlow without its start-up messages."""

from __future__ import annotations

import contextlib
import os
import sys
import tempfile


def import_tensorflow() -> None:
    """Import TensorFlow. Setting TF_CPP_MIN_LOG_LEVEL beforehand keeps its messages.

    Some are written by C++ before its log level is read, so the only way to hold them back is to redirect the stream.
    They are shown if the import fails.
    """
    if "tensorflow" in sys.modules or os.environ.get("TF_CPP_MIN_LOG_LEVEL", "3") != "3":
        return
    os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"
    with contextlib.suppress(OSError), tempfile.TemporaryFile() as held:
        original = os.dup(2)
        os.dup2(held.fileno(), 2)
        try:
            import tensorflow  # noqa: F401
        except BaseException:
            held.seek(0)
            os.write(original, held.read())
            raise
        finally:
            os.dup2(original, 2)
            os.close(original)
