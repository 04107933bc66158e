"""The likelihood and the history of the linear solution, by the Kalman filter and smoother of statsmodels."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from mfgsolve.classical.dynamics.linear_model import Coordinates, Kernels, LinearModel, NoEquilibriumError
from mfgsolve.economies.base import Economy
from mfgsolve.estimation.data.sample import Sample
from mfgsolve.estimation.diagnostics import SingularError, require_enough_noise, require_news
from mfgsolve.estimation.filters import Filter, LogLikelihood, Values
from mfgsolve.estimation.linear.family import LinearFamily, with_values
from mfgsolve.estimation.linear.floors import reached
from mfgsolve.estimation.linear.interpolation import Blocks, Interpolation
from mfgsolve.estimation.linear.state_space import Continuous, StateSpace, discretised, reduced
from mfgsolve.estimation.smoothed import Smoothed
from mfgsolve.grids.distribution import Distribution
from mfgsolve.support import validation as check
from mfgsolve.support.doubts import doubt
from mfgsolve.support.errors import ConvergenceError, EconomyError, ParameterError, warn_user

#: A change in the masses is held in so many shapes for each source of noise.
SHAPES = 16
#: The causes for which values have no likelihood, the most specific first.
CAUSES = {
    NoEquilibriumError: "no unique equilibrium",
    SingularError: "too few shocks",
    ConvergenceError: "no converged solution",
    EconomyError: "no stationary equilibrium",
    ValueError: "refused by the economy",
}


class Measured(NamedTuple):
    """The series' values at rest, and their kernels [source, function, series]."""

    offsets: np.ndarray
    kernels: np.ndarray


def measured(model: LinearModel, kernels: Kernels, sample: Sample) -> Measured:
    """Return how a sample's series move."""
    places = [
        check.choose(f"observed[{name!r}].result", each.result, model.places) for name, each in sample.observed.items()
    ]
    moves = np.linalg.norm(kernels.outputs[..., places], axis=(0, 1))
    offsets, slopes = zip(
        *(each.tangent(*at) for each, *at in zip(sample.observed.values(), kernels.levels[places], moves))
    )
    return Measured(np.array(offsets), kernels.outputs[..., places] * slopes)


def state_space(kernels: Kernels, series: Measured, sample: Sample) -> StateSpace:
    """Return the smallest model of the series."""
    if not series.kernels.any():
        return StateSpace(np.zeros((len(series.offsets), 1)), np.zeros((1, 1)), np.eye(1), np.eye(1))
    state = reduced(kernels.basis, series.kernels, sample.period)
    return discretised(state, list(sample.observed.values()), sample.windows, sample.period)


def _statsmodels(space: StateSpace, deviations: np.ndarray, errors: np.ndarray) -> tuple[Any, float]:
    """Return the library's smoother for series of unit size, and what that scaling takes from the log likelihood."""
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother  # a second to import

    sizes, count = np.sqrt(np.sum(space.design @ space.first * space.design, 1) + errors**2), len(space.first)
    model = KalmanSmoother(len(errors), count, count, selection=np.eye(count))
    model.bind(np.ascontiguousarray(deviations / sizes))
    model["design"], model["obs_cov"] = space.design / sizes[:, None], np.diag((errors / sizes) ** 2)
    model["transition"], model["state_cov"] = space.transition, space.covariance
    model.initialize_known(np.zeros(count), space.first)
    return model, float(np.isfinite(deviations).sum(0) @ np.log(sizes))


def family_for(economy: Economy, sample: Sample, parameters: list[str], resolution: float = 1.0) -> LinearFamily:
    """Return the linear solutions that serve a sample."""
    series = zip(sample.observed.values(), sample.windows)
    averaged = {each.result: window * sample.period for each, window in series if each.average}
    family = LinearFamily(economy, parameters, resolution, averaged)
    for each in sample.observed.values():
        fix = "it counts stops, which come in bursts, so only its mean over a period has a variance; use average=True"
        check.require(each.average or each.result not in family.flows, "result", each.result, fix)
    return family


class Solved(NamedTuple):
    """A linear solution. `kinks` gives, for some results, the differences that decide the kinks behind them.

    `places` are those of the outputs that have a value at each instant.
    """

    model: LinearModel
    kernels: Kernels
    kinks: Callable[[tuple[str, ...]], Measured]
    places: dict[str, int]


