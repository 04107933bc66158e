"""Paths of the aggregate shocks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from mfgsolve.economies.spaces import Shock
from mfgsolve.equations.aggregates import AggregateFormulas
from mfgsolve.equations.compilation import on_arrays

#: A shock that dies out more slowly than at this share of the discount rate counts as doing so at that rate.
PERMANENT = 1e-3


def neighbours(values: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Return the odds [..., value] on the two values around a level whose mean is that level."""
    return np.stack([np.interp(level, values, unit) for unit in np.eye(len(values))], -1)


def arrival_rates(generator: np.ndarray) -> np.ndarray:
    """Return rates [from, to] that include jumps to the same value, so that every row has the same sum.

    They describe the same chain, and can be interpolated: a regime between two values jumps as a mixture of them does.
    """
    return generator - generator.diagonal().min() * np.eye(len(generator))


class ShockPath(NamedTuple):
    """Exogenous vectors [date, path, entry] at the dates and during the steps between them.

    Of the stocks, only the first date is read. `noise` has their standard normal draws [step, path, stock], if any.
    If the first date comes as a surprise, `before` is the one vector from which all the paths jump to it.
    """

    dates: np.ndarray
    during: np.ndarray
    steps: np.ndarray
    noise: np.ndarray | None = None
    before: np.ndarray | None = None

    def some(self, paths: slice) -> ShockPath:
        """Return some of the paths."""
        return ShockPath(
            self.dates[:, paths],
            self.during[:, paths],
            self.steps,
            None if self.noise is None else self.noise[:, paths],
            self.before,
        )


