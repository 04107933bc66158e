"""Economies without a continuous state: Newton's method, and the exact linearisation around its root."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import tensorflow as tf
from scipy import linalg

from mfgsolve.classical.compiled_economy import CompiledEconomy, dynamics_of
from mfgsolve.classical.stationary.agent_problem import Plan
from mfgsolve.classical.stationary.market_clearing import GridEquilibrium
from mfgsolve.equations.clearing import clear
from mfgsolve.equations.compilation import on_arrays
from mfgsolve.equations.control import optimal_control
from mfgsolve.equations.records import AgentState
from mfgsolve.equations.shocks import ShockProcess
from mfgsolve.equations.tensors import expected_change
from mfgsolve.grids.generator import Dynamics
from mfgsolve.grids.grid import Grid
from mfgsolve.support.errors import EconomyError

#: The gap at which the equations hold, and the step of their derivatives.
SOLVED, NUDGE = 1e-10, 1e-5


class Locations:
    """The equations of motion of the values and the log masses, which make up the vector of unknowns."""

    TRACED = ("compiled", "size")

    @staticmethod
    def serves(compiled: CompiledEconomy) -> bool:
        """Whether values and masses are an economy's only unknowns, and mass moves by switching alone."""
        primitives = compiled.primitives
        return not (
            primitives.states or primitives.defined or "death" in primitives.methods or any(compiled.structure.types)
        )

    def __init__(self, compiled: CompiledEconomy) -> None:
        self.compiled, self.size = compiled, compiled.primitives.size
        self.grid = Grid([], self.size)
        self._evaluate = on_arrays(self._graph)

    def _graph(self, unknowns: tf.Tensor, exogenous: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor, Dynamics]:
        primitives, structure = self.compiled.primitives, self.compiled.structure
        values, mass = unknowns[..., : self.size], tf.nn.softmax(unknowns[..., self.size :])
        x = tf.zeros([1, self.size, 0], tf.float64)
        indicator = tf.eye(self.size, dtype=tf.float64)[None]
        members = (x, indicator, tf.transpose(mass, [0, 2, 1]))

        def respond(prices: tf.Tensor) -> tf.Tensor:
            return optimal_control(primitives, x, x, AgentState(x, indicator, exogenous, prices))

        start = primitives.prices(exogenous, members, tf.ones([1, self.size, structure.controls], tf.float64))
        prices, moments = clear(primitives, structure.endogenous, exogenous, members, start, respond)
        dynamics = dynamics_of(primitives, AgentState(x, indicator, exogenous, prices), respond(prices), values)
        flow = tf.transpose(dynamics.payoff + expected_change(dynamics.rates, values, indicator), [0, 2, 1])
        growth = tf.matmul(mass, dynamics.rates) / mass - tf.reduce_sum(dynamics.rates, -1)[:, None]
        motion = tf.concat([tf.transpose(dynamics.discount, [0, 2, 1]) * values - flow, growth], -1)
        return motion, prices, tf.concat([prices[..., :0], *(moment.value for moment in moments)], -1), dynamics

    def motion(self, unknowns: np.ndarray, exogenous: np.ndarray) -> np.ndarray:
        """Return time derivatives for a batch. The last term pins the sum of the masses, and is stable."""
        chunks = max(1, len(unknowns) * self.size**2 // 2_000_000)
        exogenous = np.broadcast_to(exogenous, (len(unknowns), exogenous.shape[-1]))
        parts = zip(np.array_split(unknowns, chunks), np.array_split(exogenous, chunks))
        result = np.concatenate([self._evaluate(u[:, None], e[:, None])[0][:, 0] for u, e in parts])
        result[:, self.size :] -= np.log(np.exp(unknowns[:, self.size :]).sum(-1, keepdims=True))
        return result

    def solve(
        self, exogenous: np.ndarray, near: GridEquilibrium | None = None, source: np.ndarray | float = 0.0
    ) -> GridEquilibrium:
        """Return the stationary equilibrium, with `source` added to the payoff."""
        shift = np.append(np.zeros(self.size) + source, np.zeros(self.size))
        if near is None:
            unknowns = np.append(np.zeros(self.size), np.full(self.size, -np.log(self.size)))
        else:
            unknowns = np.append(near.plan.value[0], np.log(near.mass))

        def equations(batch: np.ndarray) -> np.ndarray:
            return self.motion(batch, exogenous) - shift

        gap, factors = equations(unknowns[None])[0], None
        with np.errstate(all="ignore"):
            for _ in range(100):
                if not np.abs(gap).max() > SOLVED:
                    break
                factors = factors or linalg.lu_factor(_jacobian(equations, unknowns), check_finite=False)
                step = linalg.lu_solve(factors, gap, check_finite=False)
                step /= max(1, np.abs(step[self.size :]).max())
                trials = unknowns - 0.5 ** np.arange(8)[:, None] * step
                gaps = equations(trials)
                best = int(np.argmin(np.nan_to_num(np.linalg.norm(gaps, axis=1), nan=np.inf)))
                if not np.linalg.norm(gaps[best]) < 0.3 * np.linalg.norm(gap):
                    factors = None
                unknowns, gap = trials[best], gaps[best]
        _, prices, moments, dynamics = self._evaluate(unknowns[None, None], exogenous[None, None])
        plan = Plan(unknowns[None, : self.size], dynamics.control, self.grid.x[None])
        mass = np.exp(unknowns[self.size :])
        gap = np.nan_to_num(gap, nan=np.inf)
        scale = np.where(moments[0, 0] != 0, np.abs(moments[0, 0]), 1.0)
        return GridEquilibrium(
            self.grid, exogenous, moments[0, 0], scale, scale, prices[0, 0], plan, dynamics, mass, gap
        )

    def linearise(self, rest: GridEquilibrium) -> np.ndarray:
        """Return the derivative of the values in (exogenous, log masses) along the saddle path, [input, state]."""
        primitives, size, extra = self.compiled.primitives, self.size, len(rest.exogenous)

        shocks = ShockProcess(primitives)

        def system(batch: np.ndarray) -> np.ndarray:
            exogenous = batch[:, size : size + extra]
            motion = self.motion(np.delete(batch, np.s_[size : size + extra], 1), exogenous)
            drift = shocks.expected_drift(exogenous)
            return np.hstack(
                [motion[:, :size], drift, np.zeros((len(batch), len(primitives.parameters))), motion[:, size:]]
            )

        jacobian = _jacobian(system, np.concatenate([rest.plan.value[0], rest.exogenous, np.log(rest.mass)]))
        _, vectors, stable = linalg.schur(jacobian, sort=lambda real, _: real < 0.5 * primitives.rho)
        if stable != size + extra:
            raise EconomyError(
                f"{type(primitives.economy).__name__}.prices: the stationary equilibrium is not saddle-path stable "
                f"({stable} stable roots for {size + extra} states). Weaken the force that draws agents together."
            )
        return np.linalg.solve(vectors[size:, :stable].T, vectors[:size, :stable].T)


def _jacobian(function: Callable[[np.ndarray], np.ndarray], point: np.ndarray) -> np.ndarray:
    """Return the Jacobian of a function of batches, by central differences."""
    nudges = NUDGE * np.eye(len(point))
    return ((function(point + nudges) - function(point - nudges)) / (2 * NUDGE)).T
