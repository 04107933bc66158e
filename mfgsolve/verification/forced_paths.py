"""Paths that are forced to where a solution is hardest: into each regime, and far along each shock and stock.

Random paths would spend nearly all their time in calm periods. Each forced path is judged on its own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mfgsolve.equations.records import AggregateState
from mfgsolve.equations.shocks import ShockPath, arrival_rates, growing_steps, neighbours
from mfgsolve.master_equation.recursive_equilibrium import RecursiveEquilibrium

#: Shocks and stocks start this share of the way to the ends of their ranges, or this share if all move together.
LARGE, TOGETHER = 0.85, 0.7
#: A short spell of a regime, and a long one, last so many times its mean duration.
SHORT_SPELL, LONG_SPELL = 1.0, 9.0
#: The first step, over the time in which the fastest shock plays out; the steps' growth; and the agents' horizons
#: that the paths last.
FIRST_STEP, GROWTH, HORIZONS = 0.1, 1.35, 3.0
#: The place of a regime in the exogenous vector and of one of its values, or None for all regimes at their means.
Held = tuple[int, int] | None


class ForcedPath(NamedTuple):
    """One path. Its regimes are `held`, while agents expect to leave for the others at the rates `exits`.

    Paths of one `family` differ in the regime alone. `states` are [date, entry]. The first `judged` dates count, and
    the state of the last of them stands for all later ones.
    """

    label: str
    family: str
    held: Held
    exits: dict[Held, float]
    states: AggregateState
    judged: int


class ForcedPaths:
    """Simulates the paths from a steady state. The first of the `paths` stays there."""

    def __init__(self, equilibrium: RecursiveEquilibrium, rest: AggregateState) -> None:
        self.equilibrium = equilibrium
        self.rest = rest
        self.baseline = equilibrium.baseline
        self.shocks = equilibrium.simulator.shocks
        first = FIRST_STEP / max(self.shocks.fastest, self.baseline.speed)
        self.steps = growing_steps(first, np.inf, HORIZONS / equilibrium.primitives.rho, GROWTH)
        self.t = np.cumsum(self.steps) - self.steps
        regimes: list[Held] = [(i, j) for i, (values, _) in self.shocks.chains.items() for j in range(len(values))]
        starts = [
            (" and ".join(filter(None, (family, self._name(held)))) or "rest", family, held, start)
            for family, start in self._starts().items()
            for held in (None, *regimes)
        ]
        self.paths = self._simulated(starts)
        self.paths += self._simulated([each for path in self.paths[1:] for each in self._recoveries(path)])

    def _name(self, held: Held) -> str:
        if held is None:
            return ""
        return f"a spell of {self.equilibrium.primitives.moving[held[0]]}={self.shocks.chains[held[0]][0][held[1]]:.3g}"

    def _exits(self, held: Held) -> dict[Held, float]:
        """Return the rate of each switch. A spell of one regime takes no account of the others' switches."""
        found: dict[Held, float] = {}
        for i, (values, chain) in self.shocks.chains.items():
            if held is None or held[0] == i:
                rates = chain[held[1]] if held else neighbours(values, self.rest.exogenous[i]) @ arrival_rates(chain)
                found |= {(i, j): float(rate) for j, rate in enumerate(rates) if rate > 0}
        return found

    def _starts(self) -> dict[str, AggregateState]:
        """Return the first state of each family, by its name."""
        baseline, centre, names = self.baseline, self.rest.exogenous, self.equilibrium.primitives.moving
        free = [i for i in range(len(names)) if i not in self.shocks.chains]
        jumps = [LARGE * (end - centre) * np.eye(len(centre))[i] for i in free for end in (baseline.low, baseline.high)]
        starts = {"": self.rest}
        for jump in jumps + self._past_kinks(jumps):
            moved = " with ".join(f"{names[i]} to {centre[i] + jump[i]:.3g}" for i in np.flatnonzero(jump))
            starts.setdefault(f"a jump of {moved}" if moved else "", self._after(jump))
        return starts

    def _after(self, jump: np.ndarray) -> AggregateState:
        """Return the state after a jump. A stock takes with it the distribution that suits it."""
        baseline, exogenous = self.baseline, self.rest.exogenous + jump
        if not jump[self.shocks.count :].any():
            return AggregateState(exogenous, self.rest.population)
        position = baseline.position(exogenous) * (np.arange(len(jump)) >= self.shocks.count)
        return AggregateState(
            exogenous, baseline.balances.restored(exogenous[None], baseline.between(position[None]))[0]
        )

    def _past_kinks(self, jumps: list[np.ndarray]) -> list[np.ndarray]:
        """Return a joint jump of all the shocks towards each kink in the prices that no single one passes."""
        if len(jumps) < 4:
            return []
        states = AggregateState(*map(np.array, zip(*map(self._after, jumps))))
        found = []
        for beyond in self.equilibrium.simulator.kinks(states)[-1].T:
            if beyond.max() < 0.2:
                nearer = np.arange(0, len(jumps), 2) + beyond.reshape(-1, 2).argmax(-1)
                found.append(TOGETHER / LARGE * np.sum(np.array(jumps)[nearer], 0))
        return found

    def _recoveries(self, path: ForcedPath) -> list[tuple[str, str, Held, AggregateState]]:
        """Return the starts of the likeliest regime after a short spell, and after a long one."""
        if path.family or not path.exits:
            return []
        following, found = max(path.exits, key=path.exits.__getitem__), {}
        for length in (SHORT_SPELL, LONG_SPELL):
            date = min(int(np.searchsorted(self.t, length / sum(path.exits.values()))), path.judged - 1)
            label = f"{self._name(following)} after {self.t[date]:.2g} of {self._name(path.held)}"
            found[date] = (label, "", following, AggregateState(*(part[date] for part in path.states)))
        return list(found.values())

    def _run(self, masses: np.ndarray, path: ShockPath) -> AggregateState:
        """Return the states [date, path, entry], by long steps if those will do.

        They spread a narrow distribution out, which may take it where no true path goes.
        """
        simulator = self.equilibrium.simulator

        def states(longest: float) -> AggregateState:
            return AggregateState(
                *map(np.array, zip(*map(simulator.after_stops, simulator.run(masses, path, longest))))
            )

        found = states(longest := simulator.longest_safe_step(self.rest, self.t[-1]))
        if (
            self.equilibrium.primitives.defined
            or self.equilibrium.strangeness(np.concatenate(found.population)).max() <= 1
        ):
            return found
        shorter = simulator.centred_step(self.rest, longest)
        return states(shorter) if shorter < longest else found

    def _simulated(self, starts: list[tuple[str, str, Held, AggregateState]]) -> list[ForcedPath]:
        if not starts:
            return []
        simulator, baseline, centre = self.equilibrium.simulator, self.baseline, self.rest.exogenous
        labels, families, helds, states = zip(*starts)
        exogenous, masses = map(np.array, zip(*states))
        exits = [self._exits(held) for held in helds]
        lasting = np.array(
            [LONG_SPELL / sum(rates.values()) if held and rates else np.inf for held, rates in zip(helds, exits)]
        )
        within = self.t[:, None] < lasting * GROWTH
        path = self.shocks.decay(exogenous, self.steps[:-1])
        for i, (values, _) in self.shocks.chains.items():
            levels = np.array([values[held[1]] if held and held[0] == i else centre[i] for held in helds])
            path.dates[..., i], path.during[..., i] = (
                np.where(within, levels, centre[i]),
                np.where(within[1:], levels, centre[i]),
            )
        # Shocks that move agents do so as they jump from rest, and as a regime turns.
        before = np.where(np.isin(np.arange(len(centre)), list(self.shocks.chains)), exogenous, centre)
        masses = simulator.jumped(AggregateState(before, masses), path.dates[0]).population
        exogenous, masses = self._run(masses, ShockPath(*path[:3]))
        # A path is judged for as long as its stocks stay where the solution was wanted.
        outside = ((exogenous < baseline.low - 1e-9) | (exogenous > baseline.high + 1e-9))[..., simulator.stocks]
        judged = np.maximum(np.cumprod(within & ~outside.any(-1), 0).sum(0), 1)
        found = []
        for p, count in enumerate(judged.tolist()):
            dates = np.minimum(np.arange(len(self.t)), count - 1)
            along = AggregateState(exogenous[dates, p], masses[dates, p])
            found.append(ForcedPath(labels[p], families[p], helds[p], exits[p], along, count))
        return found
