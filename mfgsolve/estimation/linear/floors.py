"""Finds the floors, and other kinks, that a linear solution would run straight through."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import tensorflow as tf
from scipy import special

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.equations.compilation import Graph
from mfgsolve.equations.switches import switches

#: The linear solution holds while the chance of being at or beyond a kink is below this, at every date.
RARE = 0.05
#: Data are on a floor within this share of its distance from rest.
ON_IT = 1e-3


class Floors:
    """The differences that decide each kink in the prices, the conditions and some results, by `names`."""

    TRACED = ("primitives", "names")

    def __init__(self, compiled: CompiledEconomy, names: Sequence[str]) -> None:
        self.primitives, self.names = compiled.primitives, tuple(name.partition("[")[0] for name in names)
        self.evaluate = Graph(self._graph)

    def _graph(self, *arrays: tf.Tensor) -> tf.Tensor:
        primitives, (x, indicator, mass, exogenous, assumed, control) = self.primitives, arrays

        def formulas() -> list[tf.Tensor]:
            given, members = primitives.split_moments(assumed), (x, indicator, mass)
            prices = primitives.prices(exogenous, None, None, given, primitives.solved_in(assumed))[0]
            results = primitives.results(exogenous, prices, members, control)
            conditions = primitives.conditions(exogenous, prices, members, control).values
            return [prices, conditions, *(results[name] for name in self.names if name in results)]

        # A kink in what each agent adds to a mean is no kink in that mean.
        zero = tf.zeros_like(exogenous[..., :1])
        return tf.concat([zero[..., :0], *(each + zero for each in switches(formulas) if each.shape[1] == 1)], -1)


def reached(rest: np.ndarray, moves: np.ndarray, stds: np.ndarray, dates: pd.Index) -> list[str]:
    """Describe the first date at which a kink may be reached, given its difference at rest and [date, kink] later."""
    room = (1 - ON_IT) * np.abs(rest) + np.sign(rest) * moves
    with np.errstate(all="ignore"):
        chances = np.nan_to_num(special.ndtr(-room / stds)).max(1, initial=0)
    if not (chances > RARE).any():
        return []
    first = int((chances > RARE).argmax())
    when = f"in {dates[first]}" if len(dates) > 1 else "at any time"
    return [
        f"The linear solution knows nothing of floors, and {when} the economy is at a floor or another kink with a "
        f"chance of {chances[first]:.0%}. Give the Solution from solve(economy), or an economy without that floor."
    ]
