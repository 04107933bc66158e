"""Solves the equations at the nodes of one lattice, by Newton's method.

From a guess it takes ever longer implicit steps back in time, as if the economy ended at a receding date. That leads to
the solution without bubbles. At the ends of a range, the variables are taken not to bend.
"""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mfgsolve.agentless.equations import Equations
from mfgsolve.agentless.polynomials import Lattice
from mfgsolve.support import progress

#: The first step back in time, the shortest, and that from which on it is endless, over the agents' horizon.
FIRST_STEP, SHORTEST, ENDLESS = 0.02, 1e-7, 1e3
#: Its factors after a success and after a failure, and the most steps.
LONGER, SHORTER, MOST_STEPS = 3.0, 0.2, 150
#: Newton's method ends at these relative changes, on the way and at the end, or fails after so many steps.
ROUGH, EXACT, MOST_ITERATIONS = 1e-3, 1e-8, 12
#: The relative step of the equations' derivatives, and the least size of an unknown, over the discount rate.
NUDGE, LEAST_SIZE = 1e-6, 0.1
#: The bend that an end may hide is taken at this share of the way to it.
INSIDE = 0.8
#: Modes that fade so many times faster than the slowest are of no account.
FAST = 30.0
#: An unstable solution is left by this relative change, and so many short steps.
KICK, ESCAPE = 0.05, 15


class Instability(NamedTuple):
    """A `change` [node, unknown] that grows e-fold as the horizon recedes by a `length` of the agents' own."""

    length: float
    change: np.ndarray


