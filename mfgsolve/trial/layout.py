"""Chooses the parts of the trial function for an economy. This is the only place that does."""

from __future__ import annotations

import dataclasses

import numpy as np

from mfgsolve.classical.baseline import Baseline
from mfgsolve.classical.recipe import FittedRanges, Recipe
from mfgsolve.classical.stationary.grid_choice import stretch
from mfgsolve.classical.stationary.kinks import find_kinks
from mfgsolve.classical.thin_layers import thin_layers
from mfgsolve.networks.base import Network
from mfgsolve.trial import features as seen
from mfgsolve.trial.aggregate_variables import Kinks
from mfgsolve.trial.boundary import Boundary
from mfgsolve.trial.corner import Corner, PairedLimits, binding_corner
from mfgsolve.trial.features import Coordinate, Features
from mfgsolve.trial.forms import CorrectedFit, CorrectedLinearisation, Plain
from mfgsolve.trial.free_boundary import AtLimit, FreeBoundary, Obstacle
from mfgsolve.trial.function import TrialParts
from mfgsolve.trial.limits import Limit, Limits, PassedLimit, RoundedLimit, at_rest, reachable_limits
from mfgsolve.trial.natural_limit import least_room, natural_limits
from mfgsolve.trial.reflection import reflections
from mfgsolve.trial.resting_stops import obstacles, resting_value, smooth_unknowns, stopping_directions, value_scale
from mfgsolve.trial.stops_at_limits import StopsAtLimits
from mfgsolve.trial.surface import Surface
from mfgsolve.trial.unknowns import fitted_guess, resting_point, unknown_scales, unknown_signs

#: A plain network has no feature that resolves a limit, so it sees each state on the paper's scale of 0 to this. It
#: starts as a random function, which should barely depend on the aggregate state.
PAPERS_SCALE, PLAIN_GAIN = 20, 0.15
#: The most discrete states whose drift is shown to the network because it has a kink.
MOST_BENDS = 3
#: The width of the turn at a kink in the payoff, in cells of the grid, which is finer the more agents gather there.
KNEE = 0.5
#: With stops and two states, coordinates level off beyond so many of their standard deviations.
LEVELLED = 4.0
#: The layer at a reflecting edge is thin below this share of the range.
THIN = 0.02
#: A rounded limit is rounded by this share of the spread of its level, and by at least the second.
ROUNDING = (0.5, 1e-3)
#: Without a continuous state: the draws that give the components of the masses, and the most states of which a network
#: sees them all.
DRAWS, FEW_STATES = 1000, 6


def usual_offsets(baseline: Baseline) -> np.ndarray:
    """Return the distance over which values bend above each state's lower end, if agents there have an income."""
    return np.array(
        [stretch(baseline.grid, baseline.mass, d, np.full(2, np.inf)) for d in range(len(baseline.grid.axes))]
    )


def _thin_layers(baseline: Baseline, axis: int) -> np.ndarray | None:
    """Return the width over which the value flattens at each end of an axis, unless one is a good part of the range."""
    grid, dynamics, widths = baseline.grid, baseline.dynamics(baseline.grid), np.zeros(2)
    for side in np.flatnonzero(grid.reflecting[axis]):
        edge = grid.x[:, axis] == grid.ends[side, axis]
        variance, inward = dynamics.variance[0, edge, axis], (1 - 2 * side) * dynamics.drift[0, edge, axis]
        widths[side] = np.max(variance / np.maximum(2 * inward, 1e-100))
    return widths if widths.max() < THIN * grid.spans[axis] else None


def _aligned(baseline: Baseline, earlier: list[seen.OfOneState]) -> Coordinate:
    """Return that of the first coordinate of each axis."""
    grid, at, mass = baseline.grid, resting_point(baseline), baseline.ladders.mean((0, 1))
    columns = [(each.axis, column[0, :, 0]) for each in earlier for column in each.columns(baseline, at)]
    axes = [axis for axis, _ in columns]
    table = np.column_stack([column for _, column in columns]).repeat(grid.states, 0)
    centred, firsts = table - mass @ table, np.eye(len(axes))[:, [axes.index(0), axes.index(1)]]
    spreads = np.sqrt(mass @ (grid.x - mass @ grid.x) ** 2)
    turn = firsts / np.sqrt(mass @ (centred @ firsts) ** 2) @ stopping_directions(baseline, spreads)
    turn /= LEVELLED * np.sqrt(mass @ (centred @ turn) ** 2)
    return seen.Aligned(np.vstack([turn, -mass @ table @ turn]))


def _main_columns(baseline: Baseline, coordinates: tuple[Coordinate, ...]) -> tuple[int, ...]:
    """Return the place of each axis's first coordinate, or of its logarithm above a limit."""
    found, place, at = {}, 0, resting_point(baseline)
    for each in coordinates:
        if isinstance(each, seen.OfOneState):
            found[each.axis], place = place, place + len(each.columns(baseline, at))
    return tuple(found.values())


