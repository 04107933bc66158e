"""An economy's stops as tensors.

A stop is a jump whose rate and target the agent chooses. Both are held as further columns of the control, so that
all which follows a control through prices and distributions follows them too.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from mfgsolve.economies.base import Economy
from mfgsolve.economies.population import Named, Points, Shocks, Stops
from mfgsolve.economies.spaces import Stop
from mfgsolve.equations.guard import call, column, fault, per_state

#: A stop that is always there counts as taken where agents take this share of its chances.
TAKEN = 0.03


class Kind(NamedTuple):
    """Whether a stop's agent `leaves`, the axis along which it takes the `best` place or -1, and if it has a rate."""

    leaves: bool
    best: int
    limited: bool


class Offer(NamedTuple):
    """A stop's payoff, the rate of its chance (one if that is always there), and its target."""

    payoff: tf.Tensor
    rate: tf.Tensor
    target: tf.Tensor


def hazard_places(stops: int, axes: int) -> list[int]:
    """Return the places of the hazards in a control, counted from its end."""
    return [(stop - stops) * (2 + axes) for stop in range(stops)]


class StopColumns:
    """The end of a control: the value, and then for each stop its hazard, its toll and its target.

    The *toll* is taken off the payoff. It stands for the smoothing that turns a threshold into a finite hazard.
    """

    TRACED = ("kinds", "axes", "width", "hazards")

    def __init__(self, kinds: Sequence[Kind], axes: int) -> None:
        self.kinds, self.axes = tuple(kinds), axes
        self.width = bool(kinds) + len(kinds) * (2 + axes)
        self.hazards = hazard_places(len(kinds), axes)

    def __bool__(self) -> bool:
        return bool(self.kinds)

    @property
    def order(self) -> list[int]:
        """The axes, of which thresholds lie along the first: the one whose best level is chosen, if any is."""
        first = next((kind.best for kind in self.kinds if kind.best >= 0), 0)
        return sorted(range(self.axes), key=lambda d: d != first)

    def hazard(self, stop: int) -> int:
        """Return the place of a stop's hazard, counted from the end. Its toll and its target follow."""
        return self.hazards[stop]

    def target(self, stop: int) -> slice:
        """Return the places of a stop's target."""
        return slice(self.hazard(stop) + 2, self.hazard(stop) + 2 + self.axes or None)

    def held_in(self, control: tf.Tensor) -> bool:
        """Whether a control has these columns. One that is only a guess, or a first-order condition's, has none."""
        return bool(self) and control.shape[-1] > self.width

    def own(self, control: tf.Tensor) -> tf.Tensor:
        """Return the economy's own controls."""
        return control[..., : -self.width] if self.held_in(control) else control

    def read(self, control: tf.Tensor) -> Stops:
        """Return what a population knows about its stops."""
        places = range(len(self.kinds))
        hazards = [control[..., self.hazard(i), None] for i in places]
        return Stops(control[..., -self.width, None], hazards, [control[..., self.target(i)] for i in places])

    def counting(self, masses: np.ndarray, control: np.ndarray, flows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the masses, none of them zero, and the control with hazards that give them `flows` [..., stop]."""
        masses, control = masses + 1e-100, control.copy()
        control[..., self.hazards] = flows / masses[..., None]
        return masses, control


def listed_stops(economy: Economy, arguments: tuple[Points, Shocks, Named]) -> list[Stop]:
    """Return the economy's stops, each with a list of targets unless its agent leaves."""
    stops, axes = call(economy, "stopping", *arguments), len(list(arguments[0]))
    stops = [stops] if isinstance(stops, Stop) else stops
    if not isinstance(stops, list | tuple) or not all(isinstance(each, Stop) for each in stops):
        raise fault(economy, "stopping", "return a list of Stop(payoff, to, rate).")
    if stops and not axes:
        raise fault(economy, "stopping", "a stop needs a continuous state. Use `switching` among discrete ones.")
    found = [
        each if each.to is None or isinstance(each.to, list | tuple) else each._replace(to=[each.to]) for each in stops
    ]
    for i, each in enumerate(found):
        words = [part for part in each.to or () if isinstance(part, str)]
        if each.to is not None and (len(each.to) != axes or words not in ([], ["best"])):
            fix = "a number or 'best'" if axes == 1 else "a pair, of which one may be 'best', as in ('best', x.y)"
            raise fault(economy, "stopping", f"stop {i} has to={stops[i].to!r}. Give None, or {fix}.")
    return found


def kind_of(stop: Stop) -> Kind:
    """Return the kind of a listed stop."""
    best = [d for d, part in enumerate(stop.to or ()) if isinstance(part, str)]  # type: ignore[arg-type]
    return Kind(stop.to is None, best[0] if best else -1, stop.rate is not None)


def offer_of(economy: Economy, stop: Stop, x: Points, chosen: tf.Tensor, zero: tf.Tensor) -> Offer:
    """Return what a listed stop offers, if the `chosen` states stand for the best."""
    names = list(x._values)
    parts = list(x) if stop.to is None else stop.to
    parts = [chosen[..., d : d + 1] if isinstance(part, str) else part for d, part in enumerate(parts)]  # type: ignore[arg-type]
    target, payoff = per_state(economy, "stopping", parts, names, zero), stop.payoff
    if callable(payoff):
        try:
            payoff = payoff(Points(names, target, x._indicator))
        except Exception as error:
            raise fault(economy, "stopping", f"a payoff failed ({error}). Write it as `lambda new: ...`.") from error
    rate = column(economy, "stopping", 1.0 if stop.rate is None else stop.rate)
    return Offer(column(economy, "stopping", payoff) + zero, rate + zero, target)
