"""Compiles methods into TensorFlow graphs, which all economies of one structure share.

A method's object is split into its numbers, which the graph takes as one vector, and its structure, under which the
graph is kept. So a second calibration is neither traced nor compiled. A class takes part by listing, in `TRACED`, the
attributes that its graphs read. An economy takes part through the transcripts of its methods, and its code is never
read. Whatever cannot be split, or fails on tensors, is traced with its numbers built in.
"""

from __future__ import annotations

import collections
import contextlib
import contextvars
import dataclasses
import functools
import inspect
import logging
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from mfgsolve.economies.base import Economy
from mfgsolve.equations.array_graphs import ArrayGraph
from mfgsolve.equations.transcripts import OpaqueError, Program
from mfgsolve.support.runtime import uncollected

#: The graphs that are kept, least recently used first, and how many. None marks a structure that failed to trace.
_GRAPHS: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
MOST_GRAPHS = 300
#: Handing small operations between threads costs more than they do.
IN_ORDER = "SINGLE_THREADED_EXECUTOR"
_LOG = logging.getLogger(__name__)
#: A private method of concrete functions that is quicker than calling them. Without it they are called.
FLAT_CALL = "_call_flat"

Builder = Callable[[Iterator[tf.Tensor]], Any]


_IN_USE: contextvars.ContextVar[tuple[tuple[keras.Variable, tf.Tensor], ...]] = contextvars.ContextVar(
    "weights", default=()
)


@contextlib.contextmanager
def using(variables: Sequence[keras.Variable], values: Sequence[tf.Tensor]) -> Iterator[None]:
    """Let Keras variables read as the given tensors, beside those of an enclosing block."""
    token = _IN_USE.set((*_IN_USE.get(), *zip(variables, values)))
    try:
        with keras.StatelessScope(list(_IN_USE.get()), initialize_variables=False):
            yield
    finally:
        _IN_USE.reset(token)


def _tensor(value: object) -> object:
    return tf.constant(value) if isinstance(value, np.ndarray) else value


def _called(function: Any, *arguments: Any) -> Any:
    """Call a concrete function. Binding arguments to its signature takes longer than most graphs do to run."""
    if not hasattr(function, FLAT_CALL):
        return function(*arguments)
    flat = [part for part in tf.nest.flatten(arguments) if tf.is_tensor(part)]
    return getattr(function, FLAT_CALL)(flat, function.captured_inputs)


@functools.cache
def _one_device() -> bool:
    return len(tf.config.list_logical_devices()) == 1


def _in_order() -> contextlib.AbstractContextManager[object]:
    """Return the scope of the quicker executor. It serves one device, and would hang on a graph that spans two."""
    return tf.experimental.function_executor_type(IN_ORDER) if _one_device() else contextlib.nullcontext()


def _called_in_order(function: Any, *arguments: Any) -> Any:
    """Call it on one thread, unless it is so large that TensorFlow sums in place, as only its usual executor can."""
    if not hasattr(function, "large"):
        try:
            with _in_order():
                return _called(function, *arguments)
        except tf.errors.UnimplementedError:
            function.large = True
    return _called(function, *arguments)


def _unpacked(numbers: tf.Tensor, shapes: Sequence[tuple[int, ...]]) -> Iterator[tf.Tensor]:
    """Yield tensors of some shapes from a vector that has the scalars first. Each operation takes long to trace."""
    first, *others = tf.split(numbers, [shapes.count(()), *(int(np.prod(shape)) for shape in shapes if shape)])
    scalars, arrays = iter(tf.unstack(first) if () in shapes else ()), iter(others)
    for shape in shapes:
        yield next(scalars) if not shape else next(arrays) if len(shape) == 1 else tf.reshape(next(arrays), shape)


