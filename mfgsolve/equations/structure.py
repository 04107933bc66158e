"""Finds out, by probing its primitives, which terms of the general model an economy has."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
import tensorflow as tf
from scipy.sparse.csgraph import connected_components

from mfgsolve.economies.population import Moment
from mfgsolve.economies.variables import Price
from mfgsolve.equations.aggregates import MOST_STOPS, Members
from mfgsolve.equations.control import optimal_control
from mfgsolve.equations.guard import fault
from mfgsolve.equations.primitives import Primitives
from mfgsolve.equations.records import AgentState
from mfgsolve.equations.recursive import RecursiveUtility
from mfgsolve.support.errors import ParameterError

#: In a list of unknowns, the value itself. Any other entry is the marginal value of the state with that index.
VALUE = -1
#: The most controls that prices may read.
MOST_CONTROLS = 4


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
    bounded
        Whether a bound that moves with the agent's state may hold the control, as a collateral limit does.
    endogenous
        The moments in the prices that read the control.
    balances
        The prices whose condition holds neither a solved variable nor a control, as "bonds held equal bonds issued"
        does. It restricts the distribution, and the price is what keeps its drift at zero.
    reads_values
        Whether switches depend on the values of the discrete states.
    types
        For each discrete state, the number of the group of states that its agents and their heirs never leave.
    position
        Whether agents choose one.
    exposed
        The shocks and stocks that move agents or their trend. If methods read how variables move, that is all of them.
    """

    controls: int
    controlled: tuple[int, ...]
    diffusing: tuple[int, ...]
    signs: tuple[int, ...]
    unknowns: tuple[int, ...]
    curvature: bool
    bounded: bool
    jumps: int
    endogenous: tuple[int, ...]
    balances: tuple[int, ...]
    reads_values: bool
    types: tuple[int, ...]
    position: bool
    exposed: tuple[int, ...]


def scatter(primitives: Primitives, count: int = 24) -> tuple[tf.Tensor, tf.Tensor]:
    """Return fixed points, spread over the inside of the state space, and their discrete states."""
    count = max(count, primitives.size) if primitives.size > 6 else count * primitives.size
    low, high = primitives.ranges
    position = (np.arange(1, count + 1)[:, None] * np.array([0.7548776662, 0.5698402910])[: len(low)]) % 1
    x = low + (high - low) * (0.002 + 0.99 * position**2)
    return tf.constant(x[None]), tf.constant(np.eye(primitives.size)[np.arange(count) % primitives.size][None])


def _controls_in_prices(primitives: Primitives, members: Members, exogenous: tf.Tensor) -> int:
    """Return the fewest controls with which the prices can be evaluated.

    They are tried in a graph, where a wrong number is a plain error. In a kernel it would be printed too.
    """
    failures = []
    for count in range(1, MOST_CONTROLS + 1):
        try:
            tf.function(
                lambda control: primitives.prices(exogenous, members, control)[0], autograph=False
            ).get_concrete_function(tf.TensorSpec([1, members[0].shape[1], count], tf.float64))
            return count
        except ValueError as error:
            failures.append(error)
    raise failures[0]


def first_prices(primitives: Primitives, members: Members, exogenous: tf.Tensor) -> tuple[tf.Tensor, list[Moment]]:
    """Return prices and moments for members whose control is not known yet, trying plain guesses for it."""
    primitives.controls_in_prices = primitives.controls_in_prices or _controls_in_prices(primitives, members, exogenous)
    for level in (0.0, 1.0, 0.1):
        control = tf.fill([1, members[0].shape[1], primitives.controls_in_prices], np.float64(level))
        prices, moments = primitives.prices(exogenous, members, control)
        if np.isfinite(prices).all():
            break
    return prices, moments


