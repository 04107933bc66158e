"""How a filter keeps its normal distributions few: by merging those in one regime, or by drawing particles."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy import special

from mfgsolve.estimation.nonlinear.period import square_root
from mfgsolve.estimation.nonlinear.update import Belief, Update, rows_of

#: The share of its uncertainty about the shocks that a particle gives up for a draw, at each date.
DRAWN = 0.25
#: A shock counts as known below this share of its range.
KNOWN = 1e-6

#: Gives the beliefs at the period's end, for some rows of the branches.
Move = Callable[[np.ndarray], Belief]


class Thinning(Protocol):
    """Each group has some members, and each member a branch for every regime that may follow."""

    def __call__(self, weights: np.ndarray, move: Move) -> tuple[Belief, np.ndarray, np.ndarray]:
        """Return the next members, their regimes and their log weights, given the branches' [group, member, regime]."""


class Merging:
    """One member for each regime, with the mean and the covariance of all that lead to it (Kim, 1994)."""

    def __init__(self, update: Update) -> None:
        self.update = update

    def __call__(self, weights: np.ndarray, move: Move) -> tuple[Belief, np.ndarray, np.ndarray]:
        branches, (groups, _, regimes) = move(np.arange(weights.size)), weights.shape
        if regimes == 1:
            return branches, np.zeros((groups, 1), int), weights[:, 0]
        shares, reduction = special.softmax(weights, 1), self.update.reduction

        def mean(part: np.ndarray) -> np.ndarray:
            table = np.einsum("gij,gij...->gj...", shares, part.reshape(*shares.shape, *part.shape[1:]))
            return table.reshape(groups * regimes, *part.shape[1:])

        states = np.hstack(
            [branches.exogenous[:, : reduction.shocks], branches.slow @ reduction.weights, branches.lags]
        )
        gaps = (states.reshape(*shares.shape, -1) - mean(states).reshape(groups, 1, regimes, -1)).reshape(states.shape)
        branches = branches._replace(covariance=branches.covariance + gaps[:, None] * gaps[..., None])
        return Belief(*map(mean, branches)), np.tile(np.arange(regimes), (groups, 1)), special.logsumexp(weights, 1)


class Particles:
    """`count` members, resampled systematically. Each then draws a part of what it does not know about the shocks.

    That leaves a linear filter as it is, and lets a nonlinear one be linearised in many places.
    """

    def __init__(self, update: Update, count: int, seed: int) -> None:
        self.update, self.count, self.rng = update, count, np.random.default_rng(seed)

    def __call__(self, weights: np.ndarray, move: Move) -> tuple[Belief, np.ndarray, np.ndarray]:
        groups, members, regimes = weights.shape
        below = np.cumsum(np.exp(weights).mT.reshape(groups, -1), 1)[:, :-1]
        draws = (np.arange(self.count) + self.rng.random((groups, 1))) / self.count
        regime, member = np.divmod(np.sum(below[:, None] < draws[..., None], -1), members)
        rows, copies = np.unique(
            (np.arange(groups)[:, None] * members + member) * regimes + regime, return_inverse=True
        )
        return self._drawn(rows_of(move(rows), copies.ravel())), regime, np.full(regime.shape, -np.log(self.count))

    def _drawn(self, belief: Belief) -> Belief:
        reduction, shocks, size = self.update.reduction, self.update.shocks, self.update.size
        covariance, least = belief.covariance, np.diag(KNOWN * reduction.spans[:shocks]) ** 2
        loadings = (
            DRAWN**0.5 * covariance[..., :shocks] @ square_root(np.linalg.inv(covariance[:, :shocks, :shocks] + least))
        )
        # Neighbours are mostly copies of one member, and get opposite draws.
        normal = self.rng.standard_normal((len(covariance) // 2, 1, shocks)) * [[1], [-1]]
        own, slow, lags = np.split(
            np.matvec(loadings, normal.reshape(len(covariance), shocks)), [shocks, shocks + size], 1
        )
        return belief._replace(
            exogenous=belief.exogenous + np.pad(own, [(0, 0), (0, len(reduction.spans) - shocks)]),
            slow=belief.slow + slow @ reduction.directions,
            lags=belief.lags + lags,
            covariance=covariance - loadings @ loadings.mT,
        )
