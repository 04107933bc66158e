"""The file from which an interrupted run resumes."""

from __future__ import annotations

import json
import zipfile
import zlib

import numpy as np

from mfgsolve.support.errors import FileFormatError, ParameterError
from mfgsolve.support.files import FilePath, as_path, replacing, require_small, require_writable

#: Each format lays out the networks differently for some economies, so a run keeps the one in which it began.
FORMAT_VERSION = 4
#: The file's name when the user gives a folder.
NAME = "mfgsolve-checkpoint.npz"


class Checkpoint:
    """One NumPy archive, replaced atomically. Its header says which run it belongs to.

    Parameters
    ----------
    path
        A folder, or a file if one exists there or the name ends in ".npz".
    identity
        Everything that a resumed run must share with the first, as JSON values.
    chief
        Whether this process writes. All workers read.
    name
        The file's name in a folder.
    """

    def __init__(self, path: FilePath, identity: dict[str, object], chief: bool = True, name: str = NAME) -> None:
        path = as_path("checkpoint", path)
        self.path = path if path.is_file() or (path.suffix == ".npz" and not path.is_dir()) else path / name
        self.identity, self.chief, self.version = json.loads(json.dumps(identity)), chief, FORMAT_VERSION

    def prepare(self) -> None:
        """Find out before any training whether the file is ours, and whether it can be written."""
        self.read()
        try:
            if self.chief:
                self.path.parent.mkdir(parents=True, exist_ok=True)
                require_writable(self.path.parent)
        except OSError as error:
            raise ParameterError(
                f"checkpoint={str(self.path)!r} cannot be written ({error.strerror}). Give another path."
            ) from error

    def read(self) -> dict[str, np.ndarray] | None:
        """Return the saved arrays, or None if there is no file yet."""
        if not self.path.exists():
            return None
        require_small(self.path, f"checkpoint={str(self.path)!r}")
        try:
            with self.path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(str(arrays["header"]))
            version, identity = int(header["mfgsolve_checkpoint"]), dict(header["identity"])
        except (
            OSError,
            ValueError,
            KeyError,
            TypeError,
            EOFError,
            NotImplementedError,
            zipfile.BadZipFile,
            zlib.error,
        ) as error:
            raise FileFormatError(
                f"checkpoint={str(self.path)!r} is damaged or is not an mfgsolve checkpoint. It was left as it is; "
                "give another path."
            ) from error
        if version > FORMAT_VERSION:
            raise FileFormatError(f"checkpoint={str(self.path)!r} has the newer format {version}. Upgrade mfgsolve.")
        self.version = version
        different = [name for name, value in self.identity.items() if not same(identity.get(name, value), value)]
        if different:
            raise ParameterError(
                f"checkpoint={str(self.path)!r} belongs to a run with another {' and '.join(different)}. "
                "Repeat that run's arguments, or give another path."
            )
        return arrays

    def write(self, arrays: dict[str, np.ndarray]) -> None:
        """Replace the file."""
        if self.chief:
            header = json.dumps({"mfgsolve_checkpoint": self.version, "identity": self.identity})
            with replacing(self.path) as temporary, temporary.open("wb") as file:
                np.savez(file, header=np.array(header), allow_pickle=False, **arrays)


def version_at(path: FilePath | None) -> int:
    """Return the format of the checkpoint at a path, or the present one if there is none."""
    if path is None:
        return FORMAT_VERSION
    found = Checkpoint(path, {})
    found.read()
    return found.version


def same(saved: object, current: object) -> bool:
    """Whether two JSON values agree, up to rounding and to options that did not exist when the first was saved."""
    if isinstance(saved, dict) and isinstance(current, dict):
        return all(name in current and same(value, current[name]) for name, value in saved.items())
    if isinstance(saved, list) and isinstance(current, list):
        return len(saved) == len(current) and all(map(same, saved, current))
    if isinstance(saved, float) and isinstance(current, float):
        return bool(np.isclose(saved, current, rtol=1e-9, atol=1e-12, equal_nan=True))
    return bool(saved == current)
