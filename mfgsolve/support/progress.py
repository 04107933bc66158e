"""One line that says what a long call is doing. It appears after a few seconds, and is gone when the call returns."""

from __future__ import annotations

import contextlib
import contextvars
from collections.abc import Iterator

from tqdm import tqdm

#: The seconds after which the line appears, and between its changes.
PATIENCE, INTERVAL = 3.0, 0.5

_LINE: contextvars.ContextVar[tqdm | None] = contextvars.ContextVar("progress", default=None)


@contextlib.contextmanager
def _using(line: tqdm) -> Iterator[None]:
    token = _LINE.set(line)
    try:
        with line:
            yield
    finally:
        _LINE.reset(token)


def shown(call: str, verbose: bool = True) -> contextlib.AbstractContextManager[None]:
    """Return the scope of a user's call. Calls within it report on the same line."""
    if _LINE.get() is not None:
        return contextlib.nullcontext()
    layout = f"{call} [{{elapsed}}]: {{desc}}"
    options = {} if verbose else {"disable": True}
    return _using(tqdm(bar_format=layout, delay=PATIENCE, mininterval=INTERVAL, miniters=0, leave=False, **options))


def hidden() -> contextlib.AbstractContextManager[None]:
    """Return a scope in which nothing is reported, for work that has a bar of its own."""
    if (line := _LINE.get()) is not None and not line.disable and line.format_dict["elapsed"] > PATIENCE:
        line.clear()
    return _using(tqdm(disable=True))


def report(work: str) -> None:
    """Say what is being done."""
    if (line := _LINE.get()) is not None and not line.disable:
        line.set_description_str(work, refresh=False)
        line.update()
