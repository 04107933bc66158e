"""The 50 locations of Gu, Laurière, Merkel and Payne (appendix on the spatial model's parameters)."""

from __future__ import annotations

import numpy as np

# fmt: off
BETA = (
    -2.60, -2.23, -2.88, -2.69, -2.80, -2.83, -2.77, -2.66, -2.62, -2.48,
    -2.60, -2.29, -2.76, -1.83, -2.86, -2.31, -2.60, -2.46, -2.80, -2.76,
    -2.06, -1.29, -2.68, -2.27, -1.83, -1.76, -2.83, -2.86, -2.78, -1.83,
    -2.82, -2.60, -1.39, -2.48, -2.27, -2.68, -2.28, -1.97, -2.87, -2.17,
    -1.02, -2.17, -2.71, -2.09, -2.82, -2.57, -1.70, -2.70, -2.70, -2.81,
)
CHI = (
    2.76, 0.27, 1.09, 0.93, 0.50, 2.05, 0.39, 1.34, 0.37, 0.25,
    1.60, 0.62, 0.26, 0.62, 2.10, 0.44, 0.29, 0.46, 0.04, 0.37,
    0.07, 1.39, 1.38, 0.15, 0.65, 1.26, 0.05, 0.74, 0.20, 0.22,
    0.09, 0.33, 0.20, 0.74, 0.92, 0.08, 0.59, 0.03, 0.29, 0.33,
    1.52, 0.04, 0.56, 0.38, 0.63, 1.01, 0.07, 0.39, 4.10, 0.34,
)
# fmt: on


def cluster_costs(seed: int | None) -> np.ndarray:
    """Return moving costs between a centre of 20 locations and three peripheries of 10.

    Each pair's cost is scaled by a factor that is uniform on [0.5, 1.5], unless the seed is None.
    """
    cluster = np.repeat([0, 1, 2, 3], [20, 10, 10, 10])
    origin, destination = cluster[:, None], cluster[None, :]
    costs = np.select([origin == destination, origin * destination == 0], [8.882e-3, 4.8569e-2], 2.9803e-1)
    factors = np.ones((50, 50)) if seed is None else np.random.default_rng(seed).uniform(0.5, 1.5, (50, 50))
    upper = np.triu(costs * factors, 1)
    return upper + upper.T
