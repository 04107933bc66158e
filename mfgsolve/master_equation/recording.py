"""Records the results along simulated paths, by the quickest means that is accurate."""

from __future__ import annotations

import functools
import math
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from mfgsolve.approximations.linear import LinearCode
from mfgsolve.equations.records import AggregateState
from mfgsolve.equations.shocks import ShockPath
from mfgsolve.grids.sweep import Sweep
from mfgsolve.master_equation.emulator import Emulator, Flows
from mfgsolve.master_equation.simulator import CHUNK, Simulator

#: The least number of states in all for which fitting an emulator, or compiling with XLA, pays. A single path pays for
#: each call alone, and needs a third as many.
MANY = 8000
#: The same for compiling a `Sweep`, and the most paths that one moves at a time.
SWEPT, WIDEST = 40_000, 512
#: The longest code for which a polynomial is tried.
SHORT_CODE = 8
#: The dates at which a state is sampled, besides that of the largest shock.
SAMPLED = 12


class Recording(NamedTuple):
    """Results by name and states, each [date, path, entry]. Unless they were kept, there are no masses.

    `sample` has a few whole states [state, entry] in any case, and `sampled` the numbers of their dates.
    """

    results: dict[str, np.ndarray]
    states: AggregateState
    sample: AggregateState
    sampled: np.ndarray


def _joined(states: list[AggregateState]) -> AggregateState:
    return states[0] if len(states) == 1 else AggregateState(*map(np.concatenate, zip(*states)))


def fitted_emulator(simulator: Simulator) -> Emulator | None:
    """Return an emulator, unless it fails on fresh states near rest."""
    representation = simulator.representation
    if not isinstance(representation, LinearCode) or representation.size > SHORT_CODE or not simulator.emulated:
        return None
    emulator, draws = Emulator(representation, simulator.flows), simulator.baseline.draw
    return emulator if emulator.agrees(AggregateState(*draws(np.random.default_rng(1), CHUNK, near=3.0))) else None


class Recorder:
    """Simulates from the masses `start`, in steps of at most `longest`."""

    def __init__(self, simulator: Simulator, start: np.ndarray, longest: float, keep: bool) -> None:
        self.simulator, self.start, self.longest, self.keep = simulator, start, longest, keep
        self.emulator: Emulator | None = None
        self.sweep: Sweep | None = None
        self.fused = False
        #: Set by any thread in which thresholds and masses fail to agree within a step.
        self.unsettled = threading.Event()

    def _counting(self, state: AggregateState, flows: Flows, stopped: np.ndarray) -> tuple[AggregateState, Flows]:
        """Return states and flows whose hazards give those flows of stops."""
        stops = self.simulator.baseline.primitives.stops
        masses, control = stops.counting(state.population, flows.dynamics.control, stopped)
        return state._replace(population=masses), flows._replace(dynamics=flows.dynamics._replace(control=control))

    def _group(self, path: ShockPath) -> Recording:
        """Record a few paths. An emulator's work is checked at their most extreme states, and else done again."""
        simulator, emulator, (dates, width) = self.simulator, self.emulator, path.dates.shape[:2]
        flows_at, parts = emulator or functools.partial(simulator.flows, fused=self.fused), []
        kept, pending, extremes, sweep = [], [], [], self.sweep if emulator else None
        counted = list[np.ndarray]()
        sizes, sample = np.sum(simulator.baseline.standardised(path.dates) ** 2, -1), []
        sampled = np.union1d(np.geomspace(1, dates, SAMPLED).round().astype(int) - 1, [sizes.max(1).argmax()])
        run = simulator.counted_run(
            np.tile(self.start, (width, 1)), path, self.longest, flows_at, sweep, self.unsettled.set
        )
        with np.errstate(all="ignore"):
            for k, (state, stopped) in enumerate(run):
                counted += [] if stopped is None else [stopped]
                pending.append(state)
                sample += [AggregateState(*(part[[sizes[k].argmax()]] for part in state))] if k in sampled else []
                kept.append(state if self.keep else state._replace(population=np.zeros((width, 0))))
                if sweep or len(pending) * width > CHUNK - width or k == dates - 1:
                    batch, pending = _joined(pending), []
                    flows = flows_at(batch)
                    if counted:
                        batch, flows = self._counting(batch, flows, np.concatenate(counted))
                        counted = []
                    if emulator:
                        parts.append(simulator.observed(batch, flows.dynamics.control, sweep.width if sweep else 0))
                        extremes.append(emulator.farthest(batch))
                    else:
                        parts.append(simulator.results(batch, flows))
            if emulator and not emulator.agrees(_joined(extremes)):
                self.emulator = None
                return self._group(path)
        results = {name: np.concatenate([part[name] for part in parts]).reshape(dates, width, -1) for name in parts[0]}
        return Recording(results, AggregateState(*map(np.array, zip(*kept))), _joined(sample), sampled)

    def record(self, path: ShockPath) -> Recording:
        """Record all the paths."""
        dates, count = path.dates.shape[:2]
        if dates * count > (MANY / 3 if count == 1 else MANY):
            self.emulator, self.fused = fitted_emulator(self.simulator), count == 1 or count >= CHUNK
        grid, width = self.simulator.grid, CHUNK
        wide = dates * count > SWEPT and count > CHUNK
        if wide and self.emulator and Sweep.serves(grid, self.simulator.baseline.dynamics(grid)):
            width = math.ceil(count / 2 / math.ceil(count / 2 / WIDEST))
            self.sweep = Sweep(grid, width)
        # A few paths at a time keep the arrays in the cache, and the memory flat. One step of the first group compiles.
        # Then they run on two threads, in waves so that Ctrl-C is heard.
        parts, groups = [path.some(slice(k, k + width)) for k in range(0, count, width)], list[Recording]()
        if not parts[1:]:
            return self._group(path)
        first = parts[0]
        self._group(ShockPath(first.dates[:2], first.during[:1], first.steps[:1], first.noise))
        with ThreadPoolExecutor(2) as pool:
            for wave in range(0, len(parts), 2):
                groups += pool.map(self._group, parts[wave : wave + 2])
        results = {name: np.concatenate([each.results[name] for each in groups], 1) for name in groups[0].results}
        states = zip(*(each.states for each in groups))
        return Recording(results, AggregateState(*(np.concatenate(part, 1) for part in states)), *groups[0][2:])
