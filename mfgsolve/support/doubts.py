"""What happens to a number that may be wrong: it is refused, unless the user has asked for unchecked ones."""

from __future__ import annotations

import contextlib
import contextvars
from collections.abc import Iterator

from mfgsolve.support.errors import warn_user

_UNCHECKED = contextvars.ContextVar("unchecked", default=False)


@contextlib.contextmanager
def unchecked() -> Iterator[None]:
    """Let the calls in a `with` block return numbers that they would refuse as doubtful, each with a warning.

    Such a number may be wrong by any amount. Input that makes no sense is still refused.

    Returns
    -------
    context manager
        For `with`. It holds in the present thread.

    Examples
    --------
    >>> import warnings
    >>> with mfg.unchecked(), warnings.catch_warnings(action="ignore"):
    ...     guess = solution.policy(1.0, state=0, z=0.2)
    """
    token = _UNCHECKED.set(True)
    try:
        yield
    finally:
        _UNCHECKED.reset(token)


def is_checking() -> bool:
    """Whether doubtful numbers are refused."""
    return not _UNCHECKED.get()


def doubt(error: Exception, category: type[Warning] = UserWarning) -> None:
    """Raise the reason why a result cannot be trusted. Inside `unchecked`, warn of it instead."""
    if is_checking():
        error.add_note("For the number all the same, call this inside `with mfgsolve.unchecked():`.")
        raise error
    warn_user(str(error), category)
