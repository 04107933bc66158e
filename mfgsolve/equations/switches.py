"""Finds where a function has kinks, from the comparisons that it makes."""

from __future__ import annotations

from collections.abc import Callable

import tensorflow as tf

from mfgsolve.equations.primitives import Primitives
from mfgsolve.equations.tensors import zero_column

#: Operations that change their formula where their two inputs are equal, or where their one input is zero.
SWITCHING = {"Maximum", "Minimum", "Greater", "GreaterEqual", "Less", "LessEqual", "Relu", "Abs"}


def switches(function: Callable[[], object]) -> list[tf.Tensor]:
    """Return, for each maximum, minimum or comparison of states in a function, the difference that decides it."""
    if tf.executing_eagerly():
        return tf.function(lambda: switches(function), autograph=False).get_concrete_function()()
    graph = tf.compat.v1.get_default_graph()
    before = len(graph.get_operations())
    function()
    chosen = [op.inputs for op in graph.get_operations()[before:] if op.type in SWITCHING]
    chosen = [sides for sides in chosen if sides[0].dtype == tf.float64 and any(s.shape.rank == 3 for s in sides)]
    return [sides[0] - sides[1] if len(sides) == 2 else sides[0] for sides in chosen]


def price_switches(primitives: Primitives, exogenous: tf.Tensor, moments: tf.Tensor, solved: tf.Tensor) -> tf.Tensor:
    """Return the differences that decide each maximum, minimum or comparison in the prices, on the last axis."""
    found = switches(lambda: primitives.prices(exogenous, None, None, primitives.split_moments(moments), solved))
    zero = zero_column(exogenous, moments, solved)
    return tf.concat([zero[..., :0], *(each + zero for each in found)], -1)
