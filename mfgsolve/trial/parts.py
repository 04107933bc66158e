"""The pieces that a trial function is made of. Each is a frozen dataclass, and its fields are all that is saved."""

from __future__ import annotations

import dataclasses
from typing import Any, dataclass_transform

import numpy as np

#: Every kind of part, by the name under which files hold it. A name that has been released keeps its meaning.
KINDS: dict[str, type[Part]] = {}


@dataclass_transform(frozen_default=True)
class Part:
    """Its fields are numbers, float64 arrays, other parts, and tuples of these."""

    def __init_subclass__(cls) -> None:
        KINDS[cls.__name__] = dataclasses.dataclass(frozen=True, eq=False)(cls)


def described(value: Any) -> Any:
    """Return a part as JSON values."""
    if isinstance(value, Part):
        return {"part": type(value).__name__, "fields": {name: described(item) for name, item in vars(value).items()}}
    if isinstance(value, np.ndarray):
        return {"shape": list(value.shape), "entries": value.ravel().tolist()}
    return [described(item) for item in value] if isinstance(value, tuple) else value


def restored(value: Any) -> Any:
    """Take back what `described` returned."""
    if not isinstance(value, dict):
        return tuple(map(restored, value)) if isinstance(value, list) else value
    if "part" in value:
        return KINDS[value["part"]](**{name: restored(item) for name, item in value["fields"].items()})
    return np.array(value["entries"], float).reshape(value["shape"])
