"""Keeps work within the memory: in pieces, or by refusing it before it starts."""

from __future__ import annotations

import contextlib
import math
from pathlib import Path

import psutil

from mfgsolve.support.errors import ParameterError

#: The most points of a query that are evaluated at once.
PIECE = 20_000


class TooLargeError(ParameterError, MemoryError):
    """A request needs more memory than the machine has."""


def cgroup_limit(root: Path = Path("/")) -> float:
    """Return the lowest memory limit of this process's control groups and their parents, of version 1 or 2.

    psutil does not see those, which containers and batch jobs set.
    """
    groups, limits = [("", "/"), ("memory", "/")], [math.inf]
    with contextlib.suppress(OSError, ValueError):
        entries = (line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines())
        groups += [
            ("memory" if kinds else "", path) for _, kinds, path in entries if not kinds or "memory" in kinds.split(",")
        ]
    for kind, path in groups:
        for folder in (Path(path.lstrip("/")), *Path(path.lstrip("/")).parents):
            with contextlib.suppress(OSError, ValueError):
                name = "memory.limit_in_bytes" if kind else "memory.max"
                limits.append(int((root / "sys/fs/cgroup" / kind / folder / name).read_text()))
    return min(limits)


def available() -> float:
    """Return the bytes that this process may still take, within the limits of a container, a batch job or `ulimit`."""
    process = psutil.Process()
    used, addresses = process.memory_info(), process.rlimit(psutil.RLIMIT_AS)[0] if hasattr(process, "rlimit") else -1
    unmapped = addresses - used.vms if addresses > 0 else math.inf
    return float(max(0, min(psutil.virtual_memory().available, cgroup_limit() - used.rss, unmapped)))


def require_memory(needs: dict[str, float], fix: str) -> None:
    """Raise unless all the float64 numbers fit. `needs` counts them by the setting that asks for them."""
    size, free = 8 * sum(needs.values()), available()
    if size > free:
        cause = max(needs, key=lambda name: needs[name])
        raise TooLargeError(
            f"{cause} needs about {size / 1e9:,.1f} GB of memory, and {free / 1e9:.1f} GB are free. {fix}"
        )


def pieces(count: int) -> list[slice]:
    """Return the pieces in which so many points are evaluated."""
    return [slice(start, start + PIECE) for start in range(0, max(count, 1), PIECE)]
