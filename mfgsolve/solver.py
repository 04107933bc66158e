"""`solve`: from an economy to a checked solution."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence

import keras
import numpy as np
import tensorflow as tf

from mfgsolve.approximations.base import Approximation
from mfgsolve.attempt import Attempt, attempted
from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.classical.economy_checks import check_primitives, require_economy
from mfgsolve.classical.ellipsoid import Narrowed
from mfgsolve.classical.recipe import build_baseline
from mfgsolve.classical.stationary.calibration import Ranges, checked_ranges
from mfgsolve.classical.stationary.solver import StationarySolver
from mfgsolve.economies.base import Economy
from mfgsolve.equations.declarations import Declarations
from mfgsolve.modes.layout import NoModesError
from mfgsolve.samplers.base import Sampler
from mfgsolve.saving.description import describe
from mfgsolve.saving.earlier.layouts import defaults_of
from mfgsolve.saving.policy_model import PolicyModel, Record, digest_of
from mfgsolve.solution import Solution
from mfgsolve.support import validation as check
from mfgsolve.support.errors import ConvergenceError
from mfgsolve.support.files import FilePath
from mfgsolve.support.runtime import solver_settings
from mfgsolve.training.checkpoint import Checkpoint, version_at
from mfgsolve.training.defaults import Defaults, check_states
from mfgsolve.training.form import require_modes
from mfgsolve.training.options import Training
from mfgsolve.training.presets import PRESETS
from mfgsolve.training.request import Request, checked_request
from mfgsolve.training.run import is_chief, options_of
from mfgsolve.trial.layout import Layout
from mfgsolve.verification.advice import not_yet, say, summary
from mfgsolve.verification.fingerprint import fingerprint, require_followed
from mfgsolve.verification.recovery import next_request
from mfgsolve.verification.responses import large_shocks
from mfgsolve.verification.yardstick import Yardstick


@solver_settings
def check_economy(economy: Economy) -> None:
    """Raise an error that names the method or parameter at fault, if there is one. `solve` runs this first.

    Examples
    --------
    >>> mfg.check_economy(mfg.KrusellSmith())
    """
    compiled = check_primitives(economy)
    solver = StationarySolver(compiled, compiled.primitives.centre)
    if compiled.primitives.defined and not compiled.primitives.stops:
        large_shocks(solver, build_baseline(solver, [])[0])


@solver_settings
def solve(
    economy: Economy,
    approximation: Approximation | str | None = None,
    *,
    seed: int = 0,
    parameters: Mapping[str, Sequence[float]] | None = None,
    start: Solution | None = None,
    checkpoint: FilePath | None = None,
    verbose: bool = True,
    preset: str | None = None,
    network: keras.Model | str | None = None,
    sampler: Sampler | str | None = None,
    optimizer: keras.optimizers.Optimizer | str | None = None,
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
        A solution of a similar economy. Training starts from its network, unless that is in modes and they do not
        serve here.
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

    Returns
    -------
    Solution
        The trained networks, with their `accuracy`.

    Raises
    ------
    ConvergenceError
        If a check fails. It carries the solution.

    Examples
    --------
    >>> solution = mfg.solve(mfg.KrusellSmith())
    >>> solution.accuracy.passed
    True
    """
    given = {
        **{"approximation": approximation, "network": network, "sampler": sampler, "optimizer": optimizer},
        **{"training": training, "resolution": resolution, "callbacks": callbacks, "strategy": strategy},
        **{"seed": seed, "checkpoint": checkpoint},
    }
    require_economy(economy)
    chosen, ranges = _choices(given, preset, start), checked_ranges(economy, parameters)
    centre, ellipsoid = {name: (low + high) / 2 for name, (low, high) in ranges.items()}, None
    if isinstance(parameters, Narrowed) and ranges:
        centre, ellipsoid = parameters.centre(), parameters.ellipsoid
    middle = dataclasses.replace(economy, **centre)
    check_states(Declarations(middle))
    compiled = check_primitives(middle, list(ranges))
    require_followed(middle, ranges)
    ours = defaults_of(start.model.equilibrium.design.layout if start else version_at(checkpoint))
    request, equations = _request(compiled, chosen, ours, start), fingerprint(compiled)
    saved = None if checkpoint is None else _checkpoint(checkpoint, compiled, request, equations, ranges)

    grids = (request.approximation.nodes(), request.resolution)
    yardstick = Yardstick.build(compiled, list(ranges.values()), *grids, ours.layout.recipe, ellipsoid)
    try:
        best = attempt = attempted(yardstick, request, ours.layout, start, saved, verbose)
    except NoModesError as error:
        require_modes(compiled, str(error))
        check.require(request.instead, "form", "modes", f"modes cannot serve {error}; leave it out")
        request = request.instead or request
        best = attempt = attempted(yardstick, request, ours.layout, start, saved, verbose)
    while not attempt.accuracy.passed and (
        retry := next_request(request, yardstick.baseline, attempt.accuracy, attempt.strayed)
    ):
        request, remedy = retry
        say(f"{not_yet(attempt.accuracy)}. {remedy}", verbose and is_chief(request.strategy))
        attempt = attempted(yardstick, request, Layout(), None, None, verbose, again=True)
        best = min(attempt, best, key=lambda each: each.shortfall)

    solution = _solution(best, economy, ranges, equations)
    if not best.accuracy.passed:
        raise ConvergenceError(
            f"The solution failed its checks: {summary(best.accuracy)}.\n\n{best.accuracy} "
            "This error's `solution` holds what training reached.",
            solution,
        )
    return solution


