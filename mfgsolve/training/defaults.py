"""Turns the choices given to `solve` into objects, with defaults that follow from the size of the economy."""

from __future__ import annotations

import functools

import keras

from mfgsolve.approximations.base import Approximation, Representation
from mfgsolve.approximations.discrete_state import DiscreteState
from mfgsolve.approximations.finite_agent import FiniteAgent
from mfgsolve.approximations.projection import Projection
from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.equations.declarations import Declarations
from mfgsolve.modes.layout import MOST_MODES
from mfgsolve.networks.base import Network
from mfgsolve.networks.dgm import DGM
from mfgsolve.networks.mlp import MLP
from mfgsolve.networks.wrapped import Wrapped
from mfgsolve.samplers.after_jumps import AfterJumps
from mfgsolve.samplers.base import Sampler
from mfgsolve.samplers.mixture import SAMPLERS, Mixture, ThenSimulated
from mfgsolve.samplers.onward import Onward
from mfgsolve.samplers.static import MixedSteadyState
from mfgsolve.support import validation as check
from mfgsolve.support.errors import warn_user
from mfgsolve.support.memory import require_memory
from mfgsolve.training.gauss_newton import GaussNewton
from mfgsolve.training.options import Training
from mfgsolve.training.plan import Task, plan_for
from mfgsolve.trial.layout import Layout

APPROXIMATIONS = {"discrete_state": DiscreteState, "finite_agent": FiniteAgent, "projection": Projection}
#: Gauss-Newton's learning rate in modes.
BOLD = 0.8
#: The most units in a default layer, and in a narrow one.
WIDEST = (26, 18)
#: With stops, the first share of the aggregate states is simulated, from the second share of the first round on.
SIMULATED, TRUSTED = 0.7, 0.4
#: In modes this share is, from the start, or the second where linear paths give the other draws and no regime lasts.
ONWARD = (0.5, 0.25)


def approximation_from(choice: Approximation | str | None) -> Approximation:
    """Return an approximation from its name, or itself."""
    return (
        choice
        if isinstance(choice, Approximation)
        else check.choose("approximation", choice or "discrete_state", APPROXIMATIONS)()
    )


def sampler_from(choice: Sampler | str | None) -> Sampler:
    """Return a sampler from its name, or itself."""
    return choice if isinstance(choice, Sampler) else check.choose("sampler", choice or "mixed", SAMPLERS)()


def for_rounds(sampler: Sampler, representation: Representation, form: str | None = None) -> Sampler:
    """Return the sampler of all the rounds. The default one gains simulated states where those are cheap.

    Where conditions set prices and nobody stops, its draws follow paths already.
    """
    primitives = representation.baseline.primitives
    if type(sampler) is not MixedSteadyState:
        return sampler
    if form == "modes":
        share = ONWARD[bool(primitives.jumping and not primitives.regimes())]
        return Mixture([(sampler, 1 - share), (Onward(), share)]) if representation.size else sampler
    if primitives.stops:
        later = (AfterJumps(), lambda progress: SIMULATED * (progress >= TRUSTED))
        return Mixture([(sampler, 1 - SIMULATED), later]) if representation.size else sampler
    return ThenSimulated(sampler) if len(primitives.states) == 1 and not primitives.jumping else sampler


def optimizer_config(optimizer: keras.optimizers.Optimizer) -> dict[str, object]:
    """Return an optimiser's arguments. A schedule of the user's own, which may have no config, is there as itself."""
    rate, plain = optimizer._learning_rate, object.__new__(type(optimizer))
    if not callable(rate) or type(rate).__module__.startswith("keras."):
        return optimizer.get_config()
    vars(plain).update(vars(optimizer), _learning_rate=keras.optimizers.schedules.ExponentialDecay(1.0, 1, 1.0))
    return {**plain.get_config(), "learning_rate": rate}


def optimizer_from(choice: object, form: str | None = None) -> keras.optimizers.Optimizer:
    """Return a new optimiser from a name, or an unused copy of one. In modes, Gauss-Newton bears longer steps."""
    if isinstance(choice, keras.optimizers.Optimizer):
        return type(choice).from_config(optimizer_config(choice))
    kinds = {
        name.lower(): kind
        for name, kind in vars(keras.optimizers).items()
        if isinstance(kind, type) and "Optimizer" not in name
    }
    return check.choose(
        "optimizer",
        choice.lower() if isinstance(choice, str) else choice or "gauss_newton",
        {"gauss_newton": functools.partial(GaussNewton, BOLD) if form == "modes" else GaussNewton, **kinds},
    )()


