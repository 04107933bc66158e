"""Differences and splines along one continuous state.

Beside a limit the value is a power series in the square root of the distance, without the first power. So it is
differenced and interpolated in that root, where polynomials of low degree are accurate up to the limit itself.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import tensorflow as tf
from scipy import sparse
from scipy.interpolate import BSpline, make_interp_spline

#: A distance from a limit counts as at least this, where its root has a finite derivative.
LEAST_DISTANCE = 1e-24


class Axis:
    """The nodes of one state. `limits` and `reflecting` say what its lower and its upper end are."""

    TRACED = ("ends", "limits", "knots", "polynomials", "size")

    def __init__(self, nodes: np.ndarray, limits: Sequence[bool], reflecting: Sequence[bool]) -> None:
        self.nodes, self.size, self.ends = nodes, len(nodes), nodes[[0, -1]]
        self.limits, self.reflecting = tuple(map(bool, limits)), tuple(reflecting)
        self.places = self.coordinate(tf.constant(nodes)).numpy()
        spline = make_interp_spline(self.places, np.eye(self.size))
        #: Turns values at the nodes into the coefficients of a cubic B-spline.
        self.fit = spline.c
        #: Where each piece of a spline begins, and the four basis functions on it, [piece, power, function].
        self.knots = spline.t[3:-4]
        basis, pieces = BSpline(spline.t, np.eye(self.size), 3), np.arange(len(self.knots))[:, None]
        derivatives = [basis(self.knots, order)[pieces, pieces + np.arange(4)] for order in range(4)]
        self.polynomials = np.stack(derivatives, 1) / np.array([1, 1, 2, 6])[:, None]

    def coordinate(self, x: tf.Tensor) -> tf.Tensor:
        """Return the coordinate in which values are smooth."""
        roots = [
            inward * tf.sqrt(tf.maximum(inward * (x - self.ends[side]), LEAST_DISTANCE))
            for side, inward in enumerate((1, -1))
            if self.limits[side]
        ]
        return tf.add_n(roots) if roots else x

    def weights(self, x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the first of the four coefficients that give a spline at levels [...], and their weights [..., 4]."""
        place = self.coordinate(tf.clip_by_value(x, self.ends[0], self.ends[1]))
        piece = tf.reshape(tf.searchsorted(self.knots[1:], tf.reshape(place, [-1]), "right"), tf.shape(place))
        piece.set_shape(place.shape)
        along = (place - tf.gather(self.knots, piece))[..., None]
        constant, linear, square, cube = tf.unstack(tf.gather(self.polynomials, piece), 4, -2)
        return piece, constant + along * (linear + along * (square + along * cube))

    def _in_coordinate(self, behind: int, ahead: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the first and second derivatives [node, node] of the polynomial through so many neighbours."""
        width, nodes = behind + ahead + 1, np.arange(self.size)
        stencils = np.clip(nodes - behind, 0, self.size - width)[:, None] + np.arange(width)
        origins, powers = self.places.copy(), np.tile(np.arange(width), (self.size, 1))
        for side in np.flatnonzero(np.logical_or(self.limits, self.reflecting)).tolist():
            flat = stencils[:, -side] == nodes[-side]
            origins[flat], powers[flat, 1:] = self.places[-side], np.arange(2, width + 1)
        unit = np.ptp(self.places[stencils], axis=1)[:, None]
        here = (self.places - origins)[:, None] / unit
        basis = ((self.places[stencils] - origins[:, None]) / unit)[:, None] ** powers[..., None]
        first = powers * here ** np.maximum(powers - 1, 0) / unit
        second = powers * (powers - 1) * here ** np.maximum(powers - 2, 0) / unit**2
        matrices = np.zeros((2, self.size, self.size))
        matrices[:, nodes[:, None], stencils] = np.linalg.solve(basis, np.array([first, second])[..., None])[..., 0]
        return matrices[0], matrices[1]

    def _stretch(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the first and second derivatives [node, 1] of the coordinate, except on a limit."""
        first, second = np.zeros((2, self.size, 1))
        for side in np.flatnonzero(self.limits).tolist():
            distance = np.abs(self.nodes - self.ends[side])[:, None]
            distance[-side] = np.inf
            first += distance**-0.5 / 2
            second += (2 * side - 1) * distance**-1.5 / 4
        return first + (not any(self.limits)), second

    def slopes(self, rising: bool) -> sparse.csr_array:
        """Return first differences of third order, which lean to where a rising state, or a falling one, is going."""
        first, second = self._in_coordinate(*((1, 2) if rising else (2, 1)))
        matrix = self._stretch()[0] * first
        for side in np.flatnonzero(self.limits).tolist():
            matrix[-side] = (0.5 - side) * second[-side]
        return sparse.csr_array(matrix)

    def curvatures(self) -> sparse.csr_array:
        """Return central second differences of fourth order. Diffusion stops at an end that does not reflect."""
        (first, second), (stretch, bend) = self._in_coordinate(2, 2), self._stretch()
        matrix = stretch**2 * second + bend * first
        matrix[[0, -1]] *= np.array(self.reflecting)[:, None]
        return sparse.csr_array(matrix)


def corners(axes: Sequence[Axis], x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the places and weights [aggregate state, point, corner] of the coefficients of a spline at points."""
    places, weights = None, None
    for d, axis in enumerate(axes):
        piece, own = axis.weights(x[..., d])
        if places is None:
            places, weights = piece[..., None] + np.arange(4, dtype=np.int32), own
        else:
            places = tf.repeat(places * axis.size + piece[..., None], 4, -1) + np.arange(16, dtype=np.int32) % 4
            weights = tf.repeat(weights, 4, -1) * tf.tile(own, [1, 1, 4])
    return places, weights


def combined(coefficients: tf.Tensor, places: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
    """Return splines [aggregate state, coefficient, entry] at some `corners`. Either may have one aggregate state."""
    size, width = coefficients.shape[1:]
    if coefficients.shape[0] != 1:
        first = size * tf.range(tf.shape(coefficients)[0])[:, None, None]
        places += tf.ensure_shape(first, [coefficients.shape[0], 1, 1])
    return tf.reduce_sum(weights[..., None] * tf.gather(tf.reshape(coefficients, [-1, width]), places), 2)


def interpolated(axes: Sequence[Axis], coefficients: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    """Return the same at points [aggregate state, point, axis]."""
    return combined(coefficients, *corners(axes, x))


def fitted(axes: Sequence[Axis], tables: np.ndarray) -> np.ndarray:
    """Return the coefficients [table, coefficient, entry] of the splines through tables [table, node and entry]."""
    coefficients = tables.reshape(len(tables), *(axis.size for axis in axes), -1)
    for d, axis in enumerate(axes, 1):
        coefficients = np.moveaxis(np.tensordot(axis.fit, coefficients, (1, d)), 0, d)
    return coefficients.reshape(len(tables), -1, coefficients.shape[-1])
