"""An economy's primitives, compiled once for grids and batches of any size, with NumPy in and out."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from mfgsolve.classical.generator import Dynamics
from mfgsolve.economies.base import Economy
from mfgsolve.equations.control import optimal_control, resting_level, to_marginal
from mfgsolve.equations.primitives import Primitives, Site
from mfgsolve.equations.structure import Structure, find_structure
from mfgsolve.grid import Grid


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Trace a function of rank-3 arrays at its first call, for any lengths of their first two axes."""
    traced: list[Any] = []

    def run(*arrays: Any) -> Any:
        if not traced:
            specs = [tf.TensorSpec([None, None, array.shape[-1]], tf.float64) for array in arrays]
            traced.append(tf.function(function, autograph=False).get_concrete_function(*specs))
        results = traced[0](*(tf.convert_to_tensor(array, tf.float64) for array in arrays))
        return tf.nest.map_structure(lambda tensor: tensor.numpy(), results)

    return run


class Kernels:
    """The pointwise work of the finite-difference solvers. Vectors such as prices are [aggregate state, entry]."""

    def __init__(self, economy: Economy, parameters: Sequence[str] = (), structure: Structure | None = None) -> None:
        self.primitives = Primitives(economy, parameters)
        self.structure = structure or find_structure(self.primitives)
        self._prices, self._moments = compiled(self._prices_graph), compiled(self._moments_graph)
        self._resting, self._improve = compiled(self._resting_graph), compiled(self._improve_graph)
        self._dynamics, self._results = compiled(self._dynamics_graph), compiled(self._results_graph)
        self._control = compiled(self._control_graph)

    @staticmethod
    def site(grid: Grid, exogenous: np.ndarray, prices: np.ndarray) -> Site:
        """Return the nodes of a grid as a site."""
        return Site(grid.x[None], grid.indicator[None], exogenous[:, None], prices[:, None])

    def prices(self, exogenous: np.ndarray, moments: np.ndarray) -> np.ndarray:
        """Return the prices at assumed moments."""
        return self._prices(exogenous[:, None], moments[:, None])[:, 0]

    def moments(self, grid: Grid, exogenous: Any, assumed: Any, mass: Any, control: Any) -> np.ndarray:
        """Return the moments that a population really has, when prices use the assumed ones."""
        arrays = (grid.x[None], grid.indicator[None], mass[..., None], exogenous[:, None], assumed[:, None], control)
        return self._moments(*arrays)[:, 0]

    def resting(self, site: Site, start: Any, curvature: Any, drift: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return what gives the controlled states a chosen drift: `resting_level`, marginal values, the control."""
        return self._resting(*site, start, curvature, drift)

    def improve(self, site: Site, differences: Sequence[Any], resting: Any, values: Any, control: Any) -> Dynamics:
        """Return the best of the upwind controls and the given one, from forward, backward and second differences."""
        return self._improve(*site, *differences, resting, values, control)

    def dynamics(self, site: Site, control: Any, values: Any) -> Dynamics:
        """Return what a given control does."""
        return self._dynamics(*site, control, values)

    def centred(self, grid: Grid, site: Site, value: np.ndarray, upwind: np.ndarray) -> np.ndarray:
        """Return the control from central differences of a value, and the upwind one at the edges.

        Where a state stands still, the upwind control sticks for a cell or two, an error that no extrapolation cancels.
        """
        control = self._control(*site, grid.slopes(value), grid.differences(value)[2])
        inner = np.isfinite(grid.above + grid.below)[:, list(self.structure.controlled)].all(-1, keepdims=True)
        return np.where(inner & np.isfinite(control), control, upwind)

    def _control_graph(self, *arrays: Any) -> tf.Tensor:
        return optimal_control(self.primitives, arrays[4], arrays[5], Site(*arrays[:4]))

    def results(self, site: Site, mass: np.ndarray, control: np.ndarray) -> dict[str, np.ndarray]:
        """Return aggregates and prices by name."""
        return self._results(*site, mass[..., None], control)

    def _prices_graph(self, exogenous: Any, moments: Any) -> tf.Tensor:
        return self.primitives.prices(exogenous, None, given=self.primitives.split_moments(moments))[0]

    def _moments_graph(self, x: Any, indicator: Any, mass: Any, exogenous: Any, assumed: Any, control: Any) -> Any:
        given = self.primitives.split_moments(assumed)
        moments = self.primitives.prices(exogenous, (x, indicator, mass), control, given)[1]
        return tf.concat([assumed[..., :0], *(moment.value for moment in moments)], -1)

    def _results_graph(self, x: Any, indicator: Any, exogenous: Any, prices: Any, mass: Any, control: Any) -> Any:
        return self.primitives.results(exogenous, prices, (x, indicator, mass), control)

    def _resting_graph(self, *arrays: Any) -> tuple[Any, Any, Any]:
        site, (start, curvature, drift), signs = Site(*arrays[:4]), arrays[4:], self.structure.signs
        zero = self.primitives.arguments(site)[2]
        levels = [start[..., d : d + 1] + zero for d in range(len(signs))]

        def marginals() -> tf.Tensor:
            return tf.concat([zero[..., :0], *map(to_marginal, levels, signs)], -1)

        for d in self.structure.controlled * len(self.structure.controlled):
            wanted = drift[..., d : d + 1]
            levels[d] = resting_level(self.primitives, d, signs[d], levels[d], marginals(), curvature, site, wanted)
        control = optimal_control(self.primitives, marginals(), curvature, site)
        return tf.concat([zero[..., :0], *levels], -1), marginals(), control

    def _improve_graph(self, *arrays: Any) -> Dynamics:
        site, (forward, backward, second, resting, values, best) = Site(*arrays[:4]), arrays[4:]

        def score(control: tf.Tensor) -> tf.Tensor:
            flow = self.primitives.flow(control, site)
            terms = tf.where(flow.drift > 0, forward, backward) * flow.drift + 0.5 * flow.variance * second
            total = flow.payoff + tf.reduce_sum(terms, -1, keepdims=True)
            return tf.where(tf.math.is_finite(total), total, tf.constant(-np.inf, tf.float64))

        # Godunov's rule: a forward difference counts only as far as it makes the state rise, and the reverse.
        sides = (tf.maximum(forward, resting), tf.minimum(backward, resting))
        options = [
            sides if d in self.structure.controlled else (0.5 * (forward + backward),) for d in range(site.x.shape[-1])
        ]
        highest = score(best)
        for choice in itertools.product(*options):
            slope = tf.concat([forward[..., :0], *(side[..., d : d + 1] for d, side in enumerate(choice))], -1)
            control = optimal_control(self.primitives, slope, second, site)
            value = score(control)
            best, highest = tf.where(value >= highest, control, best), tf.maximum(value, highest)
        return self._dynamics_graph(*site, best, values)

    def _dynamics_graph(self, *arrays: Any) -> Dynamics:
        return dynamics_of(self.primitives, Site(*arrays[:4]), *arrays[4:])


def dynamics_of(primitives: Primitives, site: Site, control: tf.Tensor, values: tf.Tensor) -> Dynamics:
    """Return what a control does. The payoff includes the surplus from choosing where to switch."""
    flow, events = primitives.flow(control, site), primitives.events(site, values)
    zero = tf.zeros_like(flow.payoff + events.surplus)
    return Dynamics(
        control + zero,
        flow.payoff + events.surplus,
        flow.drift + zero,
        flow.variance + zero,
        events.rates + zero,
        events.jump_rates + zero,
        events.jump_targets + zero[..., None],
    )
