"""A global solution of savers under a regime with two values, which shares no code with the package.

Each spell of a regime is followed by its own path, from a start of its own, for as long as it may last. Along it

    (discount + leaving) V = max [u(c) + (generator) V] + dV/dt + leaving V_other(g),

and likewise for inflation. Only V_other, the value just after the regime has switched, is approximated: by a regression
of the other regime's paths on moments of their distributions g. Steps are implicit and upwind, so answers are
extrapolated from `level`s, each of which halves the steps in time and wealth. Arrays are [date, path, wealth, income].
"""

from __future__ import annotations

import itertools
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg
from scipy.interpolate import CubicSpline

#: Nodes of wealth at level 0. Steps in time grow from the first, by this factor, for so many dates.
NODES, FIRST_STEP, GROWTH, DATES = 80, 0.1, 1.25, 26
#: The principal components of the distribution that the regression sees, and how many of them enter squared.
COMPONENTS, SQUARED = 5, 3
#: Markets clear, and the regression repeats itself, to this.
TOLERANCE = 1e-6


class Prices(NamedTuple):
    """What savers take as given, each with a first axis for the path, but for the rates [from, to] of switching."""

    rate: np.ndarray
    income: np.ndarray
    discount: np.ndarray
    switching: np.ndarray


class Model(Protocol):
    """An economy. Its unknowns [path, entry] at a date set the prices, and must close the gaps."""

    gamma: float
    top: float
    leaving: tuple[float, float]
    guess: np.ndarray
    #: Which unknowns look forward: their gap is their expected drift.
    forward: np.ndarray
    #: Mean wealth, which is in fixed supply.
    supply: float

    def prices(self, regime: np.ndarray, unknowns: np.ndarray) -> Prices: ...

    def gaps(self, unknowns: np.ndarray, wealth: np.ndarray, shares: np.ndarray) -> np.ndarray: ...


