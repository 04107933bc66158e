"""Roots of many increasing functions at once.

SciPy's elementwise solvers need a bracket first, and their overhead is several times the cost of one evaluation here.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

MOST_STEPS = 200


@np.errstate(all="ignore")
def increasing_roots(
    gap: Callable[[np.ndarray, np.ndarray], np.ndarray], start: np.ndarray, step: np.ndarray, bound: float, small: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the x at which `gap(indices, x)` crosses zero, and whether each was found within +/- `bound`.

    Secant steps grow at most fourfold until the root is bracketed, and give way to bisection when they gain little.
    A gap below `small` counts as zero. The last call of `gap` for each index is at its answer.
    """
    x, found = start.astype(float), np.zeros(len(start), bool)
    active = np.arange(len(x))
    low, high, before, gap_before = (np.full(len(x), value) for value in (-np.inf, np.inf, np.nan, np.nan))
    for _ in range(MOST_STEPS):
        here = x[active]
        value = gap(active, here)
        low, high = np.where(value < 0, here, low), np.where(value > 0, here, high)
        found[active] = (np.abs(value) <= small) | (high - low <= 4e-16 * np.abs(here))
        secant = value * (before - here) / (value - gap_before)
        longest = np.where(np.isnan(before), step[active], 4 * np.abs(here - before))
        outward = -np.sign(value) * np.where((secant * value < 0) & (np.abs(secant) < longest), np.abs(secant), longest)
        gaining = (np.abs(value) < 0.5 * np.abs(gap_before)) | (value * gap_before < 0)
        inside = gaining & (here + secant > low) & (here + secant < high)
        moved = np.where(np.isfinite(high - low), np.where(inside, here + secant, (low + high) / 2), here + outward)
        moved = np.clip(np.where(np.isnan(value), (here + before) / 2, moved), -bound, bound)
        found[active] |= (moved == here) & (np.abs(here) < bound)
        going = ~found[active] & (moved != here) & np.isfinite(moved)
        if not going.any():
            break
        before, gap_before = np.where(np.isnan(value), before, here), np.where(np.isnan(value), gap_before, value)
        active, low, high, before, gap_before = (each[going] for each in (active, low, high, before, gap_before))
        x[active] = moved[going]
    return x, found
