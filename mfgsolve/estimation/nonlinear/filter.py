"""The likelihood and the history of a global solution."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import special

from mfgsolve.classical.stationary.stop_checks import refuse_stops
from mfgsolve.equations.records import AggregateState
from mfgsolve.estimation.data.sample import Sample
from mfgsolve.estimation.diagnostics import MOST_DATES, require_enough_noise, visible_errors
from mfgsolve.estimation.filters import Filter, LogLikelihood, Values
from mfgsolve.estimation.nonlinear.history import GlobalHistory, drawn, regime_odds
from mfgsolve.estimation.nonlinear.mixtures import Merging, Particles
from mfgsolve.estimation.nonlinear.recursion import Date, Recursion
from mfgsolve.estimation.nonlinear.reduction import SMALL, reduction_of
from mfgsolve.estimation.smoothed import Smoothed
from mfgsolve.solution import Solution
from mfgsolve.support import validation as check
from mfgsolve.support.doubts import doubt
from mfgsolve.support.errors import ConvergenceError, ExtrapolationWarning, ParameterError
from mfgsolve.support.memory import require_memory
from mfgsolve.verification.accuracy import assess_at
from mfgsolve.verification.advice import summary
from mfgsolve.verification.readable import outside
from mfgsolve.verification.report import Accuracy

#: The numbers of particles that are tried until they do not collapse.
PARTICLES = (64, 256, 1024)
#: The independent groups of them, whose scatter over each run of so many dates gives the error.
ISLANDS, RUN = 4, 10
#: Particles have collapsed if so few of them count at some date, or the error is so large.
FEWEST, LARGEST_ERROR = 3.0, 1.0
#: The log likelihood without particles may differ by so much from that with them, beyond the error of that.
MERGED = 2.0
#: A date's shocks were not found if the last step moved them by this share of one period's.
UNFOUND = 0.2
#: The width that is advised, over the least that holds the data.
ROOM = 1.15


def _refuse(troubles: Sequence[str]) -> None:
    for message in troubles:
        doubt(ParameterError(message), ExtrapolationWarning if "trained range" in message else UserWarning)


class GlobalFilter(Filter):
    """Particles serve only `log_likelihood`. All else merges the regimes' branches, and has no noise."""

    step = 2e-2

    def __init__(
        self, solution: Solution, sample: Sample, parameters: Sequence[str], particles: int | None, seed: int
    ) -> None:
        super().__init__(solution.economy, sample, parameters)
        refuse_stops(solution.model.equilibrium.baseline.compiled, "a filter", "moments from `simulate`")
        simulator = solution.model.equilibrium.simulator
        simulator.require_plain("a filter", "moments from `simulate`")
        diffusions = set(simulator.baseline.structure.exposed) - set(simulator.shocks.chains)
        fix = "a filter follows agents whom regimes move, but not Brownian motions; use moments from `simulate`"
        check.require(not diffusions, "economy", type(solution.economy).__name__, fix)
        for name in parameters:
            fix = f"train over it first, with solve(economy, parameters={{{name!r}: (low, high)}})"
            check.require(name in solution.parameters, "parameter", name, fix)
        self.particles = None if particles is None else check.count("particles", particles, 0)
        check.require(
            not self.particles or self.particles >= 4 * ISLANDS,
            "particles",
            particles,
            f"give zero, or at least {4 * ISLANDS}",
        )
        require_memory(
            {f"particles={particles}": 300.0 * (particles or 0) * solution.model.equilibrium.grid.size}, "Use fewer."
        )
        self.solution, self.seed, self.reduction = solution, seed, reduction_of(solution, sample.period)
        if not solution.accuracy.passed:
            doubt(ConvergenceError(f"The solution failed its checks: {summary(solution.accuracy)}.", solution))

    def arguments(self) -> tuple[object, ...]:
        return self.solution, self.sample, self.parameters, self.particles, self.seed

    def admit(self, supports: Mapping[str, tuple[float, float]]) -> None:
        fix = "it was made for one posterior, and holds only near it; give its `economy` with method='global'"
        check.require(not (self.parameters and self.reduction.baseline.ellipsoid), "model", "Solution", fix)
        for name in self.parameters:
            (low, high), (least, most) = self.solution.parameters[name], supports[name]
            fix = (
                f"it reaches beyond the trained range [{low:g}, {high:g}]; give bounds inside that, or truncate the "
                "prior to it"
            )
            check.require(
                low - 1e-6 * (high - low) <= least and most <= high + 1e-6 * (high - low),
                f"priors[{name!r}]",
                (least, most),
                fix,
            )

    def _parameters(self, values: Values) -> np.ndarray:
        own = self.solution.model.record.values | self.own(values)
        for name, (low, high) in self.solution.parameters.items():
            inside = abs(own[name] - np.clip(own[name], low, high)) <= 1e-6 * (high - low)
            check.require(inside, name, own[name], f"stay within the trained range [{low:g}, {high:g}]")
        self.reduction.baseline.require_trained(own)
        return np.array(list(own.values()))

    def serves(self, values: Values) -> bool:
        try:
            self._parameters(values)
        except ParameterError:
            return False
        return True

    def _recursion(self, values: Sequence[Values], sample: Sample | None = None) -> Recursion:
        parameters, errors = (np.array([read(each) for each in values]) for read in (self._parameters, self.errors))
        constants = np.array([self._named(each, "constant") for each in values], float)
        with np.errstate(all="ignore"):
            return Recursion(self.reduction, sample or self.sample, parameters, errors, constants)

    def _checked(self, values: Values, sample: Sample | None = None) -> tuple[Recursion, list[str]]:
        """Return the recursion and the diffusions that have noise, or raise why there can be no likelihood."""
        recursion, primitives = self._recursion([values], sample), self.reduction.baseline.primitives
        at, space, shocks = recursion.setting, recursion.spaces[1][0], self.reduction.shocks
        if not np.isfinite(at.slow).all():
            raise ConvergenceError(
                f"The policy has no steady state at {dict(values)}. Train longer, or over narrower ranges."
            )
        for (name, each), side, error in zip(self.sample.observed.items(), recursion.series.sides, at.errors[0]):
            fix = "on a floor it would have to fit the data exactly; give a number, or give the series an error"
            check.require(
                error or not (side and isinstance(each.constant, str)),
                f"observed[{name!r}].constant",
                each.constant,
                fix,
            )
        for each, rest, size in zip(
            self.sample_at(values).observed.values(), at.stationary[0], np.nan_to_num(at.sizes[0])
        ):
            each.tangent(rest, size * abs(rest / each.scale))
        noisy = np.append(
            np.abs(at.noise[0, :shocks]).sum(1) > 1e-9 * self.reduction.spans[:shocks], recursion.tangent.volatility[0]
        )
        sources = [name for name, noise in zip(primitives.moving, noisy) if noise]
        later = [space.design @ np.linalg.matrix_power(space.transition, 4**k) @ space.covariance for k in range(3)]
        require_enough_noise(self.sample, at.errors[0], sources, np.array([space.design @ space.covariance, *later]).mT)
        return recursion, sources

    def _dates(self, recursion: Recursion, particles: int = 0) -> list[Date]:
        groups = np.zeros(ISLANDS, int) if particles else np.arange(len(recursion.setting.slow))
        count = 2 * -(-particles // (2 * ISLANDS))
        with np.errstate(all="ignore"):
            return list(
                recursion.run(
                    groups, Particles(recursion.update, count, self.seed) if particles else Merging(recursion.update)
                )
            )

    def _when(self, dates: Sequence[Date], k: int) -> str:
        return str(self.sample.index[max(k + len(self.sample.index) - len(dates), 0)])

    def _wider(self, exogenous: np.ndarray) -> str:
        """Return the declaration that would hold a history, of the shock or stock that goes farthest."""
        baseline, count = self.reduction.baseline, self.reduction.moving
        i = int(np.abs(baseline.standardised(exogenous))[:, :count].max(0).argmax())
        name, centre, half = baseline.primitives.moving[i], baseline.centre[i], (baseline.high - baseline.low)[i] / 2
        farthest = np.abs(exogenous[:, i] - centre).max()
        reach = ROOM * farthest if farthest > half else 2 * half
        if i < self.reduction.shocks:
            return f"Shock({name!r}, ..., width={reach:.2g})"
        return f"Stock({name!r}, {centre - reach:.3g}, {centre + reach:.3g})"

    def _troubles(self, dates: Sequence[Date]) -> list[str]:
        """Describe where the data take the state out of the trained range, and where no shocks were found."""
        found = []
        states = AggregateState(*(np.array([each.state[i].mean(0) for each in dates]) for i in (0, 1)))
        known = np.flatnonzero(np.isfinite(np.hstack(states)).all(1))
        states = AggregateState(*(part[known] for part in states))
        if known.size and (worst := outside(self.solution.model.equilibrium, states)):
            date = self._when(dates, known[worst[0]])
            found.append(f"In {date}, {worst[1]}. Solve with {self._wider(states.exogenous)}.")
        broken = [k for k, each in enumerate(dates) if not np.isfinite(each.log_density).any()]
        if broken:
            advice = " ".join(found) or "Give the series measurement errors, or solve with wider ranges."
            raise ConvergenceError(f"The solution cannot produce the data of {self._when(dates, broken[0])}. {advice}")
        if (misses := np.array([each.miss.mean() for each in dates])).max() > UNFOUND:
            found.append(
                f"No shocks were found that fit the data of {self._when(dates, int(misses.argmax()))}. Give the "
                "series larger measurement errors."
            )
        return found

    def _collapse(self, dates: Sequence[Date], error: float) -> list[str]:
        weights = np.array(
            [
                special.softmax(each.log_density[:, None] + special.logsumexp(each.weights, -1)).ravel()
                for each in dates[1:]
            ]
        )
        counts = 1 / np.sum(weights**2, 1) if len(weights) else np.full(1, np.inf)
        if counts.min() > FEWEST and error < LARGEST_ERROR:
            return []
        return [
            f"The particles collapsed: in {self._when(dates, 1 + int(counts.argmin()))} only {counts.min():.1f} of "
            f"them count, and the error of {error:.2g} may be too small. Give more particles, or larger measurement "
            "errors."
        ]

    def _measured(self, values: Values) -> tuple[LogLikelihood, list[str]]:
        """Return the log likelihood, with particles if it needs them, and whatever makes it doubtful."""
        recursion, sources = self._checked(values)
        inverts = len(recursion.values) == 1 and len(self.sample.observed) >= len(sources)
        for particles in [self.particles] if self.particles is not None else [0] if inverts else PARTICLES:
            dates = self._dates(recursion, particles)
            troubles, densities = self._troubles(dates), np.array([each.log_density for each in dates])
            runs = np.add.reduceat(densities, np.arange(0, len(dates), RUN))
            error = np.sqrt(np.nan_to_num(runs.var(1, ddof=1), nan=np.inf).sum() / ISLANDS) if particles else 0.0
            collapse = self._collapse(dates, error) if particles else []
            if troubles or not collapse:
                break
        troubles += collapse
        total = special.logsumexp(densities.sum(0)) - np.log(densities.shape[1])
        return LogLikelihood(total, error, not troubles), troubles

    def log_likelihood(self, values: Values) -> LogLikelihood:
        found, troubles = self._measured(values)
        _refuse(troubles)
        return found

    def log_likelihoods(self, values: Sequence[Values]) -> np.ndarray:
        if not values:
            return np.zeros(0)
        dates = self._dates(self._recursion(values))
        found, unfound = (
            np.sum([each.log_density for each in dates], 0),
            np.max([each.miss for each in dates], 0) > UNFOUND,
        )
        if lost := int(np.sum(unfound | ~np.isfinite(found))):
            self.refused["no shocks that fit the data"] += lost
        return np.where(np.isfinite(found) & ~unfound, found, -np.inf)

    def moments(self, values: Values, lags: int) -> tuple[np.ndarray, np.ndarray]:
        recursion = self._checked(values)[0]
        (means, *_), (space,) = recursion.spaces
        covariances = space.autocovariances(lags)
        covariances[0] += np.diag(self.errors(values) ** 2)
        return means, covariances

    def _history(self, values: Values, periods: int) -> GlobalHistory:
        sample = self.sample_at(values, periods)
        recursion, economy = self._checked(values, sample)[0], dataclasses.replace(self.economy, **self.own(values))
        dates = self._dates(recursion)
        _refuse(self._troubles(dates) if not periods else [])
        with np.errstate(all="ignore"):
            draws = drawn(recursion, dates, self.seed)
        history = GlobalHistory(
            economy,
            self.reduction,
            self._parameters(values),
            sample,
            draws,
            lambda count: self._history(values, periods + count),
        )
        if regimes := self.reduction.baseline.primitives.regimes():
            members = {
                (each.name, value): recursion.values[:, i] == value for i, each in regimes for value in each.values
            }
            history.odds = [
                pd.DataFrame(
                    {key: odds[-len(sample.index) :] @ member for key, member in members.items()}, sample.index
                )
                for odds in regime_odds(dates)[:2]
            ]
        return history

    def smooth(self, values: Values, periods: int = 0) -> Smoothed:
        return self._history(values, periods).result

    def responses(self, values: Values, shock: str, step: float, count: int) -> dict[str, np.ndarray]:
        reduction, simulator = self.reduction, self.reduction.simulator
        i = check.choose("shock", shock, {name: i for i, name in enumerate(reduction.baseline.primitives.moving)})
        at, size = reduction.tangent(self._parameters(values)[None]), SMALL * reduction.spans[i]
        rest = reduction.period.state(at.exogenous[0], at.slow[0])
        path = simulator.shocks.decay(
            rest.exogenous + np.outer([size, -size], np.eye(len(reduction.spans))[i]), np.full(count - 1, step)
        )
        states = simulator.history(rest.population, path, simulator.longest_step(rest))
        levels = reduction.reader.read(AggregateState(*(part.reshape(2 * count, -1) for part in states)))[0]
        return dict(zip(reduction.reader.names, (levels[::2] - levels[1::2]).T / (2 * size)))

    def _level_errors(self, recursion: Recursion, accuracy: Accuracy) -> np.ndarray:
        """Return the estimated errors at rest, in the units of the series."""
        series, errors = recursion.series, {each.result: each.at_rest for each in accuracy.estimates}
        own = np.array([errors.get(each.result.partition("[")[0], 0.0) for each in series.each])
        return own * series.slopes(recursion.setting.stationary[0]) * (series.own + series.earlier.sum(1))

    def doubts(self, values: Values) -> list[str]:
        recursion, equilibrium = self._checked(values)[0], self.solution.model.equilibrium
        found, accuracy = self._troubles(self._dates(recursion)), self.solution.accuracy
        drawn, merged = self._measured(values)[0], self.log_likelihoods([values])[0]
        if drawn.reliable and abs(drawn - merged) > 3 * drawn.error + MERGED:
            found.append(
                f"At the mode the log likelihood is {drawn:.1f} with particles, and {merged:.1f} by the quicker filter "
                "that estimates. These data leave too much unknown for that. Add a series."
            )
        if self.parameters:
            accuracy = assess_at(
                equilibrium, np.append(equilibrium.baseline.centre[: self.reduction.moving], self._parameters(values))
            )
            if not accuracy.passed:
                found.append(
                    f"At the mode the solution fails its checks: {summary(accuracy)}. Solve over narrower ranges "
                    f"around {self.own(values)}."
                )
        autocovariances = self.moments(values, min(len(self.sample.values), MOST_DATES))[1]
        return found + visible_errors(self.sample, self._level_errors(recursion, accuracy), autocovariances)
