"""What the stationary equilibrium tells the global solver: grids, scales, and the distributions worth training on."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from mfgsolve.classical.domain import adapted_grid, make_grid, node_counts
from mfgsolve.classical.equilibrium import GridEquilibrium
from mfgsolve.classical.generator import Dynamics
from mfgsolve.classical.kernels import Kernels
from mfgsolve.classical.stationary import Extrapolation, StationarySolver
from mfgsolve.equations.structure import VALUE
from mfgsolve.errors import ParameterError
from mfgsolve.grid import Grid

Arrays = Mapping[str, np.ndarray]

#: Where stationary equilibria are solved along each exogenous variable, as shares of its reach.
RUNGS = np.linspace(-1, 1, 5)


class Baseline:
    """The stationary equilibrium on the simulation grid, and a ladder of others along each exogenous variable.

    Attributes
    ----------
    low, high
        The trained range of the exogenous vector.
    ladders
        Stationary masses, [exogenous variable, rung, node].
    unknowns
        The stationary values of the master equation's unknowns, [node, unknown].
    speed
        The rate at which a typical agent forgets its state: discounting, switching, jumps and motion together.
    """

    def __init__(self, kernels: Kernels, arrays: Arrays) -> None:
        self.kernels, self.arrays = kernels, arrays
        self.primitives, self.structure = kernels.primitives, kernels.structure
        self.grid = make_grid(kernels, [arrays[f"axis{d}"] for d in range(len(self.primitives.states))])
        self.low, self.high, self.ladders = arrays["low"], arrays["high"], arrays["ladders"]
        self.mass, self.control, self.value = arrays["mass"], arrays["control"], arrays["value"]
        self.prices, self.moments, self.unknowns = arrays["prices"], arrays["moments"], arrays["unknowns"]
        self.speed = self._speed()

    def dynamics(self, grid: Grid) -> Dynamics:
        """Return what agents do at rest, on any grid."""
        site = self.kernels.site(grid, self.primitives.centre[None], self.prices[None])
        values = grid.by_state(self.grid.sample(self.value, grid)[None])
        return self.kernels.dynamics(site, self.grid.sample(self.control, grid)[None], values)

    def _speed(self) -> float:
        dynamics, mass, x = self.dynamics(self.grid), self.mass, self.grid.x
        variance = mass @ (x - mass @ x) ** 2 + 1e-4 * np.ptp(x, axis=0) ** 2
        motion = mass @ np.abs(dynamics.drift[0]) / np.sqrt(variance) + 0.5 * mass @ dynamics.variance[0] / variance
        events = mass @ (dynamics.rates[0].sum(-1) + dynamics.jump_rates[0].sum(-1))
        return float(self.primitives.economy.rho + events + motion.max(initial=0))

    @cached_property
    def waves(self) -> np.ndarray:
        """Smooth functions of each agent's rank in each continuous state, [wave, node]."""
        rows = []
        for d, axis in enumerate(self.grid.axes):
            marginal = self.grid.marginal(self.ladders.mean((0, 1)), d)
            rank = np.interp(self.grid.x[:, d], axis, np.cumsum(marginal) - marginal / 2)
            rows += [np.cos(k * np.pi * rank) / k for k in (1, 2, 3)]
        return np.array(rows).reshape(-1, self.grid.size)

    def between(self, positions: np.ndarray) -> np.ndarray:
        """Return mixtures of the stationary distributions, at positions [draw, exogenous] in [-1, 1]."""
        weights = np.maximum(1 - np.abs(positions[..., None] - RUNGS) / (RUNGS[1] - RUNGS[0]), 0)
        mass = self.mass + weights.reshape(len(weights), -1) @ (self.ladders - self.mass).reshape(-1, self.grid.size)
        mass = np.maximum(mass, 1e-3 * self.mass)
        return mass / mass.sum(-1, keepdims=True)

    def draw(self, rng: np.random.Generator, count: int, tilt: float = 0.1) -> tuple[np.ndarray, np.ndarray]:
        """Return exogenous values, and tilted mixtures of stationary distributions to go with them."""
        grid, shocks = self.grid, len(self.primitives.shocks)
        # Errors gather at the ends of a range, so draws lean towards them.
        own, lagged, other = np.sin(rng.uniform(-1.1, 1.1, (3, count, len(self.low)))) / np.sin(1.1)
        lagged[:, shocks:] = other[:, shocks:] = own[:, shocks:]
        mass = self.between(lagged)
        if not grid.axes:
            mass = mass * np.exp(0.5 * tilt * rng.uniform(-1, 1, mass.shape))
        else:
            common, apart = rng.uniform(-1.7, 1.7, (2, count, grid.states, len(self.waves)))
            loadings = tilt * (common[:, :1] + 0.5 * apart)
            mass = mass * np.exp(
                np.einsum("bjk,kxj->bxj", loadings, self.waves.reshape(len(self.waves), -1, grid.states))
            ).reshape(count, -1)
            # States that agents do not control keep a distribution that some history of shocks can produce.
            chosen = tuple(1 + d for d in self.structure.controlled or range(len(grid.axes)))
            table, wanted = mass.reshape(count, *grid.shape), self.between(other).reshape(count, *grid.shape)
            mass = (table * wanted.sum(chosen, keepdims=True) / (table.sum(chosen, keepdims=True) + 1e-300)).reshape(
                count, -1
            )
        return self.low + (self.high - self.low) * (own + 1) / 2, mass / mass.sum(-1, keepdims=True)


