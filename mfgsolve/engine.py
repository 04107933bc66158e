"""A network with all that is needed to read it: the baseline, the representation, and compiled evaluators."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from mfgsolve.analysis.simulator import Simulator
from mfgsolve.approximations.base import Approximation
from mfgsolve.classical.baseline import Arrays, Baseline
from mfgsolve.classical.kernels import compiled
from mfgsolve.equations.primitives import Site
from mfgsolve.errors import ExtrapolationWarning, warn_user
from mfgsolve.networks.base import Network
from mfgsolve.networks.field import Field, Inputs
from mfgsolve.training.market import Market


class Reading(NamedTuple):
    """A solution at some points. `tables` has the unknowns of every discrete state, [..., state, unknown]."""

    control: Any
    slope: Any
    curvature: Any
    tables: Any
    rates: Any
    prices: Any


class Engine:
    """Builds an untrained copy of `network` for an economy. `constants` are the approximation's and the field's."""

    def __init__(
        self,
        baseline: Baseline,
        approximation: Approximation,
        constants: dict[str, Arrays],
        network: Network,
        seed: int = 0,
    ) -> None:
        self.baseline, self.approximation, self.constants = baseline, approximation, constants
        self.primitives, self.grid = baseline.primitives, baseline.grid
        self.representation = approximation.bind(baseline, constants["approximation"])
        self.field = Field(baseline, constants["field"], network, self.representation.size, seed)
        self.market = Market(self.representation, self.field)
        self.simulator = Simulator(self.market)
        self._read, self._outcomes = compiled(self.reading), compiled(self._outcomes_graph)
        self._rests: dict[bytes, tuple[np.ndarray, float]] = {}

    def adopt(self, weights: list[np.ndarray]) -> None:
        """Give the network new weights."""
        self.field.network.set_weights(weights)
        self._rests.clear()

    def rest(self, exogenous: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the stochastic steady state's masses, and the change in them that the search could not remove."""
        if exogenous.tobytes() not in self._rests:
            self._rests[exogenous.tobytes()] = self.simulator.rest(exogenous)
        return self._rests[exogenous.tobytes()]

    def reading(self, x: tf.Tensor, indicator: tf.Tensor, exogenous: tf.Tensor, population: tf.Tensor) -> Reading:
        """Evaluate the solution on tensors [aggregate state, point, entry]."""
        prices, code = self.market.settle(exogenous, population)[0], self.representation.code(population)
        site = Site(x, indicator, exogenous, prices)
        choice = self.market.choose(site, code)
        tables = self.field(Inputs(x, exogenous, code, self.field.levels(x, exogenous, prices)))
        rates = self.primitives.events(site, choice.values).rates
        return Reading(choice.control, choice.slope, choice.curvature, tf.stack(tables, -1), rates, prices)

    def read(self, x: np.ndarray, state: np.ndarray, exogenous: np.ndarray, masses: np.ndarray) -> Reading:
        """Evaluate it at agents [aggregate state, point], for exogenous values and masses [aggregate state, entry]."""
        return self._read(x, np.eye(self.grid.states)[state], exogenous[:, None], self.representation.represent(masses))

    def policy(self, x: np.ndarray, state: np.ndarray, exogenous: np.ndarray, mass: np.ndarray) -> np.ndarray:
        """Return the policy [point, entry] at one aggregate state. Without continuous states, the rates."""
        reading = self.read(x[None], state[None], exogenous[None], mass[None])
        return (reading.control if self.grid.axes else reading.rates)[0]

    def _outcomes_graph(
        self, x: Any, indicator: Any, exogenous: Any, population: Any, value: Any
    ) -> dict[str, tf.Tensor]:
        reading = self.reading(x, indicator, exogenous, population)
        return self.primitives.outcomes(*reading[:3], value, Site(x, indicator, exogenous, reading.prices))

    def outcomes(
        self, x: np.ndarray, state: np.ndarray, exogenous: np.ndarray, mass: np.ndarray, value: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Return the economy's `outcomes` at points [point], given the value there."""
        arrays = (
            x[None],
            np.eye(self.grid.states)[state][None],
            exogenous[None, None],
            self.representation.represent(mass[None]),
        )
        return {name: result[0, :, 0] for name, result in self._outcomes(*arrays, value[None, :, None]).items()}

    def outside(
        self, exogenous: np.ndarray, masses: np.ndarray | None = None, x: np.ndarray | None = None
    ) -> list[str]:
        """Describe how a query leaves the trained range."""
        primitives, baseline, found = self.primitives, self.baseline, []
        ranges = [
            (s.name, exogenous[..., i], baseline.low[i], baseline.high[i]) for i, s in enumerate(primitives.shocks)
        ]
        if x is not None:
            ranges += [(state.name, x[..., d], state.low, state.high) for d, state in enumerate(primitives.states)]
        for name, values, low, high in ranges:
            margin = 1e-6 * (high - low)
            if values.min() < low - margin or values.max() > high + margin:
                worst = values.min() if low - values.min() > values.max() - high else values.max()
                found.append(f"{name}={worst:.4g} is outside the trained range [{low:.4g}, {high:.4g}]")
        low, high = self.representation.low, self.representation.high
        if masses is not None and low.size:
            code = self.representation.code(tf.constant(self.representation.represent(masses))).numpy()
            # The first entry moves prices. The others matter less, and get more room.
            room = (high - low) * np.where(np.arange(len(low)) == 0, 0.05, 0.5)
            if ((code < low - room) | (code > high + room)).any():
                found.append("the distribution is unlike those that the network was trained on")
        return found

    def warn_if_outside(
        self, exogenous: np.ndarray, masses: np.ndarray | None = None, x: np.ndarray | None = None
    ) -> None:
        """Warn the user of a `Solution` method about such a query."""
        found = self.outside(exogenous, masses, x)
        if found:
            advice = "The answer is extrapolated and unchecked. Solve with a wider range."
            warn_user(f"{'; '.join(found)}. {advice}", ExtrapolationWarning)
