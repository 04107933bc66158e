"""How a solve with default settings looks after itself: it notices that it is going astray, and tries again."""

from __future__ import annotations

import dataclasses

import keras
import numpy as np

from mfgsolve.approximations.discrete_state import DiscreteState
from mfgsolve.classical.baseline import Baseline
from mfgsolve.equations.records import AggregateState
from mfgsolve.master_equation.recursive_equilibrium import RecursiveEquilibrium
from mfgsolve.training import defaults
from mfgsolve.training.gauss_newton import GaussNewton
from mfgsolve.training.request import Request
from mfgsolve.verification.report import Accuracy

#: Training has strayed when the unknowns at rest are this far from the stationary ones, relatively and on average.
FAR = 0.15
#: A careful run takes steps in pseudo-time of at most this share of the agents' horizon.
SHORT_STEP = 0.1
#: More modes may help if no check is beyond so many times its limit.
NEAR = 4.0
#: Nor is there another round once markets magnify an error to so many times its limit.
HOPELESS = 30.0
#: Equations that miss by less than so many times their limit explain no more than that much of an error.
ALMOST = 2.0
#: A second attempt has this much wider layers, and so many more moments and modes.
GROWTH, MORE_MOMENTS, MORE_MODES = 1.4, 2, 8


class Lookout(keras.callbacks.Callback):
    """Stops training that is heading for a spurious solution."""

    def __init__(self, equilibrium: RecursiveEquilibrium, active: bool) -> None:
        super().__init__()
        self.equilibrium, self.active, self.strayed, self.distance = equilibrium, active, False, 0.0

    def on_epoch_end(self, epoch: int, logs: object = None) -> None:
        if not self.active:
            return
        baseline, grid, trial = self.equilibrium.baseline, self.equilibrium.grid, self.equilibrium.trial
        tables = self.equilibrium.read(
            grid.x[None], grid.state[None], AggregateState(baseline.centre[None], baseline.mass[None])
        ).tables
        ours, theirs = (
            trial.relative(each)[0].numpy() for each in (tables[0, np.arange(grid.size), grid.state], baseline.unknowns)
        )
        gaps = ours - theirs
        if trial.stops:
            # The scale of the value is then that of the loss from stopping, beside which its level is no guide.
            gaps[:, -1] -= baseline.mass @ gaps[:, -1]
        before, self.distance = self.distance, float(np.max(baseline.mass @ np.abs(gaps)))
        if epoch > 1 and self.distance > max(FAR, before):
            self.strayed = self.model.stop_training = True
            self.active = False


def magnified(accuracy: Accuracy) -> float:
    """Return the error of the results over its limit, if markets make that of equations which hold on random points.

    Near the point at which an equilibrium ceases to exist they do so without bound, whatever the network.
    """
    ratios = {each.name: each.value / each.tolerance for each in accuracy.checks if each.tolerance}
    misses = np.max([1.0, *(ratios.get(name, np.inf) for name in ("residual", "conditions", "policy_gap", "euler"))])
    return float(ratios.get("result_error", 0.0) / misses) if misses < ALMOST else 0.0


def next_request(request: Request, baseline: Baseline, accuracy: Accuracy, strayed: bool) -> tuple[Request, str] | None:
    """Return what to try after a failure and a sentence that says so, or None if nothing is left.

    A run that strayed starts again with shorter steps. One that is near gets a larger network and more moments. Modes
    that fail even so give way to a network of the agent's states, unless the user has limited the training. Nothing
    helps with errors that markets magnify far beyond their limit.
    """
    failed = {each.name for each in accuracy.failures if np.isfinite(each.value)}
    if accuracy.inconclusive or any(each.family == "domain" and each.name in failed for each in accuracy.checks):
        return None
    if magnified(accuracy) > NEAR:
        return None
    if request.ours and strayed and request.optimizer.longest_step > SHORT_STEP:
        careful = GaussNewton(0.3, longest_step=SHORT_STEP)
        return dataclasses.replace(
            request, optimizer=careful, seed=request.seed + 1
        ), "Training starts again with shorter steps."
    pooled, form = getattr(request.approximation, "pooled", True), str(request.network.form)
    hopeful = accuracy.shortfall < NEAR if form == "modes" else len(baseline.grid.axes) < 2
    if request.ours and failed and pooled and hopeful and not strayed:
        approximation = request.approximation
        if approximation == DiscreteState():
            approximation = DiscreteState(features=DiscreteState.features + MORE_MOMENTS)
        network = defaults.Defaults().network(None, form, baseline.compiled, approximation, GROWTH)
        larger = dataclasses.replace(
            request, approximation=approximation, network=network, more_modes=MORE_MODES, ours=False
        )
        more = ["a wider network"] + ["more modes"] * (form == "modes")
        more += ["more moments"] * (approximation != request.approximation)
        return larger, f"Training starts again with {' and '.join(more)}."
    unlimited = not (request.training.steps or request.training.seconds) and isinstance(request.optimizer, GaussNewton)
    if request.instead and unlimited:
        return request.instead, "Training starts again with a network that reads the agent's states."
    return None
