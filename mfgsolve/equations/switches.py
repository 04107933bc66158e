"""Finds where a function has kinks, from the comparisons that it makes."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import tensorflow as tf

from mfgsolve.equations.primitives import Primitives
from mfgsolve.equations.tensors import zero_column
from mfgsolve.equations.transcripts import REDUCING, SWITCHING, behind

#: Operations that call a `tf.function`.
CALLS = {"PartitionedCall", "StatefulPartitionedCall"}


def _inlined(call: tf.Operation) -> list[tf.Operation]:
    """Return the body of a `tf.function`, written into its caller's graph, where its comparisons can be read."""
    body, first = call.graph._get_function(call.get_attr("f").name).graph, len(call.graph.get_operations())
    tf.import_graph_def(body.as_graph_def(), {inner.name: outer for inner, outer in zip(body.inputs, call.inputs)})
    return call.graph.get_operations()[first:]


def _compared(op: tf.Operation) -> Sequence[tf.Tensor]:
    """Return what an operation compares, if anything."""
    if op.type in REDUCING:
        source = op.inputs[0].op
        sides = {"ConcatV2": source.inputs[:-1], "Pack": source.inputs}.get(source.type, ())
        return sides if len(sides) == 2 else ()
    return op.inputs if op.type in SWITCHING else ()


def switches(function: Callable[[], Sequence[tf.Tensor] | None], hidden: bool = True) -> list[tf.Tensor]:
    """Return, for each maximum, minimum or comparison of states in a function, the difference that decides it.

    If the function returns tensors, only those count on which they depend.
    The `hidden` ones come last: those inside a `tf.function`, and those written as a reduction over a pair.
    """
    if tf.executing_eagerly():
        return tf.function(lambda: switches(function, hidden), autograph=False).get_concrete_function()()
    graph = tf.compat.v1.get_default_graph()
    first, results = len(graph.get_operations()), function()
    ops = graph.get_operations()[first:]
    if results is not None:
        ops = list(filter(behind(each.op for each in results).__contains__, ops))
    for op in ops if hidden else ():  # the list grows, as one function may call another
        ops += _inlined(op) if op.type in CALLS else []
    ops = [op for op in ops if hidden or op.type in SWITCHING]
    chosen = filter(None, map(_compared, sorted(ops, key=lambda op: op.type in REDUCING)))
    kept = [sides for sides in chosen if sides[0].dtype == tf.float64 and any(s.shape.rank == 3 for s in sides)]
    return [sides[0] - sides[1] if len(sides) == 2 else sides[0] for sides in kept]


def price_switches(
    primitives: Primitives, exogenous: tf.Tensor, moments: tf.Tensor, solved: tf.Tensor, hidden: bool = True
) -> tf.Tensor:
    """Return the differences that decide each maximum, minimum or comparison in the prices, on the last axis."""

    def prices() -> None:
        primitives.prices(exogenous, None, None, primitives.split_moments(moments), solved)

    found = switches(prices, hidden)
    zero = zero_column(exogenous, moments, solved)
    return tf.concat([zero[..., :0], *(each + zero for each in found)], -1)
