"""What the stationary solution fixes about the stops before training: their depths, and a guess at the smooth value."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.spatial import KDTree

from mfgsolve.classical.baseline import Baseline
from mfgsolve.classical.stationary.stop_checks import refuse_stops
from mfgsolve.classical.stationary.stopping import Stopped, Stopping, reader_at
from mfgsolve.classical.stationary.thresholds import taken
from mfgsolve.equations.structure import VALUE
from mfgsolve.trial.free_boundary import POWER, AtLimit, Chance, Obstacle, Sides, lift
from mfgsolve.trial.limits import reachable_limits
from mfgsolve.trial.surface import RestingValue
from mfgsolve.trial.unknowns import unknown_signs

#: A margin goes on into the region of stopping with the slope that it has up to the first level. It levels off
#: at minus the second, or with two states the third, so that no step of training raises an island.
NEAR, LOWEST, DEEPEST = 0.5, 1.5, 20.0
#: Finite differences blur a margin below this. The step is that of a change along a linear path.
CLEAR, NUDGE = 0.15, 1e-6
#: A stop is at a limit if it is taken within so many nodes of that alone. Its correction has this share of the range.
BLURRED, REACH = 8, 0.15
#: With two states the best target is sought on so many lines, and interpolated between them.
LINES = 15
#: The sides of a target meet over this share of the spread of the agents.
MEETING = 0.25
#: The margins at which the lift is tabulated, to be inverted.
TABULATED = np.linspace(0, 1, 400)


def _stopped(baseline: Baseline) -> list[Stopped]:
    at = baseline.upwind
    return Stopping(baseline.compiled, at.grid).each(at.agents, at.plan.value)


def _gains(baseline: Baseline) -> list[np.ndarray]:
    """Return those of the extrapolated value, by node."""
    stopping = Stopping(baseline.compiled, baseline.grid)
    return [each.gain[0] for each in stopping.each(baseline.upwind.agents, baseline.unknowns[None, :, -1])]


def obstacles(baseline: Baseline) -> tuple[Obstacle, ...]:
    """Return the stops. A depth is the loss from stopping: the agents' mean one, and at most that at a target."""
    columns, grid, found = baseline.primitives.stops, baseline.grid, list[Obstacle]()
    if not columns:
        return ()
    stopped, members = _stopped(baseline), (baseline.mass + 1e-12)[:, None] * grid.indicator
    slopes = tuple(d for d in baseline.structure.unknowns if d != VALUE)
    for i, (kind, each) in enumerate(zip(columns.kinds, stopped)):
        depth = np.abs(each.gain[0]) @ members / members.sum(0)
        depth = np.maximum(depth, 1e-2 * np.abs(each.gain[0]) @ baseline.mass)
        if kind.leaves and baseline.structure.controlled:
            # Agents who steer towards a threshold lose little beside it, and far more where they set out.
            logs = np.log(np.abs(each.gain[0]) + 1e-2 * depth[grid.state])
            depth = np.minimum(depth, np.exp(logs @ members / members.sum(0)))
        for other_kind, other in zip(columns.kinds, stopped):
            if not (kind.limited or other_kind.leaves):
                weights = members * (other.rate * other.share)[0, :, None] + 1e-300
                there = reader_at(grid, other.target)(-each.gain)[0] @ weights / weights.sum(0)
                depth = np.clip(there, 1e-2 * depth, depth)
        inside = taken(each, False)[0] <= 0
        steepness = _continued(baseline, _margin(-each.gain[0] / depth[grid.state]), inside)[1]
        searched = baseline.inhabited, _lines(baseline, kind.best)
        fields = (i, kind.leaves, kind.best, depth, steepness, len(grid.axes), slopes, *searched)
        if kind.limited:
            found.append(Chance(*fields, None, _kink(baseline, each)))
        elif limit := _only_at_limit(baseline, each):
            found.append(AtLimit(*fields, None, *limit))
        else:
            found.append(Obstacle(*fields, _sides(baseline, each, kind.leaves, max(kind.best, 0))))
    return tuple(found)


def _sides(baseline: Baseline, stopped: Stopped, leaves: bool, axis: int) -> Sides | None:
    """Return the sides on which agents who are on the verge of a stop do not move towards it, if there are any."""
    if baseline.structure.diffusing:
        return None
    grid, x = baseline.grid, baseline.grid.x[:, axis]
    chosen = (taken(stopped, False)[0] > 0).reshape(grid.shape)
    verge = (maximum_filter1d(chosen, 3, axis) & ~chosen).ravel()
    middle = float(baseline.mass @ x)
    above = x > (middle if leaves else stopped.target[0, :, axis])
    nearing = np.sign(np.sum(baseline.upwind.dynamics.drift[0] * grid.slopes(stopped.gain[0]), -1))
    weights = np.array([~above, above]) * verge
    kinked = (weights @ grid.indicator > 0) & ((weights * nearing) @ grid.indicator <= 0)
    width = MEETING * np.sqrt(baseline.mass @ (x - middle) ** 2) + 1e-3 * grid.spans[axis]
    return Sides(axis, 1.0 * kinked, middle, float(width)) if kinked.any() else None


