"""What finite differences know about an economy, for the checks to compare a network with."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from mfgsolve.classical.baseline import Baseline
from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.classical.dynamics.jacobians import Linearisation
from mfgsolve.classical.dynamics.risk import Risk
from mfgsolve.classical.economy_checks import check_ends
from mfgsolve.classical.ellipsoid import Ellipsoid
from mfgsolve.classical.recipe import Recipe, build_baseline, converged_rest
from mfgsolve.classical.stationary.extrapolation import Extrapolation
from mfgsolve.classical.stationary.solver import StationarySolver
from mfgsolve.support.errors import ConvergenceError, EconomyError, ParameterError
from mfgsolve.verification.responses import large_shocks

#: The growth of the steps in time along the paths that give the effect of risk. That leaves a few percent of error.
GROWTH = 1.2
#: The check of risk allows gaps of a thousandth of a level, so it needs no precise figure for effects far below that.
NEGLIGIBLE = 3e-4
#: The factor on the nodes of a stationary equilibrium that gives a second opinion.
FINER = 8


class Yardstick:
    """The stationary equilibrium `rest` on converged grids, and the paths after `large` shocks.

    It is that of the baseline's whole range of calibrated parameters, or else of one `exogenous` vector.
    """

    def __init__(
        self, solver: StationarySolver, baseline: Baseline, rest: Extrapolation, exogenous: np.ndarray | None = None
    ) -> None:
        self.solver, self.baseline, self.rest = solver, baseline, rest
        self._whole, self._refined = exogenous is None, False
        self.exogenous = baseline.centre if exogenous is None else exogenous
        self.large = large_shocks(solver, baseline) if self._whole else None

    @classmethod
    def build(
        cls,
        compiled: CompiledEconomy,
        ranges: Sequence[Sequence[float]],
        points: int,
        resolution: float,
        recipe: Recipe,
        ellipsoid: Ellipsoid | None = None,
    ) -> Yardstick:
        """Return that of an economy, with a new baseline. The arguments are those of `build_baseline`."""
        try:
            solver = StationarySolver(compiled, compiled.primitives.centre)
            baseline, rest = build_baseline(solver, ranges, points, resolution, recipe, ellipsoid)
            if (baseline.high[: len(compiled.primitives.moving)] > compiled.primitives.bounds()[1]).any():
                # The wider range is only a help, so the economy need not make sense on all of it.
                with contextlib.suppress(ConvergenceError, EconomyError, ParameterError):
                    check_ends(compiled, baseline.low, baseline.high)
                    return cls(solver, baseline, rest)
                baseline, rest = build_baseline(solver, ranges, points, resolution, recipe.declared(), ellipsoid)
            return cls(solver, baseline, rest)
        except ConvergenceError as error:
            raise ConvergenceError(f"The yardstick failed, before any training. {error}") from error

    @classmethod
    def around(cls, baseline: Baseline, exogenous: np.ndarray | None = None) -> Yardstick:
        """Return that of a trained network's baseline."""
        solver = StationarySolver(baseline.compiled, baseline.primitives.centre if exogenous is None else exogenous)
        if exogenous is None:
            baseline.upwind = solver.on(baseline.grid)
        return cls(solver, baseline, converged_rest(solver, baseline.resolution), exogenous)

    def equilibria(self) -> Iterator[tuple[np.ndarray, Extrapolation]]:
        """Yield `rest`, and then the same at each end of each calibrated parameter's range, after their vectors."""
        yield self.exogenous, self.rest
        for exogenous in self.baseline.parameter_ends() if self._whole else ():
            end = self.solver.converged(self.rest.grid, exogenous)
            yield end.exogenous, end

    def refine(self) -> bool:
        """Solve for `rest` on finer grids, and return whether that was possible. It is done once, with one state.

        Where agents come to a halt, the error of finite differences is far above their mean one.
        """
        if self._refined or len(self.baseline.grid.axes) != 1:
            return False
        self._refined = True
        try:
            self.rest = converged_rest(self.solver, FINER * self.baseline.resolution)
        except ConvergenceError:
            return False
        return True

    @cached_property
    def linear(self) -> Linearisation:
        """The equations on the baseline's grid, linearised at rest."""
        if not self._whole:
            return Linearisation(self.baseline.compiled, self.solver.on(self.baseline.grid))
        known = vars(self.baseline).get("linear_equilibrium")
        return known.linear if known else Linearisation(self.baseline.compiled, self.baseline.upwind)

    @cached_property
    def risk(self) -> dict[str, np.ndarray] | str:
        """The effect of risk on each result to first order, or the reason why that is no yardstick here."""
        compiled, coarser = self.baseline.compiled, None
        if compiled.primitives.risks:
            return "it leaves out that shocks move agents"
        try:
            risk = Risk(self.linear, growth=GROWTH)
            if len(compiled.structure.controlled) > 1:
                rest = self.solver.on(self.baseline.grid.coarsened(), self.baseline.upwind)
                coarser = Risk(Linearisation(compiled, rest), growth=GROWTH, like=risk)
            return (coarser and risk.unlike(coarser)) or risk.doubt(NEGLIGIBLE) or risk.extrapolated()
        except ConvergenceError:
            return "no perfect-foresight path was found after a typical shock"
