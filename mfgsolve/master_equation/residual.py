"""The master equation at points of the agent's states.

For the value V(x, j, z, g), in continuous states x and discrete state j, with the control c at its optimum:

    0 = - discount V + payoff + drift . V_x + variance . V_xx / 2           the Hamiltonian
        + sum over k of rate_k (V(k) - V(j)) + surplus                      switching
        + sum over jumps of rate (V(target) - V(x))                         jumps
        + sum over stops with a rate of rate max(worth - V, 0)              stops
        + (generator of the shocks, the stocks and the distribution) V      the aggregate term
        + what aggregate shocks add by moving the agent's own states        exposure

A marginal value obeys the derivative of that equation in its state, with the control held fixed (envelope theorem)
unless a bound that depends on the state carries it along. Where a stop is taken at once, V is its worth, and the right
side may be below zero.

Each line is a `Term`, with a file in `terms`.
"""

from __future__ import annotations

import tensorflow as tf

from mfgsolve.master_equation.evaluation import Evaluation, Residual
from mfgsolve.master_equation.motion import AggregateMotion
from mfgsolve.master_equation.stencil import Stencil
from mfgsolve.master_equation.temporary_equilibrium import Policy, TemporaryEquilibrium
from mfgsolve.master_equation.terms.agent import Agent
from mfgsolve.master_equation.terms.base import Term
from mfgsolve.master_equation.terms.exposure import Exposure
from mfgsolve.master_equation.terms.jumps import Jumps
from mfgsolve.master_equation.terms.markets import CoupledLimits, MovingPrices
from mfgsolve.master_equation.terms.noise import Diffusion, FiniteAgents
from mfgsolve.master_equation.terms.stops import Stops
from mfgsolve.master_equation.terms.switches import Switches

TERMS: tuple[Term, ...] = (
    Agent(),
    Jumps(),
    Diffusion(),
    FiniteAgents(),
    Switches(),
    Exposure(),
    CoupledLimits(),
    MovingPrices(),
    Stops(),
)


def build_stencil(motion: AggregateMotion) -> Stencil:
    """Let each term that the economy has prepare itself."""
    held = {term.name(): term.prepare(motion) for term in TERMS}
    return Stencil(motion.agent, motion.curves, {name: each for name, each in held.items() if each is not None})


def master_equation(
    temporary: TemporaryEquilibrium,
    stencil: Stencil,
    *,
    probes: int = 0,
    exact: bool = True,
    policy: Policy | None = None,
) -> Residual:
    """Return the residual at a stencil's points. With `exact=False`, derivatives are taken by differences."""
    terms = [term for term in TERMS if term.name() in stencil.held]
    # 1. Prices and the limits' levels follow the weights.
    for term in terms:
        stencil = term.follow(temporary, stencil)
    # 2. The terms add up.
    at = Evaluation(temporary, stencil, probes, exact, policy)
    own = sum(term.flow(at) for term in terms if not term.aggregate)
    aggregate = sum(term.flow(at) for term in terms if term.aggregate)
    stiffness = tf.stop_gradient(temporary.trial.stiffness(tf.stack(at.jet.tables, -1), at.events.rates, at.unknowns))
    slopes = at.jet.first[: at.drifting]
    found = Residual(own + aggregate, at.unknowns, aggregate, slopes, at.choice, at.flow.drift, stiffness, at.unknowns)
    # 3. Where the value has a bound, the equation becomes an inequality.
    for term in terms:
        found = term.bound(at, found)
    return found
