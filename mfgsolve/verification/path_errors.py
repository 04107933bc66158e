"""Estimates the errors of results along forced paths, by feeding the residuals to the linearised equilibrium.

That includes whatever magnifies them. Beyond a kink the equilibrium is linearised where the path is, and in a regime
the chance of leaving it discounts them. What agents find on leaving is in error too, so the paths of a family are
solved together.
"""

from __future__ import annotations

import dataclasses
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from mfgsolve.approximations.features import pooled_features
from mfgsolve.classical.dynamics.disturbances import Deviation, Disturbance, DisturbedPath
from mfgsolve.classical.dynamics.jacobians import Linearisation
from mfgsolve.classical.dynamics.sequence_space import MOST_UNKNOWNS
from mfgsolve.classical.stationary.market_clearing import Snapshot
from mfgsolve.equations.records import AggregateState
from mfgsolve.verification.forced_paths import ForcedPath, ForcedPaths, Held
from mfgsolve.verification.probe import Misses, Probe

Named = dict[str, np.ndarray]
#: Residuals are measured at every so many dates, with at most one continuous state and with two.
EVERY = (2, 4)
#: A lump of stops is soon over, so with those they are also measured at each of the first few.
AFTER_A_LUMP = 4
#: Dates whose prices or conditions answer the unknowns differently, by this share, get a linearisation of their own.
OTHER_SIDE = 0.3
#: The states from which the effect of the distribution on values after a switch is regressed.
DRAWS = 24
#: The relative accuracy to which the paths of a family are solved together.
TOGETHER = 1e-3


class Followed(NamedTuple):
    """A path, with the network's `misses` at its `dates`, and by name its `results` [date, entry] and their `errors`.

    `main_terms` has the largest term of each condition along it.
    """

    path: ForcedPath
    dates: np.ndarray
    misses: Misses
    main_terms: np.ndarray
    results: dict[str, np.ndarray]
    errors: dict[str, np.ndarray]


