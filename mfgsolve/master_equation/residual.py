"""The master equation at points of the agent's states.

For the value V(x, j, z, g), in continuous states x and discrete state j, with the control c at its optimum:

    0 = - discount V + payoff + drift . V_x + variance . V_xx / 2           the Hamiltonian
        + sum over k of rate_k (V(k) - V(j)) + surplus                      switching
        + sum over jumps of rate (V(target) - V(x))                         jumps
        + sum over stops with a rate of rate max(worth - V, 0)              stops
        + (generator of the shocks, the stocks and the distribution) V      the aggregate term

A marginal value obeys the derivative of that equation in its state, with the control held fixed (envelope theorem)
unless a bound that depends on the state carries it along. Where a stop is taken at once, V is its worth, and the right
side may be below zero.
"""

from __future__ import annotations

from typing import NamedTuple

import tensorflow as tf

from mfgsolve.equations.control import hamiltonian, optimal_control
from mfgsolve.equations.structure import VALUE
from mfgsolve.equations.tensors import expected_change, own
from mfgsolve.master_equation.conditions import levels_at, prices_at
from mfgsolve.master_equation.derivatives import STEP, Jet, by_differences, by_tape, stacked
from mfgsolve.master_equation.stencil import Stencil
from mfgsolve.master_equation.stop_terms import with_stops
from mfgsolve.master_equation.temporary_equilibrium import Choice, Policy, TemporaryEquilibrium
from mfgsolve.trial.function import Inputs


class Terms(NamedTuple):
    """The residual and its parts, each [aggregate state, point, unknown].

    `aggregate` is the aggregate term, `slopes` has derivatives along the states and probes on a first axis, and
    `stiffness` is that of `TrialFunction`. `smooth` has the unknowns before any stop is built in.
    """

    residual: tf.Tensor
    unknowns: tf.Tensor
    aggregate: tf.Tensor
    slopes: tf.Tensor
    choice: Choice
    drift: tf.Tensor
    stiffness: tf.Tensor
    smooth: tf.Tensor


def master_equation(
    temporary: TemporaryEquilibrium,
    stencil: Stencil,
    *,
    probes: int = 0,
    exact: bool = True,
    policy: Policy | None = None,
) -> Terms:
    """Return the residual at a stencil's points. With `exact=False`, derivatives are taken by differences."""
    stencil = _at_current_prices(temporary, stencil)
    primitives, names, agent = temporary.primitives, temporary.structure.unknowns, stencil.agent
    axes, jet = agent.x.shape[-1], _jet(temporary, stencil, probes, exact)
    marginal = [(k, d) for k, d in enumerate(names) if d != VALUE]
    unknowns = tf.concat([own(table, agent.indicator) for table in jet.tables], -1)
    choice = _choice(temporary, stencil, jet, unknowns)
    control = policy(agent, stencil.curves.base.code) if policy else choice.control
    value = own(choice.values, agent.indicator)
    landed = _at(temporary, stencil.landings, agent.indicator) if temporary.structure.jumps else unknowns[None][:0]

    # The agent's own terms in the equation of V. The tape gives what x does to them, other than through the unknowns.
    x = tf.identity(agent.x)
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(x)
        if temporary.structure.bounded and policy is None:
            control = optimal_control(primitives, choice.slope, choice.curvature, agent._replace(x=x))
        flow = primitives.flow(control, agent._replace(x=x))
        events = primitives.events(agent._replace(x=x), choice.values)
        own_terms = -events.discount * value + hamiltonian(flow, choice.slope, choice.curvature)
        own_terms += expected_change(events.rates, choice.values, agent.indicator) + events.surplus
        through_targets = tf.zeros_like(value)
        for j in range(temporary.structure.jumps):
            rate = events.jump_rates[..., j : j + 1]
            if VALUE in names:
                own_terms += rate * (landed[j, ..., -1:] - value)
            for k, d in marginal:
                through_targets += (
                    tf.stop_gradient(rate) * landed[j, ..., k : k + 1] * events.jump_targets[..., j, d : d + 1]
                )
        total = own_terms + through_targets
    direct = tape.gradient(total, x, unconnected_gradients="zero") if marginal else x

    # The same terms in the equation of each marginal value.
    rows = []
    for k, d in marginal:
        leaving = events.discount + tf.reduce_sum(events.jump_rates, -1, keepdims=True)
        row = -leaving * unknowns[..., k : k + 1] + direct[..., d : d + 1]
        for e in range(axes):
            row += flow.drift[..., e : e + 1] * jet.first[e, ..., k : k + 1]
            if e in temporary.structure.diffusing:
                row += 0.5 * flow.variance[..., e : e + 1] * jet.second[e, ..., k : k + 1]
        rows.append(row + expected_change(events.rates, jet.tables[k], agent.indicator))

    # The aggregate term: drifts and diffusions along the curves, and then switches of regime or of the other agents.
    aggregate = 0.5 * tf.reduce_sum(jet.second[axes + probes :], 0)
    if stencil.luck is not None:
        aggregate += stencil.luck
    if stencil.switch_rates.shape[1]:
        changes = _at(temporary, stencil.switches, agent.indicator) - unknowns
        aggregate += tf.reduce_sum(tf.transpose(stencil.switch_rates, [1, 0, 2])[:, :, None] * changes, 0)

    residual = tf.concat(rows + [own_terms] * (VALUE in names), -1) + aggregate
    stiffness = tf.stop_gradient(temporary.trial.stiffness(tf.stack(jet.tables, -1), events.rates, unknowns))
    smooth = unknowns
    if stencil.standing is not None:
        residual, smooth = with_stops(temporary.trial, agent, stencil.curves.base, stencil.standing, residual)
        stiffness *= stencil.standing.slack
    return Terms(residual, unknowns, aggregate, jet.first[: axes + probes], choice, flow.drift, stiffness, smooth)


