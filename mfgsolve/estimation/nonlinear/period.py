"""One period of a global solution: how the shocks may move in it, and what that does to the distribution."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from mfgsolve.equations.records import AggregateState
from mfgsolve.grids.generator import Generator
from mfgsolve.master_equation.simulator import Simulator

#: A mean over a period is taken at two times, which are this share of it before and after its middle.
GAUSS = 12**-0.5
#: A solution is read up to this share of its range beyond each end, and goes on straight from there.
BEYOND = 0.15
#: A regime switches no nearer than this share of the period to either of its ends.
EARLIEST = 0.02


def square_root(covariance: np.ndarray) -> np.ndarray:
    """Return the symmetric root of matrices on the last two axes, which may be singular."""
    sizes, directions = np.linalg.eigh(covariance)
    return directions * np.sqrt(np.maximum(sizes, 0))[..., None, :] @ directions.mT


class Law(NamedTuple):
    """The shocks at a period's end and then their means over it, given their start.

    They move from it by `pull` times their drift, with the derivative `slopes`, plus `noise` times normal draws.
    """

    pull: np.ndarray
    slopes: np.ndarray
    noise: np.ndarray


def shock_law(slopes: np.ndarray, volatility: np.ndarray, length: float) -> Law:
    """Return the exact law of shocks whose drifts have these derivatives [path, shock, shock]."""
    count, size = len(slopes), slopes.shape[-1]
    eye, own, both = np.eye(size), slice(size), slice(2 * size)
    # Van Loan's block matrix, with a further block for the response to a constant drift.
    block = np.zeros((count, 5 * size, 5 * size))
    block[:, own, own], block[:, size : 2 * size, own], block[:, own, 4 * size :] = slopes, eye / length, eye
    block[:, 2 * size : 4 * size, 2 * size : 4 * size] = -block[:, both, both].mT
    block[:, own, 2 * size : 3 * size] = volatility[:, None] ** 2 * eye
    leap = linalg.expm(length * block)[:, both] if size else block
    pull, covariance = leap[..., 4 * size :], leap[..., 2 * size : 4 * size] @ leap[..., both].mT
    return Law(pull, np.vstack([eye, eye]) + pull @ slopes, square_root((covariance + covariance.mT) / 2))


class Stretch(NamedTuple):
    """Exogenous vectors [path, entry] at a period's start, on average over it and at its end, of which only the start
    has the stocks. Regimes switch after a `share` of it, and `noise` has the stocks' standard normal draws.
    """

    start: np.ndarray
    mean: np.ndarray
    end: np.ndarray
    share: np.ndarray
    noise: np.ndarray

    @classmethod
    def held(cls, exogenous: np.ndarray, stocks: int) -> Stretch:
        """Return the period in which no shock moves."""
        return cls(exogenous, exogenous, exogenous, np.full(len(exogenous), 0.5), np.zeros((len(exogenous), stocks)))


class Period:
    """Moves *slow* vectors [path, entry], which hold the stocks and then the masses."""

    def __init__(self, simulator: Simulator, rest: AggregateState, length: float) -> None:
        self.simulator, self.length, baseline = simulator, length, simulator.baseline
        self.stocks, self.count = simulator.stocks, len(baseline.primitives.stocks)
        #: Which entries of the exogenous vector are regimes.
        self.jumps = np.isin(np.arange(len(baseline.low)), list(simulator.shocks.chains))
        room = BEYOND * (baseline.high - baseline.low)
        self.bounds = baseline.low - room, baseline.high + room
        halves = 1 + self.jumps.any()
        self.pieces = halves * int(np.ceil(length / halves / simulator.longest_step(rest) - 1e-9))

    def slow(self, state: AggregateState) -> np.ndarray:
        """Return the slow vectors of states."""
        return np.concatenate([state.exogenous[..., self.stocks], state.population], -1)

    def state(self, exogenous: np.ndarray, slow: np.ndarray) -> AggregateState:
        """Return the states with these shocks and slow vectors."""
        exogenous, masses = exogenous.copy(), np.maximum(slow[..., self.count :], 1e-30)
        exogenous[..., self.stocks] = slow[..., : self.count]
        return AggregateState(exogenous, masses / masses.sum(-1, keepdims=True))

    def shocks_at(self, stretch: Stretch, time: np.ndarray | float, later: bool) -> np.ndarray:
        """Return the exogenous vectors at a share of the period, before or after any switch."""
        moved = stretch.mean + (np.reshape(time, (-1, 1)) - 0.5) * (stretch.end - stretch.start)
        return np.where(self.jumps, stretch.end if later else stretch.start, moved)

    def advance(self, slow: np.ndarray, stretch: Stretch, change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the slow vectors at the period's end, and the stocks' volatility, given a guess of their `change`."""
        simulator, share = self.simulator, np.clip(stretch.share, EARLIEST, 1 - EARLIEST)[:, None]
        time, velocity = 0 * share, change / self.length
        for piece in range(self.pieces):
            later = bool(2 * piece >= self.pieces)
            part = 2 * (1 - share if later else share) / self.pieces if self.jumps.any() else 1 / self.pieces
            exogenous, dt = self.shocks_at(stretch, time + part / 2, later), part * self.length
            if 2 * piece == self.pieces and simulator.baseline.structure.exposed:
                before = self.state(np.where(self.jumps, stretch.start, exogenous), slow)
                slow = self.slow(simulator.struck(before, self.state(exogenous, slow).exogenous))
            now, middle = self.state(exogenous, slow), slow + dt / 2 * velocity
            middle[:, self.count :] = np.maximum(middle[:, self.count :], now.population / 4)
            halfway = self.state(exogenous, middle)
            flows = simulator.flows(halfway._replace(exogenous=np.clip(halfway.exogenous, *self.bounds)))
            masses = Generator(simulator.grid, flows.dynamics, now.population).step(
                now.population, dt, shares=simulator.shares_matter
            )
            exogenous[:, self.stocks] = slow[:, : self.count] + dt * (
                flows.drift + flows.volatility * stretch.noise / self.length**0.5
            )
            after = self.slow(
                AggregateState(exogenous, simulator.baseline.balances.restored(exogenous, masses, exactly=False))
            )
            velocity, slow, time = (after - slow) / dt, after, time + part
        return slow, flows.volatility
