"""Chooses the moments through which a network sees the distribution.

Agents care about the distribution only through present and future prices. To first order, future prices depend on
today's distribution through the expected discounted integrands k (k - A)^-1 f, where f is an integrand in the prices,
A the stationary generator and k a rate. So the features are the integrands themselves, and the leading principal
components of those forecasts over a ladder of rates.
"""

from __future__ import annotations

import numpy as np
import tensorflow as tf

from mfgsolve.classical.baseline import Baseline
from mfgsolve.classical.stationary.market_clearing import Snapshot, gap_slopes
from mfgsolve.grids.generator import Generator
from mfgsolve.grids.grid import Grid

#: A feature whose mean moves over the draws by less than one part in so many of its spread among agents is faded out.
#: It would show the network the errors of a simulation's steps, magnified.
MOST_MAGNIFIED = 1.5e4


def sample_deviations(baseline: Baseline, grid: Grid, agents: int = 0) -> np.ndarray:
    """Return training distributions on a grid, less the stationary one: [draw, node]."""
    rng = np.random.default_rng(0)
    masses = baseline.draw(rng, 1000)[1]
    if agents:
        masses = rng.multinomial(agents, masses) / agents
    return grid.gather(masses - baseline.mass, baseline.grid)


def price_integrands(baseline: Baseline, grid: Grid) -> np.ndarray:
    """Return the functions [node, moment] whose means set prices, at rest and at the ends of the exogenous range."""
    centre, solved = baseline.centre, tf.constant(baseline.primitives.solved_in(baseline.prices)[None, None])
    crowd = [
        tf.constant(part[None]) for part in (grid.x, grid.indicator, grid.gather(baseline.mass, baseline.grid)[:, None])
    ]
    control = tf.constant(baseline.grid.sample(baseline.control, grid)[None])
    columns = []
    for exogenous in (centre, *(centre + np.diag(baseline.high - centre))):
        moments = baseline.primitives.prices(
            tf.constant(exogenous[None, None]), (crowd[0], crowd[1], crowd[2]), control, solved=solved
        )[1]
        columns += [moment.integrand[0].numpy() for moment in moments]
    if baseline.primitives.defined:
        at = Snapshot(grid, centre, baseline.assumed, crowd[2].numpy().ravel(), control.numpy()[0])
        tables = gap_slopes(baseline.compiled, at)[0][baseline.compiled.moment_count :]
        generator = Generator(grid, baseline.dynamics(grid))
        # What moves the price behind a balance is not what agents hold, but how fast that changes.
        balances = baseline.structure.balances
        columns += [(generator.backward(f[None])[0] if i in balances else f)[:, None] for i, f in enumerate(tables)]
    if "positions" in baseline.arrays:
        columns.append(baseline.grid.sample(baseline.arrays["positions"], grid))
    return np.hstack(columns) if columns else grid.x


def whitened(table: np.ndarray, deviations: np.ndarray, threshold: float = 1e-6) -> np.ndarray:
    """Return combinations of the columns, in order, whose means are uncorrelated and of unit size over the draws.

    A column that the earlier ones explain is dropped.
    """
    kept = np.zeros((len(table), 0))
    spread = np.sqrt(np.mean(np.abs(deviations) ** 2, 0))
    for column in table.T:
        reference = max(
            np.linalg.norm(deviations @ column) / len(deviations) ** 0.5, 1e-3 * np.linalg.norm(spread * column)
        )
        for _ in range(2):
            column = column - kept @ ((deviations @ kept).T @ (deviations @ column)) / len(deviations)
        size = np.linalg.norm(deviations @ column) / len(deviations) ** 0.5
        if size > threshold * reference:
            kept = np.column_stack([kept, column / size])
    return kept


def forecasts_of(baseline: Baseline, grid: Grid, table: np.ndarray) -> np.ndarray:
    """Return the expected discounted columns of a table [node, column], over the ladder of rates."""
    generator = Generator(grid, baseline.dynamics(grid))
    rates = baseline.primitives.rho * 3.0 ** np.arange(6)
    return np.column_stack([k * generator.solve(k, f[None])[0] for f in table.T for k in rates])


def pooled_features(baseline: Baseline, grid: Grid, deviations: np.ndarray, extra: int) -> tuple[np.ndarray, int]:
    """Return whitened features [node, feature], and how many of the first ones are the moments in the prices."""
    moments = whitened(price_integrands(baseline, grid), deviations, 1e-3)
    moments = moments if moments.size else whitened(grid.x, deviations)
    forecasts = forecasts_of(baseline, grid, moments)
    forecasts -= moments @ np.linalg.lstsq(deviations @ moments, deviations @ forecasts, rcond=None)[0]
    _, sizes, directions = np.linalg.svd(deviations @ forecasts, full_matrices=False)
    directions = directions[:extra][sizes[:extra] > 1e-6 * len(deviations) ** 0.5]
    # A fixed sign makes the features continuous in the parameters, so that one solution can start another.
    directions *= np.where(directions[:, :1] < 0, -1, 1)
    features = whitened(np.hstack([moments, forecasts @ directions.T]), deviations)
    mass, further = grid.gather(baseline.mass, baseline.grid), features[:, moments.shape[1] :]
    further *= np.minimum(MOST_MAGNIFIED / np.sqrt(mass @ (further - mass @ further) ** 2), 1) ** 3
    return _unmoved_by_tilts(baseline, grid, features), moments.shape[1]


def _unmoved_by_tilts(baseline: Baseline, grid: Grid, features: np.ndarray) -> np.ndarray:
    """Return features with the same means, which the tilt that keeps a balance in fixed supply does not move.

    Any multiple of what is in fixed supply can be added to a feature, and whitening adds thousands. The smallest error
    in that market would then pass for a fast drift of the distribution.
    """
    balances = baseline.balances
    fixed = np.flatnonzero(~balances.slopes.any(-1))
    if not fixed.size:
        return features
    masses = np.tile(baseline.mass, (len(fixed), 1))
    tilts = masses * balances.tilts.tilt(masses, np.eye(len(balances.rows))[fixed])
    return features - baseline.grid.sample(balances.table[fixed].T, grid) @ (
        grid.gather(tilts, baseline.grid) @ features
    )


def linear_constants(grid: Grid, table: np.ndarray, deviations: np.ndarray) -> dict[str, np.ndarray]:
    """Return the constants of a `LinearCode`. Its decoder gives the likeliest change of masses for a change of code."""
    codes = deviations @ table
    return {
        **{f"axis{d}": axis for d, axis in enumerate(grid.axes)},
        "table": table,
        "decoder": np.linalg.lstsq(codes, deviations, rcond=None)[0],
        "low": codes.min(0),
        "high": codes.max(0),
    }