def probe_agents(primitives: Primitives) -> tuple[AgentState, list[Moment]]:
    """Return a agent at which to probe the economy, with prices that are finite, and the moments behind them."""
    x, indicator = scatter(primitives)
    exogenous = tf.constant(primitives.centre[None, None])
    height = np.argsort(np.argsort(np.sum(x, -1)))[..., None] / x.shape[1]
    for tilt in (0.0, 4.0, -4.0, 16.0):
        mass = np.exp(tilt * height)
        prices, moments = first_prices(primitives, (x, indicator, tf.constant(mass / mass.sum())), exogenous)
        if np.isfinite(prices).all():
            return AgentState(x, indicator, exogenous, prices), moments
    for d, state in enumerate(primitives.states):
        top = np.where(np.arange(x.shape[-1]) == d, state.high, x)
        members = (tf.constant(top), indicator, tf.ones_like(indicator[..., :1]) / x.shape[1])
        if state.low < 0 and np.isfinite(first_prices(primitives, members, exogenous)[0]).all():
            raise ParameterError(
                f"{state.name}_min={state.low:g} leaves prices undefined for nearly every population in the range, and "
                f"is probably beyond the natural limit. Raise {state.name}_min."
            )
    raise fault(primitives.economy, "prices", "it returned NaN or infinity for populations inside the state range.")


def _differs(first: tf.Tensor, second: tf.Tensor) -> np.ndarray:
    """Return, for each entry of the last axis, whether two results differ anywhere."""
    return ~np.isclose(first, second, rtol=1e-11, atol=1e-13, equal_nan=True).all(tuple(range(len(first.shape) - 1)))


def _sign(primitives: Primitives, agent: AgentState, axis: int) -> int:
    """Return the sign of the marginal values over which the drift rises as theory says, or 0 if it is both."""
    levels = np.array([-2.0, -0.5, -0.01, 0.01, 0.5, 2.0])
    slope = np.ones((6, *agent.x.shape[1:]))
    slope[..., axis] = levels[:, None]
    flow = primitives.flow(optimal_control(primitives, tf.constant(slope), -tf.ones_like(slope), agent), agent)
    drift = np.where(np.isfinite(flow.payoff[..., 0]), flow.drift[..., axis], np.nan)
    with np.errstate(invalid="ignore"):
        change = np.diff(drift, axis=0)
    negative, positive = (
        (np.mean(part > 0, 1) > 0.5).any() and np.mean(part >= 0) > 0.5 for part in (change[:2], change[3:])
    )
    if negative and positive and np.mean(change[2] >= 0) > 0.5:
        return 0
    return -1 if negative and not positive else 1 if positive or np.isnan(drift[0]).any() else 0


def _bounded(primitives: Primitives, agent: AgentState, signs: tuple[int, ...]) -> bool:
    """Return whether, at any of many marginal values, a control moves with the state but not with them."""
    if not signs:
        return False
    rng = np.random.default_rng(0)
    slope, bend = np.exp(rng.uniform(-7, 7, (2, 16, *agent.x.shape[1:])))
    slope *= np.where(signs, signs, rng.choice([-1, 1], slope.shape))
    here, pushed, moved = (
        optimal_control(
            primitives, tf.constant(slope * push), tf.constant(-bend), agent._replace(x=agent.x + move)
        ).numpy()
        for push, move in (
            (1, 0),
            (1.01 ** (1 + np.arange(len(signs))), 0),
            (1, 1e-3 * np.ptp(primitives.ranges, axis=0)),
        )
    )
    return bool(np.any((here == pushed) & (np.abs(moved - here) > 1e-9 * np.abs(here))))


