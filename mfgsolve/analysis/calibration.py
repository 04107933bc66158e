"""Parameters as inputs of the network, and the search for the values that hit targets."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from mfgsolve import validation as check
from mfgsolve.economies.base import Economy
from mfgsolve.equations.primitives import Primitives
from mfgsolve.errors import ParameterError

Ranges = dict[str, tuple[float, float]]


def checked_ranges(economy: Economy, parameters: Mapping[str, Any] | None) -> Ranges:
    """Return the user's ranges, once the economy accepts both ends of each."""
    check.require(
        parameters is None or isinstance(parameters, Mapping), "parameters", parameters, "give {name: (low, high)}"
    )
    ranges = {}
    for name, ends in (parameters or {}).items():
        value = check.choose(
            "parameters", name, {f.name: getattr(economy, f.name) for f in dataclasses.fields(economy)}
        )
        check.require(type(value) in (int, float), name, value, "only a parameter that is one number can be calibrated")
        pair = check.array(f"parameters[{name!r}]", ends)
        check.require(
            pair.shape == (2,) and pair[0] < pair[1], f"parameters[{name!r}]", ends, "give (low, high) with low < high"
        )
        ranges[name] = (float(pair[0]), float(pair[1]))
        low, high = (Primitives(dataclasses.replace(economy, **{name: end})) for end in ranges[name])
        fixed = low.states == high.states and low.labels == high.labels and np.array_equal(low.centre, high.centre)
        check.require(
            fixed,
            f"parameters[{name!r}]",
            ends,
            "it moves the state space or a shock's mean; solve once for each value",
        )
    return ranges


def hit_targets(
    measure: Callable[[dict[str, float]], np.ndarray], ranges: Ranges, targets: Mapping[str, float]
) -> dict[str, float]:
    """Return the parameters in their ranges at which `measure` gives the targets, or raise with what can be reached."""
    low, high = np.array(list(ranges.values())).T
    wanted = np.array(list(targets.values()))

    def named(position: np.ndarray) -> dict[str, float]:
        return dict(zip(ranges, np.clip(low + (high - low) * (position - 1), low, high).tolist()))

    lattice = np.array(list(itertools.product(np.linspace(1, 2, 7 if len(ranges) == 1 else 3), repeat=len(ranges))))
    seen = np.array([measure(named(position)) for position in lattice])
    scale = np.ptp(seen, axis=0) + 1e-9 * (1 + np.abs(wanted))
    start = lattice[np.argmin(np.linalg.norm((seen - wanted) / scale, axis=1))]
    found = least_squares(
        lambda p: (measure(named(p)) - wanted) / scale, start, bounds=(1, 2), diff_step=1e-3, xtol=1e-7, method="dogbox"
    )
    if not np.abs(found.fun).max() < 1e-3:
        asked = ", ".join(f"{name}={value:g}" for name, value in targets.items())
        reach = ", ".join(f"{name} from {a:.5g} to {b:.5g}" for name, a, b in zip(targets, seen.min(0), seen.max(0)))
        raise ParameterError(
            f"{asked} is out of reach. The ranges {ranges} give {reach}. Choose targets they can give together, "
            "or train over wider ranges."
        )
    return named(found.x)
