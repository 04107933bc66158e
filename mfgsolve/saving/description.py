"""Describes economies, approximations, networks and arrays as JSON values, and takes them back.

Classes are looked up among those that the program has already defined. Nothing that a file names is imported or run.
"""

from __future__ import annotations

import base64
import dataclasses
import io
from typing import Any

import numpy as np

from mfgsolve.economies.base import Economy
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