class Collocation:
    """Unknowns are [node, unknown]."""

    def __init__(self, equations: Equations, lattice: Lattice) -> None:
        self.equations, self.lattice, self.count = equations, lattice, len(equations.solved)
        self.given, self.derivatives = equations.given(lattice.nodes), []
        for order in lattice.orders:
            inner = ~np.any([lattice.outermost(d) for d in order], 0) if order[1:] else np.ones(lattice.size)
            self.derivatives.append(inner[:, None] * lattice.reading(lattice.nodes, order))

    def sizes(self, unknowns: np.ndarray) -> np.ndarray:
        """Return the size of each unknown."""
        return np.abs(unknowns).mean(0) + LEAST_SIZE * self.equations.rho

    def _local(self, unknowns: np.ndarray, before: np.ndarray, rate: float, slopes: bool) -> tuple[np.ndarray, list]:
        """Return the residuals, after any further copies with one input nudged, and the matrices of the readings."""
        lattice, count, sizes = self.lattice, self.count, self.sizes(unknowns)
        leaps = self.equations.law(self.given, unknowns).leaps
        targets = [lattice.nodes + leap for leap in np.moveaxis(leaps, 1, 0)]
        matrices = np.array([*self.derivatives, *map(lattice.reading, targets)]).reshape(-1, lattice.size, lattice.size)
        readings = np.moveaxis(matrices @ unknowns[:, :count], 0, 1)
        spans = [np.prod([lattice.intervals[d].half for d in order]) for order in lattice.orders] + [1.0] * len(targets)
        steps = NUDGE * np.append(sizes, np.outer(1 / np.array(spans), sizes[:count]))
        nudges = np.vstack([0 * steps, np.diag(steps)])[: None if slopes else 1, None]
        moved = unknowns + nudges[..., : len(sizes)]
        readings = readings + nudges[..., len(sizes) :].reshape(len(nudges), 1, len(spans), count)
        law = self.equations.law(self.given, moved)
        # A nudge in a stock's leap moves where the variables are read after it.
        for j, target in enumerate(targets if slopes else ()):
            for d, axis in enumerate(lattice.intervals):
                further = (law.leaps - leaps)[..., j, axis.place, None]
                readings[..., len(lattice.orders) + j, :] += further * (
                    lattice.reading(target, (d,)) @ unknowns[:, :count]
                )
        trend = rate * (before - moved)[..., :count]
        residuals = self.equations(lattice, lattice.nodes, law, moved, readings, trend).residuals
        if slopes:
            residuals[1:] = (residuals[1:] - residuals[0]) / steps[:, None, None]
        return residuals, list(matrices)

    @np.errstate(all="ignore")
    def linearised(self, unknowns: np.ndarray, before: np.ndarray, rate: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the flat residuals of a step back in time whose length is 1 / rate, and their Jacobian."""
        (residuals, *slopes), matrices = self._local(unknowns, before, rate, True)
        (nodes, width), count = unknowns.shape, self.count
        jacobian, every = np.zeros((nodes, width, nodes, width)), np.arange(nodes)
        jacobian[every, :, every] = np.stack(slopes[:width], -1)
        for k, matrix in enumerate(matrices):
            for y, slope in enumerate(slopes[width + k * count :][:count]):
                if slope.any():
                    jacobian[..., y] += slope[:, :, None] * matrix[:, None]
        return residuals.ravel(), jacobian.reshape(unknowns.size, -1)

    def _factored(self, jacobian: np.ndarray, unknowns: np.ndarray) -> tuple[tuple, np.ndarray]:
        """Return the factors of a Jacobian in relative changes, and those on its rows."""
        jacobian = jacobian * np.tile(self.sizes(unknowns), len(unknowns))
        rows = 1 / (np.abs(jacobian).max(1) + 1e-300)
        with warnings.catch_warnings(action="ignore", category=linalg.LinAlgWarning):
            return linalg.lu_factor(rows[:, None] * jacobian, overwrite_a=True, check_finite=False), rows

    @np.errstate(all="ignore")
    def step(self, before: np.ndarray, rate: float) -> np.ndarray | None:
        """Return the unknowns after one step back in time, or None if they are not found. A rate of zero is endless."""
        unknowns = before
        for _ in range(MOST_ITERATIONS):
            residuals, jacobian = self.linearised(unknowns, before, rate)
            (factors, rows), sizes = self._factored(jacobian, unknowns), self.sizes(unknowns)
            change = linalg.lu_solve(factors, rows * residuals, check_finite=False).reshape(unknowns.shape)
            # A step is halved until the next one, by the same Jacobian, would be shorter.
            for share in 0.5 ** np.arange(6):
                tried = unknowns - share * change * sizes
                left = rows * self._local(tried, before, rate, False)[0].ravel()
                left = linalg.lu_solve(factors, left, check_finite=False)
                if np.abs(left).max() < (ROUGH if rate else EXACT) and share == 1:
                    return tried - left.reshape(tried.shape) * sizes
                if np.linalg.norm(left) < np.linalg.norm(change):
                    break
            else:
                return None
            unknowns = tried
        return None

    def solved(self, start: np.ndarray, first: float = FIRST_STEP, steady: int = 0) -> tuple[np.ndarray, bool]:
        """Return where the steps lead from a start, and whether that is a solution.

        So many `steady` steps are no longer than the `first`.
        """
        unknowns, length = start, first
        for count in range(MOST_STEPS):
            progress.report(f"step {count + 1} on {self.lattice.size} nodes")
            found = self.step(unknowns, self.equations.rho / length * (length < ENDLESS))
            if found is not None and length >= ENDLESS:
                return found, True
            unknowns, length = (unknowns, SHORTER * length) if found is None else (found, LONGER * length)
            length = min(length, first) if count < steady else length
            if length < SHORTEST:
                break
        return unknowns, False

    def instability(self, unknowns: np.ndarray) -> Instability | None:
        """Return that of a solution, if it has one. Long steps find such solutions too, which no finite horizon nears.

        A price that is minus the sum of ever larger dividends is one, and so is any of a continuum of equilibria.
        """
        lasting, timed = (self.linearised(unknowns, unknowns, rate)[1] for rate in (0.0, self.equations.rho))
        (factors, rows), sizes = self._factored(lasting, unknowns), np.tile(self.sizes(unknowns), len(unknowns))
        mass = rows[:, None] * (lasting - timed) * sizes
        columns = np.flatnonzero(mass.any(0))
        effects = linalg.lu_solve(factors, mass[:, columns])
        lengths, vectors = np.linalg.eig(effects[columns])
        if not np.any(lengths.real > max(np.abs(lengths).max(initial=0) / FAST, ROUGH)):
            return None
        change = (effects @ vectors[:, lengths.real.argmax()]).real
        return Instability(lengths.real.max(), (change / np.abs(change).max() * sizes).reshape(unknowns.shape))

    def stable(self, unknowns: np.ndarray) -> np.ndarray | Instability:
        """Return a solution if it is stable, or else a stable one to which its instability leads, or else that."""
        if (instability := self.instability(unknowns)) is None:
            return unknowns
        for side in (1, -1):
            found, solved = self.solved(unknowns + side * KICK * instability.change, instability.length / 2, ESCAPE)
            if solved and self.instability(found) is None:
                return found
        return instability

    def differentiated(self, unknowns: np.ndarray) -> np.ndarray:
        """Return which unknowns the equations read beyond their level at a point."""
        slopes = self._local(unknowns, unknowns, 0.0, True)[0][1 + unknowns.shape[1] :]
        read = slopes.reshape(-1, self.count, unknowns.size).any((0, 2))
        return np.pad(read, (0, unknowns.shape[1] - self.count))

    def with_bent_ends(self, unknowns: np.ndarray) -> np.ndarray:
        """Return the solution, to first order, if the variables bent at the ends as they do further inside."""
        lattice, count, width = self.lattice, self.count, unknowns.shape[1]
        slopes, source = self._local(unknowns, unknowns, 0.0, True)[0][1:], np.zeros_like(unknowns)
        for d, axis in enumerate(lattice.intervals):
            inside = lattice.nodes.copy()
            inside[:, axis.place] = axis.middle + INSIDE * (inside[:, axis.place] - axis.middle)
            bends = lattice.outermost(d)[:, None] * (lattice.reading(inside, (d, d)) @ unknowns[:, :count])
            source += np.einsum("ynu,ny->nu", slopes[width + lattice.orders.index((d, d)) * count :][:count], bends)
        factors, rows = self._factored(self.linearised(unknowns, unknowns, 0.0)[1], unknowns)
        return unknowns - linalg.lu_solve(factors, rows * source.ravel()).reshape(unknowns.shape) * self.sizes(unknowns)
