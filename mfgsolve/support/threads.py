"""Runs pieces of work that release the interpreter's lock, such as BLAS or a graph, on several cores."""

from __future__ import annotations

import contextvars
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import psutil

A = TypeVar("A")
R = TypeVar("R")
#: BLAS's own threads would spin between its calls, so work is split among ours.
THREADS = min(psutil.cpu_count(logical=False) or 2, 4) if (psutil.cpu_count() or 1) > 2 else 2


def in_parallel(work: Callable[[A], R], pieces: Iterable[A]) -> list[R]:
    """Return the result of each piece. The first runs in this thread, and the others keep its settings of NumPy."""
    first, *others = pieces
    with ThreadPoolExecutor(len(others) or 1) as pool:
        waiting = [pool.submit(contextvars.copy_context().run, work, piece) for piece in others]
        return [work(first), *(each.result() for each in waiting)]
