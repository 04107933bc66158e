"""Finds the mistakes that people make when they write an economy, and names the method at fault."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.classical.exposure_checks import exposure_faults
from mfgsolve.classical.stationary.grid_choice import make_grid
from mfgsolve.classical.stationary.stop_checks import check_offers
from mfgsolve.economies.base import Economy
from mfgsolve.equations.control import hamiltonian, optimal_control
from mfgsolve.equations.declarations import Declarations, require_signatures
from mfgsolve.equations.guard import call, fault
from mfgsolve.equations.records import AgentState, Events
from mfgsolve.equations.structure import probe_agents
from mfgsolve.equations.tensors import expected_change
from mfgsolve.support import validation as check
from mfgsolve.support.memory import require_memory

#: The nodes of a single state at which methods are tried, and the tables of switching rates that are then in memory.
NODES, RATE_TABLES = 60, 12.0


def require_economy(economy: Economy) -> None:
    """Refuse anything but an instance of `Economy`."""
    if isinstance(economy, type) and issubclass(economy, Economy):
        check.require(False, "economy", economy, f"give an instance, {economy.__name__}(), not the class")
    check.require(isinstance(economy, Economy), "economy", economy, "give an Economy, such as KrusellSmith()")


def check_primitives(economy: Economy, parameters: Sequence[str] = ()) -> CompiledEconomy:
    """Run the checks that need no equilibrium, and return the compiled primitives."""
    require_economy(economy)
    require_signatures(economy)
    declared = Declarations(economy)
    needs = RATE_TABLES * (NODES if declared.states else 1) * declared.size**2
    require_memory({f"discrete_states={declared.size}": needs}, "Use fewer, or make the state a continuous one.")
    compiled = CompiledEconomy(economy, parameters)
    primitives = compiled.primitives
    agent = _agents(compiled)
    slope = tf.ones_like(agent.x) * [sign or 1.0 for sign in compiled.structure.signs]
    control = _check_control(compiled, agent, slope)
    _check_events(compiled, agent, primitives.bounds())
    _check_switching_gain(compiled, agent)
    check_offers(compiled, agent)
    for bad, problem in exposure_faults(compiled, agent, control):
        _refuse(compiled, "exposure", bad, agent, problem)
    _check_variables(compiled, agent, control)
    if any(compiled.structure.types):
        _check_shares(compiled)
    results = compiled.results(agent, np.full(agent.x.shape[:2], 1 / agent.x.shape[1]), control)
    for name, value in results.items():
        if not np.isfinite(value).all():
            raise fault(economy, "aggregates", f"{name} is NaN or infinite for a population inside the state range.")
    primitives.known_slopes()
    return compiled


def _agents(compiled: CompiledEconomy) -> AgentState:
    """Return agents all over the range of the states, at the prices of a first guess."""
    states = compiled.primitives.states
    grid = make_grid(compiled, [np.linspace(s.low, s.high, NODES // len(states) ** 2) for s in states])
    probe = probe_agents(compiled.primitives)[0]
    return AgentState(tf.constant(grid.x[None]), tf.constant(grid.indicator[None]), probe.exogenous, probe.prices)


def check_ends(compiled: CompiledEconomy, low: np.ndarray, high: np.ndarray) -> None:
    """Raise unless rates and jumps make sense at the ends of a wider range of the exogenous vector."""
    _check_events(compiled, _agents(compiled), np.array([low, high])[:, : len(compiled.primitives.moving)])


def _refuse(compiled: CompiledEconomy, method: str, bad: np.ndarray, agent: AgentState, problem: str) -> None:
    """Raise for the first point at which `bad`, [1, point, ...], holds."""
    points = np.flatnonzero(np.any(np.reshape(bad, (agent.x.shape[1], -1)), -1))
    if points.size:
        primitives = compiled.primitives
        where = [f"{name}={value:.4g}" for name, value in zip(primitives.names, agent.x[0, points[0]].numpy())]
        where.append(f"discrete state {np.argmax(agent.indicator[0, points[0]])}")
        raise fault(primitives.economy, method, problem.format(where=", ".join(where)))


def _check_control(compiled: CompiledEconomy, agent: AgentState, slope: tf.Tensor) -> tf.Tensor:
    primitives, curvature = compiled.primitives, -tf.abs(slope)
    undefined = "it is NaN or infinite at {where}. Make it finite on the whole range, or narrow the range."
    for size in (0.6, 1.3):
        control = optimal_control(primitives, size * slope, curvature, agent)
        flow = primitives.flow(control, agent)
        for method, value in zip(("control", "payoff", "drift", "volatility"), (control, *flow)):
            # At an edge a control may divide by zero harmlessly, as a portfolio share does at zero wealth.
            _refuse(compiled, method, ~np.isfinite(value), agent, undefined)
        best = hamiltonian(flow, size * slope, curvature).numpy()
        if type(primitives.economy).control is Economy.control:
            continue
        step = 1e-3 * (np.abs(control) + 1e-2 * np.abs(control).mean() + 1e-6)
        for unit in (*np.eye(control.shape[-1]), *-np.eye(control.shape[-1])):
            other = control + step * unit
            gain = hamiltonian(primitives.flow(other, agent), size * slope, curvature).numpy() - best
            # A control that does not respond to the marginal value sits at a bound, where a gain is expected.
            nearby = optimal_control(primitives, 1.001 * size * slope, 1.002 * curvature, agent)
            free = np.abs((nearby - control).numpy() @ unit)[..., None] > 0
            problem = "it does not maximise the Hamiltonian at {where}. Derive it again from payoff and drift."
            _refuse(compiled, "control", free & (gain > 1e-11 * (1 + np.abs(best))), agent, problem)
    return control


def _check_events(compiled: CompiledEconomy, agent: AgentState, bounds: np.ndarray) -> None:
    primitives = compiled.primitives
    values = tf.constant(0.1 * np.cos(np.arange(primitives.size)) + np.zeros(agent.indicator.shape))
    for move in (0.0, -1.0, 1.0):
        shift = np.zeros(len(primitives.centre))
        shift[: len(primitives.moving)] = move and bounds[int(move > 0)] - primitives.centre[: len(primitives.moving)]
        with tf.GradientTape(persistent=True) as tape:
            tape.watch(values)
            events = primitives.events(agent._replace(exogenous=agent.exogenous + np.array(shift)), values)
            gain = events.surplus + expected_change(events.rates, values, agent.indicator)
        for method, rates in (("switching", events.rates), ("jumps", events.jump_rates), ("death", events.births)):
            _refuse(compiled, method, ~np.isfinite(rates), agent, "a rate is NaN or infinite at {where}.")
            _refuse(compiled, method, rates < 0, agent, "a rate is negative at {where}. Rates must be zero or more.")
        _refuse(compiled, "jumps", ~np.isfinite(events.jump_targets), agent, "a target is NaN or infinite at {where}.")
        _refuse(compiled, "birth", ~np.isfinite(events.birthplace), agent, "it is NaN or infinite at {where}.")
        _refuse(compiled, "discount", ~np.isfinite(events.discount), agent, "it is NaN or infinite at {where}.")
        if not move and not np.mean(events.discount) > 0:
            raise fault(primitives.economy, "discount", "it is not positive at rest. Return a rate such as 0.05.")
        slopes = tape.gradient(gain, values, unconnected_gradients="zero") * (1 - agent.indicator)
        problem = "its derivative in `values` is not `switching` at {where}. Rates that agents choose must maximise it."
        _refuse(compiled, "switching_gain", ~np.isclose(slopes, events.rates, rtol=1e-6, atol=1e-9), agent, problem)
    if events.births.shape[-1]:
        death = call(primitives.at(agent.exogenous)[0], "death", *primitives.arguments(agent)[1])
        total = tf.reduce_sum(primitives.events(agent, values).births, -1, keepdims=True)
        problem = "the probabilities of the newborn's discrete state do not sum to one at {where}."
        _refuse(compiled, "birth", ~np.isclose(total, death, rtol=1e-4), agent, problem)
    if any(kind.leaves for kind in primitives.stops.kinds):
        leaving = primitives.events(agent, values, tf.ones((*values.shape[:2], 1 + primitives.stops.width), tf.float64))
        events = events._replace(births=leaving.births, birthplace=leaving.birthplace)
        _refuse(compiled, "birth", ~np.isfinite(events.birthplace), agent, "it is NaN or infinite at {where}.")
    for d, state in enumerate(primitives.states):
        for kind, edge, inward in ((state.lower, state.low, 1), (state.upper, state.high, -1)):
            if kind != "limit" and events.births.shape[-1]:
                problem = f"the heir of an agent at {{where}} is born outside the range, beyond {edge:g}. Widen it."
                _refuse(compiled, "birth", inward * (events.birthplace[..., d] - edge) < -1e-5, agent, problem)
            if kind == "limit":
                if events.births.shape[-1]:
                    problem = f"the heir of an agent at {{where}} is born past the limit {edge:g}."
                    _refuse(compiled, "birth", inward * (events.birthplace[..., d] - edge) < -1e-5, agent, problem)
                leaves = (inward * (events.jump_targets[..., d] - edge) < -1e-5) & (events.jump_rates > 0)
                _refuse(
                    compiled, "jumps", leaves, agent, f"mass leaves the range from {{where}}, past the limit {edge:g}."
                )


def _check_switching_gain(compiled: CompiledEconomy, agent: AgentState) -> None:
    """Refuse a gain that reads the values other than through the rates, since every solver takes the rest as given."""
    primitives, values = compiled.primitives, 0.1 * np.cos(np.arange(compiled.primitives.size))

    def events(values: np.ndarray) -> Events:
        return primitives.events(agent, tf.constant(values + np.zeros(agent.indicator.shape)))

    def moves(other: Events) -> np.ndarray:
        return np.abs(other.surplus - usual.surplus) > 1e-9 * (1 + np.abs(usual.surplus))

    usual, others = events(values), [events(factor * values) for factor in (0, 30, -30, 1000, -1000)]
    problem = (
        "it changes when all `values` rise alike, at {where}. Only their differences may count; a loss in proportion "
        "to the value belongs in `discount` or `death`."
    )
    _refuse(compiled, "switching_gain", moves(events(values + 1)), agent, problem)
    if all(np.array_equal(each.rates, usual.rates) for each in others):
        problem = (
            "it reads `values` beyond what constant rates explain, at {where}. Let `switching` give its derivative."
        )
        _refuse(compiled, "switching_gain", np.any([moves(each) for each in others], 0), agent, problem)


def _check_variables(compiled: CompiledEconomy, agent: AgentState, control: tf.Tensor) -> None:
    """Check that the conditions can be evaluated, and that each could be met."""
    primitives, economy = compiled.primitives, compiled.primitives.economy
    if not primitives.defined:
        return
    members = (agent.x, agent.indicator, tf.ones_like(control[..., :1]) / control.shape[1])

    def conditions(exogenous: tf.Tensor) -> np.ndarray:
        prices = primitives.prices(exogenous, members, control)[0]
        return primitives.conditions(exogenous, prices, members, control).values.numpy().ravel()

    here = conditions(agent.exogenous)
    for i, shock in enumerate(primitives.shocks):
        moved = conditions(agent.exogenous + 0.5 * shock.half_range() * np.eye(len(primitives.centre))[i])
        for j in compiled.structure.balances:
            if not np.isclose(moved[j], here[j], rtol=1e-10, equal_nan=True):
                raise fault(
                    economy,
                    "conditions",
                    f"no price can meet that of {primitives.defined[j]!r}: it jumps with the shock {shock.name!r}, and "
                    "what agents hold cannot jump. Make the supply a Stock whose drift the shock moves.",
                )


def _check_shares(compiled: CompiledEconomy) -> None:
    primitives, types = compiled.primitives, np.array(compiled.structure.types)
    shares = compiled.shares
    if shares is None:
        groups = [[label for label, own in zip(primitives.labels, types) if own == k] for k in range(types.max() + 1)]
        raise fault(
            primitives.economy,
            "switching",
            f"agents never move between the groups of discrete states {groups}, so their sizes are open. Return the "
            "share of each state from a method discrete_shares(self), or give rates that link them.",
        )
    values = check.array("discrete_shares", shares)
    fine = values.shape == types.shape and values.min() >= 0 and np.bincount(types, values).min() > 0
    fix = f"give {len(types)} shares that sum to one, with some agents of every type"
    check.require(fine and abs(values.sum() - 1) < 1e-3, "discrete_shares", shares, fix)
