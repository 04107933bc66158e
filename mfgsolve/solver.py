"""`solve`: from an economy to a checked solution."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from mfgsolve import validation as check
from mfgsolve.analysis.accuracy import assess
from mfgsolve.analysis.calibration import checked_ranges
from mfgsolve.analysis.report import Accuracy, Check
from mfgsolve.classical.baseline import build_baseline
from mfgsolve.classical.stationary import StationarySolver
from mfgsolve.economies.base import Economy
from mfgsolve.engine import Engine
from mfgsolve.equations.checks import check_primitives, require_economy
from mfgsolve.errors import ConvergenceError
from mfgsolve.networks.field import Field
from mfgsolve.runtime import solver_settings
from mfgsolve.saving.description import describe, fingerprint
from mfgsolve.saving.policy_model import PolicyModel, Record
from mfgsolve.solution import Solution
from mfgsolve.training import defaults
from mfgsolve.training.checkpoint import Checkpoint
from mfgsolve.training.options import Training
from mfgsolve.training.presets import PRESETS
from mfgsolve.training.run import Run, is_chief, options_of


@solver_settings
def check_economy(economy: Economy) -> None:
    """Raise an error that names the method or parameter at fault, if there is one. `solve` runs this first."""
    kernels = check_primitives(economy)
    StationarySolver(kernels, kernels.primitives.centre)


@solver_settings
def solve(
    economy: Economy,
    approximation: Any = None,
    *,
    seed: int = 0,
    parameters: Mapping[str, Sequence[float]] | None = None,
    start: Solution | None = None,
    checkpoint: Any = None,
    verbose: bool = True,
    preset: str | None = None,
    network: Any = None,
    sampler: Any = None,
    optimizer: Any = None,
    training: Training | None = None,
    resolution: float | None = None,
    callbacks: Sequence[keras.callbacks.Callback] | None = None,
    strategy: tf.distribute.Strategy | None = None,
) -> Solution:
    """Train a network on an economy's master equation, and check the answer.

    Parameters
    ----------
    approximation
        "discrete_state" (the default), "finite_agent", "projection", or an object such as `FiniteAgent(1000)`.
    seed
        The same seed on the same machine gives the same solution.
    parameters
        Ranges (low, high), by name, of parameters that become inputs of the network. See `Solution.at`.
    start
        A solution of a similar economy. Training starts from its network.
    checkpoint
        A folder, or a file ending in ".npz", to which training is saved after each epoch and from which it resumes.
    verbose
        Whether to show a progress bar.
    preset
        The name of a set of the arguments below, such as "high_precision". Arguments that are given take precedence.
    network
        "mlp", "dgm", an `MLP` or `DGM`, or any float64 Keras model to serve as the hidden layers.
    sampler
        "mixed", "uniform", "active", "moment", "ergodic", or a `Sampler`.
    optimizer
        "gauss_newton" (the default), a `GaussNewton`, or any Keras optimiser or its name.
    training
        A `Training`: steps, batches and penalties.
    resolution
        Multiplies the nodes of the grids for simulation and checks.
    callbacks
        Keras callbacks. They see the metric "loss".
    strategy
        A `MirroredStrategy` or `MultiWorkerMirroredStrategy`.

    Raises
    ------
    ConvergenceError
        If a check fails. It carries the solution.
    """
    require_economy(economy)
    chosen = {} if preset is None else check.choose("preset", preset, PRESETS)()
    check.require(start is None or isinstance(start, Solution), "start", start, "give a Solution")
    if start is not None:
        chosen = {"approximation": start.approximation, "network": start.model.network, **chosen}
    given = {
        "approximation": approximation,
        "network": network,
        "sampler": sampler,
        "optimizer": optimizer,
        "training": training,
        "resolution": resolution,
    }
    chosen |= {name: value for name, value in given.items() if value is not None}
    training, resolution = (
        chosen.get("training", Training()),
        check.positive("resolution", chosen.get("resolution", 1.0)),
    )
    check.require(resolution >= 0.25, "resolution", resolution, "give at least 0.25")
    check.require(isinstance(training, Training), "training", training, "give a Training, such as Training(steps=500)")
    listed = callbacks is None or (
        isinstance(callbacks, Sequence) and all(isinstance(c, keras.callbacks.Callback) for c in callbacks)
    )
    check.require(listed, "callbacks", callbacks, "give a list of Keras callbacks")
    check.require(
        strategy is None or isinstance(strategy, tf.distribute.Strategy),
        "strategy",
        strategy,
        "give a tf.distribute strategy",
    )
    seed, ranges = check.count("seed", seed, 0), checked_ranges(economy, parameters)
    approximation, sampler = (
        defaults.approximation_from(chosen.get("approximation")),
        defaults.sampler_from(chosen.get("sampler")),
    )
    optimizer = defaults.optimizer_from(chosen.get("optimizer"))

    kernels = check_primitives(
        dataclasses.replace(economy, **{name: (low + high) / 2 for name, (low, high) in ranges.items()}), list(ranges)
    )
    approximation.check(kernels)
    network = defaults.network_from(chosen.get("network"), kernels, approximation)
    defaults.check_size(kernels, approximation, network, optimizer, training)
    equations, saved = fingerprint(kernels), None
    if checkpoint is not None:
        identity = {
            "economy": [type(economy).__name__, describe(kernels.primitives.economy)["fields"], equations, ranges],
            "approximation": [type(approximation).__name__, describe(approximation)["fields"], resolution],
            **{
                name: options_of(value)
                for name, value in (
                    ("network", network),
                    ("sampler", sampler),
                    ("optimizer", optimizer),
                    ("training", training),
                )
            },
            "seed": seed,
            "number of replicas": strategy.num_replicas_in_sync if strategy else 1,
        }
        saved = Checkpoint(checkpoint, identity, is_chief(strategy))
        saved.prepare()

    solver = StationarySolver(kernels, kernels.primitives.centre)
    baseline, rest = build_baseline(solver, list(ranges.values()), approximation.nodes(), resolution)
    constants = {
        "approximation": approximation.fit(baseline),
        "field": Field.fit(baseline, network.output_activation is not None),
    }
    engine = Engine(baseline, approximation, constants, network, seed)
    run = Run(engine, sampler, optimizer, training, seed, strategy)
    history = run.train(start.model.network if start else None, saved, callbacks or (), verbose)

    accuracy = assess(engine, solver, rest)
    if not accuracy.passed and run.can_go_on():
        history = run.go_on(callbacks or ())
        accuracy = assess(engine, solver, rest)
    if run.supervisor.diverged:
        advice = "The loss turned NaN, so training stopped and kept the last good weights. Narrow the ranges."
        accuracy = Accuracy((Check("loss", "Loss of the last step", np.nan, 0.0, advice), *accuracy.checks))
    values = {name: float(np.clip(getattr(economy, name), *ends)) for name, ends in ranges.items()}
    mass = engine.rest(np.append(kernels.primitives.centre[: len(kernels.primitives.shocks)], list(values.values())))[0]
    solution = Solution(PolicyModel(engine, Record(ranges, values, accuracy, history, equations, mass)))
    if not accuracy.passed:
        failed = "; ".join(each.label for each in accuracy.failures)
        advice = " ".join(dict.fromkeys(each.advice for each in accuracy.failures[:1]))
        raise ConvergenceError(
            "The solution failed its checks: "
            f"{failed}.\n\n{accuracy}\n\n{advice} This error's `solution` holds what training reached.",
            solution,
        )
    return solution
