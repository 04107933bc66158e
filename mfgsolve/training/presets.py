"""Named sets of arguments for `solve`. docs/paper.md says which values the paper gives, and which are ours."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import keras

from mfgsolve.approximations.discrete_state import DiscreteState
from mfgsolve.approximations.finite_agent import FiniteAgent
from mfgsolve.approximations.projection import Projection
from mfgsolve.networks.dgm import DGM
from mfgsolve.networks.mlp import MLP
from mfgsolve.samplers.adaptive import Active, Ergodic
from mfgsolve.samplers.mixture import Mixture
from mfgsolve.samplers.static import MixedSteadyState, Moment
from mfgsolve.training.options import Training

#: The steps of each of the paper's recipes.
PAPER_STEPS = {"paper_finite_agent": 80_000, "paper_discrete_state": 40_000, "paper_projection": 40_000}


def _falling_adam(steps: int) -> keras.optimizers.Optimizer:
    return keras.optimizers.Adam(keras.optimizers.schedules.ExponentialDecay(3e-4, steps, 1e-6 / 3e-4))


def _dgm(embedding: tuple[int, ...]) -> DGM:
    return DGM(100, 3, embedding=embedding, form="plain", output_activation="elu+1", power_law=(10, 0.5))


def _dgm_training(steps: int) -> Training:
    return Training(
        steps=steps,
        states=16,
        points=8,
        epoch_steps=50,
        pretrain_steps=steps // 20,
        handover_steps=steps // 4,
        loss="plain",
        shape_weight=1,
        policy_network=MLP((32,) * 4, embedding=(10,)),
    )


def _finite_agent(steps: int = PAPER_STEPS["paper_finite_agent"]) -> dict[str, Any]:
    return {
        "approximation": FiniteAgent(41, pooled=False),
        "network": MLP((64,) * 5, skip=False, form="plain", output_activation="softplus"),
        "sampler": Active(Moment(), share=0.2, bins=16, start=0.3),
        "optimizer": keras.optimizers.Adam(1e-4),
        "training": Training(
            steps=steps,
            states=32,
            points=1,
            epoch_steps=50,
            pretrain_steps=steps // 20,
            handover_steps=steps // 4,
            loss="plain",
            residual_weight=100,
            shape_weight=1,
        ),
    }


def _discrete_state(steps: int = PAPER_STEPS["paper_discrete_state"]) -> dict[str, Any]:
    return {
        "approximation": DiscreteState(93, pooled=False),
        "network": _dgm((128, 128, 10)),
        "sampler": Mixture([(MixedSteadyState(noise=0.2), (1, 0.1)), (Ergodic(), (0, 0.9))]),
        "optimizer": _falling_adam(steps),
        "training": _dgm_training(steps),
    }


def _projection(steps: int = PAPER_STEPS["paper_projection"]) -> dict[str, Any]:
    return {
        "approximation": Projection(5, test_functions="dirac"),
        "network": _dgm((64, 10)),
        "sampler": Mixture([(Moment(spread=0.15), (1, 0.2)), (Ergodic(), (0, 0.8))]),
        "optimizer": _falling_adam(steps),
        "training": _dgm_training(steps),
    }


def _spatial_sampling() -> dict[str, Any]:
    return {
        "sampler": Mixture([(MixedSteadyState(tilt=0, simplex=0.05), (1, 0.05)), (Ergodic(), (0, 0.95))]),
        "training": Training(shape_weight=0.2),
    }


def _high_precision() -> dict[str, Any]:
    return {
        "network": MLP((26, 26, 26), spillover=True),
        "training": Training(steps=500, states=128, points=40, tolerance=1e-5, patience=15),
        "resolution": 3.0,
    }


PRESETS: dict[str, Callable[..., dict[str, Any]]] = {
    "paper_finite_agent": _finite_agent,
    "paper_discrete_state": _discrete_state,
    "paper_projection": _projection,
    "paper_spatial_sampling": _spatial_sampling,
    "high_precision": _high_precision,
}