def solved_at(family: LinearFamily, values: Values) -> Solved:
    """Return the solution at some values."""
    model, kernels = family.solve(values)

    def kinks(names: tuple[str, ...]) -> Measured:
        rest, slopes = family.switches(names, values, model)
        return Measured(rest, kernels.inputs @ slopes.T)

    places = {name: place for name, place in model.places.items() if name not in family.flows}
    return Solved(model, kernels, kinks, places)


def _joined(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Return kernels side by side, in the largest of their bases."""
    size = max(part.shape[1] for part in parts)
    return np.concatenate([np.pad(part, [(0, 0), (0, size - part.shape[1]), (0, 0)]) for part in parts], -1)


def floors_reached(
    data: Solved, shown: Solved, on: np.ndarray | float, sample: Sample, errors: np.ndarray, names: Sequence[str] = ()
) -> list[str]:
    """Describe where one solution's history takes another to a kink. `on` says which sources of noise act in that.

    Kinks count in the prices, the conditions, and the results of these `names`, by default the observed ones.
    """
    kinks, count = shown.kinks(tuple(names or (each.result for each in sample.observed.values()))), len(errors)
    if not np.any(on * kinks.kernels):
        return []
    series = measured(data.model, data.kernels, sample)
    basis = max((data.kernels.basis, shown.kernels.basis), key=lambda each: each.size)
    state = reduced(basis, _joined([series.kernels, on * kinks.kernels]), sample.period)
    space = discretised(state, list(sample.observed.values()), sample.windows, sample.period)
    smoothed = _statsmodels(space, sample.values - series.offsets, errors)[0].smooth()
    reads, size = state.reads[count:], len(state.motion)
    variances = np.einsum("ki,ijt,kj->tk", reads, smoothed.smoothed_state_cov[:size, :size], reads)
    moves = (reads @ smoothed.smoothed_state[:size]).T
    return reached(kinks.offsets, moves, np.sqrt(np.maximum(variances, 0)), sample.index)


class LinearFilter(Filter):
    """Each evaluation solves the aggregate block, and the agents' only if a parameter needs it.

    With an `interpolation`, `log_likelihoods` takes the agents' block from that. All else stays exact.
    """

    interpolation: Interpolation | None = None

    def __init__(self, economy: Economy, sample: Sample, parameters: Sequence[str], resolution: float = 1.0) -> None:
        super().__init__(economy, sample, parameters)
        self.family, self.resolution = family_for(economy, sample, self.parameters, resolution), resolution

    def arguments(self) -> tuple[object, ...]:
        return self.economy, self.sample, self.parameters, self.resolution

    def _space(self, values: Values) -> tuple[Measured, StateSpace]:
        model, kernels = self.family.solve(self.own(values))
        series = measured(model, kernels, self.sample_at(values))
        return series, state_space(kernels, series, self.sample)

    def _density(self, model: LinearModel, kernels: Kernels, values: Values) -> float:
        """Return the log likelihood, whether or not the data reach a floor."""
        series, errors = measured(model, kernels, self.sample_at(values)), self.errors(values)
        require_enough_noise(self.sample, errors, kernels.impulses, series.kernels[:, : 2 * len(model.rates)])
        space = state_space(kernels, series, self.sample)
        smoother, scaling = _statsmodels(space, self.sample.values - series.offsets, errors)
        require_news(self.sample, smoother["design"] @ space.covariance @ smoother["design"].T + smoother["obs_cov"])
        return smoother.loglike() - scaling

    def log_likelihood(self, values: Values) -> LogLikelihood:
        solved, errors = solved_at(self.family, self.own(values)), self.errors(values)
        density = self._density(solved.model, solved.kernels, values)
        doubts = floors_reached(solved, solved, 1.0, self.sample_at(values), errors)
        for message in doubts:
            doubt(ParameterError(message))
        return LogLikelihood(density, reliable=not doubts)

    def log_likelihoods(self, values: Sequence[Values]) -> np.ndarray:
        return self._densities(self.interpolation or self.family, values)

    def missed(self, blocks: Blocks, values: Sequence[Values]) -> np.ndarray:
        """Return what the interpolation leaves out of the log likelihood that some exact `blocks` give."""
        with np.errstate(invalid="ignore"):
            return self._densities(blocks, values) - self.log_likelihoods(values)

    def _densities(self, solver: LinearFamily | Blocks | Interpolation, values: Sequence[Values]) -> np.ndarray:
        found = np.full(len(values), -np.inf)
        for i, each in enumerate(values):
            try:
                found[i] = self._density(*solver.solve(self.own(each)), each)
            except (ValueError, ConvergenceError) as error:
                self.refused[next(cause for kind, cause in CAUSES.items() if isinstance(error, kind))] += 1
        return np.where(np.isnan(found), -np.inf, found)

    def doubts(self, values: Values) -> list[str]:
        solved = solved_at(self.family, self.own(values))
        return floors_reached(solved, solved, 1.0, self.sample_at(values), self.errors(values))

    def moments(self, values: Values, lags: int) -> tuple[np.ndarray, np.ndarray]:
        series, space = self._space(values)
        covariances = space.autocovariances(lags)
        covariances[0] += np.diag(self.errors(values) ** 2)
        return series.offsets, covariances

    def smooth(self, values: Values, periods: int = 0) -> Smoothed:
        solved, errors = solved_at(self.family, self.own(values)), self.errors(values)
        self._density(solved.model, solved.kernels, values)
        fix = "it has no aggregate risk, so its history is its stationary equilibrium; give a shock a volatility"
        check.require(solved.kernels.impulses, "model", type(self.economy).__name__, fix)
        return LinearHistory(
            with_values(self.economy, self.own(values)), self.sample_at(values, periods), errors, solved
        ).smoothed()

    def responses(self, values: Values, shock: str, step: float, count: int) -> dict[str, np.ndarray]:
        model, kernels = self.family.solve(self.own(values), jumps=True)
        outputs = check.choose("shock", shock, dict(zip(kernels.impulses, kernels.outputs)))
        named = {name: outputs[:, place] for name, place in model.places.items() if name not in self.family.hidden}
        return kernels.basis.dated(named, step * np.arange(count), self.family.flows)


class LinearHistory:
    """The smoothed state, with a block for each source of noise.

    The data come from the first of the `solved` models. Results are read from the last, `without` some shocks.
    """

    def __init__(
        self,
        economy: Economy,
        sample: Sample,
        errors: np.ndarray,
        *solved: Solved,
        without: Sequence[str] = (),
    ) -> None:
        self.economy, self.sample, self.errors, self.solved, self.without = economy, sample, errors, solved, without
        (self.model, self.kernels, _, self.places), count = solved[-1], len(sample.observed)
        # The series twice, as they are measured and as they are shown, then the results, and then the masses.
        data, shown = (measured(solved[i].model, solved[i].kernels, sample) for i in (0, -1))
        shapes = [np.linalg.svd(each, full_matrices=False) for each in self.model.masses(self.kernels)]
        self.on = np.array([name not in without for name in self.kernels.impulses], float)[:, None, None]
        parts = [
            shown.kernels,
            self.kernels.outputs,
            np.array([left[:, :SHAPES] * sizes[:SHAPES] for left, sizes, _ in shapes]),
        ]
        outputs = _joined([data.kernels, *(self.on * part for part in parts)])
        self.shapes, self.offsets = [right[:SHAPES] for *_, right in shapes], (data.offsets, shown.offsets)
        sizes, self.results = (
            np.linalg.norm(outputs, axis=(0, 1)),
            slice(2 * count, 2 * count + len(self.kernels.levels)),
        )
        sizes[self.results.stop :] = sizes[self.results.stop]
        basis = max((each.kernels.basis for each in solved), key=lambda each: each.size)
        self.blocks = [reduced(basis, each[None], sample.period, sizes) for each in outputs]

    @functools.cached_property
    def _states(self) -> tuple[StateSpace, np.ndarray, np.ndarray]:
        sample, count = self.sample, len(self.sample.observed)
        state = Continuous(
            linalg.block_diag(*(each.motion for each in self.blocks)), np.hstack([each.reads for each in self.blocks])
        )
        space = discretised(state, 2 * list(sample.observed.values()), 2 * sample.windows, sample.period)
        smoothed = _statsmodels(
            space._replace(design=space.design[:count]), sample.values - self.offsets[0], self.errors
        )[0].smooth()
        return space, smoothed.smoothed_state.T, np.moveaxis(smoothed.smoothed_state_cov, -1, 0)

    def _by_source(self, outputs: slice | int) -> list[np.ndarray]:
        states = np.split(self._states[1], np.cumsum([len(each.motion) for each in self.blocks]), 1)
        return [state @ block.reads[outputs].T for state, block in zip(states, self.blocks)]

    def _through_a_kink(self) -> list[str]:
        """Return the results that are not observed and reach a kink of their own. Any other kink is refused."""
        reached = functools.partial(floors_reached, self.solved[0], self.solved[-1], self.on, self.sample, self.errors)
        names = list(self.places)
        if not reached(names):
            return []
        for message in reached():
            doubt(ParameterError(message))
            return []
        wrong = [name for name in names if reached([name])]
        warn_user(f"{wrong} may reach a floor or another kink, so their history is NaN. Give a Solution.", UserWarning)
        return wrong

    def smoothed(self) -> Smoothed:
        """Return the result."""
        wrong = self._through_a_kink()
        (space, mean, covariance), places = self._states, list(self.places.values())
        reads = np.hstack([each.reads[self.results][places] for each in self.blocks])

        def read(rows: np.ndarray, rest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            rows = np.pad(rows, [(0, 0), (0, mean.shape[1] - rows.shape[1])])
            return rest + mean @ rows.T, np.sqrt(np.maximum(np.sum(rows @ covariance * rows, -1), 0))

        fitted = read(space.design[len(self.errors) :], self.offsets[1])
        names = list(self.places)
        means, stds = (
            np.where(np.isin(names, wrong), np.nan, each) for each in read(reads, self.kernels.levels[places])
        )
        return Smoothed(self.economy, self.sample, names, (means, stds), fitted, self)

    def distribution(self, date: int) -> Distribution:
        """Return the masses. The few that a first-order change takes below zero are zero."""
        changes = [
            each[date] @ shapes for each, shapes in zip(self._by_source(slice(self.results.stop, None)), self.shapes)
        ]
        mass, grid = np.maximum(self.model.at.mass + sum(changes), 0), self.model.at.grid
        primitives = self.model.compiled.primitives
        return Distribution(
            grid.axes, (mass / mass.sum()).reshape(grid.shape), names=primitives.names, labels=primitives.labels
        )

    def contributions(self, name: str) -> dict[str, np.ndarray]:
        """Return a result's parts."""
        parts, impulses = self._by_source(self.results.start + self.model.places[name]), self.kernels.impulses
        return {
            shock: np.sum([part for part, owner in zip(parts, impulses) if owner == shock], 0) for shock in impulses
        }

    def parts_of_series(self, name: str) -> dict[str, np.ndarray]:
        """Return a series' parts. Each is the series in a history that has one shock alone."""
        shocks, rest = dict.fromkeys(self.kernels.impulses), self.offsets[1][list(self.sample.observed).index(name)]
        alone = (self.counterfactual([other for other in shocks if other != shock], None) for shock in shocks)
        return {shock: each.fitted[name].to_numpy() - rest for shock, each in zip(shocks, alone)}

    def extended(self, count: int) -> Smoothed:
        """Return the history with more dates."""
        longer = copy.copy(self)
        longer.sample = self.sample.extended(count)
        del longer._states
        return longer.smoothed()

    def counterfactual(self, without: Sequence[str], model: Any) -> Smoothed:
        """Return the history of another economy, or without some shocks."""
        solved, first = self.solved[-1], self.solved[0]
        for name in without:
            check.choose("without", name, dict.fromkeys(first[1].impulses))
        if model is not None:
            check.require(isinstance(model, Economy), "model", type(model).__name__, "give an Economy, as smooth had")
            family = family_for(model, self.sample, [])
            family.base = LinearModel(family.formulas, family.rest, like=Coordinates(first[0].rates))
            solved = solved_at(family, {})
            fix = f"give an economy with the same sources of noise, {first[1].impulses}"
            check.require(solved[1].impulses == first[1].impulses, "model", type(model).__name__, fix)
        return LinearHistory(
            model or self.economy, self.sample, self.errors, first, solved, without=[*self.without, *without]
        ).smoothed()