class Split:
    """An object as its `numbers`, its `networks`, its `structure`, and a way to `build` it from tensors."""

    def __init__(self, owner: object) -> None:
        self.numbers, self.networks = list[np.ndarray](), list[keras.Model]()
        self._seen: dict[int, int] = {}
        self._built: dict[int, object] = {}
        self.structure, self.build = self._walk(owner)

    def _walk(self, value: Any) -> tuple[Hashable, Builder]:
        if isinstance(value, float) or (isinstance(value, np.ndarray) and value.dtype == np.float64):
            self.numbers.append(np.asarray(value))
            return np.shape(value), next
        if isinstance(value, list | tuple | dict):
            keys = tuple(value) if isinstance(value, dict) else ()
            parts = [self._walk(item) for item in (value.values() if isinstance(value, dict) else value)]
            make: Any = (lambda items: dict(zip(keys, items))) if isinstance(value, dict) else type(value)
            make = getattr(value, "_make", make)
            return (keys, *(part[0] for part in parts)), lambda tensors: make([part[1](tensors) for part in parts])
        if isinstance(value, keras.Model) and vars(type(value)).get("SHARED"):
            self.networks += [] if any(value is each for each in self.networks) else [value]
            return (id(type(value)), value.structure()), lambda _: value
        if isinstance(value, Economy) or inspect.isroutine(value):
            # The user's code has been transcribed, and a shared graph must not reach it.
            return None, lambda _: None
        names = vars(type(value)).get("TRACED")
        if names is None and dataclasses.is_dataclass(value) and type(value).__module__.startswith("mfgsolve."):
            names = vars(value)
        if names is None:
            return _key(value), lambda _: value
        return self._object(value, {name: getattr(value, name) for name in names})

    def _object(self, value: object, attributes: dict[str, object]) -> tuple[Hashable, Builder]:
        built, number = self._built, self._seen.get(id(value))
        if number is not None:
            return ("same", number), lambda _: built[number]
        place, kind = self._seen.setdefault(id(value), len(self._seen)), type(value)
        structure, inner = self._walk(attributes)

        def build(tensors: Iterator[tf.Tensor]) -> object:
            copy = built[place] = object.__new__(kind)
            vars(copy).update(inner(tensors))
            return copy

        return (id(kind), structure), build


def _key(value: object) -> Hashable:
    """Return what tells a plain value from all others."""
    if value is None or isinstance(value, int | str | slice | np.generic):
        return repr(value)
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, Program):
        return value.digest
    raise OpaqueError(value)


