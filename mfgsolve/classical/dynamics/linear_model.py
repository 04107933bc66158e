"""The linear equilibrium in two blocks, so that a parameter which leaves the agents alone costs little.

The *agents' block* takes the paths of all that agents read to a few means over agents. The *aggregate block* is the
economy's own formulas, which take those means and the inputs to the gaps, the prices and the results.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import tensorflow as tf
from scipy import linalg

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.classical.dynamics.basis import CYCLES, Basis
from mfgsolve.classical.dynamics.determinacy import STEP, angles, growth_rates, winding_number
from mfgsolve.classical.dynamics.jacobians import NUDGE, SmoothLinearisation
from mfgsolve.classical.dynamics.linear_agents import LinearAgents
from mfgsolve.classical.dynamics.linear_response import fastest_rate, response_rates
from mfgsolve.classical.stationary.extrapolation import Extrapolation
from mfgsolve.classical.stationary.market_clearing import Snapshot
from mfgsolve.economies.spaces import Regime, Shock
from mfgsolve.equations.compilation import on_arrays
from mfgsolve.equations.linear_shocks import LinearShocks, linear_shocks
from mfgsolve.equations.shocks import ShockProcess
from mfgsolve.grids.grid import richardson
from mfgsolve.support.errors import ConvergenceError, EconomyError
from mfgsolve.support.memory import require_memory

#: A mean is a combination of others if less than this share of it is left beside them.
DEPENDENT = 1e-7
#: The frequencies at which uniqueness is judged.
FREQUENCIES = 72
#: The basis grows while its last cycles hold more than this share of a response.
TAIL = 2e-3
#: Parameters leave the stationary equilibrium alone if its gaps and prices move by less than this share.
UNMOVED = 1e-9
#: A response is rounding error below this share of its level, for a shock across its whole range.
ROUNDING = 1e-9


def spanning(rows: np.ndarray, tolerance: float) -> np.ndarray:
    """Return the places of a few rows of which all are combinations, to within a tolerance. The best come first."""
    triangle, order = linalg.qr(rows.T, mode="r", pivoting=True)
    return order[: np.sum(np.abs(triangle.diagonal()) > tolerance)]


class NoEquilibriumError(EconomyError):
    """The linear equilibrium is not unique, or does not exist."""


class Formulas:
    """All of the economy that is not the agent's problem, as one graph."""

    TRACED = ("compiled",)

    def __init__(self, compiled: CompiledEconomy) -> None:
        self.compiled = compiled
        self.evaluate = on_arrays(self.graph)

    def graph(self, *arrays: tf.Tensor) -> tuple[tf.Tensor, ...]:
        """Return the gaps, the results, the prices, the shocks' drifts, and the volatilities of shocks and stocks."""
        primitives, (x, indicator, mass, exogenous, assumed, control) = self.compiled.primitives, arrays
        given, members = primitives.split_moments(assumed), (x, indicator, mass)
        prices = primitives.prices(exogenous, None, None, given, primitives.solved_in(assumed))[0]
        results = primitives.results(exogenous, prices, members, control)
        drift, volatility = primitives.shock_motion(exogenous)
        volatility = tf.concat([volatility, primitives.conditions(exogenous, prices, members, control).volatility], -1)
        joined = tf.concat([results[name] for name in sorted(results)], -1)[:, None] if results else prices[..., :0]
        return self.compiled.gaps_graph(*arrays), joined, prices, drift, volatility

    def by_population(self, at: Snapshot, exogenous: np.ndarray) -> np.ndarray:
        """Return the derivatives of the gaps and results [vector x output, mass and then control], at some vectors."""
        mass, control = (tf.constant(np.tile(part, (len(exogenous), 1, 1))) for part in (at.mass[:, None], at.control))
        x, indicator, assumed = (tf.constant(part[None]) for part in (at.grid.x, at.grid.indicator, at.assumed[None]))
        with tf.GradientTape(persistent=True) as tape:
            tape.watch([mass, control])
            outputs = tf.unstack(
                tf.concat(self.graph(x, indicator, mass, tf.constant(exogenous[:, None]), assumed, control)[:2], -1),
                axis=-1,
            )
        rows = [tape.gradient(each, [mass, control], unconnected_gradients="zero") for each in outputs]
        return np.vstack([np.hstack([np.reshape(part, (len(exogenous), -1)) for part in row]) for row in rows])


class Kernels(NamedTuple):
    """Responses as coefficients [impulse, function, entry]: of the `outputs`, and of all that agents `read`.

    The outputs are the results and then the shocks and stocks. They rest at `levels`. The `inputs` are those of the
    aggregate block.
    """

    basis: Basis
    impulses: list[str]
    levels: np.ndarray
    outputs: np.ndarray
    read: np.ndarray
    inputs: np.ndarray


