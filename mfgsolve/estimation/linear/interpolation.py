"""The linear solution at any values of the deep parameters, from the agents' blocks at a few.

Both blocks are smooth in those parameters, even where the solution is not, as beside indeterminacy. So each is a
polynomial that is fitted to its values at some *nodes*, and their equilibrium is then solved exactly.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from mfgsolve.classical.dynamics.basis import Basis
from mfgsolve.classical.dynamics.linear_model import Aggregates, Coordinates, Kernels, LinearModel, spanning
from mfgsolve.estimation.linear.family import LinearFamily, Values, with_values
from mfgsolve.support import progress
from mfgsolve.support.errors import ConvergenceError

#: A parameter is taken in logs if it is positive, and its values differ by less than this factor.
LOGGED = 30.0
#: The effect of the light parameters is tried at so many points, and taken from enough nodes to hold it to this share.
TRIED, HELD = 4, 1e-4
#: A derivative is rounding error below this share of the largest.
ROUNDING = 1e-6


class NoInterpolationError(ConvergenceError):
    """Too few of the points have an agents' block, or those differ in kind."""


class Polynomial:
    """The terms up to some degree, in units in which some points [point, parameter] are round."""

    def __init__(self, points: np.ndarray, degree: int) -> None:
        self.logged = LOGGED * points.min(0) > np.abs(points).max(0)
        straight = self._straight(points)
        self.centre = straight.mean(0)
        self.units = np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(straight.T)))).T / 2
        self.factors = np.array(list(itertools.combinations_with_replacement(range(len(self.centre) + 1), degree)))

    def _straight(self, points: np.ndarray) -> np.ndarray:
        return np.where(self.logged, np.log(np.maximum(points, 1e-300)), points)

    def terms(self, points: np.ndarray) -> np.ndarray:
        """Return them, as [point, term]."""
        moves = (self._straight(points) - self.centre) @ self.units
        return np.prod(np.column_stack([np.ones(len(points)), moves])[:, self.factors], -1)


class Blend:
    """The agents' block where the polynomial has some `terms`."""

    def __init__(self, fitted: Interpolation, terms: np.ndarray) -> None:
        self.fitted, self.terms = fitted, terms

    def jacobian(self, cycles: int) -> tuple[Basis, np.ndarray]:
        """Return a basis, and the derivative in it."""
        basis, coefficients = self.fitted.jacobians(cycles)
        return basis, np.tensordot(self.terms, coefficients, 1)

    @property
    def symbols(self) -> tuple[np.ndarray, np.ndarray]:
        """The derivative along waves, and the unknowns' drifts."""
        return np.tensordot(self.terms, self.fitted.symbols, 1), self.fitted.models[0].symbols[1]


def _arrays(block: Aggregates) -> list[np.ndarray]:
    return [block.levels, block.gaps, block.outputs, block.read, block.shocks.motion, block.shocks.noise, block.noises]


def _flat(block: Aggregates) -> np.ndarray:
    return np.concatenate([each.ravel() for each in _arrays(block)])


def _shaped(flat: np.ndarray, like: Aggregates) -> Aggregates:
    shapes = _arrays(like)
    parts = np.split(flat, np.cumsum([each.size for each in shapes[:-1]]))
    levels, gaps, outputs, read, motion, noise, noises = (part.reshape(each.shape) for part, each in zip(parts, shapes))
    return Aggregates(levels, gaps, outputs, read, like.shocks._replace(motion=motion, noise=noise), noises)


class Blocks:
    """The agents' blocks that have been solved, all in the coordinates of that at some `usual` values."""

    def __init__(self, family: LinearFamily, usual: Values) -> None:
        self.family, self.usual, self._solved = family, usual, dict[tuple[float, ...], LinearModel]()

    def _block(self, values: Values, like: Coordinates) -> LinearModel:
        progress.report(f"the agents' problem at {len(self._solved) + 1} values of the parameters")
        return self.family.block(*((name, values[name]) for name in self.family.deep), like=like)

    @functools.cached_property
    def _coordinates(self) -> Coordinates:
        return self._block(self.usual, Coordinates(self.family.base.rates, self.family.base.speed)).coordinates

    def at(self, values: Values) -> LinearModel:
        """Return that at some values. It raises where there is no stationary equilibrium."""
        key = tuple(values[name] for name in self.family.deep)
        if key not in self._solved:
            self._solved[key] = self._block(values, self._coordinates)
        return self._solved[key]

    def solve(self, values: Values) -> tuple[LinearModel, Kernels]:
        """Return what `LinearFamily.solve` does, and keep the block."""
        block = self.family.aggregates(model := self.at(values), values, with_values(self.family.economy, values))
        return self.family.solve(values) if block is None else self.family.solved(model, block, values)


