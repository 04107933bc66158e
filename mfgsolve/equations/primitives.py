"""An economy's primitives as functions of plain tensors: what an agent chooses and earns, and what befalls it."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import tensorflow as tf

from mfgsolve.economies.base import Economy
from mfgsolve.economies.helpers import certainty_equivalent, crra
from mfgsolve.economies.population import (
    Named,
    Points,
    Shocks,
    split,
)
from mfgsolve.economies.spaces import Birth, Jump
from mfgsolve.equations.aggregates import AggregateFormulas
from mfgsolve.equations.exposure import Exposure, ExposureReader, Odds, joined, total
from mfgsolve.equations.guard import call, column, fault, per_state
from mfgsolve.equations.records import AgentState, Events, Flow
from mfgsolve.equations.stops import Offer, StopColumns, kind_of, listed_stops, offer_of
from mfgsolve.equations.tensors import expected_change, own, zero_column
from mfgsolve.equations.transcripts import transcribed
from mfgsolve.support.labels import label_positions


class Primitives(AggregateFormulas):
    """Evaluates the agent's side too."""

    TRACED = (
        *("economy", "transcripts", "rho", "parameters", "states", "names", "size", "stocks", "solved", "shocks"),
        *("moving", "defined", "stock_slice", "jumping", "centre", "price_widths", "moment_widths", "ranges"),
        *("stops", "utility", "risks"),
    )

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
        payoff = column(economy, "payoff", call(economy, "payoff", self.unpack(control), *arguments))
        if not (self.risks and self.risks.trends):
            return payoff
        # The trend's growth adds to the value. With additive utility, all but a constant of that is a discount.
        gamma, growth, _ = self._trend(agent)
        if self.utility:
            return payoff + growth * certainty_equivalent(agent.prices[..., :1], gamma) ** (1 - gamma)
        return payoff + growth / economy.rho * (1 - (1 - gamma) * crra(tf.ones_like(growth), gamma))

    def _trend(self, agent: AgentState) -> tuple[tf.Tensor, tf.Tensor, Odds]:
        """Return the agents' risk aversion, the sure growth that they value as they do the trend's, and the odds."""
        assert self.risks is not None
        economy, z, _ = self._aggregate_arguments(agent.exogenous, agent.prices[:, :1])
        zero = tf.zeros_like(agent.exogenous[..., :1])
        rates = joined(self.risks.rates(agent.exogenous)[0], zero)
        if not self.risks.trends:
            return zero, zero, Odds(joined([zero] * len(self.risks.noises), zero), rates, tf.ones_like(rates))
        (trend,) = self.risks.declared_trends(economy)
        assert trend.gamma is not None
        drift, *moves = self.risks.growth(economy, trend, z, agent.exogenous)
        gamma, (loadings, leaps) = trend.gamma, (joined(each, zero) for each in moves)
        jumping = rates * (crra(1 + leaps, gamma) - crra(tf.ones_like(leaps), gamma))
        growth = drift - gamma * total(loadings**2) / 2 + total(jumping)
        return gamma, growth, Odds((1 - gamma) * loadings, rates, (1 + leaps) ** (1 - gamma))

    def exposure(self, control: tf.Tensor, agent: AgentState) -> tuple[Exposure, Odds]:
        """Return how shocks move agents, and how those weigh them. The prices must hold the variables' motion."""
        agent = self.utility.valued(agent)
        return self._exposure(control, agent, zero_column(*agent, control))

    @transcribed
    def _exposure(self, control: tf.Tensor, agent: AgentState, zero: tf.Tensor) -> tuple[Exposure, Odds]:
        economy, z, q, ito = self.moving_arguments(agent.exogenous, agent.prices[:, :1])
        assert self.risks is not None and ito is not None
        x = Points(self.names, agent.x, agent.indicator)
        returned = call(economy, "exposure", self.unpack(control), x, z, q) if "exposure" in self.methods else {}
        return ExposureReader(economy, self.risks, ito, agent.exogenous, x, zero)(returned), self._trend(agent)[2]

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
        if self.risks and self.risks.trends and not self.utility:
            gamma, growth, _ = self._trend(agent)
            discount -= (1 - gamma) * growth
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
