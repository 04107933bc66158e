"""Describes economies, approximations, networks and arrays as JSON values, and takes them back.

Classes are looked up among those that the program has already defined. Nothing that a file names is imported or run.
"""

from __future__ import annotations

import base64
import dataclasses
import io
from typing import Any

import numpy as np
import tensorflow as tf

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.economies.base import Economy
from mfgsolve.equations.control import optimal_control
from mfgsolve.equations.structure import probe_agents
from mfgsolve.trial.aggregate_variables import price_switches
from mfgsolve.support.errors import FileFormatError
from mfgsolve.support.files import require_small


def pack(arrays: dict[str, np.ndarray]) -> str:
    """Return arrays as a NumPy archive in base 64."""
    buffer = io.BytesIO()
    np.savez_compressed(buffer, allow_pickle=False, **arrays)
    return base64.b64encode(buffer.getvalue()).decode()


def unpack(text: str) -> dict[str, np.ndarray]:
    """Take back what `pack` returned."""
    packed = base64.b64decode(text)
    require_small(io.BytesIO(packed), "An array in the file")
    with np.load(io.BytesIO(packed), allow_pickle=False) as archive:
        return dict(archive)


def _plain(value: object) -> bool:
    return (
        all(map(_plain, value))
        if isinstance(value, list | tuple)
        else value is None or type(value) in (bool, int, float, str)
    )


def describe(instance: Any) -> dict[str, Any]:
    """Describe a dataclass. Fields that JSON cannot hold, such as functions, are only listed."""
    values = {
        f.name: getattr(instance, f.name)
        for f in dataclasses.fields(instance)
        if f.init and f.metadata.get("saved", True)
    }
    values = {name: value.item() if isinstance(value, np.generic) else value for name, value in values.items()}
    return {
        "class": type(instance).__name__,
        "defined_in": type(instance).__module__,
        "fields": {name: value for name, value in values.items() if _plain(value)},
        "omitted": [name for name, value in values.items() if not _plain(value)],
    }


def subclasses(base: type) -> list[type]:
    """Return every class below a base class."""
    children: list[type] = base.__subclasses__()
    return [each for child in children for each in (child, *subclasses(child))]


def find_class(description: dict[str, Any], known: list[Any]) -> Any:
    """Return the newest class with the described name, from the same module if there is one."""
    name = description["class"]
    named = [kind for kind in known if kind.__name__ == name]
    if not named:
        raise FileFormatError(
            f"The file needs the class {name}, from {description['defined_in']}, which this program has not defined. "
            "Import it "
            f"before loading, or pass an economy as load(path, economy={name}). Loading never imports code."
        )
    return ([kind for kind in named if kind.__module__ == description["defined_in"]] or named)[-1]


def rebuild(description: dict[str, Any], kind: type[Economy]) -> Economy:
    """Return the described economy, of a given class."""
    if description["omitted"]:
        raise FileFormatError(
            f"The parameters {description['omitted']} of {description['class']} could not be saved, "
            "as they are not numbers, "
            f"text or lists. Pass the economy itself: load(path, economy={description['class']}(...))."
        )
    try:
        return kind(**description["fields"])
    except (TypeError, ValueError) as error:
        raise FileFormatError(
            f"{kind.__name__} has changed since saving, and refuses the saved parameters: {error}"
        ) from error


def fingerprint(compiled: CompiledEconomy) -> dict[str, list[float]]:
    """Return what each of the economy's methods gives at fixed points. It changes with equations, not with comments."""
    primitives = compiled.primitives
    agent = probe_agents(primitives)[0]
    if primitives.solved:
        # Some variables are guessed at zero, where their coefficients would not show.
        solved = primitives.solved_in(agent.prices) + 1e-2 * primitives.rho * (
            2 + np.cos(np.arange(len(primitives.solved)))
        )
        agent = agent._replace(prices=tf.concat([agent.prices[..., : -len(primitives.solved)], solved], -1))
    half = [0.3 * shock.half_range() for shock in primitives.shocks] + [0.0] * (
        len(primitives.centre) - len(primitives.shocks)
    )
    exogenous, mass = agent.exogenous + np.array(half), tf.ones_like(agent.indicator[..., :1]) / agent.x.shape[1]
    slope = tf.ones_like(agent.x) * [0.9 * (sign or 1) for sign in compiled.structure.signs]
    control = optimal_control(primitives, slope, -tf.abs(slope), agent._replace(exogenous=exogenous))
    moved = primitives.prices(
        exogenous, (agent.x, agent.indicator, mass), 0.1 * control, solved=primitives.solved_in(agent.prices)
    )[0]
    agent = agent._replace(exogenous=exogenous)
    flow = primitives.flow(control, agent)
    events = primitives.events(
        agent, tf.constant(0.1 * np.cos(np.arange(primitives.size)) + np.zeros(agent.indicator.shape))
    )
    results: dict[str, Any] = {
        "states": [[s.low, s.high, len(s.lower), len(s.upper)] for s in primitives.states],
        "discrete_states": [primitives.size],
        "shocks": [
            *primitives.shock_motion(exogenous),
            events.discount[:, :1] if "discount" in primitives.methods else primitives.at(exogenous)[0].rho,
        ],
        "prices": [agent.prices, moved],
        "control": [control],
        **dict(zip(("payoff", "drift", "volatility"), ([part] for part in flow))),
        "switching": events[:2],
        "jumps": events[2:4],
    }
    if primitives.methods or primitives.regimes():
        members = (agent.x, agent.indicator, mass)
        results["discount"] = [
            events.discount,
            *(part for _, regime in primitives.regimes() for part in regime.chain()),
        ]
        results["birth"] = [events.births, events.birthplace]
        results["conditions"] = primitives.conditions(exogenous, moved, members, 0.1 * control)[:2]
    summaries = {}
    for name, parts in results.items():
        values = np.nan_to_num(np.concatenate([np.zeros(0), *map(np.ravel, parts)]), posinf=0, neginf=0)
        weights = 1.5 + np.cos(np.outer(np.arange(1, 4), np.arange(values.size)))
        summaries[name] = (weights @ np.arcsinh(values)).tolist()
    if primitives.jumping:
        # A floor or a cap shows only where it binds, so the difference that decides it is recorded.
        moments = tf.ones([1, 1, compiled.moment_count], tf.float64)
        gaps = price_switches(primitives, exogenous, moments, primitives.solved_in(agent.prices))
        summaries["prices"] += np.abs(np.nan_to_num(gaps)).ravel().tolist()
    return summaries
