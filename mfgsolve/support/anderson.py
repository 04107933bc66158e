"""Anderson acceleration of fixed points.

SciPy's version inverts regularised normal equations and adds a line search, which stalls on the long, badly
conditioned vectors of a transition path. This one solves the least-squares problem directly.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np


def fixed_point(
    update: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    *,
    tolerance: float | Callable[[], float],
    damping: float = 1.0,
    steps: int = 200,
) -> tuple[np.ndarray, float]:
    """Return the best x found for update(x) = x, and the largest entry of its gap, which the caller must judge.

    If that is within the tolerance, the last call of `update` was at x.
    """
    points: list[np.ndarray] = []
    gaps: list[np.ndarray] = []
    guess, best, least = start.ravel(), start.ravel(), np.inf
    for _ in range(steps):
        gap = update(guess.reshape(start.shape)).ravel() - guess
        size = float(np.abs(gap).max(initial=0))
        if not size < 100 * least:
            guess = 0.75 * best + 0.25 * guess
            continue
        if size < least:
            best, least = guess, size
        if size < (tolerance() if callable(tolerance) else tolerance):
            return guess.reshape(start.shape), size
        points, gaps = [*points[-40:], guess], [*gaps[-40:], gap]
        moves, changes = np.diff(points, axis=0).T, np.diff(gaps, axis=0).T
        norms = np.linalg.norm(changes, axis=0) + 1e-300
        weights = np.linalg.lstsq(changes / norms, gap, rcond=1e-9)[0] / norms
        guess = guess + damping * gap - (moves + damping * changes) @ weights
    return best.reshape(start.shape), least
