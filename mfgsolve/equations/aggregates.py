"""An economy's aggregate formulas as functions of plain tensors: its shocks, prices, conditions and results.

Tensors have the axes [aggregate state, point, entry], and either of the first two may have length one.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Mapping, Sequence

import tensorflow as tf

from mfgsolve.economies.base import Economy
from mfgsolve.economies.population import (
    Control,
    Moment,
    Named,
    OneShock,
    Points,
    Population,
    Shocks,
    Stops,
    as_tensor,
    split,
)
from mfgsolve.economies.risks import Noise
from mfgsolve.economies.spaces import Regime
from mfgsolve.equations.declarations import Declarations
from mfgsolve.equations.guard import call, column, fault
from mfgsolve.equations.ito import Ito
from mfgsolve.equations.records import Conditions
from mfgsolve.equations.recursive import Utility
from mfgsolve.equations.risks import MOTION
from mfgsolve.equations.tensors import side_by_side, zero_column
from mfgsolve.equations.transcripts import OpaqueError, Transcript, transcribed

#: The members of a population: their continuous states, discrete states and masses.
Members = tuple[tf.Tensor, tf.Tensor, tf.Tensor]
#: Moments that replace a population's own, by the order in which they are read.
Given = Mapping[int, tf.Tensor] | None
#: The most stops that an economy may have.
MOST_STOPS = 4


class AggregateFormulas(Declarations):
    """Evaluates them, with the named parameters read from the exogenous vector.

    Only the `transcribed` methods run the user's code. They take a column of zeros to broadcast their results against.
    """

    def __init__(self, economy: Economy, parameters: Sequence[str] = (), methods: frozenset[str] | None = None) -> None:
        super().__init__(economy, parameters, methods)
        #: Filled in by the first evaluation of `prices`: the width of each price, and of each moment.
        self.price_widths: dict[str, int] = {}
        self.moment_widths: list[int] = []
        #: The fewest controls with which `prices` can be evaluated, once that is known.
        self.controls_in_prices = 0
        #: Whether a method has read the agent's value, and what probing made of that.
        self.reads_value, self.utility = False, Utility()
        self.transcripts: dict[str, dict[tuple[int, ...], Transcript | OpaqueError]] = {}

    def at(self, exogenous: tf.Tensor, solved: tf.Tensor | None = None) -> tuple[Economy, Shocks]:
        """Return the economy with its calibrated parameters as tensors, and the `z` that its methods take."""
        economy = self.economy
        if self.parameters:
            economy = copy.copy(economy)
            for name in list(vars(economy)):
                if isinstance(getattr(type(economy), name, None), functools.cached_property):
                    del vars(economy)[name]
            for name, value in split(self.parameters, exogenous[..., len(self.moving) :]).items():
                object.__setattr__(economy, name, value)
        named = split(self.moving, exogenous)
        if len(self.shocks) == 1 and not self.defined and not self.risks:
            z = tf.identity(named[self.moving[0]])
            if not hasattr(z, self.moving[0]):
                setattr(z, self.moving[0], named[self.moving[0]])
            return economy, z
        named |= {} if solved is None else split([each.name for each in self.solved], solved)
        named |= {name: tf.ones_like(exogenous[..., :1]) for name in (self.risks.trends if self.risks else ())}
        return economy, (OneShock if len(self.shocks) == 1 else Named)(named)

    def solved_in(self, prices: tf.Tensor) -> tf.Tensor:
        """Return the solved variables in a vector of prices."""
        return prices[..., prices.shape[-1] - len(self.solved) :]

    def named_prices(self, prices: tf.Tensor) -> dict[str, tf.Tensor]:
        """Split a vector of prices."""
        names = [*self.price_widths, *(each.name for each in self.solved)]
        widths = [*self.price_widths.values(), *[1] * len(self.solved)]
        parts = tf.split(prices[..., -sum(widths) :] if self.utility else prices, widths, -1) if names else []
        return {name: parts[names.index(name)] for name in names if name != MOTION}

    def motion_in(self, prices: tf.Tensor) -> tf.Tensor:
        """Return the motion of the variables in a vector of prices. It is empty unless the economy has `risks`."""
        end = prices.shape[-1] - len(self.solved)
        return prices[..., end - self.price_widths.get(MOTION, 0) : end]

    def with_motion(self, prices: tf.Tensor, motion: tf.Tensor) -> tf.Tensor:
        """Return prices with another motion."""
        if not self.risks:
            return prices
        end = prices.shape[-1] - len(self.solved)
        return side_by_side(prices[..., : end - self.risks.width], motion, prices[..., end:])

    def moving_arguments(self, exogenous: tf.Tensor, prices: tf.Tensor) -> tuple[Economy, Shocks, Named, Ito | None]:
        """Return the economy, a `z` that can read how the variables move, `q`, and Itô's lemma."""
        economy, z, q = self._aggregate_arguments(exogenous, prices)
        if not self.risks:
            return economy, z, q, None
        motion = self.motion_in(prices)
        ito = self.risks.ito(economy, z._values, exogenous, motion)
        return economy, type(z)(z._values, self.risks.readers(ito, motion)), q, ito

    def _aggregate_arguments(self, exogenous: tf.Tensor, prices: tf.Tensor) -> tuple[Economy, Shocks, Named]:
        return *self.at(exogenous, self.solved_in(prices) if self.solved else None), Named(self.named_prices(prices))

    def unpack(self, control: tf.Tensor) -> Control:
        """Return a control as the economy sees it: one tensor, or a tuple."""
        control = self.stops.own(control)
        return control if control.shape[-1] == 1 else tuple(tf.split(control, control.shape[-1], -1))

    def prices(
        self,
        exogenous: tf.Tensor,
        members: Members | None,
        control: tf.Tensor | None = None,
        given: Given = None,
        solved: tf.Tensor | None = None,
    ) -> tuple[tf.Tensor, list[Moment]]:
        """Return the vector of prices, and the moments that they read.

        Moments in `given` replace the members' own. When all are given, the members may be None. The solved variables
        default to their guesses.
        """
        solved = as_tensor([[[each.guess for each in self.solved]]]) if solved is None else solved
        named, moments = self._prices(exogenous, members or (None,) * 3, control, solved, given=given or {})
        if self.risks:
            named = {**named, MOTION: tf.zeros([1, 1, self.risks.width], tf.float64)}
        zero = zero_column(exogenous, solved, *(value for value in named.values() if value.shape.rank == 3))
        self.price_widths = {name: value.shape[-1] if value.shape.rank else 1 for name, value in named.items()}
        if members is not None:
            self.moment_widths = [moment.value.shape[-1] for moment in moments]
        return tf.concat([value + zero for value in (*named.values(), solved)], -1), moments if members else []

    @transcribed
    def _prices(
        self, exogenous: tf.Tensor, members: Members, control: tf.Tensor, solved: tf.Tensor, given: Given = None
    ) -> tuple[dict[str, tf.Tensor], list[Moment]]:
        economy, z = self.at(exogenous, solved)
        population = self._population(members, control, given)
        return self._named(economy, "prices", call(economy, "prices", z, population)), population.moments

    def split_moments(self, assumed: tf.Tensor) -> dict[int, tf.Tensor]:
        """Turn a vector that starts with all the moments into the `given` of `prices`."""
        widths = self.moment_widths
        return dict(enumerate(tf.split(assumed[..., : sum(widths)], widths, -1))) if widths else {}

    def conditions(self, exogenous: tf.Tensor, prices: tf.Tensor, members: Members, control: tf.Tensor) -> Conditions:
        """Return what defines the aggregate variables."""
        zero = zero_column(exogenous, prices[:, :1], members[2][:, :1])
        if not self.defined:
            return Conditions(zero[..., :0], zero[..., :0])
        return self._conditions(exogenous, prices, members, control, zero)

    @transcribed
    def _conditions(
        self, exogenous: tf.Tensor, prices: tf.Tensor, members: Members, control: tf.Tensor, zero: tf.Tensor
    ) -> Conditions:
        economy, z, q, _ = self.moving_arguments(exogenous, prices)
        returned = call(economy, "conditions", z, q, self._population(members, control))
        self.require_conditions(returned)
        values, volatilities = [returned[each.name] for each in self.solved], []
        for stock in self.stocks:
            law = returned[stock.name]
            drift, volatility = law if isinstance(law, list | tuple) and len(law) == 2 else (law, 0.0)
            if isinstance(volatility, Mapping):
                problem = f"only without agents may {stock.name!r} load on other shocks. Give one volatility."
                raise fault(economy, "conditions", problem)
            if self.risks and (tf.is_tensor(volatility) or volatility):
                problem = f"where shocks move agents, {stock.name!r} can have no noise of its own. Make it a Shock."
                raise fault(economy, "conditions", problem)
            values.append(drift)
            volatilities.append(volatility)
        joined = (
            tf.concat([zero[..., :0], *(column(economy, "conditions", part) + zero for part in parts)], -1)
            for parts in (values, volatilities)
        )
        return Conditions(*joined)

    def require_conditions(self, returned: object) -> None:
        """Refuse what `conditions` returned, unless it has one entry for each variable."""
        if not isinstance(returned, Mapping):
            raise fault(self.economy, "conditions", f"it returned a {type(returned).__name__}. Return a dict, by name.")
        missing, extra = [k for k in self.defined if k not in returned], [k for k in returned if k not in self.defined]
        if missing or extra:
            problem = f"the condition of {missing[0]!r} is missing" if missing else f"{extra[0]!r} is not a variable"
            raise fault(self.economy, "conditions", f"{problem}. Return one entry for each of {self.defined}.")

    @transcribed
    def results(
        self, exogenous: tf.Tensor, prices: tf.Tensor, members: Members, control: tf.Tensor
    ) -> dict[str, tf.Tensor]:
        """Return aggregates and prices by name, each [aggregate state, entry]."""
        economy, z, q, _ = self.moving_arguments(exogenous, prices)
        returned = call(economy, "aggregates", z, q, self._population(members, control))
        results = {**self._named(economy, "aggregates", returned), **self.named_prices(prices)}
        for name, points in split(self.names, members[0]).items():
            results.setdefault(f"mean_{name}", tf.reduce_sum(points * members[2], 1, keepdims=True))
        return {name: (value + tf.zeros_like(exogenous[..., :1]))[:, 0] for name, value in results.items()}

    def _population(self, members: Members, control: tf.Tensor, given: Given = None) -> Population:
        if members[0] is None:
            return Population(None, None, given)
        stops = None
        if self.stops.held_in(control):
            stops = self.stops.read(control)
        elif "stopping" in self.methods:
            # A control that is only a guess stands for agents who stop about as often as they discount.
            stops = Stops(
                0 * control[..., :1], [self.rho + 0 * control[..., :1]] * MOST_STOPS, [members[0]] * MOST_STOPS
            )
        return Population(Points(self.names, members[0], members[1], self.unpack(control)), members[2], given, stops)

    def _named(self, economy: Economy, method: str, results: object) -> dict[str, tf.Tensor]:
        if not isinstance(results, Mapping):
            raise fault(economy, method, f"it returned a {type(results).__name__}. Return a dict, by name.")
        return {name: column(economy, method, value, (1, self.size)) for name, value in results.items()}

    @transcribed
    def shock_motion(self, exogenous: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the drift and the volatility of each shock. A regime has neither."""
        economy, z = self.at(exogenous)
        shocks, zero = call(economy, "shocks"), tf.zeros_like(exogenous[..., :1])
        drifts, volatilities = [zero[..., :0]], [zero[..., :0]]
        for i, shock in enumerate((shocks if isinstance(shocks, list | tuple) else [shocks])[: len(self.shocks)]):
            level, drift, volatility = exogenous[..., i : i + 1], 0.0, 0.0
            shock = self.shocks[i] if isinstance(shock, Noise) else shock
            try:
                if not isinstance(shock, Regime):
                    drift = shock.reversion(z) if callable(shock.reversion) else shock.reversion * (shock.mean - level)
                    volatility = shock.volatility(z) if callable(shock.volatility) else shock.volatility
            except Exception as error:
                problem = f"the drift or volatility of {shock.name!r} failed. Write it with TensorFlow operations on z."
                raise fault(economy, "shocks", problem) from error
            drifts.append(column(economy, "shocks", drift) + zero)
            volatilities.append(column(economy, "shocks", volatility) + zero)
        return tf.concat(drifts, -1), tf.concat(volatilities, -1)
