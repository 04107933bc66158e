"""An economy's primitives as functions of plain tensors.

Tensors have the axes [aggregate state, point, entry], and either of the first two may have length one.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Mapping, Sequence

import numpy as np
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
from mfgsolve.economies.spaces import Birth, Jump, Regime
from mfgsolve.equations.declarations import Declarations
from mfgsolve.equations.guard import call, column, fault, per_state
from mfgsolve.equations.records import AgentState, Conditions, Events, Flow
from mfgsolve.equations.recursive import Utility
from mfgsolve.equations.stops import Offer, StopColumns, kind_of, listed_stops, offer_of
from mfgsolve.equations.tensors import expected_change, own, zero_column
from mfgsolve.equations.transcripts import OpaqueError, Transcript, transcribed
from mfgsolve.support.labels import label_positions

#: The members of a population: their continuous states, discrete states and masses.
Members = tuple[tf.Tensor, tf.Tensor, tf.Tensor]
#: Moments that replace a population's own, by the order in which they are read.
Given = Mapping[int, tf.Tensor] | None
#: The most stops that an economy may have.
MOST_STOPS = 4


class Primitives(Declarations):
    """Evaluates an economy, with the named parameters read from the exogenous vector.

    Only the `transcribed` methods run the user's code. They take a column of zeros to broadcast their results against.
    """

    TRACED = (
        *("economy", "transcripts", "rho", "parameters", "states", "names", "size", "stocks", "solved", "shocks"),
        *("moving", "defined", "stock_slice", "jumping", "centre", "price_widths", "moment_widths", "ranges"),
        *("stops", "utility"),
    )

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
        if len(self.shocks) == 1 and not self.defined:
            z = tf.identity(named[self.moving[0]])
            if not hasattr(z, self.moving[0]):
                setattr(z, self.moving[0], named[self.moving[0]])
            return economy, z
        named |= {} if solved is None else split([each.name for each in self.solved], solved)
        return economy, (OneShock if len(self.shocks) == 1 else Named)(named)

    def solved_in(self, prices: tf.Tensor) -> tf.Tensor:
        """Return the solved variables in a vector of prices."""
        return prices[..., prices.shape[-1] - len(self.solved) :]

    def named_prices(self, prices: tf.Tensor) -> dict[str, tf.Tensor]:
        """Split a vector of prices."""
        names = [*self.price_widths, *(each.name for each in self.solved)]
        widths = [*self.price_widths.values(), *[1] * len(self.solved)]
        parts = tf.split(prices[..., -sum(widths) :] if self.utility else prices, widths, -1) if names else []
        return {name: parts[names.index(name)] for name in names}

    def _aggregate_arguments(self, exogenous: tf.Tensor, prices: tf.Tensor) -> tuple[Economy, Shocks, Named]:
        return *self.at(exogenous, self.solved_in(prices) if self.solved else None), Named(self.named_prices(prices))

    def arguments(self, agent: AgentState) -> tuple[Economy, tuple[Points, Shocks, Named]]:
        """Return the economy, and its arguments (x, z, q)."""
        economy, z, q = self._aggregate_arguments(agent.exogenous, agent.prices)
        return economy, (Points(self.names, agent.x, agent.indicator), z, q)

    def _valued_arguments(self, agent: AgentState) -> tuple[Economy, tuple[Points, Shocks, Named]]:
        """Return the same, with an x that has the agent's value."""

        def value() -> tf.Tensor:
            self.reads_value = True
            return agent.prices[..., :1] if self.utility else tf.ones_like(agent.exogenous[..., :1])

        economy, arguments = self.arguments(agent)
        arguments[0]._value = value
        return economy, arguments

    def unpack(self, control: tf.Tensor) -> Control:
        """Return a control as the economy sees it: one tensor, or a tuple."""
        control = self.stops.own(control)
        return control if control.shape[-1] == 1 else tuple(tf.split(control, control.shape[-1], -1))

    def derivatives(self, slope: tf.Tensor, curvature: tf.Tensor) -> Named:
        """Return the `dv` that the economy's methods take."""
        return Named({**split(self.names, slope), "second": Named(split(self.names, curvature))})

    @transcribed
    def control(self, slope: tf.Tensor, curvature: tf.Tensor, agent: AgentState, zero: tf.Tensor) -> list[tf.Tensor]:
        """Return the control alone, or else the two bounds between which it lies."""
        economy, arguments = self._valued_arguments(agent)
        control = call(economy, "control", self.derivatives(slope, curvature), *arguments)
        if control is not None:
            parts = control if isinstance(control, list | tuple) else [control]
            return [tf.concat([column(economy, "control", part) + zero for part in parts], -1)]
        bounds = call(economy, "control_bounds", *arguments)
        if bounds is not None and (not isinstance(bounds, list | tuple) or len(bounds) != 2):
            raise fault(economy, "control_bounds", "return a pair, (lowest, highest).")
        return [column(economy, "control_bounds", bound) + zero for bound in bounds or [0.0]]

    def flow(self, control: tf.Tensor, agent: AgentState) -> Flow:
        """Return the payoff, drifts and variances under a control."""
        agent = self.utility.valued(agent)
        return self._flow(control, agent, zero_column(*agent, control))

    def _payoff(self, control: tf.Tensor, agent: AgentState) -> tf.Tensor:
        economy, arguments = self._valued_arguments(agent)
        return column(economy, "payoff", call(economy, "payoff", self.unpack(control), *arguments))

    @transcribed
    def _impatience(self, control: tf.Tensor, agent: AgentState, zero: tf.Tensor) -> tf.Tensor:
        """Return the discount rate of recursive utility: minus the payoff's derivative in the value."""
        value = agent.prices[..., :1] + zero
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(value)
            payoff = self._payoff(control, self.utility.valued(agent, value)) + zero
        return -tape.gradient(payoff, value, unconnected_gradients="zero")

    @transcribed
    def _flow(self, control: tf.Tensor, agent: AgentState, zero: tf.Tensor) -> Flow:
        economy, arguments = self.arguments(agent)
        c = self.unpack(control)
        payoff = self._payoff(control, agent) + zero
        if not self.states:
            return Flow(payoff, zero[..., :0], zero[..., :0])
        drift = per_state(economy, "drift", call(economy, "drift", c, *arguments), self.names, zero)
        volatility = call(economy, "volatility", c, *arguments)
        if volatility is None:
            return Flow(payoff, drift, tf.zeros_like(drift))
        return Flow(payoff, drift, per_state(economy, "volatility", volatility, self.names, zero) ** 2)

    def _jumps(self, agent: AgentState, zero: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the rates [..., jump] and the targets [..., jump, state] of the jumps."""
        economy, arguments = self.arguments(agent)
        jumps = call(economy, "jumps", *arguments)
        jumps = [jumps] if isinstance(jumps, Jump) else jumps
        if not isinstance(jumps, list | tuple) or not all(isinstance(jump, Jump) for jump in jumps):
            raise fault(economy, "jumps", "return a list of Jump(rate, to).")
        if not jumps:
            return zero[..., :0], (zero + agent.x)[..., None, :][..., :0, :]
        rates = [column(economy, "jumps", jump.rate) + zero for jump in jumps]
        targets = [per_state(economy, "jumps", jump.to, self.names, zero) for jump in jumps]
        return tf.concat(rates, -1), tf.stack(targets, -2)

    def find_stops(self, agent: AgentState) -> None:
        """Learn the kinds of the stops, which takes prices."""
        if "stopping" in self.methods:
            self.stops = StopColumns(list(map(kind_of, listed_stops(*self.arguments(agent)))), len(self.states))

    def offers(self, agent: AgentState, chosen: tf.Tensor) -> list[Offer]:
        """Return what each stop offers, where the `chosen` states stand for the best."""
        return self._offers(agent, chosen, zero_column(*agent, chosen))

    @transcribed
    def _offers(self, agent: AgentState, chosen: tf.Tensor, zero: tf.Tensor) -> list[Offer]:
        economy, arguments = self.arguments(agent)
        return [offer_of(economy, stop, arguments[0], chosen, zero) for stop in listed_stops(economy, arguments)]

    def events(self, agent: AgentState, values: tf.Tensor, control: tf.Tensor | None = None) -> Events:
        """Return the switches, jumps and deaths, given the value of each discrete state, and of a control any stops.

        Recursive utility needs the control for its discount rate.
        """
        events = self.compact_events(agent, values, control)
        return events._replace(rates=events.rates + tf.zeros_like(events.surplus))

    def compact_events(self, agent: AgentState, values: tf.Tensor, control: tf.Tensor | None = None) -> Events:
        """Return the same, with rates that have one aggregate state if they are the same in all."""
        if self.utility and control is not None:
            return self._recursive_events(agent, values, control)
        if control is None or not self.stops.held_in(control):
            agent = self.utility.valued(agent)
            return self._events(agent, values, zero_column(*agent, values))
        zero, columns = zero_column(*agent, values, control), self.stops
        events, (birthplace, odds) = self._events(agent, values, zero), self._heirs(agent, zero)
        for i, (kind, hazard, chosen) in enumerate(zip(columns.kinds, *columns.read(control)[1:])):
            offer, hazard = self.offers(agent, chosen)[i], tf.maximum(hazard, 0) + zero
            events = events._replace(
                surplus=events.surplus + hazard * (offer.payoff - control[..., columns.hazard(i) + 1, None])
            )
            if kind.leaves:
                births = hazard * odds + (events.births if events.births.shape[-1] else 0)
                events = events._replace(discount=events.discount + hazard, births=births, birthplace=birthplace)
            else:
                targets = tf.concat([events.jump_targets, (offer.target + zero)[..., None, :]], -2)
                events = events._replace(jump_rates=tf.concat([events.jump_rates, hazard], -1), jump_targets=targets)
        return events

    def _recursive_events(self, agent: AgentState, values: tf.Tensor, control: tf.Tensor) -> Events:
        """Return them with the discount rate of the payoff itself, and a surplus that makes up for it."""
        value, events = own(values, agent.indicator), self.compact_events(agent, values)
        agent = self.utility.valued(agent, value)
        rate = self._impatience(control, agent, zero_column(*agent, control))
        dying = tf.reduce_sum(events.births, -1, keepdims=True)
        return events._replace(discount=rate + dying, surplus=events.surplus + rate * value)

    @transcribed
    def _heirs(self, agent: AgentState, zero: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        if not any(kind.leaves for kind in self.stops.kinds):
            return zero, zero
        return self._birth(*self.arguments(agent), agent.indicator, zero)

    @transcribed
    def _events(self, agent: AgentState, values: tf.Tensor, zero: tf.Tensor) -> Events:
        economy, arguments = self.arguments(agent)
        rates, surplus = 0 * agent.indicator, zero
        if self.size > 1:
            rates = column(economy, "switching", call(economy, "switching", *arguments, values), (1, self.size))
            rates = rates * (1 - agent.indicator)
            gain = call(economy, "switching_gain", *arguments, values)
            if gain is not None:
                surplus = column(economy, "switching_gain", gain) + zero
                surplus -= expected_change(rates, values, agent.indicator)
        rate = call(economy, "discount", *arguments) if "discount" in self.methods else economy.rho
        discount, births, birthplace = column(economy, "discount", rate) + zero, zero[..., :0], zero[..., :0]
        if "death" in self.methods:
            death = column(economy, "death", call(economy, "death", *arguments)) + zero
            birthplace, odds = self._birth(economy, arguments, agent.indicator, zero)
            discount, births = discount + death, death * odds
        return Events(rates, surplus, *self._jumps(agent, zero), discount, births, birthplace)

    def _birth(
        self, economy: Economy, arguments: tuple[Points, Shocks, Named], indicator: tf.Tensor, zero: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Return a newborn's continuous states, and its probability of each discrete one."""
        place, odds = call(economy, "birth", *arguments) if "birth" in self.methods else None, indicator
        if isinstance(place, Birth):
            place, state = place
            known = label_positions(self.labels)
            if isinstance(state, str | int | np.integer) or (
                isinstance(state, tuple) and repr(state) in map(repr, known)
            ):
                if state not in known:
                    raise fault(economy, "birth", f"state={state!r} is unknown. Give one of {self.labels}.")
                state = np.eye(self.size)[known[state]]
            odds = column(economy, "birth", state, (self.size,))
        if not self.states:
            return zero[..., :0], odds
        if place is None:
            raise fault(
                economy, "birth", "agents die or leave, so return the continuous states of those who replace them."
            )
        return per_state(economy, "birth", place, self.names, zero), odds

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
        economy, z, q = self._aggregate_arguments(exogenous, prices)
        returned = call(economy, "conditions", z, q, self._population(members, control))
        if not isinstance(returned, Mapping):
            raise fault(economy, "conditions", f"it returned a {type(returned).__name__}. Return a dict, by name.")
        missing, extra = [k for k in self.defined if k not in returned], [k for k in returned if k not in self.defined]
        if missing or extra:
            problem = f"the condition of {missing[0]!r} is missing" if missing else f"{extra[0]!r} is not a variable"
            raise fault(economy, "conditions", f"{problem}. Return one entry for each of {self.defined}.")
        values, volatilities = [returned[each.name] for each in self.solved], []
        for stock in self.stocks:
            law = returned[stock.name]
            drift, volatility = law if isinstance(law, list | tuple) and len(law) == 2 else (law, 0.0)
            values.append(drift)
            volatilities.append(volatility)
        joined = (
            tf.concat([zero[..., :0], *(column(economy, "conditions", part) + zero for part in parts)], -1)
            for parts in (values, volatilities)
        )
        return Conditions(*joined)

    @transcribed
    def results(
        self, exogenous: tf.Tensor, prices: tf.Tensor, members: Members, control: tf.Tensor
    ) -> dict[str, tf.Tensor]:
        """Return aggregates and prices by name, each [aggregate state, entry]."""
        economy, z, q = self._aggregate_arguments(exogenous, prices)
        returned = call(economy, "aggregates", z, q, self._population(members, control))
        results = {**self._named(economy, "aggregates", returned), **self.named_prices(prices)}
        for name, points in split(self.names, members[0]).items():
            results.setdefault(f"mean_{name}", tf.reduce_sum(points * members[2], 1, keepdims=True))
        return {name: (value + tf.zeros_like(exogenous[..., :1]))[:, 0] for name, value in results.items()}

    @transcribed
    def outcomes(
        self, control: tf.Tensor, slope: tf.Tensor, curvature: tf.Tensor, value: tf.Tensor, agent: AgentState
    ) -> dict[str, tf.Tensor]:
        """Return the individual results by name."""
        economy, arguments = self.arguments(agent)
        dv = self.derivatives(slope, curvature)
        returned = call(economy, "outcomes", self.unpack(control), dv, value, *arguments)
        return {
            name: result + tf.zeros_like(control[..., :1])
            for name, result in self._named(economy, "outcomes", returned).items()
        }

    def known_slopes(self) -> tuple[list[str], list[tuple[int, int]]]:
        """Return the entries of `shape` that are not states, and each entry's place after the states and its sign."""
        shape = call(self.economy, "shape")
        allowed = self.names + self.moving + ([] if self.names else ["mass"])
        if not isinstance(shape, Mapping) or not set(shape) <= set(allowed) or not set(shape.values()) <= {1, -1}:
            raise fault(self.economy, "shape", f"it returned {shape!r}. Return 1 or -1 for some of {allowed}.")
        probes = [name for name in shape if name not in self.names]
        return probes, [((self.names + probes).index(name), sign) for name, sign in shape.items()]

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