def _choices(given: Mapping[str, object], preset: str | None, start: Solution | None) -> dict[str, object]:
    """Return the arguments that were given, over those of the preset, over those of the start."""
    check.require(start is None or isinstance(start, Solution), "start", start, "give a Solution")
    inherited = {} if start is None else {"approximation": start.approximation}
    named = {} if preset is None else check.choose("preset", preset, PRESETS)()
    return inherited | named | {name: value for name, value in given.items() if value is not None}


def _request(
    compiled: CompiledEconomy, chosen: Mapping[str, object], ours: Defaults, start: Solution | None
) -> Request:
    """Return the request. Unless a network was chosen it has that of any start, if its form serves."""
    if start is None:
        return checked_request(compiled, chosen, ours)
    network = start.model.network
    if network.form != "modes":
        return checked_request(compiled, {"network": network, **chosen}, ours, str(network.form))
    cold = checked_request(compiled, chosen, ours)
    if "network" in chosen or cold.network.form != "modes":
        return cold
    return dataclasses.replace(cold, network=network, ours=False)


def _checkpoint(
    path: FilePath, compiled: CompiledEconomy, request: Request, equations: object, ranges: Ranges
) -> Checkpoint:
    """Return the run's checkpoint, once it is clear that the file is its own and can be written."""
    economy, approximation, strategy = compiled.primitives.economy, request.approximation, request.strategy
    identity = {
        "economy": [type(economy).__name__, describe(economy)["fields"], equations, ranges],
        "approximation": [type(approximation).__name__, describe(approximation)["fields"], request.resolution],
        **{name: options_of(getattr(request, name)) for name in ("network", "sampler", "optimizer", "training")},
        "seed": request.seed,
        "number of replicas": strategy.num_replicas_in_sync if strategy else 1,
    }
    saved = Checkpoint(path, identity, is_chief(strategy))
    saved.prepare()
    return saved


def _solution(attempt: Attempt, economy: Economy, ranges: Ranges, equations: dict[str, list[float]]) -> Solution:
    """Return the solution, read at the economy's own parameters."""
    equilibrium = attempt.equilibrium
    values = {name: float(np.clip(getattr(economy, name), *ends)) for name, ends in ranges.items()}
    rest = equilibrium.rests(equilibrium.baseline.calibrated(values))[0].state
    digest, methods = digest_of(equilibrium), equilibrium.primitives.methods
    record = Record(ranges, values, attempt.accuracy, attempt.history, equations, rest, digest, methods)
    return Solution(PolicyModel(equilibrium, record))
