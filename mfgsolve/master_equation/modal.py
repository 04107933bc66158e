"""The master equation in modes, with the conditions of the aggregate variables.

For the variables and the coefficients y(S), and the generator L of the aggregate state S, the equations are

    0 = own(y, S) + mass(S) L y.

The coefficients' rows are those of `modes/rows.py`, and a variable's is its condition. Only L y takes derivatives of
the networks.
"""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from mfgsolve.master_equation.conditions import Markets, aggregate_equations, prices_at
from mfgsolve.master_equation.derivatives import STEP, Curves
from mfgsolve.master_equation.exposed_motion import ExposedMotion, motion_of
from mfgsolve.master_equation.stencil import Batch, Pace
from mfgsolve.master_equation.temporary_equilibrium import Cleared, TemporaryEquilibrium
from mfgsolve.master_equation.terms.switches import Switches
from mfgsolve.modes.exposure import Exposed, ExposedFlow, exposed_flow
from mfgsolve.modes.function import ModalFunction
from mfgsolve.modes.rows import AgentRows
from mfgsolve.trial.function import Inputs

#: The step of the derivatives in a variable, as a share of its spread.
NUDGE = 1e-4


class Linearised(NamedTuple):
    """The equations around the networks' `present` y [aggregate state, entry].

    `own` has the terms without L, and `jacobian` their derivatives. `gram` turns a step in the coefficients into the
    square of the Euler errors that it removes. The aggregate state moves along the `curves`, and jumps to the
    `switches` at their `rates`. `exposure` is the term [aggregate state, node] of any shocks that move agents.
    """

    present: tf.Tensor
    own: tf.Tensor
    jacobian: tf.Tensor
    mass: tf.Tensor
    gram: tf.Tensor
    prices: tf.Tensor
    exposure: tf.Tensor
    curves: Curves
    rates: tf.Tensor
    switches: Inputs


