"""What an economy's primitives receive: points of the state space, named tensors, and the population."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from mfgsolve.errors import suggest


def as_tensor(value: Any) -> tf.Tensor:
    """Convert numbers, arrays and lists of tensors to float64, without a detour through float32."""
    if tf.is_tensor(value):
        return value
    if isinstance(value, list | tuple) and any(tf.is_tensor(item) for item in value):
        parts = [as_tensor(item) for item in value]
        zero = sum((tf.zeros_like(part) for part in parts), tf.zeros([1], tf.float64))
        return tf.concat([part + zero for part in parts], -1)
    return tf.constant(np.asarray(value, dtype=np.float64))


class Named:
    """Tensors read by name, as `q.r` or `q["r"]`. Iteration gives them in order, so `r, w = q` works too."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self._values = dict(values)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._values:
            raise AttributeError(f"There is no {name!r}. {suggest(name, self.__dict__.get('_values', ()))}")
        return self._values[name]

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._values.values())


def split(names: Sequence[str], tensor: tf.Tensor) -> dict[str, tf.Tensor]:
    """Name the columns of a tensor, each keeping a last axis of length one."""
    if len(names) == 1 == tensor.shape[-1]:
        return {names[0]: tensor}
    return {name: tensor[..., i : i + 1] for i, name in enumerate(names)}


class Points(Named):
    """Idiosyncratic states, the `x` of the primitives. A continuous state is read by its name, as `x.a`.

    Every tensor has the axes [aggregate state, point, 1], so that ordinary arithmetic broadcasts.
    """

    def __init__(self, names: Sequence[str], x: tf.Tensor, indicator: tf.Tensor, control: Any = None) -> None:
        super().__init__(split(names, x))
        self._indicator = indicator
        self._control = control
        self._control_reads = 0

    @property
    def state(self) -> tf.Tensor:
        """The number of the discrete state, from 0.0."""
        return self.pick(np.arange(self._indicator.shape[-1]))

    @property
    def control(self) -> Any:
        """The optimal control. Only the function given to `population.mean` can read it."""
        if self._control is None:
            raise ValueError("x.control exists only inside population.mean; elsewhere use the argument c")
        self._control_reads += 1
        return self._control

    def pick(self, values: Any) -> tf.Tensor:
        """Return each point's own entry of `values`, which has one entry for each discrete state."""
        values = as_tensor(values)
        if values.shape[-1:] != self._indicator.shape[-1:]:
            raise ValueError(f"x.pick needs {self._indicator.shape[-1]} values, one a discrete state: {values.shape}")
        return tf.reduce_sum(self._indicator * values, -1, keepdims=True)

    def row(self, matrix: Any) -> tf.Tensor:
        """Return each point's own row of a matrix [from, to], with destinations on the last axis."""
        return tf.einsum("bpi,ij->bpj", self._indicator, as_tensor(matrix))


class Moment(NamedTuple):
    """One call of `population.mean`: its result, its integrand, and whether the integrand read the control."""

    value: tf.Tensor
    integrand: tf.Tensor
    reads_control: bool


class Population:
    """The cross-section of agents, whether it is held as grid masses, basis coefficients or a finite sample."""

    def __init__(self, points: Points | None, mass: Any, given: Mapping[int, tf.Tensor] | None = None) -> None:
        # Solvers treat moments as unknowns: the n-th call of `mean` answers with given[n] where that exists, and
        # records what the population really has.
        self._points, self._mass, self._given = points, mass, given or {}
        self._calls = 0
        self.moments: list[Moment] = []

    def mean(self, function: Callable[[Points], Any]) -> tf.Tensor:
        """Return the mean over agents of `function(x)`, which may read `x.control`."""
        index = self._calls
        self._calls += 1
        if self._points is not None:
            reads = self._points._control_reads
            integrand = as_tensor(function(self._points)) + tf.zeros_like(self._mass)
            value = tf.reduce_sum(self._mass * integrand, 1, keepdims=True)
            self.moments.append(Moment(value, integrand, self._points._control_reads > reads))
        return self._given[index] if index in self._given else self.moments[index].value

    @property
    def masses(self) -> tf.Tensor:
        """The share of agents in each discrete state, on the last axis."""
        return self.mean(lambda x: x._indicator)
