"""What a network sees: coordinates that make a solution smooth, the exogenous vector, kinks in prices and the code."""

from __future__ import annotations

from typing import ClassVar, NamedTuple

import numpy as np
import tensorflow as tf

from mfgsolve.classical.baseline import Baseline
from mfgsolve.equations.records import AgentState, Flow
from mfgsolve.equations.tensors import side_by_side, times
from mfgsolve.trial.parts import Part
from mfgsolve.trial.surface import Surface

#: The code has a standard deviation of one, and is scaled to about the range of the other inputs. So are products.
CODE_GAIN, PRODUCT_GAIN = 0.4, 0.5
#: The region of a corner spans the whole of the other state at this many offsets from the limit.
CORNER = 50
#: Roots of a distance are taken from here on, where they have a slope.
LEAST_DISTANCE = 1e-14


class Point(NamedTuple):
    """What a coordinate may read."""

    x: tf.Tensor
    exogenous: tf.Tensor
    prices: tf.Tensor

    def above(self, baseline: Baseline, axis: int) -> tf.Tensor:
        """Return the distance from the lower end of an axis."""
        return self.x[..., axis : axis + 1] - baseline.grid.ends[0, axis]


class Coordinate(Part):
    """One or a few functions of the agent's states."""

    reads_prices: ClassVar[bool] = False

    def columns(self, baseline: Baseline, at: Point) -> list[tf.Tensor]:
        """Return them."""
        raise NotImplementedError

    def appended(self, baseline: Baseline, at: Point, earlier: tf.Tensor) -> tf.Tensor:
        """Return them after the `earlier` coordinates."""
        return tf.concat([earlier, *self.columns(baseline, at)], -1)


def _beside_limit(distance: tf.Tensor, offset: float) -> list[tf.Tensor]:
    """Agents who may soon be constrained inherit a term in distance^1.5."""
    near = tf.maximum(distance, LEAST_DISTANCE) / (distance + offset)
    return [tf.math.log(distance + offset), near * tf.sqrt(near)]


class OfOneState(Coordinate):
    """Functions of the state on one `axis` alone."""

    axis: int


class Level(OfOneState):
    """A state itself."""

    def columns(self, baseline: Baseline, at: Point) -> list[tf.Tensor]:
        return [at.x[..., self.axis : self.axis + 1]]


class Reflected(OfOneState):
    """Polynomials without a slope at a state's reflecting edges."""

    def columns(self, baseline: Baseline, at: Point) -> list[tf.Tensor]:
        t = at.above(baseline, self.axis) / baseline.grid.spans[self.axis]
        lower, upper = baseline.grid.reflecting[self.axis]
        if lower and upper:
            return [t**2 * (3 - 2 * t), (t * (1 - t)) ** 2]
        return [(t if lower else 1 - t) ** power for power in (2, 3)]


class Softened(OfOneState):
    """A state without a slope within `widths` of its two ends, where a drift soon carries agents off a reflection."""

    widths: np.ndarray

    def columns(self, baseline: Baseline, at: Point) -> list[tf.Tensor]:
        level = at.x[..., self.axis : self.axis + 1]
        softened, bumps = level, 0 * level
        for side, inward in enumerate((1, -1)):
            inside = inward * (level - baseline.grid.ends[side, self.axis]) + LEAST_DISTANCE
            steps = tf.clip_by_value(inside / (self.widths[side] + 1e-100), -1, 50)
            softened += inward * self.widths[side] * tf.exp(-steps)
            bumps += self.widths[side] * (1 + steps) * tf.exp(-steps)
        return [softened, softened + bumps]


class AboveLimit(OfOneState):
    """Functions that bend within about `offset` of a lower limit."""

    offset: float

    def columns(self, baseline: Baseline, at: Point) -> list[tf.Tensor]:
        return _beside_limit(at.above(baseline, self.axis), self.offset)


class Logarithm(AboveLimit):
    """Where incomes near zero make that offset small, a logarithm with the usual one."""

    def columns(self, baseline: Baseline, at: Point) -> list[tf.Tensor]:
        return super().columns(baseline, at)[:1]


class ReflectingCorner(Coordinate):
    """Where a limit meets a reflecting `edge`, values vary with (distance to it + distance to the edge^3)^(1/3).

    How fast they do depends on the direction, of which the network sees some `powers`.
    """

    axis: int
    edge: float
    offset: float
    powers: tuple[int, ...] = (1, 2)

    def columns(self, baseline: Baseline, at: Point) -> list[tf.Tensor]:
        other = 1 - self.axis
        across = tf.maximum(at.above(baseline, self.axis), LEAST_DISTANCE) / (CORNER * self.offset)
        share = tf.abs(at.x[..., other : other + 1] - self.edge) / baseline.grid.spans[other]
        along = tf.sin(np.pi / 2 * share) * 2 / np.pi
        radius = (across + along**3) ** (1 / 3)
        return [tf.math.log(radius + 0.1), *(along * (along / radius) ** power for power in self.powers)]


