"""Optimal stopping on a grid.

A stop with the gain G is taken at the rate R expit(G / w), which is optimal if it adds R w softplus(G / w) to the
flow of value. R and w follow the cells, so that agents stop within a cell or two of a threshold, and all results move
smoothly as that passes the nodes. The error falls with the spacing, like the upwind scheme's.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.equations.records import AgentState
from mfgsolve.equations.stops import StopColumns
from mfgsolve.equations.structure import probe_agents
from mfgsolve.grids.generator import Dynamics
from mfgsolve.grids.grid import Edge, Grid

#: The cells within which agents stop, and over which a stop that has a rate begins.
LAYER, RAMP = 1.5, 0.7
#: The weight of a node without agents beside one with their mean mass.
EMPTY = 1e-9
#: However coarse the cells, stopping far too early loses at least so many widths.
DEEP = 15.0
#: A gain counts as no more than so many widths below zero.
HOPELESS = 200.0


class Best(NamedTuple):
    """The top of the parabola through the best node of each line and its neighbours, at every node of that line.

    `first` is the node below, and `pulls` [..., 3] the derivatives of the `place` in the three values.
    """

    place: np.ndarray
    height: np.ndarray
    first: np.ndarray
    pulls: np.ndarray


class Stopped(NamedTuple):
    """One stop at the nodes, each [aggregate state, node, ...]. `rate` is R, and `width` is w."""

    gain: np.ndarray
    rate: np.ndarray
    width: np.ndarray
    target: np.ndarray
    toll: np.ndarray
    best: Best | None

    @property
    def _log_odds(self) -> np.ndarray:
        return np.maximum(self.gain / self.width, -HOPELESS)

    @property
    def share(self) -> np.ndarray:
        """The share of its chances that agents take."""
        return special.expit(self._log_odds)

    @property
    def flow(self) -> np.ndarray:
        """What it adds to the flow of value."""
        return self.rate * self.width * np.logaddexp(0, self._log_odds)

    @property
    def reward(self) -> np.ndarray:
        """The same for each time that it is taken."""
        return self.width * np.logaddexp(0, self._log_odds) / self.share


def best_along(grid: Grid, table: np.ndarray, axis: int) -> Best:
    """Return the best of a table [aggregate state, node] along one axis."""
    nodes, lines = grid.axes[axis], table.reshape(len(table), *grid.shape)
    index = np.clip(lines.argmax(1 + axis, keepdims=True), 1, len(nodes) - 2)
    (left, middle, right), (low, mid, high) = zip(
        *((nodes[index + k], np.take_along_axis(lines, index + k, 1 + axis)) for k in (-1, 0, 1))
    )
    before, after = (mid - low) / (middle - left), (high - mid) / (right - middle)
    bend = np.minimum((after - before) / (right - left), -1e-300)
    with np.errstate(all="ignore"):
        top = (left + middle) / 2 - before / (2 * bend)
        place = np.clip(top, left, right)
        by_before, by_after = np.where(place == top, [-after, before] / (2 * bend**2 * (right - left)), 0)
    height = low + (place - left) * (before + (after - before) / (right - left) * (place - middle))
    # Where two nodes tie, their parabolas differ in height. Unless those are blended, iterations may cycle for ever.
    side = np.where(place > middle, 1, -1)
    beyond = np.clip(index + 2 * side, 0, len(nodes) - 1)
    near, far = nodes[index + side], nodes[beyond]
    slope = np.where(side > 0, after, before)
    with np.errstate(all="ignore"):
        onward = (np.take_along_axis(lines, beyond, 1 + axis) - np.where(side > 0, high, low)) / (far - near)
        other = np.where(far == near, bend, np.minimum((onward - slope) / (far - middle), 0))
    height += (other - bend) * (place - middle) ** 2 * (place - near) / (near - middle)
    by_before, by_after = by_before / (middle - left), by_after / (right - middle)
    own = np.indices(grid.shape)[axis]
    first = np.arange(grid.size).reshape(grid.shape) + (index - 1 - own) * grid.strides[axis]
    pulls = np.stack([-by_before, by_before - by_after, by_after], -1)
    place, height = (np.broadcast_to(each, lines.shape).reshape(table.shape) for each in (place, height))
    pulls = np.broadcast_to(pulls, (*lines.shape, 3)).reshape(*table.shape, 3)
    return Best(place, height, first.reshape(table.shape), pulls)


def reader_at(grid: Grid, points: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Return what reads a table [aggregate state, node] at each node's point [aggregate state, node, axis]."""
    nodes, weights = grid.corners(points, grid.state)
    nodes = nodes + grid.size * np.arange(len(points))[:, None, None]
    return lambda table: np.einsum("...k,...k->...", weights, table.take(nodes))


def guessed_edges(compiled: CompiledEconomy) -> list[Edge]:
    """Return edges from the primitives alone, for a first solution."""
    if not compiled.primitives.stops:
        return []
    agent = AgentState(*map(np.asarray, probe_agents(compiled.primitives)[0]))
    slope = np.ones_like(agent.x) * [sign or 0.0 for sign in compiled.structure.signs]
    flow, primitives = compiled.respond(agent, slope, -np.abs(slope) - 1)[1], compiled.primitives
    spans, found = np.ptp(primitives.ranges, axis=0), []
    for kind, offer in zip(primitives.stops.kinds, compiled.offers(agent, agent.x)):
        loss = 0.1 * float(
            np.median(np.abs(flow.payoff - np.median(flow.payoff))) or primitives.rho * np.abs(offer.payoff).mean() or 1
        )
        motion = (np.median(np.abs(part[0]), 0) for part in (flow.variance, flow.drift))
        found.append(
            Edge(
                loss,
                np.inf if kind.leaves else float(np.abs(offer.payoff).max()) or np.inf,
                loss / primitives.rho / spans,
                *motion,
            )
        )
    return found


