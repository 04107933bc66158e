"""What the stationary solution fixes about the unknowns before training: signs, scales, coordinates and a guess."""

from __future__ import annotations

import numpy as np
import tensorflow as tf

from mfgsolve.classical.baseline import Baseline
from mfgsolve.equations.structure import VALUE
from mfgsolve.master_equation.coordinates import Coordinates
from mfgsolve.master_equation.corner import Corner
from mfgsolve.master_equation.limits import fit_limits, natural_limits

#: A plain network starts as a random function, which should barely depend on the aggregate state.
PLAIN_GAIN = 0.15


def unknown_signs(baseline: Baseline) -> list[int]:
    """Return the sign of each unknown that is learnt as a logarithm, and 0 for the others."""
    structure, reflecting = baseline.structure, baseline.grid.reflecting
    signs = [0 if k == VALUE or any(reflecting[k]) else structure.signs[k] for k in structure.unknowns]
    # Of two accounts, one is valued only relative to the other, and its own drift does not show its sign.
    paired = "headroom" in baseline.arrays and any(signs)
    return [
        sign or int(paired and k in structure.controlled and not any(reflecting[k]) and np.mean(u > 0) > 0.95)
        for sign, k, u in zip(signs, structure.unknowns, baseline.unknowns.T)
    ]


def as_levels(unknowns: np.ndarray, signs: list[int]) -> np.ndarray:
    """Return unknowns [node, unknown] as the network learns them: in logs where their sign is known."""
    columns = [
        s * np.log(np.maximum(s * u, 1e-9 * np.median(np.abs(u)))) if s else u for s, u in zip(signs, unknowns.T)
    ]
    return np.stack(columns, -1)


def fit_unknowns(baseline: Baseline, plain: bool, version: int = 2) -> dict[str, np.ndarray]:
    """Return the constants of a `ValueFunction`, for a network that is laid out as in that format of files."""
    grid, signs = baseline.grid, unknown_signs(baseline)
    corner = Corner.fit(baseline, signs) if version > 1 and not plain else {}
    constants = {**Coordinates.fit(baseline, plain, version, corner), **fit_limits(baseline, signs), **corner}
    if plain and grid.axes:
        constants["gain"] = np.array(PLAIN_GAIN)
    sizes = baseline.unknowns.std(0) + 1e-3 * np.abs(baseline.unknowns).mean(0)
    constants["scales"] = np.array([1.0 if sign else size or 1.0 for sign, size in zip(signs, sizes)])
    if not grid.axes:
        codes = np.log(baseline.draw(np.random.default_rng(0), 1000)[1] / baseline.mass)
        _, spreads, directions = np.linalg.svd(codes / len(codes) ** 0.5, full_matrices=False)
        kept = min(grid.size - 1, 5 if grid.size <= 6 else 1 + len(baseline.low), int(np.sum(spreads > 1e-8)))
        directions *= np.where(directions @ np.log(baseline.ladders[0, -1] / baseline.mass) < 0, -1, 1)[:, None]
        return {
            **constants,
            "components": directions[:kept].T / spreads[:kept],
            "own": np.sqrt(np.mean(codes**2, 0)),
        }
    at_rest = (grid.x[None, :: grid.states], baseline.centre[None, None], baseline.prices[None, None])
    coordinates = Coordinates(baseline, constants, plain)(*map(tf.constant, at_rest))[0]
    # On a natural limit the marginal value is infinite.
    finite = ~(natural_limits(baseline) & np.isinf(grid.below[:: grid.states])).any(-1)
    design = np.column_stack([coordinates, np.ones(len(finite))])[finite]
    targets = np.hstack([level.reshape(-1, grid.states) for level in as_levels(baseline.unknowns, signs).T])[finite]
    ridge = 1e-4 * len(design) * np.diag([1.0] * (design.shape[1] - 1) + [0.0])
    return {**constants, "guess": np.linalg.solve(design.T @ design + ridge, design.T @ targets)}
