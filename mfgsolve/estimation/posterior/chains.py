"""Draws from a posterior with emcee's ensemble sampler, in blocks that can be resumed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from mfgsolve.estimation.posterior.hills import Hills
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
#: Chains have not mixed above this R-hat, or with fewer effective draws.
UNMIXED, TOO_FEW = 1.05, 100
#: The harmonic mean is taken over ellipsoids that would hold this share of normal distributions. So many points show
#: how much of them lies where the posterior does not.
INSIDE, POINTS = 0.9, 128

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
    """Return chains that start around some peaks, more widely than their `covariance`, or that of each, says."""
    size = len(centres[0])
    rng, count = np.random.default_rng([seed, 1]), chain_count(size)
    owners = np.arange(count) % len(centres)
    peaks = np.array(centres)[owners]
    roots = np.linalg.cholesky(np.broadcast_to(covariance, (len(centres), size, size)))[owners]
    positions, densities = peaks.copy(), np.full(count, -np.inf)
    for spread in 1.5 * 0.7 ** np.arange(40):
        if (lost := ~np.isfinite(densities)).any():
            positions[lost] = peaks[lost] + spread * np.matvec(roots[lost], rng.standard_normal((lost.sum(), size)))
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


def unmixed(positions: np.ndarray) -> np.ndarray:
    """Return the parameters whose draws cannot be trusted."""
    return ~((r_hats(positions) < UNMIXED) & (effective_sizes(positions) >= TOO_FEW))


def enough(chains: Chains, steps: int | None) -> bool:
    """Whether drawing may stop. If the user asks for a number of `steps`, the chains need only have mixed."""
    positions, blocks = chains.kept().positions, chains.blocks - chains.warm_up
    if steps is not None:
        return len(positions) >= steps and (blocks >= BLOCKS[1] or not unmixed(positions).any())
    return blocks >= BLOCKS[1] or (
        blocks >= BLOCKS[0] and effective_sizes(positions).min() >= WANTED and r_hats(positions).max() < AGREED
    )


def log_marginal_likelihood(chains: Chains, density: Density | None = None) -> float:
    """Return the modified harmonic mean of Geweke (1999), with an ellipsoid for each hill.

    The `density` finds the parts of the ellipsoids that no draw could reach, such as those beyond a wall.
    """
    positions, densities = chains.positions.reshape(-1, chains.positions.shape[-1]), chains.densities.ravel()
    hills, radius = Hills.around(positions, np.inf), stats.chi2.ppf(INSIDE, positions.shape[1])

    def inside(points: np.ndarray) -> np.ndarray:
        return np.sum(hills.standardised(points) ** 2, -1) < radius

    ratios = (hills.parts(positions) - densities)[inside(positions)]
    share = INSIDE
    if density is not None:
        points = hills.draw(np.random.default_rng(0), POINTS)
        share *= np.mean(density(points[inside(points).any(0)]) >= densities.min())
    return float(np.log(share * len(positions)) - special.logsumexp(ratios))
