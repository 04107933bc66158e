"""Functions of the shocks and stocks, held by their values at Chebyshev nodes. A regime's nodes are its values."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import chebyshev

from mfgsolve.economies.risks import Disaster, Noise
from mfgsolve.economies.spaces import Regime, Shock
from mfgsolve.equations.declarations import Declarations
from mfgsolve.equations.shocks import neighbours

#: A shock without a given width is solved on so many times its range, so that its ends are far from where it is read.
BEYOND = 1.6


class Interval:
    """The entry of the exogenous vector at a `place`, between two ends. No node lies on those."""

    def __init__(self, place: int, ends: np.ndarray, count: int) -> None:
        self.place, self.middle, self.half = place, ends.mean(), (ends[1] - ends[0]) / 2
        self.nodes = self.middle + self.half * chebyshev.chebpts1(count)
        coefficients = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(count), count - 1))
        self.derivatives = [chebyshev.chebder(coefficients, order, 1 / self.half) for order in range(3)]

    def reading(self, levels: np.ndarray, order: int) -> np.ndarray:
        """Return the matrix [level, node] of a derivative. Beyond the ends, levels count as on them."""
        scaled, table = np.clip((levels - self.middle) / self.half, -1, 1), self.derivatives[order]
        return np.cos(np.outer(np.arccos(scaled), np.arange(len(table)))) @ table


class Values:
    """The same for a regime."""

    def __init__(self, place: int, regime: Regime) -> None:
        self.place, self.nodes = place, regime.chain()[0]

    def reading(self, levels: np.ndarray, order: int) -> np.ndarray:
        """Return the odds on each value."""
        return neighbours(self.nodes, levels)


class Lattice:
    """The product of the axes, with `count` nodes on each of the `intervals`.

    `orders` lists the first derivatives and then the second ones, each as the numbers of its intervals.
    """

    def __init__(self, declared: Declarations, count: int) -> None:
        self.count, self.axes = count, list[Interval | Values]()
        for i, (source, ends) in enumerate(zip((*declared.shocks, *declared.stocks), declared.bounds().T)):
            if isinstance(source, Noise | Disaster):
                continue
            stretch = BEYOND if isinstance(source, Shock) and source.width is None else 1
            ends = ends.mean() + stretch * (ends - ends.mean())
            self.axes.append(Values(i, source) if isinstance(source, Regime) else Interval(i, ends, count))
        self.intervals = [axis for axis in self.axes if isinstance(axis, Interval)]
        numbers = range(len(self.intervals))
        self.orders = [*((d,) for d in numbers), *itertools.combinations_with_replacement(numbers, 2)]
        self.size = int(np.prod([len(axis.nodes) for axis in self.axes]))
        self.centre = declared.centre

    @functools.cached_property
    def nodes(self) -> np.ndarray:
        """The exogenous vectors [node, entry]."""
        exogenous = np.tile(self.centre, (self.size, 1))
        exogenous[:, [axis.place for axis in self.axes]] = list(itertools.product(*(axis.nodes for axis in self.axes)))
        return exogenous

    def reading(self, exogenous: np.ndarray, order: Sequence[int] = ()) -> np.ndarray:
        """Return the matrix [point, node] that gives a function, or one of its derivatives, at some points."""
        along, matrix = [self.intervals[d] for d in order], np.ones((len(exogenous), 1))
        for axis in self.axes:
            factor = axis.reading(exogenous[:, axis.place], sum(axis is each for each in along))
            matrix = (matrix[:, :, None] * factor[:, None]).reshape(len(exogenous), -1)
        return matrix

    def outermost(self, interval: int) -> np.ndarray:
        """Return which nodes are the first or the last along an interval."""
        axis = self.intervals[interval]
        return np.isin(self.nodes[:, axis.place], axis.nodes[[0, -1]])
