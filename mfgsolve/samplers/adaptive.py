"""Samplers that learn from the network as it trains."""

from __future__ import annotations

from typing import Self

import numpy as np

from mfgsolve.approximations.base import Representation
from mfgsolve.equations.records import AggregateState
from mfgsolve.master_equation.stencil import Batch
from mfgsolve.samplers.base import Feedback, Sampler
from mfgsolve.support import validation as check


class Active(Sampler):
    """Moves a share of another sampler's agents to where the residual is largest.

    Parameters
    ----------
    base
        The sampler to start from. The default is `MixedSteadyState`.
    share
        The share of agents that move.
    bins
        Intervals of the first continuous state, which get agents in proportion to their mean squared residual. Without
        a continuous state the bins are the discrete states.
    start
        The progress of training, from 0 to 1, at which it begins.

    Examples
    --------
    >>> sampler = mfg.Active(mfg.Uniform())
    """

    def __init__(self, base: Sampler | None = None, *, share: float = 0.2, bins: int = 16, start: float = 0.1) -> None:
        self.base = base or Sampler()
        self.share, self.bins = check.fraction("share", share), check.count("bins", bins, 2)
        self.start = check.not_negative("start", start)
        self.errors = np.zeros(0)

    def bound(self, representation: Representation) -> Self:
        bound = super().bound(representation)
        bound.base = self.base.bound(representation)
        if representation.baseline.grid.axes:
            draws = bound.base.draw(np.random.default_rng(0), (4, 1000)).x[..., 0]
            bound.edges = np.quantile(draws, np.linspace(0, 1, self.bins + 1))
        return bound

    edges = np.zeros(0)

    def draw(self, rng: np.random.Generator, shape: tuple[int, int], progress: float = 1.0) -> Batch:
        batch = self.base.draw(rng, shape, progress)
        if self.errors.size:
            moved = rng.random(shape) < self.share
            chosen = rng.choice(len(self.errors), moved.sum(), p=self.errors / self.errors.sum())
            if self.edges.size:
                batch.x[moved, 0] = rng.uniform(self.edges[chosen], self.edges[chosen + 1])
            else:
                batch.indicator[moved] = np.eye(len(self.errors))[chosen]
        return batch

    def update(self, feedback: Feedback, rng: np.random.Generator, progress: float) -> None:
        self.base.update(feedback, rng, progress)
        if progress < self.start:
            return
        batch = self.base.draw(rng, feedback.shape, progress)
        bins = self.bins if self.edges.size else batch.indicator.shape[-1]
        place = np.searchsorted(self.edges[1:-1], batch.x[..., 0]) if self.edges.size else batch.indicator.argmax(-1)
        totals = np.bincount(place.ravel(), np.nan_to_num(feedback.residuals(batch)).ravel(), bins)
        self.errors = totals / np.maximum(np.bincount(place.ravel(), minlength=bins), 1) + 1e-300

    def state(self) -> dict[str, np.ndarray]:
        return {"errors": self.errors, **prefixed("base", self.base.state())}

    def restore(self, state: dict[str, np.ndarray]) -> None:
        self.errors = state["errors"]
        self.base.restore(unprefixed("base", state))


class Ergodic(Sampler):
    """Aggregate states from economies that are simulated with the current network.

    It covers only what the shocks visit, so use it in a `Mixture`.

    Parameters
    ----------
    paths, steps
        How many economies run side by side, and the time steps that they take before each epoch.

    Examples
    --------
    >>> sampler = mfg.Ergodic(paths=16)
    """

    def __init__(self, *, paths: int = 64, steps: int = 2) -> None:
        self.paths, self.steps = check.count("paths", paths), check.count("steps", steps)

    def bound(self, representation: Representation) -> Self:
        bound = super().bound(representation)
        bound.exogenous, bound.masses = representation.baseline.draw(np.random.default_rng(0), self.paths)
        return bound

    exogenous = masses = np.zeros(0)

    def aggregates(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        chosen = rng.integers(self.paths, size=count)
        return self.exogenous[chosen], self.representation.draw(self.masses[chosen], rng)

    def update(self, feedback: Feedback, rng: np.random.Generator, progress: float) -> None:
        baseline, simulator = self.representation.baseline, feedback.simulator
        dt, state = 0.3 / baseline.speed, AggregateState(self.exogenous, self.masses)
        with np.errstate(all="ignore"):
            for _ in range(self.steps):
                state = simulator.long_step(state, dt, rng.standard_normal(state.exogenous.shape))
            exogenous, masses = state
            # A half-trained network can drive an economy anywhere. Those that it loses start again.
            lost = ~(
                np.abs(masses - baseline.mass).sum(-1, keepdims=True)
                < 2 * np.abs(baseline.ladders - baseline.mass).sum(-1).max() + 0.1
            )
        fresh = baseline.draw(rng, self.paths)
        self.exogenous, self.masses = np.where(lost, fresh[0], exogenous), np.where(lost, fresh[1], np.abs(masses))
        self.masses /= self.masses.sum(-1, keepdims=True)

    def state(self) -> dict[str, np.ndarray]:
        return {"exogenous": self.exogenous, "masses": self.masses}

    def restore(self, state: dict[str, np.ndarray]) -> None:
        self.exogenous, self.masses = state["exogenous"], state["masses"]


def prefixed(prefix: str, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return arrays under names that start with a prefix."""
    return {f"{prefix}.{name}": value for name, value in arrays.items()}


def unprefixed(prefix: str, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the arrays that `prefixed` named."""
    return {name.removeprefix(f"{prefix}."): value for name, value in arrays.items() if name.startswith(f"{prefix}.")}
