"""What an economy's primitives receive: points of the state space, named tensors, and the population."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from mfgsolve.support.errors import suggest

#: What an economy's methods may return for one number at each point, and for one number for each continuous state.
Value: TypeAlias = tf.Tensor | float
PerState: TypeAlias = Value | Sequence[Value]
#: The name of the operations that answer `population.mean`.
ANSWER = "population_mean"
#: The distance to a neighbour that is not there.
FAR = 1e100
#: The methods of `z` that read how the variables move, and where it has them.
READERS = ("drift", "loading", "after", "expected_return", "price_of_risk")
OF_MOTION = "Only exposure, conditions and aggregates read that, in an economy that has `exposure` or no agents."


def as_tensor(value: tf.Tensor) -> tf.Tensor:
    """Convert numbers, arrays and lists of tensors to float64, without a detour through float32."""
    if isinstance(value, OneShock):
        return next(iter(value))
    if tf.is_tensor(value):
        return tf.cast(value, tf.float64) if value.dtype.is_bool or value.dtype.is_integer else value
    if isinstance(value, list | tuple) and any(tf.is_tensor(item) for item in value):
        parts = [as_tensor(item) for item in value]
        zero = sum((tf.zeros_like(part) for part in parts), tf.zeros([1], tf.float64))
        return tf.concat([part + zero for part in parts], -1)
    return tf.constant(np.asarray(value, dtype=np.float64))


class Named:
    """Tensors read by name, as `q.r` or `q["r"]`. Iteration gives them in order, so `r, w = q` works too."""

    def __init__(
        self, values: Mapping[str, tf.Tensor], readers: Mapping[str, Callable[..., Any]] | None = None
    ) -> None:
        self._values, self._readers = dict(values), readers or {}

    def __getattr__(self, name: str) -> Any:
        known = {**vars(self).get("_readers", {}), **vars(self).get("_values", {})}
        if name.startswith("_") or name not in known:
            hint = OF_MOTION if name in READERS else suggest(name, known)
            raise AttributeError(f"There is no {name!r}. {hint}")
        return known[name]

    def __getitem__(self, name: str) -> tf.Tensor:
        return getattr(self, name)

    def __iter__(self) -> Iterator[tf.Tensor]:
        return iter(self._values.values())


class OneShock(Named):
    """The `z` of an economy with one shock and some variables. It is read by name, and also acts as that shock."""

    __array_ufunc__ = None

    def __neg__(self) -> tf.Tensor:
        return -as_tensor(self)


def _as_the_shock(name: str, reflected: bool) -> Callable[[OneShock, Value], tf.Tensor]:
    def apply(z: OneShock, other: Value) -> tf.Tensor:
        return getattr(operator, name)(*(as_tensor(z), as_tensor(other))[:: -1 if reflected else 1])

    return apply


for _name in ("add", "sub", "mul", "truediv", "pow", "lt", "le", "gt", "ge"):
    setattr(OneShock, f"__{_name}__", _as_the_shock(_name, False))
    setattr(OneShock, f"__r{_name}__", _as_the_shock(_name, True))
tf.register_tensor_conversion_function(OneShock, lambda z, *_, **__: as_tensor(z))

#: The `z` of an economy's methods: the only shock, or the shocks and aggregate variables by name.
Shocks: TypeAlias = tf.Tensor | Named
#: The `c` of an economy's methods: a tuple when there are several controls.
Control: TypeAlias = tf.Tensor | tuple[tf.Tensor, ...]


def split(names: Sequence[str], tensor: tf.Tensor) -> dict[str, tf.Tensor]:
    """Name the columns of a tensor, each keeping a last axis of length one."""
    if len(names) == 1 == tensor.shape[-1]:
        return {names[0]: tensor}
    return {name: tensor[..., i : i + 1] for i, name in enumerate(names)}


class Points(Named):
    """Idiosyncratic states, the `x` of the primitives. A continuous state is read by its name, as `x.a`.

    Every tensor has the axes [aggregate state, point, 1], so that ordinary arithmetic broadcasts.
    """

    def __init__(
        self, names: Sequence[str], x: tf.Tensor, indicator: tf.Tensor, control: Control | None = None
    ) -> None:
        super().__init__(split(names, x))
        self._indicator = indicator
        self._control = control
        self._control_reads = 0
        self._value: Callable[[], tf.Tensor] | None = None

    @property
    def value(self) -> tf.Tensor:
        """The agent's own value, for recursive utility. A continuous state of that name comes first."""
        if "value" in self._values:
            return self._values["value"]
        if self._value is None:
            raise ValueError("x.value exists only in payoff, control and control_bounds")
        return self._value()

    @property
    def state(self) -> tf.Tensor:
        """The number of the discrete state, from 0.0."""
        return self.pick(np.arange(self._indicator.shape[-1]))

    @property
    def control(self) -> Control:
        """The optimal control. Only the function given to `population.mean` can read it."""
        if self._control is None:
            raise ValueError("x.control exists only inside population.mean; elsewhere use the argument c")
        self._control_reads += 1
        return self._control

    def pick(self, values: tf.Tensor | ArrayLike) -> tf.Tensor:
        """Return each point's own entry of `values`, which has one entry for each discrete state."""
        values = as_tensor(values)
        if values.shape[-1:] != self._indicator.shape[-1:]:
            raise ValueError(f"x.pick needs {self._indicator.shape[-1]} values, one a discrete state: {values.shape}")
        return tf.reduce_sum(self._indicator * values, -1, keepdims=True)

    def row(self, matrix: tf.Tensor | ArrayLike) -> tf.Tensor:
        """Return each point's own row of a matrix [from, to], with destinations on the last axis."""
        if isinstance(matrix, list | tuple) and any(map(tf.is_tensor, tf.nest.flatten(matrix))):
            return sum(self._indicator[..., i : i + 1] * as_tensor(row) for i, row in enumerate(matrix))
        return tf.einsum("bpi,ij->bpj", self._indicator, as_tensor(matrix))


