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

from mfgsolve.classical.kernels import Kernels
from mfgsolve.economies.base import Economy
from mfgsolve.equations.control import optimal_control
from mfgsolve.equations.structure import probe_site
from mfgsolve.errors import FileFormatError


def pack(arrays: dict[str, Any]) -> str:
    """Return arrays as a NumPy archive in base 64."""
    buffer = io.BytesIO()
    np.savez_compressed(buffer, allow_pickle=False, **arrays)
    return base64.b64encode(buffer.getvalue()).decode()


def unpack(text: str) -> dict[str, np.ndarray]:
    """Take back what `pack` returned."""
    with np.load(io.BytesIO(base64.b64decode(text)), allow_pickle=False) as archive:
        return dict(archive)


def _plain(value: Any) -> bool:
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


def subclasses(base: Any) -> list[type]:
    """Return every class below a base class."""
    return [each for child in base.__subclasses__() for each in (child, *subclasses(child))]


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


def rebuild(description: dict[str, Any], kind: Any) -> Economy:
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


def without_modules(config: Any) -> Any:
    """Return a Keras config in which only Keras's own modules are named. Other classes must be registered."""
    if isinstance(config, list):
        return [without_modules(item) for item in config]
    if not isinstance(config, dict):
        return config
    foreign = isinstance(config.get("module"), str) and config["module"].split(".")[0] not in ("keras", "builtins")
    return {key: None if foreign and key == "module" else without_modules(value) for key, value in config.items()}


def fingerprint(kernels: Kernels) -> dict[str, list[float]]:
    """Return what each of the economy's methods gives at fixed points. It changes with equations, not with comments."""
    primitives = kernels.primitives
    site = probe_site(primitives)[0]
    half = [0.3 * shock.half_range() for shock in primitives.shocks] + [0.0] * len(primitives.parameters)
    exogenous, mass = site.exogenous + np.array(half), tf.ones_like(site.indicator[..., :1]) / site.x.shape[1]
    slope = tf.ones_like(site.x) * [0.9 * (sign or 1) for sign in kernels.structure.signs]
    control = optimal_control(primitives, slope, -tf.abs(slope), site._replace(exogenous=exogenous))
    moved = primitives.prices(exogenous, (site.x, site.indicator, mass), 0.1 * control)[0]
    site = site._replace(exogenous=exogenous)
    flow = primitives.flow(control, site)
    events = primitives.events(
        site, tf.constant(0.1 * np.cos(np.arange(primitives.size)) + np.zeros(site.indicator.shape))
    )
    results: dict[str, Any] = {
        "states": [[s.low, s.high, len(s.lower), len(s.upper)] for s in primitives.states],
        "discrete_states": [primitives.size],
        "shocks": [*primitives.shock_motion(exogenous), primitives.discount(exogenous)],
        "prices": [site.prices, moved],
        "control": [control],
        **dict(zip(("payoff", "drift", "volatility"), ([part] for part in flow))),
        "switching": events[:2],
        "jumps": events[2:],
    }
    summaries = {}
    for name, parts in results.items():
        values = np.nan_to_num(np.concatenate([np.zeros(0), *map(np.ravel, parts)]), posinf=0, neginf=0)
        weights = 1.5 + np.cos(np.outer(np.arange(1, 4), np.arange(values.size)))
        summaries[name] = (weights @ np.arcsinh(values)).tolist()
    return summaries
