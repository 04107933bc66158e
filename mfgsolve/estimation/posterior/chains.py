"""Draws from a posterior with emcee's ensemble sampler, in blocks that can be resumed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from mfgsolve.estimation.posterior.proposal import Proposal

#: The fewest chains, and how many each parameter needs.
CHAINS, PER_PARAMETER = 16, 3
#: The steps in a block, after which the proposal is fitted again. The warm-up has a block for so many parameters,
#: within these bounds.
BLOCK, PER_BLOCK, WARM_UP = 25, 2, (2, 4)
#: The proposal makes this share of the moves. The others are differential evolution, which needs no fit.
INDEPENDENT = 0.85
#: By default, drawing goes on until each parameter has so many effective draws and the chains agree to this R-hat,
#: for at least and at most so many blocks.
WANTED, AGREED, BLOCKS = 400, 1.03, (2, 80)
#: The harmonic mean is taken over the ellipsoid that would hold this share of a normal distribution.
INSIDE = 0.9

Density = Callable[[np.ndarray], np.ndarray]


class Chains(NamedTuple):
    """Positions [step, chain, parameter] and their log densities. The first step is the start, then come the blocks."""

    positions: np.ndarray
    densities: np.ndarray

    @property
    def blocks(self) -> int:
        """The number of blocks, those of the warm-up included."""
        return (len(self.positions) - 1) // BLOCK

    @property
    def warm_up(self) -> int:
        """The number of blocks that are not kept."""
        return int(np.clip(-(-self.positions.shape[-1] // PER_BLOCK), *WARM_UP))

    def kept(self) -> Chains:
        """Return the steps after the warm-up."""
        return Chains(*(part[1 + self.warm_up * BLOCK :] for part in self))


def chain_count(parameters: int) -> int:
    """Return how many chains there are."""
    return max(CHAINS, PER_PARAMETER * parameters + parameters % 2)


def started(density: Density, centres: Sequence[np.ndarray], covariance: np.ndarray, seed: int) -> Chains:
    """Return chains that start around some peaks, more widely than the posterior lies."""
    rng, count = np.random.default_rng([seed, 1]), chain_count(len(covariance))
    peaks = np.array(centres)[np.arange(count) % len(centres)]
    positions, densities = peaks.copy(), np.full(count, -np.inf)
    for spread in 1.5 * 0.7 ** np.arange(40):
        if (lost := ~np.isfinite(densities)).any():
            positions[lost] = peaks[lost] + spread * rng.multivariate_normal(0 * peaks[0], covariance, lost.sum())
            densities[lost] = density(positions[lost])
    return Chains(positions[None], densities[None])


def advanced(density: Density, chains: Chains, seed: int) -> Chains:
    """Return the chains with one block more. Its random numbers depend only on the seed and the block's number."""
    import emcee

    # Each block changes the proposal less than the last, which keeps the limit right (Roberts and Rosenthal, 2007).
    positions, densities = (part[min(len(part) // 3, BLOCK) :] for part in chains)
    proposal = Proposal(positions.reshape(densities.size, -1), densities.ravel())
    moves = [(emcee.moves.MHMove(proposal), INDEPENDENT), (emcee.moves.DEMove(), 1 - INDEPENDENT)]
    sampler = emcee.EnsembleSampler(*chains.positions.shape[1:], density, moves=moves, vectorize=True)
    random = np.random.RandomState(np.random.SeedSequence([seed, 2, chains.blocks]).generate_state(4)).get_state()
    start = emcee.State(chains.positions[-1], chains.densities[-1].copy(), random_state=random, copy=True)
    with np.errstate(invalid="ignore"):
        sampler.run_mcmc(start, BLOCK, skip_initial_state_check=True)
    return Chains(
        np.concatenate([chains.positions, sampler.get_chain()]),
        np.concatenate([chains.densities, sampler.get_log_prob()]),
    )


def effective_sizes(positions: np.ndarray) -> np.ndarray:
    """Return each parameter's effective number of draws. It is zero if a chain never moved."""
    from emcee.autocorr import integrated_time

    with np.errstate(all="ignore"):
        times = np.nan_to_num(integrated_time(positions, tol=0), nan=np.inf)
    # The estimate takes each chain's own mean, so it knows nothing of what chains keep for good.
    count, lasting = positions[..., 0].size, len(positions) * positions.mean(0).var(0, ddof=1) / positions.var((0, 1))
    return count / np.maximum(np.maximum(times, lasting / 2), 1)


def r_hats(positions: np.ndarray) -> np.ndarray:
    """Return the split R-hat of Gelman and Rubin for each parameter."""
    halves = np.concatenate(np.split(positions[len(positions) % 2 :], 2), 1)
    within, between = halves.var(0, ddof=1).mean(0), halves.mean(0).var(0, ddof=1)
    return np.sqrt(1 - 1 / len(halves) + between / (within + 1e-300))


def enough(chains: Chains) -> bool:
    """Whether drawing may stop, by default."""
    positions, blocks = chains.kept().positions, chains.blocks - chains.warm_up
    return blocks >= BLOCKS[1] or (
        blocks >= BLOCKS[0] and effective_sizes(positions).min() >= WANTED and r_hats(positions).max() < AGREED
    )


def log_marginal_likelihood(chains: Chains) -> float:
    """Return the modified harmonic mean of Geweke (1999)."""
    positions, densities = chains.positions.reshape(-1, chains.positions.shape[-1]), chains.densities.ravel()
    normal = stats.multivariate_normal(positions.mean(0), np.atleast_2d(np.cov(positions.T)), allow_singular=True)
    weights = normal.logpdf(positions)
    inside = 2 * (normal.logpdf(normal.mean) - weights) < stats.chi2.ppf(INSIDE, positions.shape[1])
    return float(np.log(INSIDE * len(positions)) - special.logsumexp((weights - densities)[inside]))
