"""The unknowns of the master equation: features, a network, a form and boundaries, in that order."""

from __future__ import annotations

import functools
import itertools
from typing import NamedTuple

import keras
import numpy as np
import tensorflow as tf

from mfgsolve.classical.baseline import Baseline
from mfgsolve.equations.records import AgentState
from mfgsolve.equations.tensors import leading, side_by_side
from mfgsolve.networks.base import Network
from mfgsolve.networks.layers import record
from mfgsolve.trial.boundary import Boundary, Evaluate, Lattice, Smooth, shares
from mfgsolve.trial.corner import PairedLimits
from mfgsolve.trial.features import Features, Point
from mfgsolve.trial.forms import CorrectedFit, Form, Heads
from mfgsolve.trial.free_boundary import FreeBoundary, Options
from mfgsolve.trial.limits import Limit
from mfgsolve.trial.parts import Part
from mfgsolve.trial.surface import Polynomial
from mfgsolve.trial.unknowns import resting_point

#: Residuals are judged against a faster local rate where it is more than this many times the typical one.
STIFF = 3.0


class Inputs(NamedTuple):
    """What the unknowns depend on, each [aggregate state, point, entry].

    `levels` are those of the boundaries. The code of the distribution is followed by how far each kink in the prices is
    passed and, if a feature reads them, by the prices.
    """

    x: tf.Tensor
    exogenous: tf.Tensor
    code: tf.Tensor
    levels: tf.Tensor


class Discretisation(Part):
    """A way to hold the unknowns as functions of the agent's states: all that is saved of it, besides weights."""

    def unknowns(self, baseline: Baseline, network: Network, code: int, kinks: int, seed: int) -> Unknowns:
        """Return them with an untrained copy of `network`, for a `code` of that length and so many `kinks`."""
        raise NotImplementedError


