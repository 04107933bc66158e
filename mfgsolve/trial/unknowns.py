"""What the stationary solution fixes about the unknowns before training: their signs, their scales and a guess."""

from __future__ import annotations

import numpy as np
import tensorflow as tf

from mfgsolve.classical.baseline import Baseline
from mfgsolve.equations.structure import VALUE
from mfgsolve.trial.features import Features, Point
from mfgsolve.trial.natural_limit import natural_limits

#: A marginal value counts as positive if it is at this share of the nodes.
MOSTLY = 0.95
#: The least size of an unknown whose logarithm is taken, and the least scale of another, as shares of its level.
LEAST_SIZE, LEAST_SCALE = 1e-9, 1e-3
#: The ridge of the regression that gives the guess.
RIDGE = 1e-4


def own_signs(baseline: Baseline) -> tuple[int, ...]:
    """Return the sign that the control needs each unknown to have, and 0 where it needs none."""
    structure, reflecting = baseline.structure, baseline.grid.reflecting
    return tuple(0 if k == VALUE or any(reflecting[k]) else structure.signs[k] for k in structure.unknowns)


def unknown_signs(baseline: Baseline) -> tuple[int, ...]:
    """Return the sign of each unknown that is learnt as a logarithm, and 0 for the others."""
    structure, signs = baseline.structure, own_signs(baseline)
    # Of two accounts, one is valued only relative to the other, and its own drift does not show its sign.
    paired = [k for k in structure.controlled if any(signs) and not any(baseline.grid.reflecting[k])]
    positive = np.mean(baseline.unknowns > 0, 0) > MOSTLY
    return tuple(sign or int(k in paired and up) for sign, k, up in zip(signs, structure.unknowns, positive))


def unknown_scales(baseline: Baseline, signs: tuple[int, ...]) -> np.ndarray:
    """Return the size of each unknown as it is learnt."""
    sizes = baseline.unknowns.std(0) + LEAST_SCALE * np.abs(baseline.unknowns).mean(0)
    return np.array([1.0 if sign else size or 1.0 for sign, size in zip(signs, sizes)])


def as_levels(unknowns: np.ndarray, signs: tuple[int, ...]) -> np.ndarray:
    """Return unknowns [node, unknown] as the network learns them: in logs where their sign is known."""
    floors = LEAST_SIZE * np.median(np.abs(unknowns), 0)
    columns = [s * np.log(np.maximum(s * u, floor)) if s else u for s, u, floor in zip(signs, unknowns.T, floors)]
    return np.stack(columns, -1)


def resting_point(baseline: Baseline) -> Point:
    """Return the nodes of the continuous states, in the stationary equilibrium."""
    x = baseline.grid.x[None, :: baseline.grid.states]
    return Point(*map(tf.constant, (x, baseline.centre[None, None], baseline.prices[None, None])))


def fitted_guess(baseline: Baseline, unknowns: np.ndarray, features: Features, signs: tuple[int, ...]) -> np.ndarray:
    """Return the regression [coordinate and then constant, unknown by discrete state] of stationary `unknowns`."""
    grid, natural = baseline.grid, [each.axis for each in natural_limits(baseline)]
    finite = np.isfinite(grid.below[:: grid.states, natural]).all(-1)
    design = np.column_stack([features.standardised(baseline, resting_point(baseline))[0], np.ones(len(finite))])[
        finite
    ]
    targets = np.hstack([level.reshape(-1, grid.states) for level in as_levels(unknowns, signs).T])[finite]
    ridge = RIDGE * len(design) * np.diag([1.0] * (design.shape[1] - 1) + [0.0])
    return np.linalg.solve(design.T @ design + ridge, design.T @ targets)
