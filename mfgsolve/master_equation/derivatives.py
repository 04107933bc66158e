"""Derivatives of the unknowns along curves t -> inputs + t first + t^2 second.

Half the second derivative along such a curve is `second . grad + first' Hessian first / 2`: a drift and a diffusion
term at once, for a code of any length, and without forming a gradient or a Hessian.
"""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import tensorflow as tf

from mfgsolve.equations.tensors import own
from mfgsolve.trial.function import Inputs, Unknowns

#: The step of central differences along curves through the aggregate state.
STEP = 3e-3


def _slice_update_gradient(op: tf.Operation, upstream: tf.Tensor) -> list[tf.Tensor | None]:
    """Under XLA the gradient of a slice is this operation, which has no gradient of its own. A third tape needs one."""
    _, update, start = op.inputs
    part = tf.slice(upstream, start, tf.shape(update, start.dtype))
    return [
        upstream
        - tf.pad(part, tf.stack([start, tf.shape(upstream, start.dtype) - tf.shape(update, start.dtype) - start], 1)),
        part,
        None,
    ]


with contextlib.suppress(KeyError):
    tf.RegisterGradient("XlaDynamicUpdateSlice")(_slice_update_gradient)


class Curves(NamedTuple):
    """Inputs [aggregate state, point, entry], and directions with a further first axis for the curve."""

    base: Inputs
    first: Inputs
    second: Inputs

    def part(self, which: slice) -> Curves:
        """Return some of the curves."""
        return Curves(self.base, *(Inputs(*(each[which] for each in inputs)) for inputs in self[1:]))


class Jet(NamedTuple):
    """A table [..., discrete state] for each unknown, and the own state's derivatives [curve, ..., unknown]."""

    tables: list[tf.Tensor]
    first: tf.Tensor
    second: tf.Tensor


def stacked(trial: Unknowns, inputs: Inputs) -> list[tf.Tensor]:
    """Evaluate the unknowns on inputs that have a further first axis, and their full shape."""
    copies, states, points = inputs.x.shape[:3]
    tables = trial(Inputs(*(tf.reshape(part, [copies * states, points, part.shape[-1]]) for part in inputs)))
    return [tf.reshape(table, [copies, states, points, trial.states]) for table in tables]


def by_tape(trial: Unknowns, curves: Curves, indicator: tf.Tensor) -> Jet:
    """Return exact derivatives, by nested gradient tapes."""
    t = tf.zeros([curves.first.x.shape[0], *indicator.shape[:2], 1], tf.float64)
    with tf.GradientTape(persistent=True, watch_accessed_variables=False) as outer:
        outer.watch(t)
        with tf.GradientTape(persistent=True, watch_accessed_variables=False) as inner:
            inner.watch(t)
            tables = stacked(trial, Inputs(*(a + t * (b + t * c) for a, b, c in zip(*curves))))
            owns = [own(table, indicator) for table in tables]
        first = [inner.gradient(value, t) for value in owns]
    second = [outer.gradient(slope, t, unconnected_gradients="zero") for slope in first]
    return Jet([table[0] for table in tables], tf.concat(first, -1), tf.concat(second, -1))


def by_differences(trial: Unknowns, curves: Curves, indicator: tf.Tensor, steps: tf.Tensor, curved: list[bool]) -> Jet:
    """Return derivatives by differences, with `steps` [curve, ..., 1]; only `curved` curves get a second derivative.

    Each is then a weighted sum of plain evaluations of the network, whose gradients in the weights are cheap.
    """
    stencil = [(0, 0.0)] + [(s, side) for s, both in enumerate(curved) for side in ((1.0, -1.0) if both else (1e-3,))]
    parts = []
    for base, first, second in zip(*curves):
        parts.append(
            tf.stack([base + side * steps[s] * (first[s] + side * steps[s] * second[s]) for s, side in stencil])
        )
    tables = stacked(trial, Inputs(*parts))
    values = tf.unstack(tf.concat([own(table, indicator) for table in tables], -1))
    centre, others = values[0], iter(values[1:])
    slopes, bends = [], []
    for s, both in enumerate(curved):
        ahead = next(others) - centre
        behind = next(others) - centre if both else None
        slopes.append(ahead / (1e-3 * steps[s]) if behind is None else (ahead - behind) / (2 * steps[s]))
        bends.append(tf.zeros_like(ahead) if behind is None else (ahead + behind) / steps[s] ** 2)
    return Jet([table[0] for table in tables], tf.stack(slopes), tf.stack(bends))
