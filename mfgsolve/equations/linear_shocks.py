"""The shocks near rest, as a linear system. A regime enters through the probabilities of its values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mfgsolve.economies.chains import ergodic_shares
from mfgsolve.economies.spaces import Regime, Shock
from mfgsolve.equations.shocks import neighbours

#: The step of a derivative, as a share of a regime's range, and the share of its largest noise that counts as none.
NUDGE, NO_NOISE = 1e-6, 1e-12


class LinearShocks(NamedTuple):
    """A state e with de = motion e dt + noise dW, of which the shocks' deviations are `reads` e.

    `starts` [state, shock] is the state after a jump of one in each shock. `owners` has the shock behind each
    independent source of noise.
    """

    motion: np.ndarray
    reads: np.ndarray
    starts: np.ndarray
    noise: np.ndarray
    owners: list[int]

    @property
    def slowest(self) -> float:
        """The slowest rate of decay, which is zero or less if some shock never dies out."""
        return float(np.min(-np.linalg.eigvals(self.motion).real, initial=np.inf))


def linear_shocks(shocks: Sequence[Shock | Regime], slopes: np.ndarray, volatility: np.ndarray) -> LinearShocks:
    """Return the system, given the derivatives [shock, shock] of the diffusions' drifts, and their volatilities."""
    ends = np.cumsum([0] + [len(each.values) - 1 if isinstance(each, Regime) else 1 for each in shocks])
    reads, motion = np.zeros((len(shocks), ends[-1])), np.zeros((ends[-1], ends[-1]))
    starts, noises, owners = reads.T.copy(), [], []
    for i, shock in enumerate(shocks):
        own, loadings = slice(ends[i], ends[i + 1]), volatility[i : i + 1, None]
        reads[i, own] = starts[own, i] = 1
        if isinstance(shock, Regime):
            # The last probability is what the others leave.
            (values, chain), step = shock.chain(), NUDGE * shock.half_range()
            reads[i, own], motion[own, own] = values[:-1] - values[-1], (chain[:-1] - chain[-1])[:, :-1].T
            below, above = neighbours(values, shock.mean + np.array([-step, step]))
            starts[own, i] = (above - below)[:-1] / (2 * step)
            flows = ergodic_shares(chain)[:, None] * chain
            variances, directions = np.linalg.eigh(-(flows + flows.T)[:-1, :-1])
            loadings = (directions * np.sqrt(np.abs(variances)))[:, variances > NO_NOISE * variances[-1]]
        for loading in loadings.T:
            noises.append(np.zeros(ends[-1]))
            noises[-1][own] = loading
            owners.append(i)
    for i, shock in enumerate(shocks):
        if isinstance(shock, Shock):
            motion[ends[i]] = slopes[i] @ reads
    return LinearShocks(motion, reads, starts, np.reshape(noises, (len(owners), ends[-1])).T, owners)
