"""The step of `Generator` for hundreds of paths at once, on a grid with one axis.

LAPACK solves one path's bands after another, and NumPy passes over the masses some forty times. Here the paths are the
last axis, so each operation of the block-tridiagonal elimination serves all of them, and XLA fuses the rest.
"""

from __future__ import annotations

import numpy as np
import tensorflow as tf

from mfgsolve.grids.generator import Dynamics
from mfgsolve.grids.grid import Grid

#: The work grows with the cube of the discrete states, and beyond so many LAPACK is as fast.
MOST_STATES = 4


def _shifted(values: tf.Tensor, by: int) -> tf.Tensor:
    """Return the values of the node below (1) or above (-1) on the first axis, and zero where there is none."""
    return tf.pad(values[:-1] if by > 0 else values[1:], [[int(by > 0), int(by < 0)], [0, 0], [0, 0]])


def _centred(flux: tf.Tensor, streams: tf.Tensor) -> tf.Tensor:
    flux += 1e-30
    behind, ahead = tf.gather(flux, streams[0]), tf.gather(flux, streams[1])
    return flux / (behind + flux) + ahead / (flux + ahead)


def _eliminated(blocks: tf.Tensor, lower: tf.Tensor, upper: tf.Tensor, right: tf.Tensor) -> tf.Tensor:
    """Solve blocks[i] y[i] - lower[i] y[i - 1] - upper[i] y[i + 1] = right[i]. Dominant diagonals need no pivots."""
    states = right.shape[1]
    eye = np.eye(states)[..., None]

    def down(last: tf.Tensor, row: tuple[tf.Tensor, ...]) -> tf.Tensor:
        block, lower, upper, right = row
        carried = lower[:, None] * last
        table = tf.concat([block - carried[:, :-1], eye * upper, right[:, None] + carried[:, -1:]], 1)
        for k in range(states):
            pivot = table[k : k + 1, 1:] / table[k : k + 1, :1]
            table = tf.where(eye[:, k : k + 1] > 0, pivot, table[:, 1:] - table[:, :1] * pivot)
        return table

    def up(later: tf.Tensor, table: tf.Tensor) -> tf.Tensor:
        return table[:, -1] + tf.add_n([table[:, k] * later[k] for k in range(states)])

    tables = tf.scan(down, (blocks, lower, upper, right), tf.zeros([states, states + 1, right.shape[-1]], tf.float64))
    return tf.scan(up, tables, tf.zeros_like(right[0]), reverse=True)


@tf.function(jit_compile=True, autograph=False)
def _step(
    cells: tf.Tensor, streams: tf.Tensor, motion: list[tf.Tensor], mass: tf.Tensor, dt: tf.Tensor, shares: bool
) -> tf.Tensor:
    """Arrays are [node, discrete state, path], and the rates [node, from, to, path]."""
    (drift, variance, rates), states = motion, mass.shape[1]
    rise, fall = tf.maximum(drift, 0), tf.maximum(-drift, 0)
    up = rise * _centred(rise * mass, streams[1]) * cells[0] + variance * cells[2]
    down = fall * _centred(fall * mass, streams[0]) * cells[1] + variance * cells[3]
    leaping, moving = tf.reduce_sum(rates, 2), up + down
    leaps = 1 / tf.maximum(dt * (leaping if shares else leaping + moving), 2)
    room = tf.maximum(1 - dt * leaps * leaping, 0)
    explicit = room / tf.maximum(2 * room, dt * moving + 1e-300)
    moved, leapt = explicit * mass, leaps * mass
    inflow = _shifted(up * moved, 1) + _shifted(down * moved, -1)
    inflow += tf.add_n([rates[:, k] * leapt[:, k : k + 1] for k in range(states)])
    right = tf.maximum(mass / dt + inflow - moving * moved - leaping * leapt, 0)
    diagonal = 1 / dt + (1 - explicit) * moving + (1 - leaps) * leaping
    blocks = np.eye(states)[..., None] * diagonal[:, None] - tf.transpose((1 - leaps)[:, :, None] * rates, [0, 2, 1, 3])
    return _eliminated(blocks, _shifted((1 - explicit) * up, 1), _shifted((1 - explicit) * down, -1), right)


def paths_last(array: np.ndarray, width: int) -> np.ndarray:
    """Return an array with its first axis moved to the end, and repeated to the length `width`."""
    moved = np.moveaxis(array, 0, -1)
    return moved if len(array) == width else moved.take(np.arange(width) % len(array), -1)


class Sweep:
    """Advances the masses of up to `width` paths. All calls are padded to that width, so one program serves them."""

    def __init__(self, grid: Grid, width: int) -> None:
        self.grid, self.width = grid, width
        cells = np.array([1 / grid.above, 1 / grid.below, *grid.diffusion])
        self.cells = tf.constant(cells.reshape(4, *grid.shape, 1))
        self.streams = tf.constant(np.array(grid.streams[0])[..., :: grid.states] // grid.states, tf.int32)

    @staticmethod
    def serves(grid: Grid, dynamics: Dynamics) -> bool:
        """Whether mass moves only between neighbours on one axis, and among a few discrete states."""
        leaps = dynamics.jump_rates.shape[-1] or dynamics.births.shape[-1]
        return len(grid.axes) == 1 and grid.states <= MOST_STATES and not leaps

    def _paths_last(self, array: np.ndarray) -> tf.Tensor:
        """Split the nodes of an array [path, node, ...] too. What is only broadcast over the paths stays single."""
        moved = paths_last(array, self.width) if array.strides[0] else paths_last(array[:1], 1)
        return tf.constant(moved.reshape(*self.grid.shape, *moved.shape[1:]))

    def __call__(self, dynamics: Dynamics, masses: np.ndarray, dt: float, shares: bool = False) -> np.ndarray:
        motion = [
            self._paths_last(part) for part in (dynamics.drift[..., 0], dynamics.variance[..., 0], dynamics.rates)
        ]
        after = _step(self.cells, self.streams, motion, self._paths_last(masses), tf.constant(dt, tf.float64), shares)
        return np.asarray(after).reshape(-1, self.width).T[: len(masses)]
