"""One attempt at a solution: new networks, trained in rounds for as long as their estimated error falls."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mfgsolve.master_equation.recursive_equilibrium import Design, RecursiveEquilibrium
from mfgsolve.modes.basis import Basis
from mfgsolve.modes.layout import modal_parts
from mfgsolve.solution import Solution
from mfgsolve.training.checkpoint import Checkpoint
from mfgsolve.training.request import Request
from mfgsolve.training.run import Run
from mfgsolve.trial.aggregate_variables import NO_VARIABLES
from mfgsolve.trial.function import Discretisation
from mfgsolve.trial.layout import Layout
from mfgsolve.trial.linear_guess import LinearGuess
from mfgsolve.verification.accuracy import assess
from mfgsolve.verification.advice import Trained, advised, not_yet, say
from mfgsolve.verification.checks import Check
from mfgsolve.verification.families.equations import UNDEFINED
from mfgsolve.verification.recovery import FAR, HOPELESS, Lookout, magnified
from mfgsolve.verification.report import Accuracy
from mfgsolve.verification.sharpness import Bluntness, bluntness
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


def untrained(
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


class Round(NamedTuple):
    """An attempt as a round left it. Its `error` is a multiple of the limit if it `failed`, else of what is wanted."""

    failed: bool
    error: float
    attempt: Attempt
    weights: list[np.ndarray]
    wanted: Bluntness | None = None

    def gains_on(self, best: Round) -> bool:
        """Whether it is clearly better than the best before it."""
        return (self.failed, self.error) < (best.failed, GAIN * best.error)


def _checked(run: Run, yardstick: Yardstick, history: dict[str, np.ndarray]) -> Round:
    equilibrium, diverged = run.equilibrium, run.supervisor.diverged
    accuracy = assess(equilibrium, yardstick, run.reusable())
    if diverged:
        advice = f"The loss turned NaN, so training stopped and kept the last good weights. {UNDEFINED}"
        accuracy = accuracy.with_check(Check("loss", "Loss of the last step", np.nan, 0.0, advice), first=True)
    attempt = Attempt(equilibrium, history, accuracy, diverged)
    if not accuracy.passed:
        return Round(True, attempt.shortfall, attempt, equilibrium.weights())
    wanted = bluntness(yardstick, equilibrium, accuracy)
    return Round(False, wanted.share, attempt, equilibrium.weights(), wanted)


def _reason_to_go_on(best: Round, run: Run) -> str:
    """Return why another round may help, or nothing."""
    accuracy = best.attempt.accuracy
    if best.wanted is not None:
        return best.wanted.reason if best.error > 1 and (best.wanted.noisy or run.has_paid()) else ""
    return "" if accuracy.inconclusive or magnified(accuracy) > HOPELESS else not_yet(accuracy)


def attempted(
    yardstick: Yardstick,
    request: Request,
    layout: Layout,
    start: Solution | None,
    saved: Checkpoint | None,
    verbose: bool,
    again: bool = False,
) -> Attempt:
    """Train and check, and return the best of the rounds. `again` marks a restart."""
    if start and start.model.network.form == "modes" and request.network.form != "modes":
        say("The start is in modes, which do not serve here, so training starts afresh.", verbose)
        start = None
    equilibrium, guess = untrained(yardstick, request, layout, start)
    run = Run(equilibrium, request.sampler, request.optimizer, request.training, request.seed, request.strategy, guess)
    lookout = Lookout(equilibrium, active=request.ours and not again)
    callbacks = [*request.callbacks, lookout]
    history = run.train(start.model.equilibrium if start else None, saved, callbacks, verbose, again)
    if lookout.strayed:
        strayed = Check("strayed", "Distance from the stationary solution", lookout.distance, FAR, where="rest")
        return Attempt(equilibrium, history, Accuracy((strayed,)), True)

    best, gaining = _checked(run, yardstick, history), True
    while gaining and run.can_go_on() and (reason := _reason_to_go_on(best, run)):
        say(f"{reason}. Training goes on for another round.", verbose and run.chief)
        latest = _checked(run, yardstick, run.go_on(callbacks))
        # The next round may have whole batches, so one with small ones is no last word.
        gaining = latest.gains_on(best) or run.batches_grow() or (best.failed and run.plan.patient)
        best = min(latest, best, key=lambda each: (each.failed, each.error))
    if run.supervisor.rounds:
        equilibrium.adopt(best.weights)
    trained = Trained(equilibrium, best.attempt.history["loss"], request)
    return best.attempt._replace(accuracy=advised(best.attempt.accuracy, trained))
