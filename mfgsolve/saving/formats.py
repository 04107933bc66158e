"""Translates what earlier releases saved into today's format. No other code knows of their formats.

Formats 1 and 2 held the trial function as a dict of arrays, whose keys said which parts it had. A checkpoint holds only
weights, so a run that resumes from one, or starts from such a solution, lays out its networks as that release did.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import tensorflow as tf

from mfgsolve.classical.baseline import Arrays, Baseline
from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.classical.recipe import Recipe
from mfgsolve.networks.base import Network
from mfgsolve.saving.description import pack, unpack
from mfgsolve.trial import features as seen
from mfgsolve.trial.aggregate_variables import NO_VARIABLES, AggregateVariables, Kinks, VariableParts
from mfgsolve.trial.corner import Corner
from mfgsolve.trial.features import Coordinate, Features
from mfgsolve.trial.forms import CorrectedFit, CorrectedLinearisation, Plain
from mfgsolve.trial.function import TrialParts
from mfgsolve.trial.layout import Layout, axis_coordinates, joined_limits, usual_offsets
from mfgsolve.trial.limits import Limit, RoundedLimit, reachable_limits
from mfgsolve.trial.natural_limit import natural_limits
from mfgsolve.trial.parts import described
from mfgsolve.trial.reflection import reflections
from mfgsolve.trial.unknowns import own_signs, unknown_signs
from mfgsolve.verification.checks import Check
from mfgsolve.verification.report import Accuracy

EARLIER_CHECKS = (
    "These checks are those of an earlier release, which could pass a wrong answer in a rare regime or at a floor. "
    "Run today's with solution.check()."
)
UNCHECKED = Check("outdated", "Checks of an earlier release", 1.0, 0.0, "Run today's with solution.check().")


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


class ThirdLayout(Layout):
    """That of format 3."""

    number, has_modes = 3, False
    recipe = Recipe(narrows=False)


class SecondLayout(ThirdLayout):
    """That of format 2."""

    number, kinks = 2, SmoothKinks
    recipe = Recipe(exact_shares=False, widens=False, settles=False)
    softens = narrows = False

    def slopes(self, baseline: Baseline) -> int:
        return 0

    def products(self, baseline: Baseline, last: Coordinate, count: int) -> tuple[tuple[int, int], ...]:
        return ()


def _first_limit(limit: Limit) -> Limit:
    return dataclasses.replace(ParabolicLimit(**vars(limit)) if isinstance(limit, RoundedLimit) else limit, halt=None)


def _first_coordinates(coordinates: list[Coordinate]) -> list[Coordinate]:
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
        return _first_coordinates(super().coordinates(baseline, corner))

    def limits(self, baseline: Baseline, signs: tuple[int, ...]) -> list[Limit]:
        return list(map(_first_limit, super().limits(baseline, signs)))


LAYOUTS = {each.number: each for each in (FirstLayout(), SecondLayout(), ThirdLayout(), Layout())}


def _coordinates(baseline: Baseline, old: Arrays) -> list[Coordinate]:
    offsets, usual = old["offsets"], old["offsets"].copy()
    for d, offset in old.get("outer", ()):
        usual[int(d)] = offset
    found: list[seen.Coordinate] = [*axis_coordinates(baseline, offsets, usual)]
    found += [seen.ReflectingCorner(int(d), float(edge), float(offsets[int(d)])) for d, edge in old["corners"]]
    found += [seen.Knee(*old["knee"].tolist())] if "knee" in old else []
    found += [seen.TotalDistance(old["worths"], float(offsets @ old["worths"]))] if "worths" in old else []
    found += [seen.Payoff(int(state)) for state in old["kinked"]]
    return found + ([seen.Bends(tuple(map(tuple, old["bends"].tolist())), old["trends"])] if "trends" in old else [])


def _limits(baseline: Baseline, old: Arrays, signs: tuple[int, ...]) -> list[Limit]:
    found, halts = list[Limit](), {(d, 1): (edge, width) for d, edge, width in np.array(old.get("halts", ())).tolist()}
    for (d, edge, inward), start, width, rounding in zip(
        reachable_limits(baseline), old["starts"], old["widths"], old["roundings"].tolist()
    ):
        k = baseline.structure.unknowns.index(d)
        fields = (d, edge, inward, k, signs[k], start, width, float(old["offsets"][d]), halts.get((d, inward)))
        found.append(RoundedLimit(*fields, rounding) if rounding else Limit(*fields))
    return found


def _parts(baseline: Baseline, old: Arrays, signs: tuple[int, ...], network: Network) -> TrialParts:
    axes, standard = range(len(baseline.grid.axes)), (old["mean"], old["spread"])
    if network.form == "plain":
        features = Features(tuple(map(seen.Level, axes)), *standard, float(old.get("gain", 1.0)))
        return TrialParts(features, Plain(signs, old["scales"]), tuple(natural_limits(baseline)))
    if not axes:
        linear = old["linear"] if "linear" in old else baseline.arrays["linear"]
        features = Features((), *standard, components=old["components"])
        return TrialParts(features, CorrectedLinearisation(signs, old["scales"], linear, old["own"]), ())
    coordinates, limits = _coordinates(baseline, old), _limits(baseline, old, signs)
    if "halts" not in old:
        coordinates, limits = _first_coordinates(coordinates), list(map(_first_limit, limits))
    corner = Corner(old["binding"], old["worths"], old["corner_widths"]) if "binding" in old else None
    joined = joined_limits(baseline, limits, signs, network.spillover, corner)
    form = CorrectedFit(signs, old["scales"], old["guess"], 0)
    boundaries = (*joined, *natural_limits(baseline), *reflections(baseline))
    return TrialParts(Features(tuple(coordinates), *standard), form, boundaries)


def saved_methods(config: dict[str, Any]) -> frozenset[str] | None:
    """Return the optional methods of a file's economy, or None if it began in format 1, which knew none."""
    if config["format_version"] < 3 and "headroom" not in unpack(config["arrays"]["baseline"]):
        return None
    return None if config["methods"] is None else frozenset(config["methods"])