class Stopper(Points):
    """Agents who stop. `x.to` has the states to which they move, or their own if they leave."""

    def __init__(self, points: Points, target: tf.Tensor) -> None:
        vars(self).update(vars(points))
        self.to = Points(list(points._values), target, points._indicator)


class Stops(NamedTuple):
    """Agents' values, and for each stop the rate at which they take it and where that leads."""

    value: tf.Tensor
    hazards: list[tf.Tensor]
    targets: list[tf.Tensor]


class Moment(NamedTuple):
    """One call of `population.mean`: its result, its integrand, and whether the integrand read the control."""

    value: tf.Tensor
    integrand: tf.Tensor
    reads_control: bool


class Population:
    """The cross-section of agents, whether it is held as grid masses, basis coefficients or a finite sample."""

    def __init__(
        self,
        points: Points | None,
        mass: tf.Tensor | None,
        given: Mapping[int, tf.Tensor] | None = None,
        stops: Stops | None = None,
    ) -> None:
        # Solvers treat moments as unknowns: the n-th call of `mean` answers with given[n] where that exists, and
        # records what the population really has.
        self._points, self._mass, self._given = points, mass, given or {}
        self._calls, self._stops = 0, stops
        self.moments: list[Moment] = []

    def mean(self, function: Callable[[Points], Value]) -> tf.Tensor:
        """Return the mean over agents of `function(x)`, which may read `x.control`."""
        index = self._calls
        self._calls += 1
        if self._points is not None:
            reads = self._points._control_reads
            integrand = as_tensor(function(self._points))
            if integrand.dtype != tf.float64:
                raise TypeError(f"the function given to population.mean returned {integrand.dtype.name}")
            integrand += tf.zeros_like(self._mass)
            value = tf.reduce_sum(self._mass * integrand, 1, keepdims=True)
            self.moments.append(Moment(value, integrand, self._points._control_reads > reads))
        return self._given[index] if index in self._given else tf.identity(self.moments[index].value, ANSWER)

    @property
    def masses(self) -> tf.Tensor:
        """The share of agents in each discrete state, on the last axis."""
        return self.mean(lambda x: x._indicator)

    def _read_stops(self, x: Points) -> Stops:
        if self._stops is None:
            raise ValueError("population.stopping and population.value need an economy with the method `stopping`")
        x._control_reads += 1
        return self._stops

    def stopping(self, function: Callable[[Stopper], Value] | None = None, *, stop: int | None = None) -> tf.Tensor:
        """Return the rate at which agents stop, or the flow of `function(x)` among them, which may read `x.to`.

        Divide the second by the first for a mean over those who stop. `stop` picks one by its place in the list.
        """

        def flow(x: Points) -> tf.Tensor:
            _, hazards, targets = self._read_stops(x)
            pairs = list(zip(hazards, targets))
            chosen = pairs if stop is None else [pairs[stop]]
            return sum(hazard * as_tensor(function(Stopper(x, to)) if function else 1.0) for hazard, to in chosen)

        return self.mean(flow)

    def value(self, at: ArrayLike, state: int = 0) -> tf.Tensor:
        """Return the mean value of agents at some levels `at` of the only continuous state, such as entrants'."""

        def interpolated(x: Points) -> tf.Tensor:
            (nodes,), points, value = x, as_tensor(np.ravel(at)), self._read_stops(x).value
            own, ends = x._indicator[..., state : state + 1] > 0, []
            for side in (1, -1):
                distance = tf.where(own & (side * (nodes - points) >= 0), side * (nodes - points), np.float64(FAR))
                nearest = tf.reduce_min(distance, 1, keepdims=True)
                chosen = tf.cast(own & (distance == nearest), tf.float64)
                ends.append((nearest + 1 / FAR, chosen / tf.reduce_sum(chosen, 1, keepdims=True)))
            (above, upper), (below, lower) = ends
            weights = tf.reduce_mean((below * upper + above * lower) / (above + below), -1, keepdims=True)
            return tf.reduce_sum(weights * value, 1, keepdims=True) / tf.reduce_sum(self._mass, 1, keepdims=True)

        return self.mean(interpolated)
