"""The stakes of agents at rest in the linear equilibrium, with no account of what their own moves do to prices.

They are a first guess, from which training takes its distributions and its modes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from mfgsolve.classical.baseline import Baseline
from mfgsolve.equations.exposure import Demand, Margins, Odds, Stakes, faded, stakes_with, total
from mfgsolve.equations.risks import VariableMotion
from mfgsolve.grids.grid import Grid

#: Positions below this share of the state's span are rounding.
ROUNDING = 1e-7


class Resting(NamedTuple):
    """Agents at rest on a grid, each [node, entry]."""

    grid: Grid
    control: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray


def _responses(baseline: Baseline) -> tuple[np.ndarray, np.ndarray]:
    """Return prices that hold the variables' motion, and that of the marginal values [node, noise and then arrival]."""
    primitives, linear, centre = baseline.primitives, baseline.linear_equilibrium, baseline.centre
    risks, units = primitives.risks, np.eye(len(centre))
    assert risks is not None
    volatility = np.pad(linear.shocks.local(centre[None])[1][0], (0, len(centre)))
    jumps = [volatility[i] * units[i] for i in risks.noises]
    jumps += [(arrival.value - centre) * units[arrival.place] for arrival in risks.arrivals]
    changes, slopes = np.zeros((len(jumps), 1, 1, len(risks.names))), np.zeros((baseline.grid.size, len(jumps)))
    for k in np.flatnonzero(np.any(jumps, 1)):
        path = linear.path(jumps[k])
        solved = path.inputs[0, baseline.compiled.moment_count :][: primitives.jumping]
        changes[k] = np.append(jumps[k][: risks.moving], solved)
        slopes[:, k] = baseline.grid.slopes(path.values[0])[:, 0]
    count, zero = len(risks.noises), np.zeros((1, 1, 1))
    motion = VariableMotion(0 * changes[0], [*changes[:count]], [*changes[count:]], zero, np.zeros((1, 1, count)))
    return primitives.with_motion(tf.constant(baseline.prices[None, None]), motion.joined()).numpy()[0], slopes


def linear_stakes(baseline: Baseline, agents: Resting, errors: np.ndarray) -> tuple[Stakes, Odds]:
    """Return them as tensors [error, node, entry], where the position's expected return has some relative errors."""
    compiled, grid, (prices, changes) = baseline.compiled, agents.grid, _responses(baseline)
    found = compiled.exposure(compiled.agents(grid, baseline.centre[None], prices), agents.control[None])
    exposure, odds = tf.nest.map_structure(tf.constant, found)
    exposure = faded(exposure, tf.constant(grid.x[None]), baseline.grid.ends, grid.ends)
    position, expected = tf.zeros([len(errors), grid.size, 1], tf.float64), tf.zeros([1, 1, 1], tf.float64)
    if baseline.structure.position:
        slope, curvature = tf.constant(agents.slope[None]), tf.constant(agents.curvature[None])
        loadings, leaps = np.split(baseline.grid.sample(changes, grid)[None], [odds.tilts.shape[-1]], -1)

        def after(moves: tf.Tensor, _: tf.Tensor) -> tf.Tensor:
            return (slope + leaps) * tf.exp(tf.minimum(curvature / slope * moves, 1))

        demand = Demand(exposure, odds, Margins(slope, curvature, loadings, after), position[:1], grid.spans[0])
        mass = tf.constant(grid.gather(baseline.mass, baseline.grid)[None, :, None])
        expected = exposure.given if exposure.given.shape[-1] else demand.clearing(mass, expected)
        if np.abs(demand(expected)).max() > ROUNDING * grid.spans[0]:
            expected += errors[:, None, None] * (tf.abs(expected) + total(exposure.unit.loadings**2))
            position = demand(expected)
    return stakes_with(exposure, odds, position, expected), odds
