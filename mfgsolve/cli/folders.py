"""The folder of a run's results. No run overwrites another's, whatever runs beside it."""

from __future__ import annotations

import contextlib
import itertools
import sys
from collections.abc import Iterator
from pathlib import Path

import filelock

from mfgsolve.support import validation as check
from mfgsolve.support.errors import ParameterError
from mfgsolve.support.files import require_writable


def _made(folder: Path) -> list[Path]:
    """Make a folder that does not exist yet, and return all that this made, deepest first."""
    missing = [each for each in (folder, *folder.absolute().parents) if not each.exists()]
    folder.mkdir(parents=True)
    return missing


def _numbered(stem: Path) -> tuple[Path, list[Path]]:
    """Make the first free folder stem-1, stem-2, ... Making it is what reserves it."""
    for run in itertools.count(1):
        folder = stem.with_name(f"{stem.name}-{run}")
        with contextlib.suppress(FileExistsError):
            return folder, _made(folder)
        if not stem.parent.is_dir():
            break
    raise NotADirectoryError(0, f"{stem.parent} is not a folder")


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Keep other runs out of a folder. The system drops the lock when this one ends, even by a kill."""
    mark = folder / ".running"
    try:
        lock = filelock.FileLock(mark).acquire(timeout=0)
    except filelock.Timeout:
        raise check.refusal("--out", str(folder), "another run is writing there; give another folder") from None
    with lock:
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                mark.unlink()


@contextlib.contextmanager
def claimed(out: str | None, default: str, names: list[str], overwrite: bool) -> Iterator[Path]:
    """Yield a folder in which this run alone writes the named files. One that is left empty is removed again."""
    made: list[Path] = []
    folder = Path(out or default).expanduser()
    check.require(out is None or folder.is_dir() or not folder.exists(), "--out", out, "it is a file; give a folder")
    try:
        if out is None:
            folder, made = _numbered(folder)
        else:
            with contextlib.suppress(FileExistsError):
                made = _made(folder)
        require_writable(folder)
    except OSError as error:
        raise ParameterError(
            f"--out={str(folder)!r} cannot be written ({error.strerror}). Give another folder."
        ) from error
    try:
        with _locked(folder):
            taken = [name for name in names if (folder / name).exists()]
            fix = f"it already holds {', '.join(taken)}; give another folder, or add --overwrite"
            check.require(overwrite or not taken, "--out", out, fix)
            yield folder
    finally:
        with contextlib.suppress(OSError):
            for each in made:
                each.rmdir()


def still_free(folder: Path, names: list[str], overwrite: bool) -> Path:
    """Return the folder or, if something else has put such files there meanwhile, a new one beside it."""
    if overwrite or not any((folder / name).exists() for name in names):
        return folder
    other = _numbered(folder.absolute())[0]
    print(f"mfgsolve: {folder} now holds other results, so these go to {other}.", file=sys.stderr)
    return other
