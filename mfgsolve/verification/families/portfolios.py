"""Are positions right? They are judged by what simulated shocks do to prices and to marginal values.

For everyone whom no bound holds, minus the loading of log marginal value is the price of risk. At a bound, the position
must be one that the agent would like to pass.
"""

from __future__ import annotations

import numpy as np
import tensorflow as tf

from mfgsolve.equations.exposure import Exposure, moves_with
from mfgsolve.equations.records import AgentState, AggregateState
from mfgsolve.master_equation.exposed_simulator import ExposedSimulator
from mfgsolve.verification.checks import Check, measured, worst
from mfgsolve.verification.evidence import Evidence
from mfgsolve.verification.next_states import Moved, Next, next_states
from mfgsolve.verification.places import agent_at, economy_at

#: The price of risk, and agents' exposures, may be off by this share.
LIMIT = 0.01
#: Positions may sum to this share of the room between their bounds.
UNCLEARED = 1e-6
#: Noise is followed for this share of the time in which a typical agent forgets its state.
SPAN = 0.01
#: A position within this share of that room is at its bound.
AT_BOUND = 1e-9
NO_MARKET = (
    "No expected return makes the positions sum to zero, since their bounds bind for everyone. Widen the bounds, such "
    "as the limit on leverage, or lower the risk."
)


class Realised:
    """The agents at the nodes, in some aggregate states, with the `exposure` that simulated prices give them."""

    def __init__(self, evidence: Evidence, at: AggregateState) -> None:
        self.equilibrium, self.at, grid = evidence.equilibrium, at, evidence.equilibrium.grid
        self.x, self.state = (np.repeat(part[None], len(at.exogenous), 0) for part in (grid.x, grid.state))
        self.agents = Moved(self.equilibrium, self.state, at, self.x, 0.0)
        self.stakes, self.outcomes = self.agents.sides[0], next_states(self.equilibrium, at, 1e-12, share=SPAN)[1:]
        self.flows = self.equilibrium.simulator.flows(at)
        self.exposure = self._exposure()

    def _levels(self, state: AggregateState) -> np.ndarray:
        primitives, prices = self.equilibrium.primitives, self.equilibrium.simulator.flows(state).prices
        solved = primitives.solved_in(prices)[:, : primitives.jumping]
        return np.hstack([state.exogenous[:, : len(primitives.moving)], solved])[:, None]

    def _exposure(self) -> Exposure:
        primitives, risks, grid = self.equilibrium.primitives, self.equilibrium.primitives.risks, self.equilibrium.grid
        assert risks is not None
        prices, here = tf.constant(self.flows.prices[:, None]), self._levels(self.at)
        changes = [self._levels(each.state) - here for each in self.outcomes]
        loadings = [
            sum((change * _slope(each)[k] for change, each in zip(changes, self.outcomes)), 0 * here)
            for k in range(len(risks.noises))
        ]
        leaps = [change for change, each in zip(changes, self.outcomes) if each.landed.any()]
        self.motion = risks.parts(primitives.motion_in(prices))._replace(loadings=loadings, leaps=leaps)
        prices = primitives.with_motion(prices, self.motion.joined()).numpy()
        agents = AgentState(grid.x[None], grid.indicator[None], self.at.exogenous[:, None], prices)
        return self.equilibrium.baseline.compiled.exposure(agents, self.flows.dynamics.control)[0]

    def rms(self, values: np.ndarray) -> np.ndarray:
        """Return the root mean square [aggregate state, 1, 1] of values over agents."""
        return np.sqrt(np.sum(self.at.population[..., None] * values**2, 1, keepdims=True))

    def variance(self, loadings: np.ndarray, leaps: np.ndarray) -> np.ndarray:
        """Return that of some moves."""
        return np.sum(loadings**2, -1, keepdims=True) + np.sum(self.agents.odds.rates * leaps**2, -1, keepdims=True)

    def exposure_errors(self) -> np.ndarray:
        """Return how far the agents' moves are from those that they count on, over their typical size."""
        moves = moves_with(self.exposure, self.stakes.position)
        gaps = self.variance(moves.loadings - self.stakes.loadings, moves.leaps - self.stakes.leaps)
        sizes = self.variance(*moves) + self.variance(*self.exposure.unit) * self._room() ** 2 / 100
        return np.sqrt(gaps) / (self.rms(np.sqrt(sizes)) + 1e-300)

    def _room(self) -> np.ndarray | float:
        return np.diff(self.exposure.bounds) if self.exposure.bounds.size else 0.0

    def excess(self) -> np.ndarray:
        """Return the sum of the positions in each aggregate state, over the room between their bounds."""
        return (
            np.sum(self.at.population * self.stakes.position[..., 0], -1) / self.rms(np.asarray(self._room()))[:, 0, 0]
        )

    def pricing_errors(self) -> np.ndarray:
        """Return what one more unit of the position would gain, over its expected return and its variance."""
        unit, bounds, position = self.exposure.unit, self.exposure.bounds, self.stakes.position
        expected = self.exposure.given if self.exposure.given.size else self.motion.expected_return.numpy()
        here, gain = self._marginal(self.x, self.at, None), expected + 0 * position
        for each in self.outcomes:
            ratio = self.agents.weight(each) * self._marginal(self.x + self.agents.move(each), each.state, each) / here
            returns = unit.loadings @ _slope(each) + (self.agents.odds.rates * unit.leaps) @ each.landed
            gain = gain + returns[..., None] * (ratio - 1)
        near = AT_BOUND * self._room()
        gain = np.where(position <= bounds[..., :1] + near, np.maximum(gain, 0), gain)
        gain = np.where(position >= bounds[..., 1:] - near, np.minimum(gain, 0), gain)
        return gain / (np.abs(expected) + self.variance(*unit) + 1e-14)

    def _marginal(self, x: np.ndarray, at: AggregateState, outcome: Next | None) -> np.ndarray:
        tables = self.equilibrium.read(np.clip(x, *self.equilibrium.grid.ends), self.state, at).tables
        own = (
            self.agents.landed(outcome, tables)
            if outcome
            else np.einsum("bpjk,bpj->bpk", tables, self.agents.indicator)
        )
        return own[..., :1]


def _slope(outcome: Next) -> np.ndarray:
    """Return an outcome's factor in a central difference along each noise."""
    return np.divide(0.5, outcome.innovations, np.zeros(len(outcome.innovations)), where=outcome.innovations != 0)


def checks(evidence: Evidence) -> list[Check]:
    """Return them all, at the states that random paths visit. There are none unless shocks move agents."""
    if not isinstance(evidence.equilibrium.simulator, ExposedSimulator):
        return []
    primitives, grid, at = evidence.primitives, evidence.equilibrium.grid, evidence.visited
    realised = Realised(evidence, at)

    def judged(name: str, errors: np.ndarray) -> Check:
        row, node, _ = worst(at.population[..., None] * errors**2)
        where = f"{agent_at(primitives, grid.x[node], grid.state[node])}, {economy_at(primitives, at.exogenous[row])}"
        return measured(name, np.sqrt(np.mean(realised.rms(errors) ** 2)), LIMIT, where)

    found = [judged("exposure_gap", realised.exposure_errors())]
    if evidence.equilibrium.baseline.structure.position:
        found.append(judged("pricing_error", realised.pricing_errors()))
        if not realised.exposure.given.size:
            found.append(measured("position_market", np.abs(realised.excess()).max(), UNCLEARED, advice=NO_MARKET))
    return found
