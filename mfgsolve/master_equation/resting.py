"""Stochastic steady states: where an economy stays while agents fear shocks and none arrive."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from scipy import optimize

from mfgsolve.equations.records import AggregateState
from mfgsolve.master_equation.simulator import Simulator
from mfgsolve.support.anderson import fixed_point

#: The levels of a single stock between which a change in the sign of its drift is sought.
SCAN = 13
#: The change in the masses at which they count as settled: at a steady state, and in that scan.
EXACT, ROUGH = 2e-10, 1e-5


class Rest(NamedTuple):
    """One aggregate state, and the change in it that the search could not remove, which the caller must judge."""

    state: AggregateState
    change: float


def held_rest(
    simulator: Simulator, exogenous: np.ndarray, tolerance: float = EXACT, near: np.ndarray | None = None
) -> Rest:
    """Return the masses that stay as they are while the whole exogenous vector is held, sought from those `near`."""
    baseline = simulator.baseline
    position = baseline.position(exogenous) * (np.arange(len(exogenous)) >= simulator.shocks.count)
    start = baseline.between(position[None]) if near is None else near[None]
    dt = (3 if baseline.grid.axes else 0.2) / baseline.speed

    def update(masses: np.ndarray) -> np.ndarray:
        return simulator.long_step(
            AggregateState(exogenous[None], np.abs(masses) / np.abs(masses).sum()), dt
        ).population

    with np.errstate(all="ignore"):
        masses, gap = fixed_point(
            update,
            simulator.balanced(exogenous[None], start).population,
            tolerance=tolerance,
            steps=400 if tolerance <= EXACT else 100,
        )
    return Rest(AggregateState(exogenous, np.abs(masses[0]) / np.abs(masses).sum()), gap)


class StockDrift:
    """The stocks' drift once the distribution has settled, both as shares of their ranges."""

    def __init__(self, simulator: Simulator, exogenous: np.ndarray) -> None:
        self.simulator, self.exogenous, self.where = simulator, exogenous, simulator.stocks
        self.latest: tuple[np.ndarray, np.ndarray] | None = None
        self.low, self.span = (
            part[self.where] for part in (simulator.baseline.low, simulator.baseline.high - simulator.baseline.low)
        )

    def rest(self, position: np.ndarray, tolerance: float = EXACT) -> Rest:
        """Return the state with the stocks held at a position in their ranges."""
        exogenous = self.exogenous.copy()
        exogenous[self.where] = self.low + self.span * position
        close = self.latest is not None and np.abs(position - self.latest[0]).max() < 0.01
        found = held_rest(self.simulator, exogenous, tolerance, self.latest[1] if self.latest and close else None)
        self.latest = position, found.state.population
        return found

    def __call__(self, position: np.ndarray, tolerance: float = EXACT) -> np.ndarray:
        state, change = self.rest(position, tolerance)
        drift = self.simulator.flows(AggregateState(state.exogenous[None], state.population[None])).drift[0]
        return drift / self.span if change < 100 * ROUGH else np.full_like(drift, np.nan)

    def _root(self, ends: np.ndarray, drifts: np.ndarray) -> float:
        """Return the root of a single stock's drift between two positions at which it is known."""
        known = dict(zip(ends, drifts))
        return optimize.brentq(
            lambda p: known[p] if p in known else np.nan_to_num(self(np.array([p]))[0]), *ends, xtol=1e-8
        )

    def stable_roots(self, start: np.ndarray) -> list[np.ndarray]:
        """Return the positions that draw the stocks in. The first is the one to which they drift from `start`."""
        if len(start) == 1:
            levels = np.linspace(0, 1, SCAN)
            drifts = np.array([self(level[None], ROUGH)[0] for level in levels])
            falling = np.flatnonzero((drifts[:-1] > 0) & (drifts[1:] <= 0))
            roots = [self._root(levels[i : i + 2], drifts[i : i + 2]) for i in falling]
            heading = np.interp(start[0], levels, drifts)
            return [
                np.array([root])
                for root in sorted(
                    roots, key=lambda root: abs(root - start[0]) + ((root - start[0]) * heading < -abs(heading) / SCAN)
                )
            ]
        found: list[np.ndarray] = []
        for guess in np.array([start, *itertools.islice(itertools.product((0.2, 0.8), repeat=len(start)), 8)]):
            search = optimize.least_squares(
                lambda p: np.nan_to_num(self(p), nan=1e3),
                1e-9 + np.clip(guess, 0, 0.999),
                bounds=(0, 1),
                diff_step=1e-4,
                max_nfev=15,
                gtol=1e-14,
            )
            stable = np.abs(search.fun).max() < 1e-7 and np.linalg.eigvals(search.jac).real.max() < 0
            found += [search.x] if stable and all(np.abs(search.x - each).max() > 1e-3 for each in found) else []
        return found


def resting_points(simulator: Simulator, exogenous: np.ndarray) -> list[Rest]:
    """Return every stable stochastic steady state in the trained range of the stocks, with the shocks held.

    The first is the one to which the economy drifts from the given stocks. If there is none, that has no finite change.
    """
    drift = StockDrift(simulator, exogenous)
    if not len(drift.low):
        return [held_rest(simulator, exogenous)]
    roots = drift.stable_roots((exogenous[drift.where] - drift.low) / drift.span)
    return [drift.rest(root) for root in roots] or [held_rest(simulator, exogenous)._replace(change=np.inf)]
