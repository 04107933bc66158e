"""The checks by family, and the one rule that judges them.

A *yardstick* gives a value and its error, at each of many entries such as nodes or paths. With a `gap` to that value,

    the check fails                  if  gap - error > limit  at any entry;
    it is inconclusive, otherwise,   if  the typical error > limit,  or no entry has a finite error.

An inconclusive check is no pass, unless another check covers its ground. So a rougher yardstick cannot pass more.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

#: The families, in the order of the report.
FAMILIES = {
    "paths": "Along forced paths and after shocks",
    "risk": "The effect of risk",
    "portfolios": "Exposures and positions, along simulated paths",
    "equations": "The equations",
    "rest": "At rest, against finite differences",
    "domain": "The range of the states",
}


class Kind(NamedTuple):
    """What a check measures, and the checks that cover its ground, if they are all conclusive."""

    family: str
    label: str
    covered_by: tuple[str, ...] = ()


FORCED = ("result_error", "forced_euler")
STOPS = ("stop_rate_gap", *FORCED)
COVERED = {FORCED: "The forced paths cover it", STOPS: "The rates of stopping and the forced paths cover it"}
KINDS = {
    "result_error": Kind("paths", "Estimated error of the worst result, over its move"),
    "forced_euler": Kind("paths", "Euler errors on the worst forced path (RMS)"),
    "forced_conditions": Kind("paths", "Conditions on the worst forced path, over their main term"),
    "response_gap": Kind("paths", "Response to a shock against the best response", FORCED),
    "large_shock_gap": Kind("paths", "Variables after large shocks against perfect foresight", FORCED),
    "risk_gap": Kind("risk", "Effect of risk at rest against an independent one", FORCED),
    "exposure_gap": Kind("portfolios", "Exposures against what shocks do to prices (RMS)"),
    "pricing_error": Kind("portfolios", "Price of risk against the loading of marginal value (RMS)"),
    "position_market": Kind("portfolios", "Sum of the positions (largest)"),
    "residual_mse": Kind("equations", "Residual MSE on fresh points"),
    "residual": Kind("equations", "Residual in units of the policy (RMS)"),
    "conditions": Kind("equations", "Aggregate conditions on fresh points (RMS)"),
    "shape": Kind("equations", "Points with the wrong slope in a state"),
    "aggregate_shape": Kind("equations", "Points with another slope in aggregates"),
    "euler": Kind("equations", "Euler errors along simulated paths (RMS)"),
    "simulated_conditions": Kind("equations", "Aggregate conditions along simulated paths (RMS)"),
    "lattice_gap": Kind("equations", "Results against those on fewer nodes (largest)"),
    "steady_state": Kind("rest", "Change in the masses at rest"),
    "policy_gap": Kind("rest", "Policy against finite differences (largest)", STOPS),
    "moment_gap": Kind("rest", "Moments in prices against finite differences"),
    "variable_gap": Kind("rest", "Variables against finite differences, over their spread"),
    "stop_rate_gap": Kind("rest", "Rate of stopping against finite differences"),
    "riskless_gap": Kind("rest", "Policy against the economy without risk (largest)"),
    "policy_mse": Kind("rest", "Policy MSE against the economy without risk"),
    "own_grid_mse": Kind("rest", "Policy MSE against finite differences on its own grid"),
    "grid_error": Kind("rest", "Error of finite differences on that grid (largest)"),
    "mass_near_edge": Kind("domain", "Mass near or beyond the range's open ends"),
    "mass_at_grid_end": Kind("domain", "Mass at the ends of the extended grid"),
    "range_gap": Kind("domain", "Effect of the ranges' ends on results (largest)"),
    "limit_stops": Kind("domain", "Gain from stopping otherwise than at rest"),
}
TOO_ROUGH = (
    "Finite differences are too rough to judge the network, so more training cannot help. Bring the states' ranges "
    "closer to where agents are."
)


@dataclasses.dataclass(frozen=True)
class Check:
    """One measurement. It passes when its value is a number no larger than its tolerance, or it has no tolerance.

    `where` names the state at which it is worst. A gap is net of the yardstick's error there, and `error` is the
    typical one. An inconclusive check has no value and says why in `skipped`. If others cover it, it has no tolerance.
    """

    name: str
    label: str
    value: float
    tolerance: float | None = None
    advice: str = ""
    where: str = ""
    skipped: str = ""
    error: float = 0.0

    @property
    def passed(self) -> bool:
        """Whether the check passes."""
        return self.tolerance is None or self.value <= self.tolerance

    @property
    def family(self) -> str:
        """Its family. A check of the training or of a file has none."""
        return KINDS[self.name].family if self.name in KINDS else ""


def measured(name: str, value: float, limit: float | None = None, where: str = "", advice: str = "") -> Check:
    """Return the check of a number that needs no yardstick."""
    return Check(name, KINDS[name].label, float(value), limit, advice, where)


def inconclusive(name: str, limit: float, reason: str, error: float = math.inf) -> Check:
    """Return a check whose yardstick cannot tell right from wrong."""
    return Check(name, KINDS[name].label, math.nan, limit, TOO_ROUGH, skipped=reason, error=error)


def worst(values: np.ndarray) -> tuple[int, ...]:
    """Return the index of the largest size, or of the first that is no number."""
    return tuple(map(int, np.unravel_index(np.argmax(np.abs(values)), np.shape(values))))


def judged(
    name: str,
    gaps: np.ndarray,
    limit: float,
    place: Callable[..., str],
    errors: np.ndarray | float = 0.0,
    weights: np.ndarray | float = 1.0,
    cause: str = "",
) -> Check:
    """Return the check of some gaps, by the rule. `place` describes the entry at an index.

    The typical error is the root mean square of the finite ones, with their `weights`. A `cause` says why it is large.
    """
    gaps, errors, weights = np.broadcast_arrays(np.abs(gaps), errors, weights)
    known = errors != np.inf
    if not known.any():
        return inconclusive(name, limit, cause or "the yardstick's own error is not known")
    beyond = np.where(known, np.maximum(gaps - np.where(known, errors, 0), 0), 0)
    index = worst(beyond)
    typical = float(np.sqrt(np.average(errors[known] ** 2, weights=weights[known] + 1e-300)))
    if beyond[index] <= limit and not typical <= limit:
        return inconclusive(name, limit, cause or f"the yardstick's own error is {typical:.2%}", typical)
    return Check(name, KINDS[name].label, float(beyond[index]), limit, where=place(*index), error=typical)


def worst_of(checks: Iterable[Check]) -> Check:
    """Return the worst of several measurements of one check: a failure before one that is inconclusive."""

    def rank(each: Check) -> tuple[bool, float]:
        return not (each.passed or each.skipped), np.nan_to_num(each.value, nan=np.inf)

    return max(checks, key=rank)


def with_cover(checks: Sequence[Check]) -> tuple[Check, ...]:
    """Return the checks by family. Those that are inconclusive lose their limit if others cover their ground."""
    conclusive = {each.name for each in checks if not each.skipped}

    def covered(each: Check) -> Check:
        cover = KINDS[each.name].covered_by
        if each.skipped and cover and conclusive.issuperset(cover):
            return dataclasses.replace(each, tolerance=None, advice="", skipped=f"{each.skipped}. {COVERED[cover]}")
        return each

    return tuple(sorted(map(covered, checks), key=lambda each: list(KINDS).index(each.name)))
