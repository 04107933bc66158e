"""An economy whose parameters change along a path: one compiled economy, or *stage*, for each step."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.equations.records import AgentState, Flow
from mfgsolve.grids.grid import Grid

Stages = Sequence[CompiledEconomy]
#: The move of a limit fades out over so many times its length. Nodes that move make their agents seem to drift, which
#: adds to the error of the scheme.
FADING = 2.0


class Slide(NamedTuple):
    """How far each state's lower limit starts from where it ends. The nodes just above move with it."""

    offset: np.ndarray

    def moves(self, grid: Grid) -> list[np.ndarray]:
        """Return how far the nodes of each axis start from where they end."""
        reaches = FADING * np.abs(self.offset) + 1e-300
        return [start * np.exp((axis[0] - axis) / reach) for axis, start, reach in zip(grid.axes, self.offset, reaches)]

    def grid(self, last: Grid, left: float) -> Grid:
        """Return the grid when the share `left` of the way remains to the `last` one."""
        return last.with_axes([axis + left * move for axis, move in zip(last.axes, self.moves(last))])


class MovingLimit(CompiledEconomy):
    """An economy whose grid slides with a limit, so that agents on its edge must move as fast as the limit does.

    It is given the `last` grid. The share of the way that is left was `earlier` as the step began, is `later` at its
    end, and changes at `speed`.
    """

    def __init__(
        self, inner: CompiledEconomy, slide: Slide, last: Grid, earlier: float, later: float, speed: float
    ) -> None:
        self.inner, self.slide, self.last = inner, slide, last
        self.earlier, self.later, self.speed = earlier, later, speed
        self.moved, self.moves = slide.grid(last, later), slide.moves(last)

    def __getstate__(self) -> dict[str, object]:
        return vars(self)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "inner":
            raise AttributeError(name)
        return getattr(self.inner, name)

    def nodes(self, grid: Grid) -> Grid:
        return self.moved

    def agents(self, grid: Grid, exogenous: np.ndarray, prices: np.ndarray) -> AgentState:  # type: ignore[override]
        return self.inner.agents(self.moved, exogenous, prices)

    def gaps(self, grid: Grid, *arrays: np.ndarray) -> np.ndarray:  # type: ignore[override]
        return self.inner.gaps(self.moved, *arrays)

    def _relative(self, flow: Flow, agent: AgentState) -> Flow:
        """Return a flow with the drifts less those of the nodes."""
        columns = [np.interp(agent.x[..., d], *each) for d, each in enumerate(zip(self.moved.axes, self.moves))]
        return flow._replace(drift=flow.drift - self.speed * np.stack(columns, -1))

    def respond(self, agent: AgentState, slope: np.ndarray, curvature: np.ndarray) -> tuple[np.ndarray, Flow]:
        control, flow = self.inner.respond(agent, slope, curvature)
        return control, self._relative(flow, agent)

    def flow(self, agent: AgentState, control: np.ndarray) -> Flow:
        return self._relative(self.inner.flow(agent, control), agent)


def opening(stage: CompiledEconomy) -> CompiledEconomy:
    """Return a stage with its grid where it is as the step begins."""
    if isinstance(stage, MovingLimit):
        return MovingLimit(stage.inner, stage.slide, stage.last, stage.earlier, stage.earlier, stage.speed)
    return stage


def placed(stage: CompiledEconomy, grid: Grid) -> tuple[CompiledEconomy, Grid]:
    """Return a stage's own economy, and the states that the nodes of a grid stand for as its step begins."""
    return (stage.inner, stage.slide.grid(grid, stage.earlier)) if isinstance(stage, MovingLimit) else (stage, grid)


def spells(stages: Stages) -> list[slice]:
    """Return the runs of steps that have one stage."""
    ends = itertools.accumulate(len(list(run)) for _, run in itertools.groupby(stages, id))
    return list(itertools.starmap(slice, itertools.pairwise([0, *ends])))


def staged(stages: Stages, function: Callable[..., Any], *arrays: np.ndarray) -> Any:
    """Return `function(stage, *arrays)` for the steps of each stage, joined along the first axis."""
    parts = [function(stages[run.start], *(each[run] for each in arrays)) for run in spells(stages)]
    return parts[0] if len(parts) == 1 else tf.nest.map_structure(lambda *each: np.concatenate(each), *parts)