def drop_overlooked_unknowns(config: dict[str, Any], compiled: CompiledEconomy) -> None:
    """Format 1 could overlook that an economy needs its value too, and then saved a network without it."""
    count = unpack(config["arrays"]["baseline"])["unknowns"].shape[1]
    compiled.structure = dataclasses.replace(compiled.structure, unknowns=compiled.structure.unknowns[:count])


def with_earlier_checks_void(accuracy: Accuracy) -> Accuracy:
    """Return a verdict that does not pass if it dates from format 1 or 2, however often it was saved since."""
    void = EARLIER_CHECKS in accuracy.notes and UNCHECKED not in accuracy.checks
    return accuracy.with_check(UNCHECKED) if void else accuracy


def translated(config: dict[str, Any], compiled: CompiledEconomy, network: Network) -> dict[str, Any]:
    """Return the config of a solution as today's release would have saved it."""
    if config["format_version"] >= 3:
        return config
    arrays = {name: unpack(text) for name, text in config["arrays"].items()}
    first = "headroom" not in arrays["baseline"]
    missing = {"centre": compiled.primitives.centre, "headroom": np.full(len(compiled.primitives.states), np.inf)}
    baseline, old = Baseline(compiled, missing | arrays["baseline"]), arrays["field"]
    parts, variables = _parts(baseline, old, (own_signs if first else unknown_signs)(baseline), network), NO_VARIABLES
    if known := arrays.get("variables"):
        kinks = SmoothKinks(tuple(known["kinked"].tolist()), known["depths"])
        variables = VariableParts(known["linear"], known["spreads"], known["sizes"], kinks)
    record = {"exogenous": baseline.calibrated({name: value for name, *_, value in config["ranges"]})} | arrays[
        "record"
    ]
    return config | {
        "layout": 2 if "bends" in old else 1,
        "parts": described((parts, variables)),
        "digest": config.get("digest", ""),
        "accuracy": config["accuracy"] | {"notes": [EARLIER_CHECKS]},
        "arrays": config["arrays"] | {"baseline": pack(dict(baseline.arrays)), "record": pack(record)},
    }
