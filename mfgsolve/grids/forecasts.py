"""The result of Den Haan's (2010) test."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, repr=False)
class DenHaan:
    """A result along a simulated path, and its forecast from the shocks alone, at the times `t`.

    Examples
    --------
    >>> solution.den_haan(horizon=5, dt=0.5).errors.shape
    (11,)
    """

    t: np.ndarray
    actual: np.ndarray
    forecast: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        """The absolute relative errors."""
        return np.abs(self.forecast / self.actual - 1)

    @property
    def largest(self) -> float:
        """The largest error."""
        return float(self.errors.max())

    @property
    def mean(self) -> float:
        """The mean error."""
        return float(self.errors.mean())

    def __repr__(self) -> str:
        return f"DenHaan(largest={self.largest:.4%}, mean={self.mean:.4%})"
