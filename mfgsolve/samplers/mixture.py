"""Mixtures of samplers, and the samplers' names."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from mfgsolve.approximations.base import Representation
from mfgsolve.master_equation.stencil import Batch
from mfgsolve.samplers.adaptive import Active, Ergodic, prefixed, unprefixed
from mfgsolve.samplers.base import Feedback, Sampler
from mfgsolve.samplers.static import MixedSteadyState, Moment, Uniform
from mfgsolve.support import validation as check

Share = float | Sequence[float] | Callable[[float], float]


class Mixture(Sampler):
    """Splits the aggregate states of each batch among samplers.

    Parameters
    ----------
    parts
        Pairs (sampler, share). A share is a number, a list of values that training passes through at an even pace, or a
        function of the progress from 0 to 1. Shares are scaled to sum to one.

    Examples
    --------
    >>> sampler = mfg.Mixture([(mfg.MixedSteadyState(), 3), (mfg.Ergodic(), 1)])
    """

    def __init__(self, parts: Sequence[tuple[Sampler, Share]]) -> None:
        paired = isinstance(parts, Sequence) and all(
            isinstance(p, Sequence) and len(p) == 2 and isinstance(p[0], Sampler) for p in parts
        )
        check.require(paired and parts, "parts", parts, "give a list of pairs (sampler, share)")
        self.samplers, self.schedules = [part[0] for part in parts], [part[1] for part in parts]
        for progress in np.linspace(0, 1, 21):
            self.shares(progress)

    def shares(self, progress: float) -> np.ndarray:
        """Return the share of each sampler."""
        tables = [check.array("share", s(progress) if callable(s) else s).ravel() for s in self.schedules]
        shares = np.array([np.interp(progress, np.linspace(0, 1, len(table)), table) for table in tables])
        check.require(shares.min() >= 0 and shares.sum() > 0, "shares", shares, "give none below zero, and one above")
        return shares / shares.sum()

    def bound(self, representation: Representation) -> Self:
        bound = super().bound(representation)
        bound.samplers = [sampler.bound(representation) for sampler in self.samplers]
        return bound

    def draw(self, rng: np.random.Generator, shape: tuple[int, int], progress: float = 1.0) -> Batch:
        ends = np.floor(np.cumsum(self.shares(progress)) * shape[0] + rng.uniform(1e-9, 1 - 1e-9)).astype(int)
        counts = np.diff(ends, prepend=0)
        batches = [sampler.draw(rng, (n, shape[1]), progress) for sampler, n in zip(self.samplers, counts) if n]
        return Batch(*(np.concatenate(parts) for parts in zip(*batches)))

    def places_agents(self) -> bool:
        return any(each.places_agents() for each in self.samplers)

    def update(self, feedback: Feedback, rng: np.random.Generator, progress: float) -> None:
        for sampler, share in zip(self.samplers, self.shares(progress)):
            if share > 0:
                sampler.update(feedback, rng, progress)

    def state(self) -> dict[str, np.ndarray]:
        return {
            name: value
            for i, each in enumerate(self.samplers)
            for name, value in prefixed(str(i), each.state()).items()
        }

    def restore(self, state: dict[str, np.ndarray]) -> None:
        for i, sampler in enumerate(self.samplers):
            sampler.restore(unprefixed(str(i), state))


class ThenSimulated(Mixture):
    """Another sampler, half of whose aggregate states give way to simulated ones after the first round of training.

    Where agents pile up, a shock moves the pile as no mixture of stationary distributions does. A network can then meet
    its equation at every draw and still be wrong along a path.
    """

    def __init__(self, first: Sampler) -> None:
        super().__init__([(first, 1), (Ergodic(), lambda progress: float(progress >= 1))])

    def draw(self, rng: np.random.Generator, shape: tuple[int, int], progress: float = 1.0) -> Batch:
        return self.samplers[0].draw(rng, shape, progress) if progress < 1 else super().draw(rng, shape, progress)

    def restore(self, state: dict[str, np.ndarray]) -> None:
        # Released checkpoints have no paths.
        if state:
            super().restore(state)


SAMPLERS: dict[str, Callable[[], Sampler]] = {
    "mixed": MixedSteadyState,
    "mixed_steady_state": MixedSteadyState,
    "uniform": Uniform,
    "active": Active,
    "moment": Moment,
    "ergodic": lambda: Mixture([(MixedSteadyState(), (1, 0.5)), (Ergodic(), (0, 0.5))]),
}
