"""The agent's side of the master equation on a grid, to third order in the spacing.

    H(V) = payoff + drift . V_x + variance . V_xx / 2 + switches + jumps - discount V

The control is the best one at those slopes. Differences lean the way that agents move at rest, so they are one linear
map of V, and a mode has one table of slopes for all aggregate states.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from mfgsolve.classical.baseline import Baseline
from mfgsolve.classical.compiled_economy import joined
from mfgsolve.classical.stationary.market_clearing import GridEquilibrium
from mfgsolve.classical.stationary.paired_upwind import PairedUpwind
from mfgsolve.classical.stationary.upwind import Problem
from mfgsolve.equations.records import Flow
from mfgsolve.equations.structure import VALUE
from mfgsolve.grids.generator import Dynamics, Generator
from mfgsolve.modes.axes import fitted
from mfgsolve.modes.function import LEAST_SHARE, axes_of
from mfgsolve.trial.limits import Limit
from mfgsolve.trial.unknowns import unknown_scales, unknown_signs

#: Newton's method at rest takes at most so many steps, and ends at one of this relative size.
MOST_STEPS, SETTLED = 12, 1e-8
#: The share of the weight on errors that follows the agents. The rest is even over the nodes, but those beyond the
#: declared range count for the second share.
BY_MASS, BEYOND_RANGE = 0.5, 0.05
#: An error in the slope on a limit counts so many times, where that binds at rest and where it does not.
FIRMNESS = (6.0, 0.4)
#: It fades out over one in so many of the nodes.
LAYER = 6
#: Where a limit does not bind at rest, a relative error well below this is mostly excused. Its layer would be too thin
#: for the modes, and would matter to nobody.
SLACK = 0.02
#: A residual counts as much as the error that it would make if it faded at this share of the agents' speed.
LAG = 0.3


class Edge(NamedTuple):
    """The `nodes` on a limit, and those just `inside`.

    Holding agents there would lower H by the square of the error in their slope. On cells as fine as these, that makes
    a small error look huge, and leaves a smaller one unseen. So H lets them cross, and the error itself is a residual.

    Attributes
    ----------
    sizes, leaks
        The size of each slope at rest, and the drift that the scheme's own error then gives it.
    slack
        The error that is half excused.
    sources
        The residual [node on the limit, node] that would make an error of one, which fades out inside.
    sharpness
        The largest relative change in the slope over the first cell.
    """

    axis: int
    inward: int
    nodes: np.ndarray
    inside: np.ndarray
    sizes: np.ndarray
    leaks: np.ndarray
    slack: np.ndarray
    sources: np.ndarray
    sharpness: float


class Scheme:
    """The scheme on the grid of an `upwind` solution at rest, from which it finds its own.

    Attributes
    ----------
    rest
        The stationary value, [node].
    errors
        The estimated relative error of its slope along each axis.
    lag
        The rate at which residuals are taken to fade.
    norm
        Turns a change in the value into relative changes in the unknowns, whose squares sum to their weighted mean.
    """

    def __init__(self, baseline: Baseline, upwind: GridEquilibrium, limits: tuple[Limit, ...]) -> None:
        self.baseline, self.compiled, self.limits = baseline, baseline.compiled, limits
        self.grid, self.axes, self.choice = upwind.grid, axes_of(upwind.grid, limits), PairedUpwind(baseline.compiled)
        self.signs, self.lag = unknown_signs(baseline), LAG * baseline.speed
        self.scales = unknown_scales(baseline, self.signs)
        #: The nodes [side, node, axis] that are on a limit.
        self.held = np.isinf([self.grid.below, self.grid.above]) & np.array([a.limits for a in self.axes]).T[:, None]
        drift = upwind.dynamics.drift[0]
        self.first = [self._slopes(d, drift[:, d] > 0) for d in range(len(self.axes))]
        self.second = [self._curvatures(d) for d in range(len(self.axes))]
        self.readers = [sparse.eye_array(self.grid.size) if d == VALUE else self.first[d] for d in self.names]
        low, high = self.compiled.primitives.ranges
        even = np.where(np.all((self.grid.x >= low) & (self.grid.x <= high), -1), 1.0, BEYOND_RANGE)
        self.weights = np.sqrt(BY_MASS * upwind.mass + (1 - BY_MASS) * even / even.sum())
        self.rest, self.slope = upwind.plan.value[0], upwind.plan.slope[0]
        self._settle()
        # Differences that lean the other way have the opposite error.
        others = [self._slopes(d, drift[:, d] <= 0) - self.first[d] for d in range(len(self.axes))]
        self.errors = np.array([self._size(d, each @ self.rest / 2) for d, each in enumerate(others)])

    @property
    def names(self) -> tuple[int, ...]:
        """The unknowns."""
        return self.compiled.structure.unknowns

    def _size(self, axis: int, change: np.ndarray) -> float:
        """Return the relative size of a change in the slopes along an axis."""
        slope = np.abs(self.slope[:, axis])
        unit = slope if self.compiled.structure.signs[axis] else self.weights**2 @ slope + 1e-300
        return float(np.linalg.norm(self.weights * change / unit))

    def _along(self, axis: int, matrix: sparse.csr_array) -> sparse.csr_array:
        """Return a matrix of one axis as that of the whole grid."""
        factors = [matrix if d == axis else sparse.eye_array(count) for d, count in enumerate(self.grid.shape)]
        return sparse.csr_array(functools.reduce(sparse.kron, factors))

    def _slopes(self, axis: int, rising: np.ndarray) -> sparse.csr_array:
        up, down = (self._along(axis, self.axes[axis].slopes(each)) for each in (True, False))
        return sparse.csr_array(sparse.diags_array(1.0 * rising) @ up + sparse.diags_array(1.0 * ~rising) @ down)

    def _curvatures(self, axis: int) -> sparse.csr_array:
        structure, grid = self.compiled.structure, self.grid
        if axis not in structure.diffusing:
            return sparse.csr_array((grid.size, grid.size))
        matrix = self._along(axis, self.axes[axis].curvatures())
        if structure.curvature:
            # Nothing diffuses at an end, so agents there must be kept from taking its risks for free.
            cells = np.minimum(grid.above, grid.below)[:, axis]
            steep = -2 * structure.signs[axis] * (matrix.count_nonzero(1) == 0) / cells
            matrix += sparse.diags_array(steep) @ self.first[axis]
        return matrix

    def tables(self, values: np.ndarray) -> np.ndarray:
        """Return values [table, node], then their slopes, then their curvatures, on a last axis."""
        return np.stack([values, *((each @ values.T).T for each in (*self.first, *self.second))], -1)

    def splines(self, values: np.ndarray) -> np.ndarray:
        """Return those of the unknowns, [table, coefficient, discrete state and unknown], for values [table, node]."""
        return fitted(self.axes, np.stack([(each @ values.T).T for each in self.readers], -1))

    def hamiltonian(
        self, values: np.ndarray, exogenous: np.ndarray, prices: np.ndarray, held: bool = False
    ) -> tuple[np.ndarray, Dynamics]:
        """Return H [aggregate state, node], and what agents do. They may cross a limit, unless they are `held`."""
        grid, structure, agents = self.grid, self.compiled.structure, self.compiled.agents(self.grid, exogenous, prices)
        slope, curvature = np.split(self.tables(values)[..., 1:], 2, -1)
        signs = np.array(structure.signs)
        slope = np.where(signs, signs * np.maximum(signs * slope, LEAST_SHARE * signs * self.slope), slope)
        problem = Problem(*agents, slope, slope, curvature, held & self.held[:1], held & self.held[1:], slope)
        choice = self.choice.best(problem, slope, structure.controlled * held)
        dynamics = joined(choice.control, Flow(*choice[1:4]), self.compiled.events(agents, grid.by_state(values)))
        local = dynamics.payoff - dynamics.discount * values[..., None]
        local += np.sum(dynamics.drift * slope + dynamics.variance * curvature / 2, -1, keepdims=True)
        return local[..., 0] + self._leaps(dynamics).backward(values), dynamics

    def edges(self) -> list[Edge]:
        """Return what the equations need of the economy's own limits. An open end is too far away to matter."""
        states = self.compiled.primitives.states
        kinds = [states[each.axis].lower if each.inward > 0 else states[each.axis].upper for each in self.limits]
        return [
            self._edge(each.axis, each.inward, each.edge) for each, kind in zip(self.limits, kinds) if kind == "limit"
        ]

    def _edge(self, axis: int, inward: int, place: float) -> Edge:
        grid, baseline = self.grid, self.baseline
        root = np.sqrt(np.abs(grid.axes[axis] - place))[::inward]
        lines = np.flatnonzero(grid.x[:, axis] == place)[:, None] + inward * grid.strides[axis] * np.arange(len(root))
        nodes, inside = lines[:, 0], lines[:, 1]
        # The slope of a layer is one on the limit, and falls with the fourth power of `left`.
        reach = root[len(root) // LAYER]
        left, layers = np.maximum(1 - root / reach, 0), np.zeros((len(nodes), grid.size))
        layers[np.arange(len(nodes))[:, None], lines] = -2 * inward * reach**2 * (left**5 / 5 - left**6 / 6)
        firmness = np.where(self.drift[nodes, axis] == 0, *FIRMNESS)[:, None]
        sources = firmness * (self.lag * layers - (self.derivative @ layers.T).T)

        slope, curvature = np.split(self.tables(self.rest[None])[..., 1:], 2, -1)
        sizes = (np.abs(slope) + (not self.compiled.structure.signs[axis]) * np.abs(slope).mean(1))[0, nodes, axis]
        agents = self.compiled.agents(grid, baseline.centre[None], baseline.prices[None])
        leaks = (self.compiled.respond(agents, slope, curvature)[1].drift[0] - self.drift)[nodes, axis]
        sharpness = np.max(np.abs(slope[0, inside, axis] - slope[0, nodes, axis]) / sizes)
        slack = SLACK * sizes * (self.drift[nodes, axis] != 0)
        return Edge(axis, inward, nodes, inside, sizes, leaks, slack, sources, float(sharpness))

    def _leaps(self, dynamics: Dynamics) -> Generator:
        """Return the generator of the switches and jumps alone."""
        still = np.zeros_like(dynamics.drift)
        return Generator(self.grid, dynamics._replace(drift=still, variance=still), births=False)

    def _linearise(self) -> np.ndarray:
        """Find the derivative of H at rest and the norm there, and return H."""
        baseline = self.baseline
        residual, dynamics = self.hamiltonian(self.rest[None], baseline.centre[None], baseline.prices[None], held=True)
        self.drift = dynamics.drift[0]
        #: The part of the derivative that comes from switches and jumps.
        self.leaps = self._leaps(dynamics).matrix()
        self.derivative = self.leaps - sparse.diags_array(dynamics.discount[0, :, 0])
        for d, (first, second) in enumerate(zip(self.first, self.second)):
            self.derivative += sparse.diags_array(dynamics.drift[0, :, d]) @ first
            self.derivative += sparse.diags_array(dynamics.variance[0, :, d] / 2) @ second
        units = [np.abs(self.slope[:, d]) if s else scale for d, s, scale in zip(self.names, self.signs, self.scales)]
        self.norm = sparse.vstack([sparse.diags_array(self.weights / u) @ each for u, each in zip(units, self.readers)])
        return residual[0]

    def resolvent(self, rate: float) -> SuperLU:
        """Return what turns a residual into the change in value that it makes, if it decays at a rate."""
        return splu(sparse.csc_array(rate * sparse.eye_array(self.grid.size) - self.derivative))

    def _settle(self) -> None:
        """Solve H = 0 by Newton's method. Where it cycles at a kink, the value with the shortest step stands."""
        best, least = self.rest, np.inf
        for _ in range(MOST_STEPS):
            residual = self._linearise()
            if not np.isfinite(residual).all():
                break
            step = self.resolvent(0.0).solve(residual)
            if (size := float(np.linalg.norm(self.norm @ step))) < least:
                best, least = self.rest, size
            if size < SETTLED:
                break
            self.rest = self.rest + step
        self.rest = best
        self._linearise()