class Aggregates(NamedTuple):
    """The aggregate block at some parameters. Each derivative is [output, assumed, then shock and stock, then mean]."""

    levels: np.ndarray
    gaps: np.ndarray
    outputs: np.ndarray
    read: np.ndarray
    shocks: LinearShocks
    noises: np.ndarray


class AgentsBlock(Protocol):
    """How the means answer what agents read."""

    def jacobian(self, cycles: int) -> tuple[Basis, np.ndarray]:
        """Return a basis, and the derivative [mean, what agents read, function, function]."""

    @property
    def symbols(self) -> tuple[np.ndarray, np.ndarray]:
        """The derivative [frequency, mean, read] along waves, and the unknowns' drifts [frequency, unknown]."""


class Coordinates(NamedTuple):
    """What two agents' blocks must share to be compared.

    Those are the rates of the basis, the speed of the waves, and the places of the means and of what agents feel.
    """

    rates: np.ndarray
    speed: float | None = None
    means: np.ndarray | None = None
    felt: np.ndarray | None = None


class LinearModel:
    """The agents' block around a stationary equilibrium, extrapolated in the states.

    `probes` are exogenous vectors with other values of those parameters that may vary without a new block. `like` has
    any coordinates that must be another model's.
    """

    def __init__(
        self,
        formulas: Formulas,
        rest: Extrapolation,
        probes: Sequence[np.ndarray] = (),
        like: Coordinates | None = None,
    ) -> None:
        self.formulas, self.compiled, self.rest = formulas, rest.compiled, rest
        primitives, process = self.compiled.primitives, ShockProcess(self.compiled.primitives)
        self.at = at = Snapshot(rest.grid, rest.exogenous, rest.assumed, rest.mass, rest.control)
        self.agents = [LinearAgents(SmoothLinearisation(self.compiled, each)) for each in rest.nested]
        self.unknowns = self.agents[0].linear.unknowns
        like = like or Coordinates(response_rates(rest.nested[0], process, process.lingering))
        self.rates, self.speed = like.rates, like.speed or fastest_rate(rest.nested[0], process)
        self._jacobians: dict[int, tuple[Basis, np.ndarray]] = {}
        loadings = [each.linear.by_price() for each in self.agents]
        felt = np.any([np.any(part != 0, 0) for each in loadings for part in each], 0)
        self._felt = np.flatnonzero(felt) if like.felt is None else like.felt
        self.loadings = [each.of(self._felt) for each in loadings]

        def vectors(exogenous: np.ndarray) -> np.ndarray:
            moving = len(primitives.moving)
            return np.array([exogenous, *(np.append(exogenous[:moving], each[moving:]) for each in probes)])

        chosen, directions = self._means(formulas.by_population(at, vectors(at.exogenous)), like.means)
        self.coordinates = Coordinates(self.rates, self.speed, chosen, self._felt)
        rows = [formulas.by_population(each.snapshot, vectors(each.exogenous))[chosen] for each in rest.nested]
        self.means = [np.split(each, [level.grid.size], 1) for each, level in zip(rows, rest.nested)]
        self._prepare(directions)
        results = rest.results()
        self.names = [
            f"{name}[{label}]" if results[name].size > 1 else name
            for name in sorted(results)
            for label in primitives.labels[: results[name].size]
        ] + primitives.moving
        #: The places of the outputs by name, in the order in which the economy gives them.
        order = {name: i for i, name in enumerate([*results, *primitives.moving][::-1])}
        self.places = {
            name: self.names.index(name)
            for name in sorted(self.names, key=lambda each: -order.get(each, order.get(each.partition("[")[0], 0)))
        }
        self._base = [part[-1, 0] for part in formulas.evaluate(*self._batch(at.exogenous))]
        self._correction = np.concatenate([np.zeros(0), *(results[name] for name in sorted(results))]) - self._base[1]

    def _means(self, rows: np.ndarray, chosen: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Return some rows that span all, and for each a change in masses and control that moves it alone, by one."""
        at = self.at
        root = np.sqrt(at.mass + 1e-30)
        weights = np.append(root, (np.abs(at.control) + np.abs(at.control).mean(0)) / root[:, None])
        sizes = np.linalg.norm(rows * weights, axis=1)
        unit = rows * weights / (sizes[:, None] + 1e-300)
        if chosen is None:
            chosen = spanning(unit, DEPENDENT)
        return chosen, np.linalg.pinv(unit[chosen]).T * weights / sizes[chosen, None]

    def _prepare(self, directions: np.ndarray) -> None:
        """Lay out the states at which the formulas are differentiated: each input up, then down, and then rest."""
        at, primitives = self.at, self.compiled.primitives
        relative = np.abs(directions) / np.append(
            at.mass + 1e-30, np.abs(at.control) + np.abs(at.control).mean(0) + 1e-300
        )
        scales = [self.rest.nested[0].scale[: len(at.assumed)], np.ptp(primitives.bounds(), axis=0)]
        self._steps = NUDGE * np.concatenate(
            [*scales, 1 / np.sqrt(relative**2 @ np.append(at.mass, np.repeat(at.mass, at.control.shape[1])))]
        )
        moves = np.vstack([np.diag(self._steps), -np.diag(self._steps), 0 * self._steps])
        assumed, self._moves, means = np.split(moves, np.cumsum([len(at.assumed), len(primitives.moving)]), 1)
        mass, control = np.split(means @ directions, [at.grid.size], 1)
        self._arrays = (
            (at.mass + mass)[..., None],
            (at.assumed + assumed)[:, None],
            at.control + control.reshape(len(moves), at.grid.size, -1),
        )

    def _batch(self, exogenous: np.ndarray) -> tuple[np.ndarray, ...]:
        moving, (mass, assumed, control) = self._moves.shape[1], self._arrays
        vectors = np.tile(np.append(self.at.exogenous[:moving], exogenous[moving:]), (len(mass), 1))
        vectors[:, :moving] += self._moves
        return self.at.grid.x[None], self.at.grid.indicator[None], mass, vectors[:, None], assumed, control

    def linearised(self, formula: Callable[..., np.ndarray], exogenous: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a further formula at rest, and its derivative [output, input]. It takes what `Formulas.graph` does."""
        values, count = np.asarray(formula(*self._batch(exogenous)))[:, 0], len(self._steps)
        return values[-1], (values[:count] - values[count:-1]).T / (2 * self._steps)

    def aggregates(self, exogenous: np.ndarray, shocks: Sequence[Shock | Regime]) -> Aggregates | None:
        """Return the block at the parameters in an exogenous vector, or None if they move the state of rest."""
        parts, count = [part[:, 0] for part in self.formulas.evaluate(*self._batch(exogenous))], len(self._steps)
        rho, scale = self.compiled.primitives.rho, self.rest.nested[0].gap_scale
        # The gaps of the extrapolated equilibrium are not quite zero, and a parameter may multiply what is left.
        rooms = UNMOVED * scale + 1e3 * np.abs(self._base[0]), UNMOVED * (np.abs(self._base[2]) + rho) + self._slack
        if not all((np.abs(parts[i][-1] - self._base[i]) <= room).all() for i, room in zip((0, 2), rooms)):
            return None
        gaps, results, prices, drifts = ((part[:count] - part[count:-1]).T / (2 * self._steps) for part in parts[:4])
        own = np.eye(self._moves.shape[1], count, len(self.at.assumed))
        diffusions = linear_shocks(shocks, drifts @ own[: len(shocks)].T, parts[4][-1])
        levels = np.append(parts[1][-1] + self._correction, self.at.exogenous[: len(own)])
        outputs, read = np.vstack([results, own]), np.vstack([own, prices])[self._felt]
        return Aggregates(levels, gaps[self.unknowns.rows], outputs, read, diffusions, parts[4][-1, len(shocks) :])

    @cached_property
    def _slack(self) -> np.ndarray:
        """How far a parameter may move the prices by multiplying the error of a variable that rests at zero."""
        scale = self.rest.nested[0].scale[: len(self.at.assumed)]
        return 1e2 * np.max(np.abs(self.at.assumed) * (np.abs(self.at.assumed) < 1e-5 * scale), initial=0)

    def jacobian(self, cycles: int) -> tuple[Basis, np.ndarray]:
        """Return a basis, and the derivative [mean, what agents read, function, function]."""
        if cycles not in self._jacobians:
            basis = Basis(self.rates, cycles)
            count = len(self.means[0][0]) * len(self._felt)
            require_memory(
                {f"A linear model with {count:,} Jacobians": 8.0 * count * basis.size**2},
                "Let prices read fewer moments.",
            )
            parts = [
                each.jacobian(basis, loadings, *means)
                for each, loadings, means in zip(self.agents, self.loadings, self.means)
            ]
            self._jacobians[cycles] = basis, np.ascontiguousarray(richardson(parts).transpose(1, 3, 0, 2))
            for each in self.agents:
                each.release()
        return self._jacobians[cycles]

    @cached_property
    def symbols(self) -> tuple[np.ndarray, np.ndarray]:
        """The derivative [frequency, mean, read] along waves, and the unknowns' drifts [frequency, unknown]."""
        step = STEP / self.speed
        ahead, behind = growth_rates(step, angles(self.compiled.primitives.rho, step, FREQUENCIES))
        symbols = [self.agents[0].symbol(*rates, self.loadings[0], *self.means[0]) for rates in zip(ahead, behind)]
        return np.array(symbols), np.outer(ahead, self.unknowns.forward) + np.outer(behind, self.unknowns.stock)

    def require_unique(self, block: Aggregates, agents: AgentsBlock | None = None) -> None:
        """Raise unless there is exactly one bounded path, by the winding number, and every shock dies out."""
        name, columns = type(self.compiled.primitives.economy).__name__, self.unknowns.columns
        if not block.shocks.slowest > 0:
            raise NoEquilibriumError(f"{name}.shocks: one never dies out, so no series has a variance. Let it revert.")
        if len(columns):
            symbols, drifts = (agents or self).symbols
            by_mean = block.gaps[:, block.gaps.shape[1] - symbols.shape[1] :]
            matrices = by_mean @ symbols @ block.read[:, columns] + block.gaps[:, columns]
            turns = winding_number(np.linalg.slogdet(matrices - drifts[:, None] * np.eye(len(columns)))[0])
            if turns != 0:
                problem = "no bounded path" if turns < 0 else "more than one bounded path (indeterminacy)"
                raise NoEquilibriumError(f"{name} has {problem} at these parameters, and so no likelihood.")

    def kernels(self, block: Aggregates, jumps: bool = False, agents: AgentsBlock | None = None) -> Kernels:
        """Return the responses to each source of noise, or to `jumps` of one in each shock and stock.

        Other `agents`, in the same coordinates, may take the place of its own.
        """
        shocks, unknowns, moving = block.shocks, self.unknowns, self.compiled.primitives.moving
        count, size, columns = len(shocks.reads), len(self.at.assumed), unknowns.columns
        starts = linalg.block_diag(
            shocks.starts if jumps else shocks.noise, np.diag(1 + 0 * block.noises if jumps else block.noises)
        )
        owners = [*(range(count) if jumps else shocks.owners), *range(count, len(moving))]
        kept = np.flatnonzero(starts.any(0))
        states, stocks = np.split(starts[:, kept].T, [len(shocks.motion)], 1)
        first, inputs = np.zeros((len(kept), len(columns))), size + len(moving)
        first[:, unknowns.stock] = stocks
        direct, by_mean = np.split(block.gaps / unknowns.gap_scale[:, None], [inputs], 1)
        for cycles in CYCLES:
            basis, jacobian = (agents or self).jacobian(cycles)
            paths = np.zeros((len(kept), basis.size, inputs))
            for path, state in zip(paths, states):
                path[:, size : size + count] = basis.decaying(shocks.motion, state) @ shocks.reads.T

            def with_means(paths: np.ndarray, jacobian: np.ndarray = jacobian) -> np.ndarray:
                means = np.tensordot(paths @ block.read[:, :inputs].T, jacobian, ([2, 1], [1, 3]))
                return np.concatenate([paths, means.swapaxes(1, 2)], -1)

            if len(columns):
                matrix = np.tensordot(np.tensordot(by_mean, jacobian, 1), block.read[:, columns], (1, 0)).transpose(
                    1, 0, 2, 3
                )
                matrix = matrix - basis.drifts(unknowns.forward, unknowns.stock) / unknowns.gap_scale[:, None, None]
                matrix[np.arange(basis.size), :, np.arange(basis.size)] += direct[:, columns]
                gaps = with_means(paths) @ block.gaps.T + basis.first[:, None] * first[:, None]
                right = (gaps / unknowns.gap_scale).reshape(len(kept), basis.size * len(columns)).T
                solved = np.linalg.solve((matrix * unknowns.scale).reshape(len(right), -1), -right)
                paths[..., columns] = solved.T.reshape(gaps.shape) * unknowns.scale
            whole = with_means(paths)
            outputs, terms = whole @ block.outputs.T, np.abs(whole).max(1, initial=0) @ np.abs(block.outputs).T
            # What is left of terms that cancel, as of bonds in fixed supply, is no response.
            usual = np.abs(whole[..., :inputs] * NUDGE / self._steps[:inputs]).max((1, 2), initial=0)
            outputs *= (
                np.abs(outputs).max(1)
                > ROUNDING * (terms + np.outer(usual, np.abs(block.outputs) @ self._steps / NUDGE))
            )[:, None]
            if (np.linalg.norm(outputs[:, basis.tail], axis=1) <= TAIL * np.linalg.norm(outputs, axis=(0, 1))).all():
                impulses = [moving[owners[i]] for i in kept]
                return Kernels(basis, impulses, block.levels, outputs, whole @ block.read.T, whole)
        raise ConvergenceError("The linear response did not converge: it is too slow, or too near to not being unique.")

    def masses(self, kernels: Kernels) -> np.ndarray:
        """Return the coefficients [impulse, function, node] of the masses."""
        grid, parts = self.at.grid, []
        for agents, loadings in zip(self.agents, self.loadings):
            reactions = [agents.react(kernels.basis, loadings, path).masses for path in kernels.read]
            parts.append(np.array([grid.gather(each, agents.linear.grid) for each in reactions]))
        return richardson(parts)
