"""The equations of the aggregate variables, beside the agents' master equation.

A price:                     0 = its condition.
A price behind a balance:    0 = the rate of change of its condition, along the forward equation.
A forward-looking variable:  0 = (generator of the aggregate state) variable - its condition.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from mfgsolve.equations.records import AgentState
from mfgsolve.master_equation.derivatives import STEP, Curves
from mfgsolve.master_equation.temporary_equilibrium import Cleared, Policy, TemporaryEquilibrium, moment_vector
from mfgsolve.trial.function import Inputs
from mfgsolve.trial.limits import Lattice


class Markets(NamedTuple):
    """What the conditions hold fixed within a training step.

    `levels` and `level_slopes` are those of the limits at the members. `by_mass` and `by_exogenous` have the
    derivatives of each balance.
    """

    population: tf.Tensor
    moments: tf.Tensor
    solved: tf.Tensor
    motion: tf.Tensor
    levels: tf.Tensor
    level_slopes: tf.Tensor
    by_mass: list[tf.Tensor]
    by_exogenous: list[tf.Tensor]


def prices_at(temporary: TemporaryEquilibrium, markets: Markets, exogenous: tf.Tensor, solved: tf.Tensor) -> tf.Tensor:
    """Return the prices at other values of the solved variables."""
    primitives = temporary.primitives
    prices = primitives.prices(exogenous, None, None, primitives.split_moments(markets.moments), solved)[0]
    return primitives.with_motion(prices, markets.motion)


def level_slopes(
    temporary: TemporaryEquilibrium,
    markets: Markets,
    agent: AgentState,
    code: tf.Tensor,
    levels: tf.Tensor,
    lattice: Lattice = None,
) -> tf.Tensor:
    """Return the derivatives of the limits' levels in the variables that move, on a new last axis."""
    slopes = []
    for j in range(temporary.variables.count):
        nudge = 1e-4 * temporary.variables.spreads[j]
        solved = markets.solved + nudge * np.eye(markets.solved.shape[-1])[j]
        moved = agent._replace(prices=prices_at(temporary, markets, agent.exogenous, solved))
        slopes.append((temporary.trial.levels(moved, code, lattice) - levels) / nudge)
    return tf.stack(slopes, -1)


def levels_at(markets: Markets, levels: tf.Tensor, slopes: tf.Tensor, solved: tf.Tensor) -> tf.Tensor:
    """Return the limits' levels at nearby values of the solved variables."""
    return levels + tf.reduce_sum(slopes * (solved - markets.solved)[..., None, : slopes.shape[-1]], -1)


def build_markets(temporary: TemporaryEquilibrium, state: Cleared) -> Markets:
    """Return what the conditions hold fixed."""
    primitives = temporary.primitives
    grid = temporary.member_grid()
    solved = temporary.primitives.solved_in(state.prices)
    x, indicator, mass = temporary.representation.crowd(state.population)
    exogenous, control = tf.identity(state.exogenous), tf.convert_to_tensor(temporary.baseline.mean_control[None, None])
    with tf.GradientTape(persistent=True, watch_accessed_variables=False) as tape:
        tape.watch([mass, exogenous])
        prices = primitives.prices(exogenous, (x, indicator, mass), control, solved=solved)[0]
        values = primitives.conditions(exogenous, prices, (x, indicator, mass), control).values
        balances = [values[..., j] for j in temporary.structure.balances]
    by_mass, by_exogenous = (
        [tape.gradient(b, part, unconnected_gradients="zero") for b in balances] for part in (mass, exogenous)
    )
    agents = state.agents(x[:, :: primitives.size] if grid else x, indicator)
    lattice = grid.shape[:-1] if grid else None
    levels = temporary.trial.levels(agents, state.code, lattice)
    moments, motion = moment_vector(state.moments, exogenous), primitives.motion_in(state.prices)
    markets = Markets(state.population, moments, solved, motion, levels, levels, by_mass, by_exogenous)
    return markets._replace(level_slopes=level_slopes(temporary, markets, agents, state.code, levels, lattice))


def expected_drifts(
    temporary: TemporaryEquilibrium, curves: Curves, rates: tf.Tensor, switches: Inputs, exact: bool
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the solved variables and their expected drifts, from the curves and jumps of the aggregate state."""
    base, variables = curves.base, temporary.variables

    def across(part: tf.Tensor) -> tf.Tensor:
        return tf.transpose(part[:, :, 0], [1, 0, 2])

    def along(t: tf.Tensor | float) -> tf.Tensor:
        return variables(*(a + t * (across(b) + t * across(c)) for a, b, c in list(zip(*curves))[1:3]))

    here = variables(base.exogenous, base.code)
    if exact:
        t = tf.zeros_like(across(curves.first.code)[..., :1])
        with tf.GradientTape(persistent=True, watch_accessed_variables=False) as outer:
            outer.watch(t)
            with tf.GradientTape(persistent=True, watch_accessed_variables=False) as inner:
                inner.watch(t)
                columns = tf.unstack(along(t), axis=-1)
            slopes = [inner.gradient(column, t, unconnected_gradients="zero") for column in columns]
        bends = tf.concat([outer.gradient(slope, t, unconnected_gradients="zero") for slope in slopes], -1)
    else:
        bends = (along(STEP) + along(-STEP) - 2 * here) / STEP**2
    drifts = 0.5 * tf.reduce_sum(bends, 1, keepdims=True)
    if rates.shape[1]:
        drifts += tf.reduce_sum(
            rates * (variables(across(switches.exogenous), across(switches.code)) - here), 1, keepdims=True
        )
    return here, drifts


def aggregate_equations(
    temporary: TemporaryEquilibrium,
    markets: Markets,
    base: Inputs,
    solved: tf.Tensor,
    drifts: tf.Tensor,
    policy: Policy | None = None,
) -> list[tf.Tensor]:
    """Return each moving variable's residual [aggregate state, 1, 1], given the variables and their expected drifts."""
    primitives, representation, variables = temporary.primitives, temporary.representation, temporary.variables
    prices, members = prices_at(temporary, markets, base.exogenous, solved), representation.crowd(markets.population)
    levels = levels_at(markets, markets.levels, markets.level_slopes, solved)
    dynamics = temporary.dynamics(
        AgentState(*members[:2], base.exogenous, prices), base.code, temporary.member_grid(), policy, levels
    )
    conditions = primitives.conditions(base.exogenous, prices, members, dynamics.control).values
    stocks = conditions[..., len(primitives.solved) :]
    rows = [conditions[..., j : j + 1] for j in range(variables.count)]
    balances = zip(temporary.structure.balances, markets.by_mass, markets.by_exogenous)
    for k, (j, by_mass, by_exogenous) in enumerate(balances):
        rows[j] = representation.drift_of(by_mass, markets.population, dynamics) - temporary.baseline.leaks[k]
        rows[j] += tf.reduce_sum(by_exogenous[..., primitives.stock_slice] * stocks, -1, keepdims=True)
    return [drifts[..., j : j + 1] - row if variables.forward[j] else row for j, row in enumerate(rows)]
