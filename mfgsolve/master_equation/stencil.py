"""The aggregate side of the master equation, which a training step computes once and holds fixed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from mfgsolve.approximations.base import Representation
from mfgsolve.equations.records import AgentState, AggregateState
from mfgsolve.equations.tensors import neighbours, times
from mfgsolve.grids.generator import Dynamics
from mfgsolve.master_equation.conditions import Markets, build_markets, level_slopes, prices_at
from mfgsolve.master_equation.derivatives import STEP, Curves, by_tape
from mfgsolve.master_equation.stop_terms import Standing, haste, standing_of, wildness
from mfgsolve.master_equation.temporary_equilibrium import Cleared, Policy, TemporaryEquilibrium
from mfgsolve.trial.function import Inputs

#: Noise that crosses a kink is followed for this share of the time in which a typical agent forgets its state.
CROSSING = 0.25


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


class Coupling(NamedTuple):
    """With two controlled states: the other unknown's smooth function on each limit, and the level's slope in it."""

    beside: tf.Tensor
    slope: tf.Tensor


class Stencil(NamedTuple):
    """A batch with its prices, and the curves and jumps along which its inputs move.

    The curves run along each continuous state, then along each *probe* (a shock, a stock or "mass" whose slope a
    penalty needs), then along each source of aggregate noise. The first of the last kind also carries the aggregate
    drift. The agent jumps to `landings`. The aggregate state jumps to `switches`, at the rates [aggregate state, jump,
    1]. `luck` is the term of the other agents' noise, if it is held fixed in place of its curves. Agents
    who may stop have a `standing`. With stops, `steering` has the derivatives of the curves' motion of the code in the
    variables that move, on a last axis.
    """

    agent: AgentState
    curves: Curves
    landings: Inputs
    switch_rates: tf.Tensor
    switches: Inputs
    markets: Markets | None
    level_slopes: tf.Tensor | None
    coupling: Coupling | None
    luck: tf.Tensor | None
    standing: Standing | None
    steering: tf.Tensor | None

    @property
    def slack(self) -> tf.Tensor | float:
        """The factor by which each agent's errors count less."""
        return 1.0 if self.standing is None else self.standing.slack

    @property
    def apart(self) -> tf.Tensor | float:
        """The part of that factor which is the agent's own."""
        return 1.0 if self.standing is None else self.standing.apart


def build_stencil(
    temporary: TemporaryEquilibrium,
    batch: Batch,
    probes: Sequence[str] = (),
    policy: Policy | None = None,
    *,
    pace: Pace = TRUE_PACE,
    hold_luck: bool = False,
) -> Stencil:
    """Clear markets and lay out the motion of all that the unknowns depend on.

    The noise of finitely many agents has most of the curves, and little effect. `hold_luck` evaluates its term here,
    once, so that a step in pseudo-time takes it explicitly.
    """
    state = temporary.settle(AggregateState(batch.exogenous, batch.population), _deciding(batch), policy)
    members = temporary.members(state, _deciding(batch), policy)
    return stencil_at(temporary, batch, state, members, probes, policy, pace=pace, hold_luck=hold_luck)


def _deciding(batch: Batch) -> tf.Tensor:
    return tf.concat([batch.x[:, :1], batch.indicator[:, :1]], -1)


