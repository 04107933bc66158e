"""What an economy declares: its states, shocks and aggregate variables, and which optional methods it has."""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Sequence
from typing import TypeVar

import numpy as np

from mfgsolve.economies.base import Economy
from mfgsolve.economies.risks import FADING, Noise, Trend
from mfgsolve.economies.spaces import Regime, Shock, State
from mfgsolve.economies.variables import Constant, Forward, Price, Stock, Variable
from mfgsolve.equations.guard import call, fault
from mfgsolve.equations.risks import Risks
from mfgsolve.equations.stops import StopColumns
from mfgsolve.support.labels import Label

T = TypeVar("T", State, Shock | Regime, Variable)

NO_AGENTS = (
    "agents do not differ. Define `states`, or two discrete states. An economy that has only aggregate variables is "
    "solved by aggregate_equilibrium(economy)."
)
#: The arguments of the optional methods.
SIGNATURES = {
    "discount": ("x", "z", "q"),
    "death": ("x", "z", "q"),
    "birth": ("x", "z", "q"),
    "stopping": ("x", "z", "q"),
    "exposure": ("c", "x", "z", "q"),
    "variables": (),
    "conditions": ("z", "q", "population"),
    "discrete_shares": (),
}


def _candidates(economy: Economy) -> Iterator[tuple[str, bool, bool]]:
    """Yield each method with an optional one's name, whether its arguments fit, and whether another method calls it."""
    kind = type(economy)
    own = [member for each in kind.__mro__ if each is not Economy for member in vars(each).values()]
    for name, wanted in SIGNATURES.items():
        method = getattr(kind, name, None)
        if name in vars(economy) or not inspect.isfunction(method) or method is getattr(Economy, name):
            continue
        signature = inspect.signature(getattr(economy, name))
        helper = any(name in member.__code__.co_names for member in own if inspect.isfunction(member))
        try:
            signature.bind(*wanted)
        except TypeError:
            yield name, False, helper
        else:
            alike = all(a == b or a.startswith("_") for a, b in zip(signature.parameters, wanted))
            yield name, alike or not helper, helper


def optional_methods(economy: Economy) -> frozenset[str]:
    """Return the optional methods that an economy defines, as opposed to parameters or helpers of the same names."""
    return frozenset(name for name, fits, _ in _candidates(economy) if fits)


def require_signatures(economy: Economy) -> None:
    """Refuse an optional method that would be left out for its arguments."""
    for name, fits, helper in _candidates(economy):
        if not fits and not helper:
            raise fault(economy, name, f"its arguments should be ({', '.join(SIGNATURES[name])}). Mend or rename it.")


