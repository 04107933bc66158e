"""Runs a traced graph with NumPy, where every operation in it has a counterpart there.

Finite differences call small graphs thousands of times. Entering TensorFlow and copying the arrays then takes several
times as long as the arithmetic, and its powers and logarithms of float64 are slow. Other graphs stay in TensorFlow.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import special

Function = Callable[..., Any]

#: Operations that depend on their inputs alone.
PLAIN: dict[str, Function] = {
    "Abs": np.abs,
    "AddV2": np.add,
    "ConcatV2": lambda *parts: np.concatenate(parts[:-1], int(parts[-1])),
    "Equal": np.equal,
    "Exp": np.exp,
    "ExpandDims": lambda x, axis: np.expand_dims(x, int(axis)),
    "Expm1": np.expm1,
    "Fill": np.full,
    "Greater": np.greater,
    "GreaterEqual": np.greater_equal,
    "Identity": lambda x: x,
    "Less": np.less,
    "LessEqual": np.less_equal,
    "Log": np.log,
    "Log1p": np.log1p,
    "LogicalAnd": np.logical_and,
    "LogicalOr": np.logical_or,
    "Maximum": np.maximum,
    "Minimum": np.minimum,
    "Mul": np.multiply,
    "Neg": np.negative,
    "Pow": np.power,
    "RealDiv": np.divide,
    "Relu": lambda x: np.maximum(x, 0),
    "Reshape": np.reshape,
    "SelectV2": np.where,
    "Shape": lambda x: np.array(np.shape(x)),
    "Sigmoid": special.expit,
    "Sign": np.sign,
    "Softplus": lambda x: np.logaddexp(x, 0),
    "Sqrt": np.sqrt,
    "Square": np.square,
    "StopGradient": lambda x: x,
    "Sub": np.subtract,
    "Tanh": np.tanh,
    "ZerosLike": np.zeros_like,
}
REDUCTIONS: dict[str, Function] = {"Sum": np.add.reduce, "Max": np.max, "Min": np.min, "Mean": np.mean}


def _sliced(op: tf.Operation) -> Function:
    """Return the function of a `StridedSlice`, whose masks have a bit for each entry of the index."""
    masks = [op.get_attr(f"{name}_mask") for name in ("ellipsis", "new_axis", "shrink_axis", "begin", "end")]

    @functools.lru_cache(8)
    def entry(place: int, begin: int, end: int, stride: int) -> object:
        ellipsis, new_axis, shrinks, no_begin, no_end = (mask >> place & 1 for mask in masks)
        if ellipsis or new_axis:
            return ... if ellipsis else None
        return begin if shrinks else slice(None if no_begin else begin, None if no_end else end, stride)

    return lambda x, *bounds: x[tuple(map(entry, range(len(bounds[0])), *(each.tolist() for each in bounds)))]


def _counterpart(op: tf.Operation) -> Function | None:
    """Return the function that gives an operation's result, or a list if it may have several."""
    given = {name: op.get_attr(name) for name in op.node_def.attr if not name.startswith("_")}
    if op.type in REDUCTIONS:
        reduce = REDUCTIONS[op.type]
        return lambda x, axes: reduce(x, tuple(axes.ravel().tolist()), keepdims=given["keep_dims"])
    if op.type == "StridedSlice":
        return _sliced(op)
    others: dict[str, Function] = {
        "Const": lambda: tf.make_ndarray(given["value"]),
        "Cast": lambda x: x.astype(given["DstT"].as_numpy_dtype),
        "Einsum": lambda *parts: np.einsum(given["equation"].decode(), *parts, optimize=parts[0].size > 1000),
        "Pack": lambda *parts: np.stack(parts, given["axis"]),
        "Unpack": lambda x: list(np.moveaxis(x, given["axis"], 0)),
        "Split": lambda axis, x: np.split(x, given["num_split"], int(axis)),
        "SplitV": lambda x, sizes, axis: np.split(x, np.cumsum(_lengths(sizes, x.shape[axis]))[:-1], int(axis)),
    }
    return PLAIN.get(op.type) or others.get(op.type)


def _lengths(sizes: np.ndarray, total: int) -> np.ndarray:
    """Return the lengths of some parts, of which one may be given as -1 for the rest."""
    return np.where(sizes < 0, total - sizes.sum() - 1, sizes)


class ArrayGraph:
    """A graph as a list of steps. Those that depend on its first input alone, the `numbers`, are taken once."""

    def __init__(self, graph: Any, functions: dict[tf.Operation, Function], numbers: np.ndarray) -> None:
        self.layout = graph.structured_outputs
        self.inputs, self.outputs = ([each.name for each in part] for part in (graph.inputs[1:], graph.outputs))
        self.known: dict[str, Any] = {graph.inputs[0].name: numbers}
        self.steps: list[tuple[Function, list[str], list[str], set[str]]] = []
        last_reader = {each.name: op for op in functions for each in op.inputs if each.name not in self.outputs}
        for op, function in functions.items():
            reads, writes = [each.name for each in op.inputs], [each.name for each in op.outputs]
            if all(name in self.known for name in reads):
                self._take(self.known, [(function, reads, writes, set())])
            else:
                self.steps.append((function, reads, writes, {name for name in reads if last_reader.get(name) is op}))

    @classmethod
    def of(cls, graph: Any, numbers: np.ndarray) -> ArrayGraph | None:
        """Return that of a concrete function's graph, or None if NumPy cannot run it."""
        needed, functions = {each.op for each in graph.outputs}, {}
        for op in reversed(graph.get_operations()):
            if op.op_def.is_stateful:
                return None
            if op in needed and op.type != "Placeholder":
                if (function := _counterpart(op)) is None:
                    return None
                functions[op] = function
                needed.update(each.op for each in op.inputs)
        return None if graph.captures else cls(graph, dict(reversed(functions.items())), numbers)

    @staticmethod
    @np.errstate(all="ignore")
    def _take(values: dict[str, Any], steps: Sequence[tuple[Function, list[str], list[str], set[str]]]) -> None:
        for function, reads, writes, spent in steps:
            found = function(*[values[name] for name in reads])
            if type(found) is list:
                values.update(zip(writes, found))
            else:
                values[writes[0]] = found
            for name in spent:
                del values[name]

    def __call__(self, *arrays: np.ndarray) -> Any:
        values = self.known | dict(zip(self.inputs, arrays))
        self._take(values, self.steps)
        return tf.nest.pack_sequence_as(self.layout, [np.array(values[name]) for name in self.outputs])
