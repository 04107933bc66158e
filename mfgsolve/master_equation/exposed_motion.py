"""The motion of the aggregate state where shocks move agents, and so the distribution."""

from __future__ import annotations

from functools import cached_property

import tensorflow as tf

from mfgsolve.master_equation.common_risk import CommonRisk
from mfgsolve.master_equation.motion import AggregateMotion
from mfgsolve.master_equation.temporary_equilibrium import TemporaryEquilibrium
from mfgsolve.trial.function import Inputs


class ExposedMotion(AggregateMotion):
    """The code has a loading on each noise, and leaps at each arrival."""

    def _meet(self) -> None:
        self.common = CommonRisk(self.temporary)
        self.instant = self.common(self.state)
        self.state, self.members = self.instant.state, self.instant.dynamics

    @cached_property
    def _noises(self) -> list[Inputs]:
        loadings = self.instant.risk.loadings
        return [each._replace(code=loadings[:, k : k + 1]) for k, each in enumerate(super()._noises)]

    def _paced_drift(self) -> Inputs:
        drift = super()._paced_drift()
        return drift._replace(code=drift.code + self.instant.bend)

    def switched(self, arrival: int, exogenous: tf.Tensor) -> Inputs:
        return self.inputs(self.instant.around.after[arrival])


def motion_of(temporary: TemporaryEquilibrium) -> type[AggregateMotion]:
    """Return the class of an economy's motion."""
    return ExposedMotion if temporary.primitives.risks else AggregateMotion
