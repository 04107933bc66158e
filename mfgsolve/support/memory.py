"""Refuses, before it starts, work that cannot fit in memory."""

from __future__ import annotations

import contextlib
from pathlib import Path

import psutil

from mfgsolve.support.errors import ParameterError


class TooLargeError(ParameterError, MemoryError):
    """A request needs more memory than the machine has."""


def available() -> float:
    """Return the bytes that this process may still take, within a container's limit if there is one."""
    free = float(psutil.virtual_memory().available)
    with contextlib.suppress(OSError, ValueError):
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()) - psutil.Process().memory_info().rss)
    return free


def require_memory(needs: dict[str, float], fix: str) -> None:
    """Raise unless all the float64 numbers fit. `needs` counts them by the setting that asks for them."""
    size, free = 8 * sum(needs.values()), available()
    if size > free:
        cause = max(needs, key=lambda name: needs[name])
        raise TooLargeError(
            f"{cause} needs about {size / 1e9:,.1f} GB of memory, and {free / 1e9:.1f} GB are free. {fix}"
        )
