"""The inputs through which a network sees an agent's continuous states."""

from __future__ import annotations

import numpy as np
import tensorflow as tf

from mfgsolve.classical.baseline import Arrays, Baseline
from mfgsolve.classical.domain import stretch
from mfgsolve.equations.primitives import Site


class Coordinates:
    """Functions of the states in which a solution is smooth, and which meet the conditions at reflecting edges."""

    def __init__(self, baseline: Baseline, constants: Arrays, plain: bool) -> None:
        self.baseline, self.plain = baseline, plain
        self.offsets, self.kinked, self.corners = constants["offsets"], constants["kinked"], constants["corners"]
        self.mean, self.spread = constants.get("mean", 0.0), constants.get("spread", 1.0)

    @classmethod
    def fit(cls, baseline: Baseline, plain: bool) -> dict[str, np.ndarray]:
        """Return constants that standardise the coordinates over the grid.

        A plain network has no feature that resolves a limit, so it sees each state on the paper's scale of 0 to 20.
        """
        grid = baseline.grid
        offsets = np.array([stretch(grid, baseline.mass, d) for d in range(len(grid.axes))])
        constants = {"offsets": offsets, "kinked": np.array([] if plain else _kinked_states(baseline)[:1], dtype=float)}
        constants["corners"] = np.zeros((0, 2)) if plain else _tight_corners(baseline)
        if plain:
            low, high = baseline.primitives.ranges
            return {**constants, "mean": low, "spread": (high - low) / 20}
        values = cls(baseline, constants, plain)(
            tf.constant(grid.x[None]), tf.constant(baseline.primitives.centre[None, None])
        )[0]
        return {**constants, "mean": np.mean(values, 0), "spread": np.std(values, 0)}

    def __call__(self, x: tf.Tensor, exogenous: tf.Tensor) -> tf.Tensor:
        baseline = self.baseline
        columns = [x[..., :0]]
        for d, (state, axis) in enumerate(zip(baseline.primitives.states, baseline.grid.axes)):
            distance = x[..., d : d + 1] - axis[0]
            t = distance / (axis[-1] - axis[0])
            lower, upper = (side and d not in baseline.structure.unknowns for side in baseline.grid.reflecting[d])
            if self.plain or not (lower or upper):
                columns.append(x[..., d : d + 1])
            elif lower and upper:
                columns += [t**2 * (3 - 2 * t), (t * (1 - t)) ** 2]
            else:
                columns += [(t if lower else 1 - t) ** power for power in (2, 3)]
            if state.lower == "limit" and not self.plain and not upper:
                # Agents who may soon be constrained inherit a term in distance^1.5.
                near = tf.maximum(distance, 1e-14) / (distance + self.offsets[d])
                columns += [tf.math.log(distance + self.offsets[d]), near * tf.sqrt(near)]
        columns += [self._corner(x, int(d), edge) for d, edge in self.corners]
        if self.kinked.size:
            zero = tf.zeros_like(exogenous[..., :1]) if baseline.primitives.parameters else 0.0
            columns = [column + zero for column in columns] + [
                fixed_payoff(baseline, x, exogenous, int(self.kinked[0]))
            ]
        return (tf.concat(columns, -1) - self.mean) / self.spread

    def _corner(self, x: tf.Tensor, d: int, edge: float) -> tf.Tensor:
        """Where a limit meets a reflecting edge, values vary with (distance to it + distance to the edge^3)^(1/3)."""
        axes = self.baseline.grid.axes
        across = tf.maximum(x[..., d : d + 1] - axes[d][0], 1e-14) / (50 * self.offsets[d])
        along = tf.sin(np.pi / 2 * tf.abs(x[..., 1 - d : 2 - d] - edge) / np.ptp(axes[1 - d])) * 2 / np.pi
        return tf.math.log((across + along**3) ** (1 / 3) + 0.1)


def _tight_corners(baseline: Baseline) -> np.ndarray:
    """Return rows (axis, edge): for each lower limit, the reflecting edge at which agents leave it most slowly."""
    grid, found = baseline.grid, []
    for d, state in enumerate(baseline.primitives.states):
        if state.lower == "limit" and len(grid.axes) == 2:
            drift = np.take(baseline.dynamics(grid).drift[0, :, d].reshape(grid.shape), 0, d).min(-1)
            side = -int(drift[-1] < drift[0])
            found += [(d, grid.axes[1 - d][side])] * bool(grid.reflecting[1 - d][side])
    return np.reshape(found, (-1, 2))


def fixed_payoff(baseline: Baseline, x: tf.Tensor, exogenous: tf.Tensor, state: int) -> tf.Tensor:
    """Return the payoff as a function of the continuous states and the calibrated parameters alone."""
    primitives = baseline.primitives
    varies = np.arange(len(primitives.centre)) >= len(primitives.shocks)
    exogenous = (
        exogenous * varies.astype(float) + primitives.centre * ~varies
        if varies.any()
        else primitives.centre[None, None]
    )
    parts = (np.eye(primitives.size)[state], baseline.prices, baseline.mass @ baseline.control)
    indicator, prices, control = (tf.constant(part[None, None]) for part in parts)
    return primitives.flow(control, Site(x, indicator, tf.convert_to_tensor(exogenous), prices)).payoff


def _kinked_states(baseline: Baseline) -> list[int]:
    """Return the discrete states whose payoff has a kink, such as a penalty's, which no smooth network can follow."""
    grid, found = baseline.grid, []
    if not grid.axes:
        return []
    line = np.linspace(grid.x[0], grid.x[-1], 4001)[None]
    for state in range(grid.states):
        payoff = (
            fixed_payoff(baseline, tf.constant(line), tf.constant(baseline.primitives.centre[None, None]), state)
            .numpy()
            .ravel()
        )
        third = np.abs(np.diff(payoff, 3))
        around = np.maximum(third[:-8], third[8:]) + 1e-13 * np.abs(payoff).max() + 1e-300
        if np.isfinite(payoff).all() and (third[4:-4] > 50 * around).any():
            found.append(state)
    return found
