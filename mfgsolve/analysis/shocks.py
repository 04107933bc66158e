"""Paths of the aggregate shocks."""

from __future__ import annotations

import numpy as np

from mfgsolve.classical.kernels import compiled
from mfgsolve.equations.primitives import Primitives


class ShockProcess:
    """Steps exogenous vectors [path, entry] forward. Calibrated parameters stay where they are."""

    def __init__(self, primitives: Primitives) -> None:
        self.count, self._motion = len(primitives.shocks), compiled(primitives.shock_motion)
        self.linear = not any(callable(s.reversion) or callable(s.volatility) for s in primitives.shocks)
        #: The fastest and the slowest rate of mean reversion, at rest.
        rates = self._local(primitives.centre[None])[2]
        self.fastest, self.slowest = (max(float(rate), primitives.economy.rho) for rate in (rates.max(), rates.min()))

    def _local(self, exogenous: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each shock's drift, volatility and local rate of mean reversion."""
        nudged = exogenous[:, None] + np.vstack(
            [np.zeros(exogenous.shape[1]), 1e-6 * np.eye(exogenous.shape[1])[: self.count]]
        )
        drift, volatility = self._motion(nudged)
        return drift[:, 0], volatility[:, 0], (drift[:, 0] - np.diagonal(drift[:, 1:], axis1=1, axis2=2)) / 1e-6

    def step(self, exogenous: np.ndarray, dt: float, normal: np.ndarray | None = None) -> np.ndarray:
        """Return the values after dt, given standard normal draws or none.

        The drift is linearised locally, which is exact for an Ornstein-Uhlenbeck process. Others take substeps.
        """
        pieces = 1 if self.linear else int(np.ceil(10 * dt * self.fastest))
        exogenous = exogenous.copy()
        for piece in range(pieces):
            drift, volatility, rate = self._local(exogenous)
            rate = np.where(np.abs(rate) < 1e-9, 1e-9, rate)
            exogenous[:, : self.count] -= drift * np.expm1(-rate * dt / pieces) / rate
            if normal is not None and piece == pieces // 2:
                spread = np.sqrt(-np.expm1(-2 * rate * dt / pieces) / (2 * rate) * pieces)
                exogenous[:, : self.count] += volatility * spread * normal[:, : self.count]
        return exogenous

    def path(self, start: np.ndarray, steps: np.ndarray, normal: np.ndarray | None = None) -> np.ndarray:
        """Return values [date, path, entry] at the start and after each of the time steps."""
        values = [start]
        for k, dt in enumerate(steps):
            values.append(self.step(values[-1], dt, None if normal is None else normal[k]))
        return np.array(values)

    def decay(self, start: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the path without further shocks, at the dates and in the middle of each step."""
        values = self.path(start, np.repeat(steps / 2, 2))
        return values[::2], (values[:-1:2] + 4 * values[1::2] + values[2::2]) / 6

    def random(self, start: np.ndarray, steps: np.ndarray, seed: int) -> np.ndarray:
        """Return random paths. Each has its own stream, so more paths or steps leave the first ones as they were."""
        streams = np.random.default_rng(seed).spawn(len(start))
        return self.path(start, steps, np.stack([rng.standard_normal((len(steps), self.count)) for rng in streams], 1))


def growing_steps(first: float, longest: float, horizon: float, growth: float = 1.15) -> np.ndarray:
    """Return time steps that grow from `first` to `longest`, and cover a horizon."""
    steps = [first]
    while sum(steps) < horizon:
        steps.append(min(growth * steps[-1], max(longest, first)))
    return np.array(steps)
