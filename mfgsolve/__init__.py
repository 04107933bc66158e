"""Checked global solutions of heterogeneous-agent economies with aggregate shocks.

>>> import mfgsolve as mfg
>>> solution = mfg.solve(mfg.KrusellSmith())
>>> print(solution.accuracy)
"""

import importlib as _importlib
import sys as _sys
from pathlib import Path as _Path
from typing import TYPE_CHECKING

from mfgsolve.support.backend import import_tensorflow as _import_tensorflow
from mfgsolve.version import __version__ as __version__

if TYPE_CHECKING:
    from mfgsolve.api import *  # noqa: F403


def _load() -> None:
    _import_tensorflow()
    api = _importlib.import_module("mfgsolve.api")
    globals().update({name: getattr(api, name) for name in api.__all__}, __all__=api.__all__)


def __getattr__(name: str) -> object:
    api = _sys.modules.get("mfgsolve.api")
    if not name.startswith("_") and (api is None or hasattr(api, "__all__")):
        _load()
    if name not in globals():
        raise AttributeError(f"module 'mfgsolve' has no attribute {name!r}")
    return globals()[name]


# A program needs everything now, so that Keras knows our classes. The command must answer --help without waiting.
if _Path((_sys.argv or [""])[0]).stem != "mfgsolve" and _sys.orig_argv[1:3] != ["-m", "mfgsolve"]:
    _load()
