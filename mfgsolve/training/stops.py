"""What stops bring to training: their own weights on the rows."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import tensorflow as tf

from mfgsolve.master_equation.evaluation import Residual
from mfgsolve.master_equation.stencil import Batch, Stencil
from mfgsolve.master_equation.temporary_equilibrium import TemporaryEquilibrium
from mfgsolve.master_equation.terms.stops import Stops, centred, idle_direction
from mfgsolve.training.objective import Objective
from mfgsolve.training.options import Training
from mfgsolve.trial.function import TrialFunction
from mfgsolve.trial.linear_guess import LinearGuess
from mfgsolve.trial.resting_stops import smooth_unknowns
from mfgsolve.trial.unknowns import as_levels


class StoppingObjective(Objective):
    """An error in the value counts less far from a threshold, and where it changes no choice."""

    TRACED = Objective.TRACED

    @cached_property
    def _resting(self) -> np.ndarray:
        trial = self.temporary.trial
        assert trial.stops is not None
        return as_levels(smooth_unknowns(trial.baseline, trial.stops.obstacles), trial.signs)

    def _guessed(self, batch: Batch, nodes: np.ndarray) -> np.ndarray:
        trial, levels = self.temporary.trial, self._resting[nodes]
        if isinstance(trial, TrialFunction) and trial.surface is not None:
            levels[..., -1] = np.sum(trial.guessed_value(batch.x) * batch.indicator, -1, keepdims=True)
        return levels

    def misfit(self, stencil: Stencil, terms: Residual, guess: tf.Tensor) -> tf.Tensor:
        return super().misfit(stencil, terms, guess) / Stops.held(stencil).apart

    def emphasis(self, stencil: Stencil) -> float:
        """Values that a condition reads barely answer shocks, so an emphasis would only chase the error at rest."""
        return 1.0

    def _levels(self, stencil: Stencil, terms: Residual) -> tf.Tensor:
        """The value of those who have stopped is given, so only their margin moves in pseudo-time."""
        levels, held = super()._levels(stencil, terms), Stops.held(stencil)
        if self.plain:
            return levels
        stopped = 1 - tf.reduce_sum(held.waiting, -1, keepdims=True)
        return (levels - stopped * self.temporary.trial.relative(terms.unknowns)[0]) / held.slack

    def _penalties(self, stencil: Stencil, terms: Residual, fitting: tf.Tensor) -> list[tf.Tensor]:
        """The value sets thresholds, and no other row sees a wiggle in it that its marginal value lacks."""
        found = super()._penalties(stencil, terms, fitting)
        size = 1.0 if self.plain else self.temporary.trial.relative(terms.smooth)[1]
        unit = (size * Stops.held(stencil).slack)[..., -1:]
        for k, d in enumerate(self.temporary.structure.unknowns[:-1]):
            apart = terms.drift[..., d] * (terms.slopes[d, ..., -1] - terms.unknowns[..., k])
            found.append(tf.where(fitting, 0 * apart, apart)[..., None] / unit)
        return found

    def centred(self, stencil: Stencil, rows: tf.Tensor) -> tf.Tensor:
        return centred(self.temporary.primitives, Stops.held(stencil), rows)

    def ignored(self, stencil: Stencil, kinds: int) -> tf.Tensor | None:
        return idle_direction(self.temporary.primitives, Stops.held(stencil), kinds)


def objective_for(temporary: TemporaryEquilibrium, options: Training, linear: LinearGuess | None = None) -> Objective:
    """Return the objective of an economy."""
    return (StoppingObjective if temporary.trial.stops else Objective)(temporary, options, linear)
