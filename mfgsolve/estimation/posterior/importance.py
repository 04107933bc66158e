"""The marginal likelihood without chains, by importance sampling around the posterior's peaks.

It is the mean of posterior / stand-in over draws from the stand-in. That is fitted again after each round, and all
rounds count as draws from the mixture of their stand-ins (Cornuet, Marin, Mira and Robert, 2012).
"""

from __future__ import annotations

import numpy as np
from scipy import special

from mfgsolve.estimation.posterior.chains import Density
from mfgsolve.estimation.posterior.hills import Hills

#: The degrees of freedom of a stand-in, the draws of a round, and the most rounds.
FREEDOM, DRAWS, ROUNDS = 5.0, 96, 12
#: Rounds go on until the standard error of the logarithm is below the first, and above the second there is no answer.
WANTED, LARGEST = 0.07, 0.2
#: A stand-in is fitted to so many draws, whose weights are flattened until so many for each parameter count.
FITTED, COUNTING = 2000, 6


def _resampled(positions: np.ndarray, log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    for power in 0.7 ** np.arange(30):
        weights = special.softmax(power * log_weights)
        if 1 / (weights @ weights) > COUNTING * (positions.shape[1] + 1):
            break
    return rng.choice(positions, FITTED, p=weights)


def log_marginal_likelihood(density: Density, first: Hills, seed: int) -> float:
    """Return the logarithm of a density's integral, or NaN if its error stays large."""
    rng, stand_ins = np.random.default_rng([seed, 3]), [first]
    positions, densities = np.zeros((0, len(first.centres[0]))), np.zeros(0)
    for _ in range(ROUNDS):
        fresh = stand_ins[-1].draw(rng, DRAWS)
        positions, densities = np.vstack([positions, fresh]), np.append(densities, density(fresh))
        if not np.isfinite(densities).any():
            return np.nan
        mixture = special.logsumexp([each.log_density(positions) for each in stand_ins], 0) - np.log(len(stand_ins))
        log_weights = densities - mixture
        error = special.softmax(log_weights).std() * len(positions) ** 0.5
        if error < WANTED:
            break
        stand_ins.append(Hills.around(_resampled(positions, log_weights, rng), FREEDOM))
    return float(special.logsumexp(log_weights) - np.log(len(positions))) if error < LARGEST else np.nan
