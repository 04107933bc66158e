"""How an equilibrium moves, to first order, when terms are added to its equations.

Such a term may be the flow of value that risk brings, or what an approximate solution leaves unexplained. In the
notation of `linearisation`, with the matrices of each date and a rate at which the path is left for good,

    (discount + leaving + 1 / h - A) v[k] = v[k + 1] / h + B u[k] + flow[k],
    (1 / h - A') g[k + 1]                 = g[k] / h + C v[k] + D u[k] + masses[k],
    drift of u[k]                         = E g[k + 1] + F v[k] + G u[k] + gaps[k].

The last step's values and forward-looking variables hold forever.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mfgsolve.classical.dynamics.jacobians import Linearisation
from mfgsolve.classical.dynamics.transition import dated_results
from mfgsolve.classical.stationary.market_clearing import Snapshot
from mfgsolve.grids.resolvent import Resolvent

#: A step of so many of the agents' horizons ends where a permanent change does.
FOREVER = 1e4
#: The relative size of the central differences that turn a deviation into changes in results.
NUDGE = 1e-6


class Disturbance(NamedTuple):
    """What is added to the payoff and to the masses' drift [step, node], and to the gaps [step, unknown]."""

    flow: np.ndarray
    masses: np.ndarray
    gaps: np.ndarray


class Deviation(NamedTuple):
    """The changes in the unknowns and in the values during each step, and in the masses at its end."""

    unknowns: np.ndarray
    values: np.ndarray
    masses: np.ndarray


class DisturbedPath:
    """The equations above, factorised. `linears` has a linearisation for each step."""

    def __init__(self, linears: Sequence[Linearisation], steps: np.ndarray, leaving: float = 0.0) -> None:
        self.linears, self.steps, self.leaving = linears, steps, leaving
        self.unknowns = linears[0].unknowns
        self._ahead = np.append(1 / steps[:-1], 0.0)
        self._backward = [
            Resolvent(each.agent, each.discount + leaving + rate) for each, rate in zip(linears, self._ahead)
        ]
        self._forward = [Resolvent(each.population, 1 / step) for each, step in zip(linears, steps)]
        count, size = len(steps), len(self.unknowns.rows)
        if size:
            changes = np.eye(count * size).reshape(count, size, -1) * self.unknowns.scale[:, None]
            gaps = self._propagate(changes, Disturbance(*np.zeros((3, count, 1))))[2]
            scaled = gaps / self.unknowns.gap_scale[:, None]
            self._factors = linalg.lu_factor(scaled.reshape(count * size, -1), check_finite=False)

    @classmethod
    def permanent(cls, linear: Linearisation) -> DisturbedPath:
        """Return the equations of the stationary equilibrium, as a path of one step."""
        return cls([linear], np.array([FOREVER / linear.compiled.primitives.rho]))

    def _propagate(self, changes: np.ndarray, added: Disturbance) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return values, masses and gaps less drifts, for several changes [step, unknown, change] at once."""
        unknowns, columns, count = self.unknowns, self.unknowns.columns, len(self.steps)
        values, masses = np.zeros((2, count + 1, self.linears[0].grid.size, changes.shape[-1]))
        gaps = np.zeros_like(changes)
        for k in reversed(range(count)):
            flow = self.linears[k].flow[:, columns] @ changes[k] + added.flow[k, :, None]
            values[k] = self._backward[k].solve(self._ahead[k] * values[k + 1] + flow)
        for k, (linear, step) in enumerate(zip(self.linears, self.steps)):
            moved = linear.masses_by_value @ values[k] + linear.masses_by_input[:, columns] @ changes[k]
            masses[k + 1] = self._forward[k].solve(masses[k] / step + moved + added.masses[k, :, None], forward=True)
            gaps[k] = linear.gaps_by_mass @ masses[k + 1] + linear.gaps_by_value @ values[k]
            gaps[k] += linear.gaps_by_input[:, columns] @ changes[k] + added.gaps[k, :, None]
        steps = self.steps[:, None, None]
        gaps -= unknowns.stock[:, None] * np.diff(changes, axis=0, prepend=0) / steps
        expected = np.diff(changes, axis=0, append=changes[-1:]) / steps - self.leaving * changes
        return values[:-1], masses[1:], gaps - unknowns.forward[:, None] * expected

    def solve(self, added: Disturbance) -> Deviation:
        """Return the deviation that a disturbance causes, from a start that it leaves as it is."""
        unknowns = self.unknowns
        changes = np.zeros((len(self.steps), len(unknowns.rows), 1))
        if changes.size:
            gaps = self._propagate(changes, added)[2][..., 0] / unknowns.gap_scale
            scaled = linalg.lu_solve(self._factors, gaps.ravel(), check_finite=False)
            changes[..., 0] = -scaled.reshape(gaps.shape) * unknowns.scale
        values, masses, _ = self._propagate(changes, added)
        return Deviation(changes[..., 0], values[..., 0], masses[..., 0])

    def results(self, deviation: Deviation, along: Snapshot | None = None) -> dict[str, np.ndarray]:
        """Return the change in each result [step, entry], around states with a first axis for the step.

        These are by default those of the first linearisation.
        """
        first, unknowns, count = self.linears[0], self.unknowns, len(self.steps)
        primitives, size = first.compiled.primitives, len(first.at.assumed)
        along = along or Snapshot(first.grid, *(np.array([part] * count) for part in first.at.snapshot[1:]))
        inputs = np.zeros((count, len(first.inputs)))
        inputs[:, unknowns.columns] = deviation.unknowns
        control = [
            each.control_by_value @ value + each.control_by_input @ moved
            for each, value, moved in zip(self.linears, deviation.values, inputs)
        ]
        changes = (inputs[:, size:], inputs[:, :size], deviation.masses, np.reshape(control, along.control.shape))
        largest = np.abs(deviation.unknowns / unknowns.scale).max(initial=0) + np.abs(deviation.masses).sum(-1).max()
        nudge = NUDGE / (largest + NUDGE)

        def levels(move: float) -> dict[str, np.ndarray]:
            moved = [level + move * change for level, change in zip(along[1:], changes)]
            stocks = {
                each.name: moved[0][:, primitives.stock_slice][:, [i]] for i, each in enumerate(primitives.stocks)
            }
            return dated_results(first.compiled, first.grid, *moved)[0] | stocks

        up, down = levels(nudge), levels(-nudge)
        return {name: (up[name] - down[name]) / (2 * nudge) for name in up}
