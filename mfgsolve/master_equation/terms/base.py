"""The interface of a term."""

from __future__ import annotations

from typing import Any

import tensorflow as tf

from mfgsolve.master_equation.evaluation import Evaluation, Residual
from mfgsolve.master_equation.motion import AggregateMotion
from mfgsolve.master_equation.stencil import Stencil
from mfgsolve.master_equation.temporary_equilibrium import TemporaryEquilibrium


class Term:
    """A term of the master equation. It has no state, and each method's default leaves the equation as it is."""

    #: Whether it comes from the motion of the aggregate state, and so counts as risk at rest.
    aggregate = False

    @classmethod
    def name(cls) -> str:
        """Return its key in a stencil."""
        return cls.__name__

    @classmethod
    def held(cls, stencil: Stencil) -> Any:
        """Return what it has prepared for a stencil, or None."""
        return stencil.held.get(cls.name())

    def prepare(self, motion: AggregateMotion) -> Any:
        """Return the tensors that a training step holds fixed for it, or None if the economy has no such term."""
        return ()

    def follow(self, temporary: TemporaryEquilibrium, stencil: Stencil) -> Stencil:
        """Return the stencil with any parts that must move with the weights within a step."""
        return stencil

    def flow(self, at: Evaluation) -> tf.Tensor | float:
        """Return what it adds to the equation of each unknown, [aggregate state, point, unknown]."""
        return 0.0

    def bound(self, at: Evaluation, found: Residual) -> Residual:
        """Return the residual with any bound that it puts on the value."""
        return found
