"""How a run whose length nobody chose is cut into rounds, after each of which the answer is checked."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mfgsolve.equations.declarations import Declarations
from mfgsolve.training.options import Training

#: The steps of the first round, with at most one continuous state and with two, whose checks take far longer.
FIRST = (70, 140)
#: Those with stops, where the draws fill their range only by degrees.
WITH_STOPS = (80, 100)
#: Those in modes, with smooth prices and with a kink in them.
IN_MODES = (40, 80)
#: A run that starts from a solution has this share of them.
WARM_SHARE = 3 / 7
#: With one state, so many rounds have half the agents in a batch, unless that would leave fewer than the second number.
SMALL_ROUNDS, FEWEST_POINTS = 2, 16
#: No round begins after this many times the default `Training.steps`.
MOST = 1.5
#: A round has paid if it took the loss, as a median over so many steps, below this share of what it was.
WINDOW, PAID = 10, 0.6


class Rounds(NamedTuple):
    """The steps of the `first` round, the `most` after which another may begin, and the agents in a `small` batch."""

    first: int
    most: int
    small: int

    @classmethod
    def planned(cls, primitives: Declarations, given: Training, options: Training) -> Rounds:
        """Return them for what the user has `given`, and the same `options` with their defaults."""
        steps, points = int(options.steps or 1), int(options.points or 1)
        # A likelihood sums the errors of a family of solutions over all dates, so that gets one long round.
        if given.steps or given.seconds or primitives.parameters:
            return cls(steps, round(MOST * steps), points)
        halved = not (given.points or given.states) and points >= 2 * FEWEST_POINTS and len(primitives.states) < 2
        # Few agents are near a threshold.
        halved &= not primitives.stops
        first = (WITH_STOPS if primitives.stops else FIRST)[len(primitives.states) > 1] + (given.pretrain_steps or 0)
        return cls(first, round(MOST * steps), points // 2 if halved else points)

    @classmethod
    def in_modes(cls, primitives: Declarations, given: Training, options: Training, kinked: bool) -> Rounds:
        """Return the same for the value in modes, where prices may be `kinked`."""
        steps = int(options.steps or 1)
        whole = given.steps or given.seconds or primitives.parameters
        return cls(steps if whole else IN_MODES[kinked], round(MOST * steps), 1)

    def length(self, number: int) -> int:
        """Return the steps of a round after the first, which has the number 0. From the second on they double."""
        return self.first * 2 ** (number - 1)

    def points(self, number: int, full: int) -> int:
        """Return the agents of each aggregate state in a round's batches."""
        return self.small if number < SMALL_ROUNDS else full

    def paid(self, number: int, losses: Sequence[float]) -> bool:
        """Whether the round that has just ended lowered the loss enough to hope for more."""
        if not number:
            return True
        before = losses[: -self.length(number)][-WINDOW:]
        return bool(len(before) and np.median(losses[-WINDOW:]) < PAID * np.median(before))
