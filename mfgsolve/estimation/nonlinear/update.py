"""One date of the filter: the shocks that best explain its data, and the state to which they lead.

A *state* has the errors in the shocks, in the coordinates of the slow vector, and in the lags. The *unknowns* of a date
are the last state and then standard normal draws: two for each shock and each stock, for its end and its mean, and
one for the time at which regimes switch. Gauss-Newton steps find their likeliest values. Where the data pin the shocks
down, that inverts the solution.
"""

from __future__ import annotations

from typing import NamedTuple, TypeVar

import numpy as np

from mfgsolve.equations.records import AggregateState
from mfgsolve.estimation.nonlinear.evidence import weighed
from mfgsolve.estimation.nonlinear.period import GAUSS, Law, Stretch
from mfgsolve.estimation.nonlinear.reduction import SMALL, Reduction
from mfgsolve.estimation.nonlinear.series import Series

T = TypeVar("T", bound=NamedTuple)
#: Slopes are taken across this share of one period's shock, so that the likelihood has no jump at a kink.
SECANT = 0.1
#: The steps end once they move the shocks by less than this share of one period's, and there are at most so many.
SETTLED, MOST_STEPS = 1e-2, 40
#: A series is known to this share of its standard deviation at best, and is on its floor within the second share.
ROUNDING, ON_THE_FLOOR = 1e-5, 1e-3


class Setting(NamedTuple):
    """What follows from the parameters alone, each [row, ...]. Those that `Tangent` has too are explained there.

    `by_slow` has the slopes of the series' results in the masses' part of the coordinates, and `sizes` the series'
    standard deviations.
    """

    exogenous: np.ndarray
    slow: np.ndarray
    keeps: np.ndarray
    by_shock: np.ndarray
    by_stock: np.ndarray
    drift_slopes: np.ndarray
    pull: np.ndarray
    slopes: np.ndarray
    noise: np.ndarray
    by_slow: np.ndarray
    stationary: np.ndarray
    errors: np.ndarray
    sizes: np.ndarray
    constants: np.ndarray


class Belief(NamedTuple):
    """A normal distribution for each row. `left` is the slow vector's last change, less its linear part."""

    exogenous: np.ndarray
    slow: np.ndarray
    lags: np.ndarray
    covariance: np.ndarray
    left: np.ndarray
    volatility: np.ndarray


class Fit(NamedTuple):
    """The unknowns given a date's data, each [row, ...].

    Their mean is `prior` @ `score`, and their covariance `prior` - `prior` @ `information` @ `prior`. The next state
    has the errors `onward` @ theirs. `atoms` are the series' atoms, and `moves` their slopes. `miss` is the last step.
    """

    log_density: np.ndarray
    prior: np.ndarray
    score: np.ndarray
    information: np.ndarray
    onward: np.ndarray
    atoms: np.ndarray
    moves: np.ndarray
    miss: np.ndarray


def rows_of(table: T, rows: np.ndarray | slice) -> T:
    """Return some rows of each of a tuple's arrays."""
    return table._make(part[rows] for part in table)


class Prospect(NamedTuple):
    """How the unknowns of a date move all else, each as an array [row, entry, 1 + unknown] with a constant first.

    `start`, `mean` and `end` are exogenous vectors, and `first`, `usual` and `last` the changes in the coordinates at
    the start, on average and at the end. `noise` and `share` are those of `Stretch`.
    """

    start: np.ndarray
    mean: np.ndarray
    end: np.ndarray
    share: np.ndarray
    noise: np.ndarray
    first: np.ndarray
    usual: np.ndarray
    last: np.ndarray


class Points(NamedTuple):
    """The states [row, time, ...] at which results are read, with `exogenous` and `moves` laid out as in `Prospect`.

    The latter are the coordinates of a change in `slow`. `scale` is the size of one period's shocks.
    """

    exogenous: np.ndarray
    moves: np.ndarray
    slow: np.ndarray
    share: np.ndarray
    scale: np.ndarray