class Knee(Coordinate):
    """Agents pile up at the kink of a penalty as at a limit, and their policy turns within a `width` of its `place`."""

    place: float
    width: float

    def columns(self, baseline: Baseline, at: Point) -> list[tf.Tensor]:
        distance = (at.x - self.place) / self.width
        return [tf.asinh(distance), tf.math.log1p(distance**2)]


class TotalDistance(Coordinate):
    """The distance from a corner at which two limits bind, with each state at what it is worth."""

    worths: np.ndarray
    offset: float

    def columns(self, baseline: Baseline, at: Point) -> list[tf.Tensor]:
        total = tf.reduce_sum((at.x - baseline.grid.ends[0]) * self.worths, -1, keepdims=True)
        return _beside_limit(total, self.offset)


class Aligned(Coordinate):
    """The states turned towards the thresholds and along them, levelled off far out, and the products of those.

    Those who stop keep to a narrow strip, which may lie across both states. `turn` is [earlier and then constant, 2].
    """

    turn: np.ndarray

    def appended(self, baseline: Baseline, at: Point, earlier: tf.Tensor) -> tf.Tensor:
        first, second = tf.split(tf.tanh(times(earlier, self.turn[:-1]) + self.turn[-1]), 2, -1)
        return tf.concat([earlier, first, second, first**2, first * second, second**2], -1)


def _fixed_flow(baseline: Baseline, at: Point, state: int) -> Flow:
    """Return the payoff and drift in one discrete state under the mean control."""
    indicator = np.eye(baseline.primitives.size)[state][None, None]
    *agent, control = map(tf.convert_to_tensor, (at.x, indicator, *at[1:], baseline.mean_control[None, None]))
    return baseline.primitives.flow(control, AgentState(*agent))


class Payoff(Coordinate):
    """The payoff of a discrete state, whose kink the marginal value has too. Shocks and prices are held at rest."""

    state: int

    def appended(self, baseline: Baseline, at: Point, earlier: tf.Tensor) -> tf.Tensor:
        exogenous = baseline.centre[None, None]
        if baseline.primitives.parameters:
            varies = 1.0 * (np.arange(exogenous.shape[-1]) >= len(baseline.primitives.moving))
            exogenous = at.exogenous * varies + exogenous * (1 - varies)
        held = Point(at.x, exogenous, baseline.prices[None, None])
        return side_by_side(earlier, _fixed_flow(baseline, held, self.state).payoff)


class Bends(Coordinate):
    """The `drifts` (discrete state, axis) that have a kink, less the `trends` that earlier coordinates explain."""

    reads_prices = True
    drifts: tuple[tuple[int, int], ...]
    trends: np.ndarray

    def columns(self, baseline: Baseline, at: Point) -> list[tf.Tensor]:
        return [_fixed_flow(baseline, at, state).drift[..., d : d + 1] for state, d in self.drifts]

    def appended(self, baseline: Baseline, at: Point, earlier: tf.Tensor) -> tf.Tensor:
        return side_by_side(earlier, tf.concat(self.columns(baseline, at), -1) - tf.matmul(earlier, self.trends))


def evaluated(coordinates: tuple[Coordinate, ...], baseline: Baseline, at: Point) -> tf.Tensor:
    """Return coordinates side by side."""
    values = at.x[..., :0]
    for each in coordinates:
        values = each.appended(baseline, at, values)
    return values


class Features(Part):
    """The inputs of the network. The `coordinates` come first, standardised, and the code last.

    Attributes
    ----------
    gain
        The factor on the exogenous vector and the code.
    components
        If given, the network sees these combinations of the code in its place.
    products
        Pairs of places among the coordinates and the exogenous vector, whose products are inputs too.
    surface
        Polynomial terms in two coordinates. They are many, so they bypass the network and add to its outputs.
    """

    coordinates: tuple[Coordinate, ...]
    mean: np.ndarray
    spread: np.ndarray
    gain: float = 1.0
    components: np.ndarray | None = None
    products: tuple[tuple[int, int], ...] = ()
    surface: Surface | None = None

    @property
    def reads_prices(self) -> bool:
        """Whether a coordinate moves with the prices."""
        return any(each.reads_prices for each in self.coordinates)

    def standardised(self, baseline: Baseline, at: Point) -> tf.Tensor:
        """Return the coordinates."""
        return (evaluated(self.coordinates, baseline, at) - self.mean) / self.spread

    def __call__(self, baseline: Baseline, at: Point, passed: tf.Tensor, code: tf.Tensor) -> tf.Tensor:
        """Return the inputs. Values are smooth to first order where a kink in prices is `passed`, so it is squared."""
        parts = [self.standardised(baseline, at), self.gain * baseline.standardised(at.exogenous)]
        if self.products:
            left, right = (tf.gather(side_by_side(*parts), places, axis=-1) for places in zip(*self.products))
            parts.append(PRODUCT_GAIN * left * right)
        parts += [passed**power for power in (2, 3) if passed.shape[-1]]
        seen = code if self.components is None else times(code, self.components)
        return side_by_side(*parts, self.gain * CODE_GAIN * seen)
