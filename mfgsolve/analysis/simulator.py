"""Moves distributions forward under a network's policy."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import tensorflow as tf

from mfgsolve.analysis.shocks import ShockProcess
from mfgsolve.classical.anderson import fixed_point
from mfgsolve.classical.generator import Dynamics, Generator
from mfgsolve.classical.kernels import compiled
from mfgsolve.equations.primitives import Site
from mfgsolve.training.market import Market

#: Aggregate states evaluated at once, and the least number in all for which compiling with XLA pays.
CHUNK, MANY = 64, 8000


class Simulator:
    """Simulates on the baseline's grid. Exogenous vectors are [path, entry] and masses [path, node]."""

    def __init__(self, market: Market) -> None:
        self.market, self.baseline, self.representation = market, market.baseline, market.representation
        self.grid, self.shocks = market.baseline.grid, ShockProcess(market.primitives)
        self._plain, self._fused = compiled(self._graph), tf.function(self._graph, jit_compile=True, autograph=False)

    def _graph(self, exogenous: tf.Tensor, population: tf.Tensor) -> tuple[Any, ...]:
        prices = self.market.settle(exogenous, population)[0]
        site = Site(tf.constant(self.grid.x[None]), tf.constant(self.grid.indicator[None]), exogenous, prices)
        return prices[:, 0], *self.market.dynamics(site, self.representation.code(population), on_grid=True)

    def _evaluate(self, exogenous: np.ndarray, population: np.ndarray, fused: bool) -> list[np.ndarray]:
        parts = []
        for start in range(0, len(exogenous), CHUNK):
            rows = np.arange(start, start + CHUNK if fused else min(start + CHUNK, len(exogenous))) % len(exogenous)
            parts.append((self._fused if fused else self._plain)(exogenous[rows, None], population[rows]))
        return [np.concatenate(column)[: len(exogenous)] for column in zip(*parts)]

    def dynamics(self, exogenous: np.ndarray, masses: np.ndarray, fused: bool = False) -> tuple[np.ndarray, Dynamics]:
        """Return prices, and what agents do. With finitely many agents both are means over drawn populations."""
        populations = self.representation.simulated(masses)
        draws = populations.shape[1]
        results = self._evaluate(np.repeat(exogenous, draws, 0), populations.reshape(-1, *populations.shape[2:]), fused)
        prices, *dynamics = (
            part if draws == 1 else part.reshape(len(masses), draws, *part.shape[1:]).mean(1) for part in results
        )
        return prices, Dynamics(*dynamics)

    def generator(self, exogenous: np.ndarray, masses: np.ndarray, fused: bool = False) -> Generator:
        """Return the second-order generator at aggregate states."""
        return Generator(self.grid, self.dynamics(exogenous, masses, fused)[1], masses)

    def results(self, exogenous: np.ndarray, masses: np.ndarray, fused: bool = False) -> dict[str, np.ndarray]:
        """Return aggregates and prices by name."""
        prices, dynamics = self.dynamics(exogenous, masses, fused=fused)
        return self.baseline.kernels.results(
            self.baseline.kernels.site(self.grid, exogenous, prices), masses, dynamics.control
        )

    def rest(self, exogenous: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the masses that stay as they are while the shocks are held, and how far from that they are."""
        baseline = self.baseline
        position = np.clip(2 * (exogenous - baseline.primitives.centre) / (baseline.high - baseline.low), -1, 1)
        position[: self.shocks.count] = 0
        start, dt = baseline.between(position[None]), (3 if self.grid.axes else 0.2) / baseline.speed

        def update(masses: np.ndarray) -> np.ndarray:
            masses = np.abs(masses) / np.abs(masses).sum()
            return self.generator(exogenous[None], masses).step(masses, dt, implicit=True)

        with np.errstate(all="ignore"):
            masses, gap = fixed_point(update, start, tolerance=2e-10, steps=400)
        return np.abs(masses[0]) / np.abs(masses).sum(), gap

    def longest_step(self, exogenous: np.ndarray, mass: np.ndarray) -> float:
        """Return the longest time step over which agents' behaviour can be held fixed.

        It comes from how fast the drift of the distribution answers a change in the distribution.
        """
        direction = self.baseline.ladders[0, -1] - self.baseline.ladders[0, 0]
        if self.grid.axes or not np.abs(direction).max() > 1e-9:
            return 0.4 / self.baseline.speed / (1 if self.grid.axes else 10)
        masses = mass + np.array([[0], [1e-3]]) * direction
        drifts = self.generator(np.tile(exogenous, (2, 1)), masses).forward(masses)
        return 0.2 / max(
            float(np.abs(drifts[1] - drifts[0]).sum() / np.abs(masses[1] - masses[0]).sum()), self.baseline.speed
        )

    def centred_step(self, exogenous: np.ndarray, mass: np.ndarray) -> float:
        """Return the step beyond which positivity makes the scheme first order for most agents."""
        return 1.5 / float(self.generator(exogenous[None], mass[None]).outflow[0] @ mass)

    def run(
        self, masses: np.ndarray, exogenous: np.ndarray, steps: np.ndarray, longest: float, fused: bool = False
    ) -> Iterator[np.ndarray]:
        """Yield the masses at the start and after each step. `exogenous` [step, path, entry] holds during the steps.

        Policies are read in the middle of each step, at an extrapolated distribution, so the error is second order.
        """
        yield masses
        velocity = None
        for values, length in zip(exogenous, steps):
            pieces = int(np.ceil(length / longest - 1e-9))
            dt = length / pieces
            for _ in range(pieces):
                if velocity is None:
                    velocity = (self.generator(values, masses, fused=fused).step(masses, dt / 2) - masses) / (dt / 2)
                middle = np.maximum(masses + dt / 2 * velocity, 0.25 * masses)
                dynamics = self.dynamics(values, middle / middle.sum(-1, keepdims=True), fused=fused)[1]
                after = Generator(self.grid, dynamics, masses).step(masses, dt)
                velocity, masses = (after - masses) / dt, after
            yield masses

    def record(
        self, start: np.ndarray, dates: np.ndarray, during: np.ndarray, steps: np.ndarray, longest: float, keep: bool
    ) -> tuple[dict[str, np.ndarray], np.ndarray | None]:
        """Return results [date, path, entry] along paths of exogenous values, and the masses if they are kept."""
        fused = dates.shape[1] >= CHUNK and dates[..., 0].size > MANY

        def group(first: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
            ours, parts, kept, pending = dates[:, first : first + CHUNK], [], [], []
            width = ours.shape[1]
            history = self.run(np.tile(start, (width, 1)), during[:, first : first + CHUNK], steps, longest, fused)
            with np.errstate(all="ignore"):
                for k, masses in enumerate(history):
                    pending.append(masses)
                    if keep:
                        kept.append(masses)
                    if len(pending) * width >= CHUNK // 2 or k == len(steps):
                        exogenous = ours[k + 1 - len(pending) : k + 1].reshape(-1, ours.shape[-1])
                        parts.append(self.results(exogenous, np.concatenate(pending), fused))
                        pending.clear()
            joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
            return {name: value.reshape(len(ours), width, -1) for name, value in joined.items()}, np.array(kept)

        # A few paths at a time keep the arrays in the cache, and the memory flat. The first group compiles. After
        # that, one thread's NumPy runs beside the other's TensorFlow, in waves so that Ctrl-C is heard.
        groups, rest = [group(0)], range(CHUNK, dates.shape[1], CHUNK)
        with ThreadPoolExecutor(2) as pool:
            for wave in range(0, len(rest), 2):
                groups += pool.map(group, rest[wave : wave + 2])
        results = {name: np.concatenate([each[0][name] for each in groups], 1) for name in groups[0][0]}
        return results, np.concatenate([each[1] for each in groups], 1) if keep else None
