"""What a result knows about its agents. Each solver provides it in its own way, and finds it only when asked."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from mfgsolve.economies.base import Economy
from mfgsolve.equations.declarations import Declarations
from mfgsolve.grids.generator import Dynamics
from mfgsolve.grids.grid import Grid
from mfgsolve.support import validation as check
from mfgsolve.support.errors import ParameterError

#: How far a shock moves each node, and its odds [node, state] of each discrete state after that. None moves nobody.
Surprise = tuple[np.ndarray, np.ndarray] | None


class Decisions(NamedTuple):
    """What the agents at the nodes of a grid do at one instant."""

    grid: Grid
    dynamics: Dynamics
    #: The same without the stops, if there are any.
    between: Dynamics | None = None


class Threshold(NamedTuple):
    """A stop is taken above (`side` 1) or below (-1) a place, in one discrete state.

    The `place` and the `target` have their axes in the `order` of the stops.
    """

    stop: int
    state: int
    side: int
    place: np.ndarray
    target: np.ndarray


def threshold_table(primitives: Declarations, find: Callable[[], list[Threshold]]) -> pd.DataFrame:
    """Return thresholds as users read them, if the economy has stops."""
    fix = "it has no `stopping`, and so no thresholds"
    check.require(primitives.stops, "economy", type(primitives.economy).__name__, fix)
    others = primitives.stops.order[1:]
    (low, high), names = primitives.ranges[:, others], [primitives.names[d] for d in others]
    found = [each for each in find() if ((low <= each.place[1:]) & (each.place[1:] <= high)).all()]
    columns = ["stop", "state", "side", "threshold", *names, "target", *(f"target_{name}" for name in names)]
    rows = [
        (stop, primitives.labels[state], "above" if side > 0 else "below", *place, *target)
        for stop, state, side, place, target in found
    ]
    return pd.DataFrame(rows, columns=columns)


class Causes(NamedTuple):
    """The changes in results [date, entry] by the one thing that moves, and the names of those that agents read."""

    changes: Mapping[str, Mapping[str, np.ndarray]]
    read: frozenset[str]

    def table(self, result: str, t: np.ndarray, labels: list) -> pd.DataFrame:
        """Return one result's changes, without the causes that neither agents nor the result read."""
        check.choose("result", result, next(iter(self.changes.values())))
        parts = {name: each[result] for name, each in self.changes.items() if name in self.read or each[result].any()}
        index = pd.Index(t, name="t")
        if all(each.shape[-1] == 1 for each in parts.values()):
            return pd.DataFrame({name: each[:, 0] for name, each in parts.items()}, index)
        columns = pd.Index(labels, tupleize_cols=False)
        return pd.concat({name: pd.DataFrame(each, index, columns) for name, each in parts.items()}, axis=1)


class Behaviour:
    """The agents of a result, by the number of the date and of the path. This base knows nothing, for some `reason`."""

    def __init__(self, reason: str = "This result holds only aggregates and distributions.") -> None:
        self.reason = reason

    def decisions(self, date: int, path: int) -> Decisions:
        """Return what agents do."""
        raise ParameterError(self.reason)

    def surprise(self, date: int, path: int, length: float) -> Surprise:
        """Return what the shocks between a date and the next, a `length` of time later, do to agents."""
        return None

    def value(self, date: int, path: int) -> tuple[Grid, np.ndarray]:
        """Return their values [node]."""
        raise ParameterError(self.reason)

    def value_at_rest(self, economy: Economy, exogenous: np.ndarray) -> tuple[Grid, np.ndarray] | None:
        """Return their values in a stationary equilibrium, if it is the one that this result set out from."""
        return None

    def worth(self) -> np.ndarray | None:
        """Return the first two derivatives [2, node] of the first date's values in the log of all future consumption.

        It is None if no control is consumption.
        """
        raise ParameterError(self.reason)

    def thresholds(self, date: int, path: int) -> list[Threshold]:
        """Return where they stop."""
        raise ParameterError(self.reason)

    def causes(self) -> Causes:
        """Return the decomposition by price."""
        raise ParameterError(self.reason)
