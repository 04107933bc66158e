"""Evaluates an economy on a grid without the work growing with the square of the discrete states.

On a grid the discrete states repeat at each place. So each place is passed as an aggregate state of its own, whose
points are the discrete states. All share one small indicator, and rates that depend on nothing else are found once.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from mfgsolve.equations.records import AgentState


def _repeats(indicator: np.ndarray) -> bool:
    """Whether points go through the discrete states in order."""
    batch, points, states = indicator.shape
    nodes = np.arange(points)
    return batch == 1 and points > states and not points % states and bool(indicator[0, nodes, nodes % states].all())


@functools.lru_cache(4)
def _tiled(table: bytes, states: int, places: int) -> np.ndarray:
    return np.tile(np.frombuffer(table).reshape(states, states), (places, 1))


def folded(function: Callable[..., Any], agent: AgentState, *arrays: np.ndarray) -> Any:
    """Return `function(*agent, *arrays)`. On a grid, an array may have one point for each place."""
    if not _repeats(indicator := np.asarray(agent.indicator)):
        return function(*agent, *arrays)
    (points, states), batch = indicator.shape[1:], max(len(each) for each in (*agent, *arrays))
    places = points // states

    def fold(array: np.ndarray) -> np.ndarray:
        if array.shape[:2] == (1, 1):
            return array
        length = max(array.shape[1], places)
        whole = np.broadcast_to(array, (batch, length, array.shape[-1]))
        return whole.reshape(batch * places, length // places, array.shape[-1])

    def unfold(array: np.ndarray) -> np.ndarray:
        if len(array) == 1:
            return np.broadcast_to(_tiled(array.tobytes(), states, places), (batch, points, states))
        return array.reshape(batch, points, *array.shape[2:])

    x, exogenous, prices, *others = map(fold, (agent.x, agent.exogenous, agent.prices, *arrays))
    return tf.nest.map_structure(unfold, function(x, indicator[:, :states], exogenous, prices, *others))
