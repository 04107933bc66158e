"""Writes down what an economy's methods compute, once, and replays that in place of calling them.

Whatever a method reads, be it a parameter, a global or a file, ends up as a number in its transcript. So two economies
with the same operations may share a compiled graph, and nothing that changes later can change a solution's equations.
"""

from __future__ import annotations

import contextlib
import contextvars
import functools
import hashlib
import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar, cast

import numpy as np
import tensorflow as tf

from mfgsolve.economies.population import ANSWER

F = TypeVar("F", bound=Callable[..., Any])
#: The operation of one step, the places of its inputs by keyword, and its other arguments.
Step = tuple[str, dict[str, int | list[int]], dict[str, Any]]
#: Operations that change their formula where their two inputs are equal, or where their one input is zero.
SWITCHING = {"Maximum", "Minimum", "Greater", "GreaterEqual", "Less", "LessEqual", "Relu", "Abs"}
#: Those that may choose between a pair.
REDUCING = {"Max", "Min"}

_UNDIFFERENTIATED = contextvars.ContextVar("undifferentiated", default=False)


@contextlib.contextmanager
def undifferentiated(promised: bool = True) -> Iterator[None]:
    """Promise that nothing differentiates what is replayed within, so that powers may take a quicker way."""
    token = _UNDIFFERENTIATED.set(promised)
    try:
        yield
    finally:
        _UNDIFFERENTIATED.reset(token)


def _is_number(tensor: tf.Tensor) -> bool:
    return bool(tensor.shape.rank == 0 and tensor.dtype == tf.float64)


