"""The base class of every economy."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import tensorflow as tf

from mfgsolve import validation as check
from mfgsolve.economies.population import Named, Points, Population
from mfgsolve.economies.spaces import Jump, Shock, State
from mfgsolve.errors import EconomyError, UnknownNameError, suggest

#: Every subclass defined so far, oldest first. Loading looks classes up here, and never imports anything.
SUBCLASSES: list[type[Economy]] = []


@dataclasses.dataclass(frozen=True)
class Economy:
    """The primitives of a heterogeneous-agent economy.

    Subclass it as a frozen dataclass whose fields are the parameters, one of them the discount rate `rho`. Agents
    maximise E ∫ exp(-rho t) payoff dt, while their continuous states follow dx = drift dt + volatility dB + jumps
    and their discrete state switches at the rates `switching`.

    The methods receive float64 tensors and must use TensorFlow operations on them. `c` is the control, `x` the
    idiosyncratic state, `z` the aggregate shock (read by name, as `z.tfp`, when there are several) and `q` the prices.
    """

    if TYPE_CHECKING:
        rho: float = 0.05

    def __init_subclass__(cls) -> None:
        SUBCLASSES.append(cls)

    def __new__(cls, *args: Any, **parameters: Any) -> Self:
        known = [field.name for field in dataclasses.fields(cls)]
        if "__dataclass_fields__" not in vars(cls) and any(
            "ClassVar" not in str(t) for t in cls.__annotations__.values()
        ):
            raise EconomyError(f"{cls.__name__} declares parameters: put @dataclass(frozen=True) above the class.")
        for name, value in parameters.items():
            if name not in known:
                raise UnknownNameError(
                    f"{name}={value!r}: {cls.__name__} has no such parameter. {suggest(name, known)}"
                )
        return super().__new__(cls)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value, default = getattr(self, field.name), field.default
            if isinstance(default, float):
                check.number(field.name, value)
            object.__setattr__(self, field.name, _frozen(field.name, value))
        if not hasattr(self, "rho"):
            raise EconomyError(f"{type(self).__name__} has no discount rate: add a field such as `rho: float = 0.05`.")
        check.positive("rho", self.rho)
        self.validate()

    def validate(self) -> None:
        """Raise `ValueError` for parameters that make no sense. NaN is refused already."""

    def states(self) -> Sequence[State]:
        """Return the continuous states: none, one or two."""
        return ()

    def discrete_states(self) -> int | Sequence[Any]:
        """Return the number of discrete states, or their labels."""
        return 1

    def shocks(self) -> Sequence[Shock]:
        """Return the aggregate shocks. The default is one that never moves."""
        return (Shock("z", 1.0, 0.0),)

    def prices(self, z: Any, population: Population) -> Mapping[str, Any]:
        """Return, by name, all that agents take as given, from `population.mean(f)` and `population.masses`."""
        return {}

    def payoff(self, c: Any, x: Points, z: Any, q: Named) -> Any:
        """Return the flow of utility or profit."""
        raise NotImplementedError("every economy must define it")

    def drift(self, c: Any, x: Points, z: Any, q: Named) -> Any:
        """Return the drift of the continuous state, or a tuple for two."""
        raise NotImplementedError("an economy with a continuous state must define it")

    def volatility(self, c: Any, x: Points, z: Any, q: Named) -> Any:
        """Return each continuous state's loading on its own Brownian motion, or None when there is none."""
        return None

    def jumps(self, x: Points, z: Any, q: Named) -> Sequence[Jump]:
        """Return the Poisson jumps of the continuous states."""
        return ()

    def switching(self, x: Points, z: Any, q: Named, values: tf.Tensor) -> Any:
        """Return the rate of moving to each discrete state, on the last axis; `x.row(matrix)` gives constant rates.

        `values` holds the value of being in each discrete state. The rate of staying is ignored.
        """
        raise NotImplementedError("an economy with several discrete states must define it")

    def switching_gain(self, x: Points, z: Any, q: Named, values: tf.Tensor) -> Any:
        """Return the expected flow of value from switching, net of its costs, where agents choose their rates.

        None, the default, stands for the sum of each rate times the change in value.
        """
        return None

    def control(self, dv: Named, x: Points, z: Any, q: Named) -> Any:
        """Return the control (a tuple for several) from its first-order condition, given `dv.a` and `dv.second.a`.

        Where there is no closed form, leave this out and define `control_bounds`.
        """
        return None

    def control_bounds(self, x: Points, z: Any, q: Named) -> tuple[Any, Any] | None:
        """Return the lowest and highest control, between which a root finder solves the first-order condition."""
        return None

    def aggregates(self, z: Any, q: Named, population: Population) -> Mapping[str, Any]:
        """Return, by name, the results to report beside the prices."""
        return {}

    def outcomes(self, c: Any, dv: Named, value: tf.Tensor, x: Points, z: Any, q: Named) -> Mapping[str, Any]:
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


def _frozen(name: str, value: Any) -> Any:
    """Turn arrays into nested tuples of plain numbers, so that economies compare, hash and save alike."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        check.number(name, value)
    if isinstance(value, list | tuple | range) or hasattr(value, "__array__"):
        items = value if isinstance(value, list | tuple | range) else np.asarray(value).tolist()
        if not isinstance(items, list | tuple | range):
            return _frozen(name, items)
        if any(isinstance(item, float) for item in items):
            check.array(name, [item for item in items if isinstance(item, float)])
        return tuple(item if type(item) is float else _frozen(name, item) for item in items)
    return value