def _balances(primitives: Primitives, agent: AgentState, control: tf.Tensor) -> tuple[int, ...]:
    """Return the prices whose condition depends on the distribution, but on no price and no control."""
    if not primitives.defined:
        return ()
    mass = tf.ones_like(agent.indicator[..., :1]) / agent.x.shape[1]

    def conditions(prices: tf.Tensor, mass: tf.Tensor, control: tf.Tensor) -> tf.Tensor:
        return primitives.conditions(agent.exogenous, prices, (agent.x, agent.indicator, mass), control).values

    here, tilt = conditions(agent.prices, mass, control), 1 + 0.5 * np.cos(np.arange(mass.shape[1]))[:, None]
    # The solved variables that move reach a condition directly, or through the prices that they set.
    places, solved = np.arange(len(primitives.solved)), primitives.solved_in(agent.prices)
    solved += (0.01 * solved + 1e-3 * np.cos(places)) * (places < primitives.jumping)
    before, after = (
        primitives.prices(agent.exogenous, (agent.x, agent.indicator, mass), each, solved=values)[0]
        for each, values in ((control, None), (1.1 * control + 0.01, solved))
    )
    direct = _differs(conditions(before, mass, control), conditions(after, mass, 1.1 * control + 0.01))
    reads = _differs(here, conditions(agent.prices, mass * tilt, control))
    return tuple(
        i for i, each in enumerate(primitives.solved) if isinstance(each, Price) and reads[i] and not direct[i]
    )


def _find_utility(primitives: Primitives, agent: AgentState) -> None:
    """Learn whether the economy reads the agent's value, and for which signs of that its payoff is defined."""
    ones = tf.ones_like(agent.x)

    def is_defined() -> bool:
        return bool(np.isfinite(primitives.flow(optimal_control(primitives, ones, -ones, agent), agent).payoff).any())

    is_defined()
    if not primitives.reads_value:
        return
    for obstacle in {"stopping", "discount"} & primitives.methods:
        fix = "Put the rate in the payoff. " if obstacle == "discount" else ""
        fix += f"If the method is inherited, write `{obstacle} = Economy.{obstacle}` in the class."
        raise fault(primitives.economy, obstacle, f"it cannot be combined with a payoff that reads x.value. {fix}")
    if not primitives.states:
        raise fault(primitives.economy, "payoff", "only agents with a continuous state may read x.value.")
    signs, prices = [], agent.prices.shape[-1]
    for name in ("control", "_flow"):
        primitives.transcripts.pop(name)
    for sign in (-1, 1):
        primitives.utility = RecursiveUtility(0, sign, prices)
        signs += [sign] if is_defined() else []
    if not signs:
        raise fault(primitives.economy, "payoff", "it, or the control, is NaN whether x.value is 1 or -1.")
    primitives.utility = RecursiveUtility(sum(signs), signs[0], prices)


def _exposed(primitives: Primitives, agent: AgentState, control: tf.Tensor) -> tuple[int, ...]:
    if not (risks := primitives.risks):
        return ()
    members = (agent.x, agent.indicator, tf.ones_like(agent.indicator[..., :1]))
    for read in (primitives.conditions, primitives.results):
        read(agent.exogenous, agent.prices, members, control)
    exposure, odds = primitives.exposure(control, agent)
    loads, leaps, turns, tilts, weights = (
        np.any(part, (0, 1)) for part in (*exposure.fixed, exposure.turns, odds.tilts, odds.weights - 1)
    )
    jumps = leaps | weights | turns.reshape(-1, primitives.size).any(-1)
    found = [
        *itertools.compress(risks.noises, loads | tilts),
        *(a.place for a in itertools.compress(risks.arrivals, jumps)),
    ]
    return tuple(range(risks.moving) if risks.read else sorted(set(found)))


def require_served(primitives: Primitives) -> None:
    """Refuse what cannot be combined with shocks that move agents, or with a trend."""
    economy, risks = primitives.economy, primitives.risks
    if not risks:
        return
    method = "exposure" if "exposure" in primitives.methods else "variables"
    trends = risks.declared_trends(economy)
    problems = {
        "agents whom shocks move, or who have a trend, need exactly one continuous state.": len(primitives.states) != 1,
        "agents who stop can have no exposure, and no trend.": "stopping" in primitives.methods,
        "agents can have one Trend. Make the others a Stock or a Shock, relative to it.": len(trends) > 1,
        "give the Trend the agents' risk aversion, as gamma=.": any(each.gamma is None for each in trends),
        "with agents, the rate of a Disaster is a number. Make the bad times a Regime.": any(
            callable(getattr(each, "rate", None)) for each in primitives.shocks
        ),
    }
    for problem in filter(problems.__getitem__, problems):
        raise fault(economy, method, problem)


