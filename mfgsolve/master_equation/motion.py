"""How all that the unknowns depend on moves, at a batch of aggregate states whose markets have cleared.

A curve is t -> inputs + t first + t^2 second. With a volatility as `first` and a drift as `second`, half the second
derivative along it is that noise's term in Itô's lemma, and the drift's. What follows from prices, such as a limit's
level, is moved along by differences.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import tensorflow as tf

from mfgsolve.equations.records import AggregateState
from mfgsolve.equations.transcripts import undifferentiated
from mfgsolve.master_equation.conditions import Markets, build_markets
from mfgsolve.master_equation.derivatives import STEP, Curves
from mfgsolve.master_equation.stencil import TRUE_PACE, Batch, Pace
from mfgsolve.master_equation.temporary_equilibrium import Cleared, Policy, TemporaryEquilibrium
from mfgsolve.trial.function import Inputs

#: Noise that crosses a kink is followed for this share of the time in which a typical agent forgets its state.
CROSSING = 0.25
#: The steps to each side at which a difference reads, across a kink.
SIDES = (1, -1, 2, -2)


class AggregateMotion:
    """What the terms of the master equation prepare themselves from.

    The noise of finitely many agents has most of the curves and little effect, so it may be `explicit`: evaluated
    once, and left out of the `curves`.
    """

    def __init__(
        self,
        temporary: TemporaryEquilibrium,
        batch: Batch,
        probes: Sequence[str] = (),
        policy: Policy | None = None,
        pace: Pace = TRUE_PACE,
        explicit: bool = False,
    ) -> None:
        self.temporary, self.batch, self.probes, self.policy, self.pace = temporary, batch, probes, policy, pace
        self.trial, self.primitives = temporary.trial, temporary.primitives
        self.state = self.cleared(batch.exogenous)
        with undifferentiated():
            self._meet()
        #: The motion of the code, and the drift and the volatility of the exogenous vector.
        self.code, self.drift, self.volatility = temporary.motion(self.state, self.members)
        self.agent = self.state.agents(batch.x, batch.indicator)
        #: The place of the curve that carries the drift, and how many curves at the end are explicit.
        self.drifting = batch.x.shape[-1] + len(probes)
        self.explicit = self.code.noise.shape[1] if explicit else 0

    def _meet(self) -> None:
        """Find what the members do."""
        self.members = self.temporary.members(self.state, self._deciding, self.policy)

    def seen_by(self, temporary: TemporaryEquilibrium) -> AggregateMotion:
        """Go on with other unknowns, which need not have the same inputs. The members move as they did."""
        self.temporary, self.trial = temporary, temporary.trial
        return self

    @cached_property
    def base(self) -> Inputs:
        """The inputs at the batch."""
        return self.inputs(self.state)

    @cached_property
    def still(self) -> Inputs:
        """A move of none of them."""
        own_code = self.state.code[..., : self.temporary.representation.size]
        return Inputs(*map(tf.zeros_like, self.base._replace(code=own_code)))

    @cached_property
    def _deciding(self) -> tf.Tensor:
        return tf.concat([self.batch.x[:, :1], self.batch.indicator[:, :1]], -1)

    def cleared(self, exogenous: tf.Tensor) -> Cleared:
        """Return the batch's distributions at some exogenous vectors, with their prices."""
        return self.temporary.clear_markets(
            AggregateState(exogenous, self.batch.population), self._deciding, self.policy
        )

    def switched(self, arrival: int, exogenous: tf.Tensor) -> Inputs:
        """Return the inputs after one of the regimes' arrivals, which leads to some exogenous vectors."""
        return self.inputs(self.cleared(exogenous))

    def inputs(self, state: Cleared) -> Inputs:
        """Return the inputs of the batch's agents in such states."""
        levels = self.trial.levels(state.agents(self.batch.x, self.batch.indicator), state.code)
        return Inputs(self.batch.x, state.exogenous, state.code, levels)

    @cached_property
    def markets(self) -> Markets | None:
        """What the conditions hold fixed, if any variable moves."""
        return build_markets(self.temporary, self.state) if self.temporary.variables.count else None

    def stacked(self, items: list[Inputs]) -> Inputs:
        """Stack inputs along a new first axis."""
        if not items:
            return Inputs(*(part[None][:0] for part in self.base))
        zeros = [sum(map(tf.zeros_like, parts)) for parts in zip(*items)]
        return Inputs(*(tf.stack([part + zero for part in parts]) for parts, zero in zip(zip(*items), zeros)))

    @property
    def _follows_prices(self) -> bool:
        return self.trial.has_levels or self.base.code.shape[-1] > self.temporary.representation.size

    def moved(self, moves: list[Inputs]) -> list[Inputs]:
        """Return the inputs after each move. Among finitely many agents, moments that read the control are held."""
        temporary, state, base = self.temporary, self.state, self.base
        if not moves or not self._follows_prices:
            return [
                Inputs(base.x + move.x, base.exogenous + move.exogenous, base.code + move.code, base.levels)
                for move in moves
            ]

        def tiled(tensor: tf.Tensor) -> tf.Tensor:
            return tf.tile(tensor, [len(moves), 1, 1])

        change = Inputs(*(tf.concat(parts, 0) for parts in zip(*moves)))
        population = temporary.representation.shifted(tiled(state.population), change.code)
        moved = AggregateState(tiled(state.exogenous) + change.exogenous, population)
        if temporary.representation.others:
            after = temporary.priced(moved, {i: tiled(state.moments[i].value) for i in temporary.structure.endogenous})
        else:
            after = temporary.clear_markets(moved, None, self.policy)
        x = tiled(base.x) + change.x
        parts = (x, after.exogenous, after.code, self.trial.levels(after.agents(x, x[..., :0]), after.code))
        return [Inputs(*each) for each in zip(*(tf.split(part, len(moves)) for part in parts))]

    def _displaced(self, moves: list[Inputs]) -> list[Inputs]:
        """Return the inputs after moves of the agents alone. Prices stay, and so does any search for a best target."""
        if not moves:
            return []
        x = tf.concat([self.base.x + move.x for move in moves], 1)
        levels = self.trial.levels(self.state.agents(x, x[..., :0]), self.state.code) + 0 * x[..., :1]
        places, levels = (tf.split(each, len(moves), 1) for each in (x, levels))
        return [self.base._replace(x=place, levels=level) for place, level in zip(places, levels)]

    @cached_property
    def _noises(self) -> list[Inputs]:
        """The move of one unit of the Brownian motion of each shock and stock."""
        units = np.eye(self.base.exogenous.shape[-1])
        noisy = [i for i in range(len(self.primitives.moving)) if i not in self.temporary.regimes]
        return [self.still._replace(exogenous=self.volatility * units[i]) for i in noisy]

    def _probe(self, name: str) -> Inputs:
        if name == "mass":
            return self.still._replace(code=self.batch.indicator)
        unit = np.eye(self.base.exogenous.shape[-1])[self.primitives.moving.index(name)]
        return self.still._replace(exogenous=self.still.exogenous + unit)

    def _paced_drift(self) -> Inputs:
        """Return the drift of the aggregate state, as far as the pace follows it."""
        pace, code = self.pace, self.code.drift
        if not self.primitives.stops:
            code -= pace.steadied * code[:1]
        stocks = 1.0 * (np.arange(self.drift.shape[-1]) >= len(self.primitives.shocks))
        return self.still._replace(exogenous=self.drift * (1 + stocks * (pace.share - 1)), code=pace.share * code)

    @cached_property
    def all_curves(self) -> Curves:
        """The curves of a `Stencil`, and after them those that are explicit."""
        still, noise = self.still, self.code.noise
        # 1. The directions: the agent's states, the probes, the shocks, and the noise of finitely many agents.
        firsts = [still._replace(x=still.x + unit) for unit in np.eye(still.x.shape[-1])]
        firsts += map(self._probe, self.probes)
        firsts += self._noises or [still]
        firsts += [still._replace(code=noise[:, i : i + 1]) for i in range(noise.shape[1])]
        seconds = [self._paced_drift() if s == self.drifting else still for s in range(len(firsts))]
        # 2. What follows from prices moves along.
        if self._follows_prices:
            firsts, seconds = self._with_prices(firsts, seconds)
        # 3. Noise that crosses a kink in prices gives the limits' levels a drift.
        if self.temporary.variables.kinked and self.trial.limits and self._noises:
            drift = seconds[self.drifting]
            seconds[self.drifting] = drift._replace(levels=drift.levels + self._kinks_crossed())
        return Curves(self.base, self.stacked(firsts), self.stacked(seconds))

    @property
    def curves(self) -> Curves:
        """The curves of a `Stencil`."""
        return self.all_curves.part(slice(-self.explicit)) if self.explicit else self.all_curves

    def _steps(self, count: int) -> list[tf.Tensor | float]:
        """Return the step of a difference along each curve. It never reaches a limit."""
        x = self.base.x
        steps = [1e-3 * self.temporary.baseline.grid.spans[d] for d in range(x.shape[-1])]
        for limit in self.trial.limits:
            steps[limit.axis] = tf.minimum(
                steps[limit.axis], 2e-2 * tf.abs(x[..., limit.axis, None] - limit.edge) + 1e-9
            )
        return steps + [STEP] * (count - len(steps))

    def _with_prices(self, firsts: list[Inputs], seconds: list[Inputs]) -> tuple[list[Inputs], list[Inputs]]:
        """Complete directions with the motion of the limits' levels and of the rest of the code."""
        base, size, axes = self.base, self.temporary.representation.size, self.base.x.shape[-1]
        steps = self._steps(len(firsts))
        sides = SIDES if self.temporary.variables.kinked else SIDES[:2]
        # With one state, only the payoff of a stop moves with it.
        own = range(int(axes == 1 and not self.trial.stops), axes)
        along_states = [firsts[s]._replace(x=k * steps[s] * firsts[s].x) for s in own for k in sides]
        along_aggregates = [
            Inputs(*(k * STEP * (a + k * STEP * b) for a, b in zip(first, second)))
            for first, second in zip(firsts[axes:], seconds[axes:])
            for k in sides
        ]
        moved = iter(self._displaced(along_states) + self.moved(along_aggregates))
        found = []
        for s, step in enumerate(steps):
            levels, rest = [tf.zeros_like(base.levels)] * 2, [tf.zeros_like(base.code[..., size:])] * 2
            around = [next(moved) for _ in sides] if s >= own.start else []
            if around:
                levels = _derivatives([each.levels - base.levels for each in around], step)
            if s >= axes:
                rest = _derivatives([(each.code - base.code)[..., size:] for each in around], step)
            found.append(list(map(_completed, (firsts[s], seconds[s]), levels, rest)))
        return [first for first, _ in found], [second for _, second in found]

    def _kinks_crossed(self) -> tf.Tensor:
        """Return the drift that noise gives the limits' levels by carrying prices back and forth across a kink.

        A constrained agent's marginal value has the kinks of prices, where its second derivative is a spike. That is
        spread over the distance that the noise covers in a short time.
        """
        span = CROSSING / self.temporary.baseline.speed
        moves = [Inputs(*(side * span**0.5 * part for part in noise)) for noise in self._noises for side in SIDES]
        changes = [each.levels - self.base.levels for each in self.moved(moves)]
        groups = [changes[i : i + len(SIDES)] for i in range(0, len(changes), len(SIDES))]
        return tf.add_n([group[0] + group[1] - _smooth_bend(group) for group in groups]) / (2 * span)


def _completed(direction: Inputs, levels: tf.Tensor, rest: tf.Tensor) -> Inputs:
    code = tf.concat([direction.code, rest + 0 * direction.code[..., :1]], -1)
    return direction._replace(code=code, levels=levels)


def _derivatives(changes: list[tf.Tensor], step: tf.Tensor | float) -> list[tf.Tensor]:
    """Return the coefficients of t and of its square, from the changes at the `SIDES`."""
    return [(changes[0] - changes[1]) / (2 * step), _smooth_bend(changes) / (2 * step**2)]


def _smooth_bend(changes: list[tf.Tensor]) -> tf.Tensor:
    """Return a second difference from the changes one step ahead and behind, and perhaps two.

    Across a kink it is a spike, so the smallest of three neighbouring ones stands.
    """
    bend = changes[0] + changes[1]
    for far, near in zip(changes[2:], changes):
        bend = tf.where(tf.abs(far - 2 * near) < tf.abs(bend), far - 2 * near, bend)
    return bend
