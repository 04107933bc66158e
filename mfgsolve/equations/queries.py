"""Turns the states and shocks that users pass into arrays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mfgsolve.equations.declarations import Declarations
from mfgsolve.support import validation as check
from mfgsolve.support.labels import Label, label_positions

#: Levels of the shocks and stocks: a number, a list, or a dict or Series by name.
Levels: TypeAlias = ArrayLike | Mapping[str, float] | None
#: Continuous states or paths of shocks: an array, or a dict or DataFrame by name.
Table: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | None
#: Discrete states, by label or position.
Labels: TypeAlias = Label | Sequence[Label] | np.ndarray


def by_name(value: object) -> Mapping[str, object] | None:
    """Return a dict, or a Series or DataFrame whose entries have names, as a mapping. Otherwise return None."""
    if isinstance(value, pd.Series | pd.DataFrame) and all(isinstance(key, str) for key in value.keys()):  # noqa: SIM118
        return dict(value.items())
    return value if isinstance(value, Mapping) else None


def named_in(levels: Levels) -> set[str]:
    """Return the names that levels carry."""
    return set(by_name(levels) or ())


def exogenous_values(
    primitives: Declarations, z: Levels, default: np.ndarray | None = None, name: str = "z"
) -> np.ndarray:
    """Return an exogenous vector with the given levels.

    A number or a list gives the shocks, or these and the stocks.
    """
    values, named = (primitives.centre if default is None else default).copy(), by_name(z)
    if named is not None:
        places = {key: i for i, key in enumerate(primitives.moving)}
        for key, level in named.items():
            check.require(
                key in places or key not in primitives.defined, name, key, "the equilibrium sets it; leave it out"
            )
            values[check.choose(name, key, places)] = check.number(key, level)
    elif z is not None:
        given = check.array(name, z).ravel()
        fits = len(given) in (len(primitives.shocks), len(primitives.moving))
        check.require(fits, name, z, f"give one number for each of {primitives.moving}, or a dict by name")
        values[: len(given)] = given
    return values


def shock_paths(primitives: Declarations, z_values: Table, regimes: bool = False) -> tuple[np.ndarray, bool]:
    """Return paths [time, path, shock], and whether the user gave a batch of them.

    `regimes` must keep to their values.
    """
    names = [shock.name for shock in primitives.shocks]
    if isinstance(z_values, pd.DataFrame) and (
        set(z_values.columns) & set(names) or (len(names) > 1 and by_name(z_values))
    ):
        z_values = dict(z_values.items())
    if isinstance(z_values, Mapping):
        given = {key: check.array(f"z_values[{key!r}]", path) for key, path in z_values.items()}
        for key in given:
            check.require(
                key not in primitives.defined, "z_values", key, "only shocks follow a given path; leave it out"
            )
            check.choose("z_values", key, dict.fromkeys(names))
        shapes = {path.shape for path in given.values()}
        check.require(len(shapes) == 1, "z_values.shapes", sorted(shapes), "give paths of one length")
        shape = shapes.pop()
        paths = np.stack([given.get(s.name, np.full(shape, float(s.mean))) for s in primitives.shocks], -1)
    else:
        paths = check.array("z_values", z_values)
        paths = paths[..., None][..., : len(names)] if len(names) <= 1 else paths
    layout = "[time] or [time, path]" if len(names) <= 1 else f"[time, shock] or [time, path, shock], for {names}"
    fits = paths.ndim in (2, 3) and paths.shape[-1] == len(names)
    check.require(fits, "z_values.shape", paths.shape[: -1 if len(names) == 1 else None], f"give {layout}")
    for i, regime in primitives.regimes() if regimes else ():
        stray = paths[..., i][np.abs(paths[..., i, None] - regime.values).min(-1) > 1e-6 * regime.half_range()]
        left_out = isinstance(z_values, Mapping) and regime.name not in z_values
        fix = f"that is no value of the regime {regime.name!r}; give one of {list(regime.values)}"
        check.require(left_out or not stray.size, "z_values", stray[:1], fix)
    return (paths, True) if paths.ndim == 3 else (paths[:, None], False)


def state_points(primitives: Declarations, x: Table, state: Labels) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
    """Return flat continuous states [point, axis], discrete states [point], and the shape for the answer."""
    axes = len(primitives.states)
    if axes == 0:
        check.require(x is None or state is None, "x", x, "this economy has no continuous state; give only `state`")
        state, points = cast(Labels, x if state is None else state), np.zeros(0)
        state = primitives.labels if state is None else state
    else:
        check.require(x is not None, "x", x, f"give values of {primitives.names}")
        if isinstance(x, pd.Series | pd.DataFrame) and (
            named_in(x) & set(primitives.names) or (axes > 1 and by_name(x))
        ):
            x = dict(x.items())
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


def _state_index(labels: list[Label], state: Labels) -> np.ndarray:
    """Return positions for discrete states given by label or, failing that, by position."""
    known = label_positions(labels)
    if isinstance(state, tuple) and state in known:
        return np.array(known[state])
    if state is labels:
        return np.arange(len(labels))
    given = np.asarray(state, dtype=object)
    for item in set(given.ravel()):
        check.require(item in known, "state", item, f"give a label, or a position from 0 to {len(labels) - 1}")
    return np.array([known[item] for item in given.ravel()], dtype=int).reshape(given.shape)
