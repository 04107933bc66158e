"""Refuses a simulated path that does not meet the economy's conditions."""

from __future__ import annotations

import numpy as np

from mfgsolve.classical.stationary.market_clearing import gap_slopes
from mfgsolve.economies.variables import Price
from mfgsolve.equations.records import AggregateState
from mfgsolve.grids.generator import Generator
from mfgsolve.master_equation.recursive_equilibrium import RecursiveEquilibrium
from mfgsolve.support.doubts import doubt
from mfgsolve.support.errors import ExtrapolationWarning, ParameterError

#: A market may miss by this share of its terms. Those of a balance are the gross flows into and out of it.
LARGEST_MISS = 0.01


def require_markets_cleared(equilibrium: RecursiveEquilibrium, t: np.ndarray, states: AggregateState) -> None:
    """Raise unless markets clear at some aggregate states, which a path visits at the times t."""
    baseline, primitives = equilibrium.baseline, equilibrium.primitives
    markets = [j for j, each in enumerate(primitives.solved) if isinstance(each, Price)]
    if not markets:
        return
    by_mass, _, by_assumed, _ = (
        part[baseline.compiled.moment_count :] for part in gap_slopes(baseline.compiled, baseline.snapshot)
    )
    sizes = np.abs(by_mass) @ baseline.mass + np.abs(by_assumed) @ np.maximum(np.abs(baseline.assumed), primitives.rho)
    states = equilibrium.simulator.settled(states)
    flows, generator = equilibrium.simulator.flows(states), Generator(baseline.grid, baseline.dynamics(baseline.grid))
    for j in baseline.structure.balances:
        sizes[j] = baseline.mass @ np.abs(generator.backward(by_mass[j][None])[0])
    misses = np.abs(baseline.balances.conditions(states, flows.prices, flows.dynamics))[:, markets] / sizes[markets]
    row, j = divmod(int(np.argmax(misses)), len(markets))
    if misses[row, j] > LARGEST_MISS:
        message = (
            f"At t={t[row]:g} the market of {primitives.defined[markets[j]]!r} misses by {misses[row, j]:.1%} of its "
            "terms, so this path is no equilibrium there. Start nearer to the states that were trained on, or solve "
            "with a wider range."
        )
        doubt(ParameterError(message), ExtrapolationWarning)
