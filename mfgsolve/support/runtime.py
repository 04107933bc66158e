"""Settings of NumPy and TensorFlow that hold only while a solver runs."""

from __future__ import annotations

import contextlib
import functools
import gc
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import tensorflow as tf
from threadpoolctl import ThreadpoolController

P = ParamSpec("P")
R = TypeVar("R")


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def solver_settings(function: Callable[P, R]) -> Callable[P, R]:
    """Run a function with one BLAS thread, and without TensorFlow's fusion of operations for oneDNN.

    Idle BLAS threads spin, and take cores from the compiled steps. The fusion skips float64, with a warning each time.
    """

    @functools.wraps(function)
    def limited(*args: P.args, **kwargs: P.kwargs) -> R:
        fusing = tf.config.optimizer.get_experimental_options().get("remapping", True)
        tf.config.optimizer.set_experimental_options({"remapping": False})
        try:
            with _controller().limit(limits=1, user_api="blas"):
                return function(*args, **kwargs)
        finally:
            tf.config.optimizer.set_experimental_options({"remapping": fusing})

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
