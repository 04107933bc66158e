"""`solve`: from an economy to a checked solution."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import keras
import numpy as np
import tensorflow as tf

from mfgsolve.approximations.base import Approximation
from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.classical.economy_checks import check_primitives, require_economy
from mfgsolve.classical.recipe import build_baseline
from mfgsolve.classical.stationary.calibration import Ranges, checked_ranges
from mfgsolve.classical.stationary.solver import StationarySolver
from mfgsolve.economies.base import Economy
from mfgsolve.equations.declarations import Declarations
from mfgsolve.master_equation.recursive_equilibrium import Design, RecursiveEquilibrium
from mfgsolve.modes.basis import Basis
from mfgsolve.modes.layout import NoModesError, modal_parts
from mfgsolve.samplers.base import Sampler
from mfgsolve.saving.description import describe
from mfgsolve.saving.formats import LAYOUTS
from mfgsolve.saving.policy_model import PolicyModel, Record, digest_of
from mfgsolve.solution import Solution
from mfgsolve.support import validation as check
from mfgsolve.support.errors import ConvergenceError
from mfgsolve.support.files import FilePath
from mfgsolve.support.runtime import solver_settings
from mfgsolve.training.checkpoint import Checkpoint, version_at
from mfgsolve.training.defaults import check_states
from mfgsolve.training.options import Training
from mfgsolve.training.presets import PRESETS
from mfgsolve.training.request import Request, checked_request
from mfgsolve.training.run import Run, is_chief, options_of
from mfgsolve.trial.aggregate_variables import NO_VARIABLES
from mfgsolve.trial.function import Discretisation
from mfgsolve.trial.layout import Layout
from mfgsolve.trial.linear_guess import LinearGuess
from mfgsolve.verification.accuracy import assess
from mfgsolve.verification.advice import Trained, advised, announce, say, summary
from mfgsolve.verification.checks import Check
from mfgsolve.verification.families.equations import UNDEFINED
from mfgsolve.verification.fingerprint import fingerprint, require_followed
from mfgsolve.verification.recovery import FAR, HOPELESS, Lookout, magnified, next_request
from mfgsolve.verification.report import Accuracy
from mfgsolve.verification.responses import large_shocks
from mfgsolve.verification.sharpness import bluntness
from mfgsolve.verification.yardstick import Yardstick

#: The longest code for which the linear equilibrium is worth its cost as a first guess.
SHORT_CODE = 16
#: A round that leaves more than this share of an error has met the error of the checks themselves.
GAIN = 0.75


class Attempt(NamedTuple):
    """Trained networks, and the verdict on them. `strayed` says that training was given up on the way."""

    equilibrium: RecursiveEquilibrium
    history: dict[str, np.ndarray]
    accuracy: Accuracy
    strayed: bool

    @property
    def shortfall(self) -> float:
        """That of the verdict, or infinite if training strayed."""
        return np.inf if self.strayed else self.accuracy.shortfall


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
    middle = dataclasses.replace(economy, **{name: (low + high) / 2 for name, (low, high) in ranges.items()})
    check_states(Declarations(middle))
    compiled = check_primitives(middle, list(ranges))
    require_followed(middle, ranges)
    layout = LAYOUTS[start.model.equilibrium.design.layout if start else version_at(checkpoint)]
    request, equations = _request(compiled, chosen, layout, start), fingerprint(compiled)
    saved = None if checkpoint is None else _checkpoint(checkpoint, compiled, request, equations, ranges)

    grids = (request.approximation.nodes(), request.resolution)
    yardstick = Yardstick.build(compiled, list(ranges.values()), *grids, layout.recipe)
    try:
        best = attempt = _attempt(yardstick, request, layout, start, saved, verbose)
    except NoModesError as error:
        check.require(request.instead, "form", "modes", f"modes cannot serve {error}; leave it out")
        request = request.instead or request
        best = attempt = _attempt(yardstick, request, layout, start, saved, verbose)
    while not attempt.accuracy.passed and (
        retry := next_request(request, yardstick.baseline, attempt.accuracy, attempt.strayed)
    ):
        request, remedy = retry
        announce(attempt.accuracy, remedy, verbose and is_chief(request.strategy))
        attempt = _attempt(yardstick, request, Layout(), None, None, verbose, again=True)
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
    compiled: CompiledEconomy, chosen: Mapping[str, object], layout: Layout, start: Solution | None
) -> Request:
    """Return the request. Unless a network was chosen it has that of any start, if its form serves."""
    if start is None:
        return checked_request(compiled, chosen, layout)
    network = start.model.network
    if network.form != "modes":
        return checked_request(compiled, {"network": network, **chosen}, layout, str(network.form))
    cold = checked_request(compiled, chosen, layout)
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


def _untrained(
    yardstick: Yardstick, request: Request, layout: Layout, start: Solution | None
) -> tuple[RecursiveEquilibrium, LinearGuess | Basis | None]:
    """Return networks that are sized for the economy, and the guess from which they start."""
    baseline, approximation, network = yardstick.baseline, request.approximation, request.network
    fitted = approximation.fit(baseline)
    representation = approximation.bind(baseline, fitted)
    parts: Discretisation
    linear: LinearGuess | None
    guess: LinearGuess | Basis | None
    if network.form == "modes":
        linear = LinearGuess(representation)
        parts, guess = modal_parts(
            baseline, linear, start.model.equilibrium.trial if start else None, request.more_modes
        )
    else:
        needed = baseline.primitives.jumping or not (baseline.grid.axes or "linear" in baseline.arrays)
        useful = baseline.grid.axes and representation.size <= SHORT_CODE and network.form == "corrected" and not start
        linear = guess = LinearGuess(representation) if needed or useful else None
        parts = layout.parts(
            baseline, network, baseline.arrays.get("linear", linear.unknowns[..., -1] if linear else None)
        )
    variables = NO_VARIABLES
    if linear and baseline.primitives.jumping:
        largest = np.abs(yardstick.large.moves).max((0, 1)) if yardstick.large else 0.0
        variables = linear.variable_parts(parts.scales, largest, layout.kinks)
    design = Design(fitted, parts, variables, layout.number)
    return RecursiveEquilibrium(baseline, approximation, design, network, request.seed), guess


def _attempt(
    yardstick: Yardstick,
    request: Request,
    layout: Layout,
    start: Solution | None,
    saved: Checkpoint | None,
    verbose: bool,
    again: bool = False,
) -> Attempt:
    """Train and check, for further rounds too if the first falls short."""
    if start and start.model.network.form == "modes" and request.network.form != "modes":
        say("The start is in modes, which do not serve here, so training starts afresh.", verbose)
        start = None
    equilibrium, guess = _untrained(yardstick, request, layout, start)
    run = Run(equilibrium, request.sampler, request.optimizer, request.training, request.seed, request.strategy, guess)
    lookout = Lookout(equilibrium, active=request.ours and not again)
    callbacks = [*request.callbacks, lookout]

    def verdict() -> Accuracy:
        return assess(equilibrium, yardstick, run.reusable())

    history = run.train(start.model.equilibrium if start else None, saved, callbacks, verbose, again)
    if lookout.strayed:
        strayed = Check("strayed", "Distance from the stationary solution", lookout.distance, FAR, where="rest")
        return Attempt(equilibrium, history, Accuracy((strayed,)), True)
    accuracy = verdict()
    gaining = not (magnified(accuracy) > HOPELESS or accuracy.inconclusive)
    while not accuracy.passed and gaining and run.can_go_on():
        announce(accuracy, "Training goes on for another round.", verbose and run.chief)
        history = run.go_on(callbacks)
        before, accuracy = accuracy.shortfall, verdict()
        # Errors that the modes cannot hold stay, however long the network trains.
        gaining = request.network.form != "modes" or accuracy.shortfall < GAIN * before
    if accuracy.passed and not run.supervisor.diverged:
        return _polished(Attempt(equilibrium, history, accuracy, False), run, yardstick, callbacks, verbose)
    if run.supervisor.diverged:
        advice = f"The loss turned NaN, so training stopped and kept the last good weights. {UNDEFINED}"
        accuracy = dataclasses.replace(
            accuracy, checks=(Check("loss", "Loss of the last step", np.nan, 0.0, advice), *accuracy.checks)
        )
    return Attempt(
        equilibrium, history, advised(accuracy, Trained(equilibrium, history["loss"], request)), run.supervisor.diverged
    )


def _polished(
    best: Attempt, run: Run, yardstick: Yardstick, callbacks: Sequence[keras.callbacks.Callback], verbose: bool
) -> Attempt:
    """Return the best of an attempt that passes and of further rounds, for as long as it is blunt and they pay."""
    equilibrium = best.equilibrium
    least, weights = bluntness(yardstick, equilibrium, best.accuracy), equilibrium.weights()
    gaining = True
    while least.share > 1 and gaining and run.can_go_on() and (least.noisy or run.has_paid()):
        say(f"{least.reason}. Training goes on for another round.", verbose and run.chief)
        history = run.go_on(callbacks)
        accuracy = assess(equilibrium, yardstick, run.reusable())
        found = bluntness(yardstick, equilibrium, accuracy) if accuracy.passed else least
        # The next round may have whole batches, so one with small ones is no last word.
        gaining = found.share < GAIN * least.share or run.batches_grow()
        if found.share < least.share:
            best, least, weights = Attempt(equilibrium, history, accuracy, False), found, equilibrium.weights()
    if run.supervisor.rounds:
        equilibrium.adopt(weights)
    return best


def _solution(attempt: Attempt, economy: Economy, ranges: Ranges, equations: dict[str, list[float]]) -> Solution:
    """Return the solution, read at the economy's own parameters."""
    equilibrium = attempt.equilibrium
    values = {name: float(np.clip(getattr(economy, name), *ends)) for name, ends in ranges.items()}
    rest = equilibrium.rests(equilibrium.baseline.calibrated(values))[0].state
    digest, methods = digest_of(equilibrium), equilibrium.primitives.methods
    record = Record(ranges, values, attempt.accuracy, attempt.history, equations, rest, digest, methods)
    return Solution(PolicyModel(equilibrium, record))