class ShockProcess:
    """Steps the shocks in exogenous vectors [path, entry] forward. The other entries stay where they are."""

    def __init__(self, primitives: AggregateFormulas) -> None:
        self.count, self._motion = len(primitives.shocks), on_arrays(primitives.shock_motion)
        #: The independent sources of noise: one for each shock and each stock.
        self.noises = len(primitives.moving)
        self.chains = {i: regime.chain() for i, regime in primitives.regimes()}
        diffusions = [shock for shock in primitives.shocks if isinstance(shock, Shock)]
        self.linear = not any(callable(s.reversion) or callable(s.volatility) for s in diffusions)
        self._centre, self._at_centre = primitives.centre, self._measured(primitives.centre[None])
        rates = np.delete(self._at_centre[2][0], list(self.chains)).tolist()
        rates += [rate for _, chain in self.chains.values() for rate in np.sort(-linalg.eigvals(chain).real)[1:]]
        #: The fastest and the slowest rate of mean reversion at rest, and at least the discount rate.
        self.fastest, self.slowest = (max(float(pick(rates, default=0)), primitives.rho) for pick in (max, min))
        #: The rate at which the most persistent shock dies out, or the discount rate if that is lower.
        self.lingering = float(np.clip(min(rates, default=np.inf), PERMANENT * primitives.rho, primitives.rho))

    def _measured(self, exogenous: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        nudges = 1e-6 * np.eye(self.count + 1, exogenous.shape[1], -1)
        drift, volatility = self._motion(exogenous[:, None] + nudges)
        return drift[:, 0], volatility[:, 0], (drift[:, 0] - np.diagonal(drift[:, 1:], axis1=1, axis2=2)) / 1e-6

    def linearised(self, exogenous: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the diffusions' drifts, the derivatives [path, shock, shock] of those, and the volatilities."""
        nudges = 1e-6 * np.eye(self.count, exogenous.shape[1])
        drift, volatility = self._motion(exogenous[:, None] + np.vstack([nudges, -nudges, 0 * exogenous[0]]))
        return (
            drift[:, -1],
            (drift[:, : self.count] - drift[:, self.count : -1]).swapaxes(1, 2) / 2e-6,
            volatility[:, -1],
        )

    def slopes(self, exogenous: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return those derivatives and volatilities at one vector."""
        _, slopes, volatility = self.linearised(exogenous[None])
        return slopes[0], volatility[0]

    def local(self, exogenous: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each diffusion's drift, volatility and local rate of mean reversion."""
        if not self.linear or len(self._centre) > self.noises:
            return self._measured(exogenous)
        _, volatility, rate = self._at_centre
        return rate * (self._centre - exogenous)[:, : self.count], volatility, rate

    def expected_drift(self, exogenous: np.ndarray) -> np.ndarray:
        """Return each shock's expected rate of change."""
        drift = self.local(exogenous)[0]
        for i, (values, chain) in self.chains.items():
            drift[:, i] = neighbours(values, exogenous[:, i]) @ chain @ values
        return drift

    def step(self, exogenous: np.ndarray, dt: float, normal: np.ndarray | None = None) -> np.ndarray:
        """Return the values after dt, given standard normal draws. Without them, regimes stay where they are.

        A regime is drawn from its exact law over the step. A diffusion's drift is linearised locally, which is exact
        for an Ornstein-Uhlenbeck process; others take substeps.
        """
        pieces = 1 if self.linear else int(np.ceil(10 * dt * self.fastest))
        exogenous = exogenous.copy()
        for piece in range(pieces):
            drift, volatility, rate = self.local(exogenous)
            rate = np.where(np.abs(rate) < 1e-9, 1e-9, rate)
            exogenous[:, : self.count] -= drift * np.expm1(-rate * dt / pieces) / rate
            if normal is not None and piece == pieces // 2:
                spread = np.sqrt(-np.expm1(-2 * rate * dt / pieces) / (2 * rate) * pieces)
                exogenous[:, : self.count] += volatility * spread * normal[:, : self.count]
        for i, (values, chain) in self.chains.items() if normal is not None else ():
            below = np.cumsum(neighbours(values, exogenous[:, i]) @ linalg.expm(dt * chain), -1)[:, :-1]
            exogenous[:, i] = values[np.sum(below < special.ndtr(normal[:, i : i + 1]), -1)]  # type: ignore[index]
        return exogenous

    def path(self, start: np.ndarray, steps: np.ndarray, normal: np.ndarray | None = None) -> np.ndarray:
        """Return values [date, path, entry] at the start and after each of the time steps."""
        values = [start]
        for k, dt in enumerate(steps):
            values.append(self.step(values[-1], dt, None if normal is None else normal[k]))
        return np.array(values)

    def decay(self, start: np.ndarray, steps: np.ndarray) -> ShockPath:
        """Return the path without further shocks. A regime follows its mean."""
        halves = np.repeat(steps / 2, 2)
        path, times = self.path(start, halves), np.append(0, np.cumsum(halves))
        for i, (values, chain) in self.chains.items():
            path[..., i] = linalg.expm(times[:, None, None] * chain) @ values @ neighbours(values, start[:, i]).T
        return ShockPath(path[::2], (path[:-1:2] + 4 * path[1::2] + path[2::2]) / 6, steps)

    def normals(self, paths: int, steps: int, seed: int) -> np.ndarray:
        """Return draws [step, path, noise]. Each path has its own stream, so more paths or steps keep the first."""
        streams = np.random.default_rng(seed).spawn(paths)
        return np.stack([rng.standard_normal((steps, self.noises)) for rng in streams], 1)

    def random(self, start: np.ndarray, steps: np.ndarray, seed: int) -> ShockPath:
        """Return random paths. A regime that starts between two values starts at one of them, drawn at random."""
        start = start.copy()
        for i, (values, _) in self.chains.items():
            draws = np.random.default_rng([seed, 1 + i]).random((len(start), 1))
            start[:, i] = values[np.sum(np.cumsum(neighbours(values, start[:, i]), -1)[:, :-1] <= draws, -1)]
        normal = self.normals(len(start), len(steps), seed)
        dates = self.path(start, steps, normal)
        return ShockPath(dates, dates[:-1], steps, normal[..., self.count :])


def growing_steps(first: float, longest: float, horizon: float, growth: float = 1.15) -> np.ndarray:
    """Return time steps that grow from `first` to `longest`, and cover a horizon."""
    steps = [first]
    while sum(steps) < horizon:
        steps.append(min(growth * steps[-1], max(longest, first)))
    return np.array(steps)
