"""Turns stationary masses from a finer grid into those that a simulation holds on its own.

Training crowds around these masses, and takes their moments to stand still. If a simulation came to rest elsewhere,
agents there would expect a return that never comes.
"""

from __future__ import annotations

import numpy as np

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.classical.dynamics.starts import Balances
from mfgsolve.classical.stationary.market_clearing import Snapshot
from mfgsolve.grids.generator import Dynamics, Generator
from mfgsolve.grids.tilts import Tilts

#: Ripples die out in so many steps, in each of which a typical agent crosses so many cells.
RIPPLES = (10, 2.0)
#: The whole shape settles in so many steps, each of this share of the agents' horizon.
SHAPE = (30, 0.25)


def _dynamics(compiled: CompiledEconomy, at: Snapshot, value: np.ndarray) -> Dynamics:
    agents = compiled.agents(at.grid, at.exogenous[None], compiled.prices(at.exogenous[None], at.assumed[None]))
    return compiled.dynamics(agents, at.control[None], at.grid.by_state(value[None]))


def smoothed(compiled: CompiledEconomy, at: Snapshot, value: np.ndarray) -> np.ndarray:
    """Return the masses once their ripples have died out."""
    dynamics, mass = _dynamics(compiled, at, value), at.mass[None]
    step = RIPPLES[1] / (Generator(at.grid, dynamics).outflow[0] @ at.mass)
    for _ in range(RIPPLES[0]):
        mass = Generator(at.grid, dynamics, mass).step(mass, step, implicit=True)
    return Balances(compiled, at).restored(at.exogenous[None], mass)[0]


def stationary_masses(compiled: CompiledEconomy, at: Snapshot, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the masses once their shape has settled too, which on two coarse axes is visibly another, and the leaks.

    The states keep their means, as the reply of prices would nearly make them do. A leak is the rate at which the
    converged policy then changes a balance. It is the grid's error, and a price that stopped it would be wrong.
    """
    dynamics, mass = _dynamics(compiled, at, value), at.mass[None]
    means = Tilts(at.grid, at.grid.x.T, at.mass)
    for _ in range(SHAPE[0]):
        mass = Generator(at.grid, dynamics, mass).step(mass, SHAPE[1] / compiled.primitives.rho, implicit=True)
        mass = means.tilted(mass, at.mass @ at.grid.x)
    balances = Balances(compiled, at)
    mass = balances.restored(at.exogenous[None], mass)
    return mass[0], balances.table @ Generator(at.grid, dynamics).forward(mass)[0]
