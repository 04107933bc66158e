"""The base class of every economy."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import tensorflow as tf

from mfgsolve.economies.parameters import freeze_fields, refuse_unknown, shadowed_fields
from mfgsolve.economies.population import Control, Named, PerState, Points, Population, Shocks, Value
from mfgsolve.economies.spaces import Birth, Jump, Regime, Shock, State, Stop
from mfgsolve.economies.variables import Variable
from mfgsolve.support import validation as check
from mfgsolve.support.errors import EconomyError
from mfgsolve.support.labels import Label

#: Every subclass defined so far, oldest first. Loading looks classes up here, and never imports anything.
SUBCLASSES: list[type[Economy]] = []
#: Methods whose names a subclass may also use for a parameter or a helper of its own.
OPTIONAL_METHODS = {"discount", "death", "birth", "variables", "conditions", "discrete_shares", "stopping", "exposure"}


@dataclasses.dataclass(frozen=True)
class Economy:
    """The primitives of a heterogeneous-agent economy.

    Subclass it as a frozen dataclass whose fields are the parameters, one of them the discount rate `rho`. Agents
    maximise E ∫ exp(-rho t) payoff dt, while their continuous states follow dx = drift dt + volatility dB + jumps
    and their discrete state switches at the rates `switching`.

    The methods receive float64 tensors and must use TensorFlow operations on them. `c` is the control, `x` the
    idiosyncratic state, `z` the aggregate shock and `q` the prices. Several shocks, and the aggregate `variables`, are
    read by name, as `z.tfp`.

    Examples
    --------
    >>> class Taxed(mfg.KrusellSmith):
    ...     def drift(self, c, x, z, q):
    ...         return 0.8 * q.w * x.pick(self.labor) + q.r * x.a - c
    >>> print(f"{mfg.stationary_equilibrium(Taxed())['K']:.2f}")
    4.56
    """

    if TYPE_CHECKING:
        rho: float = 0.05

    def __init_subclass__(cls) -> None:
        SUBCLASSES.append(cls)
        # A parameter may have the name of an optional method, which must not become its default.
        for name in OPTIONAL_METHODS & set(inspect.get_annotations(cls)) - set(vars(cls)):
            if getattr(cls, name, None) is getattr(Economy, name):
                setattr(cls, name, dataclasses.field())

    def __new__(cls, *args: object, **parameters: object) -> Self:
        annotations = inspect.get_annotations(cls).values()
        if "__dataclass_fields__" not in vars(cls) and any("ClassVar" not in str(t) for t in annotations):
            raise EconomyError(f"{cls.__name__} declares parameters: put @dataclass(frozen=True) above the class.")
        refuse_unknown(cls, parameters)
        for name, value in shadowed_fields(cls).items():
            if name not in parameters and not args:
                raise EconomyError(
                    f"{cls.__name__} sets {name} = {value!r} without a type, which a dataclass ignores. Write "
                    f"`{name}: {type(value).__name__} = {value!r}`, with @dataclass(frozen=True) above the class."
                )
        return super().__new__(cls)

    def __reduce__(self) -> tuple[Any, ...]:
        return object.__new__, (type(self),), vars(self)

    def __post_init__(self) -> None:
        freeze_fields(self)
        if not hasattr(self, "rho"):
            raise EconomyError(f"{type(self).__name__} has no discount rate: add a field such as `rho: float = 0.05`.")
        check.positive("rho", self.rho)
        self.validate()

    def validate(self) -> None:
        """Raise `ValueError` for parameters that make no sense. NaN is refused already."""

    def states(self) -> Sequence[State]:
        """Return the continuous states: none, one or two."""
        return ()

    def discrete_states(self) -> int | Sequence[Label]:
        """Return the number of discrete states, or their labels."""
        return 1

    def discrete_shares(self) -> Sequence[float] | None:
        """Return the share of agents in each discrete state, where fixed types leave it open.

        Only the total of each group of states that agents never leave counts.
        """
        return None

    def shocks(self) -> Sequence[Shock | Regime]:
        """Return the aggregate shocks. The default is one that never moves."""
        return (Shock("z", 1.0, 0.0),)

    def variables(self) -> Sequence[Variable]:
        """Return the variables that `conditions` defines: each a `Price`, `Forward`, `Stock` or `Constant`.

        Any `Trend` is among them too.
        """
        return ()

    def conditions(self, z: Shocks, q: Named, population: Population) -> Mapping[str, PerState]:
        """Return, by name, what defines each variable.

        For a `Price` or a `Constant` it is an expression that must be zero; for a `Forward`, its expected drift; for a
        `Stock`, its drift, or the pair of its drift and its volatility.
        """
        return {}

    def prices(self, z: Shocks, population: Population) -> Mapping[str, Value]:
        """Return, by name, all that agents take as given, from `population.mean(f)` and `population.masses`."""
        return {}

    def payoff(self, c: Control, x: Points, z: Shocks, q: Named) -> Value | None:
        """Return the flow of utility or profit."""
        raise NotImplementedError("every economy must define it")

    def discount(self, x: Points, z: Shocks, q: Named) -> Value:
        """Return the discount rate."""
        return self.rho

    def death(self, x: Points, z: Shocks, q: Named) -> Value:
        """Return the rate at which an agent leaves, with a value of zero."""
        return 0.0

    def birth(self, x: Points, z: Shocks, q: Named) -> PerState | Birth | None:
        """Return the continuous states of the agent who replaces one who dies or leaves at `x`.

        The newborn has the same discrete state, unless this returns a `Birth`.
        """
        return None

    def drift(self, c: Control, x: Points, z: Shocks, q: Named) -> PerState | None:
        """Return the drift of the continuous state, or a tuple for two."""
        raise NotImplementedError("an economy with a continuous state must define it")

    def volatility(self, c: Control, x: Points, z: Shocks, q: Named) -> PerState | None:
        """Return each continuous state's loading on its own Brownian motion, or None when there is none."""
        return None

    def jumps(self, x: Points, z: Shocks, q: Named) -> Sequence[Jump]:
        """Return the Poisson jumps of the continuous states."""
        return ()

    def exposure(self, c: Control, x: Points, z: Shocks, q: Named) -> Mapping[str, Any]:
        """Return, by the name of an aggregate shock, how it moves the agent's continuous state.

        For a diffusion that is the loading on its Brownian motion. For a regime or a disaster it is the change when
        that jumps, or a `Move`, or a function of the regime's new value that gives either. One further entry, of any
        name, may be a `Position` that agents choose.
        """
        return {}

    def stopping(self, x: Points, z: Shocks, q: Named) -> Sequence[Stop]:
        """Return each `Stop` that an agent may take at any moment, such as exit or an adjustment at a fixed cost."""
        return ()

    def switching(self, x: Points, z: Shocks, q: Named, values: tf.Tensor) -> Value | None:
        """Return the rate of moving to each discrete state, on the last axis; `x.row(matrix)` gives constant rates.

        `values` holds the value of being in each discrete state. The rate of staying is ignored.
        """
        raise NotImplementedError("an economy with several discrete states must define it")

    def switching_gain(self, x: Points, z: Shocks, q: Named, values: tf.Tensor) -> Value | None:
        """Return the expected flow of value from switching, net of its costs, where agents choose their rates.

        None, the default, stands for the sum of each rate times the change in value.
        """
        return None

    def control(self, dv: Named, x: Points, z: Shocks, q: Named) -> PerState | None:
        """Return the control (a tuple for several) from its first-order condition, given `dv.a` and `dv.second.a`.

        Where there is no closed form, leave this out and define `control_bounds`.
        """
        return None

    def control_bounds(self, x: Points, z: Shocks, q: Named) -> tuple[Value, Value] | None:
        """Return the lowest and highest control, between which a root finder solves the first-order condition."""
        return None

    def aggregates(self, z: Shocks, q: Named, population: Population) -> Mapping[str, Value]:
        """Return, by name, the results to report beside the prices."""
        return {}

    def outcomes(self, c: Control, dv: Named, value: tf.Tensor, x: Points, z: Shocks, q: Named) -> Mapping[str, Value]:
        """Return, by name, further individual results for `Solution.outcome`."""
        return {}

    def shape(self) -> Mapping[str, int]:
        """Return known signs of the unknown's slope in a state, a shock, or "mass" (that of the own discrete state).

        The unknown is the marginal value of the controlled state, or the value where nothing is controlled. Training
        uses these only when `Training.shape_weight` is set.
        """
        return {}

    def units(self) -> Mapping[str, str]:
        """Return axis labels for plots, by the name of a state or result, or "control"."""
        return {}
