"""Reads and writes `.keras` archives."""

from __future__ import annotations

import json
import tempfile
import zipfile
import zlib
from pathlib import Path

import tensorflow as tf

from mfgsolve.economies.base import Economy
from mfgsolve.saving.policy_model import GIVEN_ECONOMY, PolicyModel, digest_of
from mfgsolve.support import validation as check
from mfgsolve.support.errors import EconomyError, FileFormatError
from mfgsolve.support.files import FilePath, as_path, replacing, require_small

#: The solution's name in a folder of results.
SOLUTION = "solution.keras"
DAMAGE = (
    OSError,
    EOFError,
    LookupError,
    TypeError,
    ValueError,
    AttributeError,
    RuntimeError,
    MemoryError,
    tf.errors.OpError,
    zipfile.BadZipFile,
    zlib.error,
)


def write(model: PolicyModel, path: FilePath) -> None:
    """Save a model. A failure leaves any earlier file as it was."""
    target = as_path("path", path)
    check.require(str(path).endswith(".keras"), "path", str(path), "give a name that ends in .keras")
    check.require(not target.is_dir(), "path", str(path), "it is a folder; give a file name")
    with replacing(target, ".keras") as temporary:
        model.save(temporary)


def read(path: FilePath, economy: Economy | type[Economy] | None = None) -> PolicyModel:
    """Load a model. Keras's own loader is not used, because it resolves whichever class a file names."""
    source = as_path("path", path)
    usable = (
        economy is None or isinstance(economy, Economy) or (isinstance(economy, type) and issubclass(economy, Economy))
    )
    check.require(usable, "economy", economy, "give a subclass of Economy, or an instance of one")
    if source.is_dir():
        check.require(
            (source / SOLUTION).exists(), "path", str(path), f"this folder holds no {SOLUTION}; give a .keras file"
        )
        source /= SOLUTION
    if not source.exists():
        raise FileNotFoundError(f"path={str(path)!r} does not exist. Give a file that Solution.save wrote.")
    require_small(source, f"path={str(path)!r}")
    token = GIVEN_ECONOMY.set(economy)
    try:
        with zipfile.ZipFile(source) as archive:
            config, weights = json.loads(archive.read("config.json")), archive.read("model.weights.h5")
        if config.get("registered_name") != "mfgsolve>PolicyModel":
            raise FileFormatError(
                "It is a Keras model, but not an mfgsolve solution. Open it with keras.models.load_model."
            )
        model = PolicyModel.from_config(config["config"])
        with tempfile.TemporaryDirectory() as folder:
            (Path(folder) / "model.weights.h5").write_bytes(weights)
            model.load_weights(Path(folder) / "model.weights.h5")
        model.record.digest = model.record.digest or digest_of(model.equilibrium)
    except FileFormatError as error:
        raise FileFormatError(f"path={str(path)!r}: {error}") from error
    except (EconomyError, PermissionError):
        raise
    except DAMAGE as error:
        raise FileFormatError(
            f"path={str(path)!r} is truncated, damaged or not an mfgsolve solution, "
            "or its economy's class has changed shape "
            f"({type(error).__name__}: {str(error)[:120]}). Give a file that Solution.save wrote."
        ) from error
    finally:
        GIVEN_ECONOMY.reset(token)
    return model


def to_bytes(model: PolicyModel) -> bytes:
    """Return the contents of a model's file."""
    with tempfile.TemporaryDirectory() as folder:
        write(model, Path(folder) / SOLUTION)
        return (Path(folder) / SOLUTION).read_bytes()


def from_bytes(contents: bytes, economy: Economy) -> PolicyModel:
    """Take back what `to_bytes` returned."""
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / SOLUTION).write_bytes(contents)
        return read(folder, economy)
