"""Time to a given accuracy: the default, the paper's presets, and the Krusell-Smith algorithm."""

from __future__ import annotations

import time
from typing import Any

import keras
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import mfgsolve as mfg
from mfgsolve.analysis.simulator import Simulator
from mfgsolve.distribution import masses_on
from mfgsolve.training.presets import PAPER_STEPS, PRESETS
from scripts.studies.store import Store, attempt

#: The paper's consumption MSE, and a far smaller one.
GOALS = (5e-5, 1e-7)
WEALTH = np.linspace(1e-6, 20, 400)


class Watch(keras.callbacks.Callback):
    """Records the consumption MSE against finite differences as training goes. Its own time does not count."""

    def __init__(self, truth: Any, limit: float) -> None:
        super().__init__()
        self.truth, self.limit, self.curve = truth, limit, []
        self.simulator, self.started = None, time.perf_counter()

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        now = time.perf_counter()
        elapsed = now - self.started
        if elapsed > self.limit:
            self.model.stop_training = True
        elif self.curve and elapsed < 1.04 * self.curve[-1][0]:
            return
        self.simulator = self.simulator or Simulator(self.model.objective.market)
        grid = self.simulator.grid
        control = self.simulator.dynamics(
            np.zeros((1, 1)), masses_on(grid, [0, 1], self.truth.distribution, "truth")[None]
        )[1].control
        gaps = [
            np.interp(WEALTH, grid.axes[0], control[0, state::2, 0] - self.truth.policy(grid.axes[0], state))
            for state in (0, 1)
        ]
        self.curve.append((elapsed, float(np.mean(np.square(gaps)))))
        self.started += time.perf_counter() - now


def network_run(preset: str | None, minutes: float) -> dict[str, Any]:
    """Train, with a preset's schedules fitted to the time that it gets."""
    options = PRESETS[preset](round(PAPER_STEPS[preset] * minutes / 20)) if preset else {}
    watch = Watch(mfg.stationary_equilibrium(mfg.KrusellSmith()), 60 * minutes)
    solution = attempt(economy=mfg.KrusellSmith(), callbacks=[watch], **options)
    return {
        "curve": watch.curve,
        "steps": len(solution.history),
        "residual MSE": solution.accuracy.residual_mse,
        "K": solution.steady_state()["K"],
    }


def algorithm_run() -> dict[str, Any]:
    """Run the Krusell-Smith algorithm on ever finer grids, timing each run by itself."""
    truth, curve = mfg.stationary_equilibrium(mfg.KrusellSmith()), []
    for resolution in (0.25, 0.5, 1):
        started = time.perf_counter()
        solution = mfg.krusell_smith_algorithm(mfg.KrusellSmith(), resolution=resolution)
        seconds = time.perf_counter() - started
        gaps = [
            solution.policy(WEALTH, state, 0.0, truth.distribution) - truth.policy(WEALTH, state) for state in (0, 1)
        ]
        curve.append((seconds, float(np.mean(np.square(gaps)))))
    return {"curve": curve}


def race(store: Store, options: Any) -> None:
    """Tabulate and draw error against time."""
    runs = {
        "default": store.run("race-default", network_run, None, 20),
        "Krusell-Smith algorithm": store.run("race-algorithm", algorithm_run),
    }
    runs |= {
        name: store.run(f"race-{name}-{options.minutes:g}", network_run, name, options.minutes) for name in PAPER_STEPS
    }
    figure, rows = Figure(figsize=(7, 4.2), layout="constrained"), {}
    ax = figure.subplots()
    for name, run in runs.items():
        seconds, errors = np.array(run["curve"]).T
        ax.loglog(seconds, errors, "o-" if len(errors) < 5 else "-", label=name)
        arrivals = {
            f"s to {goal:g}": f"{seconds[errors <= goal].min():.0f}"
            if errors.min() <= goal
            else f"> {seconds.max():.0f}"
            for goal in GOALS
        }
        rows[name] = {
            **arrivals,
            "last MSE": errors[-1],
            **{key: run.get(key) for key in ("GB", "steps", "residual MSE", "K")},
        }
    ax.axhline(GOALS[0], color="grey", linestyle=":", label="published accuracy")
    ax.set(xlabel="seconds, compilation included", ylabel="consumption MSE against finite differences")
    ax.legend(frameon=False, fontsize="small")
    figure.savefig(store.folder / "race.png", dpi=130)
    store.table("race", pd.DataFrame(rows).T)
