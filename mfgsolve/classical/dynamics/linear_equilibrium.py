"""The linear equilibrium on one grid, as a source of guesses and scales for the global solver."""

from __future__ import annotations

import numpy as np

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.classical.dynamics.determinacy import require_unique
from mfgsolve.classical.dynamics.jacobians import Linearisation
from mfgsolve.classical.dynamics.linear_response import fastest_rate
from mfgsolve.classical.dynamics.sequence_space import LinearPath, SequenceSpace
from mfgsolve.classical.stationary.market_clearing import GridEquilibrium
from mfgsolve.equations.shocks import ShockProcess
from mfgsolve.support.errors import ParameterError

#: The time step, over the time in which the fastest shock or switch plays out, and the most steps.
STEP, MOST_STEPS = 0.3, 150


class LinearEquilibrium:
    """Paths near a stationary equilibrium, to within several percent. Making it checks that they are unique."""

    def __init__(self, compiled: CompiledEconomy, at: GridEquilibrium) -> None:
        self.compiled, self.at, self.shocks = compiled, at, ShockProcess(compiled.primitives)
        self.linear = linear = Linearisation(compiled, at)
        rate = fastest_rate(at, self.shocks)
        if compiled.primitives.defined:
            require_unique(linear, rate)
        window = max(1.5 / compiled.primitives.rho, 3 / self.shocks.slowest)
        count = int(np.clip(window * rate / STEP, 20, MOST_STEPS))
        self.space = SequenceSpace(linear, window / count, count)

    def path(self, jump: np.ndarray, masses: np.ndarray | float = 0.0) -> LinearPath:
        """Return the path after a jump in the exogenous vector, from a change in the masses."""
        size = 1e-6 / np.abs(jump).max()
        dates = self.shocks.decay(self.at.exogenous + size * np.array([jump, 0 * jump]), self.space.steps[1:]).dates
        return self.space.solve((dates[:, 0] - dates[:, 1]) / size, masses)

    def reach(self, jump: np.ndarray) -> np.ndarray:
        """Return the change in masses that a history of shocks brings about, if their level is of the size `jump`."""
        path = self.path(jump)
        sizes = np.abs(path.masses).sum(-1)
        shock = path.inputs[:, len(self.at.assumed) + np.argmax(np.abs(jump))]
        # Variances add up over past shocks, for the distribution as for the shock itself.
        spread = np.sqrt(np.sum(sizes**2) / np.sum((shock / shock[0]) ** 2))
        return path.masses[np.argmax(sizes)] * max(1, spread / (sizes.max() + 1e-300))

    def require_stocks_in_range(self, volatility: np.ndarray) -> None:
        """Refuse a range that a stock would be outside most of the time, given the volatility of each stock."""
        primitives, at = self.compiled.primitives, self.at
        noise = np.append(self.shocks.local(at.exogenous[None])[1][0], volatility)
        for i, (values, chain) in self.shocks.chains.items():
            noise[i] = np.sqrt(np.min(np.sum(chain * (values - values[:, None]) ** 2, 1)))
        # A stock that is tied to the distribution by a balance cannot move alone.
        sources = [
            i for i in np.flatnonzero(noise) if i < len(primitives.shocks) or not self.compiled.structure.balances
        ]
        paths = [self.path(noise[i] * np.eye(len(at.exogenous))[i]).inputs[:, len(at.assumed) :] for i in sources]
        spreads = np.sqrt(self.space.step * sum((np.sum(path**2, 0) for path in paths), 0 * at.exogenous))
        where = primitives.stock_slice
        for stock, level, spread in zip(primitives.stocks, at.exogenous[where], spreads[where]):
            if spread > (stock.high - stock.low) / 2:
                raise ParameterError(
                    f"The stock {stock.name} leaves its range [{stock.low:g}, {stock.high:g}]: it rests at "
                    f"{level:.4g}, "
                    f"with a standard deviation of at least {spread:.3g}. Widen the range to three or four of these on "
                    "each side, or lower the volatility."
                )
