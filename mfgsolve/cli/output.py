"""The report and figures that the command writes."""

from __future__ import annotations

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mfgsolve import api, plots
from mfgsolve.saving.description import describe
from mfgsolve.support.files import replacing

SOLUTION = "solution.keras"
FILES = ["report.json", "policy.png", "distribution.png", "impulse_response.png", "loss.png"]


def write(solution: api.Solution, folder: Path, facts: dict[str, Any]) -> None:
    """Write the report and the figures."""
    economy, rest = solution.economy, solution.steady_state()
    report = {
        "report_version": 1,
        "economy": type(economy).__name__,
        "parameters": describe(economy)["fields"],
        "approximation": repr(solution.approximation),
        **facts,
        "steps": len(solution.history),
        "passed": solution.accuracy.passed,
        "accuracy": {each["name"]: each for each in solution.accuracy.to_dict()["checks"]},
        "steady_state": {
            name: np.where(np.isfinite(value), value, np.array(None)).tolist() for name, value in rest.items()
        },
    }
    with replacing(folder / "report.json") as temporary:
        temporary.write_text(json.dumps(report, indent=2) + "\n", encoding="utf-8")

    both = {"network": solution, "finite differences": api.stationary_equilibrium(economy)}
    shock = solution.model.engine.primitives.shocks[0]
    size = shock.half_range() / 4

    def locations(ax: Any, read: Any, name: str) -> None:
        plots.by_location({label: read(each) for label, each in both.items()}, name, ax=ax)

    drawings = {
        "policy": lambda ax: plots.policy(both, ax=ax),
        "distribution": lambda ax: plots.distribution({**both, "network": rest}, ax=ax),
        "impulse_response": lambda ax: plots.impulse_response(solution, {shock.name: size}, ax=ax).set_title(
            f"After {shock.name} jumps by {size:.3g}"
        ),
        "loss": lambda ax: plots.loss(solution, ax=ax),
    }
    if not economy.states():
        both["network"] = rest
        drawings["policy"] = lambda ax: locations(ax, lambda each: each.policy().sum(-1), "rate of moving away")
        drawings["distribution"] = lambda ax: locations(ax, lambda each: each.distribution.shares, "share of agents")
    for name, draw in drawings.items():
        figure = Figure(figsize=(6.4, 4), layout="constrained")
        ax = figure.subplots()
        try:
            draw(ax)
        except (ValueError, api.ConvergenceError) as error:
            if solution.accuracy.passed:
                raise
            print(f"mfgsolve: this solution is too far off to draw its {name}: {error}", file=sys.stderr)
            ax.set_title("Not available: the solution failed its checks")
        with replacing(folder / f"{name}.png") as temporary:
            figure.savefig(temporary, dpi=130)
