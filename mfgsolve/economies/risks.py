"""What an economy with asset prices declares: shocks without a level, trends, and how shocks move its agents."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import tensorflow as tf

from mfgsolve.economies.population import Named, Value
from mfgsolve.economies.spaces import Regime, Shock
from mfgsolve.economies.variables import Variable
from mfgsolve.support import validation as check

#: A number, or a function of `z` that gives one.
Formula: TypeAlias = Value | Callable[[Named], Value]
#: The level of a `Noise` fades at this multiple of the discount rate, about as fast as a transfer of wealth does.
FADING = 4.0


class Noise(Shock):
    """A Brownian motion that moves trends, stocks or agents, and whose own level matters to nobody.

    Paths report a level all the same: the sum of its past moves, which fade at the rate `fading`. By default that is
    four times the discount rate.

    Examples
    --------
    >>> output = mfg.Noise("output")
    """

    def __init__(self, name: str, fading: float = 0.0) -> None:
        width = 4 / (2 * fading) ** 0.5 if check.not_negative("fading", fading) else None
        super().__init__(name, fading, 1.0, width=width)


@dataclass(frozen=True, init=False)
class Disaster(Regime):
    """A Poisson event that moves trends, stocks or agents. Its level flips between 0 and 1 each time it strikes.

    In an economy without agents, the `rate` may be a function of `z`.

    Examples
    --------
    >>> crash = mfg.Disaster("crash", rate=0.02)
    """

    rate: Formula = 1.0

    def __init__(self, name: str, rate: Formula) -> None:
        if not callable(rate) and not tf.is_tensor(rate):
            check.positive(f"Disaster({name!r}).rate", rate)
        super().__init__(name, (0.0, 1.0), (1.0, 1.0) if callable(rate) else (rate, rate))
        object.__setattr__(self, "rate", rate)

    @property
    def mean(self) -> float:
        """The level from which paths start."""
        return 0.0


@dataclass(frozen=True, init=False)
class Trend(Variable):
    """A level that grows for ever, such as output, in units of which everything else is measured.

    Methods read it as one. `z.drift`, `z.loading` and `z.after` know how it moves, and it has no condition.

    Parameters
    ----------
    growth
        Its rate of growth between jumps. Like the entries of `exposure`, it may be a function of `z`.
    exposure
        By the name of a shock: its relative loading on that Brownian motion, or its relative change in that jump.
    gamma
        The agents' risk aversion. Their value is `crra` of a level that is in proportion to the trend.

    Examples
    --------
    >>> output = mfg.Trend("Y", growth=0.02, exposure={"output": 0.03, "crash": -0.3}, gamma=4.0)
    """

    growth: Formula = 0.0
    exposure: Mapping[str, Formula] | None = None
    gamma: Value | None = None

    def __init__(
        self, name: str, growth: Formula, exposure: Mapping[str, Formula] | None = None, *, gamma: Value | None = None
    ) -> None:
        super().__init__(name, guess=1.0)
        named = exposure is None or isinstance(exposure, Mapping)
        check.require(named, f"Trend({name!r}).exposure", exposure, "give a dict by the name of a shock")
        vars(self).update(growth=growth, exposure=dict(exposure or {}), gamma=gamma)


class Move(NamedTuple):
    """What a jump does to an agent: its continuous state changes `by` an amount, and its discrete `state` is drawn.

    `state` has the probability of each discrete state, as `x.row(matrix)` gives it.

    Examples
    --------
    >>> def exposure(self, c, x, z, q):
    ...     return {"crash": mfg.Move(by=-0.1 * x.a, state=x.row([[1.0, 0.0], [0.2, 0.8]]))}
    """

    by: Value = 0.0
    state: tf.Tensor | Sequence[Value] | None = None


class Position(NamedTuple):
    """A holding of an asset that each agent chooses between `low` and `high`, in the units of its continuous state.

    Parameters
    ----------
    price
        The asset's price in those units, as a function of `z`. Or else a dict by the name of a shock, with the price's
        relative loading on that Brownian motion, or its relative change in that jump.
    expected_return
        What a unit is expected to add to the state in a unit of time, jumps included. By default it is that at which
        the positions sum to zero, and `z.expected_return()` reads it.

    Examples
    --------
    >>> def exposure(self, c, x, z, q):
    ...     return {"bond": mfg.Position(lambda z: 1 / z.price, low=-3 * x.a, high=x.a)}
    """

    price: Callable[[Named], Value] | Mapping[str, Value]
    low: Value
    high: Value
    expected_return: Value | None = None
