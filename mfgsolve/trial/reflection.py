"""A reflecting edge of a state whose marginal value is learnt. That is zero there."""

from __future__ import annotations

from mfgsolve.classical.baseline import Baseline
from mfgsolve.equations.structure import VALUE
from mfgsolve.equations.tensors import tanh
from mfgsolve.trial.boundary import Boundary, Lattice, Smooth
from mfgsolve.trial.forms import Heads

#: The factor rises from zero within one part in so many of the range.
STEEPNESS = 8


class Reflection(Boundary):
    """The lower (`side` 0) or the upper (1) end of an axis."""

    axis: int
    side: int

    def lifted(self, baseline: Baseline, here: Smooth, there: list[Smooth], levels: Heads, lattice: Lattice) -> Heads:
        grid, d = baseline.grid, self.axis
        distance = (1 - 2 * self.side) * (here.x[..., d : d + 1] - grid.ends[self.side, d]) / grid.spans[d]
        factor = tanh(STEEPNESS * distance)
        return [each * factor if k == d else each for k, each in zip(baseline.structure.unknowns, here.unknowns)]


def reflections(baseline: Baseline) -> list[Reflection]:
    """Return those of an economy."""
    axes = [d for d in baseline.structure.unknowns if d != VALUE]
    return [Reflection(d, side) for d in axes for side in (0, 1) if baseline.grid.reflecting[d][side]]
