"""Reads a solution at given agents and aggregate states."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mfgsolve.analysis.experiments import Experiments
from mfgsolve.analysis.welfare import value_on_grid
from mfgsolve.classical.dynamics.starts import Start
from mfgsolve.equations.queries import Labels, Levels, Table, state_points
from mfgsolve.equations.records import AggregateState
from mfgsolve.equations.structure import VALUE
from mfgsolve.grids.behaviour import threshold_table
from mfgsolve.master_equation.exposed_simulator import ExposedSimulator
from mfgsolve.master_equation.recursive_equilibrium import RecursiveEquilibrium
from mfgsolve.support import validation as check
from mfgsolve.support.memory import pieces
from mfgsolve.support.runtime import solver_settings
from mfgsolve.verification.readable import require_inside

#: Continuous states, discrete states, the exogenous vector and the masses.
Query = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


class Readings(Experiments):
    """The policy, the value and the outcomes. Values are kept for the last few aggregate states."""

    def __init__(self, equilibrium: RecursiveEquilibrium, rest: AggregateState) -> None:
        super().__init__(equilibrium, rest)
        self._values: dict[bytes, np.ndarray] = {}

    def _query(self, x: Table, state: Labels, z: Levels, distribution: Start) -> tuple[Query, tuple[int, ...]]:
        equilibrium = self._equilibrium
        points, index, shape = state_points(equilibrium.primitives, x, state)
        exogenous, mass = self._state(distribution, z, "distribution")
        require_inside(equilibrium, AggregateState(exogenous[None], mass[None]), points)
        return (np.clip(points, *equilibrium.primitives.hard_ends()), index, exogenous, mass), shape

    @solver_settings
    def policy(self, x: Table = None, state: Labels = None, z: Levels = None, distribution: Start = None) -> np.ndarray:
        """Return the control. Without a continuous state, return the rates of moving to each discrete state.

        Parameters
        ----------
        x
            Continuous states, of any shape. With two, they are on the last axis, or in a dict by name.
        state
            Discrete states, by position or label, broadcast against `x`. The default is the first, or all of them when
            there is no continuous state.
        z, distribution
            The aggregate state. The default is the stochastic steady state. Several shocks, and the stocks, are
            a list or a dict by name.

        Returns
        -------
        ndarray
            One entry for each agent. Several controls, or the rates, are on a last axis.

        Examples
        --------
        >>> solution.policy([1.0, 5.0], state=0, z=0.01).round(2)
        array([0.55, 1.18])
        """
        query, shape = self._query(x, state, z, distribution)
        values = self._equilibrium.policy(*query)
        return values.reshape(shape if values.shape[-1] == 1 else (*shape, -1))[()]

    @solver_settings
    def position(
        self, x: Table = None, state: Labels = None, z: Levels = None, distribution: Start = None
    ) -> np.ndarray:
        """Return the `Position` that agents choose. The arguments are those of `policy`.

        Returns
        -------
        ndarray
            One entry for each agent.

        Examples
        --------
        >>> market = mfg.solve(mfg.StockMarket(participation=0.5))  # doctest: +SKIP
        >>> bonds = market.position([1.0, 5.0], state="holder 0")  # doctest: +SKIP
        """
        simulator, name = self._equilibrium.simulator, type(self._equilibrium.primitives.economy).__name__
        check.require(simulator.baseline.structure.position, "economy", name, "its `exposure` has no Position")
        assert isinstance(simulator, ExposedSimulator)
        (points, index, exogenous, mass), shape = self._query(x, state, z, distribution)
        at = AggregateState(exogenous[None], mass[None])
        found = [simulator.stakes(points[None, some], index[None, some], at)[0].position for some in pieces(len(index))]
        return np.concatenate(found, 1).reshape(shape)[()]

    @solver_settings
    def _value(self, x: np.ndarray, state: np.ndarray, exogenous: np.ndarray, mass: np.ndarray) -> np.ndarray:
        equilibrium = self._equilibrium
        if VALUE in equilibrium.baseline.structure.unknowns:
            at = AggregateState(exogenous[None], mass[None])
            tables = [
                equilibrium.read(x[None, some], state[None, some], at).tables[0, ..., -1] for some in pieces(len(x))
            ]
            return np.concatenate(tables)[np.arange(len(state)), state]
        key = exogenous.tobytes() + mass.tobytes()
        if key not in self._values:
            self._values = {**dict(list(self._values.items())[-7:]), key: value_on_grid(equilibrium, exogenous, mass)}
        return equilibrium.grid.smooth(self._values[key], x, state)

    def value(self, x: Table = None, state: Labels = None, z: Levels = None, distribution: Start = None) -> np.ndarray:
        """Return the value function, aggregate risk included. The arguments are those of `policy`.

        Where the network holds only marginal values, each new aggregate state takes a few seconds of simulation.

        Returns
        -------
        ndarray
            One entry for each agent.

        Examples
        --------
        >>> solution.value([1.0, 5.0], state=0).round(1)
        array([-21.9, -16.6])
        """
        query, shape = self._query(x, state, z, distribution)
        return self._value(*query).reshape(shape)[()]

    @solver_settings
    def outcome(
        self, name: str, x: Table = None, state: Labels = None, z: Levels = None, distribution: Start = None
    ) -> np.ndarray:
        """Return one of the economy's `outcomes`, such as "tobins_q". The other arguments are those of `policy`.

        Returns
        -------
        ndarray
            One entry for each agent.

        Examples
        --------
        >>> firms = mfg.solve(mfg.FirmDynamics())
        >>> q = firms.outcome("tobins_q", [1.0, 2.0], state=0)
        """
        query, shape = self._query(x, state, z, distribution)
        # The value is slow to find, so it is computed only for an outcome that turns out to read it.
        values = check.choose("name", name, self._equilibrium.outcomes(*query, np.full(len(query[1]), np.nan)))
        if np.isnan(values).any():
            values = self._equilibrium.outcomes(*query, self._value(*query))[name]
        return values.reshape(shape)[()]

    def thresholds(self, z: Levels = None, distribution: Start = None) -> pd.DataFrame:
        """Return where agents stop, and where that takes them, at an aggregate state as in `policy`.

        Returns
        -------
        DataFrame
            A row for each end of a region in which agents stop, as `Equilibrium.thresholds` gives.

        Examples
        --------
        >>> band = mfg.solve(mfg.MenuCosts()).thresholds(z=0.02)
        """
        exogenous, mass = self._state(distribution, z, "distribution")
        require_inside(self._equilibrium, AggregateState(exogenous[None], mass[None]))
        agents = self._agents(AggregateState(exogenous[None, None], mass[None, None]))
        return threshold_table(self._equilibrium.primitives, lambda: agents.thresholds(0, 0))

    def inputs(
        self, x: Table = None, state: Labels = None, z: Levels = None, distribution: Start = None
    ) -> dict[str, np.ndarray]:
        """Return the arguments of `policy` as the input of the Keras `model`, with one row for each agent.

        Returns
        -------
        dict
            The arrays "x", "state", "z" and "population".

        Examples
        --------
        >>> solution.model(solution.inputs([1.0, 5.0], state=0)).shape
        TensorShape([2, 1])
        """
        (points, index, exogenous, mass), _ = self._query(x, state, z, distribution)
        shocks = exogenous[None, : len(self._equilibrium.primitives.moving)]
        population = self._equilibrium.representation.represent(mass[None])
        return {
            "x": points,
            "state": index,
            "z": shocks.repeat(len(index), 0),
            "population": population.repeat(len(index), 0),
        }
