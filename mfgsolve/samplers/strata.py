"""Draws that are spread evenly, and their places on a grid."""

from __future__ import annotations

import numpy as np


def stratified(rng: np.random.Generator, shape: tuple[int, int], axes: int) -> np.ndarray:
    """Return uniform draws [*shape, axes] that fill each axis evenly over the whole batch."""
    count = shape[0] * shape[1]
    cells = rng.permuted(np.tile(np.arange(count)[:, None], axes), axis=0)
    return ((cells + rng.random((count, axes))) / count).reshape(*shape, axes)


def at_ranks(axis: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """Return the levels at some ranks of nodes. Half a rank beyond the first and the last are the ends of the axis."""
    return np.asarray(np.interp(ranks, np.linspace(-0.5, len(axis) - 0.5, len(axis)), axis))
