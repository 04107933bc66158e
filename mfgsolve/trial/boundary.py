"""The interface through which a boundary condition is built into the unknowns."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import tensorflow as tf

from mfgsolve.classical.baseline import Baseline
from mfgsolve.equations.records import AgentState
from mfgsolve.trial.forms import Heads
from mfgsolve.trial.parts import Part

if TYPE_CHECKING:
    from mfgsolve.trial.limits import Limit

#: The numbers of nodes on each axis, if the points are those of a grid.
Lattice = tuple[int, ...] | None


class Smooth(NamedTuple):
    """The network at the points `x`: the unknowns as they are learnt, and the outputs that are one boundary's own."""

    x: tf.Tensor
    unknowns: Heads
    own: Heads


#: Evaluates the network at several sets of points, in one aggregate state.
Evaluate = Callable[[list[tf.Tensor]], list[Smooth]]


def shares(counts: list[int], start: int = 0) -> list[slice]:
    """Return consecutive slices of these lengths."""
    return list(itertools.starmap(slice, itertools.pairwise(itertools.accumulate(counts, initial=start))))


class Boundary(Part):
    """A treatment of some edges of the state space. Each method's default leaves the function as it is."""

    @property
    def heads(self) -> int:
        """The outputs of the network that it needs for itself."""
        return 0

    @property
    def level_count(self) -> int:
        """The number of its `levels`."""
        return 0

    def layers(self) -> tuple[Limit, ...]:
        """Return the limits beside which the unknowns have no finite slope."""
        return ()

    def levels(
        self, baseline: Baseline, evaluate: Evaluate, agent: AgentState, lattice: Lattice, shift: float
    ) -> Heads:
        """Return what it needs that takes the economy's equations to find. A training step holds that fixed."""
        return []

    def points(self, x: tf.Tensor, lattice: Lattice, levels: Heads) -> list[tf.Tensor]:
        """Return the other points at which it reads the network."""
        return []

    def lifted(self, baseline: Baseline, here: Smooth, there: list[Smooth], levels: Heads, lattice: Lattice) -> Heads:
        """Return the unknowns with the condition built in, given the network `there` at its `points`."""
        return here.unknowns

    def keep_off(self, baseline: Baseline, x: np.ndarray) -> None:
        """Move training points away from where the unknowns are not finite."""
