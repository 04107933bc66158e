"""Finds out, by probing its primitives, which terms of the general model an economy has."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf

from mfgsolve.equations.control import optimal_control
from mfgsolve.equations.guard import fault
from mfgsolve.equations.primitives import Primitives, Site

#: In a list of unknowns, the value itself. Any other entry is the marginal value of the state with that index.
VALUE = -1


@dataclass(frozen=True)
class Structure:
    """The terms that an economy has.

    Attributes
    ----------
    controlled, diffusing
        The states whose drift the control moves, and those with a Brownian motion.
    signs
        For each state, the only sign of its marginal value for which the control makes sense, or 0 for either.
    unknowns
        The smallest set of marginal values, and perhaps the value, whose master equations involve no others.
    curvature
        Whether the control moves a volatility, and so depends on second derivatives.
    endogenous
        The moments in the prices that read the control.
    """

    controls: int
    controlled: tuple[int, ...]
    diffusing: tuple[int, ...]
    signs: tuple[int, ...]
    unknowns: tuple[int, ...]
    curvature: bool
    jumps: int
    endogenous: tuple[int, ...]


def scatter(primitives: Primitives, count: int = 24) -> tuple[tf.Tensor, tf.Tensor]:
    """Return fixed points, spread over the inside of the state space, and their discrete states."""
    count = max(count, primitives.size) if primitives.size > 6 else count * primitives.size
    low, high = primitives.ranges
    position = (np.arange(1, count + 1)[:, None] * np.array([0.7548776662, 0.5698402910])[: len(low)]) % 1
    x = low + (high - low) * (0.002 + 0.99 * position**2)
    return tf.constant(x[None]), tf.constant(np.eye(primitives.size)[np.arange(count) % primitives.size][None])


def first_prices(primitives: Primitives, crowd: Any, exogenous: Any) -> tuple[tf.Tensor, list[Any]]:
    """Return prices and moments for a crowd whose control is not known yet, trying plain guesses for it."""
    failure = None
    for controls in (1, 2, 3, 4):
        for level in (0.0, 1.0, 0.1):
            control = tf.fill([1, crowd[0].shape[1], controls], np.float64(level))
            try:
                prices, moments = primitives.prices(exogenous, crowd, control)
            except ValueError as error:
                failure = failure or error
                break
            if np.isfinite(prices).all():
                return prices, moments
        else:
            return prices, moments
    assert failure is not None
    raise failure


def probe_site(primitives: Primitives) -> tuple[Site, list[Any]]:
    """Return a site at which to probe the economy, with prices that are finite, and the moments behind them."""
    x, indicator = scatter(primitives)
    exogenous = tf.constant(primitives.centre[None, None])
    height = np.argsort(np.argsort(np.sum(x, -1)))[..., None] / x.shape[1]
    for tilt in (0.0, 4.0, -4.0, 16.0):
        mass = np.exp(tilt * height)
        prices, moments = first_prices(primitives, (x, indicator, tf.constant(mass / mass.sum())), exogenous)
        if np.isfinite(prices).all():
            return Site(x, indicator, exogenous, prices), moments
    raise fault(primitives.economy, "prices", "it returned NaN or infinity for populations inside the state range.")


def _differs(first: Any, second: Any) -> np.ndarray:
    """Return, for each entry of the last axis, whether two results differ anywhere."""
    return ~np.isclose(first, second, rtol=1e-11, atol=1e-13, equal_nan=True).all(tuple(range(len(first.shape) - 1)))


def _sign(primitives: Primitives, site: Site, axis: int) -> int:
    """Return the sign of the marginal values over which the drift rises as theory says, or 0 if it is both."""
    levels = np.array([-2.0, -0.5, -0.01, 0.01, 0.5, 2.0])
    slope = np.ones((6, *site.x.shape[1:]))
    slope[..., axis] = levels[:, None]
    flow = primitives.flow(optimal_control(primitives, tf.constant(slope), -tf.ones_like(slope), site), site)
    drift = np.where(np.isfinite(flow.payoff[..., 0]), flow.drift[..., axis], np.nan)
    with np.errstate(invalid="ignore"):
        change = np.diff(drift, axis=0)
    negative, positive = (
        (np.mean(part > 0, 1) > 0.5).any() and np.mean(part >= 0) > 0.5 for part in (change[:2], change[3:])
    )
    if negative and positive and np.mean(change[2] >= 0) > 0.5:
        return 0
    return -1 if negative and not positive else 1 if positive or np.isnan(drift[0]).any() else 0


def find_structure(primitives: Primitives) -> Structure:
    """Probe an economy."""
    site, moments = probe_site(primitives)
    ones = tf.ones_like(site.x)
    control = optimal_control(primitives, ones, -ones, site)
    if not np.isfinite(control).any():
        control = optimal_control(primitives, -ones, -ones, site)
    flow, other = primitives.flow(control, site), primitives.flow(1.1 * control + 0.01, site)
    steered, risky = _differs(flow.drift, other.drift), _differs(flow.variance, other.variance)
    unknowns = set(np.flatnonzero(steered | risky).tolist())
    if (
        unknowns
        and not _differs(control, optimal_control(primitives, 3 * ones, -2 * ones, site)).any()
        and not np.any(control)
    ):
        raise fault(primitives.economy, "control", "the drift uses c, so define `control` or `control_bounds`.")

    values = tf.constant(np.cos(np.arange(primitives.size)) + np.zeros(site.indicator.shape))
    events = primitives.events(site, values)
    needs_value = not unknowns or _differs(events.rates, primitives.events(site, 2 * values).rates).any()
    for _ in primitives.states:
        for axis in sorted(unknowns):
            state = primitives.states[axis]
            moved = site._replace(x=site.x + 0.005 * (state.high - state.low) * np.eye(len(primitives.states))[axis])
            there, happens = primitives.flow(control, moved), primitives.events(moved, values)
            linked = _differs(flow.drift, there.drift) | _differs(flow.variance, there.variance)
            unknowns |= set(np.flatnonzero(linked | _differs(events.jump_targets, happens.jump_targets)).tolist())
            needs_value |= _differs(events.rates, happens.rates).any()
            needs_value |= _differs(events.jump_rates, happens.jump_rates).any()
    return Structure(
        controls=control.shape[-1],
        controlled=tuple(np.flatnonzero(steered).tolist()),
        diffusing=tuple(np.flatnonzero(risky | np.any(other.variance > 0, (0, 1))).tolist()),
        signs=tuple(_sign(primitives, site, axis) if moves else 0 for axis, moves in enumerate(steered)),
        unknowns=tuple(sorted(unknowns)) + ((VALUE,) if needs_value else ()),
        curvature=bool(risky.any()),
        jumps=events.jump_rates.shape[-1],
        endogenous=tuple(i for i, moment in enumerate(moments) if moment.reads_control),
    )