def stencil_at(
    temporary: TemporaryEquilibrium,
    batch: Batch,
    state: Cleared,
    members: Dynamics,
    probes: Sequence[str] = (),
    policy: Policy | None = None,
    *,
    pace: Pace = TRUE_PACE,
    hold_luck: bool = False,
) -> Stencil:
    """Return the same, given the batch's prices and what the members of its populations do."""
    primitives, size = temporary.primitives, temporary.representation.size
    exogenous, population, x, indicator = batch
    motion, drift, volatility = temporary.motion(state, members)
    agent = state.agents(x, indicator)
    base = Inputs(x, exogenous, state.code, temporary.trial.levels(agent, state.code))
    still = Inputs(*map(tf.zeros_like, base._replace(code=state.code[..., :size])))

    units = np.eye(exogenous.shape[-1])
    firsts = [still._replace(x=still.x + unit) for unit in np.eye(x.shape[-1])]
    for probe in probes:
        along = (
            {"code": indicator}
            if probe == "mass"
            else {"exogenous": still.exogenous + units[primitives.moving.index(probe)]}
        )
        firsts.append(still._replace(**along))
    stocks = 1.0 * (np.arange(len(units)) >= len(primitives.shocks))
    flow = pace.share * (motion.drift if primitives.stops else motion.drift - pace.steadied * motion.drift[:1])
    seconds = [still] * len(firsts) + [still._replace(exogenous=drift * (1 + stocks * (pace.share - 1)), code=flow)]
    noisy = [i for i in range(len(primitives.moving)) if i not in temporary.regimes]
    noises, drifting = [still._replace(exogenous=volatility * units[i]) for i in noisy], len(firsts)
    firsts += noises or [still]
    firsts += [still._replace(code=motion.noise[:, i : i + 1]) for i in range(motion.noise.shape[1])]
    seconds += [still] * (len(firsts) - len(seconds))
    curves, luck = _curves(temporary, state, base, firsts, seconds, policy), None
    if temporary.variables.kinked and temporary.trial.limits and noises:
        crossed = np.eye(len(firsts))[drifting, :, None, None, None] * _kinks_crossed(
            temporary, state, base, noises, policy
        )
        curves = curves._replace(second=curves.second._replace(levels=curves.second.levels + crossed))
    if hold_luck and (sources := motion.noise.shape[1]):
        bends = by_tape(temporary.trial, curves.part(slice(-sources, None)), indicator).second
        curves, luck = curves.part(slice(-sources)), 0.5 * tf.reduce_sum(bends, 0)

    targets = tf.unstack(primitives.events(agent, indicator).jump_targets, axis=-2) if temporary.structure.jumps else []
    ends = temporary.baseline.grid.ends
    moves = [still._replace(x=tf.clip_by_value(target, ends[0], ends[1]) - x) for target in targets]
    moves += [still._replace(code=motion.jumps[:, i : i + 1]) for i in range(motion.jumps.shape[1])]
    arrivals, rates = _moved(temporary, state, base, moves, policy), [motion.jump_rates]
    for i, (values, table) in temporary.regimes.items():
        rates.append(tf.transpose(times(neighbours(values, exogenous[..., i : i + 1]), table), [0, 2, 1]))
        for value in tf.unstack(values):
            after = temporary.settle(
                AggregateState(exogenous * (1 - units[i]) + value * units[i], population), _deciding(batch), policy
            )
            arrivals.append(
                Inputs(x, after.exogenous, after.code, temporary.trial.levels(after.agents(x, indicator), after.code))
            )
    landings, switches = _stack(arrivals[: len(targets)], base), _stack(arrivals[len(targets) :], base)
    trial, markets, slopes, coupling, steering = temporary.trial, None, None, None, None
    if temporary.variables.count:
        markets = build_markets(temporary, state)
        slopes = level_slopes(temporary, markets, agent, state.code, base.levels)
        if trial.stops:
            steering = pace.share * (1 - pace.steadied) * _steering(temporary, state, markets, motion.drift, policy)
            steering = tf.pad(steering, [[0, 0], [0, 0], [0, base.code.shape[-1] - size], [0, 0]])
            steering *= np.eye(len(firsts))[drifting, :, None, None, None, None]
    if (beside := trial.beside(base)) is not None:
        coupling = Coupling(beside, (trial.levels(agent, state.code, shift=1e-4) - base.levels) / 1e-4)
    standing = None
    if trial.stops:
        hastes = 1.0
        if size:
            hastes = haste(temporary.baseline, population, members.control)
            hastes *= 1 + pace.steadied * wildness(temporary.baseline, state.code[..., :size], motion.drift)
        standing = standing_of(trial, curves, indicator, hastes)
    motions = (curves, landings, tf.concat(rates, 1), switches)
    return Stencil(agent, *motions, markets, slopes, coupling, luck, standing, steering)


def _steering(
    temporary: TemporaryEquilibrium, state: Cleared, markets: Markets, drift: tf.Tensor, policy: Policy | None
) -> tf.Tensor:
    """Return the derivatives of the code's drift in the variables that move.

    Entry reaches the value that sets it only through the distribution. A step that held that drift would overshoot.
    """
    slopes = []
    for j in range(temporary.variables.count):
        nudge = 1e-4 * temporary.variables.spreads[j]
        solved = markets.solved + nudge * np.eye(markets.solved.shape[-1])[j]
        moved = state._replace(prices=prices_at(temporary, markets, state.exogenous, solved))
        after = temporary.representation.motion(state.population, temporary.members(moved, None, policy)).drift
        slopes.append((after - drift) / nudge)
    return tf.stack(slopes, -1)


def _moved(
    temporary: TemporaryEquilibrium, state: Cleared, base: Inputs, moves: list[Inputs], policy: Policy | None
) -> list[Inputs]:
    """Return the inputs after each move. Among finitely many agents, moments that read the control are held."""
    representation, trial = temporary.representation, temporary.trial
    if not moves or not (trial.has_levels or base.code.shape[-1] > representation.size):
        return [
            Inputs(base.x + move.x, base.exogenous + move.exogenous, base.code + move.code, base.levels)
            for move in moves
        ]

    def tiled(tensor: tf.Tensor) -> tf.Tensor:
        return tf.tile(tensor, [len(moves), 1, 1])

    change = Inputs(*(tf.concat(parts, 0) for parts in zip(*moves)))
    population = representation.shifted(tiled(state.population), change.code)
    moved = AggregateState(tiled(state.exogenous) + change.exogenous, population)
    held = {i: tiled(state.moments[i].value) for i in temporary.structure.endogenous}
    after = temporary.priced(moved, held) if representation.others else temporary.settle(moved, None, policy)
    x = tiled(base.x) + change.x
    parts = (x, after.exogenous, after.code, trial.levels(after.agents(x, x[..., :0]), after.code))
    return [Inputs(*each) for each in zip(*(tf.split(part, len(moves)) for part in parts))]


