"""Which economies and options need a network that reads the agent's states, in place of modes."""

from __future__ import annotations

from mfgsolve.approximations.base import Approximation
from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.networks.base import Network
from mfgsolve.samplers.base import Sampler
from mfgsolve.support import validation as check
from mfgsolve.training.options import Training

#: The options of training that speak of points in the agent's states.
OF_POINTS = ("points", "pretrain_steps", "guess", "handover_steps", "loss", "policy_network")
PENALTIES = ("shape_weight", "boundary_weight")


def against_modes(
    compiled: CompiledEconomy,
    approximation: Approximation,
    network: Network | None,
    sampler: Sampler,
    training: Training,
) -> str:
    """Return what modes cannot serve, or nothing. More may show once the stationary equilibrium is known."""
    options = [name for name in OF_POINTS + PENALTIES if getattr(training, name) not in (getattr(Training, name), 0)]
    obstacles = {
        "an economy without a continuous state": not compiled.primitives.states,
        "stops": compiled.primitives.stops,
        "pooled=False": not getattr(approximation, "pooled", True),
        "spillover=True": network is not None and network.spillover,
        "a sampler that places agents": sampler.places_agents(),
        f"the option {''.join(options[:1])} of Training": options,
    }
    return next((name for name, present in obstacles.items() if present), "")


def needs_modes(compiled: CompiledEconomy) -> str:
    """Return what the economy has that only modes serve, or nothing."""
    primitives = compiled.primitives
    return "recursive utility" if primitives.utility else "exposure or a trend" if primitives.risks else ""


def require_modes(compiled: CompiledEconomy, obstacle: str) -> None:
    """Refuse an economy that needs modes, if there is an obstacle to them."""
    name, feature = type(compiled.primitives.economy).__name__, needs_modes(compiled)
    check.require(not (obstacle and feature), "economy", name, f"{feature} needs modes, which cannot serve {obstacle}")