class PathErrors:
    """Follows the errors along all the paths. An error is the true result less the network's."""

    def __init__(self, probe: Probe, forced: ForcedPaths) -> None:
        self.probe, self.forced, self.equilibrium, self.linear = probe, forced, probe.equilibrium, probe.linear
        self.unknowns = self.linear.unknowns
        self._at_rest: dict[float, DisturbedPath] = {}
        families = dict.fromkeys(path.family for path in forced.paths)
        self.followed = [
            each for name in families for each in self._family([path for path in forced.paths if path.family == name])
        ]

    def _snapshots(self, states: AggregateState) -> tuple[Snapshot, dict[str, np.ndarray]]:
        """Return the network's states as finite differences hold them, and its results."""
        simulator, compiled, count = self.equilibrium.simulator, self.linear.compiled, self.linear.compiled.moment_count
        flows, moments = simulator.flows(states), np.tile(self.equilibrium.baseline.moments, (len(states.exogenous), 1))
        assumed, control = np.hstack([moments, compiled.primitives.solved_in(flows.prices)]), flows.dynamics.control
        assumed[:, :count] += compiled.gaps(simulator.grid, states.exogenous, assumed, states.population, control)[
            :, :count
        ]
        levels = states.exogenous[:, simulator.stocks]
        stocks = {stock.name: levels[:, [i]] for i, stock in enumerate(compiled.primitives.stocks)}
        along = Snapshot(simulator.grid, states.exogenous, assumed, states.population, control)
        return along, simulator.results(states, flows) | stocks

    def _slopes(self, along: Snapshot) -> np.ndarray:
        """Return the derivatives [date, price or gap, unknown] in the unknowns, each over its scale."""
        compiled, size, found = self.linear.compiled, along.assumed.shape[-1], []
        for move in (np.zeros(len(self.unknowns.rows)), *np.diag(1e-6 * self.unknowns.scale)):
            inputs = np.hstack([along.assumed, along.exogenous])
            inputs[:, self.unknowns.columns] += move
            assumed, exogenous = np.split(inputs, [size], 1)
            gaps = compiled.gaps(along.grid, exogenous, assumed, along.mass, along.control)
            found.append(np.hstack([compiled.prices(exogenous, assumed), gaps]))
        return np.stack(found[1:], -1) - found[0][..., None]

    def _linearisations(self, along: Snapshot) -> list[Linearisation]:
        """Return one for each date: the stationary one, or beyond a kink one at the middle of the dates there."""
        linears, at = [self.linear] * len(along.mass), self.linear.at
        primitives = self.equilibrium.primitives
        # The network's hazards are not those of finite differences, so with stops only rest can be linearised.
        if not primitives.jumping or primitives.stops or len(self.unknowns.rows) > MOST_UNKNOWNS:
            return linears
        slopes, usual = self._slopes(along), self._slopes(Snapshot(at.grid, *(part[None] for part in at.snapshot[1:])))

        def unlike(other: np.ndarray) -> np.ndarray:
            size = np.maximum(np.abs(slopes), np.abs(other)).max(-1, keepdims=True) + 1e-14
            return np.max(np.abs(slopes - other) / size, (1, 2)) > OTHER_SIDE

        left = unlike(usual)
        while left.any():
            dates = np.flatnonzero(left & ~unlike(slopes[left.argmax()]))
            left[dates], linear = False, self._linearised(along, dates[len(dates) // 2])
            for date in dates:
                linears[date] = linear
        return linears

    def _linearised(self, along: Snapshot, date: int) -> Linearisation:
        at, compiled = self.linear.at, self.linear.compiled
        exogenous, assumed, mass = along.exogenous[date], along.assumed[date], along.mass[date]
        levels = self.probe.levels(AggregateState(np.array([exogenous, at.exogenous]), np.array([mass, at.mass])))
        plan = dataclasses.replace(at.plan, value=at.plan.value + self.probe.in_values(levels[:1] - levels[1:]))
        there = dataclasses.replace(
            at,
            exogenous=exogenous,
            assumed=assumed,
            prices=compiled.prices(exogenous[None], assumed[None])[0],
            mass=mass,
            plan=plan,
            dynamics=at.dynamics._replace(control=along.control[date : date + 1]),
        )
        return Linearisation(compiled, there)

    def _main_terms(self, along: Snapshot) -> np.ndarray:
        """Return the most that any one shock or variable adds to each condition along a path."""
        linear, baseline, count = self.linear, self.equilibrium.baseline, self.linear.compiled.moment_count
        slopes = linear.gaps_by_input[count : count + self.equilibrium.primitives.jumping].copy()
        slopes[list(baseline.structure.balances)] = baseline.balances.table @ linear.masses_by_input
        moves = np.abs(np.hstack([along.assumed, along.exogenous]) - linear.inputs).max(0)
        return np.max(np.abs(slopes) * moves, -1)

    def _dates(self, path: ForcedPath) -> np.ndarray:
        """Return those at which the residuals are measured. Nothing moves on the first path of all."""
        if path is self.forced.paths[0]:
            return np.zeros(1, int)
        every, first = (
            EVERY[len(self.equilibrium.grid.axes) > 1],
            AFTER_A_LUMP * bool(self.equilibrium.primitives.stops),
        )
        return np.unique([*range(min(first, path.judged)), *range(0, path.judged, every), path.judged - 1])

    def _around(self, along: Snapshot) -> Snapshot:
        """Return the states at which a deviation is turned into changes in results.

        A change in a hazard means something only beside the masses and the threshold that it was found for.
        """
        if not self.equilibrium.primitives.stops:
            return along
        rest, count = self.linear.at.snapshot, len(along.mass)
        return along._replace(mass=np.array([rest.mass] * count), control=np.array([rest.control] * count))

    def _family(self, paths: list[ForcedPath]) -> list[Followed]:
        steps, measured, systems, disturbances = self.forced.steps, [], [], []
        for path in paths:
            dates = self._dates(path)
            misses = self.probe.misses(AggregateState(*(part[dates] for part in path.states)))
            weights = np.array([np.interp(np.arange(len(steps)), dates, unit) for unit in np.eye(len(dates))]).T
            at_dates = self.probe.disturbance(misses, path.states.population[dates])
            along, results = self._snapshots(path.states)
            systems.append(self._system(self._linearisations(along), sum(path.exits.values())))
            disturbances.append(Disturbance(*(weights @ part for part in at_dates)))
            measured.append((dates, misses, along, results))
        deviations = self._together(paths, systems, disturbances)
        found = []
        for path, (dates, misses, along, results), system, deviation in zip(paths, measured, systems, deviations):
            errors = system.results(deviation, self._around(along))
            errors = self._with_drifts(errors, deviation, path.states)
            found.append(Followed(path, dates, misses, self._main_terms(along), results, errors))
        return found

    def _with_drifts(self, errors: Named, deviation: Deviation, states: AggregateState) -> Named:
        """Return the errors of results that may read the variables' drifts, whose errors are those of their paths."""
        primitives, simulator = self.equilibrium.primitives, self.equilibrium.simulator
        if not (primitives.risks and primitives.risks.read):
            return errors
        inputs = np.zeros((len(deviation.unknowns), len(self.linear.inputs)))
        inputs[:, self.unknowns.columns] = deviation.unknowns
        solved = inputs[:, self.linear.compiled.moment_count :][:, : primitives.jumping]
        drifts = np.diff(solved, axis=0, append=solved[-1:]) / self.forced.steps[:, None]
        flows = simulator.flows(states)
        prices = flows.prices.copy()
        primitives.motion_in(prices)[:, len(primitives.moving) :][:, : primitives.jumping] += drifts
        ours, true = (simulator.results(states, each) for each in (flows, flows._replace(prices=prices)))
        return {name: error + true.get(name, 0) - ours.get(name, 0) for name, error in errors.items()}

    def _system(self, linears: list[Linearisation], leaving: float) -> DisturbedPath:
        if any(each is not self.linear for each in linears):
            return DisturbedPath(linears, self.forced.steps, leaving)
        if leaving not in self._at_rest:
            self._at_rest[leaving] = DisturbedPath(linears, self.forced.steps, leaving)
        return self._at_rest[leaving]

    @cached_property
    def _after_switches(self) -> tuple[np.ndarray, dict[Held, np.ndarray]]:
        """Features of the distribution, and for each regime how they and the stocks move values and unknowns."""
        baseline, grid, simulator = self.equilibrium.baseline, self.equilibrium.grid, self.equilibrium.simulator
        exogenous, masses = baseline.draw(
            np.random.default_rng(0), max(DRAWS, 0 if grid.axes else 2 * grid.size), calibrated=False
        )
        exogenous[:, : simulator.shocks.count] = baseline.centre[: simulator.shocks.count]
        features = pooled_features(baseline, grid, masses - baseline.mass, 2)[0] if grid.axes else np.eye(grid.size)
        causes, effects = np.hstack([masses @ features, exogenous[:, simulator.stocks]]), dict[Held, np.ndarray]()
        inverse = np.linalg.pinv(causes - causes.mean(0), 1e-6)
        for i, (values, _) in simulator.shocks.chains.items():
            for j, value in enumerate(values):
                states = AggregateState(np.where(np.arange(exogenous.shape[1]) == i, value, exogenous), masses)
                along, levels = self._snapshots(states)[0], self.probe.levels(states)
                unknowns = np.hstack([along.assumed, along.exogenous])[:, self.unknowns.columns]
                effects[i, j] = inverse @ np.hstack([self.probe.in_values(levels - levels.mean(0)), unknowns])
        return features, effects

    def _together(
        self, paths: list[ForcedPath], systems: list[DisturbedPath], disturbances: list[Disturbance]
    ) -> list[Deviation]:
        """Return the deviations, when each path's agents expect those of the others after a switch."""
        if not any(path.exits for path in paths):
            return [system.solve(added) for system, added in zip(systems, disturbances)]
        (features, effects), unknowns, at = self._after_switches, self.unknowns, self.linear.at
        firsts = {path.held: p for p, path in reversed(list(enumerate(paths)))}
        spread = np.abs(at.plan.value[0] - at.mass @ at.plan.value[0])
        scale = np.append((spread + at.mass @ spread + 1e-300) * len(spread) ** 0.5, unknowns.scale)
        shape = (len(paths), len(self.forced.steps), len(scale))

        def deviations(expected: np.ndarray, share: float) -> list[Deviation]:
            found = []
            for system, (flow, masses, gaps), gains in zip(systems, disturbances, expected.reshape(shape) * scale):
                values, variables = np.split(gains, [len(spread)], -1)
                added = Disturbance(share * flow + values, share * masses, share * gaps - unknowns.forward * variables)
                found.append(system.solve(added))
            return found

        def expectations(found: list[Deviation]) -> np.ndarray:
            """Return each path's rates times the errors after its switches, at its own distribution."""
            causes = [np.hstack([each.masses @ features, each.unknowns[:, unknowns.stock]]) for each in found]
            expected = np.zeros(shape)
            for p, path in enumerate(paths):
                for held, rate in path.exits.items():
                    there = found[firsts[held]]
                    moved = (causes[p] - causes[firsts[held]]) @ effects[held]
                    expected[p] += rate * (np.hstack([there.values, there.unknowns]) + moved)
            # A constant in the value changes no choice, and would be the slowest part to settle.
            expected[..., : len(spread)] -= expected[..., : len(spread)] @ at.mass[:, None]
            return (expected / scale).ravel()

        size = int(np.prod(shape))
        operator = LinearOperator((size, size), lambda each: each - expectations(deviations(each, 0.0)), dtype=float)
        right = expectations(deviations(np.zeros(size), 1.0))
        expected, failed = gmres(operator, np.nan_to_num(right), rtol=TOGETHER, restart=80, maxiter=2)
        return deviations(expected + (np.nan if failed else 0 * right), 1.0)