def given_network(choice: object) -> Network | None:
    """Return the user's own network or Keras model as a network, and None for a name."""
    if isinstance(choice, Network):
        if choice.implied:
            warn_user(
                f"output_activation={choice.output_activation!r} needs a plain network, which has no guess and no "
                "limits built in, and is far less accurate. Give form='plain' if you mean that, or leave the "
                "activation out.",
                UserWarning,
            )
        return choice
    if not isinstance(choice, keras.Model):
        return None
    wrapped = Wrapped(choice)
    if problem := wrapped.unreadable():
        warn_user(f"It will train, but not save. {problem}", UserWarning)
    return wrapped


class Defaults:
    """What a solve chooses for itself before it trains. Weights carry over only between runs that have the same."""

    layout = Layout()
    #: The form of a network that has none, where it serves.
    form = "modes"

    def is_narrow(self, compiled: CompiledEconomy) -> bool:
        """Whether it is worth saving weights: two controlled states have many outputs, and each needs a layer's."""
        return len(compiled.structure.controlled) > 1 and len(compiled.primitives.centre) < 2

    def network(
        self, name: object, form: str, compiled: CompiledEconomy, approximation: Approximation, scale: float = 1.0
    ) -> Network:
        """Return the network of a kind and form, which grows with the number of inputs."""
        primitives, gated = compiled.primitives, check.choose("network", name or "mlp", {"mlp": False, "dgm": True})
        exogenous = len(primitives.centre) + len(primitives.parameters)
        if form == "modes":
            width = round(scale * min(8 + 2 * exogenous, WIDEST[0]))
            return DGM(width * 2 // 3, 1, form=form) if gated else MLP((width, width), form=form)
        inputs = 2 * len(primitives.states) + exogenous + len(primitives.moment_widths)
        # With two states and stops, a polynomial carries much of the value.
        narrow = self.is_narrow(compiled) or bool(primitives.stops and len(primitives.states) > 1)
        width = round(scale * min(4 * max(inputs, 4), WIDEST[narrow]))
        embedding = (4,) if primitives.states and not getattr(approximation, "pooled", True) else ()
        if gated:
            return DGM(width * 2 // 3, 2, embedding=embedding, form=form)
        if not primitives.states:
            return MLP((width, max(3, min(width, round(scale * 300 / primitives.size)))), skip=False, form=form)
        return MLP((width,) * 3, embedding=embedding, form=form)


def check_states(declared: Declarations) -> None:
    """Refuse more discrete states than any training could hold, before the economy's methods are run on them."""
    needs = 10.0 * 64 * (160 if declared.states else 1) * declared.size**2
    require_memory({f"discrete_states={declared.size}": needs}, "Use fewer, or make the state a continuous one.")


def check_size(
    compiled: CompiledEconomy,
    approximation: Approximation,
    network: Network,
    optimizer: keras.optimizers.Optimizer,
    training: Training,
) -> None:
    """Refuse a request that cannot fit in memory, from the sizes alone."""
    primitives, pooled = compiled.primitives, getattr(approximation, "pooled", True)
    nodes = primitives.size * (
        max(approximation.nodes(), 160) * 21 ** (len(primitives.states) - 1) if primitives.states else 1
    )
    agents = getattr(approximation, "agents", 0)
    code = 8 if pooled else agents * (primitives.size + len(primitives.states)) or nodes
    weights = network.estimated_weights(code + 5, MOST_MODES if network.form == "modes" else 3 * primitives.size)
    options = plan_for(
        Task(compiled, approximation, training, network.form, weights, isinstance(optimizer, GaussNewton))
    )
    rows = float(options.states * (MOST_MODES if network.form == "modes" else options.points))
    copies = 10.0 + (0 if pooled else agents * primitives.size)
    needs = {
        f"approximation={approximation!r}": 6000.0 * nodes + 100.0 * agents + (0 if pooled else 8.0 * code**2),
        f"discrete_states={primitives.size}": 10.0 * max(options.states, 64) * nodes * primitives.size,
        f"states={options.states} with points={options.points}": rows
        * copies
        * (4 * code + 12 * weights**0.5 + 10 * primitives.size),
        f"a network of {weights:,} weights": 8.0 * weights,
    }
    if isinstance(optimizer, GaussNewton):
        needs[f"Gauss-Newton with {weights:,} weights and {rows:,.0f} points"] = (
            3 * rows * weights + 5 * min(rows, weights) ** 2
        )
    require_memory(needs, "Use a smaller network, batch or approximation, or a pooled one.")
