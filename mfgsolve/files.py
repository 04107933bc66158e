"""Writes files so that no failure leaves one half written."""

from __future__ import annotations

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

from mfgsolve import validation as check


def as_path(name: str, path: object) -> Path:
    """Return a user's path."""
    check.require(isinstance(path, str | os.PathLike) and str(path), name, path, "give a file name")
    return Path(os.path.realpath(os.path.expanduser(path)))  # type: ignore[call-overload]


@contextlib.contextmanager
def replacing(path: Path, suffix: str = "") -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` only if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".partial-{uuid.uuid4().hex[:12]}{suffix or path.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)
