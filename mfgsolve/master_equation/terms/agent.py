"""The agent's own flow: - discount V + payoff + drift . V_x + variance . V_xx / 2 + switching."""

from __future__ import annotations

import tensorflow as tf

from mfgsolve.equations.control import hamiltonian
from mfgsolve.equations.tensors import expected_change
from mfgsolve.master_equation.evaluation import Evaluation
from mfgsolve.master_equation.terms.base import Term


class Agent(Term):
    """Every economy has it."""

    def flow(self, at: Evaluation) -> tf.Tensor:
        flow, events, jet = at.flow, at.events, at.jet
        with at.tape:
            term = hamiltonian(flow, at.choice.slope, at.choice.curvature) - events.discount * at.value
            term += expected_change(events.rates, at.choice.values, at.indicator) + events.surplus
        slopes, rows = at.slope_of(term), []
        # A marginal value has the term's slope as its payoff, and moves as the value does.
        for k, d in at.marginal:
            row = slopes[..., d, None] - events.discount * at.unknowns[..., k, None]
            row += expected_change(events.rates, jet.tables[k], at.indicator)
            for e in range(flow.drift.shape[-1]):
                row += flow.drift[..., e, None] * jet.first[e, ..., k, None]
            for e in at.temporary.structure.diffusing:
                row += 0.5 * flow.variance[..., e, None] * jet.second[e, ..., k, None]
            rows.append(row)
        return at.rows(rows, term)