def joined_limits(
    baseline: Baseline, limits: list[Limit], signs: tuple[int, ...], spillover: bool, corner: Corner | None
) -> list[Boundary]:
    """Return the boundary that holds some limits, if there are any."""
    if len(baseline.structure.controlled) > 1:
        return [PairedLimits(tuple(limits), spillover, signs, corner)] * bool(limits)
    return [Limits(tuple(limits), spillover)] * bool(limits)


def _passed(limit: Limit, stops: tuple[Obstacle, ...]) -> Limit:
    """Return a limit that lets those go who stop at it."""
    taken = [each.taken for each in stops if isinstance(each, AtLimit) and each.edge == limit.edge]
    return PassedLimit(**vars(limit), holds=1 - np.max(taken, 0)) if taken else limit


def _tight_corners(baseline: Baseline) -> dict[int, float]:
    """Return, by the axis of each lower limit, the reflecting edge at which agents leave it most slowly."""
    grid, found = baseline.grid, {}
    for d, state in enumerate(baseline.primitives.states):
        if state.lower == "limit" and len(grid.axes) == 2:
            drift = np.take(baseline.dynamics(grid).drift[0, :, d].reshape(grid.shape), 0, d).min(-1)
            side = -int(drift[-1] < drift[0])
            if grid.reflecting[1 - d][side]:
                found[d] = float(grid.axes[1 - d][side])
    return found


