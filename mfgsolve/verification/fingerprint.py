"""Tells whether two economies have the same equations, from what their methods give at fixed points."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.classical.stationary.calibration import Ranges
from mfgsolve.economies.base import Economy
from mfgsolve.equations.control import optimal_control
from mfgsolve.equations.structure import probe_agents
from mfgsolve.equations.switches import price_switches
from mfgsolve.support import validation as check
from mfgsolve.training.checkpoint import same


def fingerprint(compiled: CompiledEconomy) -> dict[str, list[float]]:
    """Return what each of the economy's methods gives at fixed points. It changes with equations, not with comments."""
    primitives = compiled.primitives
    agent = probe_agents(primitives)[0]
    if primitives.solved:
        # Some variables are guessed at zero, where their coefficients would not show.
        solved = primitives.solved_in(agent.prices) + 1e-2 * primitives.rho * (
            2 + np.cos(np.arange(len(primitives.solved)))
        )
        agent = agent._replace(prices=tf.concat([agent.prices[..., : -len(primitives.solved)], solved], -1))
    half = [0.3 * shock.half_range() for shock in primitives.shocks] + [0.0] * (
        len(primitives.centre) - len(primitives.shocks)
    )
    exogenous, mass = agent.exogenous + np.array(half), tf.ones_like(agent.indicator[..., :1]) / agent.x.shape[1]
    slope = tf.ones_like(agent.x) * [0.9 * (sign or 1) for sign in compiled.structure.signs]
    control = optimal_control(primitives, slope, -tf.abs(slope), agent._replace(exogenous=exogenous))
    moved = primitives.prices(
        exogenous, (agent.x, agent.indicator, mass), 0.1 * control, solved=primitives.solved_in(agent.prices)
    )[0]
    agent = agent._replace(exogenous=exogenous)
    flow = primitives.flow(control, agent)
    events = primitives.events(
        agent, tf.constant(0.1 * np.cos(np.arange(primitives.size)) + np.zeros(agent.indicator.shape))
    )
    results: dict[str, Any] = {
        "states": [[s.low, s.high, len(s.lower), len(s.upper)] for s in primitives.states],
        "discrete_states": [primitives.size],
        "shocks": [
            *primitives.shock_motion(exogenous),
            events.discount[:, :1] if "discount" in primitives.methods else primitives.at(exogenous)[0].rho,
        ],
        "prices": [agent.prices, moved],
        "control": [control],
        **dict(zip(("payoff", "drift", "volatility"), ([part] for part in flow))),
        "switching": events[:2],
        "jumps": events[2:4],
    }
    if primitives.methods or primitives.regimes():
        members = (agent.x, agent.indicator, mass)
        results["discount"] = [
            events.discount,
            *(part for _, regime in primitives.regimes() for part in regime.chain()),
        ]
        results["birth"] = [events.births, events.birthplace]
        results["conditions"] = primitives.conditions(exogenous, moved, members, 0.1 * control)[:2]
    if primitives.risks:
        # A motion of zero would hide what is read of it.
        motion = 0.01 * np.cos(np.arange(primitives.risks.width))[None, None]
        moving = agent._replace(prices=primitives.with_motion(agent.prices, tf.constant(motion)))
        conditions = primitives.conditions(exogenous, moving.prices, (agent.x, agent.indicator, mass), 0.1 * control)
        results["exposure"] = [*tf.nest.flatten(primitives.exposure(control, moving)), conditions.values]
    if primitives.stops:
        results["stopping"] = [part for offer in primitives.offers(agent, 0.9 * agent.x) for part in offer]
    summaries = {}
    for name, parts in results.items():
        values = np.nan_to_num(np.concatenate([np.zeros(0), *map(np.ravel, parts)]), posinf=0, neginf=0)
        weights = 1.5 + np.cos(np.outer(np.arange(1, 4), np.arange(values.size)))
        summaries[name] = (weights @ np.arcsinh(values)).tolist()
    if primitives.jumping:
        # A floor or a cap shows only where it binds, so the difference that decides it is recorded.
        moments = tf.ones([1, 1, compiled.moment_count], tf.float64)
        gaps = price_switches(primitives, exogenous, moments, primitives.solved_in(agent.prices), hidden=False)
        summaries["prices"] += np.abs(np.nan_to_num(gaps)).ravel().tolist()
    return summaries


def differing(known: Mapping[str, list[float]], compiled: CompiledEconomy) -> list[str]:
    """Return the methods that do not give a known fingerprint."""
    found = fingerprint(compiled)
    return [name for name, values in known.items() if not same(values, found.get(name))]


def require_followed(economy: Economy, ranges: Ranges) -> None:
    """Refuse a parameter unless the equations, with it as an input, are those of an economy made with its value."""
    for name, ends in ranges.items():
        for end in ends:
            made, varied = dataclasses.replace(economy, **{name: end}), copy.copy(economy)
            object.__setattr__(varied, name, end)
            if methods := differing(fingerprint(CompiledEconomy(made)), CompiledEconomy(varied, [name])):
                stale = [key for key, value in vars(made).items() if repr(value) != repr(vars(varied).get(key, value))]
                cause = f"{' and '.join(stale)} is worked out from it only once" if stale else "it is no float there"
                fix = f"{methods[0]} does not follow {name} as that varies, since {cause}; compute it inside the method"
                raise check.refusal(f"parameters[{name!r}]", ends, f"{fix}, or in a property")
