"""Savers whose incomes fan out in a slump, at a fixed interest rate, and their policy on a grid of the shock."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.interpolate import RegularGridInterpolator
from scipy.sparse.linalg import splu

import mfgsolve as mfg


@dataclass(frozen=True)
class Fanning(mfg.Economy):
    rho: float = 0.018
    rate: float = 0.01
    reversion: float = 0.22
    sigma: float = 0.011
    levels: tuple = (0.4, 1.6)
    switches: float = 0.02
    count: int = 2

    def states(self):
        return [mfg.State("a", 0.0, 80.0, lower="limit")]

    def discrete_states(self):
        return self.count

    def shocks(self):
        return [mfg.Shock("z", self.reversion, self.sigma)]

    def switching(self, x, z, q, values):
        return self.switches

    def payoff(self, c, x, z, q):
        return mfg.crra(c, 1.0)

    def drift(self, c, x, z, q):
        return self.rate * x.a + x.pick(self.levels) ** (1 - 7 * z) - c

    def control(self, dv, x, z, q):
        return 1 / dv.a

    def incomes(self, z):
        return np.array(self.levels) ** (1 - 7 * z[:, None])


def _upwind(economy, nodes, z):
    """Consumption [wealth, shock, income] by policy iteration, with central differences in the shock."""
    a, step = 160 * np.linspace(0, 1, nodes + 1) ** 4, z[1] - z[0]
    spread, pull = economy.sigma**2 / step**2 / 2, economy.reversion * z / step / 2
    shock = sparse.diags_array([spread + pull[1:], spread - pull[:-1]], offsets=[-1, 1])
    rates = sparse.kronsum(sparse.csr_array(economy.switches * (1 - np.eye(2))), shock)
    rates = sparse.kron(sparse.eye_array(len(a)), rates - sparse.diags_array(rates.sum(1)))
    income, cells, width = economy.rate * a[:, None, None] + economy.incomes(z), np.diff(a)[:, None, None], 2 * len(z)
    c = income + 0.01 * a[:, None, None]
    up, down = np.zeros((2, *c.shape))
    down[1:] = (c - income)[1:] / cells
    for _ in range(60):
        bands = [-down.ravel()[width:], economy.rho + (up + down).ravel(), -up.ravel()[:-width]]
        system = sparse.diags_array(bands, offsets=[-width, 0, width]) - rates
        value = splu(system.tocsc()).solve(np.log(c).ravel()).reshape(c.shape)
        wanted, before = cells / np.maximum(np.diff(value, axis=0), 1e-3 * cells), c
        up[:-1], down[1:] = np.maximum(income[:-1] - wanted, 0), np.maximum(wanted - income[1:], 0)
        down[up > 0] = 0
        c = income - up + down
        up[:-1], down[1:] = up[:-1] / cells, down[1:] / cells
        if np.abs(c / before - 1).max() < 1e-5:
            return RegularGridInterpolator((np.sqrt(a), z), c)
    raise RuntimeError("policy iteration did not converge")


def consumption(economy, wealth, shocks):
    """Consumption [shock, income, wealth], extrapolated from two grids of wealth."""
    z, points = np.linspace(-0.09, 0.09, 37), np.stack(np.meshgrid(np.sqrt(wealth), shocks), -1)
    coarse, fine = (_upwind(economy, nodes, z)(points) for nodes in (100, 200))
    return (2 * fine - coarse).swapaxes(1, 2)
