"""The verdict on a solution."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

from mfgsolve.support import validation as check


@dataclass(frozen=True)
class Check:
    """One measurement. It passes when its value is a number no larger than its tolerance, or it has no tolerance."""

    name: str
    label: str
    value: float
    tolerance: float | None = None
    advice: str = ""

    @property
    def passed(self) -> bool:
        """Whether the check passes."""
        return self.tolerance is None or self.value <= self.tolerance


@dataclass(frozen=True, repr=False)
class Accuracy:
    """The checks of a solution. Print it for a table; `accuracy["policy_gap"]` gives one value."""

    checks: tuple[Check, ...]

    @property
    def passed(self) -> bool:
        """Whether every check passes."""
        return not self.failures

    @property
    def failures(self) -> list[Check]:
        """The checks that fail."""
        return [each for each in self.checks if not each.passed]

    @property
    def residual_mse(self) -> float:
        """The mean squared residual on fresh points, uniform in the agent's states."""
        return self["residual_mse"]

    def __getitem__(self, name: str) -> float:
        return check.choose("name", name, {each.name: each.value for each in self.checks})

    def __repr__(self) -> str:
        width = max(len(each.label) for each in self.checks)
        lines = [f"{'Accuracy: ' + ('passed' if self.passed else 'FAILED'):<{width}}  {'value':>9}  {'limit':>9}"]
        for each in self.checks:
            style = ".2e" if each.name.endswith("mse") else ".4%" if abs(each.value) < 1 else ".3g"
            limit = "" if each.tolerance is None else f"{each.tolerance:9.2%}  {'ok' if each.passed else 'FAILED'}"
            lines.append(f"{each.label:<{width}}  {each.value:>9{style}}  {limit}".rstrip())
        return "\n".join(lines + [f"\nWhat to do next: {each.advice}" for each in self.failures[:1] if each.advice])

    def to_dict(self) -> dict[str, Any]:
        """Return the checks as JSON values. A value that is not finite becomes None."""
        checks = [
            {**asdict(each), "value": each.value if abs(each.value) < float("inf") else None} for each in self.checks
        ]
        return {"passed": self.passed, "checks": checks}

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> Accuracy:
        """Take back what `to_dict` returned."""
        return cls(
            tuple(
                Check(**{**each, "value": float("nan" if each["value"] is None else each["value"])})
                for each in values["checks"]
            )
        )
