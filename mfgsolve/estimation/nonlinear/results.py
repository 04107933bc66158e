"""Reads a solution's results at many aggregate states, and finds those that have a floor."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from mfgsolve.equations.compilation import on_arrays
from mfgsolve.equations.records import AggregateState
from mfgsolve.equations.switches import price_switches, switches
from mfgsolve.master_equation.simulator import Simulator
from mfgsolve.master_equation.temporary_equilibrium import moment_vector

#: The states at which results are probed, and the relative spread below which one is constant.
PROBES, CONSTANT = 200, 1e-8


class Floor(NamedTuple):
    """A result is its bound + `slope` max(`side` x a switch, 0). A ceiling's slope is negative."""

    switch: int
    side: float
    slope: float

    def split(self, levels: np.ndarray, switches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the bound, and the *shadow*: what the result would be without it."""
        distance = self.side * switches[..., self.switch]
        return levels - self.slope * np.maximum(distance, 0), levels + self.slope * np.minimum(distance, 0)


class ResultReader:
    """Its tables are [state, result]. The agents' network runs only for results that read the control."""

    TRACED = ("temporary", "grid")

    def __init__(self, simulator: Simulator) -> None:
        self.simulator, self.temporary, self.grid = simulator, simulator.temporary, simulator.grid
        self._evaluate, baseline = on_arrays(self._graph), simulator.baseline
        drawn = AggregateState(*baseline.draw(np.random.default_rng(0), PROBES, calibrated=False))
        named, kinks = self._named(drawn, baseline.control[None])
        order = [*simulator.results(AggregateState(*(part[:1] for part in drawn))), *baseline.primitives.moving]
        self._order = list(dict.fromkeys(order))
        self.names = [
            f"{name}[{label}]" if named[name].shape[1] > 1 else name
            for name in self._order
            for label in baseline.primitives.labels[: named[name].shape[1]]
        ]
        levels, other = (
            self._table(each) for each in (named, self._named(drawn, 1.1 * baseline.control[None] + 0.01)[0])
        )
        self.reads_control = (levels != other).any(0)
        self.floors = [_floor(column, kinks) for column in levels.T]

    def _graph(self, exogenous: tf.Tensor, *arrays: tf.Tensor) -> tuple[dict[str, tf.Tensor], tf.Tensor]:
        (masses, control, *population), primitives, results = arrays, self.temporary.primitives, {}
        state = self.temporary.clear_markets(AggregateState(exogenous, population[0] if population else masses))
        x, indicator = (tf.convert_to_tensor(part[None]) for part in (self.grid.x, self.grid.indicator))
        own = switches(
            lambda: results.update(primitives.results(exogenous, state.prices, (x, indicator, masses), control))
        )
        moments, solved = moment_vector(state.moments, exogenous), primitives.solved_in(state.prices)
        kinks = [
            price_switches(primitives, exogenous, moments, solved),
            *(each[:, :1] + 0 * exogenous[..., :1] for each in own),
        ]
        return results, tf.concat(kinks, -1)[:, 0]

    def _named(self, state: AggregateState, control: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        representation = self.simulator.representation
        population = [] if representation.verbatim else [representation.represent(state.population)]
        results, kinks = self._evaluate(state.exogenous[:, None], state.population[..., None], control, *population)
        moving = {name: state.exogenous[:, i : i + 1] for i, name in enumerate(self.temporary.primitives.moving)}
        return moving | results, kinks

    def _table(self, named: dict[str, np.ndarray]) -> np.ndarray:
        return np.hstack([named[name] for name in self._order])

    def read(self, state: AggregateState, wanted: Sequence[int] | slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """Return some results, and the switches."""
        control = self.simulator.baseline.control[None]
        if self.reads_control[wanted].any():
            control = self.simulator.flows(state).dynamics.control
        named, kinks = self._named(state, control)
        return self._table(named)[:, wanted], kinks

    def given(self, exogenous: np.ndarray, assumed: np.ndarray, mass: np.ndarray, control: np.ndarray) -> np.ndarray:
        """Return the results of states in which the network has no say, such as stationary equilibria."""
        compiled = self.simulator.baseline.compiled
        named = compiled.results(
            compiled.agents(self.grid, exogenous, compiled.prices(exogenous, assumed)), mass, control
        )
        return self._table({name: exogenous[:, [i]] for i, name in enumerate(compiled.primitives.moving)} | named)


def _floor(levels: np.ndarray, kinks: np.ndarray) -> Floor | None:
    """Return the floor or ceiling that a result reaches in some of these states, if it has one."""
    for switch, column in enumerate(kinks.T):
        for side in (1.0, -1.0):
            distance = np.maximum(side * column, 0)
            if np.isfinite(distance + levels).all() and distance.min() == 0 < np.sort(distance)[-3] and np.ptp(levels):
                slope = np.polyfit(distance, levels, 1)[0]
                if np.ptp(levels - slope * distance) < CONSTANT * np.ptp(levels):
                    return Floor(switch, side, float(slope))
    return None
