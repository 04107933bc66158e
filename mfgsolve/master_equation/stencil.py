"""Training points, and the side of the master equation that a training step computes once and holds fixed."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from mfgsolve.approximations.base import Representation
from mfgsolve.equations.records import AgentState
from mfgsolve.master_equation.derivatives import Curves


class Batch(NamedTuple):
    """Training points: aggregate states, and for each of them some agents [aggregate state, point, entry]."""

    exogenous: np.ndarray
    population: np.ndarray
    x: np.ndarray
    indicator: np.ndarray


def at_rest_first(batch: Batch, representation: Representation) -> Batch:
    """Return a batch whose first aggregate state has been changed to the stationary one."""
    baseline = representation.baseline
    batch.exogenous[0], batch.population[:1] = baseline.centre, representation.represent(baseline.mass[None])
    return batch


class Pace(NamedTuple):
    """How far a stencil follows the true drift of the distribution.

    `share` scales the drift of the code and the stocks. `steadied` is the share of the code's drift in the batch's
    first aggregate state that is taken off all of them. With stops, it is how much wild states are discounted instead.
    """

    share: tf.Tensor | float = 1.0
    steadied: tf.Tensor | float = 0.0


TRUE_PACE = Pace()


class Stencil(NamedTuple):
    """A batch with its prices, the curves along which its inputs move, and what each term holds fixed, by its name.

    The curves run along each continuous state, then along each *probe* (a shock, a stock or "mass" whose slope a
    penalty needs), then along each source of aggregate noise. The first of the last kind also carries the aggregate
    drift.
    """

    agent: AgentState
    curves: Curves
    held: dict[str, Any]

    def with_levels(self, levels: tf.Tensor) -> Stencil:
        """Return it with other levels of the boundaries."""
        return self._replace(curves=self.curves._replace(base=self.curves.base._replace(levels=levels)))
