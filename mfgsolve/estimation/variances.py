"""Each shock's share in the variance of forecast errors."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import linalg

from mfgsolve.economies.base import Economy
from mfgsolve.estimation.data.observed import Observed, months_in_unit
from mfgsolve.estimation.data.sample import Sample
from mfgsolve.estimation.likelihood import Model, economy_of
from mfgsolve.estimation.linear.kalman import LinearFilter
from mfgsolve.solution import Solution
from mfgsolve.support import validation as check
from mfgsolve.support.doubts import doubt
from mfgsolve.support.errors import ParameterError
from mfgsolve.support.runtime import solver_settings

#: The usual horizons, in quarters, or in the economy's own unit if the calendar does not have that.
HORIZONS = (1, 4, 20, np.inf)
#: A simulation's step is at most the first share of the time in which the fastest shock plays out. The long run is
#: the later half of so many times that of the slowest.
STEP, LONG_RUN = 0.25, 4.0


def _exact(economy: Economy, results: list[str], horizons: np.ndarray) -> dict[str, np.ndarray]:
    """Return the variances [result, horizon] by shock: the integrals of the squared linear responses."""
    observed = {name: Observed(name) for name in results}
    sample = Sample(observed, np.full((1, len(results)), np.nan), (1,) * len(results), 1.0, pd.Index([0.0]))
    linear = LinearFilter(economy, sample, [])
    model, kernels = linear.family.solve({})
    outputs = kernels.outputs[..., [check.choose("results", name, model.places) for name in results]]
    for message in linear.doubts({}):
        doubt(ParameterError(message))
    motion, found = kernels.basis.motion, dict.fromkeys(kernels.impulses, np.zeros(1))
    later = np.array([linalg.expm(each * motion.T) if np.isfinite(each) else 0 * motion for each in horizons])
    for shock, own in zip(kernels.impulses, outputs):
        found[shock] = found[shock] + (np.sum(own**2, 0) - np.sum((later @ own) ** 2, 1)).T
    return found


def _simulated(
    solution: Solution, results: list[str], horizons: np.ndarray, paths: int, seed: int
) -> dict[str, np.ndarray]:
    """Return those of paths from rest with each shock alone, and what all the shocks together add to their sum."""
    process, names = solution.model.equilibrium.simulator.shocks, solution.model.equilibrium.primitives.moving
    lengths = np.where(np.isfinite(horizons), horizons, LONG_RUN / process.lingering)
    dt = lengths.min() / np.ceil(lengths.min() * process.fastest / STEP)

    def variances(moving: Sequence[str]) -> np.ndarray:
        path = solution._centred_paths(lengths.max(), dt, paths, seed, moving)
        levels = [check.choose("results", name, path) for name in results]
        check.require(all(each.ndim == 2 for each in levels), "results", results, "one differs by discrete state")
        by_date, lasting = np.var(levels, -1), path.t > LONG_RUN / process.lingering / 2
        return np.array(
            [
                [np.interp(h, path.t, own) if np.isfinite(h) else own[lasting].mean() for h in horizons]
                for own in by_date
            ]
        )

    alone = {name: variances([name]) for name in names}
    return alone | ({"interaction": variances(names) - sum(alone.values())} if names[1:] else {})


@solver_settings
def variance_decomposition(
    model: Model, results: Sequence[str], horizons: Sequence[float] | None = None, *, paths: int = 512, seed: int = 0
) -> pd.DataFrame:
    """Return each shock's share in the variance of the error with which results are forecast.

    Parameters
    ----------
    model
        An economy, whose linear solution gives the shares exactly, or a `Solution`, which is simulated from rest with
        each shock alone. The column "interaction" then has the rest, which includes the noise of the simulation.
    results
        Their names.
    horizons
        In the economy's unit of time. Infinity gives the shares in the variance itself. The default is a quarter, a
        year, five years and infinity.
    paths, seed
        The simulation of a `Solution`. A share's standard error is about 1 / sqrt(paths).

    Returns
    -------
    DataFrame
        A row for each result and horizon, which sums to one, and a column for each shock. A result that never moves
        has NaN.

    Examples
    --------
    >>> shares = mfg.variance_decomposition(mfg.Hank(sigma_patience=0.01), ["Y", "inflation"])
    >>> shares.loc["Y", np.inf].round(1).to_dict()
    {'monetary': 0.2, 'patience': 0.8}
    """
    economy, names = economy_of(model), [results] if isinstance(results, str) else list(dict.fromkeys(results))
    check.require(names, "results", results, "name at least one")
    usual = np.array(HORIZONS) * 3 / (months_in_unit(economy) or 3)
    lengths = (
        usual
        if horizons is None
        else np.array([h if h == np.inf else check.positive("horizons", h) for h in np.ravel(horizons)])
    )
    check.require(lengths.size, "horizons", horizons, "give at least one")
    if isinstance(model, Solution):
        variances = _simulated(model, names, lengths, check.count("paths", paths, 16), seed)
    else:
        variances = _exact(economy, names, lengths)
    check.require(variances, "model", type(economy).__name__, "it has no aggregate risk; give a shock a volatility")
    index = pd.MultiIndex.from_product([names, lengths], names=["result", "horizon"])
    table = pd.DataFrame({shock: each.ravel() for shock, each in variances.items()}, index)
    return table.div(table.sum(axis=1), axis=0)
