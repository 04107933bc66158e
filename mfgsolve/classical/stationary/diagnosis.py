"""Accepts a stationary equilibrium, or raises the reason why it is none."""

from __future__ import annotations

import contextlib
import dataclasses

import numpy as np
import tensorflow as tf

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.classical.stationary.market_clearing import GridEquilibrium
from mfgsolve.classical.stationary.upwind import ROUNDED_LIMIT
from mfgsolve.equations.guard import fault
from mfgsolve.equations.switches import price_switches
from mfgsolve.support.errors import EconomyError, ParameterError

#: A range is refused as too short when more than this share of agents live beyond one of its ends, or are held back
#: by the end of the grid.
MOST_OUTSIDE, MOST_HELD = 0.25, 0.1
#: A node is on an edge within this share of the range.
ON_EDGE = 1e-12


def accepted(compiled: CompiledEconomy, result: GridEquilibrium | None) -> GridEquilibrium:
    """Return an equilibrium that exists, respects the limits and lies within the range, or raise the reason."""
    economy = compiled.primitives.economy
    if result is None:
        guesses = "".join(f", and the guess of {each.name}" for each in compiled.primitives.solved[:1])
        problem = f"the agent's problem has no finite value. Check payoff, drift, the range{guesses}."
        raise fault(economy, "payoff", problem)
    for d in range(len(compiled.primitives.states)):
        for inward in (1, -1):
            _check_edge(compiled, result, d, inward)
    if not result.cleared:
        raise _not_cleared(compiled, result)
    for stock, level in zip(compiled.primitives.stocks, result.exogenous[compiled.primitives.stock_slice]):
        if not stock.low <= level <= stock.high:
            raise ParameterError(
                f"The range [{stock.low:g}, {stock.high:g}] of the stock {stock.name} misses its stationary level, "
                f"{level:.4g}. Widen it."
            )
    return result


def _check_edge(compiled: CompiledEconomy, result: GridEquilibrium, d: int, inward: int) -> None:
    economy, state = compiled.primitives.economy, compiled.primitives.states[d]
    kind, name, edge = (state.lower, "min", state.low) if inward > 0 else (state.upper, "max", state.high)
    x, drift, span = result.grid.x[:, d], result.dynamics.drift[0, :, d], state.high - state.low
    setting = f"{state.name}_{name}={edge:g}"
    outward = -inward * drift[np.abs(x - edge) < ON_EDGE * span]
    if kind == "limit" and outward.max(initial=0) > ROUNDED_LIMIT * economy.rho * span:
        if d not in compiled.structure.controlled:
            raise fault(economy, "drift", f"mass leaves the range at the limit {setting}. Make it reflecting.")
        # The slope of the value is as steep as the search allows wherever nothing can stop the fall.
        stuck = x[(inward * drift < 0) & (np.abs(result.plan.slope[0, :, d]) > 1e50)]
        near = f", which is near {inward * np.max(inward * stuck):.3g}" if stuck.size else ""
        raise ParameterError(
            f"{setting} is beyond the natural limit{near}: no control keeps an agent there from falling "
            f"further. {'Raise' if inward > 0 else 'Lower'} {state.name}_{name}."
        )
    outside = result.mass[inward * (x - edge) < ON_EDGE * span].sum() if kind == "open" else 0.0
    # Where no price clears a market, a pile of agents at the edge is a symptom and not the cause.
    held = result.grid.marginal(result.mass, d)[0 if inward > 0 else -1] * (kind == "open")
    if (outside > MOST_OUTSIDE or held > MOST_HELD) and (result.cleared or not compiled.primitives.solved):
        order = np.argsort(-inward * x)
        enough = x[order][np.searchsorted(np.cumsum(result.mass[order]), 0.999)]
        # The end of a grid keeps those who reach it, so their number says nothing of the true tail.
        cause = "agents pile up at the end of the grid" if held > MOST_HELD else f"{outside:.0%} of them lie beyond it"
        raise ParameterError(
            f"{setting} is too short a range for the stationary agents: {cause}. Move {state.name}_{name} to about "
            f"{enough:.3g}. If that does not help, {type(economy).__name__} carries mass out of any range and has "
            "no stationary equilibrium, or has a tail so long that its mean is infinite."
        )


def _not_cleared(compiled: CompiledEconomy, result: GridEquilibrium) -> EconomyError:
    primitives, worst = compiled.primitives, int(np.argmax(np.abs(result.gaps))) - compiled.moment_count
    if worst < 0 or not primitives.defined:
        return fault(
            primitives.economy,
            "prices",
            f"no stationary equilibrium was found. The moments that prices read stay {result.gap:.2g} (relative) from "
            "those that agents choose. Check the prices, the limits and the range.",
        )
    values = np.append(result.assumed[compiled.moment_count :], result.exogenous[primitives.stock_slice])
    reached = ", ".join(f"{name}={value:.4g}" for name, value in zip(primitives.defined, values))
    return fault(
        primitives.economy,
        "conditions",
        f"no stationary equilibrium was found. The condition of {primitives.defined[worst]!r} stays {result.gap:.2g} "
        f"(relative) from zero, at best at {reached}. Check that a variable can move it that far, and the guesses."
        + _bounds_in_prices(compiled, result),
    )


def _bounds_in_prices(compiled: CompiledEconomy, result: GridEquilibrium) -> str:
    """Return a sentence on any floor or cap in the prices, with the parameter at which a price is stuck."""
    primitives = compiled.primitives
    exogenous, assumed = (tf.constant(part[None, None]) for part in (result.exogenous, result.assumed))
    if not price_switches(
        primitives, exogenous, assumed[..., : compiled.moment_count], primitives.solved_in(assumed)
    ).shape[-1]:
        return ""
    binding = ""
    for name, value in vars(primitives.economy).items():
        if type(value) in (int, float) and value in result.prices:
            with contextlib.suppress(ValueError, TypeError):
                other = CompiledEconomy(dataclasses.replace(primitives.economy, **{name: value - 1e-9}))
                if value - 1e-9 in other.prices(result.exogenous[None], result.assumed[None]):
                    binding = f" ({name}={value:g} binds there)"
    return (
        f" Its prices have a floor or a cap{binding}, and the level that clears may lie beyond it. Solve without it "
        "to see."
    )
