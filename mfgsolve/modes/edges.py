"""What the equations in modes need to know of each limit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mfgsolve.modes.scheme import Scheme

#: A slope on a limit that falls short counts as an Euler error of so many times the agents' speed.
FIRMNESS = 3.0
#: Doubling such a slope is taken to move agents by at least this share of the range within their horizon.
LEAST_REPLY = 1e-4


class Edge(NamedTuple):
    """The `nodes` on a limit.

    Attributes
    ----------
    sizes, leaks
        The size of each slope at rest, and the drift that the scheme's own error then gives it.
    least_replies
        The least that the derivative of the drift in the slope counts as. It is zero in a region of inaction.
    weights
        Turn errors in those slopes into rows.
    sharpness
        The largest relative change in the slope over the first cell.
    """

    axis: int
    inward: int
    nodes: np.ndarray
    sizes: np.ndarray
    leaks: np.ndarray
    least_replies: np.ndarray
    weights: np.ndarray
    sharpness: float


def edges(scheme: Scheme) -> list[Edge]:
    """Return one for each limit."""
    baseline, grid, found = scheme.baseline, scheme.grid, []
    slope, curvature = np.split(scheme.resting[:, 1:], 2, -1)
    agents = scheme.compiled.agents(grid, baseline.centre[None], baseline.prices[None])
    agents = scheme.compiled.valued(agents, scheme.rest[None])
    leaks = (scheme.compiled.respond(agents, slope[None], curvature[None])[1].drift - scheme.dynamics.drift)[0]
    for limit in scheme.limits:
        d, nodes = limit.axis, np.flatnonzero(grid.x[:, limit.axis] == limit.edge)
        sizes = np.maximum(np.abs(slope), scheme.norm.slopes)[nodes, d]
        weights = FIRMNESS * baseline.speed * np.sqrt(scheme.norm.shares[nodes]) / sizes
        least = LEAST_REPLY * baseline.primitives.rho * baseline.grid.spans[d] / sizes
        bends = np.abs(slope[nodes + limit.inward * grid.strides[d], d] - slope[nodes, d]) / sizes
        found.append(Edge(d, limit.inward, nodes, sizes, leaks[nodes, d], least, weights, float(bends.max())))
    return found
