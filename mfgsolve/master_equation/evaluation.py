"""The unknowns, their derivatives and the best control at the points of a stencil, for the terms to read."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import tensorflow as tf

from mfgsolve.equations.control import optimal_control
from mfgsolve.equations.structure import VALUE
from mfgsolve.equations.tensors import own
from mfgsolve.master_equation.derivatives import STEP, Jet, by_differences, by_tape, stacked
from mfgsolve.master_equation.stencil import Stencil
from mfgsolve.master_equation.temporary_equilibrium import Choice, Policy, TemporaryEquilibrium
from mfgsolve.trial.function import Inputs


class Residual(NamedTuple):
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


class Evaluation:
    """With `exact=False`, derivatives are taken by differences. Tensors are [aggregate state, point, entry].

    A term of the equation of V is written inside `with at.tape`, so that `at.slope_of` gives what the agent's states do
    to it, other than through the unknowns. `marginal` pairs the place of each marginal value with its state.
    """

    def __init__(
        self, temporary: TemporaryEquilibrium, stencil: Stencil, probes: int, exact: bool, policy: Policy | None
    ) -> None:
        self.temporary, self.stencil, self.indicator = temporary, stencil, stencil.agent.indicator
        self.names = temporary.structure.unknowns
        self.marginal = [(k, d) for k, d in enumerate(self.names) if d != VALUE]
        #: The place of the first curve through the aggregate state.
        self.drifting = stencil.agent.x.shape[-1] + probes
        self.jet = _jet(temporary, stencil, probes, exact)
        self.unknowns = tf.concat([own(table, self.indicator) for table in self.jet.tables], -1)
        self.choice = _choice(temporary, stencil, self.jet, self.unknowns)
        self.value = own(self.choice.values, self.indicator)
        agent = temporary.primitives.utility.valued(stencil.agent, self.value)
        self._watched = agent = agent._replace(x=tf.identity(agent.x))
        control = policy(stencil.agent, stencil.curves.base.code) if policy else self.choice.control
        with tf.GradientTape(persistent=True, watch_accessed_variables=False) as self.tape:
            self.tape.watch(agent.x)
            # By the envelope theorem the control is held, unless a bound that depends on the state carries it along.
            if temporary.structure.bounded and policy is None:
                control = optimal_control(temporary.primitives, self.choice.slope, self.choice.curvature, agent)
            self.flow = temporary.primitives.flow(control, agent)
            self.events = temporary.primitives.events(agent, self.choice.values, control)

    def slope_of(self, term: tf.Tensor) -> tf.Tensor:
        """Return the derivatives of a term in the agent's states, with the unknowns held."""
        x = self._watched.x
        return self.tape.gradient(term, x, unconnected_gradients="zero") if self.marginal else x

    def rows(self, of_marginal_values: Sequence[tf.Tensor], of_value: tf.Tensor) -> tf.Tensor:
        """Return a term's part in the equation of each unknown."""
        return tf.concat([*of_marginal_values, of_value] if VALUE in self.names else list(of_marginal_values), -1)

    def after(self, jumps: Inputs) -> tf.Tensor:
        """Return the own state's unknowns after each jump, [jump, aggregate state, point, unknown]."""
        zero = tf.zeros_like(self.indicator[..., :1])
        tables = stacked(self.temporary.trial, Inputs(*(part + zero for part in jumps)))
        return tf.concat([own(table, self.indicator) for table in tables], -1)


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
    agent = temporary.primitives.utility.valued(stencil.agent, unknowns[..., -1:])
    return Choice(optimal_control(temporary.primitives, slope, curvature, agent), slope, curvature, values)
