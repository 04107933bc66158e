"""Histories of individual agents, drawn in continuous states from what a result says that they do."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from mfgsolve.equations.declarations import Declarations
from mfgsolve.equations.records import control_names
from mfgsolve.grids.behaviour import Conduct
from mfgsolve.grids.grid import Grid
from mfgsolve.support import validation as check
from mfgsolve.support.memory import require_memory

#: In one step a typical agent has at most this chance of an event, and moves by at most this share of the states'
#: standard deviation.
LONGEST_STEP = 0.15
#: An agent stands still on a limit if its drift is below this share of that at the next node.
STILL = 0.05


class Crowd:
    """Agents' continuous and discrete states, and how many predecessors each has had."""

    def __init__(self, grid: Grid, mass: np.ndarray, count: int, seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        nodes = self.rng.choice(grid.size, count, p=mass / mass.sum())
        self.x, self.state, self.generation = grid.x[nodes], grid.state[nodes], np.zeros(count, int)

    def meet(self, conduct: Conduct) -> None:
        """Take up what agents do at a new date."""
        self.grid, self.dynamics = grid, dynamics = conduct
        self.x, drift = np.clip(self.x, *grid.ends), dynamics.drift[0].copy()
        # Agents reach a limit in finite time, which they never would if their drift fell linearly to zero there.
        for d, stride in enumerate(grid.strides):
            for cells, inward in ((grid.below, 1), (grid.above, -1)):
                edge = np.flatnonzero(np.isinf(cells[:, d]))
                own, beside = drift[edge, d], drift[edge + inward * stride, d]
                drift[edge, d] = np.where((inward * beside < 0) & (np.abs(own) < STILL * np.abs(beside)), beside, own)
        self.motion = np.hstack([drift, dynamics.variance[0]])
        self.events = np.hstack(
            [
                dynamics.rates[0],
                dynamics.jump_rates[0],
                np.broadcast_to(dynamics.births[0], (grid.size, dynamics.births.shape[-1])),
            ]
        )

    def read(self, table: np.ndarray, who: np.ndarray | slice = slice(None), x: np.ndarray | None = None) -> np.ndarray:
        """Return a table [node, ...] at some agents."""
        nodes, weights = self.grid.corners(self.x[who] if x is None else x, self.state[who])
        return np.einsum("ac,ac...->a...", weights, table[nodes])

    def pace(self) -> float:
        """Return the rate at which a typical agent's state changes."""
        motion, spread = np.abs(self.read(self.motion)).mean(0), self.x.std(0) + 1e-2 * self.grid.spans
        moving = motion / np.append(spread, spread**2)
        return float(max(moving.max(initial=0), self.read(self.events.sum(-1)).mean()))

    def _inside(self, x: np.ndarray) -> np.ndarray:
        (low, high), (lower, upper) = self.grid.ends, np.reshape(self.grid.reflecting, (-1, 2)).T
        x = np.where(lower & (x < low), 2 * low - x, x)
        return np.clip(np.where(upper & (x > high), 2 * high - x, x), low, high)

    def move(self, dt: float) -> None:
        """Follow the drift by the midpoint rule, and add the Brownian noise."""
        if axes := self.x.shape[1]:
            halfway = self.x + dt / 2 * self.read(self.motion[:, :axes])
            drift, variance = np.split(self.read(self.motion, x=halfway), 2, 1)
            noise = np.zeros_like(drift)
            if variance.any():
                noise = np.sqrt(dt * variance) * self.rng.standard_normal(drift.shape)
                drift = self.read(self.motion[:, :axes], x=self._inside(halfway + noise / 2))
            self.x = self._inside(self.x + dt * drift + noise)

    def leap(self, dt: float) -> None:
        """Draw all the switches, jumps and deaths of a step."""
        who, left, states = np.arange(len(self.x)), np.full(len(self.x), dt), self.grid.states
        jumps, total = self.dynamics.jump_rates.shape[-1], self.events.sum(-1)
        while who.size:
            left = left - self.rng.exponential(size=len(who)) / (self.read(total, who) + 1e-300)
            who, left = who[left > 0], left[left > 0]
            rates = np.cumsum(self.read(self.events, who), -1)
            event = np.sum(rates[:, :-1] < self.rng.random((len(who), 1)) * rates[:, -1:], -1)
            jumped, born = (states <= event) & (event < states + jumps), event >= states + jumps
            if jumped.any():
                targets = self.read(self.dynamics.jump_targets[0], who[jumped])
                self.x[who[jumped]] = self._inside(targets[np.arange(len(targets)), event[jumped] - states])
            if born.any():
                self.x[who[born]] = self.read(self.dynamics.birthplace[0], who[born])
                self.generation[who[born]] += 1
            self.state[who[~jumped]] = np.where(born, event - states - jumps, event)[~jumped]


def panel(
    primitives: Declarations,
    conduct: Callable[[int], Conduct],
    t: np.ndarray,
    start: tuple[Grid, np.ndarray],
    agents: int,
    seed: int,
) -> pd.DataFrame:
    """Return a row for each agent and date, given what agents do from each date to the next."""
    agents, seed = check.count("agents", agents), check.count("seed", seed, 0)
    require_memory({f"agents={agents} at {len(t):,} dates": 30.0 * agents * len(t)}, "Draw fewer, or raise dt.")
    crowd, rows, latest = Crowd(*start, agents, seed), [], None
    for k, length in enumerate(np.diff(t, append=t[-1])):
        if (now := conduct(k)) is not latest:
            crowd.meet(latest := now)
        flows = crowd.read(np.hstack([crowd.dynamics.control[0], crowd.dynamics.payoff[0]]))
        rows.append(np.column_stack([crowd.state, crowd.generation, crowd.x, flows]))
        pieces = int(np.ceil(length * crowd.pace() / LONGEST_STEP)) or int(length > 0)
        for piece in range(pieces):
            crowd.move(length / pieces * (1 if piece else 0.5))
            crowd.leap(length / pieces)
        if pieces:
            crowd.move(length / pieces / 2)
    state, generation, *columns = np.stack(rows, 1).reshape(agents * len(t), -1).T
    labels = pd.Index(primitives.labels, tupleize_cols=False)
    table = {"agent": np.repeat(np.arange(agents), len(t)), "t": np.tile(t, agents)}
    table |= {"generation": generation.astype(int)} if "death" in primitives.methods else {}
    named = pd.Categorical.from_codes(state.astype(int), labels)
    table["state"] = state.astype(int) if primitives.labels == list(range(primitives.size)) else named
    names = [f"x.{name}" if name in (*table, "payoff") else name for name in primitives.names]
    names += [*control_names(len(columns) - len(names) - 1), "payoff"]
    return pd.DataFrame(table | dict(zip(names, columns)))
