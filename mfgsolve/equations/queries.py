"""Turns the states and shocks that users pass into arrays."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mfgsolve import validation as check
from mfgsolve.equations.primitives import Primitives


def shock_values(primitives: Primitives, z: Any, default: np.ndarray | None = None, name: str = "z") -> np.ndarray:
    """Return one level for each shock, from a number, a list, or a dict by name. The default is their means."""
    names = [shock.name for shock in primitives.shocks]
    values = (primitives.centre[: len(names)] if default is None else default).copy()
    if isinstance(z, Mapping):
        for key, level in z.items():
            values[check.choose(name, key, {k: i for i, k in enumerate(names)})] = check.number(key, level)
    elif z is not None:
        values = check.array(name, z).ravel()
        check.require(len(values) == len(names), name, z, f"give one number for each of {names}, or a dict by name")
    return values


def shock_paths(primitives: Primitives, z_values: Any) -> tuple[np.ndarray, bool]:
    """Return paths [time, path, shock], and whether the user gave a batch of them."""
    names = [shock.name for shock in primitives.shocks]
    if isinstance(z_values, pd.DataFrame) and set(z_values.columns) & set(names):
        z_values = {key: z_values[key] for key in z_values.columns}
    if isinstance(z_values, Mapping):
        given = {key: check.array(f"z_values[{key!r}]", path) for key, path in z_values.items()}
        for key in given:
            check.choose("z_values", key, dict.fromkeys(names))
        shapes = {path.shape for path in given.values()}
        check.require(len(shapes) == 1, "z_values.shapes", sorted(shapes), "give paths of one length")
        shape = shapes.pop()
        paths = np.stack([given.get(s.name, np.full(shape, float(s.mean))) for s in primitives.shocks], -1)
    else:
        paths = check.array("z_values", z_values)
        paths = paths[..., None] if len(names) == 1 else paths
    layout = "[time] or [time, path]" if len(names) == 1 else f"[time, shock] or [time, path, shock], for {names}"
    fits = paths.ndim in (2, 3) and paths.shape[-1] == len(names)
    check.require(fits, "z_values.shape", paths.shape[: -1 if len(names) == 1 else None], f"give {layout}")
    return (paths, True) if paths.ndim == 3 else (paths[:, None], False)


def state_points(primitives: Primitives, x: Any, state: Any) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
    """Return flat continuous states [point, axis], discrete states [point], and the shape for the answer."""
    axes = len(primitives.states)
    if axes == 0:
        check.require(x is None or state is None, "x", x, "this economy has no continuous state; give only `state`")
        state, points = (x if state is None else state), np.zeros(0)
        state = primitives.labels if state is None else state
    else:
        check.require(x is not None, "x", x, f"give values of {primitives.names}")
        if isinstance(x, Mapping):
            check.require(set(x) == set(primitives.names), "x", list(x), f"give exactly {primitives.names}")
            points = np.stack(np.broadcast_arrays(*(check.array(name, x[name]) for name in primitives.names)), -1)
        else:
            points = check.array("x", x)[..., None] if axes == 1 else check.array("x", x)
        check.require(points.shape[-1:] == (axes,), "x.shape", points.shape, f"put {primitives.names} on the last axis")
        state = 0 if state is None else state
    index = _state_index(primitives.labels, state)
    try:
        shape = np.broadcast_shapes(points.shape[:-1], index.shape)
    except ValueError:
        check.require(False, "state.shape", index.shape, f"give one state, or one for each point {points.shape[:-1]}")
    flat = np.broadcast_to(points, (*shape, axes)).reshape(int(np.prod(shape)), axes)
    return flat, np.broadcast_to(index, shape).ravel(), shape


def _state_index(labels: list[Any], state: Any) -> np.ndarray:
    """Return positions for discrete states given by label or, failing that, by position."""
    known = {**{i: i for i in range(len(labels))}, **{label: i for i, label in enumerate(labels)}}
    if isinstance(state, tuple) and state in known:
        return np.array(known[state])
    if state is labels:
        return np.arange(len(labels))
    given = np.asarray(state, dtype=object)
    for item in set(given.ravel()):
        check.require(item in known, "state", item, f"give a label, or a position from 0 to {len(labels) - 1}")
    return np.array([known[item] for item in given.ravel()], dtype=int).reshape(given.shape)