class Graph:
    """A bound method of tensors, traced at its first call with each kind of arguments.

    Parameters
    ----------
    xla
        Whether to compile it with XLA.
    any_length
        Whether one trace serves all lengths of the first two axes of its arguments, which must be arrays.
    reads_weights
        Whether it reads the weights of its object's networks, as opposed to taking them as arguments.
    """

    def __init__(
        self, method: Callable[..., Any], *, xla: bool = False, any_length: bool = False, reads_weights: bool = True
    ) -> None:
        self.method, self.xla, self.any_length, self.reads_weights = method, xla, any_length, reads_weights
        self._traced: dict[Hashable, Any] = {}

    def __call__(self, *arguments: Any) -> Any:
        function, numbers, variables = self.trace(*arguments)
        by_handle = self._by_handle(variables)
        weights = [
            variable.value.handle if by_handle else tf.convert_to_tensor(variable.value) for variable in variables
        ]
        if self.xla and tf.executing_eagerly():
            # XLA keeps one program for a direct call and another for a call inside a graph, so all are made inside one.
            inputs = (numbers, weights, *tf.nest.map_structure(_tensor, arguments))
            if not hasattr(function, "enclosed"):
                outer = tf.function(lambda *given: function(*given), autograph=False)
                function.enclosed = outer.get_concrete_function(*inputs)
            return _called(function.enclosed, *inputs)
        if not self.any_length and not tf.executing_eagerly():
            return function(numbers, weights, *arguments)
        return _called_in_order(function, numbers, weights, *tf.nest.map_structure(_tensor, arguments))

    def _by_handle(self, variables: Sequence[keras.Variable]) -> bool:
        """Whether the graph reads the variables itself, which saves a call for each.

        Mirrored ones have no one handle.
        """
        return self.any_length and not any(isinstance(v.value, tf.distribute.DistributedValues) for v in variables[:1])

    def trace(self, *arguments: Any) -> tuple[Any, tf.Tensor, list[keras.Variable]]:
        """Return the concrete function for such arguments, the vector of numbers, and the variables that it takes."""
        kind: Hashable
        if self.any_length:
            kind = tuple(each.shape[-1] for each in arguments)
        else:
            kind = tuple(tuple(each.shape) if hasattr(each, "shape") else each for each in tf.nest.flatten(arguments))
        if kind not in self._traced:

            def spec(each: Any) -> Any:
                if self.any_length:
                    return tf.TensorSpec([None, None, each.shape[-1]], tf.float64)
                return tf.TensorSpec(each.shape, each.dtype) if hasattr(each, "shape") else each

            specs = tf.nest.map_structure(spec, arguments)
            self._traced[kind] = self._shared(specs) or self._own(specs)
        return self._traced[kind]

    def _concrete(self, function: Callable[..., Any], *specs: Any) -> Any:
        function.__name__ = self.method.__name__
        with contextlib.nullcontext() if self.xla else _in_order(), uncollected():
            return tf.function(function, jit_compile=self.xla or None, autograph=False).get_concrete_function(*specs)

    def _own(self, specs: Any) -> tuple[Any, tf.Tensor, list[keras.Variable]]:
        with tf.init_scope():
            nothing = tf.zeros([0], tf.float64)
        function = self._concrete(lambda numbers, weights, *arguments: self.method(*arguments), nothing, [], *specs)
        return function, nothing, []

    def _shared(self, specs: Any) -> tuple[Any, tf.Tensor, list[keras.Variable]] | None:
        owner, unbound = self.method.__self__, self.method.__func__  # type: ignore[attr-defined]
        try:
            split = Split(owner)
        except OpaqueError:
            _LOG.debug("%s reads an object that cannot be compared", unbound.__qualname__, exc_info=True)
            return None
        with tf.init_scope():
            scalars, arrays = ([each for each in split.numbers if bool(each.ndim) == kind] for kind in (False, True))
            numbers = tf.constant(np.concatenate([scalars, *(each.ravel() for each in arrays)]))
        variables = [v for network in split.networks for v in network.variables] if self.reads_weights else []
        # The graph outlives the object, so it must hold none of its arrays.
        shapes, build = [each.shape for each in split.numbers], split.build
        by_handle = self._by_handle(variables)

        def function(numbers: tf.Tensor, weights: list[tf.Tensor], *arguments: Any) -> Any:
            if by_handle:
                weights = [
                    tf.ensure_shape(tf.raw_ops.ReadVariableOp(resource=w, dtype=v.dtype), v.shape)
                    for w, v in zip(weights, variables)
                ]
            with using(variables, weights):
                return unbound(build(_unpacked(numbers, shapes)), *arguments)

        key = (unbound, self.xla, by_handle, split.structure, tuple(tf.nest.flatten(specs)))
        if key not in _GRAPHS:
            try:
                weights = [
                    tf.TensorSpec([], tf.resource) if by_handle else tf.TensorSpec(v.shape, v.dtype) for v in variables
                ]
                _GRAPHS[key] = self._concrete(function, tf.TensorSpec(numbers.shape, tf.float64), weights, *specs)
                if _GRAPHS[key].variables:
                    _GRAPHS[key] = None
            except Exception:  # the last resort traces the method itself, and raises any true fault
                _LOG.debug("%s is traced with its numbers built in", unbound.__qualname__, exc_info=True)
                _GRAPHS[key] = None
        _GRAPHS.move_to_end(key)
        while len(_GRAPHS) > MOST_GRAPHS:
            _GRAPHS.popitem(last=False)
        return _GRAPHS[key] and (_GRAPHS[key], numbers, variables)


def on_arrays(method: Callable[..., Any]) -> Callable[..., Any]:
    """Return a method of rank-3 tensors as a function of float64 arrays, for any lengths of their first two axes."""
    graph, in_numpy = Graph(method, any_length=True), dict[tuple[int, ...], ArrayGraph | None]()

    def run(*given: np.ndarray) -> Any:
        arrays = [np.asarray(array, np.float64) for array in given]
        widths = tuple(array.shape[-1] for array in arrays)
        if widths not in in_numpy:
            function, numbers, variables = graph.trace(*arrays)
            in_numpy[widths] = None if variables else ArrayGraph.of(function.graph, numbers.numpy())
        if quick := in_numpy[widths]:
            return quick(*arrays)
        return tf.nest.map_structure(lambda tensor: tensor.numpy(), graph(*arrays))

    return run
