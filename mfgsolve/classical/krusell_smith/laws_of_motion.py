"""Perceived laws of motion: the drift of a moment, given z and the moments in [-1, 1]."""

from __future__ import annotations

import numpy as np
from scipy.optimize import least_squares

#: The relative size below which a regressor counts as collinear, and the pull of the units towards their start.
COLLINEAR, RIDGE = 1e-9, 3e-3


class LinearLaw:
    """A linear regression."""

    def __init__(self, inputs: int) -> None:
        self.weights = np.zeros(inputs + 1)

    def __call__(self, states: np.ndarray) -> np.ndarray:
        return states @ self.weights[:-1] + self.weights[-1]

    def fit(self, states: np.ndarray, drifts: np.ndarray) -> None:
        """Fit to simulated states [date, input] and drifts."""
        self.weights = np.linalg.lstsq(np.column_stack([states, np.ones(len(states))]), drifts, rcond=COLLINEAR)[0]


class NetworkLaw(LinearLaw):
    """The regression plus a layer of six tanh units, shrunk so that it extrapolates mildly."""

    def __init__(self, inputs: int) -> None:
        super().__init__(inputs)
        rng = np.random.default_rng(0)
        self.start = np.vstack([0.7 * rng.standard_normal((inputs + 1, 6)), np.zeros(6)]).ravel()
        self.units, self.scale = self.start, 1.0

    @staticmethod
    def _layer(units: np.ndarray, states: np.ndarray) -> np.ndarray:
        table = units.reshape(-1, 6)
        return np.tanh(states @ table[:-2] + table[-2]) @ table[-1]

    def __call__(self, states: np.ndarray) -> np.ndarray:
        return super().__call__(states) + self.scale * self._layer(self.units, states)

    def fit(self, states: np.ndarray, drifts: np.ndarray) -> None:
        design = np.column_stack([states, np.ones(len(states))])
        self.scale = float(drifts.std())
        inverse = np.linalg.pinv(design, rcond=COLLINEAR)

        def errors(units: np.ndarray) -> np.ndarray:
            left = drifts / self.scale - self._layer(units, states)
            return np.append((left - design @ (inverse @ left)) / len(states) ** 0.5, RIDGE * (units - self.start))

        self.units = least_squares(errors, self.units, max_nfev=30).x
        self.weights = inverse @ (drifts - self.scale * self._layer(self.units, states))


LAWS = {"linear": LinearLaw, "network": NetworkLaw}