def thinner(edge: Edge) -> Edge:
    """Return an edge at which agents stop within half as many cells.

    That suits two states. There the errors from where a threshold lies among the nodes cancel along it.
    """
    return edge._replace(variance=4 * edge.variance, speed=2 * edge.speed)


class Stopping:
    """The stops of an economy on one grid. `scales` has each one's factor on its own rate, and w, by node."""

    def __init__(self, compiled: CompiledEconomy, grid: Grid) -> None:
        self.compiled, self.grid, self.columns = compiled, grid, compiled.primitives.stops
        self.scales = [
            self._scales(edge, kind.limited) for edge, kind in zip(grid.edges, self.columns.kinds, strict=True)
        ]

    def _scales(self, edge: Edge, limited: bool) -> tuple[np.ndarray, np.ndarray]:
        grid, cells = self.grid, self.grid.cells()
        rise = np.max(edge.slope * cells, -1)
        if limited:
            return np.ones_like(rise), RAMP * rise
        crossed = edge.slope / (LAYER * rise[:, None])
        least = self.compiled.primitives.rho * np.max(grid.spans / cells, -1)
        least = np.maximum(least, DEEP * edge.loss / edge.depth)
        rate = np.maximum(crossed**2 @ edge.variance / 2 + crossed @ edge.speed, least)
        return rate, edge.loss / rate

    def each(self, agent: AgentState, value: np.ndarray) -> list[Stopped]:
        """Return what agents with some values [aggregate state, node] make of each stop."""
        grid, found, offers = self.grid, [], self.compiled.offers(agent, agent.x)
        value = np.broadcast_to(value, (max(len(value), len(offers[0].payoff)), grid.size))
        for i, (kind, (payoff, rate, target), (factor, width)) in enumerate(
            zip(self.columns.kinds, offers, self.scales)
        ):
            target, best = target + 0 * value[..., None], None
            read = reader_at(grid, target)
            gain = lump = payoff[..., 0] - value + (0 if kind.leaves else read(value))
            if kind.best >= 0:
                # A payoff is a part of the old states plus one of the new, so one old state serves to compare the new.
                x = np.where(np.arange(len(grid.axes)) == kind.best, grid.ends.mean(0), agent.x)
                arriving = self.compiled.offers(agent._replace(x=x), agent.x)[i].payoff[..., 0]
                best = best_along(grid, value + arriving, kind.best)
                gain = payoff[..., 0] - arriving - value + read(best.height)
                target[..., kind.best] = read(best.place)
                lump = self.compiled.offers(agent, target)[i].payoff[..., 0] - value + reader_at(grid, target)(value)
                if not kind.limited:
                    # The top of a parabola is above all nodes. If that paid the cost, agents would stop on the spot.
                    gain = np.minimum(gain, lump + np.abs(payoff[..., 0]) / 2)
            stopped = Stopped(gain, factor * rate[..., 0], width, target, gain, best)
            found.append(stopped._replace(toll=lump - stopped.reward))
        return found

    def control(self, agent: AgentState, value: np.ndarray, own: np.ndarray) -> np.ndarray:
        """Return the economy's `own` control with the columns of the stops."""
        if not self.columns:
            return own
        zero, parts = 0 * own[..., :1], [own, value[..., None]]
        for stopped in self.each(agent, value):
            parts += [(stopped.rate * stopped.share)[..., None], stopped.toll[..., None], stopped.target]
        return np.concatenate([part + zero for part in parts], -1)

    def edges(self, agent: AgentState, value: np.ndarray, dynamics: Dynamics, mass: np.ndarray) -> list[Edge]:
        """Return the edges as a solution has them: means over the agents who are on the verge of each stop."""
        grid, found = self.grid, []
        for stopped, edge in zip(self.each(agent, value), grid.edges):
            if not stopped.share.max() > 1e-3 or stopped.share.min() > 0.9:
                found.append(edge)
                continue
            verge = stopped.share * (1 - stopped.share) * (stopped.rate > 0)
            weights = (mass + EMPTY / len(mass)) * verge[0] + 1e-300
            weights /= weights.sum()
            slope = weights @ np.maximum(*map(np.abs, grid.differences(stopped.gain[0])[:2])) + 1e-300
            depth = float(-stopped.gain.min()) if stopped.gain.min() < 0 else np.inf
            motion = weights @ dynamics.variance[0], weights @ np.abs(dynamics.drift[0])
            found.append(Edge(2 * float(weights @ stopped.flow[0]), depth, slope, *motion))
        return found


def as_flows(
    columns: StopColumns, masses: np.ndarray, control: np.ndarray, pieces: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """Return the masses as each implicit step begins, and a control whose hazards give those masses the true flows.

    Those who stop in a step are its hazard times the masses at its end. Flows are means over `pieces` steps.
    """
    if not columns:
        return masses[:-1], control
    flows = control[..., columns.hazards] * masses[1:, :, None]
    flows = np.mean([flows[np.minimum(np.arange(len(flows)) + k, len(flows) - 1)] for k in range(pieces)], 0)
    return columns.counting(masses[:-1], control, flows)
