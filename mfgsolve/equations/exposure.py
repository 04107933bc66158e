"""How aggregate shocks move an agent's states, and the position that it chooses.

With a position n, its continuous state x has the loading e + n u on each noise, and changes by l + n d at each arrival.
Between jumps the position earns n (expected return - the sum of rate d). The first-order condition is

    0 = expected return + the sum over noises of u (loading of log V_x)
        + the sum over arrivals of rate d (V_x after it / V_x - 1)

Where states are in units of a trend Y, the value is Y^(1 - gamma) V. That adds a *tilt* to each loading of its
logarithm, and puts a *weight* on its level after each arrival.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from mfgsolve.economies.base import Economy
from mfgsolve.economies.population import Points, as_tensor
from mfgsolve.economies.risks import Move, Position
from mfgsolve.equations.guard import column, fault
from mfgsolve.equations.ito import Ito
from mfgsolve.equations.risks import Risks

#: Agents are taken to be at least so averse to risk, over the span of their state.
LEAST_AVERSION = 0.01
#: The market clears once positions sum to this share of the room between their bounds, or after so many steps.
CLEARED, MOST_STEPS = 1e-12, 60
#: A position that no shock moves has this variance, which keeps it at zero.
LEAST_VARIANCE = 1e-16


class Moves(NamedTuple):
    """A state's `loadings` [..., noise] and `leaps` [..., arrival]."""

    loadings: tf.Tensor
    leaps: tf.Tensor


class Exposure(NamedTuple):
    """What an economy's `exposure` returns, as tensors [aggregate state, point, entry].

    Attributes
    ----------
    fixed, unit
        The moves without a position, and those of each unit of one.
    turns
        The change in the odds of each discrete state, [..., arrival and then state].
    bounds, given
        The lowest and highest position, and its expected return if that is given. They are empty if there is none.
    """

    fixed: Moves
    unit: Moves
    turns: tf.Tensor
    bounds: tf.Tensor
    given: tf.Tensor


class Odds(NamedTuple):
    """The `tilts` [aggregate state, 1, noise], and the `rates` and `weights` [aggregate state, 1, arrival]."""

    tilts: tf.Tensor
    rates: tf.Tensor
    weights: tf.Tensor


class Stakes(NamedTuple):
    """The agents' `position`, the `drift` that it adds between jumps, and all that shocks then do to them."""

    position: tf.Tensor
    drift: tf.Tensor
    loadings: tf.Tensor
    leaps: tf.Tensor
    turns: tf.Tensor


class Margins(NamedTuple):
    """An agent's marginal value, its `curvature` V_xx, and its `loadings` [..., noise] at a fixed state.

    `after` gives it after each arrival [..., arrival], from the leaps and the turns.
    """

    slope: tf.Tensor
    curvature: tf.Tensor
    loadings: tf.Tensor
    after: Callable[[tf.Tensor, tf.Tensor], tf.Tensor]


def joined(parts: list[tf.Tensor], zero: tf.Tensor) -> tf.Tensor:
    """Return any number of parts on one last axis."""
    return tf.concat([zero[..., :0], *(part + zero for part in parts)], -1)


def total(terms: tf.Tensor) -> tf.Tensor:
    """Return the sum over the last axis, which it keeps."""
    return tf.reduce_sum(terms, -1, keepdims=True)


class ExposureReader:
    """Turns what an economy's `exposure` returns into tensors."""

    def __init__(
        self, economy: Economy, risks: Risks, ito: Ito, exogenous: tf.Tensor, x: Points, zero: tf.Tensor
    ) -> None:
        self.economy, self.risks, self.ito, self.exogenous, self.x, self.zero = economy, risks, ito, exogenous, x, zero

    def __call__(self, returned: object) -> Exposure:
        if not isinstance(returned, Mapping):
            raise self._fault(f"it returned a {type(returned).__name__}. Return a dict, by the name of a shock.")
        positions = [each for each in returned.values() if isinstance(each, Position)]
        if positions[1:]:
            raise self._fault("agents may choose one Position. Measure their state in units of the other asset.")
        fixed = {name: each for name, each in returned.items() if not isinstance(each, Position)}
        self.risks.require_sources(self.economy, "exposure", fixed)
        loadings = [self._column(fixed.get(self.risks.names[i], 0.0)) for i in self.risks.noises]
        leaps, turns = self._leaps(fixed)
        moves = Moves(joined(loadings, self.zero), leaps)
        if not positions:
            return Exposure(moves, Moves(*(0 * each for each in moves)), turns, self.zero[..., :0], self.zero[..., :0])
        price, low, high, expected = positions[0]
        bounds = joined([self._column(low), self._column(high)], self.zero)
        given = joined([] if expected is None else [self._column(expected)], self.zero)
        return Exposure(moves, self._unit(price), turns, bounds, given)

    def _fault(self, problem: str) -> Exception:
        return fault(self.economy, "exposure", problem)

    def _column(self, value: object) -> tf.Tensor:
        if isinstance(value, Move) or callable(value):
            raise self._fault("only a regime or a disaster takes a Move or a function. Give a loading as a tensor.")
        return column(self.economy, "exposure", value)

    def _leaps(self, fixed: Mapping[str, Any]) -> tuple[tf.Tensor, tf.Tensor]:
        leaps, turns, indicator = [], [], self.x._indicator
        for arrival, share in zip(self.risks.arrivals, self.risks.rates(self.exogenous)[1]):
            move = fixed.get(self.risks.names[arrival.place], 0.0)
            move = move(np.float64(arrival.value)) if callable(move) else move
            by, state = move if isinstance(move, Move) else (move, None)
            odds = indicator if state is None else column(self.economy, "exposure", state, indicator.shape[-1:])
            leaps.append(share * self._column(by))
            turns.append(share * (odds - indicator))
        return joined(leaps, self.zero), joined(turns, self.zero)

    def _unit(self, price: Callable[..., Any] | Mapping[str, Any]) -> Moves:
        if isinstance(price, Mapping):
            self.risks.require_sources(self.economy, "exposure", price)
            loadings, leaps = self.risks.by_source(price, self.exogenous)
        else:
            level = self.ito.at(price)
            loadings = [self.ito.loading(price, noise) / level for noise in self.ito.loadings]
            leaps = [self.ito.at(price, leap.change) / level - 1 for leap in self.ito.leaps]
        return Moves(joined(loadings, self.zero), joined(leaps, self.zero))


