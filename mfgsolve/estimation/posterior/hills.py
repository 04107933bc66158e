"""A stand-in for a posterior: a mixture with one Student's t on each of its hills."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special, stats

#: Two groups of draws are on different hills if their means differ by so many times the sum of their deviations. The
#: halves of a normal distribution differ by 1.3, and those of a uniform one by 1.7.
APART = 2.5
#: A hill needs so many distinct draws for each parameter, and for one more.
FEWEST = 3


def _widest_gap(column: np.ndarray, fewest: int) -> tuple[float, float]:
    """Return how far apart the two most distinct groups of some numbers are, and the highest of the lower group."""
    ordered = np.sort(column - column.mean())
    counts, sums = np.arange(1, len(ordered)), np.cumsum(ordered)[:-1]
    cut = 1 + int(np.argmax(sums**2 / (counts * counts[::-1])))
    lower, upper = ordered[:cut], ordered[cut:]
    if min(len(set(lower)), len(set(upper))) < fewest:
        return 0.0, 0.0
    return (upper.mean() - lower.mean()) / (lower.std() + upper.std()), np.sort(column)[cut - 1]


def parted(draws: np.ndarray) -> list[np.ndarray]:
    """Return draws [draw, parameter] in groups, one for each hill that a valley along some parameter parts."""
    gaps = [_widest_gap(column, FEWEST * (draws.shape[1] + 1)) for column in draws.T]
    axis = int(np.argmax([gap for gap, _ in gaps]))
    if gaps[axis][0] < APART:
        return [draws]
    lower = draws[:, axis] <= gaps[axis][1]
    return parted(draws[lower]) + parted(draws[~lower])


class Hills:
    """Each hill has a `share`, a `centre` and a `shape`. With infinite `freedom` it is normal."""

    def __init__(
        self, shares: Sequence[float], centres: Sequence[np.ndarray], shapes: Sequence[np.ndarray], freedom: float
    ) -> None:
        self.shares = np.array(shares) / np.sum(shares)
        self.centres, self.roots = list(centres), [np.linalg.cholesky(shape) for shape in shapes]
        self._unit = stats.multivariate_t(np.zeros(len(centres[0])), df=freedom)

    @classmethod
    def around(cls, draws: np.ndarray, freedom: float, wider: float = 1.0) -> Hills:
        """Return the hills of some draws, made `wider` by a factor."""
        groups = parted(draws)
        shapes = [wider**2 * np.atleast_2d(np.cov(each.T)) for each in groups]
        shapes = [shape + np.diag(1e-10 * shape.diagonal() + 1e-30) for shape in shapes]
        return cls([len(each) for each in groups], [each.mean(0) for each in groups], shapes, freedom)

    def standardised(self, positions: np.ndarray) -> np.ndarray:
        """Return positions in the units of each hill, [hill, draw, parameter]."""
        return np.array([np.linalg.solve(root, (positions - at).T).T for at, root in zip(self.centres, self.roots)])

    def parts(self, positions: np.ndarray) -> np.ndarray:
        """Return the log of each hill's part in the density, [hill, draw]."""
        sizes = np.log(self.shares) - [np.log(root.diagonal()).sum() for root in self.roots]
        return sizes[:, None] + [np.atleast_1d(self._unit.logpdf(each)) for each in self.standardised(positions)]

    def log_density(self, positions: np.ndarray) -> np.ndarray:
        """Return that of positions [draw, parameter]."""
        return special.logsumexp(self.parts(positions), 0)

    def draw(self, random: np.random.Generator | np.random.RandomState, count: int) -> np.ndarray:
        """Return positions [draw, parameter]."""
        hills = random.choice(len(self.shares), count, p=self.shares)
        moves = self._unit.rvs(count, random_state=random).reshape(count, -1)
        return np.array(self.centres)[hills] + np.matvec(np.array(self.roots)[hills], moves)
