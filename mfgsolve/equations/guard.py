"""Calls into a user's economy. Whatever goes wrong comes back as an `EconomyError` that names the method."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import tensorflow as tf

from mfgsolve.economies.base import Economy
from mfgsolve.economies.population import as_tensor
from mfgsolve.support.errors import EconomyError, ParameterError

MIXED = (
    "It mixes dtypes: TensorFlow makes float32 of plain numbers that meet no tensor. Wrap them in np.float64, as in "
    "tf.where(x.a < 0, np.float64(0.02), np.float64(0)) or tf.exp(np.float64(0.1)), and cast to tf.float64."
)
HINTS = {
    "Python `bool`": "It branches on a tensor. Use tf.where, tf.maximum or tf.minimum instead of if, max or min.",
    "truth value": "It branches on a tensor. Use tf.where, tf.maximum or tf.minimum instead of if, max or min.",
    "numpy": "It uses NumPy on a tensor. Use the TensorFlow function instead, such as tf.exp or tf.math.log.",
    "real number": "It uses the math module on a tensor. Use the TensorFlow function instead, such as tf.exp.",
    "float32": MIXED,
    "a float tensor": MIXED,
    "bool tensor": "It does arithmetic on a comparison. Write tf.cast(x.a < 0, tf.float64) for its indicator.",
    "shape": "Its shapes do not fit. For a value that differs by discrete state, use x.pick(values).",
}


def fault(economy: Economy, method: str, problem: str) -> EconomyError:
    """Return the error for a problem in one of an economy's methods."""
    return EconomyError(f"{type(economy).__name__}.{method}: {problem}")


def call(economy: Economy, method: str, *arguments: object) -> Any:
    """Call a method of the economy."""
    try:
        return getattr(economy, method)(*arguments)
    except (EconomyError, ParameterError):
        raise
    except Exception as error:
        message = str(error).strip()
        hint = next((text for key, text in HINTS.items() if key.lower() in message.lower()), "")
        first_line = message.splitlines()[0][:200] if message else ""
        raise fault(economy, method, f"{hint} ({type(error).__name__}: {first_line})".strip()) from error


def column(economy: Economy, method: str, value: object, widths: Sequence[int] = (1,)) -> tf.Tensor:
    """Return a result as a float64 tensor whose last axis has one of the allowed widths."""
    if value is None:
        raise fault(economy, method, "it returned None. Return a tensor or a number.")
    try:
        tensor = as_tensor(value)
    except (TypeError, ValueError, NotImplementedError, tf.errors.OpError) as error:
        raise fault(economy, method, f"it returned a {type(value).__name__}. Return a tensor or a number.") from error
    if tensor.dtype != tf.float64:
        raise fault(economy, method, f"it returned dtype {tensor.dtype.name}. {MIXED}")
    rank = tensor.shape.rank
    if rank not in (0, 1, 3, None) or (rank and tensor.shape[-1] not in widths):
        wanted = " or ".join(str(width) for width in sorted(set(widths)))
        raise fault(
            economy,
            method,
            f"it returned shape {tuple(tensor.shape)}, not (aggregate states, points, {wanted}). "
            "Use x.pick(values) for "
            "a value that differs by discrete state, x.row(matrix) for rates, and keepdims=True in sums.",
        )
    return tensor


def per_state(economy: Economy, method: str, value: object, names: Sequence[str], zero: tf.Tensor) -> tf.Tensor:
    """Return a result that has one entry for each continuous state, with these on the last axis."""
    if isinstance(value, Mapping):
        value = [value.get(name) for name in names]
    parts = list(value) if isinstance(value, list | tuple) else [value]
    if len(parts) != len(names):
        raise fault(economy, method, f"it returned {len(parts)} values. Return one for each of {list(names)}.")
    return tf.concat([column(economy, method, part) + zero for part in parts], -1)
