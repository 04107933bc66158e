"""Individual agents, moved in continuous states by what a result says that they do."""

from __future__ import annotations

import numpy as np

from mfgsolve.equations.stops import TAKEN, StopColumns
from mfgsolve.grids.behaviour import Decisions
from mfgsolve.grids.grid import Grid

#: An agent stands still on a limit if its drift is below this share of that at the next node.
STILL = 0.05
#: A diffusion that is watched once in a step crosses a threshold as often as it should if that is nearer by so many
#: of the step's standard deviations (Broadie, Glasserman and Kou, 1997).
OVERSHOOT = 0.5826
#: Steps are shorter by this factor where agents stop.
WATCHFUL = 3.0


class Crowd:
    """Agents' continuous and discrete states, how many predecessors each has had, and how many stops."""

    def __init__(self, grid: Grid, mass: np.ndarray, count: int, seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        nodes = self.rng.choice(grid.size, count, p=mass / mass.sum())
        self.x, self.state = grid.x[nodes], grid.state[nodes]
        self.generation, self.stops = np.zeros((2, count), int)

    def meet(self, decisions: Decisions) -> None:
        """Take up what agents do at a new date."""
        self.grid, self.dynamics = grid, dynamics = decisions[:2]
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

    def strike(self, moves: np.ndarray, odds: np.ndarray) -> None:
        """Take an aggregate shock, which moves each node, and gives it odds [node, state] of each discrete state."""
        moved, below = self.x + self.read(moves[:, None]), np.cumsum(self.read(odds), -1)[:, :-1]
        self.x, self.state = self._inside(moved), np.sum(below < self.rng.random((len(moved), 1)), -1)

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


class StoppingCrowd(Crowd):
    """Agents who also stop."""

    def __init__(self, grid: Grid, mass: np.ndarray, count: int, seed: int, columns: StopColumns) -> None:
        super().__init__(grid, mass, count, seed)
        self.columns = columns

    def meet(self, decisions: Decisions) -> None:
        assert decisions.between is not None
        super().meet(Decisions(decisions.grid, decisions.between))
        self.whole = decisions.dynamics

    def pace(self) -> float:
        return WATCHFUL * super().pace()

    def _takers(self, stop: int, dt: float) -> np.ndarray:
        """Return who takes a stop in this step."""
        hazard = np.maximum(self.whole.control[0, :, self.columns.hazard(stop)], 0)
        if self.columns.kinds[stop].limited or hazard.max() * dt < TAKEN:
            return np.flatnonzero(self.rng.exponential(size=len(self.x)) < dt * self.read(hazard))
        axes = self.x.shape[1]
        reach = OVERSHOOT * np.sqrt(dt * self.read(self.motion[:, axes:]))
        near = [self.read(hazard, x=self.x + way * reach) for way in (*np.eye(axes), *-np.eye(axes))]
        return np.flatnonzero(np.max(near, 0) > TAKEN * hazard.max())

    def leap(self, dt: float) -> None:
        super().leap(dt)
        for i, kind in enumerate(self.columns.kinds):
            who = self._takers(i, dt)
            self.stops[who] += 1
            if kind.leaves:
                odds = np.cumsum(self.read(self.whole.births[0], who) + 1e-300, -1)
                self.x[who] = self.read(self.whole.birthplace[0], who)
                self.state[who] = np.sum(odds[:, :-1] < self.rng.random((len(who), 1)) * odds[:, -1:], -1)
                self.generation[who] += 1
            else:
                self.x[who] = self._inside(self.read(self.whole.control[0, :, self.columns.target(i)], who))
