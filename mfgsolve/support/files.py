"""Writes files so that no failure leaves one half written."""

from __future__ import annotations

import contextlib
import os
import shutil
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from mfgsolve.support import validation as check
from mfgsolve.support.errors import FileFormatError

FilePath = str | os.PathLike[str]
#: The most bytes to which a solution or a checkpoint may expand. Those of the built-in economies take under 3 MB.
LARGEST_FILE = 128_000_000


def require_small(archive: Path | IO[bytes], name: str) -> None:
    """Refuse an archive that would expand to more than the limit. Anything else is left for its reader to judge."""
    size = 0
    with (
        contextlib.suppress(zipfile.BadZipFile, OSError, NotImplementedError, ValueError),
        zipfile.ZipFile(archive) as opened,
    ):
        size = sum(member.file_size for member in opened.infolist())
    if size > LARGEST_FILE:
        raise FileFormatError(
            f"{name} expands to {size / 1e6:,.0f} MB, and the limit is {LARGEST_FILE / 1e6:.0f} MB. It is damaged, or "
            "not a file that mfgsolve wrote."
        )


def require_writable(folder: Path) -> None:
    """Raise `OSError` unless a file can be made in a folder. On Windows, `tempfile` would try for hours."""
    probe = folder / f".probe-{uuid.uuid4().hex[:12]}"
    probe.open("x").close()
    probe.unlink()


def as_path(name: str, path: object) -> Path:
    """Return a user's path."""
    check.require(isinstance(path, str | os.PathLike) and str(path), name, path, "give a file name")
    return Path(os.path.realpath(os.path.expanduser(path)))  # type: ignore[call-overload]


@contextlib.contextmanager
def replacing(path: Path, suffix: str = "") -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` only if the block succeeds, with its permissions."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".partial-{uuid.uuid4().hex[:12]}{suffix or path.suffix}")
    try:
        temporary.touch(0o600 if path.exists() else 0o666)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, temporary)
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)
