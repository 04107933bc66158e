"""An economy's primitives as functions of plain tensors.

Tensors have the axes [aggregate state, point, entry], and either of the first two may have length one. The
*exogenous* vector holds the shocks, then any parameters that are being calibrated.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from mfgsolve.economies.base import Economy
from mfgsolve.economies.population import Moment, Named, Points, Population, as_tensor, split
from mfgsolve.economies.spaces import Jump, Shock, State
from mfgsolve.equations.guard import call, column, fault, per_state


class Site(NamedTuple):
    """Where primitives are evaluated."""

    x: tf.Tensor
    indicator: tf.Tensor
    exogenous: tf.Tensor
    prices: tf.Tensor


class Flow(NamedTuple):
    """What the control affects: the payoff, and each continuous state's drift and variance."""

    payoff: Any
    drift: Any
    variance: Any


class Events(NamedTuple):
    """Poisson events. `surplus` is the part of the gain from switching that is not a rate times a change in value."""

    rates: Any
    surplus: Any
    jump_rates: Any
    jump_targets: Any


class Primitives:
    """Evaluates an economy, with the named parameters read from the exogenous vector."""

    def __init__(self, economy: Economy, parameters: Sequence[str] = ()) -> None:
        self.economy, self.parameters = economy, tuple(parameters)
        self.states: list[State] = self._declared("states", State, 0, 2)
        self.shocks: list[Shock] = self._declared("shocks", Shock, 1, 16)
        self.names = [state.name for state in self.states]
        #: The declared ranges of the states, [low or high, state].
        self.ranges = np.array([[state.low, state.high] for state in self.states]).reshape(-1, 2).T
        discrete = call(economy, "discrete_states")
        self.labels = list(range(discrete)) if isinstance(discrete, int | np.integer) else list(discrete)
        self.size = len(self.labels)
        if self.size < (1 if self.states else 2):
            raise fault(economy, "discrete_states", "agents do not differ. Define `states`, or two discrete states.")
        means = [shock.mean for shock in self.shocks] + [getattr(economy, name) for name in self.parameters]
        self.centre = np.array(means, dtype=np.float64)
        #: Filled in by the first evaluation of `prices`: the width of each price, and of each moment.
        self.price_widths: dict[str, int] = {}
        self.moment_widths: list[int] = []

    def _declared(self, method: str, kind: type, least: int, most: int) -> list[Any]:
        items = call(self.economy, method)
        items = [items] if isinstance(items, kind) else items
        if not (isinstance(items, list | tuple) and all(isinstance(item, kind) for item in items)):
            raise fault(self.economy, method, f"it returned {items!r}. Return a list of {kind.__name__}.")
        if not least <= len(items) <= most or len({item.name for item in items}) < len(items):
            raise fault(self.economy, method, f"return from {least} to {most} of them, with different names.")
        return list(items)

    def at(self, exogenous: tf.Tensor) -> tuple[Economy, Any]:
        """Return the economy with its calibrated parameters as tensors, and the `z` that its methods take."""
        economy = self.economy
        if self.parameters:
            economy = copy.copy(economy)
            for name, value in split(self.parameters, exogenous[..., len(self.shocks) :]).items():
                object.__setattr__(economy, name, value)
        shocks = split([shock.name for shock in self.shocks], exogenous)
        return economy, (Named(shocks) if len(shocks) > 1 else shocks[self.shocks[0].name])

    def named_prices(self, prices: Any) -> dict[str, Any]:
        """Split a vector of prices."""
        widths = self.price_widths
        return dict(zip(widths, tf.split(prices, list(widths.values()), -1))) if widths else {}

    def arguments(self, site: Site, *others: tf.Tensor) -> tuple[Economy, tuple[Points, Any, Named], tf.Tensor]:
        """Return the economy, its arguments (x, z, q), and a column of zeros to broadcast results against."""
        economy, z = self.at(site.exogenous)
        zero = zero_column(*site, *others)
        return economy, (Points(self.names, site.x, site.indicator), z, Named(self.named_prices(site.prices))), zero

    @staticmethod
    def unpack(control: tf.Tensor) -> Any:
        """Return a control as the economy sees it: one tensor, or a tuple."""
        return control if control.shape[-1] == 1 else tuple(tf.split(control, control.shape[-1], -1))

    def derivatives(self, slope: tf.Tensor, curvature: tf.Tensor) -> Named:
        """Return the `dv` that the economy's methods take."""
        return Named({**split(self.names, slope), "second": Named(split(self.names, curvature))})

    def flow(self, control: tf.Tensor, site: Site) -> Flow:
        """Return the payoff, drifts and variances under a control."""
        economy, arguments, zero = self.arguments(site, control)
        c = self.unpack(control)
        payoff = column(economy, "payoff", call(economy, "payoff", c, *arguments)) + zero
        if not self.states:
            return Flow(payoff, zero[..., :0], zero[..., :0])
        drift = per_state(economy, "drift", call(economy, "drift", c, *arguments), self.names, zero)
        volatility = call(economy, "volatility", c, *arguments)
        if volatility is None:
            return Flow(payoff, drift, tf.zeros_like(drift))
        return Flow(payoff, drift, per_state(economy, "volatility", volatility, self.names, zero) ** 2)

    def jumps(self, site: Site) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the rates [..., jump] and the targets [..., jump, state] of the jumps."""
        economy, arguments, zero = self.arguments(site)
        jumps = call(economy, "jumps", *arguments)
        jumps = [jumps] if isinstance(jumps, Jump) else jumps
        if not isinstance(jumps, list | tuple) or not all(isinstance(jump, Jump) for jump in jumps):
            raise fault(economy, "jumps", "return a list of Jump(rate, to).")
        if not jumps:
            return zero[..., :0], (zero + site.x)[..., None, :][..., :0, :]
        rates = [column(economy, "jumps", jump.rate) + zero for jump in jumps]
        targets = [per_state(economy, "jumps", jump.to, self.names, zero) for jump in jumps]
        return tf.concat(rates, -1), tf.stack(targets, -2)

    def events(self, site: Site, values: tf.Tensor) -> Events:
        """Return the switches and jumps, given the value of each discrete state."""
        economy, arguments, zero = self.arguments(site, values)
        rates, surplus = zero, zero
        if self.size > 1:
            rates = column(economy, "switching", call(economy, "switching", *arguments, values), (1, self.size))
            rates = rates * (1 - site.indicator) + zero
            gain = call(economy, "switching_gain", *arguments, values)
            if gain is not None:
                surplus = column(economy, "switching_gain", gain) - expected_change(rates, values, site.indicator)
        return Events(rates, surplus, *self.jumps(site))

    def prices(
        self, exogenous: tf.Tensor, crowd: Any, control: Any = None, given: Mapping[int, tf.Tensor] | None = None
    ) -> tuple[tf.Tensor, list[Moment]]:
        """Return the vector of prices and the moments that they read, from a crowd (x, indicator, mass).

        Moments in `given` replace the crowd's own. When all are given, the crowd may be None.
        """
        economy, z = self.at(exogenous)
        population = self._population(crowd, control, given)
        named = self._named(economy, "prices", call(economy, "prices", z, population))
        zero = zero_column(exogenous, *(value for value in named.values() if value.shape.rank == 3))
        self.price_widths = {name: value.shape[-1] if value.shape.rank else 1 for name, value in named.items()}
        if crowd is not None:
            self.moment_widths = [moment.value.shape[-1] for moment in population.moments]
        return tf.concat([value + zero for value in named.values()] or [zero[..., :0]], -1), population.moments

    def split_moments(self, moments: tf.Tensor) -> dict[int, tf.Tensor]:
        """Turn a vector of all moments into the `given` of `prices`."""
        return dict(enumerate(tf.split(moments, self.moment_widths, -1))) if self.moment_widths else {}

    def results(self, exogenous: tf.Tensor, prices: tf.Tensor, crowd: Any, control: tf.Tensor) -> dict[str, tf.Tensor]:
        """Return aggregates and prices by name, each [aggregate state, entry]."""
        economy, z = self.at(exogenous)
        named = self.named_prices(prices)
        returned = call(economy, "aggregates", z, Named(named), self._population(crowd, control, None))
        results = {**self._named(economy, "aggregates", returned), **named}
        for name, points in split(self.names, crowd[0]).items():
            results.setdefault(f"mean_{name}", tf.reduce_sum(points * crowd[2], 1, keepdims=True))
        return {name: (value + tf.zeros_like(exogenous[..., :1]))[:, 0] for name, value in results.items()}

    def outcomes(self, control: Any, slope: Any, curvature: Any, value: Any, site: Site) -> dict[str, tf.Tensor]:
        """Return the individual results by name."""
        economy, arguments, zero = self.arguments(site)
        returned = call(
            economy, "outcomes", self.unpack(control), self.derivatives(slope, curvature), value, *arguments
        )
        return {name: result + zero for name, result in self._named(economy, "outcomes", returned).items()}

    def known_slopes(self) -> tuple[list[str], list[tuple[int, int]]]:
        """Return the entries of `shape` that are not states, and each entry's place after the states and its sign."""
        shape = call(self.economy, "shape")
        allowed = self.names + [shock.name for shock in self.shocks] + ([] if self.names else ["mass"])
        if not isinstance(shape, Mapping) or not set(shape) <= set(allowed) or not set(shape.values()) <= {1, -1}:
            raise fault(self.economy, "shape", f"it returned {shape!r}. Return 1 or -1 for some of {allowed}.")
        probes = [name for name in shape if name not in self.names]
        return probes, [((self.names + probes).index(name), sign) for name, sign in shape.items()]

    def _population(self, crowd: Any, control: Any, given: Mapping[int, tf.Tensor] | None) -> Population:
        if crowd is None:
            return Population(None, None, given)
        return Population(Points(self.names, crowd[0], crowd[1], self.unpack(control)), crowd[2], given)

    def _named(self, economy: Economy, method: str, results: Any) -> dict[str, tf.Tensor]:
        if not isinstance(results, Mapping):
            raise fault(economy, method, f"it returned a {type(results).__name__}. Return a dict, by name.")
        return {name: column(economy, method, value, (1, self.size)) for name, value in results.items()}

    def discount(self, exogenous: tf.Tensor) -> tf.Tensor:
        """Return the discount rate."""
        return as_tensor(self.at(exogenous)[0].rho)

    def shock_motion(self, exogenous: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the drift and the volatility of each shock."""
        economy, z = self.at(exogenous)
        shocks = call(economy, "shocks")
        drifts, volatilities = [], []
        for i, shock in enumerate([shocks] if isinstance(shocks, Shock) else shocks):
            level = exogenous[..., i : i + 1]
            try:
                drift = shock.reversion(z) if callable(shock.reversion) else shock.reversion * (shock.mean - level)
                volatility = shock.volatility(z) if callable(shock.volatility) else shock.volatility
            except Exception as error:
                problem = f"the drift or volatility of {shock.name!r} failed. Write it with TensorFlow operations on z."
                raise fault(economy, "shocks", problem) from error
            drifts.append(column(economy, "shocks", drift) + tf.zeros_like(level))
            volatilities.append(column(economy, "shocks", volatility) + tf.zeros_like(level))
        return tf.concat(drifts, -1), tf.concat(volatilities, -1)


def leading(tensor: tf.Tensor) -> list[Any]:
    """Return the numbers of aggregate states and points, as plain integers where they are known."""
    return list(tensor.shape[:2]) if tensor.shape.is_fully_defined() else tf.unstack(tf.shape(tensor), 3)[:2]


def zero_column(*tensors: Any) -> tf.Tensor:
    """Return zeros [aggregate state, point, 1] on the shape to which rank-3 tensors broadcast."""
    lengths = [{tensor.shape[axis] for tensor in tensors} - {1} for axis in (0, 1)]
    shape = [max(found - {None}, default=None if found else 1) for found in lengths] + [1]
    if None not in shape:
        return tf.zeros(shape, tf.float64)
    largest = functools.reduce(tf.maximum, map(tf.shape, tensors))
    zero = tf.zeros(largest * [1, 1, 0] + [0, 0, 1], tf.float64)
    zero.set_shape(shape)
    return zero


def own(values: tf.Tensor, indicator: tf.Tensor) -> tf.Tensor:
    """Return each point's own entry of values that have the discrete states on the last axis."""
    return tf.reduce_sum(values * indicator, -1, keepdims=True)


def expected_change(rates: tf.Tensor, values: tf.Tensor, indicator: tf.Tensor) -> tf.Tensor:
    """Return the sum over destinations of the rate times the change in value."""
    return tf.reduce_sum(rates * (values - own(values, indicator)), -1, keepdims=True)