def _displaced(temporary: TemporaryEquilibrium, state: Cleared, base: Inputs, moves: list[Inputs]) -> list[Inputs]:
    """Return the inputs after moves of the agents alone. Prices stay, and so does any search for a best target."""
    if not moves:
        return []
    x = tf.concat([base.x + move.x for move in moves], 1)
    levels = temporary.trial.levels(state.agents(x, x[..., :0]), state.code) + 0 * x[..., :1]
    return [
        base._replace(x=place, levels=level)
        for place, level in zip(*(tf.split(each, len(moves), 1) for each in (x, levels)))
    ]


def _curves(
    temporary: TemporaryEquilibrium,
    state: Cleared,
    base: Inputs,
    firsts: list[Inputs],
    seconds: list[Inputs],
    policy: Policy | None,
) -> Curves:
    """Complete curves with the motion of what follows from prices: the limits' levels and the rest of the code."""
    grid, size, axes = temporary.baseline.grid, temporary.representation.size, base.x.shape[-1]
    if not temporary.trial.has_levels and base.code.shape[-1] == size:
        return Curves(base, _stack(firsts, base), _stack(seconds, base))
    steps = [1e-3 * grid.spans[d] for d in range(axes)] + [STEP] * (len(firsts) - axes)
    for limit in temporary.trial.limits:
        steps[limit.axis] = tf.minimum(
            steps[limit.axis], 2e-2 * tf.abs(base.x[..., limit.axis, None] - limit.edge) + 1e-9
        )
    # With one state, only the payoff of a stop moves with it.
    curved = range(int(axes == 1 and not temporary.trial.stops), len(firsts))
    sides = (1, -1, 2, -2) if temporary.variables.kinked else (1, -1)

    def side(s: int, k: int) -> Inputs:
        t = k * steps[s]
        return (
            firsts[s]._replace(x=t * firsts[s].x)
            if s < axes
            else Inputs(*(t * (a + t * b) for a, b in zip(firsts[s], seconds[s])))
        )

    own, aggregate = ([side(s, k) for s in curved if (s < axes) == kind for k in sides] for kind in (True, False))
    moved = iter(_displaced(temporary, state, base, own) + _moved(temporary, state, base, aggregate, policy))

    def derivatives(changes: list[tf.Tensor], step: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return (changes[0] - changes[1]) / (2 * step), _smooth_bend(changes) / (2 * step**2)

    for s in range(len(firsts)):
        levels, rest = [tf.zeros_like(base.levels)] * 2, [tf.zeros_like(base.code[..., size:])] * 2
        if s in curved:
            around = [next(moved) for _ in sides]
            levels = list(derivatives([each.levels - base.levels for each in around], steps[s]))
            if s >= axes:
                rest = list(derivatives([(each.code - base.code)[..., size:] for each in around], steps[s]))
        for curve, level, more in zip((firsts, seconds), levels, rest):
            curve[s] = curve[s]._replace(
                code=tf.concat([curve[s].code, more + 0 * curve[s].code[..., :1]], -1), levels=level
            )
    return Curves(base, _stack(firsts, base), _stack(seconds, base))


def _kinks_crossed(
    temporary: TemporaryEquilibrium, state: Cleared, base: Inputs, noises: list[Inputs], policy: Policy | None
) -> tf.Tensor:
    """Return the drift that noise gives the limits' levels by carrying prices back and forth across a kink.

    A constrained agent's marginal value has the kinks of prices, where its second derivative is a spike. That is spread
    over the distance that the noise covers in a short time.
    """
    span, sides, total = CROSSING / temporary.baseline.speed, (1, -1, 2, -2), tf.zeros_like(base.levels)
    moves = [Inputs(*(side * span**0.5 * part for part in noise)) for noise in noises for side in sides]
    changes = [each.levels - base.levels for each in _moved(temporary, state, base, moves, policy)]
    for i in range(0, len(changes), len(sides)):
        total += changes[i] + changes[i + 1] - _smooth_bend(changes[i : i + len(sides)])
    return total / (2 * span)


def _smooth_bend(changes: list[tf.Tensor]) -> tf.Tensor:
    """Return a second difference from the changes one step ahead and behind, and perhaps two.

    Across a kink it is a spike, so the smallest of three neighbouring ones stands.
    """
    bend = changes[0] + changes[1]
    for far, near in zip(changes[2:], changes):
        bend = tf.where(tf.abs(far - 2 * near) < tf.abs(bend), far - 2 * near, bend)
    return bend


def _stack(items: list[Inputs], like: Inputs) -> Inputs:
    """Stack inputs along a new first axis."""
    if not items:
        return Inputs(*(part[None][:0] for part in like))
    zeros = [sum(map(tf.zeros_like, parts)) for parts in zip(*items)]
    return Inputs(*(tf.stack([part + zero for part in parts]) for parts, zero in zip(zip(*items), zeros)))
