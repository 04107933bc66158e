"""The one plan of a run: the size of its batches, its rounds, and when each ends. A checkpoint saves it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mfgsolve.approximations.base import Approximation
from mfgsolve.approximations.finite_agent import FiniteAgent
from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.training.options import Training

#: What `Training` may say of a plan.
SIZES = ("steps", "states", "points", "epoch_steps", "pretrain_steps")
#: No round begins after this many times a plan's `steps`. A run that starts from a solution has the second share of
#: the first round.
MOST, WARM_SHARE = 1.5, 3 / 7
#: So many rounds may have half the agents in a batch, unless that would leave fewer than the second number.
SMALL_ROUNDS, FEWEST_POINTS = 2, 16
#: A round has paid if it took the loss, as a median over so many steps, below this share of what it was.
WINDOW, PAID = 10, 0.6
#: In modes, a batch has an aggregate state for about every so many weights.
WEIGHTS_PER_STATE = 12
#: The most entries in a Jacobian when the batch is ours to choose.
JACOBIAN_ENTRIES = 6e7
#: N agents are themselves about 1 / N from a continuum, so their tolerance grows by this many over N, relatively.
FEW_AGENTS = 40
#: Prices that conditions define magnify what the agents' equation misses, so the tolerance is divided by this.
MAGNIFIED = 5


class Task(NamedTuple):
    """What a plan is made from. Prices may be `kinked`, and an agent may live among so many `others`."""

    compiled: CompiledEconomy
    approximation: Approximation
    given: Training
    form: str | None
    weights: int
    newton: bool
    kinked: bool = False
    others: int = 0


@dataclass(frozen=True)
class Plan:
    """The sizes are those of `Training`. The defaults of the rest suit a run of one round.

    Attributes
    ----------
    first, most
        The steps of the first round, and those after which no other begins. Later rounds double.
    halved
        Whether the first rounds have half the points.
    tolerance
        The relative error, as the loss implies it, at which a round ends early. With None it never does, nor on a
        plateau: the loss then hides errors that are still falling.
    patient
        Whether a run that fails its checks goes on though the last round gained little.
    steadied, least_steadied
        Whether the first aggregate state of each batch is the stationary one, and the least of `Pace.steadied`.
    narrowest
        The share of their range at which the draws start.
    backtracks
        Whether half of a step is tried when the whole overshoots.
    """

    steps: int
    states: int
    points: int
    epoch_steps: int
    pretrain_steps: int
    first: int = 0
    most: int = 0
    halved: bool = False
    tolerance: float | None = None
    patient: bool = False
    steadied: bool = False
    least_steadied: float = 0.0
    narrowest: float = 1.0
    backtracks: bool = False

    def length(self, number: int) -> int:
        """Return the steps of a round after the first, which has the number 0."""
        return self.first * 2 ** (number - 1)

    def points_in(self, number: int) -> int:
        """Return the agents of each aggregate state in a round's batches."""
        return self.points // 2 if self.halved and number < SMALL_ROUNDS else self.points

    def paid(self, number: int, losses: Sequence[float]) -> bool:
        """Whether the round that has just ended lowered the loss enough to hope for more."""
        if not number:
            return True
        before = losses[: -self.length(number)][-WINDOW:]
        return bool(len(before) and np.median(losses[-WINDOW:]) < PAID * np.median(before))

    def warmed(self, given: Training) -> Plan:
        """Return that of a run which starts from a solution."""
        shorter = self.most and given.steps is None
        return replace(self, pretrain_steps=0, first=round(WARM_SHARE * self.first) if shorter else self.first)


def _by_gradients(task: Task) -> Plan:
    if task.form == "modes":
        return Plan(steps=5_000, states=16, points=1, epoch_steps=100, pretrain_steps=0)
    return Plan(steps=20_000, states=16, points=16, epoch_steps=100, pretrain_steps=500)


def _in_modes(task: Task) -> Plan:
    """A state has one row for each mode, and the weights must be few beside them.

    The rows leave out all errors that the modes cannot hold, and those stay however long the network trains.
    """
    states = 16 * max(4, round(task.weights / WEIGHTS_PER_STATE / 16))
    return Plan(steps=160, states=states, points=1, epoch_steps=5, pretrain_steps=0, first=80 if task.kinked else 40)


def _rows(task: Task) -> float:
    """Return the agents in a batch, which are about twice the weights."""
    agents = min(max(2048, 2 * task.weights), 6144, max(JACOBIAN_ENTRIES / task.weights, 64))
    return agents / len(task.compiled.structure.unknowns) ** 0.5


def _at_points(task: Task) -> Plan:
    primitives, given, rows = task.compiled.primitives, task.given, _rows(task)
    two_states = len(primitives.states) > 1
    # Each aggregate state costs a pass over the grid, or over all the listed agents.
    if isinstance(task.approximation, FiniteAgent) and not task.approximation.pooled:
        points, share = 4, 0.25
    else:
        points = (64 if two_states else 32) if rows >= 1024 else 8
        share = 0.45 if two_states and not given.points else 1
    points = given.points or points
    tolerance = given.tolerance * (1 + FEW_AGENTS / task.others if task.others else 1)
    tolerance /= MAGNIFIED if primitives.jumping else 1
    return Plan(
        steps=400 if two_states or len(primitives.centre) > 1 or primitives.defined else 200,
        states=math.ceil(share * rows / points / 8) * 8,
        points=points,
        epoch_steps=10,
        pretrain_steps=5,
        # The checks of two states take far longer.
        first=140 if two_states else 70,
        halved=not (given.points or given.states or two_states) and points >= 2 * FEWEST_POINTS,
        # Beside a kink in prices the loss is that of a few outliers, and stays level while all else improves.
        tolerance=None if task.kinked else tolerance,
        patient=True,
        steadied=not task.others and bool(primitives.states),
    )


def _with_stops(task: Task) -> Plan:
    """Each aggregate state must settle first, so there are few. Few agents are near a threshold, so there are many."""
    plan = _at_points(task)
    if len(task.compiled.primitives.states) > 1:
        states = min(plan.states, 32)
        plan = replace(plan, states=states, points=math.ceil(_rows(task) / states / 8) * 8, first=100)
    else:
        plan = replace(plan, states=min(plan.states, 48), first=80)
    return replace(
        plan,
        pretrain_steps=12,
        halved=False,
        # A threshold magnifies errors that are too small to show in the loss, and moves only a little in a step.
        tolerance=None,
        narrowest=0.25,
        # With entry, or little risk of the agents' own, some draws are always amid a rush of stops. At full weight
        # they throw training off. The checks give them their full weight.
        least_steadied=0.25,
        # Thresholds bend the rows so much that a third of all steps overshoot, and half of such a step seldom does.
        backtracks=True,
    )


def plan_for(task: Task) -> Plan:
    """Return the plan, with any sizes that the user has given."""
    given, primitives = task.given, task.compiled.primitives
    sizes = {name: getattr(given, name) for name in SIZES if getattr(given, name) is not None}
    at_points = _with_stops if primitives.stops else _at_points
    if not task.newton:
        plan = replace(_by_gradients(task), narrowest=at_points(task).narrowest, **sizes)
        return replace(plan, first=plan.steps)
    plan = replace((_in_modes if task.form == "modes" else at_points)(task), **sizes)
    plan = replace(plan, most=round(MOST * plan.steps))
    # A likelihood sums the errors of a family of solutions over all dates, so that gets one long round.
    if given.steps or given.seconds or primitives.parameters:
        return replace(plan, first=plan.steps, halved=False)
    return replace(plan, first=plan.first + (given.pretrain_steps or 0))
