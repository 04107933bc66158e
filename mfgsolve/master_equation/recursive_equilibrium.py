"""The networks with all that is needed to read them: the baseline, the representation, and compiled evaluators."""

from __future__ import annotations

from typing import NamedTuple

import keras
import numpy as np
import tensorflow as tf

from mfgsolve.approximations.base import Approximation
from mfgsolve.classical.baseline import Arrays, Baseline
from mfgsolve.equations.compilation import on_arrays
from mfgsolve.equations.records import AgentState, AggregateState
from mfgsolve.equations.tensors import own, side_by_side
from mfgsolve.master_equation.exposed_simulator import ExposedSimulator
from mfgsolve.master_equation.resting import Rest, resting_points
from mfgsolve.master_equation.simulator import Simulator
from mfgsolve.master_equation.stopping_simulator import StoppingSimulator
from mfgsolve.master_equation.temporary_equilibrium import TemporaryEquilibrium
from mfgsolve.networks.base import Network
from mfgsolve.support.memory import pieces
from mfgsolve.trial.aggregate_variables import AggregateVariables, VariableParts
from mfgsolve.trial.function import Discretisation, Inputs


class Reading(NamedTuple):
    """A solution at some points. `tables` has the unknowns of every discrete state, [..., state, unknown].

    The `margins` [..., stop] are below zero where a stop is taken, and `worths` [..., stop, unknown] has the unknowns
    on taking it.
    """

    control: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray
    tables: np.ndarray
    rates: np.ndarray
    prices: np.ndarray
    margins: np.ndarray
    worths: np.ndarray


class Design(NamedTuple):
    """All that is chosen before training: the approximation's arrays, the parts, and the number of their `Layout`."""

    approximation: Arrays
    trial: Discretisation
    variables: VariableParts
    layout: int


def simulator_of(temporary: TemporaryEquilibrium) -> Simulator:
    """Return the simulator of an economy."""
    primitives = temporary.primitives
    return (StoppingSimulator if primitives.stops else ExposedSimulator if primitives.risks else Simulator)(temporary)


class RecursiveEquilibrium:
    """Builds an untrained copy of `network` for an economy."""

    TRACED = ("temporary", "primitives")

    def __init__(
        self, baseline: Baseline, approximation: Approximation, design: Design, network: Network, seed: int = 0
    ) -> None:
        self.baseline, self.approximation, self.design = baseline, approximation, design
        self.primitives, self.grid = baseline.primitives, baseline.grid
        self.representation = approximation.bind(baseline, design.approximation)
        size = self.representation.size
        variables = AggregateVariables(baseline, design.variables, size, seed)
        self.trial = design.trial.unknowns(baseline, network, size, len(variables.kinked), seed)
        self.temporary = TemporaryEquilibrium(self.representation, self.trial, variables)
        self.simulator = simulator_of(self.temporary)
        self._read, self._outcomes = on_arrays(self.reading), on_arrays(self._outcomes_graph)
        self._rests: dict[bytes, list[Rest]] = {}

    def _variables(self) -> list[keras.Variable]:
        return [weight for part in self.temporary.networks + self.temporary.fixed for weight in part.weights]

    def weights(self) -> list[np.ndarray]:
        """Return the weights of all the networks."""
        return [weight.numpy() for weight in self._variables()]

    def adopt(self, weights: list[np.ndarray]) -> None:
        """Give the networks new weights."""
        for variable, value in zip(self._variables(), weights):
            variable.assign(value)
        self._rests.clear()

    def rests(self, exogenous: np.ndarray) -> list[Rest]:
        """Return the stochastic steady states, as `resting_points` does."""
        if exogenous.tobytes() not in self._rests:
            self._rests[exogenous.tobytes()] = resting_points(self.simulator, exogenous)
        return self._rests[exogenous.tobytes()]

    def reading(self, x: tf.Tensor, indicator: tf.Tensor, exogenous: tf.Tensor, population: tf.Tensor) -> Reading:
        """Evaluate the solution on tensors [aggregate state, point, entry]."""
        state, trial = self.temporary.clear_markets(AggregateState(exogenous, population)), self.temporary.trial
        agent = state.agents(x, indicator)
        levels = trial.levels(agent, state.code)
        choice = self.temporary.choose(agent, state.code, levels=levels)
        tables = trial(Inputs(x, exogenous, state.code, levels))
        rates = self.primitives.events(agent, choice.values).rates
        margins, worths = rates[..., :0], tf.stack(tables, -1)[..., :0, :]
        if trial.stops:
            options = trial.options(Inputs(x, exogenous, state.code, levels))
            margins = side_by_side(*(own(each, indicator) for each in options.margins))
            worths = tf.stack(
                [side_by_side(*(own(table, indicator) for table in each), margins[..., :0]) for each in options.worths],
                -2,
            )
        return Reading(*choice[:3], tf.stack(tables, -1), rates, state.prices, margins, worths)

    def read(self, x: np.ndarray, state: np.ndarray, at: AggregateState) -> Reading:
        """Evaluate it at agents [aggregate state, point], in aggregate states [aggregate state, entry]."""
        return self._read(
            x, np.eye(self.grid.states)[state], at.exogenous[:, None], self.representation.represent(at.population)
        )

    def policy(self, x: np.ndarray, state: np.ndarray, exogenous: np.ndarray, mass: np.ndarray) -> np.ndarray:
        """Return the policy [point, entry] at one aggregate state. Without continuous states, the rates."""
        at = AggregateState(exogenous[None], mass[None])
        readings = (self.read(x[None, some], state[None, some], at) for some in pieces(len(state)))
        return np.concatenate([(each.control if self.grid.axes else each.rates)[0] for each in readings])

    def _outcomes_graph(self, *arrays: tf.Tensor) -> dict[str, tf.Tensor]:
        x, indicator, exogenous, population, value = arrays
        reading = self.reading(x, indicator, exogenous, population)
        return self.primitives.outcomes(*reading[:3], value, AgentState(x, indicator, exogenous, reading.prices))

    def outcomes(
        self, x: np.ndarray, state: np.ndarray, exogenous: np.ndarray, mass: np.ndarray, value: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Return the economy's `outcomes` at points [point], given the value there."""
        aggregate, found = (exogenous[None, None], self.representation.represent(mass[None])), []
        for some in pieces(len(state)):
            indicator = np.eye(self.grid.states)[state[None, some]]
            found.append(self._outcomes(x[None, some], indicator, *aggregate, value[None, some, None]))
        return {name: np.concatenate([each[name][0, :, 0] for each in found]) for name in found[0]}

    def strangeness(self, masses: np.ndarray) -> np.ndarray:
        """Return how far each of some distributions is from those that were trained on. Above one, it is outside."""
        low, high = self.representation.low, self.representation.high
        if not low.size:
            return np.zeros(len(masses))
        code = self.representation.code(tf.constant(self.representation.represent(masses))).numpy()[:, 0]
        # The first entry moves prices. The others matter less, and get more room.
        room = (high - low) * np.where(np.arange(len(low)) == 0, 0.05, 0.5) + 1e-300
        return np.max(np.maximum(low - code, code - high) / room, -1)