def _pasting(baseline: Baseline, obstacle: Obstacle, stopped: Stopped) -> np.ndarray:
    """Return it at the nodes."""
    grid = baseline.grid
    if obstacle.sides is None:
        return np.ones(grid.size)
    target = [] if obstacle.leaves else list(stopped.target[0].T[..., None])
    return obstacle.sides.pasting(grid.x, target).numpy()[np.arange(grid.size), grid.state]


def _lines(baseline: Baseline, best: int) -> np.ndarray:
    """Return those of an `Obstacle`, which are half way between even and as dense as the nodes."""
    if len(baseline.grid.axes) < 2 or best < 0:
        return np.zeros(0)
    axis, ends = baseline.grid.axes[1 - best], baseline.inhabited[:, 1 - best]
    ranks = np.linspace(0, 1, len(axis)) + (axis - axis[0]) / np.ptp(ends)
    first, last = np.interp(ends, axis, ranks)
    return np.asarray(np.interp(np.linspace(first, last, LINES), ranks, axis))


def _only_at_limit(baseline: Baseline, stopped: Stopped) -> tuple[float, float, np.ndarray] | None:
    """Return the edge, the reach and the discrete states of a stop that is taken nowhere but at a limit."""
    chosen, primitives = (taken(stopped, False)[0] > 0).reshape(baseline.grid.shape), baseline.primitives
    for d, edge, inward in reachable_limits(baseline):
        if chosen.any() and not np.moveaxis(chosen, d, 0)[::inward][BLURRED:].any():
            if len(primitives.states) > 1:
                where = f"where they are taken only at the limit {primitives.states[d].name}={edge:g}"
                refuse_stops(baseline.compiled, f"with two continuous states, and {where}, solve")
            return edge, inward * REACH * float(np.ptp(primitives.ranges)), 1.0 * chosen.any(0)
    return None


def _kink(baseline: Baseline, stopped: Stopped) -> np.ndarray:
    """Return that of a `Chance`. Beyond the threshold, variance V'' / 2 falls by the rate times the gain."""
    grid, variance = baseline.grid, baseline.upwind.dynamics.variance[0]
    kink, slopes = np.outer([0.0, 1.0], np.ones(grid.states)), grid.slopes(stopped.gain[0])
    verge = (baseline.mass * stopped.share[0] * (1 - stopped.share[0]))[:, None] * grid.indicator
    for j in np.flatnonzero((stopped.gain[0] < -stopped.width) @ verge > 0):
        weights = verge[:, j] / verge[:, j].sum()
        reach = np.sqrt(weights @ np.sum(variance * slopes**2, -1) / (2 * weights @ stopped.rate[0] + 1e-300))
        kink[:, j] = reach / 6, reach + 1e-100
    return kink


def value_scale(baseline: Baseline, found: tuple[Obstacle, ...]) -> float:
    """Return the size against which errors in the value count: the least depth among those who take a stop."""
    flows = baseline.upwind.mass[:, None] * baseline.upwind.dynamics.control[0][:, baseline.primitives.stops.hazards]
    flows = baseline.grid.indicator.T @ flows + 1e-300
    return float(min(each.depth @ flow / flow.sum() for each, flow in zip(found, flows.T)))


def stopping_directions(baseline: Baseline, units: np.ndarray) -> np.ndarray:
    """Return the directions [axis, direction], in some `units`, in which gains from stopping change most and least."""
    total = np.zeros((len(units), len(units)))
    for each in _stopped(baseline):
        slopes = baseline.grid.slopes(each.gain[0]) * units
        squares = slopes.T * baseline.mass @ slopes
        total += squares / (np.trace(squares) + 1e-300)
    directions = np.linalg.eigh(total)[1][:, ::-1]
    return directions * np.sign(directions[np.abs(directions).argmax(0), np.arange(len(units))])


def _margin(loss: np.ndarray, pasting: np.ndarray | float = 1.0) -> np.ndarray:
    """Return the margin of those who would lose so many depths by stopping."""
    losses = TABULATED - 1 / POWER + lift(TABULATED).numpy()
    pasted = np.where(loss < losses[-1], np.interp(loss, losses, TABULATED), loss + 1 / POWER)
    return pasting * pasted + (1 - pasting) * loss


