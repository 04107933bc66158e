"""Moves distributions whose agents stop.

Hazards are far faster than any time step, and a threshold that jumps makes a lump of agents stop at once. So a step is
implicit throughout, and it counts the stops that happen during it.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator

import numpy as np
import tensorflow as tf

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.equations.records import AggregateState
from mfgsolve.equations.shocks import ShockPath
from mfgsolve.grids.generator import Generator
from mfgsolve.grids.grid import Grid
from mfgsolve.master_equation.emulator import Flows, FlowsAt
from mfgsolve.support import progress

#: A path may begin with a lump, so its first piece is cut into these shares. Later ones are at most the second share of
#: the time since it began.
OPENING, GROWTH = np.array([1, 1, 2, 4]) / 8, 0.4
#: Thresholds and masses are made to agree to this share of the masses' move, or to so little mass, in at most so many
#: rounds, each of which goes at least this share of its way.
AGREED, NEGLIGIBLE, ROUNDS, LEAST_SHARE = 0.01, 1e-9, 8, 0.05
#: A step in which they do not agree is halved, at most so many times.
HALVINGS = 4


def _replaced(rows: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    table = old.copy()
    table[rows] = new
    return table


class StoppingSteps:
    """Steps on a grid. Thresholds `answer` the masses only if some price reads those."""

    def __init__(self, grid: Grid, compiled: CompiledEconomy) -> None:
        self.grid, self.hazards, self.stocks = grid, compiled.primitives.stops.hazards, compiled.primitives.stock_slice
        self.stops, self.answer = slice(compiled.structure.jumps, None), compiled.reads_distribution

    def _drained(self, flows: Flows, masses: np.ndarray, span: np.ndarray | float) -> np.ndarray:
        """Return masses after two rough steps. The economy's own jumps play no part beside a threshold."""
        dynamics, stops = flows.dynamics, self.stops
        local = dynamics._replace(
            jump_rates=dynamics.jump_rates[..., stops], jump_targets=dynamics.jump_targets[:, :, stops]
        )
        generator = Generator(self.grid, local, masses)
        return generator.drained(generator.drained(masses, span / 2), span / 2)

    def centred(self, flows: Flows, masses: np.ndarray, dt: float) -> Generator:
        """Return the generator of a step, whose fluxes are those of the masses in its middle.

        Rough steps would not do for those. They pile agents up at a target, and so move an economy that is at rest.
        """
        middle = Generator(self.grid, flows.dynamics, masses).step(masses, dt / 2, implicit=True)
        return Generator(self.grid, flows.dynamics, middle)

    def stopped_at_once(
        self, state: AggregateState, span: np.ndarray | float, flows_at: FlowsAt, rounds: int = ROUNDS
    ) -> tuple[np.ndarray, Flows, np.ndarray]:
        """Return the masses after a short `span` of time, the flows that led to them, and where those agree.

        Those who stop move prices, and so the thresholds at which they stop. Aitken's method finds where the two agree.
        """
        (exogenous, masses), flows = state, flows_at(state)
        after, share = self._drained(flows, masses, span), np.ones((len(masses), 1))
        guess, gap, spans = masses.copy(), after - masses, span * share

        def apart() -> np.ndarray:
            return self.answer & ~(np.abs(gap).sum(-1) <= AGREED * np.abs(after - masses).sum(-1) + NEGLIGIBLE)

        for _ in range(rounds - 1):
            if not (left := apart()).any():
                break
            guess[left] += (share * gap)[left]
            found = flows_at(AggregateState(exogenous[left], guess[left]))
            flows = tf.nest.map_structure(functools.partial(_replaced, left), flows, found)
            after[left] = self._drained(found, masses[left], spans[left])
            before, change = gap[left], (after - guess - gap)[left]
            ratio = -np.sum(before * change, -1, keepdims=True) / (np.sum(change**2, -1, keepdims=True) + 1e-300)
            gap[left], share[left] = before + change, np.clip(share[left] * ratio, LEAST_SHARE, 1)
        return after, flows, ~apart()

    def ahead(self, state: AggregateState, span: float, flows_at: FlowsAt) -> tuple[Flows, np.ndarray]:
        """Return only those flows, and where they agree."""
        if self.answer:
            return self.stopped_at_once(state, span, flows_at)[1:]
        return flows_at(state), np.ones(len(state.exogenous), bool)

    def run(
        self,
        masses: np.ndarray,
        path: ShockPath,
        longest: float,
        flows_at: FlowsAt,
        balanced: Callable[[np.ndarray, np.ndarray], AggregateState],
        unsettled: Callable[[], None] = lambda: None,
    ) -> Iterator[tuple[AggregateState, np.ndarray]]:
        """Yield the state at each date, and the mean flow [path, node, stop] in the step that begins there.

        The last date has the flow of the step before it. `unsettled` is called for a step in which thresholds and
        masses never agree.
        """
        state, overshoot = AggregateState(path.dates[0], masses), np.zeros_like(masses)
        flows, stocks = flows_at(state), path.dates[0][:, self.stocks]
        stopped = masses[..., None] * flows.dynamics.control[..., self.hazards]
        for k, (during, length) in enumerate(zip(path.during, path.steps)):
            progress.report(f"simulating date {k + 1} of {len(path.steps)}")
            count = int(np.ceil(length / min(longest, GROWTH * path.steps[:k].sum() or np.inf) - 1e-9))
            shares = np.append(OPENING if k == 0 else 1.0, np.ones(count - 1)) / count
            stopped = np.zeros_like(stopped)
            pending, done = [(share, 0) for share in shares[::-1]], 0.0
            while pending:
                share, halved = pending.pop()
                # Thresholds follow the expected motion of the shocks within a step.
                exogenous, dt = during + (2 * done + share - 1) * (during - path.dates[k]), share * length
                exogenous[:, self.stocks] = stocks + dt / 2 * flows.drift
                flows, agreed = self.ahead(AggregateState(exogenous, masses), dt / 2, flows_at)
                if not agreed.all() and halved < HALVINGS:
                    pending += [(share / 2, halved + 1)] * 2
                    continue
                if not agreed.all():
                    unsettled()
                done += share
                exact, mean = self.centred(flows, masses, dt).damped_step(masses + overshoot, dt)
                stopped += share * mean[..., None] * flows.dynamics.control[..., self.hazards]
                exogenous[:, self.stocks] = stocks = stocks + dt * flows.drift
                # Too many have stopped where a mass is negative. The next step takes that back, if it is told.
                positive = np.maximum(exact, 0) / np.maximum(exact, 0).sum(-1, keepdims=True)
                masses, overshoot = balanced(exogenous, positive).population, exact - positive
            if path.noise is not None:
                stocks = stocks + length**0.5 * flows.volatility * path.noise[k]
            yield state, stopped
            state = AggregateState(path.dates[k + 1].copy(), masses)
            state.exogenous[:, self.stocks] = stocks
        yield state, stopped
