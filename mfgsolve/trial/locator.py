"""Says how far an aggregate state lies beyond each kink in the prices, such as a floor on the interest rate."""

from __future__ import annotations

from collections.abc import Hashable

import keras
import numpy as np
import tensorflow as tf

#: A fit weighs the states within about this share of a kink's depth, and is shrunk by this towards the linear solution.
NEAR, SHRINKAGE = 0.12, 1e-4


class Locator(keras.Model):
    """An affine correction to where the linear solution puts the kinks. Training refits it, but never steps in it.

    The networks read the distance beyond a kink, which therefore must not move with their own weights. Steps that
    ignore such a motion drift away from the solution wherever errors are magnified, as in a liquidity trap.
    """

    SHARED = True

    def __init__(self, inputs: int, kinks: int) -> None:
        super().__init__(name="locator", dtype="float64")
        self.table = self.add_weight((inputs + 1, kinks), "zeros", trainable=False, name="table")
        self.built = True

    def structure(self) -> Hashable:
        """Return all that a traced graph depends on, besides the weights."""
        return tuple(self.table.shape)

    def correction(self, inputs: tf.Tensor) -> tf.Tensor:
        """Return what is added to the linear solution's distances, for inputs [aggregate state, point, entry]."""
        table = tf.convert_to_tensor(self.table)
        return tf.einsum("bpi,ik->bpk", inputs, table[:-1]) + table[-1]

    def refit(self, inputs: np.ndarray, located: np.ndarray, actual: np.ndarray) -> None:
        """Move to where the `actual` distances [state, kink] are zero, given those `located` now at these inputs."""
        design = np.column_stack([inputs, np.ones(len(inputs))])
        table = self.table.numpy()
        for k, (ours, theirs) in enumerate(zip(located.T, actual.T)):
            known = np.isfinite(theirs) & np.isfinite(design).all(-1)
            # Beyond the kink the actual distance bends, which the last column takes up.
            columns = np.column_stack([design, (np.maximum(theirs, 0) / NEAR) ** 2])[known]
            weighted = columns.T * np.exp(-((theirs[known] / NEAR) ** 2)) / len(design)
            wanted = (theirs - ours + design @ table[:, k])[known]
            normal = weighted @ columns + SHRINKAGE * NEAR**2 * np.eye(len(weighted))
            table[:, k] = np.linalg.solve(normal, weighted @ wanted)[:-1]
        self.table.assign(table)
