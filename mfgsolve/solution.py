"""What `solve` returns."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mfgsolve import validation as check
from mfgsolve.analysis.calibration import hit_targets
from mfgsolve.analysis.experiments import Experiments
from mfgsolve.analysis.welfare import value_on_grid
from mfgsolve.distribution import masses_on
from mfgsolve.equations.queries import state_points
from mfgsolve.equations.structure import VALUE
from mfgsolve.errors import ConvergenceError
from mfgsolve.results import Equilibrium
from mfgsolve.runtime import solver_settings
from mfgsolve.saving import archive
from mfgsolve.saving.policy_model import PolicyModel


class Solution(Experiments):
    """A global solution of an economy.

    Attributes
    ----------
    economy, approximation
        What was solved, and how the distribution was held.
    accuracy
        The checks.
    parameters
        The range of each parameter that is an input of the network.
    model
        The policy as a Keras model.
    """

    def __init__(self, model: PolicyModel) -> None:
        super().__init__(model.engine, model.record.values, model.record.rest)
        self.model, self.accuracy, self.parameters = model, model.record.accuracy, dict(model.record.ranges)
        self.economy = dataclasses.replace(model.engine.primitives.economy, **model.record.values)
        self.approximation = model.engine.approximation
        self._values: dict[bytes, np.ndarray] = {}

    def __repr__(self) -> str:
        return f"Solution({type(self.economy).__name__}, {self.approximation!r}, passed={self.accuracy.passed})"

    @property
    def history(self) -> pd.DataFrame:
        """The loss at each step of training, and the seconds since it began."""
        return pd.DataFrame(self.model.record.history).rename_axis("step")

    def _query(
        self, x: Any, state: Any, z: Any, distribution: Any
    ) -> tuple[tuple[Any, Any, Any, Any], tuple[int, ...]]:
        engine = self._engine
        points, index, shape = state_points(engine.primitives, x, state)
        mass = (
            self._rest
            if distribution is None
            else masses_on(engine.grid, engine.primitives.labels, distribution, "distribution")
        )
        engine.warn_if_outside(self._exogenous(z), mass[None], points)
        # Below a limit the solution has no meaning, and is read at the limit.
        for d, each in enumerate(engine.primitives.states):
            points = points.copy()
            points[:, d] = np.clip(
                points[:, d],
                -np.inf if each.lower == "open" else each.low,
                np.inf if each.upper == "open" else each.high,
            )
        return (points, index, self._exogenous(z), mass), shape

    def policy(self, x: Any = None, state: Any = None, z: Any = None, distribution: Any = None) -> Any:
        """Return the control. Without a continuous state, return the rates of moving to each discrete state.

        Parameters
        ----------
        x
            Continuous states, of any shape. With two, they are on the last axis, or in a dict by name.
        state
            Discrete states, by position or label, broadcast against `x`. The default is the first, or all of them when
            there is no continuous state.
        z, distribution
            The aggregate state. The default is the stochastic steady state. Several shocks are a list or a dict.
        """
        query, shape = self._query(x, state, z, distribution)
        values = self._engine.policy(*query)
        return values.reshape(shape if values.shape[-1] == 1 else (*shape, -1))[()]

    @solver_settings
    def _value(self, x: np.ndarray, state: np.ndarray, exogenous: np.ndarray, mass: np.ndarray) -> np.ndarray:
        engine = self._engine
        if VALUE in engine.baseline.structure.unknowns:
            return engine.read(x[None], state[None], exogenous[None], mass[None]).tables[
                0, np.arange(len(state)), state, -1
            ]
        key = exogenous.tobytes() + mass.tobytes()
        if key not in self._values:
            self._values = {**dict(list(self._values.items())[-7:]), key: value_on_grid(engine, exogenous, mass)}
        return engine.grid.smooth(self._values[key], x, state)

    def value(self, x: Any = None, state: Any = None, z: Any = None, distribution: Any = None) -> Any:
        """Return the value function, aggregate risk included. The arguments are those of `policy`.

        Where the network holds only marginal values, each new aggregate state takes a few seconds of simulation.
        """
        query, shape = self._query(x, state, z, distribution)
        return self._value(*query).reshape(shape)[()]

    def outcome(self, name: str, x: Any = None, state: Any = None, z: Any = None, distribution: Any = None) -> Any:
        """Return one of the economy's `outcomes`, such as "tobins_q". The other arguments are those of `policy`."""
        query, shape = self._query(x, state, z, distribution)
        # The value is slow to find, so it is computed only for an outcome that turns out to read it.
        values = check.choose("name", name, self._engine.outcomes(*query, np.full(len(query[1]), np.nan)))
        if np.isnan(values).any():
            values = self._engine.outcomes(*query, self._value(*query))[name]
        return values.reshape(shape)[()]

    def inputs(
        self, x: Any = None, state: Any = None, z: Any = None, distribution: Any = None
    ) -> dict[str, np.ndarray]:
        """Return the arguments of `policy` as the input of the Keras `model`, with one row for each agent."""
        (points, index, exogenous, mass), _ = self._query(x, state, z, distribution)
        shocks, population = (
            exogenous[None, : len(self._engine.primitives.shocks)],
            self._engine.representation.represent(mass[None]),
        )
        return {
            "x": points,
            "state": index,
            "z": shocks.repeat(len(index), 0),
            "population": population.repeat(len(index), 0),
        }

    def steady_state(self) -> Equilibrium:
        """Return the stochastic steady state: where the economy settles when agents fear shocks but none arrive."""
        engine, exogenous, mass = self._engine, self._exogenous(None), self._rest
        results = {name: value[0] for name, value in engine.simulator.results(exogenous[None], mass[None]).items()}
        readers = [lambda x, state, read=read: read(x, state, exogenous, mass) for read in (engine.policy, self._value)]
        return Equilibrium(engine.primitives, exogenous, results, engine.grid, mass, *readers)

    @solver_settings
    def at(self, **values: float) -> Solution:
        """Return the solution at other values of the parameters that `solve(..., parameters=...)` trained over."""
        for name, value in values.items():
            check.require(
                self.parameters,
                name,
                value,
                f"train over it first, with solve(economy, parameters={{{name!r}: (low, high)}})",
            )
            low, high = check.choose("parameter", name, self.parameters)
            check.require(
                low <= check.number(name, value) <= high,
                name,
                value,
                f"stay within the trained range [{low:g}, {high:g}]",
            )
        values = {**self.model.record.values, **{name: float(value) for name, value in values.items()}}
        mass, change = self._engine.rest(
            np.append(self._exogenous(None)[: -len(values) or None], list(values.values()))
        )
        if not change < 1e-3:
            raise ConvergenceError(
                f"The policy has no steady state at {values}. Train longer, or over narrower ranges.", self
            )
        return Solution(PolicyModel(self._engine, dataclasses.replace(self.model.record, values=values, rest=mass)))

    def calibrate(
        self, targets: Mapping[str, float], *, moments: Mapping[str, Callable[[Equilibrium], float]] | None = None
    ) -> Solution:
        """Return the solution at the parameters whose steady state hits the targets. Read them from its `economy`.

        Parameters
        ----------
        targets
            Wanted values by name. A name is a result such as "K", a ratio such as "K/L", or a key of `moments`.
        moments
            Further functions of the steady state, such as `{"gini": lambda rest: rest.distribution.gini()}`.
        """
        check.require(
            self.parameters,
            "parameters",
            {},
            "train over some first, with solve(economy, parameters={name: (low, high)})",
        )
        check.require(isinstance(targets, Mapping) and targets, "targets", targets, "give a dict such as {'K/L': 5.0}")
        wanted = {name: check.number(name, value) for name, value in targets.items()}

        def measure(values: dict[str, float]) -> np.ndarray:
            rest = self.at(**values).steady_state()

            def one(name: str) -> float:
                if moments and name in moments:
                    return moments[name](rest)
                parts = [
                    check.choose("targets", part.strip(), rest)
                    for part in ([name] if name in rest else name.split("/", 1))
                ]
                check.require(
                    not any(map(np.ndim, parts)), "targets", name, "it differs by discrete state; pick one in `moments`"
                )
                return parts[0] / parts[1] if parts[1:] else parts[0]

            return np.array([one(name) for name in wanted])

        return self.at(**hit_targets(measure, self.parameters, wanted))

    def save(self, path: Any) -> None:
        """Write a Keras archive, whose name must end in ".keras". A failed save leaves any earlier file whole."""
        archive.write(self.model, path)


def load(path: Any, *, economy: Any = None) -> Solution:
    """Open a saved solution, without retraining.

    Parameters
    ----------
    economy
        The class of the economy, or an instance. It is needed only if the class has not been imported.
    """
    return Solution(archive.read(path, economy))
