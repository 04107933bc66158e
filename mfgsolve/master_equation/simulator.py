"""Moves distributions forward under a network's policy."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import tensorflow as tf

from mfgsolve.classical.stationary.market_clearing import gap_slopes
from mfgsolve.equations.compilation import Graph, on_arrays
from mfgsolve.equations.records import AggregateState
from mfgsolve.equations.shocks import ShockPath, ShockProcess
from mfgsolve.grids.generator import Dynamics, Generator
from mfgsolve.grids.sweep import Sweep, paths_last
from mfgsolve.master_equation.emulator import Flows, FlowsAt
from mfgsolve.master_equation.temporary_equilibrium import Cleared, TemporaryEquilibrium, moment_vector
from mfgsolve.support import progress

#: Aggregate states evaluated at once.
CHUNK = 64
#: The longest step, as a share of the time in which a typical agent forgets its state.
LONGEST_STEP = 0.4
#: To keep the scheme second order for most agents, a step is cut by at most this factor.
MOST_SHORTENED = 8
Doubt = Callable[[], None]


def _for_all(part: np.ndarray, count: int) -> np.ndarray:
    """Return an array for so many aggregate states, from one that has more, or only one that all share."""
    part = np.asarray(part)[:count]
    return part if len(part) == count else np.broadcast_to(part, (count, *part.shape[1:]))


class Simulator:
    """Simulates on the baseline's grid. Exogenous vectors are [path, entry] and masses [path, node]."""

    TRACED = ("temporary", "grid")
    #: Whether flows are smooth in the aggregate state, and shocks are held through a step.
    smooth = True
    #: Whether a polynomial may stand in for the network in long simulations.
    emulated = True

    def __init__(self, temporary: TemporaryEquilibrium) -> None:
        self.temporary, self.baseline, self.representation = temporary, temporary.baseline, temporary.representation
        self.grid, self.shocks = temporary.baseline.grid, ShockProcess(temporary.primitives)
        self.stocks = temporary.primitives.stock_slice
        self._plain, self._fused = on_arrays(self._graph), Graph(self._graph, xla=True)
        self._observed, self._observed_fused = on_arrays(self._observed_graph), Graph(self._fused_graph, xla=True)
        self._kinks, self._fusable = on_arrays(self._kinks_graph), True

    def _observed_graph(self, *arrays: tf.Tensor) -> dict[str, tf.Tensor]:
        (exogenous, masses, control, *population), grid = arrays, self.grid
        prices = self.temporary.clear_markets(AggregateState(exogenous, population[0] if population else masses)).prices
        x, indicator = (tf.convert_to_tensor(part[None]) for part in (grid.x, grid.indicator))
        return self.temporary.primitives.results(exogenous, prices, (x, indicator, masses), control)

    def _fused_graph(self, *arrays: tf.Tensor) -> dict[str, tf.Tensor]:
        return self._observed_graph(*(tf.transpose(part, [2, 0, 1]) for part in arrays))

    def observed(self, state: AggregateState, control: np.ndarray, width: int = 0) -> dict[str, np.ndarray]:
        """Return a continuum's `results` under a control. The agents' network runs only if prices read the control.

        With a `width`, the states are padded to that number, and the work is compiled for arrays laid out as `Sweep`'s.
        """
        arrays, count = [state.exogenous[:, None], state.population[..., None], control], len(control)
        if not self.representation.verbatim:
            arrays.append(self.representation.represent(state.population))
        if width and self._fusable:
            try:
                results = self._observed_fused(*(paths_last(part, width) for part in arrays))
                return {name: results[name].numpy()[:count] for name in results}
            except tf.errors.OpError:
                # Training never runs an economy's `aggregates`, so they may use operations that XLA lacks.
                self._fusable = False
        return self._observed(*arrays)

    def _graph(self, exogenous: tf.Tensor, population: tf.Tensor) -> tuple[tf.Tensor, ...]:
        state, grid = self.temporary.clear_markets(AggregateState(exogenous, population)), self.grid
        agents = state.agents(*(tf.convert_to_tensor(part[None]) for part in (grid.x, grid.indicator)))
        return self._flows_of(state, self.temporary.dynamics(agents, state.code, grid))

    def _flows_of(self, state: Cleared, dynamics: Dynamics) -> tuple[tf.Tensor, ...]:
        """Return the prices, the stocks' drift and volatility, and what the agents at the nodes do."""
        temporary = self.temporary
        drift = volatility = state.exogenous[:, 0, :0]
        if temporary.primitives.stocks:
            conditions = temporary.conditions(state, temporary.members(state).control)
            drift, volatility = conditions.values[:, 0, len(temporary.primitives.solved) :], conditions.volatility[:, 0]
        return state.prices[:, 0], drift, volatility, *dynamics

    def _evaluate(self, exogenous: np.ndarray, population: np.ndarray, fused: bool) -> list[np.ndarray]:
        if len(exogenous) <= CHUNK and not fused:
            return [_for_all(part, len(exogenous)) for part in self._plain(exogenous[:, None], population)]
        parts = []
        for start in range(0, len(exogenous), CHUNK):
            rows = np.arange(
                start, start + CHUNK if fused and len(exogenous) > 1 else min(start + CHUNK, len(exogenous))
            ) % len(exogenous)
            parts.append((self._fused if fused else self._plain)(exogenous[rows, None], population[rows]))
        joined = (np.concatenate(column) if len(column[0]) > 1 else column[0] for column in zip(*parts))
        return [_for_all(part, len(exogenous)) for part in joined]

    def flows(self, state: AggregateState, fused: bool = False) -> Flows:
        """Return what happens at aggregate states. With finitely many agents it is a mean over drawn populations."""
        populations = self.representation.simulated(state.population)
        count, draws = populations.shape[:2]
        results = self._evaluate(
            np.repeat(state.exogenous, draws, 0), populations.reshape(-1, *populations.shape[2:]), fused
        )
        prices, drift, volatility, *dynamics = (
            part if draws == 1 else part.reshape(count, draws, *part.shape[1:]).mean(1) for part in results
        )
        return Flows(prices, Dynamics(*dynamics), drift, volatility)

    def dynamics(self, exogenous: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, Dynamics]:
        """Return the prices, and what agents do."""
        return self.flows(AggregateState(exogenous, masses))[:2]

    def _kinks_graph(self, exogenous: tf.Tensor, population: tf.Tensor) -> tuple[tf.Tensor, ...]:
        state, variables = self.temporary.clear_markets(AggregateState(exogenous, population)), self.temporary.variables
        moments, code = moment_vector(state.moments, exogenous), state.code[..., : variables.code]
        actual = variables.beyond(exogenous, moments, self.temporary.primitives.solved_in(state.prices))
        return variables.features(exogenous, code), variables.located(exogenous, code, moments), actual

    def kinks(self, state: AggregateState) -> list[np.ndarray]:
        """Return the locator's inputs, and how far beyond each kink it puts states and their prices truly are."""
        if not self.temporary.variables.kinked:
            return [state.exogenous[:, :0]] * 3
        parts = self._kinks(state.exogenous[:, None], self.representation.represent(state.population))
        return [part[:, 0] for part in parts]

    def generator(self, exogenous: np.ndarray, masses: np.ndarray) -> Generator:
        """Return the second-order generator at aggregate states."""
        return Generator(self.grid, self.dynamics(exogenous, masses)[1], masses)

    def results(self, state: AggregateState, flows: Flows | None = None) -> dict[str, np.ndarray]:
        """Return aggregates and prices by name."""
        flows, compiled = flows or self.flows(state), self.baseline.compiled
        return compiled.results(
            compiled.agents(self.grid, state.exogenous, flows.prices), state.population, flows.dynamics.control
        )

    def balanced(self, exogenous: np.ndarray, masses: np.ndarray) -> AggregateState:
        """Return a state from which the small error that a step leaves in the balances has been removed."""
        return AggregateState(exogenous, self.baseline.balances.restored(exogenous, masses))

    def after_stops(self, state: AggregateState, longer: np.ndarray | None = None) -> AggregateState:
        """Return a state once those who stop at once have done so. The equations hold only at such states."""
        return state

    def struck(self, state: AggregateState, exogenous: np.ndarray) -> AggregateState:
        """Return a state after one step's surprise, which takes its exogenous vectors to others."""
        return state._replace(exogenous=exogenous)

    def jumped(self, state: AggregateState, exogenous: np.ndarray) -> AggregateState:
        """Return the same for a surprise of any size."""
        return self.struck(state, exogenous)

    def require_plain(self, method: str, instead: str) -> None:
        """Refuse a method that reads only the policy, if agents have positions or results read how variables move."""

    def counted_run(
        self, masses: np.ndarray, path: ShockPath, longest: float, flows_at: FlowsAt, sweep: Sweep | None, doubt: Doubt
    ) -> Iterator[tuple[AggregateState, np.ndarray | None]]:
        """Yield what `run` does, with any flows of stops in the step that begins there. It may `doubt` a step."""
        return ((state, None) for state in self.run(masses, path, longest, flows_at, sweep))

    def long_step(self, state: AggregateState, dt: float, normal: np.ndarray | None = None) -> AggregateState:
        """Return the state after one implicit step, which may be long.

        Without draws [path, noise] only the masses move.
        """
        (exogenous, masses), flows = state, self.flows(state)
        masses = Generator(self.grid, flows.dynamics, masses).step(masses, dt, implicit=True)
        if normal is None:
            return self.balanced(exogenous, masses)
        expected, exogenous = (self.shocks.step(exogenous, dt, draws) for draws in (None, normal))
        exogenous[:, self.stocks] += dt * flows.drift + dt**0.5 * flows.volatility * normal[:, self.stocks]
        expected, exogenous = (np.clip(each, self.baseline.low, self.baseline.high) for each in (expected, exogenous))
        return self.balanced(*self.struck(AggregateState(expected, masses), exogenous))

    def longest_step(self, rest: AggregateState) -> float:
        """Return the longest time step over which behaviour can be held fixed, near one aggregate state.

        It comes from how fast the drifts of the distribution and of the stocks answer a change in them.
        """
        baseline, (exogenous, mass) = self.baseline, rest
        direction, speed = baseline.ladders[0, -1] - baseline.ladders[0, 0], baseline.speed
        if nudges := [1e-4 * (baseline.high - baseline.low) * unit for unit in np.eye(len(exogenous))[self.stocks]]:
            drifts = self.flows(
                AggregateState(exogenous + np.array([0 * exogenous, *nudges]), np.tile(mass, (len(nudges) + 1, 1)))
            ).drift
            speed = max(speed, np.abs(np.diag(drifts[1:] - drifts[0]) / np.sum(nudges, 1)).max())
        if self.grid.axes:
            return LONGEST_STEP / max(speed, self._turnover(rest))
        if not np.abs(direction).max() > 1e-9:
            return LONGEST_STEP / speed / 10
        masses = mass + np.array([[0], [1e-3]]) * direction
        drifts = self.generator(np.tile(exogenous, (2, 1)), masses).forward(masses)
        return (
            LONGEST_STEP
            / 2
            / max(float(np.abs(drifts[1] - drifts[0]).sum() / np.abs(masses[1] - masses[0]).sum()), speed)
        )

    def longest_safe_step(self, rest: AggregateState, horizon: float) -> float:
        """Return a longer step, which gives a rough path to a distant horizon quickly and is still stable."""
        slow = self.grid.axes and not self.temporary.primitives.defined
        return max(3 * self.longest_step(rest), horizon / 100 if slow else 0)

    def _turnover(self, rest: AggregateState) -> float:
        """Return how fast the shares of the discrete states adjust, or zero if aggregates do not move them.

        Few may be unemployed, and yet their number moves prices as fast as they find work.
        """
        exogenous, mass = rest
        ends = np.where(np.eye(len(exogenous) + 1, len(exogenous)), self.baseline.high, exogenous)
        rates = self.flows(AggregateState(ends, np.tile(mass, (len(ends), 1)))).dynamics.rates
        exits = (mass * rates.sum(-1)) @ self.grid.indicator / (mass @ self.grid.indicator + 1e-300)
        return float(exits[-1].max()) if np.ptp(exits, axis=0).max() > 1e-3 * exits.max() else 0.0

    @cached_property
    def shares_matter(self) -> bool:
        """Whether aggregates move the shares of the discrete states, or prices read them."""
        baseline, grid = self.baseline, self.grid
        if not grid.axes:
            return False
        integrands = gap_slopes(baseline.compiled, baseline.snapshot)[0][: baseline.compiled.moment_count]
        read = np.ptp(integrands.reshape(-1, grid.states), axis=1).any()
        return bool(read or self._turnover(AggregateState(baseline.centre, baseline.mass)))

    def centred_step(self, rest: AggregateState, longest: float) -> float:
        """Return a step cut from `longest` towards that beyond which positivity makes the scheme first order."""
        outflow = float(self.generator(rest.exogenous[None], rest.population[None]).outflow[0] @ rest.population)
        return min(longest, max(1.5 / outflow, longest / MOST_SHORTENED))

    def run(
        self,
        masses: np.ndarray,
        path: ShockPath,
        longest: float,
        flows_at: FlowsAt | None = None,
        sweep: Sweep | None = None,
    ) -> Iterator[AggregateState]:
        """Yield the state at each date, from masses [path, node].

        Policies are read in the middle of each step, at an extrapolated state, so the error is second order.
        """
        stocks, velocity, flows_at = path.dates[0][:, self.stocks], None, flows_at or self.flows

        def step(flows: Flows, dt: float) -> np.ndarray:
            if sweep:
                return sweep(flows.dynamics, masses, dt, self.shares_matter)
            return Generator(self.grid, flows.dynamics, masses).step(masses, dt, shares=self.shares_matter)

        def with_stocks(exogenous: np.ndarray, levels: np.ndarray) -> np.ndarray:
            return (
                np.hstack([exogenous[:, : self.stocks.start], levels, exogenous[:, self.stocks.stop :]])
                if levels.size
                else exogenous
            )

        if path.before is not None:
            masses = self.jumped(AggregateState(path.before + 0 * path.dates[0], masses), path.dates[0]).population
        yield AggregateState(path.dates[0], masses)
        for k, (during, length) in enumerate(zip(path.during, path.steps)):
            progress.report(f"simulating date {k + 1} of {len(path.steps)}")
            pieces = int(np.ceil(length / longest - 1e-9))
            dt = length / pieces
            for piece in range(pieces):
                if velocity is None:
                    flows = flows_at(AggregateState(with_stocks(during, stocks), masses))
                    velocity = (step(flows, dt / 2) - masses) / (dt / 2)
                middle = np.maximum(masses + dt / 2 * velocity, 0.25 * masses)
                halfway = with_stocks(during, stocks + dt / 2 * flows.drift)
                flows = flows_at(AggregateState(halfway, middle / middle.sum(-1, keepdims=True)))
                after, stocks = step(flows, dt), stocks + dt * flows.drift
                if path.noise is not None and piece == pieces // 2:
                    stocks = stocks + length**0.5 * flows.volatility * path.noise[k]
                after = self.balanced(with_stocks(during, stocks), after).population
                velocity, masses = (after - masses) / dt, after
            masses = self._surprised(path, k, AggregateState(with_stocks(path.dates[k + 1], stocks), masses))
            yield AggregateState(with_stocks(path.dates[k + 1], stocks), masses)

    def _surprised(self, path: ShockPath, step: int, state: AggregateState) -> np.ndarray:
        """Return the masses at the end of a step, once what was not expected of its shocks has moved them."""
        return state.population

    def history(
        self, mass: np.ndarray, path: ShockPath, longest: float, flows_at: FlowsAt | None = None
    ) -> AggregateState:
        """Return all the states [date, path, entry] along paths that start from the same masses."""
        masses = np.tile(mass, (path.dates.shape[1], 1))
        return AggregateState(*map(np.array, zip(*self.run(masses, path, longest, flows_at))))