class Unknowns:
    """Evaluates the unknowns, as a list of tensors [aggregate state, point, discrete state].

    `scales` has the size of each, or of its logarithm where `signs` says that its sign is known.
    """

    TRACED = (
        *("baseline", "signs", "scales", "count", "states", "code", "kinks", "network", "polynomial"),
        *("limits", "has_levels", "has_limits", "reads_prices", "stops"),
    )
    network: Network
    #: Further weights that training steps in.
    polynomial: Polynomial | None = None
    #: The boundary of the stops.
    stops: FreeBoundary | None = None
    #: Whether the limits are built in, whether there are `levels`, and whether the code must end with the prices.
    has_limits, has_levels, reads_prices = True, False, False
    #: Whether the drift has a kink, which noise moves.
    kinked_drift = False

    def __init__(self, baseline: Baseline, signs: tuple[int, ...], scales: np.ndarray, code: int, kinks: int) -> None:
        self.baseline, self.signs, self.scales, self.code, self.kinks = baseline, signs, scales, code, kinks
        self.count, self.states = len(signs), baseline.grid.states
        #: The limits beside which the unknowns have no finite slope.
        self.limits = list[Limit]()

    @property
    def fixed(self) -> list[keras.Model]:
        """The parts whose weights training sets between its steps."""
        return []

    def levels(self, agent: AgentState, code: tf.Tensor, lattice: Lattice = None, shift: float = 0.0) -> tf.Tensor:
        """Return the `levels` of the inputs."""
        raise NotImplementedError

    def beside(self, inputs: Inputs) -> tf.Tensor | None:
        """Return, laid out as the levels are, the unknowns on which they depend, if they depend on any."""
        return None

    def __call__(self, inputs: Inputs, lattice: Lattice = None) -> Heads:
        raise NotImplementedError

    def options(self, inputs: Inputs, lattice: Lattice = None) -> Options:
        """Return what agents make of their `stops`, with the unknowns in their own units."""
        raise NotImplementedError

    def relative(self, unknowns: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return unknowns [..., unknown] in the units in which errors are judged, and the size of one such unit."""
        columns = tf.unstack(unknowns, axis=-1)
        sizes = [tf.abs(u) + 1e-300 if self.signs[k] else self.scales[k] + 0 * u for k, u in enumerate(columns)]
        levels = [sign * tf.math.log(size) if sign else u / size for u, sign, size in zip(columns, self.signs, sizes)]
        return tf.stack(levels, -1), tf.stack(sizes, -1)

    def stiffness(self, tables: tf.Tensor, rates: tf.Tensor, own: tf.Tensor) -> tf.Tensor:
        """Return how much faster than usual an error in each unknown [..., unknown] corrects itself, and at least one.

        An agent who may switch to a far higher marginal value, as beside a natural limit, has its own pinned by that.
        """
        pull = tf.reduce_sum(rates[..., None] * tf.abs(tables), -2) / (tf.abs(own) + 1e-300)
        return tf.maximum(np.abs(self.signs).astype(float) * pull / (STIFF * self.baseline.speed), 1.0)

    def slack(self, margins: tf.Tensor, indicator: tf.Tensor) -> tf.Tensor:
        """Return by how many of its scales the value is above that of the best stop: at least one, as for the rest."""
        assert self.stops is not None
        depths = tf.matmul(indicator, tf.stack([each.depth for each in self.stops.obstacles], -1))
        # Beyond the threshold of a stop that has a rate, agents wait for their chance, and may be as far below.
        margins = tf.where([each.limited for each in self.stops.obstacles], tf.abs(margins), margins)
        apart = tf.maximum(tf.reduce_min(margins * depths, -1, keepdims=True) / self.scales[-1], 1)
        return tf.pad(apart, [[0, 0], [0, 0], [self.count - 1, 0]], constant_values=1)


class TrialParts(Discretisation):
    """All that makes a trial function, besides its network."""

    features: Features
    form: Form
    boundaries: tuple[Boundary, ...]

    @property
    def scales(self) -> np.ndarray:
        """Those of the unknowns."""
        return self.form.scales

    def unknowns(self, baseline: Baseline, network: Network, code: int, kinks: int, seed: int) -> TrialFunction:
        return TrialFunction(baseline, self, network, code, kinks, seed)


class TrialFunction(Unknowns):
    """The unknowns as a network of the agent's states too."""

    TRACED = (*Unknowns.TRACED, "features", "form", "boundaries", "heads", "width", "surface")  # type: ignore[assignment]

    def __init__(
        self, baseline: Baseline, parts: TrialParts, network: Network, code: int, kinks: int, seed: int
    ) -> None:
        super().__init__(baseline, parts.form.signs, parts.form.scales, code, kinks)
        self.features, self.form, self.boundaries = parts.features, parts.form, parts.boundaries
        self.limits = [limit for each in self.boundaries for limit in each.layers()]
        self.has_limits, self.has_levels = self.form.has_limits, any(each.level_count for each in self.boundaries)
        self.reads_prices = self.kinked_drift = self.features.reads_prices
        # The boundary of the stops comes last.
        self.stops = next((each for each in self.boundaries if isinstance(each, FreeBoundary)), None)
        self.heads = self.form.heads + sum(each.heads for each in self.boundaries)
        seen = code if self.features.components is None else self.features.components.shape[1]
        self.width = len(self.features.mean) + len(baseline.low) + len(self.features.products) + 2 * kinks + seen
        origin, unit = (float(np.append(each, 1.0)[0]) for each in (self.features.mean, self.features.spread))
        self.layout = {"outputs": self.heads * self.states, "code": seen, "origin": origin, "unit": unit}
        self.network = network.adapted(None, **self.layout, seed=seed)
        self.network.build([None, self.width])
        self.surface = self.features.surface
        if self.surface is not None:
            sizes = self.form.heads * self.states, self.width - len(self.features.mean), self.count * self.states
            self.polynomial = Polynomial(self.surface, *sizes)

    def inputs(self, x: tf.Tensor, exogenous: tf.Tensor, code: tf.Tensor) -> tf.Tensor:
        """Return what the network sees."""
        end = self.code + self.kinks
        at = Point(x, exogenous, code[..., end:])
        return self.features(self.baseline, at, code[..., self.code : end], code[..., : self.code])

    def guessed_value(self, x: np.ndarray) -> np.ndarray:
        """Return the value [aggregate state, point, discrete state] that a form with a surface corrects."""
        assert isinstance(self.form, CorrectedFit) and self.surface is not None
        at = resting_point(self.baseline)._replace(x=tf.constant(x.reshape(1, -1, x.shape[-1])))
        coordinates, plain = self.features.standardised(self.baseline, at)[0], self.form.guess[:, -self.states :]
        value = coordinates @ plain[:-1] + plain[-1] + self.surface.terms(coordinates) @ self.surface.guess
        return np.reshape(value, (*x.shape[:2], self.states))

    def _outputs(self, rows: tf.Tensor) -> tf.Tensor:
        """Return the network's, with any polynomial and its guess."""
        outputs = record(self.network, rows, self.network(rows))
        if self.surface is None or self.polynomial is None:
            return outputs
        coordinates, aggregate = tf.split(rows, [self.features.mean.shape[0], -1], -1)
        terms, width = self.surface.terms(coordinates), self.heads * self.states
        learnt = self.polynomial(terms, self.surface.terms(coordinates, self.surface.low), aggregate)
        guess = tf.matmul(terms, self.surface.guess / self.scales[-1])
        for part, start in ((learnt, 0), (guess, (self.count - 1) * self.states)):
            outputs += tf.matmul(part, np.eye(part.shape[1], width, start))
        return outputs

    def _smooth(self, x: tf.Tensor, exogenous: tf.Tensor, code: tf.Tensor) -> Heads:
        """Return the unknowns as the form gives them, and then the boundaries' own outputs."""
        features = self.inputs(x, exogenous, code)
        outputs = self._outputs(tf.reshape(features, [-1, self.width]))
        heads = tf.split(tf.reshape(outputs, [*leading(features), self.heads * self.states]), self.heads, -1)
        moves, own = exogenous - self.baseline.centre, self.form.heads
        return self.form.smooth(self.baseline, heads[:own], features, moves, code[..., : self.code]) + heads[own:]

    def _smooth_at(self, points: list[tf.Tensor], exogenous: tf.Tensor, code: tf.Tensor) -> list[Heads]:
        """Return the same at several sets of points. Where shapes allow that is one call, for a far smaller graph."""
        shape = points[0].shape[:2]
        if len(points) == 1 or not (shape.is_fully_defined() and shape == exogenous.shape[:2] == code.shape[:2]):
            return [self._smooth(x, exogenous, code) for x in points]
        x = tf.concat([tf.broadcast_to(each, points[0].shape) for each in points], 0)
        heads = self._smooth(x, *(tf.concat([part] * len(points), 0) for part in (exogenous, code)))
        return [list(each) for each in zip(*(tf.split(head, len(points)) for head in heads))]

    def _seen_by(self, i: int, x: tf.Tensor, heads: Heads) -> Smooth:
        own = shares([each.heads for each in self.boundaries], self.count)[i]
        return Smooth(x, heads[: self.count], heads[own])

    def _evaluator(self, i: int, exogenous: tf.Tensor, code: tf.Tensor) -> Evaluate:
        return lambda xs: list(map(functools.partial(self._seen_by, i), xs, self._smooth_at(xs, exogenous, code)))

    def _own_levels(self, levels: tf.Tensor) -> list[Heads]:
        """Return each boundary's levels."""
        tables = [levels[..., k : k + self.states] for k in range(0, levels.shape[-1], self.states)]
        return [tables[own] for own in shares([each.level_count for each in self.boundaries])]

    def levels(self, agent: AgentState, code: tf.Tensor, lattice: Lattice = None, shift: float = 0.0) -> tf.Tensor:
        levels = [
            level
            for i, each in enumerate(self.boundaries)
            for level in each.levels(self.baseline, self._evaluator(i, agent.exogenous, code), agent, lattice, shift)
        ]
        return side_by_side(*levels) if levels else agent.exogenous[..., :0]

    def beside(self, inputs: Inputs) -> tf.Tensor | None:
        for i, each in enumerate(self.boundaries):
            if isinstance(each, PairedLimits):
                x, exogenous, code, levels = (part + tf.zeros_like(inputs.x[..., :1]) for part in inputs)
                evaluate = self._evaluator(i, exogenous, code)
                return tf.concat(each.beside(self.baseline, evaluate, x, self._own_levels(levels)[i]), -1)
        return None

    def _lifted(self, inputs: Inputs, lattice: Lattice, count: int) -> tuple[Heads, list[list[Smooth]], list[Heads]]:
        """Return the heads with so many boundaries built in, and what each boundary reads elsewhere and as levels."""
        levels = self._own_levels(inputs.levels)
        points = [each.points(inputs.x, lattice, own) for each, own in zip(self.boundaries, levels)]
        heads, *elsewhere = self._smooth_at([inputs.x, *itertools.chain(*points)], inputs.exogenous, inputs.code)
        there = [
            list(map(functools.partial(self._seen_by, i), points[i], elsewhere[place]))
            for i, place in enumerate(shares(list(map(len, points))))
        ]
        for i, each in enumerate(self.boundaries[:count]):
            here = self._seen_by(i, inputs.x, heads)
            heads[: self.count] = each.lifted(self.baseline, here, there[i], levels[i], lattice)
        return heads, there, levels

    def __call__(self, inputs: Inputs, lattice: Lattice = None) -> Heads:
        return self.form.unknowns(self._lifted(inputs, lattice, len(self.boundaries))[0][: self.count])

    def options(self, inputs: Inputs, lattice: Lattice = None) -> Options:
        assert self.stops is not None
        heads, there, levels = self._lifted(inputs, lattice, -1)
        found = self.stops.options(self.baseline, self._seen_by(-1, inputs.x, heads), there[-1], levels[-1], lattice)
        return found._replace(unknowns=self.form.unknowns(found.unknowns), smooth=self.form.unknowns(found.smooth))