def evaluated(table: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
    """Return a part of a `Prospect` at some unknowns [row, unknown]."""
    return table[..., 0] + np.matvec(table[..., 1:], unknowns)


class Update:
    """The work of one date, for a batch of rows."""

    def __init__(self, reduction: Reduction, series: Series) -> None:
        self.reduction, self.series, self.period = reduction, series, reduction.period
        self.shocks, self.size, lags = reduction.shocks, len(reduction.directions), len(series.older)
        self.states = self.shocks + self.size + lags
        counts = [1, self.shocks, self.size, lags, 2 * self.shocks, self.period.count, self.period.count, 1]
        #: The rows of an identity matrix that pick the constant, and each kind of unknown.
        self._units = np.split(np.eye(sum(counts)), np.cumsum(counts[:-1]))
        #: The times at which results are read, as shares of the period.
        self.times = [1.0] * (~series.averaged).any().item() + [0.5 - GAUSS, 0.5 + GAUSS] * series.averaged.any().item()

    def prospect(self, at: Setting, belief: Belief, regimes: np.ndarray, law: Law | None = None) -> Prospect:
        """Return how the unknowns move a period that ends in these `regimes`. A `law` replaces the shocks' own."""
        (one, shock, slow, _, draws, noise, bridge, time), shocks = self._units, self.shocks
        period, reduction, exogenous = self.period, self.reduction, belief.exogenous
        drift = np.matvec(at.drift_slopes, (exogenous - at.exogenous)[:, :shocks])
        if law is None and not reduction.simulator.shocks.linear:
            drift, _, law = reduction.law(np.clip(exogenous, *period.bounds))
        law = law or Law(at.pull, at.slopes, at.noise)
        moves = np.matvec(law.pull, drift)[..., None] * one + law.slopes @ shock + law.noise @ draws
        start, end, mean = np.repeat(exogenous[None, ..., None] * one, 3, 0)
        jump = np.where(period.jumps, regimes - exogenous, 0)[..., None]
        share = one / 2 + GAUSS * time * jump.any(1, keepdims=True)
        start[:, :shocks] += shock
        end += jump * one
        mean += jump * (one - share)
        end[:, :shocks] += moves[:, :shocks]
        mean[:, :shocks] += moves[:, shocks:]
        spread = belief.volatility[..., None] * period.length**0.5
        away = ((belief.slow - at.slow) @ reduction.weights)[..., None] * one
        last = at.keeps @ (away + slow) - away + at.by_shock @ (mean - at.exogenous[..., None] * one)[:, :shocks]
        last += at.by_stock @ (spread * noise)
        usual = (
            (slow + last) / 2 - at.by_shock @ (end - start)[:, :shocks] / 12 + GAUSS * at.by_stock @ (spread * bridge)
        )
        return Prospect(start, mean, end, share, noise + 0 * spread, slow + 0 * last, usual, last)

    def _points(self, belief: Belief, ahead: Prospect, jumps: np.ndarray) -> Points:
        period, exogenous, coordinates = self.period, [], []
        for time in self.times:
            moved = ahead.mean + (time - 0.5) * (ahead.end - ahead.start)
            exogenous.append(
                ahead.end if time == 1 else np.where(jumps[:, None], ahead.end if time > 0.5 else ahead.start, moved)
            )
            coordinates.append(ahead.last if time == 1 else ahead.usual + (time - 0.5) * (ahead.last - ahead.first))
        points, moves = np.stack(exogenous, 1), np.stack(coordinates, 1)
        slow = belief.slow[:, None] + np.array(self.times)[:, None] * belief.left[:, None]
        points[:, :, period.stocks] = self.reduction.directions[:, : period.count].T @ moves
        points[:, :, period.stocks, 0] += slow[..., : period.count]
        scale = np.maximum(np.linalg.norm(points[..., 1 + self.states :], axis=-1).max(1), SMALL * self.reduction.spans)
        return Points(points, moves, slow, ahead.share, scale)

    def _linearised(
        self, at: Setting, where: Points, varied: np.ndarray, unknowns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the atoms at some unknowns, their slopes in those, and their bounds."""
        series, period, count, (points, moves, slow, share, scale) = self.series, self.period, len(varied), where
        exogenous, coordinates = (evaluated(part, unknowns[:, None]) for part in (points, moves))
        masses = period.state(exogenous, slow + coordinates @ self.reduction.directions).population
        inside, units = np.clip(exogenous, *period.bounds), np.eye(exogenous.shape[-1])[varied]
        probes = inside[:, :, None] + SECANT * scale[:, None, None] * np.vstack([0 * period.jumps, units, -units])
        state = AggregateState(
            probes.reshape(-1, len(period.jumps)), np.repeat(masses.reshape(-1, masses.shape[-1]), probes.shape[2], 0)
        )
        levels, bounds = (part.reshape(*probes.shape[:3], -1) for part in series.read(state))
        slopes = (levels[:, :, 1 : 1 + count] - levels[:, :, 1 + count :]).mT / (
            2 * SECANT * scale[:, None, None, varied]
        )
        levels, bounds = levels[:, :, 0] + np.matvec(slopes, (exogenous - inside)[..., varied]), bounds[:, 0, 0]
        slopes = slopes @ points[:, :, varied, 1:] + at.by_slow[:, None] @ moves[..., 1:]
        level, slope = levels[:, 0], slopes[:, 0]
        if series.averaged.any():
            before = evaluated(share, unknowns)
            level = np.where(series.averaged, before * levels[:, -2] + (1 - before) * levels[:, -1], level)
            mixed = before[..., None] * slopes[:, -2] + (1 - before[..., None]) * slopes[:, -1]
            mixed += (levels[:, -2] - levels[:, -1])[..., None] * share[..., 1:]
            slope = np.where(series.averaged[:, None], mixed, slope)
        return (
            series.atoms(level, at.stationary),
            series.slopes(level)[..., None] * slope,
            series.atoms(bounds, at.stationary),
        )

    def fit(self, at: Setting, belief: Belief, ahead: Prospect, seen: np.ndarray, regimes: bool = False) -> Fit:
        """Return the unknowns given the series that are `seen`, if not NaN. `regimes` may count as diffusions."""
        series, count, lag = self.series, len(belief.slow), self._units[3][:, 1:]
        prior = np.tile(np.eye(lag.shape[1]), (count, 1, 1))
        prior[:, : self.states, : self.states] = belief.covariance
        jumps = self.period.jumps & (not regimes)
        points, varied = self._points(belief, ahead, jumps), np.flatnonzero(~jumps[: self.reduction.moving])
        unknowns, last, score = np.zeros((3, *prior.shape[:2]))
        (total, miss, damping), information = np.ones((3, count)), np.zeros_like(prior)
        atoms, slopes = np.zeros((count, len(seen))), np.zeros((count, len(seen), prior.shape[1]))
        rows, known = np.arange(count), np.isfinite(seen)
        for _ in range(MOST_STEPS):
            here, where = (at, points) if len(rows) == count else (rows_of(at, rows), rows_of(points, rows))
            atom, slope, bounds = self._linearised(here, where, varied, now := unknowns[rows])
            atom -= np.matvec(slope, now)
            design = series.own[:, None] * slope + series.earlier @ lag
            covariance = design @ prior[rows] @ design.mT + (ROUNDING * here.sizes[..., None]) ** 2 * np.eye(len(seen))
            mean = series.own * atom + belief.lags[rows] @ series.earlier.T
            found = weighed(
                seen - here.constants, mean, covariance, here.errors, bounds, series.sides, ON_THE_FLOOR * here.sizes
            )
            total[rows], score[rows] = found.log_density, np.vecmat(found.score, design)
            information[rows], slopes[rows] = design.mT @ found.information @ design, slope
            step = np.matvec(prior[rows], score[rows]) - now
            atoms[rows] = atom + np.matvec(slope, now + step)
            miss[rows] = (
                np.abs(np.matvec(where.exogenous[..., 1:], step[:, None]) / where.scale[:, None]).max((1, 2))
                * known.any()
            )
            damping[rows] *= np.where(np.vecdot(step, last[rows]) < -0.5 * np.vecdot(last[rows], last[rows]), 0.5, 1)
            unknowns[rows], last[rows] = now + damping[rows, None] * step, step
            if not (rows := rows[miss[rows] > SETTLED]).size:
                break
        onward = [ahead.end[:, : self.shocks, 1:], ahead.last[..., 1:], series.older @ lag + series.newest @ slopes]
        return Fit(total, prior, score, information, np.concatenate(onward, 1), atoms, slopes, miss)

    @staticmethod
    def stretch(ahead: Prospect, unknowns: np.ndarray) -> Stretch:
        """Return the period that some unknowns make."""
        start, mean, end, share, noise = (evaluated(part, unknowns) for part in ahead[:5])
        return Stretch(start, mean, end, share[:, 0], noise)

    def moved(self, belief: Belief, ahead: Prospect, fit: Fit) -> Belief:
        """Return the belief at the period's end, to which the network takes the whole distribution."""
        unknowns, series, directions = np.matvec(fit.prior, fit.score), self.series, self.reduction.directions
        first, last = (evaluated(part, unknowns) @ directions for part in (ahead.first, ahead.last))
        stretch = self.stretch(ahead, unknowns)
        slow, volatility = self.period.advance(belief.slow + first, stretch, belief.left + last - first)
        lags = (
            belief.lags + unknowns[:, self.shocks + self.size : self.states]
        ) @ series.older.T + fit.atoms @ series.newest.T
        spread = fit.onward @ fit.prior
        covariance = spread @ fit.onward.mT - spread @ fit.information @ spread.mT
        exogenous = self.period.state(stretch.end, slow).exogenous
        return Belief(exogenous, slow, lags, (covariance + covariance.mT) / 2, slow - belief.slow - last, volatility)
