"""What the subcommands do."""

from __future__ import annotations

import dataclasses
import importlib.util
import sys
import time
from argparse import Namespace
from contextlib import nullcontext
from pathlib import Path

import tensorflow as tf

from mfgsolve import api
from mfgsolve.cli import estimation, output
from mfgsolve.cli.folders import claimed, still_free
from mfgsolve.cli.settings import settings
from mfgsolve.support import validation as check
from mfgsolve.training.defaults import APPROXIMATIONS
from mfgsolve.training.presets import PRESETS
from mfgsolve.training.run import is_chief

ECONOMIES: dict[str, type[api.Economy]] = {
    "krusell_smith": api.KrusellSmith,
    "aiyagari": api.Aiyagari,
    "firms": api.FirmDynamics,
    "spatial": api.Spatial,
    "huggett": api.Huggett,
    "hank": api.Hank,
    "two_asset_hank": api.TwoAssetHank,
    "financial_frictions": api.FinancialFrictions,
    "stock_market": api.StockMarket,
    "two_assets": api.TwoAssets,
    "menu_costs": api.MenuCosts,
    "hopenhayn": api.Hopenhayn,
    "lumpy_investment": api.LumpyInvestment,
    "sequence_krusell_smith": api.published.SequenceKrusellSmith,
    "sequence_hank": api.published.SequenceHank,
    "den_haan_judd_juillard": api.published.DenHaanJuddJuillard,
    "guerrieri_lorenzoni": api.published.GuerrieriLorenzoni,
    "golosov_lucas": api.published.GolosovLucas,
    "khan_thomas": api.published.KhanThomas,
    "kaplan_moll_violante": api.published.KaplanMollViolante,
}


def economy_class(name: str) -> type[api.Economy]:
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


def solve(arguments: Namespace) -> int:
    """Solve an economy and write the results, whether or not they pass."""
    strategy, kind = _strategy(arguments), economy_class(arguments.economy)
    economy = kind(**settings(arguments.set, kind))
    approximation, training = arguments.approximation, None
    if approximation and ":" in approximation:
        name, size = approximation.split(":", 1)
        approximation = check.choose("--approximation", name, APPROXIMATIONS)(int(size) if size.isdigit() else size)
    if arguments.steps is not None:
        preset = check.choose("--preset", arguments.preset, PRESETS)() if arguments.preset else {}
        training = dataclasses.replace(preset.get("training", api.Training()), steps=arguments.steps)
    names, default = [output.SOLUTION, *output.FILES], f"results/{kind.__name__}"
    with claimed(arguments.out, default, names, arguments.overwrite) if is_chief(strategy) else nullcontext() as folder:
        if strategy or not arguments.quiet:
            print(f"mfgsolve: training on {_devices(arguments, strategy)}.", file=sys.stderr)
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
        folder = still_free(folder, names, arguments.overwrite)
        solution.save(folder / output.SOLUTION)
        return _conclude(solution, folder, {"seed": arguments.seed, "seconds": round(time.perf_counter() - started, 1)})


def _devices(arguments: Namespace, strategy: tf.distribute.Strategy | None) -> str:
    """Name the devices that train."""
    gpus = [device.name for device in tf.config.list_logical_devices("GPU")]
    used = strategy.extended.worker_devices if strategy else gpus[:1] or ["CPU:0"]
    missing = arguments.strategy == "mirrored" and not gpus and arguments.cpu_devices is None
    return ", ".join(name.split("device:")[-1] for name in used) + " (TensorFlow found no GPU)" * missing


def estimate(arguments: Namespace) -> int:
    """Estimate an economy, or a saved solution, on a file of data."""
    if arguments.solution:
        check.require(not arguments.set, "--set", arguments.set, "a solution has its parameters; leave it out")
        return estimation.run(api.load(arguments.solution, economy=economy_class(arguments.economy)), arguments)
    kind = economy_class(arguments.economy)
    return estimation.run(kind(**settings(arguments.set, kind)), arguments)


def report(arguments: Namespace) -> int:
    """Print the checks of a saved solution."""
    with claimed(arguments.out, "", output.FILES, arguments.overwrite) if arguments.out else nullcontext() as folder:
        kind = economy_class(arguments.economy) if arguments.economy else None
        return _conclude(api.load(arguments.file, economy=kind), folder, {})


def _conclude(solution: api.Solution, folder: Path | None, facts: dict[str, float]) -> int:
    # Files come first, so that a closed pipe cannot lose them.
    if folder is not None:
        output.write(solution, folder, facts)
        print(f"Results are in {folder}")
    for rest in solution.steady_states() or [solution.steady_state()]:
        print(f"Steady state: {rest}")
    print(f"\n{solution.accuracy}", flush=True)
    for failure in solution.accuracy.failures[:1]:
        if "Training(" in failure.advice:
            print("With this command, add --steps 600, or --preset high_precision.", flush=True)
        print(f"mfgsolve: the solution failed its checks: {failure.label}.", file=sys.stderr)
    return int(not solution.accuracy.passed)
