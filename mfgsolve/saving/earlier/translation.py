"""Translates what earlier releases saved into today's format.

Formats 1 and 2 held the trial function as a dict of arrays, whose keys said which parts it had.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from mfgsolve.classical.baseline import Arrays, Baseline
from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.networks.base import Network
from mfgsolve.saving.description import pack, unpack
from mfgsolve.saving.earlier.layouts import SecondLayout, SmoothKinks, first_coordinates, first_limit
from mfgsolve.trial import features as seen
from mfgsolve.trial.aggregate_variables import NO_VARIABLES, VariableParts
from mfgsolve.trial.corner import Corner
from mfgsolve.trial.features import Coordinate, Features
from mfgsolve.trial.forms import CorrectedFit, CorrectedLinearisation, Plain
from mfgsolve.trial.function import TrialParts
from mfgsolve.trial.layout import joined_limits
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


def _coordinates(baseline: Baseline, old: Arrays) -> list[Coordinate]:
    offsets, usual = old["offsets"], old["offsets"].copy()
    for d, offset in old.get("outer", ()):
        usual[int(d)] = offset
    found: list[seen.Coordinate] = [*SecondLayout().axis_coordinates(baseline, offsets, usual)]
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
        coordinates, limits = first_coordinates(coordinates), list(map(first_limit, limits))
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