class ModalEquation:
    """Evaluates the equations of a temporary equilibrium whose unknowns are in modes."""

    TRACED = ("temporary", "trial", "agents")

    def __init__(self, temporary: TemporaryEquilibrium, agents: AgentRows) -> None:
        self.temporary, self.trial, self.agents = temporary, agents.trial, agents

    def solved(self, exogenous: tf.Tensor, code: tf.Tensor) -> tf.Tensor:
        """Return y, on the last axis."""
        variables, coefficients = self.temporary.variables, self.trial.coefficients(exogenous, code)
        if not variables.count:
            return coefficients
        return tf.concat([variables(exogenous, code)[..., : variables.count], coefficients], -1)

    def _with(self, trial: ModalFunction) -> TemporaryEquilibrium:
        other = copy.copy(self.temporary)
        other.trial = trial
        return other

    def linearised(self, batch: Batch, pace: Pace) -> Linearised:
        """Clear markets, and return all that a step holds fixed."""
        count = self.temporary.variables.count
        motion = motion_of(self.temporary)(self.temporary, batch, pace=pace)
        motion = motion.seen_by(self._with(self.trial.without_limits()))
        state, markets = motion.state, motion.markets
        present = self.solved(state.exogenous, state.code)
        exposed = self._exposed(motion, present[..., count:]) if isinstance(motion, ExposedMotion) else None
        own, mass, jacobian, gram = self._agents(state, markets, present[..., count:], exposed)
        if markets is not None:
            conditions, slopes = self._conditions(state, markets, motion.base, present[..., count:])
            own, jacobian = tf.concat([conditions, own], 1), tf.concat([slopes, jacobian], 1)
        curves = motion.curves.part(slice(motion.drifting, None))
        flow, arrivals = exposed.flow[..., 0] if exposed else present[:, 0, :0], Switches().prepare(motion)
        return Linearised(present[:, 0], own, jacobian, mass, gram, state.prices, flow, curves, *arrivals)

    def _exposed(self, motion: ExposedMotion, coefficients: tf.Tensor) -> ExposedFlow:
        """Return what shocks add at the nodes by moving the agents there."""
        instant, grid = motion.instant, self.trial.grid
        x, indicator = (tf.convert_to_tensor(part[None]) for part in (grid.x, grid.indicator))
        nodes = motion.common.agents(instant, x, indicator, grid)
        ahead, behind, after = ([self.trial.coefficients(s.exogenous, s.code) for s in each] for each in instant.around)
        loadings = [(up - down) / (2 * STEP) for up, down in zip(ahead, behind)]
        exposed = Exposed(motion.common.stakes(instant, nodes), instant.odds, loadings, after)
        return exposed_flow(self.trial.axes, grid, self.agents.rest, self.agents.tables.at_nodes, coefficients, exposed)

    def _agents(
        self, state: Cleared, markets: Markets | None, coefficients: tf.Tensor, exposed: ExposedFlow | None
    ) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor, tf.Tensor]:
        """Return the coefficients' `own`, the `mass` of all the rows, the former's derivatives in y, and the `gram`."""
        variables, nudged = self.temporary.variables, list[tf.Tensor]()
        nudges = [NUDGE * variables.spreads[j] for j in range(variables.count)]
        if markets is not None:
            moved = (markets.solved + nudge * unit for nudge, unit in zip(nudges, np.eye(markets.solved.shape[-1])))
            nudged = [prices_at(self.temporary, markets, state.exogenous, solved) for solved in moved]
        rows = self.agents(coefficients, state.exogenous, state.prices, nudged, exposed)
        by_variable = rows.changes / (NUDGE * variables.spreads)
        forward = np.diag(np.pad(np.array(variables.forward, float), (0, coefficients.shape[-1])))
        mass = forward + tf.pad(rows.mass, [[0, 0], [variables.count, 0], [variables.count, 0]])
        return rows.own, mass, tf.concat([by_variable, rows.by_mode], -1), rows.gram

    def _conditions(
        self, state: Cleared, markets: Markets, base: Inputs, coefficients: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the variables' rows, and their derivatives in y."""
        temporary, grid = self.temporary, self.temporary.member_grid()
        assert grid is not None
        x, indicator, _ = temporary.representation.crowd(state.population)
        lifts = self.trial.levels(state.agents(x[:, :: grid.states], indicator), state.code, grid.shape[:-1])
        markets = markets._replace(levels=lifts, level_slopes=tf.zeros_like(lifts)[..., None])
        solved, coefficients = tf.identity(markets.solved), tf.identity(coefficients)
        with tf.GradientTape(persistent=True, watch_accessed_variables=False) as tape:
            tape.watch([solved, coefficients])
            held = self._with(self.trial.holding(coefficients))
            rows = aggregate_equations(held, markets, base, solved, tf.zeros_like(markets.solved))
        slopes = []
        for row in rows:
            by_variable, by_mode = tape.gradient(row, [solved, coefficients], unconnected_gradients="zero")
            slopes.append(tf.concat([by_variable[..., : len(rows)], by_mode], -1))
        return tf.concat(rows, -1)[:, 0], tf.concat(slopes, 1)

    def _copies(self, part: tf.Tensor, count: int) -> tf.Tensor:
        """Return inputs [curve, aggregate state, 1, entry] as [curve, row, entry], with so many rows for each state."""
        return tf.repeat(part[:, :, 0], count, 1)

    def expected_drifts(self, at: Linearised) -> tuple[tf.Tensor, tf.Tensor]:
        """Return y and L y, by nested gradient tapes. Each entry has its own copy of the aggregate state."""
        (states, count), base = at.present.shape, at.curves.base
        curves = [[self._copies(part, count) for part in (a[None], b, c)] for a, b, c in list(zip(*at.curves))[1:3]]
        own, t = np.tile(np.eye(count), (states, 1)), tf.zeros_like(curves[0][1][..., :1])
        with tf.GradientTape(watch_accessed_variables=False) as outer:
            outer.watch(t)
            with tf.GradientTape(watch_accessed_variables=False) as inner:
                inner.watch(t)
                along = self.solved(*(a + t * (b + t * c) for a, b, c in curves)) * own
            slope = inner.gradient(along, t)
        drifts = tf.reshape(tf.reduce_sum(outer.gradient(slope, t), 0), [states, count]) / 2
        here = self.solved(base.exogenous, base.code)[:, 0]
        if at.rates.shape[1]:
            after = self.solved(at.switches.exogenous[:, :, 0], at.switches.code[:, :, 0])
            drifts += tf.reduce_sum(tf.transpose(at.rates, [1, 0, 2]) * (after - here), 0)
        return here, drifts

    def differenced(self, at: Linearised) -> tuple[tf.Tensor, tf.Tensor]:
        """Return y and L y [aggregate state, copy, entry] by differences, from one call on a copy for each entry."""
        (states, count), points = at.present.shape, []
        for base, first, second, after in list(zip(*at.curves, at.switches))[1:3]:
            sides = [base + side * STEP * (first + side * STEP * second) for side in (1, -1)]
            points.append(self._copies(tf.concat([base[None], *sides, after], 0), count))
        solved = tf.reshape(self.solved(*points), [-1, states, count, count])
        bends = tf.ones([2 * at.curves.first.code.shape[0], states], tf.float64) / (2 * STEP**2)
        rates = tf.concat([bends, tf.transpose(at.rates[..., 0])], 0)[..., None, None]
        return solved[0], tf.reduce_sum(rates * (solved[1:] - solved[0]), 0)
