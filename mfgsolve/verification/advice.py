"""What a user is told when a check fails: where, what the solver does about it, and what is left to try."""

from __future__ import annotations

import dataclasses
import sys
from typing import NamedTuple

import numpy as np

from mfgsolve.master_equation.recursive_equilibrium import RecursiveEquilibrium
from mfgsolve.training.gauss_newton import GaussNewton
from mfgsolve.training.request import Request
from mfgsolve.verification.checks import Check
from mfgsolve.verification.recovery import NEAR, magnified
from mfgsolve.verification.report import Accuracy

#: The checks of the equations themselves, and those that compare with finite differences.
RESIDUALS = {"residual", "conditions", "euler", "simulated_conditions", "forced_euler", "forced_conditions"}
GAPS = {"policy_gap", "moment_gap", "variable_gap", "response_gap", "large_shock_gap", "risk_gap"}
#: The loss is still falling if it fell by this factor over the third quarter of the steps, before the finish.
FALLING = 2.0
#: Fewer steps than these are too few for any economy.
FEW_STEPS = 100
#: A gap beyond this is no small error of a right solution.
FAR_OFF = 0.05


class Trained(NamedTuple):
    """A network, its loss at each step, and how it was trained, if that is known."""

    equilibrium: RecursiveEquilibrium
    losses: np.ndarray
    request: Request | None


def summary(accuracy: Accuracy) -> str:
    """Return the checks that fail, each with its value, limit and place."""

    def described(each: Check) -> str:
        value = f"{each.value:{'.2%' if each.value < 100 else '.3g'}}"
        size = f" is {value}, above {each.tolerance:.2%}" if np.isfinite(each.value) else " has no value"
        size = f" is inconclusive, as {each.skipped}" if each.skipped else size
        return f"{each.label}{size}{f' (worst at {each.where})' if each.where else ''}"

    return "; ".join(map(described, accuracy.failures))


def say(message: str, verbose: bool) -> None:
    """Tell the user what a solve does next."""
    if verbose:
        print(message, file=sys.stderr, flush=True)


def not_yet(accuracy: Accuracy) -> str:
    """Return why a solve tries again."""
    return f"The checks do not pass yet: {summary(accuracy)}"


def _departures(trained: Trained) -> list[str]:
    """Return the user's own choices that are known to lead to spurious solutions."""
    optimizer = trained.request and trained.request.optimizer
    stepped = optimizer is None or (isinstance(optimizer, GaussNewton) and optimizer.pseudo_time)
    return ["optimiser"] * (not stepped) + ["network"] * (trained.equilibrium.trial.network.form == "plain")


def _more_training(trained: Trained) -> str:
    losses, steps = trained.losses, len(trained.losses)
    middle, late = (np.median(losses[round(share * steps) : round((share + 0.1) * steps) + 1]) for share in (0.45, 0.7))
    if steps < FEW_STEPS or middle > FALLING * late:
        more = max(2 * steps, 2 * FEW_STEPS)
        return f"Train longer, as the loss was still falling: training=Training(steps={more}), start=error.solution."
    width = round(1.5 * max(getattr(trained.equilibrium.trial.network, "widths", [20])))
    return f"The loss had stopped falling, so use a larger network: network=MLP(({width}, {width}, {width}))."


def _advice(check: Check, accuracy: Accuracy, trained: Trained) -> str:
    if trained.request is None:
        return "Solve the economy again. This network is not accurate enough."
    solves_equations = not RESIDUALS & {each.name for each in accuracy.failures}
    if departures := _departures(trained):
        default = f"the default {' and '.join(departures)}"
        if solves_equations:
            return f"The residual is small, so the solution is probably spurious. Use {default}."
        return f"{_more_training(trained)} Or use {default}."
    far = magnified(accuracy) > NEAR
    if not solves_equations and not far:
        return _more_training(trained)
    if check.name == "result_error" or far:
        return (
            "The residuals are small, but the economy magnifies them there, as it does near the point at which an "
            f"equilibrium ceases to exist. Make that shock smaller or shorter. Or ask for more: "
            f"{_more_training(trained)}"
        )
    if check.name in GAPS and (check.value < FAR_OFF or check.name in ("risk_gap", "large_shock_gap")):
        return (
            "The network solves its equations, so the grids may be the less accurate: give "
            f"resolution={2 * trained.request.resolution:g}. If the gap stays: {_more_training(trained)}"
        )
    return (
        "The residual is small, so the solution is probably spurious. Take shorter steps, with "
        "optimizer=GaussNewton(0.2, longest_step=0.05), or start= from the solution of an easier economy."
    )


def advised(accuracy: Accuracy, trained: Trained) -> Accuracy:
    """Return the verdict with advice, which suits the training, for each failure that has none."""
    checks = tuple(
        each if each.passed or each.advice else dataclasses.replace(each, advice=_advice(each, accuracy, trained))
        for each in accuracy.checks
    )
    return dataclasses.replace(accuracy, checks=checks)
