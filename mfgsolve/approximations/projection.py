"""The distribution as a few eigenfunctions of the stationary forward operator."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field

import numpy as np
import tensorflow as tf
from scipy import linalg

from mfgsolve.approximations.base import Approximation, Representation
from mfgsolve.approximations.features import linear_constants, pooled_features, sample_deviations, whitened
from mfgsolve.approximations.linear import LinearCode, standing_still
from mfgsolve.classical.baseline import Arrays, Baseline
from mfgsolve.economies.population import Points, Value, as_tensor
from mfgsolve.grids.generator import Generator
from mfgsolve.grids.grid import Grid
from mfgsolve.support import validation as check

Functions = Sequence[Callable[[Points], Value]]


@dataclass(frozen=True)
class Projection(Approximation):
    """The stationary distribution plus its most persistent deviations.

    Parameters
    ----------
    modes
        The number of eigenfunctions. One more is taken where a complex pair would be split.
    moments
        Functions of `x` whose means are matched exactly, and isolated in the first coefficients. The default is those
        in the prices.
    test_functions
        Functions of `x` whose drifts are matched by least squares, or "dirac" for the paper's point masses. The default
        is forecasts of the moments in the prices.
    weights
        One for each test function.

    Examples
    --------
    >>> approximation = mfg.Projection(5)
    """

    modes: int = 5
    _: KW_ONLY
    moments: Functions | None = field(default=None, metadata={"saved": False})
    test_functions: Functions | str | None = field(default=None, metadata={"saved": False})
    weights: Sequence[float] | None = field(default=None, metadata={"saved": False})

    def __post_init__(self) -> None:
        check.count("modes", self.modes)
        for name in ("moments", "test_functions"):
            value = getattr(self, name)
            usable = value is None or (isinstance(value, list | tuple) and value and all(map(callable, value)))
            check.require(
                usable or (name, value) == ("test_functions", "dirac"), name, value, "give a list of functions of x"
            )
        if self.weights is not None:
            weights = check.array("weights", self.weights)
            fits = isinstance(self.test_functions, list | tuple) and weights.shape == (len(self.test_functions),)
            check.require(
                fits and weights.min() > 0, "weights", self.weights, "give a positive one for each test function"
            )

    def fit(self, baseline: Baseline) -> Arrays:
        grid = baseline.grid
        check.require(self.modes < grid.size // 4, "modes", self.modes, f"give fewer than {grid.size // 4}")
        deviations = sample_deviations(baseline, grid)
        basis = slow_modes(
            Generator(grid, baseline.dynamics(grid)).matrix().toarray().T, _invariants(baseline), self.modes
        )
        tests, count = pooled_features(baseline, grid, deviations, len(basis))
        moments = tests[:, :count] if self.moments is None else whitened(_tabulated(baseline, self.moments), deviations)
        fix = f"give at least {moments.shape[1]}, one for each matched moment, or use approximation='discrete_state'"
        check.require(moments.shape[1] <= self.modes, "modes", self.modes, fix)
        if self.test_functions is None:
            least = 1 if self.moments is None else moments.shape[1]
            moments, tests = _tamed(basis, moments, least, tests[:, : len(basis)], deviations)
        elif isinstance(self.test_functions, str):
            tests = np.eye(grid.size)
        else:
            tests = _tabulated(baseline, self.test_functions) * np.sqrt(1.0 if self.weights is None else self.weights)
        table = whitened(rotated(coefficients(basis, moments, tests), basis, moments), deviations, 1e-9)
        constants = {**linear_constants(grid, table, deviations), "decoder": np.linalg.pinv(basis @ table) @ basis}
        return standing_still(baseline, constants)

    def bind(self, baseline: Baseline, constants: Arrays) -> Representation:
        return Modes(baseline, constants)


class Modes(LinearCode):
    """Populations g* + code @ decoder. The rows of the decoder are the rotated basis; masses may be negative."""

    TRACED = LinearCode.TRACED

    def represent(self, masses: np.ndarray) -> np.ndarray:
        return (self.centre + (masses - self.centre) @ self.table @ self.decoder)[..., None]

    def with_means(self, means: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        code = rng.uniform(-1.7, 1.7, (len(means), self.size))
        effects = self.decoder @ self.grid.x[:, 0]
        code[:, 0] += (means - self.centre @ self.grid.x[:, 0] - code @ effects) / effects[0]
        return (self.centre + code @ self.decoder)[..., None]


def slow_modes(forward: np.ndarray, invariants: np.ndarray, modes: int) -> np.ndarray:
    """Return an orthonormal basis [mode, node] of the slowest eigenfunctions that leave `invariants` at zero.

    The operator is far from normal, so its eigenvectors are nearly parallel. The ordered real Schur form spans the same
    space with perfect conditioning, and keeps complex pairs together.
    """
    space = linalg.null_space(invariants.T)
    triangle, vectors = linalg.schur(space.T @ forward @ space)
    decay = np.diag(triangle)
    chosen = decay >= np.sort(decay)[-modes] - 1e-12
    ordered = linalg.lapack.dtrsen(chosen.astype(np.int32), triangle, vectors, job="N")[1]
    return (space @ ordered[:, : chosen.sum()]).T


def coefficients(basis: np.ndarray, moments: np.ndarray, tests: np.ndarray) -> np.ndarray:
    """Return the map [node, mode] from masses to the coefficients that match `moments`, and fit `tests` best."""
    exact = moments @ np.linalg.pinv(basis @ moments)
    free = linalg.null_space((basis @ moments).T).T
    return exact + (tests - exact @ basis @ tests) @ np.linalg.pinv(free @ basis @ tests) @ free


def rotated(table: np.ndarray, basis: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Return the map to coefficients of which the first are the moments, and the rest leave the moments alone."""
    return table @ np.hstack([basis @ moments, linalg.null_space((basis @ moments).T)])