def find_structure(primitives: Primitives) -> Structure:
    """Probe an economy."""
    agent, moments = probe_agents(primitives)
    ones = tf.ones_like(agent.x)
    _find_utility(primitives, agent)
    primitives.find_stops(agent)
    if len(primitives.stops.kinds) > MOST_STOPS:
        raise fault(primitives.economy, "stopping", f"return at most {MOST_STOPS} stops.")
    control = optimal_control(primitives, ones, -ones, agent)
    if not np.isfinite(control).any():
        control = optimal_control(primitives, -ones, -ones, agent)
    flow, other = primitives.flow(control, agent), primitives.flow(1.1 * control + 0.01, agent)
    steered, risky = _differs(flow.drift, other.drift), _differs(flow.variance, other.variance)
    unknowns = set(np.flatnonzero(steered | risky).tolist())
    if (
        unknowns
        and not _differs(control, optimal_control(primitives, 3 * ones, -2 * ones, agent)).any()
        and not np.any(control)
    ):
        raise fault(primitives.economy, "control", "the drift uses c, so define `control` or `control_bounds`.")

    values = tf.constant(np.cos(np.arange(primitives.size)) + np.zeros(agent.indicator.shape))
    events = primitives.events(agent, values)
    # A chosen rate may be zero for any one ranking of the values, so several are tried.
    rankings = [factor * tf.roll(values, shift, -1) for factor in (2, -1, 100, -100) for shift in (0, 1)]
    others = [primitives.events(agent, each) for each in rankings]
    reads_values = any(_differs(events.rates, each.rates).any() for each in others)
    needs_value = bool(primitives.stops or primitives.utility or primitives.risks) or not unknowns or reads_values
    for _ in primitives.states:
        for axis in sorted(unknowns):
            state = primitives.states[axis]
            moved = agent._replace(x=agent.x + 0.005 * (state.high - state.low) * np.eye(len(primitives.states))[axis])
            there, happens = primitives.flow(control, moved), primitives.events(moved, values)
            linked = _differs(flow.drift, there.drift) | _differs(flow.variance, there.variance)
            for here, after in (
                zip(*(primitives.offers(each, agent.x) for each in (agent, moved))) if primitives.stops else ()
            ):
                linked |= _differs(here.target, after.target)
            unknowns |= set(np.flatnonzero(linked | _differs(events.jump_targets, happens.jump_targets)).tolist())
            needs_value |= any(
                _differs(getattr(events, name), getattr(happens, name)).any()
                for name in ("rates", "jump_rates", "discount")
            )
    if primitives.stops:
        stopping = tf.tile(ones[..., :1], [1, 1, 1 + primitives.stops.width])
        others.append(primitives.events(agent, values, stopping))
        events = events._replace(births=others[-1].births)
    links = np.asarray(agent.indicator)[0].T @ np.abs(
        (events.rates + sum(each.rates for each in others) + (events.births if events.births.shape[-1] else 0))[0]
    )
    signs = tuple(_sign(primitives, agent, axis) if moves else 0 for axis, moves in enumerate(steered))
    return Structure(
        controls=control.shape[-1],
        controlled=tuple(np.flatnonzero(steered).tolist()),
        diffusing=tuple(np.flatnonzero(risky | np.any(other.variance > 0, (0, 1))).tolist()),
        signs=signs,
        unknowns=tuple(sorted(unknowns)) + ((VALUE,) if needs_value else ()),
        curvature=bool(risky.any()),
        bounded=_bounded(primitives, agent, signs),
        jumps=events.jump_rates.shape[-1],
        endogenous=tuple(i for i, moment in enumerate(moments) if moment.reads_control),
        balances=_balances(primitives, agent, control),
        reads_values=reads_values,
        types=tuple(connected_components(links > 0, connection="weak")[1].tolist()),
        position=bool(primitives.risks and primitives.exposure(control, agent)[0].bounds.shape[-1]),
        exposed=_exposed(primitives, agent, control),
    )
