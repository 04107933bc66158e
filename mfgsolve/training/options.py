"""The options of training."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import keras
from numpy.typing import ArrayLike

from mfgsolve.support import validation as check


@dataclass(frozen=True, kw_only=True)
class Training:
    """How long to train, on what batches, and with which penalties. None takes a default that suits the optimiser.

    Parameters
    ----------
    steps, seconds
        The most steps, and the most time. Gauss-Newton stops sooner when the loss stops falling. If neither is given,
        it trains in rounds until the checks show an accurate answer.
    states, points
        Aggregate states in a batch, over all replicas, and agents in each. Modes need no agents. So `points`, a guess,
        a plain loss, a penalty or a policy network makes the default form of the network "corrected".
    epoch_steps
        Steps between callbacks, checkpoints and updates of the sampler.
    tolerance, patience
        Except in modes, Gauss-Newton begins its finish when the relative error that the residual implies falls
        below `tolerance`, or when `patience` epochs lower the loss by less than a quarter.
        Among N other agents, `tolerance` is multiplied by 1 + 40 / N. Where conditions define prices, it is
        divided by 5.
    pretrain_steps, guess
        The first steps fit a guess: a NumPy function of the continuous states that gives the unknown, or by default
        the stationary solution.
    handover_steps
        For so many steps after those, a Keras optimiser keeps the guess in the loss, with a weight that falls from 1 to
        1e-4. That holds the network near the economic solution while the residual is still large.
    loss
        "relative" divides the residual by the size of the unknown. "plain" is the paper's.
    residual_weight, shape_weight, boundary_weight
        Weights of the squared residual, of violations of `Economy.shape`, and of violations of the boundary conditions.
    policy_network, policy_every
        An auxiliary network that supplies the control, and the steps between its updates.
    derivatives
        "tapes" takes the residual's derivatives exactly, by nested gradient tapes. "differences" compiles sooner.

    Examples
    --------
    >>> training = mfg.Training(steps=600)
    """

    steps: int | None = None
    seconds: float | None = None
    states: int | None = None
    points: int | None = None
    epoch_steps: int | None = None
    tolerance: float = 2e-4
    patience: int = 5
    pretrain_steps: int | None = None
    guess: Callable[..., ArrayLike] | None = None
    handover_steps: int = 0
    loss: str = "relative"
    residual_weight: float = 1.0
    shape_weight: float = 0.0
    boundary_weight: float = 0.0
    policy_network: keras.Model | str | None = None
    policy_every: int = 1
    derivatives: str = "tapes"

    def __post_init__(self) -> None:
        for name in ("steps", "states", "points", "epoch_steps", "patience", "pretrain_steps", "policy_every"):
            if getattr(self, name) is not None:
                check.count(name, getattr(self, name), int(name != "pretrain_steps"))
        check.count("handover_steps", self.handover_steps, 0)
        if self.seconds is not None:
            check.positive("seconds", self.seconds)
        check.positive("residual_weight", self.residual_weight)
        check.not_negative("tolerance", self.tolerance)
        check.not_negative("shape_weight", self.shape_weight)
        check.not_negative("boundary_weight", self.boundary_weight)
        check.choose("loss", self.loss, dict.fromkeys(("relative", "plain")))
        check.choose("derivatives", self.derivatives, dict.fromkeys(("tapes", "differences")))
        check.require(self.guess is None or callable(self.guess), "guess", self.guess, "give a function of the states")