def _at_current_prices(temporary: TemporaryEquilibrium, stencil: Stencil) -> Stencil:
    """Let prices, and the limits' levels, follow the weights.

    Beside a limit the residual magnifies any gap between the two, which a step would otherwise exploit.
    """
    if stencil.coupling is not None:
        base, (beside, slope) = stencil.curves.base, stencil.coupling
        base = base._replace(levels=base.levels + slope * (temporary.trial.beside(base) - beside))
        stencil = stencil._replace(curves=stencil.curves._replace(base=base))
    if stencil.markets is None:
        return stencil
    base, zero = stencil.curves.base, tf.zeros_like(stencil.agent.indicator[..., :1])
    solved = temporary.variables(base.exogenous + zero, base.code + zero)
    agent = stencil.agent._replace(prices=prices_at(temporary, stencil.markets, base.exogenous, solved))
    base = base._replace(levels=levels_at(stencil.markets, base.levels, stencil.level_slopes, solved))
    second = stencil.curves.second
    if stencil.steering is not None:
        second = second._replace(code=levels_at(stencil.markets, second.code, stencil.steering, solved))
    return stencil._replace(agent=agent, curves=stencil.curves._replace(base=base, second=second))


def _jet(temporary: TemporaryEquilibrium, stencil: Stencil, probes: int, exact: bool) -> Jet:
    """Return the unknowns and their derivatives along the curves."""
    trial, (x, indicator, *_) = temporary.trial, stencil.agent
    if exact:
        return by_tape(trial, stencil.curves, indicator)
    axes, zero = x.shape[-1], tf.zeros_like(indicator[..., :1])
    steps = [zero + 1e-4 * temporary.baseline.grid.spans[d] for d in range(axes)]
    steps += [zero + STEP] * (stencil.curves.first.x.shape[0] - axes)
    for d, state in enumerate(temporary.primitives.states):
        for kind, edge in ((state.lower, state.low), (state.upper, state.high)):
            if kind == "limit" and trial.has_limits:
                steps[d] = tf.minimum(steps[d], 1e-2 * tf.abs(x[..., d : d + 1] - edge) + 1e-9)
    curved = [d in temporary.structure.diffusing for d in range(axes)] + [False] * probes
    return by_differences(
        trial, stencil.curves, indicator, tf.stack(steps), curved + [True] * (len(steps) - len(curved))
    )


def _choice(temporary: TemporaryEquilibrium, stencil: Stencil, jet: Jet, unknowns: tf.Tensor) -> Choice:
    """Return V_x and V_xx, each from the unknown nearest to it, and the control that they call for."""
    names, zero = temporary.structure.unknowns, tf.zeros_like(unknowns[..., :1])
    slopes, curvatures = [zero[..., :0]], [zero[..., :0]]
    for d in range(stencil.agent.x.shape[-1]):
        if d in names:
            slopes.append(unknowns[..., names.index(d), None])
            curvatures.append(jet.first[d, ..., names.index(d), None])
        else:
            slopes.append(jet.first[d, ..., -1:] if VALUE in names else zero)
            curvatures.append(
                jet.second[d, ..., -1:] if VALUE in names and d in temporary.structure.diffusing else zero
            )
    slope, curvature = tf.concat(slopes, -1), tf.concat(curvatures, -1)
    values = jet.tables[-1] if VALUE in names else tf.zeros_like(jet.tables[0])
    return Choice(optimal_control(temporary.primitives, slope, curvature, stencil.agent), slope, curvature, values)


def _at(temporary: TemporaryEquilibrium, inputs: Inputs, indicator: tf.Tensor) -> tf.Tensor:
    """Return the own state's unknowns after each jump, [jump, aggregate state, point, unknown]."""
    zero = tf.zeros_like(indicator[..., :1])
    tables = stacked(temporary.trial, Inputs(*(part + zero for part in inputs)))
    return tf.concat([own(table, indicator) for table in tables], -1)