def _ladders(solver: StationarySolver, centre: GridEquilibrium, reach: np.ndarray, rungs: Sequence[int]) -> np.ndarray:
    """Return stationary masses along each exogenous variable. Where a shock is too large for one, the last repeats."""
    primitives = solver.kernels.primitives
    masses = np.tile(centre.mass, (len(reach), len(RUNGS), 1))
    for i, unit in enumerate(np.eye(len(reach))):
        for side in (-1, 1):
            last = centre
            for rung in 2 + side * np.array(rungs):
                exogenous = primitives.centre + RUNGS[rung] * reach * unit
                found = solver.near(centre.grid, exogenous, last)
                if found is None and i >= len(primitives.shocks):
                    name = primitives.parameters[i - len(primitives.shocks)]
                    raise ParameterError(f"{name}={exogenous[i]:g} has no stationary equilibrium. Narrow its range.")
                last = found or last
                masses[i, rung] = last.mass
    return masses


def build_baseline(
    solver: StationarySolver, ranges: Sequence[Sequence[float]], points: int = 0, resolution: float = 1.0
) -> tuple[Baseline, Extrapolation]:
    """Return the baseline, with at least `points` nodes on the main axis, and the grid-converged equilibrium."""
    kernels, pilot = solver.kernels, solver.pilot
    primitives = kernels.primitives
    half = np.array([shock.half_range() for shock in primitives.shocks] + [(high - low) / 2 for low, high in ranges])
    reach = np.maximum(half, [shock.reach for shock in primitives.shocks] + [0] * len(ranges))
    grid = pilot.grid
    if grid.axes:
        one, main, other = (round(n * resolution) for n in (160, 80, 21))
        visited = _ladders(solver, pilot, reach, [2]).mean((0, 1))
        grid = adapted_grid(kernels, grid, visited, node_counts(kernels, max(one, points), max(main, points), other))
    rest = solver.converged(solver.grid(resolution) if grid.axes else grid)
    ladders = _ladders(
        solver, solver.near(grid, primitives.centre, pilot) or solver.converged(grid).levels[0], reach, [1, 2]
    )
    slopes = rest.grid.slopes(rest.value)
    unknowns = np.stack([rest.value if k == VALUE else slopes[:, k] for k in kernels.structure.unknowns], -1)
    # The upwind distributions are too wide by about the same amount, so the converged one corrects them all.
    mass = grid.gather(rest.mass, rest.grid)
    ladders = ladders * np.clip((mass + 1e-9) / (ladders[0, 2] + 1e-9), 0.5, 2)
    arrays = {
        **{f"axis{d}": axis for d, axis in enumerate(grid.axes)},
        "low": primitives.centre - half,
        "high": primitives.centre + half,
        "ladders": ladders / ladders.sum(-1, keepdims=True),
        "mass": mass,
        "control": rest.grid.sample(rest.control, grid),
        "value": rest.grid.sample(rest.value, grid),
        "unknowns": rest.grid.sample(unknowns, grid),
        "prices": rest.prices,
        "moments": rest.combine([level.moments for level in rest.levels]),
    }
    if solver.locations:
        arrays["linear"] = solver.locations.linearise(pilot)
    return Baseline(kernels, arrays), rest
