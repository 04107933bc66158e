"""How earlier releases laid out their networks.

A checkpoint holds only weights, so a run that resumes from one, or starts from such a solution, does as they did.
"""

from __future__ import annotations

import dataclasses

import numpy as np
import tensorflow as tf

from mfgsolve.classical.baseline import Baseline
from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.classical.dynamics.linear_equilibrium import LinearEquilibrium
from mfgsolve.classical.recipe import FittedRanges, Recipe
from mfgsolve.grids.grid import Grid
from mfgsolve.training.defaults import Defaults
from mfgsolve.trial import features as seen
from mfgsolve.trial.aggregate_variables import AggregateVariables, Kinks
from mfgsolve.trial.corner import Corner
from mfgsolve.trial.features import Coordinate
from mfgsolve.trial.layout import Layout, usual_offsets
from mfgsolve.trial.limits import Limit, RoundedLimit


class ParabolicLimit(RoundedLimit):
    """The rounded limit of format 1, whose second derivative jumps."""

    def blend(self, ramp: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return (ramp + 1) ** 2 / 4, (1 - ramp) ** 2


class SmoothKinks(Kinks):
    """The kinks of format 2, which lie where the variables' network would put them without their own terms."""

    def locator(self, inputs: int) -> None:
        return None

    def located(self, variables: AggregateVariables, *state: tf.Tensor) -> tf.Tensor:
        exogenous, code, moments = state
        smooth = variables(exogenous, tf.pad(code, [[0, 0], [0, 0], [0, len(self.switches)]]))
        return variables.beyond(exogenous, moments, smooth)


class ThirdRecipe(FittedRanges):
    """It never narrows the range of a shock."""

    def widenings(self, linear: LinearEquilibrium) -> np.ndarray:
        return np.maximum(super().widenings(linear), 0)


class SecondRecipe(Recipe):
    """It takes the distributions as they come."""

    def declared(self) -> Recipe:
        return self

    def settles(self, compiled: CompiledEconomy) -> bool:
        return False

    def with_shares(self, grid: Grid, ladders: np.ndarray, shares: np.ndarray) -> np.ndarray:
        return ladders


class ThirdLayout(Layout):
    """That of format 3."""

    number = 3
    recipe: Recipe = ThirdRecipe()


class SecondLayout(Layout):
    """That of format 2."""

    number, kinks, recipe = 2, SmoothKinks, SecondRecipe()

    def at_reflection(self, baseline: Baseline, axis: int) -> seen.OfOneState:
        return seen.Reflected(axis)

    def slopes(self, baseline: Baseline) -> int:
        return 0

    def products(self, baseline: Baseline, last: Coordinate, count: int) -> tuple[tuple[int, int], ...]:
        return ()


def first_limit(limit: Limit) -> Limit:
    return dataclasses.replace(ParabolicLimit(**vars(limit)) if isinstance(limit, RoundedLimit) else limit, halt=None)


def first_coordinates(coordinates: list[Coordinate]) -> list[Coordinate]:
    kept = [each for each in coordinates if not isinstance(each, seen.Knee | seen.Bends)]
    return [dataclasses.replace(each, powers=()) if isinstance(each, seen.ReflectingCorner) else each for each in kept]


class FirstLayout(SecondLayout):
    """That of format 1."""

    number = 1

    def corner(self, baseline: Baseline, signs: tuple[int, ...]) -> None:
        return None

    def offsets(self, baseline: Baseline) -> np.ndarray:
        return usual_offsets(baseline)

    def coordinates(self, baseline: Baseline, corner: Corner | None) -> list[Coordinate]:
        return first_coordinates(super().coordinates(baseline, corner))

    def limits(self, baseline: Baseline, signs: tuple[int, ...]) -> list[Limit]:
        return list(map(first_limit, super().limits(baseline, signs)))


class ThirdDefaults(Defaults):
    """Those of format 3, which had no modes."""

    layout: Layout = ThirdLayout()
    form = "corrected"


class SecondDefaults(ThirdDefaults):
    """Those of format 2."""

    layout = SecondLayout()

    def is_narrow(self, compiled: CompiledEconomy) -> bool:
        return False


class FirstDefaults(SecondDefaults):
    """Those of format 1."""

    layout = FirstLayout()


def defaults_of(number: int) -> Defaults:
    """Return the defaults of the release that wrote a format."""
    return {1: FirstDefaults, 2: SecondDefaults, 3: ThirdDefaults}.get(number, Defaults)()
