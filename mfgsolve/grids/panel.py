"""Histories of individual agents, as a table."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from mfgsolve.equations.declarations import Declarations
from mfgsolve.equations.records import control_names
from mfgsolve.grids.behaviour import Decisions, Surprise
from mfgsolve.grids.crowd import Crowd, StoppingCrowd
from mfgsolve.grids.grid import Grid
from mfgsolve.support import validation as check
from mfgsolve.support.memory import require_memory

#: In one step a typical agent has at most this chance of an event, and moves by at most this share of the states'
#: standard deviation.
LONGEST_STEP = 0.15


def panel(
    primitives: Declarations,
    decisions: Callable[[int], Decisions],
    t: np.ndarray,
    start: tuple[Grid, np.ndarray],
    agents: int,
    seed: int,
    surprises: Callable[[int, float], Surprise] | None = None,
) -> pd.DataFrame:
    """Return a row for each agent and date, given what agents do, and shocks do to them, from each date on."""
    agents, seed = check.count("agents", agents), check.count("seed", seed, 0)
    require_memory({f"agents={agents} at {len(t):,} dates": 30.0 * agents * len(t)}, "Draw fewer, or raise dt.")
    stops, rows, latest = primitives.stops, [], None
    crowd = StoppingCrowd(*start, agents, seed, stops) if stops else Crowd(*start, agents, seed)
    for k, length in enumerate(np.diff(t, append=t[-1])):
        if (now := decisions(k)) is not latest:
            crowd.meet(latest := now)
        flows = crowd.read(np.hstack([crowd.dynamics.control[0], crowd.dynamics.payoff[0]]))
        rows.append(np.column_stack([crowd.state, crowd.generation, crowd.stops, crowd.x, flows]))
        pieces = int(np.ceil(length * crowd.pace() / LONGEST_STEP)) or int(length > 0)
        for piece in range(pieces):
            crowd.move(length / pieces * (1 if piece else 0.5))
            crowd.leap(length / pieces)
        if pieces:
            crowd.move(length / pieces / 2)
        if length and surprises and (surprise := surprises(k, length)):
            crowd.strike(*surprise)
    state, generation, taken, *columns = np.stack(rows, 1).reshape(agents * len(t), -1).T
    labels = pd.Index(primitives.labels, tupleize_cols=False)
    table = {"agent": np.repeat(np.arange(agents), len(t)), "t": np.tile(t, agents)}
    table |= (
        {"generation": generation.astype(int)}
        if "death" in primitives.methods or any(kind.leaves for kind in stops.kinds)
        else {}
    )
    table |= {"stops": taken.astype(int)} if stops else {}
    named = pd.Categorical.from_codes(state.astype(int), labels)
    table["state"] = state.astype(int) if primitives.labels == list(range(primitives.size)) else named
    names = [f"x.{name}" if name in (*table, "payoff") else name for name in primitives.names]
    names += [*control_names(len(columns) - len(names) - 1), "payoff"]
    return pd.DataFrame(table | dict(zip(names, columns)))
