"""A second method for stationary Krusell-Smith economies: endogenous grid points, as periods shrink."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import spsolve

import mfgsolve as mfg
from tests.gallery import rouwenhorst


def random_economy(seed):
    """An economy with gamma from 0.5 to 15, 2 to 11 income states, debt or none, and any range and units."""
    rng = np.random.default_rng([seed, 11])
    levels, rates = rouwenhorst(rng.integers(2, 12), rng.uniform(0.15, 0.55), rng.uniform(0.5, 0.95))
    unit = 10 ** rng.uniform(-2, 5)
    return mfg.KrusellSmith(
        alpha=rng.uniform(0.28, 0.4),
        delta=rng.uniform(0.05, 0.12),
        gamma=np.exp(rng.uniform(np.log(0.5), np.log(15))),
        rho=rng.uniform(0.03, 0.08),
        labor=unit * levels,
        switching_rates=rates,
        kappa=0.0,
        a_min=-unit * levels[0] * rng.uniform(0, 2) * rng.integers(2),
        a_max=unit * 7 * rng.uniform(10, 100),
    )


def households(economy, capital, period, wealth, start=None):
    """Consumption [state, node] and mean wealth at the prices of a capital stock."""
    ratio = capital / economy.labor_supply
    r, w = economy.alpha * ratio ** (economy.alpha - 1) - economy.delta, (1 - economy.alpha) * ratio**economy.alpha
    rates = np.array(economy.switching_rates)
    odds, income = linalg.expm(period * (rates - np.diag(rates.sum(1)))), w * np.array(economy.labor)[:, None]
    cash = (1 + r * period) * wealth + period * income
    c = income + max(r, 0.02) * (wealth - wealth[0]) if start is None else start
    patience = ((1 + r * period) / (1 + economy.rho * period)) ** (-1 / economy.gamma)
    for _ in range(100_000):
        today = patience * c.min(0) * (odds @ (c / c.min(0)) ** -economy.gamma) ** (-1 / economy.gamma)
        chosen = np.array([np.interp(have, wealth + period * spent, wealth) for have, spent in zip(cash, today)])
        before, c = c, (cash - chosen) / period
        if np.abs(c / before - 1).max() < 1e-7 * period:
            break
    else:
        raise RuntimeError("endogenous grid points did not converge")
    left = np.clip(np.searchsorted(wealth, chosen) - 1, 0, len(wealth) - 2)
    up = ((chosen - wealth[left]) / np.diff(wealth)[left]).T.ravel()
    rows, states = np.arange(c.size), len(income)
    columns = (left * states + np.arange(states)[:, None]).T.ravel()
    moves = sparse.csr_array(
        (np.append(1 - up, up), (np.tile(rows, 2), np.append(columns, columns + states))), (c.size, c.size)
    )
    step = moves @ sparse.kron(sparse.eye(len(wealth)), odds)
    mass = spsolve(((1 + 1e-12) * sparse.eye(c.size) - step.T).tocsc(), (rows == 0) * 1.0, "NATURAL")
    return c, mass @ np.repeat(wealth, states) / mass.sum()


def errors(economy, rest, period=0.2, nodes=1200):
    """Relative errors of a stationary equilibrium: in K, and the largest in consumption at the quartiles of wealth."""
    capital, top = rest["K"], 3 * rest.distribution.quantile(1 - 1e-6)
    wealth = economy.a_min + 0.1 * capital * np.expm1(
        np.linspace(0, np.log1p((top - economy.a_min) / capital / 0.1), nodes)
    )
    coarse = households(economy, capital, period, wealth[::2])
    fine = households(
        economy, capital, period / 2, wealth, np.array([np.interp(wealth, wealth[::2], c) for c in coarse[0]])
    )
    more = households(economy, 1.0005 * capital, period, wealth[::2], coarse[0])[1]
    # One Newton step turns the gap in the capital market into an error of the equilibrium.
    miss = (2 * fine[1] - coarse[1] - capital) / (1 - (more - coarse[1]) / (0.0005 * capital))
    points = np.maximum(rest.distribution.quantile([0.25, 0.5, 0.75]), economy.a_min + 0.2 * capital)
    theirs = [2 * np.interp(points, wealth, b) - np.interp(points, wealth[::2], a) for a, b in zip(coarse[0], fine[0])]
    ours = [rest.policy(points, state) for state in range(len(theirs))]
    return abs(miss) / capital, float(np.abs(np.divide(ours, theirs) - 1).max())
