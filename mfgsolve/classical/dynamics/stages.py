"""An economy whose parameters change along a path: one compiled economy, or *stage*, for each step."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.equations.records import AgentState, Events, Flow
from mfgsolve.grids.grid import Grid

Stages = Sequence[CompiledEconomy]


class MovingLimit(CompiledEconomy):
    """An economy whose grid slides with a limit, so that agents on its edge must move as fast as the limit does.

    A node stands for the state that is `offset` beyond it. That was `earlier` as the step began, and changes at
    `speed`.
    """

    def __init__(self, inner: CompiledEconomy, earlier: np.ndarray, offset: np.ndarray, speed: np.ndarray) -> None:
        self.inner, self.earlier, self.offset, self.speed = inner, earlier, offset, speed

    def __getstate__(self) -> dict[str, object]:
        return vars(self)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "inner":
            raise AttributeError(name)
        return getattr(self.inner, name)

    def agents(self, grid: Grid, exogenous: np.ndarray, prices: np.ndarray) -> AgentState:  # type: ignore[override]
        return self.inner.agents(grid.shifted(self.offset), exogenous, prices)

    def gaps(self, grid: Grid, *arrays: np.ndarray) -> np.ndarray:  # type: ignore[override]
        return self.inner.gaps(grid.shifted(self.offset), *arrays)

    def respond(self, agent: AgentState, slope: np.ndarray, curvature: np.ndarray) -> tuple[np.ndarray, Flow]:
        control, flow = self.inner.respond(agent, slope, curvature)
        return control, flow._replace(drift=flow.drift - self.speed)

    def flow(self, agent: AgentState, control: np.ndarray) -> Flow:
        flow = self.inner.flow(agent, control)
        return flow._replace(drift=flow.drift - self.speed)

    def events(self, agent: AgentState, values: np.ndarray, control: np.ndarray | None = None) -> Events:
        events = self.inner.events(agent, values, control)
        born = events.birthplace - self.offset if events.birthplace.size else events.birthplace
        return events._replace(jump_targets=events.jump_targets - self.offset, birthplace=born)


def opening(stage: CompiledEconomy) -> CompiledEconomy:
    """Return a stage with its grid where it is as the step begins."""
    if isinstance(stage, MovingLimit):
        return MovingLimit(stage.inner, stage.earlier, stage.earlier, stage.speed)
    return stage


def placed(stage: CompiledEconomy, grid: Grid) -> tuple[CompiledEconomy, Grid]:
    """Return a stage's own economy, and the states that the nodes of a grid stand for as its step begins."""
    return (stage.inner, grid.shifted(stage.earlier)) if isinstance(stage, MovingLimit) else (stage, grid)


def spells(stages: Stages) -> list[slice]:
    """Return the runs of steps that have one stage."""
    ends = itertools.accumulate(len(list(run)) for _, run in itertools.groupby(stages, id))
    return list(itertools.starmap(slice, itertools.pairwise([0, *ends])))


def staged(stages: Stages, function: Callable[..., Any], *arrays: np.ndarray) -> Any:
    """Return `function(stage, *arrays)` for the steps of each stage, joined along the first axis."""
    parts = [function(stages[run.start], *(each[run] for each in arrays)) for run in spells(stages)]
    return parts[0] if len(parts) == 1 else tf.nest.map_structure(lambda *each: np.concatenate(each), *parts)
