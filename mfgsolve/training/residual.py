"""The master equation. This is the only place where it is written down.

For the value V:  0 = -rho V + payoff + (generator of the agent's states) V + (generator of the aggregate state) V.
For a marginal value, the derivative of that equation in the state, with the control held fixed by the envelope theorem.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from mfgsolve.equations.control import hamiltonian, optimal_control
from mfgsolve.equations.primitives import expected_change, own
from mfgsolve.equations.structure import VALUE
from mfgsolve.networks.field import Inputs
from mfgsolve.training.frame import STEP, Frame
from mfgsolve.training.jets import Jet, by_differences, by_tape, stacked
from mfgsolve.training.market import Choice, Market, Policy


class Terms(NamedTuple):
    """The residual and its parts, each [aggregate state, point, unknown]. `aggregate` is the aggregate state's term."""

    residual: Any
    unknowns: Any
    aggregate: Any
    slopes: Any
    choice: Choice
    drift: Any


def _jet(market: Market, frame: Frame, probes: int, exact: bool) -> Jet:
    if exact:
        return by_tape(market.field, frame.curves, frame.site.indicator)
    x, axes = frame.site.x, market.baseline.grid.axes
    zero = tf.zeros_like(frame.site.indicator[..., :1])
    steps = [zero + 1e-4 * np.ptp(axis) for axis in axes] + [zero + STEP] * (frame.curves.first.x.shape[0] - len(axes))
    for axis, edge, _ in market.field.limits:
        steps[axis] = tf.minimum(steps[axis], 1e-2 * tf.abs(x[..., axis : axis + 1] - edge) + 1e-9)
    curved = [d in market.structure.diffusing for d in range(len(axes))] + [False] * probes
    return by_differences(
        market.field, frame.curves, frame.site.indicator, tf.stack(steps), curved + [True] * (len(steps) - len(curved))
    )


def _at(market: Market, inputs: Inputs, indicator: tf.Tensor) -> tf.Tensor:
    """Return the own state's unknowns after each jump, [jump, aggregate state, point, unknown]."""
    zero = tf.zeros_like(indicator[..., :1])
    tables = stacked(market.field, Inputs(*(part + zero for part in inputs)))
    return tf.concat([own(table, indicator) for table in tables], -1)


def master_equation(
    market: Market, frame: Frame, *, probes: int = 0, exact: bool = True, policy: Policy | None = None
) -> Terms:
    """Return the residual at a frame's points. With `exact=False`, derivatives are taken by differences."""
    primitives, names, site = market.primitives, market.structure.unknowns, frame.site
    axes, jet = site.x.shape[-1], _jet(market, frame, probes, exact)
    unknowns = tf.concat([own(table, site.indicator) for table in jet.tables], -1)
    zero = tf.zeros_like(unknowns[..., :1])
    has_value = VALUE in names
    values = jet.tables[-1] if has_value else tf.zeros_like(jet.tables[0])

    slopes, curvatures = [zero[..., :0]], [zero[..., :0]]
    for d in range(axes):
        if d in names:
            k = names.index(d)
            slopes.append(unknowns[..., k : k + 1])
            curvatures.append(jet.first[d, ..., k : k + 1])
        else:
            slopes.append(jet.first[d, ..., -1:] if has_value else zero)
            curvatures.append(jet.second[d, ..., -1:] if has_value and d in market.structure.diffusing else zero)
    slope, curvature = tf.concat(slopes, -1), tf.concat(curvatures, -1)
    best = optimal_control(primitives, slope, curvature, site)
    control = policy(site, frame.curves.base.code) if policy else best

    landed = _at(market, frame.landings, site.indicator) if market.structure.jumps else None
    fixed_rates = primitives.jumps(site)[0]
    x = tf.identity(site.x)
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(x)
        flow, events = primitives.flow(control, site._replace(x=x)), primitives.events(site._replace(x=x), values)
        gain = (
            hamiltonian(flow, slope, curvature) + events.surplus + expected_change(events.rates, values, site.indicator)
        )
        moved = zero
        for j in range(market.structure.jumps):
            assert landed is not None
            if has_value:
                gain += events.jump_rates[..., j : j + 1] * (landed[j, ..., -1:] - unknowns[..., -1:])
            for k, d in enumerate(names[: len(names) - has_value]):
                moved += (
                    fixed_rates[..., j : j + 1] * landed[j, ..., k : k + 1] * events.jump_targets[..., j, d : d + 1]
                )
        total = gain + moved
    explicit = tape.gradient(total, x, unconnected_gradients="zero") if names[0] != VALUE else None

    rows = []
    for k, d in enumerate(names[: len(names) - has_value]):
        assert explicit is not None
        row = explicit[..., d : d + 1] + expected_change(events.rates, jet.tables[k], site.indicator)
        row -= tf.reduce_sum(events.jump_rates, -1, keepdims=True) * unknowns[..., k : k + 1]
        for e in range(axes):
            row += flow.drift[..., e : e + 1] * jet.first[e, ..., k : k + 1]
            if e in market.structure.diffusing:
                row += 0.5 * flow.variance[..., e : e + 1] * jet.second[e, ..., k : k + 1]
        rows.append(row)
    aggregate = 0.5 * tf.reduce_sum(jet.second[axes + probes :], 0)
    if frame.crowd_rates.shape[1]:
        changes = _at(market, frame.crowd_landings, site.indicator) - unknowns
        aggregate += tf.reduce_sum(tf.transpose(frame.crowd_rates, [1, 0, 2])[:, :, None] * changes, 0)
    residual = tf.concat(rows + [gain] * has_value, -1) + aggregate - primitives.discount(site.exogenous) * unknowns
    return Terms(
        residual, unknowns, aggregate, jet.first[: axes + probes], Choice(best, slope, curvature, values), flow.drift
    )
