"""Finds the modes: the principal components of how the value moves, in relative changes of the unknowns."""

from __future__ import annotations

import numpy as np
import tensorflow as tf

from mfgsolve.equations.structure import VALUE
from mfgsolve.modes.axes import fitted, interpolated
from mfgsolve.modes.function import ModalFunction
from mfgsolve.modes.scheme import Scheme
from mfgsolve.trial.linear_guess import LinearGuess

#: The first modes come from so many aggregate states, whose prices fade at these shares of the agents' speed.
DRAWS, FADING = 24, (0.15, 0.6, 2.4)
#: The unit of an output of the network is at least this share of the first one's.
LEAST_SIZE = 0.3
#: The present modes count for this share of the largest move, so that none is ever replaced by rounding error.
KEPT = 1e-6


class Basis:
    """Makes and remakes the modes of one scheme.

    Attributes
    ----------
    moves
        Changes in the value [move, node] like those that the solution will have.
    """

    def __init__(self, scheme: Scheme, linear: LinearGuess) -> None:
        self.scheme, self.linear = scheme, linear
        self.resolvent, self.moves = scheme.resolvent(scheme.lag), self._first_moves()

    def _first_moves(self) -> np.ndarray:
        """Return those of agents who expect prices to jump back to rest, from two steps of Newton's method."""
        scheme, baseline, found = self.scheme, self.scheme.baseline, []
        exogenous, masses = baseline.draw(np.random.default_rng(2), DRAWS)
        prices = baseline.compiled.prices(exogenous, self.linear.assumed(exogenous, masses))
        first = scheme.hamiltonian(np.tile(scheme.rest, (DRAWS, 1)), exogenous, prices)[0]
        for rate in baseline.speed * np.array(FADING):
            resolvent = scheme.resolvent(rate)
            moves = resolvent.solve(first.T).T
            residual = scheme.hamiltonian(scheme.rest + moves, exogenous, prices)[0] - rate * moves
            found.append(moves + resolvent.solve(residual.T).T)
        moves = np.concatenate(found)
        return moves[np.isfinite(moves).all(-1)]

    def spectrum(self) -> np.ndarray:
        """Return the typical size of each principal component of the first moves."""
        return np.linalg.svd(self.scheme.norm @ self.moves.T, compute_uv=False) / len(self.moves) ** 0.5

    def _without_level(self, moves: np.ndarray) -> np.ndarray:
        """Return moves without the part that no unknown shows."""
        names, table = self.scheme.names, moves.reshape(len(moves), *self.scheme.grid.shape)
        if VALUE in names:
            return moves
        # It is taken where the value is flattest, as any other level might drown the slopes there.
        level = table
        for d in names:
            flattest = np.argmin(self.scheme.grid.marginal(np.abs(self.scheme.slope[:, d]), d))
            level = level.take([flattest], 1 + d)
        return (table - level).reshape(moves.shape)

    def components(self, moves: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return so many orthonormal modes [mode, node] that hold some moves best, and the typical size of each."""
        moves = self._without_level(moves)
        left, sizes, _ = np.linalg.svd(moves @ self.scheme.norm.T, full_matrices=False)
        return (left[:, :count] / sizes[:count]).T @ moves, sizes[:count] / len(moves) ** 0.5

    def coefficients(self, modes: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """Return those [move, mode] of the nearest combinations of the modes."""
        return (self.scheme.norm @ moves.T).T @ (self.scheme.norm @ modes.T)

    def errors(self, residuals: np.ndarray) -> np.ndarray:
        """Return the changes in the value that would remove some residuals [residual, node]."""
        return self.resolvent.solve(residuals.T).T

    def tests(self, modes: np.ndarray) -> np.ndarray:
        """Return the matrix [node, mode] that turns a residual into the errors that it makes in the coefficients."""
        norm = self.scheme.norm
        return self.resolvent.solve(norm.T @ (norm @ modes.T), "T")

    def begin(self, trial: ModalFunction) -> None:
        """Give a function its first modes, and the linear solution in them."""
        scheme, baseline = self.scheme, self.scheme.baseline
        modes, sizes = self.components(self.moves, trial.modes.sizes.shape[0])
        changes = baseline.grid.sample(np.hstack(list(self.linear.unknowns)), scheme.grid)
        changes = changes.reshape(scheme.grid.size, -1, len(scheme.names)) * scheme.weights[:, None, None]
        changes *= np.where(scheme.signs, scheme.signs, 1 / scheme.scales)
        linear = changes.transpose(1, 2, 0).reshape(changes.shape[1], -1) @ (scheme.norm @ modes.T)
        self._assign(trial, modes, sizes, linear)

    def renew(self, trial: ModalFunction, moves: np.ndarray) -> None:
        """Change to the modes that hold some moves best. The function stays as it is, as far as they hold it."""
        present, units = trial.modes.values.numpy(), trial.modes.sizes.numpy()
        kept = KEPT * units[0] * len(moves) ** 0.5 * present
        modes, sizes = self.components(np.vstack([moves, kept]), len(present))
        self._assign(trial, modes, sizes, trial.modes.linear.numpy() @ self.coefficients(modes, present))
        self._redirect(trial, units[:, None] * present)

    def inherit(self, trial: ModalFunction, other: ModalFunction) -> None:
        """Make a copy of another function's network move the value as it did there, as far as the modes allow."""
        moves = fitted(other.axes, other.modes.sizes.numpy()[:, None] * other.modes.values.numpy())
        places = tf.constant(trial.grid.x[None, :: trial.grid.states])
        self._redirect(trial, interpolated(other.axes, tf.constant(moves), places).numpy().reshape(len(moves), -1))

    def _redirect(self, trial: ModalFunction, moves: np.ndarray) -> None:
        """Turn the last layer, whose outputs stood for some moves [output, node], to the present modes."""
        turn = self.coefficients(trial.modes.values.numpy(), moves) / trial.modes.sizes.numpy()
        for weight in trial.network.head.weights:
            weight.assign(weight.numpy() @ turn)

    def _assign(self, trial: ModalFunction, modes: np.ndarray, sizes: np.ndarray, linear: np.ndarray) -> None:
        trial.modes.values.assign(modes)
        trial.modes.splines.assign(self.scheme.splines(modes))
        trial.modes.sizes.assign(np.maximum(sizes, LEAST_SIZE * sizes[0]))
        trial.modes.linear.assign(linear)