class Interpolation:
    """It serves the region of some `points`, among which it chooses the nodes that best determine the polynomial.

    The `known` points are nodes too. They cost nothing, and average out the ripples that a grid leaves in each block.
    It is `walled` if it met a point without a stationary equilibrium. It knows nothing of where those end.
    """

    def __init__(self, blocks: Blocks, points: Sequence[Values], degree: int, known: Sequence[Values] = ()) -> None:
        self.family, self.walled = blocks.family, False
        self.polynomial = Polynomial(self._deep(points), degree)
        nodes = [*self._chosen(blocks, points), *known]
        self.models = [blocks.at(each) for each in nodes]
        self.nodes = [{name: each[name] for name in self.family.deep} for each in nodes]
        self.fit = np.linalg.pinv(self.polynomial.terms(self._deep(nodes)))
        self.jacobians = functools.cache(self._jacobians)
        self._follow_light(points[:TRIED])

    def _deep(self, points: Sequence[Values]) -> np.ndarray:
        return np.array([[each[name] for name in self.family.deep] for each in points])

    def _chosen(self, blocks: Blocks, points: Sequence[Values]) -> list[Values]:
        """Return a point for each term."""
        terms, found = self.polynomial.terms(self._deep(points)), list[int]()
        # Those that have been solved are chosen first, and those that failed never.
        preference = np.ones(len(points))
        for _ in range(2 * terms.shape[1]):
            places = spanning(terms * preference[:, None], 1e-9)
            if len(places) < terms.shape[1]:
                break
            place = next(each for each in places if each not in found)
            try:
                blocks.at(points[place])
                found.append(place)
                preference[place] = 1e6
            except (ValueError, ConvergenceError):
                self.walled, preference[place] = True, 0
            if len(found) == len(places):
                return [points[each] for each in found]
        raise NoInterpolationError("Too few of the points have a stationary equilibrium.")

    def _aggregates(self, values: Values, nodes: Sequence[int]) -> list[Aggregates]:
        """Return the aggregate blocks of some nodes, at the light ones among some values."""
        family, economy = self.family, with_values(self.family.economy, values)
        blocks = [family.aggregates(self.models[i], {**values, **self.nodes[i]}, economy) for i in nodes]
        if any(each is None for each in blocks):
            raise NoInterpolationError("A light parameter moves the stationary equilibrium after all.")
        return blocks  # type: ignore[return-value]

    def _follow_light(self, points: Sequence[Values]) -> None:
        """Find a few nodes whose answers to the light parameters give those of all."""
        blocks = [self._aggregates(each, range(len(self.nodes))) for each in points]
        if len({_flat(each).shape for each in blocks[0]}) > 1:
            raise NoInterpolationError("The agents' blocks differ in kind.")
        tables = np.array([[_flat(each) for each in row] for row in blocks])
        largest = np.concatenate([np.full(each.size, np.abs(each).max(initial=0)) for each in _arrays(blocks[0][0])])
        changes = np.hstack((tables - tables[0]) / (np.abs(tables).max((0, 1)) + ROUNDING * largest + 1e-300))
        self.usual, self.followed = tables[0], spanning(changes, HELD).tolist() or [0]
        self.shares = changes @ np.linalg.pinv(changes[self.followed])

    def _jacobians(self, cycles: int) -> tuple[Basis, np.ndarray]:
        bases, jacobians = zip(*(each.jacobian(cycles) for each in self.models))
        return bases[0], np.tensordot(self.fit, jacobians, 1)

    @functools.cached_property
    def symbols(self) -> np.ndarray:
        """Their coefficients."""
        return np.tensordot(self.fit, [each.symbols[0] for each in self.models], 1)

    def solve(self, values: Values) -> tuple[LinearModel, Kernels]:
        """Return what `LinearFamily.solve` does. The model serves only to name the outputs."""
        try:
            blocks = self._aggregates(values, self.followed)
        except NoInterpolationError:
            return self.family.solve(values)
        terms = self.polynomial.terms(self._deep([values]))[0]
        changes = np.array([_flat(each) for each in blocks]) - self.usual[self.followed]
        block = _shaped(terms @ self.fit @ (self.usual + self.shares @ changes), blocks[0])
        return self.family.solved(self.models[0], block, values, agents=Blend(self, terms))
