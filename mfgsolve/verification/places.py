"""Says where a check is worst, in the economy's own names."""

from __future__ import annotations

import numpy as np

from mfgsolve.equations.declarations import Declarations


def agent_at(primitives: Declarations, x: np.ndarray, state: int) -> str:
    """Describe an agent's continuous and discrete states."""
    parts = [f"{name}={value:.4g}" for name, value in zip(primitives.names, x)]
    return ", ".join(parts + [f"state {primitives.labels[state]!r}"] * (primitives.size > 1))


def economy_at(primitives: Declarations, exogenous: np.ndarray) -> str:
    """Describe the shocks, the stocks and any calibrated parameters."""
    names = (*primitives.moving, *primitives.parameters)
    return ", ".join(f"{name}={value:.3g}" for name, value in zip(names, np.round(exogenous, 12) + 0.0))