class Savers:
    """The upwind scheme for a batch of savers with a chain of incomes and a limit at zero."""

    def __init__(self, gamma: float, top: float, level: int) -> None:
        self.gamma, self.a = gamma, 0.02 * top * np.expm1(np.linspace(0, np.log(51), NODES * 2**level + 1))
        self.cells = np.diff(self.a)[:, None]

    def policy(self, value: np.ndarray, q: Prices) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return utility, and the rates of moving one node up and one down."""
        income = q.income[:, None] + q.rate[:, None, None] * self.a[:, None]
        wanted = np.maximum(np.diff(value, axis=1) / self.cells, 1e-9) ** (-1 / self.gamma)
        up, down = np.zeros((2, *value.shape))
        up[:, :-1], down[:, 1:] = np.maximum(income[:, :-1] - wanted, 0), np.maximum(wanted - income[:, 1:], 0)
        c = income - up + down
        up[:, :-1] /= self.cells
        down[:, 1:] /= self.cells
        return np.log(c) if self.gamma == 1 else c ** (1 - self.gamma) / (1 - self.gamma), up, down

    def solve(
        self, shift: np.ndarray, up: np.ndarray, down: np.ndarray, q: Prices, right: np.ndarray, masses: bool = False
    ) -> np.ndarray:
        """Solve (shift - generator) v = right, or for `masses` the same transposed."""
        count = len(q.switching)
        rates = {k: np.pad(q.switching.diagonal(k), (max(-k, 0), max(k, 0))) + 0 * up for k in range(1 - count, count)}
        rates |= {-count: down, 0: -(shift[:, None, None] + up + down + q.switching.sum(1)), count: up}
        if masses:
            bands = [rates[k].ravel() for k in range(-count, count + 1)]
        else:
            bands = [np.roll(rates[k].ravel(), k) for k in range(count, -count - 1, -1)]
        solved = linalg.solve_banded((count, count), np.array(bands), -right.ravel(), check_finite=False)
        return solved.reshape(right.shape)

    def value(self, guess: np.ndarray, q: Prices, rate: np.ndarray, flow: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the value with further discounting at `rate` and a further `flow`, and its rates up and down."""
        for _ in range(200):
            utility, up, down = self.policy(guess, q)
            before, guess = guess, self.solve(q.discount + rate, up, down, q, utility + flow)
            guess = guess - guess[:, -1:]
            if np.abs(np.diff(guess, axis=1) / np.diff(before, axis=1) - 1).max() < 1e-5:
                return guess, *self.policy(guess, q)[1:]
        raise RuntimeError("policy iteration did not converge")

    def stationary(self, q: Prices) -> tuple[np.ndarray, np.ndarray]:
        """Return the value and the masses at prices that never change."""
        consumption = q.income[:, None] + q.discount[:, None, None] * self.a[:, None]
        guess = np.cumsum(consumption**-self.gamma * np.gradient(self.a)[:, None], 1)
        value, up, down = self.value(guess, q, 0 * q.rate, 0 * guess)
        masses = self.solve(0 * q.rate + 1e-10, up, down, q, np.exp(-self.a)[:, None] + 0 * up, masses=True)
        return value, masses / masses.sum((1, 2), keepdims=True)

    def means(self, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return mean wealth, and the share with each income."""
        return masses.sum(-1) @ self.a, masses.sum(-2)


def anderson(update, start: np.ndarray, tolerance: float) -> np.ndarray:
    """Return the fixed point of `update`, whose last call was there."""
    points, gaps = [start], []
    for _ in range(400):
        gaps.append(update(points[-1]) - points[-1])
        if np.abs(gaps[-1]).max() < tolerance:
            return points[-1]
        moves, changes = np.diff(points[-60:], axis=0).T, np.diff(gaps[-60:], axis=0).T
        step = gaps[-1] - (moves + changes) @ np.linalg.lstsq(changes, gaps[-1], rcond=1e-11)[0]
        points.append(points[-1] + step / max(1, 20 * np.abs(step).max()))
    raise RuntimeError(f"the spells did not converge: {np.abs(gaps[-1]).max():.1e} is left")


class Spells:
    """The equilibrium along spells. `histories` lists how long the earlier spells before each one lasted.

    Every history begins with regime 0 having lasted forever, and the regimes then alternate. `(0,)` is a spell of
    regime 1 from there, and `(0, 2)` the spell of regime 0 after two years of that.
    """

    def __init__(self, model: Model, histories: list[tuple[float, ...]], level: int, dates: int = DATES) -> None:
        self.model, self.histories, self.savers = model, histories, Savers(model.gamma, model.top, level)
        self.t = FIRST_STEP / (GROWTH - 1) * (GROWTH ** (np.arange(dates * 2**level + 1) / 2**level) - 1)
        self.steps, self.regime = np.diff(self.t), np.array([len(each) % 2 for each in histories])
        self.level, self.leaving = level, np.array(model.leaving)
        value, mass = self.savers.stationary(model.prices(np.zeros(1, int), model.guess[None]))
        self.unknowns = np.tile(model.guess, (len(self.steps), len(histories), 1))
        self.values = np.tile(value, (len(self.steps), len(histories), 1, 1))
        self.masses = np.tile(mass, (len(self.t), len(histories), 1, 1))
        a = self.savers.a / self.savers.means(mass)[0]
        shapes = np.array([1 + 0 * a, a, *(np.exp(-a / scale) for scale in (0.1, 0.4, 1.6))])
        self.moments = np.einsum("ka,ef->aekf", shapes, np.eye(mass.shape[-1])).reshape(mass.size, -1)
        self.origin, self.directions = mass.ravel() @ self.moments, np.zeros((self.moments.shape[1], 0))

    def terms(self, masses: np.ndarray) -> np.ndarray:
        """Return the regressors of distributions."""
        parts = (masses.reshape(*masses.shape[:-2], -1) @ self.moments - self.origin) @ self.directions
        pairs = itertools.combinations_with_replacement(range(min(SQUARED, parts.shape[-1])), 2)
        squares = [parts[..., [i]] * parts[..., [j]] for i, j in pairs]
        return np.concatenate([np.ones((*parts.shape[:-1], 1)), parts, *squares], -1)

    def fitted(self, masses: np.ndarray) -> np.ndarray:
        """Return each regime's regression [regime, term, entry] of log slopes, and then unknowns, on `masses`."""
        slopes = np.log(np.diff(self.values, axis=2)).reshape(*self.values.shape[:2], -1)
        targets, terms, found = np.concatenate([slopes, self.unknowns], -1), self.terms(masses[:-1]), []
        for regime in (0, 1):
            design, wanted = (each[:, self.regime == regime].reshape(-1, each.shape[-1]) for each in (terms, targets))
            ridge = 1e-7 * len(design) * np.diag(np.arange(design.shape[1]) > 0)
            found.append(np.linalg.solve(design.T @ design + ridge, design.T @ wanted))
        return np.array(found)

    def read(self, regression: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return values and unknowns at distributions [date, path], from each path's regression."""
        found = np.einsum("dpt,pte->dpe", self.terms(masses), regression, optimize=True)
        logs, unknowns = np.split(found, [-len(self.model.guess)], -1)
        slopes = np.exp(logs).reshape(*logs.shape[:2], -1, self.values.shape[-1])
        return np.pad(np.cumsum(slopes, 2), [(0, 0), (0, 0), (1, 0), (0, 0)]), unknowns

    def sweep(
        self, paths: np.ndarray, unknowns: np.ndarray, other: tuple[np.ndarray, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the gaps, values and masses along some paths, given what follows a switch at each date."""
        model, savers, regime = self.model, self.savers, self.regime[paths]
        leaving, values, masses = self.leaving[regime], self.values[:, paths], self.masses[:, paths]
        prices, moves = [model.prices(regime, each) for each in unknowns], {}
        for k in reversed(range(len(self.steps))):
            rate = (k + 1 < len(self.steps)) / self.steps[k]
            flow = leaving[:, None, None] * other[0][k] + rate * values[(k + 1) % len(values)]
            values[k], *moves[k] = savers.value(values[k], prices[k], leaving + rate, flow)
        for k, step in enumerate(self.steps):
            masses[k + 1] = savers.solve(0 * leaving + 1 / step, *moves[k], prices[k], masses[k] / step, masses=True)
        drifts = np.diff(unknowns, axis=0, append=unknowns[-1:]) / self.steps[:, None, None]
        drifts += leaving[:, None] * (other[1] - unknowns)
        return model.gaps(unknowns, *savers.means(masses[1:])) - model.forward * drifts, values, masses

    def _newton(self, path: int, other: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return the factors of the derivative of one path's gaps in its unknowns."""
        here = self.unknowns[:, path]
        nudges = 1e-6 * np.eye(here.size + 1, here.size, -1).reshape(-1, *here.shape).swapaxes(0, 1)
        gaps = [
            self.sweep(np.full(some.shape[1], path), here[:, None] + some, tuple(p[:, [path]] for p in other))[0]
            for some in np.array_split(nudges, 1 + here.size // 30, 1)
        ]
        gaps = np.concatenate(gaps, 1).swapaxes(1, 2).reshape(here.size, -1)
        return linalg.lu_factor((gaps[:, 1:] - gaps[:, :1]) / 1e-6)

    def at(self, table: np.ndarray, history: tuple[float, ...], age: float) -> np.ndarray:
        """Return an entry of `masses` or `unknowns` so long into a spell, by cubics in the date's number."""
        place = np.interp(np.log1p(age * (GROWTH - 1) / FIRST_STEP), *self._scale())
        near = np.clip(int(place) - 1, 0, len(table) - 4) + np.arange(4)
        weights = np.linalg.solve(np.vander(near - place, increasing=True).T, [1, 0, 0, 0])
        return np.tensordot(weights, table[near, self.histories.index(history)], 1)

    def _scale(self) -> tuple[np.ndarray, np.ndarray]:
        return np.log1p(self.t * (GROWTH - 1) / FIRST_STEP), np.arange(len(self.t))

    def clear_markets(self, seen: np.ndarray, tolerance: float) -> None:
        """Clear markets on all paths, with the switches read, and the regression fitted, at the masses `seen`."""
        paths, regression = np.arange(len(self.histories)), self.fitted(seen)
        other = self.read(regression[1 - self.regime], seen[:-1])
        factors = self.factors = self.factors or [self._newton(self.histories.index(h), other) for h in ((), (0,))]
        cut, terms = self.unknowns.size, self.terms(seen[:-1])
        sizes = np.sqrt(np.mean(terms**2, (0, 1)))[:, None] / 10

        def update(vector: np.ndarray) -> np.ndarray:
            unknowns = vector[:cut].reshape(self.unknowns.shape)
            other = self.read((vector[cut:].reshape(regression.shape) / sizes)[1 - self.regime], seen[:-1])
            gaps, self.values, self.masses = self.sweep(paths, unknowns, other)
            steps = [linalg.lu_solve(factors[regime], gaps[:, i].ravel()) for i, regime in enumerate(self.regime)]
            self.unknowns = unknowns - np.reshape(steps, (len(paths), len(gaps), -1)).swapaxes(0, 1)
            return np.append(self.unknowns, self.fitted(seen) * sizes)

        anderson(update, np.append(self.unknowns, regression * sizes), tolerance)

    def solve(self, model: Model | None = None, tolerance: float = 10 * TOLERANCE) -> Spells:
        """Move each start to where its history leads, and settle the paths, until the starts repeat themselves."""
        self.model, self.factors, change = model or self.model, [], 1e-3
        for _ in range(20):
            before = self.unknowns
            self.masses[0] = [
                np.maximum(self.at(self.masses, each[:-1], each[-1]), 0) if each[1:] else self.masses[-1, 0]
                for each in self.histories
            ]
            apart = self.savers.a[:, None] - self.savers.means(self.masses[0])[0][:, None, None]
            missing = self.model.supply - self.savers.means(self.masses[0])[0]
            self.masses[0] *= 1 + apart * (missing / np.sum(self.masses[0] * apart**2, (1, 2)))[:, None, None]
            seen = self.masses.copy()
            moved = (seen.reshape(-1, len(self.moments)) @ self.moments) - self.origin
            self.origin, moved = self.origin + moved.mean(0), moved - moved.mean(0)
            _, sizes, directions = np.linalg.svd(moved / len(moved) ** 0.5, full_matrices=False)
            kept = np.flatnonzero(sizes[:COMPONENTS] > 1e-4 * sizes[0] + 1e-9)
            self.directions = directions[kept].T / sizes[0]
            self.clear_markets(seen, np.clip(change / 100, TOLERANCE, 20 * TOLERANCE))
            change = np.abs(self.unknowns - before).max()
            if change < tolerance:
                return self
        raise RuntimeError("the starts of the spells did not settle")

    def refined(self, model: Model) -> Spells:
        """Return the next level, solved from this one."""
        finer = Spells(model, self.histories, self.level + 1, len(self.steps) // 2**self.level)
        finer.unknowns, finer.masses = np.repeat(self.unknowns, 2, 0), 0 * finer.masses
        finer.masses[:, :, ::2] = np.repeat(self.masses, 2, 0)[:-1]
        finer.values = np.repeat(CubicSpline(self.savers.a, self.values, 2)(finer.savers.a), 2, 0)
        finer.origin, finer.directions = self.origin, self.directions
        return finer.solve()
