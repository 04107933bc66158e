"""Den Haan's (2010) test: does the perceived law of motion, left to itself, keep up with the simulated economy?"""

from __future__ import annotations

import numpy as np
import tensorflow as tf

from mfgsolve.equations.compilation import on_arrays
from mfgsolve.equations.records import AggregateState
from mfgsolve.equations.shocks import ShockPath
from mfgsolve.master_equation.simulator import Simulator
from mfgsolve.master_equation.temporary_equilibrium import TemporaryEquilibrium


class Forecast:
    """Moves only the code and the stocks, and rebuilds the distribution from the code at each date."""

    TRACED = ("temporary", "dt", "stocks")

    def __init__(self, temporary: TemporaryEquilibrium, dt: float) -> None:
        self.temporary, self.dt, self.stocks = temporary, dt, np.zeros(len(temporary.baseline.low))
        self.stocks[temporary.primitives.stock_slice] = 1

    def _step(self, exogenous: tf.Tensor, population: tf.Tensor, noise: tf.Tensor) -> AggregateState:
        temporary, state = self.temporary, AggregateState(exogenous, population)
        for dt in (self.dt / 2, self.dt):
            cleared = temporary.clear_markets(state)
            motion, drift, volatility = temporary.motion(cleared, temporary.members(cleared))
            state = AggregateState(
                exogenous + dt * self.stocks * drift, temporary.representation.shifted(population, dt * motion.drift)
            )
        return state._replace(exogenous=state.exogenous + volatility * noise)

    def _results(self, exogenous: tf.Tensor, population: tf.Tensor) -> dict[str, tf.Tensor]:
        temporary = self.temporary
        state = temporary.clear_markets(AggregateState(exogenous, population))
        members = temporary.representation.crowd(population)
        control = temporary.choose(state.agents(*members[:2]), state.code).control
        stocks = {name: exogenous[:, 0, i : i + 1] for i, name in enumerate(temporary.primitives.moving)}
        return stocks | temporary.primitives.results(exogenous, state.prices, members, control)

    def _struck(self, state: AggregateState, exogenous: np.ndarray, simulator: Simulator) -> AggregateState:
        """Return a state after a surprise, of whose effect on the masses only that on the code is kept."""
        if not self.temporary.structure.exposed:
            return state._replace(exogenous=exogenous)
        code, before = self.temporary.representation, AggregateState(state.exogenous[0], state.population[..., 0])
        after = simulator.struck(before, exogenous[0]).population[..., None]
        change = code.code(tf.constant(after)) - code.code(tf.constant(state.population))
        return AggregateState(exogenous, code.shifted(tf.constant(state.population), change).numpy())

    def along(self, mass: np.ndarray, path: ShockPath, simulator: Simulator) -> dict[str, np.ndarray]:
        """Return results [date, entry] along one path, whose steps are multiples of dt."""
        advance, report = on_arrays(self._step), on_arrays(self._results)
        states = [AggregateState(path.dates[0][None], self.temporary.representation.represent(mass[None]))]
        for k, length in enumerate(path.steps):
            state, pieces, noise = states[-1], round(length / self.dt), np.zeros((1, 1, len(self.stocks)))
            noise[..., self.stocks > 0] = 0 if path.noise is None else length**0.5 * path.noise[k]
            for piece in range(pieces):
                state = advance(*state, noise * (piece == pieces // 2))
            expected, shocked = (
                np.where(self.stocks, state.exogenous, each)
                for each in (simulator.shocks.step(path.dates[k], length), path.dates[k + 1])
            )
            states.append(self._struck(state._replace(exogenous=expected), shocked, simulator))
        parts = [report(*map(np.concatenate, zip(*states[k : k + 64]))) for k in range(0, len(states), 64)]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
