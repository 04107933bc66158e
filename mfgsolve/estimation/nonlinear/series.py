"""A sample's series as functions of a global solution's aggregate state."""

from __future__ import annotations

import numpy as np

from mfgsolve.equations.records import AggregateState
from mfgsolve.estimation.data.sample import Sample
from mfgsolve.estimation.nonlinear.results import ResultReader
from mfgsolve.support import validation as check


class Series:
    """An *atom* is a series' result at one date, or its mean over that date's period, in the series' units.

    A series is `own` times its atom, plus `earlier` times the *lags*, which hold past atoms. These become `older` times
    themselves plus `newest` times the atoms. `sides` is 1 for a series that is censored from below, and -1 from above.
    """

    def __init__(self, reader: ResultReader, sample: Sample) -> None:
        self.reader, self.each, places = (
            reader,
            list(sample.observed.values()),
            {name: i for i, name in enumerate(reader.names)},
        )
        self.places = [
            check.choose(f"observed[{name!r}].result", each.result, places) for name, each in sample.observed.items()
        ]
        weights = [each.weights(window) for each, window in zip(self.each, sample.windows)]
        #: The dates that pass before all the lags are known.
        self.memory = max(map(len, weights)) - 1
        owners = np.repeat(np.arange(len(weights)), [len(each) - 1 for each in weights])
        members, first = owners == np.arange(len(weights))[:, None], np.diff(owners, prepend=-1) > 0
        self.own, self.earlier = (
            np.array([each[0] for each in weights]),
            members * np.concatenate([each[1:] for each in weights]),
        )
        self.older, self.newest = np.eye(len(owners), k=-1) * ~first[:, None], 1.0 * (members * first).T
        self.averaged = np.array([each.average for each in self.each])
        self.floors = [
            reader.floors[place] if len(own) == 1 and not each.log else None
            for place, own, each in zip(self.places, weights, self.each)
        ]
        self.sides = np.array(
            [np.sign(floor.slope * each.scale) if floor else 0 for floor, each in zip(self.floors, self.each)]
        )

    def read(self, state: AggregateState) -> tuple[np.ndarray, np.ndarray]:
        """Return the results [state, series], each without any floor, and their bounds."""
        levels, kinks = self.reader.read(state, self.places)
        bounds = levels.copy()
        for j, floor in enumerate(self.floors):
            if floor:
                bounds[:, j], levels[:, j] = floor.split(levels[:, j], kinks)
        return levels, bounds

    def atoms(self, levels: np.ndarray, rest: np.ndarray) -> np.ndarray:
        """Return the atoms of results [..., series], given those of the stationary equilibrium."""
        return np.stack([each.transformed(levels[..., j], rest[..., j]) for j, each in enumerate(self.each)], -1)

    def slopes(self, levels: np.ndarray) -> np.ndarray:
        """Return the derivative of that."""
        return np.array([each.scale for each in self.each]) / np.where([each.log for each in self.each], levels, 1)
