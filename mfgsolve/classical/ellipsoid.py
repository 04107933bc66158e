"""The part of some parameters' ranges in which a posterior lies.

The corners of a box around a posterior are many deviations from it, and may have no equilibrium at all. So a network
that serves one is trained, checked and read only inside an ellipsoid.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


def _straight(values: np.ndarray, floors: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(floors), np.log(np.maximum(values - floors, 1e-300)), values)


class Ellipsoid(NamedTuple):
    """The points `centre` + `root` v, for v in the unit ball. An entry is the log of a value less any finite floor."""

    floors: np.ndarray
    centre: np.ndarray
    root: np.ndarray

    @classmethod
    def around(cls, values: np.ndarray, floors: np.ndarray, deviations: float) -> Ellipsoid:
        """Return that which reaches so many standard deviations of some values [draw, parameter]."""
        points = _straight(values, floors)
        moves = points - points.mean(0)
        return cls(floors, points.mean(0), deviations * np.linalg.cholesky(moves.T @ moves / len(moves)))

    @classmethod
    def from_table(cls, table: np.ndarray) -> Ellipsoid:
        """Return that which was saved as a `table`."""
        return cls(table[0], table[1], table[2:])

    def table(self) -> np.ndarray:
        """Return it as one array."""
        return np.vstack(self)

    def at(self, moves: np.ndarray) -> np.ndarray:
        """Return the values at points of the unit ball."""
        points = self.centre + moves @ self.root.T
        logged = np.isfinite(self.floors)
        points[..., logged] = self.floors[logged] + np.exp(points[..., logged])
        return points

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return values [draw, parameter]. Uniform ones would nearly all be at the rim, so these lean inwards."""
        directions = rng.standard_normal((count, len(self.centre)))
        radii = np.sqrt(rng.random((count, 1)))
        return self.at(radii * directions / np.linalg.norm(directions, axis=1, keepdims=True))

    def ends(self) -> np.ndarray:
        """Return the points at which each parameter is lowest and highest, as [side, parameter, value]."""
        directions = self.root / np.linalg.norm(self.root, axis=1, keepdims=True)
        return self.at(np.array([-directions, directions]))

    def _moves(self, values: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.root, (_straight(values, self.floors) - self.centre).T).T

    def distances(self, values: np.ndarray) -> np.ndarray:
        """Return how far values [draw, parameter] are from the centre. The rim is at one."""
        return np.linalg.norm(self._moves(values), axis=1)

    def at_radius(self, values: np.ndarray, radius: float) -> np.ndarray:
        """Return the values that lie in the same directions from the centre, at some distance."""
        return self.at(self._moves(values) * radius / self.distances(values)[:, None])


class Narrowed(dict[str, tuple[float, float]]):
    """Ranges by name, of which only the part inside an `ellipsoid` is wanted."""

    def __init__(self, ranges: dict[str, tuple[float, float]], ellipsoid: Ellipsoid) -> None:
        super().__init__(ranges)
        self.ellipsoid = ellipsoid

    def centre(self) -> dict[str, float]:
        """Return the values at the ellipsoid's centre."""
        return dict(zip(self, self.ellipsoid.at(0 * self.ellipsoid.centre).tolist()))
