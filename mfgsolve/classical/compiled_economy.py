"""An economy's primitives, compiled for grids and batches of any size, with NumPy in and out."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from mfgsolve.classical.folding import folded
from mfgsolve.economies.base import Economy
from mfgsolve.equations.aggregates import Members
from mfgsolve.equations.compilation import on_arrays
from mfgsolve.equations.control import optimal_control
from mfgsolve.equations.exposure import Exposure, Odds
from mfgsolve.equations.guard import call
from mfgsolve.equations.primitives import Primitives
from mfgsolve.equations.records import AgentState, Events, Flow, control_names
from mfgsolve.equations.stops import Offer
from mfgsolve.equations.structure import find_structure, probe_agents, require_served
from mfgsolve.equations.tensors import own
from mfgsolve.grids.behaviour import Decisions
from mfgsolve.grids.generator import Dynamics
from mfgsolve.grids.grid import Grid


class CompiledEconomy:
    """The pointwise work of the finite-difference solvers. Vectors such as prices are [aggregate state, entry].

    The *assumed* vector is all that prices are made of besides the exogenous one: the moments that `Economy.prices`
    reads, and then the solved variables.
    """

    TRACED = ("primitives", "structure")

    def __init__(self, economy: Economy, parameters: Sequence[str] = (), methods: frozenset[str] | None = None) -> None:
        self.primitives = Primitives(economy, parameters, methods)
        require_served(self.primitives)
        self.structure = find_structure(self.primitives)
        self._transcribe_the_rest()
        #: The share of agents in each discrete state, if the economy gives it.
        self.shares = (
            call(economy, "discrete_shares")
            if any(self.structure.types) and "discrete_shares" in self.primitives.methods
            else None
        )
        #: How many entries of the assumed vector are moments.
        self.moment_count = sum(self.primitives.moment_widths)
        #: Whether the distribution reaches agents at all.
        self.reads_distribution = bool(self.moment_count or self.primitives.defined)
        self._prices, self._gaps = on_arrays(self._prices_graph), on_arrays(self.gaps_graph)
        self._respond, self._events = on_arrays(self._respond_graph), on_arrays(self._events_graph)
        self._offers, self._conditions = on_arrays(self._offers_graph), on_arrays(self._conditions_graph)
        self._exposure = on_arrays(self._exposure_graph)
        self._flow, self._results = on_arrays(self._flow_graph), on_arrays(self._results_graph)

    def __getstate__(self) -> dict[str, object]:
        # Graphs do not pickle. They are made again when first needed, which for most results is never.
        if "_arguments" in vars(self):
            return {"_arguments": self._arguments}
        return {"_arguments": (self.primitives.economy, self.primitives.parameters, self.primitives.methods)}

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or "_arguments" not in vars(self):
            raise AttributeError(name)
        CompiledEconomy.__init__(self, *vars(self).pop("_arguments"))
        return getattr(self, name)

    def _transcribe_the_rest(self) -> None:
        """Call every method that probing may have left out, so that the equations are fixed from here on."""
        primitives, agent = self.primitives, probe_agents(self.primitives)[0]
        one = tf.ones_like(agent.indicator[..., :1])
        members, control = (agent.x, agent.indicator, one), tf.tile(one, [1, 1, self.structure.controls])
        primitives.prices(agent.exogenous, members, control)
        primitives.results(agent.exogenous, agent.prices, members, control)
        primitives.outcomes(control, agent.x, agent.x, one, agent)
        primitives.shock_motion(agent.exogenous)
        if primitives.utility:
            primitives.events(agent, agent.indicator, control)
        if primitives.stops:
            self._transcribe_with_stops(
                agent, members, tf.tile(one, [1, 1, self.structure.controls + primitives.stops.width])
            )

    def _transcribe_with_stops(self, agent: AgentState, members: Members, control: tf.Tensor) -> None:
        primitives = self.primitives
        primitives.prices(agent.exogenous, members, control)
        primitives.results(agent.exogenous, agent.prices, members, control)
        primitives.conditions(agent.exogenous, agent.prices, members, control)
        primitives.flow(control, agent)

    @staticmethod
    def agents(grid: Grid, exogenous: np.ndarray, prices: np.ndarray) -> AgentState:
        """Return the states of the agents at the nodes of a grid."""
        return AgentState(grid.x[None], grid.indicator[None], exogenous[:, None], prices[:, None])

    def nodes(self, grid: Grid) -> Grid:
        """Return where the nodes of a grid are. They move only with a limit."""
        return grid

    def prices(self, exogenous: np.ndarray, assumed: np.ndarray) -> np.ndarray:
        """Return the vector of prices."""
        return self._prices(exogenous[:, None], assumed[:, None])[:, 0]

    def gaps(
        self, grid: Grid, exogenous: np.ndarray, assumed: np.ndarray, mass: np.ndarray, control: np.ndarray
    ) -> np.ndarray:
        """Return the actual moments less the assumed ones, the solved variables' conditions, and the stocks' drifts."""
        arrays = (grid.x[None], grid.indicator[None], mass[..., None], exogenous[:, None], assumed[:, None], control)
        return self._gaps(*arrays)[:, 0]

    def conditions(self, agent: AgentState, mass: np.ndarray, control: np.ndarray) -> np.ndarray:
        """Return the conditions at the agents' own prices, which may hold a motion of the variables."""
        return self._conditions(*agent, mass[..., None], control)[:, 0]

    def exposure(self, agent: AgentState, control: np.ndarray) -> tuple[Exposure, Odds]:
        """Return how shocks move agents, and how those weigh them."""
        return self._exposure(*agent, control)

    def valued(self, agent: AgentState, value: np.ndarray) -> AgentState:
        """Return agents who know their value [aggregate state, node], if their utility reads it."""
        return self.primitives.utility.valued(agent, value[..., None])

    def respond(self, agent: AgentState, slope: np.ndarray, curvature: np.ndarray) -> tuple[np.ndarray, Flow]:
        """Return the optimal control, and what it does."""
        return folded(self._respond, agent, slope, curvature)

    def flow(self, agent: AgentState, control: np.ndarray) -> Flow:
        """Return what a control affects."""
        return folded(self._flow, agent, control)

    def offers(self, agent: AgentState, chosen: np.ndarray) -> list[Offer]:
        """Return what each stop offers, where the `chosen` states stand for the best."""
        return self._offers(*agent, chosen)

    def events(self, agent: AgentState, values: np.ndarray, control: np.ndarray | None = None) -> Events:
        """Return the switches, jumps and deaths, with any stops that a control holds."""
        held = (
            [control]
            if control is not None and (self.primitives.utility or self.primitives.stops.held_in(control))
            else []
        )
        events = folded(self._events, agent, values, *held)
        return events._replace(rates=np.broadcast_to(events.rates, (*events.surplus.shape[:2], self.primitives.size)))

    def dynamics(self, agent: AgentState, control: np.ndarray, values: np.ndarray) -> Dynamics:
        """Return what a given control does."""
        if self.primitives.utility:
            # On a grid the values may have one point for each place.
            repeated = np.repeat(values, agent.indicator.shape[1] // values.shape[1], 1)
            agent = self.valued(agent, np.sum(repeated * agent.indicator, -1))
        return joined(control, self.flow(agent, control), self.events(agent, values, control))

    def decisions(self, grid: Grid, agent: AgentState, control: np.ndarray, value: np.ndarray) -> Decisions:
        """Return the same as a result holds it."""
        stops, values = self.primitives.stops, grid.by_state(value)
        between = self.dynamics(agent, stops.own(control), values) if stops else None
        return Decisions(grid, self.dynamics(agent, control, values), between)

    def centred(self, grid: Grid, agent: AgentState, value: np.ndarray, upwind: np.ndarray) -> np.ndarray:
        """Return the control from central differences of a value, and the upwind one at the edges.

        Where a state stands still, the upwind control sticks for a cell or two, an error that no extrapolation cancels.
        """
        control = self.respond(self.valued(agent, value), grid.slopes(value), grid.differences(value)[2])[0]
        inner = np.isfinite(grid.above + grid.below)[:, list(self.structure.controlled)].all(-1, keepdims=True)
        edges = self.primitives.stops.own(upwind)
        stops = upwind[..., edges.shape[-1] :]
        return np.concatenate([np.where(inner & np.isfinite(control), control, edges), stops], -1)

    def results(self, agent: AgentState, mass: np.ndarray, control: np.ndarray) -> dict[str, np.ndarray]:
        """Return aggregates and prices by name."""
        return self._results(*agent, mass[..., None], control)

    @property
    def control_names(self) -> list[str]:
        """The names of the controls."""
        return control_names(self.structure.controls)

    def means(self, agent: AgentState, mass: np.ndarray, control: np.ndarray) -> dict[str, np.ndarray]:
        """Return the results, and the mean of each control."""
        controls = np.moveaxis(np.sum(mass[..., None] * control, 1), -1, 0)[..., None]
        return dict(zip(self.control_names, controls)) | self.results(agent, mass, control)

    def readings(self) -> dict[str, np.ndarray]:
        """Return, by name, the places of all that agents can read, in the exogenous vector and then the prices."""
        primitives, found = self.primitives, dict[str, list[int]]()
        names = [*primitives.moving, *primitives.parameters]
        names += [name for name, width in primitives.price_widths.items() for _ in range(width)]
        for i, name in enumerate([*names, *(each.name for each in primitives.solved)]):
            found.setdefault(name, []).append(i)
        return {name: np.array(places) for name, places in found.items() if name not in primitives.parameters}

    def read_by_agents(self, agent: AgentState, control: np.ndarray, values: np.ndarray) -> frozenset[str]:
        """Return the names among those that change what a control does, near one aggregate state."""
        readings, here = self.readings(), np.append(agent.exogenous, agent.prices)
        moved = np.tile(here, (len(readings) + 1, 1, 1))
        for row, places in zip(moved, readings.values()):
            row[0, places] += 1e-3 * (np.abs(here[places]) + self.primitives.rho) * (2 + np.cos(places))
        parts = self.dynamics(
            AgentState(*agent[:2], *np.split(moved, [agent.exogenous.shape[-1]], -1)), control, values
        )
        moving = [part for part in parts if len(part) > 1]
        differs = [not all(np.array_equal(part[i], part[-1], True) for part in moving) for i in range(len(readings))]
        return frozenset(name for name, reads in zip(readings, differs) if reads)

    def _prices_graph(self, exogenous: tf.Tensor, assumed: tf.Tensor) -> tf.Tensor:
        primitives = self.primitives
        return primitives.prices(
            exogenous, None, None, primitives.split_moments(assumed), primitives.solved_in(assumed)
        )[0]

    def gaps_graph(self, *arrays: tf.Tensor) -> tf.Tensor:
        """Return `gaps` for tensors: x, the indicator, the masses, the exogenous and assumed vectors, the control."""
        primitives, (x, indicator, mass, exogenous, assumed, control) = self.primitives, arrays
        members, given = (x, indicator, mass), primitives.split_moments(assumed)
        prices, moments = primitives.prices(exogenous, members, control, given, primitives.solved_in(assumed))
        conditions = primitives.conditions(exogenous, prices, members, control).values
        return tf.concat([*(moment.value - given[i] for i, moment in enumerate(moments)), conditions], -1)

    def _results_graph(self, *arrays: tf.Tensor) -> dict[str, tf.Tensor]:
        x, indicator, exogenous, prices, mass, control = arrays
        return self.primitives.results(exogenous, prices, (x, indicator, mass), control)

    def _conditions_graph(self, *arrays: tf.Tensor) -> tf.Tensor:
        x, indicator, exogenous, prices, mass, control = arrays
        return self.primitives.conditions(exogenous, prices, (x, indicator, mass), control).values

    def _exposure_graph(self, *arrays: tf.Tensor) -> tuple[Exposure, Odds]:
        return self.primitives.exposure(arrays[4], AgentState(*arrays[:4]))

    def _respond_graph(self, *arrays: tf.Tensor) -> tuple[tf.Tensor, Flow]:
        agent = AgentState(*arrays[:4])
        control = optimal_control(self.primitives, arrays[4], arrays[5], agent)
        return control, self.primitives.flow(control, agent)

    def _flow_graph(self, *arrays: tf.Tensor) -> Flow:
        return self.primitives.flow(arrays[4], AgentState(*arrays[:4]))

    def _events_graph(self, *arrays: tf.Tensor) -> Events:
        return self.primitives.compact_events(AgentState(*arrays[:4]), *arrays[4:])

    def _offers_graph(self, *arrays: tf.Tensor) -> list[Offer]:
        return self.primitives.offers(AgentState(*arrays[:4]), arrays[4])


def joined(control: np.ndarray, flow: Flow, events: Events) -> Dynamics:
    """Return what a control does. The payoff includes the surplus from choosing where to switch."""
    return Dynamics(control, flow.payoff + events.surplus, flow.drift, flow.variance, events.rates, *events[2:])


def dynamics_of(primitives: Primitives, agent: AgentState, control: tf.Tensor, values: tf.Tensor) -> Dynamics:
    """Return what a control does, as tensors that have their full shape, but for rates that all states share."""
    agent = primitives.utility.valued(agent, own(values, agent.indicator))
    dynamics = joined(control, primitives.flow(control, agent), primitives.compact_events(agent, values, control))
    zero = tf.zeros_like(dynamics.payoff)
    full = Dynamics(
        *(part + (zero if len(part.shape) == 3 else zero[..., None]) for part in dynamics._replace(rates=zero))
    )
    return full._replace(rates=dynamics.rates)
