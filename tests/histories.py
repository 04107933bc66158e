"""Data with known origins, made without the code that estimates."""

import numpy as np
import pandas as pd
from scipy import linalg, signal

import mfgsolve as mfg

#: Output, inflation and the interest rate of HANK, as statistical offices give them.
OBSERVED = {
    "gdp": mfg.Observed("Y", log=True, average=True),
    "cpi": mfg.Observed("inflation", average=True, error=0.001),
    "rate": mfg.Observed("i", average=True, error=0.0005),
}


def quarters(values, columns):
    return pd.DataFrame(values, pd.period_range("1960Q1", periods=len(values), freq="Q"), list(columns))


def ornstein_uhlenbeck(eta, sigma, period, count, average=False):
    """The covariance matrix of the process at even dates, or of its means between them."""
    x = eta * period
    row = sigma**2 / (2 * eta) * np.exp(-x * np.arange(count))
    if average:
        row = np.append(2 * row[0] * (x - 1 + np.exp(-x)), row[1:] * (2 * np.cosh(x) - 2)) / x**2
    return linalg.toeplitz(row)


def moving_average(economy, observed, count, seed, period=0.25, pieces=16, memory=60):
    """Quarters of the linear solution: small Brownian steps, each with its `linear_response`."""
    rng, dt, rest = np.random.default_rng(seed), period / pieces, mfg.stationary_equilibrium(economy, resolution=0.3)
    paths = dict.fromkeys(observed, 0.0)
    for shock in economy.shocks():
        response = mfg.linear_response(economy, shock.name, memory, dt=dt / 2)
        steps = shock.volatility * dt**0.5 * rng.standard_normal(count * pieces + len(response.t) // 2)
        for name, each in observed.items():
            kernel = response[each.result][1::2] / (rest[each.result] if each.log else 1)
            paths[name] += signal.fftconvolve(steps, kernel, "valid")
    columns = [
        ((path[1:] + path[:-1]) / 2).reshape(count, pieces).mean(1) if each.average else path[pieces::pieces]
        for path, each in zip(paths.values(), observed.values())
    ]
    errors = [each.error for each in observed.values()] * rng.standard_normal((count, len(observed)))
    return quarters(np.column_stack(columns) + errors, observed)


def simulated(solution, observed, count, seed, at_the_floor=0, pieces=5, tries=10):
    """Series at the ends of quarters along a random path with so many at the floor or more, and that path."""
    rest, rng = mfg.stationary_equilibrium(solution.economy), np.random.default_rng(seed)
    for _ in range(tries):
        draw = {"paths": 128 if at_the_floor else 2, "seed": int(rng.integers(2**31))}
        paths = solution.simulate(horizon=count / 4, dt=0.25 / pieces, **draw)
        enough = np.sum(paths["i"][pieces::pieces] <= 0, 0) >= at_the_floor if at_the_floor else np.ones(1, bool)
        if enough.any():
            break
    else:
        raise LookupError(f"No path has {at_the_floor} quarters at the floor.")
    path = paths.to_pandas().xs(enough.argmax(), level="path")
    path = quarters(path.to_numpy()[pieces::pieces], path.columns)
    columns = [
        path[each.result] - rest[each.result] + each.error * rng.standard_normal(count) for each in observed.values()
    ]
    return quarters(np.column_stack(columns), observed), path
