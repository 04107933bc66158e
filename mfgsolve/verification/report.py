"""The verdict on a solution."""

from __future__ import annotations

import dataclasses
import itertools
import math
from dataclasses import asdict, dataclass
from typing import Any

import pandas as pd

from mfgsolve.support import validation as check
from mfgsolve.verification.checks import FAMILIES, Check

#: The most results whose errors are printed.
MOST_SHOWN = 12


def _outcome(each: Check) -> str:
    if each.skipped:
        return "does not apply" if each.passed else "inconclusive         FAILED"
    style = ".2e" if each.name.endswith("mse") else ".4%" if abs(each.value) < 1 else ".3g"
    limit = "" if each.tolerance is None else f"{each.tolerance:9.2%}  {'ok' if each.passed else 'FAILED'}"
    return f"{each.value:>9{style}}  {limit}"


@dataclass(frozen=True)
class ResultError:
    """The estimated error of one result, in its own units: at rest, and at its largest, with the path of that."""

    result: str
    at_rest: float
    largest: float
    where: str


@dataclass(frozen=True, repr=False)
class Accuracy:
    """The estimated errors of a solution, and its checks. Print it for a table.

    `accuracy["policy_gap"]` gives one check's value, which is NaN if it does not apply. `notes` say which equilibrium
    was found, where there may be several.

    Examples
    --------
    >>> solution.accuracy.passed, solution.accuracy["policy_gap"] < 0.003
    (True, True)
    """

    checks: tuple[Check, ...]
    estimates: tuple[ResultError, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def passed(self) -> bool:
        """Whether every check passes."""
        return not self.failures

    @property
    def shortfall(self) -> float:
        """The largest ratio of a failing check to its limit. It is infinite if one has no value."""
        ratios = [each.value / each.tolerance if each.tolerance else math.inf for each in self.failures]
        return math.inf if any(map(math.isnan, ratios)) else max(ratios, default=0.0)

    @property
    def failures(self) -> list[Check]:
        """The checks that fail."""
        return [each for each in self.checks if not each.passed]

    @property
    def inconclusive(self) -> bool:
        """Whether it fails only for want of a yardstick, which no training mends."""
        return not self.passed and all(each.skipped for each in self.failures)

    @property
    def errors(self) -> pd.DataFrame:
        """Each result's estimated error in its own units: `at_rest`, the `largest` on any path, and `where` that is."""
        columns = [field.name for field in dataclasses.fields(ResultError)]
        return pd.DataFrame(map(asdict, self.estimates), columns=columns).set_index("result")

    @property
    def residual_mse(self) -> float:
        """The mean squared residual on fresh points, uniform in the agent's states."""
        return self["residual_mse"]

    def __getitem__(self, name: str) -> float:
        return check.choose("name", name, {each.name: each.value for each in self.checks})

    def with_check(self, added: Check, first: bool = False) -> Accuracy:
        """Return the same with one more check."""
        return dataclasses.replace(self, checks=(added, *self.checks) if first else (*self.checks, added))

    def _error_lines(self) -> list[str]:
        shown = [each for each in self.estimates if each.largest != 0][:MOST_SHOWN]
        if not shown:
            return []
        title = "Estimated error, in each result's units"
        lines = [f"{title}  {'at rest':>8}  {'largest':>8}  along"]
        lines += [f"  {e.result:<{len(title) - 2}}  {e.at_rest:8.1e}  {e.largest:8.1e}  {e.where}" for e in shown]
        return [*lines, ""]

    def _check_lines(self) -> list[str]:
        width = max(len(each.label) for each in self.checks)
        lines = [f"{'Check':<{width + 2}}  {'value':>9}  {'limit':>9}"]
        for family, checks in itertools.groupby(self.checks, lambda each: each.family):
            lines.append(FAMILIES.get(family, "The training and the file"))
            for each in checks:
                lines.append(f"  {each.label:<{width}}  {_outcome(each)}".rstrip())
                if remark := each.skipped or (not each.passed and each.where and f"worst at {each.where}"):
                    lines.append(f"    ({remark})")
        return lines

    def __repr__(self) -> str:
        advice = [f"What to do next: {each.advice}" for each in self.failures if each.advice][:1]
        remarks = [f"\n{each}" for each in (*self.notes, *advice)]
        title = f"Accuracy: {'passed' if self.passed else 'FAILED'}\n"
        return "\n".join([title, *self._error_lines(), *self._check_lines(), *remarks])

    def to_dict(self) -> dict[str, Any]:
        """Return it all as JSON values. A number that is not finite becomes None."""

        def plain(item: Check | ResultError) -> dict[str, Any]:
            entries = asdict(item).items()
            return {
                key: None if isinstance(value, float) and not math.isfinite(value) else value for key, value in entries
            }

        return {
            "passed": self.passed,
            "checks": [plain(each) for each in self.checks],
            "errors": [plain(each) for each in self.estimates],
            "notes": list(self.notes),
        }

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> Accuracy:
        """Take back what `to_dict` returned."""

        def restored(entries: dict[str, Any]) -> dict[str, Any]:
            return {key: math.nan if value is None and key != "tolerance" else value for key, value in entries.items()}

        return cls(
            tuple(Check(**restored(each)) for each in values["checks"]),
            tuple(ResultError(**restored(each)) for each in values.get("errors", ())),
            tuple(values.get("notes", ())),
        )