class Layout:
    """Fits the parts to a stationary equilibrium. Weights carry over between economies only within one `number`."""

    number = 4
    recipe: Recipe = FittedRanges()
    #: What locates kinks in the prices.
    kinks = Kinks

    def parts(self, baseline: Baseline, network: Network, linear: np.ndarray | None) -> TrialParts:
        """Return them. Without a continuous state, they need the `linear` solution for the values."""
        signs = unknown_signs(baseline)
        axes = range(len(baseline.grid.axes))
        scales = unknown_scales(baseline, signs)
        if network.form == "plain":
            low, high = baseline.primitives.ranges
            features = Features(
                tuple(map(seen.Level, axes)), low, (high - low) / PAPERS_SCALE, PLAIN_GAIN if axes else 1.0
            )
            return TrialParts(features, Plain(signs, scales), tuple(natural_limits(baseline)))
        if not axes:
            assert linear is not None
            components, own = _components(baseline)
            features = Features((), np.zeros(0), np.zeros(0), components=components)
            return TrialParts(features, CorrectedLinearisation(signs, scales, linear, own), ())
        corner = self.corner(baseline, signs)
        coordinates = tuple(self.coordinates(baseline, corner))
        values = seen.evaluated(coordinates, baseline, resting_point(baseline))[0].numpy()
        products = self.products(baseline, coordinates[-1], values.shape[1])
        features = Features(coordinates, values.mean(0), values.std(0), products=products)
        if stops := obstacles(baseline):
            scales[-1] = value_scale(baseline, stops)
        guess = fitted_guess(baseline, smooth_unknowns(baseline, stops), features, signs)
        if stops and len(axes) > 1:
            table = (values - features.mean) / features.spread
            surface = Surface.over(baseline, table, _main_columns(baseline, coordinates))
            surface, guess[:, -baseline.grid.states :] = surface.fitted(baseline, table, resting_value(baseline, stops))
            features = dataclasses.replace(features, surface=surface)
        form = CorrectedFit(signs, scales, guess, self.slopes(baseline))
        limits = [_passed(limit, stops) for limit in self.limits(baseline, signs)]
        held = joined_limits(baseline, limits, signs, network.spillover, corner)
        free = [FreeBoundary(stops, signs)] * bool(stops)
        resets = len(axes) > 1 and any(each.pastes and not each.leaves for each in stops)
        if resets and held and type(hold := held[0]) is Limits:
            held, free = [], [StopsAtLimits(stops, signs, hold)]
        boundaries = (*held, *natural_limits(baseline), *reflections(baseline), *free)
        return TrialParts(features, form, boundaries)

    def slopes(self, baseline: Baseline) -> int:
        """Return the number of exogenous variables whose slope is an output of the network."""
        return len(baseline.low)

    def corner(self, baseline: Baseline, signs: tuple[int, ...]) -> Corner | None:
        """Return the corner at which two limits bind."""
        return binding_corner(baseline, signs)

    def offsets(self, baseline: Baseline) -> np.ndarray:
        """Return the distance over which values bend above each lower end, which incomes near zero shorten."""
        room = np.maximum(baseline.arrays["headroom"], least_room(baseline))
        usual = usual_offsets(baseline)
        return np.where(room < usual / 2, room, usual)

    def at_reflection(self, baseline: Baseline, axis: int) -> seen.OfOneState:
        """Return the coordinate of a state that reflects. A thin layer at the edge has one of its own."""
        widths = _thin_layers(baseline, axis)
        return seen.Reflected(axis) if widths is None else seen.Softened(axis, widths)

    def axis_coordinates(self, baseline: Baseline, offsets: np.ndarray, usual: np.ndarray) -> list[seen.OfOneState]:
        """Return the coordinates of each state alone."""
        found: list[seen.OfOneState] = []
        for d, state in enumerate(baseline.primitives.states):
            lower, upper = (side and d not in baseline.structure.unknowns for side in baseline.grid.reflecting[d])
            found.append(self.at_reflection(baseline, d) if lower or upper else seen.Level(d))
            if state.lower == "limit" and not upper:
                found.append(seen.AboveLimit(d, float(offsets[d])))
                found += [seen.Logarithm(d, float(usual[d]))] * bool(offsets[d] < usual[d])
        return found

    def coordinates(self, baseline: Baseline, corner: Corner | None) -> list[Coordinate]:
        """Return functions of the states in which the solution is smooth."""
        grid, offsets = baseline.grid, self.offsets(baseline)
        kinks = find_kinks(baseline.compiled, grid, baseline.centre, baseline.prices, baseline.mean_control)
        plain = self.axis_coordinates(baseline, offsets, usual_offsets(baseline))
        found: list[Coordinate] = [*plain]
        if baseline.primitives.stops and len(grid.axes) > 1:
            found.append(_aligned(baseline, plain))
        found += [seen.ReflectingCorner(d, edge, float(offsets[d])) for d, edge in _tight_corners(baseline).items()]
        for place in list(kinks.payoff.values())[: len(grid.axes) == 1]:
            found.append(seen.Knee(place, KNEE * float(np.interp(place, grid.axes[0], np.gradient(grid.axes[0])))))
        found += [seen.Knee(*layer) for layer in thin_layers(baseline)]
        if corner:
            found.append(seen.TotalDistance(corner.worths, float(offsets @ corner.worths)))
        # Far beyond the threshold of a stop that has a rate, the value is nearly a multiple of the payoff.
        waits = not baseline.structure.controlled and any(kind.limited for kind in baseline.primitives.stops.kinds)
        found += map(seen.Payoff, [*kinks.payoff, *[grid.states - 1] * waits][:1])
        if drifts := tuple(kinks.drift[:MOST_BENDS]):
            at = resting_point(baseline)
            earlier = seen.evaluated(tuple(found), baseline, at)[0]
            bent = np.concatenate(seen.Bends(drifts, np.zeros(0)).columns(baseline, at), -1)[0]
            trends = np.linalg.lstsq(np.column_stack([earlier, np.ones(len(bent))]), bent)[0][:-1]
            found.append(seen.Bends(drifts, trends))
        return found

    def products(self, baseline: Baseline, last: Coordinate, count: int) -> tuple[tuple[int, int], ...]:
        """Return the products among so many coordinates and the shocks. Prices change how sharp a drift's kink is."""
        if not isinstance(last, seen.Bends):
            return ()
        by_shock = [(j, count + i) for j in range(count) for i in range(len(baseline.primitives.shocks))]
        return (*by_shock, *((count - 1 - j, 0) for j in range(len(last.drifts))))

    def limits(self, baseline: Baseline, signs: tuple[int, ...]) -> list[Limit]:
        """Return the limits, each with its typical level and width."""
        found = list[Limit]()
        offsets = self.offsets(baseline)
        corners = _tight_corners(baseline)
        for d, edge, inward in reachable_limits(baseline):
            k, halt = baseline.structure.unknowns.index(d), None
            level, width = at_rest(baseline, d, edge, inward, signs[k])
            if d in corners and inward > 0:
                halt = (corners[d], float(0.5 * baseline.grid.spans[1 - d] / (seen.CORNER * offsets[d]) ** (1 / 3)))
            fields = (d, edge, inward, k, signs[k], np.median(level, 0), np.median(width, 0), float(offsets[d]), halt)
            rounding = ROUNDING[0] * np.std(np.clip(level, *np.quantile(level, [0.1, 0.9]))) + ROUNDING[1]
            diffuses_along = set(baseline.structure.diffusing) - {d}
            found.append(RoundedLimit(*fields, float(rounding)) if diffuses_along else Limit(*fields))
        return found


def _components(baseline: Baseline) -> tuple[np.ndarray, np.ndarray]:
    """Return the principal components of the log masses that are trained on, and the typical size of each mass's."""
    size = baseline.grid.size
    codes = np.log(baseline.draw(np.random.default_rng(0), DRAWS)[1] / baseline.mass)
    _, spreads, directions = np.linalg.svd(codes / len(codes) ** 0.5, full_matrices=False)
    kept = min(size - 1 if size <= FEW_STATES else 1 + len(baseline.low), size - 1, int(np.sum(spreads > 1e-8)))
    directions *= np.where(directions @ np.log(baseline.ladders[0, -1] / baseline.mass) < 0, -1, 1)[:, None]
    return directions[:kept].T / spreads[:kept], np.sqrt(np.mean(codes**2, 0))