def faded(exposure: Exposure, x: tf.Tensor, inner: np.ndarray, outer: np.ndarray) -> Exposure:
    """Return an exposure that fades out between the ends of two grids, since a sudden end would ruin the modes."""
    beyond = [tf.math.divide_no_nan(x - inner[side], outer[side] - inner[side]) for side in (0, 1)]
    share = (1 - tf.clip_by_value(tf.maximum(*beyond), 0, 1) ** 2) ** 2
    fixed = exposure.fixed._replace(loadings=share * exposure.fixed.loadings)
    return exposure._replace(fixed=fixed, bounds=share * exposure.bounds)


def moves_with(exposure: Exposure, position: tf.Tensor) -> Moves:
    """Return the moves of agents who have a position."""
    return Moves(*(fixed + position * unit for fixed, unit in zip(exposure.fixed, exposure.unit)))


def stakes_with(exposure: Exposure, odds: Odds, position: tf.Tensor, expected: tf.Tensor) -> Stakes:
    """Return their stakes, given the position's expected return."""
    earned = (exposure.given if exposure.given.shape[-1] else expected) - total(odds.rates * exposure.unit.leaps)
    return Stakes(position, position * earned, *moves_with(exposure, position), exposure.turns)


class Demand:
    """The position that agents want, as a linear function of its expected return near a `position` that they have.

    `log_loadings` are those of their log marginal value there.
    """

    def __init__(self, exposure: Exposure, odds: Odds, margins: Margins, position: tf.Tensor, span: Any) -> None:
        moves, unit = moves_with(exposure, position), exposure.unit
        self.position, (self.low, self.high) = position, tf.split(exposure.bounds, 2, -1)
        self.aversion = tf.maximum(-margins.curvature / margins.slope, LEAST_AVERSION / span)
        self.log_loadings = margins.loadings / margins.slope - self.aversion * moves.loadings + odds.tilts
        ratios = odds.weights * margins.after(moves.leaps, exposure.turns) / margins.slope
        self.required = -total(unit.loadings * self.log_loadings) - total(odds.rates * unit.leaps * (ratios - 1))
        variance = total(unit.loadings**2) + total(odds.rates * ratios * unit.leaps**2) + LEAST_VARIANCE
        self.tolerance, self.unit = 1 / (self.aversion * variance), unit

    def wanted(self, expected: tf.Tensor) -> tf.Tensor:
        """Return it without the bounds."""
        return self.position + self.tolerance * (expected - self.required)

    def __call__(self, expected: tf.Tensor) -> tf.Tensor:
        return tf.minimum(tf.maximum(self.wanted(expected), self.low), self.high)

    def free(self, expected: tf.Tensor) -> tf.Tensor:
        """Return one for agents whom no bound holds, and zero for the others."""
        wanted = self.wanted(expected)
        return tf.cast((self.low < wanted) & (wanted < self.high), tf.float64)

    def clearing(self, mass: tf.Tensor, start: tf.Tensor) -> tf.Tensor:
        """Return the expected return [aggregate state, 1, 1] at which positions sum to zero, by safeguarded Newton."""

        def mean(values: tf.Tensor) -> tf.Tensor:
            return tf.reduce_sum(mass * values, 1, keepdims=True)

        def newton(expected: tf.Tensor, least: tf.Tensor, most: tf.Tensor, _: tf.Tensor) -> list[tf.Tensor]:
            excess = mean(self(expected))
            least, most = tf.where(excess < 0, expected, least), tf.where(excess > 0, expected, most)
            moved = expected - excess / (mean(self.free(expected) * self.tolerance) + 1e-300)
            moved = tf.where((least <= moved) & (moved <= most), moved, (least + most) / 2)
            # A market that cannot clear stops at the end of its bracket.
            left = tf.abs(excess) / (room + 1e-300) * tf.cast(most - least > CLEARED * width, tf.float64)
            return [*(tf.ensure_shape(each, start.shape) for each in (moved, least, most)), tf.reduce_max(left)]

        room = mean(self.high - self.low)
        least, most = (
            pick(self.required + (bound - self.position) / self.tolerance, 1, keepdims=True) + 0 * start
            for pick, bound in ((tf.reduce_min, self.low), (tf.reduce_max, self.high))
        )
        width, first = most - least, [tf.minimum(tf.maximum(start, least), most), least, most, as_tensor(1.0)]
        first = [*(tf.ensure_shape(each, start.shape) for each in first[:3]), first[3]]
        return tf.while_loop(lambda *state: state[-1] > CLEARED, newton, first, maximum_iterations=MOST_STEPS)[0]

    def prices_of_risk(self, expected: tf.Tensor, mass: tf.Tensor) -> tf.Tensor:
        """Return minus the mean loading of log marginal value among the free, by their tolerance of risk."""
        shares = mass * self.free(expected) / self.aversion
        loadings = self.log_loadings - self.aversion * (self(expected) - self.position) * self.unit.loadings
        sums = (tf.reduce_sum(each, 1, keepdims=True) for each in (shares * loadings, shares))
        return -tf.math.divide_no_nan(*sums)