def _continued(
    baseline: Baseline, margin: np.ndarray, inside: np.ndarray, lowest: float = LOWEST
) -> tuple[np.ndarray, float]:
    """Return a margin [node] that falls on with the distance from those who wait, and its least slope over a range."""
    grid, margin, slopes = baseline.grid, margin.copy(), []
    x = grid.x / grid.spans
    for j in range(grid.states):
        waiting, stopping = (np.flatnonzero((grid.state == j) & each) for each in (inside, ~inside))
        if not (waiting.size and stopping.size):
            margin[stopping] = -1
            continue
        room = KDTree(x[stopping]).query(x[waiting])[0]
        near = margin[waiting] <= max(NEAR, margin[waiting].min())
        slope = margin[waiting][near].sum() / room[near].sum()
        margin[stopping] = -lowest * np.tanh(slope * KDTree(x[waiting]).query(x[stopping])[0] / lowest)
        slopes.append(float(slope))
    return margin, min(slopes, default=1.0)


def smooth_unknowns(baseline: Baseline, found: tuple[Obstacle, ...]) -> np.ndarray:
    """Return the stationary unknowns [node, unknown] as they are before the stops are built in."""
    if not found:
        return baseline.unknowns
    lowered = np.zeros(baseline.grid.size)
    for each, stopped in reversed(list(zip(found, _stopped(baseline)))):
        if each.pastes:
            depth, pasting = each.depth[baseline.grid.state], _pasting(baseline, each, stopped)
            loss = (-stopped.gain[0] - lowered) / depth
            margin = _continued(baseline, _margin(loss, pasting), (loss > 0) & (taken(stopped, False)[0] <= 0))[0]
            lowered += depth * lift(margin, pasting).numpy()
    unknowns, slopes = baseline.unknowns.copy(), baseline.grid.slopes(lowered)
    for k, (d, sign) in enumerate(zip(baseline.structure.unknowns, unknown_signs(baseline))):
        change = lowered if d == VALUE else slopes[:, d]
        # A marginal value whose logarithm is learnt is pasted in logarithms too.
        unknowns[:, k] += unknowns[:, k] * np.expm1(-np.clip(change / unknowns[:, k], -1, 1)) if sign else -change
    # In wide cells finite differences stop slowly, and leave the value well below the worth.
    unknowns[:, -1] += np.max([each.pastes * gain for each, gain in zip(found, _gains(baseline))], 0).clip(0)
    return unknowns


def resting_value(baseline: Baseline, found: tuple[Obstacle, ...]) -> RestingValue:
    """Return that of the extrapolated value and its own gains from stopping, which agree even in wide cells."""
    grid, value = baseline.grid, baseline.unknowns[:, -1]
    smooth, least = value, np.full(grid.size, np.inf)
    for each, gain, stopped in reversed(list(zip(found, _gains(baseline), _stopped(baseline)))):
        if each.pastes:
            depth, worth = each.depth[grid.state], value + gain
            pasting = _pasting(baseline, each, stopped)
            margin = _margin((smooth - worth) / depth, pasting)
            margin = _continued(baseline, margin, (margin > CLEAR) & (taken(stopped, False)[0] <= 0), DEEPEST)[0]
            least, margin = np.minimum(least, margin), np.where(margin < 0, margin / 2 + CLEAR, margin)
            smooth = worth + depth * (margin - pasting / POWER)
    return RestingValue(
        smooth, np.where(least < 0, 0.3 / (1 - np.minimum(least, 0)), np.minimum(least / NEAR, 1)), least < 0
    )


def smooth_changes(baseline: Baseline, inputs: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the changes [path, node] in the smooth value, given those in the value and in a linear path's `inputs`.

    A threshold moves at no cost to first order, so the change in its margin is read a little way from it.
    """
    at, grid, changes = baseline.upwind, baseline.grid, values.copy()
    assumed, exogenous = np.split(np.append(at.assumed, at.exogenous) + NUDGE * inputs, [len(at.assumed)], -1)
    agents = baseline.compiled.agents(grid, exogenous, baseline.compiled.prices(exogenous, assumed))
    moved = Stopping(baseline.compiled, grid).each(agents, at.plan.value + NUDGE * values)
    places = np.column_stack([grid.x / grid.spans, 10.0 * grid.state])
    for each, before, after in zip(obstacles(baseline), _stopped(baseline), moved):
        pasting = _pasting(baseline, each, before)
        margin = _margin(-before.gain[0] / each.depth[grid.state], pasting)
        clear = np.flatnonzero(margin > CLEAR)
        if clear.size and each.pastes:
            pasted = pasting * (1 - np.clip(margin, 0, 1)) ** (POWER - 1)
            nearest = clear[KDTree(places[clear]).query(places)[1]]
            losses = (before.gain - after.gain) / NUDGE
            changes += (losses / (1 - pasted + 1e-300))[:, nearest] * (grid.state[nearest] == grid.state) - losses
    return changes
