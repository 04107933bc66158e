"""Refuses a simulated path that leaves the trained range, or does not meet the economy's conditions."""

from __future__ import annotations

import numpy as np

from mfgsolve.classical.stationary.market_clearing import gap_slopes
from mfgsolve.economies.variables import Price
from mfgsolve.equations.records import AggregateState
from mfgsolve.equations.shocks import ShockPath
from mfgsolve.grids.generator import Generator
from mfgsolve.master_equation.recording import Recording
from mfgsolve.master_equation.recursive_equilibrium import RecursiveEquilibrium
from mfgsolve.support.doubts import doubt
from mfgsolve.support.errors import ExtrapolationWarning, ParameterError
from mfgsolve.verification.readable import require_inside

#: A market may miss by this share of its terms. Those of a balance are the gross flows into and out of it.
LARGEST_MISS = 0.01
#: Among many random dates some are bound to be far out, so this share of them may lie anywhere.
RARE = 5e-4
#: The most dates of a path at which the distribution is judged.
JUDGED = 200


def _require_markets_cleared(equilibrium: RecursiveEquilibrium, t: np.ndarray, states: AggregateState) -> None:
    """Raise unless markets clear at some aggregate states, which a path visits at the times t."""
    baseline, primitives = equilibrium.baseline, equilibrium.primitives
    markets = [j for j, each in enumerate(primitives.solved) if isinstance(each, Price)]
    if not markets:
        return
    by_mass, _, by_assumed, _ = (
        part[baseline.compiled.moment_count :] for part in gap_slopes(baseline.compiled, baseline.snapshot)
    )
    sizes = np.abs(by_mass) @ baseline.mass + np.abs(by_assumed) @ np.maximum(np.abs(baseline.assumed), primitives.rho)
    states = equilibrium.simulator.after_stops(states)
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


def _extremes(path: ShockPath, dates: np.ndarray) -> np.ndarray:
    """Return the lowest and highest exogenous values [date, path, entry] that count."""
    rare = RARE if path.noise is not None and dates[..., 0].size > 1 / RARE else 0
    return np.quantile(dates, [rare, 1 - rare], axis=(0, 1))


def require_shocks_inside(equilibrium: RecursiveEquilibrium, path: ShockPath, mass: np.ndarray) -> None:
    """Refuse shocks at which the solution does not hold, before any simulation from some masses."""
    require_inside(equilibrium, AggregateState(_extremes(path, path.dates), np.tile(mass, (2, 1))))


def require_path_holds(equilibrium: RecursiveEquilibrium, path: ShockPath, recording: Recording) -> None:
    """Refuse a simulation whose stocks or distribution went where the solution does not hold."""
    (dates, masses), visited = recording.states, recording.sample
    if masses.size:
        count = dates[..., 0].size
        visited = AggregateState(*(part.reshape(count, -1)[:: 1 + count // JUDGED] for part in (dates, masses)))
    require_inside(equilibrium, visited._replace(exogenous=np.clip(visited.exogenous, *_extremes(path, dates))))
    if equilibrium.primitives.stocks:
        require_shocks_inside(equilibrium, path._replace(dates=dates), visited.population[0])
    _require_markets_cleared(equilibrium, path.steps[0] * recording.sampled, recording.sample)
