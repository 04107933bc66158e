"""Compiles methods into TensorFlow graphs, which all economies of one structure share.

A method's object is split into its numbers, which the graph takes as one vector, and its structure, under which the
graph is kept. So a second calibration is neither traced nor compiled. A class takes part by listing, in `TRACED`, the
attributes that its graphs read. Whatever cannot be split, or fails on tensors, is traced with its numbers built in.
"""

from __future__ import annotations

import collections
import contextlib
import contextvars
import dataclasses
import logging
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from mfgsolve.economies.base import Economy
from mfgsolve.equations.identity import OpaqueError, identity

#: The graphs that are kept, least recently used first, and how many. None marks a structure that failed to trace.
_GRAPHS: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
MOST_GRAPHS = 300
#: Handing small operations between threads costs more than they do.
IN_ORDER = "SINGLE_THREADED_EXECUTOR"
_LOG = logging.getLogger(__name__)
#: The longest list among an economy's parameters whose entries become tensors.
LONGEST_LIST = 150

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


class Split:
    """An object as its `numbers`, its `networks`, its `structure`, and a way to `build` it from tensors.

    `lists` says whether the entries of an economy's lists count as numbers, or as structure.
    """

    def __init__(self, owner: object, lists: bool) -> None:
        self.lists, self.numbers, self.networks = lists, list[np.ndarray](), list[keras.Model]()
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
        if isinstance(value, keras.Model):
            if not vars(type(value)).get("SHARED"):
                raise OpaqueError
            self.networks += [] if any(value is each for each in self.networks) else [value]
            return (id(type(value)), value.structure()), lambda _: value
        if isinstance(value, Economy):
            return self._object(value, self._parameters(value), identity(type(value)))
        names = vars(type(value)).get("TRACED")
        if names is None and dataclasses.is_dataclass(value) and type(value).__module__.startswith("mfgsolve."):
            names = vars(value)
        if names is None:
            return identity(value), lambda _: value
        return self._object(value, {name: getattr(value, name) for name in names}, id(type(value)))

    def _parameters(self, economy: Economy) -> dict[str, object]:
        """Return an economy's attributes, with those that stay as they are wrapped in `Fixed`."""
        real = {field.name for field in dataclasses.fields(economy) if field.type in (float, "float")}

        def loose(name: str, value: object) -> object:
            entries = tf.nest.flatten(value) if isinstance(value, tuple) else [value]
            if type(value) is int and name in real:
                return float(value)
            listed = self.lists and len(entries) <= LONGEST_LIST and all(type(each) in (int, float) for each in entries)
            return value if isinstance(value, float) or listed else Fixed(value)

        return {name: loose(name, value) for name, value in vars(economy).items()}

    def _object(self, value: object, attributes: dict[str, object], kind: Hashable) -> tuple[Hashable, Builder]:
        built, number = self._built, self._seen.get(id(value))
        if number is not None:
            return ("same", number), lambda _: built[number]
        place, cls = self._seen.setdefault(id(value), len(self._seen)), type(value)
        structure, inner = self._walk(attributes)

        def build(tensors: Iterator[tf.Tensor]) -> object:
            copy = built[place] = object.__new__(cls)
            vars(copy).update(
                {
                    name: getattr(item, "fixed", item) if type(item) is Fixed else item
                    for name, item in inner(tensors).items()
                }
            )
            return copy

        return (kind, structure), build


class Fixed:
    """A value that counts as structure, whatever it holds."""

    def __init__(self, fixed: object) -> None:
        self.fixed = fixed

    def identity(self) -> Hashable:
        """Return what tells it from other values."""
        return identity(self.fixed)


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
            flat = [part for part in tf.nest.flatten(inputs) if tf.is_tensor(part)]
            return function.enclosed._call_flat(flat, function.enclosed.captured_inputs)
        if not self.any_length:
            return function(numbers, weights, *arguments)
        # Binding arguments to a signature takes longer than most of these graphs do to run.
        with tf.experimental.function_executor_type(IN_ORDER):
            return function._call_flat([numbers, *weights, *map(tf.constant, arguments)], function.captured_inputs)

    def _by_handle(self, variables: Sequence[keras.Variable]) -> bool:
        """Whether the graph reads the variables itself, which saves a call for each.

        Mirrored ones have no one handle.
        """
        return self.any_length and not any(isinstance(v.value, tf.distribute.DistributedValues) for v in variables[:1])

    def trace(self, *arguments: Any) -> tuple[Any, tf.Tensor, list[keras.Variable]]:
        """Return the concrete function for such arguments, the vector of numbers, and the variables that it takes."""
        kind: Hashable = None
        if not self.any_length:
            kind = tuple(tuple(each.shape) if hasattr(each, "shape") else each for each in tf.nest.flatten(arguments))
        if kind not in self._traced:

            def spec(each: Any) -> Any:
                if self.any_length:
                    return tf.TensorSpec([None, None, each.shape[-1]], tf.float64)
                return tf.TensorSpec(each.shape, each.dtype) if hasattr(each, "shape") else each

            specs = tf.nest.map_structure(spec, arguments)
            self._traced[kind] = self._shared(specs, True) or self._shared(specs, False) or self._own(specs)
        return self._traced[kind]

    def _concrete(self, function: Callable[..., Any], *specs: Any) -> Any:
        function.__name__ = self.method.__name__
        with tf.experimental.function_executor_type(IN_ORDER) if self.any_length else contextlib.nullcontext():
            return tf.function(function, jit_compile=self.xla or None, autograph=False).get_concrete_function(*specs)

    def _own(self, specs: Any) -> tuple[Any, tf.Tensor, list[keras.Variable]]:
        with tf.init_scope():
            nothing = tf.zeros([0], tf.float64)
        return (
            self._concrete(lambda numbers, weights, *arguments: self.method(*arguments), nothing, [], *specs),
            nothing,
            [],
        )

    def _shared(self, specs: Any, lists: bool) -> tuple[Any, tf.Tensor, list[keras.Variable]] | None:
        owner, unbound = self.method.__self__, self.method.__func__  # type: ignore[attr-defined]
        try:
            split = Split(owner, lists)
        except OpaqueError:
            _LOG.debug("%s reads an object that cannot be compared", unbound.__qualname__, exc_info=True)
            return None
        with tf.init_scope():
            numbers = tf.constant(np.concatenate([np.zeros(0), *(each.ravel() for each in split.numbers)]))
        variables = [v for network in split.networks for v in network.variables] if self.reads_weights else []
        # The graph outlives the object, so it must hold none of its arrays.
        shapes, build = [each.shape for each in split.numbers], split.build
        by_handle = self._by_handle(variables)

        def function(numbers: tf.Tensor, weights: list[tf.Tensor], *arguments: Any) -> Any:
            parts = tf.split(numbers, [int(np.prod(shape)) for shape in shapes])
            if by_handle:
                weights = [
                    tf.ensure_shape(tf.raw_ops.ReadVariableOp(resource=w, dtype=v.dtype), v.shape)
                    for w, v in zip(weights, variables)
                ]
            with using(variables, weights):
                return unbound(build(tf.reshape(part, shape) for part, shape in zip(parts, shapes)), *arguments)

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


def compiled(method: Callable[..., Any]) -> Callable[..., Any]:
    """Return a method of rank-3 tensors as a function of float64 arrays, for any lengths of their first two axes."""
    graph = Graph(method, any_length=True)

    def run(*arrays: np.ndarray) -> Any:
        results = graph(*(np.asarray(array, np.float64) for array in arrays))
        return tf.nest.map_structure(lambda tensor: tensor.numpy(), results)

    return run
