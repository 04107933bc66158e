"""Finds exposures that are written wrongly, and refuses what finite differences cannot do with one."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.equations.exposure import Exposure, moves_with
from mfgsolve.equations.records import AgentState
from mfgsolve.support import validation as check

#: A move below this share of the state's range is rounding, and so is an error in a probability below the second.
ROUNDING, OF_ODDS = 1e-9, 1e-6


def _at_limits(compiled: CompiledEconomy, agent: AgentState, exposure: Exposure) -> Iterator[tuple[np.ndarray, str]]:
    (state,), x = compiled.primitives.states, np.asarray(agent.x)
    near = ROUNDING * (state.high - state.low)
    for kind, edge, inward in ((state.lower, state.low, 1), (state.upper, state.high, -1)):
        if kind == "open":
            continue
        on_edge, fix = np.abs(x - edge) < near, "Make it, and the bounds of a position, vanish there."
        for position in np.split(exposure.bounds, 2, -1) if exposure.bounds.size else [0.0]:
            loadings = moves_with(exposure, position).loadings
            yield (
                on_edge & (np.abs(loadings) > near),
                f"a Brownian motion takes agents past {edge:g}, at {{where}}. {fix}",
            )
        yield inward * (x + exposure.fixed.leaps - edge) < -near, f"a jump takes agents past {edge:g}, from {{where}}."


def exposure_faults(
    compiled: CompiledEconomy, agent: AgentState, control: np.ndarray
) -> Iterator[tuple[np.ndarray, str]]:
    """Yield each fault that an exposure may have, after the points [1, point, ...] of a grid at which it does."""
    if not compiled.primitives.risks:
        return
    exposure, states = compiled.exposure(agent, control)[0], compiled.primitives.size
    for part in (*exposure.fixed, *exposure.unit, *exposure[2:]):
        yield ~np.isfinite(part), "it is NaN or infinite at {where}."
    turns = exposure.turns.reshape(1, agent.x.shape[1] // states, states, exposure.turns.shape[-1] // states, states)
    odds = turns + np.eye(states)[:, None]
    yield (
        (np.abs(turns.sum(-1, keepdims=True)) > OF_ODDS) | (odds < -OF_ODDS),
        "the odds of a Move are no probabilities at {where}.",
    )
    yield (
        np.abs(turns - turns[:, :1]) > OF_ODDS,
        "the odds of a Move may not depend on the continuous state, as at {where}.",
    )
    if compiled.structure.position:
        yield np.diff(exposure.bounds) < 0, "the position's low is above its high at {where}."
        rising = np.full(exposure.bounds.shape, compiled.structure.signs[0] > 0)
        yield ~rising, "a Position needs a state that agents control, and of which more is better, such as wealth."
    yield from _at_limits(compiled, agent, exposure)


def refuse_portfolios(compiled: CompiledEconomy, method: str) -> None:
    """Refuse a method that leaves out aggregate risk, if agents choose a position."""
    name = type(compiled.primitives.economy).__name__
    fix = f"its agents choose a position, which only aggregate risk can settle, and {method} has none; use solve"
    check.require(not compiled.structure.position, "economy", name, fix)


def refuse_exposure(compiled: CompiledEconomy, method: str, moved: np.ndarray | None = None) -> None:
    """Refuse the same also if agents are exposed to a shock, or to one of those that have `moved`."""
    refuse_portfolios(compiled, method)
    primitives = compiled.primitives
    for i in compiled.structure.exposed:
        fix = f"{primitives.moving[i]!r} moves its agents or its asset prices, which {method} leaves out; use solve"
        check.require(moved is not None and not moved[i], "economy", type(primitives.economy).__name__, fix)
