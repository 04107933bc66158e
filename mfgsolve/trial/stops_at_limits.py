"""Stops whose thresholds run into a limit of the other state, as that of a durable good does at a borrowing limit.

The marginal value pastes to the target's, which has the limit's layer too. So agents who are about to buy save for it,
and the limit binds only further from the threshold. Its own layer therefore comes last, on top of the pasting.
"""

from __future__ import annotations

import tensorflow as tf

from mfgsolve.classical.baseline import Baseline
from mfgsolve.equations.records import AgentState
from mfgsolve.trial.boundary import Evaluate, Lattice, Smooth, shares
from mfgsolve.trial.forms import Heads
from mfgsolve.trial.free_boundary import FreeBoundary, Options
from mfgsolve.trial.limits import Limit, Limits


def _with(smooth: Smooth, k: int, unknown: tf.Tensor) -> Smooth:
    return smooth._replace(unknowns=[*smooth.unknowns[:k], unknown, *smooth.unknowns[k + 1 :]])


class StopsAtLimits(FreeBoundary):
    """The stops and the limits that `hold` the controlled state. The latter have levels at x and at each target."""

    hold: Limits

    @property
    def heads(self) -> int:
        return self.hold.heads

    @property
    def _targets(self) -> int:
        return sum(each.point_count for each in self.obstacles)

    @property
    def level_count(self) -> int:
        return super().level_count + self.hold.level_count * (1 + self._targets)

    def layers(self) -> tuple[Limit, ...]:
        return self.hold.layers()

    def _parts(self, first: int) -> list[slice]:
        """Return the stops' share of some levels or points, the limits' at x, and theirs at each target."""
        return shares([first, *[len(self.hold.limits)] * (1 + self._targets)])

    def levels(
        self, baseline: Baseline, evaluate: Evaluate, agent: AgentState, lattice: Lattice, shift: float
    ) -> Heads:
        own = super().levels(baseline, evaluate, agent, lattice, shift)
        places = [(agent.x, lattice), *((x, None) for x in super().points(agent.x, lattice, own))]
        held = (self.hold.levels(baseline, evaluate, agent._replace(x=x), each, shift) for x, each in places)
        return own + [level for levels in held for level in levels]

    def points(self, x: tf.Tensor, lattice: Lattice, levels: Heads) -> list[tf.Tensor]:
        targets = super().points(x, lattice, levels)
        nearest = [point for target in targets for point in self.hold.points(target, None, [])]
        return [*targets, *self.hold.points(x, lattice, []), *nearest]

    def options(
        self, baseline: Baseline, here: Smooth, there: list[Smooth], levels: Heads, lattice: Lattice
    ) -> Options:
        smooth, on_limits, *beside = (there[part] for part in self._parts(self._targets))
        own, floors, *others = (levels[part] for part in self._parts(super().level_count))
        targets = [
            at._replace(unknowns=self.hold.lifted(baseline, at, nearest, level, None))
            for at, nearest, level in zip(smooth, beside, others)
        ]
        found = super().options(baseline, here, targets, own, lattice)
        bounds = [margin for margin, each in zip(found.margins, self.obstacles) if each.pastes]
        unknowns, waits = list(found.unknowns), tf.cast(tf.reduce_min(bounds, 0) > 0, tf.float64)
        for i, limit in enumerate(self.hold.limits):
            k, bounded = limit.unknown, tf.maximum if limit.inward > 0 else tf.minimum
            # The same pasting, between marginal values on the limit.
            start = _with(here, k, limit.spread(on_limits[i].unknowns[k], lattice))
            ends = [
                _with(at, k, bounded(on[i].unknowns[k], level[i])) for at, on, level in zip(targets, beside, others)
            ]
            pasted = super().options(baseline, start, ends, own, lattice).unknowns[k]
            unknowns[k] += waits * self.hold.layer(baseline, i, here, floors[i] - pasted)
        plain = self.hold.lifted(baseline, here._replace(unknowns=found.smooth), on_limits, floors, lattice)
        return found._replace(unknowns=unknowns, smooth=plain)
