"""The report and figures that the command writes."""

from __future__ import annotations

import contextlib
import json
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mfgsolve import api, plots
from mfgsolve.grids.equilibrium import Equilibrium
from mfgsolve.saving.archive import SOLUTION as SOLUTION
from mfgsolve.saving.description import describe
from mfgsolve.support.files import replacing

FIGURES = ("policy", "distribution", "impulse_response", "loss", "phase_diagram", "inaction")
FILES = ["report.json", *(f"{name}.png" for name in FIGURES)]
#: The most panels in a row.
COLUMNS = 3


def write(solution: api.Solution, folder: Path, facts: dict[str, float]) -> None:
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

    both: dict[str, api.Solution | Equilibrium] = {"network": solution}
    with contextlib.suppress(ValueError, api.ConvergenceError):
        both["finite differences"] = api.stationary_equilibrium(economy, resolution=0.5)
    baseline = solution.model.equilibrium.baseline
    shock, size = baseline.primitives.moving[0], (baseline.high - solution.model.record.rest.exogenous)[0] / 4

    def locations(ax: Axes, read: Callable[..., np.ndarray], name: str) -> None:
        plots.by_location({label: read(each) for label, each in both.items()}, name, ax=ax)

    drawings: dict[str, Callable[..., object]] = {
        "policy": lambda ax: plots.policy(both, ax=ax),
        "distribution": lambda ax: plots.distribution({**both, "network": rest}, ax=ax),
        "impulse_response": lambda ax: plots.impulse_response(solution, {shock: size}, ax=ax).set_title(
            f"After {shock} jumps by {size:.3g}"
        ),
        "loss": lambda ax: plots.loss(solution, ax=ax),
    }
    if baseline.primitives.stocks and economy.states():
        drawings["phase_diagram"] = lambda ax: plots.phase_diagram(solution, ax=ax)
    if baseline.primitives.stops:
        drawings["inaction"] = lambda ax: plots.inaction(rest, ax=ax)
        if not baseline.structure.controlled:
            del drawings["policy"]
    if not economy.states():
        both["network"] = rest
        drawings["policy"] = lambda ax: locations(ax, lambda each: each.policy().sum(-1), "rate of moving away")
        drawings["distribution"] = lambda ax: locations(ax, lambda each: each.distribution.shares, "share of agents")
    for name in FIGURES:
        if name in drawings:
            draw(folder / f"{name}.png", [drawings[name]])
        else:
            (folder / f"{name}.png").unlink(missing_ok=True)  # it belongs to the results that these replace


def draw(path: Path, panels: Sequence[Callable[..., object]]) -> None:
    """Write a figure, whose panels each take `ax`."""
    columns, rows = min(len(panels), COLUMNS), -(-len(panels) // COLUMNS)
    figure = Figure(figsize=(6.4, 4) if len(panels) == 1 else (4 * columns, 3 * rows), layout="constrained")
    try:
        for i, panel in enumerate(panels):
            panel(ax=figure.add_subplot(rows, columns, i + 1))
        with replacing(path) as temporary:
            figure.savefig(temporary, dpi=130)
    except Exception as error:  # no figure is worth losing the results for
        print(f"mfgsolve: {path.name} could not be drawn: {error}", file=sys.stderr)
        path.unlink(missing_ok=True)