class Declarations:
    """The layout of an economy's vectors.

    The *exogenous* vector holds what agents and the distribution take as given at an instant: the shocks, the stocks,
    and then any parameters that are being calibrated. The *solved* variables are the prices that conditions define,
    the forward-looking variables and the constants, in that order.
    """

    #: Whether the economy must have agents.
    PEOPLED = True

    def __init__(self, economy: Economy, parameters: Sequence[str] = (), methods: frozenset[str] | None = None) -> None:
        self.economy, self.parameters = economy, tuple(parameters)
        self.rho = float(economy.rho)
        self.methods = optional_methods(economy) if methods is None else methods
        self.states: list[State] = self._declared("states", State, 0, 2)
        self.names = [state.name for state in self.states]
        #: The declared ranges of the states, [low or high, state].
        self.ranges = np.array([[state.low, state.high] for state in self.states], float).reshape(-1, 2).T
        discrete = call(economy, "discrete_states")
        self.labels: list[Label] = list(range(discrete)) if isinstance(discrete, int | np.integer) else list(discrete)
        self.size = len(self.labels)
        if self.size < (1 if self.states or not self.PEOPLED else 2):
            raise fault(economy, "discrete_states", NO_AGENTS)

        variables = self._variables()
        self.stocks = [each for each in variables if isinstance(each, Stock)]
        self.solved = [each for kind in (Price, Forward, Constant) for each in variables if isinstance(each, kind)]
        self.shocks: list[Shock | Regime] = self._declared("shocks", Shock | Regime, 0 if self.stocks else 1, 16)
        if self.stocks and type(economy).shocks is Economy.shocks:
            self.shocks = []
        self.shocks = [
            Noise(each.name, FADING * self.rho) if isinstance(each, Noise) and not each.reversion else each
            for each in self.shocks
        ]
        #: The columns that stops add to a control, once probing has found any.
        self.stops = StopColumns([], 0)
        #: The names of the entries of the exogenous vector that move, and of the variables in the conditions' order.
        self.moving = [each.name for each in (*self.shocks, *self.stocks)]
        self.defined = [each.name for each in (*self.solved, *self.stocks)]
        if {shock.name for shock in self.shocks} & {each.name for each in variables}:
            raise fault(economy, "variables", "a variable has the name of a shock. Give them different names.")
        #: Where the stocks are in the exogenous vector.
        self.stock_slice = slice(len(self.shocks), len(self.moving))
        #: How many of the solved variables move: all but the constants.
        self.jumping = sum(not isinstance(each, Constant) for each in self.solved)
        #: The sources of risk, if shocks move agents or methods may read how the variables move.
        self.risks: Risks | None = None
        trends = [each.name for each in variables if isinstance(each, Trend)]
        if "exposure" in self.methods or trends or not self.PEOPLED:
            self.risks = Risks(self.shocks, self.moving, self.defined[: self.jumping], trends)
        guesses = [shock.mean for shock in self.shocks] + [stock.guess for stock in self.stocks]
        #: The exogenous vector at the shocks' means and the stocks' guesses.
        self.centre = np.array(guesses + [getattr(economy, name) for name in self.parameters], dtype=np.float64)

    def _variables(self) -> list[Variable]:
        returned = call(self.economy, "variables") if "variables" in self.methods else ()
        listed = returned if isinstance(returned, list | tuple) else [returned]
        if any(isinstance(each, Variable) for each in listed):
            return self._declared(
                "variables", Price | Forward | Stock | Constant | Trend, 1, 16 if self.PEOPLED else 48
            )
        if "conditions" in self.methods:
            fix = "Return a Price, Forward, Stock or Constant for each from `variables`."
            raise fault(self.economy, "conditions", f"there are conditions, but no variables. {fix}")
        return []

    def _declared(self, method: str, kind: object, least: int, most: int) -> list[T]:
        items = call(self.economy, method)
        items = items if isinstance(items, list | tuple) else [items]
        if not all(isinstance(item, kind) for item in items):  # type: ignore[arg-type]
            names = " or ".join(each.__name__ for each in getattr(kind, "__args__", [kind]))
            raise fault(self.economy, method, f"it returned {items!r}. Return a list of {names}.")
        if not least <= len(items) <= most or len({item.name for item in items}) < len(items):
            raise fault(self.economy, method, f"return from {least} to {most} of them, with different names.")
        return list(items)

    def bounds(self) -> np.ndarray:
        """Return the trained range of the shocks and stocks, [low or high, entry]."""
        return np.array([shock.bounds() for shock in self.shocks] + [(s.low, s.high) for s in self.stocks]).T

    def hard_ends(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the lowest and highest states that have a meaning. A solution is read there in place of beyond."""
        low = [-np.inf if state.lower == "open" else state.low for state in self.states]
        high = [np.inf if state.upper == "open" else state.high for state in self.states]
        return np.array(low, float), np.array(high, float)

    def regimes(self) -> list[tuple[int, Regime]]:
        """Return the shocks that jump, each after its place in the exogenous vector."""
        return [(i, shock) for i, shock in enumerate(self.shocks) if isinstance(shock, Regime)]