def _power(x: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
    """Return x ** y, five times as fast as TensorFlow's own. Its derivative at zero is NaN."""
    size = tf.exp(tf.math.multiply_no_nan(tf.math.log(tf.abs(x)), y))
    return tf.where(x < 0, size * tf.pow(np.float64(-1), y), size)


def behind(ends: Iterable[tf.Operation]) -> set[tf.Operation]:
    """Return some operations, and all on which they depend."""
    found, waiting = set(), list(ends)
    while waiting:
        if (op := waiting.pop()) not in found:
            found.add(op)
            waiting += [each.op for each in op.inputs]
    return found


class OpaqueError(Exception):
    """A computation has parts that cannot be compared or replayed."""


class Place(int):
    """The position of a tensor among all that a transcript computes."""


def _step(op: tf.Operation, places: Mapping[str, Place]) -> Step:
    """Return an operation as a call of `tf.raw_ops`, whose keywords are in order but not always by the same names."""
    definition, function = op.op_def, getattr(tf.raw_ops, op.type, None)
    # TensorFlow gives tanh a gradient of its own, which differs from the usual one only by rounding.
    own_gradient = "_gradient_op_type" in op.node_def.attr and op.inputs[0].op.type != "Tanh"
    if function is None or own_gradient or any("func" in a.type for a in definition.attr):
        raise OpaqueError(op.type)
    remaining, inputs, implied = iter(places[each.name] for each in op.inputs), dict[str, Any](), set()
    for each in definition.input_arg:
        count = op.get_attr(each.number_attr) if each.number_attr else None
        count = len(op.get_attr(each.type_list_attr)) if each.type_list_attr else count
        inputs[each.name] = next(remaining) if count is None else [next(remaining) for _ in range(count)]
        implied |= {each.type_attr, each.number_attr, each.type_list_attr}
    options = {each.name: op.get_attr(each.name) for each in definition.attr if each.name not in implied}
    keywords, given = list(inspect.signature(function).parameters), [*inputs, *options]
    renamed = dict(zip((name for name in given if name not in keywords), (k for k in keywords if k not in given)))
    return op.type, *({renamed.get(k, k): v for k, v in part.items()} for part in (inputs, options))  # type: ignore[return-value]


class Program:
    """The steps of a transcript and the layout of its result. Equal programs have equal `digest`s."""

    def __init__(self, steps: list[Step], result: Any) -> None:
        self.steps, self.result = steps, result
        with np.printoptions(threshold=2**62, floatmode="unique"):
            self.digest = hashlib.sha256(repr((steps, result)).encode()).digest()


class Transcript:
    """A function of rank-3 tensors as a `program`, and the float64 `scalars` and `arrays` that it reads."""

    TRACED = ("program", "scalars", "arrays")

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        results = []

        def run(*given: tf.Tensor) -> None:
            results.append(function(*tf.nest.pack_sequence_as(arguments, given)))

        specs = [tf.TensorSpec([None, None, each.shape[-1]], tf.float64) for each in tf.nest.flatten(arguments)]
        graph = tf.function(run, autograph=False).get_concrete_function(*specs).graph
        if any(outer.dtype == tf.resource for outer, _ in graph.captures):
            raise OpaqueError("a variable")
        captured = {inner.name: outer for outer, inner in graph.captures}
        places = {each.name: Place(i) for i, each in enumerate(graph.inputs[: len(specs)])}
        steps, scalars, self.arrays = list[Step](), list[np.ndarray](), list[np.ndarray]()
        # Tapes and unread arguments leave much that no result needs. Means are answered in order, so all of those stay,
        # and so does whatever may decide a kink.
        ends = [each.op for each in tf.nest.flatten(results[-1]) if tf.is_tensor(each)]
        ends += [op for op in graph.get_operations() if op.name.startswith(ANSWER) or op.type in SWITCHING | REDUCING]
        needed = behind(ends)
        for op in graph.get_operations():
            if op.op_def.is_stateful:
                raise OpaqueError(op.type)
            if op not in needed or op.outputs[0].name in places:
                continue
            if op.type in ("Const", "Placeholder"):
                value = np.asarray(tf.get_static_value(captured.get(op.outputs[0].name, op.outputs[0])))
                kind = "constant" if value.dtype != np.float64 else "array" if value.ndim else "scalar"
                steps.append((kind, {}, {"value": value, "dtype": op.outputs[0].dtype} if kind == "constant" else {}))
                {"constant": [], "array": self.arrays, "scalar": scalars}[kind].append(value)
            else:
                step = _step(op, places)
                steps.append((ANSWER, *step[1:]) if op.name.startswith(ANSWER) else step)
            places |= {each.name: Place(len(places) + i) for i, each in enumerate(op.outputs)}
            steps[-1][2]["outputs"] = len(op.outputs)
        result = tf.nest.map_structure(lambda each: places[each.name] if tf.is_tensor(each) else each, results[-1])
        self.program, self.scalars = Program(steps, result), np.array(scalars, np.float64)

    def __call__(self, arguments: list[tf.Tensor | None], answers: Mapping[int, tf.Tensor]) -> Any:
        """Replay it. What needs an argument that is None is None. `answers` replace the population's means."""
        values = [each if each is None else tf.convert_to_tensor(each) for each in arguments]
        numbers = {
            "scalar": iter(tf.unstack(self.scalars) if self.scalars.shape[0] else ()),
            "array": iter(self.arrays),
        }
        asked = 0
        for kind, places, options in self.program.steps:
            options = dict(options)
            count = options.pop("outputs")
            inputs = {k: [values[i] for i in at] if isinstance(at, list) else values[at] for k, at in places.items()}
            if kind == ANSWER:
                found, asked = answers.get(asked, inputs["input"]), asked + 1
            elif kind in numbers:
                found = tf.convert_to_tensor(next(numbers[kind]))
            elif any(each is None for each in tf.nest.flatten(inputs)):
                found = [None] * count
            elif kind == "Pow" and _UNDIFFERENTIATED.get() and _is_number(inputs["y"]):
                found = _power(**inputs)
            else:
                found = tf.constant(**options) if kind == "constant" else getattr(tf.raw_ops, kind)(**inputs, **options)
            values += found if isinstance(found, list | tuple) else [found]
        return tf.nest.map_structure(lambda at: values[at] if isinstance(at, Place) else at, self.program.result)


def transcribed(method: F) -> F:
    """Make a method run once for each width of its arguments, and be replayed from its object's `transcripts` after.

    One that cannot be replayed, as with `tf.cond`, `tf.print` or `tf.py_function`, is called every time.
    """

    @functools.wraps(method)
    def replayed(owner: Any, *arguments: Any, **given: Mapping[int, tf.Tensor]) -> Any:
        flat, known = tf.nest.flatten(arguments), owner.transcripts.setdefault(method.__name__, {})
        widths = tuple(each if each is None else each.shape[-1] for each in flat)
        if None in widths:
            widths = list(known)[-1]
        if widths not in known:
            try:
                known[widths] = Transcript(functools.partial(method, owner), arguments)
            except OpaqueError as error:
                known[widths] = error
        if isinstance(known[widths], Transcript):
            try:
                return known[widths](flat, given.get("given", {}))
            except (ValueError, tf.errors.InvalidArgumentError):
                pass  # the method itself says what is wrong with the shapes
        return method(owner, *arguments, **given)

    return cast(F, replayed)
