"""Where a short step may take the aggregate state, and where its shocks then take agents."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mfgsolve.equations.exposure import Stakes
from mfgsolve.equations.records import AggregateState
from mfgsolve.equations.shocks import arrival_rates, neighbours
from mfgsolve.grids.generator import Generator
from mfgsolve.master_equation.exposed_simulator import ExposedSimulator
from mfgsolve.master_equation.recursive_equilibrium import RecursiveEquilibrium

#: Aggregate noise comes as rare moves of the size that it has over this share of the time in which a typical agent
#: forgets its state. Over a vanishing one, a kink that the noise moves would show as an error of any size at the one
#: agent who stands on it.
NOISE_SPAN = 0.1
#: The same for the forward-looking variables, which have no kinks, and whose bend beside a floor needs small moves.
SMOOTH_SPAN = 1e-3


class Next(NamedTuple):
    """An aggregate `state` after a step, and its `weight` in an expectation.

    It follows `innovations` [noise] in the Brownian motions, or the arrival that has `landed` [arrival].
    """

    weight: np.ndarray
    state: AggregateState
    innovations: np.ndarray
    landed: np.ndarray


def next_states(
    equilibrium: RecursiveEquilibrium, now: AggregateState, dt: float, risk: bool = True, share: float = NOISE_SPAN
) -> list[Next]:
    """Return them all, the mean first. Without `risk` there is only the mean."""
    simulator, (exogenous, masses), flows = equilibrium.simulator, now, equilibrium.simulator.flows(now)
    later, stocks = masses + dt * Generator(equilibrium.grid, flows.dynamics, masses).forward(masses), simulator.stocks
    mean = simulator.shocks.step(exogenous, dt)
    mean[:, stocks] += dt * flows.drift
    volatility = np.zeros_like(mean)
    volatility[:, : stocks.start], volatility[:, stocks] = simulator.shocks.local(exogenous)[1], flows.volatility
    chains, units, span = simulator.shocks.chains, np.eye(mean.shape[1]), share / equilibrium.baseline.speed
    noises = [i for i in range(stocks.stop) if i not in chains]
    calm, none = np.zeros(len(noises)), np.zeros(sum(len(values) for values, _ in chains.values()), bool)
    others, arrivals = list[Next](), iter(np.eye(len(none), dtype=bool))
    for i in np.flatnonzero(volatility.any(0)).tolist():
        for move in (span**0.5, -(span**0.5)):
            state = AggregateState(mean + move * volatility * units[i], later)
            others.append(Next(np.full(len(mean), dt / span / 2), state, move * units[i, noises], none))
    for i, (values, chain) in chains.items():
        rates = neighbours(values, exogenous[:, i]) @ arrival_rates(chain)
        for rate, value in zip(rates.T, values):
            others.append(Next(dt * rate, AggregateState(np.where(units[i], value, mean), later), calm, next(arrivals)))
    others = others if risk else []
    if isinstance(simulator, ExposedSimulator):
        stakes = simulator.members(now)
        for k, each in enumerate(others):
            moved = simulator.moved(later, stakes, each.innovations[None], each.landed[None])
            others[k] = each._replace(state=each.state._replace(population=moved))
    stay = np.ones(len(mean)) - sum(each.weight for each in others)
    return [Next(stay, AggregateState(mean, later), calm, none), *others]


class Unmoved:
    """Agents [aggregate state, point] whom no aggregate shock moves."""

    def __init__(self, equilibrium: RecursiveEquilibrium, state: np.ndarray) -> None:
        self.indicator = np.eye(equilibrium.grid.states)[state]

    def earnings(self, side: int) -> np.ndarray | float:
        """Return what their positions add to the drift, where they are or a nudge to one side."""
        return 0.0

    def move(self, outcome: Next) -> np.ndarray | float:
        """Return how far an outcome moves them."""
        return 0.0

    def change(self, outcome: Next, tables: np.ndarray, calm: np.ndarray) -> np.ndarray:
        """Return what it does to their unknowns, from the `tables` where it takes them and the levels without it."""
        return np.einsum("...jk,...j->...k", tables, self.indicator) - calm


class Moved(Unmoved):
    """Agents with stakes. A marginal value also has the stretch that a move gives their state."""

    def __init__(
        self, equilibrium: RecursiveEquilibrium, state: np.ndarray, at: AggregateState, x: np.ndarray, nudge: float
    ) -> None:
        super().__init__(equilibrium, state)
        assert isinstance(equilibrium.simulator, ExposedSimulator)
        places = np.concatenate([x + side * nudge for side in (0, 1, -1)], 1)
        stakes, self.odds = equilibrium.simulator.stakes(places, np.tile(state, 3), at)
        self.sides, self.nudge = [Stakes(*parts) for parts in zip(*(np.split(each, 3, 1) for each in stakes))], nudge

    def earnings(self, side: int) -> np.ndarray:
        return self.sides[side].drift

    def move(self, outcome: Next, side: int = 0) -> np.ndarray:
        stakes = self.sides[side]
        return (stakes.loadings @ outcome.innovations + stakes.leaps @ outcome.landed)[..., None]

    def landed(self, outcome: Next, tables: np.ndarray) -> np.ndarray:
        """Return the mean of their unknowns over the discrete states to which an outcome takes them."""
        turns = self.sides[0].turns.reshape(*self.indicator.shape[:2], len(outcome.landed), self.indicator.shape[-1])
        return np.einsum("...jk,...j->...k", tables, self.indicator + outcome.landed @ turns)

    def weight(self, outcome: Next) -> np.ndarray:
        """Return the factor that a trend puts on their value after an outcome."""
        return 1 + (self.odds.tilts @ outcome.innovations + (self.odds.weights - 1) @ outcome.landed)[..., None]

    def change(self, outcome: Next, tables: np.ndarray, calm: np.ndarray) -> np.ndarray:
        landed = self.landed(outcome, tables)
        landed[..., :1] *= 1 + (self.move(outcome, 1) - self.move(outcome, -1)) / (2 * self.nudge)
        return self.weight(outcome) * (landed - calm)
