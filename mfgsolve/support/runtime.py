"""Settings of NumPy and TensorFlow that hold only while a solver runs."""

from __future__ import annotations

import contextlib
import functools
import gc
import threading
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import tensorflow as tf
from threadpoolctl import ThreadpoolController

from mfgsolve.support import progress

P = ParamSpec("P")
R = TypeVar("R")


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


class _Settings:
    """They belong to the whole process, so the first call to enter sets them, and the last to leave puts them back."""

    def __init__(self) -> None:
        self._lock, self._calls, self._undo = threading.Lock(), 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._calls:
                fusing = tf.config.optimizer.get_experimental_options().get("remapping", True)
                self._undo.callback(tf.config.optimizer.set_experimental_options, {"remapping": fusing})
                tf.config.optimizer.set_experimental_options({"remapping": False})
                self._undo.enter_context(_controller().limit(limits=1, user_api="blas"))
            self._calls += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._calls -= 1
            if not self._calls:
                self._undo.close()


_SETTINGS = _Settings()


def solver_settings(function: Callable[P, R]) -> Callable[P, R]:
    """Run a function with its progress shown, one BLAS thread, and no fusion of operations for oneDNN.

    Idle BLAS threads spin, and take cores from the compiled steps. The fusion skips float64, with a warning each time.
    """

    @functools.wraps(function)
    def limited(*args: P.args, **kwargs: P.kwargs) -> R:
        with _SETTINGS, progress.shown(function.__name__.strip("_"), bool(kwargs.get("verbose", True))):
            return function(*args, **kwargs)

    return limited


@contextlib.contextmanager
def uncollected() -> Iterator[None]:
    """Pause the collection of garbage. Tracing makes millions of objects, and nearly all of them stay in use."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
