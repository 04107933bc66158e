"""What the subcommands do."""

from __future__ import annotations

import ast
import dataclasses
import importlib.util
import itertools
import sys
import tempfile
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import tensorflow as tf

from mfgsolve import api
from mfgsolve.cli import output
from mfgsolve.support import validation as check
from mfgsolve.training.defaults import APPROXIMATIONS
from mfgsolve.training.presets import PRESETS
from mfgsolve.training.run import is_chief

ECONOMIES = {
    "krusell_smith": api.KrusellSmith,
    "aiyagari": api.Aiyagari,
    "firms": api.FirmDynamics,
    "spatial": api.Spatial,
}


def economy_class(name: str) -> Any:
    """Return a built-in economy by name, or run the user's file and return the class that they name."""
    file, _, member = name.rpartition(":")
    if not file:
        check.require(not name.endswith(".py"), "economy", name, f"name the class too, as in {name}:MyEconomy")
        by_class = {kind.__name__: kind for kind in ECONOMIES.values()}
        return by_class.get(name) or check.choose("economy", name.replace("-", "_"), ECONOMIES)
    path = Path(file).expanduser().resolve()
    spec = importlib.util.spec_from_file_location(
        path.stem if path.stem not in sys.modules else f"user_{path.stem}", path
    )
    check.require(path.is_file() and spec, "economy", name, "there is no such Python file; give my_model.py:MyEconomy")
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.parent))
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        encoding = isinstance(error, SyntaxError) and ("null bytes" in str(error) or "codec" in str(error))
        fix = "Save it as UTF-8" if encoding else "Correct it"
        raise api.EconomyError(
            f"{file} failed to run ({type(error).__name__}: {error}). {fix}, and try again."
        ) from error
    found = {
        key: kind for key, kind in vars(module).items() if isinstance(kind, type) and issubclass(kind, api.Economy)
    }
    check.require(found, "economy", name, "the file defines no subclass of Economy")
    return check.choose("economy", member, found)


def settings(assignments: list[str]) -> dict[str, Any]:
    """Return the parameters given as NAME=VALUE. A value is a Python literal, a fraction such as 1/3, or text."""
    values: dict[str, Any] = {}
    for assignment in assignments:
        name, equals, text = (part.strip() for part in assignment.partition("="))
        check.require(name and equals and text, "--set", assignment, "give NAME=VALUE, as in gamma=3")
        try:
            top, slash, bottom = text.partition("/")
            values[name] = float(top) / float(bottom) if slash else ast.literal_eval(text)
        except (ValueError, SyntaxError, ZeroDivisionError):
            values[name] = text
    return values


def _strategy(arguments: Namespace) -> tf.distribute.Strategy | None:
    """Return the strategy. It must be made before TensorFlow runs anything."""
    count = arguments.cpu_devices
    check.require(
        count is None or arguments.strategy == "mirrored", "--cpu-devices", count, "use it with --strategy mirrored"
    )
    if arguments.strategy == "multi_worker":
        return tf.distribute.MultiWorkerMirroredStrategy()
    if count is not None:
        devices = [tf.config.LogicalDeviceConfiguration()] * check.count("--cpu-devices", count)
        tf.config.set_logical_device_configuration(tf.config.list_physical_devices("CPU")[0], devices)
        return tf.distribute.MirroredStrategy([f"CPU:{i}" for i in range(count)])
    return tf.distribute.MirroredStrategy() if arguments.strategy else None


def _folder(out: str, names: list[str], overwrite: bool) -> Path:
    """Return the output folder, once it is clear that writing there will work and will lose nothing."""
    folder = Path(out).expanduser()
    check.require(folder.is_dir() or not folder.exists(), "--out", out, "it is a file; give a folder")
    taken = [name for name in names if (folder / name).exists()]
    check.require(
        overwrite or not taken,
        "--out",
        out,
        f"it already holds {', '.join(taken)}; give another folder, or add --overwrite",
    )
    try:
        tempfile.TemporaryFile(
            dir=next(parent for parent in (folder, *folder.absolute().parents) if parent.exists())
        ).close()
    except OSError as error:
        raise api.ParameterError(f"--out={out!r} cannot be written ({error.strerror}). Give another folder.") from error
    return folder


def solve(arguments: Namespace) -> int:
    """Solve an economy and write the results, whether or not they pass."""
    strategy = _strategy(arguments)
    economy = economy_class(arguments.economy)(**settings(arguments.set))
    approximation, training = arguments.approximation, None
    if approximation and ":" in approximation:
        name, size = approximation.split(":", 1)
        approximation = check.choose("--approximation", name, APPROXIMATIONS)(int(size) if size.isdigit() else size)
    if arguments.steps is not None:
        preset = check.choose("--preset", arguments.preset, PRESETS)() if arguments.preset else {}
        training = dataclasses.replace(preset.get("training", api.Training()), steps=arguments.steps)
    fresh = (f"results/{type(economy).__name__}-{run}" for run in itertools.count(1))
    out = arguments.out or next(name for name in fresh if not Path(name).exists())
    folder = _folder(out, [output.SOLUTION, *output.FILES], arguments.overwrite) if is_chief(strategy) else None
    started = time.perf_counter()
    options = {name: getattr(arguments, name) for name in ("seed", "preset", "optimizer", "checkpoint")}
    try:
        solution = api.solve(
            economy, approximation, training=training, strategy=strategy, verbose=not arguments.quiet, **options
        )
    except api.ConvergenceError as error:
        if error.solution is None:
            raise
        solution = error.solution
    if folder is None:
        return int(not solution.accuracy.passed)
    solution.save(folder / output.SOLUTION)
    return _conclude(solution, folder, {"seed": arguments.seed, "seconds": round(time.perf_counter() - started, 1)})


def report(arguments: Namespace) -> int:
    """Print the checks of a saved solution."""
    path = Path(arguments.file).expanduser()
    folder = _folder(arguments.out, output.FILES, arguments.overwrite) if arguments.out else None
    kind = economy_class(arguments.economy) if arguments.economy else None
    return _conclude(api.load(path / output.SOLUTION if path.is_dir() else path, economy=kind), folder, {})


def _conclude(solution: api.Solution, folder: Path | None, facts: dict[str, Any]) -> int:
    # Files come first, so that a closed pipe cannot lose them.
    if folder is not None:
        output.write(solution, folder, facts)
    print(f"{solution.accuracy}\n\nSteady state: {solution.steady_state()}")
    if folder is not None:
        print(f"Results are in {folder}")
    for failure in solution.accuracy.failures[:1]:
        print(f"mfgsolve: the solution failed its checks: {failure.label}. {failure.advice}", file=sys.stderr)
    return int(not solution.accuracy.passed)
