"""The first-order response of agents to given paths, in continuous time.

In the notation of `jacobians`, with every path expanded in a `Basis`,

    -v' = (A - discount) v + B u,        g' = A' g + C v + D u.

Both are solved exactly for the coefficients. So the only error in time is what the basis leaves out of u.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mfgsolve.classical.dynamics.basis import Basis
from mfgsolve.classical.dynamics.jacobians import Linearisation, Loadings
from mfgsolve.grids.resolvent import Resolvent
from mfgsolve.support import progress


class Reaction(NamedTuple):
    """The coefficients of the changes in the values and in the masses, each [function, node]."""

    values: np.ndarray
    masses: np.ndarray


class LinearAgents:
    """Agents on one grid. The equations are factorised once for each rate."""

    def __init__(self, linear: Linearisation) -> None:
        self.linear = linear
        self._values, self._masses = dict[float, Resolvent](), dict[float, Resolvent]()

    def _value(self, rate: float, right: np.ndarray) -> np.ndarray:
        progress.report(f"the linear equations on {self.linear.grid.size:,} nodes")
        if rate not in self._values:
            self._values[rate] = Resolvent(self.linear.agent, self.linear.discount + rate)
        return self._values[rate].solve(right)

    def _mean(self, rate: float, right: np.ndarray, forward: bool = False) -> np.ndarray:
        if rate not in self._masses:
            self._masses[rate] = Resolvent(self.linear.population, rate)
        return self._masses[rate].solve(right, forward=forward)

    def release(self) -> None:
        """Free the memory of the factors."""
        self._values, self._masses = {}, {}

    def react(self, basis: Basis, loadings: Loadings, inputs: np.ndarray) -> Reaction:
        """Return what a path of the inputs [function, input] brings about, from the stationary masses."""
        linear = self.linear
        values = basis.backward(self._value, inputs @ loadings.flow.T)
        sources = (linear.masses_by_value @ values.T).T + inputs @ loadings.masses.T
        masses = basis.onward(lambda rate, right: self._mean(rate, right, True), 0 * sources[0], sources)
        return Reaction(values, masses)

    def jacobian(self, basis: Basis, loadings: Loadings, by_mass: np.ndarray, by_control: np.ndarray) -> np.ndarray:
        """Return the derivative [function, mean, function, input] of some means, given theirs in masses and control.

        This is the fake news algorithm of Auclert, Bardóczy, Rognlie and Straub (2021), in continuous time: the effect
        of news on values, times what each mean expects of the masses, summed over the dates at which the news comes.
        """
        linear, size, first = self.linear, basis.size, basis.first
        outputs, inputs = len(by_mass), loadings.flow.shape[1]
        if not outputs * inputs:
            return np.zeros((size, outputs, size, inputs))
        # Discounting is the only operator that growth slows down.
        values = Basis(basis.rates, 1, -basis.growth).onward(self._value, loadings.flow)
        values = values.transpose(1, 0, 2).reshape(linear.grid.size, -1)
        expected = basis.onward(self._mean, by_mass.T).transpose(0, 2, 1).reshape(size * outputs, -1)
        news = (expected @ linear.masses_by_value @ values).reshape(size, outputs, size, inputs)
        news += (expected @ loadings.masses).reshape(size, outputs, 1, inputs) * first[:, None]
        news += first[:, None, None, None] * (by_control @ linear.control_by_value @ values).reshape(outputs, size, -1)
        total = basis.summed(news.transpose(0, 2, 1, 3))
        total[np.diag_indices(size)] += by_control @ loadings.control
        return total.transpose(0, 2, 1, 3)

    def symbol(
        self, ahead: complex, behind: complex, loadings: Loadings, by_mass: np.ndarray, by_control: np.ndarray
    ) -> np.ndarray:
        """Return the means [mean, input] when the inputs grow at the rate `ahead`, and have done so at `behind`."""
        linear = self.linear
        values = Resolvent(linear.agent, linear.discount - ahead).solve(loadings.flow + 0j)
        masses = Resolvent(linear.population, behind).solve(
            linear.masses_by_value @ values + loadings.masses, forward=True
        )
        return by_mass @ masses + by_control @ (linear.control_by_value @ values + loadings.control)
