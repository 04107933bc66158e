"""The search for the parameters whose steady state hits targets."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import numpy as np
from scipy.optimize import least_squares

from mfgsolve.classical.economy_checks import require_economy
from mfgsolve.classical.stationary.solver import stationary_equilibrium
from mfgsolve.economies.base import Economy
from mfgsolve.equations.declarations import Declarations
from mfgsolve.equations.queries import by_name
from mfgsolve.grids.equilibrium import Equilibrium
from mfgsolve.support import validation as check
from mfgsolve.support.doubts import doubt
from mfgsolve.support.errors import ConvergenceError, EconomyError, ParameterError

E = TypeVar("E", bound=Economy)
#: The grids of the search, as a share of those of a stationary equilibrium. They are refined where that is too few.
RESOLUTION = 0.5
Ranges = dict[str, tuple[float, float]]
#: Functions of a steady state, by name.
Moments = Mapping[str, Callable[[Equilibrium], float]] | None
#: The relative step of the derivatives, the move at which the search stops, and the miss that it accepts.
NUDGE, SETTLED, HIT = 1e-3, 1e-7, 1e-4
#: A direction is left free if it moves the targets by less than this share of what the strongest one does.
PINNED = 1e-4


def checked_ranges(economy: Economy, parameters: Mapping[str, Sequence[float]] | None, inputs: bool = True) -> Ranges:
    """Return the user's ranges, once the economy accepts both ends of each, also as `inputs` of a network."""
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
        low, high = (Declarations(dataclasses.replace(economy, **{name: end})) for end in ranges[name])
        fixed = low.states == high.states and low.labels == high.labels and low.regimes() == high.regimes()
        check.require(
            not inputs or (fixed and np.array_equal(low.centre, high.centre)),
            f"parameters[{name!r}]",
            ends,
            "it moves the state space or a shock's values; solve once for each value",
        )
    return ranges


def _measured(rest: Equilibrium, name: str, moments: Moments) -> float:
    if moments and name in moments:
        return moments[name](rest)
    parts = [check.choose("targets", part.strip(), rest) for part in ([name] if name in rest else name.split("/", 1))]
    check.require(not any(map(np.ndim, parts)), "targets", name, "it differs by discrete state; pick one in `moments`")
    return parts[0] / parts[1] if parts[1:] else parts[0]


def hit_targets(
    rest_at: Callable[[dict[str, float]], Equilibrium | None],
    ranges: Ranges,
    targets: Mapping[str, float],
    moments: Moments,
    nodes: int = 7,
) -> dict[str, float]:
    """Return the parameters in their ranges whose steady state hits the targets, or raise with what can be reached."""
    named_targets = by_name(targets)
    check.require(named_targets, "targets", targets, "give a dict such as {'K/L': 5.0}")
    targets = {name: check.number(name, value) for name, value in (named_targets or {}).items()}
    if len(targets) < len(ranges):
        problem = f"The targets {list(targets)} do not pin down the {len(ranges)} parameters {list(ranges)}."
        doubt(ParameterError(f"{problem} Give one independent target for each."))
    low, high = np.array(list(ranges.values())).T
    wanted = np.array(list(targets.values()))

    def named(position: np.ndarray) -> dict[str, float]:
        return dict(zip(ranges, np.clip(low + (high - low) * (position - 1), low, high).tolist()))

    def measure(position: np.ndarray) -> np.ndarray:
        rest = rest_at(named(position))
        return np.array([np.nan if rest is None else _measured(rest, name, moments) for name in targets])

    lattice = np.array(list(itertools.product(np.linspace(1, 2, nodes if len(ranges) == 1 else 3), repeat=len(ranges))))
    seen = np.array([measure(position) for position in lattice])
    solved = np.isfinite(seen).all(1)
    check.require(
        solved.any(), "parameters", ranges, "no stationary equilibrium was found in these ranges; give others"
    )
    lattice, seen = lattice[solved], seen[solved]
    scale = np.ptp(seen, axis=0) + 1e-9 * (1 + np.abs(wanted))
    start = lattice[np.argmin(np.linalg.norm((seen - wanted) / scale, axis=1))]
    found = least_squares(
        lambda p: np.nan_to_num((measure(p) - wanted) / scale, nan=1e3),
        start,
        bounds=(1, 2),
        diff_step=NUDGE,
        xtol=SETTLED,
        method="dogbox",
        max_nfev=40,
    )
    if not np.abs(found.fun).max() < HIT:
        asked = ", ".join(f"{name}={value:g}" for name, value in targets.items())
        reach = ", ".join(f"{name} from {a:.5g} to {b:.5g}" for name, a, b in zip(targets, seen.min(0), seen.max(0)))
        raise ParameterError(
            f"{asked} is out of reach. The ranges {ranges} give {reach}. Choose targets they can give together, "
            f"or wider ranges."
        )
    sizes, directions = np.linalg.svd(found.jac)[1:]
    if len(targets) >= len(ranges) and (loose := directions[np.sum(sizes > PINNED * sizes[0]) :]).size:
        free = " and ".join(name for name, share in zip(ranges, np.abs(loose).max(0)) if share > 0.01)
        message = (
            f"The targets {list(targets)} do not pin down {free}: many other values hit them too, and "
            f"{named(found.x)} is an arbitrary one. Give one independent target for each parameter."
        )
        doubt(ParameterError(message))
    return named(found.x)


def calibrate(
    economy: E,
    targets: Mapping[str, float],
    parameters: Mapping[str, Sequence[float]] | Sequence[str],
    *,
    moments: Moments = None,
) -> E:
    """Return the economy whose stationary equilibrium hits the targets, without a network.

    Parameters
    ----------
    targets
        Wanted values by name. A name is a result such as "K", a ratio such as "K/Y", or a key of `moments`.
    parameters
        The range (low, high) of each parameter that may move. A name alone may move from half to twice its value.
    moments
        Further functions of the equilibrium, such as `{"gini": lambda rest: rest.distribution.gini()}`.

    Returns
    -------
    Economy
        A copy with the parameters that were found.

    Examples
    --------
    >>> economy = mfg.calibrate(mfg.KrusellSmith(), {"K/Y": 3}, {"rho": (0.02, 0.08)})
    >>> round(economy.rho, 3)
    0.046
    """
    require_economy(economy)
    if isinstance(parameters, Mapping):
        ranges = checked_ranges(economy, parameters, inputs=False)
    else:
        fields = {field.name: getattr(economy, field.name) for field in dataclasses.fields(economy)}
        listed = [parameters] if isinstance(parameters, str) else parameters
        check.require(isinstance(listed, Sequence), "parameters", parameters, "give {name: (low, high)}")
        values = {name: check.number(name, check.choose("parameters", name, fields)) for name in listed}
        check.require(
            all(values.values()), "parameters", values, "a parameter at zero needs a range; give {name: (low, high)}"
        )
        ranges = {name: (min(value / 2, 2 * value), max(value / 2, 2 * value)) for name, value in values.items()}
    check.require(ranges, "parameters", parameters, "give at least one, as {name: (low, high)}")
    failures: list[Exception] = []

    def rest_at(values: dict[str, float]) -> Equilibrium | None:
        try:
            return stationary_equilibrium(dataclasses.replace(economy, **values), resolution=RESOLUTION)
        except (ParameterError, EconomyError, ConvergenceError) as error:
            failures.append(error)
            return None

    try:
        return dataclasses.replace(economy, **hit_targets(rest_at, ranges, targets, moments, 5))
    except ParameterError as error:
        if not failures:
            raise
        raise ParameterError(f"{error} Part of the ranges has no equilibrium: {failures[0]}") from error