def _tamed(
    basis: np.ndarray, moments: np.ndarray, least: int, tests: np.ndarray, deviations: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return moments and test functions whose projections are at most five times as large as what they project.

    Slow modes may barely move a test function, and matching it then takes huge masses of both signs. Point masses join
    the test functions, with ever more weight, until that stops; failing that, later moments become test functions too.
    """
    points, size = np.eye(len(tests)) / np.linalg.norm(deviations, axis=1).mean(), np.abs(deviations).sum()
    for count in range(moments.shape[1], least - 1, -1):
        for weight in (0, 1e-3, 1e-2, 0.03, 0.1, 0.3, 1):
            chosen = moments[:, :count], np.hstack([tests, weight * points])
            if np.abs(deviations @ coefficients(basis, *chosen) @ basis).sum() < 5 * size:
                return chosen
    return chosen


def _invariants(baseline: Baseline) -> np.ndarray:
    """Return functions whose means never move: the shares of types, or of all discrete states, and balances."""
    indicator = baseline.grid.indicator
    rates = baseline.dynamics(baseline.grid).rates[0].reshape(-1, *indicator.shape[-1:] * 2)
    constant = np.ptp(rates, axis=0).max() < 1e-12 and np.ptp(baseline.ladders @ indicator, axis=1).max() < 5e-3
    types = np.eye(max(baseline.structure.types) + 1)[list(baseline.structure.types)]
    fixed = ~baseline.balances.slopes.any(1)
    return np.hstack([indicator if constant else indicator @ types, baseline.balances.table[fixed].T])


def _tabulated(baseline: Baseline, functions: Functions) -> np.ndarray:
    grid: Grid = baseline.grid
    points = Points(baseline.primitives.names, tf.constant(grid.x[None]), tf.constant(grid.indicator[None]))
    return np.column_stack(
        [np.broadcast_to(as_tensor(function(points)), (1, grid.size, 1)).ravel() for function in functions]
    )
